"""The first rows of a table, and what each column looks like there."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pyarrow as pa

from rhd_dask.curves.notes import listed
from rhd_dask.errors import InputError
from rhd_dask.io.tables.dates import is_clock, is_date, month_number
from rhd_dask.io.tables.names import (
    is_id_name,
    is_time_column_name,
    is_unnamed,
    with_repeats_numbered,
)
from rhd_dask.io.tables.numbers import NumberFormat, is_missing, likely_decimal_mark
from rhd_dask.io.tables.table import Batch, Table

_MAX_ROWS, _MIN_ROWS, _MAX_CELLS = 2000, 20, 2**15


@dataclass(frozen=True, eq=False)
class Sample:
    """Up to 2,000 rows; fewer of a wide table."""

    location: str
    header: list[str] | None
    width: int
    batches: list[Batch]
    index: frozenset[int] = frozenset()
    missing_text: tuple[str, ...] = ()
    _texts: dict[int, list[str]] = field(default_factory=dict)

    @classmethod
    def of(cls, tables: Sequence[Table], missing_text: tuple[str, ...] = ()) -> "Sample":
        """Read the first rows of some tables that have the same columns."""
        first, batches = tables[0], list[Batch]()
        wanted = int(np.clip(_MAX_CELLS // first.width, _MIN_ROWS, _MAX_ROWS))
        for batch in (batch for table in tables for batch in table.batches(None)):
            batches.append(batch.head(wanted))
            if not (wanted := wanted - len(batches[-1].lines)):
                break
        if not batches:
            raise InputError(f"{first.location}: the table has a header and no rows.")
        return cls(first.location, first.header, first.width, batches, first.index, missing_text)

    @cached_property
    def given_names(self) -> list[str]:
        """The names as the header has them, or else #1, #2 and so on."""
        return self.header or [f"#{k + 1}" for k in range(self.width)]

    @cached_property
    def names(self) -> list[str]:
        return with_repeats_numbered(self.given_names)

    @cached_property
    def _parsed(self) -> tuple[np.ndarray, np.ndarray]:
        columns = range(self.width)
        form = NumberFormat(likely_decimal_mark(self.text_cells(columns)), self.missing_text)
        values, is_word = zip(*(b.numbers(columns, form) for b in self.batches), strict=True)
        return np.vstack(values), np.vstack(is_word)

    @property
    def values(self) -> np.ndarray:
        """(rows, columns), with NaN where a cell is no number."""
        return self._parsed[0]

    @cached_property
    def n_numbers(self) -> np.ndarray:
        return (~np.isnan(self.values)).sum(axis=0)

    @cached_property
    def _n_words(self) -> np.ndarray:
        return self._parsed[1].sum(axis=0)

    @cached_property
    def whole(self) -> np.ndarray:
        """For each column, whether it holds whole numbers and nothing else."""
        has_fraction = (np.abs(self.values - np.rint(self.values)) > 0).any(axis=0)
        return ~has_fraction & (self._n_words == 0) & (self.n_numbers > 0)

    def text_cells(self, columns: Sequence[int]) -> pa.StringArray:
        """Those cells of some columns that are held as text."""
        return pa.concat_arrays([batch.text_cells(columns) for batch in self.batches])

    def texts(self, k: int) -> list[str]:
        """A column's cells."""
        if k not in self._texts:
            self._texts[k] = [text for b in self.batches for text in b.texts(k).to_pylist()]
        return self._texts[k]

    def _first_texts(self, k: int) -> list[str]:
        return [text for text in self.texts(k)[:200] if not is_missing(text)][:5]

    def is_empty(self, k: int) -> bool:
        return not (self.n_numbers[k] or self._n_words[k])

    def is_text(self, k: int) -> bool:
        """Whether most cells are words. A stray word among numbers is an error, not a label."""
        return bool(self._n_words[k] > self.n_numbers[k])

    def is_whole(self, k: int) -> bool:
        return bool(self.whole[k])

    def is_dates(self, k: int) -> bool:
        return self.is_text(k) and all(map(is_date, self._first_texts(k)))

    def is_clocks(self, k: int) -> bool:
        return self.is_text(k) and all(map(is_clock, self._first_texts(k)))

    def is_months(self, k: int) -> bool:
        return self.is_text(k) and all(map(month_number, self._first_texts(k)))

    def is_between(self, k: int, least: float, most: float) -> bool:
        """Whether every cell is a number in that range."""
        return bool(((self.values[:, k] >= least) & (self.values[:, k] <= most)).all())

    def is_years(self, k: int) -> bool:
        return self.is_whole(k) and self.is_between(k, 1500, 2500)

    def is_counter(self, k: int) -> bool:
        """Whether a column goes up by one from row to row."""
        return self.is_whole(k) and bool((np.diff(self.values[:, k]) == 1).all())

    def is_ordered(self, k: int) -> bool:
        """Whether a column of numbers rises, or falls, from every row to the next."""
        steps = np.diff(self.values[:, k])
        return len(steps) > 0 and bool((steps > 0).all() or (steps < 0).all())

    def is_id(self, k: int) -> bool:
        """Whether a column is named like ids, holds text, or holds numbers with leading zeros."""
        if k in self.index or self.is_text(k) or (self.header and is_id_name(self.names[k])):
            return True
        return self.is_whole(k) and any(re.fullmatch(r"0\d+", t) for t in self.texts(k)[:50])

    def is_row_numbers(self, k: int) -> bool:
        """Whether a column is what R and pandas write in front of a table with no labels."""
        return is_unnamed(self.names[k]) and self.is_whole(k) and self.are_distinct([k])

    def is_time(self, k: int) -> bool:
        return is_time_column_name(self.names[k]) or self.is_dates(k) or self.is_clocks(k)

    def n_distinct(self, columns: Sequence[int]) -> int:
        return len(set(zip(*map(self.texts, columns), strict=True)))

    def are_distinct(self, columns: Sequence[int]) -> bool:
        return self.n_distinct(columns) == len(self.values)

    def are_nearly_distinct(self, columns: Sequence[int]) -> bool:
        """Whether at least 95% of the rows differ in these columns. Clock changes repeat a few.

        Rows that are equal in every column count once.
        """
        if (n := self.n_distinct(columns)) >= 0.95 * len(self.values):
            return True
        texts = map(self.texts, {*columns, *np.flatnonzero(self._n_words).tolist()})
        return n >= 0.95 * len({*zip(map(bytes, self.values), *texts, strict=True)})

    def fill_a_day(self, columns: Collection[int]) -> bool:
        """Whether there is one for each hour, half or quarter, besides mostly empty ones."""
        n_filled = sum(2 * self.n_numbers[k] > len(self.values) for k in columns)
        return bool({len(columns), n_filled} & {24, 48, 96})

    def find(self, wanted: Sequence[str] | None) -> list[int] | None:
        """Columns by name or by number from 1, and runs of them as FIRST:LAST."""
        if wanted is None or list(wanted) == ["none"]:
            return None if wanted is None else []
        found: list[int] = []
        for name in wanted:
            ends = [self._column_index(name)] * 2
            if ends[0] is None and name.count(":") == 1:
                ends = [*map(self._column_index, name.split(":"))]
            first, last = ends
            if first is None or last is None or last < first:
                raise self.error(f"there is no column {name!r}. The columns are: {self.listed()}.")
            found += range(first, last + 1)
        return found

    def _column_index(self, name: str) -> int | None:
        if name in self.names:
            return self.names.index(name)
        alike = [k for k, own in enumerate(self.names) if own.lower() == name.lower()]
        if len(alike) == 1:
            return alike[0]
        return int(name) - 1 if name.isdecimal() and 1 <= int(name) <= self.width else None

    def label(self, k: int) -> str:
        """A column as an option would name it."""
        return self.names[k] if self.header and self.names[k] else str(k + 1)

    def listed(self, columns: Sequence[int] | None = None) -> str:
        return listed([*map(self.label, range(self.width) if columns is None else columns)])

    def error(self, text: str) -> InputError:
        return InputError(f"{self.location}: {text}")
