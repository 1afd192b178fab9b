"""The preparation, in its fixed order, and what of it a result keeps for new data.

Fill values, box, time range, regional mean, monthly means, anomalies, detrending, folding, gaps.
The steps along time work on stripes of whole series, and the climatology is a pass of its own.
"""

import uuid
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from rhd_dask.curves.axes import holds_dates, time_dimension
from rhd_dask.curves.calendars import days_since_1970, is_leap_day, require_dates, seasons, within
from rhd_dask.curves.preparation import region, series
from rhd_dask.curves.preparation.years import Folding, fold_years, months_of
from rhd_dask.curves.shaping import VARIABLE, among
from rhd_dask.errors import InputError
from rhd_dask.options import PreparationOptions
from rhd_dask.stages.stripes import settled, with_whole_axes

SEASON, TREND_TERM = "season", "trend_term"


@dataclass(eq=False)
class Prepared:
    data: xr.DataArray
    along: Sequence[str] | None
    learned: dict[str, xr.DataArray] = field(default_factory=dict)  # climatology and trend
    partial_years: list[int] = field(default_factory=list)
    unadjusted: xr.DataArray | None = None  # before anomalies and detrending


def prepare(
    data: xr.DataArray,
    along: Sequence[str] | None,
    options: PreparationOptions,
    stored: xr.Dataset | None = None,
    rehearse: bool = False,
) -> Prepared:
    """Prepare a sample or, with a ``stored`` result, new data. A rehearsal reads no values."""
    time = time_dimension(data)
    if options.fill_values:
        data = data.copy(deep=False, data=_blockwise(_without, data.data, options.fill_values))
    if options.box or options.region:
        data = region.select_box(data, options.box or region.REGIONS[str(options.region)])
    steps = options.monthly, options.anomalies, options.detrend, options.fold
    by_series = any(steps) or options.gaps == "interpolate"
    if not (by_series or options.time_range or options.regional_mean):
        return Prepared(data, along)

    time = time or (along[0] if along and len(along) == 1 else str(data.dims[-1]))
    if time not in data.dims or (along and len(along) > 1 and time_dimension(data) is None):
        raise InputError(f"The preparation needs a time dimension; the data has {data.dims}.")
    if (
        time in data.indexes
        and (holds_dates(data[time]) or data[time].dtype.kind in "fiu")
        and not data.indexes[time].is_monotonic_increasing
    ):
        data = data.sortby(time)
    if options.time_range:
        inside = np.flatnonzero(within(data[time], options.time_range, "time_range"))
        data = data.isel({time: slice(inside[0], inside[-1] + 1)})
    if options.regional_mean:
        data = region.regional_mean(data, time, rehearse)
    if not by_series:
        return Prepared(data, along)

    data = data.transpose(..., time)
    if data.chunks is not None:
        data = data.copy(deep=False, data=with_whole_axes(data.data, 1, rehearse))
    if options.monthly:
        months, groups, fewest = months_of(require_dates(data[time], "monthly"))
        data = _along_time(series.group_means, data, months, groups, fewest)
    out = Prepared(data, along, unadjusted=data)
    own_trend = not options.fold and (not along or time in along)
    if options.anomalies:
        _take_anomalies(out, options, stored, rehearse)
    if options.detrend:
        _detrend(out, own_trend, stored, rehearse)
    if options.fold:
        _fold(out, options, stored)
    elif options.gaps == "interpolate":
        days = days_since_1970(data[time])
        out.data = _along_time(series.interpolate, out.data, None, days, options.max_gap)
    return out


def _without(values: np.ndarray, fill_values: tuple[float, ...]) -> np.ndarray:
    """Fill values match to float32's precision; the huge ones, to the three digits people know."""
    out = values.astype(np.float32 if values.dtype == np.float32 else float)
    for fill in fill_values:
        out[np.isclose(out, np.float64(fill), rtol=2e-3 if abs(fill) >= 1e19 else 2e-7, atol=0)] = (
            np.nan
        )
    return out


def _blockwise(function: Callable[..., np.ndarray], values: Any, *args: Any) -> Any:
    if not isinstance(values, da.Array):
        return function(values, *args)
    return values.map_blocks(function, *args, meta=function(values._meta, *args))


def _along_time(
    function: Callable[..., np.ndarray], data: xr.DataArray, axis: xr.DataArray | None, *args: Any
) -> xr.DataArray:
    """Apply a step of ``series``. ``axis`` takes the place of time, where the step changes it.

    A first argument that is a DataArray has the data's other dimensions and one of its own.
    """
    size = data.shape[-1] if axis is None else axis.size
    arrays = [data.data]
    if args and isinstance(args[0], xr.DataArray):
        arrays.append(args[0].transpose(*data.dims[:-1], ...).data)
        args = args[1:]
    if data.chunks is None:
        values = function(*map(np.asarray, arrays), *args)
    else:
        cells = data.chunks[:-1]
        arrays = [da.asarray(array).rechunk((*cells, -1)) for array in arrays]
        step = _Step(function, args)
        values = da.map_blocks(
            step,
            *arrays,
            chunks=(*cells, (size,)),
            meta=np.empty((0,) * data.ndim),
            name=f"{function.__name__}-{uuid.uuid4().hex}",
        )
    if axis is None:
        return data.copy(deep=False, data=values)
    coords = {k: c.variable for k, c in data.coords.items() if data.dims[-1] not in c.dims}
    coords[axis.dims[0]] = axis.variable
    return xr.DataArray(values, coords, (*data.dims[:-1], *axis.dims), data.name, data.attrs)


