"""Cumulated histograms of a block of directions, and the cutoffs that follow from them.

``above[m, b]`` is the number of sample curves in the bins before ``b``. They were binned within the
tolerance of their positions. So a curve's count is at least ``above`` at the bin of its position
plus the tolerance, and at most ``above`` after the bin of its position less the tolerance.
"""

from dataclasses import dataclass, fields

import numpy as np

from rhd_dask.kernels.jit import kernel
from rhd_dask.kernels.positions import (
    bin_floors,
    tolerance,
)
from rhd_dask.kernels.simd.intrinsics import LANES
from rhd_dask.kernels.simd.vectors import broadcast, gather, load, store, where

_BINS_PER_CLASS = 8


@dataclass(frozen=True, eq=False)
class HistogramTable:
    """A block of directions with their cumulated histograms. Each array has a row per direction."""

    vectors: np.ndarray
    level: np.ndarray  # the first level that accepts the direction; it never falls
    floor: np.ndarray
    scale: np.ndarray
    above: np.ndarray  # (directions, n_bins + 2)
    cutoffs: np.ndarray  # (directions, classes), from ``class_cutoffs``

    @property
    def arrays(self) -> tuple[np.ndarray, ...]:
        return tuple(getattr(self, field.name) for field in fields(self))

    def __getitem__(self, span: slice) -> "HistogramTable":
        return HistogramTable(*(array[span] for array in self.arrays))

    def __sizeof__(self) -> int:
        return sum(array.nbytes for array in self.arrays)


def class_limits(n: int, n_classes: int) -> np.ndarray:
    """The greatest count in each class of counts. The classes are even in the square root."""
    return np.ceil(n * (np.arange(1, n_classes + 1) / n_classes) ** 2).astype(np.int32)


def class_cutoffs(above: np.ndarray) -> np.ndarray:
    """Per direction and class, the position below which a count is at least the class's limit."""
    n_bins = above.shape[1] - 2
    n_classes = (n_bins // (_BINS_PER_CLASS * LANES) + 1) * LANES
    floors = np.nextafter(bin_floors(n_bins) - tolerance(n_bins), np.float32(-np.inf))
    out = np.empty((len(above), n_classes), np.float32)
    _bisect(above, class_limits(above[0, -1], n_classes), floors, (out,))
    return out


@kernel
def _bisect(
    above: np.ndarray, limits: np.ndarray, floors: np.ndarray, out: tuple[np.ndarray]
) -> None:
    """For each limit, the floor of the last bin that has fewer curves before it."""
    width = above.shape[1]
    for m in range(len(above)):
        for k in range(0, len(limits), LANES):
            last, size = broadcast(np.int32(0)), width
            while size > 1:
                middle = last + size // 2
                last = where(gather(above, middle + m * width) < load(limits, k), middle, last)
                size -= size // 2
            store(out[0], m * len(limits) + k, gather(floors, last))


def linear_counts(
    cutoffs: np.ndarray, limits: np.ndarray, above: np.ndarray
) -> tuple[np.ndarray, ...]:
    """Some falling counts and, near each, a gain and shift that make the directions comparable.

    ``position * gain + shift`` is 0 at that count and 1 at a quarter of it.
    """
    top = limits.searchsorted(0.9 * np.sort(above[:, -2])[len(above) // 20]) - 1
    classes = np.maximum(top * 0.8 ** np.arange(20), 1).astype(int)
    low, high = (np.clip(cutoffs[k], 1, 1e30) for k in (classes, classes // 2))
    gain = 1 / np.maximum(high - low, 1e-5)
    return limits[classes], gain, -low * gain
