"""What is new in a history of maps in time, where consecutive alike findings count as one.

It follows from the history before a run and after it, so nothing else has to be remembered.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import xarray as xr

from rhd_dask.curves.axes import holds_dates
from rhd_dask.curves.calendars import days_since_1970
from rhd_dask.fpca.score_blocks import Status
from rhd_dask.results.accessors import curve_dims
from rhd_dask.results.history import Reason, rows_in

_FAULTS = Reason.NOT_JUDGED, Reason.SUSPECT, Reason.LOST_CELLS, Reason.ON_LAND
_PAUSE = 7  # days between two outliers that still belong to one spell


class Fault(NamedTuple):
    """Consecutive maps of one series that are broken in one way."""

    reason: Reason
    rows: np.ndarray  # their flat positions in the history, in the order of time
    is_new: bool  # none of them was broken in that way before this run
    is_over: bool  # a later map is sound


@dataclass(frozen=True, eq=False)
class Spells:
    """The arrays are (series, times), in the order of time."""

    rows: np.ndarray
    now: np.ndarray  # the bits of ``Reason``; -1 where there is no map
    before: np.ndarray
    outlyingness: np.ndarray
    days: np.ndarray  # (times,)
    stretch: np.ndarray  # (times,): it rises wherever maps of the reference lie in between
    n_stretches: int
    pause: float

    @classmethod
    def of(
        cls, now: xr.Dataset, before: xr.Dataset | None, time: str, sample_days: np.ndarray
    ) -> "Spells":
        """Of a history at one level, and of that history before the run."""
        days = days_since_1970(now[time])
        rising, rows = np.argsort(days), np.arange(now["status"].size).reshape(now["status"].shape)
        rows = np.moveaxis(rows, curve_dims(now).index(time), -1).reshape(-1, len(days))[:, rising]
        earlier = np.full(rows.size, -1)
        if before is not None:
            earlier[rows_in(now, before)] = _bits(before)
        others = np.setdiff1d(sample_days, days)
        return cls(
            rows,
            _bits(now).ravel()[rows],
            earlier[rows],
            now["outlyingness"].values.ravel()[rows],
            days[rising],
            others.searchsorted(days[rising]),
            len(others) + 1,
            _PAUSE if holds_dates(now[time]) else 0,
        )

    def is_past(self) -> np.ndarray:
        """By flat position: which maps are no later than the last one that was judged before."""
        last = np.flatnonzero((self.before >= 0).any(axis=0)).max(initial=-1)
        return np.isin(np.arange(self.rows.size), self.rows[:, : last + 1])

    def faults(self) -> Iterator[Fault]:
        """Those that this run has found, or has found the end of."""
        for rows, now, before in zip(self.rows, self.now, self.before, strict=True):
            for reason in _FAULTS:
                (has, lacks), (had, lacked) = _split(now, reason), _split(before, reason)
                last_sound, last_before = (
                    np.flatnonzero(a).max(initial=-1) for a in (lacks, lacked)
                )
                broken = np.flatnonzero(has)
                starts = np.diff((np.cumsum(lacks) + self.stretch)[broken]) > 0
                for own in filter(len, np.split(broken, np.flatnonzero(starts) + 1)):
                    is_new, last = not had[own].any(), own[-1]
                    is_inside = self.stretch[last] < self.n_stretches - 1
                    is_over = bool(last < last_sound or is_inside)
                    was_over = had[last] and (last < last_before or is_inside)
                    if is_new or (is_over and not was_over):
                        yield Fault(reason, rows[own], is_new, is_over)

    def unusual(self) -> Iterator[int]:
        """The rows of new outliers that begin a spell, or raise it past 2, 4, 8... in outlyingness.

        Suspect maps are not among them.
        """
        series = zip(self.rows, self.now, self.before, self.outlyingness, strict=True)
        for rows, now, before, outlyingness in series:
            flagged = np.flatnonzero(_split(now, Reason.OUTLIER)[0] & (now & Reason.SUSPECT == 0))
            is_told = _split(before, Reason.OUTLIER)[0]
            is_next = (np.diff(flagged) == 1) & (np.diff(self.stretch[flagged]) == 0)
            starts = ~is_next & (np.diff(self.days[flagged]) > self.pause)
            for own in np.split(flagged, np.flatnonzero(starts) + 1):
                grades = np.floor(np.log2(np.fmax(outlyingness[own], 1)))
                highest = grades[is_told[own]].max(initial=-1)
                for k, grade in zip(own, grades, strict=True):
                    if grade > highest:
                        highest = grade
                        yield int(rows[k])

    def worsened(self) -> Iterator[int]:
        """The rows of suspect maps four times as outlying as any earlier one of their run.

        A fault that goes on must not hide a graver one.
        """
        for rows, now, outlyingness in zip(self.rows, self.now, self.outlyingness, strict=True):
            has, lacks = _split(now, Reason.SUSPECT)
            broken = np.flatnonzero(has)
            starts = np.diff((np.cumsum(lacks) + self.stretch)[broken]) > 0
            for own in np.split(broken, np.flatnonzero(starts) + 1):
                so_far = np.fmax.accumulate(np.fmax(outlyingness[own], 0.5))
                yield from rows[own[1:][so_far[1:] > 4 * so_far[:-1]]].tolist()


def _bits(history: xr.Dataset) -> np.ndarray:
    return np.where(history["status"].values == Status.UNCHANGED, -1, history["alert"].values)


def _split(bits: np.ndarray, reason: Reason) -> tuple[np.ndarray, np.ndarray]:
    """Which maps have a reason, and which are known not to. One that was not judged may."""
    has = (bits > 0) & (bits & reason > 0)
    return has, (bits >= 0) & ~has & (bits & Reason.NOT_JUDGED == 0)
