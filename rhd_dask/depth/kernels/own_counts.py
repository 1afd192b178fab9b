"""Exact halfspace counts of queries that each have a direction of their own."""

import numpy as np

from rhd_dask.engine.kernels.intrinsics import LANES
from rhd_dask.engine.kernels.jit import kernel
from rhd_dask.engine.kernels.projection import box_range, project_group
from rhd_dask.engine.kernels.vectors import broadcast, lane_sum, load, where
from rhd_dask.fpca.kernels.blocks import Block


def own_counts(block: Block, queries: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """For each of (k, J) queries, the block's curves that project as far on its direction."""
    thresholds = np.zeros(len(queries))
    for scores, coefficients in zip(queries.T, directions.T, strict=True):
        thresholds += scores * coefficients  # in the order that defines a projection
    counts = np.zeros(len(queries), np.int32)
    _count(*block.leaves, directions, thresholds, (counts,))
    return counts


@kernel
def _count(
    slot_scores: np.ndarray,
    multiplicity: np.ndarray,
    starts: np.ndarray,
    boxes: np.ndarray,
    directions: np.ndarray,
    thresholds: np.ndarray,
    out: tuple[np.ndarray],
) -> None:
    (counts,) = out
    for leaf in range(len(boxes)):
        for k in range(len(directions)):
            if box_range(boxes, leaf, directions, k)[1] >= thresholds[k]:
                beyond = broadcast(np.int32(0))
                for slot in range(starts[leaf], starts[leaf + 1], LANES):
                    projection = project_group(slot_scores, slot // LANES, directions, k)
                    with_these = beyond + load(multiplicity, slot)
                    beyond = where(projection >= thresholds[k], with_these, beyond)
                counts[k] += lane_sum(beyond)
