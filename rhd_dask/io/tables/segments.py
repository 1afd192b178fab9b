"""Reading consecutive rows into *segments*, on the client or in a task, and reading those back.

A segment knows nothing of the others: its labels are numbered among its own rows. A row's *address*
is its place among the rows of all the tables, counted from 1.
"""

import itertools
import math
import mmap
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from rhd_dask.errors import InputError
from rhd_dask.files.faults import reading, writing
from rhd_dask.io.tables.labels import Labels, encode
from rhd_dask.io.tables.layout import TableLayout
from rhd_dask.io.tables.numbers import NumberFormat
from rhd_dask.io.tables.table import Batch, ColumnTypes

# Each of some hundred blocks looks at every run, for 2 ns. A sort takes 15 ns for each row.
_SHORTEST_RUN = 16


class TableBatch(NamedTuple):
    """A batch, with the number and the name of its table."""

    table: int
    location: str
    batch: Batch


class CodeSet(NamedTuple):
    """A set of label numbers, as a bit for each from the least to the greatest."""

    least: int
    bits: bytes

    @classmethod
    def of(cls, codes: np.ndarray) -> "CodeSet":
        least, is_held = int(codes.min()), np.zeros(int(codes.max()) + 1, bool)
        is_held[codes] = True
        return cls(least, np.packbits(is_held[least:]).tobytes())

    def codes(self) -> np.ndarray:
        return self.least + np.flatnonzero(np.unpackbits(np.frombuffer(self.bits, np.uint8)))


class Segment(NamedTuple):
    """What the client needs to know of some consecutive rows."""

    n_rows: int
    ids: Labels
    stamps: Labels
    lines: np.ndarray  # (runs, 3) the first row, table and line of each run of consecutive lines
    stamps_by_table: dict[int, CodeSet]


class Rows(NamedTuple):
    """A segment's rows, in runs of one curve. A long table's are sorted if the runs are short."""

    curves: np.ndarray  # (runs,)
    starts: np.ndarray  # (runs + 1,)
    stamps: np.ndarray
    positions: np.ndarray  # each row's place before the sort; empty if that moved none
    values: np.ndarray  # (rows, columns)


class Saved(NamedTuple):
    """Arrays in a scratch file. They are mapped, so that a task reads only the part it needs."""

    path: str
    arrays: tuple[tuple[str, tuple[int, ...], int], ...]  # the type, shape and offset of each

    @classmethod
    def of(cls, arrays: Iterable[np.ndarray], path: str) -> "Saved":
        places = []
        with writing(path), open(path, "wb") as file:
            for array in arrays:
                places.append((array.dtype.str, array.shape, file.tell()))
                file.write(np.ascontiguousarray(array).data)
                file.write(bytes(-array.nbytes % 8))
        return cls(path, tuple(places))

    def load(self) -> list[np.ndarray]:
        with reading(self.path), open(self.path, "rb") as file:
            mapped = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
        return [
            np.frombuffer(mapped, kind, math.prod(shape), offset).reshape(shape)
            for kind, shape, offset in self.arrays
        ]


def column_types(layout: TableLayout, form: NumberFormat) -> ColumnTypes:
    """What a table may assume of its columns when it is read in that layout."""
    labels = layout.ids + layout.times
    return ColumnTypes([k for k in layout.values if k not in labels], form, labels)


def cell_error(location: str, line: int, names: Sequence[str], problem: str) -> InputError:
    """The error for the cells of a row in the columns of those names."""
    columns = " and ".join(map(repr, names[:4]))
    return InputError(f"{location}, row {line}, column {columns}: {problem}")


class _Parsed(NamedTuple):
    table: int
    lines: np.ndarray  # (runs, 2) the first row and line of each run of consecutive lines
    ids: list[pa.Array]
    stamps: list[pa.Array]
    values: np.ndarray


def read_segments(
    batches: Iterable[TableBatch], layout: TableLayout, form: NumberFormat, value_bytes: int
) -> Iterator[tuple[Segment, Rows]]:
    """Cut some batches into segments. Each ends once it has ``value_bytes`` of values."""
    pending, n_bytes = list[_Parsed](), 0
    for batch in batches:
        pending.append(_parse(batch, layout, form))
        n_bytes += pending[-1].values.nbytes
        if n_bytes >= value_bytes:
            segment, pending, n_bytes = _segment(pending, layout), [], 0
            yield segment
    if pending:
        yield _segment(pending, layout)


