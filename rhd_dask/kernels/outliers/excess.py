"""How far each curve lies beyond a range of projections, on its worst direction.

Float32 positions show which groups of directions can hold a curve's greatest distance, within
their error bound. Only those are computed in float64, so the result is that of all directions.
"""

import numpy as np

from rhd_dask.kernels.blocks import Block
from rhd_dask.kernels.jit import kernel
from rhd_dask.kernels.positions import (
    OCTET,
    RoundedDirections,
    approximate,
    round_directions,
    round_group,
)
from rhd_dask.kernels.projection import project_group
from rhd_dask.kernels.simd.buffers import aligned, padded
from rhd_dask.kernels.simd.intrinsics import LANES
from rhd_dask.kernels.simd.vectors import (
    absolute,
    bits,
    broadcast,
    lane_max,
    load,
    lowest_bit,
    maximum,
    store,
    to_float32,
)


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
