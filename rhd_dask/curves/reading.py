"""From paths, globs, folders and URLs to one lazy array."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from rhd_dask.curves.discovery import NETCDF_SUFFIXES, expand
from rhd_dask.curves.grids.combining import combine, stack_variables
from rhd_dask.curves.grids.opening import (
    choose_variables,
    in_chunks,
    open_grid,
    plain_array,
    take_variable,
)
from rhd_dask.curves.locations import filesystem, is_remote
from rhd_dask.curves.tables.assembly import MappedFile, read_table
from rhd_dask.errors import InputError
from rhd_dask.options import InputOptions

_SIGNATURES = {
    b"CDF\1": "netcdf3",
    b"CDF\2": "netcdf3",
    b"CDF\5": "netcdf3",
    b"\x89HDF": "netcdf4",
    b"PAR1": "parquet",
    b"\x93NUM": "npy",
}


def _form(location: str) -> str:
    system, path = filesystem(location)
    if not system.isfile(path):
        return "zarr"
    try:
        start = system.cat_file(path, start=0, end=4) if system.size(path) != 0 else b""
    except OSError as error:
        raise InputError(f"{location} cannot be read: {error}.") from None
    if not start:
        raise InputError(f"{location} is empty. Fetch it again, or remove it.")
    return _SIGNATURES.get(start, "netcdf4" if path.lower().endswith(NETCDF_SUFFIXES) else "text")


def read(locations: Sequence[str], options: InputOptions, usual: Sequence[str]) -> xr.DataArray:
    """``usual`` are the variables to take where the options name none and the files have them."""
    names: list[str] = []
    parts: dict[str, list[tuple[str, xr.DataArray]]] = {}
    for location in expand(locations):
        form = _form(location)
        if form in ("text", "parquet"):
            dataset = read_table(location, form, options, usual)
        else:
            dataset = _read_npy(location) if form == "npy" else open_grid(location, form)
        names = names or choose_variables(dataset, options.var, usual, location)
        # Of several variables, each may have files of its own.
        for name in [name for name in names if name in dataset.data_vars] or names:
            array = take_variable(dataset, name, location, areas=name not in parts)
            in_memory = form in ("text", "parquet")
            parts.setdefault(name, []).append(
                (location, array if in_memory else in_chunks(array, location))
            )
    for name in set(names) - set(parts):
        take_variable(dataset, name, "The input")
    return stack_variables([combine(parts[name]) for name in names])


def _read_npy(location: str) -> xr.Dataset:
    try:
        if is_remote(location):
            system, path = filesystem(location)
            with system.open(path) as stream:
                array = np.load(stream, allow_pickle=False)
        else:
            array = MappedFile(location)
    except ValueError as error:
        raise InputError(f"{location} cannot be read: {error}. Save plain numbers.") from None
    return xr.Dataset({"curves": plain_array(array, location, (1, 1))})
