"""An array of any chunking, seen as a matrix that is cut into stripes of whole rows."""

import itertools
import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import dask.array as da
import numpy as np

from rhd_dask.stages.plan import Plan
from rhd_dask.stages.regroup import regroup
from rhd_dask.stages.tasks import Lazy, as_array, chunks_of, keep, shared

_SERIES_VALUES = 2**21  # the steps along time make several float64 copies of a stripe

Chunks = tuple[tuple[int, ...], ...]


@dataclass(frozen=True)
class Stripes:
    """Consecutive rows. Each part computes to an array that ``as_rows`` makes two-dimensional."""

    parts: list[Lazy]
    sizes: list[int]
    width: int

    @property
    def starts(self) -> list[int]:
        return [0, *itertools.accumulate(self.sizes)]


def as_rows(part: np.ndarray, width: int) -> np.ndarray:
    """A stripe as (rows, width), in float32 where it was so and otherwise in float64."""
    dtype = np.float32 if part.dtype == np.float32 else np.float64
    return np.ascontiguousarray(np.ma.filled(part, np.nan), dtype).reshape(-1, width)


@dataclass(frozen=True)
class Matrix:
    """Curves by points: the first ``n_curve_axes`` axes of ``array`` enumerate the curves."""

    array: Any  # NumPy or Dask
    n_curve_axes: int
    plan: Plan

    @cached_property
    def rows(self) -> Stripes:
        """Stripes of whole curves."""
        most_rows = self.plan.block_rows
        if math.prod(self.array.shape[: self.n_curve_axes]) > most_rows:
            most_rows = max(most_rows // 4, 1)
        return _cut(self.array, self.n_curve_axes, self.plan.stripe_bytes, most_rows)

    def columns(self) -> Stripes:
        """Stripes of the transpose: some points of every curve."""
        axes = np.roll(range(self.array.ndim), -self.n_curve_axes).tolist()
        n_point_axes = self.array.ndim - self.n_curve_axes
        return _cut(self.array.transpose(axes), n_point_axes, self.plan.stripe_bytes, 2**31)


def run_chunks(shape: tuple[int, ...], most: int, given: Chunks | None = None) -> Chunks:
    """Chunks that are unbroken runs in C order, of about ``most`` elements.

    The cuts follow those ``given`` where they can, and are even otherwise.
    """
    axis = next(k for k in range(len(shape)) if math.prod(shape[k + 1 :]) <= most)
    step = most // math.prod(shape[axis + 1 :])
    if given is None:
        cuts = (step,) * (shape[axis] // step) + (shape[axis] % step,) * (shape[axis] % step > 0)
    else:
        cuts = _resized(given[axis], step)
    return (*((1,) * size for size in shape[:axis]), cuts, *((size,) for size in shape[axis + 1 :]))


def _resized(sizes: tuple[int, ...], step: int) -> tuple[int, ...]:
    """Join small neighbours up to ``step``, and split what is more than twice that."""
    out: list[int] = []
    for size in filter(None, sizes):
        if out and out[-1] + size <= step:
            out[-1] += size
        else:
            pieces = math.ceil(size / step) if size > 2 * step else 1
            out += [size // pieces + (k < size % pieces) for k in range(pieces)]
    return tuple(out)


def joined_chunks(chunks: Chunks, most: int) -> Chunks:
    """Join small chunks, from the last axis to the first, to at most ``most`` elements."""
    out = list(chunks)
    for axis in reversed(range(len(out))):
        others = math.prod(max(sizes) for k, sizes in enumerate(out) if k != axis)
        out[axis] = _resized(out[axis], max(most // others, *out[axis]))
    return tuple(out)


def _cut(array: Any, n_row_axes: int, stripe_bytes: int, most_rows: int) -> Stripes:
    row_shape, width = array.shape[:n_row_axes], math.prod(array.shape[n_row_axes:])
    most = max(min(stripe_bytes // (width * array.dtype.itemsize), most_rows), 1)
    lazy = isinstance(array, da.Array)
    chunks = run_chunks(row_shape, most, array.chunks if lazy else None)
    sizes = [math.prod(block) for block in itertools.product(*chunks)]
    if not lazy:
        slices = da.core.slices_from_chunks(chunks)
        return Stripes([shared(array[where]) for where in slices], sizes, width)

    target = (*chunks, *((size,) for size in array.shape[n_row_axes:]))
    return Stripes(chunks_of(in_stripes(array, target, stripe_bytes)), sizes, width)


def in_stripes(array: da.Array, target: Chunks, stripe_bytes: int) -> da.Array:
    """``array.rechunk(target)``, in bounded memory."""
    # What has to be in memory together for a stripe to be put together from the chunks.
    entangled = math.prod(max(*a, *b) for a, b in zip(array.chunks, target, strict=True))
    if entangled * array.dtype.itemsize <= max(4 * stripe_bytes, math.prod(array.chunksize) * 8):
        return array.rechunk(target, method="tasks")
    joined = joined_chunks(array.chunks, stripe_bytes // array.dtype.itemsize)
    return as_array(regroup(array.rechunk(joined, method="tasks"), target), target, array.dtype)


def with_whole_axes(array: da.Array, n_axes: int, rehearse: bool) -> da.Array:
    """In stripes that have the last axes whole. A rehearsal only states the chunks."""
    if array.ndim == n_axes:
        return array.rechunk(-1)
    most = max(_SERIES_VALUES // math.prod(array.shape[-n_axes:]), 1)
    target = (*run_chunks(array.shape[:-n_axes], most), *((n,) for n in array.shape[-n_axes:]))
    return array.rechunk(target) if rehearse else in_stripes(array, target, 16 * _SERIES_VALUES)


def settled(array: Any) -> Any:
    """An array computed once and kept where it was computed."""
    if not isinstance(array, da.Array):
        return array
    return as_array(keep(chunks_of(array)), array.chunks, array.dtype)
