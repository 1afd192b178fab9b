"""The SVD over stripes of curves. It needs the right singular vectors only, never U."""

from functools import cached_property

import numpy as np

from rhd_dask.engine.matrix import Matrix
from rhd_dask.engine.reduction import Panel, Reduction
from rhd_dask.engine.tasks import literal
from rhd_dask.fpca.iterative import SUMMARY_SHARE, iterative_spectrum, starting_vectors
from rhd_dask.fpca.kernels.moments import centre_complete
from rhd_dask.fpca.moments import Moments, ScatterForm, moments_reduction, panel_rows
from rhd_dask.fpca.spectrum import Truncation, direct_spectrum, first_form
from rhd_dask.log import advance


class Tall:
    """The SVD of a matrix that is read in stripes of curves. Making one reads the curves once."""

    def __init__(self, matrix: Matrix) -> None:
        self._matrix, self._curves = matrix, matrix.rows
        direct = matrix.plan.solver == "direct"
        self._form: ScatterForm = (
            first_form(sum(self._curves.sizes), self._curves.width) if direct else "diagonal"
        )
        advance(1 if direct else SUMMARY_SHARE)
        self._moments = self._read_moments(self._form)
        self.summary = self._moments.summary

    def spectrum(
        self, root_weights: np.ndarray, total: float, truncation: Truncation
    ) -> tuple[np.ndarray, np.ndarray, str]:
        """Singular values, right singular vectors as (present points, k), and the solver's name.

        ``total`` is the weighted sum of squares of the centred curves.
        """
        if self._form == "diagonal":
            root, summary = root_weights[:, None], self.summary

            def centre(curves: np.ndarray, _: np.ndarray) -> np.ndarray:
                centred = centre_complete(curves, summary.mean, summary.present)
                return centred[:, self._columns] * root_weights

            n, size = sum(self._curves.sizes), np.sqrt(total / summary.n_used)
            start = starting_vectors(self._curves, n, centre, size, truncation)
            return iterative_spectrum(
                lambda block: root * self._multiply(root * block),
                len(root),
                total,
                truncation,
                start,
            )
        return direct_spectrum(
            self._weighted(self._moments, root_weights),
            self._form,
            lambda: self._weighted(self._read_moments("qr"), root_weights),
            truncation,
        )

    def right_vectors(self, _: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        """The right singular vectors as (k, all points), with zeros at the absent points."""
        out = np.zeros((vectors.shape[1], self._curves.width))
        out[:, self._columns] = vectors.T
        return out

    @cached_property
    def _columns(self) -> np.ndarray:
        return np.flatnonzero(self.summary.present)

    def _read_moments(self, form: ScatterForm) -> Moments:
        return self._matrix.reduce(moments_reduction(self._curves.width, form))[0]

    def _weighted(self, moments: Moments, root_weights: np.ndarray) -> np.ndarray:
        assert moments.scatter is not None
        scatter = moments.scatter[:, self._columns] * root_weights
        return scatter[self._columns] * root_weights[:, None] if moments.form == "gram" else scatter

    def _multiply(self, block: np.ndarray) -> np.ndarray:
        summary, padded = self.summary, np.zeros((self._curves.width, block.shape[1]))
        padded[self._columns] = block
        context = literal((summary.mean, summary.present, padded))
        size = panel_rows(self._curves.width, "product")
        product = Reduction("curves", _product, np.add, args=(context,), panel_size=size)
        (image,) = self._matrix.reduce(product)
        return image.T[self._columns]


def _product(panel: Panel, context: tuple[np.ndarray, np.ndarray, np.ndarray]) -> np.ndarray:
    mean, present, block = context
    centred = centre_complete(panel.values, mean, present)
    return (centred @ block).T @ centred
