"""The values ("marks") at which each direction's counts are wanted, sorted and indexed."""

import itertools
from typing import NamedTuple

import numpy as np

from rhd_dask.kernels.buffers import padded
from rhd_dask.kernels.jit import kernel
from rhd_dask.kernels.positions import bin_of, position_of, tolerance

_CELLS_PER_MARK = 8
_MOST_CELLS = 8192


class Marks(NamedTuple):
    """For each direction, values in falling order that end in -inf, and an index into them.

    ``cells[m, b] >> 1`` is the place of the first mark that is not more than ``tolerance`` above
    bin ``b``. The lowest bit says whether any mark is that near the bin. Directions are padded to a
    multiple of ``LANES``.
    """

    values: np.ndarray
    positions: np.ndarray  # float32, of the values; see ``kernels.positions``
    offsets: np.ndarray  # (directions + 1,) where each direction's values begin
    floor: np.ndarray
    scale: np.ndarray
    cells: np.ndarray  # (directions, n_bins + 3)
    tolerance: np.float32


def make_marks(
    values: np.ndarray, runs: np.ndarray, floor: np.ndarray, scale: np.ndarray
) -> tuple[Marks, np.ndarray]:
    """Index ``values``, which come source by source in runs of lengths (sources, directions).

    ``floor`` and ``scale`` are those of the histograms, and are moved to begin at the least mark.
    Also returns where each value went in ``Marks.values``.
    """
    sizes = padded(runs.sum(axis=0))
    offsets = np.concatenate([[0], np.cumsum(sizes + 1)])
    starts, lengths = offsets[: runs.shape[1]] + np.cumsum(runs, axis=0) - runs, runs.ravel()
    shifts = starts.ravel() - (np.cumsum(lengths) - lengths)
    grouped = np.repeat(shifts, lengths) + np.arange(len(values))
    negated = np.full(offsets[-1], np.inf)
    negated[grouped] = -values
    order = np.arange(len(negated))
    for first, last in itertools.pairwise(offsets.tolist()):
        if last - first > 2:
            np.add(negated[first : last - 1].argsort(), first, out=order[first : last - 1])
    falling, places = -negated.take(order), np.empty(len(order), np.int32)
    places[order] = np.arange(len(order), dtype=np.int32)

    floor, unit = padded(floor), 1 / padded(scale, 1)
    start = np.maximum(falling[offsets[1:] - 2], floor - 8 * unit)
    n_bins = min(_CELLS_PER_MARK * len(values) // len(sizes) + 64, _MOST_CELLS)
    marks = Marks(
        falling,
        np.empty(len(falling), np.float32),
        offsets,
        start,
        1 / (unit + np.maximum(floor - start, 0)),
        np.zeros((len(sizes), n_bins + 3), np.int32),
        tolerance(n_bins),
    )
    _fill_cells(marks)
    return marks, places.take(grouped)


@kernel
def _fill_cells(marks: Marks) -> None:
    cells, n_bins = marks.cells, marks.cells.shape[1] - 3
    for m in range(len(cells)):
        first, last = marks.offsets[m], marks.offsets[m + 1] - 1
        marks.positions[last] = -np.inf
        for k in range(first, last):
            position = position_of(marks.values[k], marks.floor[m], marks.scale[m])
            marks.positions[k] = position
            lowest = bin_of(position - marks.tolerance, n_bins)
            cells[m, lowest + 1] += 2
            cells[m, lowest] |= 1
            cells[m, bin_of(position + marks.tolerance, n_bins)] |= 1
        total = 2 * first
        for b in range(n_bins + 3):
            entry = cells[m, b]
            cells[m, b] = total + entry
            total += entry & ~1
