"""Choosing a dataset's variables, and attaching their times, positions and cell areas.

Each variable ends up with one pair of latitudes and longitudes, in degrees, with no repeats.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from rhd_dask.curves.areas import areas_from_corners, areas_from_edges
from rhd_dask.curves.axes import (
    CELL_AREA,
    Axes,
    cell_measure_area,
    holds_dates,
    is_time_name,
)
from rhd_dask.curves.labels import COVARIATE, is_name_of_ids
from rhd_dask.curves.notes import note
from rhd_dask.errors import InputError
from rhd_dask.io.dating import Conventions, centre_on_bounds, with_decoded_times


def candidate_variables(dataset: xr.Dataset) -> list[str]:
    """The variables that could be curves: no bounds, cell areas, text or scalars."""
    helpers = {
        word
        for variable in dataset.variables.values()
        for key in ("bounds", "climatology", "cell_measures")
        for word in str(variable.attrs.get(key, variable.encoding.get(key, ""))).split()
    }
    return [
        str(name)
        for name, variable in dataset.data_vars.items()
        if variable.ndim
        and variable.dtype.kind in "fiub"
        and name not in helpers
        and not str(name).endswith(("_bnds", "_bounds"))
        and variable.attrs.get("standard_name") != CELL_AREA
    ]


def choose_variables(
    dataset: xr.Dataset, asked: Sequence[str] | None, usual: Sequence[str], source: str
) -> list[str]:
    """Those ``asked`` for; else the ``usual`` ones; else the only one of the most dimensions."""
    if asked:
        return list(asked)
    choices = candidate_variables(dataset)
    if usual and (len(usual) > 1 or usual[0] in choices):
        return list(usual)
    most_dimensional = [
        n for n in choices if dataset[n].ndim == max(dataset[c].ndim for c in choices)
    ]
    if not most_dimensional:
        raise InputError(f"{source} holds no variable of numbers. Check the path.")
    if len(most_dimensional) > 1:
        along = next(
            (d for d in dataset[most_dimensional[0]].dims if str(d).lower() == "time"), None
        )
        single = along is not None and dataset.sizes[along] == 1
        raise InputError(
            f"{source} holds several variables: {', '.join(choices)}. Choose with var (--var)."
            + (" Note too that one time step makes no curve: pass several files." if single else "")
        )
    return most_dimensional


def take_variable(
    dataset: xr.Dataset,
    name: str,
    source: str,
    conventions: Conventions = Conventions(),  # noqa: B008
    areas: bool = True,
) -> tuple[xr.DataArray, Axes]:
    """A variable with its dates decoded and, where the dataset gives them, its cells' areas."""
    if name not in dataset.data_vars:
        raise InputError(
            f"{source} has no variable {name!r}. Choose with var (--var) from: "
            f"{', '.join(candidate_variables(dataset))}."
        )
    array = dataset[name]
    if not conventions.literal:
        array = with_own_positions(
            _with_centred_times(_with_date_coordinate(array, dataset), dataset)
        )
    array, axes = with_decoded_times(array, source, conventions)
    if not conventions.literal:
        array = _with_ids(array, dataset, axes)
    area = _cell_area(dataset, array, axes) if areas else None
    if area is not None and set(area.dims) <= set(array.dims):
        array = array.assign_coords({CELL_AREA: area})
        axes = replace(axes, cell_area=CELL_AREA)
    return array, axes


def _with_ids(array: xr.DataArray, dataset: xr.Dataset, axes: Axes) -> xr.DataArray:
    """Attach what may be ids, though not declared as coordinates, so that files are matched by it.

    That is any text, and whole numbers that are distinct.
    """
    ids, dims = {}, {*array.dims} - {axes.time} if array.ndim > 1 else set()
    for name, own in dataset.data_vars.items():
        if own.ndim == 1 and own.dims[0] in dims and not is_time_name(name) and _may_be_ids(own):
            is_bytes = own.dtype.kind == "S"
            values = np.char.decode(own.values, "utf-8", "replace") if is_bytes else own.values
            ids[name] = own.dims, values, {COVARIATE: 1}
    return array.assign_coords(ids) if ids else array


def _may_be_ids(variable: xr.DataArray) -> bool:
    if variable.dtype.kind not in "fiu":
        return variable.dtype.kind in "SUOT"
    stored = np.dtype(variable.encoding.get("dtype", variable.dtype))  # a fill value makes floats
    if stored.kind == "f" and not is_name_of_ids(str(variable.name)):
        return False
    values = variable.values
    return bool((values == np.rint(values)).all()) and len(np.unique(values)) == len(values) > 1


def _is_date_variable(variable: xr.DataArray) -> bool:
    return " since " in str(variable.attrs.get("units")) or holds_dates(variable)


