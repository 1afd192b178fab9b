"""The variables of one NetCDF file as they are stored, without the cost of an xarray object."""

import functools
import itertools
import math
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import h5netcdf
import h5py
import netCDF4
import numpy as np
from isal import isal_zlib

from rhd_dask.engine.chunking import Region
from rhd_dask.errors import AccessFault
from rhd_dask.files.faults import input_changed_error, lacks_filter
from rhd_dask.files.locations import is_remote
from rhd_dask.io.grids.byte_ranges import (
    c_strides,
    open_stream,
    read_region,
    region_shape,
)
from rhd_dask.io.grids.classic import ClassicVariable, read_header
from rhd_dask.io.grids.xarray_internals import NETCDF_LOCK

_SHUFFLE, _DEFLATE = h5py.h5z.FILTER_SHUFFLE, h5py.h5z.FILTER_DEFLATE


@dataclass(frozen=True, eq=False)
class RawVariable:
    """A variable of an open file, whose ``read`` gives the stored numbers, undecoded."""

    name: str
    dims: tuple[str, ...]
    shape: tuple[int, ...]
    dtype: np.dtype
    attrs: dict[str, Any]
    read: Callable[[Region], Any]

    @property
    def values(self) -> np.ndarray:
        return np.asarray(self.read(tuple(slice(0, size) for size in self.shape)))


def classic_header(location: str) -> tuple[dict[str, RawVariable], dict[str, Any]]:
    """The variables and global attributes of a classic file, whose length is checked."""
    with open_stream(location) as stream:
        length = stream.seek(0, 2)
        stream.seek(0)
        found, attrs = read_header(stream, length)
    variables = {
        name: RawVariable(
            name,
            v.dims,
            v.shape,
            v.dtype,
            v.attrs,
            functools.partial(_read_classic_region, location, v),
        )
        for name, v in found.items()
    }
    return variables, attrs


def _read_classic_region(location: str, variable: ClassicVariable, region: Region) -> np.ndarray:
    strides = (variable.stride, *c_strides(variable.shape, variable.dtype)[1:])[: len(region)]
    return read_region(location, variable.begin, strides, variable.dtype, region)


@contextmanager
def raw_variables(
    location: str, form: str, group: str = "", by_h5py: bool = False
) -> Iterator[dict[str, RawVariable]]:
    """The variables of a file of the form "netcdf3" or "netcdf4", readable while it is open."""
    if form == "netcdf3":
        yield classic_header(location)[0]
    elif by_h5py or is_remote(location):
        with (
            NETCDF_LOCK,
            open_stream(location) as stream,
            h5netcdf.File(stream, "r", decode_vlen_strings=True) as remote,
        ):
            found = (remote[group] if group else remote).variables
            yield {k: _raw_variable(k, v, dict(v.attrs)) for k, v in found.items()}
    else:
        with NETCDF_LOCK, netCDF4.Dataset(location) as local:
            local.set_auto_maskandscale(False)
            found = (local[group] if group else local).variables
            yield {k: _raw_variable(k, v, v.__dict__) for k, v in found.items()}


def _raw_variable(name: str, variable: Any, attrs: dict[str, Any]) -> RawVariable:
    dtype = variable.dtype if isinstance(variable.dtype, np.dtype) else np.dtype(object)
    return RawVariable(
        name, variable.dimensions, variable.shape, dtype, attrs, variable.__getitem__
    )


def read_raw(
    location: str, form: str, name: str, shape: tuple[int, ...], region: Region
) -> np.ndarray:
    """The stored numbers in a region of a variable, which must still have that ``shape``."""
    if form == "netcdf4" and (values := _read_deflated(location, name, shape, region)) is not None:
        return values
    group, _, name = name.rpartition("/")

    def read(by_h5py: bool) -> np.ndarray:
        with raw_variables(location, form, group, by_h5py) as variables:
            if name not in variables or variables[name].shape != shape:
                raise input_changed_error(location, f"it has no {name} of the shape {shape}")
            return np.asarray(variables[name].read(region))

    try:
        return read(by_h5py=False)
    except RuntimeError as error:
        if not lacks_filter(error):
            raise
    return read(by_h5py=True)  # which has LZF


