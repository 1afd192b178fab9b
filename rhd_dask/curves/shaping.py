"""Labelled data as curves: which dimensions a curve runs along, and which enumerate the curves."""

import math
from collections.abc import Sequence

import xarray as xr

from rhd_dask.curves.alignment import align_points, differing_scalar, require_same_units
from rhd_dask.curves.axes import Axes, is_vertical
from rhd_dask.curves.curves import VARIABLE, VARIABLE_UNITS, Curves
from rhd_dask.curves.labels import label_texts
from rhd_dask.curves.notes import listed, warn_data
from rhd_dask.errors import InputError


def without_levels(data: xr.DataArray, axes: Axes, along: Sequence[str]) -> xr.DataArray:
    """Squeeze out dimensions of size 1 that are neither time nor place, such as ``zlev``."""
    lasting = {axes.time, *axes.horizontal_dims(data), *along}
    single = [dim for dim in data.dims if data.sizes[dim] == 1 and dim not in lasting]
    return data.squeeze(single[: max(data.ndim - 2, 0)])


def require_values(data: xr.DataArray) -> None:
    """Refuse a single number, and an array with a dimension of size 0."""
    if not data.ndim or not data.size:
        raise InputError(f"There are no curves: the data has sizes {dict(data.sizes)}.")


def as_curves(data: xr.DataArray, axes: Axes, along: Sequence[str] | None) -> Curves:
    """Put the dimensions in order. Several variables are parts of one curve."""
    time = axes.time
    require_values(data)
    if not along and time is None and data.dims[-1] in axes.horizontal_dims(data):
        _warn_curves_along_place(data, axes)
    along = tuple(along or [time or str(data.dims[-1])])
    for dim in along:
        if dim not in data.dims or along.count(dim) > 1:
            problem = "is named twice" if dim in data.dims else "is not in the data"
            raise InputError(
                f"The dimension {dim!r} {problem}. The dimensions are: "
                f"{', '.join(map(str, data.dims))}."
            )
    if math.prod(data.sizes[dim] for dim in along) < 2:
        what = "time step" if along == (time,) else f"point along {', '.join(along)}"
        raise InputError(
            f"One {what} makes no curve. Pass several files or their folder, or name another "
            f"dimension with along (--along): {listed([d for d in data.dims if d not in along])}."
        )
    if VARIABLE_UNITS in data.coords and VARIABLE not in along:
        along = (VARIABLE, *along)
    if data.ndim == len(along):
        name = next(n for n in ("curve", "curve_", "series") if n not in along)
        data = data.expand_dims(name)
    return Curves(data.transpose(..., *along), axes, along)


def _warn_curves_along_place(data: xr.DataArray, axes: Axes) -> None:
    """With no time, curves would run along longitude. Maps get a question, and others a warning."""
    text = f"The data has no time dimension; it has {listed(data.dims)}."
    if axes.positions(data) is not None:
        others = [dim for dim in data.dims if dim not in axes.horizontal_dims(data)]
        example = others[-1] if others and others != [VARIABLE] else data.dims[-1]
        raise InputError(f"{text} Name the one that curves run along, as in --along {example}.")
    warn_data(f"{text} Curves run along {data.dims[-1]}; to settle that, pass along (--along).")


def warn_pooled_levels(curves: Curves) -> None:
    """Warn where the curves of several depths or heights are ranked as one sample."""
    if curves.axes.positions(curves.data) is None:
        return
    for dim in curves.dims:
        name = dim.removesuffix("_input")  # as the file has it
        if is_vertical(curves.data[dim]) and curves.data.sizes[dim] > 1:
            warn_data(
                f"The curves of all {curves.data.sizes[dim]} levels along {name} are ranked as one "
                f"sample. To take one, pass --select {name}={label_texts(curves.data[dim])[0]}; to "
                "make them parts of one curve, add the dimension to --along."
            )


def onto_grid(data: xr.DataArray, axes: Axes, grid: xr.DataArray) -> Curves:
    """Put new curves on a result's ``grid``: the same points, in whatever order they come."""
    along, time, grid_axes = tuple(map(str, grid.dims)), axes.time, Axes.of(grid)
    if not data.coords and data.dims[-1:] == ("time",) and data.shape[-1] == grid.size:
        values = data.data.reshape(*data.shape[:-1], *grid.shape)  # a plain array
        data = xr.DataArray(values, dims=(*data.dims[:-1], *along), attrs=data.attrs)
        axes = grid_axes
    elif time and along[-1] == grid_axes.time and along[-1] not in {*data.dims, *data.coords}:
        # As between a wide table and a long one.
        data, axes = data.rename({time: along[-1]}), axes.with_time_named(along[-1])
    remedy = "Put the new curves on the stored grid, or analyse them on their own."
    data = align_points(data, grid, grid_axes, along, "The new data", remedy)
    if differing := differing_scalar(data, grid, is_vertical):
        warn_data(f"The new data has {differing} in the sample. Check that it is the right level.")
    require_same_units(grid.attrs.get("units"), data.attrs.get("units"), "The new data")
    if VARIABLE_UNITS in grid.coords and VARIABLE_UNITS in data.coords:
        for name, old, new in zip(
            *(c.values for c in (grid[VARIABLE], grid[VARIABLE_UNITS], data[VARIABLE_UNITS])),
            strict=True,
        ):
            require_same_units(old, new, f"The new {name}")
    return as_curves(data, axes, along)
