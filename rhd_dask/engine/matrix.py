"""The curves as a matrix, which the stages read in stripes of its rows or of its columns."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from rhd_dask.engine.plan import Plan
from rhd_dask.engine.stripe import Stripes
from rhd_dask.engine.view import RowView, Storage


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
        """The view with a curve to a row, in stripes that fit a block of scores."""
        most_rows = self.plan.block_rows
        if math.prod(self.array.shape[: self.n_curve_axes]) > most_rows:
            most_rows = max(most_rows // 4, 1)
        return RowView(
            self.array, self.n_curve_axes, self.plan.stripe_bytes, most_rows, self.storage
        )

    @cached_property
    def by_points(self) -> RowView:
        """The view with a point to a row."""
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
