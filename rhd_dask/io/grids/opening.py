"""Opening one NetCDF file, Zarr store or .npy file lazily, with checked reads."""

import warnings
from collections.abc import Sequence
from pathlib import PurePosixPath
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
import zarr
from dask.highlevelgraph import HighLevelGraph
from zarr.storage import FsspecStore, LocalStore

from rhd_dask.curves.axes import is_position
from rhd_dask.curves.notes import listed, note
from rhd_dask.dask_private import meta_of
from rhd_dask.errors import InputError
from rhd_dask.files.faults import lacks_filter, reading
from rhd_dask.files.locations import is_remote, is_web
from rhd_dask.files.zarr_stores import checked_array, checked_store
from rhd_dask.io.grids.byte_ranges import open_stream
from rhd_dask.io.grids.decoding import Decoding, with_decoded_values
from rhd_dask.io.grids.netcdf import classic_header
from rhd_dask.io.grids.stored import (
    NetcdfArray,
    NetcdfFile,
    NpyArray,
    StoredArray,
    ZarrArray,
)
from rhd_dask.io.grids.variables import candidate_variables
from rhd_dask.io.grids.xarray_internals import replace_wrapped_array

_NO_TIMES: dict[str, Any] = {"decode_times": False, "decode_timedelta": False}


def open_grid(location: str, form: str, group: str | None = None) -> xr.Dataset:
    """The dataset in a file or store. No values are read but those of its coordinates."""
    # Each library has its own errors for a damaged file.
    with reading(location, (Exception,)), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        dataset = _open_root(location, form) if not group else None
        if dataset is None or not candidate_variables(dataset):
            dataset = _open_group(location, form, group, dataset)
    return with_places_as_coordinates(dataset)


def with_places_as_coordinates(dataset: xr.Dataset) -> xr.Dataset:
    """Positions and names of stations are coordinates, though the file may not declare them."""
    positions = [k for k, v in dataset.data_vars.items() if is_position(v) or "cf_role" in v.attrs]
    if (
        dataset.attrs.get("kind") == "curves"
    ):  # `rhd ingest` stores labels named with a space as data
        positions += [
            k for k, v in dataset.data_vars.items() if " " in str(k) and v.dtype.kind in "OUT"
        ]
    return dataset.set_coords(positions)


def _open_root(location: str, form: str) -> xr.Dataset:
    return _open_zarr(location) if form == "zarr" else _open_netcdf(location, form)


def _open_group(location: str, form: str, group: str | None, root: xr.Dataset | None) -> xr.Dataset:
    """Open a group, with the coordinates that it inherits from its parents.

    If no group is named and none has variables, return ``root``.
    """
    groups: dict[str, xr.Dataset] = {}
    if form == "zarr":
        store: Any = checked_store(location)
        groups = xr.open_groups(store, engine="zarr", consolidated=is_web(location), **_NO_TIMES)
    elif form == "netcdf4":
        remote = is_remote(location)
        source, engine = (open_stream(location), "h5netcdf") if remote else (location, "netcdf4")
        groups = xr.open_groups(source, engine=engine, cache=False, **_NO_TIMES)
    filled = [path.strip("/") for path, dataset in groups.items() if candidate_variables(dataset)]
    if root is not None and not filled:
        return root
    if group is None or group.strip("/") not in filled:
        problem = f"has no group {group} of variables" if group else "has its variables in groups"
        remedy = (
            f"Choose with --group from: {listed(filled, 30)}"
            if any(filled)
            else "Leave --group out"
        )
        raise InputError(f"{location} {problem}. {remedy}.")
    path = PurePosixPath("/", group)
    dataset = groups[str(path)]
    for above in (groups[str(parent)] for parent in path.parents):
        inherited = {
            name: variable
            for name, variable in above.variables.items()
            if name not in dataset.variables
            and (name in above.coords or is_position(above[name]))
            and variable.sizes.items() <= dataset.sizes.items()
        }
        bounds = {variable.attrs.get("bounds") for variable in inherited.values()}
        inherited |= {name: above.variables[name] for name in bounds if name in above.variables}
        dataset = dataset.assign_coords(inherited)
    return dataset


def open_npy(location: str) -> xr.Dataset:
    """The (curves, points) array of a .npy file, as a lazy dataset."""
    with reading(location, (ValueError,), _npy_error):
        stored = NpyArray.open(location)
    whole_columns = stored.fortran_order and stored.ndim == 2
    return _unlabelled_dataset(stored, location, (stored.shape[0] if whole_columns else 1, 1))


def _npy_error(location: str, error: Exception) -> InputError:
    return InputError(f"{location} cannot be read: {error}. Save plain numbers.")


