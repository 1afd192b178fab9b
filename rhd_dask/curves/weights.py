"""Quadrature weights of the inner product ``<x, y> = sum_k w_k x_k y_k``."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from rhd_dask.curves.axes import holds_dates, horizontal, time_coordinate
from rhd_dask.curves.shaping import VARIABLE
from rhd_dask.errors import InputError

CELL_AREA = "cell_area"
FOLDED = "folded_by"  # marks the coordinate of months or days that folding makes


def default_weights(grid: xr.DataArray, present: np.ndarray) -> np.ndarray:
    """Weights, flat, for the points of one curve ``grid``, of which some are ``present``.

    Along one numeric coordinate they sum to its range, and otherwise to 1.
    """
    area = cell_areas(grid)
    if grid.ndim == 1 and area is None:
        return _along_line(grid, str(grid.dims[0]), present)
    mask = xr.Variable(grid.dims, present.reshape(grid.shape))
    weights = mask * (1.0 if area is None else area)
    for dim in grid.dims:
        if area is None or dim not in area.dims:
            anywhere = mask.any([other for other in grid.dims if other != dim]).values
            weights = weights * xr.Variable([dim], _along_line(grid, str(dim), anywhere))
    flat = np.where(present, weights.values.ravel(), 0)
    if not (flat[present] > 0).all():
        raise InputError(
            "Some cells that hold values have no positive area. Mask them, or pass weights."
        )
    return flat / flat.sum()


def variable_scales(grid: xr.DataArray, weights: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """Per point, the factor that gives each variable of a multivariate curve a variance of 1."""
    if VARIABLE not in grid.dims:
        return np.ones(grid.size)
    others = tuple(k for k, dim in enumerate(grid.dims) if dim != VARIABLE)
    totals = (weights * variances).reshape(grid.shape).sum(axis=others, keepdims=True)
    if not totals.all():
        name = grid[VARIABLE].values[totals.argmin()]
        raise InputError(
            f"The variable {name} is the same in all curves, or missing. Leave it out."
        )
    return np.broadcast_to((totals * totals.size) ** -0.5, grid.shape).ravel()


def given_weights(weights: Any, grid: xr.DataArray) -> np.ndarray:
    """The user's weights, checked and in the grid's shape."""
    if isinstance(weights, xr.DataArray) and set(weights.dims) <= set(grid.dims):
        try:
            weights = weights.reindex_like(grid) if weights.size else weights
            weights = weights.variable.set_dims(dict(grid.sizes))
        except ValueError as error:
            raise InputError(f"The weights do not lie on the curves' grid: {error}") from None
    try:
        values = np.asarray(weights, float)
    except (TypeError, ValueError):
        raise InputError("The weights must be numbers, one for each point of a curve.") from None
    if values.shape not in (grid.shape, (grid.size,)):
        raise InputError(
            f"The weights have shape {values.shape}; a curve has shape {grid.shape}, along "
            f"{', '.join(map(str, grid.dims))}. Give one weight for each point."
        )
    if not (np.isfinite(values).all() and (values >= 0).all() and values.any()):
        raise InputError(
            "The weights must be finite, not negative and not all zero, and cover every point "
            "of the grid. Use 0 to leave a point out."
        )
    return values.reshape(grid.shape)


def _along_line(grid: xr.DataArray, dim: str, present: np.ndarray) -> np.ndarray:
    time = time_coordinate(grid)
    coordinate = time if time is not None and time.dims == (dim,) else grid.coords.get(dim)
    if coordinate is not None and FOLDED in coordinate.attrs:
        coordinate = None
    numeric = coordinate is not None and dim in grid.indexes and coordinate.dtype.kind in "fiu"
    if coordinate is not None and numeric:
        positions = coordinate.values
    elif coordinate is not None and (holds_dates(coordinate) or coordinate.dtype.kind == "m"):
        positions = _date_positions(coordinate)
    else:
        positions = np.arange(grid.sizes[dim])
    if not np.isfinite(positions).all():
        raise InputError(f"The coordinate {dim} has missing values. Drop those points.")
    weights = np.zeros(len(present))
    widths = _widths(positions[present], dim)
    span = float(np.ptp(positions[present].astype(float))) if numeric and len(widths) > 1 else 1.0
    weights[present] = widths * (span / widths.sum())
    return weights


def _date_positions(dates: xr.DataArray) -> np.ndarray:
    """Months where the dates step by calendar months or years, else seconds."""
    if dates.dtype.kind != "m" and not dates.isnull().any():
        months = (dates.dt.year * 12 + dates.dt.month).values
        if len(set(months.tolist())) == len(months) and np.ptp(dates.dt.day.values) <= 3:
            return months
    if dates.dtype == object:
        return np.array([(date - dates.values[0]).total_seconds() for date in dates.values])
    return (dates.values - dates.values[0]) / np.timedelta64(1, "s")


def _widths(positions: np.ndarray, dim: str) -> np.ndarray:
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


def area_named_in(attrs: Mapping[Any, Any]) -> list[str]:
    """The variable, if any, that CF's ``cell_measures`` names as the cells' area."""
    return str(attrs.get("cell_measures", "")).partition("area:")[2].split()[:1]


def cell_areas(data: xr.DataArray) -> xr.Variable | None:
    """Relative areas of a map's cells; None where the data has no two horizontal dimensions."""
    measure = area_named_in(data.attrs)
    for name, coordinate in data.coords.items():
        marked = CELL_AREA in (name, coordinate.attrs.get("standard_name")) or name in measure
        if marked and coordinate.ndim:
            return coordinate.variable.astype(float).compute()
    latitude, longitude = horizontal(data, "latitude"), horizontal(data, "longitude")
    if latitude is None or longitude is None or len({*latitude.dims, *longitude.dims}) != 2:
        return None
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
    north = np.radians(latitude.values, dtype=float)
    relative = _widths(latitude.values, str(latitude.dims[0]))
    step = np.abs(np.gradient(np.sort(north))).mean() if len(north) > 1 else 1e-3
    half = relative / relative.mean() * step / 2
    edges = np.clip([north - half, north + half], -np.pi / 2, np.pi / 2)
    east = np.unwrap(longitude.values, period=360).astype(longitude.dtype)
    return xr.Variable(latitude.dims, np.sin(edges[1]) - np.sin(edges[0])) * xr.Variable(
        longitude.dims, _widths(east, str(longitude.dims[0]))
    )