def _parse(source: TableBatch, layout: TableLayout, form: NumberFormat) -> _Parsed:
    batch, lines = source.batch, source.batch.lines
    values, is_word = batch.numbers(layout.values, form)
    if is_word.any():
        row, place = np.unravel_index(is_word.argmax(), is_word.shape)
        column = layout.values[place]
        raise cell_error(
            source.location,
            lines[row],
            [layout.names[column]],
            f"{batch.texts(column)[row].as_py()[:60]!r} is no number (the decimal mark is "
            f"{form.decimal!r}). Mend it; or, if it means missing, name it with --missing-text.",
        )
    if lines[-1] - lines[0] == len(lines) - 1:
        runs = np.array([[0, lines[0]]])
    else:
        starts = np.flatnonzero(np.diff(lines, prepend=-1) != 1)
        runs = np.column_stack([starts, lines[starts]])
    ids, stamps = ([*map(batch.labels, columns)] for columns in (layout.ids, layout.times))
    return _Parsed(source.table, runs, ids, stamps, values)


def _segment(batches: list[_Parsed], layout: TableLayout) -> tuple[Segment, Rows]:
    edges = np.cumsum([0, *(len(batch.values) for batch in batches)])
    n_rows, tables = int(edges[-1]), [batch.table for batch in batches]
    curves, ids = encode([*zip(*(batch.ids for batch in batches), strict=True)], n_rows)
    times = [*zip(*(batch.stamps for batch in batches), strict=True)]
    stamps, stamp_labels = encode(times, n_rows, carry_down=True)
    values = np.concatenate([batch.values for batch in batches])

    runs = np.concatenate([batch.lines for batch in batches])
    owners = np.repeat(np.arange(len(batches)), [len(batch.lines) for batch in batches])
    lines = np.column_stack([edges[owners] + runs[:, 0], np.take(tables, owners), runs[:, 1]])
    numbers, firsts = np.unique(tables, return_index=True)
    spans = itertools.pairwise([*edges[firsts], n_rows])
    sets = [CodeSet.of(stamps[start:stop]) for start, stop in spans]
    distinct = {own: own for own in sets}  # equal ones are sent and held once
    held = {k: distinct[own] for k, own in zip(numbers.tolist(), sets, strict=True)}

    stamps = stamps.astype(np.min_scalar_type(len(stamp_labels.first_rows)))
    positions = np.empty(0, np.uint32)
    is_scattered = np.count_nonzero(curves[1:] != curves[:-1]) * _SHORTEST_RUN > n_rows
    if layout.form == "long" and is_scattered and (curves[1:] < curves[:-1]).any():
        # NumPy sorts integers several times faster than it finds their stable order.
        positions = (np.sort(curves * np.int64(n_rows) + np.arange(n_rows)) % n_rows).astype("u4")
        curves, stamps, values = (own.take(positions, axis=0) for own in (curves, stamps, values))
    starts = np.concatenate([[0], np.flatnonzero(curves[1:] != curves[:-1]) + 1, [n_rows]])
    rows = Rows(curves[starts[:-1]], starts, stamps, positions, values)
    return Segment(n_rows, ids, stamp_labels, lines, held), rows


class SpooledBatch(NamedTuple):
    """Rows of a segment, with their labels numbered among those of all the tables."""

    addresses: np.ndarray
    curves: np.ndarray
    stamps: np.ndarray
    values: np.ndarray


class Numbering(NamedTuple):
    """How a segment fits among the others."""

    first_address: int
    codes: Sequence[np.ndarray] | Saved  # the number to give each of its ids, and each stamp
    missing: Sequence[tuple[range, list[float]]] = ()  # a table's addresses and its fill values

    def read(self, stored: Rows | Saved, wanted: range) -> SpooledBatch:
        """The rows of the ``wanted`` curves. Those of one curve are in the order of the tables."""
        rows = Rows(*stored.load()) if isinstance(stored, Saved) else stored
        ids, stamps = self.codes.load() if isinstance(self.codes, Saved) else self.codes
        curves = ids.take(rows.curves)
        runs = np.flatnonzero((curves >= wanted.start) & (curves < wanted.stop))
        starts, counts = rows.starts[runs], rows.starts[runs + 1] - rows.starts[runs]
        picked: slice | np.ndarray
        if runs[-1] - runs[0] == len(runs) - 1:
            picked = slice(starts[0], starts[-1] + counts[-1])
            index = np.arange(picked.start, picked.stop)
        else:
            shifts = np.repeat(starts - (np.cumsum(counts) - counts), counts)
            index = picked = shifts + np.arange(len(shifts))
        positions = rows.positions[picked] if len(rows.positions) else index
        addresses, values = positions + np.int64(self.first_address), rows.values[picked]
        for span, missing in self.missing:
            is_own = (addresses >= span.start) & (addresses < span.stop)
            values = np.where(is_own[:, None] & np.isin(values, missing), np.nan, values)
        return SpooledBatch(
            addresses, np.repeat(curves[runs], counts), stamps.take(rows.stamps[picked]), values
        )
