"""What the preparation has measured of each curve, and its prepared values no longer show."""

from typing import NamedTuple

import numpy as np

_LEAST_SPREAD = 0.05  # of the logarithms of lengths, where most are equal


class Traits(NamedTuple):
    """One value for each curve; None without the option that gives it."""

    # Under ``align``:
    length: np.ndarray | None = None  # as recorded
    reading: np.ndarray | None = None  # the share of it that one reading takes
    # Under ``by``:
    group: np.ndarray | None = None  # its number
    gain: np.ndarray | None = None  # for the statistics of the prepared values; 0 takes none
    distance: np.ndarray | None = None  # from the curve's group; 0 where it is not measured
    texture: np.ndarray | None = None  # the same, of its texture

    def take(self, rows: np.ndarray | slice) -> "Traits":
        return Traits(*(None if values is None else values[rows] for values in self))

    def has(self, name: str) -> bool:
        values = getattr(self, name)
        return values is not None and bool(values.any())


class UsualLength(NamedTuple):
    """The median of the logarithms of a sample's lengths, and their spread about it."""

    median: float
    spread: float

    @classmethod
    def of(cls, lengths: np.ndarray) -> "UsualLength":
        logs = _logs(lengths)
        median = float(np.median(logs))
        return cls(median, max(1.4826 * float(np.median(np.abs(logs - median))), _LEAST_SPREAD))

    def departure(self, lengths: np.ndarray | None) -> np.ndarray:
        """In spreads, either way. It is never 0, which would mean that the test is not taken."""
        assert lengths is not None
        return np.abs(_logs(lengths) - self.median) / self.spread + 1e-6

    def rounding(self, readings: np.ndarray | None) -> float:
        """Half a reading, in spreads. Lengths are often tied, and a tail of ties has no width."""
        assert readings is not None
        return 0.5 * float(np.median(readings)) / self.spread


def _logs(lengths: np.ndarray) -> np.ndarray:
    return np.log(np.maximum(lengths, 1e-30), dtype=float)
