"""Exact least counts within a window of curves, by a counting sort along each direction.

This is for directions so close together that a curve's counts differ by less than a bin of the
shared histograms. A window is narrow, so it can have a bin for each curve.
"""

import numpy as np

from rhd_dask.kernels.buffers import aligned, in_groups, padded
from rhd_dask.kernels.intrinsics import LANES
from rhd_dask.kernels.jit import kernel
from rhd_dask.kernels.projection import project, project_group
from rhd_dask.kernels.vectors import (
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


def lower_counts(
    scores: np.ndarray,
    copies: np.ndarray,
    vectors: np.ndarray,
    beyond: np.ndarray,
    known: np.ndarray,
) -> np.ndarray:
    """The ``known`` counts of the first curves, lowered to their least over the directions.

    ``scores`` is (curves, J), and ``beyond`` has for each direction the number of curves outside
    the window that project beyond all the curves asked about.
    """
    size = len(known)
    n_bins = size // LANES * LANES + LANES
    # The curves asked about fill whole groups. The padding repeats one, and is not counted.
    rows = np.concatenate(
        [np.arange(size), np.zeros(-size % LANES, int), np.arange(size, len(scores))]
    )
    weights = padded(np.insert(copies.astype(np.int32), size, np.zeros(-size % LANES, np.int32)))
    best = padded(known)
    points = aligned((len(weights) // LANES, scores.shape[1], LANES), np.float64)
    points[:] = in_groups(scores.take(padded(rows), axis=0), LANES)
    crowded = np.zeros(len(vectors), bool)
    per_curve = aligned((4, len(weights) + LANES), np.int32)
    per_bin = aligned((2, n_bins + LANES), np.int32)
    work = best, crowded, aligned((len(weights),), np.float64), *per_curve, *per_bin
    _count(points, weights, vectors, beyond.astype(np.int32), work)
    for m in np.flatnonzero(crowded):
        values = -project(scores.T, vectors[m : m + 1])[0]
        order = np.argsort(values)
        last = values[order].searchsorted(values[:size], "right") - 1
        np.minimum(best[:size], beyond[m] + np.cumsum(copies[order])[last], out=best[:size])
    return best[:size]


@kernel
def _count(
    points: np.ndarray,
    copies: np.ndarray,
    vectors: np.ndarray,
    beyond: np.ndarray,
    work: tuple[np.ndarray, ...],
) -> None:
    """Lower the counts on each direction, or mark the direction as too crowded."""
    best, crowded, values, bins, inside, earlier, pending, above, latest = work
    n_bins = len(above) - LANES
    for m in range(len(vectors)):
        top = bottom = broadcast(-np.inf)
        for k in range(0, len(copies), LANES):
            projections = project_group(points, k // LANES, vectors, m)
            store(values, k, projections)
            if k < len(best):
                top, bottom = maximum(projections, top), maximum(projections * -1, bottom)
        high, low = lane_max(top), -lane_max(bottom)
        scale = (n_bins - 1) / max(high - low, 1e-290)

        n_inside, ahead = 0, broadcast(np.int32(0))
        for k in range(0, len(copies), LANES):
            projections, weights = load(values, k), load(copies, k)
            store(bins, k, to_int32((maximum(minimum(projections, high), low) - high) * -scale))
            ahead = where(projections > high, ahead + weights, ahead)
            counted = (projections <= high) & (projections >= low) & (weights > 0)
            n_inside = append(inside, n_inside, lane_numbers() + k, counted)
        for b in range(0, len(above), LANES):
            store(above, b, 0)
            store(latest, b, -1)
        for k in range(n_inside):  # each bin's curves form a linked list
            i = np.uint32(inside[k])
            cell = np.uint32(bins[i])
            above[cell] += copies[i]
            earlier[i], latest[cell] = latest[cell], i
        total = np.int32(beyond[m] + lane_sum(ahead))
        for b in range(0, len(above), LANES):
            tallies = load(above, b)
            store(above, b, running_sum(tallies) - tallies + total)
            total = np.int32(total + lane_sum(tallies))

        n_pending = 0
        for k in range(0, len(best), LANES):
            least = gather(above, load(bins, k)) + load(copies, k)
            n_pending = append(pending, n_pending, lane_numbers() + k, least < load(best, k))
        steps = _MOST_STEPS * len(copies)
        for k in range(n_pending):
            i = np.uint32(pending[k])
            count, other = above[np.uint32(bins[i])], latest[np.uint32(bins[i])]
            while other >= 0:
                count += copies[np.uint32(other)] * (values[np.uint32(other)] >= values[i])
                other = earlier[np.uint32(other)]
                steps -= 1
            best[i] = min(best[i], count)
            if steps < 0:
                crowded[m] = True
                break
