"""Exact counts where every direction is nearly the first axis, or its opposite.

``max_slope[j]`` is the greatest ``|a_j / a_0|`` over the directions, with ``max_slope[0] = 0``. Two
curves whose first scores differ by more than their other scores and rounding can make up are in the
same order on every direction. The rest are *in doubt*.

- Where few are in doubt, ``cone_counts`` compares their float64 projections.
- Otherwise ``window_counts`` does a counting sort along each direction, in a window of curves so
  narrow that it has a bin for each. It is exact because the bins are monotone in the float64
  projection, and curves that share a bin are compared one by one.
"""

import numpy as np

from rhd_dask.engine.kernels.intrinsics import LANES
from rhd_dask.engine.kernels.jit import helper, kernel
from rhd_dask.engine.kernels.projection import project, project_group
from rhd_dask.engine.kernels.vectors import (
    aligned,
    append,
    broadcast,
    gather,
    in_groups,
    lane_max,
    lane_numbers,
    lane_sum,
    load,
    maximum,
    minimum,
    padded,
    running_sum,
    store,
    to_int32,
    where,
)

_CACHED = 512  # curves whose projections are kept at hand
_MOST_STEPS = 8  # per curve, spent inside crowded bins before a comparison sort takes over


def rounding_bound(scores: np.ndarray, max_slope: np.ndarray) -> np.ndarray:
    """A bound on the rounding in each curve's projections, in units of the first score."""
    size = np.abs(scores[..., 0]) + np.abs(scores) @ max_slope
    return 4 * (len(max_slope) + 2) * np.finfo(float).eps * size


def max_offset(scores: np.ndarray, max_slope: np.ndarray) -> np.ndarray:
    """A bound on how far each curve's projections, divided by ``a_0``, lie from its first score."""
    return np.abs(scores) @ max_slope + rounding_bound(scores, max_slope)


@helper
def _in_doubt(scores: np.ndarray, slack: np.ndarray, max_slope: np.ndarray, i: int, k: int) -> bool:
    margin = slack[i] + slack[k]
    for j in range(1, scores.shape[1]):
        margin += max_slope[j] * abs(scores[i, j] - scores[k, j])
    return abs(scores[i, 0] - scores[k, 0]) <= margin


@kernel
def neighbours(
    scores: np.ndarray, reach: np.ndarray, slack: np.ndarray, max_slope: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For each of the sorted curves, those whose order with it is in doubt: offsets, indices."""
    n = len(scores)
    offsets = np.zeros(n + 1, np.int64)
    place = np.zeros(n, np.int64)
    found = np.empty(0, np.int32)
    for filling in (False, True):
        for i in range(n):
            for step in (-1, 1):
                k = i + step
                while 0 <= k < n and abs(scores[k, 0] - scores[i, 0]) <= 2 * reach[i]:
                    # Of two curves, the one that reaches further finds the other.
                    finder = reach[i] > reach[k] or (reach[i] == reach[k] and i < k)
                    if finder and _in_doubt(scores, slack, max_slope, i, k):
                        if filling:
                            found[place[i]], found[place[k]] = k, i
                        place[i] += 1
                        place[k] += 1
                    k += step
        if not filling:
            offsets[1:] = np.cumsum(place)
            place = offsets[:-1].copy()
            found = np.empty(offsets[-1], np.int32)
    return offsets, found


@helper
def _project_cached(
    scores: np.ndarray, i: int, columns: np.ndarray, values: np.ndarray, row: int, held: np.ndarray
) -> None:
    """Put the projections of curve ``i`` in ``values[row]``, unless they are there."""
    if held[row] != i:
        held[row] = i
        out = values[row]
        for m in range(len(out)):
            out[m] = 0.0
        for j in range(scores.shape[1]):
            x, coefficients = scores[i, j], columns[j]
            for m in range(len(out)):
                out[m] += x * coefficients[m]


@kernel
def cone_counts(
    scores: np.ndarray,
    multiplicity: np.ndarray,
    wanted: np.ndarray,
    offsets: np.ndarray,
    doubtful: np.ndarray,
    columns: np.ndarray,
    ends: np.ndarray,
    below: int,
    above: int,
) -> np.ndarray:
    """Least counts (levels, wanted) of sorted curves, with others ``below`` and ``above`` them all.

    ``columns`` is (J, directions). The directions come in two runs per level, those with a positive
    first coefficient and then the others; ``ends`` has 0 and the end of each run.
    """
    n_levels = len(ends) // 2
    out = np.empty((n_levels, len(wanted)), np.int32)
    through = np.cumsum(multiplicity)
    values = np.empty((_CACHED + 1, columns.shape[1]))
    held = np.full(_CACHED + 1, -1)
    ahead = np.zeros(columns.shape[1], np.int64)
    for number, i in enumerate(wanted):
        rising = above + through[-1] - through[i] + multiplicity[i]
        falling = below + through[i]
        any_doubt = offsets[i + 1] > offsets[i]
        own = i % _CACHED
        if any_doubt:
            ahead[:] = 0
            for k in doubtful[offsets[i] : offsets[i + 1]]:
                own = _CACHED if k % _CACHED == own else own
            _project_cached(scores, i, columns, values, own, held)
        for k in doubtful[offsets[i] : offsets[i + 1]]:
            if k > i:
                rising -= multiplicity[k]
            else:
                falling -= multiplicity[k]
            _project_cached(scores, k, columns, values, k % _CACHED, held)
            mine, theirs, weight = values[own], values[k % _CACHED], np.int64(multiplicity[k])
            for m in range(len(ahead)):
                ahead[m] += weight if theirs[m] >= mine[m] else 0
        least = np.iinfo(np.int32).max
        for run in range(2 * n_levels):
            extra = ahead[ends[run] : ends[run + 1]]
            if len(extra):
                fewest = 0
                if any_doubt:
                    fewest = extra[0]
                    for m in range(len(extra)):
                        fewest = min(fewest, extra[m])
                least = min(least, (falling if run % 2 else rising) + fewest)
            out[run // 2, number] = least
    return out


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
