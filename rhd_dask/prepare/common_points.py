"""The step of ``align`` and ``resample``: curves as they were recorded, put on common points.

A curve runs from its first value to its last, in any of its variables. With ``align``, the result's
``recorded_length`` is that time plus one step, in seconds if the times are dates.

- ``align="start"``, ``"end"``: The usual step apart, from 0 or up to 0, and enough for 90% of the
  sample's curves. A shorter curve holds its value at the other end. A longer one is cut there, and
  what is cut is not judged. The summary counts both.
- ``align="stretch"``: As many, from 0 to 1. As under ``resample``.
- ``resample=N``: N, evenly over all the times; with ``align``, over the aligned ones. The mean over
  each point's cell where readings are denser than the points, which limits aliasing. Else a
  straight line between readings.

With ``align`` alone, a missing reading stays a gap, for ``gaps`` to deal with. ``resample`` bridges
a hole, and holds an end, for up to ten of the curve's mean steps; a longer hole is a gap. With
``gaps="estimate"`` it bridges nothing, and every cell without a reading is estimated. A curve then
needs readings in a fifth of the cells.
"""

import json
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, Self

import dask.array as da
import numpy as np
import xarray as xr

from rhd_dask.curves.alignment import require_same_units
from rhd_dask.curves.axes import holds_dates, own_times
from rhd_dask.curves.calendars import days_since_1970
from rhd_dask.curves.curves import VARIABLE, Curves
from rhd_dask.curves.notes import listed, note
from rhd_dask.curves.shaping import as_curves
from rhd_dask.engine.chunking import run_chunks
from rhd_dask.engine.storing import Saved
from rhd_dask.engine.tasks import chunks_of, compute
from rhd_dask.errors import InputError
from rhd_dask.prepare.resampling import Points, Readings, on_points
from rhd_dask.prepare.step import Step
from rhd_dask.prepare.whole_series import GatherSeries
from rhd_dask.results.accessors import along_dims

SHARE_COVERED = 0.9
"""The share of the sample's curves that aligned points cover whole. Shares from 0.5 do about as
well in ``scripts/validate recorded``; under this one, a few very long curves add no points."""

GAP_STEPS = 10.0
"""Under ``resample``, a hole of more than so many of a curve's mean steps is a gap. Of steps
between random times, 1 in 20,000 is that long."""

_MOST_POINTS_PER_VALUE = 20  # of the input; with more, the times have no usual step
_CHUNK_VALUES, _PANEL_VALUES = 2**21, 2**16
_ALIGNED = {
    "start": "time from the curve's start",
    "end": "time from the curve's end",
    "stretch": "share of the curve's length",
}


class Clock(NamedTuple):
    """How the sample's readings were timed."""

    kind: str  # "numbers", "dates" or "durations"; the last two count in seconds
    units: str  # of numbers, where the input gives them
    first: float
    step: float


