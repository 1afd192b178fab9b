"""The curves without their labels, and the passes that read them.

A ``Matrix`` decides whether a pass reads stripes of curves or of points, and makes the scratch copy
if the chunks call for one. Callers declare a ``Reduction``, which runs either way.
"""

import math
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, TypeVar

import numpy as np

from rhd_dask.engine.plan import Plan
from rhd_dask.engine.reduction import Axis, Panel, Reduction, reduce_in_memory, reduce_stripes
from rhd_dask.engine.stripe import Stripe, Stripes, rows_at
from rhd_dask.engine.tasks import Lazy, compute, literal
from rhd_dask.engine.view import RowView, Storage
from rhd_dask.log import advance

T = TypeVar("T")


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
    _riders: list["Rider"] = field(default_factory=list, init=False)

    def reduce(self, *reductions: Reduction) -> list[Any]:
        """Read the curves once, and return the result of each reduction."""
        row_axis: Axis = "points" if self.plan.transposed else "curves"
        stripes = self.columns if self.plan.transposed else self.runs_of_rows
        riding = [rider.reduction for rider in self._riders]
        results = reduce_stripes(stripes, row_axis, *reductions, *riding)
        while self._riders:
            self._riders.pop().results.append(results.pop())
        return results

    def with_next_pass(self, reduction: Reduction) -> "Rider":
        """Have a reduction run in the next call of ``reduce``, which saves it a read."""
        self._riders.append(Rider(self, reduction))
        return self._riders[-1]

    def reduce_each_curve(
        self,
        reductions: Sequence[Reduction],
        finalize: Callable[..., T],
        known: Sequence[np.ndarray] = (),
    ) -> tuple[list[Lazy[T]], list[int]]:
        """Run reductions over the points in turn, each with the earlier totals as further args.

        Returns ``finalize(*totals)`` for consecutive runs of curves, and the lengths of the runs.
        Stripes of curves are read once, when those are computed. Stripes of points are read now,
        once for each reduction after those whose totals are ``known``.
        """
        if not self.plan.transposed:
            stripes = self.rows
            tables = [r.table((stripes.width,))[0] if r.table else None for r in reductions]
            args = [list(reduction.args) for reduction in reductions]
            declared = tuple(reduction.for_tasks() for reduction in reductions)
            return stripes.map(_reduce_in_turn, declared, tables, args, finalize), stripes.sizes
        totals, remaining = list(known), reductions[len(known) :]
        for number, reduction in enumerate(remaining, 1):
            advance(number / len(remaining))
            with_totals = (*reduction.args, *map(literal, totals))
            totals += self.reduce(replace(reduction, args=with_totals, finalize=None))
        n, step = self.columns.width, max(self.plan.block_rows // 4, 1)
        spans = [slice(first, min(first + step, n)) for first in range(0, n, step)]
        parts = [literal(finalize(*(total[..., span] for total in totals))) for span in spans]
        return parts, [span.stop - span.start for span in spans]

    def take(self, index: np.ndarray) -> np.ndarray:
        """Distinct curves, as (len(index), p) in float64. Only stripes that hold one are read."""
        if self.plan.transposed:
            return self.reduce(chosen_curves(index))[0]
        stripes = self.rows
        groups = stripes.split(np.sort(index))
        parts = compute([stripes.task(k, rows_at, rows) for k, rows in groups.items()])
        return _in_order_of(index, np.concatenate([np.empty((0, stripes.width)), *parts]))

    def in_whole_curves(self) -> "Matrix":
        """The same matrix, with every pass over stripes of curves. It shares their scratch copy."""
        if not self.plan.transposed:
            return self
        return replace(self, plan=replace(self.plan, transposed=False), prepared_rows=self.rows)

    @property
    def view(self) -> RowView:
        """How the array is cut into stripes for the passes. Asking for it reads nothing."""
        return self.by_points if self.plan.transposed else self.by_curves

    @property
    def stripes(self) -> Stripes:
        """The stripes that the passes read. If they need a scratch copy, the first use makes it."""
        return self.columns if self.plan.transposed else self.rows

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

    @cached_property
    def runs_of_rows(self) -> Stripes:
        """Those for a task that reads by panels. Very many stripes are joined into fewer tasks."""
        rows = self.rows
        in_half_a_block = math.ceil(self.plan.block_rows / 2 / max(rows.sizes))
        return rows.in_runs(min(math.ceil(len(rows.sizes) / self.plan.pass_tasks), in_half_a_block))

    @property
    def columns(self) -> Stripes:
        """Stripes of the transpose: some points of every curve."""
        return self.prepared_columns or self.by_points.stripes


@dataclass(frozen=True, eq=False)
class Rider:
    """A reduction that waits for a pass."""

    matrix: Matrix
    reduction: Reduction
    results: list[Any] = field(default_factory=list)

    @property
    def result(self) -> Any:
        """The curves are read for it now, unless a pass has taken it along."""
        if not self.results:
            self.matrix.reduce()
        return self.results[0]


class Excerpt:
    """Some curves of a matrix that is read in stripes of curves, which its next pass keeps."""

    def __init__(self, matrix: Matrix, index: np.ndarray) -> None:
        """``index`` are their rising numbers."""
        self.index, rows = index, literal(index)
        keeping = Reduction("curves", _listed, operator.add, np.concatenate, (rows,), stays=True)
        self._rider = matrix.with_next_pass(keeping)

    @property
    def curves(self) -> Lazy[np.ndarray]:
        """One array, on a worker."""
        return self._rider.result


def chosen_curves(index: np.ndarray) -> Reduction:
    """``Matrix.take`` as a reduction, for a pass that reads all the curves anyway."""
    in_order = partial(_in_order_of, index)
    return Reduction("curves", _chosen_in_panel, _stacked, in_order, args=(np.sort(index),))


def _chosen_in_panel(panel: Panel, sorted_index: np.ndarray) -> np.ndarray:
    first, last = sorted_index.searchsorted(
        [panel.first_curve, panel.first_curve + len(panel.values)]
    )
    return panel.values[sorted_index[first:last] - panel.first_curve]


def _listed(panel: Panel, sorted_index: np.ndarray) -> list[np.ndarray]:
    return [_chosen_in_panel(panel, sorted_index)]


def _stacked(upper: np.ndarray, lower: np.ndarray) -> np.ndarray:
    return np.vstack([upper, lower]) if len(lower) else upper


def _in_order_of(index: np.ndarray, curves: np.ndarray) -> np.ndarray:
    """From curves in the order of their numbers to that of ``index``, in float64."""
    return curves[np.argsort(np.argsort(index))].astype(float, copy=False)


def _reduce_in_turn(
    stripe: Stripe,
    reductions: tuple[Reduction, ...],
    tables: list[np.ndarray | None],
    args: list[list[Any]],
    finalize: Callable[..., T],
) -> T:
    curves, totals = stripe.rows(stripe.start, stripe.stop), list[np.ndarray]()
    for reduction, table, own in zip(reductions, tables, args, strict=True):
        panel = Panel(curves, stripe.start, table)
        totals.append(reduce_in_memory(reduction, panel, *own, *totals))
    return finalize(*totals)
