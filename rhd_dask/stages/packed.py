"""A chunk as compact records, one buffer for each stripe that it reaches; and a stripe from those.

Values that were stored in 16 bits are held in 16 bits again, and land takes no room.
"""

import functools
import itertools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rhd_dask.kernels import records


class Packing(NamedTuple):
    """``value = (code + lowest) * scale + offset``, but NaN for the code ``missing``."""

    scale: float
    offset: float
    lowest: int
    missing: int


def float_type(dtype: np.dtype) -> np.dtype:
    """float32 where the data is so, and otherwise float64."""
    return np.dtype(np.float32 if dtype == np.float32 else np.float64)


def flat_indices(region: Sequence[slice], shape: tuple[int, ...]) -> np.ndarray:
    """The places, in C order, of a region's elements in an array of that shape."""
    return _flat_indices(tuple(range(axis.start, axis.stop) for axis in region), shape)


@functools.lru_cache(2)  # a day's chunk has the same cells as the day before's
def _flat_indices(ranges: tuple[range, ...], shape: tuple[int, ...]) -> np.ndarray:
    flat = np.zeros((), np.int32)
    for axis, size in zip(ranges, shape, strict=True):
        flat = flat[..., None] * np.int32(size) + np.arange(axis.start, axis.stop, dtype=np.int32)
    return flat.ravel()


@dataclass(frozen=True)
class Cutting:
    """How an array is seen as a matrix and cut into stripes of ``stripe_rows`` rows."""

    shape: tuple[int, ...]
    n_row_axes: int
    dtype: np.dtype
    stripe_rows: int
    packings: tuple[Packing, ...]  # tried in turn; a wrong one costs time, never a bit

    def rows_of(self, region: Sequence[slice]) -> np.ndarray:
        return flat_indices(region[: self.n_row_axes], self.shape[: self.n_row_axes])

    def stripes_of(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The stripes that hold some rising rows, and how many of them each holds."""
        stripes = np.arange(rows[0] // self.stripe_rows, rows[-1] // self.stripe_rows + 1)
        starts = np.searchsorted(rows, (stripes * self.stripe_rows).astype(rows.dtype))
        counts = np.diff(starts, append=len(rows))
        return stripes[counts > 0], counts[counts > 0]

    def columns_of(self, region: Sequence[slice]) -> np.ndarray:
        return flat_indices(region[self.n_row_axes :], self.shape[self.n_row_axes :])


def pack_chunk(
    chunk: np.ndarray, region: Sequence[slice], cutting: Cutting
) -> dict[int, np.ndarray]:
    """For each stripe that the chunk at ``region`` reaches, its records as bytes."""
    rows, places = cutting.rows_of(region), cutting.columns_of(region)
    values = np.ma.filled(chunk.astype(cutting.dtype, copy=False), np.nan)
    columns = np.ascontiguousarray(values.reshape(len(rows), len(places)).T)
    stripes, counts = cutting.stripes_of(rows)
    pieces: dict[int, list[np.ndarray]] = {stripe: [] for stripe in stripes.tolist()}
    for first, stored, packing in _column_groups(columns, places, cutting.packings):
        runs, kept = records.find_runs(stored, rows, np.cumsum(counts))
        header = np.zeros(records.HEADER)
        header[[records.FIRST_COLUMN, records.N_COLUMNS]] = first, len(stored)
        header[records.IS_CODED :] = (1, *packing) if packing else 0
        cuts = [*np.searchsorted(runs[:, 0], stripes * cutting.stripe_rows), len(runs)]
        starts = np.append(np.maximum(runs[:, 2], ~runs[:, 2]), len(kept))
        for own, (low, high) in zip(pieces.values(), itertools.pairwise(cuts), strict=True):
            own.append(
                _record(header, runs[low:high], kept[starts[low] : starts[high]], starts[low])
            )
    return {k: own[0] if len(own) == 1 else np.concatenate(own) for k, own in pieces.items()}


def _column_groups(
    columns: np.ndarray, places: np.ndarray, packings: Sequence[Packing]
) -> Iterator[tuple[int, np.ndarray, Packing | None]]:
    """Consecutive columns of one packing: the place of the first, their codes or bits, and it."""
    latest = 0

    def coded(values: np.ndarray, tried: Iterable[int]) -> tuple[np.ndarray, Packing | None]:
        nonlocal latest
        for k in tried:
            affine = np.array(packings[k][:2], values.dtype)
            codes, exact = records.encode(values.ravel(), affine, *packings[k][2:])
            if exact:
                latest = k
                return codes.reshape(values.shape), packings[k]
        return values.view(f"u{values.itemsize}"), None

    edges = [0, *(np.flatnonzero(np.diff(places) != 1) + 1), len(places)]
    for first, last in itertools.pairwise(edges):
        stored, packing = coded(columns[first:last], [latest] if packings else [])
        if packing or len(packings) < 2:
            yield places[first], stored, packing
            continue
        # Each file has its own packing, and the next column's is likely the same or the next.
        each = (coded(c, np.roll(range(len(packings)), -latest)) for c in columns[first:last])
        for packing, group in itertools.groupby(each, key=lambda found: found[1]):
            stored = np.stack([codes for codes, _ in group])
            yield places[first], stored, packing
            first += len(stored)


def _record(header: np.ndarray, runs: np.ndarray, values: np.ndarray, skipped: int) -> np.ndarray:
    """``skipped`` is the index that the runs give to the first of the values."""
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
    rows, n_filled = records.read_rows(*views, first, last, width)
    if n_filled != rows.size:
        raise OSError("The scratch copy of the input is incomplete. Was its folder cleared?")
    return rows
