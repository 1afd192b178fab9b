"""Reading all the rows of some tables into a scratch file, so that memory holds only the labels."""

import os
from collections.abc import Iterator, Sequence
from typing import IO, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rhd_dask.curves.tables.layout import TableLayout
from rhd_dask.curves.tables.numbers import NumberFormat
from rhd_dask.curves.tables.table import Batch, Table
from rhd_dask.errors import InputError

LINE_BITS = 40
"""A row's *address* is its line, with the number of its table in the bits above these."""

_JOINT = "\0"  # between the parts of a label


class Labels:
    """The distinct labels in some columns, numbered in the order in which they first stand."""

    def __init__(self, columns: list[int], carry_down: bool = False) -> None:
        """With ``carry_down``, an empty cell in any column but the last repeats the one above."""
        self.columns, self._carry_down = columns, carry_down
        self._codes: dict[str, int] = {}
        self._above = dict.fromkeys(columns, "")
        self._addresses: list[np.ndarray] = []

    def __len__(self) -> int:
        return len(self._codes) if self.columns else 1

    def add(self, batch: Batch, addresses: np.ndarray) -> np.ndarray:
        """The number of each row's label."""
        if not self.columns:
            return np.zeros(len(addresses), int)
        parts = [self._texts(batch, k) for k in self.columns]
        joined = parts[0] if len(parts) == 1 else pc.binary_join_element_wise(*parts, _JOINT)
        coded, known, n_known = joined.dictionary_encode(), self._codes, len(self._codes)
        texts = coded.dictionary.to_numpy(zero_copy_only=False).tolist()
        codes = np.array([known.setdefault(text, len(known)) for text in texts])
        codes = codes[coded.indices.to_numpy()]
        highest = np.maximum.accumulate(np.maximum(codes, n_known - 1))
        self._addresses.append(addresses[np.diff(highest, prepend=n_known - 1) > 0])
        return codes

    def _texts(self, batch: Batch, k: int) -> pa.StringArray:
        texts = batch.texts(k)
        if self._carry_down and k != self.columns[-1]:  # as under a spreadsheet's merged cells
            texts = pc.fill_null_forward(pc.if_else(pc.equal(texts, ""), None, texts))
            texts = texts.fill_null(self._above[k])
            self._above[k] = texts[-1].as_py()
        return texts

    def parts(self) -> list[pa.StringArray]:
        """For each column, its text in each label."""
        labels, n = pa.array([*self._codes], pa.string()), len(self.columns)
        if n <= 1:
            return [labels] * n
        split = pc.split_pattern(labels, _JOINT, max_splits=n - 1)
        return [pc.list_element(split, k) for k in range(n)]

    def empty(self) -> int | None:
        """The number of the label whose cells are all empty, if there is one."""
        return self._codes.get(_JOINT * (len(self.columns) - 1))

    def address(self, code: int) -> int:
        """Where a label first stands."""
        return int(np.concatenate(self._addresses)[code])


class Rows(NamedTuple):
    """A batch as it is spooled."""

    addresses: np.ndarray
    curves: np.ndarray  # the numbers of the labels
    stamps: np.ndarray
    values: np.ndarray


class Spool:
    """The rows of tables of one layout. Making one reads them."""

    def __init__(
        self, tables: Sequence[Table], layout: TableLayout, form: NumberFormat, file: IO[bytes]
    ) -> None:
        self.tables, self.layout, self._file = tables, layout, file
        self.ids, self.stamps = Labels(layout.ids), Labels(layout.times, carry_down=True)
        self.n_rows = 0
        for number, table in enumerate(tables):
            for batch in table.batches():
                self._add(batch, batch.lines + (number << LINE_BITS), form)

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
        codes = [labels.add(batch, addresses) for labels in (self.ids, self.stamps)]
        np.save(self._file, np.array([addresses, *codes]))
        np.save(self._file, values)
        self.n_rows += len(addresses)

    def replay(self) -> Iterator[Rows]:
        """The batches again."""
        end = self._file.seek(0, os.SEEK_END)
        self._file.seek(0)
        while self._file.tell() < end:
            (addresses, curves, stamps), values = np.load(self._file), np.load(self._file)
            for missing in self.table_at(addresses[0]).missing:
                values[values == missing] = np.nan
            yield Rows(addresses, curves, stamps, values)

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
