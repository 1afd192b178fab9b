"""Many files as one array, and several variables as one multivariate curve."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from rhd_dask.curves.alignment import align_points, differing_scalar, require_same_units
from rhd_dask.curves.axes import Axes, holds_dates, is_position, is_vertical
from rhd_dask.curves.curves import VARIABLE, VARIABLE_UNITS
from rhd_dask.curves.labels import COVARIATE, is_name_of_ids, label_kind, label_texts
from rhd_dask.curves.notes import note, warn_data
from rhd_dask.errors import InputError, without_secrets
from rhd_dask.io.dating import UNDECODED_UNITS
from rhd_dask.io.grids.overlaps import OverlapRule
from rhd_dask.io.group_labels import scalar_labels

_GREGORIAN = ("standard", "proleptic_gregorian")


@dataclass(frozen=True, eq=False)
class Part:
    """A variable of one file, or of several that are joined along time already."""

    array: xr.DataArray
    axes: Axes
    sources: list[str]
    places: Sequence[np.ndarray] | None = None  # each source's time indices, if there are several
    member: tuple[str, Any] | None = None  # in an ensemble: the label's name and value

    def times_by_file(self) -> dict[str, list[str]]:
        """The labels of the times that each source holds."""
        part = with_time_dimension(self)
        labels = label_texts(part.array[part.axes.time]) if part.axes.time else []
        times: dict[str, list[str]] = {}
        for file, own in zip(self.sources, self.places or [np.arange(len(labels))], strict=True):
            times.setdefault(file, []).extend(labels[k] for k in own if k < len(labels))
        return times

    def origins(self, dim: str) -> np.ndarray:
        """For each step along a dimension, a source that holds it."""
        origins = np.full(self.array.sizes[dim], self.sources[0], object)
        if dim == self.axes.time:
            for file, own in zip(self.sources, self.places or (), strict=False):
                origins[own] = file
        return origins


def combine(parts: Sequence[Part], overlaps: OverlapRule) -> xr.DataArray:
    """Join parts along time, or, where they share their times, along the curves.

    Grids are compared with a tolerance and never merged; time comes out sorted.
    """
    if len(parts) > 1:
        parts = [with_time_dimension(part) for part in parts]
    first, axes, first_source = parts[0].array, parts[0].axes, parts[0].sources[0]
    dim = axes.time if len(parts) == 1 else _joining_dimension(parts)
    if dim is None:
        return first
    arrays = [first]
    for part in parts[1:]:
        array, source = part.array, part.sources[0]
        remedy = f"Leave it out, or put it on the grid of {first_source}."
        if set(array.dims) != set(first.dims):
            raise InputError(
                f"{source} has the dimensions {array.dims}, not {first.dims}. {remedy}"
            )
        require_same_units(first.attrs.get("units"), array.attrs.get("units"), source)
        others = [str(other) for other in first.dims if other != dim]
        arrays.append(
            align_points(array, first, axes, others, source, remedy).transpose(*first.dims)
        )
    if dim not in first.indexes:
        return _concatenate(arrays, dim)

    arrays = _in_one_calendar(arrays, dim)
    calendars = [_calendar(array, dim) for array in arrays]
    for part, calendar in zip(parts, calendars, strict=True):
        if calendar != calendars[0]:
            raise InputError(
                f"{part.sources[0]} gives {dim} as {calendar}, and {first_source} as "
                f"{calendars[0]}. Convert one of them."
            )
    is_time = dim == axes.time
    starts = [array.indexes[dim].min() if is_time else k for k, array in enumerate(arrays)]
    order = sorted(range(len(arrays)), key=starts.__getitem__)
    whole = _concatenate([arrays[k] for k in order], dim)
    if not whole.indexes[dim].is_unique:
        origins = np.concatenate([parts[k].origins(dim) for k in order])
        if not (is_time or whole.chunks or overlaps.prefer in ("first", "last")):
            kept = _without_copies(whole, dim)
            whole, origins = whole.isel({dim: kept}), origins[kept]
        whole = whole.isel({dim: overlaps.positions_to_keep(whole[dim], origins)})
    if is_time:
        _warn_of_other_places(parts)
    index = whole.indexes[dim]
    named = pd.api.types.is_string_dtype(index) and not isinstance(index, xr.CFTimeIndex)
    if is_time and not named and not index.is_monotonic_increasing:
        return whole.sortby(dim)
    return whole


def _without_copies(whole: xr.DataArray, dim: str) -> np.ndarray:
    """The positions of the curves, less those with the label and the values of an earlier one."""
    codes = pd.factorize(whole.indexes[dim], use_na_sentinel=False)[0]
    firsts = np.unique(codes, return_index=True)[1][codes]
    later, values = np.flatnonzero(firsts != np.arange(len(codes))), whole.transpose(dim, ...).data
    copies = [k for k in later if np.array_equal(values[k], values[firsts[k]], equal_nan=True)]
    if copies:
        note("curves that repeat an earlier one exactly were read once")
    return np.setdiff1d(np.arange(len(codes)), copies)


def names_record(scalar: Any) -> bool:
    """Whether a scalar (anything with a name, dtype and attrs) says whose record a file holds."""
    is_id = "cf_role" in scalar.attrs or is_name_of_ids(str(scalar.name))
    return COVARIATE not in scalar.attrs and (is_id or is_vertical(scalar) or is_position(scalar))


def _warn_of_other_places(parts: Sequence[Part]) -> None:
    """Warn if files that make one record differ in their single level, position or station."""
    first, *others = parts
    for part in others:
        if differing := differing_scalar(part.array, first.array, names_record):
            one, other = (without_secrets(own.sources[0]) for own in (part, first))
            warn_data(
                f"{one} has {differing} in {other}, and they were joined as one record. If they "
                "are of two levels or places, pass those of one."
            )
            return


def with_time_dimension(part: Part) -> Part:
    """Make a scalar time a dimension: a file of one time step may give it so."""
    array = part.array
    scalars = {str(name): c.attrs for name, c in array.coords.items() if not c.ndim}
    for name, attrs in scalars.items() if part.axes.time is None else ():
        if "time" in (name, attrs.get("standard_name")):
            if valid := valid_time_beside(name, scalars):
                steps = [k for k in scalars if scalars[k].get("standard_name") == "forecast_period"]
                array = array.assign_coords({name: array[valid].variable}).drop_vars(
                    [valid, *steps]
                )
            array = array.expand_dims(name)
            return replace(part, array=array, axes=Axes.of(array))
    return part


def valid_time_beside(name: str, scalars: Mapping[str, Mapping[Any, Any]]) -> str | None:
    """If a time is a forecast's start, the scalar that says which time the forecast is for."""
    if scalars[name].get("standard_name") != "forecast_reference_time":
        return None
    return next((k for k, attrs in scalars.items() if attrs.get("standard_name") == "time"), None)


