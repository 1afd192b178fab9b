"""Each curve's least halfspace count, exactly, over tiles of directions by curves.

1. Histograms of the projections, summed over the blocks, bound every count from both sides.
2. Each curve keeps its least upper bound. The pairs (curve, direction) that could still be lower
are its candidates; there is about one per curve.
3. Only those are counted exactly (``candidates.py``).
"""

import numpy as np

from rhd_dask.graphs.tasks import Lazy, literal, reduce_tree, task
from rhd_dask.kernels.blocks import Block
from rhd_dask.kernels.counting.cutoffs import HistogramTable, class_cutoffs
from rhd_dask.kernels.counting.histogram import histogram
from rhd_dask.stages.depth.bins import Bins, lay_out_bins
from rhd_dask.stages.depth.candidates import count_candidates
from rhd_dask.stages.depth.cone import counts_in_cone
from rhd_dask.stages.depth.directions import AcceptedDirections
from rhd_dask.stages.fpca.score_blocks import ScoreBlocks
from rhd_dask.stages.plan import Plan

_SPANS_PER_TABLE = 2


def least_counts(
    sample: ScoreBlocks, queries: ScoreBlocks | None, directions: AcceptedDirections, plan: Plan
) -> list[Lazy[np.ndarray]]:
    """The least halfspace counts against the sample, as (levels, slots) per block of queries.

    Without ``queries`` they are the sample's own curves.
    """
    subsample = sample.subsample(plan.subsample_size // 2).scores
    by_sorting = counts_in_cone(sample, queries, directions, subsample, plan)
    if by_sorting is not None:
        return by_sorting
    # Neighbours then point the same way, and can skip a leaf together.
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
