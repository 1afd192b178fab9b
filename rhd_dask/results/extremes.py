"""The strangest curves of a result, and the labels that the input gave them."""

import itertools

import dask.array as da
import numpy as np
import xarray as xr

from rhd_dask.curves.axes import holds_dates, is_horizontal
from rhd_dask.results.layout import LEVEL, curve_dims
from rhd_dask.stages.tasks import chunks_of, fetch, task


def top_level(result: xr.Dataset) -> int:
    """The index of the level that accepts the most directions."""
    return int(np.argmax(result["regularization"].values))


def strangest(result: xr.Dataset, level: int, most: int) -> np.ndarray:
    """Flat indices of the flagged curves and then the least deep ones. Holds a chunk at a time."""
    dims = curve_dims(result)
    at = result.isel({LEVEL: level})
    keys = [da.asarray(at[name].transpose(*dims).data) for name in ("depth", "outlier")]
    chunks = keys[0].chunks
    corners = itertools.product(*(np.cumsum((0, *sizes[:-1])).tolist() for sizes in chunks))
    blocks = zip(corners, *(chunks_of(key.rechunk(chunks)) for key in keys), strict=True)
    found = np.hstack(fetch([task(_first, most, keys[0].shape, *block) for block in blocks]))
    return found[0, np.lexsort(found)[:most]].astype(np.int64)


def _first(
    most: int, shape: tuple[int, ...], corner: tuple[int, ...], depth: np.ndarray, flag: np.ndarray
) -> np.ndarray:
    """Sort keys of a chunk's first curves, the weightiest key last and the flat index first."""
    used = np.nonzero(~np.isnan(depth))
    index = np.ravel_multi_index([k + c for k, c in zip(used, corner, strict=True)], shape)
    keys = np.array([index, depth[used], ~flag[used]], float)
    return keys[:, np.lexsort(keys)[:most]]


def pick(result: xr.Dataset, flat: np.ndarray) -> xr.Dataset:
    """Some curves, by flat index, along a new dimension ``picked``."""
    dims = curve_dims(result)
    where = np.unravel_index(flat, result["status"].shape)
    positions = {dim: np.arange(result.sizes[dim]) for dim in dims if dim not in result.coords}
    at = {dim: xr.Variable("picked", k) for dim, k in zip(dims, where, strict=True)}
    return result.assign_coords(positions).isel(at)


def label_names(result: xr.Dataset) -> list[str]:
    """The coordinates that name a curve: its dimensions' own, and a grid's positions."""
    dims = curve_dims(result)
    extra = [
        str(name)
        for name, c in result.coords.items()
        if name not in dims
        and c.ndim
        and set(c.dims) <= set(dims)
        and (
            is_horizontal(c, "latitude")
            or is_horizontal(c, "longitude")
            or c.attrs.get("standard_name") == "time"
            or not set(c.dims) & set(result.coords)
        )
    ]
    return [*dims, *extra]


def label_texts(coordinate: xr.DataArray) -> list[str]:
    """Labels as a person would write them."""
    values = coordinate.values.ravel()
    if holds_dates(coordinate):
        stamps = np.datetime_as_string(values, "s") if values.dtype.kind == "M" else values
        texts = [str(stamp).replace("T", " ") for stamp in stamps]
        return [text.removesuffix(":00").removesuffix(" 00:00") for text in texts]
    if values.dtype.kind == "f":
        return [
            np.format_float_positional(v, 4, trim="-") if abs(v) > 0.01 else f"{v:.4g}"
            for v in values
        ]
    return [str(value) for value in values]


def names_of(result: xr.Dataset, picked: xr.Dataset) -> list[str]:
    """One line of text for each curve picked."""
    columns = [[f"{n}={text}" for text in label_texts(picked[n])] for n in label_names(result)]
    return [", ".join(parts) for parts in zip(*columns, strict=True)]
