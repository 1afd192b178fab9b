"""The SVD of the centred, weighted curves, from stripes of points: few curves of many, as maps are.

The scatter is that of the curves (n x n), whose vectors are the left singular vectors. One more
pass turns them into the eigenfunctions, and sums the scores on those.

The weights depend on which points are present, which the first pass finds out. That pass forms the
scatter under the *expected* weights. It is kept if the real ones prove a multiple of them.
"""

from collections.abc import Callable
from functools import partial
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np

from rhd_dask.engine.matrix import Matrix
from rhd_dask.engine.point_tables import table_parts
from rhd_dask.engine.reduction import Panel, Reduction
from rhd_dask.engine.tasks import Lazy, compute, compute_into, literal, task
from rhd_dask.fpca.fill_values import Extremes, extremes_of, value_range
from rhd_dask.fpca.iterative import SUMMARY_SHARE, iterative_spectrum, starting_vectors
from rhd_dask.fpca.kernels.moments import centre_points, extremes, row_moments, row_products
from rhd_dask.fpca.kernels.scores import FUNCTIONS
from rhd_dask.fpca.moments import DataSummary, ScatterForm, panel_rows, scatter_of, scatter_product
from rhd_dask.fpca.point_sums import score_sums
from rhd_dask.fpca.spectrum import Truncation, direct_spectrum, first_form
from rhd_dask.log import advance

SUMMED_POINTS = 256
_MOST_SQUARES = 1e290  # of a point in the first scatter; data with larger ones is refused later


class _Survey(NamedTuple):
    """What some points hold."""

    present: np.ndarray  # per point
    moments: np.ndarray  # (2, points) the mean and the sum of squared deviations
    complete: np.ndarray  # per curve
    extremes: Extremes
    n_infinite: int
    centring: np.ndarray | None = None  # (2, points) the mean, and the expected weight's root