@dataclass(frozen=True, eq=False)
class CommonPoints(Step):
    """Shift or stretch each curve's times, and read its values off at even points.

    A curve runs from its first value to its last, in any of its variables. An aligned curve that is
    shorter than the points holds its value at the other end, and a longer one is cut there.
    """

    align: str | None
    resample: int | None
    leaves_empty_cells: bool  # under ``resample``, for a later step to estimate
    gap_steps: float = GAP_STEPS
    clock: Clock | None = None
    points: Points | None = None
    axis: xr.DataArray | None = None

    def fit(self, sample: Curves) -> tuple[Self, Curves]:
        _, whole = GatherSeries(seeks_fill_values=True).fit(self._whole(sample))
        times, kind = _times_of(whole)
        times = np.arange(whole.data.shape[-1], dtype=float) if times is None else times
        if sample.dry_run:  # as if every curve were as long as the longest
            known = times if times.ndim == 1 else np.arange(times.shape[-1], dtype=float)
            span = known.min(), known.max(), np.ptp(known) / (len(known) - 1)
            extents = np.broadcast_to(span, (*whole.data.shape[: len(whole.dims)], 3))
            note("the points are set once the values are read, and may be fewer")
        else:
            extents = _extents(whole, times)
        first, step, points = self._laid_out(extents.reshape(-1, 3), whole.data.shape[-1])
        clock = Clock(kind, _time_units(whole), first, step)
        fitted = replace(self, clock=clock, points=points, axis=self._axis(whole, clock, points))
        return fitted, fitted._on_points(whole, times, extents)

    def apply(self, curves: Curves) -> Curves:
        assert self.clock is not None
        whole = GatherSeries(seeks_fill_values=False).apply(self._whole(curves))
        times, kind = _times_of(whole)
        if times is None:  # plain arrays are taken to have the sample's rate
            times = self.clock.first + self.clock.step * np.arange(whole.data.shape[-1])
        elif kind != self.clock.kind:
            raise InputError(
                f"The new curves' times are {kind}, and the sample's were {self.clock.kind}. "
                "Convert them."
            )
        require_same_units(self.clock.units, _time_units(whole), "The new curves' times")
        return self._on_points(whole, times, _extents(whole, times))

    def save(self) -> Saved:
        stored = {"gap_steps": self.gap_steps, "clock": self.clock, "points": self.points}
        return Saved({}, {"common_points": json.dumps(stored)})

    def load(self, result: xr.Dataset) -> Self:
        stored, dim = json.loads(result.attrs["common_points"]), along_dims(result)[-1]
        return replace(
            self,
            gap_steps=stored["gap_steps"],
            clock=Clock(*stored["clock"]),
            points=Points(*stored["points"]),
            axis=result[dim],
        )

    def _whole(self, curves: Curves) -> Curves:
        """The curves arranged, with the dimension of their readings last, and taken for time."""
        data, named = curves.data, [dim for dim in curves.along if dim != VARIABLE]
        if len(named) > 1:
            raise InputError(
                f"align and resample need curves along one dimension, not {listed(named)}."
            )
        if self.axis is not None:
            choices = [*self.axis.dims, curves.axes.time, data.dims[-1]]
            named = [next(str(dim) for dim in choices if dim in data.dims)]
        arranged = as_curves(data, curves.axes, named)
        dim, axes = arranged.along[-1], curves.axes
        axes = axes if axes.time == dim else replace(axes.without_time(), time=dim)
        return replace(curves.with_data(arranged.data), along=arranged.along, axes=axes)

    def _laid_out(self, extents: np.ndarray, width: int) -> tuple[float, float, Points]:
        """The sample's first time and usual step, and the points."""
        first, last, steps = extents[np.isfinite(extents[:, 2])].T
        if not len(steps):
            raise InputError(
                "No curve has values at two times. Check the columns of ids and times."
            )
        step = float(f"{np.quantile(steps, 0.5, method='lower'):.9g}")
        if self.align:
            span = float(np.quantile(last - first, SHARE_COVERED, method="higher"))
            n = max(round(span / step), 1) + 1
            span = span if self.resample else (n - 1) * step
        else:
            span = float(last.max() - first.min())
        if not self.resample and n > _MOST_POINTS_PER_VALUE * width:
            raise InputError("The curves' times have no usual step. Add resample (--resample N).")
        n, own_step = self.resample or n, step / span
        # The cells share out the time that the readings stand for: half a step more at each end.
        spacing = (1 + min(own_step, 1 / (n - 1))) / n
        start = (1 - spacing * (n - 1)) / 2
        if self.align == "stretch":
            points = Points(round(start, 12) + 0.0, spacing, n)
        else:
            origin = {"start": 0, "end": -span, None: float(first.min())}[self.align]
            points = Points(origin + round(start, 12) * span, float(f"{spacing * span:.12g}"), n)
        return float(first.min()), step, points

    def _axis(self, whole: Curves, clock: Clock, points: Points) -> xr.DataArray:
        dim, positions = whole.along[-1], points.positions
        given = _time_coordinate(whole)
        attrs = {
            k: v for k, v in getattr(given, "attrs", {}).items() if k in ("units", "long_name")
        }
        if self.align:
            attrs["long_name"] = _ALIGNED[self.align]
            attrs |= {"units": attrs["units"].partition(" since ")[0]} if "units" in attrs else {}
        if self.align == "stretch":
            attrs.pop("units", None)
        elif clock.kind == "dates" and not self.align:
            if given is None or given.dtype.kind != "M":
                raise InputError("resample needs dates of the standard calendar. Convert them.")
            positions = np.rint(positions * 1e6).astype("M8[us]").astype("M8[ns]")
        elif clock.kind != "numbers":
            attrs["units"] = "s"
        return xr.DataArray(positions, dims=dim, name=dim, attrs=attrs | {"axis": "T"})

    def _on_points(self, whole: Curves, times: Any, extents: np.ndarray) -> Curves:
        assert self.clock is not None and self.points is not None and self.axis is not None
        data, dim, (first, last, _) = whole.data, str(self.axis.name), np.moveaxis(extents, -1, 0)
        origin = last if self.align == "end" else first if self.align else 0
        scale = np.where(last > first, last - first, 1) if self.align == "stretch" else 1
        ends = (first, last) if self.align else (np.full_like(first, -np.inf), np.inf)
        shifts = np.nan_to_num(np.stack(np.broadcast_arrays(origin, scale, *ends), axis=-1))
        shifts = shifts[..., None, :] if len(whole.along) > 1 else shifts
        rule = _Rule(
            self.points,
            step=None if self.resample else self.clock.step,
            gap_steps=0 if self.leaves_empty_cells else self.gap_steps,
        )
        values = _each_row(rule.values, self.points.n, data.data, times, shifts)
        coords = {k: c.variable for k, c in data.coords.items() if data.dims[-1] not in c.dims}
        coords[dim] = self.axis.variable
        data = xr.DataArray(values, coords, (*data.dims[:-1], dim), data.name, data.attrs)
        dated = self.axis.dtype.kind == "M"
        axes = replace(whole.axes, time=dim, time_coordinate=dim)
        curves = replace(
            whole.with_data(data),
            along=(*whole.along[:-1], dim),
            axes=axes if dated else replace(axes, calendar=None),
            storage=replace(whole.storage, read_once=True),  # so that this is computed once
            unadjusted=None,
        )
        if not self.align:
            return curves
        if not whole.dry_run and self.align != "stretch":
            self._note_lengths(last - first)
        return curves.with_per_curve(recorded_length=last - first + self.clock.step)

    def _note_lengths(self, spans: np.ndarray) -> None:
        assert self.points is not None
        other = "start" if self.align == "end" else "end"
        if n_cut := int((spans > self.points.spacing * (self.points.n - 0.5)).sum()):
            note(f"longer curves, whose {other} was cut off: {n_cut:,}")
        if n_held := int((spans < self.points.spacing * (self.points.n - 1.5)).sum()):
            note(f"shorter curves, which hold the value at their {other}: {n_held:,}")


