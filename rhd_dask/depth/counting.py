"""Each curve's least halfspace count, exactly, over tiles of directions by curves.

1. Histograms of the projections, summed over the blocks, bound every count from both sides.
2. Each curve keeps its least upper bound. The pairs (curve, direction) that could still be lower
   are its candidates; there is about one per curve.
3. Only those are counted exactly (``candidates.py``).

The bins come from quantiles of a subsample, so that no outlier can crowd the other curves into one
bin. They affect the speed, never a count.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rhd_dask.depth.candidates import count_candidates
from rhd_dask.depth.directions import AcceptedDirections
from rhd_dask.depth.kernels.histogram import HistogramTable, class_cutoffs, histogram
from rhd_dask.depth.slabs import counts_in_cone
from rhd_dask.engine.kernels.projection import project_in_batches
from rhd_dask.engine.plan import Plan
from rhd_dask.engine.tasks import Lazy, compute, literal, reduce_tree, task
from rhd_dask.fpca.kernels.blocks import Block
from rhd_dask.fpca.score_blocks import ScoreBlocks

_SHARES = np.array([0.1, 0.15, 0.2, 0.25, 0.3, 0.35, 0.4, 0.45, 0.55, 1])
"""The upper parts of a direction that its bins may cover. The rest shares one bin."""

_COARSE_BINS = 2048  # enough where few directions resemble each other
_SPARE_SHARES = 3  # steps beyond the subsample's need, since the deepest curves are rare
_BEYOND_REACH = 0.55  # of the curves above the floor, the share beyond the finest bins
_SPANS_PER_TABLE = 2
_FEWEST_FOR_BINS = 128  # curves; sorting more takes longer than a small sample's counts


@dataclass(frozen=True, eq=False)
class Bins:
    """A block of directions and their bins; see ``kernels.positions``."""

    vectors: np.ndarray
    level: np.ndarray
    floor: np.ndarray
    scale: np.ndarray
    n_bins: int


class _Proposal(NamedTuple):
    """Bins for each of ``_SHARES`` on some directions, with what is needed to choose among them."""

    floors_and_scales: np.ndarray  # (shares, 2, directions) floors and scales
    covered: np.ndarray  # (shares, curves): is it above the floor in a first-level direction?
    agreement: np.ndarray  # of first-level directions with the next, from 0 (none) to 1 (parallel)


def lay_out_bins(
    subsample: np.ndarray, vectors: np.ndarray, level: np.ndarray, plan: Plan
) -> list[Bins]:
    """Bins for each of the plan's spans of directions.

    They reach a little past the subsample's deepest curve, and are finer where directions lie
    closer.
    """
    spans, curves = plan.spans(len(vectors)), literal(subsample)
    proposals = compute([task(_propose, curves, vectors[span], level[span]) for span in spans])
    covered = np.logical_or.reduce([proposal.covered for proposal in proposals]).mean(axis=1)
    # Only directions that all point one way leave curves much deeper than 1/2.
    widest = len(_SHARES) - (1 if covered[-2] < 0.99 else 2)
    choice = min(widest, int((covered < 1).sum()) + _SPARE_SHARES)
    agreement = np.concatenate([proposal.agreement for proposal in proposals])
    typical = agreement.mean() if len(agreement) else 0
    if typical > 0.97:
        n_bins = 2 * plan.n_bins
    elif typical < 0.5:
        n_bins = min(plan.n_bins, _COARSE_BINS)
    else:
        n_bins = plan.n_bins
    floors_and_scales = [proposal.floors_and_scales[choice] for proposal in proposals]
    return [
        Bins(vectors[span], level[span], floor, scale, n_bins)
        for span, (floor, scale) in zip(spans, floors_and_scales, strict=True)
    ]


def _propose(subsample: np.ndarray, vectors: np.ndarray, level: np.ndarray) -> _Proposal:
    """Project the subsample on some directions, and propose their bins."""
    values = np.concatenate(list(project_in_batches(subsample, vectors)))
    ordered = np.sort(values)
    lag = len(subsample) // 64 + 1
    tied = ordered[:, lag:] == ordered[:, :-lag]
    highest_tie = ordered[:, lag:].max(axis=1, where=tied, initial=-np.inf)
    floors_and_scales = np.array(
        [_floor_and_scale(ordered, highest_tie, share) for share in _SHARES]
    )
    first = np.count_nonzero(level == 0)
    covered = [(values[:first] > floor[:first, None]).any(axis=0) for floor, _ in floors_and_scales]
    upper = values[:first] > ordered[:first, len(subsample) // 2, None]
    agreement = np.abs(2 * (upper[1:] == upper[:-1]).mean(axis=1) - 1)
    return _Proposal(floors_and_scales, np.array(covered), agreement)


def _floor_and_scale(ordered: np.ndarray, highest_tie: np.ndarray, share: float) -> np.ndarray:
    """The (2, directions) floors and scales of bins that cover the upper ``share`` of the curves.

    The floor lies under any ties, and the finest bins reach up to them: a curve that shares a bin
    with many equal curves has loose bounds on every direction.
    """
    rows, size = np.arange(len(ordered)), ordered.shape[1]
    k = int((1 - share) * size)
    n_under = np.full(len(ordered), k)
    tied = np.flatnonzero(ordered[:, k - 1] == ordered[:, k])
    n_under[tied] = np.count_nonzero(ordered[tied, :k] < ordered[tied, k, None], axis=1)
    floor = np.nextafter(ordered[rows, np.maximum(n_under - 1, 0)], -np.inf)
    near, far = (
        ordered[rows, size - 1 - ((size - n_under) * beyond).astype(int)] - floor
        for beyond in (_BEYOND_REACH, _BEYOND_REACH / 3)
    )
    reach = np.maximum(near, far / 3)  # a cluster just above the floor must not take all the bins
    reach = np.clip(highest_tie - floor, reach, 4 * reach)
    return np.array([floor, 1 / np.maximum(reach, 1e-300)])


def least_counts(
    sample: ScoreBlocks, queries: ScoreBlocks | None, directions: AcceptedDirections, plan: Plan
) -> list[Lazy[np.ndarray]]:
    """The least halfspace counts against the sample, as (levels, slots) per block of queries.

    Without ``queries`` they are the sample's own curves.
    """
    size = min(max(sample.n_used // 16, _FEWEST_FOR_BINS), plan.subsample_size // 2)
    subsample = sample.subsample(size).scores
    by_sorting = counts_in_cone(sample, queries, directions, subsample, plan)
    if by_sorting is not None:
        return by_sorting
    # Sort by the signs of the first two coefficients, so that neighbours skip the same leaves.
    order = np.lexsort((*(directions.vectors[:, 1::-1] > 0).T, directions.level))
    spans = lay_out_bins(subsample, directions.vectors[order], directions.level[order], plan)
    tables = []
    for first in range(0, len(spans), _SPANS_PER_TABLE):
        parts = [literal(bins) for bins in spans[first : first + _SPANS_PER_TABLE]]
        tables.append(task(_join_spans, parts, [_histograms(sample, bins) for bins in parts]))
    blocks = (queries or sample).blocks
    return count_candidates(
        sample.blocks, blocks, tables, directions.n_levels, queries is None, plan
    )


def _histograms(sample: ScoreBlocks, bins: Lazy[Bins]) -> list[Lazy[np.ndarray]]:
    """One or two cumulated histograms, whose sum is that of all the blocks."""
    parts = [task(_histogram, block, bins) for block in sample.blocks]
    halves = parts[: len(parts) // 2], parts[len(parts) // 2 :]
    return [reduce_tree(sum, half, 4) for half in halves if half]


def _histogram(block: Block, bins: Bins) -> np.ndarray:
    return histogram(block, bins.vectors, bins.floor, bins.scale, bins.n_bins)


def _join_spans(spans: list[Bins], histograms: list[list[np.ndarray]]) -> HistogramTable:
    """Add up the histograms of some spans of directions, and make one table of them."""
    columns = zip(
        *((bins.vectors, bins.level, bins.floor, bins.scale) for bins in spans), strict=True
    )
    vectors, level, floor, scale = map(np.concatenate, columns)
    above = np.empty((len(vectors), spans[0].n_bins + 2), np.int32)
    ends = np.cumsum([len(bins.vectors) for bins in spans])
    for rows, (one, *other) in zip(np.split(above, ends[:-1]), histograms, strict=True):
        np.add(one, other[0] if other else 0, out=rows)
    return HistogramTable(vectors, level, floor, scale, above, class_cutoffs(above))