def _with_date_coordinate(array: xr.DataArray, dataset: xr.Dataset) -> xr.DataArray:
    """Attach dates that WRF and others keep in a data variable, not declared as a coordinate."""
    if any(c.ndim == 1 and _is_date_variable(c) for c in array.coords.values()):
        return array
    along = {
        str(name): variable
        for name, variable in dataset.data_vars.items()
        if is_time_name(name) and variable.ndim == 1 and variable.dims[0] in array.dims
    }
    for name, variable in along.items():
        if _is_date_variable(variable):
            return array.assign_coords({name: variable.variable})
    if "Times" in along and along["Times"].dtype.kind in "SUO":
        texts = along["Times"].values.astype(str)
        dates = pd.to_datetime(texts, format="%Y-%m-%d_%H:%M:%S", errors="coerce")
        if not dates.hasnans:
            return array.assign_coords({along["Times"].dims[0]: dates})
    return array


def _bounds_of(coordinate: xr.DataArray, dataset: xr.Dataset) -> xr.Variable | None:
    """The edges or corners of a coordinate's cells, with those last."""
    bounds = dataset.variables.get(
        coordinate.attrs.get("bounds", coordinate.encoding.get("bounds"))
    )
    if bounds is None or bounds.ndim <= coordinate.ndim or {*coordinate.dims} - {*bounds.dims}:
        return None
    # Joining files with xarray repeats the bounds along time.
    extra_dims = [dim for dim in bounds.dims[:-1] if dim not in coordinate.dims]
    repeated = extra_dims[: bounds.ndim - coordinate.ndim - 1]
    return bounds.isel(dict.fromkeys(repeated, 0)).transpose(*coordinate.dims, ...)


def _with_centred_times(array: xr.DataArray, dataset: xr.Dataset) -> xr.DataArray:
    for name, time in array.coords.items():
        bounds = _bounds_of(time, dataset) if time.ndim <= 1 and _is_date_variable(time) else None
        units = time.attrs.get("units")
        if bounds is None or bounds.attrs.get("units", units) != units:
            continue
        stamps = time.values.ravel()
        if (moved := centre_on_bounds(stamps, bounds.values)) is not stamps:
            note("the times end their bounds, so each step is dated by its middle")
            array = array.assign_coords({name: (time.dims, moved.reshape(time.shape), time.attrs)})
    return array


def _cell_area(dataset: xr.Dataset, array: xr.DataArray, axes: Axes) -> xr.Variable | None:
    """The dataset's variable of cell areas, or areas from the bounds of the positions."""
    named = cell_measure_area({**array.encoding, **array.attrs})
    marked = [k for k, v in dataset.variables.items() if v.attrs.get("standard_name") == CELL_AREA]
    for name in [*named, *marked]:
        if name in dataset.variables and {*dataset[name].dims} <= {*array.dims}:
            return dataset.variables[name].to_base_variable()
    if (positions := axes.positions(array)) is None:
        return None
    edges = []
    for position in positions:
        bounds = _bounds_of(position, dataset)
        if bounds is None or not np.isfinite(bounds.values).any():
            return None
        edges.append(in_degrees(bounds, dataset[position.name].attrs))
    north, east = edges
    if north.dims == east.dims and north.shape[-1] >= 3:
        return areas_from_corners(north, east)
    is_regular = north.ndim == east.ndim == north.shape[-1] == east.shape[-1] == 2
    if is_regular and north.dims[0] != east.dims[0]:
        return areas_from_edges(positions, north, east)
    return None


def with_own_positions(array: xr.DataArray) -> xr.DataArray:
    """Drop the positions of other grids, turn radians into degrees, and drop repeats in time."""
    own = str(array.attrs.get("coordinates", array.encoding.get("coordinates", ""))).split()
    axes = Axes.of(array)
    for names, units in ((axes.latitudes, "degrees_north"), (axes.longitudes, "degrees_east")):
        names = tuple(name for name in names if array[name].ndim)
        if not names:
            continue
        name = next((name for name in names if name in own and name not in array.dims), names[0])
        if unused := [other for other in names if other != name and other not in array.dims]:
            note(f"the positions are in {name}, not {', '.join(unused)}")
            array = array.drop_vars(unused)
        position = _without_time_dimension(array[name].variable, axes.time)
        if _is_in_radians(position.attrs):
            position = in_degrees(position, position.attrs)
            position.attrs["units"] = units
        if position is not array[name].variable:
            array = array.assign_coords({name: position})
    return array


def in_degrees(variable: xr.Variable, attrs: Mapping[Any, Any]) -> xr.Variable:
    """Convert positions or their bounds to degrees, if the positions' ``attrs`` say radians."""
    if not _is_in_radians(attrs):
        return variable
    return xr.Variable(variable.dims, np.degrees(variable.values, dtype=float), {**variable.attrs})


def _is_in_radians(attrs: Mapping[Any, Any]) -> bool:
    return str(attrs.get("units", "")).lower() in ("rad", "radian", "radians")


def _without_time_dimension(position: xr.Variable, time: str | None) -> xr.Variable:
    """Drop time from positions that do not move. WRF repeats them at every time step."""
    dim = next((dim for dim in position.dims if dim == time or is_time_name(dim)), None)
    if dim is None or position.ndim < (2 if position.sizes[dim] > 1 else 3):
        return position
    first, *others = (position.isel({dim: k}).compute() for k in (0, position.sizes[dim] // 2, -1))
    return first if all(first.equals(other) for other in others) else position
