"""The fold of each curve. A curve is judged by a model that was fitted to the other folds.

Curves with dates are grouped by time, because days that lie close together are alike. Others are
dealt out in the order of their first score. Either way the fold follows from the curve itself, so a
curve of the sample that is scored again meets the same model.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

FOLDS = 5


@dataclass(frozen=True, eq=False)
class Climatology:
    """What the climatology that was subtracted has seen."""

    times: np.ndarray = field(default_factory=lambda: np.empty(0))  # of curves, in years
    n_years: float = 0.0  # that a mean of it is taken over; 0 where there is none

    def gains(self, times: np.ndarray) -> np.ndarray:
        """The factors that give anomalies at these times the variance of the values themselves.

        Less a mean of m values, one of those has a variance of (m - 1) / m, and any other of
        (m + 1) / m.
        """
        if not self.n_years:
            return np.ones(len(times))
        m = max(self.n_years, 2)
        return np.sqrt(m / np.where(np.isin(times, self.times), m - 1, m + 1))


@dataclass(frozen=True, eq=False)
class Timeline:
    """When the curves were observed, where one of the axes that enumerate them is time."""

    times: np.ndarray  # in years, along that axis; a date has the same fraction in every year
    stride: int  # rows from one time to the next
    seasons: np.ndarray | None = None  # which mean of the climatology each time has lost

    def steps(self, rows: np.ndarray) -> np.ndarray:
        """The place of each row on the time axis."""
        return rows // self.stride % len(self.times)

    def cycles(self, rows: np.ndarray) -> np.ndarray | None:
        """For each row, a number that it shares with the rows that lost the same mean."""
        if self.seasons is None:
            return None
        steps = self.steps(rows)
        return (rows - steps * self.stride) * (self.seasons.max() + 1) + self.seasons[steps]


@dataclass(frozen=True, eq=False)
class Folds:
    """How curves are put into ``n`` folds."""

    n: int
    edges: np.ndarray  # between the first scores of the training curves
    period: np.ndarray  # (2,) the start and the length of the spans of time; a length of 0 for none
    climatology: Climatology

    @classmethod
    def of(
        cls,
        first_scores: np.ndarray,
        rows: np.ndarray,
        timeline: Timeline | None,
        climatology: Climatology,
    ) -> "Folds":
        """Choose the folds for some training curves: by time, unless that is too uneven."""
        distinct = np.unique(first_scores)
        edges = distinct[1:] / 2 + distinct[:-1] / 2
        if timeline is not None and np.ptp(timeline.times) > 0:
            period = _period(timeline.times, climatology)
            n = int(np.clip(np.rint(np.ptp(timeline.times) / period[1] + 0.1), 2, FOLDS))
            sizes = np.bincount(_spans(timeline.times[timeline.steps(rows)], period) % n)
            if len(rows) - sizes.max() >= max(0.3 * len(rows), 2):
                return cls(n, edges, period, climatology)
        return cls(min(len(distinct), FOLDS), edges, np.zeros(2), climatology)

    def on(self, timeline: Timeline | None) -> "RowFolds":
        """The folds of curves with that timeline, in the small form that tasks are given."""
        if timeline is None:
            return RowFolds(self.n, self.edges, None, np.ones(1), 1)
        by_time = None
        if self.period[1]:
            by_time = (_spans(timeline.times, self.period) % self.n).astype(np.int8)
        gains = self.climatology.gains(timeline.times if self.climatology.n_years else np.zeros(1))
        return RowFolds(self.n, self.edges, by_time, gains, timeline.stride)


class RowFolds(NamedTuple):
    """The fold and the gain of any row."""

    n: int
    edges: np.ndarray
    by_time: np.ndarray | None
    gains_by_time: np.ndarray
    stride: int

    def folds(self, rows: np.ndarray, first_scores: np.ndarray) -> np.ndarray:
        """The fold of each row; -1 for a curve that is left out, whose score is NaN."""
        if self.by_time is None:
            folds = np.searchsorted(self.edges, first_scores) % self.n
        else:
            folds = self.by_time[rows // self.stride % len(self.by_time)]
        return np.where(np.isnan(first_scores), -1, folds)

    def gains(self, rows: np.ndarray) -> np.ndarray:
        """What each row is multiplied by; see ``Climatology.gains``."""
        return self.gains_by_time[rows // self.stride % len(self.gains_by_time)]


def _period(times: np.ndarray, climatology: Climatology) -> np.ndarray:
    """The start and the length of the spans: years, or fifths of a short record.

    The anomalies of two years mirror each other, so there a date must share its fold with the same
    date of the other year.
    """
    start, span = times.min(), np.ptp(times)
    if 0 < climatology.n_years < 2.5:
        return np.array([start, 1 / FOLDS])
    return np.array([start, 1.0 if span > 1.9 else span / FOLDS * (1 + 1e-6)])


def _spans(times: np.ndarray, period: np.ndarray) -> np.ndarray:
    return np.floor((times - period[0]) / period[1] + 1e-7).astype(np.int64)
