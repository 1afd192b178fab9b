"""The preparation, in its fixed order, and what of it a result keeps for new data.

Fill values, box, time range, regional mean, monthly means, anomalies, detrending, folding, gaps.
The steps along time work on stripes of whole series. Each pass applies them anew, which costs less
than storing what they give.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from rhd_dask.curves.alignment import select_cells
from rhd_dask.curves.axes import Axes, holds_dates
from rhd_dask.curves.calendars import (
    days_since_1970,
    is_leap_day,
    require_dates,
    season_days,
    season_keys,
    within,
)
from rhd_dask.curves.notes import note
from rhd_dask.curves.shaping import VARIABLE
from rhd_dask.curves.source import BaseTimes, Source
from rhd_dask.engine.plan import SMALL_ROWS
from rhd_dask.engine.resources import Resources
from rhd_dask.engine.tasks import persist_array
from rhd_dask.engine.view import RowView, Storage
from rhd_dask.errors import InputError
from rhd_dask.fpca.fill_values import check_fill_values
from rhd_dask.options import PreparationOptions
from rhd_dask.prepare import region, series
from rhd_dask.prepare.folding import PERIOD_DAYS, fold_days, fold_years, folded, months_of
from rhd_dask.prepare.region import regional_mean
from rhd_dask.prepare.whole_series import WholeSeries

SEASON, TREND_TERM = "season", "trend_term"
_SPAN = "span_days"  # the attribute of the seasons, where each spans several days
_FEWEST_VALUES = 2  # in a mean of the climatology; less its only value, an anomaly would be 0
_HELD_BYTES = 2**28  # of the seasons of a stored climatology that a few new maps need


@dataclass(eq=False)
class PreparedSeries:
    """The data as the steps so far have left it. Each step along time updates it in place."""

    series: WholeSeries  # whole only after a step along time
    axes: Axes
    along: Sequence[str] | None
    storage: Storage
    stored: Mapping[str, np.ndarray]  # further variables of the result
    view: RowView | None = None  # of the input, where it was cut into whole series
    subtracted: dict[str, xr.DataArray] = field(default_factory=dict)  # climatology and trend
    partial_years: list[int] = field(default_factory=list)
    unadjusted: WholeSeries | None = None  # before anomalies and detrending
    base: BaseTimes | None = None

    @property
    def data(self) -> xr.DataArray:
        return self.series.data

    @property
    def time(self) -> xr.DataArray:
        return self.data[self.data.dims[-1]]


def prepare(
    source: Source,
    along: Sequence[str] | None,
    options: PreparationOptions,
    sample: xr.Dataset | None = None,
    *,
    dry_run: bool = False,
) -> PreparedSeries:
    """Apply the steps to a sample or, given the ``sample``'s result, to new data.

    A dry run reads no values: its shapes and coordinates are right, and its values are not.
    """
    data, axes = _select(source, along, options), source.axes
    stored: Mapping[str, np.ndarray] = {}
    if options.regional_mean:
        time, packed = _time_dimension(source, along), Storage(source.storage.packings)
        data, stored = regional_mean(data, axes, time, packed, sample, dry_run)
    storage = replace(source.storage, chunk_bytes=_chunk_bytes(data))
    steps = options.monthly, options.anomalies, options.detrend, options.fold
    if not (any(steps) or options.gaps == "interpolate"):
        return PreparedSeries(WholeSeries(data), axes, along, storage, stored)

    time = _time_dimension(source, along)
    whole, view = _whole_series(
        _sorted_by(data, time).transpose(..., time), storage, options, dry_run
    )
    # The input is read by then, so only the size of its chunks still matters, to the plan.
    out = PreparedSeries(whole, axes, along, Storage(chunk_bytes=storage.chunk_bytes), stored, view)
    blurs = options.monthly or options.anomalies or options.detrend
    if blurs and sample is None and not (dry_run or options.regional_mean):
        check_fill_values(whole.stripes or whole.data.values)
    if options.monthly:
        require_dates(axes, "monthly")
        months, month, fewest = months_of(out.time)
        runs = series.group_runs(month)
        out.series = out.series.then(series.group_means, runs, fewest, axis=months)
    out.unadjusted = out.series
    if options.anomalies:
        require_dates(axes, "anomalies")
        if sample is None:
            _take_anomalies(out, options.base_period, dry_run)
        else:
            _subtract_stored_climatology(out, sample)
    if options.detrend:
        series_is_curve = not options.fold and (not along or time in along)
        _detrend(out, series_is_curve, sample, dry_run)
    if options.fold:
        _fold(out, options, sample)
    elif options.gaps == "interpolate":
        out.series = out.series.then(series.interpolate, days_since_1970(out.time), options.max_gap)
    return out


def _select(
    source: Source, along: Sequence[str] | None, options: PreparationOptions
) -> xr.DataArray:
    """Apply the steps that only leave values out: fill values, box and time range."""
    data, axes = source.array, source.axes
    if options.fill_values:
        data = data.copy(deep=False, data=_blockwise(_fills_as_nan, data.data, options.fill_values))
    if options.box or options.region:
        data = region.select_box(data, axes, options.box or region.REGIONS[str(options.region)])
    if not (
        options.time_range or options.regional_mean or (options.gaps == "estimate" and axes.time)
    ):
        return data
    time = _time_dimension(source, along)
    data = _sorted_by(data, time)
    if options.time_range:
        inside = np.flatnonzero(within(data[time], options.time_range, "time_range"))
        data = data.isel({time: slice(inside[0], inside[-1] + 1)})
    return data


def _time_dimension(source: Source, along: Sequence[str] | None) -> str:
    """The input's time; failing that, the one dimension that curves run along, or the last."""
    dims = source.array.dims
    time = source.axes.time or (along[0] if along else str(dims[-1]))
    is_place = not along and time in source.axes.horizontal_dims(source.array)
    if time not in dims or (source.axes.time is None and (is_place or len(along or ()) > 1)):
        raise InputError(
            f"The preparation needs a time dimension; the data has {dims}. Name time's with along "
            "(--along)."
        )
    return time