class _Rule(NamedTuple):
    """What a task needs to put rows on the points."""

    points: Points
    step: float | None  # the sample's, where each missing reading is to stay a gap
    gap_steps: float

    def values(self, values: np.ndarray, times: np.ndarray, shifts: np.ndarray) -> np.ndarray:
        """``shifts`` has each row's origin and scale, and the times beyond which values hold."""
        origin, scale, ends = shifts[:, :1], shifts[:, 1:2], shifts[:, 2:]
        readings = Readings.of(values, (times - origin) / scale)
        if self.step:
            longest, reach = 1.5 * self.step / scale, 0.5 * self.step / scale
        else:
            span = readings.times[:, -1:] - readings.times[:, :1]
            longest = self.gap_steps * span / np.maximum(readings.counts - 1, 1)
            reach = np.array(self.points.spacing / 2)
        return on_points(readings, self.points, longest, reach, (ends - origin) / scale)


def _time_coordinate(whole: Curves) -> xr.DataArray | None:
    dim, own = whole.along[-1], own_times(whole.data)
    if own is not None and dim in own.dims:
        return own
    common = whole.axes.times(whole.data)
    if common is not None and common.dims == (dim,):
        return common
    return whole.data[dim] if dim in whole.data.coords else None


def _time_units(whole: Curves) -> str:
    time = _time_coordinate(whole)
    return str(time.attrs.get("units", "")) if time is not None and time.dtype.kind in "fiu" else ""


