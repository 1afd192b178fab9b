"""The windows in which the local test looks for a fault.

They are 2, 3, 4, 6, 8, 12, ... coarse points wide along every axis, and overlap by half or more.
Each is the sum of up to three earlier ones, so all of them cost a few sums per point. Each point
less the mean of its two neighbours is a window too: on smooth curves it shows any sharp edge.

Stored results hold a scale for each window, so their order is part of the format.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rhd_dask.detect.coarse import View


@dataclass(frozen=True, eq=False)
class Windows:
    """The window ``n_points + w`` is ``first + signs[w] * (second + third)`` of ``parts[w]``.

    Parts are points or earlier windows, and -1 stands for none.
    """

    n_points: int
    parts: np.ndarray  # (windows, 3)
    signs: np.ndarray  # (windows,)
    ends: list[int]  # of each family of one size, the points being the first

    @classmethod
    def of(cls, view: View) -> "Windows":
        """The windows of a view. None runs from one variable into another."""
        parts, signs, ends = [np.empty((0, 3), int)], [np.empty(0)], [len(view.columns)]

        def family(triples: np.ndarray, sign: float) -> np.ndarray:
            # A sum needs one of its parts, and a difference all three.
            exists = (triples >= 0).sum(axis=-1) >= (1 if sign > 0 else 3)
            numbers = np.full(exists.shape, -1)
            numbers[exists] = ends[-1] + np.arange(exists.sum())
            if exists.any():
                parts.append(triples[exists])
                signs.append(np.full(len(parts[-1]), sign))
                ends.append(ends[-1] + len(parts[-1]))
            return numbers

        def joined(numbers: np.ndarray, width: int) -> np.ndarray:
            for axis in view.axes:
                if numbers.shape[axis] >= width:
                    numbers = family(_runs(numbers, axis, width), 1.0)
            return numbers

        level = view.numbers
        for axis in view.axes:
            family(_runs(level, axis, 3)[..., [1, 0, 2]], -0.5)
        while any(level.shape[axis] > 1 for axis in view.axes):
            joined(level, 3)
            level = joined(level, 2)
            for axis in view.axes:
                level = level.take(range(0, level.shape[axis], 2), axis)
        return cls(
            len(view.columns), np.concatenate(parts, dtype=np.int32), np.concatenate(signs), ends
        )

    def sums(self, residuals: np.ndarray) -> np.ndarray:
        """(points + windows, curves) from (curves, points)."""
        values = np.zeros((self.ends[-1] + 1, len(residuals)))  # the last row stays 0
        values[: self.n_points] = residuals.T
        for start, end in zip(self.ends, self.ends[1:], strict=False):
            first, second, third = self.parts[start - self.n_points : end - self.n_points].T
            sign = self.signs[start - self.n_points]
            values[start:end] = values[first] + sign * (values[second] + values[third])
        return values[:-1]

    def points(self, window: int) -> np.ndarray:
        """The points that a window sums; for a point less its neighbours, that point."""
        found = np.array([window])
        while (found >= self.n_points).any():
            own = found[found >= self.n_points] - self.n_points
            parts = np.where(self.signs[own, None] > 0, self.parts[own], self.parts[own, :1])
            found = np.union1d(found[found < self.n_points], parts[parts >= 0])
        return found

    @cached_property
    def slots(self) -> np.ndarray:
        """(windows, 4): where the kernel finds a window's parts, and where it puts their sum.

        The points are followed by a zero, and by a slot for the sums that no other window needs.
        """
        needed = np.zeros(self.ends[-1] + 1, bool)
        needed[self.parts] = True
        kept = needed[self.n_points : -1]
        of_windows = self.n_points + 1 + kept * np.cumsum(kept)
        slot = np.concatenate([np.arange(self.n_points), of_windows, [self.n_points]])
        return np.column_stack([slot[self.parts], of_windows])


def _runs(numbers: np.ndarray, axis: int, width: int) -> np.ndarray:
    """Every run of ``width`` along an axis, as a last axis that is padded to three with -1."""
    starts = np.arange(max(numbers.shape[axis] - width + 1, 0))
    runs = [numbers.take(starts + k, axis) for k in range(width)]
    return np.stack([*runs, *[np.full_like(runs[0], -1)] * (3 - width)], axis=-1)
