"""Histograms of the positions of a block's curves on a block of directions.

The bounds that follow from them hold because each curve is binned within the tolerance of its true
position: where float32's error bound is wider, the leaf is projected in float64.
"""

import numpy as np

from rhd_dask.kernels.blocks import Block
from rhd_dask.kernels.jit import kernel
from rhd_dask.kernels.positions import (
    OCTET,
    RoundedDirections,
    approximate,
    bin_of,
    position_of,
    round_directions,
    tolerance,
)
from rhd_dask.kernels.projection import LEAF, box_ranges, project_group
from rhd_dask.kernels.rounded import RoundedBlock, round_block
from rhd_dask.kernels.simd.buffers import aligned
from rhd_dask.kernels.simd.intrinsics import LANES
from rhd_dask.kernels.simd.vectors import append, bits, broadcast, lane_sum, load, store

_QUEUE = 512  # curves that wait on a direction, so that its bins are fetched once for them all
_WIDTH = _QUEUE + LEAF + LANES


def histogram(
    block: Block, vectors: np.ndarray, floor: np.ndarray, scale: np.ndarray, n_bins: int
) -> np.ndarray:
    """Count, for each direction, the curves in the bins before each bin; the last entry is all.

    The shape is (directions, n_bins + 2).
    """
    directions = round_directions(block.boxes, vectors, floor, scale)
    tally = np.zeros((len(directions.floor), n_bins + 2), np.int32)
    queues = aligned((LANES + 1, _WIDTH), np.uint32), np.zeros(LANES, np.int64)
    work = tally, aligned((OCTET, LEAF)), *queues, aligned((LEAF + LANES,), np.int32)
    _tally(*block.leaves, round_block(block, directions), directions, tolerance(n_bins), work)
    tally[:, -1] = block.multiplicity.sum()
    return tally[: len(vectors)]


@kernel
def _tally(
    slot_scores: np.ndarray,
    multiplicity: np.ndarray,
    starts: np.ndarray,
    boxes: np.ndarray,
    rounded: RoundedBlock,
    directions: RoundedDirections,
    allowed: float,
    work: tuple[np.ndarray, ...],
) -> None:
    """Bin every leaf that reaches above a direction's floor, and cumulate the bins.

    A leaf's curves join the direction's queue if some lie under the floor and none is repeated. The
    others are tallied at once, from the last row of ``bins``.
    """
    tally, values, bins, sizes, multiplicities = work
    n_bins = tally.shape[1] - 2
    for base in range(0, len(directions.floor), LANES):
        for leaf in range(len(boxes)):
            first, last = starts[leaf], starts[leaf + 1]
            low, high = box_ranges(boxes, leaf, directions.columns, base // LANES)
            reached, above = (
                bits(high > load(directions.floor, base)),
                bits(low > load(directions.floor, base)),
            )
            total, repeats = broadcast(np.int32(0)), 0
            for slot in range(first, last, LANES):
                total = total + load(multiplicity, slot)
                repeats |= bits(load(multiplicity, slot) > 1)
            n_curves = lane_sum(total)
            for m in range(base, min(base + LANES, len(directions.vectors))):
                lane, row, octet = m - base, m % OCTET, m // OCTET
                if row == 0 and (reached >> lane) % 2**OCTET:
                    for slot in range(first, last, LANES):
                        group, at = slot // LANES, slot - first
                        approximate(
                            rounded.slot_scores, group, directions.coefficients, octet, values, at
                        )
                shift, start = row * LEAF - first, LANES * _WIDTH
                if (reached >> lane) & 1:
                    if (
                        not rounded.radius[leaf] * directions.slope[m] + directions.intercept[m]
                        <= allowed
                    ):
                        for slot in range(first, last, LANES):
                            exact = project_group(slot_scores, slot // LANES, directions.vectors, m)
                            position = position_of(exact, directions.floor[m], directions.scale[m])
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
                            position, lane_multiplicity = (
                                load(values, shift + slot),
                                load(multiplicity, slot),
                            )
                            counted = (position > 1) & (lane_multiplicity > 0)
                            if repeats:
                                append(multiplicities, size, lane_multiplicity, counted)
                            found = bin_of(position, n_bins)
                            size = append(bins, start + size, found, counted) - start
                        for k in range(size if repeats else 0):
                            tally[np.uint64(m), bins[LANES, k]] += multiplicities[k]
                        sizes[lane] += 0 if repeats else size
                if sizes[lane] > (_QUEUE if leaf + 1 < len(boxes) else 0):
                    for k in range(sizes[lane]):
                        tally[np.uint64(m), bins[np.uint64(lane), k]] += 1
                    sizes[lane] = 0
        for m in range(base, base + LANES):
            before = np.int32(0)
            for b in range(n_bins + 1):
                tally[m, b], before = before, before + tally[m, b]