def _read_deflated(location: str, name: str, shape: tuple[int, ...], region: Region) -> Any:
    """The region, from deflated chunks; None where the variable is stored in another way.

    ISA-L inflates twice as fast as the HDF5 library, and outside the lock that HDF5 needs.
    """
    try:
        with NETCDF_LOCK:
            found = _deflated_chunks(location, name, shape, region)
    except AccessFault:
        raise
    except (KeyError, OSError, RuntimeError, ValueError):  # as for a chunk that was never written
        return None
    if found is None:
        return None
    dtype, sizes, shuffled, chunks = found
    out = np.empty(region_shape(region), dtype)
    for corner, deflated in chunks.items():
        try:
            inflated = isal_zlib.decompress(deflated, bufsize=out.itemsize * math.prod(sizes))
        except isal_zlib.error:  # type: ignore[misc]
            return None  # let the NetCDF library decide whether the chunk is damaged
        raw = np.frombuffer(inflated, np.uint8)
        chunk = (_unshuffled(raw, dtype.itemsize) if shuffled else raw).view(dtype).reshape(sizes)
        source, target = [], []
        for axis, start, size in zip(region, corner, sizes, strict=True):
            first, last = max(axis.start, start), min(axis.stop, start + size)
            source.append(slice(first - start, last - start))
            target.append(slice(first - axis.start, last - axis.start))
        if len(chunks) == 1:
            return chunk[tuple(source)]
        out[tuple(target)] = chunk[tuple(source)]
    return out


def _deflated_chunks(
    location: str, name: str, shape: tuple[int, ...], region: Region
) -> tuple[np.dtype, tuple[int, ...], bool, dict[tuple[int, ...], bytes]] | None:
    """The type, the shape of a chunk, whether bytes are shuffled, and each chunk by its corner."""
    with _hdf5_file(location) as file:
        dataset = h5py.h5d.open(file, name.encode())
        layout = dataset.get_create_plist()
        filters = [layout.get_filter(k)[0] for k in range(layout.get_nfilters())]
        if dataset.shape != shape or filters not in ([_DEFLATE], [_SHUFFLE, _DEFLATE]):
            return None
        sizes, chunks = layout.get_chunk(), {}
        if math.prod(sizes) < 2**10:  # too small to be worth a call each
            return None
        starts = [
            range(axis.start - axis.start % size, axis.stop, size)
            for axis, size in zip(region, sizes, strict=True)
        ]
        for corner in itertools.product(*starts):
            skipped_filters, chunks[corner] = dataset.read_direct_chunk(corner)
            if skipped_filters:
                return None
        return dataset.dtype, sizes, _SHUFFLE in filters, chunks


@contextmanager
def _hdf5_file(location: str) -> Iterator[Any]:
    """Open h5py's low-level file handle, which takes a third of the time of ``h5py.File``."""
    if is_remote(location):
        with open_stream(location) as stream, h5py.File(stream, "r") as file:
            yield file.id
    else:
        handle = h5py.h5f.open(os.fsencode(location), h5py.h5f.ACC_RDONLY)
        try:
            yield handle
        finally:
            handle.close()


def _unshuffled(raw: np.ndarray, itemsize: int) -> np.ndarray:
    """Undo HDF5's shuffle, which stores the first byte of every value, then the second."""
    planes = raw.reshape(itemsize, -1)
    if itemsize == 2:
        pairs = np.left_shift(planes[1], 8, dtype=np.uint16)
        pairs |= planes[0]
        return pairs.astype("<u2", copy=False).view(np.uint8)
    out = np.empty(planes.shape[::-1], np.uint8)
    for k, plane in enumerate(planes):
        out[:, k] = plane
    return out.ravel()
