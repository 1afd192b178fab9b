"""The fold of each curve. A curve is judged by a model that was fitted to the other folds.

Curves with dates are grouped by time, because days that lie close together are alike. Others are
dealt out in the order of their first score. Either way the fold follows from the curve itself, so a
curve of the sample that is scored again meets the same model.
"""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

FOLDS = 5


@dataclass(frozen=True, eq=False)
class Climatology:
    """What the climatology that was subtracted has seen."""

    times: np.ndarray = field(default_factory=lambda: np.empty(0))  # of curves, in years
    n_years: float = 0.0  # that a mean of it is taken over; 0 where there is none
    is_smoothed: bool = False  # whether a window has added to those, by a number not yet measured

    def gains(self, times: np.ndarray) -> np.ndarray:
        """The factors that give anomalies at these times the variance of the values themselves.

        Less a mean of m values, one of those has a variance of (m - 1) / m, and any other of
        (m + 1) / m.
        """
        if not self.n_years:
            return np.ones(len(times))
        m = max(self.n_years, 2)
        return np.sqrt(m / np.where(np.isin(times, self.times), m - 1, m + 1))

    def measured(self, curves: np.ndarray, times: np.ndarray, cycles: np.ndarray) -> "Climatology":
        """A smoothed climatology, with the m for which ``gains`` holds, from (N, q) anomalies.

        How much a window adds to m depends on how alike the days in it are. But any two anomalies
        of one cycle have a covariance of -1 / m, in units of the values' variance.
        """
        seen, covariances = np.isin(times, self.times), []
        centre = curves[seen].mean(axis=0) if seen.any() else 0
        for cycle in np.unique(cycles[seen]):
            own = curves[seen & (cycles == cycle)] - centre
            if len(own) > 1 and (variance := own.var(axis=0, ddof=1).sum()) > 0:
                covariances.append(np.square(own.mean(axis=0)).sum() / variance - 1 / len(own))
        share = -np.median(covariances) * self.n_years if covariances else 1
        return Climatology(self.times, float(self.n_years / np.clip(share, 1 / 365, 1)))


class Trend(NamedTuple):
    """How uncertain the lines are that were subtracted. Times are in years."""

    first: float
    last: float
    middle: float
    slope_variance: float  # in units of the values' variance

    @classmethod
    def measured(cls, curves: np.ndarray, lines: np.ndarray, times: np.ndarray) -> "Trend":
        """From (N, q) curves with their ``Timeline.lines``, among those of all ``times``.

        Neighbours that are alike leave a slope less sure. The means over fifths of the record show
        how many times count as one.
        """
        n_spans = min(FOLDS, len(times))
        per_span = len(times) / n_spans
        spans = np.sort(times).searchsorted(lines[1]) * n_spans // len(times)
        group = np.unique(lines[0] * n_spans + spans, return_inverse=True)[1]
        sizes = np.bincount(group)
        means = np.array([curves[group == k].mean(axis=0) for k in range(len(sizes))])
        within = np.square(curves - means[group]).sum() / max(len(curves) - len(sizes), 1)
        from_sampling = within * np.mean(1 / sizes - 1 / per_span)
        between = np.square(means).sum() / len(sizes) - from_sampling
        between *= n_spans / max(n_spans - 2, 1)  # the line has taken two degrees of freedom
        total = between + within * (1 - 1 / per_span)
        as_one = np.clip(per_span * between / total, 1, per_span) if total > 0 else 1
        variance = as_one / (len(times) * times.var())
        return cls(*map(float, (times.min(), times.max(), times.mean(), variance)))

    def gains(self, times: np.ndarray) -> np.ndarray:
        """As ``Climatology.gains``: the variance is 1 - h within the sample, and 1 + h outside it.

        The leverage h grows with the distance from the sample's middle. Even records stay under
        3 / 4 within the sample; a stray date could come near 1.
        """
        leverage = self.slope_variance * (times - self.middle) ** 2
        is_inside = (times >= self.first) & (times <= self.last)
        return 1 / np.sqrt(np.where(is_inside, 1 - leverage, 1 + leverage).clip(0.25))


@dataclass(frozen=True, eq=False)
class Timeline:
    """When the curves were observed, where one of the axes that enumerate them is time."""

    times: np.ndarray  # in years, along that axis; a date has the same fraction in every year
    stride: int  # rows from one time to the next
    seasons: np.ndarray | None = None  # which mean of the climatology each time has lost
    is_detrended: bool = False  # whether each point of each series has lost its own line

    def steps(self, rows: np.ndarray) -> np.ndarray:
        """The place of each row on the time axis."""
        return rows // self.stride % len(self.times)

    def cycles(self, rows: np.ndarray) -> np.ndarray | None:
        """For each row, a number that it shares with the rows that lost the same mean."""
        if self.seasons is None:
            return None
        steps = self.steps(rows)
        return (rows - steps * self.stride) * (self.seasons.max() + 1) + self.seasons[steps]

    def lines(self, rows: np.ndarray) -> np.ndarray | None:
        """(2, rows): a number that each shares with the rows that lost the same line; its time."""
        if not self.is_detrended:
            return None
        steps = self.steps(rows)
        return np.array([rows - steps * self.stride, self.times[steps]])


@dataclass(frozen=True, eq=False)
class Folds:
    """How curves are put into ``n`` folds."""

    n: int
    edges: np.ndarray  # between the first scores of the training curves
    period: np.ndarray  # (2,) the start and the length of the spans of time; a length of 0 for none
    climatology: Climatology
    trend: Trend | None = None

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

    def measured(self, curves: np.ndarray, rows: np.ndarray, timeline: Timeline) -> "Folds":
        """With what the (N, q) training curves say of a smoothed climatology, and of a trend."""
        climatology, trend = self.climatology, None
        if climatology.is_smoothed and (cycles := timeline.cycles(rows)) is not None:
            climatology = climatology.measured(curves, timeline.times[timeline.steps(rows)], cycles)
        if (lines := timeline.lines(rows)) is not None and np.ptp(timeline.times) > 0:
            trend = Trend.measured(curves, lines, timeline.times)
        return replace(self, climatology=climatology, trend=trend)

    def on(self, timeline: Timeline | None) -> "RowFolds":
        """The folds of curves with that timeline, in the small form that tasks are given."""
        if timeline is None:
            return RowFolds(self.n, self.edges, None, np.ones(1), 1)
        by_time = None
        if self.period[1]:
            by_time = (_spans(timeline.times, self.period) % self.n).astype(np.int8)
        gains = self.climatology.gains(timeline.times if self.climatology.n_years else np.zeros(1))
        if self.trend:
            gains = gains * self.trend.gains(timeline.times)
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
