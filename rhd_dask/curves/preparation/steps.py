"""The preparation, in its fixed order, and what of it a result keeps for new data.

Fill values, box, time range, regional mean, monthly means, anomalies, detrending, folding, gaps.
The steps along time work on stripes of whole series. Each pass applies them anew, which costs less
than storing what they give.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from rhd_dask.curves.axes import holds_dates, time_dimension
from rhd_dask.curves.calendars import days_since_1970, is_leap_day, require_dates, seasons, within
from rhd_dask.curves.preparation import region, series
from rhd_dask.curves.preparation.whole_series import WholeSeries
from rhd_dask.curves.preparation.years import Folding, fold_years, months_of
from rhd_dask.curves.shaping import VARIABLE, among
from rhd_dask.errors import InputError
from rhd_dask.options import PreparationOptions
from rhd_dask.stages.matrix import RowView, Storage
from rhd_dask.stages.plan import SMALL_ROWS, Resources
from rhd_dask.stages.tasks import persisted

SEASON, TREND_TERM = "season", "trend_term"


@dataclass(eq=False)
class Prepared:
    series: WholeSeries  # whole only after a step along time
    along: Sequence[str] | None
    storage: Storage
    view: RowView | None = None  # of the input, where it was cut into whole series
    learned: dict[str, xr.DataArray] = field(default_factory=dict)  # climatology and trend
    partial_years: list[int] = field(default_factory=list)
    unadjusted: WholeSeries | None = None  # before anomalies and detrending

    @property
    def data(self) -> xr.DataArray:
        return self.series.data

    @property
    def time(self) -> xr.DataArray:
        return self.data[self.data.dims[-1]]


def prepare(
    data: xr.DataArray,
    storage: Storage,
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
        return Prepared(WholeSeries(data), along, replace(storage, chunk_bytes=_chunk_bytes(data)))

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
        data = region.regional_mean(data, time, Storage(storage.packings), rehearse)
    if not by_series:
        return Prepared(WholeSeries(data), along, replace(storage, chunk_bytes=_chunk_bytes(data)))

    data, read_already = data.transpose(..., time), Storage(chunk_bytes=_chunk_bytes(data))
    if data.chunks is None or data.ndim == 1:
        out = Prepared(
            WholeSeries(data if data.chunks is None else data.chunk(-1)), along, read_already
        )
    else:
        # A stripe's curves, of which folding makes one for each year, must fit a block of scores.
        n_years = np.ptp(days_since_1970(data[time])) // 360 + 1 if options.fold else 1
        stripe_bytes, most_rows = Resources.available().stripe_bytes, SMALL_ROWS // int(n_years)
        view = RowView(data.data, data.ndim - 1, stripe_bytes, max(most_rows, 1), storage)
        out = Prepared(WholeSeries.of(data, view, rehearse), along, read_already, view)
    if options.monthly:
        months, month, fewest = months_of(require_dates(out.time, "monthly"))
        runs = series.group_runs(month)
        out.series = out.series.then(series.group_means, runs, fewest, axis=months)
    out.unadjusted = out.series
    own_trend = not options.fold and (not along or time in along)
    if options.anomalies:
        _take_anomalies(out, options, stored, rehearse)
    if options.detrend:
        _detrend(out, own_trend, stored, rehearse)
    if options.fold:
        _fold(out, options, stored)
    elif options.gaps == "interpolate":
        out.series = out.series.then(series.interpolate, days_since_1970(out.time), options.max_gap)
    return out


def _chunk_bytes(data: xr.DataArray) -> int:
    return math.prod(data.data.chunksize) * data.dtype.itemsize if data.chunks else 0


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


def _learn(out: Prepared, name: str, array: xr.DataArray, rehearse: bool) -> None:
    """Keep a field for the result. From a copy of the input it is computed when it is written: a
    daily climatology can be larger than the workers' memory."""
    later = rehearse or (out.view is not None and out.view.cutting is not None)
    out.learned[name] = array if later else array.copy(deep=False, data=persisted(array.data))


def _take_anomalies(
    out: Prepared, options: PreparationOptions, stored: xr.Dataset | None, rehearse: bool
) -> None:
    time = require_dates(out.time, "anomalies")
    season = seasons(time, "A climatology")
    if stored is not None:
        climatology = among(stored["climatology"], out.data, "climatology")
        known = climatology[SEASON].values
        if (known % 100).any():
            season = (100 * time.dt.month + time.dt.day).values
    season = season - is_leap_day(time, season)
    if stored is None:
        base = within(time, options.base_period or ("", ""), "base_period")
        known = np.unique(season[base])
    if len(lacking := time.values[~np.isin(season, known)]):
        raise InputError(
            f"The climatology has no value for {str(lacking[0])[:10]}. "
            "It needs a base period of a whole year at least, with the data's time step."
        )
    place = np.searchsorted(known, season)
    runs = series.group_runs(place)
    if stored is not None:
        out.series = out.series.then(series.less_climatology, climatology, runs)
        return
    keys = xr.DataArray(known, dims=SEASON, attrs={"long_name": "100 * month + day"})
    base_runs = series.group_runs(np.where(base, place, -1))
    means = out.series.then(series.group_means, base_runs, np.ones(len(known)), axis=keys)
    _learn(out, "climatology", means.data, rehearse)
    out.series = out.series.then(series.less_own_climatology, base_runs, len(known), runs)


def _detrend(out: Prepared, own: bool, stored: xr.Dataset | None, rehearse: bool) -> None:
    """A series that is one curve loses its own line. One that is cut into years or maps loses the
    sample's line, which is kept."""
    days = days_since_1970(out.time)
    if stored is not None and not own:
        line = among(stored["trend"], out.data, "trend")
        out.series = out.series.then(series.less_trend, line, days)
        return
    if not own:
        terms = xr.DataArray(np.array(["value in 1970", "change per day"], object), dims=TREND_TERM)
        _learn(out, "trend", out.series.then(series.trend, days, axis=terms).data, rehearse)
    out.series = out.series.then(series.less_own_trend, days)


def _fold(out: Prepared, options: PreparationOptions, stored: xr.Dataset | None) -> None:
    time = require_dates(out.time, "Folding into years")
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
    out.series = _folded(out.series, folding, longest)
    out.unadjusted = None if out.unadjusted is None else _folded(out.unadjusted, folding, 0)
    out.along, out.partial_years = [*others, point], folding.years[~folding.whole].tolist()


def _folded(whole: WholeSeries, folding: Folding, longest: int) -> WholeSeries:
    shape = int(folding.whole.sum()), folding.points.size
    axis = xr.DataArray(np.arange(shape[0] * shape[1]), dims="step_")
    whole = whole.then(_whole_years, folding, longest, axis=axis)
    flat = whole.data.drop_vars("step_")
    years = ("year", folding.years[folding.whole], {"long_name": "year in which the curve begins"})
    coords = {**flat.coords, "year": years, folding.points.name: folding.points.variable}
    dims = (*flat.dims[:-1], "year", folding.points.name)
    values = flat.data.reshape(*flat.shape[:-1], *shape)
    data = xr.DataArray(values, coords, dims, flat.name, flat.attrs)
    return WholeSeries(data, whole.stripes and whole.stripes.split_rows(shape[0]))


def _whole_years(values: np.ndarray, folding: Folding, longest: int) -> np.ndarray:
    out = series.take_or_missing(values, folding.index.ravel())
    if longest:
        out = series.interpolate(out, np.arange(out.shape[-1]), longest)
    return out[..., np.repeat(folding.whole, folding.points.size)]
