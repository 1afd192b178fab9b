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


def marks_of_serial_dates(times: np.ndarray, column: str) -> dict[str, str]:
    """The attributes for times in a column of that name, or in a header if the name is empty."""
    name, low, high = column.lower(), times.min(), times.max()
    if low < _POSSIBLE[0] or high > _POSSIBLE[1] or re.search("jul|jd", name):
        return {}
    days = np.unique(_dates(times))
    months = np.unique([days.astype("M8[M]"), (days + np.timedelta64(1, "D")).astype("M8[M]")])
    ends = (np.isin(days + np.timedelta64(k, "D"), months).all() for k in (0, 1))
    is_likely = _LIKELY[0] <= low and high <= _LIKELY[1]
    if (len(days) > 3 and any(ends)) or (is_likely and re.search("dat(e|um)|timestamp", name)):
        return {_MARK: "certain"}
    return {_MARK: "possible"} if is_likely and name in ("", "time", "day") else {}


def with_serial_dates(
    array: xr.DataArray, sample: xr.Dataset | None, steps: PreparationOptions, is_told: bool
) -> xr.DataArray:
    """Make dates of the marked times. ``is_told`` says that the user gave their units."""
    for name, time in array.coords.items():
        if _MARK not in time.attrs:
            continue
        attrs, values = dict(time.attrs), time.values
        is_certain, first = attrs.pop(_MARK) == "certain", values.flat[0]
        stored = (
            [] if sample is None else [c for c in sample.coords.values() if c.dims == time.dims]
        )
        needs_numbers = any(c.dtype.kind in "fiu" and c.attrs.get("axis") == "T" for c in stored)
        needs_numbers |= any(re.fullmatch(r"\d{5}(\.\d*)?", end) for end in steps.time_range or ())
        if is_told or needs_numbers or values.dtype.kind not in "fiu":
            pass
        elif is_certain:
            values = _dates(values)
            note(f"{name} holds a spreadsheet's dates: {first} is {str(values.flat[0])[:10]}")
        else:
            warn_data(
                f"The times from {first} on stay numbers, and look like a spreadsheet's dates. If "
                "they are, pass --time-units 'days since 1899-12-30'."
            )
        array = array.assign_coords({name: (time.dims, values, attrs)})
    return array


def _dates(serials: np.ndarray) -> np.ndarray:
    return _EPOCH + np.rint(serials * 86_400.0).astype("m8[s]")
