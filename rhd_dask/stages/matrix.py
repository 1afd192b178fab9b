"""An array of any chunking, seen as a matrix and cut into stripes of its rows or its columns."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import dask.array as da
import numpy as np

from rhd_dask.stages.chunking import Chunks, run_chunks, run_sizes
from rhd_dask.stages.packed import Cutting, Packing, float_type
from rhd_dask.stages.plan import Plan, step_values
from rhd_dask.stages.regroup import regroup
from rhd_dask.stages.scratch import free_space
from rhd_dask.stages.stripes import Encoding, Stripes
from rhd_dask.stages.tasks import chunks_of, shared


@dataclass(frozen=True)
class Storage:
    """What is known of how the input is stored. It steers the reading, never the values."""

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
    def cutting(self) -> Cutting | None:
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
        return Cutting(
            array.shape, self.n_row_axes, dtype, rows, self.storage.packings, self.stripe_bytes
        )

    def _copy_pays(self) -> bool:
        """A copy that only saves time is not made where it might fill the disk."""
        return self.storage.read_once and 2 * self.array.nbytes <= (free_space()[0] or 0)

    @cached_property
    def stripes(self) -> Stripes:
        """Where a copy is needed, asking for the stripes makes it."""
        array, step_rows = self.array, max(step_values(self.stripe_bytes) // self.width, 1)
        encoding = Encoding(self.width, float_type(array.dtype), step_rows, bool(self.cutting))
        if self.cutting:
            parts = regroup(array, self.cutting)
            sizes = list(run_chunks((self.n_rows,), self.cutting.stripe_rows)[0])
            return Stripes(parts, sizes, self.width, encoding)
        if isinstance(array, da.Array):
            parts = [*chunks_of(array.rechunk(self._chunks, method="tasks"))]
        else:
            parts = [shared(array[where]) for where in da.core.slices_from_chunks(self._chunks)]
        sizes = run_sizes(self._chunks[: self.n_row_axes])
        return Stripes(parts, sizes, self.width, encoding)

    @cached_property
    def _chunks(self) -> Chunks:
        array, split = self.array, self.n_row_axes
        most = min(self.stripe_bytes // (self.width * array.dtype.itemsize), self.most_rows)
        given = array.chunks if isinstance(array, da.Array) else None
        rows = run_chunks(array.shape[:split], max(most, 1), given)
        return (*rows, *((size,) for size in array.shape[split:]))


@dataclass(frozen=True, eq=False)
class Matrix:
    """Curves by points: the first ``n_curve_axes`` axes of ``array`` enumerate the curves.

    The preparation may have left the same values in stripes, of curves or of points.
    """

    array: Any  # NumPy or Dask
    n_curve_axes: int
    plan: Plan
    storage: Storage = field(default_factory=Storage)
    prepared_rows: Stripes | None = None
    prepared_columns: Stripes | None = None

    @cached_property
    def by_curves(self) -> RowView:
        most_rows = self.plan.block_rows
        if math.prod(self.array.shape[: self.n_curve_axes]) > most_rows:
            most_rows = max(most_rows // 4, 1)
        return RowView(
            self.array, self.n_curve_axes, self.plan.stripe_bytes, most_rows, self.storage
        )

    @cached_property
    def by_points(self) -> RowView:
        axes = np.roll(range(self.array.ndim), -self.n_curve_axes).tolist()
        n_point_axes = self.array.ndim - self.n_curve_axes
        array = self.array.transpose(axes)
        return RowView(array, n_point_axes, self.plan.stripe_bytes, storage=self.storage)

    @property
    def rows(self) -> Stripes:
        """Stripes of whole curves."""
        if self.prepared_rows and max(self.prepared_rows.sizes) <= self.plan.block_rows:
            return self.prepared_rows
        return self.by_curves.stripes

    @property
    def columns(self) -> Stripes:
        """Stripes of the transpose: some points of every curve."""
        return self.prepared_columns or self.by_points.stripes
