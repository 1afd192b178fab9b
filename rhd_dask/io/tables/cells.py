"""Rows of text cells, in one flat Arrow array, so that no step costs anything per column."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rhd_dask.io.tables.numbers import NumberFormat


class Row(NamedTuple):
    """One row, with its number."""

    line: int
    cells: list[str]

    @property
    def filled(self) -> list[str]:
        return [cell for cell in self.cells if cell]


@dataclass(frozen=True, eq=False)
class Cells:
    """Rows of any widths. Where all are as wide as the table, this is a ``Batch``."""

    lines: np.ndarray
    flat: pa.StringArray
    starts: np.ndarray  # of each row in ``flat``
    widths: np.ndarray

    @classmethod
    def of_lists(cls, lines: np.ndarray, lists: pa.ListArray) -> "Cells":
        """From a list of cells for each line."""
        offsets = lists.offsets.to_numpy()
        return cls(lines, lists.values, offsets[:-1], np.diff(offsets))

    @classmethod
    def of_rows(cls, rows: Sequence[Row]) -> "Cells":
        """From rows that Python holds."""
        lists = pa.array([row.cells for row in rows], pa.list_(pa.string()))
        return cls.of_lists(np.array([row.line for row in rows], int), lists)

    def row(self, k: int | np.integer) -> Row:
        """The row at a place."""
        return Row(int(self.lines[k]), self.flat.slice(self.starts[k], self.widths[k]).to_pylist())

    def take(self, rows: np.ndarray | slice) -> "Cells":
        """Some of the rows."""
        return Cells(self.lines[rows], self.flat, self.starts[rows], self.widths[rows])

    def merged(self, other: "Cells") -> "Cells":
        """The rows of both, in the order of their lines."""
        both = Cells(
            np.concatenate([self.lines, other.lines]),
            pa.concat_arrays([self.flat, other.flat]),
            np.concatenate([self.starts, other.starts + len(self.flat)]),
            np.concatenate([self.widths, other.widths]),
        )
        return both.take(np.argsort(both.lines, kind="stable"))

    @cached_property
    def _filled_before(self) -> np.ndarray:
        counts = np.zeros(len(self.flat) + 1, np.int32)
        np.cumsum(pc.binary_length(self.flat).to_numpy() > 0, out=counts[1:])
        return counts

    def n_filled(self, columns: range | None = None) -> np.ndarray:
        """For each row, how many of its cells, or of those in some columns, are not empty."""
        first, stop = (0, self.widths) if columns is None else (columns.start, columns.stop)
        ends = (self.starts + np.minimum(end, self.widths) for end in (first, stop))
        before, after = (self._filled_before[end] for end in ends)
        return after - before

    def head(self, n: int) -> "Cells":
        return self.take(slice(n))

    def texts(self, column: int) -> pa.StringArray:
        return self.flat.take(self.starts + column)

    def written(self, columns: Sequence[int]) -> pa.StringArray:
        return self.flat.take((self.starts[:, None] + np.array(columns, np.int32)).ravel())

    def numbers(self, columns: Sequence[int], form: NumberFormat) -> tuple[np.ndarray, np.ndarray]:
        values, is_word = form.numbers(self.written(columns))
        shape = len(self.lines), len(columns)
        return values.reshape(shape), is_word.reshape(shape)