class Wide:
    """With the interface of ``Tall``. Making one reads the curves once; twice if some have gaps."""

    def __init__(self, matrix: Matrix, expected: Callable[[], np.ndarray | None]) -> None:
        self._matrix, self._points = matrix, matrix.columns
        self._direct = matrix.plan.solver == "direct"
        self._form = first_form(sum(self._points.sizes), self._points.width)
        weights = expected() if self._direct else None
        self._expected_roots = None if weights is None else np.sqrt(weights / weights.max())
        advance(0.7 if self._direct else SUMMARY_SHARE)
        self._used = np.ones(self._points.width, bool)
        found, self._expected_scatter = self._survey()
        self._used = found.complete
        if self._used.any() and not self._used.all():  # again, without the curves with gaps
            found, self._expected_scatter = self._survey()
        n_used = int(self._used.sum()) if found.present.any() else 0
        mean, squares = found.moments
        self.summary = DataSummary(
            found.present, n_used, mean, squares, found.extremes, found.n_infinite
        )

    def spectrum(
        self, root_weights: np.ndarray, total: float, truncation: Truncation
    ) -> tuple[np.ndarray, np.ndarray, str]:
        """Singular values, left singular vectors as (curves used, k), and the solver's name."""
        if self._direct:
            read = partial(self._read_scatter, root_weights)
            scatter = self._rescaled_scatter(root_weights)
            if scatter is None:
                scatter = read(self._form)
            return direct_spectrum(scatter, self._form, partial(read, "qr"), truncation)
        table = self._centring(root_weights)
        table[1, self.summary.squares == 0] = 0  # skip constant points, such as ice
        tables = table_parts([table], self._points.sizes)
        gain = float(np.sqrt(len(root_weights) / total))

        def centre(points: np.ndarray, rows: np.ndarray) -> np.ndarray:
            return centre_points(_of_used(points, self._used), table.T[rows], np.float32, gain)

        def multiply(block: np.ndarray) -> np.ndarray:
            size, args = panel_rows(self._points.width, "product"), (gain, literal(block))
            product = self._of_centred(size, _product, np.add, args, table=lambda _: tables)
            return self._matrix.reduce(product)[0].T / gain**2

        start = starting_vectors(self._points, np.flatnonzero(table[1]), centre, truncation)
        return iterative_spectrum(multiply, self.summary.n_used, total, truncation, start)

    def eigenfunctions(
        self, singular: np.ndarray, vectors: np.ndarray, weights: np.ndarray, scales: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """From left singular vectors, in one read: (k, all points), and the ``score_sums``."""
        advance(1)
        of_basis = Reduction(
            "points",
            _basis_of_panel,
            None,
            partial(_each_stripe, _functions),
            (self._used, literal((vectors / singular).T.copy())),
            table=partial(table_parts, [self.summary.mean, weights, scales]),
        )
        parts, sums = self._matrix.reduce(
            of_basis, score_sums(SUMMED_POINTS, table_from=np.asarray)
        )
        out = np.empty((len(singular), len(weights)))
        compute_into([out[:, span] for span in self._points.spans], parts)
        return out, sums

    def _survey(self) -> tuple[_Survey, np.ndarray | None]:
        """One read, for the survey and for the scatter under the expected weights, if any."""
        roots = self._expected_roots
        table = None if roots is None else partial(table_parts, [roots])
        joining = partial(_each_stripe, _joined)
        reductions = [Reduction("points", _survey, None, joining, (self._used,), table=table)]
        if roots is not None:
            reductions.append(self._scattering(self._form, table_from=attrgetter("centring")))
        parts, *scatter = self._matrix.reduce(*reductions)
        return _joined(compute(parts)), scatter[0] if scatter else None

    def _rescaled_scatter(self, root_weights: np.ndarray) -> np.ndarray | None:
        """The first pass's scatter, for the real weights; None if they are not as expected."""
        if self._expected_roots is None or self._expected_scatter is None:
            return None
        expected = self._expected_roots[self.summary.present]
        ratio = root_weights.max() / expected.max() if expected.all() else np.nan
        if not np.allclose(expected * ratio, root_weights, rtol=1e-14, atol=0):
            return None
        return self._expected_scatter * (ratio**2 if self._form == "gram" else ratio)

    def _centring(self, root_weights: np.ndarray) -> np.ndarray:
        """(2, points): each point's mean, and the factor of its centred values; 0 leaves it out."""
        table = np.zeros((2, len(self.summary.mean)), order="F")
        table[0], table[1, self.summary.present] = self.summary.mean, root_weights
        return table

    def _read_scatter(self, root_weights: np.ndarray, form: ScatterForm) -> np.ndarray:
        table = partial(table_parts, [self._centring(root_weights)])
        return self._matrix.reduce(self._scattering(form, table=table))[0]

    def _scattering(self, form: ScatterForm, **table: Any) -> Reduction:
        size, merge = panel_rows(self._points.width, form), np.add if form == "gram" else _stack
        return self._of_centred(size, _scatter, merge, (form,), **table)

    def _of_centred(
        self, size: int, chunk: Callable, combine: Callable, args: tuple[Any, ...], **table: Any
    ) -> Reduction:
        """A reduction whose table is a ``_centring``."""
        args = (self._used, *args)
        return Reduction(
            "points", chunk, combine, None, args, size, used_points=_has_factor, **table
        )


def _each_stripe(function: Callable[[Any], Any], parts: list[Lazy[Any]]) -> list[Lazy[Any]]:
    return [task(function, part) for part in parts]


def _survey(panel: Panel, used: np.ndarray) -> _Survey:
    """The moments are over the curves ``used``."""
    points = panel.values.T
    low, high, filled, n_infinite = extremes(points)
    present = filled > 0
    complete = np.isfinite(points[present & (filled < len(used))]).all(axis=0)
    mean, squares = moments = row_moments(_of_used(points, used), present)
    centring = None
    if panel.table is not None:
        factors = np.where(present & (squares < _MOST_SQUARES), panel.table[0], 0)
        centring = np.column_stack([mean, factors]).T
    return _Survey(present, moments, complete, extremes_of(points, low, high), n_infinite, centring)


def _joined(parts: list[_Survey]) -> _Survey:
    return _Survey(
        np.concatenate([part.present for part in parts]),
        np.hstack([part.moments for part in parts]),
        np.logical_and.reduce([part.complete for part in parts]),
        value_range([part.extremes for part in parts]),
        sum(part.n_infinite for part in parts),
    )


def _of_used(points: np.ndarray, used: np.ndarray) -> np.ndarray:
    return points if used.all() else points.compress(used, axis=1)


def _has_factor(centring: np.ndarray) -> np.ndarray:
    return centring[1] != 0


def _scatter(panel: Panel, used: np.ndarray, form: ScatterForm) -> np.ndarray:
    return scatter_of(centre_points(_of_used(panel.values.T, used), panel.table.T), form)


def _stack(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return scatter_of(np.vstack([left, right]), "qr")


def _product(panel: Panel, used: np.ndarray, gain: float, block: np.ndarray) -> np.ndarray:
    points = _of_used(panel.values.T, used)
    return scatter_product(centre_points(points, panel.table.T, block.dtype.type, gain), block)


def _basis_of_panel(panel: Panel, used: np.ndarray, left: np.ndarray) -> np.ndarray:
    """The table of ``score_sums``. BLAS would make its bits depend on where a stripe begins."""
    mean, weights, _ = panel.table
    roots = np.sqrt(weights)
    centred = centre_points(_of_used(panel.values.T, used), np.column_stack([mean, roots]))
    table = np.zeros((FUNCTIONS + len(left), len(mean)), order="F")
    table[:FUNCTIONS] = panel.table
    table[FUNCTIONS:, roots > 0] = row_products(centred, left) / roots[roots > 0]
    return table


def _functions(tables: list[np.ndarray]) -> np.ndarray:
    return np.hstack([table[FUNCTIONS:] for table in tables])
