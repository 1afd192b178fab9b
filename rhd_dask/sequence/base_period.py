"""How the error of a climatology enters the difference of two anomalies."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

_FEBRUARY_28 = 58  # days after 1 January 1970


class BasePeriod(NamedTuple):
    """The days that the maps' climatology was taken over; all days if they have none."""

    first: float = -math.inf
    last: float = math.inf
    n_years: float = math.inf
    window: int = 0  # the days that it was smoothed over
    year: float = 365.25  # in days
    seams: Sequence[float] = ()  # days at which, in every year, its means change their years

    @classmethod
    def of(cls, days: np.ndarray, year: float, window: int) -> "BasePeriod":
        """From the rising days since 1970 that it holds."""
        step, first, last = float(np.median(np.diff(days))), float(days[0]), float(days[-1])
        seams = [first - step / 2, last + step / 2]
        if year % 1 and step < 2:  # 29 February shares the mean of the 28th
            seams += [_FEBRUARY_28, _FEBRUARY_28 + 1]
        n_years = max(len(days) * step / year, 2)
        return cls(first, last, n_years, window, year, [] if window > 1 else seams)

    def widening(self, one: np.ndarray, other: np.ndarray) -> np.ndarray:
        """How much more than those within the period anomalies at two times differ by chance.

        A mean of n years takes 1/n of the variance from each of them, and adds 1/n to any other.
        Times within one window share a part of that.
        """
        is_outside = (np.minimum(one, other) < self.first) | (np.maximum(one, other) > self.last)
        share = (np.abs(one - other) / self.window).clip(max=1) if self.window else 1
        share /= self.n_years
        return np.where(is_outside, np.sqrt((1 + share) / (1 - share)), 1).astype(np.float32)

    def has_seam_between(self, one: np.ndarray, other: np.ndarray) -> np.ndarray:
        """Which pairs have lost means of other years. A date wanders by a day among leap years."""
        ends = np.array([np.minimum(one, other) - 1, np.maximum(one, other) + 1])
        years = (ends[..., None] - np.array(self.seams, float)) // self.year
        return (years[0] != years[1]).any(axis=-1)

    @property
    def roughness_step(self) -> float:
        """The most by which the logarithm of the anomalies' spread changes at a seam."""
        return math.atanh(1 / self.n_years)
