"""Choosing a dataset's variables, and giving each the times, positions and areas that are its."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from rhd_dask.curves.areas import areas_from_corners, areas_from_edges
from rhd_dask.curves.axes import CELL_AREA, Axes, area_named_in, holds_dates, is_named_time
from rhd_dask.curves.dating import Conventions, dated_by_bounds, with_real_time
from rhd_dask.curves.grids.positions import in_degrees, with_own_positions
from rhd_dask.curves.notes import note
from rhd_dask.errors import InputError


def variables_in(dataset: xr.Dataset) -> list[str]:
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
    choices = variables_in(dataset)
    if usual and (len(usual) > 1 or usual[0] in choices):
        return list(usual)
    fullest = [n for n in choices if dataset[n].ndim == max(dataset[c].ndim for c in choices)]
    if not fullest:
        raise InputError(f"{source} holds no variable of numbers. Check the path.")
    if len(fullest) > 1:
        along = next((d for d in dataset[fullest[0]].dims if str(d).lower() == "time"), None)
        single = along is not None and dataset.sizes[along] == 1
        raise InputError(
            f"{source} holds several variables: {', '.join(choices)}. Choose with var (--var)."
            + (" Note too that one time step makes no curve: pass several files." if single else "")
        )
    return fullest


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
            f"{', '.join(variables_in(dataset))}."
        )
    array = dataset[name]
    if not conventions.literal:
        array = with_own_positions(_dated_by_bounds(_with_dates(array, dataset), dataset))
    array, axes = with_real_time(array, source, conventions)
    area = _cell_area(dataset, array, axes) if areas else None
    if area is not None and set(area.dims) <= set(array.dims):
        array = array.assign_coords({CELL_AREA: area})
        axes = replace(axes, cell_area=CELL_AREA)
    return array, axes


def _gives_dates(variable: xr.DataArray) -> bool:
    return " since " in str(variable.attrs.get("units")) or holds_dates(variable)


def _with_dates(array: xr.DataArray, dataset: xr.Dataset) -> xr.DataArray:
    """With the dates that WRF and others keep in a variable that nothing points to."""
    if any(c.ndim == 1 and _gives_dates(c) for c in array.coords.values()):
        return array
    along = {
        str(name): variable
        for name, variable in dataset.data_vars.items()
        if is_named_time(name) and variable.ndim == 1 and variable.dims[0] in array.dims
    }
    for name, variable in along.items():
        if _gives_dates(variable):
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
    repeated = [dim for dim in bounds.dims[:-1] if dim not in coordinate.dims][
        : bounds.ndim - coordinate.ndim - 1
    ]
    return bounds.isel(dict.fromkeys(repeated, 0)).transpose(*coordinate.dims, ...)


def _dated_by_bounds(array: xr.DataArray, dataset: xr.Dataset) -> xr.DataArray:
    for name, time in array.coords.items():
        bounds = _bounds_of(time, dataset) if time.ndim <= 1 and _gives_dates(time) else None
        units = time.attrs.get("units")
        if bounds is None or bounds.attrs.get("units", units) != units:
            continue
        stamps = time.values.ravel()
        if (moved := dated_by_bounds(stamps, bounds.values)) is not stamps:
            note("the times end their bounds, so each step is dated by its middle")
            array = array.assign_coords({name: (time.dims, moved.reshape(time.shape), time.attrs)})
    return array


def _cell_area(dataset: xr.Dataset, array: xr.DataArray, axes: Axes) -> xr.Variable | None:
    """The dataset's variable of cell areas, or areas from the bounds of the positions."""
    named = area_named_in({**array.encoding, **array.attrs})
    marked = [k for k, v in dataset.variables.items() if v.attrs.get("standard_name") == CELL_AREA]
    for name in [*named, *marked]:
        if name in dataset.variables and {*dataset[name].dims} <= {*array.dims}:
            return dataset.variables[name].to_base_variable()
    if (positions := axes.positions(array)) is None:
        return None
    edges = []
    for position in positions:
        if (bounds := _bounds_of(position, dataset)) is None or not np.isfinite(
            bounds.values
        ).any():
            return None
        edges.append(in_degrees(bounds, dataset[position.name].attrs))
    north, east = edges
    if north.dims == east.dims and north.shape[-1] >= 3:
        return areas_from_corners(north, east)
    is_regular = north.ndim == east.ndim == north.shape[-1] == east.shape[-1] == 2
    return (
        areas_from_edges(positions, north, east)
        if is_regular and north.dims[0] != east.dims[0]
        else None
    )
