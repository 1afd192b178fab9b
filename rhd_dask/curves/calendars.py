"""Dates in any calendar: seasons, periods, and the clock changes of daylight saving.

Times with a zone are kept as local clock time. The two values of a repeated hour are averaged, and
folding into days or weeks interpolates a skipped hour.
"""

import functools
import re
import zoneinfo
from datetime import datetime
from typing import Any

import cftime
import numpy as np
import pandas as pd
import xarray as xr

from rhd_dask.curves.axes import Axes, holds_dates
from rhd_dask.curves.notes import note
from rhd_dask.errors import InputError

REPEATED_HOUR = "an hour that the clock repeated has the mean of its two values"
SKIPPED_HOUR = "an hour that the clock skipped was bridged by a straight line"
HOUR = np.timedelta64(1, "h")
_MONTH_DAYS = [31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31]


def require_dates(axes: Axes, purpose: str) -> None:
    """Refuse data whose times are not dates."""
    if axes.calendar is None:
        raise InputError(
            f"{purpose} needs dates, and the data has no time coordinate that holds any. In a "
            "table, name the columns with time_columns (--time-columns). To date plain numbers, "
            "pass time_units, as in --time-units 'seconds since 1970-01-01'."
        )


def seasons(time: xr.DataArray, purpose: str) -> np.ndarray:
    """Each time's place in the year, as ``100 * month + day``; the day is 0 for monthly data."""
    year, month, day = time.dt.year.values, time.dt.month.values, time.dt.day.values
    for key in (100 * month, 100 * month + day):
        if len(np.unique(10_000 * year + key)) == len(key):
            return key
    raise InputError(
        f"{purpose} needs daily or monthly data. Add monthly (--monthly); or, for a curve for each "
        "day or week, use --fold day or --fold week without anomalies."
    )


def season_days(time: xr.DataArray) -> int:
    """The width in days of the climatology's bins; 0 if each bin is one date or one month.

    Steps such as weeks fall on other dates each year, so they are binned by the day of the year.
    """
    dates = seasons(time, "A climatology")
    step = round(np.median(np.diff(days_since_1970(time)))) if time.size > 1 else 0
    if step < 2 or not (dates % 100).any():
        return 0
    n_spans = len(np.unique(season_keys(time, step)))
    return step if len(np.unique(dates)) > 1.1 * n_spans else 0


