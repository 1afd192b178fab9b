"""Opening a Zarr store or a NetCDF file, and choosing its variable."""

import math
import uuid
from collections.abc import Sequence

import xarray as xr

from rhd_dask.curves.locations import filesystem
from rhd_dask.errors import InputError

READ_BYTES = 2**25


def read(location: str, names: Sequence[str] | None) -> xr.DataArray:
    system, path = filesystem(location)
    if not system.exists(path):
        raise InputError(f"{location} does not exist. Check the path.")
    engine = "zarr" if system.isdir(path) else "netcdf4"
    try:
        dataset = xr.open_dataset(location, engine=engine, chunks=None, decode_coords="all")
    except Exception as error:
        raise InputError(f"{location} is no Zarr store or NetCDF file: {error}") from None
    return in_chunks(choose_variable(dataset, names))


def in_chunks(array: xr.DataArray) -> xr.DataArray:
    """Have Dask read whole stored chunks, enough of them at a time to be worth a task."""
    stored = array.encoding.get("preferred_chunks", {})
    steps = [min(stored.get(dim, 1), size) for dim, size in array.sizes.items()]
    for axis in reversed(range(array.ndim if array.size else 0)):
        room = max(READ_BYTES // (math.prod(steps) * array.dtype.itemsize), 1)
        steps[axis] = min(steps[axis] * room, array.shape[axis])
    chunks = {dim: step or -1 for dim, step in zip(array.dims, steps, strict=True)}
    # A fresh name: a file that was rewritten must not be taken for what the cluster still holds.
    return array.copy(
        deep=False, data=array.variable.chunk(chunks, name=f"read-{uuid.uuid4().hex}").data
    )


def choose_variable(dataset: xr.Dataset, names: Sequence[str] | None) -> xr.DataArray:
    choices = [str(name) for name, variable in dataset.data_vars.items() if variable.ndim > 1]
    if names is None and len(choices) == 1:
        return dataset[choices[0]]
    if names is None or names[0] not in dataset:
        raise InputError(f"Choose a variable with var (--var) from: {', '.join(choices)}.")
    return dataset[names[0]]
