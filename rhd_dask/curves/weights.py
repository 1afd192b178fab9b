"""Quadrature weights of the inner product ``<x, y> = sum_k w_k x_k y_k``."""

from typing import Any

import numpy as np
import xarray as xr

from rhd_dask.curves.areas import cell_areas, cell_widths
from rhd_dask.curves.axes import Axes, holds_dates
from rhd_dask.curves.curves import VARIABLE
from rhd_dask.curves.labels import label_texts
from rhd_dask.curves.notes import warn_data
from rhd_dask.errors import InputError

FOLDED = "folded_by"  # marks the coordinate of the points that folding makes
_LONG_STEP_RATIO = 2.5  # a step is long if it exceeds the median step by this factor
_MAX_BREAK_STEPS = 3  # up to this many long steps in a row are a break


def default_weights(grid: xr.DataArray, axes: Axes, present: np.ndarray) -> np.ndarray:
    """Flat weights for the points of ``grid``, which is one curve; 0 where not ``present``.

    Along one numeric coordinate they sum to its range, and otherwise to 1.
    """
    area = cell_areas(grid, axes)
    if area is None:
        warn_unweighted_cells(grid, axes)
    flat = _products(grid, axes, area, present, warns=True)
    if not (flat[present] > 0).all():
        raise InputError(
            "Some cells that hold values have no positive area. Mask them, or pass weights."
        )
    return flat if grid.ndim == 1 and area is None else flat / flat.sum()


def expected_weights(grid: xr.DataArray, axes: Axes) -> np.ndarray | None:
    """``default_weights`` up to a factor, should all points be present; None if there are none."""
    try:
        flat = _products(grid, axes, cell_areas(grid, axes), np.ones(grid.size, bool), warns=False)
    except InputError:  # the points at fault may prove absent
        return None
    flat = np.where(np.isfinite(flat) & (flat > 0), flat, 0)
    return flat if flat.any() else None


def _products(
    grid: xr.DataArray, axes: Axes, area: xr.Variable | None, present: np.ndarray, warns: bool
) -> np.ndarray:
    """The cells' areas, times the widths along each other dimension."""
    mask, time = present.reshape(grid.shape), axes.times(grid)
    weights = np.ones(grid.shape) if area is None else area.set_dims(dict(grid.sizes)).values
    for axis, dim in enumerate(map(str, grid.dims)):
        if area is None or dim not in area.dims:
            others = tuple(k for k in range(grid.ndim) if k != axis)
            anywhere = np.asarray(mask.any(axis=others))
            widths = _line_weights(grid, time, dim, anywhere)
            if warns:
                _warn_of_uneven_steps(grid, dim, widths, int(anywhere.sum()))
            weights = weights * np.expand_dims(widths, others)
    return np.where(present, weights.ravel(), 0)


def warn_unweighted_cells(data: xr.DataArray, axes: Axes) -> None:
    """Warn that the cells of a mesh, or stations, get equal weights for lack of areas."""
    positions = axes.positions(data)
    if positions and positions.latitude.dims == positions.longitude.dims != (axes.time,):
        warn_data(
            f"The cells along {positions.latitude.dims[0]} count alike, as the data gives neither "
            "their areas nor their corners. To weigh them, add a variable with the standard_name "
            "cell_area."
        )


def weights_origin(grid: xr.DataArray, axes: Axes) -> str:
    """Describe in words where ``default_weights`` gets its weights from."""
    area, origins = cell_areas(grid, axes), []
    if (given := axes.areas(grid)) is not None:
        is_computed = given.attrs.get("units") == "sr"
        source = given.attrs.get("source", "their bounds") if is_computed else "the input"
        origins.append(f"the cells' areas, from {source}")
    elif area is not None:
        origins.append("the cells' areas, from latitude and longitude")
    for dim in map(str, grid.dims):
        if dim != VARIABLE and (area is None or dim not in area.dims):
            positions = _line_positions(grid, axes.times(grid), dim)[0]
            closed = _without_breaks(positions)
            steps = np.diff(np.sort(closed))
            is_even = not len(steps) or np.ptp(steps) <= 1e-3 * steps.mean()
            text = f"equal along {dim}" if is_even else f"the steps of {dim}"
            origins.append(text if closed is positions else f"{text}, without its breaks")
    return "; ".join(origins)


