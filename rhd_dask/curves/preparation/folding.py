"""Cutting series into a curve for each period: a year, a week or a day."""

from dataclasses import dataclass, field

import numpy as np
import xarray as xr

from rhd_dask.curves.preparation import series
from rhd_dask.curves.preparation.whole_series import WholeSeries
from rhd_dask.errors import InputError


class NoWholePeriod(InputError):
    """There is nothing to fold yet."""


@dataclass(frozen=True, eq=False)
class Folding:
    """Where each point of each period lies on the time axis."""

    periods: xr.DataArray
    points: xr.DataArray
    index: np.ndarray  # (periods, points) into the time axis; -1 where that lacks the time
    whole: np.ndarray  # (periods,) false for one that is left out, such as a partial first one
    skipped: list[slice] = field(
        default_factory=list
    )  # hours of the flat index that no clock showed


def folded(whole: WholeSeries, folding: Folding, longest: int) -> WholeSeries:
    """Reshape series to (..., period, point), bridging gaps of up to ``longest`` steps."""
    periods, points = folding.periods[folding.whole], folding.points
    axis = xr.DataArray(np.arange(periods.size * points.size), dims="step_")
    steps = folding.index.ravel(), np.repeat(folding.whole, points.size), folding.skipped
    whole = whole.then(_whole_periods, *steps, longest, axis=axis)
    flat = whole.data.drop_vars("step_")
    coords = {**flat.coords, periods.name: periods.variable, points.name: points.variable}
    dims = (*flat.dims[:-1], periods.name, points.name)
    values = flat.data.reshape(*flat.shape[:-1], periods.size, points.size)
    data = xr.DataArray(values, coords, dims, flat.name, flat.attrs)
    return WholeSeries(data, whole.stripes and whole.stripes.split_rows(periods.size))


def _whole_periods(
    values: np.ndarray, index: np.ndarray, kept: np.ndarray, skipped: list[slice], longest: int
) -> np.ndarray:
    out = series.take_or_missing(values, index)
    for hour in skipped:
        line = np.linspace(
            out[..., hour.start - 1], out[..., hour.stop], len(index[hour]) + 2, axis=-1
        )
        out[..., hour] = line[..., 1:-1]
    if longest:
        out = series.interpolate(out, np.arange(out.shape[-1]), longest)
    return out[..., kept]
