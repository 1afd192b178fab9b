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

_QUEUE = 512  # curves that wait on a direction, so that its bins are fetched once for them all
_WIDTH = _QUEUE + LEAF + LANES


def histogram(
    block: Block, vectors: np.ndarray, floor: np.ndarray, scale: np.ndarray, n_bins: int
) -> np.ndarray:
    """(directions, n_bins + 2) numbers of curves in the bins before each; the last is all of them.

    Each curve is binned at a value within ``tolerance(n_bins)`` of its position.
    """
    axes = make_axes(block.boxes, vectors, floor, scale)
    tally = np.zeros((len(axes.floor), n_bins + 2), np.int32)
    queues = aligned((LANES + 1, _WIDTH), np.uint32), np.zeros(LANES, np.int64)
    work = tally, aligned((OCTET, LEAF)), *queues, aligned((LEAF + LANES,), np.int32)
    _tally(*block.leaves, round_block(block, axes), axes, tolerance(n_bins), work)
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
    """A leaf's curves join a direction's queue if some lie under the floor and none is repeated.

    The others are tallied at once, from the last row of ``bins``.
    """
    tally, values, bins, sizes, copies = work
    n_bins = tally.shape[1] - 2
    for base in range(0, len(axes.floor), LANES):
        for leaf in range(len(boxes)):
            first, last = starts[leaf], starts[leaf + 1]
            low, high = box_ranges(boxes, leaf, axes.columns, base // LANES)
            reached, above = bits(high > load(axes.floor, base)), bits(low > load(axes.floor, base))
            total, repeats = broadcast(np.int32(0)), 0
            for slot in range(first, last, LANES):
                total = total + load(multiplicity, slot)
                repeats |= bits(load(multiplicity, slot) > 1)
            n_curves = lane_sum(total)
            for m in range(base, min(base + LANES, len(axes.vectors))):
                lane, row, octet = m - base, m % OCTET, m // OCTET
                if row == 0 and (reached >> lane) % 2**OCTET:
                    for slot in range(first, last, LANES):
                        group, at = slot // LANES, slot - first
                        approximate(rounded.points, group, axes.coefficients, octet, values, at)
                shift, start = row * LEAF - first, LANES * _WIDTH
                if (reached >> lane) & 1:
                    if not rounded.radius[leaf] * axes.slope[m] + axes.intercept[m] <= allowed:
                        for slot in range(first, last, LANES):
                            exact = project_group(points, slot // LANES, axes.vectors, m)
                            position = position_of(exact, axes.floor[m], axes.scale[m])
                            store(values, shift + slot, position)
                    size = 0
                    if not repeats and (above >> lane) & 1:
                        for slot in range(first, last, LANES):
                            found = bin_of(load(values, shift + slot), n_bins)
                            store(bins, start + slot - first, found)
                        for k in range(n_curves):
                            tally[np.uint64(m), bins[LANES, k]] += 1
                    else:
                        start = start if repeats else lane * _WIDTH + sizes[lane]
                        for slot in range(first, last, LANES):
                            position, weights = load(values, shift + slot), load(multiplicity, slot)
                            counted = (position > 1) & (weights > 0)
                            if repeats:
                                append(copies, size, weights, counted)
                            found = bin_of(position, n_bins)
                            size = append(bins, start + size, found, counted) - start
                        for k in range(size if repeats else 0):
                            tally[np.uint64(m), bins[LANES, k]] += copies[k]
                        sizes[lane] += 0 if repeats else size
                if sizes[lane] > (_QUEUE if leaf + 1 < len(boxes) else 0):
                    for k in range(sizes[lane]):
                        tally[np.uint64(m), bins[np.uint64(lane), k]] += 1
                    sizes[lane] = 0
        for m in range(base, base + LANES):
            before = np.int32(0)
            for b in range(n_bins + 1):
                tally[m, b], before = before, before + tally[m, b]
