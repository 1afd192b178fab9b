"""A packed block in float32, from which ``positions.approximate`` reads."""

from typing import NamedTuple

import numpy as np

from rhd_dask.kernels.buffers import aligned
from rhd_dask.kernels.intrinsics import LANES
from rhd_dask.kernels.jit import kernel
from rhd_dask.kernels.packing import Block
from rhd_dask.kernels.positions import Axes, round_group
from rhd_dask.kernels.vectors import broadcast, lane_max, maximum


class Rounded(NamedTuple):
    """The centred scores of a block."""

    points: np.ndarray  # (slots / LANES, J, LANES) float32
    radius: np.ndarray  # (leaves,) float32, the greatest in each leaf


def round_block(block: Block, axes: Axes) -> Rounded:
    """The block in float32, centred as the axes expect."""
    out = Rounded(aligned(block.points.shape), np.empty(len(block.boxes), np.float32))
    _round_leaves(block.points, block.starts, axes.centring, out)
    return out


@kernel
def _round_leaves(
    points: np.ndarray, starts: np.ndarray, centring: np.ndarray, out: Rounded
) -> None:
    for leaf in range(len(starts) - 1):
        radius = broadcast(np.float32(0))
        for group in range(starts[leaf] // LANES, starts[leaf + 1] // LANES):
            radius = maximum(round_group(points, group, centring, out.points, group), radius)
        out.radius[leaf] = lane_max(radius)
