"""Exact least counts within a window of curves, by a counting sort along each direction.

This is for directions so close together that a curve's counts differ by less than a bin of the
shared histograms. A window is narrow, so it can have a bin for each curve.

Exact because a bin never falls out of order with the float64 projection, and curves that share a
bin are compared one by one.
"""

import numpy as np

from rhd_dask.kernels.jit import kernel
from rhd_dask.kernels.projection import project, project_group
from rhd_dask.kernels.simd.buffers import aligned, in_groups, padded
from rhd_dask.kernels.simd.intrinsics import LANES
from rhd_dask.kernels.simd.vectors import (
    append,
    broadcast,
    gather,
    lane_max,
    lane_numbers,
    lane_sum,
    load,
    maximum,
    minimum,
    running_sum,
    store,
    to_int32,
    where,
)

_MOST_STEPS = 8  # per curve, spent inside crowded bins before a comparison sort takes over


def window_counts(
    scores: np.ndarray,
    multiplicity: np.ndarray,
    vectors: np.ndarray,
    beyond: np.ndarray,
    known: np.ndarray,
) -> np.ndarray:
    """Lower the ``known`` counts of the first curves to their least over the directions.

    ``scores`` is (curves, J), and ``beyond`` has for each direction the number of curves outside
    the window that project beyond all the curves asked about.
    """
    size = len(known)
    n_bins = size // LANES * LANES + LANES
    # The curves asked about fill whole groups. The padding repeats one, and is not counted.
    rows = np.concatenate(
        [np.arange(size), np.zeros(-size % LANES, int), np.arange(size, len(scores))]
    )
    padded_multiplicity = padded(
        np.insert(multiplicity.astype(np.int32), size, np.zeros(-size % LANES, np.int32))
    )
    best = padded(known)
    grouped = aligned((len(padded_multiplicity) // LANES, scores.shape[1], LANES), np.float64)
    grouped[:] = in_groups(scores.take(padded(rows), axis=0), LANES)
    crowded = np.zeros(len(vectors), bool)
    per_curve = aligned((4, len(padded_multiplicity) + LANES), np.int32)
    per_bin = aligned((2, n_bins + LANES), np.int32)
    work = best, crowded, aligned((len(padded_multiplicity),), np.float64), *per_curve, *per_bin
    _count(grouped, padded_multiplicity, vectors, beyond.astype(np.int32), work)
    for m in np.flatnonzero(crowded):
        values = -project(scores.T, vectors[m : m + 1])[0]
        order = np.argsort(values)
        last = values[order].searchsorted(values[:size], "right") - 1
        np.minimum(best[:size], beyond[m] + np.cumsum(multiplicity[order])[last], out=best[:size])
    return best[:size]


@kernel
def _count(
    grouped: np.ndarray,
    multiplicity: np.ndarray,
    vectors: np.ndarray,
    beyond: np.ndarray,
    work: tuple[np.ndarray, ...],
) -> None:
    """Lower the counts on each direction, or mark the direction as too crowded."""
    best, crowded, values, bins, inside, earlier, pending, above, latest = work
    n_bins = len(above) - LANES
    for m in range(len(vectors)):
        top = bottom = broadcast(-np.inf)
        for k in range(0, len(multiplicity), LANES):
            projections = project_group(grouped, k // LANES, vectors, m)
            store(values, k, projections)
            if k < len(best):
                top, bottom = maximum(projections, top), maximum(projections * -1, bottom)
        high, low = lane_max(top), -lane_max(bottom)
        scale = (n_bins - 1) / max(high - low, 1e-290)

        n_inside, ahead = 0, broadcast(np.int32(0))
        for k in range(0, len(multiplicity), LANES):
            projections, lane_multiplicity = load(values, k), load(multiplicity, k)
            store(bins, k, to_int32((maximum(minimum(projections, high), low) - high) * -scale))
            ahead = where(projections > high, ahead + lane_multiplicity, ahead)
            counted = (projections <= high) & (projections >= low) & (lane_multiplicity > 0)
            n_inside = append(inside, n_inside, lane_numbers() + k, counted)
        for b in range(0, len(above), LANES):
            store(above, b, 0)
            store(latest, b, -1)
        for k in range(n_inside):  # each bin's curves form a linked list
            i = np.uint32(inside[k])
            own_bin = np.uint32(bins[i])
            above[own_bin] += multiplicity[i]
            earlier[i], latest[own_bin] = latest[own_bin], i
        total = np.int32(beyond[m] + lane_sum(ahead))
        for b in range(0, len(above), LANES):
            tallies = load(above, b)
            store(above, b, running_sum(tallies) - tallies + total)
            total = np.int32(total + lane_sum(tallies))

        n_pending = 0
        for k in range(0, len(best), LANES):
            least = gather(above, load(bins, k)) + load(multiplicity, k)
            n_pending = append(pending, n_pending, lane_numbers() + k, least < load(best, k))
        steps = _MOST_STEPS * len(multiplicity)
        for k in range(n_pending):
            i = np.uint32(pending[k])
            count, other = above[np.uint32(bins[i])], latest[np.uint32(bins[i])]
            while other >= 0:
                count += multiplicity[np.uint32(other)] * (values[np.uint32(other)] >= values[i])
                other = earlier[np.uint32(other)]
                steps -= 1
            best[i] = min(best[i], count)
            if steps < 0:
                crowded[m] = True
                break
