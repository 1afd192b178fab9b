"""The SVD over stripes of points, for few curves of many points, such as maps.

The scatter is that of the curves (n x n). Its vectors are the left singular vectors, and one more
pass turns them into the right ones.
"""

import numpy as np

from rhd_dask.kernels.panels import centre, extremes
from rhd_dask.stages.fpca.iterative import iterative_spectrum
from rhd_dask.stages.fpca.moments import Form, Survey, panel_rows, scatter_of
from rhd_dask.stages.fpca.panels import reduce_panels
from rhd_dask.stages.fpca.spectrum import Truncation, direct_spectrum, first_form
from rhd_dask.stages.stripes import Matrix, as_rows
from rhd_dask.stages.tasks import fetch, shared, task


class Wide:
    """The same members as ``Tall``."""

    def __init__(self, matrix: Matrix) -> None:
        self._points = points = matrix.columns()
        self._direct = matrix.plan.solver == "direct"
        self._used = np.ones(points.width, bool)
        present, complete, mean, squares, low, high, n_infinite = self._look()
        self._used = np.logical_and.reduce(complete)
        if self._used.any() and not self._used.all():
            mean, squares = self._look()[2:4]
        self.survey = Survey(
            np.concatenate(present),
            int(self._used.sum()) if any(part.any() for part in present) else 0,
            np.concatenate(mean),
            np.concatenate(squares),
            min(low),
            max(high),
            sum(n_infinite),
        )

    def spectrum(
        self, root_weights: np.ndarray, total: float, truncation: Truncation
    ) -> tuple[np.ndarray, np.ndarray, str]:
        root = np.zeros(len(self.survey.present))
        root[self.survey.present] = root_weights
        self._frame = shared((self._used, self.survey.mean, root))
        n = self.survey.n_used
        if not self._direct:
            return iterative_spectrum(self._multiply, n, total, truncation)
        form = first_form(len(root), n)
        triangle = lambda: self._scatter("triangle")  # noqa: E731
        return direct_spectrum(self._scatter(form), form, triangle, truncation)

    def right_vectors(self, singular: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        context = [self._frame, shared(vectors / singular)]
        size = panel_rows(self._points.width, "gram")
        parts = fetch([reduce_panels(self._points, size, _mapped, list.__add__, context)])[0]
        return np.concatenate(parts)[self.survey.present]

    def _look(self) -> list[tuple]:
        points = self._points
        found = fetch([task(_look, part, points.width, self._used) for part in points.parts])
        return list(zip(*found, strict=True))

    def _scatter(self, form: Form) -> np.ndarray:
        merge = np.add if form == "gram" else _stack
        size = panel_rows(self._points.width, form)
        return fetch([reduce_panels(self._points, size, _scatter, merge, [self._frame, form])])[0]

    def _multiply(self, block: np.ndarray) -> np.ndarray:
        context = [self._frame, shared(block)]
        size = max(2**19 // self._points.width, 64)
        return fetch([reduce_panels(self._points, size, _product, np.add, context)])[0]


def _look(part: np.ndarray, width: int, used: np.ndarray) -> tuple:
    """Survey some points, taking their mean over the curves ``used``."""
    curves = as_rows(part, width).T
    step = max(2**19 // width, 16)
    present = np.empty(curves.shape[1], bool)
    mean, squares = np.empty((2, curves.shape[1]))
    complete = np.ones(width, bool)
    lowest, highest, n_infinite = np.inf, -np.inf, 0
    for first in range(0, curves.shape[1], step):
        where = slice(first, first + step)
        panel = np.ascontiguousarray(curves[:, where])
        low, high, filled, infinite = extremes(panel)
        present[where] = low <= high
        complete &= filled == present[where].sum()
        lowest, highest = min(lowest, low.min()), max(highest, high.max())
        n_infinite += infinite
        mean[where], centred = centre(panel, np.flatnonzero(used), present[where])
        with np.errstate(over="ignore", invalid="ignore"):
            squares[where] = np.cumsum(centred * centred, axis=0)[-1]  # one order for any width
    return present, complete, mean, squares, lowest, highest, n_infinite


def _weighted(panel: np.ndarray, first: int, frame: tuple[np.ndarray, ...]) -> np.ndarray:
    """A panel of points, centred and weighted, with zeros at absent points."""
    used, mean, root = frame
    where = slice(first, first + len(panel))
    centred = (panel if used.all() else panel.compress(used, axis=1)) - mean[where, None]
    centred[root[where] == 0] = 0
    centred *= root[where, None]
    return centred


def _scatter(panel: np.ndarray, first: int, context: list) -> np.ndarray:
    return scatter_of(_weighted(panel, first, context[0]), context[1])


def _stack(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return scatter_of(np.vstack([left, right]), "triangle")


def _product(panel: np.ndarray, first: int, context: list) -> np.ndarray:
    centred = _weighted(panel, first, context[0])
    return centred.T @ (centred @ context[1])


def _mapped(panel: np.ndarray, first: int, context: list) -> list[np.ndarray]:
    return [_weighted(panel, first, context[0]) @ context[1]]
