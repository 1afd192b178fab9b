"""Opening one NetCDF file, Zarr store or .npy file lazily, and choosing its variables."""

import os
import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import xarray as xr
import zarr

from rhd_dask.curves.areas import areas_from_corners
from rhd_dask.curves.axes import CELL_AREA, Axes, area_named_in, is_position
from rhd_dask.curves.calendars import with_real_time
from rhd_dask.curves.discovery import NETCDF_SUFFIXES, is_web_store
from rhd_dask.curves.grids.byte_ranges import open_stream
from rhd_dask.curves.grids.decoding import Decoding
from rhd_dask.curves.grids.netcdf import classic_header
from rhd_dask.curves.grids.stored import (
    NetcdfArray,
    NetcdfFile,
    NpyArray,
    StoredArray,
    ZarrArray,
    damaged,
)
from rhd_dask.errors import InputError
from rhd_dask.files.locations import filesystem, is_remote, is_web, split_location

NETCDF_FORMS = ("netcdf3", "netcdf4")
_SIGNATURES = {
    b"CDF\1": "netcdf3",
    b"CDF\2": "netcdf3",
    b"CDF\5": "netcdf3",
    b"\x89HDF": "netcdf4",
    b"PAR1": "parquet",
    b"\x93NUM": "npy",
}
_NO_TIMES: dict[str, Any] = {"decode_times": False, "decode_timedelta": False}


def form_of(location: str) -> str:
    """What a location holds, by its first bytes: zarr, netcdf3, netcdf4, parquet, npy or text."""
    try:
        start = _first_bytes(location)
    except OSError as error:
        raise InputError(f"{location} cannot be read: {error}.") from None
    if start is None:
        return "zarr"
    if not start:
        raise InputError(f"{location} is empty. Fetch it again, or remove it.")
    named_netcdf = location.lower().partition("?")[0].endswith(NETCDF_SUFFIXES)
    return _SIGNATURES.get(start, "netcdf4" if named_netcdf else "text")


def _first_bytes(location: str) -> bytes | None:
    """The first four bytes of a file; None for a folder or a store."""
    if not is_remote(location):  # fsspec would cost a tenth of the time that a catalogue takes
        if not os.path.isfile(location):
            return None
        with open(location, "rb", buffering=0) as file:
            return file.read(4)
    system, path = filesystem(location)
    if is_web_store(location) or not system.isfile(path):
        return None
    return system.cat_file(path, start=0, end=4) if system.size(path) != 0 else b""


def open_grid(location: str, form: str) -> xr.Dataset:
    """The dataset in a file or store. No values are read but those of its coordinates."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            dataset = _open_zarr(location) if form == "zarr" else _open_netcdf(location, form)
    except InputError:
        raise
    except Exception as error:  # each library has its own for a damaged file
        raise damaged(location, error) from None
    positions = [name for name, variable in dataset.data_vars.items() if is_position(variable)]
    return dataset.set_coords(positions)


def open_npy(location: str) -> xr.Dataset:
    """The (curves, points) array of a .npy file, as a lazy dataset."""
    try:
        stored = NpyArray.open(location)
    except ValueError as error:
        raise InputError(f"{location} cannot be read: {error}. Save plain numbers.") from None
    whole_columns = stored.fortran_order and stored.ndim == 2
    return _unlabelled(stored, location, (stored.shape[0] if whole_columns else 1, 1))


def _open_zarr(location: str) -> xr.Dataset:
    """Open a Zarr group, or a bare array of curves by points."""
    store = _zarr_store(location)
    node = zarr.open(store, mode="r")
    if isinstance(node, zarr.Group):
        # Consolidated metadata can be stale, so it is used only where nothing can be listed.
        if is_web(location) and node.metadata.consolidated_metadata is None:
            raise InputError(
                f"{location} has no consolidated metadata, and a web server cannot list its "
                "arrays. Run zarr.consolidate_metadata on it, or download it."
            )
        return xr.open_zarr(store, chunks=None, consolidated=is_web(location), **_NO_TIMES)
    stored = ZarrArray(node.shape, node.dtype, location, node, Decoding())
    return _unlabelled(stored, location, node.chunks)


def _zarr_store(location: str) -> Any:
    """What Zarr opens for a location, which may carry storage options."""
    url, options = split_location(location)
    return zarr.storage.FsspecStore.from_url(url, options, read_only=True) if options else url


def _unlabelled(stored: StoredArray, location: str, stored_chunks: Sequence[int]) -> xr.Dataset:
    if stored.ndim != 2:
        raise InputError(
            f"{location} holds an array of shape {stored.shape}, not curves by points."
        )
    return xr.Dataset({"curves": (("curve", "time"), stored.to_dask(stored_chunks))})


def _open_netcdf(location: str, form: str) -> xr.Dataset:
    """Open a NetCDF file. No library reads a remote classic one lazily, so that is done here."""
    if form == "netcdf3":
        variables, attrs = classic_header(location)  # which refuses a truncated file
    if not is_remote(location):
        return xr.open_dataset(location, engine="netcdf4", cache=False, **_NO_TIMES)
    if form == "netcdf4":
        return xr.open_dataset(open_stream(location), engine="h5netcdf", cache=False, **_NO_TIMES)
    encoded = {}
    for name, raw in variables.items():
        file = NetcdfFile(location, form, raw.shape, Decoding())
        stored = NetcdfArray(raw.shape, raw.dtype.newbyteorder("="), name, (file,))
        values = stored.to_dask([1] * stored.ndim) if stored.ndim > 1 else raw.values
        encoded[name] = xr.Variable(raw.dims, values.astype(stored.dtype), raw.attrs)
    return xr.decode_cf(xr.Dataset(encoded, attrs=attrs), **_NO_TIMES)


def with_dask_values(array: xr.DataArray, location: str, form: str) -> xr.DataArray:
    """A variable of ``open_grid``, with its values read by Dask's tasks."""
    if form == "zarr" and array.chunks is not None:
        return array
    name, decoding = str(array.name), Decoding.of(array.encoding)
    stored: StoredArray
    if form == "zarr":
        node = zarr.open_array(_zarr_store(location), path=name, mode="r")
        stored = ZarrArray(array.shape, array.dtype, location, node, decoding)
    else:
        file = NetcdfFile(location, form, array.shape, decoding)
        stored = NetcdfArray(array.shape, array.dtype, name, (file,))
    return array.copy(deep=False, data=stored.to_dask(stored_chunks(array)))


