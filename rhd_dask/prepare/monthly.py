"""The step that averages whole series over calendar months."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import xarray as xr

from rhd_dask.curves.calendars import days_since_1970, require_dates
from rhd_dask.curves.curves import Curves
from rhd_dask.engine.storing import Saved
from rhd_dask.prepare import series
from rhd_dask.prepare.step import Step
from rhd_dask.prepare.whole_series import along_time, times_of

LEAST_OF_MONTH = 0.8


@dataclass(frozen=True)
class MonthlyMeans(Step):
    """A month's mean is missing where less than ``least_share`` of its times have values."""

    least_share: float = LEAST_OF_MONTH

    def apply(self, curves: Curves) -> Curves:
        require_dates(curves.axes, "monthly")
        months, month, fewest = _months_of(times_of(curves), self.least_share)
        means = along_time(
            curves, series.group_means, series.group_runs(month), fewest, axis=months
        )
        return replace(means, unadjusted=replace(means, unadjusted=None))

    def save(self) -> Saved:
        return Saved({}, {"least_share_of_month": self.least_share})

    def load(self, result: xr.Dataset) -> Self:
        return replace(self, least_share=result.attrs["least_share_of_month"])


def _months_of(
    time: xr.DataArray, least_share: float
) -> tuple[xr.DataArray, np.ndarray, np.ndarray]:
    """The months' first days, the month of each time, and how many times a mean needs."""
    key = (time.dt.year * 12 + time.dt.month).values
    _, first, month = np.unique(key, return_index=True, return_inverse=True)
    step = np.median(np.diff(days_since_1970(time))) if time.size > 1 else 30
    fewest = np.maximum(np.floor(least_share * time.dt.days_in_month.values[first] / step), 1)
    if time.dtype.kind == "M":
        starts = time.values[first].astype("M8[M]").astype(time.dtype)
    else:
        midnight = {"day": 1, "hour": 0, "minute": 0, "second": 0, "microsecond": 0}
        starts = np.array([date.replace(**midnight) for date in time.values[first]])
    coordinate = xr.DataArray(starts, dims=time.dims, name=time.name, attrs=time.attrs)
    return coordinate, month, fewest
