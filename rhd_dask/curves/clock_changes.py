"""The hour that a clock repeats or skips for daylight saving.

Times are kept as the local clock showed them. The two values of a repeated hour are averaged, and
folding into days or weeks bridges a skipped one.
"""

import numpy as np
import pandas as pd
import xarray as xr

from rhd_dask.curves.notes import note

REPEATED_HOUR = "an hour that the clock repeated has the mean of its two values"
SKIPPED_HOUR = "an hour that the clock skipped was bridged by a straight line"
HOUR = np.timedelta64(1, "h")


def is_hour_of_change(times: np.ndarray) -> np.ndarray:
    """Which times lie where clocks are changed: in a Sunday's first hours, in spring or autumn."""
    days = times.astype("M8[D]")
    found = (days.astype(int) % 7 == 3) & (times - days < 4 * HOUR)
    found[found] = np.isin(days[found].astype("M8[M]").astype(int) % 12 + 1, (3, 4, 9, 10, 11))
    return found


def could_repeat(times: np.ndarray) -> np.ndarray | None:
    """Which of some sorted, distinct times with no offset a clock may have shown twice."""
    if len(times) < 2 or np.median(np.diff(times[:1000])) > HOUR:
        return None
    return is_hour_of_change(times)


def on_local_clock(data: xr.DataArray, dim: str) -> xr.DataArray:
    """The data with the time zone dropped from the index of a dimension."""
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
