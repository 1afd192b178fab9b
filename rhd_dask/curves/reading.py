"""Opening a Zarr store or a NetCDF file, and choosing its variable."""

from collections.abc import Sequence

import xarray as xr

from rhd_dask.curves.locations import filesystem
from rhd_dask.errors import InputError


def read(location: str, names: Sequence[str] | None) -> xr.DataArray:
    system, path = filesystem(location)
    if not system.exists(path):
        raise InputError(f"{location} does not exist. Check the path.")
    engine = "zarr" if system.isdir(path) else "netcdf4"
    try:
        dataset = xr.open_dataset(location, engine=engine, chunks={}, decode_coords="all")
    except Exception as error:
        raise InputError(f"{location} is no Zarr store or NetCDF file: {error}") from None
    return choose_variable(dataset, names)


def choose_variable(dataset: xr.Dataset, names: Sequence[str] | None) -> xr.DataArray:
    choices = [str(name) for name, variable in dataset.data_vars.items() if variable.ndim > 1]
    if names is None and len(choices) == 1:
        return dataset[choices[0]]
    if names is None or names[0] not in dataset:
        raise InputError(f"Choose a variable with var (--var) from: {', '.join(choices)}.")
    return dataset[names[0]]
