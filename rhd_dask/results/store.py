"""A result on disk: a Zarr store or NetCDF file that appears complete or not at all."""

import os
import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import dask
import numpy as np
import xarray as xr
import zarr
from zarr.abc.store import Store

from rhd_dask.errors import AccessFault, InputError, without_secrets
from rhd_dask.files.atomic import remote_file, staged
from rhd_dask.files.faults import reading, writing
from rhd_dask.files.locations import check_output_location, filesystem, is_remote
from rhd_dask.files.small_files import make_folder
from rhd_dask.files.zarr_stores import checked_store, plain_store
from rhd_dask.results.accessors import is_result
from rhd_dask.results.chunks import write_chunks
from rhd_dask.results.formats import check_result
from rhd_dask.results.model_stores import MODEL, MODEL_PATH
from rhd_dask.results.netcdf import with_own_names, write_netcdf
from rhd_dask.results.schema import COMPARISON, SOFTWARE

RESULTS, CURVE_STORES = ("sample", "scored", COMPARISON), ("curves",)
_SMALL_BYTES = 2**25
_LOADED_BYTES = 2**20  # a variable up to this size is read as the result is opened
_METADATA = {".zattrs", ".zgroup", ".zmetadata", "zarr.json", ".DS_Store"}
_POINTERS = (
    "bounds",
    "climatology",
    "coordinates",
    "grid_mapping",
    "cell_measures",
    "actual_range",
    "valid_min",
    "valid_max",
    "_FillValue",
    "missing_value",
)


_OF_HDF5 = ("CLASS", "NAME", "DIMENSION_LIST", "REFERENCE_LIST", "_Netcdf4Dimid", "_NCProperties")


def open_store(location: str) -> xr.Dataset:
    """Open the result at an absolute location, having checked its version and that it is whole."""
    name = without_secrets(location)
    system, root = filesystem(location)
    if not system.exists(root):
        raise InputError(f"{name} does not exist. Check the path.")
    single_file = system.isfile(root)
    result = with_model(_opened(location, single_file), location)
    check_result(result, name)
    result = result.set_coords(_with_spaces(result.data_vars))
    if not single_file:
        _require_every_chunk(location)
    result = _with_small_variables_loaded(result)
    result.encoding["source"] = location
    return result


def with_model(result: xr.Dataset, location: str) -> xr.Dataset:
    """A result that was read from a location, with its model if that is stored apart."""
    if not MODEL_PATH.fullmatch(relative := str(result.attrs.get(MODEL))):
        return result
    run = location if is_remote(location) else os.path.realpath(location)
    store = f"{run.rsplit('/', 2)[0]}/{relative}"
    system, root = filesystem(store)
    if not system.exists(root):
        raise InputError(
            f"{location} is a run of a job, and its model, {store}, is not there. Copy the job's "
            "whole folder, or save the run from there with rhd_dask.save_result."
        )
    model = _opened(store, single_file=False)
    _require_every_chunk(store)
    whole = result.assign(_with_small_variables_loaded(model).data_vars.variables)
    whole.attrs = {key: value for key, value in result.attrs.items() if key != MODEL}
    return whole


def _opened(location: str, single_file: bool) -> xr.Dataset:
    with (
        reading(location, (OSError, ValueError, KeyError, TypeError), _no_result),
        warnings.catch_warnings(),
    ):
        warnings.simplefilter("ignore", RuntimeWarning)  # metadata not consolidated
        return _open_netcdf(location) if single_file else _open_zarr(location)


def _with_small_variables_loaded(dataset: xr.Dataset) -> xr.Dataset:
    small = [name for name, own in dataset.variables.items() if own.nbytes <= _LOADED_BYTES]
    values = dask.compute(*(dataset.variables[name].data for name in small), scheduler="threads")
    for key, loaded in zip(small, values, strict=True):
        if key not in dataset.indexes:
            dataset.variables[key].data = loaded
    return dataset


def _no_result(location: str, error: Exception) -> InputError:
    return InputError(
        f"{location} is no result of rhd-dask, or a damaged one ({error}). Pass the path that "
        "`rhd run` wrote."
    )