def variable_scales(grid: xr.DataArray, weights: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """Per point, the factor that gives each variable of a multivariate curve a variance of 1."""
    if VARIABLE not in grid.dims:
        return np.ones(grid.size)
    others = tuple(k for k, dim in enumerate(grid.dims) if dim != VARIABLE)
    totals = (weights * variances).reshape(grid.shape).sum(axis=others, keepdims=True)
    if totals.min() < 1e-300:
        name = grid[VARIABLE].values[totals.argmin()]
        raise InputError(
            f"The variable {name} is the same in all curves, or missing, or too small to square. "
            "Leave it out, or rescale it."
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


def _line_weights(
    grid: xr.DataArray, time: xr.DataArray | None, dim: str, present: np.ndarray
) -> np.ndarray:
    """Weights along one dimension: the widths of the cells of its ``present`` points."""
    positions, numeric = _line_positions(grid, time, dim)
    if not np.isfinite(positions).all():
        raise InputError(f"The coordinate {dim} has missing values. Drop those points.")
    weights = np.zeros(len(present))
    widths = cell_widths(_without_breaks(positions[present]), dim)
    span = float(np.ptp(positions[present].astype(float))) if numeric and len(widths) > 1 else 1.0
    weights[present] = widths * (span / widths.sum())
    return weights


def _warn_of_uneven_steps(grid: xr.DataArray, dim: str, weights: np.ndarray, n_points: int) -> None:
    heaviest = np.argsort(-weights)[: max(n_points // 10, 2)]
    if n_points >= 10 and (share := weights[heaviest].sum() / weights.sum()) > 0.6:
        warn_data(
            f"{len(heaviest):,} of the {n_points:,} points hold {share:.0%} of the weight, as "
            f"the steps of {dim} are very uneven, most of all at "
            f"{label_texts(grid[dim][heaviest[:1]])[0]}. If that is not meant, narrow the range "
            "(--time-range), or pass weights."
        )


def _line_positions(
    grid: xr.DataArray, time: xr.DataArray | None, dim: str
) -> tuple[np.ndarray, bool]:
    """Where the points of a dimension lie, and whether the input gave that as numbers."""
    coordinate = time if time is not None and time.dims == (dim,) else grid.coords.get(dim)
    if coordinate is not None and FOLDED not in coordinate.attrs:
        if dim in grid.indexes and coordinate.dtype.kind in "fiu":
            return coordinate.values, True
        if holds_dates(coordinate) or coordinate.dtype.kind == "m":
            return _date_positions(coordinate), False
    return np.arange(grid.sizes[dim]), False


def _without_breaks(positions: np.ndarray) -> np.ndarray:
    """Shrink each break in an even grid to one step. Without breaks, return the same object.

    A break is an outage, or the rest of the year between summers. A stretch of many long steps is a
    coarser part of the grid, and stays.
    """
    order = np.argsort(positions)
    steps = np.diff(positions[order].astype(float))
    if len(steps) < 4:
        return positions
    usual = np.quantile(steps, 0.5, method="lower")
    is_long = steps > _LONG_STEP_RATIO * usual
    run = np.cumsum(~is_long)
    is_break = is_long & (np.bincount(run, is_long)[run] <= _MAX_BREAK_STEPS)
    if not is_break.any() or (np.abs(steps - usual) <= usual / 8).mean() < 0.5:
        return positions
    return np.cumsum([0, *np.where(is_break, usual, steps)])[np.argsort(order)]


def _date_positions(dates: xr.DataArray) -> np.ndarray:
    """Months where the dates step by calendar months or years, else seconds."""
    if dates.dtype.kind != "m" and not dates.isnull().any():
        months = (dates.dt.year * 12 + dates.dt.month).values
        if len(set(months.tolist())) == len(months) and np.ptp(dates.dt.day.values) <= 3:
            return months
    if dates.dtype == object:
        return np.array([(date - dates.values[0]).total_seconds() for date in dates.values])
    return (dates.values - dates.values[0]) / np.timedelta64(1, "s")
