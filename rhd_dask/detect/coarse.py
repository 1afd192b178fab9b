"""The curves as the bulk rule's models see them: at most a few thousand *coarse points*.

A coarse point is the weighted mean of ``step`` neighbouring points along each axis, scaled so that
the plain norm of a coarse curve is that of the inner product. Shorter curves keep all their points.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from rhd_dask.detect.kernels.coarsening import add_points
from rhd_dask.engine.chunking import run_chunks
from rhd_dask.engine.matrix import Matrix
from rhd_dask.engine.scratch import table_parts
from rhd_dask.engine.stripe import Stripe, StripeFormat, Stripes, trimmed
from rhd_dask.engine.tasks import Lazy, literal, persist, task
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


def coarse_stripes(matrix: Matrix, grid: CoarseGrid) -> tuple[Stripes, Lazy[Terms]]:
    """Stripes of whole curves, and the terms that make one of their rows a coarse curve.

    Stripes of points are coarsened now, in one read, and the terms then change nothing. This is no
    ``Reduction``: its result is too large for the client, so the workers exchange and keep it.
    """
    if not matrix.plan.transposed:
        return matrix.rows, literal(grid.terms)
    most_values = max(matrix.plan.stripe_bytes // 16, 2**16)
    size = grid.size
    identity = Terms(np.arange(size, dtype=np.int32), np.zeros(size), np.ones(size), 0.0)
    return _coarse_curves(matrix.columns, grid, most_values), literal(identity)


def _coarse_curves(points: Stripes, grid: CoarseGrid, most_values: int) -> Stripes:
    """Read stripes of points once, and persist the coarse curves as stripes of their own.

    A task makes or takes about ``most_values`` coarse values.
    """
    n, groups, size = points.width, list[list[Lazy[_Sums]]](), math.inf
    for part, n_columns in _partial_sums(points, grid.terms, most_values):
        if size + n_columns * n > most_values:
            groups.append([])
            size = 0
        groups[-1].append(part)
        size += n_columns * n
    sums = [task(_add, group) for group in groups]
    sizes = list(run_chunks((n,), max(most_values // grid.size, 1))[0])
    spans = itertools.starmap(slice, itertools.pairwise([0, *itertools.accumulate(sizes)]))
    parts = [task(_as_rows, [task(_of_curves, part, span) for part in sums]) for span in spans]
    return Stripes(persist(parts), sizes, grid.size, StripeFormat(grid.size, np.dtype(float), 1))


def _partial_sums(
    points: Stripes, terms: Terms, most_values: int
) -> Iterator[tuple[Lazy[_Sums], int]]:
    """Tasks that each sum a run of points, with the number of coarse points that each reaches."""
    tables = table_parts(terms[:3], points.sizes)
    for k, span in enumerate(points.spans):
        used = span.start + np.flatnonzero(terms.columns[span] >= 0)
        n_runs = math.ceil(len(np.unique(terms.columns[used])) * points.width / most_values)
        for run in np.array_split(used, min(n_runs, len(used))) if n_runs else ():
            own = slice(int(run[0]), int(run[-1]) + 1)
            part = points.task(k, _sum_points, own, tables[k], terms.rounder)
            yield part, len(np.unique(terms.columns[run]))


def _sum_points(stripe: Stripe, span: slice, table: np.ndarray, rounder: float) -> _Sums:
    numbers, centres, gains = table[:, span.start - stripe.start : span.stop - stripe.start]
    terms = Terms(numbers.astype(np.int32), centres, gains, rounder)
    columns = np.unique(terms.columns[terms.columns >= 0])
    places = np.where(terms.columns >= 0, np.searchsorted(columns, terms.columns), -1)
    sums, size = np.zeros((len(columns), stripe.width)), stripe.panel_rows
    for first in range(0, len(places), size):
        used = places[first : first + size] >= 0
        if used.any():  # land needs no decoding
            own = slice(*trimmed(first, used))
            panel = stripe.rows(span.start + own.start, span.start + own.stop)
            of_panel = places[own].astype(np.int32), terms.centres[own], terms.gains[own]
            add_points(panel, *of_panel, terms.rounder, (sums,))
    return _Sums(columns, sums)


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