def _open_zarr(location: str) -> xr.Dataset:
    store = checked_store(location)
    # Dask would double the time that a small result takes. It does overlap a remote one's requests.
    settings: dict[str, Any] = {} if is_remote(location) or _is_large(store) else {"chunks": None}
    result = xr.open_zarr(store, **settings)  # it reads the indexes before they are known whole
    store.complete = True
    return result


def _is_large(store: Store) -> bool:
    """Whether some variable may be too large to load, once it is decoded."""
    arrays = zarr.open_group(store, mode="r").array_values()
    return any(array.size * max(array.dtype.itemsize, 8) > _LOADED_BYTES for array in arrays)


def _with_spaces(names: Iterable[Any]) -> list[str]:
    """CF lists coordinates with spaces between them, so one such as "Country Name" is stored as a
    variable. None of a result's own variables has a space."""
    return [name for name in names if " " in name]


def _plain(dataset: xr.Dataset) -> xr.Dataset:
    return dataset.drop_encoding().reset_coords(_with_spaces({*dataset.coords} - {*dataset.dims}))


def _open_netcdf(location: str) -> xr.Dataset:
    if not is_remote(location):
        return with_own_names(xr.open_dataset(location, engine="netcdf4", chunks="auto"))
    system, path = filesystem(location)
    return with_own_names(xr.open_dataset(system.open(path), engine="h5netcdf", chunks="auto"))


def _require_every_chunk(location: str) -> None:
    """Refuse a store that lacks a chunk, which Zarr would read as fill values."""
    system, root = filesystem(location)
    found: dict[str, int] = {}
    for path, info in system.find(root, detail=True).items():
        array, _, rest = path[len(root) + 1 :].partition("/")
        if rest[:1] in tuple("c0123456789") and info["size"] and not rest.endswith(".partial"):
            found[array] = found.get(array, 0) + 1
    for name, array in zarr.open_group(plain_store(location), mode="r").arrays():
        expected = array.nshards if array.shards else array.nchunks  # type: ignore[attr-defined]
        if array.size and found.get(name, 0) < expected:
            raise InputError(
                f"{without_secrets(location)} is incomplete: {name!r} has {found.get(name, 0)} of "
                f"its {expected} chunks. Copy the store again, or repeat the run."
            )


def check_output(
    output: str, inputs: Sequence[str], overwrite: bool, kinds: tuple[str, ...] = RESULTS
) -> None:
    """Refuse, before any work, an output that would destroy something or cannot be written."""
    name = without_secrets(output)
    check_output_location(output, inputs)
    system, root = filesystem(output)
    if not system.exists(root):
        return
    if not overwrite:
        raise InputError(f"{name} exists. Choose another output, or pass --overwrite.")
    if is_remote(output) and system.isdir(root):
        raise InputError(
            f"{name} exists, and an object store cannot replace it in one step. Choose another "
            "output, or use `rhd reprocess`."
        )
    if not kinds:  # a table or a page: any file may be replaced, but no folder and no result
        if system.isdir(root) or kind_of(output):
            raise InputError(f"{name} is a folder or a result. Choose another output.")
    elif kind_of(output) not in kinds:
        what = "result" if kinds == RESULTS else "store of curves"
        raise InputError(
            f"{name} is not a {what} of rhd-dask, or holds other files too, so it is not "
            "replaced. Choose another output, or remove it yourself."
        )


def kind_of(location: str) -> str | None:
    """The kind of a store that rhd-dask wrote and that has nothing else in it; otherwise None."""
    system, root = filesystem(location)
    try:
        if system.isfile(root):
            with _open_netcdf(location) as dataset:
                return (
                    dataset.attrs.get("kind") if dataset.attrs.get("software") == SOFTWARE else None
                )
        group = zarr.open_group(plain_store(location), mode="r")
        entries = {path.rstrip("/").rpartition("/")[2] for path in system.ls(root, detail=False)}
        ours = group.attrs.get("software") == SOFTWARE and entries <= {*_METADATA, *group}
    except AccessFault:
        raise
    except (OSError, ValueError, KeyError):
        return None
    return str(group.attrs.get("kind")) if ours else None


