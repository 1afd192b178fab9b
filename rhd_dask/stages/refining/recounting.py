"""The refining stage: batches of curves search for directions, and every block counts on them."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from rhd_dask.graphs.chunking import runs_up_to
from rhd_dask.graphs.tasks import Lazy, compute, persist, reduce_tree, task
from rhd_dask.kernels.blocks import Block
from rhd_dask.kernels.refining.own_counts import own_counts
from rhd_dask.log import advance
from rhd_dask.stages.fpca.score_blocks import ScoreBlocks
from rhd_dask.stages.plan import Plan
from rhd_dask.stages.refining.bands import Band
from rhd_dask.stages.refining.search import Search

_BATCH_SIZES = 64, 2048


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
    blocks, floor, refined = (queries or sample).blocks, int(queries is None), counts
    for number, band in enumerate(bands, 1):
        advance(number / len(bands))
        limits = band.level, max(band.least, floor + 1), band.most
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
