"""Labelled data as curves: which dimensions a curve runs along, and which enumerate the curves."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from rhd_dask.curves.axes import (
    horizontal_dimensions,
    is_horizontal,
    jitter,
    same_values,
    time_dimension,
)
from rhd_dask.errors import InputError
from rhd_dask.stages.matrix import Storage
from rhd_dask.stages.stripes import Stripes

VARIABLE, VARIABLE_UNITS = "variable", "variable_units"
_PACKING = {"_FillValue", "missing_value", "scale_factor", "add_offset"}
_UNITS = {"kelvin": "k", "celsius": "c", "centigrade": "c", "fahrenheit": "f"}


@dataclass(frozen=True, eq=False)
class Curves:
    """``data`` has the dimensions that enumerate curves first, and then those ``along`` a curve."""

    data: xr.DataArray
    along: tuple[str, ...]
    storage: Storage = field(default_factory=Storage)
    # The same values, where the preparation left them in stripes of curves or of points.
    rows: Stripes | None = None
    columns: Stripes | None = None

    @property
    def dims(self) -> tuple[str, ...]:
        return tuple(str(dim) for dim in self.data.dims if dim not in self.along)

    @property
    def shape(self) -> tuple[int, int]:
        """(curves, points)"""
        split = len(self.dims)
        return math.prod(self.data.shape[:split]), math.prod(self.data.shape[split:])

    @property
    def grid(self) -> xr.DataArray:
        """The coordinates along a curve, on an array that holds no data."""
        shape = self.data.shape[len(self.dims) :]
        coords = {
            k: c.variable for k, c in self.data.coords.items() if set(c.dims) <= set(self.along)
        }
        return xr.DataArray(np.broadcast_to(0, shape), coords, self.along, attrs=self.data.attrs)

    def without(self, mask: np.ndarray) -> "Curves":
        """With some curves made missing."""
        return self.with_data(self.data.where(~xr.Variable(self.dims, mask)))

    def with_data(self, data: xr.DataArray) -> "Curves":
        """With a selection of the values, or some of them made missing."""
        return Curves(data, self.along, self.storage)

    def constant(self) -> np.ndarray:
        """Which curves have one value throughout, in each of their variables."""
        points = [dim for dim in self.along if dim != VARIABLE]
        values = self.data.variable
        lowest, highest = values.fillna(np.inf).min(points), values.fillna(-np.inf).max(points)
        return (lowest == highest).all([dim for dim in self.along if dim == VARIABLE]).values


def as_data_array(data: Any) -> xr.DataArray:
    """Numbers with labels. A plain (n, p) array gets the dimensions ``curve`` and ``time``."""
    if isinstance(data, pd.DataFrame):
        dims = [str(data.index.name or "curve"), str(data.columns.name or "time")]
        text = [name for name, kind in data.dtypes.items() if kind.kind not in "fiub"]
        if text:
            raise InputError(
                f"The column {text[0]!r} does not hold numbers. Move labels to the index."
            )
        data = xr.DataArray(data.to_numpy(float, na_value=np.nan), [data.index, data.columns], dims)
    elif not isinstance(data, xr.DataArray):
        try:
            data = data if hasattr(data, "dask") else np.asanyarray(data)
        except ValueError:
            raise InputError("The curves differ in length. Put them on one grid.") from None
        if data.ndim not in (1, 2):
            raise InputError(
                f"Expected an array of curves by points, and got {data.ndim} dimensions. For "
                "more, pass an xarray.DataArray and name the dimensions with along."
            )
        if any(math.isnan(size) for size in data.shape):
            raise InputError("The array's size is unknown. Call compute_chunk_sizes() on it.")
        data = xr.DataArray(data, dims=("curve", "time")[-data.ndim :])
    if data.dtype.kind not in "fiub":
        raise InputError(f"The curves must hold real numbers; their type is {data.dtype}.")
    if _PACKING & set(data.attrs):
        decoded = xr.decode_cf(xr.Dataset({"x": data.variable}), decode_times=False)
        data = xr.DataArray(decoded["x"].variable, data.coords, name=data.name)
    for dim, index in data.indexes.items():
        if isinstance(index, pd.DatetimeIndex) and index.tz is not None:
            data = data.assign_coords({dim: index.tz_convert(None)})
    stacked = [dim for dim in data.dims if isinstance(data.indexes.get(dim), pd.MultiIndex)]
    return data.reset_index(stacked) if stacked else data


def without_levels(data: xr.DataArray, along: Sequence[str]) -> xr.DataArray:
    """Squeeze out dimensions of size 1 that are neither time nor place, such as ``zlev``."""
    lasting = {time_dimension(data), *horizontal_dimensions(data), *along}
    single = [dim for dim in data.dims if data.sizes[dim] == 1 and dim not in lasting]
    return data.squeeze(single[: max(data.ndim - 2, 0)])


def as_curves(data: xr.DataArray, along: Sequence[str] | None) -> Curves:
    """Put the dimensions in order. Several variables are parts of one curve."""
    time = time_dimension(data)
    if not data.ndim or not data.size:
        raise InputError(f"There are no curves: the data has sizes {dict(data.sizes)}.")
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
            "dimension with along (--along)."
        )
    if VARIABLE_UNITS in data.coords and VARIABLE not in along:
        along = (VARIABLE, *along)
    if data.ndim == len(along):
        name = next(n for n in ("curve", "curve_", "series") if n not in along)
        data = data.expand_dims(name)
    return Curves(data.transpose(..., *along), along)


def onto_grid(data: xr.DataArray, grid: xr.DataArray) -> Curves:
    """New curves on a stored ``grid``: the same points, in whatever order they come."""
    along = tuple(map(str, grid.dims))
    time = time_dimension(data)
    if not data.coords and data.dims[-1:] == ("time",) and data.shape[-1] == grid.size:
        values = data.data.reshape(*data.shape[:-1], *grid.shape)  # a plain array
        data = xr.DataArray(values, dims=(*data.dims[:-1], *along), attrs=data.attrs)
    elif time and along[-1] == time_dimension(grid) and along[-1] not in {*data.dims, *data.coords}:
        data = data.rename({time: along[-1]})  # as between a wide table and a long one
    remedy = "Put the new curves on the stored grid, or analyse them on their own."
    data = aligned(data, grid, along, "The new data", remedy)
    require_same_units(grid.attrs.get("units"), data.attrs.get("units"), "The new data")
    if VARIABLE_UNITS in grid.coords and VARIABLE_UNITS in data.coords:
        for name, old, new in zip(
            *(c.values for c in (grid[VARIABLE], grid[VARIABLE_UNITS], data[VARIABLE_UNITS])),
            strict=True,
        ):
            require_same_units(old, new, f"The new {name}")
    return as_curves(data, along)


def aligned(
    data: xr.DataArray, reference: xr.DataArray, dims: Sequence[str], what: str, remedy: str
) -> xr.DataArray:
    """``data`` in the reference's order along ``dims``; an error if the points are others."""
    for dim in dims:
        if data.sizes.get(dim) != reference.sizes[dim]:
            raise InputError(
                f"{what} lies on another grid: it has sizes {dict(data.sizes)}, where "
                f"{reference.sizes[dim]} points along {dim!r} are expected. {remedy}"
            )
        if dim in data.indexes and dim in reference.indexes:
            data = _in_stored_order(data, reference[dim])
    for name, old in reference.coords.items():
        placed = name in dims or is_horizontal(old, "latitude") or is_horizontal(old, "longitude")
        if (
            placed
            and name in data.coords
            and old.ndim
            and set(old.dims) == set(data[name].dims) <= set(dims)
        ):
            values = data[name].transpose(*old.dims).values
            if not same_values(old.values, _unwrapped(values, old)):
                raise InputError(
                    f"{what} lies on another grid: {name} runs {_extent(values)}, where the "
                    f"expected one runs {_extent(old.values)}. {remedy}"
                )
    return data


