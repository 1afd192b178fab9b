"""Arrays and data frames as a DataArray of real numbers."""

import math
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from rhd_dask.curves.axes import OWN_TIMES
from rhd_dask.curves.calendars import on_local_clock
from rhd_dask.errors import InputError

_PACKING = {"_FillValue", "missing_value", "scale_factor", "add_offset"}
_UNEQUAL = (
    'The curves differ in length. Line them up with align="start", "end" or "stretch". If each has '
    "times of its own, pass a list of Series that are indexed by them, and resample=N. Curves of "
    "several variables must come in a long table or a Dataset."
)


def as_data_array(data: Any, in_utc: bool = False) -> xr.DataArray:
    """Convert to a DataArray. A plain (n, p) array gets the dimensions ``curve`` and ``time``.

    Times with a zone become naive local times or, with ``in_utc``, naive times in UTC.
    """
    if isinstance(data, pd.DataFrame):
        dims = frame_dims(data.index, data.columns)
        text = [name for name, kind in data.dtypes.items() if kind.kind not in "fiub"]
        if text:
            raise InputError(
                f"The column {text[0]!r} does not hold numbers. Move labels to the index."
            )
        data = xr.DataArray(data.to_numpy(float, na_value=np.nan), [data.index, data.columns], dims)
    elif isinstance(data, pd.Series) and isinstance(data.index, pd.DatetimeIndex):
        data = xr.DataArray(data.to_numpy(float, na_value=np.nan), [data.index], ["time"])
    elif not isinstance(data, xr.DataArray):
        try:
            data = data if hasattr(data, "dask") else np.asanyarray(data)
        except ValueError:
            raise InputError(_UNEQUAL) from None
        if data.dtype == object and data.ndim == 1 and is_list_of_curves(data):
            raise InputError(_UNEQUAL)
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
            if in_utc:
                data = data.assign_coords({dim: index.tz_convert("UTC")})
            data = on_local_clock(data, str(dim))
    stacked = [dim for dim in data.dims if isinstance(data.indexes.get(dim), pd.MultiIndex)]
    return data.reset_index(stacked) if stacked else data


def is_list_of_curves(data: Any) -> bool:
    """Whether something holds curves one by one, each in a sequence of one dimension."""
    is_objects = (
        isinstance(data, np.ndarray | pd.Series) and data.dtype == object and data.ndim == 1
    )
    if not (is_objects or isinstance(data, list | tuple)) or not len(data):
        return False
    return all(getattr(c, "ndim", int(isinstance(c, list | tuple))) == 1 for c in data)


def padded(curves: Any, will_be_aligned: bool) -> xr.DataArray:
    """A list of curves, filled up with NaN. Series and DataArrays bring their times with them."""
    arrays = [_one_curve(curve) for curve in curves]
    values, first = _rows([array.values for array in arrays], float), arrays[0]
    coords: dict[str, Any] = {"curve": curves.index} if isinstance(curves, pd.Series) else {}
    times = [array[array.dims[0]].values for array in arrays if array.dims[0] in array.coords]
    if not (times or will_be_aligned) and len({*map(len, arrays)}) > 1:
        raise InputError(_UNEQUAL)
    if times:
        kinds = {own.dtype.kind.replace("i", "f").replace("u", "f") for own in times if len(own)}
        if len(times) < len(arrays) or kinds not in ({"f"}, {"M"}, {"m"}):
            raise InputError(
                "The curves' times must all be numbers, or all dates, or all durations. Convert "
                "them, or pass the values alone."
            )
        dtype = {"f": "f8", "M": "M8[ns]", "m": "m8[ns]"}[kinds.pop()]
        coords[OWN_TIMES] = (("curve", "time"), _rows(times, dtype))
    return xr.DataArray(values, coords, ("curve", "time"), attrs=first.attrs)


def _one_curve(curve: Any) -> xr.DataArray:
    if isinstance(curve, pd.Series):
        index = curve.index
        index = index.tz_convert(None) if getattr(index, "tz", None) else index
        times = {} if index.equals(pd.RangeIndex(len(index))) and not index.name else {"t": index}
        curve = xr.DataArray(curve.to_numpy(float, na_value=np.nan), dims="t").assign_coords(
            {name: ("t", own.to_numpy()) for name, own in times.items()}
        )
    return as_data_array(curve)


def _rows(parts: list[np.ndarray], dtype: Any) -> np.ndarray:
    rows = np.full((len(parts), max(map(len, parts))), np.array(None).astype(dtype))
    for row, part in zip(rows, parts, strict=True):
        row[: len(part)] = part
    return rows


def frame_dims(index: pd.Index, columns: pd.Index) -> list[str]:
    """The names of a frame's two dimensions. If its rows are times, its columns are series."""
    rows = str(index.name or "curve")
    along = str(columns.name or ("series" if rows == "time" else "time"))
    if rows == along:
        raise InputError(f"The frame's index and its columns are both named {rows!r}. Rename one.")
    return [rows, along]
