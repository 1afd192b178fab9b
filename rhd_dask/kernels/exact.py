"""Exact halfspace counts at chosen values ("marks") of each direction."""

from dataclasses import dataclass, fields

import numpy as np

from rhd_dask.kernels.jit import helper, kernel
from rhd_dask.kernels.projection import LEAF, bin_of, box_range, project_leaf

_TOGETHER = 16
_FEW = 48  # up to this many marks inside a leaf, one vector comparison each beats a look-up
_MOST_CELLS = 1 << 23  # bins are computed in float32


@dataclass(frozen=True, eq=False)
class Marks:
    """For each direction, values in falling order that end in -inf, and an index into them."""

    values: np.ndarray
    offsets: np.ndarray  # (directions + 1,) where each direction's values begin
    cells: np.ndarray  # for each bin of the index, the place of its first value
    cell_offsets: np.ndarray
    floor: np.ndarray
    scale: np.ndarray

    @property
    def arrays(self) -> tuple[np.ndarray, ...]:
        return tuple(getattr(self, field.name) for field in fields(self))

    def __sizeof__(self) -> int:
        return sum(array.nbytes for array in self.arrays)


def make_marks(values: np.ndarray, runs: np.ndarray) -> tuple[Marks, np.ndarray]:
    """Index ``values``, which come source by source in runs of lengths (sources, directions).

    Also returns where each value went in ``Marks.values``.
    """
    sizes = runs.sum(axis=0)
    offsets = np.concatenate([[0], np.cumsum(sizes + 1)])
    cell_offsets = np.concatenate([[0], np.cumsum(np.minimum(3 * sizes, _MOST_CELLS) + 2)])
    falling, places, cells, floor, scale = _index(
        *_by_direction(values, runs), offsets, cell_offsets
    )
    return Marks(falling, offsets, cells, cell_offsets, floor, scale), places