def _in_one_calendar(arrays: list[xr.DataArray], dim: str) -> list[xr.DataArray]:
    """Give the arrays dates of one type, where that leaves no doubt; else leave them.

    The Gregorian calendar has several names, and NumPy's dates end in 2262. Any other calendars
    agree on nothing finer than months.
    """
    times = [array[dim] for array in arrays]
    if len({(label_kind(t), t.dtype.kind) for t in times}) < 2 or not all(map(holds_dates, times)):
        return arrays
    calendars = [time.values[0].calendar for time in times if time.dtype == object]
    target = next((name for name in calendars if name in _GREGORIAN), None)
    fields = [[date.timetuple()[:6] for date in time.to_index()] for time in times]
    every = [*itertools.chain(*fields)]
    if not ({*calendars} <= {*_GREGORIAN} and min(every) >= (1582, 10, 15)):
        if len({date[:2] for date in every}) < len({*every}):
            return arrays
        note("the files differ in calendar, and were joined by their months")
    is_numpy = target is None and len(calendars) < len(times)
    make = (
        datetime
        if is_numpy
        else type(
            xr.date_range("2000", periods=1, calendar=target or calendars[0], use_cftime=True)[0]
        )
    )
    try:
        dates = [
            np.array([make(*date) for date in own], "M8[ns]" if is_numpy else object)
            for own in fields
        ]
    except ValueError:  # such as 30 February
        return arrays
    if is_numpy and not 1678 <= min(every)[0] <= max(every)[0] < 2262:
        return arrays
    return [
        array.drop_vars(
            [k for k, c in array.coords.items() if c.dims == (dim,) and holds_dates(c)]
        ).assign_coords({dim: (dim, own, time.attrs)})
        for array, time, own in zip(arrays, times, dates, strict=True)
    ]


def _joining_dimension(parts: Sequence[Part]) -> str:
    """Time; or the dimension of the curves, where the files are batches of them."""
    first, time = parts[0].array, parts[0].axes.time
    others = [str(dim) for dim in first.dims if dim != time]
    batches = len(others) == 1 and time is not None and first.sizes[time] > 1
    if batches and all(
        time in p.array.dims and p.array[time].variable.equals(first[time].variable) for p in parts
    ):
        return others[0]
    if time is None or parts[0].axes.time_coordinate is None:
        raise InputError(
            f"{parts[0].sources[0]} has no time coordinate, so the order of the files is unknown. "
            "Take them in the order of their names with --overlap stack --along file; or join them "
            "with xarray, and pass the result."
        )
    return time


