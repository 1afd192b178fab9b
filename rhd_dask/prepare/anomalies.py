"""The steps that subtract a climatology or a trend from whole series."""

import re
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
import xarray as xr

from rhd_dask.curves.alignment import select_cells
from rhd_dask.curves.calendars import (
    days_since_1970,
    is_leap_day,
    places_in_year,
    require_dates,
    season_days,
    season_keys,
    within,
)
from rhd_dask.curves.curves import Curves
from rhd_dask.curves.notes import note, warn_data
from rhd_dask.engine.storing import Saved
from rhd_dask.engine.tasks import persist_array
from rhd_dask.errors import InputError
from rhd_dask.prepare import series
from rhd_dask.prepare.step import Step, fit_steps
from rhd_dask.prepare.whole_series import along_time, time_dimension, times_of

SEASON, TREND_TERM = "season", "trend_term"
_SPAN = "span_days"  # the attribute of the seasons, where each spans several days
_FEWEST_VALUES = 2  # in a mean of the climatology; less its only value, an anomaly would be 0
_HELD_BYTES = 2**28  # of the seasons of a stored climatology that a few new maps need


class BaseTimes(NamedTuple):
    """What a climatology was taken over."""

    times: xr.DataArray
    season_days: int  # that each of its means spans; 0 for one date or month


