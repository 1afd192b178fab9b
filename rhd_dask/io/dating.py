"""Decoding times as dates, from CF units and bounds, or from digits such as 20190131."""

import re
import warnings
from typing import Any, NamedTuple

import cftime
import numpy as np
import xarray as xr

from rhd_dask.curves.axes import OWN_TIMES, Axes
from rhd_dask.curves.notes import note
from rhd_dask.errors import InputError

UNDECODED_UNITS = "undecoded_units"
_CALENDAR_ALIASES = {"360": "360_day", "365": "noleap", "366": "all_leap"}
_SECONDS = {"day": 86_400, "d": 86_400, "hour": 3600, "hr": 3600, "h": 3600, "minute": 60}


class Conventions(NamedTuple):
    """How coordinates are read."""

    time_units: str | None = None  # in place of the file's, perhaps with a calendar after a comma
    literal: bool = False
    """Do not interpret bounds, dates written as digits, time zones or radians. A result without
    the attribute ``reading`` was fitted that way, and new data for it must be read the same way."""


def with_decoded_times(
    array: xr.DataArray,
    source: str,
    conventions: Conventions = Conventions(),  # noqa: B008
) -> tuple[xr.DataArray, Axes]:
    """Decode the dates and find the axes. An auxiliary date coordinate becomes the time index."""
    if conventions.time_units not in (None, "none"):
        array = _with_time_units(array, str(conventions.time_units), source)
    for name, coordinate in array.coords.items():
        if coordinate.dtype.kind in "fiu" and " since " in str(coordinate.attrs.get("units", "")):
            try:
                array = array.assign_coords({name: decoded_times(coordinate.variable)})
            except ValueError as error:
                note(f"{name} stays numbers, as {error}; --time-units can give others")
                attrs = {**coordinate.attrs}  # with those units, xarray could not open a result
                attrs[UNDECODED_UNITS] = attrs.pop("units")
                array = array.assign_coords({name: (coordinate.dims, coordinate.values, attrs)})
    axes = Axes.of(array)
    time = axes.times(array)
    if time is not None and time.isnull().any():
        raise InputError(f"The coordinate {time.name} in {source} has missing values. Drop them.")
    if (
        time is not None
        and not conventions.literal
        and (dates := _dates_from_digits(time)) is not None
    ):
        note(f"{time.name} holds dates, written as digits")
        array = array.assign_coords({time.name: dates})
        axes, time = Axes.of(array), array[time.name]
    if time is not None and time.name not in array.dims and axes.calendar:
        array = array.assign_coords({time.dims[0]: time.variable})
    return array, axes


def _with_time_units(array: xr.DataArray, text: str, source: str) -> xr.DataArray:
    """Decode the times with the user's ``time_units``, unless they are dates already."""
    counted = [k for k, c in array.coords.items() if " since " in str(c.attrs.get("units"))]
    axes = Axes.of(array)
    name = axes.time_coordinate or next(iter(counted), axes.time)
    name = OWN_TIMES if OWN_TIMES in array.coords else name
    if name is None:
        raise InputError(f"{source} has no time for time_units to date. Leave the option out.")
    if (time := array[name]).dtype.kind not in "fiu":
        return array
    units, _, calendar = map(str.strip, text.partition(","))
    attrs = {**time.attrs, "units": units, **({"calendar": calendar} if calendar else {})}
    try:
        return array.assign_coords(
            {name: decoded_times(xr.Variable(time.dims, time.values, attrs))}
        )
    except ValueError as error:
        raise InputError(
            f"time_units cannot be used: {error}. Write them as in 'days since 1990-01-01'."
        ) from None


