"""Many files as one array, and several variables as one multivariate curve."""

from collections.abc import Sequence
from dataclasses import dataclass

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from rhd_dask.curves.axes import label_texts, time_coordinate, time_dimension
from rhd_dask.curves.shaping import VARIABLE, VARIABLE_UNITS, aligned, require_same_units
from rhd_dask.errors import InputError


@dataclass(frozen=True, eq=False)
class Part:
    """A variable of one file, or of several that are joined along time already."""

    array: xr.DataArray
    sources: list[str]
    lengths: list[int] | None = None  # the time steps of each source, if there are several


def combine(found: Sequence[Part]) -> xr.DataArray:
    """Join parts along time, or, where they share their times, along the curves.

    Grids are compared with a tolerance and never merged; time comes out sorted.
    """
    parts = [(part.sources[0], part.array) for part in found]
    if len(parts) > 1:
        parts = [(source, with_time_dimension(array)) for source, array in parts]
    first_source, first = parts[0]
    dim = time_dimension(first) if len(parts) == 1 else _joining_dimension(parts)
    if dim is None:
        return first
    arrays = [first]
    for source, array in parts[1:]:
        remedy = f"Leave it out, or put it on the grid of {first_source}."
        if set(array.dims) != set(first.dims):
            raise InputError(
                f"{source} has the dimensions {array.dims}, not {first.dims}. {remedy}"
            )
        require_same_units(first.attrs.get("units"), array.attrs.get("units"), source)
        others = [str(other) for other in first.dims if other != dim]
        arrays.append(aligned(array, first, others, source, remedy).transpose(*first.dims))
    if dim not in first.indexes:
        return _concatenate(arrays, dim)

    calendars = [_calendar(array, dim) for array in arrays]
    for (source, _), calendar in zip(parts, calendars, strict=True):
        if calendar != calendars[0]:
            raise InputError(
                f"{source} gives {dim} as {calendar}, and {first_source} as {calendars[0]}. "
                "Convert one of them."
            )
    is_time = dim == time_dimension(first)
    starts = [array.indexes[dim].min() if is_time else k for k, array in enumerate(arrays)]
    order = sorted(range(len(arrays)), key=starts.__getitem__)
    whole = _concatenate([arrays[k] for k in order], dim)
    index = whole.indexes[dim]
    if not index.is_unique:
        places = np.flatnonzero(index == index[index.duplicated()][0])[:2]
        origins = np.concatenate(
            [np.repeat(found[k].sources, found[k].lengths or arrays[k].sizes[dim]) for k in order]
        )
        raise InputError(
            f"The {dim} {label_texts(whole[dim][places])[0]} is repeated, in "
            f"{' and in '.join(dict.fromkeys(origins[places]))}. Remove one of the two."
        )
    named = pd.api.types.is_string_dtype(index) and not isinstance(index, xr.CFTimeIndex)
    return (
        whole.sortby(dim) if is_time and not named and not index.is_monotonic_increasing else whole
    )


def with_time_dimension(array: xr.DataArray) -> xr.DataArray:
    """A file of one time step may give its time as a scalar."""
    if time_dimension(array) is None:
        for name, coordinate in array.coords.items():
            if not coordinate.ndim and "time" in (name, coordinate.attrs.get("standard_name")):
                return array.expand_dims(name)
    return array


def _joining_dimension(parts: Sequence[tuple[str, xr.DataArray]]) -> str:
    first = parts[0][1]
    time = time_dimension(first)
    others = [str(dim) for dim in first.dims if dim != time]
    dated = time_coordinate(first) is not None
    batches = len(others) == 1 and time is not None and first.sizes[time] > 1
    if batches and all(
        time in a.dims and a[time].variable.equals(first[time].variable) for _, a in parts
    ):
        return others[0]
    if time is None or not dated:
        raise InputError(
            f"{parts[0][0]} has no time coordinate, so the order of the files is unknown. Join "
            "them with xarray, and pass the result."
        )
    return time


def _calendar(array: xr.DataArray, dim: str) -> str:
    index = array.indexes.get(dim)
    if isinstance(index, xr.CFTimeIndex):
        return f"dates of the {index.calendar} calendar"
    kinds = {"M": "dates of the standard calendar", "O": "text", "U": "text", "T": "text"}
    return "nothing" if index is None else kinds.get(array[dim].dtype.kind, "numbers")


def _concatenate(arrays: list[xr.DataArray], dim: str) -> xr.DataArray:
    first = arrays[0]
    if len(arrays) == 1:
        return first
    coords = {}
    for name, coordinate in first.coords.items():
        if dim not in coordinate.dims:
            coords[name] = coordinate.variable
        elif all(name in array.coords for array in arrays):
            pieces = [array[name].variable.to_base_variable() for array in arrays]
            coords[name] = xr.Variable.concat(pieces, dim)
    join = da.concatenate if any(array.chunks for array in arrays) else np.concatenate
    values = join([array.data for array in arrays], first.dims.index(dim))
    return xr.DataArray(values, coords, first.dims, first.name, first.attrs)


def stack_variables(arrays: Sequence[xr.DataArray]) -> xr.DataArray:
    """Variables of one grid along a new first dimension, ``variable``."""
    first = arrays[0]
    if len(arrays) == 1:
        return first
    names = [str(array.name) for array in arrays]
    if len(set(names)) < len(names):
        raise InputError(f"The variables {', '.join(names)} repeat a name. Give each once.")
    remedy = "The variables of one curve need the same dimensions and coordinates."
    layers = []
    for array in arrays:
        if set(array.dims) != set(first.dims):
            raise InputError(
                f"{array.name} has the dimensions {array.dims}, not {first.dims}. {remedy}"
            )
        same = aligned(array, first, [*map(str, first.dims)], f"The variable {array.name}", remedy)
        layers.append(same.transpose(*first.dims).data)
    units = [str(array.attrs.get("units", "")) for array in arrays]
    coords = {
        **first.coords,
        VARIABLE: np.array(names, object),
        VARIABLE_UNITS: (VARIABLE, np.array(units, object)),
    }
    return xr.DataArray(np.stack(layers), coords, (VARIABLE, *first.dims), ",".join(names))
