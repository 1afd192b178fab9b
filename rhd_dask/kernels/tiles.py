"""Cumulated histograms of a block of directions, and the thresholds that follow from them.

``above[m, b]`` is the number of sample curves in the bins before ``b``. They were binned within the
tolerance of their positions. So a curve's count is at least ``above`` at the bin of its position
plus the tolerance, and at most ``above`` after the bin of its position less the tolerance.
"""

from dataclasses import dataclass, fields

import numpy as np

from rhd_dask.kernels.positions import (
    bin_floors,
    tolerance,
)

_MOST_CLASSES = 512


@dataclass(frozen=True, eq=False)
class Tile:
    """A block of directions with their cumulated histograms. Each array has a row per direction."""

    vectors: np.ndarray
    level: np.ndarray  # the first level that accepts the direction; it never falls
    floor: np.ndarray
    scale: np.ndarray
    above: np.ndarray  # (directions, n_bins + 2)
    thresholds: np.ndarray  # (directions, classes), from ``class_thresholds``

    @property
    def arrays(self) -> tuple[np.ndarray, ...]:
        return tuple(getattr(self, field.name) for field in fields(self))

    def __getitem__(self, span: slice) -> "Tile":
        return Tile(*(array[span] for array in self.arrays))

    def __sizeof__(self) -> int:
        return sum(array.nbytes for array in self.arrays)


def class_limits(n: int, n_classes: int) -> np.ndarray:
    """The greatest count in each class of counts. The classes are even in the square root."""
    return np.ceil(n * (np.arange(1, n_classes + 1) / n_classes) ** 2).astype(np.int32)


def class_thresholds(above: np.ndarray) -> np.ndarray:
    """(directions, classes) positions below which a count is at least the class's greatest."""
    n_bins = above.shape[1] - 2
    limits = class_limits(above[0, -1], min(n_bins // 8 + 2, _MOST_CLASSES))
    floors = np.nextafter(bin_floors(n_bins) - tolerance(n_bins), -np.inf)
    return floors.take([row[1:].searchsorted(limits) for row in above])


def linear_counts(
    thresholds: np.ndarray, limits: np.ndarray, above: np.ndarray
) -> tuple[np.ndarray, ...]:
    """Some falling counts and, near each, a gain and shift that make the directions comparable.

    ``position * gain + shift`` is 0 at that count and 1 at a quarter of it.
    """
    top = limits.searchsorted(0.9 * np.sort(above[:, -2])[len(above) // 20]) - 1
    classes = np.maximum(top * 0.8 ** np.arange(20), 1).astype(int)
    low, high = (np.clip(thresholds[k], 1, 1e30) for k in (classes, classes // 2))
    gain = 1 / np.maximum(high - low, 1e-5)
    return limits[classes], gain, -low * gain
