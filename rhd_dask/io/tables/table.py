"""A table of any origin: the names of its columns, and its rows in batches."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Protocol

import numpy as np
import pyarrow as pa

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

    def written(self, columns: Sequence[int]) -> pa.StringArray:
        """Those cells of some columns that are held as text."""

    def numbers(self, columns: Sequence[int], form: NumberFormat) -> tuple[np.ndarray, np.ndarray]:
        """(rows, columns) values, and which cells are no numbers."""


class Expected(NamedTuple):
    """What the columns hold, once that is known. With it, text is read faster."""

    numeric: Sequence[int]
    form: NumberFormat


@dataclass(frozen=True, eq=False)
class Table:
    """A table that can be read more than once."""

    location: str  # as messages name it
    header: list[str] | None
    width: int
    batches: Callable[[Expected | None], Iterator[Batch]]
    delimiter: str | None = None  # of a text file
    index: frozenset[int] = frozenset()  # columns that its maker declared to be labels
    missing: list[float] = field(default_factory=list)  # that a footer declares, once it is read

    def with_keys(self, keys: Mapping[str, str]) -> "Table":
        """With a further column for each key, which has one value throughout."""
        added = dict(enumerate(keys.values(), self.width))
        return replace(
            self,
            header=self.header and [*self.header, *keys],
            width=self.width + len(keys),
            batches=lambda known: (_WithKeys(batch, added) for batch in self.batches(known)),
            index=self.index | {*added},
        )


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

    def written(self, columns: Sequence[int]) -> pa.StringArray:
        return self.batch.written([k for k in columns if k not in self.keys])

    def numbers(self, columns: Sequence[int], form: NumberFormat) -> tuple[np.ndarray, np.ndarray]:
        values, is_word = (np.empty((len(self.lines), len(columns)), t) for t in (float, bool))
        own = [place for place, k in enumerate(columns) if k not in self.keys]
        values[:, own], is_word[:, own] = self.batch.numbers([columns[p] for p in own], form)
        for place in {*range(len(columns))} - {*own}:
            values[:, place], is_word[:, place] = form.numbers(self.texts(columns[place]))
        return values, is_word