def _times_of(whole: Curves) -> tuple[Any, str]:
    """The times as numbers, common or with the data's dimensions, and what they were."""
    time = _time_coordinate(whole)
    if time is None or not (time.dtype.kind in "fiumM" or holds_dates(time)):
        return None, "numbers"
    if time.dtype == object:
        return days_since_1970(time) * 86_400, "dates"
    values = time.values if time.ndim == 1 else time.variable.set_dims(whole.data.dims).data
    if time.dtype.kind in "fiu":
        return values.astype(float), "numbers"
    if time.dtype.kind == "m":
        return values / np.timedelta64(1, "s"), "durations"
    return (values - np.datetime64(0, "s")) / np.timedelta64(1, "s"), "dates"


def _extents(whole: Curves, times: Any) -> np.ndarray:
    """(..., 3): each curve's first time, its last, and its usual step. It reads the values."""
    found = _each_row(_row_extents, 3, whole.data.data, times)
    if isinstance(found, da.Array):
        parts, found = found, np.empty(found.shape)
        places = da.core.slices_from_chunks(parts.chunks)
        for place, part in zip(places, compute([*chunks_of(parts)]), strict=True):
            found[place] = part
    if len(whole.along) == 1:
        return found
    least, most = np.fmin.reduce(found, axis=-2), np.fmax.reduce(found, axis=-2)
    least[..., 1] = most[..., 1]
    return least


def _row_extents(values: np.ndarray, times: np.ndarray) -> np.ndarray:
    return Readings.of(values, times).extents()


def _each_row(function: Callable[..., np.ndarray], width: int, values: Any, *others: Any) -> Any:
    """Apply a function to rows of the values and of arrays that broadcast against them."""
    others = tuple(array[(None,) * (values.ndim - array.ndim)] for array in others)
    in_panels = partial(_in_panels, function, width)
    if not isinstance(values, da.Array):
        return in_panels(values, *map(np.asarray, others))
    most_rows = max(_CHUNK_VALUES // max(values.shape[-1], width), 1)
    rows = run_chunks(values.shape[:-1], most_rows, values.chunks)
    arrays = []
    for array in (values, *others):
        chunks = (*(own if n > 1 else 1 for own, n in zip(rows, array.shape, strict=False)), -1)
        is_lazy = isinstance(array, da.Array)
        arrays.append(
            array.rechunk(chunks, method="tasks") if is_lazy else da.from_array(array, chunks)
        )
    return da.map_blocks(
        in_panels, *arrays, chunks=(*rows, width), meta=np.empty((0,) * values.ndim)
    )


def _in_panels(function: Callable[..., np.ndarray], width: int, *arrays: np.ndarray) -> np.ndarray:
    """A few rows at a time, since the function makes many arrays of their size."""
    shape = arrays[0].shape[:-1]
    out, size = np.empty((math.prod(shape), width)), max(arrays[0].shape[-1], width)
    arrays = tuple(np.broadcast_to(array, (*shape, array.shape[-1])) for array in arrays)
    n_panels = min(len(out) * size // _PANEL_VALUES + 1, len(out))
    for rows in np.array_split(np.arange(len(out)), n_panels):
        where = np.unravel_index(rows, shape)
        out[rows] = function(*(array[where] for array in arrays))
    return out.reshape(*shape, width)
