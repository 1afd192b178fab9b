"""Exact halfspace counts at chosen values ("marks") of each direction."""

from dataclasses import dataclass, fields

import numpy as np

from rhd_dask.kernels.jit import helper, kernel
from rhd_dask.kernels.projection import LEAF, bin_of, box_range, project_leaf

_TOGETHER = 8
_FEW = 12  # up to this many marks inside a leaf, one vector comparison each beats a look-up
_MOST_CELLS = 1 << 23  # bins are computed in float32


@dataclass(frozen=True, eq=False)
class Marks:
    """For each direction, values in falling order that end in -inf, and an index into them."""

    values: np.ndarray
    offsets: np.ndarray  # (directions + 1,) where each direction's values begin
    cells: np.ndarray  # for each bin of the index, the number of values in the bins before it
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
    grouped, origin = _by_direction(values, runs)
    order = np.empty(len(values), np.int32)
    first = 0
    for size in sizes[sizes > 0].tolist():
        order[first : first + size] = grouped[first : first + size].argsort()
        first += size
    offsets = np.concatenate([[0], np.cumsum(sizes + 1)])
    cell_offsets = np.concatenate([[0], np.cumsum(np.minimum(3 * sizes, _MOST_CELLS) + 2)])
    falling, places, cells, floor, scale = _index(grouped, origin, order, offsets, cell_offsets)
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
    values: np.ndarray,
    origin: np.ndarray,
    order: np.ndarray,
    offsets: np.ndarray,
    cell_offsets: np.ndarray,
) -> tuple[np.ndarray, ...]:
    falling = np.full(offsets[-1], -np.inf)
    places = np.empty(len(values), np.int32)
    cells = np.zeros(cell_offsets[-1], np.uint32)
    floor, scale = np.zeros(len(offsets) - 1), np.ones(len(offsets) - 1)
    for m in range(len(offsets) - 1):
        first, size = offsets[m], offsets[m + 1] - offsets[m] - 1
        if size == 0:
            continue
        for k in range(size):
            source = first - m + order[first - m + size - 1 - k]
            falling[first + k], places[origin[source]] = values[source], first + k
        floor[m] = falling[first + size - 1]
        scale[m] = 1 / max(falling[first + size // 3] - floor[m], 1e-300)
        index = cells[cell_offsets[m] : cell_offsets[m + 1]]
        for k in range(size):
            index[bin_of(falling[first + k], floor[m], scale[m], len(index) - 2) + 1] += 1
        for b in range(1, len(index)):
            index[b] += index[b - 1]
    return falling, places, cells, floor, scale


@helper
def _marks_over(marks: np.ndarray, low: int, high: int, value: float) -> int:
    """The number of marks greater than ``value``, known to lie from ``low`` to ``high``."""
    while low < high:
        middle = (low + high) >> 1
        if marks[middle] > value:
            low = middle + 1
        else:
            high = middle
    return low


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
    out = np.zeros(len(values), np.int32)
    projected = np.empty(LEAF)
    bins = np.empty(LEAF, np.uint32)
    places = np.empty(LEAF, np.uint32)
    for base in range(0, len(directions), _TOGETHER):
        for leaf in range(len(boxes)):
            first, last = starts[leaf], starts[leaf + 1]
            copies = multiplicity[first:last]
            n_curves = copies.sum()
            for m in range(base, min(base + _TOGETHER, len(directions))):
                low, high = box_range(boxes, leaf, directions, m)
                least, stretch = floor[m], scale[m]
                if high < least or offsets[m + 1] - offsets[m] == 1:
                    continue
                marks, tally = values[offsets[m] :], out[offsets[m] :]
                index = cells[cell_offsets[m] : cell_offsets[m + 1]]
                n_bins = len(index) - 2
                b = bin_of(high, least, stretch, n_bins)
                top = _marks_over(marks, np.int64(index[b]), np.int64(index[b + 1]), high)
                b = bin_of(low, least, stretch, n_bins)
                bottom = _marks_over(marks, np.int64(index[b]), np.int64(index[b + 1]), low)
                if top < bottom:
                    project_leaf(points, first, last, directions, m, projected)
                if bottom - top <= _FEW:
                    before = 0
                    for k in range(top, bottom):
                        mark, beyond = marks[k], np.int32(0)
                        for i in range(last - first):
                            beyond = np.int32(beyond + copies[i] * (projected[i] >= mark))
                        tally[k] += beyond - before
                        before = beyond  # type: ignore[assignment]
                    tally[bottom] += n_curves - before
                    continue
                for i in range(last - first):
                    bins[i] = bin_of(projected[i], least, stretch, n_bins)
                n_inside = 0
                for i in range(last - first):
                    places[np.uint64(n_inside)] = i
                    n_inside += projected[i] >= least
                for k in range(n_inside):
                    value, cell = projected[places[k]], bins[places[k]]
                    place = index[cell]
                    place = np.uint32(place + (marks[place] > value))
                    place = np.uint32(place + (marks[place] > value))
                    if marks[place] > value:
                        end = np.int64(index[cell + 1])
                        place = np.uint32(_marks_over(marks, np.int64(place), end, value))
                    tally[place] += copies[places[k]]
    for m in range(len(directions)):
        for k in range(offsets[m] + 1, offsets[m + 1]):
            out[k] += out[k - 1]
    return out
