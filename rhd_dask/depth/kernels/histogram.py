"""Cumulative histograms of a block's positions on some directions, and cutoffs from them.

``above[m, b]`` is the number of sample curves in the bins before ``b``. Each curve is binned within
the tolerance of its true position: where float32's error bound is wider, its leaf is projected in
float64. So a curve's count is at least ``above`` at the bin of its position plus the tolerance, and
at most ``above`` after the bin of its position less the tolerance.
"""

from dataclasses import dataclass, fields

import numpy as np

from rhd_dask.depth.kernels.positions import (
    OCTET,
    RoundedBlock,
    RoundedDirections,
    approximate,
    bin_floors,
    bin_of,
    position_of,
    round_block,
    round_directions,
    tolerance,
)
from rhd_dask.engine.kernels.intrinsics import LANES
from rhd_dask.engine.kernels.jit import kernel
from rhd_dask.engine.kernels.projection import LEAF, box_ranges, project_group
from rhd_dask.engine.kernels.vectors import (
    aligned,
    append,
    bits,
    broadcast,
    gather,
    lane_sum,
    load,
    store,
    where,
)
from rhd_dask.fpca.kernels.blocks import Block

_QUEUE = 512  # curves that wait on a direction, so that its bins are fetched once for them all
_WIDTH = _QUEUE + LEAF + LANES
_BINS_PER_CLASS = 8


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
                        if repeats:
                            for k in range(size):
                                tally[np.uint64(m), bins[LANES, k]] += multiplicities[k]
                        else:
                            sizes[lane] += size
                if sizes[lane] > (_QUEUE if leaf + 1 < len(boxes) else 0):
                    for k in range(sizes[lane]):
                        tally[np.uint64(m), bins[np.uint64(lane), k]] += 1
                    sizes[lane] = 0
        for m in range(base, base + LANES):
            before = np.int32(0)
            for b in range(n_bins + 1):
                tally[m, b], before = before, before + tally[m, b]


@dataclass(frozen=True, eq=False)
class HistogramTable:
    """A block of directions with their cumulated histograms. Each array has a row per direction."""

    vectors: np.ndarray
    level: np.ndarray  # the first level that accepts the direction; it never falls
    floor: np.ndarray
    scale: np.ndarray
    above: np.ndarray  # (directions, n_bins + 2)
    cutoffs: np.ndarray  # (directions, classes), from ``class_cutoffs``

    @property
    def arrays(self) -> tuple[np.ndarray, ...]:
        return tuple(getattr(self, field.name) for field in fields(self))

    def __getitem__(self, span: slice) -> "HistogramTable":
        return HistogramTable(*(array[span] for array in self.arrays))

    def __sizeof__(self) -> int:
        return sum(array.nbytes for array in self.arrays)


def class_limits(n: int, n_classes: int) -> np.ndarray:
    """The greatest count in each class of counts. The classes are even in the square root."""
    return np.ceil(n * (np.arange(1, n_classes + 1) / n_classes) ** 2).astype(np.int32)


def class_cutoffs(above: np.ndarray) -> np.ndarray:
    """Per direction and class, the position below which a count is at least the class's limit."""
    n_bins = above.shape[1] - 2
    n_classes = (n_bins // (_BINS_PER_CLASS * LANES) + 1) * LANES
    floors = np.nextafter(bin_floors(n_bins) - tolerance(n_bins), np.float32(-np.inf))
    out = np.empty((len(above), n_classes), np.float32)
    _bisect(above, class_limits(above[0, -1], n_classes), floors, (out,))
    return out


@kernel
def _bisect(
    above: np.ndarray, limits: np.ndarray, floors: np.ndarray, out: tuple[np.ndarray]
) -> None:
    """For each limit, the floor of the last bin that has fewer curves before it."""
    width = above.shape[1]
    for m in range(len(above)):
        for k in range(0, len(limits), LANES):
            last, size = broadcast(np.int32(0)), width
            while size > 1:
                middle = last + size // 2
                last = where(gather(above, middle + m * width) < load(limits, k), middle, last)
                size -= size // 2
            store(out[0], m * len(limits) + k, gather(floors, last))


def linear_counts(
    cutoffs: np.ndarray, limits: np.ndarray, above: np.ndarray
) -> tuple[np.ndarray, ...]:
    """Some falling counts and, near each, a gain and shift that make the directions comparable.

    ``position * gain + shift`` is 0 at that count and 1 at a quarter of it.
    """
    top = limits.searchsorted(0.9 * np.sort(above[:, -2])[len(above) // 20]) - 1
    classes = np.maximum(top * 0.8 ** np.arange(20), 1).astype(int)
    low, high = (np.clip(cutoffs[k], 1, 1e30) for k in (classes, classes // 2))
    gain = 1 / np.maximum(high - low, 1e-5)
    return limits[classes], gain, -low * gain
