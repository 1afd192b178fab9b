"""Buffering all the rows of some tables, and then arranging their values as an array.

The array's shape is known only once every label has been seen, hence the two passes. Large buffers
and large arrays go to scratch files.
"""

import contextvars
import itertools
import math
import os
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import IO, Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rhd_dask.curves.calendars import REPEATED_HOUR
from rhd_dask.curves.notes import note
from rhd_dask.engine.scratch import Scratch
from rhd_dask.errors import InputError
from rhd_dask.io.grids.overlaps import Overlap, replaces
from rhd_dask.io.grids.stored import NpyArray
from rhd_dask.io.tables.layout import TableLayout
from rhd_dask.io.tables.numbers import NumberFormat
from rhd_dask.io.tables.table import Batch, ColumnTypes, Table
from rhd_dask.io.tables.times import TimeAxis

LINE_BITS = 40
"""A row's *address* is ``line + (table_index << LINE_BITS)``."""

_ENCODE_ROWS = 2**17  # labels are encoded in groups of at least this many rows
HELD_BYTES = 2**27  # buffered rows beyond this size go to a file
IN_MEMORY_BYTES = 2**28  # a larger array is built in a file
_BATCHES_AHEAD = 6
_SEPARATOR = "\0"  # between the parts of a label


class LabelEncoder:
    """Numbers the distinct labels in some columns, in order of first appearance."""

    def __init__(self, columns: list[int], carry_down: bool = False) -> None:
        """With ``carry_down``, an empty cell in any column but the last repeats the one above."""
        self.columns, self._carry_down = columns, carry_down
        self._known = pa.array([], pa.string())
        self._pending: list[pa.StringArray] = []
        self._above = dict.fromkeys(columns, "")

    def __len__(self) -> int:
        return len(self._known) if self.columns else 1

    def add(self, batch: Batch) -> None:
        """Take the labels of some rows, for ``codes`` to number."""
        if parts := [self._texts(batch, k) for k in self.columns]:
            joined = (
                parts[0] if len(parts) == 1 else pc.binary_join_element_wise(*parts, _SEPARATOR)
            )
            self._pending.append(joined)

    def codes(self, n_rows: int) -> np.ndarray:
        """The number of the label in each of the rows that were added since the last call."""
        if not self.columns:
            return np.zeros(n_rows, np.int32)
        labels, self._pending = pa.chunked_array([self._known, *self._pending]), []
        if _is_increasing(labels[-1000:]) and _is_increasing(
            labels
        ):  # as a series' times do; so all are new
            self._known = labels.combine_chunks()
            return np.arange(len(labels) - n_rows, len(labels), dtype=np.int32)
        coded = labels.dictionary_encode()
        self._known = coded.chunks[-1].dictionary
        return np.concatenate([chunk.indices.to_numpy() for chunk in coded.chunks])[-n_rows:]

    def _texts(self, batch: Batch, k: int) -> pa.StringArray:
        texts = batch.texts(k)
        if self._carry_down and k != self.columns[-1]:  # as under a spreadsheet's merged cells
            texts = pc.fill_null_forward(pc.if_else(pc.equal(texts, ""), None, texts))
            texts = texts.fill_null(self._above[k])
            self._above[k] = texts[-1].as_py()
        return texts

    def parts(self) -> list[pa.StringArray]:
        """For each column, its text in each label."""
        labels, n = self._known, len(self.columns)
        if n <= 1:
            return [labels] * n
        split = pc.split_pattern(labels, _SEPARATOR, max_splits=n - 1)
        return [pc.list_element(split, k) for k in range(n)]

    def empty(self) -> int | None:
        """The number of the label whose cells are all empty, if there is one."""
        code = self._known.index(_SEPARATOR * (len(self.columns) - 1)).as_py()
        return None if code < 0 else int(code)


def _is_increasing(labels: pa.ChunkedArray) -> bool:
    return bool(pc.all(pc.less(labels[:-1], labels[1:])).as_py())


def _read_ahead(batches: Iterator[Batch]) -> Iterator[Batch]:
    """Yield the batches, while a thread prefetches the next few."""
    context = contextvars.copy_context()  # for the notes

    def read_one() -> Batch | None:
        return context.run(lambda: next(batches, None))

    with ThreadPoolExecutor(1) as thread:
        asked = (thread.submit(read_one) for _ in itertools.count())
        coming = deque(itertools.islice(asked, _BATCHES_AHEAD))
        while (batch := coming.popleft().result()) is not None:
            coming.append(next(asked))
            yield batch