def _calendar(array: xr.DataArray, dim: str) -> str:
    if dim not in array.indexes:
        return "nothing"
    return array[dim].attrs.get(UNDECODED_UNITS) or label_kind(array[dim])


def _concatenate(arrays: list[xr.DataArray], dim: str) -> xr.DataArray:
    """Join arrays that are aligned already, keeping the first one's other coordinates."""
    first = arrays[0]
    if len(arrays) == 1:
        return first
    coords = {}
    for name, coordinate in first.coords.items():
        parts = [a[name].variable.to_base_variable() for a in arrays if name in a.coords]
        along = next((part for part in parts if dim in part.dims), None)
        if along is None:
            coords[name] = coordinate.variable
        elif len(parts) == len(arrays):  # a file of one step may give it as a scalar
            sizes = ({**along.sizes, dim: array.sizes[dim]} for array in arrays)
            coords[name] = xr.Variable.concat([*map(xr.Variable.set_dims, parts, sizes)], dim)
    coords |= scalar_labels(arrays, dim)
    join = da.concatenate if any(array.chunks for array in arrays) else np.concatenate
    values = join([array.data for array in arrays], first.dims.index(dim))
    return xr.DataArray(values, coords, first.dims, first.name, first.attrs)


def stack_variables(
    arrays: Sequence[xr.DataArray], axes: Axes, joins_times: bool = False
) -> xr.DataArray:
    """Stack variables of one grid along a new first dimension. ``axes`` are the first one's.

    With ``joins_times``, each may have its own rate, and is missing at the times of the others.
    """
    arrays = _on_all_times(arrays) if joins_times and len(arrays) > 1 else arrays
    first = arrays[0]
    if len(arrays) == 1:
        return first
    names = [str(array.name) for array in arrays]
    if len(set(names)) < len(names):
        raise InputError(f"The variables {', '.join(names)} repeat a name. Give each once.")
    remedy = (
        "The variables of one curve need the same dimensions and coordinates. If only their rates "
        "differ, pass resample (--resample N)."
    )
    layers = []
    for array in arrays:
        if set(array.dims) != set(first.dims):
            raise InputError(
                f"{array.name} has the dimensions {array.dims}, not {first.dims}. {remedy}"
            )
        same = align_points(
            array, first, axes, [*map(str, first.dims)], f"The variable {array.name}", remedy
        )
        layers.append(same.transpose(*first.dims).data)
    units = [str(array.attrs.get("units", "")) for array in arrays]
    coords = {
        **first.coords,
        VARIABLE: np.array(names, object),
        VARIABLE_UNITS: (VARIABLE, np.array(units, object)),
    }
    return xr.DataArray(np.stack(layers), coords, (VARIABLE, *first.dims), ",".join(names))


def _on_all_times(arrays: Sequence[xr.DataArray]) -> Sequence[xr.DataArray]:
    """Put variables that differ only in their times on the union of those."""
    shared = set.intersection(*({*array.dims} for array in arrays))
    dims = [
        next((d for d in array.dims if d not in shared), Axes.of(array).time or array.dims[-1])
        for array in arrays
    ]
    dim, times = dims[0], [array[own] for array, own in zip(arrays, dims, strict=True)]
    if len({*dims}) == 1 and all(time.equals(times[0]) for time in times):
        return arrays
    for array, own, time in zip(arrays, dims, times, strict=True):
        is_like_first = label_kind(time) == label_kind(times[0]) != "text"
        if own not in array.indexes or not (is_like_first and array.indexes[own].is_unique):
            raise InputError(
                f"The variables differ in rate, so {array.name} needs distinct times along {own}, "
                "of the same kind as the others'. Give that dimension such a coordinate."
            )
        require_same_units(times[0].attrs.get("units"), time.attrs.get("units"), f"The {own}")
    union = np.unique(np.concatenate([time.values for time in times]))
    axis = xr.Variable(dim, union, times[0].attrs)
    return [
        array.drop_vars([k for k, c in array.coords.items() if own in c.dims and k != own])
        .reindex({own: union})
        .rename({own: dim} if own != dim else {})
        .assign_coords({dim: axis})
        for array, own in zip(arrays, dims, strict=True)
    ]


def times_by_file(parts: Sequence[Part]) -> dict[str, list[str]]:
    """The labels of the times that each file holds, whether or not it won an overlap."""
    times: dict[str, dict[str, None]] = {}
    for part in parts:
        for file, own in part.times_by_file().items():
            times.setdefault(file, {}).update(dict.fromkeys(own))
    return {file: [*own] for file, own in times.items()}