@dataclass(frozen=True, eq=False)
class _Step:
    function: Callable[..., np.ndarray]
    args: tuple[Any, ...]

    def __call__(self, *blocks: np.ndarray) -> np.ndarray:
        return self.function(*blocks, *self.args)


def _learn(out: Prepared, name: str, array: xr.DataArray, rehearse: bool) -> xr.DataArray:
    out.learned[name] = array if rehearse else array.copy(deep=False, data=settled(array.data))
    return out.learned[name]


def _take_anomalies(
    out: Prepared, options: PreparationOptions, stored: xr.Dataset | None, rehearse: bool
) -> None:
    time = require_dates(out.data[out.data.dims[-1]], "anomalies")
    season = seasons(time, "A climatology")
    if stored is not None:
        climatology = among(stored["climatology"], out.data, "climatology")
        if (climatology[SEASON].values % 100).any():
            season = (100 * time.dt.month + time.dt.day).values
    season = season - is_leap_day(time, season)
    if stored is None:
        base = within(time, options.base_period or ("", ""), "base_period")
        keys = xr.DataArray(
            np.unique(season[base]), dims=SEASON, attrs={"long_name": "100 * month + day"}
        )
        groups = [np.flatnonzero(base & (season == key)) for key in keys.values]
        means = _along_time(series.group_means, out.data, keys, groups, np.ones(len(groups)))
        climatology = _learn(out, "climatology", means, rehearse)
    known = climatology[SEASON].values
    if len(lacking := time.values[~np.isin(season, known)]):
        raise InputError(
            f"The climatology has no value for {str(lacking[0])[:10]}. "
            "It needs a base period of a whole year at least, with the data's time step."
        )
    out.data = _along_time(
        series.less_climatology, out.data, None, climatology, np.searchsorted(known, season)
    )


def _detrend(out: Prepared, own: bool, stored: xr.Dataset | None, rehearse: bool) -> None:
    """A series that is one curve loses its own line. One that is cut into years or maps loses the
    sample's line, which is kept."""
    days = days_since_1970(out.data[out.data.dims[-1]])
    if own:
        out.data = _along_time(series.less_own_trend, out.data, None, days)
        return
    if stored is None:
        terms = xr.DataArray(np.array(["value in 1970", "change per day"], object), dims=TREND_TERM)
        line = _learn(out, "trend", _along_time(series.trend, out.data, terms, days), rehearse)
    else:
        line = among(stored["trend"], out.data, "trend")
    out.data = _along_time(series.less_trend, out.data, None, line, days)


def _fold(out: Prepared, options: PreparationOptions, stored: xr.Dataset | None) -> None:
    time = require_dates(out.data[out.data.dims[-1]], "Folding into years")
    points = (
        None if stored is None else stored["day" if "day" in stored["weights"].dims else "month"]
    )
    folding = fold_years(time, options.first_month, points)
    point = str(folding.points.name)
    if clash := {"year", point} & {
        *out.data.dims[:-1],
        *(k for k, c in out.data.coords.items() if time.dims[0] not in c.dims),
    }:
        raise InputError(f"The data has a coordinate {clash.pop()!r} already. Rename it.")
    if out.along and set(out.along) - {time.dims[0], point, *out.data.dims[:-1]}:
        raise InputError(f"After folding, curves run along {point!r}. Leave along out.")
    others = [dim for dim in out.along or () if dim not in (time.dims[0], point, VARIABLE)]
    longest = options.max_gap if options.gaps == "interpolate" else 0
    out.data = _folded(out.data, folding, longest)
    out.unadjusted = None if out.unadjusted is None else _folded(out.unadjusted, folding, 0)
    out.along, out.partial_years = [*others, point], folding.years[~folding.whole].tolist()


def _folded(data: xr.DataArray, folding: Folding, longest: int) -> xr.DataArray:
    shape = int(folding.whole.sum()), folding.points.size
    axis = xr.DataArray(np.arange(shape[0] * shape[1]), dims="step_")
    flat = _along_time(_whole_years, data, axis, folding, longest).drop_vars("step_")
    years = ("year", folding.years[folding.whole], {"long_name": "year in which the curve begins"})
    coords = {**flat.coords, "year": years, folding.points.name: folding.points.variable}
    dims = (*flat.dims[:-1], "year", folding.points.name)
    return xr.DataArray(
        flat.data.reshape(*flat.shape[:-1], *shape), coords, dims, data.name, data.attrs
    )


def _whole_years(values: np.ndarray, folding: Folding, longest: int) -> np.ndarray:
    out = series.take_or_missing(values, folding.index.ravel())
    if longest:
        out = series.interpolate(out, np.arange(out.shape[-1]), longest)
    return out[..., np.repeat(folding.whole, folding.points.size)]
