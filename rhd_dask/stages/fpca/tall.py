"""The SVD over stripes of curves. It needs the right singular vectors only, never U."""

from functools import cached_property

import numpy as np

from rhd_dask.kernels.panels import centre_complete
from rhd_dask.log import advance
from rhd_dask.stages.fpca.iterative import SURVEY_SHARE, iterative_spectrum
from rhd_dask.stages.fpca.moments import Form, Moments, measure, panel_rows
from rhd_dask.stages.fpca.panels import reduce_panels
from rhd_dask.stages.fpca.spectrum import Truncation, direct_spectrum, first_form
from rhd_dask.stages.fpca.warm_start import starting_vectors
from rhd_dask.stages.matrix import Matrix
from rhd_dask.stages.tasks import fetch, shared


class Tall:
    """``spectrum`` gives vectors as (present points, k)."""

    def __init__(self, matrix: Matrix) -> None:
        self._curves = matrix.rows
        direct = matrix.plan.solver == "direct"
        self._form: Form = (
            first_form(sum(self._curves.sizes), self._curves.width) if direct else "diagonal"
        )
        advance(1 if direct else SURVEY_SHARE)
        self._moments = measure(self._curves, self._form)
        self.survey = self._moments.survey

    def spectrum(
        self, root_weights: np.ndarray, total: float, truncation: Truncation
    ) -> tuple[np.ndarray, np.ndarray, str]:
        if self._form == "diagonal":
            root, survey = root_weights[:, None], self.survey

            def centre(curves: np.ndarray, _: np.ndarray) -> np.ndarray:
                centred = centre_complete(curves, survey.mean, survey.present)
                return centred[:, self._columns] * root_weights

            n, size = sum(self._curves.sizes), np.sqrt(total / survey.n_used)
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
            lambda: self._weighted(measure(self._curves, "triangle"), root_weights),
            truncation,
        )

    def right_vectors(self, _: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        """(k, all points), with zeros at the absent ones."""
        out = np.zeros((vectors.shape[1], self._curves.width))
        out[:, self._columns] = vectors.T
        return out

    @cached_property
    def _columns(self) -> np.ndarray:
        return np.flatnonzero(self.survey.present)

    def _weighted(self, moments: Moments, root_weights: np.ndarray) -> np.ndarray:
        assert moments.scatter is not None
        scatter = moments.scatter[:, self._columns] * root_weights
        return scatter[self._columns] * root_weights[:, None] if moments.form == "gram" else scatter

    def _multiply(self, block: np.ndarray) -> np.ndarray:
        survey, padded = self.survey, np.zeros((self._curves.width, block.shape[1]))
        padded[self._columns] = block
        context = shared((survey.mean, survey.present, padded))
        size = panel_rows(self._curves.width, "product")
        (image,) = fetch([reduce_panels(self._curves, size, _product, np.add, context)])
        return image.T[self._columns]


def _product(panel: np.ndarray, context: tuple[np.ndarray, ...]) -> np.ndarray:
    mean, present, block = context
    centred = centre_complete(panel, mean, present)
    return (centred @ block).T @ centred
