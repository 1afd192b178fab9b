"""Each curve's least halfspace count, exactly, over tiles of directions by curves.

1. Histograms of the projections, summed over the blocks, bound every count from both sides.
2. Each curve keeps its least upper bound.
3. The pairs (curve, direction) that could still be lower contend; there is about one per curve.
4. Only those are counted exactly (``contest.py``).
"""

from dataclasses import dataclass

import numpy as np

from rhd_dask.kernels import bounds
from rhd_dask.kernels.packing import Block
from rhd_dask.kernels.projection import in_batches
from rhd_dask.stages.depth.cone import counts_in_cone
from rhd_dask.stages.depth.contest import Tile, settle
from rhd_dask.stages.depth.directions import Nested
from rhd_dask.stages.fpca.scores import Scored
from rhd_dask.stages.plan import Plan
from rhd_dask.stages.tasks import Lazy, fetch, keep, reduce_tree, shared, task

_FLOOR = 0.45  # few curves are deeper than 1/2, so the lower part of a direction shares one bin


@dataclass(frozen=True, eq=False)
class _Spread:
    """Where a sample's projections lie: as (floor, scale), of the upper part and of the whole."""

    upper: np.ndarray
    whole: np.ndarray
    seen: np.ndarray  # per sample curve: is it above the floor in a direction of the first level?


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
    n_bins = plan.n_bins * min(directions.n_levels, 2)  # a low level's directions lie closer
    tiles = keep(
        [
            task(_cumulate, tile, _histogram(reference, tile, n_bins), reference.n_used)
            for tile in _lay_out_bins(shared(sample), directions, plan)
        ]
    )
    blocks = (queries or reference).blocks
    known = [task(_unknown, block, directions.n_levels) for block in blocks]
    for tile in reversed(tiles):  # the last directions are the most varied, and prune the most
        known = [task(_tighten, b, tile, bound) for b, bound in zip(blocks, known, strict=True)]
    return settle(reference.blocks, blocks, keep(known), tiles, queries is None, plan)


def _lay_out_bins(sample: Lazy, directions: Nested, plan: Plan) -> list[Lazy]:
    """Bins come from quantiles of a sample, so that no outlier can crowd the rest into one."""
    spans = plan.spans(len(directions.vectors))
    parts = [(directions.vectors[span], directions.level[span]) for span in spans]
    spreads = fetch([task(_spread, sample, *part) for part in parts])
    # Directions that all point one way leave some curves low in every one of them.
    one_sided = np.logical_or.reduce([spread.seen for spread in spreads]).mean() < 0.99
    tiles = []
    for (vectors, level), spread in zip(parts, spreads, strict=True):
        floor, scale = spread.whole if one_sided else spread.upper
        tiles.append(shared(Tile(vectors, level, floor, scale, above=np.empty((0, 0)))))
    return tiles


def _spread(sample: np.ndarray, vectors: np.ndarray, level: np.ndarray) -> _Spread:
    upper, whole, reached = [], [], []
    for values in in_batches(sample, vectors):
        ordered = np.sort(values)
        upper.append(_bins_from(ordered, _FLOOR))
        whole.append(_bins_from(ordered, 0))
        reached.append(values >= upper[-1][0][:, None])
    return _Spread(np.hstack(upper), np.hstack(whole), np.vstack(reached)[level == 0].any(axis=0))


def _bins_from(ordered: np.ndarray, share: float) -> np.ndarray:
    """Floor and scale. The floor lies under any ties, so equal curves get their own bin."""
    rows, size = np.arange(len(ordered)), ordered.shape[1]
    k = int(share * size)
    n_under = np.count_nonzero(ordered[:, :k] < ordered[:, [k]], axis=1)
    floor = np.nextafter(ordered[rows, np.maximum(n_under - 1, 0)], -np.inf)
    reach = ordered[rows, size - 1 - (size - n_under) // 5] - floor
    return np.array([floor, 1 / np.maximum(reach, 1e-300)])


def _histogram(reference: Scored, tile: Lazy, n_bins: int) -> Lazy:
    return reduce_tree(sum, [task(_bin, block, tile, n_bins) for block in reference.blocks])


def _bin(block: Block, tile: Tile, n_bins: int) -> np.ndarray:
    return bounds.histogram(*block.leaves, tile.vectors, tile.floor, tile.scale, n_bins)


def _cumulate(tile: Tile, histogram: np.ndarray, n: int) -> Tile:
    above = np.zeros((len(histogram), histogram.shape[1] + 2), np.int32)
    np.cumsum(histogram, axis=1, out=above[:, 1:-1])
    above[:, -1] = n
    return Tile(tile.vectors, tile.level, tile.floor, tile.scale, above)


def _unknown(block: Block, n_levels: int) -> np.ndarray:
    return np.full((n_levels, len(block.multiplicity)), bounds.NO_COUNT, np.int32)


def _tighten(block: Block, tile: Tile, known: np.ndarray) -> np.ndarray:
    return bounds.upper_bounds(*block.geometry, *tile.arrays, known)
