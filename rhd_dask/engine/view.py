"""An array of any chunking, seen as a matrix and cut into stripes of its rows."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import dask.array as da

from rhd_dask.engine.chunking import Chunks, run_chunks, run_sizes
from rhd_dask.engine.records import Packing, Striping, float_type
from rhd_dask.engine.regroup import regroup
from rhd_dask.engine.scratch import free_space
from rhd_dask.engine.stripe import StripeFormat, Stripes
from rhd_dask.engine.tasks import chunks_of, literal


@dataclass(frozen=True)
class Storage:
    """What is known of how the input is stored. It affects speed, never the values."""

    packings: tuple[Packing, ...] = ()
    read_once: bool = False  # each pass would open and inflate many files, so a copy saves time
    chunk_bytes: int = 0  # of the largest chunk of what is selected


@dataclass(frozen=True, eq=False)
class RowView:
    """An array (NumPy or Dask) whose first ``n_row_axes`` axes enumerate the rows of a matrix."""

    array: Any
    n_row_axes: int
    stripe_bytes: int
    most_rows: int = 2**30  # in a stripe
    storage: Storage = field(default_factory=Storage)

    @property
    def n_rows(self) -> int:
        return math.prod(self.array.shape[: self.n_row_axes])

    @property
    def width(self) -> int:
        return math.prod(self.array.shape[self.n_row_axes :])

    @cached_property
    def striping(self) -> Striping | None:
        """How the array is copied into stripes; None where stripes come straight from chunks."""
        if not isinstance(self.array, da.Array):
            return None
        array, dtype = self.array, float_type(self.array.dtype)
        # What has to be in memory together for a stripe to be put together from the chunks.
        together = math.prod(max(*a, *b) for a, b in zip(array.chunks, self._chunks, strict=True))
        room = max(4 * self.stripe_bytes, math.prod(array.chunksize) * 8)
        if together * array.dtype.itemsize <= room and not self._copy_pays():
            return None
        # Should the packing fail, the stripes are twice as large, which the plan allows for.
        row_bytes = self.width * dtype.itemsize // (2 if self.storage.packings else 1)
        most = max(min(self.stripe_bytes // row_bytes, self.most_rows), 1)
        rows = 2 ** int(math.log2(most))  # so that stripes end where the panels of a reduction do
        return Striping(
            array.shape, self.n_row_axes, dtype, rows, self.storage.packings, self.stripe_bytes
        )

    def _copy_pays(self) -> bool:
        """Whether a copy saves time and takes at most half of the free disk space."""
        return self.storage.read_once and 2 * self.array.nbytes <= (free_space()[0] or 0)

    @cached_property
    def stripes(self) -> Stripes:
        """The stripes. Where they need a copy of the input, the first use makes it."""
        array, step_rows = self.array, max(step_values(self.stripe_bytes) // self.width, 1)
        stripe_format = StripeFormat(
            self.width, float_type(array.dtype), step_rows, bool(self.striping)
        )
        if self.striping:
            parts = regroup(array, self.striping)
            sizes = list(run_chunks((self.n_rows,), self.striping.stripe_rows)[0])
            return Stripes(parts, sizes, self.width, stripe_format)
        if isinstance(array, da.Array):
            parts = [*chunks_of(array.rechunk(self._chunks, method="tasks"))]
        else:
            parts = [literal(array[where]) for where in da.core.slices_from_chunks(self._chunks)]
        sizes = run_sizes(self._chunks[: self.n_row_axes])
        return Stripes(parts, sizes, self.width, stripe_format)

    @cached_property
    def _chunks(self) -> Chunks:
        array, split = self.array, self.n_row_axes
        most = min(self.stripe_bytes // (self.width * array.dtype.itemsize), self.most_rows)
        given = array.chunks if isinstance(array, da.Array) else None
        rows = run_chunks(array.shape[:split], max(most, 1), given)
        return (*rows, *((size,) for size in array.shape[split:]))


def step_values(stripe_bytes: int) -> int:
    """How many values a step along time is given at once."""
    return min(2**20, stripe_bytes // 8)
