"""The curves as the bulk rule's models see them: at most a few thousand *coarse points*.

A coarse point is the weighted mean of ``step`` neighbouring points along each axis, scaled so that
the plain norm of a coarse curve is that of the inner product. Shorter curves keep all their points.
"""

import itertools
import math
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from rhd_dask.detect.kernels.coarsening import add_points
from rhd_dask.engine.chunking import run_chunks, runs_up_to
from rhd_dask.engine.matrix import Matrix
from rhd_dask.engine.point_tables import table_parts
from rhd_dask.engine.reduction import Panel, Reduction
from rhd_dask.engine.stripe import StripeFormat, Stripes
from rhd_dask.engine.tasks import Lazy, literal, task
from rhd_dask.fpca.basis import Basis

MOST_POINTS = 4096
_HELD_VALUES = 2**25  # of all coarse curves, where they are put together from stripes of points


class PointLayout(NamedTuple):
    """How the points of a curve lie."""

    shape: tuple[int, ...]
    axes: list[int]  # those along which points have neighbours; not the axis of variables
    positions: np.ndarray  # (p,) the flat position in that shape of each point of the basis


class Terms(NamedTuple):
    """What each point adds to a coarse point: ``(value - centre) * gain``, rounded."""

    columns: np.ndarray  # the coarse point; -1 for a point of weight 0
    centres: np.ndarray
    gains: np.ndarray
    rounder: float

    def sum(self, points: np.ndarray) -> np.ndarray:
        """(q, curves) coarse values from (p, curves) values."""
        sums = np.zeros((self.columns.max() + 1, points.shape[1]))
        add_points(points, *self, (sums,))
        return sums


class View(NamedTuple):
    """The coarse points that one set of models sees: all, or those of one variable."""

    columns: np.ndarray  # among all coarse points
    numbers: np.ndarray  # with the layout's axes: each point's place in ``columns``, or -1 for none
    axes: list[int]


