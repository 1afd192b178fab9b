"""Arrays and data frames as a DataArray of real numbers."""

import math
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from rhd_dask.curves.calendars import on_local_clock
from rhd_dask.errors import InputError

_PACKING = {"_FillValue", "missing_value", "scale_factor", "add_offset"}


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
            if in_utc:
                data = data.assign_coords({dim: index.tz_convert("UTC")})
            data = on_local_clock(data, str(dim))
    stacked = [dim for dim in data.dims if isinstance(data.indexes.get(dim), pd.MultiIndex)]
    return data.reset_index(stacked) if stacked else data


def frame_dims(index: pd.Index, columns: pd.Index) -> list[str]:
    """The names of a frame's two dimensions. If its rows are times, its columns are series."""
    rows = str(index.name or "curve")
    along = str(columns.name or ("series" if rows == "time" else "time"))
    if rows == along:
        raise InputError(f"The frame's index and its columns are both named {rows!r}. Rename one.")
    return [rows, along]