def _open_zarr(location: str) -> xr.Dataset:
    """Open a Zarr group, or a bare array of curves by points."""
    store = checked_store(location)
    node = zarr.open(store, mode="r")
    if isinstance(node, zarr.Group):
        # Consolidated metadata can be stale, so it is used only where nothing can be listed.
        if is_web(location) and node.metadata.consolidated_metadata is None:
            raise InputError(
                f"{location} has no consolidated metadata, and a web server cannot list its "
                "arrays. Run zarr.consolidate_metadata on it, or download it."
            )
        return xr.open_zarr(store, chunks=None, consolidated=is_web(location), **_NO_TIMES)
    stored = ZarrArray(node.shape, node.dtype, location, checked_array(node, location), Decoding())
    return _unlabelled_dataset(stored, location, node.chunks)


def _unlabelled_dataset(
    stored: StoredArray, location: str, stored_chunks: Sequence[int]
) -> xr.Dataset:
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
        try:
            return xr.open_dataset(location, engine="netcdf4", cache=False, **_NO_TIMES)
        except RuntimeError as error:
            if not lacks_filter(error):
                raise
    if form == "netcdf4":
        return xr.open_dataset(open_stream(location), engine="h5netcdf", cache=False, **_NO_TIMES)
    encoded = {}
    for name, raw in variables.items():
        file = NetcdfFile(location, form, raw.shape, Decoding())
        stored = NetcdfArray(raw.shape, raw.dtype.newbyteorder("="), name, (file,))
        values = stored.to_dask([1] * stored.ndim) if stored.ndim > 1 else raw.values
        encoded[name] = xr.Variable(raw.dims, values.astype(stored.dtype), raw.attrs)
    return xr.decode_cf(xr.Dataset(encoded, attrs=attrs), **_NO_TIMES)


def with_dask_values(
    array: xr.DataArray, location: str, form: str, group: str | None, valid_range: str
) -> xr.DataArray:
    """A variable of ``open_grid``, with its values read by Dask's tasks."""
    if form == "zarr" and array.chunks is not None:
        return array
    name = f"{group or ''}/{array.name}".strip("/")
    raw = np.dtype(array.encoding.get("dtype", array.dtype))
    decoding = Decoding.of_values(
        {**array.attrs, **array.encoding}, raw, form != "zarr", valid_range
    )
    if (
        form != "zarr"
        and raw.itemsize == 1
        and not {*decoding.attrs} - {"scale_factor", "add_offset"}
    ):
        note(f"{name} holds bytes and declares no fill value; --fill-values can name one")
    stored: StoredArray
    if form == "zarr":
        with reading(location):
            node = zarr.open_array(checked_store(location), path=name, mode="r")
            node = checked_array(node, location)
        stored = ZarrArray(array.shape, decoding.dtype(raw), location, node, decoding)
    else:
        file = NetcdfFile(location, form, array.shape, decoding)
        stored = NetcdfArray(array.shape, decoding.dtype(raw), name, (file,))
    return with_decoded_values(array, stored.to_dask(stored_chunks(array)), valid_range)


def stored_chunks(array: xr.DataArray) -> list[int]:
    """The shape of a chunk in the file; 1 along a dimension where any slice is as cheap."""
    return [array.encoding.get("preferred_chunks", {}).get(dim, 1) for dim in array.dims]


def with_checked_stores(array: xr.DataArray) -> xr.DataArray:
    """Make an array that the user opened from Zarr fail if a worker cannot see its store.

    Its reads then go through a ``CheckedStore``, as they do when the store is given by path.
    """
    if array.chunks is None or not isinstance(getattr(array.data, "dask", None), HighLevelGraph):
        return array
    data = array.data
    layers: dict[str, Any] = dict(data.dask.layers)
    for name, layer in layers.items():  # ``from_array`` keeps what it reads in a layer of its own
        if str(name).startswith("original-") and name in layer:
            layers[name] = {name: replace_wrapped_array(layer[name], _on_checked_store)}
    graph = HighLevelGraph(layers, data.dask.dependencies)
    return array.copy(deep=False, data=da.Array(graph, data.name, data.chunks, meta=meta_of(data)))


def _on_checked_store(source: Any) -> Any:
    """A Zarr array on a ``CheckedStore``, if its store is local or fsspec's; else ``source``."""
    if not isinstance(source, zarr.Array):
        return source
    store = source.store
    if isinstance(store, LocalStore):
        location = str(store.root)
    elif isinstance(store, FsspecStore):
        location = store.fs.unstrip_protocol(store.path)
    else:
        return source
    with reading(location):
        return checked_array(source, location)
