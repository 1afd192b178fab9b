"""A table from any source: the names of its columns, and its rows in batches.

A batch is either ``Cells``, which holds text, or ``Columns``, which holds typed Arrow columns.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache, partial
from typing import Any, NamedTuple, Protocol

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from rhd_dask.io.tables.numbers import NumberFormat


class Batch(Protocol):
    """Consecutive rows."""

    @property
    def lines(self) -> np.ndarray:
        """The number of each row, as a user would look it up."""

    def head(self, n: int) -> "Batch":
        """The first rows."""

    def texts(self, column: int) -> pa.StringArray:
        """One column as text. An empty cell is an empty text."""

    def labels(self, column: int) -> pa.Array:
        """One column in the form that is quickest to number.

        That is its ``texts``, perhaps as a dictionary; or integers or times, for ``as_text``.
        """

    def text_cells(self, columns: Sequence[int]) -> pa.StringArray:
        """Those cells of some columns that are held as text."""

    def numbers(self, columns: Sequence[int], form: NumberFormat) -> tuple[np.ndarray, np.ndarray]:
        """(rows, columns) values, and which cells are no numbers."""


class ColumnTypes(NamedTuple):
    """Which columns are numeric, and their format. Knowing this makes reading faster."""

    numeric: Sequence[int]
    form: NumberFormat
    labels: Sequence[int]  # the only other columns that will be asked for


@dataclass(frozen=True, eq=False, slots=True)
class Table:
    """A table that can be read more than once.

    ``batches`` takes the ``ColumnTypes``, or None. If there are ``row_groups``, it can be sent to a
    worker, and takes a range of them too.
    """

    location: str  # as messages name it
    header: list[str] | None
    width: int
    batches: Callable[..., Iterator[Batch]]
    delimiter: str | None = None  # of a text file
    index: frozenset[int] = frozenset()  # columns that the source declares as labels
    missing: list[float] = field(default_factory=list)  # fill values from the footer, once read
    row_groups: tuple[int, ...] | None = None  # the rows in each

    def with_keys(self, keys: Mapping[str, str]) -> "Table":
        """With a further column for each key, which has one value throughout."""
        width = self.width + len(keys)
        header, index = shared_columns(
            (*self.header, *keys) if self.header else (), self.index.union(range(self.width, width))
        )
        batches = partial(_with_keys, self.batches, self.width, (*keys.values(),))
        return replace(self, header=header or None, width=width, batches=batches, index=index)


@lru_cache(4)
def shared_columns(
    header: tuple[str, ...], index: frozenset[int]
) -> tuple[list[str], frozenset[int]]:
    """One copy of a header and its index, for the many files that may have them."""
    return [*header], index


def _with_keys(
    batches: Callable[..., Iterator[Batch]], first: int, keys: Sequence[str], *args: Any
) -> Iterator[Batch]:
    return (_WithKeys(batch, dict(enumerate(keys, first))) for batch in batches(*args))


@dataclass(frozen=True, eq=False)
class _WithKeys:
    batch: Batch
    keys: Mapping[int, str]  # by column

    @property
    def lines(self) -> np.ndarray:
        return self.batch.lines

    def head(self, n: int) -> "_WithKeys":
        return _WithKeys(self.batch.head(n), self.keys)

    def texts(self, column: int) -> pa.StringArray:
        if column in self.keys:
            return pa.repeat(self.keys[column], len(self.lines))
        return self.batch.texts(column)

    def labels(self, column: int) -> pa.Array:
        if column not in self.keys:
            return self.batch.labels(column)
        codes, key = np.zeros(len(self.lines), np.int32), pa.array([self.keys[column]], pa.string())
        return pa.DictionaryArray.from_arrays(codes, key, safe=False)

    def text_cells(self, columns: Sequence[int]) -> pa.StringArray:
        return self.batch.text_cells([k for k in columns if k not in self.keys])

    def numbers(self, columns: Sequence[int], form: NumberFormat) -> tuple[np.ndarray, np.ndarray]:
        if self.keys.keys().isdisjoint(columns):
            return self.batch.numbers(columns, form)
        values, is_word = (np.empty((len(self.lines), len(columns)), t) for t in (float, bool))
        own = [place for place, k in enumerate(columns) if k not in self.keys]
        values[:, own], is_word[:, own] = self.batch.numbers([columns[p] for p in own], form)
        for place in {*range(len(columns))} - {*own}:
            values[:, place], is_word[:, place] = form.numbers(self.texts(columns[place]))
        return values, is_word


class Row(NamedTuple):
    """One row, with its number."""

    line: int
    cells: list[str]

    @property
    def filled(self) -> list[str]:
        return [cell for cell in self.cells if cell]


@dataclass(frozen=True, eq=False)
class Cells:
    """Rows of text cells in one flat Arrow array, so that no operation loops over columns.

    Rows may differ in width. If all are as wide as the table, this is a ``Batch``.
    """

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
        """The row at index ``k``."""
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

    def labels(self, column: int) -> pa.Array:
        return self.texts(column)

    def text_cells(self, columns: Sequence[int]) -> pa.StringArray:
        return self.flat.take((self.starts[:, None] + np.array(columns, np.int32)).ravel())

    def numbers(self, columns: Sequence[int], form: NumberFormat) -> tuple[np.ndarray, np.ndarray]:
        values, is_word = form.numbers(self.text_cells(columns))
        shape = len(self.lines), len(columns)
        return values.reshape(shape), is_word.reshape(shape)


@dataclass(frozen=True, eq=False)
class Columns:
    """A ``Batch`` of typed columns, from a frame or from Arrow's CSV reader."""

    lines: np.ndarray
    columns: list[pa.Array]
    is_trimmed: bool = False  # its texts have no nulls, and no spaces around them

    def head(self, n: int) -> "Columns":
        return Columns(self.lines[:n], [column[:n] for column in self.columns])

    def texts(self, column: int) -> pa.StringArray:
        own = self.columns[column]
        return own if self.is_trimmed and own.type == pa.string() else as_text(own)

    def labels(self, column: int) -> pa.Array:
        own, types = self.columns[column], pa.types
        if types.is_integer(own.type) or types.is_timestamp(own.type) or types.is_date(own.type):
            return own
        if types.is_dictionary(own.type) and len(own.dictionary) <= len(own) and not own.null_count:
            codes, texts = own.indices.cast(pa.int32()), as_text(own.dictionary)
            return pa.DictionaryArray.from_arrays(codes, texts, safe=False)
        return self.texts(column)

    def text_cells(self, columns: Sequence[int]) -> pa.StringArray:
        texts = [self.texts(k) for k in columns if not _is_numeric(self.columns[k].type)]
        return pa.concat_arrays(texts or [pa.array([], pa.string())])

    def numbers(self, columns: Sequence[int], form: NumberFormat) -> tuple[np.ndarray, np.ndarray]:
        values, is_word = (np.zeros((len(columns), len(self.lines)), t) for t in (float, bool))
        for place, k in enumerate(columns):
            if _is_numeric(self.columns[k].type):
                values[place] = self.columns[k].to_numpy(zero_copy_only=False)
            else:
                values[place], is_word[place] = form.numbers(self.texts(k))
        return values.T, is_word.T


def _is_numeric(kind: pa.DataType) -> bool:
    types = pa.types
    return any(
        f(kind) for f in (types.is_floating, types.is_integer, types.is_boolean, types.is_decimal)
    )


def as_text(column: pa.Array) -> pa.StringArray:
    """A column as a text file would have it."""
    if pa.types.is_dictionary(column.type):
        return as_text(column.dictionary_decode())
    if pa.types.is_duration(column.type):
        column = pa.array(column.to_pandas().dt.total_seconds())
    try:
        texts = column.cast(pa.string())
    except pa.ArrowException:  # lists and the like, which are refused if they are needed
        texts = pa.array([None if value is None else str(value) for value in column.to_pylist()])
    if pa.types.is_timestamp(column.type) or pa.types.is_time(column.type):
        texts = pc.replace_substring(texts, ".000000000", "")
        texts = pc.replace_substring_regex(texts, r"\.0+($|[Z+-])", r"\1")
    return pc.utf8_trim_whitespace(texts.fill_null(""))
