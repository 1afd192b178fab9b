"""Arrays in files, as small descriptions that travel in a Dask graph and are read by its tasks.

None holds an open file or an xarray object: Dask would load that to tokenize it.
"""

import itertools
import math
import uuid
import zlib
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import dask.array as da
import numpy as np

from rhd_dask.engine.chunking import Region
from rhd_dask.engine.scratch import Scratch
from rhd_dask.files.faults import reading
from rhd_dask.io.grids.byte_ranges import (
    c_strides,
    open_stream,
    read_region,
    region_shape,
)
from rhd_dask.io.grids.decoding import Decoding
from rhd_dask.io.grids.netcdf import read_raw

READ_BYTES = 2**25
"""The bytes of values that one task reads, unless a stored chunk is larger."""
_DAMAGE = (RuntimeError, ValueError, EOFError, OSError, zlib.error)  # what damaged data raises


@dataclass(frozen=True, eq=False)
class StoredArray:
    """An array in a file, for ``dask.array.from_array``. Subclasses read a region of it."""

    shape: tuple[int, ...]
    dtype: np.dtype
    # A random token, so that Dask never reuses results from before a file was rewritten.
    token: str = field(default_factory=lambda: uuid.uuid4().hex, kw_only=True)

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def read(self, region: Region) -> np.ndarray:
        """The decoded values in a region."""
        raise NotImplementedError

    def __dask_tokenize__(self) -> str:
        return self.token

    def __getitem__(self, where: Any) -> np.ndarray:
        """Read by integers and slices, which Dask may have merged from later steps."""
        where = where if isinstance(where, tuple) else (where,)
        where += (slice(None),) * (self.ndim - len(where))
        region: list[slice] = []
        selection: list[int | slice] = []
        for index, size in zip(where, self.shape, strict=True):
            picked = range(size)[index]
            if isinstance(picked, int):
                region.append(slice(picked, picked + 1))
                selection.append(0)
            else:
                ends = sorted([picked[0], picked[-1]]) if picked else [0, -1]
                region.append(slice(ends[0], ends[1] + 1))
                selection.append(slice(None, None, picked.step))
        if not math.prod(region_shape(tuple(region))):
            return np.empty(region_shape(tuple(region)), self.dtype)[tuple(selection)]
        return self.read(tuple(region)).astype(self.dtype, copy=False)[tuple(selection)]

    def to_dask(self, stored_chunks: Sequence[int]) -> da.Array:
        """A Dask array whose tasks read whole stored chunks, enough to be worth a task."""
        steps = [max(min(c, size), 1) for c, size in zip(stored_chunks, self.shape, strict=True)]
        for axis in reversed(range(self.ndim)):
            room = max(READ_BYTES // (math.prod(steps) * self.dtype.itemsize), 1)
            steps[axis] = max(min(steps[axis] * room, self.shape[axis]), 1)
        meta = np.empty((0,) * self.ndim, self.dtype)
        return da.from_array(
            self, tuple(steps), f"read-{self.token}", meta=meta, fancy=False, inline_array=True
        )


@dataclass(frozen=True, eq=False)
class ZarrArray(StoredArray):
    """An array in a Zarr store."""

    location: str
    array: Any  # zarr.Array, which holds its store and metadata only
    decoding: Decoding

    def read(self, region: Region) -> np.ndarray:
        with reading(self.location, _DAMAGE):
            return self.decoding.apply(np.asarray(self.array[region]))


class NetcdfFile(NamedTuple):
    """One file's share of a ``NetcdfArray``."""

    location: str
    form: str
    shape: tuple[int, ...]  # of the variable in this file
    decoding: Decoding


@dataclass(frozen=True, eq=False)
class NetcdfArray(StoredArray):
    """One variable of some files, joined along ``axis``, or stacked there if they lack it."""

    name: str
    files: tuple[NetcdfFile, ...]
    axis: int = 0

    def read(self, region: Region) -> np.ndarray:
        wanted, start, parts = region[self.axis], 0, []
        for file in self.files:
            stacked = len(file.shape) < self.ndim
            length = 1 if stacked else file.shape[self.axis]
            first, last = max(wanted.start - start, 0), min(wanted.stop - start, length)
            start += length
            if first < last:
                along = () if stacked else (slice(first, last),)
                own = (*region[: self.axis], *along, *region[self.axis + 1 :])
                with reading(file.location, _DAMAGE):
                    raw = read_raw(file.location, file.form, self.name, file.shape, own)
                parts.append((file.decoding, np.expand_dims(raw, self.axis) if stacked else raw))
        runs = itertools.groupby(parts, key=lambda part: part[0])
        return self._joined([key.apply(self._joined([raw for _, raw in run])) for key, run in runs])

    def _joined(self, arrays: list[np.ndarray]) -> np.ndarray:
        return arrays[0] if len(arrays) == 1 else np.concatenate(arrays, self.axis)


@dataclass(frozen=True, eq=False)
class NpyArray(StoredArray):
    """The array in a .npy file, read by ranges of bytes."""

    location: str
    stored_dtype: np.dtype
    begin: int  # the offset of the first value
    fortran_order: bool
    scratch: Scratch | None = None  # keeps the folder of a temporary file alive

    @classmethod
    def open(cls, location: str) -> "NpyArray":
        """Read the header. Raises ValueError unless the file is whole and holds plain numbers."""
        with open_stream(location) as stream:
            first_version = np.lib.format.read_magic(stream) == (1, 0)
            shape, fortran_order, dtype = (
                np.lib.format.read_array_header_1_0(stream)
                if first_version
                else np.lib.format.read_array_header_2_0(stream)
            )
            begin, length = stream.tell(), stream.seek(0, 2)
        if dtype.hasobject:
            raise ValueError("it holds Python objects")
        if length < (expected := begin + math.prod(shape) * dtype.itemsize):
            raise ValueError(f"it has {length:,} of its {expected:,} bytes")
        return cls(shape, dtype.newbyteorder("="), location, dtype, begin, fortran_order)

    def read(self, region: Region) -> np.ndarray:
        order = slice(None, None, -1 if self.fortran_order else 1)
        strides = c_strides(self.shape[order], self.stored_dtype)
        with reading(self.location, _DAMAGE):
            part = read_region(self.location, self.begin, strides, self.stored_dtype, region[order])
        return part.T if self.fortran_order else part
