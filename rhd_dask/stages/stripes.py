"""A matrix in stripes of whole rows. A task takes one stripe, and reads it a panel at a time.

A stripe may be held packed, and may have steps of preparation still to be applied. Both happen
panel by panel, in the cache, so the prepared values are never held or stored whole.
"""

import bisect
import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import dask.array as da
import numpy as np

from rhd_dask.stages.chunking import run_chunks, run_sizes
from rhd_dask.stages.packed import float_type, unpack_rows
from rhd_dask.stages.regroup import ScratchStripe
from rhd_dask.stages.tasks import Lazy, as_array, inlined, task

Step = Callable[[np.ndarray], np.ndarray]
"""From (rows, length) series to as many new ones. A row's result depends on that row alone."""


@dataclass(frozen=True, eq=False)
class Encoding:
    """How the rows of a matrix come from what its stripes hold."""

    stored_width: int
    dtype: np.dtype
    step_rows: int  # series that the steps are given at once
    packed: bool = False  # a stripe is a buffer of records, not an array
    steps: tuple[Step, ...] = ()
    rows_per_series: int = 1  # above 1 where each series is cut into years


@dataclass(frozen=True, eq=False)
class Stripe:
    """Rows ``start`` to ``stop`` of a matrix, as a task reads them."""

    held: np.ndarray
    start: int
    stop: int
    width: int
    encoding: Encoding

    def spans(self, size: int) -> Iterator[tuple[int, int]]:
        """The first and the end row of each panel. Panels begin at multiples of ``size``."""
        inner = range(self.start - self.start % size + size, self.stop, size)
        return itertools.pairwise([self.start, *inner, self.stop])

    def panels(self, size: int) -> Iterator[tuple[int, np.ndarray]]:
        """The first row and the values of each panel."""
        return ((first, self.rows(first, last)) for first, last in self.spans(size))

    def weighted_rows(
        self, first: int, last: int, table: np.ndarray
    ) -> tuple[int, np.ndarray, np.ndarray]:
        """A panel without the rows of weight 0 at its ends, which are land and need no decoding.

        ``table`` has a row for each of the stripe's, with the weight second. Returns the first row
        that is left, and the values and the table from there on; at least one row is left.
        """
        weighted = first + np.flatnonzero(table[first - self.start : last - self.start, 1])
        first, last = (
            (int(weighted[0]), int(weighted[-1]) + 1) if len(weighted) else (first, first + 1)
        )
        return first, self.rows(first, last), table[first - self.start : last - self.start]

    def rows(self, first: int, last: int) -> np.ndarray:
        """(last - first, width), in float32 or float64."""
        if not self.encoding.steps:
            return self._stored(first, last)
        per_series, step = self.encoding.rows_per_series, self.encoding.step_rows
        begin, end = first // per_series, math.ceil(last / per_series)
        edges = [*range(begin, end, step), end]
        parts = [self._prepared(*pair) for pair in itertools.pairwise(edges)]
        whole = (parts[0] if len(parts) == 1 else np.concatenate(parts)).reshape(-1, self.width)
        return np.ascontiguousarray(whole[first - begin * per_series : last - begin * per_series])

    def _prepared(self, first: int, last: int) -> np.ndarray:
        series = self._stored(first, last)
        for step in self.encoding.steps:
            series = step(series)
        return series

    def _stored(self, first: int, last: int) -> np.ndarray:
        encoding = self.encoding
        if encoding.packed:
            return unpack_rows(self.held, first, last, encoding.stored_width, encoding.dtype)
        start = self.start // encoding.rows_per_series
        return as_rows(self.held[first - start : last - start], encoding.stored_width)


def rows_at(stripe: Stripe, rows: np.ndarray) -> np.ndarray:
    """Some single rows of a stripe."""
    return np.concatenate([stripe.rows(row, row + 1) for row in rows.tolist()])


