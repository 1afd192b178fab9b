"""How stable a ranking is: what another seed would change, and how many curves tie at the bottom.

Counting again would double the cost. Instead a subsample is ranked within itself, under the run's
directions and under those of another seed. Both rankings are given the ties of the real counts,
which are then broken as in ``depth_order``, and the two orders are compared.

What a seed changes in refined counts is too irregular for that. There the subsample is counted and
refined again, against the whole sample.
"""

import math
from typing import NamedTuple

import numpy as np

from rhd_dask.depth.counting import least_counts
from rhd_dask.depth.directions import Directions, rkhs_norms
from rhd_dask.depth.refining import choose_bands, refine_counts
from rhd_dask.depth.search import SearchSpace
from rhd_dask.depth.ties import distances
from rhd_dask.engine.plan import Plan
from rhd_dask.engine.tasks import Lazy, compute, task
from rhd_dask.fpca.kernels.blocks import Block
from rhd_dask.fpca.score_blocks import ScoreBlocks, blocks_of_scores

LOW_SHARE = 0.05
_SUBSAMPLE_SIZES = 512, 4096
_ROW_BITS = 4095  # the last bits of a projection, which carry its row through a sort
_BATCH_VALUES = 2**16


class Stability(NamedTuple):
    """For each level, as the user gave them. The first two are NaN where no seed was used."""

    seed_correlation: np.ndarray  # Spearman's, of ``depth_order`` under two seeds
    seed_overlap: np.ndarray  # the share of the least deep ``LOW_SHARE`` that both seeds name
    tied_share: np.ndarray  # of the curves, at the least depth


def estimate_stability(
    scored: ScoreBlocks,
    counts: list[Lazy[np.ndarray]],
    least: np.ndarray,
    median: np.ndarray,
    directions: Directions,
    other: Directions | None,
    all_refined: bool,
    plan: Plan,
) -> Stability:
    """From the final counts and their ``least`` at each level; ``other`` is another seed's draw."""
    subsample = scored.subsample(int(np.clip(scored.n_used // 80, *_SUBSAMPLE_SIZES)))
    starts = np.cumsum([0, *scored.sizes]).tolist()
    parts = zip(scored.blocks, counts, starts, strict=False)
    found = compute([task(_survey, *part, subsample.rows, least) for part in parts])
    picked, tied = zip(*found, strict=True)
    level_rank = directions.accepted.level_rank
    tied_share = np.sum(tied, axis=0)[level_rank] / scored.n_used
    if other is None:
        unknown = np.full(len(level_rank), np.nan)
        return Stability(unknown, unknown, tied_share)
    scores = subsample.scores
    one = np.hstack(picked)[level_rank][:, subsample.rows.argsort().argsort()]
    if all_refined:
        two = _refined_counts(scored, scores, other, plan)
    elif len(scores) == scored.n_used:
        two = np.floor(-_proxy(scores, other))
    else:
        one, two = (_as_counts(_proxy(scores, each), one) for each in (directions, other))
    orders = [
        _places(own, distances(scores, median, each), subsample.rows)
        for own, each in ((one, directions), (two, other))
    ]
    correlation, overlap = np.transpose([*map(_agreement, *orders)])
    return Stability(correlation, overlap, tied_share)


def _survey(
    block: Block, counts: np.ndarray, start: int, rows: np.ndarray, least: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The counts of those ``rows`` that are in a block, and its curves at the least count."""
    own = np.sort(rows[(rows >= start) & (rows < start + len(block.slot))]) - start
    tied = [block.multiplicity[at].sum() for at in counts == least[:, None]]
    return counts[:, block.slot[own]], np.array(tied)


def _proxy(scores: np.ndarray, directions: Directions) -> np.ndarray:
    """(levels, curves) values that rise as the count within the subsample falls.

    The outermost curves are told apart by their lead over the others.
    """
    space = SearchSpace.of(scores, directions.eigenvalues, np.inf)
    points = np.ascontiguousarray(space.scaled(scores).T, np.float32)
    vectors = directions.drawn * space.scale
    vectors = (vectors / np.abs(vectors).max(axis=1, keepdims=True)).astype(np.float32)
    norms, n = rkhs_norms(directions.drawn, directions.eigenvalues), len(scores)
    step, half = _BATCH_VALUES // n, n // 2
    falling = np.tile(np.arange(n - half, 0, -1, dtype=np.int32), step)
    least, lead, below = np.full(n, n, np.int32), np.zeros(n), -np.inf
    copies = np.unique(scores[:, 0], return_inverse=True)[1]
    out = np.empty((len(directions.regularization), n))
    for level in np.argsort(directions.regularization):
        added = vectors[(norms > below) & (norms <= directions.regularization[level])]
        for first in range(0, len(added), step):
            projections = added[first : first + step] @ points
            rows = _upper_rows(projections, half)
            np.minimum.at(least, rows.ravel(), falling[: rows.size])
            top, tail, upper = projections[:, [-1, -2 - n // 100, -2 - n // 4]].T.astype(float)
            np.maximum.at(lead, rows[:, -1], (top - tail) / (tail - upper + 1e-9))
        of_copies = np.zeros(n)
        np.maximum.at(of_copies, copies, least + 0.5 / (1 + lead))
        out[level], below = -of_copies[copies], directions.regularization[level]
    return out


def _upper_rows(projections: np.ndarray, start: int) -> np.ndarray:
    """``argsort()[:, start:]`` of the projections cut to 11 bits of mantissa. It sorts its input.

    The row numbers replace the 12 lowest bits, so that a plain sort carries them along. A second
    array, from ``argsort``, takes 4 to 6 times as long and orders near ties differently.
    """
    bits = projections.view(np.int32)
    bits &= ~_ROW_BITS
    bits |= np.arange(bits.shape[1], dtype=np.int32)
    projections.sort()
    return bits[:, start:] & _ROW_BITS


def _refined_counts(
    sample: ScoreBlocks, scores: np.ndarray, directions: Directions, plan: Plan
) -> np.ndarray:
    """The (levels, curves) counts of some scores, in a sample that is refined whole."""
    queries = blocks_of_scores(scores, directions.eigenvalues, plan)
    counts = least_counts(sample, queries, directions.accepted, plan)
    bands = choose_bands(sample, directions, list)  # no counts are needed to choose all the curves
    pairs = zip(queries.blocks, refine_counts(sample, queries, counts, bands, plan), strict=True)
    rows = compute([task(Block.per_row, *pair, -1) for pair in pairs])
    return np.hstack(rows)[directions.accepted.level_rank]


def _as_counts(proxy: np.ndarray, real: np.ndarray) -> np.ndarray:
    """The ``real`` (levels, curves) counts, dealt out in the order of a proxy for them."""
    counts, order = np.empty_like(real), np.argsort(-proxy.astype(np.float32), kind="stable")
    np.put_along_axis(counts, order, np.sort(real), axis=1)
    return counts


def _places(counts: np.ndarray, distance: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Each curve's place in the order at each level, from 0."""
    return np.lexsort((np.broadcast_to(rows, counts.shape), -distance, counts)).argsort()


def _agreement(one: np.ndarray, two: np.ndarray) -> tuple[float, float]:
    """The correlation of two orders, and the share of the least deep that both name."""
    n_low = math.ceil(LOW_SHARE * len(one))
    return np.corrcoef(one, two)[0, 1], np.count_nonzero(np.maximum(one, two) < n_low) / n_low
