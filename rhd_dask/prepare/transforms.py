"""The steps of ``transform``: logarithms, standardized curves and derivatives.

None changes the points. Each variable of a curve is transformed by itself.

- ``log``: The natural logarithm. Under a floor c it goes on as its tangent, so that 0 becomes
  log(c) - 1; under -c it is mirrored. If the sample is all positive, c lies just under its least
  value. Else about 1% of the sizes other than 0 lie under c, and the summary gives c and the
  counts. New curves get the same c.
- ``standardize``: Mean 0 and standard deviation 1, over the points that a curve has, each counted
  once. A constant curve becomes 0. With ``fold``, each period is a curve. A map is standardized as
  a whole.
- ``derivative``: The slope at each point, as ``numpy.gradient`` gives it on any grid: per unit of
  the axis, per day for dates, or per step of a folded period. One-sided at the ends and beside a
  gap. Maps are refused.
"""

import json
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import dask.array as da
import numpy as np
import xarray as xr

from rhd_dask.curves.calendars import days_since_1970
from rhd_dask.curves.curves import VARIABLE, VARIABLE_UNITS, Curves, Workload
from rhd_dask.curves.notes import listed, note, warn_data
from rhd_dask.curves.weights import FOLDED
from rhd_dask.engine.storing import Saved
from rhd_dask.engine.stripe import Stripes
from rhd_dask.engine.tasks import chunks_of, compute, reduce_tree, task
from rhd_dask.errors import InputError
from rhd_dask.fpca.fill_values import Extremes, check_fill_values, value_range, warn_of_fill_values
from rhd_dask.prepare.arranging import UNITS_AS_READ
from rhd_dask.prepare.step import Step

SHARE_UNDER_FLOOR = 0.01
"""Of the values other than 0, where some are not positive. On real meters with planted faults,
shares up to 0.05 found 30 to 33% of those, and a share of 0.25 found 14%."""

ROUNDING = 1e-12  # a spread under this share of the mean is a constant curve's rounding error
_MOST_NEGATIVE = 0.25  # a greater share of negative values gets a warning
_CHUNK_BYTES = 2**24
_BIN_SHIFT, _N_BINS = np.uint64(50), np.int64(2**13)  # a float's first bits: 4 bins to an octave


@dataclass(frozen=True, eq=False)
class Log(Step):
    """The natural logarithm from a floor upwards, and ``symmetric_log`` below it.

    The floor is just under the sample's least value if all are positive. It works on each value
    alone, so it may come before the curves are arranged.
    """

    place: int  # among the transforms
    floors: tuple[float, ...] = ()  # for each variable, in the order of their names

    def fit(self, sample: Curves) -> tuple[Self, Curves]:
        if sample.dry_run:
            return self, sample
        floors = []
        for name, values in _variables(sample.data).items():
            counts, extremes = _sizes(values)
            warn_of_fill_values(*extremes)
            floors.append(_floor(counts, name))
        return replace(self, floors=tuple(floors)), _logarithms(sample, floors)

    def apply(self, curves: Curves) -> Curves:
        floors = listed([f"{floor:.3g}" for floor in self.floors])
        note(f"log is continued below {floors} as in the sample, to zero and negative values")
        return _logarithms(curves, [*self.floors])

    def save(self) -> Saved:
        return Saved({}, {f"log_floors_{self.place}": json.dumps(self.floors)})

    def load(self, result: xr.Dataset) -> Self:
        return replace(self, floors=tuple(json.loads(result.attrs[f"log_floors_{self.place}"])))


def symmetric_log(values: np.ndarray, floor: float | np.ndarray) -> np.ndarray:
    """The logarithm from ``floor`` up; its tangent down to ``-floor``; then its mirror image.

    >>> symmetric_log(np.array([np.e, 1, 0, -1, -np.e]), 1)
    array([ 1.,  0., -1., -2., -3.])
    """
    values = np.ma.filled(values.astype(float), np.nan)
    size, at_zero = np.abs(values), np.log(floor) - 1
    out = np.log(np.maximum(size, floor))
    np.subtract(2 * at_zero, out, out=out, where=values < 0)
    return np.where(size < floor, at_zero + np.clip(values, -floor, floor) / floor, out)