def as_rows(part: np.ndarray, width: int) -> np.ndarray:
    """An array as (rows, width), in float32 where it was so and otherwise in float64."""
    values = np.ma.filled(part.astype(float_type(part.dtype), copy=False), np.nan)
    return np.ascontiguousarray(values).reshape(-1, width)


@dataclass(frozen=True, eq=False)
class Stripes:
    """Consecutive stripes of ``sizes`` rows each."""

    parts: list[Lazy | ScratchStripe]
    sizes: list[int]
    width: int
    encoding: Encoding

    @property
    def starts(self) -> list[int]:
        return [0, *itertools.accumulate(self.sizes)]

    @property
    def spans(self) -> list[slice]:
        return [slice(*pair) for pair in itertools.pairwise(self.starts)]

    def split(self, rows: np.ndarray) -> dict[int, np.ndarray]:
        """Rising row numbers, by the stripe that holds them."""
        groups = np.split(rows, np.searchsorted(rows, self.starts[1:-1]))
        return {k: group for k, group in enumerate(groups) if len(group)}

    def task(self, k: int, function: Callable[..., Any], *args: Any) -> Lazy:
        """``function(stripe, *args)`` for the ``Stripe`` number ``k``."""
        start = sum(self.sizes[:k])
        place = start, start + self.sizes[k], self.width, self.encoding
        part = self.parts[k]
        part = inlined(part) if isinstance(part, Lazy) else part
        return task(_on_stripe, function, part, place, *args, name=function.__name__)

    def map(self, function: Callable[..., Any], *args: Any) -> list[Lazy]:
        """``function(stripe, *args)`` for each ``Stripe``."""
        return [self.task(k, function, *args) for k in range(len(self.parts))]

    def with_step(self, step: Step, length: int) -> "Stripes":
        """With one more step, which makes series of that length."""
        encoding = replace(self.encoding, steps=(*self.encoding.steps, step))
        return replace(self, width=length, encoding=encoding)

    def split_rows(self, n: int) -> "Stripes":
        """With each row, as the steps made it, cut into ``n`` rows."""
        encoding = replace(self.encoding, rows_per_series=n)
        return Stripes(self.parts, [n * size for size in self.sizes], self.width // n, encoding)

    def to_array(self, shape: tuple[int, ...], n_row_axes: int, chunk_bytes: int) -> da.Array:
        """The matrix as a Dask array of that shape, whose chunks hold whole rows."""
        dtype = np.dtype(float) if self.encoding.steps else self.encoding.dtype
        tail = shape[n_row_axes:]
        chunks = run_chunks(
            shape[:n_row_axes], max(chunk_bytes // (self.width * dtype.itemsize), 1)
        )
        starts, parts, first = self.starts, [], 0
        for block, size in zip(itertools.product(*chunks), run_sizes(chunks), strict=True):
            reached = range(
                bisect.bisect_right(starts, first) - 1, bisect.bisect_left(starts, first + size)
            )
            sources = [
                [self.parts[k], (starts[k], starts[k + 1], self.width, self.encoding)]
                for k in reached
            ]
            parts.append(task(_chunk, sources, first, first + size, (*block, *tail)))
            first += size
        return as_array(parts, (*chunks, *((size,) for size in tail)), dtype)


def _opened(part: np.ndarray | ScratchStripe, place: tuple[int, int, int, Encoding]) -> Stripe:
    held, encoding = part.load() if isinstance(part, ScratchStripe) else part, place[-1]
    return Stripe(held if encoding.packed else held.reshape(-1, encoding.stored_width), *place)


def _on_stripe(function: Callable[..., Any], part: Any, place: Any, *args: Any) -> Any:
    return function(_opened(part, place), *args)


def _chunk(sources: list[list[Any]], first: int, last: int, shape: tuple[int, ...]) -> np.ndarray:
    stripes = (_opened(*source) for source in sources)
    parts = [stripe.rows(max(first, stripe.start), min(last, stripe.stop)) for stripe in stripes]
    return (parts[0] if len(parts) == 1 else np.concatenate(parts)).reshape(shape)
