"""The option ``fold``: cutting series into a curve for each year, week or day.

Days, and weeks that begin on Monday, follow the local clock.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import cftime
import numpy as np
import xarray as xr

from rhd_dask.curves.calendars import (
    SKIPPED_HOUR,
    days_since_1970,
    is_hour_of_change,
    is_leap_day,
    require_dates,
    seasons,
)
from rhd_dask.curves.curves import VARIABLE, Curves
from rhd_dask.curves.labels import clock_seconds, clock_text, label_texts
from rhd_dask.curves.notes import listed, note, warn_data
from rhd_dask.curves.weights import FOLDED
from rhd_dask.errors import InputError
from rhd_dask.prepare import series
from rhd_dask.prepare.step import Step
from rhd_dask.prepare.whole_series import along_time, times_of

PERIOD_DAYS = {"day": 1, "week": 7, "year": 360}
"""The fewest days that a period has, in any calendar."""


class NoWholePeriod(InputError):
    """There is nothing to fold yet."""


@dataclass(frozen=True, eq=False)
class Cuts:
    """Where each point of each period lies on the time axis."""

    periods: xr.DataArray
    points: xr.DataArray
    index: np.ndarray  # (periods, points) into the time axis; -1 where that lacks the time
    whole: np.ndarray  # (periods,) false for one that is left out, such as a partial first one
    skipped: Sequence[slice] = ()  # hours of the flat index that no clock showed


@dataclass(frozen=True, eq=False)
class CutIntoPeriods(Step):
    """Reshape whole series to (..., period, point). New series get the points of the sample."""

    unit: str
    first_month: int
    longest_gap: int  # gaps of up to so many steps are bridged
    points: xr.DataArray | None = None

    def fit(self, sample: Curves) -> tuple[Self, Curves]:
        sample = self.apply(sample)
        return replace(self, points=times_of(sample)), sample

    def apply(self, curves: Curves) -> Curves:
        require_dates(curves.axes, f"Folding into {self.unit}s")
        time, unadjusted = times_of(curves), curves.unadjusted or curves
        if self.unit == "year":
            cuts, axes = cut_years(time, self.first_month, self.points), curves.axes.without_time()
            partial_years = cuts.periods.values[~cuts.whole].tolist()
            curves = curves.with_attrs(partial_years=", ".join(map(str, partial_years)))
        else:
            cuts = cut_days(time, self.unit, self.points)
            period = str(cuts.periods.name)
            axes = replace(curves.axes, time=period, time_coordinate=period)
            if "time" in curves.data.dims[:-1]:  # a frame's columns have that name, and are series
                curves, unadjusted = (
                    replace(each, data=each.data.rename(time="series"))
                    for each in (curves, unadjusted)
                )
        return replace(
            _reshaped(curves, cuts, self.longest_gap),
            axes=axes,
            along=_along_periods(curves, cuts),
            unadjusted=_reshaped(unadjusted, cuts, 0),
        )

    def load(self, result: xr.Dataset) -> Self:
        return replace(self, points=result[result["weights"].dims[-1]])


def _along_periods(whole: Curves, cuts: Cuts) -> tuple[str, ...]:
    """The dimensions that curves run along once the series are cut."""
    (*cells, time), point = whole.data.dims, str(cuts.points.name)
    if set(whole.along) - {time, point, *cells}:
        raise InputError(f"After folding, curves run along {point!r}. Leave along out.")
    return (*(dim for dim in whole.along if dim not in (time, point, VARIABLE)), point)


def _reshaped(whole: Curves, cuts: Cuts, longest_gap: int) -> Curves:
    periods, points = cuts.periods[cuts.whole], cuts.points
    *cells, time = whole.data.dims
    others = [name for name, c in whole.data.coords.items() if time not in c.dims]
    if clash := {periods.name, points.name} & {*cells, *others}:
        raise InputError(f"The data has a coordinate {clash.pop()!r} already. Rename it.")
    axis = xr.DataArray(np.arange(periods.size * points.size), dims="step_")
    steps = cuts.index.ravel(), np.repeat(cuts.whole, points.size), cuts.skipped
    whole = along_time(whole, _whole_periods, *steps, longest_gap, axis=axis)
    flat = whole.data.drop_vars("step_")
    coords = {**flat.coords, periods.name: periods.variable, points.name: points.variable}
    values = flat.data.reshape(*flat.shape[:-1], periods.size, points.size)
    data = xr.DataArray(values, coords, (*cells, periods.name, points.name), flat.name, flat.attrs)
    return replace(whole, data=data, rows=whole.rows and whole.rows.split_rows(periods.size))


def _whole_periods(
    values: np.ndarray, index: np.ndarray, kept: np.ndarray, skipped: Sequence[slice], longest: int
) -> np.ndarray:
    wanted = index[kept]
    if not (skipped or longest) and wanted[0] >= 0 and (np.diff(wanted) == 1).all():
        return values[..., wanted[0] : wanted[-1] + 1].astype(float)  # a record without holes
    out = series.take_or_missing(values, index)
    for hour in skipped:
        line = np.linspace(
            out[..., hour.start - 1], out[..., hour.stop], len(index[hour]) + 2, axis=-1
        )
        out[..., hour] = line[..., 1:-1]
    if longest:
        out = series.interpolate(out, np.arange(out.shape[-1]), longest)
    return out[..., kept]


def cut_years(time: xr.DataArray, first_month: int, stored: xr.DataArray | None) -> Cuts:
    """Work out how times fold into years. ``stored`` are the points of a sample's year, if any.

    A year is named for the calendar year in which it begins. 29 February is dropped.
    """
    season = seasons(time, "Folding into years")
    if stored is not None and stored.name == "day" and not (season % 100).any():
        season = season + time.dt.day.values  # too few days to be told from months
    steps = np.flatnonzero(~is_leap_day(time, season))
    season = season[steps]
    year = time.dt.year.values[steps] - (season // 100 < first_month)
    slots = np.unique(season)
    if stored is not None:
        slots = np.array(
            [
                int(str(v).replace("-", "")) * (100 if stored.name == "month" else 1)
                for v in stored.values
            ]
        )
        if not np.isin(season, slots).all():
            raise InputError(
                f"The new data has other times of the year than the {len(slots)} {stored.name}s "
                "of the stored curves. Give it the same time step and calendar."
            )
    turn = lambda key: (key - 100 * first_month) % 1200  # noqa: E731
    slots = slots[np.argsort(turn(slots))]
    years = np.arange(year.min(), year.max() + 1)
    index = np.full((len(years), len(slots)), -1)
    index[year - years[0], np.searchsorted(turn(slots), turn(season))] = steps
    whole = np.ones(len(years), bool)
    whole[0] &= index[0, 0] >= 0
    whole[-1] &= index[-1, -1] >= 0
    if not whole.any():
        raise NoWholePeriod(
            f"The data holds no complete year that begins in month {first_month}. Pass a longer "
            "record."
        )
    if (index[whole] >= 0).mean() < 0.5:
        raise InputError(
            "The times fall on other days from year to year, so years cannot be compared day by "
            "day. Add monthly (--monthly)."
        )
    if (slots % 100).any():
        labels = np.array([f"{slot // 100:02}-{slot % 100:02}" for slot in slots], object)
        points = xr.DataArray(labels, dims="day", name="day", attrs={"long_name": "month and day"})
    else:
        points = xr.DataArray(
            slots // 100, dims="month", name="month", attrs={"long_name": "month"}
        )
    attrs = {"long_name": "year in which the curve begins"}
    periods = xr.DataArray(years, dims="year", name="year", attrs=attrs)
    return Cuts(periods, points.assign_attrs({FOLDED: "year"}), index, whole)


_DAY = 86_400
_WEEKDAYS = ["Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun"]
_MINUTES = (1, 2, 5, 10, 15, 20, 30, 60, 120, 180, 240, 360, 720, 1440)
_USUAL_STEPS = np.array([1, 2, 5, 10, 15, 20, 30, *(60 * minutes for minutes in _MINUTES)])
_RARE = 0.1  # a time that so few periods have, beside the commonest, is a stray one


def cut_days(time: xr.DataArray, unit: str, stored: xr.DataArray | None) -> Cuts:
    """Work out how times fold into the ``unit``. ``stored`` are a sample's points, if any."""
    length, origin = PERIOD_DAYS[unit] * _DAY, -3 * _DAY if unit == "week" else 0
    seconds = np.rint(days_since_1970(time) * _DAY).astype(np.int64) - origin
    slots = None if stored is None else np.sort([*map(_seconds_of, stored.values)])
    seconds = _on_even_steps(seconds, length, slots)
    if len(repeats := np.flatnonzero(np.diff(seconds) == 0)):
        raise InputError(
            f"Two times fall on one step, at {label_texts(time[repeats[:1]])[0]}. Average the data "
            "to even steps first."
        )
    period, offset = np.divmod(seconds, length)
    slots = _usual_slots(offset, unit) if slots is None else slots
    steps = np.flatnonzero(np.isin(offset, slots))
    is_sparse = stored is None and len(steps) < 0.2 * len(slots) * len(np.unique(period))
    if is_sparse or len(steps) < (1 - _RARE) * len(seconds):
        raise InputError(
            f"The times are not the same from {unit} to {unit}, or not those of the stored curves. "
            "Average the data to even steps first."
        )
    if len(strays := np.setdiff1d(np.arange(len(seconds)), steps)):
        warn_data(
            f"Times that other {unit}s lack were left out: {listed(label_texts(time[strays]), 4)}."
        )

    held = np.unique(period[steps])
    periods = np.union1d(held, held[:-1] + 1)  # an empty one keeps interpolation from a break
    index = np.full((len(periods), len(slots)), -1)
    index[np.searchsorted(periods, period[steps]), np.searchsorted(slots, offset[steps])] = steps
    whole = np.isin(periods, held)
    whole[0] &= index[0, 0] >= 0
    whole[-1] &= index[-1, -1] >= 0
    if not whole.any():
        raise NoWholePeriod(f"The data holds no complete {unit}. Pass a longer record.")

    starts = _dates(periods * length + origin, time, "date" if unit == "day" else unit)
    if len(partial := starts[~whole & np.isin(periods, held)]):
        note(f"left out as partial {unit}s: {listed(label_texts(partial))}")
    if n_empty := np.ptp(held) + 1 - len(held):
        note(f"{unit}s without a time in the data: {n_empty:,}")
    labels = np.array(_labels(slots, unit), object)
    name = f"time_of_{unit}"
    points = xr.DataArray(labels, dims=name, name=name, attrs={FOLDED: unit})
    return Cuts(starts, points, index, whole, _skipped_hours(starts.values, slots, index))