def _variables(data: xr.DataArray) -> dict[str, Any]:
    """The values of each variable, in the order of their names."""
    if VARIABLE not in data.dims:
        return {str(data.name or "the data"): data.data}
    names = data[VARIABLE].values
    return {str(names[k]): data.isel({VARIABLE: k}).data for k in np.argsort(names)}


def _sizes(values: Any) -> tuple[np.ndarray, Extremes]:
    """The counts of ``_count_sizes``, and the least and the greatest value. It reads them once."""
    if not isinstance(values, da.Array):
        parts = np.array_split(values, min(values.nbytes // _CHUNK_BYTES + 1, len(values)))
        return _added([*map(_count_sizes, parts)])
    return compute([reduce_tree(_added, [task(_count_sizes, c) for c in chunks_of(values)])])[0]


def _count_sizes(values: np.ndarray) -> tuple[np.ndarray, Extremes]:
    """A histogram of the sizes other than 0, followed by the numbers of zeros and of negatives."""
    values = np.ma.filled(values.astype(float), np.nan)
    values = values[np.isfinite(values)]
    bins = np.abs(values[values != 0]).view(np.uint64) >> _BIN_SHIFT
    counts = np.bincount(bins.view(np.int64), minlength=_N_BINS)
    counts = np.append(counts, [len(values) - len(bins), (values < 0).sum()])
    return counts, value_range(np.append(values, np.nan))


def _added(
    parts: list[tuple[np.ndarray, Extremes]],
) -> tuple[np.ndarray, Extremes]:
    counts, ranges = zip(*parts, strict=True)
    return np.sum(counts, axis=0), value_range(ranges)


def _floor(counts: np.ndarray, name: str) -> float:
    """Choose the floor of a variable, and say what becomes of the values that are not positive."""
    sizes, (n_zero, n_negative) = np.cumsum(counts[:-2]), counts[-2:]
    if not sizes[-1]:
        raise InputError(f"All values of {name} are 0 or missing, so they have no logarithm.")
    share = SHARE_UNDER_FLOOR if n_zero or n_negative else 0
    first = max(np.searchsorted(sizes, share * sizes[-1], "right"), 1)
    floor = float((np.uint64(first) << _BIN_SHIFT).view(float))
    if n_zero or n_negative:
        note(
            f"{name} has {n_zero:,} zeros and {n_negative:,} negative values, so log is a straight "
            f"line within {floor:.3g} of zero, and mirrored below; 0 becomes "
            f"{math.log(floor) - 1:.3g}"
        )
    if n_negative > _MOST_NEGATIVE * (sizes[-1] + n_zero):
        warn_data(
            f"{n_negative / (sizes[-1] + n_zero):.0%} of the values of {name} are negative where "
            "log is applied, and it magnifies each change of sign. Consider leaving log out."
        )
    return floor


def _logarithms(curves: Curves, floors: list[float]) -> Curves:
    data = curves.data
    if data.sizes.get(VARIABLE, 1) != len(floors):
        raise InputError(f"The sample has {len(floors)} variables. Name the same ones with var.")
    floor: Any = floors[0]
    if VARIABLE in data.dims:
        own = np.array(floors)[np.argsort(np.argsort(data[VARIABLE].values))]
        floor = xr.Variable(VARIABLE, own).set_dims(data.dims).values
    if data.chunks is None:
        return _with_values(curves, symmetric_log(data.values, floor))
    if VARIABLE in data.dims:
        chunks = [own if dim == VARIABLE else 1 for dim, own in data.chunksizes.items()]
        floor = da.from_array(floor, tuple(chunks))
    meta = np.empty((0,) * data.ndim)
    logs = _with_values(curves, da.map_blocks(symmetric_log, data.data, floor, meta=meta))
    if VARIABLE in data.dims:
        return logs
    step = partial(symmetric_log, floor=floor)
    rows, columns = (s and s.with_step(step, s.width) for s in (curves.rows, curves.columns))
    return replace(logs, rows=rows, columns=columns)


@dataclass(frozen=True)
class Standardize(Step):
    """Give each curve a mean of 0 and a standard deviation of 1, over the points that it has.

    A constant curve becomes 0 throughout.
    """

    rounding: float = ROUNDING

    def fit(self, sample: Curves) -> tuple[Self, Curves]:
        return self, self._standardized(sample, is_sample=True)

    def apply(self, curves: Curves) -> Curves:
        return self._standardized(curves, is_sample=False)

    def _standardized(self, curves: Curves, is_sample: bool) -> Curves:
        axes = tuple(k for k, dim in enumerate(curves.along, 1) if dim != VARIABLE)
        function = partial(_standardized, axes=axes, rounding=self.rounding)
        return _each_curve(curves, function, is_sample)

    def save(self) -> Saved:
        return Saved({}, {"standardize_rounding": self.rounding})

    def load(self, result: xr.Dataset) -> Self:
        return replace(self, rounding=result.attrs["standardize_rounding"])


def _standardized(curves: np.ndarray, axes: tuple[int, ...], rounding: float) -> np.ndarray:
    last = range(-len(axes), 0)
    moved = np.ascontiguousarray(np.moveaxis(curves, axes, last))
    rows = moved.reshape(-1, math.prod(moved.shape[-len(axes) :]))
    seen = ~np.isnan(rows)
    count = np.maximum(seen.sum(axis=1, keepdims=True), 1)
    mean = np.where(seen, rows, 0).sum(axis=1, keepdims=True) / count
    rest = rows - mean
    spread = np.sqrt((np.where(seen, rest, 0) ** 2).sum(axis=1, keepdims=True) / count)
    rest /= np.where(spread > rounding * np.abs(mean), spread, np.inf)
    return np.moveaxis(rest.reshape(moved.shape) + 0.0, last, axes)  # the sum turns -0 into 0


@dataclass(frozen=True)
class Derivative(Step):
    """The slope at each point, as ``numpy.gradient`` gives it; beside a gap, from one side."""

    def fit(self, sample: Curves) -> tuple[Self, Curves]:
        return self, self._slopes(sample, is_sample=True)

    def apply(self, curves: Curves) -> Curves:
        return self._slopes(curves, is_sample=False)

    def _slopes(self, curves: Curves, is_sample: bool) -> Curves:
        dim = _only_axis(curves)
        positions = _positions(curves.data[dim])[0]
        if len(np.unique(positions[np.isfinite(positions)])) < len(positions):
            raise InputError(f"A derivative needs distinct values of {dim}. Drop the repeats.")
        function = partial(_slopes, axis=1 + curves.along.index(dim), positions=positions)
        return _each_curve(curves, function, is_sample)


def _only_axis(curves: Curves) -> str:
    dims = [dim for dim in curves.along if dim != VARIABLE]
    is_map = curves.axes.time not in dims and curves.axes.positions(curves.grid) is not None
    if len(dims) > 1 or is_map:
        raise InputError(
            f"A derivative needs curves along one ordered axis, and these run along {listed(dims)}"
            f"{', which holds places' if len(dims) == 1 else ''}. Leave derivative out."
        )
    return dims[0]


def _positions(axis: xr.DataArray) -> tuple[np.ndarray, str]:
    """Where the points lie, and in what unit. Names and the points of periods are a step apart."""
    values = axis.values
    if values.dtype.kind in "mM":
        return (values - values[0]) / np.timedelta64(1, "D"), "day"
    if FOLDED in axis.attrs or axis.name not in axis.coords:
        return np.arange(axis.size, dtype=float), "step"
    if values.dtype.kind in "fiu":
        return values.astype(float), str(axis.attrs.get("units", axis.name))
    return days_since_1970(axis), "day" if hasattr(values[0], "calendar") else "step"


def _slopes(curves: np.ndarray, axis: int, positions: np.ndarray) -> np.ndarray:
    order = np.argsort(positions)
    values, steps = np.moveaxis(curves, axis, -1)[..., order], np.diff(positions[order])
    before, after = np.full((2, *values.shape), np.nan)
    before[..., 1:] = after[..., :-1] = np.diff(values) / steps
    share = np.pad(steps[:-1] / (steps[:-1] + steps[1:]), 1)  # the nearer side counts for more
    slopes = before + share * (after - before)
    slopes = np.where(np.isnan(slopes), np.fmax(before, after), slopes)
    return np.moveaxis(slopes[..., np.argsort(order)], -1, axis)


def _each_curve(
    curves: Curves, function: Callable[[np.ndarray], np.ndarray], is_sample: bool
) -> Curves:
    """Apply a function of (k, ...) whole curves. A sample is first searched for fill values."""
    if curves.dry_run:
        return curves
    data, split = curves.data, len(curves.dims)
    step = partial(_on_curves, function, data.shape[split:])
    if data.chunks is None:
        if is_sample:
            check_fill_values(data.values)
        rows = data.values.reshape(curves.shape)
        parts = np.array_split(rows, min(rows.nbytes // _CHUNK_BYTES + 1, len(rows)))
        return _with_values(curves, np.concatenate([*map(step, parts)]).reshape(data.shape))
    stripes: Stripes = Workload(1, 1).matrix(curves).rows
    if is_sample:
        check_fill_values(stripes)
    stripes = stripes.with_step(step, stripes.width)
    values = stripes.to_array(data.shape, split, _CHUNK_BYTES)
    return replace(_with_values(curves, values), rows=stripes)


def _on_curves(
    function: Callable[[np.ndarray], np.ndarray], shape: tuple[int, ...], rows: np.ndarray
) -> np.ndarray:
    """A row holds one curve, or all the periods of a series."""
    curves = np.where(np.isfinite(rows), rows, np.nan).astype(float, copy=False)
    return function(curves.reshape(-1, *shape)).reshape(rows.shape)


def _with_values(curves: Curves, values: Any) -> Curves:
    """The new values are no longer those that the input packed into integers."""
    storage = replace(curves.storage, packings=())
    return replace(curves.with_data(curves.data.copy(deep=False, data=values)), storage=storage)


@dataclass(frozen=True, eq=False)
class TransformUnits(Step):
    """Give transformed curves their units. Those of the input are kept, to check new data by."""

    transforms: tuple[str, ...]
    as_read: tuple[str, ...] = ()  # for each variable

    def fit(self, sample: Curves) -> tuple[Self, Curves]:
        return replace(self, as_read=_units_of(sample.data)), self.apply(sample)

    def apply(self, curves: Curves) -> Curves:
        data = curves.data.copy(deep=False)
        units = [self._transformed(own, curves) for own in self.as_read or _units_of(data)]
        if VARIABLE_UNITS in data.coords:
            data = data.assign_coords({VARIABLE_UNITS: (VARIABLE, np.array(units, object))})
        else:
            data.attrs = {
                k: v for k, v in {**data.attrs, "units": units[0]}.items() if k != "units" or v
            }
        return replace(curves, data=data)

    def _transformed(self, units: str, curves: Curves) -> str:
        for name in self.transforms:
            if name == "log":
                units = units and f"log({units})"
            elif name == "standardize":
                units = ""
            else:
                units = f"{units} per {_positions(curves.data[_only_axis(curves)])[1]}".lstrip()
        return units

    def save(self) -> Saved:
        return Saved({}, {UNITS_AS_READ: json.dumps(self.as_read)})

    def load(self, result: xr.Dataset) -> Self:
        return replace(self, as_read=tuple(json.loads(result.attrs[UNITS_AS_READ])))


def _units_of(data: xr.DataArray) -> tuple[str, ...]:
    if VARIABLE_UNITS in data.coords:
        return tuple(map(str, data[VARIABLE_UNITS].values))
    return (str(data.attrs.get("units", "")),)
