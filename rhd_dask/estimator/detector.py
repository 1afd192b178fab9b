"""A scikit-learn outlier detector over ``analyze`` and ``score``."""

from typing import Self

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, OutlierMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from rhd_dask.api.analysis import analyze, score
from rhd_dask.errors import InputError
from rhd_dask.estimator.seeding import seed_of

_RATE = 0.007


class RHDOutlierDetector(OutlierMixin, BaseEstimator):
    """Each row of X is a curve on an even grid. ``predict`` gives -1 for outliers and 1 otherwise.

    Args:
        contamination: The share of the training curves to flag, the most outlying first; or
            "auto" for the flags of ``analyze``, which may be none at all. The default is a share
            because scikit-learn expects a detector to flag something.
        quantile_level: The level u; the other arguments are those of ``analyze`` too, with
            ``random_state`` for its ``seed``.

    Attributes:
        result_: What ``analyze`` returned.
        offset_: ``decision_function`` is ``score_samples`` less this.
    """

    def __init__(
        self,
        *,
        contamination: float | str = 0.01,
        quantile_level: float = 0.95,
        n_components: int | None = None,
        n_directions: int = 1000,
        rule: str = "bulk",
        factor: float | str = "auto",
        false_flag_rate: float = _RATE,
        random_state: int | np.random.RandomState | None = 0,
    ) -> None:
        self.contamination = contamination
        self.quantile_level = quantile_level
        self.n_components = n_components
        self.n_directions = n_directions
        self.rule = rule
        self.factor = factor
        self.false_flag_rate = false_flag_rate
        self.random_state = random_state

    def fit(self, X: ArrayLike, y: object = None) -> Self:
        """Analyse the rows of X. ``y`` is ignored."""
        share = self.contamination
        if share != "auto" and not (isinstance(share, float) and 0 < share <= 0.5):
            raise InputError(f'contamination={share!r} cannot be used. Give "auto", or up to 0.5.')
        X = validate_data(self, X, ensure_min_samples=3, ensure_min_features=2)
        self.result_ = analyze(
            X,
            quantile_levels=float(self.quantile_level),
            n_components=self.n_components,
            n_directions=self.n_directions,
            rule=self.rule,
            # An argument at its default was not asked for, so it chooses no rule and is not idle.
            factor=None if self.factor == "auto" else self.factor,
            false_flag_rate=None if self.false_flag_rate == _RATE else self.false_flag_rate,
            seed=seed_of(self.random_state),
        )
        scores = self._scores(self.result_)
        self.offset_ = -1.0 if isinstance(share, str) else float(np.quantile(scores, share))
        return self

    def score_samples(self, X: ArrayLike) -> np.ndarray:
        """Minus the outlyingness: the lower, the stranger."""
        check_is_fitted(self)
        return self._scores(score(self.result_, validate_data(self, X, reset=False)))

    def decision_function(self, X: ArrayLike) -> np.ndarray:
        """Negative for outliers."""
        return self.score_samples(X) - self.offset_

    def predict(self, X: ArrayLike) -> np.ndarray:
        """-1 for the outliers, and 1 for the other curves."""
        return np.where(self.decision_function(X) < 0, -1, 1)

    def _scores(self, result: xr.Dataset) -> np.ndarray:
        outlyingness, flagged = result["outlyingness"].values[0], result["outlier"].values[0]
        if self.contamination != "auto":
            return -outlyingness
        # The paper's rule spares a curve beyond the fence unless it is among the least deep.
        return -np.where(flagged, outlyingness.clip(np.nextafter(1, 2)), outlyingness.clip(None, 1))
