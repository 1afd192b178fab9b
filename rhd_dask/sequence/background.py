"""What is no event: the seasons of some series, and the usual spread around them."""

from typing import NamedTuple

import numpy as np

_WILD = 4  # standard deviations, beyond which a value adds no more to a spread
_ROUNDS = 4
_DATES = 372  # in a year of twelve months of 31 days, as ``as_years`` counts them
_FEWEST_YEARS_OF_SPREAD = 5


class Seasons(NamedTuple):
    """The means of some series at each time of the year; or one mean, if the record is short."""

    means: np.ndarray  # (series, bins)
    n_values: np.ndarray  # (bins,) the years in each mean; infinite where its error is left out

    @classmethod
    def of(cls, series: np.ndarray, years: np.ndarray | None) -> "Seasons":
        """From (series, times) values. It takes two years, with most dates in both."""
        if years is not None and np.ptp(years) > 1:
            step = float(np.median(np.diff(years)))
            n_bins = _DATES if step < 1.5 / _DATES else max(round(1 / step), 1)
            bins = _bins(years, n_bins)
            n_years = np.bincount(np.unique(np.floor(years) * n_bins + bins).astype(int) % n_bins)
            n_years = np.pad(n_years, (0, n_bins - len(n_years)))
            if (n_years[bins] < 2).mean() <= 0.1:
                sums = np.array([np.bincount(bins, row, n_bins) for row in series])
                means = sums / np.maximum(np.bincount(bins, minlength=n_bins), 1)
                return cls(_filled(means, n_years >= 2), np.where(n_years >= 2, n_years, np.inf))
        return cls(series.mean(axis=1, keepdims=True), np.array([np.inf]))

    def removed(
        self, series: np.ndarray, years: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The series less the means; and the variance of each time's mean, over that of a value."""
        bins = np.zeros(series.shape[1], int) if years is None else _bins(years, len(self.n_values))
        return series - self.means[:, bins], 1 / self.n_values[bins]


def _bins(years: np.ndarray, n_bins: int) -> np.ndarray:
    return np.floor(years * n_bins + 1e-6).astype(int) % n_bins


def _filled(means: np.ndarray, is_known: np.ndarray) -> np.ndarray:
    """A time of the year that has no mean of its own gets one from its neighbours."""
    bins = np.arange(len(is_known))
    return np.array([np.interp(bins, bins[is_known], m[is_known], period=len(bins)) for m in means])


def spread_of(series: np.ndarray) -> float:
    """The standard deviation about 0, which a few wild values do not inflate."""
    squares = series**2
    variance = squares.mean()
    for _ in range(_ROUNDS):
        variance = np.minimum(squares, _WILD**2 * variance).mean()
    return float(np.sqrt(variance))


class SpreadCycle(NamedTuple):
    """How the variance of a series follows the year: two harmonics, about a mean of 1."""

    waves: np.ndarray  # (4, times) at the times that it is fitted to, less their means
    other_waves: np.ndarray  # the same at the times that it is applied to
    solver: np.ndarray

    @classmethod
    def of(cls, years: np.ndarray | None, other_years: np.ndarray | None) -> "SpreadCycle | None":
        if years is None or other_years is None or np.ptp(years) < _FEWEST_YEARS_OF_SPREAD:
            return None
        waves = _waves(years)
        centre = waves.mean(axis=1, keepdims=True)
        waves -= centre
        # A record of one season leaves some factors undetermined.
        solver = np.linalg.pinv(waves @ waves.T / len(years), 1e-3, hermitian=True) @ waves
        return cls(waves, _waves(other_years) - centre, solver / len(years))

    def factors(self, usual: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The spread at both sets of times, from ``usual`` values whose overall spread is 1.

        The cycle is shrunk by what chance would give, so a series that has none keeps its spread.
        """
        squares = np.minimum(usual**2, _WILD**2)
        alike = (usual[1:] @ usual[:-1] / (usual @ usual)) ** 2
        n_independent = max(len(usual) * (1 - alike) / (1 + alike), 1)
        terms = self.solver @ squares
        by_chance = len(terms) * squares.var() / n_independent
        terms *= max(1 - by_chance / max((terms @ self.waves).var(), 1e-12), 0)
        own, other = (np.sqrt(np.maximum(1 + terms @ w, 0.25)) for w in self[:2])
        return own, other


def _waves(years: np.ndarray) -> np.ndarray:
    angles = 2 * np.pi * np.outer([1, 2], years)
    return np.vstack([np.cos(angles), np.sin(angles)])
