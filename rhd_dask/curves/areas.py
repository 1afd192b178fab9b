"""The widths of cells along a coordinate, and their areas on the sphere."""

import numpy as np
import xarray as xr

from rhd_dask.curves.axes import CELL_AREA, Axes
from rhd_dask.errors import InputError


def cell_widths(positions: np.ndarray, dim: str) -> np.ndarray:
    """Relative cell widths. An end cell is as wide as the step next to it."""
    if len(positions) < 2:
        return np.ones(len(positions))
    order = np.argsort(positions)
    ordered = positions[order].astype(float)
    steps = np.diff(ordered)
    if not steps.all():
        raise InputError(
            f"The coordinate {dim} repeats a value, at position {order[1:][steps == 0][0]}. "
            "Drop the repeat, or pass weights."
        )
    rounding = np.finfo(positions.dtype).eps if positions.dtype.kind == "f" else 0
    if np.ptp(steps) <= 1e-4 * steps.mean() + 4 * rounding * np.abs(ordered).max():
        return np.ones(len(positions))
    return np.gradient(ordered)[np.argsort(order)]


def cell_areas(data: xr.DataArray, axes: Axes) -> xr.Variable | None:
    """Relative areas of a map's cells; None where the data has no two horizontal dimensions."""
    if (given := axes.areas(data)) is not None:
        return given.variable.astype(float).compute()
    positions = axes.positions(data)
    if positions is None or len(axes.horizontal_dims(data)) != 2:
        return None
    latitude, longitude = positions
    if latitude.ndim == longitude.ndim == 1:
        return _regular_areas(latitude.variable, longitude.variable)
    north, east = (c.variable for c in xr.broadcast(latitude, longitude))
    centres = on_sphere(north.values, east.values)
    sides = np.gradient(centres, axis=(0, 1))
    return xr.Variable(north.dims, np.linalg.norm(np.cross(*sides), axis=-1))


def on_sphere(latitude: np.ndarray, longitude: np.ndarray) -> np.ndarray:
    """Unit vectors, on a new last axis, of positions in degrees."""
    north, east = np.radians(latitude, dtype=float), np.radians(longitude, dtype=float)
    ring = np.cos(north)
    return np.stack([ring * np.cos(east), ring * np.sin(east), np.sin(north)], axis=-1)


def _regular_areas(latitude: xr.Variable, longitude: xr.Variable) -> xr.Variable:
    """Relative areas on a grid of latitudes by longitudes, which may be uneven."""
    north = np.radians(latitude.values, dtype=float)
    relative = cell_widths(latitude.values, str(latitude.dims[0]))
    step = np.abs(np.gradient(np.sort(north))).mean() if len(north) > 1 else 1e-3
    half = relative / relative.mean() * step / 2
    edges = np.clip([north - half, north + half], -np.pi / 2, np.pi / 2)
    east = np.unwrap(longitude.values, period=360).astype(longitude.dtype)
    return xr.Variable(latitude.dims, np.sin(edges[1]) - np.sin(edges[0])) * xr.Variable(
        longitude.dims, cell_widths(east, str(longitude.dims[0]))
    )


def areas_from_corners(latitude: xr.Variable, longitude: xr.Variable) -> xr.Variable:
    """The areas, in steradians, of cells whose corners are given as (y, x, 4) degrees."""
    corners = on_sphere(latitude.values, longitude.values)
    across = np.cross(corners[:, :, 2] - corners[:, :, 0], corners[:, :, 3] - corners[:, :, 1])
    area = np.linalg.norm(across, axis=-1) / 2
    attrs = {"standard_name": CELL_AREA, "units": "sr"}
    return xr.Variable(latitude.dims[:2], area.clip(1e-6 * np.nanmedian(area)), attrs)