def centre_on_bounds(stamps: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    """Move timestamps that lie at the ends of their bounds to the middles.

    Otherwise return the very object ``stamps``. That includes overlapping bounds, such as those of
    running totals.
    """
    same_kind = (bounds.dtype.kind in "fiu") == (stamps.dtype.kind in "fiu")
    if bounds.size != 2 * len(stamps) or not same_kind:
        return stamps
    lower, upper = np.sort(bounds.reshape(-1, 2), axis=1).T
    if (
        not ((stamps == upper).all() and (lower < upper).any())
        or (np.sort(lower)[1:] < np.sort(upper)[:-1]).any()
    ):
        return stamps
    if lower.dtype.kind == "M":
        lower = lower.astype(np.result_type(lower.dtype, "M8[s]"))
    return lower + (upper - lower) / 2


def dates_of(year: Any, month: Any, day: Any) -> np.ndarray:
    """Dates from arrays of whole numbers; NaT where there is no such date."""
    months = np.asarray(12 * (year - 1970) + month - 1).astype("M8[M]")
    days = months.astype("M8[D]") + np.asarray(day - 1).astype("m8[D]")
    exists = (days.astype("M8[M]") == months) & (month >= 1) & (month <= 12)
    return np.where(exists, days, np.datetime64("NaT", "D")).astype("M8[us]")


def compact_dates(values: np.ndarray, is_named: bool = False) -> np.ndarray | None:
    """Dates from numbers such as 201901, 20190131 or 201901311830; None if they are not dates.

    Six digits could be a count. They are accepted only if the variable ``is_named`` as a date, or
    if they span more than one calendar year.
    """
    if not len(values) or not ((values > 0) & (values < 1e13) & (values == np.rint(values))).all():
        return None
    numbers = values.astype(np.int64)
    n_digits = len(str(numbers.max()))
    if n_digits not in (6, 8, 10, 12):
        return None
    full = numbers * 10 ** (12 - n_digits) + (10**4 if n_digits == 6 else 0)
    year, (month, day, hour, minute) = full // 10**8, (full // 100**k % 100 for k in (3, 2, 1, 0))
    dates = dates_of(year, month, day) + (60 * hour + minute).astype("m8[m]")
    fits = (year >= 1500) & (year <= 2500) & (hour < 24) & (minute < 60) & ~np.isnat(dates)
    return dates if fits.all() and (n_digits > 6 or is_named or np.ptp(year)) else None


def _dates_from_digits(time: xr.DataArray) -> xr.Variable | None:
    """Dates from a time that is written as digits, as by CDO's "day as %Y%m%d.%f"."""
    if time.dtype.kind not in "fiu":
        return None
    attrs = dict(time.attrs)
    units, calendar = str(attrs.pop("units", "")), str(attrs.pop("calendar", "standard")).lower()
    if re.fullmatch(r"(day|month) as %Y%m(%d)?(\.%f)?", units):
        whole, fraction = np.divmod(time.values.astype(float), 1)
        whole, fraction = (whole, fraction) if "%d" in units else (100 * whole + 1, 0 * fraction)
        days = [(key // 10_000, key // 100 % 100, key % 100) for key in whole.astype(int).tolist()]
        calendar, epoch = _CALENDAR_ALIASES.get(calendar, calendar), "minutes since 2000-01-01"
        try:
            dates = [cftime.datetime(*day, calendar=calendar) for day in days]
            minutes = cftime.date2num(dates, epoch, calendar) + np.rint(1440 * fraction)
            return decoded_times(
                xr.Variable(time.dims, minutes, {**attrs, "units": epoch, "calendar": calendar})
            )
        except ValueError:
            return None
    says_dates = "yyyy" in f"{units} {attrs.get('long_name')}".lower()
    if units and not says_dates:
        return None
    found = compact_dates(time.values, says_dates or time.name == "date")
    return None if found is None else xr.Variable(time.dims, found, attrs)


def decoded_times(variable: xr.Variable) -> xr.Variable:
    """Dates from numbers in units such as "days since 1978-01-01". Raises ValueError."""
    attrs = dict(variable.attrs)
    units, calendar = str(attrs.pop("units")), str(attrs.pop("calendar", "standard")).lower()
    calendar = _CALENDAR_ALIASES.get(calendar, calendar)
    by_month = re.match(r"\s*(month|year)s? since (\d+)-(\d+)(?:-(\d+))?", units, re.I)
    try:
        if by_month:
            unit, year, month, day = by_month.groups()
            months = variable.values.astype(float) * (12 if unit.lower() == "year" else 1)
            months = np.round(months + 12 * int(year) + int(month) - 1, 3)
            dates = np.vectorize(_month_date, [object])(months, int(day or 1), calendar)
            units = "days since 2000-01-01"
            variable = xr.Variable(variable.dims, cftime.date2num(dates, units, calendar))
        counts, units = _without_rounding_errors(variable.values, units)
        encoded = xr.Variable(variable.dims, counts, {"units": units, "calendar": calendar})
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about dates that only cftime can hold
            return xr.Variable(
                variable.dims, xr.decode_cf(xr.Dataset({"t": encoded}))["t"].values, attrs
            )
    except (ValueError, OverflowError, TypeError):
        raise ValueError(
            f"the units {units!r} in the calendar {calendar!r} give no dates"
        ) from None


def _without_rounding_errors(counts: np.ndarray, units: str) -> tuple[np.ndarray, str]:
    """Move times to the whole hour or minute that their type, or their decimals, just missed.

    Four decimals of a day miss by up to 4.3 s, which counts only if all the times are that near.
    """
    unit, _, epoch = units.partition(" since ")
    seconds = _SECONDS.get(unit.strip().lower().removesuffix("s"))
    if counts.dtype.kind != "f" or not seconds or not np.isfinite(counts).all():
        return counts, units
    given = counts.astype(float) * seconds
    spacing = np.abs(np.spacing(counts))
    has_four_decimals = (np.abs(counts - counts.astype(float).round(4)) <= spacing).all()
    are_near_minutes = (np.abs((given + 30) % 60 - 30) <= 0.51e-4 * seconds).all()
    last_decimal = 1e-4 if has_four_decimals and are_near_minutes else 1e-5
    tolerance = 0.51 * np.maximum(spacing, last_decimal) * seconds
    meant = given
    for grain in (60, 3600):
        nearest = np.rint(given / grain) * grain
        meant = np.where(np.abs(nearest - given) <= tolerance, nearest, meant)
    is_exact = (meant == given).all() and (counts * 1024 % 1 == 0).all()
    if is_exact or len(np.unique(meant)) < len(np.unique(given)) or np.abs(given).max() > 9e12:
        return counts, units
    return np.rint(meant * 1e6).astype(np.int64), f"microseconds since {epoch}"


def _month_date(months: float, day: int, calendar: str) -> Any:
    """The date that lies ``months`` calendar months after the start of year 0.

    CF defines a month as a twelfth of a year, but files that count in months mean calendar months.
    """
    year, month = divmod(int(months), 12)
    return cftime.datetime(year, month + 1, min(day + int(months % 1 * 30), 28), calendar=calendar)
