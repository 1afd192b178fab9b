"""Decoding times, and reading years, months and days off them in any calendar."""

import re
import warnings
from typing import Any

import cftime
import numpy as np
import xarray as xr

from rhd_dask.curves.axes import Axes, holds_dates
from rhd_dask.errors import InputError

_ALIASES = {"360": "360_day", "365": "noleap", "366": "all_leap"}


def with_real_time(array: xr.DataArray, source: str) -> tuple[xr.DataArray, Axes]:
    """Decode the dates and describe the axes. Time is indexed by the dates, even auxiliary ones."""
    raw = {
        name: coordinate.variable
        for name, coordinate in array.coords.items()
        if coordinate.dtype.kind in "fiu" and " since " in str(coordinate.attrs.get("units", ""))
    }
    if raw:
        array = array.assign_coords(
            {k: decoded_times(v, f"{k} in {source}") for k, v in raw.items()}
        )
    axes = Axes.of(array)
    time = axes.times(array)
    if time is not None and time.isnull().any():
        raise InputError(f"The coordinate {time.name} in {source} has missing values. Drop them.")
    if time is not None and time.name not in array.dims and axes.calendar:
        array = array.assign_coords({time.dims[0]: time.variable})
    return array, axes


def decoded_times(variable: xr.Variable, what: str) -> xr.Variable:
    """Dates from numbers in units such as "days since 1978-01-01"."""
    attrs = dict(variable.attrs)
    units, calendar = str(attrs.pop("units")), str(attrs.pop("calendar", "standard")).lower()
    calendar = _ALIASES.get(calendar, calendar)
    by_month = re.match(r"\s*(month|year)s? since (\d+)-(\d+)(?:-(\d+))?", units, re.I)
    try:
        if by_month:
            unit, year, month, day = by_month.groups()
            months = variable.values.astype(float) * (12 if unit.lower() == "year" else 1)
            months = np.round(months + 12 * int(year) + int(month) - 1, 3)
            dates = np.vectorize(_month_date, [object])(months, int(day or 1), calendar)
            units = "days since 2000-01-01"
            variable = xr.Variable(variable.dims, cftime.date2num(dates, units, calendar))
        encoded = xr.Variable(
            variable.dims, variable.values, {"units": units, "calendar": calendar}
        )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of dates that only cftime can hold
            return xr.Variable(
                variable.dims, xr.decode_cf(xr.Dataset({"t": encoded}))["t"].values, attrs
            )
    except (ValueError, OverflowError, TypeError):
        raise InputError(
            f"The times of {what} cannot be decoded: the units are {units!r} and the calendar is "
            f"{calendar!r}. Correct these attributes."
        ) from None


def _month_date(months: float, day: int, calendar: str) -> Any:
    """The date so many calendar months after year 0.

    CF's month is a twelfth of a year, but files that count in months mean the calendar's.
    """
    year, month = divmod(int(months), 12)
    return cftime.datetime(year, month + 1, min(day + int(months % 1 * 30), 28), calendar=calendar)


def require_dates(axes: Axes, purpose: str) -> None:
    """Refuse data whose times are not dates."""
    if axes.calendar is None:
        raise InputError(
            f"{purpose} needs dates, and the data has no time coordinate that holds any. In a "
            "table, name the columns with time_columns (--time-columns)."
        )


def seasons(time: xr.DataArray, purpose: str) -> np.ndarray:
    """Each time's place in the year, as ``100 * month + day``; the day is 0 for monthly data."""
    year, month, day = time.dt.year.values, time.dt.month.values, time.dt.day.values
    for key in (100 * month, 100 * month + day):
        if len(np.unique(10_000 * year + key)) == len(key):
            return key
    raise InputError(f"{purpose} needs daily or monthly data. Add monthly (--monthly).")


def is_leap_day(time: xr.DataArray, season: np.ndarray) -> np.ndarray:
    """Which times are 29 February, in a calendar that lacks that day in other years."""
    return (season == 229) & (time.dt.calendar != "360_day")


def days_since_1970(time: xr.DataArray) -> np.ndarray:
    """Dates as days; numbers as they are."""
    if not holds_dates(time):
        return (
            time.values.astype(float)
            if time.dtype.kind in "fiu"
            else np.arange(time.size, dtype=float)
        )
    if time.dtype.kind == "M":
        return time.values.astype("M8[s]").astype(np.int64) / 86_400
    return np.asarray(cftime.date2num(time.values, "days since 1970-01-01"), float)


def as_years(time: xr.DataArray) -> np.ndarray:
    """Dates as years with a fraction, which is the same for a date in every year and calendar."""
    date = time.dt
    day = date.day - 1 + (date.hour + (date.minute + date.second / 60) / 60) / 24
    return (date.year + (date.month - 1 + day / 31) / 12).values.astype(float)


def within(time: xr.DataArray, period: tuple[str, ...], name: str) -> np.ndarray:
    """Which times lie in a period. Both ends count, whole: "2010" ends on 31 December."""
    inside = np.ones(time.size, bool)
    for end, sign in zip(period, (1, -1), strict=True):
        parts = re.fullmatch(r"(\d{1,4})(?:-(\d\d?))?(?:-(\d\d?))?", end)
        if not end:
            continue
        if (
            holds_dates(time)
            and parts
            and 1 <= int(parts[2] or 1) <= 12
            and 1 <= int(parts[3] or 1) <= 31
        ):
            fields = [
                (int(n), getattr(time.dt, f).values)
                for n, f in zip(parts.groups(), ("year", "month", "day"), strict=True)
                if n
            ]
            gap = sum((have - want) * 100 ** (2 - k) for k, (want, have) in enumerate(fields))
        elif time.dtype.kind in "fiu" and re.fullmatch(r"-?\d+\.?\d*", end):
            gap = time.values - float(end)
        else:
            form = "2003, 2003-06 or 2003-06-30" if holds_dates(time) else "numbers, like the time"
            raise InputError(f"{name} has the end {end!r}. Write its ends as {form}.")
        inside &= sign * gap >= 0
    if not inside.any():
        raise InputError(
            f"{name} {' to '.join(period)} holds none of the data's times, which run from "
            f"{str(time.values.min())[:10]} to {str(time.values.max())[:10]}."
        )
    return inside
