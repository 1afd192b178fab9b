"""Refining: each curve searches for a direction of its own, and every block counts on it.

A small sample is refined whole. In a larger one only the deepest and the least deep curves are,
chosen by limits on the unrefined count that also apply to new curves. The deepest search among a
random part of the sample. The least deep search among the outermost curves, since few others can
lie beyond them.
"""

import functools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from rhd_dask.depth.directions import Directions
from rhd_dask.depth.kernels.own_counts import own_counts
from rhd_dask.depth.search import Search, SearchSpace
from rhd_dask.engine.chunking import runs_up_to
from rhd_dask.engine.plan import Plan
from rhd_dask.engine.tasks import Lazy, compute, literal, persist, reduce_tree, task
from rhd_dask.fpca.kernels.blocks import Block
from rhd_dask.fpca.score_blocks import ScoreBlocks
from rhd_dask.log import advance

WHOLE_UP_TO = 20_000  # curves; also the most that a search counts
_FEWEST_PER_END = 1000
_BATCH_SIZES = 64, 2048  # the least and most curves that search in one task


class Band(NamedTuple):
    """The curves whose unrefined count at a level lies within two limits, and their search."""

    level: int
    least: int
    most: int
    search: Lazy[Search]


def choose_bands(
    sample: ScoreBlocks, directions: Directions, counts_of: Callable[[], list[Lazy[np.ndarray]]]
) -> list[Band]:
    """The bands of every level. ``counts_of`` gives the sample's unrefined counts, if needed."""
    n, scores = sample.n_used, sample.subsample(WHOLE_UP_TO).scores
    spaces = [SearchSpace.of(scores, directions.eigenvalues, each) for each in directions.lambdas]
    at_random = literal(scores)
    if n <= WHOLE_UP_TO:
        searches = [task(Search.of, space, at_random, True, name="search") for space in spaces]
        return [Band(level, 0, n, search) for level, search in enumerate(searches)]
    per_end, counts, bands = max(WHOLE_UP_TO**2 // (2 * n), _FEWEST_PER_END), counts_of(), []
    for level, space in enumerate(spaces):
        outermost, deepest = compute(
            [_end(sample, counts, level, *end) for end in ((1, WHOLE_UP_TO), (-1, per_end))]
        )
        improvable = outermost[outermost[:, 0] > 1, 0]
        low = int(improvable[:per_end].max(initial=1))
        high = max(-int(deepest[-1, 0]), low + 1)
        for limits, among in (((0, low), literal(outermost[:, 1:])), ((high, n), at_random)):
            bands.append(Band(level, *limits, task(Search.of, space, among, False, name="search")))
    return bands


def _end(
    sample: ScoreBlocks, counts: list[Lazy[np.ndarray]], level: int, sign: int, size: int
) -> Lazy[np.ndarray]:
    """Rows of ``sign * count`` and scores, for the ``size`` distinct curves that sort first."""
    pairs = zip(sample.blocks, counts, strict=True)
    parts = [task(_end_of_block, *pair, level, sign, size) for pair in pairs]
    return reduce_tree(functools.wraps(_first_rows)(functools.partial(_first_rows, size)), parts)


def _end_of_block(block: Block, counts: np.ndarray, level: int, sign: int, size: int) -> np.ndarray:
    slots = np.flatnonzero(block.multiplicity)
    keys = sign * counts[level, slots]
    if len(slots) > size:
        kept = keys <= np.partition(keys, size)[size]
        slots, keys = slots[kept], keys[kept]
    return _first_rows(size, [np.column_stack([keys, block.at(slots)])])


def _first_rows(size: int, parts: list[np.ndarray]) -> np.ndarray:
    rows = np.concatenate(parts)
    rows = rows[np.lexsort(rows.T[::-1])]
    return rows[np.diff(rows, axis=0, prepend=np.nan).any(axis=1)][:size]


class _Piece(NamedTuple):
    """Some of the curves that one block has in a band."""

    block: int
    span: slice


def refine_counts(
    sample: ScoreBlocks,
    queries: ScoreBlocks | None,
    counts: list[Lazy[np.ndarray]],
    bands: list[Band],
    plan: Plan,
) -> list[Lazy[np.ndarray]]:
    """Lower the queries' (levels, slots) counts to those on their own directions.

    Without ``queries`` they are the sample's own curves, and no count can fall under 1.
    """
    blocks, refined = (queries or sample).blocks, counts
    least_possible = 1 if queries is None else 0
    for number, band in enumerate(bands, 1):
        advance(number / len(bands))
        limits = band.level, max(band.least, least_possible + 1), band.most
        slots = persist([task(_slots, *pair, *limits) for pair in zip(blocks, counts, strict=True)])
        answers: list[list[Lazy[np.ndarray]]] = [[] for _ in blocks]
        for pieces in _batches(compute([task(len, each) for each in slots]), plan):
            parts = [task(_scores_at, blocks[k], slots[k], span) for k, span in pieces]
            found = _count_batch(task(np.concatenate, parts), band.search, sample, plan)
            ends = np.cumsum([span.stop - span.start for _, span in pieces]).tolist()
            for (k, _), start, stop in zip(pieces, [0, *ends], ends, strict=False):
                answers[k].append(task(np.take, found, range(start, stop)))
        each_block = zip(blocks, refined, slots, answers, strict=True)
        refined = persist([task(_lower, *each, band.level) for each in each_block])
    return refined


def refined_marks(counts: list[Lazy[np.ndarray]], bands: list[Band]) -> list[Lazy[np.ndarray]]:
    """Which of the unrefined (levels, slots) counts lie in a band."""
    limits = tuple((band.level, band.least, band.most) for band in bands)
    return [task(_marks, part, limits) for part in counts]


def _marks(counts: np.ndarray, limits: tuple[tuple[int, int, int], ...]) -> np.ndarray:
    marks = np.zeros(counts.shape, bool)
    for level, least, most in limits:
        marks[level] |= (counts[level] >= least) & (counts[level] <= most)
    return marks


def _slots(block: Block, counts: np.ndarray, level: int, least: int, most: int) -> np.ndarray:
    return np.flatnonzero(_marks(counts, ((level, least, most),))[level] & (block.multiplicity > 0))


def _batches(sizes: list[int], plan: Plan) -> Iterator[list[_Piece]]:
    """Cut and join the blocks' curves into a few batches for each thread."""
    most = int(np.clip(math.ceil(sum(sizes) / (4 * plan.threads)), *_BATCH_SIZES))
    pieces = [
        _Piece(k, slice(start, min(start + most, size)))
        for k, size in enumerate(sizes)
        for start in range(0, size, most)
    ]
    if pieces:
        for run in runs_up_to([span.stop - span.start for _, span in pieces], most):
            yield pieces[run]


def _scores_at(block: Block, slots: np.ndarray, span: slice) -> np.ndarray:
    return block.at(slots[span])


def _count_batch(
    scores: Lazy[np.ndarray], search: Lazy[Search], sample: ScoreBlocks, plan: Plan
) -> Lazy[np.ndarray]:
    directions = task(Search.directions, search, scores, name="own_directions")
    tallies = [task(_count, group, scores, directions) for group in plan.groups(sample.blocks)]
    return reduce_tree(sum, tallies)


def _count(blocks: list[Block], scores: np.ndarray, directions: np.ndarray) -> np.ndarray:
    return np.sum([own_counts(block, scores, directions) for block in blocks], axis=0)


def _lower(
    block: Block, counts: np.ndarray, slots: np.ndarray, found: list[np.ndarray], level: int
) -> np.ndarray:
    """A direction that one level allows is allowed by all the later ones."""
    out = counts.copy()
    if found:
        out[level:, slots] = np.minimum(out[level:, slots], np.concatenate(found))
    return block.fill_padding(out)
