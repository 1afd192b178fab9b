"""The SVD over stripes of curves. It needs the right singular vectors only, never U."""

from functools import cached_property

import numpy as np

from rhd_dask.stages.fpca.iterative import iterative_spectrum
from rhd_dask.stages.fpca.moments import Form, Moments, measure
from rhd_dask.stages.fpca.panels import reduce_panels
from rhd_dask.stages.fpca.spectrum import Truncation, direct_spectrum, first_form
from rhd_dask.stages.stripes import Matrix
from rhd_dask.stages.tasks import fetch, shared


class Tall:
    """Vectors come and go as (present points, k)."""

    def __init__(self, matrix: Matrix) -> None:
        self._curves = matrix.rows
        direct = matrix.plan.solver == "direct"
        self._form: Form = (
            first_form(sum(self._curves.sizes), self._curves.width) if direct else "diagonal"
        )
        self._moments = measure(self._curves, self._form)
        self.survey = self._moments.survey

    def spectrum(
        self, root_weights: np.ndarray, total: float, truncation: Truncation
    ) -> tuple[np.ndarray, np.ndarray, str]:
        if self._form == "diagonal":
            root = root_weights[:, None]
            return iterative_spectrum(
                lambda block: root * self._multiply(root * block), len(root), total, truncation
            )
        return direct_spectrum(
            self._weighted(self._moments, root_weights),
            self._form,
            lambda: self._weighted(measure(self._curves, "triangle"), root_weights),
            truncation,
        )

    def right_vectors(self, _: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        return vectors

    @cached_property
    def _columns(self) -> np.ndarray:
        return np.flatnonzero(self.survey.present)

    def _weighted(self, moments: Moments, root_weights: np.ndarray) -> np.ndarray:
        assert moments.scatter is not None
        scatter = moments.scatter[:, self._columns] * root_weights
        return scatter[self._columns] * root_weights[:, None] if moments.form == "gram" else scatter

    def _multiply(self, block: np.ndarray) -> np.ndarray:
        context = shared((self._columns, self.survey.mean[self._columns], block))
        size = max(2**19 // self._curves.width, 64)
        return fetch([reduce_panels(self._curves, size, _product, np.add, context)])[0]


def _product(panel: np.ndarray, _: int, context: tuple[np.ndarray, ...]) -> np.ndarray:
    columns, mean, block = context
    centred = (panel if len(columns) == panel.shape[1] else panel.take(columns, axis=1)) - mean
    with np.errstate(invalid="ignore"):
        along = centred @ block
    left_out = ~np.isfinite(along[:, 0])
    centred[left_out], along[left_out] = 0, 0
    return centred.T @ along
