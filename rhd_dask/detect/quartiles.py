"""Exact quartiles of the projections on every direction, without gathering the projections.

A quartile lies between two neighbouring order statistics. A subsample brackets them; each sweep
over the tiles then narrows the bracket to the bin that holds them, until they part or tie.
"""

from typing import NamedTuple

import numpy as np

from rhd_dask.detect.kernels.boxplots import bracket_histogram
from rhd_dask.engine.kernels.projection import order_statistics
from rhd_dask.engine.plan import Plan
from rhd_dask.engine.tasks import Lazy, compute, literal, reduce_tree, task
from rhd_dask.fpca.kernels.blocks import Block
from rhd_dask.fpca.score_blocks import ScoreBlocks

SHARES = np.array([0.25, 0.75])
_BINS = 512
_MARGIN = 4.0  # standard errors of a sample quartile; a miss costs sweeps, never exactness
_EVERYTHING = (-1e300, 1e300)


def exact_quartiles(scored: ScoreBlocks, vectors: np.ndarray, plan: Plan) -> np.ndarray:
    """Hazen's first and third quartile, (2, directions)."""
    n = scored.n_used
    position = n * SHARES - 0.5
    ranks = np.floor(position).astype(int)  # from 0; the other one is the next
    subsample = literal(scored.subsample(plan.subsample_size).scores)
    spans = plan.spans(len(vectors))
    brackets = np.concatenate(
        compute([task(_bracket, subsample, vectors[s], ranks, n) for s in spans])
    )
    brackets = brackets.reshape(-1, 2)
    vectors, ranks = np.repeat(vectors, 2, axis=0), np.tile(ranks, len(vectors))

    pending = np.arange(len(brackets) if n > plan.subsample_size else 0)
    while len(pending):
        groups = [pending[span] for span in plan.spans(len(pending))]
        found = compute([_narrow(scored, vectors[g], brackets[g], ranks[g]) for g in groups])
        brackets[pending], exact = (np.concatenate(part) for part in zip(*found, strict=True))
        pending = pending[~exact]

    low, high = brackets.reshape(-1, 2, 2).transpose(2, 1, 0)
    share = (position % 1)[:, None]
    return np.where(share < 0.5, low + (high - low) * share, high - (high - low) * (1 - share))


def _bracket(subsample: np.ndarray, vectors: np.ndarray, ranks: np.ndarray, n: int) -> np.ndarray:
    """Brackets as (directions, 2 quartiles, 2 ends); exact ones if the subsample is all."""
    size = len(subsample)
    reach = _MARGIN * np.sqrt(size * 3 / 16)
    ends = ranks[:, None] + [0, 1] if size == n else size * SHARES[:, None] + [-reach, reach]
    return order_statistics(subsample, vectors, ends.clip(0, size - 1).astype(int))


def _narrow(
    scored: ScoreBlocks, vectors: np.ndarray, brackets: np.ndarray, ranks: np.ndarray
) -> Lazy[tuple[np.ndarray, np.ndarray]]:
    vectors_and_brackets = literal((vectors, brackets))
    histogram = reduce_tree(
        _merge, [task(_histogram, block, vectors_and_brackets) for block in scored.blocks]
    )
    return task(_locate, histogram, ranks)


class _Histogram(NamedTuple):
    """The projections within each bracket, as ``bracket_histogram`` gives them."""

    below: np.ndarray  # (brackets,) curves under the bracket
    counts: np.ndarray  # (brackets, bins)
    least: np.ndarray  # the least projection in each bin
    most: np.ndarray


def _histogram(block: Block, vectors_and_brackets: tuple[np.ndarray, np.ndarray]) -> _Histogram:
    return _Histogram(*bracket_histogram(*block.leaves, *vectors_and_brackets, _BINS))


def _merge(parts: list[_Histogram]) -> _Histogram:
    below, counts, least, most = zip(*parts, strict=True)
    return _Histogram(
        np.sum(below, axis=0),
        np.sum(counts, axis=0),
        np.minimum.reduce(least),
        np.maximum.reduce(most),
    )


def _locate(histogram: _Histogram, ranks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The next brackets, and which of them are the order statistics themselves."""
    below, counts, least, most = histogram
    through = below[:, None] + np.cumsum(counts, axis=1)
    missed = (ranks < below) | (ranks + 1 >= through[:, -1])
    first, second = ((through <= (ranks + k)[:, None]).sum(axis=1) % _BINS for k in (0, 1))
    rows = np.arange(len(ranks))
    parted = first != second
    brackets = np.column_stack(
        [
            np.where(parted, most[rows, first], least[rows, first]),
            np.where(parted, least[rows, second], most[rows, second]),
        ]
    )
    brackets[missed] = _EVERYTHING
    return brackets, ~missed & (parted | (brackets[:, 0] == brackets[:, 1]))
