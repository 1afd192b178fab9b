"""Which curves are refined, and among which curves they search.

A small sample is refined whole. Of a larger one the two ends are, by limits on the unrefined count
that hold for new curves too. The deepest search among a random part of the sample. The least deep
search among the outermost curves, since few others can lie beyond them.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rhd_dask.graphs.tasks import Lazy, compute, literal, reduce_tree, task
from rhd_dask.kernels.blocks import Block
from rhd_dask.stages.depth.directions import Directions
from rhd_dask.stages.fpca.score_blocks import ScoreBlocks
from rhd_dask.stages.refining.search import Search, SearchSpace

WHOLE_UP_TO = 20_000  # curves; also the most that a search counts
_FEWEST_PER_END = 1000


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