def among(stored: xr.DataArray, data: xr.DataArray, what: str) -> xr.DataArray:
    """A stored field, such as a climatology, at the cells of new series. Time is last in both."""
    error = InputError(
        f"The stored {what} does not cover the new data's cells, {dict(data.sizes)}. Pass data on "
        "the sample's grid."
    )
    if set(stored.dims[:-1]) != set(data.dims[:-1]):
        raise error
    for dim in stored.dims[:-1]:
        if dim in stored.indexes and dim in data.indexes:
            old, new = stored[dim].values, _unwrapped(data[dim].values, stored[dim])
            order = np.argsort(old)
            near = {"method": "nearest", "tolerance": jitter(old)} if old.dtype.kind == "f" else {}
            places = pd.Index(old[order]).get_indexer(new, **near)
            if (places < 0).any():
                raise error
            stored = (
                stored
                if np.array_equal(order[places], range(len(old)))
                else stored.isel({dim: order[places]})
            )
    others = [str(dim) for dim in stored.dims[:-1]]
    return aligned(stored, data, others, f"The stored {what}", "Pass data on the sample's grid.")


def _unwrapped(values: np.ndarray, stored: xr.DataArray) -> np.ndarray:
    """Longitudes in the stored convention; any other values as they are."""
    if not is_horizontal(stored, "longitude") or values.dtype.kind not in "fiu":
        return values
    west = float(stored.min()) - 1e-3
    return (values.astype(float) - west) % 360 + west


def _in_stored_order(data: xr.DataArray, stored: xr.DataArray) -> xr.DataArray:
    new = _unwrapped(data[stored.name].values, stored)
    if same_values(stored.values, new):
        return data
    order = np.argsort(new, kind="stable")[np.argsort(np.argsort(stored.values, kind="stable"))]
    return data if (np.diff(order) == 1).all() else data.isel({stored.name: order})


def _extent(values: np.ndarray) -> str:
    return f"from {values.flat[0]} to {values.flat[-1]}"


def require_same_units(expected: object, found: object, what: str) -> None:
    """Refuse kelvin against Celsius, and accept the many spellings of either."""

    def plain(units: object) -> str:
        text = str(units).lower().replace("°", "").replace("_", "").replace(" ", "")
        text = text.removeprefix("degrees").removeprefix("degree").removeprefix("deg")
        return _UNITS.get(text, text)

    if expected and found and plain(expected) != plain(found):
        raise InputError(
            f"{what}: the units are {found!r}, where {expected!r} is expected. Convert them."
        )
