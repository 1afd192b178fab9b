"""Each curve's least halfspace count, exactly, over tiles of directions by curves.

1. Histograms of the projections, summed over the blocks, bound every count from both sides.
2. Each curve keeps its least upper bound, and the pairs (curve, direction) that could still be
   lower are listed; there is about one per curve.
3. Only those are counted exactly (``candidates.py``).
"""

import numpy as np

from rhd_dask.kernels.histogram import histogram
from rhd_dask.kernels.packing import Block
from rhd_dask.kernels.tiles import Tile, class_thresholds
from rhd_dask.stages.depth.bins import Bins, lay_out_bins
from rhd_dask.stages.depth.candidates import exact_counts
from rhd_dask.stages.depth.cone import counts_in_cone
from rhd_dask.stages.depth.directions import Nested
from rhd_dask.stages.fpca.scores import Scored
from rhd_dask.stages.plan import Plan
from rhd_dask.stages.tasks import Lazy, reduce_tree, shared, task

_SPANS_PER_TILE = 2


def least_counts(
    reference: Scored, queries: Scored | None, directions: Nested, plan: Plan
) -> list[Lazy]:
    """Per block of queries, (levels, slots) least counts against the reference curves.

    Without ``queries`` they are the reference curves themselves.
    """
    sample = reference.sample(plan.sample_size // 2)[0]
    by_sorting = counts_in_cone(reference, queries, directions, sample, plan)
    if by_sorting is not None:
        return by_sorting
    # Neighbours then point the same way, and can skip a leaf together.
    order = np.lexsort((*(directions.vectors[:, 1::-1] > 0).T, directions.level))
    spans = lay_out_bins(sample, directions.vectors[order], directions.level[order], plan)
    tiles = []
    for first in range(0, len(spans), _SPANS_PER_TILE):
        parts = [shared(bins) for bins in spans[first : first + _SPANS_PER_TILE]]
        tiles.append(task(_join_spans, parts, [_histograms(reference, bins) for bins in parts]))
    blocks = (queries or reference).blocks
    return exact_counts(reference.blocks, blocks, tiles, directions.n_levels, queries is None, plan)


def _histograms(reference: Scored, bins: Lazy) -> list[Lazy]:
    """One or two cumulated histograms, whose sum is that of all the blocks."""
    parts = [task(_histogram, block, bins) for block in reference.blocks]
    halves = parts[: len(parts) // 2], parts[len(parts) // 2 :]
    return [reduce_tree(sum, half, 4) for half in halves if half]


def _histogram(block: Block, bins: Bins) -> np.ndarray:
    return histogram(block, bins.vectors, bins.floor, bins.scale, bins.n_bins)


def _join_spans(spans: list[Bins], histograms: list[list[np.ndarray]]) -> Tile:
    columns = zip(
        *((bins.vectors, bins.level, bins.floor, bins.scale) for bins in spans), strict=True
    )
    vectors, level, floor, scale = map(np.concatenate, columns)
    above = np.empty((len(vectors), spans[0].n_bins + 2), np.int32)
    ends = np.cumsum([len(bins.vectors) for bins in spans])
    for rows, (one, *other) in zip(np.split(above, ends[:-1]), histograms, strict=True):
        np.add(one, other[0] if other else 0, out=rows)
    return Tile(vectors, level, floor, scale, above, class_thresholds(above))
