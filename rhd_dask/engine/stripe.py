"""A matrix in stripes of whole rows. A task takes one stripe, and reads it a panel at a time.

A stripe may be held packed, and may have steps of preparation still to be applied. Both happen
panel by panel, in the cache, so the prepared values are never held or stored whole.
"""

import bisect
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import dask.array as da
import numpy as np

from rhd_dask.engine.chunking import run_chunks, run_sizes
from rhd_dask.engine.records import float_type, unpack_rows
from rhd_dask.engine.regroup import ScratchStripe
from rhd_dask.engine.tasks import Deferred, Lazy, as_array, inlined, task

T = TypeVar("T")
Step = Callable[[np.ndarray], np.ndarray]
"""From (rows, length) series to as many new ones. A row's result depends on that row alone."""

_PANEL_VALUES, _FEWEST_PANEL_ROWS = 2**18, 16


@dataclass(frozen=True, eq=False)
class StripeFormat:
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
    stripe_format: StripeFormat

    @property
    def panel_rows(self) -> int:
        """The rows of a panel that fits the cache."""
        return max(_PANEL_VALUES // self.width, _FEWEST_PANEL_ROWS)

    def spans(self, size: int) -> Iterator[tuple[int, int]]:
        return panel_spans(self.start, self.stop, size)

    def panels(self, size: int) -> Iterator[tuple[int, np.ndarray]]:
        """The first row and the values of each panel."""
        return ((first, self.rows(first, last)) for first, last in self.spans(size))

    def rows(self, first: int, last: int) -> np.ndarray:
        """The prepared rows ``first`` to ``last`` of the matrix, in float32 or float64."""
        if not self.stripe_format.steps:
            return self._stored(first, last)
        per_series, step = self.stripe_format.rows_per_series, self.stripe_format.step_rows
        begin, end = first // per_series, math.ceil(last / per_series)
        edges = [*range(begin, end, step), end]
        parts = [self._prepared(*pair) for pair in itertools.pairwise(edges)]
        whole = (parts[0] if len(parts) == 1 else np.concatenate(parts)).reshape(-1, self.width)
        return np.ascontiguousarray(whole[first - begin * per_series : last - begin * per_series])

    def _prepared(self, first: int, last: int) -> np.ndarray:
        series = self._stored(first, last)
        for step in self.stripe_format.steps:
            series = step(series)
        return series

    def _stored(self, first: int, last: int) -> np.ndarray:
        """Some series as they are held, before any step."""
        stripe_format = self.stripe_format
        if stripe_format.packed:
            return unpack_rows(
                self.held, first, last, stripe_format.stored_width, stripe_format.dtype
            )
        start = self.start // stripe_format.rows_per_series
        return as_rows(self.held[first - start : last - start], stripe_format.stored_width)


@dataclass(frozen=True, eq=False)
class _Run(Stripe):
    """Consecutive stripes as one, which holds only the last of them that was read."""

    members: "_Members" = ()
    loaded: dict[int, Stripe] = field(default_factory=dict)

    def _stored(self, first: int, last: int) -> np.ndarray:
        per_series, parts = self.stripe_format.rows_per_series, []
        for k, (part, extent) in enumerate(self.members):
            low, high = max(first, extent.start // per_series), min(last, extent.stop // per_series)
            if low < high:
                if k not in self.loaded:
                    self.loaded.clear()
                    self.loaded[k] = extent.open(part)
                own = self.loaded[k]._stored(low, high)
                parts.append(own.copy() if high < last else own)  # a view would keep the stripe
        return parts[0] if len(parts) == 1 else np.concatenate(parts)


def panel_spans(start: int, stop: int, size: int) -> Iterator[tuple[int, int]]:
    """The first and the end row of each panel. Panels begin at multiples of ``size``."""
    return itertools.pairwise([start, *range(start - start % size + size, stop, size), stop])


def rows_at(stripe: Stripe, rows: np.ndarray) -> np.ndarray:
    """The rows of a stripe that have these rising numbers in the matrix."""
    if not (stripe.stripe_format.packed or stripe.stripe_format.steps or isinstance(stripe, _Run)):
        return as_rows(stripe.held[rows - stripe.start], stripe.width)
    panels = np.split(rows, np.flatnonzero(np.diff(rows // stripe.panel_rows)) + 1)
    return np.concatenate(
        [stripe.rows(int(own[0]), int(own[-1]) + 1)[own - own[0]] for own in panels]
    )


def trimmed(first: int, used: np.ndarray) -> tuple[int, int]:
    """The first and the end row of a panel without the unused rows at its ends; at least one row.

    ``used`` is a mask of the panel's rows, which begin at ``first``.
    """
    rows = first + np.flatnonzero(used)
    return (int(rows[0]), int(rows[-1]) + 1) if len(rows) else (first, first + 1)


def as_rows(part: np.ndarray, width: int) -> np.ndarray:
    """An array as (rows, width), in float32 where it was so and otherwise in float64."""
    values = np.ma.filled(part.astype(float_type(part.dtype), copy=False), np.nan)
    return np.ascontiguousarray(values).reshape(-1, width)


@dataclass(frozen=True, eq=False)
class Stripes:
    """Consecutive stripes of ``sizes`` rows each."""

    parts: Sequence["Lazy[np.ndarray] | ScratchStripe | _Members"]
    sizes: list[int]
    width: int
    stripe_format: StripeFormat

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

    def task(self, k: int, function: Callable[..., T], *args: Any) -> Lazy[T]:
        """The task ``function(stripe, *args)`` for the ``Stripe`` number ``k``."""
        part = self.parts[k]
        part = inlined(part) if isinstance(part, Lazy) else part
        return task(_on_stripe, function, part, self._extent(k), *args, name=function.__name__)

    def _extent(self, k: int) -> "_Extent":
        start = sum(self.sizes[:k])
        return _Extent(start, start + self.sizes[k], self.width, self.stripe_format)

    def map(self, function: Callable[..., T], *args: Any) -> list[Lazy[T]]:
        """A task ``function(stripe, *args)`` for each ``Stripe``."""
        return [self.task(k, function, *args) for k in range(len(self.parts))]

    def in_runs(self, length: int) -> "Stripes":
        """With so many stripes joined into each, which a task reads one after the other.

        They stay as they are where a stripe needs other tasks, whose results would all be held.
        """
        if length < 2:
            return self
        loadable = [Deferred.of(part) if isinstance(part, Lazy) else part for part in self.parts]
        members = [
            (part, _Extent(span.start, span.stop, self.width, self.stripe_format))
            for part, span in zip(loadable, self.spans, strict=True)
            if isinstance(part, Deferred | ScratchStripe)
        ]
        if len(members) < len(self.parts):
            return self
        runs = [tuple(members[k : k + length]) for k in range(0, len(members), length)]
        return replace(self, parts=runs, sizes=[run[-1][1].stop - run[0][1].start for run in runs])

    def with_step(self, step: Step, length: int) -> "Stripes":
        """With one more step, which makes series of that length."""
        stripe_format = replace(self.stripe_format, steps=(*self.stripe_format.steps, step))
        return replace(self, width=length, stripe_format=stripe_format)

    def split_rows(self, n: int) -> "Stripes":
        """With each row, as the steps made it, cut into ``n`` rows."""
        stripe_format = replace(self.stripe_format, rows_per_series=n)
        return Stripes(
            self.parts, [n * size for size in self.sizes], self.width // n, stripe_format
        )

    def to_array(self, shape: tuple[int, ...], n_row_axes: int, chunk_bytes: int) -> da.Array:
        """The matrix as a Dask array of that shape, whose chunks hold whole rows."""
        dtype = np.dtype(float) if self.stripe_format.steps else self.stripe_format.dtype
        tail = shape[n_row_axes:]
        chunks = run_chunks(
            shape[:n_row_axes], max(chunk_bytes // (self.width * dtype.itemsize), 1)
        )
        starts, parts, first = self.starts, [], 0
        for block, size in zip(itertools.product(*chunks), run_sizes(chunks), strict=True):
            reached = range(
                bisect.bisect_right(starts, first) - 1, bisect.bisect_left(starts, first + size)
            )
            stored, extents = [self.parts[k] for k in reached], tuple(map(self._extent, reached))
            parts.append(task(_chunk, stored, extents, first, first + size, (*block, *tail)))
            first += size
        return as_array(parts, (*chunks, *((size,) for size in tail)), dtype)


@dataclass(frozen=True)
class _Extent:
    """The fields of a ``Stripe`` other than its values."""

    start: int
    stop: int
    width: int
    stripe_format: StripeFormat

    def open(self, part: "_Part") -> Stripe:
        if isinstance(part, tuple):
            return _Run(np.empty(0), self.start, self.stop, self.width, self.stripe_format, part)
        held = part.load() if isinstance(part, ScratchStripe | Deferred) else part
        if not self.stripe_format.packed:
            held = held.reshape(-1, self.stripe_format.stored_width)
        return Stripe(held, self.start, self.stop, self.width, self.stripe_format)


_Members = tuple[tuple[ScratchStripe | Deferred, _Extent], ...]
_Part = np.ndarray | ScratchStripe | Deferred | _Members
"""A stripe as a task is given it."""


def _on_stripe(function: Callable[..., T], part: _Part, extent: _Extent, *args: Any) -> T:
    return function(extent.open(part), *args)


def _chunk(
    stored: list[_Part],
    extents: tuple[_Extent, ...],
    first: int,
    last: int,
    shape: tuple[int, ...],
) -> np.ndarray:
    """Rows ``first`` to ``last``, from the stripes that hold them, one stripe at a time."""
    stripes = (extent.open(part) for part, extent in zip(stored, extents, strict=True))
    parts = [stripe.rows(max(first, stripe.start), min(last, stripe.stop)) for stripe in stripes]
    return (parts[0] if len(parts) == 1 else np.concatenate(parts)).reshape(shape)
