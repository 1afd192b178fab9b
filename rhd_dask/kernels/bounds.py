"""Bounds on halfspace counts, from histograms of the projections.

Each kernel sweeps one tile: a packed block of curves and a block of directions. ``above[m, b]``
is the number of sample curves in the bins before ``b``, so a curve in bin ``b`` has a count
between ``above[m, b]`` and ``above[m, b + 1]``.
"""

import numpy as np

from rhd_dask.kernels.jit import helper, kernel
from rhd_dask.kernels.projection import LEAF, bin_of, box_range, project_leaf

_TOGETHER = 16  # directions whose histograms share the cache while the leaves stream by
_SPARE = 16  # copies of the last bin, so that increments do not wait for each other
NO_COUNT = np.iinfo(np.int32).max


@kernel
def histogram(
    points: np.ndarray,
    multiplicity: np.ndarray,
    starts: np.ndarray,
    boxes: np.ndarray,
    directions: np.ndarray,
    floor: np.ndarray,
    scale: np.ndarray,
    n_bins: int,
) -> np.ndarray:
    """Curves per bin, (directions, n_bins). The bin at and below the floor is not counted."""
    out = np.empty((len(directions), n_bins), np.int32)
    tally = np.empty((_TOGETHER, n_bins + _SPARE), np.int32)
    values = np.empty(LEAF)
    bins = np.empty(LEAF, np.uint32)
    for base in range(0, len(directions), _TOGETHER):
        stop = min(base + _TOGETHER, len(directions))
        tally[:] = 0
        for leaf in range(len(boxes)):
            first, last = starts[leaf], starts[leaf + 1]
            copies = multiplicity[first:last]
            for m in range(base, stop):
                least, stretch = floor[m], scale[m]
                if box_range(boxes, leaf, directions, m)[1] <= least:
                    continue
                project_leaf(points, first, last, directions, m, values)
                for i in range(last - first):
                    b = np.int32(bin_of(values[i], least, stretch, n_bins))
                    bins[i] = b if b < np.int32(n_bins) else b + np.int32(i & (_SPARE - 1))
                row = np.uint64(m - base)
                for i in range(last - first):
                    tally[row, bins[i]] += copies[i]
        for m in range(base, stop):
            for k in range(n_bins):
                out[m, k] = tally[m - base, k]
    return out


@helper
def _bin_leaf(
    values: np.ndarray, size: int, floor: float, scale: float, n_bins: int, bins: np.ndarray
) -> int:
    """Bin a leaf's projections, and return the first bin that holds one."""
    top = np.int32(n_bins)
    for i in range(size):
        b = np.int32(bin_of(values[i], floor, scale, n_bins))
        bins[i] = b
        top = min(top, b)
    return top  # type: ignore[return-value]


@kernel
def upper_bounds(
    points: np.ndarray,
    starts: np.ndarray,
    boxes: np.ndarray,
    directions: np.ndarray,
    level: np.ndarray,
    floor: np.ndarray,
    scale: np.ndarray,
    above: np.ndarray,
    known: np.ndarray,
) -> np.ndarray:
    """Lower the ``known`` bounds (levels, slots) on each curve's least count.

    ``level[m]``, which never falls, is the first level that accepts direction ``m``.
    """
    n_bins = above.shape[1] - 2
    out = known.copy()
    values = np.empty(LEAF)
    bins = np.empty(LEAF, np.uint32)
    least = np.empty(len(directions), np.int32)
    for leaf in range(len(boxes)):
        first, last = starts[leaf], starts[leaf + 1]
        for m in range(len(directions)):
            high = box_range(boxes, leaf, directions, m)[1]
            least[m] = above[m, bin_of(high, floor[m], scale[m], n_bins)]
        begin = 0
        for current in range(level[0], len(out)):
            best = out[current, first:last]
            if current > 0:
                before = out[current - 1, first:last]
                for i in range(last - first):
                    best[i] = min(best[i], before[i])
            end, promising = begin, begin
            while end < len(directions) and level[end] == current:
                promising = end if least[end] < least[promising] else promising
                end += 1
            worst = best.max()
            for turn in range(begin, end):
                # The most promising direction goes first, to rule out many of the others.
                m = promising if turn == begin else (begin if turn == promising else turn)
                if least[m] >= worst:
                    continue
                project_leaf(points, first, last, directions, m, values)
                top = _bin_leaf(values, last - first, floor[m], scale[m], n_bins, bins)
                if above[m, top] >= worst:
                    continue
                upper = above[m, 1:]
                worst = np.int32(0)
                for i in range(last - first):
                    best[i] = min(best[i], upper[bins[i]])
                    worst = max(worst, best[i])
            begin = end
    return out


@kernel
def contenders(
    points: np.ndarray,
    starts: np.ndarray,
    boxes: np.ndarray,
    directions: np.ndarray,
    level: np.ndarray,
    floor: np.ndarray,
    scale: np.ndarray,
    above: np.ndarray,
    known: np.ndarray,
    itself: int,
    room: int,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The pairs (direction, curve) whose count may lie below the curve's ``known`` bound.

    ``itself`` is 1 for curves of the sample, which count themselves. Returns the number of pairs
    per direction and, ordered by direction, their slots and projections; the last two are empty
    where there are more than ``room`` pairs.
    """
    n_bins = above.shape[1] - 2
    sizes = np.zeros(len(directions), np.int64)
    found = np.empty((room, 2), np.int32)
    found_value = np.empty(room)
    values = np.empty(LEAF)
    bins = np.empty(LEAF, np.uint32)
    hits = np.empty(LEAF, np.uint32)
    total = 0
    for leaf in range(len(boxes)):
        first, last = starts[leaf], starts[leaf + 1]
        current, worst = -1, 0
        for m in range(len(directions)):
            if level[m] != current:
                current = level[m]
                worst = known[current, first:last].max() - itself
            high = box_range(boxes, leaf, directions, m)[1]
            if above[m, bin_of(high, floor[m], scale[m], n_bins)] >= worst:
                continue
            project_leaf(points, first, last, directions, m, values)
            top = _bin_leaf(values, last - first, floor[m], scale[m], n_bins, bins)
            if above[m, top] >= worst:
                continue
            lower, best, n_hits = above[m], known[current, first:last], 0
            for i in range(last - first):
                hits[np.uint64(n_hits)] = i
                n_hits += lower[bins[i]] + itself < best[i]
            for k in range(n_hits):
                if total < room:
                    found[total, 0], found[total, 1] = m, first + hits[k]
                    found_value[total] = values[hits[k]]
                total += 1
            sizes[m] += n_hits
    kept = total if total <= room else 0
    slots, projections = np.empty(kept, np.int32), np.empty(kept)
    place = np.cumsum(sizes) - sizes
    for k in range(kept):
        m = found[k, 0]
        slots[place[m]], projections[place[m]] = found[k, 1], found_value[k]
        place[m] += 1
    return sizes, slots, projections
