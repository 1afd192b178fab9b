"""Packing chunks into compact records, one buffer for each stripe; and reading rows from them.

Values that were stored in 16 bits are held in 16 bits again, and land takes no room.
"""

import functools
import itertools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rhd_dask.engine.chunking import Region
from rhd_dask.engine.kernels import records


class Packing(NamedTuple):
    """``value = (code + lowest) * scale + offset``, but NaN for the code ``missing``."""

    scale: float
    offset: float
    lowest: int
    missing: int


def float_type(dtype: np.dtype) -> np.dtype:
    """float32 where the data is so, and otherwise float64."""
    return np.dtype(np.float32 if dtype == np.float32 else np.float64)


def look_up(table: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """``table[codes]`` for uint16 codes, which NumPy would first widen."""
    out = np.empty(codes.shape, table.dtype)
    records.look_up(table, codes.ravel(), (out.ravel(),))
    return out


def flat_indices(region: Region, shape: tuple[int, ...]) -> np.ndarray:
    """The places, in C order, of a region's elements in an array of that shape."""
    return _flat_indices(tuple(range(axis.start, axis.stop) for axis in region), shape)


@functools.lru_cache(2)  # a day's chunk has the same cells as the day before's
def _flat_indices(ranges: tuple[range, ...], shape: tuple[int, ...]) -> np.ndarray:
    flat = np.zeros((), np.int32)
    for axis, size in zip(ranges, shape, strict=True):
        flat = flat[..., None] * np.int32(size) + np.arange(axis.start, axis.stop, dtype=np.int32)
    return flat.ravel()


@dataclass(frozen=True)
class Striping:
    """How an array is seen as a matrix and cut into stripes of ``stripe_rows`` rows."""

    shape: tuple[int, ...]
    n_row_axes: int
    dtype: np.dtype
    stripe_rows: int
    packings: tuple[Packing, ...]  # tried in turn; a wrong one costs time, and changes no value
    stripe_bytes: int

    def rows_of(self, region: Region) -> np.ndarray:
        return flat_indices(region[: self.n_row_axes], self.shape[: self.n_row_axes])

    def stripes_of(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The stripes that hold some rising rows, and how many of them each holds."""
        stripes = np.arange(rows[0] // self.stripe_rows, rows[-1] // self.stripe_rows + 1)
        starts = np.searchsorted(rows, (stripes * self.stripe_rows).astype(rows.dtype))
        counts = np.diff(starts, append=len(rows))
        return stripes[counts > 0], counts[counts > 0]

    def columns_of(self, region: Region) -> np.ndarray:
        return flat_indices(region[self.n_row_axes :], self.shape[self.n_row_axes :])


def pack_chunks(
    chunks: Sequence[np.ndarray], regions: Sequence[Region], striping: Striping
) -> dict[int, np.ndarray]:
    """For each stripe that some chunks of the same rows reach, their records as bytes."""
    rows = striping.rows_of(regions[0])
    stripes, counts = striping.stripes_of(rows)
    parts: dict[int, list[np.ndarray]] = {stripe: [] for stripe in stripes.tolist()}
    coder = _Coder(striping.packings)
    groups = (
        group
        for chunk, region in zip(chunks, regions, strict=True)
        for group in coder.groups(
            _columns(chunk, len(rows), striping.dtype), striping.columns_of(region)
        )
    )
    for first, stored, packing in _joined(groups):
        runs, kept = records.find_runs(stored, rows, np.cumsum(counts))
        header = np.zeros(records.HEADER)
        header[[records.FIRST_COLUMN, records.N_COLUMNS]] = first, len(stored)
        header[records.IS_CODED :] = (1, *packing) if packing else 0
        cuts = [*np.searchsorted(runs[:, 0], stripes * striping.stripe_rows), len(runs)]
        starts = np.append(np.maximum(runs[:, 2], ~runs[:, 2]), len(kept))
        for own, (low, high) in zip(parts.values(), itertools.pairwise(cuts), strict=True):
            own.append(
                _record(header, runs[low:high], kept[starts[low] : starts[high]], starts[low])
            )
    return {k: own[0] if len(own) == 1 else np.concatenate(own) for k, own in parts.items()}


def _columns(chunk: np.ndarray, n_rows: int, dtype: np.dtype) -> np.ndarray:
    """The chunk as (columns, rows). Maps already have that layout, so they are not copied."""
    values = np.ma.filled(chunk.astype(dtype, copy=False), np.nan)
    return np.ascontiguousarray(values.reshape(n_rows, -1).T)


class _CodedColumns(NamedTuple):
    """Consecutive columns of one packing."""

    first: int
    stored: np.ndarray  # (columns, rows) their codes or, without a packing, their bits
    packing: Packing | None


class _Coder:
    """Finds each column's packing. Files may have their own, so the latest is tried first."""

    def __init__(self, packings: Sequence[Packing]) -> None:
        self._packings, self._latest = packings, 0

    def groups(self, columns: np.ndarray, places: np.ndarray) -> Iterator[_CodedColumns]:
        """Encode (columns, rows) values, in groups of consecutive columns of one packing."""
        n = len(self._packings)
        edges = [0, *(np.flatnonzero(np.diff(places) != 1) + 1), len(places)]
        for first, last in itertools.pairwise(edges):
            whole = self._coded(places[first], columns[first:last], min(n, 1))
            if whole.packing or n < 2:
                yield whole
            else:
                yield from (
                    self._coded(places[k], columns[k : k + 1], n) for k in range(first, last)
                )

    def _coded(self, first: int, values: np.ndarray, n_tries: int) -> _CodedColumns:
        """Encode by the first of ``n_tries`` packings that loses nothing; else keep the bits."""
        for turn in range(n_tries):
            k = (self._latest + turn) % len(self._packings)
            scale, offset, lowest, missing = packing = self._packings[k]
            affine = np.array([scale, offset], values.dtype)
            codes, exact = records.encode(values.ravel(), affine, lowest, missing)
            if exact:
                self._latest = k
                return _CodedColumns(first, codes.reshape(values.shape), packing)
        return _CodedColumns(first, values.view(f"u{values.itemsize}"), None)


def _joined(groups: Iterable[_CodedColumns]) -> Iterator[_CodedColumns]:
    """Join neighbouring groups of columns that have one packing."""
    run: list[_CodedColumns] = []
    for group in itertools.chain(groups, [None]):
        end = run[-1].first + len(run[-1].stored) if run else None
        if run and (group is None or (group.first, group.packing) != (end, run[-1].packing)):
            stored = (
                np.concatenate([part.stored for part in run]) if len(run) > 1 else run[0].stored
            )
            whole, run = run[0]._replace(stored=stored), []
            yield whole
        if group is not None:
            run.append(group)


def _record(header: np.ndarray, runs: np.ndarray, values: np.ndarray, skipped: int) -> np.ndarray:
    """The bytes of one record. ``skipped`` is the index that the runs give to its first value."""
    values_at = header.nbytes + runs.nbytes + -runs.nbytes % 8
    out = np.empty(values_at + values.nbytes + -values.nbytes % 8, np.uint8)
    own = out[: header.nbytes].view(np.float64)
    own[:] = header
    own[: records.FIRST_COLUMN] = len(out), len(runs), values_at
    table = out[header.nbytes :][: runs.nbytes].view(np.int32).reshape(runs.shape)
    table[:] = runs
    table[:, 2] -= np.where(runs[:, 2] < 0, -skipped, skipped)
    out[values_at:][: values.nbytes] = values.view(np.uint8)
    return out


def unpack_rows(
    buffer: np.ndarray, first: int, last: int, width: int, dtype: np.dtype
) -> np.ndarray:
    """Some rows of the matrix, from all the records of their stripe."""
    views = (buffer.view(kind) for kind in (np.float64, np.int32, np.uint16, dtype))
    rows = np.empty((last - first, width), dtype)
    next_runs = np.empty(len(buffer) // (8 * records.HEADER), np.int32)
    if records.read_rows(*views, first, (rows, next_runs)) != rows.size:
        raise OSError("The scratch copy of the input is incomplete. Was its folder cleared?")
    return rows