def season_keys(time: xr.DataArray, days: int) -> np.ndarray:
    """The bin of the climatology that each time belongs to.

    For bins of ``days`` days, the key is the bin's first day of the year. With ``days=0`` it is
    that of ``seasons``, with 29 February counted as the 28th.
    """
    if days:
        return np.minimum((time.dt.dayofyear.values - 1) // days, round(365 / days) - 1) * days + 1
    season = seasons(time, "A climatology")
    return season - is_leap_day(time, season)


def places_in_year(keys: np.ndarray, days: int, calendar: str) -> tuple[np.ndarray, int]:
    """Where some ``season_keys`` of dates or spans lie in the year, from 0; and its length."""
    lengths = [30] * 12 if calendar == "360_day" else _MONTH_DAYS
    if days:
        return (keys - 1) // days, min(round(365 / days), -(-sum(lengths) // days))
    return np.cumsum([0, *lengths])[keys // 100 - 1] + keys % 100 - 1, sum(lengths)


def is_leap_day(time: xr.DataArray, season: np.ndarray) -> np.ndarray:
    """Which times are 29 February, in a calendar that lacks that day in other years."""
    return (season == 229) & (time.dt.calendar != "360_day")


def days_since_1970(time: xr.DataArray) -> np.ndarray:
    """Dates as days since 1970. Numbers are unchanged, and other labels become positions."""
    if not holds_dates(time):
        if time.dtype.kind in "fiu":
            return time.values.astype(float)
        return np.arange(time.size, dtype=float)
    if time.dtype.kind == "M":
        return time.values.astype("M8[s]").astype(np.int64) / 86_400
    return np.asarray(cftime.date2num(time.values, "days since 1970-01-01"), float)


def as_years(time: xr.DataArray) -> np.ndarray:
    """Dates as years with a fraction, which is the same for a date in every year and calendar."""
    date = time.dt
    day = date.day - 1 + (date.hour + (date.minute + date.second / 60) / 60) / 24
    return (date.year + (date.month - 1 + day / 31) / 12).values.astype(float)


_FIELDS = "year", "month", "day", "hour", "minute", "second"
_TIMESTAMP = r"(\d{1,4})(?:-(\d\d?)(?:-(\d\d?)(?:[T ](\d\d)(?::(\d\d)(?::(\d\d)(?:\.\d+)?)?)?)?)?)?"


def within(time: xr.DataArray, period: tuple[str, ...], name: str) -> np.ndarray:
    """Which times lie in a period. Both ends are inclusive: "2010" runs to 31 December."""
    inside = np.ones(time.size, bool)
    for end, sign in zip(period, (1, -1), strict=True):
        parts = re.fullmatch(_TIMESTAMP, end)
        parts = parts or re.fullmatch(r"(\d{4})(\d\d)(\d\d)?", end)
        if not end:
            continue
        if (
            holds_dates(time)
            and parts
            and 1 <= int(parts[2] or 1) <= 12
            and 1 <= int(parts[3] or 1) <= 31
        ):
            fields = [
                (int(n), getattr(time.dt, f).values.astype(np.int64))
                for n, f in zip(parts.groups(), _FIELDS, strict=False)
                if n
            ]
            gap = sum((have - want) * 100 ** (5 - k) for k, (want, have) in enumerate(fields))
        elif time.dtype.kind in "fiu" and re.fullmatch(r"-?\d+\.?\d*", end):
            gap = time.values - float(end)
        else:
            form = (
                "2003, 2003-06-30 or 2003-06-30 18:00, with no zone"
                if holds_dates(time)
                else "numbers, like the time"
            )
            raise InputError(f"{name} has the end {end!r}. Write its ends as {form}.")
        inside &= sign * gap >= 0
    if not inside.any():
        raise InputError(
            f"{name} {' to '.join(period)} holds none of the data's times, which run from "
            f"{str(time.values.min())[:10]} to {str(time.values.max())[:10]}."
        )
    return inside


def is_hour_of_change(times: np.ndarray) -> np.ndarray:
    """Which times could be at a clock change: early on a Sunday in spring or autumn."""
    days = times.astype("M8[D]")
    found = (days.astype(int) % 7 == 3) & (times - days < 4 * HOUR)
    found[found] = np.isin(days[found].astype("M8[M]").astype(int) % 12 + 1, (3, 4, 9, 10, 11))
    return found


def possibly_repeated(times: np.ndarray) -> np.ndarray:
    """Which of some local times a clock may have shown twice, anywhere in the world."""
    found, hours = is_hour_of_change(times), times.astype("M8[h]")
    at_night = ~found & ((hours.astype(int) + 2) % 24 < 6)
    found[at_night] = [*map(_is_shown_twice, hours[at_night].tolist())]
    return found


@functools.lru_cache(2**12)
def _is_shown_twice(hour: datetime) -> bool:
    late = hour.replace(minute=59)
    return any(zone.utcoffset(late) > zone.utcoffset(late.replace(fold=1)) for zone in _zones())


@functools.cache
def _zones() -> list[Any]:
    return [*map(zoneinfo.ZoneInfo, zoneinfo.available_timezones())]


def on_local_clock(data: xr.DataArray, dim: str) -> xr.DataArray:
    """Drop the time zone from a dimension's index, and average the hours that then repeat."""
    aware = pd.DatetimeIndex(data.indexes[dim])
    local = aware.tz_localize(None)
    if (local != aware.tz_convert(None)).any():
        note(f"the times are those of the local clock in {aware.tz}")
    data = data.assign_coords({dim: local})
    if local.is_unique or not aware.is_unique:
        return data
    note(REPEATED_HOUR)
    first, last = (np.unique(t, return_index=True)[1] for t in (local, local[::-1]))
    one, other = data.isel({dim: first}), data.isel({dim: len(local) - 1 - last})
    return one.copy(data=(np.fmin(one.data, other.data) + np.fmax(one.data, other.data)) / 2)