@dataclass(frozen=True, eq=False)
class Anomalies(Step):
    """Subtract the sample's mean for each time of the year."""

    base_period: tuple[str, ...] | None
    window_days: int | None = None  # that the means are smoothed over
    climatology: xr.DataArray | None = None  # (..., season)
    base: BaseTimes | None = None  # the outlier rule needs it during the fit, and stores its part

    def fit(self, sample: Curves) -> tuple[Self, Curves]:
        require_dates(sample.axes, "anomalies")
        if sample.base is not None:
            return sample.base, sample.base.apply(replace(sample, base=None))
        time = times_of(sample)
        days = season_days(time)
        season = season_keys(time, days)
        base = within(time, self.base_period or ("", ""), "base_period")
        known, counts = np.unique(season[base], return_counts=True)
        place = _places(season, known, time)
        if (counts < _FEWEST_VALUES).mean() > 0.1:
            raise InputError(
                f"The climatology would rest on one value at {(counts < _FEWEST_VALUES).sum():,} "
                f"of its {len(known):,} times of the year, whose anomaly would be 0 whatever "
                "happened. It needs two whole years at least: pass a longer record or base period "
                "(--base-period), or leave anomalies out."
            )
        _warn_if_cut_short(self.base_period or ("", ""), time[base])
        if (n_lost := (counts[place] < _FEWEST_VALUES).sum()) > 0:
            note(f"times that are missing, as their climatology has one value: {n_lost:,}")
        attrs: dict[str, Any] = {"long_name": "100 * month + day"}
        if days:
            note(f"the climatology has a mean for each {days} days of the year")
            attrs = {"long_name": "first day of the year in the span", _SPAN: days}
        keys = xr.DataArray(known, dims=SEASON, attrs=attrs)
        base_runs = series.group_runs(np.where(base, place, -1))
        fewest = np.full(len(known), float(_FEWEST_VALUES))
        how = base_runs, fewest, _window(self.window_days, time, known, days)
        means = along_time(sample, series.own_climatology, *how, axis=keys)
        fitted = replace(self, climatology=_kept(means), base=BaseTimes(time[base], days))
        runs = series.group_runs(place)
        return fitted, along_time(sample, series.less_own_climatology, *how, runs)

    def apply(self, curves: Curves) -> Curves:
        require_dates(curves.axes, "anomalies")
        time, climatology = times_of(curves), _at_cells(self.climatology, "climatology", curves)
        needed, place = np.unique(_places_in(climatology, time), return_inverse=True)
        n_bytes = len(needed) * climatology[..., 0].nbytes
        if n_bytes <= min(_HELD_BYTES, climatology.nbytes // 2) and not curves.dry_run:
            climatology = climatology.isel({SEASON: needed})  # so that no pass reads it all again
            climatology = climatology.copy(deep=False, data=persist_array(climatology.data))
        else:
            place = needed[place]
        return along_time(curves, series.less_climatology, climatology, series.group_runs(place))

    def seasons(self, maps: Curves) -> np.ndarray:
        """The place in the climatology of each time of some prepared maps."""
        assert self.climatology is not None
        return _places_in(self.climatology, maps.labels[str(maps.axes.time)])

    def subtracted(self, maps: Curves, points: np.ndarray) -> np.ndarray:
        """(points, maps): what prepared maps have lost at a few flat points."""
        time_last = maps.with_data(maps.data.transpose(..., maps.axes.time))
        climatology = _at_cells(self.climatology, "climatology", time_last)
        needed, place = np.unique(self.seasons(maps), return_inverse=True)
        cells = zip(maps.along, np.unravel_index(points, maps.grid.shape), strict=True)
        means = climatology.variable.isel(
            {SEASON: needed} | {dim: xr.Variable("<point>", at) for dim, at in cells}
        ).compute()
        each = means.isel({SEASON: xr.Variable(maps.axes.time, place)})
        return each.set_dims({"<point>": len(points), **maps.labels.sizes}).values.reshape(
            len(points), -1
        )

    def save(self) -> Saved:
        return Saved({"climatology": self.climatology})

    def load(self, result: xr.Dataset) -> Self:
        return replace(self, climatology=result.get("climatology"))


@dataclass(frozen=True)
class BaseBeyondRange(Step):
    """Fit the climatology to the whole input, where the time range would cut its base period."""

    time_range: tuple[str, ...]
    base_period: tuple[str, ...]
    steps: tuple[Step, ...]  # from the opened input to the anomalies of the base period

    def fit(self, sample: Curves) -> tuple[Self, Curves]:
        require_dates(sample.axes, "anomalies")
        time = sample.data[time_dimension(sample)]
        kept = within(time, self.time_range, "time_range")
        if kept[within(time, self.base_period, "base_period")].all():
            return self, sample
        note("the climatology is that of the whole base period, which the time range does not hold")
        return self, replace(sample, base=fit_steps(self.steps, sample)[0][-1])

    def apply(self, curves: Curves) -> Curves:
        return curves


def _warn_if_cut_short(base_period: tuple[str, ...], times: xr.DataArray) -> None:
    years = times.dt.year.values[[0, -1]]
    first, last = (re.match(r"\d{1,4}", end) for end in base_period)
    if (first and int(first[0]) < years[0]) or (last and int(last[0]) > years[1]):
        warn_data(
            f"The base period is {' to '.join(base_period)}, and the data has only {years[0]} to "
            f"{years[1]} of it, so the climatology is of those years. Pass the other years too, or "
            f"--base-period {years[0]},{years[1]}."
        )


def _window(
    width: int | None, time: xr.DataArray, known: np.ndarray, days: int
) -> series.Window | None:
    """The running mean over ``width`` days, for seasons with the ``known`` keys."""
    if width is None or width == 1:
        return None
    if not days and not (known % 100).any():
        raise InputError(
            "climatology_window smooths a daily climatology, and the data is monthly. Leave it out."
        )
    if width <= (step := round(np.median(np.diff(days_since_1970(time))))):
        raise InputError(
            f"climatology_window={width} would smooth nothing, as the data has a value every "
            f"{step} days. Widen it, or leave it out."
        )
    return series.Window.of(width / (days or 1), *places_in_year(known, days, time.dt.calendar))


def _places_in(climatology: xr.DataArray, time: xr.DataArray) -> np.ndarray:
    """The place of each new time's season in a fitted climatology."""
    known, days = climatology[SEASON].values, int(climatology[SEASON].attrs.get(_SPAN, 0))
    season = season_keys(time, days)
    if not days and (known % 100).any():  # a few new days may look like months
        season = (100 * time.dt.month + time.dt.day).values
        season = season - is_leap_day(time, season)
    return _places(season, known, time)


def _places(season: np.ndarray, known: np.ndarray, time: xr.DataArray) -> np.ndarray:
    """The place of each time's season in the climatology."""
    if len(lacking := time.values[~np.isin(season, known)]):
        raise InputError(
            f"The climatology has no value for {str(lacking[0])[:10]}. "
            "It needs a base period of two whole years at least, with the data's time step."
        )
    return np.searchsorted(known, season)


@dataclass(frozen=True, eq=False)
class Detrend(Step):
    """Subtract a line from each series.

    A series that is one curve loses its own line. One that is cut into periods or maps loses the
    sample's line.
    """

    is_cut_into_periods: bool
    trend: xr.DataArray | None = None  # (..., trend_term)

    def fit(self, sample: Curves) -> tuple[Self, Curves]:
        days, trend = days_since_1970(times_of(sample)), None
        if not self._series_is_curve(sample):
            names = np.array(["value in 1970", "change per day"], object)
            terms = xr.DataArray(names, dims=TREND_TERM)
            trend = _kept(along_time(sample, series.trend, days, axis=terms))
        return replace(self, trend=trend), along_time(sample, series.less_own_trend, days)

    def apply(self, curves: Curves) -> Curves:
        days = days_since_1970(times_of(curves))
        if self._series_is_curve(curves):
            return along_time(curves, series.less_own_trend, days)
        return along_time(curves, series.less_trend, _at_cells(self.trend, "trend", curves), days)

    def _series_is_curve(self, whole: Curves) -> bool:
        runs_along_time = not whole.along or whole.data.dims[-1] in whole.along
        return runs_along_time and not self.is_cut_into_periods

    def save(self) -> Saved:
        return Saved({} if self.trend is None else {"trend": self.trend})

    def load(self, result: xr.Dataset) -> Self:
        return replace(self, trend=result.get("trend"))


def _kept(field: Curves) -> xr.DataArray:
    """Compute a field for the result now, unless the input was copied to scratch files.

    Then it is computed as it is written: a daily climatology can exceed the workers' memory.
    """
    views = field.provenance.views
    if field.dry_run or (views and views[-1].striping is not None):
        return field.data
    return field.data.copy(deep=False, data=persist_array(field.data.data))


def _at_cells(field: xr.DataArray | None, name: str, curves: Curves) -> xr.DataArray:
    """A stored field at the cells of new series."""
    if field is None:
        raise InputError(f"The result lacks the {name} that new curves need. Pass it whole.")
    return select_cells(field, curves.data, curves.axes)
