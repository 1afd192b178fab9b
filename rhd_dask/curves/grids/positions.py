"""The latitudes and longitudes that are a variable's own: one pair, in degrees, each place once."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from rhd_dask.curves.axes import Axes, Labelled, is_named_time
from rhd_dask.curves.notes import note


def with_own_positions(array: xr.DataArray) -> xr.DataArray:
    """Drop the positions of other grids, turn radians into degrees, and drop repeats in time."""
    own = str(array.attrs.get("coordinates", array.encoding.get("coordinates", ""))).split()
    axes = Axes.of(array)
    for names, units in ((axes.latitudes, "degrees_north"), (axes.longitudes, "degrees_east")):
        names = tuple(name for name in names if array[name].ndim)
        if not names:
            continue
        name = next((name for name in names if name in own and name not in array.dims), names[0])
        if rivals := [other for other in names if other != name and other not in array.dims]:
            note(f"the positions are in {name}, not {', '.join(rivals)}")
            array = array.drop_vars(rivals)
        position = _at_one_time(array[name].variable, axes.time)
        if _is_in_radians(position.attrs):
            position = in_degrees(position, position.attrs)
            position.attrs["units"] = units
        if position is not array[name].variable:
            array = array.assign_coords({name: position})
    return array


def in_degrees(variable: xr.Variable, attrs: Mapping[Any, Any]) -> xr.Variable:
    """Positions or their bounds, given the attributes of the positions."""
    if not _is_in_radians(attrs):
        return variable
    return xr.Variable(variable.dims, np.degrees(variable.values, dtype=float), {**variable.attrs})


def _is_in_radians(attrs: Mapping[Any, Any]) -> bool:
    return str(attrs.get("units", "")).lower() in ("rad", "radian", "radians")


def _at_one_time(position: xr.Variable, time: str | None) -> xr.Variable:
    """WRF gives its positions at every time, though they move only in a moving nest."""
    dim = next((dim for dim in position.dims if dim == time or is_named_time(dim)), None)
    if dim is None or position.ndim < (2 if position.sizes[dim] > 1 else 3):
        return position
    first, *others = (position.isel({dim: k}).compute() for k in (0, position.sizes[dim] // 2, -1))
    return first if all(first.equals(other) for other in others) else position


def seam_repeats(data: Labelled, axes: Axes) -> dict[str, np.ndarray]:
    """Which longitudes lie a whole turn east of another, by their dimension, if any do."""
    positions = axes.positions(data)
    if positions is None or positions.longitude.ndim > 1 or positions.longitude.size < 3:
        return {}
    if positions.longitude.dims == positions.latitude.dims:
        return {}
    east = positions.longitude.values.astype(float)
    ordered, beyond = np.sort(east), np.flatnonzero(east - east.min() > 360 - 1e-3)
    twins = ordered[np.searchsorted(ordered, east[beyond] - 360 - 1e-3)]
    repeats = beyond[np.abs(east[beyond] - 360 - twins) < 1e-3]
    return {str(positions.longitude.dims[0]): repeats} if len(repeats) else {}


def without_seam_repeats(array: xr.DataArray, axes: Axes) -> xr.DataArray:
    """Count a cell once where a grid has it at both 0 and 360 degrees east."""
    for dim, repeats in seam_repeats(array, axes).items():
        note(f"left out {len(repeats)} of {dim}, which repeat the longitudes 360 degrees west")
        kept = np.setdiff1d(np.arange(array.sizes[dim]), repeats)
        is_run = (np.diff(kept) == 1).all()
        array = array.isel({dim: slice(kept[0], kept[-1] + 1) if is_run else kept})
    return array
