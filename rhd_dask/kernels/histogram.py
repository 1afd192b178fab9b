"""Histograms of the positions of a block's curves on a block of directions."""

import numpy as np

from rhd_dask.kernels.buffers import aligned
from rhd_dask.kernels.intrinsics import LANES
from rhd_dask.kernels.jit import kernel
from rhd_dask.kernels.packing import Block
from rhd_dask.kernels.positions import (
    OCTET,
    Axes,
    approximate,
    bin_of,
    make_axes,
    position_of,
    tolerance,
)
from rhd_dask.kernels.projection import LEAF, box_ranges, project_group
from rhd_dask.kernels.rounded import Rounded, round_block
from rhd_dask.kernels.vectors import append, bits, broadcast, lane_sum, load, store


def histogram(
    block: Block, vectors: np.ndarray, floor: np.ndarray, scale: np.ndarray, n_bins: int
) -> np.ndarray:
    """(directions, n_bins + 2) numbers of curves in the bins before each; the last is all of them.

    Each curve is binned at a value within ``tolerance(n_bins)`` of its position.
    """
    axes = make_axes(block.boxes, vectors, floor, scale)
    tally = np.zeros((len(axes.floor), n_bins + 2), np.int32)
    work = (
        aligned((OCTET, LEAF)),
        aligned((LEAF + LANES,), np.uint32),
        aligned((LEAF + LANES,), np.int32),
    )
    _tally(*block.leaves, round_block(block, axes), axes, tolerance(n_bins), (tally, *work))
    tally[:, -1] = block.multiplicity.sum()
    return tally[: len(vectors)]


@kernel
def _tally(
    points: np.ndarray,
    multiplicity: np.ndarray,
    starts: np.ndarray,
    boxes: np.ndarray,
    rounded: Rounded,
    axes: Axes,
    allowed: float,
    work: tuple[np.ndarray, ...],
) -> None:
    tally, values, bins, copies = work
    n_bins = tally.shape[1] - 2
    for base in range(0, len(axes.floor), LANES):
        for leaf in range(len(boxes)):
            first, last = starts[leaf], starts[leaf + 1]
            low, high = box_ranges(boxes, leaf, axes.columns, base // LANES)
            reached, above = bits(high > load(axes.floor, base)), bits(low > load(axes.floor, base))
            total, plain = broadcast(np.int32(0)), True
            for slot in range(first, last, LANES):
                total = total + load(multiplicity, slot)
                plain &= not bits(load(multiplicity, slot) > 1)
            n_curves = lane_sum(total)
            for m in range(base, min(base + LANES, len(axes.vectors))):
                row = m % OCTET
                if row == 0 and (reached >> (m - base)) % 2**OCTET:
                    for slot in range(first, last, LANES):
                        approximate(
                            rounded.points,
                            slot // LANES,
                            axes.coefficients,
                            m // OCTET,
                            values,
                            slot - first,
                        )
                if not (reached >> (m - base)) & 1:
                    continue
                if not rounded.radius[leaf] * axes.slope[m] + axes.intercept[m] <= allowed:
                    for slot in range(first, last, LANES):
                        exact = project_group(points, slot // LANES, axes.vectors, m)
                        position = position_of(exact, axes.floor[m], axes.scale[m])
                        store(values, row * LEAF + slot - first, position)
                size = 0
                if plain and (above >> (m - base)) & 1:
                    for slot in range(0, last - first, LANES):
                        store(bins, slot, bin_of(load(values, row * LEAF + slot), n_bins))
                    size = n_curves
                else:
                    for slot in range(first, last, LANES):
                        position, weights = (
                            load(values, row * LEAF + slot - first),
                            load(multiplicity, slot),
                        )
                        counted = (position > 1) & (weights > 0)
                        if not plain:
                            append(copies, size, weights, counted)
                        size = append(bins, size, bin_of(position, n_bins), counted)
                if plain:
                    for k in range(size):
                        tally[np.uint64(m), bins[k]] += 1
                else:
                    for k in range(size):
                        tally[np.uint64(m), bins[k]] += copies[k]
        for m in range(base, base + LANES):
            before = np.int32(0)
            for b in range(n_bins + 1):
                tally[m, b], before = before, before + tally[m, b]
