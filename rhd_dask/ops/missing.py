"""The steps of a regular series that never came, while later ones did."""

import datetime
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import xarray as xr

from rhd_dask.curves.axes import holds_dates
from rhd_dask.curves.calendars import days_since_1970
from rhd_dask.curves.labels import label_kind, label_texts

_REGULAR = 0.75  # the share of the reference's steps that must be within a quarter of the median
_MONTH = 365.25 / 12
_CYCLES = {"hour": 1, "dayofweek": 7, "month": 365}  # in days
_MOST_LISTED = 10_000  # steps of a gap that are held against the reference's habits
_LONG = 100  # steps. A longer gap may be the work of one wrong date, and later ones open inside it


class Gap(NamedTuple):
    """Consecutive steps that are missing. Times are given by their labels."""

    first: str
    last: str
    n_steps: int
    between: tuple[str, str]  # the times on either side


def new_gaps(sample: xr.DataArray, before: list[xr.DataArray], new: xr.DataArray) -> list[Gap]:
    """The gaps that ``new`` times open beside those known ``before``, at the ``sample``'s step.

    A time that comes late opens none: what is still missing around it was missing before.
    """
    clock = _Clock.of(sample) if label_kind(sample) == label_kind(new) else None
    if clock is None:
        return []
    known = [times for times in before if times.size]
    times = xr.DataArray(np.concatenate([each.values for each in (*known, new)]))
    positions = clock.positions(times)
    old = np.unique(positions[: times.size - new.size])
    positions, firsts = np.unique(positions, return_index=True)
    gaps: list[Gap] = []
    for k in np.flatnonzero(np.diff(positions) > 1.5).tolist():
        low, high = positions[k : k + 2]
        if len(old) and old[0] <= low and high <= old[-1]:
            above = old.searchsorted(high)
            if high == old[above] or not high - low <= _LONG < old[above] - old[above - 1]:
                continue
        gaps += clock.missing(times[firsts[k : k + 2]], round(high - low) - 1)
    return gaps


@dataclass(frozen=True, eq=False)
class _Clock:
    """The time step of a sample."""

    sample: xr.DataArray
    step: float  # in days, or in the times' own numbers
    months: int  # in a step; 0 unless it is a whole number of them

    @classmethod
    def of(cls, sample: xr.DataArray) -> "_Clock | None":
        """None if the times are not regular."""
        is_time = holds_dates(sample) or sample.dtype.kind in "fiu"
        steps = np.diff(np.unique(days_since_1970(sample)))
        if not is_time or len(steps) < 2:
            return None
        step = float(np.median(steps))
        if np.mean(np.abs(steps - step) <= step / 4) < _REGULAR:
            return None
        months = round(step / _MONTH) if holds_dates(sample) else 0
        is_monthly = months and abs(step / (months * _MONTH) - 1) < 0.025
        if not is_monthly or len(np.unique(_months(sample))) < sample.size:
            months = 0
        return cls(sample, step, months)

    def positions(self, times: xr.DataArray) -> np.ndarray:
        """Times as numbers that rise by 1 in a step."""
        return _months(times) / self.months if self.months else days_since_1970(times) / self.step

    def missing(self, ends: xr.DataArray, n_steps: int) -> Iterator[Gap]:
        """What is missing between two times, unless the sample never has such steps either."""
        is_listed = n_steps <= _MOST_LISTED
        steps = np.arange(1, n_steps + 1) if is_listed else np.array([1, n_steps])
        times = self._after(ends[:1], steps)
        if is_listed:
            times = times[self._is_usual(times)]
        if times.size:
            first, last = label_texts(times[[0, -1]])
            if self.months:
                first, last = (text[: text.rindex("-")] for text in (first, last))
            before, after = label_texts(ends)
            yield Gap(first, last, times.size if is_listed else n_steps, (before, after))

    def _after(self, start: xr.DataArray, steps: np.ndarray) -> xr.DataArray:
        """The times so many steps later. Of months, only the month is right."""
        (time,) = start.values
        if not holds_dates(start):
            return xr.DataArray(time + steps * self.step)
        days = steps * self.step
        if self.months:  # from the middle of a month to the middle of others
            year = 360 if start.dt.calendar == "360_day" else 365.25
            days = 15 - start.dt.day.item() + steps * self.months * year / 12
        seconds = np.rint(days * 86_400).astype(np.int64)
        if start.dtype.kind == "M":
            return xr.DataArray(time.astype("M8[s]") + seconds.astype("m8[s]"))
        return xr.DataArray([time + datetime.timedelta(seconds=n) for n in seconds.tolist()])

    def _is_usual(self, times: xr.DataArray) -> np.ndarray:
        """Which times are at an hour, on a weekday and in a month that the sample has too."""
        is_usual = np.ones(times.size, bool)
        if holds_dates(times):
            span = np.ptp(days_since_1970(self.sample))
            for field, cycle in _CYCLES.items():
                if 2 * self.step < cycle < span and (field == "month" or not self.months):
                    own, usual = (getattr(each.dt, field).values for each in (times, self.sample))
                    is_usual &= np.isin(own, usual)
        return is_usual


def _months(times: xr.DataArray) -> np.ndarray:
    return 12 * times.dt.year.values + times.dt.month.values
