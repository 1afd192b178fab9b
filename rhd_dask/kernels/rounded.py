"""A block in float32, from which ``positions.approximate`` reads.

It serves pruning alone. Each leaf's radius bounds the norm of its rounded scores, which is what the
error bound of ``positions`` needs.
"""

from typing import NamedTuple

import numpy as np

from rhd_dask.kernels.blocks import Block
from rhd_dask.kernels.jit import kernel
from rhd_dask.kernels.positions import RoundedDirections, round_group
from rhd_dask.kernels.simd.buffers import aligned
from rhd_dask.kernels.simd.intrinsics import LANES
from rhd_dask.kernels.simd.vectors import broadcast, lane_max, maximum


class RoundedBlock(NamedTuple):
    """The centred scores of a block."""

    slot_scores: np.ndarray  # (slots / LANES, J, LANES) float32
    radius: np.ndarray  # (leaves,) float32, the greatest in each leaf


def round_block(block: Block, directions: RoundedDirections) -> RoundedBlock:
    """The block in float32, centred as the axes expect."""
    out = RoundedBlock(aligned(block.slot_scores.shape), np.empty(len(block.boxes), np.float32))
    _round_leaves(block.slot_scores, block.starts, directions.centring, out)
    return out


@kernel
def _round_leaves(
    slot_scores: np.ndarray, starts: np.ndarray, centring: np.ndarray, out: RoundedBlock
) -> None:
    """Centre and round each leaf's scores, and note their greatest radius."""
    for leaf in range(len(starts) - 1):
        radius = broadcast(np.float32(0))
        for group in range(starts[leaf] // LANES, starts[leaf + 1] // LANES):
            radius = maximum(
                round_group(slot_scores, group, centring, out.slot_scores, group), radius
            )
        out.radius[leaf] = lane_max(radius)
