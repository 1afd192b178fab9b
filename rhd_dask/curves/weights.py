"""Quadrature weights of the inner product ``<x, y> = sum_k w_k x_k y_k``."""

from typing import Any

import numpy as np
import xarray as xr

from rhd_dask.curves.areas import cell_areas, cell_widths
from rhd_dask.curves.axes import Axes, holds_dates
from rhd_dask.curves.shaping import VARIABLE
from rhd_dask.errors import InputError

FOLDED = "folded_by"  # marks the coordinate of months or days that folding makes


def default_weights(grid: xr.DataArray, axes: Axes, present: np.ndarray) -> np.ndarray:
    """Weights, flat, for the points of one curve ``grid``, of which some are ``present``.

    Along one numeric coordinate they sum to its range, and otherwise to 1.
    """
    area, time = cell_areas(grid, axes), axes.times(grid)
    if grid.ndim == 1 and area is None:
        return _along_line(grid, time, str(grid.dims[0]), present)
    mask = xr.Variable(grid.dims, present.reshape(grid.shape))
    weights = mask * (1.0 if area is None else area)
    for dim in grid.dims:
        if area is None or dim not in area.dims:
            anywhere = mask.any([other for other in grid.dims if other != dim]).values
            weights = weights * xr.Variable([dim], _along_line(grid, time, str(dim), anywhere))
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


def _along_line(
    grid: xr.DataArray, time: xr.DataArray | None, dim: str, present: np.ndarray
) -> np.ndarray:
    """Weights along one dimension: the widths of the cells of its ``present`` points."""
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
    widths = cell_widths(positions[present], dim)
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
