"""The SVD over stripes of points, for few curves of many points, such as maps.

The scatter is that of the curves (n x n). Its vectors are the left singular vectors, and one more
pass turns them into the right ones.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from rhd_dask.kernels.panels import centre_points, extremes, row_moments, row_products
from rhd_dask.log import advance
from rhd_dask.stages.fpca.iterative import SURVEY_SHARE, iterative_spectrum
from rhd_dask.stages.fpca.moments import Form, Survey, panel_rows, scatter_of
from rhd_dask.stages.fpca.panels import reduce_panels
from rhd_dask.stages.fpca.spectrum import Truncation, direct_spectrum, first_form
from rhd_dask.stages.fpca.warm_start import starting_vectors
from rhd_dask.stages.matrix import Matrix
from rhd_dask.stages.stripes import Stripe
from rhd_dask.stages.tasks import fetch, fetch_into, keep, shared


class _StripeSurvey(NamedTuple):
    present: np.ndarray  # per point
    moments: np.ndarray  # (2, points) the mean and the sum of squared deviations
    complete: np.ndarray  # per curve
    lowest: float
    highest: float
    n_infinite: int


class Wide:
    """The same members as ``Tall``."""

    def __init__(self, matrix: Matrix) -> None:
        self._points = points = matrix.columns
        self._direct = matrix.plan.solver == "direct"
        advance(0.2 if self._direct else SURVEY_SHARE)
        parts = fetch(points.map(_survey, np.ones(points.width, bool)))
        self._used = np.logical_and.reduce([part.complete for part in parts])
        if self._used.any() and not self._used.all():  # the moments were of too many curves
            parts = fetch(points.map(_survey, self._used))
        present = np.concatenate([part.present for part in parts])
        mean, squares = np.hstack([part.moments for part in parts])
        self.survey = Survey(
            present,
            int(self._used.sum()) if present.any() else 0,
            mean,
            squares,
            min(part.lowest for part in parts),
            max(part.highest for part in parts),
            sum(part.n_infinite for part in parts),
        )

    def spectrum(
        self, root_weights: np.ndarray, total: float, truncation: Truncation
    ) -> tuple[np.ndarray, np.ndarray, str]:
        table = np.column_stack([self.survey.mean, np.zeros(len(self.survey.mean))])
        table[self.survey.present, 1] = root_weights
        if not self._direct:  # constant points, such as ice, add nothing to its many passes
            table[self.survey.squares == 0, 1] = 0
        self._tables = keep([shared(table[span]) for span in self._points.spans])
        n = self.survey.n_used
        if not self._direct:

            def centre(points: np.ndarray, rows: np.ndarray) -> np.ndarray:
                return centre_points(_of_used(points, self._used), table[rows])

            present, size = np.flatnonzero(table[:, 1]), np.sqrt(total / len(root_weights))
            start = starting_vectors(self._points, present, centre, size, truncation)
            return iterative_spectrum(self._multiply, n, total, truncation, start)
        advance(0.8)
        form = first_form(len(table), n)
        triangle = lambda: self._scatter("triangle")  # noqa: E731
        return direct_spectrum(self._scatter(form), form, triangle, truncation)

    def right_vectors(self, singular: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        advance(1)
        points, left = self._points, shared((vectors / singular).T.copy())
        parts = keep(
            [
                points.task(k, _mapped, table, self._used, left)
                for k, table in enumerate(self._tables)
            ]
        )
        out = np.empty((len(singular), sum(points.sizes)))
        fetch_into([out[:, span] for span in points.spans], parts)
        return out

    def _scatter(self, form: Form) -> np.ndarray:
        merge = np.add if form == "gram" else _stack
        return self._reduce(panel_rows(self._points.width, form), _scatter, merge, form)

    def _multiply(self, block: np.ndarray) -> np.ndarray:
        size = panel_rows(self._points.width, "product")
        return self._reduce(size, _product, np.add, shared(block)).T

    def _reduce(self, size: int, summarize: Callable, merge: Callable, extra: Any) -> np.ndarray:
        context = self._used, extra
        total = reduce_panels(self._points, size, summarize, merge, *context, tables=self._tables)
        return fetch([total])[0]


def _survey(stripe: Stripe, used: np.ndarray) -> _StripeSurvey:
    """What some points hold, with their moments over the curves ``used``."""
    present, moments, complete = [], [], np.ones(stripe.width, bool)
    lowest, highest, n_infinite = np.inf, -np.inf, 0
    for _, panel in stripe.panels(panel_rows(stripe.width, "diagonal")):
        low, high, filled, infinite = extremes(panel)
        present.append(filled > 0)
        complete &= np.isfinite(panel[present[-1] & (filled < stripe.width)]).all(axis=0)
        lowest, highest = min(lowest, low.min()), max(highest, high.max())
        n_infinite += infinite
        moments.append(row_moments(_of_used(panel, used), present[-1]))
    return _StripeSurvey(
        np.concatenate(present), np.hstack(moments), complete, lowest, highest, n_infinite
    )


def _of_used(panel: np.ndarray, used: np.ndarray) -> np.ndarray:
    return panel if used.all() else panel.compress(used, axis=1)


def _scatter(panel: np.ndarray, table: np.ndarray, used: np.ndarray, form: Form) -> np.ndarray:
    return scatter_of(centre_points(_of_used(panel, used), table), form)


def _stack(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return scatter_of(np.vstack([left, right]), "triangle")


def _product(
    panel: np.ndarray, table: np.ndarray, used: np.ndarray, block: np.ndarray
) -> np.ndarray:
    centred = centre_points(_of_used(panel, used), table)
    return (centred @ block).T @ centred


def _mapped(stripe: Stripe, table: np.ndarray, used: np.ndarray, left: np.ndarray) -> np.ndarray:
    """(k, points) right vectors. BLAS would make their bits depend on where a stripe begins."""
    out = np.zeros((len(left), len(table)))
    for span in stripe.spans(panel_rows(stripe.width, "diagonal")):
        first, panel, own = stripe.weighted_rows(*span, table)
        centred = centre_points(_of_used(panel, used), own)
        out[:, first - stripe.start + np.flatnonzero(own[:, 1])] = row_products(centred, left)
    return out
