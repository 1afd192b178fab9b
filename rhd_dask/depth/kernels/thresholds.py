"""The thresholds of each direction: the projections at which exact counts are wanted.

They are sorted in float64 and indexed by bin. The index only says where a search starts, and flags
every bin within the tolerance of a threshold, so it never decides a near tie.
"""

import itertools
from typing import NamedTuple

import numpy as np

from rhd_dask.depth.kernels.positions import bin_of, position_of, tolerance
from rhd_dask.engine.kernels.jit import kernel
from rhd_dask.engine.kernels.vectors import padded

_BINS_PER_THRESHOLD = 8
_MOST_BINS = 8192


class ThresholdIndex(NamedTuple):
    """For each direction, thresholds in falling order that end in -inf, and an index into them.

    ``by_bin[m, b] >> 1`` is the place of the first threshold that is not more than ``tolerance``
    above bin ``b``. The lowest bit says whether any threshold is that near the bin. Directions are
    padded to a multiple of ``LANES``.
    """

    values: np.ndarray
    positions: np.ndarray  # float32, of the values; see ``kernels.positions``
    offsets: np.ndarray  # (directions + 1,) where each direction's values begin
    floor: np.ndarray
    scale: np.ndarray
    by_bin: np.ndarray  # (directions, n_bins + 3)
    tolerance: np.float32


def index_thresholds(
    values: np.ndarray, runs: np.ndarray, floor: np.ndarray, scale: np.ndarray
) -> tuple[ThresholdIndex, np.ndarray]:
    """Sort and index ``values``; also return where each went in ``ThresholdIndex.values``.

    They come block by block, in runs of lengths (blocks, directions). ``floor`` and ``scale`` are
    those of the histograms, and are moved to begin at the least threshold.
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
    n_bins = min(_BINS_PER_THRESHOLD * len(values) // len(sizes) + 64, _MOST_BINS)
    thresholds = ThresholdIndex(
        falling,
        np.empty(len(falling), np.float32),
        offsets,
        start,
        1 / (unit + np.maximum(floor - start, 0)),
        np.zeros((len(sizes), n_bins + 3), np.int32),
        tolerance(n_bins),
    )
    _fill_bins(thresholds)
    return thresholds, places.take(grouped)


@kernel
def _fill_bins(thresholds: ThresholdIndex) -> None:
    """Fill in the thresholds' positions, and the index by bin."""
    by_bin, n_bins = thresholds.by_bin, thresholds.by_bin.shape[1] - 3
    for m in range(len(by_bin)):
        first, last = thresholds.offsets[m], thresholds.offsets[m + 1] - 1
        thresholds.positions[last] = -np.inf
        for k in range(first, last):
            position = position_of(thresholds.values[k], thresholds.floor[m], thresholds.scale[m])
            thresholds.positions[k] = position
            lowest = bin_of(position - thresholds.tolerance, n_bins)
            by_bin[m, lowest + 1] += 2
            by_bin[m, lowest] |= 1
            by_bin[m, bin_of(position + thresholds.tolerance, n_bins)] |= 1
        total = 2 * first
        for b in range(n_bins + 3):
            entry = by_bin[m, b]
            by_bin[m, b] = total + entry
            total += entry & ~1