def write_store(dataset: xr.Dataset, output: str, overwrite: bool = False) -> None:
    """Write a dataset next to ``output``, check it, and move it into place."""
    netcdf = output.lower().endswith((".nc", ".nc4"))
    if is_remote(output) and netcdf:
        with remote_file(output) as scratch:
            write_netcdf(_plain(dataset), scratch, scratch)
        return
    if is_remote(output):  # no renaming there; open_result refuses the store until it is whole
        write_zarr(dataset, output)
        return
    kinds = RESULTS if is_result(dataset) else CURVE_STORES
    with staged(output, lambda: check_output(output, [], overwrite, kinds)) as scratch:
        if netcdf:
            write_netcdf(_plain(dataset), scratch, output)
        else:
            write_zarr(dataset, scratch, output)


def write_zarr(dataset: xr.Dataset, location: str, known_as: str | None = None) -> None:
    """Write a new store where it is to be, and check that it arrived."""
    # Format 2 has a stable specification of strings and of consolidated metadata.
    options: dict[str, Any] = {"zarr_format": 2, "consolidated": True, "write_empty_chunks": True}
    in_memory = not any(variable.chunks for variable in dataset.variables.values())
    if in_memory and (is_remote(location) or dataset.nbytes <= _SMALL_BYTES):
        files: dict[str, Any] = {}
        _plain(dataset).to_zarr(zarr.storage.MemoryStore(files), **options)
        with writing(known_as or location):
            _put(files, location)
        return
    plain, store = _plain(dataset), plain_store(location, read_only=False)
    lazy = {name: own for name, own in plain.variables.items() if own.chunks is not None}
    for name in [name for name, own in lazy.items() if own.dtype.kind not in "biuf"]:
        lazy.pop(name).load()  # labels, which xarray must encode
    with writing(known_as or location):
        plain.to_zarr(store, mode="w-", compute=False, **options)
        write_chunks(lazy, store)
    try:
        _require_every_chunk(location)
    except InputError as error:
        raise OSError(
            f"Not every chunk arrived ({error}) Do the workers share this file system?"
        ) from None


def _put(files: dict[str, Any], location: str) -> None:
    """Write a store that is in memory, without the hundreds of requests that Zarr makes in turn."""
    system, root = filesystem(location)
    for folder in {name.rpartition("/")[0] for name in files}:
        make_folder(f"{location}/{folder}")
    for last in (False, True):  # what makes it a store comes last
        names = [name for name in files if ("/" not in name) == last]
        system.pipe({f"{root}/{name}": files[name].to_bytes() for name in names})


def plain_coordinate(coordinate: xr.Variable) -> xr.Variable:
    """A coordinate without the input's packing, codecs, chunks or references to other variables."""
    values = coordinate.values
    if values.dtype == object and not all(
        isinstance(v, str) or hasattr(v, "calendar") for v in values.flat
    ):
        typed = np.array(values.tolist()) if all(np.isscalar(v) for v in values.flat) else values
        values = typed if typed.dtype != object else np.vectorize(str, [object])(values)
    return xr.Variable(coordinate.dims, values, plain_attrs(coordinate.attrs))


def plain_attrs(attrs: Mapping[Any, Any]) -> dict[str, Any]:
    """The attributes that are plain text or numbers, and refer to no other variable."""
    plain = {key: _plain_value(value) for key, value in attrs.items() if isinstance(key, str)}
    kept = (key for key in plain if key not in (*_POINTERS, *_OF_HDF5) and plain[key] is not None)
    return {key: plain[key] for key in kept}


def _plain_value(value: Any) -> Any:
    """In a type that both Zarr and NetCDF can store; None if there is none."""
    if isinstance(value, bool | np.bool_):
        return int(value)
    if isinstance(value, str) or (isinstance(value, int) and abs(value) >= 2**63):
        return str(value).encode(errors="replace").decode().replace("\0", "")
    if isinstance(value, np.float16 | np.longdouble):
        return float(value)
    return value if isinstance(value, int | float | np.integer | np.floating) else None
