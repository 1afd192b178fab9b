"""Cutting a time axis into calendar months, and into yearly curves."""

import numpy as np
import xarray as xr

from rhd_dask.curves.calendars import days_since_1970, is_leap_day, seasons
from rhd_dask.curves.preparation.folding import Folding, NoWholePeriod
from rhd_dask.curves.preparation.regional_mean import COVERAGE
from rhd_dask.curves.weights import FOLDED
from rhd_dask.errors import InputError


def months_of(time: xr.DataArray) -> tuple[xr.DataArray, np.ndarray, np.ndarray]:
    """The months' first days, the month of each time, and how many times a mean needs."""
    key = (time.dt.year * 12 + time.dt.month).values
    _, first, month = np.unique(key, return_index=True, return_inverse=True)
    step = np.median(np.diff(days_since_1970(time))) if time.size > 1 else 30
    fewest = np.maximum(np.floor(COVERAGE * time.dt.days_in_month.values[first] / step), 1)
    if time.dtype.kind == "M":
        starts = time.values[first].astype("M8[M]").astype(time.dtype)
    else:
        midnight = {"day": 1, "hour": 0, "minute": 0, "second": 0, "microsecond": 0}
        starts = np.array([date.replace(**midnight) for date in time.values[first]])
    coordinate = xr.DataArray(starts, dims=time.dims, name=time.name, attrs=time.attrs)
    return coordinate, month, fewest


def fold_years(time: xr.DataArray, first_month: int, stored: xr.DataArray | None) -> Folding:
    """Work out how times fold into years. ``stored`` are the points of a sample's year, if any.

    A year is named for the calendar year in which it begins. 29 February is dropped.
    """
    season = seasons(time, "Folding into years")
    if stored is not None and stored.name == "day" and not (season % 100).any():
        season = season + time.dt.day.values  # too few days to be told from months
    steps = np.flatnonzero(~is_leap_day(time, season))
    season = season[steps]
    year = time.dt.year.values[steps] - (season // 100 < first_month)
    slots = np.unique(season)
    if stored is not None:
        slots = np.array(
            [
                int(str(v).replace("-", "")) * (100 if stored.name == "month" else 1)
                for v in stored.values
            ]
        )
        if not np.isin(season, slots).all():
            raise InputError(
                f"The new data has other times of the year than the {len(slots)} {stored.name}s "
                "of the stored curves. Give it the same time step and calendar."
            )
    turn = lambda key: (key - 100 * first_month) % 1200  # noqa: E731
    slots = slots[np.argsort(turn(slots))]
    years = np.arange(year.min(), year.max() + 1)
    index = np.full((len(years), len(slots)), -1)
    index[year - years[0], np.searchsorted(turn(slots), turn(season))] = steps
    whole = np.ones(len(years), bool)
    whole[0] &= index[0, 0] >= 0
    whole[-1] &= index[-1, -1] >= 0
    if not whole.any():
        raise NoWholePeriod(
            f"The data holds no complete year that begins in month {first_month}. Pass a longer "
            "record."
        )
    if (index[whole] >= 0).mean() < 0.5:
        raise InputError(
            "The times fall on other days from year to year, so years cannot be compared day by "
            "day. Add monthly (--monthly)."
        )
    if (slots % 100).any():
        labels = np.array([f"{slot // 100:02}-{slot % 100:02}" for slot in slots], object)
        points = xr.DataArray(labels, dims="day", name="day", attrs={"long_name": "month and day"})
    else:
        points = xr.DataArray(
            slots // 100, dims="month", name="month", attrs={"long_name": "month"}
        )
    attrs = {"long_name": "year in which the curve begins"}
    periods = xr.DataArray(years, dims="year", name="year", attrs=attrs)
    return Folding(periods, points.assign_attrs({FOLDED: "year"}), index, whole)
