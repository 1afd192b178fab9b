"""``open_result``, ``save_result``, and the checks of an argument that is a result or its path."""

import json
import os

import xarray as xr

from rhd_dask.aliases import PathLike, ResultLike
from rhd_dask.errors import InputError
from rhd_dask.files.locations import absolute, lies_within
from rhd_dask.ops.state.history import open_history
from rhd_dask.ops.state.pointer import latest_run
from rhd_dask.results.accessors import is_comparison, with_level_dimension
from rhd_dask.results.arrangement import whole_sample
from rhd_dask.results.examples import with_examples_found
from rhd_dask.results.formats import check_result
from rhd_dask.results.schema import MINUS
from rhd_dask.results.store import check_output, open_store, with_model, write_store


def open_result(path: PathLike, *, history: bool = False) -> xr.Dataset:
    """Open a stored result, having checked its format version and that it is complete.

    Variables of more than a megabyte are Dask arrays.
    The path may be the output folder of ``rhd reprocess``; its newest good run is then opened.
    With ``history`` it is instead the last verdict on every curve that the job has monitored.

    Raises:
        InputError: The path holds no result, a torn one, or one of a later format.
    """
    if history:
        return open_history(absolute(path))
    return open_store(latest_run(absolute(path)))


def save_result(result: xr.Dataset, path: PathLike, *, overwrite: bool = False) -> None:
    """Write a result as ``rhd run`` does: it appears complete or not at all.

    Args:
        result: What ``analyze`` or ``score`` returned.
        path: A Zarr store, or a NetCDF file if it ends in ``.nc``.
        overwrite: Whether to replace a result that is there. Nothing else is ever replaced.
    """
    output, whole = absolute(path), as_result_or_comparison(result)
    source = whole.encoding.get("source")
    is_lazy = any(variable.chunks for variable in whole.variables.values())
    if is_lazy and source and lies_within(output, source):
        raise InputError(f"The result is still read from {path}. Call its load() first.")
    inputs = json.loads(whole.attrs["inputs"]) + json.loads(whole.attrs.get(MINUS, "[]"))
    check_output(output, inputs, overwrite)
    whole = whole if is_comparison(whole) else with_examples_found(whole)
    # A sort or a slice leaves uneven chunks, which Zarr cannot hold.
    even = {
        k: v.chunk(dict(zip(v.dims, v.data.chunksize, strict=True)))
        for k, v in whole.data_vars.variables.items()
        if v.chunks
    }
    write_store(whole.assign(even), output, overwrite)


def as_result(result: ResultLike) -> xr.Dataset:
    """Return a checked result that has its level dimension, from a result or its path."""
    if isinstance(result, str | os.PathLike):
        result = open_result(result)
    elif isinstance(result, xr.Dataset) and "source" in result.encoding:  # a run that xarray opened
        result = with_model(result, absolute(result.encoding["source"]))
    check_result(result)
    return with_level_dimension(result)


def as_result_or_comparison(result: ResultLike) -> xr.Dataset:
    """As ``as_result``, but accept differences that were not ranked."""
    result = open_result(result) if isinstance(result, str | os.PathLike) else result
    return result if is_comparison(result) else as_result(result)


def as_sample(result: ResultLike) -> xr.Dataset:
    """As ``as_result``, but refuse scored curves: the result must hold its sample."""
    return whole_sample(as_result(result))
