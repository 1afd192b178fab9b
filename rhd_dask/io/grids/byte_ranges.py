"""Reading no more of a file than is needed: its header, or a slice of an uncompressed array."""

import io
import math
from typing import Any

import numpy as np

from rhd_dask.engine.chunking import Region
from rhd_dask.files.faults import no_ranges_error, require_full_range
from rhd_dask.files.locations import filesystem, is_remote

_GAP_BYTES = 2**12  # a gap of up to this size costs less to read than to skip
_BLOCK_BYTES = 2**15
_MAX_BLOCKS = 256


def open_stream(location: str) -> Any:
    """Open a local or remote file as a seekable binary stream."""
    return _RemoteFile(location) if is_remote(location) else open(location, "rb")


class _RemoteFile(io.RawIOBase):
    """A remote file that serves small reads, such as a header's, from cached small blocks.

    A large read is a request of its own. fsspec's caches either read megabytes ahead, or cut a
    large read into a request per block.
    """

    def __init__(self, location: str) -> None:
        self._system, self._path = filesystem(location)
        self._size, self._position = self._system.size(self._path), 0
        if self._size is None:
            raise no_ranges_error(location)
        self._location = location
        self._blocks: dict[int, bytes] = {}

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = 0) -> int:
        self._position = offset + (0, self._position, self._size)[whence]
        return self._position

    def readinto(self, buffer: Any) -> int:
        out = memoryview(buffer).cast("B")
        start, stop = self._position, min(self._position + len(out), self._size)
        if stop <= start:
            return 0
        if stop - start > _BLOCK_BYTES:
            content = self._fetch(start, stop)
        else:
            numbers = range(start // _BLOCK_BYTES, math.ceil(stop / _BLOCK_BYTES))
            content = b"".join(map(self._block, numbers))[start % _BLOCK_BYTES :][: stop - start]
        out[: len(content)] = content
        self._position += len(content)
        return len(content)

    def _block(self, number: int) -> bytes:
        if number not in self._blocks:
            if len(self._blocks) == _MAX_BLOCKS:
                del self._blocks[next(iter(self._blocks))]
            self._blocks[number] = self._fetch(number * _BLOCK_BYTES, (number + 1) * _BLOCK_BYTES)
        return self._blocks[number]

    def _fetch(self, start: int, stop: int) -> bytes:
        stop = min(stop, self._size)
        content = self._system.cat_file(self._path, start=start, end=stop)
        return require_full_range(self._location, content, stop - start)


def region_shape(region: Region) -> tuple[int, ...]:
    """The shape of the values in a region."""
    return tuple(axis.stop - axis.start for axis in region)


def read_region(
    location: str, begin: int, strides: tuple[int, ...], dtype: np.dtype, region: Region
) -> np.ndarray:
    """Read a region of the array that starts at byte ``begin``. ``strides`` must not increase."""
    shape = region_shape(region)
    out = np.empty(shape, dtype)
    if not out.size:
        return out

    def span(axis: int) -> int:
        """Bytes from the first to the last value wanted, for one index of the earlier axes."""
        steps = zip(shape[axis:], strides[axis:], strict=True)
        return sum((size - 1) * stride for size, stride in steps) + dtype.itemsize

    def dense(axis: int) -> bool:
        return span(axis) <= 2 * math.prod(shape[axis:]) * dtype.itemsize + _GAP_BYTES

    split = next(axis for axis in range(len(shape) + 1) if dense(axis))
    corner = begin + sum(axis.start * stride for axis, stride in zip(region, strides, strict=True))
    outer = list(np.ndindex(shape[:split]))
    starts = [corner + int(np.dot(index, strides[:split])) for index in outer]
    system, path = filesystem(location)
    stops = [start + span(split) for start in starts]
    ranges = system.cat_ranges([path] * len(starts), starts, stops)
    for index, raw in zip(outer, ranges, strict=True):
        if isinstance(raw, Exception):
            raise raw
        require_full_range(location, raw, span(split))
        out[index] = np.ndarray(shape[split:], dtype, raw, strides=strides[split:])
    return out


def c_strides(shape: tuple[int, ...], dtype: np.dtype) -> tuple[int, ...]:
    """The strides, in bytes, of an array in C order."""
    return tuple(dtype.itemsize * math.prod(shape[axis + 1 :]) for axis in range(len(shape)))