def _sorted_by(data: xr.DataArray, time: str) -> xr.DataArray:
    """Sort by dates or numbers. Names keep the order that they came in."""
    sortable = time in data.indexes and (holds_dates(data[time]) or data[time].dtype.kind in "fiu")
    if sortable and not data.indexes[time].is_monotonic_increasing:
        return data.sortby(time)
    return data


def _whole_series(
    data: xr.DataArray, storage: Storage, options: PreparationOptions, dry_run: bool
) -> tuple[WholeSeries, RowView | None]:
    """Bring each series, along the last axis, into one chunk; with the view that did it, if any."""
    if data.chunks is None:
        return WholeSeries(data), None
    if data.ndim == 1:
        return WholeSeries(data.chunk(-1)), None
    # A stripe's curves, of which folding makes one for each period, must fit a block of scores.
    n_periods = 1
    if options.fold:
        days = np.ptp(days_since_1970(data[data.dims[-1]]))
        n_periods = int(days // PERIOD_DAYS.get(options.fold, 360)) + 1
    most_rows = max(SMALL_ROWS // n_periods, 1)
    view = RowView(data.data, data.ndim - 1, Resources.available().stripe_bytes, most_rows, storage)
    return WholeSeries.of(data, view, dry_run), view


def _chunk_bytes(data: xr.DataArray) -> int:
    return math.prod(data.data.chunksize) * data.dtype.itemsize if data.chunks else 0


def _fills_as_nan(values: np.ndarray, fill_values: tuple[float, ...]) -> np.ndarray:
    """Replace fill values by NaN.

    They match to float32's precision; the huge ones, to the three digits that people know.
    """
    out = values.astype(np.float32 if values.dtype == np.float32 else float)
    for fill in fill_values:
        tolerance = 2e-3 if abs(fill) >= 1e19 else 2e-7
        out[np.isclose(out, np.float64(fill), rtol=tolerance, atol=0)] = np.nan
    return out


def _blockwise(function: Callable[..., np.ndarray], values: Any, *args: Any) -> Any:
    if not isinstance(values, da.Array):
        return function(values, *args)
    return values.map_blocks(function, *args, meta=function(values._meta, *args))


def _record(out: PreparedSeries, name: str, array: xr.DataArray, dry_run: bool) -> None:
    """Keep a field for the result. From a copy of the input it is computed when it is written: a
    daily climatology can be larger than the workers' memory."""
    later = dry_run or (out.view is not None and out.view.striping is not None)
    out.subtracted[name] = (
        array if later else array.copy(deep=False, data=persist_array(array.data))
    )


def _take_anomalies(out: PreparedSeries, period: tuple[str, ...] | None, dry_run: bool) -> None:
    """Work out a climatology, record it and subtract it."""
    time, days = out.time, season_days(out.time)
    season, base = season_keys(time, days), within(time, period or ("", ""), "base_period")
    known, counts = np.unique(season[base], return_counts=True)
    place = _places(season, known, time)
    if (counts < _FEWEST_VALUES).mean() > 0.1:
        raise InputError(
            f"The climatology would rest on one value at {(counts < _FEWEST_VALUES).sum():,} of "
            f"its {len(known):,} times of the year, whose anomaly would be 0 whatever happened. "
            "It needs two whole years at least: pass a longer record or base period "
            "(--base-period), or leave anomalies out."
        )
    if (n_lost := (counts[place] < _FEWEST_VALUES).sum()) > 0:
        note(f"times that are missing, as their climatology has one value: {n_lost:,}")
    attrs: dict[str, Any] = {"long_name": "100 * month + day"}
    if days:
        note(f"the climatology has a mean for each {days} days of the year")
        attrs = {"long_name": "first day of the year in the span", _SPAN: days}
    out.base = BaseTimes(time[base], days)
    keys = xr.DataArray(known, dims=SEASON, attrs=attrs)
    base_runs = series.group_runs(np.where(base, place, -1))
    fewest = np.full(len(known), float(_FEWEST_VALUES))
    means = out.series.then(series.group_means, base_runs, fewest, axis=keys)
    _record(out, "climatology", means.data, dry_run)
    runs = series.group_runs(place)
    out.series = out.series.then(series.less_own_climatology, base_runs, fewest, runs)


def _subtract_stored_climatology(out: PreparedSeries, sample: xr.Dataset) -> None:
    time, climatology = out.time, select_cells(sample["climatology"], out.data, out.axes)
    known, days = climatology[SEASON].values, int(sample[SEASON].attrs.get(_SPAN, 0))
    season = season_keys(time, days)
    if not days and (known % 100).any():  # a few new days may look like months
        season = (100 * time.dt.month + time.dt.day).values
        season = season - is_leap_day(time, season)
    needed, place = np.unique(_places(season, known, time), return_inverse=True)
    if len(needed) * climatology[..., 0].nbytes <= min(_HELD_BYTES, climatology.nbytes // 2):
        climatology = climatology.isel({SEASON: needed})  # so that no pass reads it all again
        climatology = climatology.copy(deep=False, data=persist_array(climatology.data))
    else:
        place = needed[place]
    out.series = out.series.then(series.less_climatology, climatology, series.group_runs(place))


def _places(season: np.ndarray, known: np.ndarray, time: xr.DataArray) -> np.ndarray:
    """The place of each time's season in the climatology."""
    if len(lacking := time.values[~np.isin(season, known)]):
        raise InputError(
            f"The climatology has no value for {str(lacking[0])[:10]}. "
            "It needs a base period of two whole years at least, with the data's time step."
        )
    return np.searchsorted(known, season)


def _detrend(
    out: PreparedSeries, series_is_curve: bool, sample: xr.Dataset | None, dry_run: bool
) -> None:
    """Subtract a line from each series.

    A series that is one curve loses its own line. One that is cut into years or maps loses the
    sample's line, which is recorded.
    """
    days = days_since_1970(out.time)
    if sample is not None and not series_is_curve:
        line = select_cells(sample["trend"], out.data, out.axes)
        out.series = out.series.then(series.less_trend, line, days)
        return
    if not series_is_curve:
        terms = xr.DataArray(np.array(["value in 1970", "change per day"], object), dims=TREND_TERM)
        _record(out, "trend", out.series.then(series.trend, days, axis=terms).data, dry_run)
    out.series = out.series.then(series.less_own_trend, days)


def _fold(out: PreparedSeries, options: PreparationOptions, sample: xr.Dataset | None) -> None:
    """Cut each series into periods, on the points of the sample if there is one."""
    require_dates(out.axes, f"Folding into {options.fold}s")
    time, stored = out.time, None if sample is None else sample[sample["weights"].dims[-1]]
    if options.fold == "year":
        folding = fold_years(time, options.first_month, stored)
        out.axes = out.axes.without_time()
        out.partial_years = folding.periods.values[~folding.whole].tolist()
    else:
        folding = fold_days(time, str(options.fold), stored)
        period = str(folding.periods.name)
        if "time" in out.data.dims[:-1]:  # a frame's columns are named so, and these are series
            out.series, out.unadjusted = (
                replace(own, data=own.data.rename(time="series"))
                for own in (out.series, out.unadjusted or out.series)
            )
        out.axes = replace(out.axes, time=period, time_coordinate=period)
    point = str(folding.points.name)
    if clash := {folding.periods.name, point} & {
        *out.data.dims[:-1],
        *(k for k, c in out.data.coords.items() if time.dims[0] not in c.dims),
    }:
        raise InputError(f"The data has a coordinate {clash.pop()!r} already. Rename it.")
    if out.along and set(out.along) - {time.dims[0], point, *out.data.dims[:-1]}:
        raise InputError(f"After folding, curves run along {point!r}. Leave along out.")
    others = [dim for dim in out.along or () if dim not in (time.dims[0], point, VARIABLE)]
    longest = options.max_gap if options.gaps == "interpolate" else 0
    out.series = folded(out.series, folding, longest)
    out.unadjusted = None if out.unadjusted is None else folded(out.unadjusted, folding, 0)
    out.along = [*others, point]
