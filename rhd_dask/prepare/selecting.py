"""The steps that only leave values out: fill values, a time range and constant curves."""

from dataclasses import dataclass

import dask.array as da
import numpy as np
import xarray as xr

from rhd_dask.curves.axes import own_times
from rhd_dask.curves.calendars import within
from rhd_dask.curves.curves import VARIABLE, Curves
from rhd_dask.dask_private import meta_of
from rhd_dask.fpca.score_blocks import Status
from rhd_dask.prepare.step import Step
from rhd_dask.prepare.whole_series import sorted_by, time_dimension


@dataclass(frozen=True)
class FillValues(Step):
    """Replace some values by NaN."""

    values: tuple[float, ...]

    def apply(self, curves: Curves) -> Curves:
        array = curves.data.data
        if isinstance(array, da.Array):
            empty = _fills_as_nan(meta_of(array), self.values)
            array = array.map_blocks(_fills_as_nan, self.values, meta=empty)
        else:
            array = _fills_as_nan(array, self.values)
        return curves.with_data(curves.data.copy(deep=False, data=array))


def _fills_as_nan(values: np.ndarray, fill_values: tuple[float, ...]) -> np.ndarray:
    """They match to float32's precision; huge ones, to the three digits that are usually quoted."""
    out = values.astype(np.float32 if values.dtype == np.float32 else float)
    for fill in fill_values:
        tolerance = 2e-3 if abs(fill) >= 1e19 else 2e-7
        out[np.isclose(out, np.float64(fill), rtol=tolerance, atol=0)] = np.nan
    return out


@dataclass(frozen=True)
class TimeRange(Step):
    """Sort by time, and keep a range of times if one is given."""

    period: tuple[str, ...] | None
    needs_time: bool  # if not, data without a time dimension passes as it is
    takes_own_times: bool = False  # whether each curve may have its own

    def apply(self, curves: Curves) -> Curves:
        if not (self.needs_time or curves.axes.time):
            return curves
        if self.takes_own_times and (own := own_times(curves.data)) is not None:
            return _within_own_times(curves, own, self.period) if self.period else curves
        time = time_dimension(curves)
        data = sorted_by(curves.data, time)
        if self.period:
            inside = np.flatnonzero(within(data[time], self.period, "time_range"))
            data = data.isel({time: slice(inside[0], inside[-1] + 1)})
        return curves.with_data(data)


def _within_own_times(curves: Curves, times: xr.DataArray, period: tuple[str, ...]) -> Curves:
    values, inside = times.values, times.notnull().values
    inside[inside] = within(xr.DataArray(values[inside]), period, "time_range")
    return curves.with_data(curves.data.where(xr.Variable(times.dims, inside)))


@dataclass(frozen=True)
class DropConstant(Step):
    """Mask the curves that had one value throughout, in each variable, before any adjustment."""

    def apply(self, curves: Curves) -> Curves:
        if curves.dry_run:
            return curves
        points = [dim for dim in curves.along if dim != VARIABLE]
        values = (curves.unadjusted or curves).data.variable
        lowest, highest = values.fillna(np.inf).min(points), values.fillna(-np.inf).max(points)
        constant = (lowest == highest).all([dim for dim in curves.along if dim == VARIABLE]).values
        return curves.without(constant).with_provenance(masked={Status.CONSTANT: constant})
