"""A spreadsheet's dates, where they were saved as its count of days.

A table's reader only marks them. Whether they become dates is settled once the files are joined,
since a sample or a time range that has them as numbers needs them so.
"""

import re

import numpy as np
import xarray as xr

from rhd_dask.curves.notes import note, warn_data
from rhd_dask.options import PreparationOptions

_MARK = "serial_dates"
_EPOCH = np.datetime64("1899-12-30", "us")
_POSSIBLE, _LIKELY = (367, 73_050), (20_000, 55_000)  # 1901 to 2099, and 1954 to 2050
_BEYOND_OTHER_EPOCHS = 27_000  # SAS and Stata count days from 1960, and R from 1970
_YEAR_2000 = 36_526


def marks_of_serial_dates(times: np.ndarray, column: str) -> dict[str, str]:
    """The attributes for times in a column of that name, or in a header if the name is empty."""
    name, low, high = column.lower(), times.min(), times.max()
    if low < _POSSIBLE[0] or high > _POSSIBLE[1] or re.search("jul|jd", name):
        return {}
    days = np.unique(_dates(times))
    months = np.unique([days.astype("M8[M]"), (days + np.timedelta64(1, "D")).astype("M8[M]")])
    ends = (np.isin(days + np.timedelta64(k, "D"), months).all() for k in (0, 1))
    is_likely = _LIKELY[0] <= low and high <= _LIKELY[1]
    words = {*re.findall("[a-z]+", re.sub("([a-z])([A-Z])", r"\1 \2", column).lower())}
    are_minutes = (times % 1).any() and _are_minutes(times)
    is_named = words & {"date", "datum", "datetime"} or (words == {"timestamp"} and are_minutes)
    if (len(days) > 3 and any(ends)) or (is_likely and is_named):
        return {_MARK: "certain" if high > _BEYOND_OTHER_EPOCHS else "possible"}
    # Frequencies and wavenumbers of this size come in round steps, or long ones.
    is_a_calendar = (times % 5).any() and np.diff(np.unique(times)).min(initial=32) <= 31
    if not column and is_likely and low >= _YEAR_2000 and is_a_calendar and _are_minutes(times):
        return {_MARK: "likely"}
    could_be = words <= {"time", "timestamp", "day", "week", "month"}
    return {_MARK: "possible"} if is_likely and could_be else {}


def _are_minutes(serials: np.ndarray) -> bool:
    return bool(np.abs((serials * 1440 + 0.5) % 1 - 0.5).max() < 0.1)


def with_serial_dates(
    array: xr.DataArray, sample: xr.Dataset | None, steps: PreparationOptions, is_told: bool
) -> xr.DataArray:
    """Make dates of the marked times. ``is_told`` says that the user gave their units."""
    for name, time in array.coords.items():
        if _MARK not in time.attrs:
            continue
        attrs, values = dict(time.attrs), time.values
        mark, first = attrs.pop(_MARK), values.flat[0]
        stored = (
            [] if sample is None else [c for c in sample.coords.values() if c.dims == time.dims]
        )
        needs_numbers = any(c.dtype.kind in "fiu" and c.attrs.get("axis") == "T" for c in stored)
        needs_numbers |= any(re.fullmatch(r"\d{5}(\.\d*)?", end) for end in steps.time_range or ())
        if is_told or needs_numbers or values.dtype.kind not in "fiu":
            pass
        elif mark == "likely":
            values = _dates(values)
            warn_data(
                f"The header was taken for a spreadsheet's dates: {first} is "
                f"{str(values.flat[0])[:10]}. Settle that with --time-units 'days since "
                "1899-12-30', or keep the numbers with --time-units none."
            )
        elif mark == "certain":
            values = _dates(values)
            note(f"{name} holds a spreadsheet's dates: {first} is {str(values.flat[0])[:10]}")
        else:
            warn_data(
                f"The times from {first} on stay numbers, and look like a spreadsheet's dates. If "
                "they are, pass --time-units 'days since 1899-12-30'; else --time-units none."
            )
        array = array.assign_coords({name: (time.dims, values, attrs)})
    return array


def _dates(serials: np.ndarray) -> np.ndarray:
    """Four decimals miss a whole minute by up to 4.3 s."""
    seconds = serials * 86_400.0
    minutes = np.rint(seconds / 60) * 60
    is_rounded = np.abs(minutes - seconds).max() < 4.4 and len({*minutes.flat}) == len(
        {*seconds.flat}
    )
    return _EPOCH + (minutes if is_rounded else np.rint(seconds)).astype("m8[s]")
