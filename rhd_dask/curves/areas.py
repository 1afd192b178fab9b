"""The widths of cells along a coordinate, and their areas on the sphere."""

import re

import numpy as np
import xarray as xr

from rhd_dask.curves.axes import CELL_AREA, Axes, Positions
from rhd_dask.errors import InputError

_IN_STERADIANS = {"standard_name": CELL_AREA, "units": "sr"}
_FROM_POSITIONS = {**_IN_STERADIANS, "source": "latitude and longitude"}
_KM2_PER_UNIT = {"sr": 6371.0**2, "m2": 1e-6, "km2": 1.0, "cm2": 1e-10}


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
    return xr.Variable(north.dims, _areas_from_centres(north.values, east.values))


def areas_before_a_cut(data: xr.DataArray, axes: Axes) -> xr.Variable | None:
    """Those of a curvilinear grid that gives none. They come from neighbours, which a cut parts."""
    positions = axes.positions(data)
    if axes.areas(data) is not None or positions is None or positions.latitude.ndim != 2:
        return None
    areas = cell_areas(data, axes) if min(positions.latitude.shape) > 1 else None
    return areas if areas is None else xr.Variable(areas.dims, areas.data, _FROM_POSITIONS)


def area_in_km2(data: xr.DataArray, axes: Axes) -> float:
    """The total area of a map's cells, land included; NaN if it cannot be determined."""
    if (given := axes.areas(data)) is not None:
        units = re.sub(r"[\s^*]", "", str(given.attrs.get("units"))).replace("²", "2")
        if units in _KM2_PER_UNIT:
            return float(given.astype(float).sum()) * _KM2_PER_UNIT[units]
    positions, dims = axes.positions(data), axes.horizontal_dims(data)
    if positions is None or len(dims) != 2 or min(data.sizes[dim] for dim in dims) < 2:
        return np.nan
    north, east = positions
    if north.ndim == east.ndim == 1:
        around = np.sort(east.values.astype(float) % 360)
        steps = np.sort(np.diff(around, append=around[0] + 360))[:-1]
        areas = _regular_areas(north.variable, east.variable.copy(data=np.arange(east.size)))
        return float(areas.sum()) * np.radians(steps.mean()) * _KM2_PER_UNIT["sr"]
    centres = (c.values for c in xr.broadcast(north, east))
    return float(np.nansum(_areas_from_centres(*centres))) * _KM2_PER_UNIT["sr"]


def _areas_from_centres(latitude: np.ndarray, longitude: np.ndarray) -> np.ndarray:
    """Areas on a curvilinear grid, from the distances to neighbours that have a position.

    Ocean models give no position on land: there it is NaN, or a placeholder that many cells share.
    """
    centres = on_sphere(latitude, longitude)
    for blank in (0, -1):
        if (unplaced := (latitude == blank) & (longitude == blank)).sum() > 1:
            centres[unplaced] = np.nan
    centres[~(np.abs(latitude) <= 90)] = np.nan
    sides = [_cell_side(centres, axis) for axis in (0, 1) if centres.shape[axis] > 1]
    if len(sides) < 2:
        return np.linalg.norm(sides[0], axis=-1) if sides else np.ones(latitude.shape)
    areas = np.linalg.norm(np.cross(sides[0], sides[1]), axis=-1)
    if np.isnan(areas).all() or not np.isnan(areas).any():
        return areas
    from scipy.ndimage import distance_transform_edt

    # A cell between two without a position takes the area of the nearest that has one.
    return areas[tuple(distance_transform_edt(np.isnan(areas), None, False, True))]


def _cell_side(centres: np.ndarray, axis: int) -> np.ndarray:
    """The central difference along an axis, or a one-sided one where a neighbour is missing."""
    side = np.where(np.isnan(centres), np.nan, np.gradient(centres, axis=axis))
    side = np.where(np.isnan(side), np.diff(centres, axis=axis, append=np.nan), side)
    return np.where(np.isnan(side), np.diff(centres, axis=axis, prepend=np.nan), side)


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
    """The areas, in steradians, of cells whose corners are given as (..., corners) degrees."""
    corners = on_sphere(latitude.values, longitude.values)
    rays = np.nan_to_num(corners[..., 1:, :] - corners[..., :1, :])  # some have fewer corners
    across = np.cross(rays[..., :-1, :], rays[..., 1:, :]).sum(axis=-2)
    area = np.linalg.norm(across, axis=-1) / 2
    return xr.Variable(
        latitude.dims[:-1], area.clip(1e-6 * np.median(area[area > 0])), _IN_STERADIANS
    )


def areas_from_edges(
    centres: Positions, north: xr.Variable, east: xr.Variable
) -> xr.Variable | None:
    """Areas on a regular grid, from (cells, 2) edges.

    None if the edges are unusable, or if the centres alone give the same areas to within 1%.
    """
    heights = np.ptp(np.sin(np.radians(north.values.clip(-90, 90), dtype=float)), axis=1)
    widths = np.ptp(east.values.astype(float), axis=1)
    widths = np.radians(np.where((widths > 180) & (widths < 360), 360 - widths, widths))
    area = xr.Variable(north.dims[:1], heights) * xr.Variable(east.dims[:1], widths)
    if not (area > 0).all() or not all(c.to_index().is_unique for c in centres):
        return None
    ratio = (area / _regular_areas(*(c.variable for c in centres))).values
    if np.ptp(ratio) <= 0.01 * ratio.mean():
        return None
    return xr.Variable(area.dims, area.values, _IN_STERADIANS)