def _on_even_steps(seconds: np.ndarray, length: int, slots: np.ndarray | None) -> np.ndarray:
    """Times rounded to their usual step, if a clock that wanders has set them off it."""
    offsets = np.unique(seconds % length)
    steps = np.diff(seconds if slots is None else slots)
    if not len(steps) or (
        slots is not None and np.isin(seconds % length, slots).mean() >= 1 - _RARE
    ):
        return seconds
    step = _USUAL_STEPS[np.abs(np.log(_USUAL_STEPS / max(np.median(steps), 1))).argmin()]
    rounded = (seconds + step // 2) // step * step
    is_near = np.abs(rounded - seconds).max() <= step / 4
    helps = slots is not None or len(np.unique(rounded % length)) < len(offsets)
    if not (is_near and helps):
        return seconds
    note(f"the times were rounded to steps of {step:,} seconds")
    return rounded


def _usual_slots(offsets: np.ndarray, unit: str) -> np.ndarray:
    slots, counts = np.unique(offsets, return_counts=True)
    slots = slots[counts >= _RARE * counts.max()]
    if len(slots) < 2:
        longer = "--fold week or --fold year" if unit == "day" else "--fold year"
        raise InputError(f"The data has one time in a {unit}, which makes no curve. Use {longer}.")
    return slots


def _labels(slots: np.ndarray, unit: str) -> list[str]:
    """Such as 06:30, Mon, or Mon 06:30."""
    days, seconds = np.divmod(slots, _DAY)
    clocks = [*map(clock_text, seconds)]
    if unit == "day":
        return clocks
    if not seconds.any():
        return [_WEEKDAYS[day] for day in days]
    return [f"{_WEEKDAYS[day]} {clock}" for day, clock in zip(days, clocks, strict=True)]


def _seconds_of(label: str) -> int:
    day, clock = (label[:3], label[4:]) if label[:3] in _WEEKDAYS else ("Mon", label)
    return _WEEKDAYS.index(day) * _DAY + clock_seconds(clock)


def _dates(seconds: np.ndarray, like: xr.DataArray, name: str) -> xr.DataArray:
    if like.dtype.kind == "M":
        dates = seconds.astype("M8[s]").astype(like.dtype)
    else:
        dates = cftime.num2date(seconds, "seconds since 1970-01-01", like.dt.calendar)
    attrs = {"long_name": "day on which the curve begins"}
    return xr.DataArray(dates, dims=name, name=name, attrs=attrs)


def _skipped_hours(starts: np.ndarray, slots: np.ndarray, index: np.ndarray) -> list[slice]:
    """The holes of exactly an hour that lie where clocks are put forward."""
    step = np.median(np.diff(slots))
    if starts.dtype.kind != "M" or step > 3600:
        return []
    times = (starts[:, None] + slots.astype("m8[s]")).ravel()
    held = np.flatnonzero(index.ravel() >= 0)
    is_hour = np.diff(times[held]) == np.timedelta64(int(3600 + step), "s")
    before = np.flatnonzero(is_hour & (np.diff(held) > 1) & is_hour_of_change(times[held[:-1] + 1]))
    if len(before):
        note(SKIPPED_HOUR)
    return [slice(held[k] + 1, held[k + 1]) for k in before]