class _SpillingList:
    """A list of arrays. Beyond ``HELD_BYTES`` they go to a file."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file, self._held, self._bytes = file, list[np.ndarray](), 0

    def append(self, array: np.ndarray) -> None:
        self._bytes += array.nbytes
        if self._bytes <= HELD_BYTES:
            self._held.append(array)
        else:
            np.save(self._file, array)

    def __iter__(self) -> Iterator[np.ndarray]:
        yield from self._held
        end = self._file.seek(0, os.SEEK_END)
        self._file.seek(0)
        while self._file.tell() < end:
            yield np.load(self._file)


class SpooledBatch(NamedTuple):
    """A batch of rows as the spool stores it, with its labels encoded."""

    addresses: np.ndarray
    curves: np.ndarray  # codes of ``Spool.ids``
    stamps: np.ndarray  # codes of ``Spool.stamps``
    values: np.ndarray


class Spool:
    """The buffered rows of tables of one layout. The constructor reads them all."""

    def __init__(
        self,
        tables: Sequence[Table],
        layout: TableLayout,
        form: NumberFormat,
        files: tuple[IO[bytes], IO[bytes]],
    ) -> None:
        self.tables, self.layout = tables, layout
        self._values, self._codes = map(_SpillingList, files)
        self.ids, self.stamps = (
            LabelEncoder(layout.ids),
            LabelEncoder(layout.times, carry_down=True),
        )
        self.n_rows = 0
        pending: list[int] = []
        expected = ColumnTypes(
            [k for k in layout.values if k not in layout.ids + layout.times], form
        )
        for number, table in enumerate(tables):
            for batch in _read_ahead(table.batches(expected)):
                self._add(batch, batch.lines + (number << LINE_BITS), form)
                pending.append(len(batch.lines))
                if sum(pending) >= max(_ENCODE_ROWS, len(self.ids), len(self.stamps)):
                    self._save_codes(pending)
                    pending = []
        if pending:
            self._save_codes(pending)

    def _save_codes(self, sizes: list[int]) -> None:
        codes = np.array([labels.codes(sum(sizes)) for labels in (self.ids, self.stamps)])
        for part in np.split(codes, np.cumsum(sizes)[:-1], axis=1):
            self._codes.append(np.ascontiguousarray(part))

    def _add(self, batch: Batch, addresses: np.ndarray, form: NumberFormat) -> None:
        values, is_word = batch.numbers(self.layout.values, form)
        if is_word.any():
            row, place = np.unravel_index(is_word.argmax(), is_word.shape)
            column = self.layout.values[place]
            raise self.error(
                addresses[row],
                [column],
                f"{batch.texts(column)[row].as_py()[:60]!r} is no number (the decimal mark is "
                f"{form.decimal!r}). Mend it; or, if it means missing, name it with "
                "--missing-text.",
            )
        self.ids.add(batch)
        self.stamps.add(batch)
        self._values.append(addresses)
        self._values.append(values)
        self.n_rows += len(addresses)

    def replay(self) -> Iterator[SpooledBatch]:
        """Iterate over the buffered batches."""
        alternating = iter(self._values)
        for addresses, values, (curves, stamps) in zip(
            alternating, alternating, self._codes, strict=True
        ):
            for missing in self.table_at(addresses[0]).missing:
                values = np.where(values == missing, np.nan, values)
            yield SpooledBatch(addresses, curves, stamps, values)

    def first_address(self, labels: LabelEncoder, code: int) -> int:
        """The address of the first row that has a label of ``ids`` or of ``stamps``."""
        for rows in self.replay():
            if (found := (rows.curves if labels is self.ids else rows.stamps) == code).any():
                break
        return int(rows.addresses[found.argmax()])

    def table_at(self, address: int) -> Table:
        """The table that holds a row."""
        return self.tables[address >> LINE_BITS]

    def row_name(self, address: int, seen_from: int) -> str:
        """A row in words, with its table if that is another than the one of ``seen_from``."""
        table = self.table_at(address)
        where = "" if table is self.table_at(seen_from) else f" of {table.location}"
        return f"row {address % 2**LINE_BITS}{where}"

    def error(self, address: int, columns: Sequence[int], problem: str) -> InputError:
        """The error for some cells of a row."""
        names = " and ".join(repr(self.layout.names[k]) for k in columns[:4])
        where = f"{self.table_at(address).location}, {self.row_name(address, address)}"
        return InputError(f"{where}, column {names}: {problem}")


def build_array(spool: Spool, axis: TimeAxis, overlap: str) -> Any:
    """The values as (variables, curves, points); (1, points, curves) for a transposed table.

    Where ``overlap`` allows two tables to hold one value, the earlier table wins.
    """
    form, n_points, n_columns = spool.layout.form, len(axis.values), len(spool.layout.values)
    shape = {
        "wide": (1, spool.n_rows, n_points),
        "transposed": (1, n_points, n_columns),
        "long": (n_columns, len(spool.ids), n_points),
    }[form]
    scratch = Scratch() if 8 * math.prod(shape) > IN_MEMORY_BYTES else None

    def new(name: str, shape: tuple[int, ...], dtype: type) -> np.ndarray:
        if scratch is None:
            return np.zeros(shape, dtype)
        return np.lib.format.open_memmap(os.path.join(scratch.path, name), "w+", dtype, shape)

    out = new("values.npy", shape, float)
    if form == "wide":
        is_sorted = (np.diff(axis.places) == 1).all()
        start, order = 0, slice(None) if is_sorted else np.argsort(axis.places)
        for rows in spool.replay():
            out[0, start : start + len(rows.values)] = rows.values[:, order]
            start += len(rows.values)
    else:
        out[:] = np.nan
        slots = out[0] if form == "transposed" else out.reshape(n_columns, -1).T
        _scatter(spool, axis, overlap, slots, new)
    if scratch is None:
        return out
    stored = NpyArray.open(os.path.join(scratch.path, "values.npy"))
    return replace(stored, scratch=scratch).to_dask((1, 1, shape[2]))


def _scatter(
    spool: Spool, axis: TimeAxis, overlap: str, out: np.ndarray, new: Callable[..., np.ndarray]
) -> None:
    """Write each row to the slot of its curve and time, a row of ``out``."""
    taken = new("addresses.npy", (len(out),), np.int64)
    averaged: set[int] = set()
    for rows in spool.replay():
        slots = rows.curves * np.int64(len(axis.values)) + axis.places[rows.stamps]
        before = taken[slots]
        taken[slots] = rows.addresses
        if not before.any() and (taken[slots] == rows.addresses).all():
            out[slots] = rows.values
            continue
        taken[slots] = before
        is_first = np.zeros(len(slots), bool)
        is_first[np.unique(slots, return_index=True)[1]] = True
        is_first &= before == 0
        taken[slots[is_first]] = rows.addresses[is_first]
        out[slots[is_first]] = rows.values[is_first]
        for k in np.flatnonzero(~is_first).tolist():
            slot, earlier = int(slots[k]), int(taken[slots[k]])
            if earlier >> LINE_BITS != rows.addresses[k] >> LINE_BITS:
                _require_overlap_allowed(spool, earlier, rows, k, overlap)
            elif (
                axis.may_repeat is None
                or not axis.may_repeat[slot % len(axis.values)]
                or slot in averaged
            ):
                problem = f"these repeat {spool.row_name(earlier, earlier)}. Remove one of the two."
                raise spool.error(rows.addresses[k], spool.layout.ids + spool.layout.times, problem)
            else:
                note(REPEATED_HOUR)
                averaged.add(slot)
                one, other = out[slot], rows.values[k]
                out[slot] = (np.fmin(one, other) + np.fmax(one, other)) / 2


def _require_overlap_allowed(
    spool: Spool, earlier: int, rows: SpooledBatch, k: int, overlap: str
) -> None:
    address = rows.addresses[k]
    files = spool.table_at(earlier).location, spool.table_at(address).location
    if overlap not in ("first", "last") and not replaces(*files):
        error = spool.error(
            address,
            spool.layout.ids + spool.layout.times,
            f"these repeat {spool.row_name(earlier, address)}. Choose with overlap (--overlap "
            "first or last); or, if each file has its own curves, pass --overlap stack.",
        )
        raise Overlap(str(error), files)
