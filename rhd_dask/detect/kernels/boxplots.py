"""What a boxplot along each direction needs: extremes, order statistics and fence distances.

``greatest`` and ``bracket_histogram`` are exact because every value is the float64 projection, and
a leaf is skipped only where its box shows that it cannot matter.

``excess`` finds how far each curve lies beyond a range of projections, on its worst direction.
Float32 positions show which groups of directions can hold that distance, within their error bound.
Only those are computed in float64, so the result is that of all directions.
"""

import numpy as np

from rhd_dask.depth.kernels.positions import (
    OCTET,
    RoundedDirections,
    approximate,
    round_directions,
    round_group,
)
from rhd_dask.engine.kernels.intrinsics import LANES
from rhd_dask.engine.kernels.jit import kernel
from rhd_dask.engine.kernels.projection import LEAF, box_range, project_group, project_leaf
from rhd_dask.engine.kernels.vectors import (
    absolute,
    aligned,
    bits,
    broadcast,
    lane_max,
    load,
    lowest_bit,
    maximum,
    padded,
    store,
    to_float32,
)
from rhd_dask.fpca.kernels.blocks import Block


@kernel
def greatest(
    slot_scores: np.ndarray,
    multiplicity: np.ndarray,
    starts: np.ndarray,
    boxes: np.ndarray,
    directions: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Per direction, the greatest projection and the number of curves that attain it."""
    top, ties = np.full(len(directions), -np.inf), np.zeros(len(directions), np.int64)
    values = np.empty(LEAF)
    # Leaves lie in spatial order; taken from both ends inwards, the extremes come early.
    for turn in range(len(boxes)):
        leaf = turn // 2 if turn % 2 else len(boxes) - 1 - turn // 2
        first, last = starts[leaf], starts[leaf + 1]
        for m in range(len(directions)):
            if box_range(boxes, leaf, directions, m)[1] < top[m]:
                continue
            project_leaf(slot_scores, first, last, directions, m, values)
            record, reached = top[m], 0
            for i in range(last - first):
                reached += values[i] >= record
            for i in range(last - first if reached else 0):
                if values[i] > top[m]:
                    top[m], ties[m] = values[i], 0
                if values[i] == top[m]:
                    ties[m] += multiplicity[first + i]
    return top, ties


@kernel
def bracket_histogram(
    slot_scores: np.ndarray,
    multiplicity: np.ndarray,
    starts: np.ndarray,
    boxes: np.ndarray,
    directions: np.ndarray,
    brackets: np.ndarray,
    n_bins: int,
) -> tuple[np.ndarray, ...]:
    """Per direction: the curves below its closed bracket (directions, 2) and, for even bins
    inside the bracket, the curves in each with their least and greatest projection."""
    below = np.zeros(len(directions), np.int64)
    counts = np.zeros((len(directions), n_bins), np.int32)
    least = np.full((len(directions), n_bins), np.inf)
    most = np.full((len(directions), n_bins), -np.inf)
    values = np.empty(LEAF)
    hits = np.empty(LEAF, np.uint32)
    for leaf in range(len(boxes)):
        first, last = starts[leaf], starts[leaf + 1]
        leaf_multiplicity = multiplicity[first:last]
        n_curves = leaf_multiplicity.sum()
        for m in range(len(directions)):
            begin, end = brackets[m, 0], brackets[m, 1]
            low, high = box_range(boxes, leaf, directions, m)
            if high < begin:
                below[m] += n_curves
            if high < begin or low > end:
                continue
            project_leaf(slot_scores, first, last, directions, m, values)
            n_below, n_within = np.int32(0), np.int32(0)
            for i in range(last - first):
                n_below = np.int32(n_below + leaf_multiplicity[i] * (values[i] < begin))
                n_within = np.int32(n_within + leaf_multiplicity[i] * (values[i] <= end))
            below[m] += n_below
            if n_within == n_below:
                continue
            n_hits = 0
            for i in range(last - first):
                hits[np.uint64(n_hits)] = i
                n_hits += (values[i] >= begin) & (values[i] <= end)
            width = end - begin if end > begin else 1.0
            for k in range(n_hits):
                value = values[hits[k]]
                b = np.uint32(min((value - begin) / width * n_bins, n_bins - 1))
                counts[m, b] += leaf_multiplicity[hits[k]]
                least[m, b], most[m, b] = min(least[m, b], value), max(most[m, b], value)
    return below, counts, least, most


def excess(
    block: Block,
    vectors: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
    per_unit: np.ndarray,
    known: np.ndarray,
) -> np.ndarray:
    """Raise ``known`` (slots,) to the greatest ``distance beyond [low, high] * per_unit`` over
    the directions. The distance is negative inside the range; 0 times infinity is passed over."""
    out = known.copy()
    if not len(vectors):
        return out
    with np.errstate(all="ignore"):
        directions = round_directions(block.boxes, vectors, low / 2 + high / 2, per_unit, origin=0)
        half = (high / 2 - low / 2) * per_unit
        rounding = 2.0**-21 * np.abs(half) + 2.0**-50 * (np.abs(low) + np.abs(high)) * per_unit
        error = (
            2 * directions.slope.max(),
            2 * np.float32((directions.intercept[: len(half)] + rounding).max()),
        )
        halves = padded(half.astype(np.float32), np.inf)
    ranges = np.array([padded(values, np.nan) for values in (low, high, per_unit)])
    n_components = vectors.shape[1]
    work = (
        aligned((1, n_components, LANES)),
        aligned((OCTET, LANES)),
        aligned((len(directions.columns), LANES)),
    )
    _sweep(
        block.slot_scores,
        directions,
        halves,
        *error,
        ranges,
        (out, *work, aligned((LANES, n_components), np.float64)),
    )
    return out


@kernel
def _sweep(
    slot_scores: np.ndarray,
    directions: RoundedDirections,
    halves: np.ndarray,
    slope: float,
    intercept: float,
    ranges: np.ndarray,
    work: tuple[np.ndarray, ...],
) -> None:
    """Raise each slot's distance to its greatest, computing only the directions that may hold it.

    ``slope * radius + intercept`` is twice the error bound of an approximate distance.
    """
    out, rounded, positions, peaks, curves = work
    for group in range(len(slot_scores)):
        radius = round_group(slot_scores, group, directions.centring, rounded, 0)
        record = to_float32(load(out, group * LANES))
        for base in range(0, len(halves), LANES):
            peak = broadcast(np.float32(-np.inf))
            for octet in range(base // OCTET, (base + LANES) // OCTET):
                approximate(rounded, 0, directions.coefficients, octet, positions, 0)
                for row in range(OCTET):
                    peak = maximum(
                        absolute(load(positions, row * LANES)) - halves[octet * OCTET + row], peak
                    )
            store(peaks, base, peak)
            record = maximum(peak, record)
        enough = record - (radius * slope + intercept)
        for j in range(slot_scores.shape[1]):
            for lane in range(LANES):
                curves[lane, j] = slot_scores[group, j, lane]
        for base in range(0, len(halves), LANES):
            lanes = ~bits(load(peaks, base) < enough) & (2**LANES - 1)
            while lanes:
                lane = lowest_bit(lanes)
                lanes &= lanes - 1
                values = project_group(directions.columns, base // LANES, curves, lane)
                over, under = values - load(ranges, len(halves) + base), load(ranges, base) - values
                distances = maximum(over, under) * load(ranges, 2 * len(halves) + base)
                slot = group * LANES + lane
                greatest = lane_max(maximum(distances, -np.inf))
                out[slot] = greatest if greatest > out[slot] else out[slot]