@kernel
def _by_direction(values: np.ndarray, runs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    grouped, origin = np.empty_like(values), np.empty(len(values), np.int32)
    sizes = runs.sum(axis=0)
    place = np.cumsum(sizes) - sizes
    k = 0
    for source in range(runs.shape[0]):
        for m in range(runs.shape[1]):
            for _ in range(runs[source, m]):
                grouped[place[m]], origin[place[m]] = values[k], k
                place[m] += 1
                k += 1
    return grouped, origin


@kernel
def _index(
    values: np.ndarray, origin: np.ndarray, offsets: np.ndarray, cell_offsets: np.ndarray
) -> tuple[np.ndarray, ...]:
    """The index's cells also sort the values: by cell first, and then the few within each."""
    falling, source = np.full(offsets[-1], -np.inf), np.empty(offsets[-1], np.int32)
    places, bins = np.empty(len(values), np.int32), np.empty(len(values), np.uint32)
    cells = np.zeros(cell_offsets[-1], np.uint32)
    floor, scale = np.zeros(len(offsets) - 1), np.ones(len(offsets) - 1)
    for m in range(len(offsets) - 1):
        first, size = offsets[m], offsets[m + 1] - offsets[m] - 1
        if size == 0:
            continue
        own, index = values[first - m :][:size], cells[cell_offsets[m] : cell_offsets[m + 1]]
        probes = own[:: size // 32 + 1].copy()
        _heap_sort(probes, np.empty(len(probes), np.int32))
        least = floor[m] = own.min()
        stretch = scale[m] = 1 / max(probes[len(probes) // 3] - least, 1e-300)
        for k in range(size):
            bins[k] = bin_of(own[k], least, stretch, len(index) - 2)
        for k in range(size):
            index[bins[k]] += 1
        end = first
        for b in range(len(index)):
            end += index[b]
            index[b] = end
        for k in range(size):  # each cell fills from its end, which leaves its beginning
            index[bins[k]] -= 1
            falling[index[bins[k]]], source[index[bins[k]]] = own[k], origin[first - m + k]
        for b in range(len(index) - 1):
            if index[b + 1] - index[b] > _FEW:
                _heap_sort(falling[index[b] : index[b + 1]], source[index[b] : index[b + 1]])
        for k in range(first + 1, first + size):
            value, whose, place = falling[k], source[k], k
            while place > first and falling[place - 1] < value:
                falling[place], source[place] = falling[place - 1], source[place - 1]
                place -= 1
            falling[place], source[place] = value, whose
        for k in range(first, first + size):
            places[source[k]] = k
    return falling, places, cells, floor, scale


@helper
def _heap_sort(keys: np.ndarray, tags: np.ndarray) -> None:
    """In place, falling, with the tags following their keys. No input makes it slow."""
    for root in range(len(keys) // 2 - 1, -1, -1):
        _sift(keys, tags, root, len(keys))
    for end in range(len(keys) - 1, 0, -1):
        keys[0], keys[end] = keys[end], keys[0]
        tags[0], tags[end] = tags[end], tags[0]
        _sift(keys, tags, 0, end)


@helper
def _sift(keys: np.ndarray, tags: np.ndarray, root: int, end: int) -> None:
    parent = root
    for _ in range(64):
        child = 2 * parent + 1
        if child + 1 < end and keys[child + 1] < keys[child]:
            child += 1
        if child >= end or keys[parent] <= keys[child]:
            return
        keys[parent], keys[child] = keys[child], keys[parent]
        tags[parent], tags[child] = tags[child], tags[parent]
        parent = child


@helper
def _first_within(marks: np.ndarray, cells: np.ndarray, cell: int, value: float) -> int:
    """The place of the first mark that is not greater than ``value``, which lies in ``cell``."""
    low, high = np.int64(cells[cell]), np.int64(cells[cell + 1])
    while low < high:
        middle = (low + high) >> 1
        if marks[middle] > value:
            low = middle + 1
        else:
            high = middle
    return low  # type: ignore[return-value]


@helper
def _compare_each(
    projected: np.ndarray,
    copies: np.ndarray,
    size: int,
    values: np.ndarray,
    top: int,
    bottom: int,
    tally: np.ndarray,
) -> int:
    """Tally a leaf against four marks at a time. Returns the curves on or beyond the last one."""
    before = 0
    for k in range(top, bottom, 4):
        a, b = values[k], values[min(k + 1, bottom - 1)]
        c, d = values[min(k + 2, bottom - 1)], values[min(k + 3, bottom - 1)]
        n_a = n_b = n_c = n_d = 0
        for i in range(size):
            value, weight = projected[i], copies[i]
            n_a += weight if value >= a else 0
            n_b += weight if value >= b else 0
            n_c += weight if value >= c else 0
            n_d += weight if value >= d else 0
        tally[k] += n_a - before
        tally[k + 1] += n_b - n_a
        tally[k + 2] += n_c - n_b
        tally[k + 3] += n_d - n_c
        before = n_d
    return before


@kernel
def count_at_marks(
    points: np.ndarray,
    multiplicity: np.ndarray,
    starts: np.ndarray,
    boxes: np.ndarray,
    directions: np.ndarray,
    values: np.ndarray,
    offsets: np.ndarray,
    cells: np.ndarray,
    cell_offsets: np.ndarray,
    floor: np.ndarray,
    scale: np.ndarray,
) -> np.ndarray:
    """For each mark, the number of the block's curves that project on it or beyond."""
    tally = np.zeros(len(values) + 4, np.int32)
    projected, copies = np.empty(LEAF), np.empty(LEAF, np.int64)
    places = np.empty(LEAF, np.uint32)
    bins, inside = np.empty(LEAF, np.uint32), np.empty(LEAF, np.uint32)
    for base in range(0, len(directions), _TOGETHER):
        for leaf in range(len(boxes)):
            first, last = starts[leaf], starts[leaf + 1]
            n_curves = 0
            for i in range(last - first):
                copies[i] = multiplicity[np.uint64(first + i)]
                n_curves += copies[i]
            for m in range(base, min(base + _TOGETHER, len(directions))):
                low, high = box_range(boxes, leaf, directions, m)
                least, stretch, index = floor[m], scale[m], cell_offsets[m]
                if high < least or offsets[m + 1] - offsets[m] == 1:
                    continue
                n_bins = cell_offsets[m + 1] - index - 2
                top = _first_within(
                    values, cells, index + bin_of(high, least, stretch, n_bins), high
                )
                bottom = _first_within(
                    values, cells, index + bin_of(low, least, stretch, n_bins), low
                )
                if top < bottom:
                    project_leaf(points, first, last, directions, m, projected)
                if bottom - top <= _FEW:
                    done = _compare_each(
                        projected, copies, last - first, values, top, bottom, tally
                    )
                    tally[bottom] += n_curves - done
                    continue
                for i in range(last - first):
                    bins[i] = index + bin_of(projected[i], least, stretch, n_bins)
                    inside[i] = i
                n_inside = last - first
                if low < least:
                    n_inside = 0
                    for i in range(last - first):
                        inside[np.uint64(n_inside)] = i
                        n_inside += projected[i] >= least
                # One short loop per look-up lets the processor overlap their cache misses.
                for k in range(n_inside):
                    places[k] = cells[bins[inside[k]]]
                for k in range(n_inside):
                    value, place = projected[inside[k]], places[k]
                    place = np.uint32(place + (values[place] > value))
                    places[k] = place + (values[place] > value)
                for k in range(n_inside):
                    value = projected[inside[k]]
                    if values[places[k]] > value:
                        places[k] = _first_within(values, cells, bins[inside[k]], value)
                for k in range(n_inside):
                    tally[places[k]] += copies[inside[k]]
    for m in range(len(directions)):
        for k in range(offsets[m] + 1, offsets[m + 1]):
            tally[k] += tally[k - 1]
    return tally[:-4]