@dataclass(frozen=True, eq=False)
class CoarseGrid:
    """The coarse points of a basis' grid."""

    layout: PointLayout
    step: int
    numbers: np.ndarray  # with the layout's axes: each coarse point's column, or -1 for none
    terms: Terms

    @classmethod
    def of(cls, layout: PointLayout, step: int, basis: Basis) -> "CoarseGrid":
        """The grid that joins ``step`` points along each axis."""
        used = basis.weights > 0
        cells, shape = _cells(layout, step)
        weights = np.bincount(cells, basis.weights, math.prod(shape))
        numbers = np.where(weights > 0, np.cumsum(weights > 0) - 1, -1)
        columns = np.where(used, numbers[cells], -1).astype(np.int32)
        gains = basis.weights / np.sqrt(np.where(used, weights[cells], 1))
        if step == 1:
            terms = Terms(columns, np.zeros(len(used)), gains, 0.0)
        else:  # terms are rounded to about 1e-11 of the curves' spread, so that sums are exact
            unit = 2.0 ** (math.frexp(basis.total_variance)[1] // 2 - 36)
            terms = Terms(columns, np.where(used, basis.mean, 0), gains, 1.5 * 2**52 * unit)
        return cls(layout, step, numbers.reshape(shape), terms)

    @property
    def size(self) -> int:
        return int(self.numbers.max()) + 1

    @property
    def whole(self) -> "View":
        return View(np.arange(self.size), self.numbers, self.layout.axes)

    @property
    def variables(self) -> list["View"]:
        """A view of each variable; none unless there are several."""
        axes, shape = self.layout.axes, self.numbers.shape
        axis = next((a for a, n in enumerate(shape) if n > 1 and a not in axes), None)
        views = []
        for own in [] if axis is None else np.split(self.numbers, shape[axis], axis):
            numbers = np.where(own >= 0, np.cumsum(own >= 0).reshape(own.shape) - 1, -1)
            views.append(View(own[own >= 0], numbers, axes))
        return views

    @cached_property
    def plain(self) -> tuple[np.ndarray, np.ndarray]:
        """(q,) gains and offsets that turn a coarse point into the mean of its points' values."""
        used = self.terms.columns >= 0
        columns, centres, gains = (array[used] for array in self.terms[:3])
        norms = np.bincount(columns, gains)
        return 1 / norms, np.bincount(columns, centres * gains) / norms


def choose_step(layout: PointLayout, basis: Basis) -> int:
    """The least step that leaves few enough coarse points."""
    used, most = basis.weights > 0, MOST_POINTS
    if len(used) > basis.n_used:
        most = int(np.clip(_HELD_VALUES // basis.n_used, 256, most))
    step = max(int((used.sum() / most) ** (1 / max(len(layout.axes), 1))), 1)
    longest = max((layout.shape[axis] for axis in layout.axes), default=1)
    while step < longest and np.count_nonzero(np.bincount(_cells(layout, step)[0][used])) > most:
        step += 1
    return step


def _cells(layout: PointLayout, step: int) -> tuple[np.ndarray, tuple[int, ...]]:
    """The flat position of each point in the coarse grid, and that grid's shape."""
    places = [np.arange(n) // (step if a in layout.axes else 1) for a, n in enumerate(layout.shape)]
    shape = tuple(int(place[-1]) + 1 for place in places)
    cells = np.arange(math.prod(shape)).reshape(shape)[np.ix_(*places)]
    return cells.ravel()[layout.positions], shape


class _Sums(NamedTuple):
    """What some points add to the coarse curves."""

    columns: np.ndarray
    values: np.ndarray  # (columns, curves)


class Coarsening:
    """Stripes of whole curves, and the terms that make one of their rows a coarse curve.

    Stripes of points are coarsened in the matrix's next pass, and the terms then change nothing.
    The coarse curves are too large for the client, so the workers exchange and keep them.
    """

    def __init__(self, matrix: Matrix, grid: CoarseGrid) -> None:
        self.grid, self._matrix, self._rider = grid, matrix, None
        size, terms = grid.size, grid.terms
        if matrix.plan.transposed:
            points = matrix.columns
            most_values = max(matrix.plan.stripe_bytes // 16, 2**16)  # that a task makes or takes
            self._sizes = list(run_chunks((points.width,), max(most_values // size, 1))[0])
            sizes = [len(np.unique(terms.columns[span])) * points.width for span in points.spans]
            summing = Reduction(
                "points",
                _sum_points,
                None,
                partial(_exchanged, [*runs_up_to(sizes, most_values)], self._sizes),
                (terms.rounder,),
                table=partial(table_parts, terms[:3]),
                used_points=_has_column,
            )
            self._rider = matrix.with_next_pass(summing)
            terms = Terms(np.arange(size, dtype=np.int32), np.zeros(size), np.ones(size), 0.0)
        self.terms = literal(terms)

    @property
    def stripes(self) -> Stripes:
        if self._rider is None:
            return self._matrix.rows
        stripe_format = StripeFormat(self.grid.size, np.dtype(float), 1)
        return Stripes(self._rider.result, self._sizes, self.grid.size, stripe_format)


def _has_column(table: np.ndarray) -> np.ndarray:
    return table[0] >= 0


def _sum_points(panel: Panel, rounder: float) -> _Sums:
    numbers, centres, gains = panel.table
    columns = np.unique(numbers[numbers >= 0]).astype(np.int32)
    places = np.where(numbers >= 0, np.searchsorted(columns, numbers), -1).astype(np.int32)
    sums = np.zeros((len(columns), len(panel.values)))
    add_points(panel.values.T, places, centres, gains, rounder, (sums,))
    return _Sums(columns, sums)


def _exchanged(
    groups: list[slice], sizes: list[int], by_stripe: list[Lazy[list[_Sums]]]
) -> list[Lazy[np.ndarray]]:
    """From the sums of each stripe of points, which are added in groups, to stripes of curves."""
    sums = [task(_add, [task(_add, part) for part in by_stripe[group]]) for group in groups]
    spans = itertools.starmap(slice, itertools.pairwise([0, *itertools.accumulate(sizes)]))
    return [task(_as_rows, [task(_of_curves, part, span) for part in sums]) for span in spans]


def _add(parts: list[_Sums]) -> _Sums:
    if len(parts) == 1:
        return parts[0]
    columns = np.unique(np.concatenate([part.columns for part in parts]))
    sums = np.zeros((len(columns), parts[0].values.shape[1]))
    with np.errstate(invalid="ignore"):  # in curves that are left out
        for part in parts:
            sums[np.searchsorted(columns, part.columns)] += part.values
    return _Sums(columns, sums)


def _of_curves(sums: _Sums, span: slice) -> _Sums:
    return _Sums(sums.columns, np.ascontiguousarray(sums.values[:, span]))


def _as_rows(parts: list[_Sums]) -> np.ndarray:
    return np.ascontiguousarray(_add(parts).values.T)
