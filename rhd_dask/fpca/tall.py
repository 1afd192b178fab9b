"""The SVD of the centred, weighted curves, from stripes of curves.

The scatter is that of the points (p x p), whose vectors are the right singular vectors. It never
forms U. ``wide.py`` has the same interface for stripes of points.
"""

from functools import cached_property

import numpy as np

from rhd_dask.engine.matrix import Matrix
from rhd_dask.engine.reduction import Panel, Reduction
from rhd_dask.engine.tasks import literal
from rhd_dask.fpca.iterative import SUMMARY_SHARE, iterative_spectrum, starting_vectors
from rhd_dask.fpca.kernels.moments import (
    centre_complete,
)
from rhd_dask.fpca.moments import (
    Moments,
    ScatterForm,
    moments_reduction,
    panel_rows,
    scatter_product,
)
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
        self._moments: Moments = matrix.reduce(moments_reduction(self._curves.width, self._form))[0]
        self.summary = self._moments.summary

    def spectrum(
        self, root_weights: np.ndarray, total: float, truncation: Truncation
    ) -> tuple[np.ndarray, np.ndarray, str]:
        """Singular values, right singular vectors as (present points, k), and the solver's name.

        ``total`` is the weighted sum of squares of the centred curves.
        """
        if self._form == "diagonal":
            size, factors = np.sqrt(total / self.summary.n_used), np.zeros(self._curves.width)
            factors[self._columns] = root_weights / size

            def centre(curves: np.ndarray, _: np.ndarray) -> np.ndarray:
                centred = centre_complete(curves, self.summary.mean, factors, np.float32)
                return centred[:, self._columns]

            start = starting_vectors(self._curves, sum(self._curves.sizes), centre, truncation)
            return iterative_spectrum(
                lambda block: self._multiply(factors, block) * size**2,
                len(root_weights),
                total,
                truncation,
                start,
            )
        return direct_spectrum(
            self._weighted(self._moments, root_weights),
            self._form,
            lambda: self._weighted(self._read_again(), root_weights),
            truncation,
        )

    def eigenfunctions(
        self, _: np.ndarray, vectors: np.ndarray, weights: np.ndarray, scales: np.ndarray
    ) -> tuple[np.ndarray, None]:
        """(k, all points), with zeros at the absent points; and no sums of scores."""
        out = np.zeros((vectors.shape[1], self._curves.width))
        out[:, self._columns] = vectors.T / np.sqrt(weights[self._columns])
        return out, None

    @cached_property
    def _columns(self) -> np.ndarray:
        return np.flatnonzero(self.summary.present)

    def _read_again(self) -> Moments:
        return self._matrix.reduce(moments_reduction(self._curves.width, "qr"))[0]

    def _weighted(self, moments: Moments, root_weights: np.ndarray) -> np.ndarray:
        assert moments.scatter is not None
        scatter = moments.scatter[:, self._columns] * root_weights
        return scatter[self._columns] * root_weights[:, None] if moments.form == "gram" else scatter

    def _multiply(self, factors: np.ndarray, block: np.ndarray) -> np.ndarray:
        padded = np.zeros((self._curves.width, block.shape[1]), block.dtype)
        padded[self._columns] = block
        context = literal((self.summary.mean, factors, padded))
        size = panel_rows(self._curves.width, "product")
        product = Reduction("curves", _product_of_curves, np.add, args=(context,), panel_size=size)
        (image,) = self._matrix.reduce(product)
        return image.T[self._columns]


def _product_of_curves(
    panel: Panel, context: tuple[np.ndarray, np.ndarray, np.ndarray]
) -> np.ndarray:
    mean, factors, block = context
    return scatter_product(centre_complete(panel.values, mean, factors, block.dtype.type), block)
