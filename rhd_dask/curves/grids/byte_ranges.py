"""Slices of an uncompressed array in a file, local or remote, read by ranges of bytes."""

import math

import numpy as np

from rhd_dask.curves.locations import filesystem

Region = tuple[slice, ...]
"""One slice for each axis, with a start, a stop and no step."""

_GAP_BYTES = 2**12  # a gap of up to this size costs less to read than to skip


def region_shape(region: Region) -> tuple[int, ...]:
    return tuple(axis.stop - axis.start for axis in region)


def read_region(
    location: str, begin: int, strides: tuple[int, ...], dtype: np.dtype, region: Region
) -> np.ndarray:
    """Part of the array whose first value is at offset ``begin``; ``strides`` must not rise."""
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
        if len(raw) < span(split):
            raise ValueError("it ends before its last value")
        out[index] = np.ndarray(shape[split:], dtype, raw, strides=strides[split:])
    return out


def c_strides(shape: tuple[int, ...], dtype: np.dtype) -> tuple[int, ...]:
    return tuple(dtype.itemsize * math.prod(shape[axis + 1 :]) for axis in range(len(shape)))