def stored_chunks(array: xr.DataArray) -> list[int]:
    """The shape of a chunk in the file; 1 along a dimension where any slice is as cheap."""
    return [array.encoding.get("preferred_chunks", {}).get(dim, 1) for dim in array.dims]


def variables_in(dataset: xr.Dataset) -> list[str]:
    """The variables that could be curves: no bounds, cell areas, text or scalars."""
    helpers = {
        word
        for variable in dataset.variables.values()
        for key in ("bounds", "climatology", "cell_measures")
        for word in str(variable.attrs.get(key, variable.encoding.get(key, ""))).split()
    }
    return [
        str(name)
        for name, variable in dataset.data_vars.items()
        if variable.ndim
        and variable.dtype.kind in "fiub"
        and name not in helpers
        and not str(name).endswith(("_bnds", "_bounds"))
        and variable.attrs.get("standard_name") != CELL_AREA
    ]


def choose_variables(
    dataset: xr.Dataset, asked: Sequence[str] | None, usual: Sequence[str], source: str
) -> list[str]:
    """Those ``asked`` for; else the ``usual`` ones; else the only one of the most dimensions."""
    if asked:
        return list(asked)
    choices = variables_in(dataset)
    if usual and (len(usual) > 1 or usual[0] in choices):
        return list(usual)
    fullest = [n for n in choices if dataset[n].ndim == max(dataset[c].ndim for c in choices)]
    if not fullest:
        raise InputError(f"{source} holds no variable of numbers. Check the path.")
    if len(fullest) > 1:
        along = next((d for d in dataset[fullest[0]].dims if str(d).lower() == "time"), None)
        single = along is not None and dataset.sizes[along] == 1
        raise InputError(
            f"{source} holds several variables: {', '.join(choices)}. Choose with var (--var)."
            + (" Note too that one time step makes no curve: pass several files." if single else "")
        )
    return fullest


def take_variable(
    dataset: xr.Dataset, name: str, source: str, areas: bool = True
) -> tuple[xr.DataArray, Axes]:
    """A variable with its dates decoded and, where the dataset gives them, its cells' areas."""
    if name not in dataset.data_vars:
        raise InputError(
            f"{source} has no variable {name!r}. Choose with var (--var) from: "
            f"{', '.join(variables_in(dataset))}."
        )
    array, axes = with_real_time(dataset[name], source)
    area = _cell_area(dataset, array, axes) if areas else None
    if area is not None and set(area.dims) <= set(array.dims):
        array = array.assign_coords({CELL_AREA: area})
        axes = replace(axes, cell_area=CELL_AREA)
    return array, axes


def _cell_area(dataset: xr.Dataset, array: xr.DataArray, axes: Axes) -> xr.Variable | None:
    """The dataset's variable of cell areas, or areas from a curvilinear grid's corners."""
    named = area_named_in({**array.encoding, **array.attrs})
    for name, variable in dataset.variables.items():
        if name in named or variable.attrs.get("standard_name") == CELL_AREA:
            return variable.to_base_variable()
    bounds = [axes.bounds.get(str(c.name)) for c in axes.positions(array) or ()]
    corners = [dataset.variables[name] for name in bounds if name in dataset.variables]
    if len(corners) < 2 or any(c.shape[2:] != (4,) for c in corners):
        return None
    return areas_from_corners(*corners)
