"""What the preparation has measured of each curve, and its prepared values no longer show."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import dask.array as da
import numpy as np

from rhd_dask.engine.chunking import resliced
from rhd_dask.engine.tasks import Lazy, chunks_of, in_batches, literal, persist, task

_LEAST_SPREAD = 0.05  # of the logarithms of lengths, where most are equal


class Traits(NamedTuple):
    """One value for each curve; None without the option that gives it.

    Those of all the curves may be Dask arrays; ``take`` and ``in_blocks`` give plain ones.
    """

    # Under ``align``:
    length: np.ndarray | None = None  # as recorded
    reading: np.ndarray | None = None  # the share of it that one reading takes
    # Under ``by``:
    group: np.ndarray | None = None  # its number
    gain: np.ndarray | None = None  # for the statistics of the prepared values; 0 takes none
    distance: np.ndarray | None = None  # from the curve's group; 0 where it is not measured
    texture: np.ndarray | None = None  # the same, of its texture

    def take(self, rows: np.ndarray | slice) -> "Traits":
        return Traits(*(None if values is None else np.asarray(values[rows]) for values in self))

    def in_blocks(self, sizes: list[int]) -> list[Lazy["Traits"]]:
        """Those of each block of curves, where its tasks can read them."""
        if all(values is None for values in self):
            return [replace(literal(self), inline=True) for _ in sizes]
        columns = [_in_blocks(values, sizes) for values in self]
        parts = (task(Traits, *own) for own in zip(*columns, strict=True))
        return [*in_batches(persist, parts, 4 * len(self) * max(sizes))]

    def has(self, name: str) -> bool:
        values = getattr(self, name)
        return values is not None and bool(values.any())


def _in_blocks(
    values: np.ndarray | da.Array | None, sizes: list[int]
) -> Sequence[Lazy[Any] | None]:
    if values is None:
        return [None] * len(sizes)
    if isinstance(values, da.Array):
        return resliced(chunks_of(values), values.chunks[0], sizes)
    return [literal(part) for part in np.split(values, np.cumsum(sizes)[:-1])]


class UsualLength(NamedTuple):
    """The median of the logarithms of a sample's lengths, and their spread about it."""

    median: float
    spread: float

    @classmethod
    def of(cls, lengths: np.ndarray) -> "UsualLength":
        logs = _logs(lengths)
        median = float(np.median(logs))
        return cls(median, max(1.4826 * float(np.median(np.abs(logs - median))), _LEAST_SPREAD))

    def departure(self, lengths: np.ndarray | None) -> np.ndarray:
        """In spreads, either way. It is never 0, which would mean that the test is not taken."""
        assert lengths is not None
        return np.abs(_logs(lengths) - self.median) / self.spread + 1e-6

    def rounding(self, readings: np.ndarray | None) -> float:
        """Half a reading, in spreads. Lengths are often tied, and a tail of ties has no width."""
        assert readings is not None
        return 0.5 * float(np.median(readings)) / self.spread


def _logs(lengths: np.ndarray) -> np.ndarray:
    return np.log(np.maximum(lengths, 1e-30), dtype=float)
