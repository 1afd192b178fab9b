"""Classification of depth against depth (Li, Cuesta-Albertos and Liu 2012)."""

import itertools
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.linear_model import LogisticRegression
from sklearn.neighbors import KNeighborsClassifier
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, validate_data

from rhd_dask.depth.classes import class_samples, pooled_axes
from rhd_dask.errors import InputError
from rhd_dask.estimator.seeding import seed_of
from rhd_dask.options import MethodOptions

_OUTSIDER_RULES = ("lda", "nearest")


class RHDClassifier(ClassifierMixin, BaseEstimator):
    """Each row of X is a curve on an even grid, and is classified by its depth in every class.

    A logistic regression on the logarithms of those depths decides. A curve of depth 0 in every
    class is an *outsider*, and is classified by its scores.

    Args:
        quantile_levels: The levels u among which cross-validation picks; of equally good ones, the
            highest. Here 1 sets no limit on the directions.
        outsiders: "lda" for linear discriminant analysis, "nearest" for the class of the nearest
            curve, or "auto" for the better of them in the cross-validation.
        cv: The number of folds, which are stratified.
        n_components: J of the FPCA that the classes share; as for ``analyze``.
        n_directions: M for each class.

    Attributes:
        quantile_level_: The level that was picked.
        outsiders_: The rule for outsiders that was picked.
        cv_accuracy_: The cross-validated accuracy at each level, with that rule.
    """

    def __init__(
        self,
        *,
        quantile_levels: float | Sequence[float] = (0.5, 0.7, 0.9, 0.95, 1.0),
        outsiders: str = "auto",
        cv: int = 5,
        n_components: int | None = None,
        n_directions: int = 1000,
        random_state: int | np.random.RandomState | None = 0,
    ) -> None:
        self.quantile_levels = quantile_levels
        self.outsiders = outsiders
        self.cv = cv
        self.n_components = n_components
        self.n_directions = n_directions
        self.random_state = random_state

    def fit(self, X: ArrayLike, y: ArrayLike) -> Self:
        """Pick the level and the rule for outsiders, and fit to all the curves."""
        options, rules = self._settings()
        curves, y = validate_data(
            self, X, y, dtype=np.float64, ensure_min_samples=3, ensure_min_features=2
        )
        check_classification_targets(y)
        self.classes_, labels = np.unique(y, return_inverse=True)
        if not _can_learn(labels):
            raise InputError(
                f"y has {len(self.classes_)} class(es) for {len(labels)} curves. Give at least two "
                "classes, and more curves than classes."
            )
        self._axes = pooled_axes(curves, options)
        scores, levels = self._axes.coordinates(curves), options.quantile_levels
        accuracy = _cross_validate(scores, labels, options, rules, self.cv)
        choices = itertools.product(range(len(levels)), range(len(rules)))
        self._level, rule = max(choices, key=lambda pair: (accuracy[pair], levels[pair[0]]))
        self.quantile_level_, self.outsiders_ = levels[self._level], rules[rule]
        self.cv_accuracy_ = accuracy[:, rule]
        self._classes = _Classes(scores, labels, options)
        self._by_depth = self._classes.depth_rule(self._level)
        self._by_scores = _outsider_rule(self.outsiders_).fit(scores, labels)
        return self

    def depth(self, X: ArrayLike) -> np.ndarray:
        """The (curves, classes) depths at the level that was picked: the points of a DD-plot."""
        scores = self._scores(X)
        return self._classes.counts(scores)[self._level] / self._classes.sizes

    def predict_proba(self, X: ArrayLike) -> np.ndarray:
        """The chance of each class. For outsiders under the rule "nearest" it is 0 or 1."""
        scores = self._scores(X)
        counts = self._classes.counts(scores)[self._level]
        by_depth = self._by_depth.predict_proba(self._classes.features(counts))
        by_scores = self._by_scores.predict_proba(scores)
        return np.where(counts.any(axis=1, keepdims=True), by_depth, by_scores)

    def predict(self, X: ArrayLike) -> np.ndarray:
        """The likeliest class of each curve."""
        likeliest = self.predict_proba(X).argmax(axis=1)
        return self.classes_[likeliest]

    def _scores(self, X: ArrayLike) -> np.ndarray:
        check_is_fitted(self)
        return self._axes.coordinates(validate_data(self, X, dtype=np.float64, reset=False))

    def _settings(self) -> tuple[MethodOptions, tuple[str, ...]]:
        if self.outsiders not in ("auto", *_OUTSIDER_RULES):
            raise InputError(f"outsiders={self.outsiders!r} is unknown. Give auto, lda or nearest.")
        if not isinstance(self.cv, int | np.integer) or self.cv < 2:
            raise InputError(f"cv={self.cv!r} cannot be used. Give a number of folds, from 2 on.")
        names = "quantile_levels", "n_components", "n_directions"
        given = {name: getattr(self, name) for name in names}
        options = MethodOptions.parse({**given, "seed": seed_of(self.random_state)})
        return options, _OUTSIDER_RULES if self.outsiders == "auto" else (self.outsiders,)


class _Classes:
    """Training curves with the labels 0, 1, ..., all of which occur."""

    def __init__(self, scores: np.ndarray, labels: np.ndarray, options: MethodOptions) -> None:
        self.samples, self.labels = class_samples(scores, labels, options), labels
        self.sizes = np.bincount(labels)
        # A curve is left out of its own class, as a new one would be.
        self.own_counts = self.counts(scores) - np.eye(len(self.sizes), dtype=np.int32)[labels]

    def counts(self, scores: np.ndarray) -> np.ndarray:
        """(levels, curves, classes) least halfspace counts."""
        return np.stack([sample.counts(scores) for sample in self.samples], axis=-1)

    def features(self, counts: np.ndarray) -> np.ndarray:
        """Logarithms of depths, with half a curve added so that 0 has one."""
        return np.log((counts + 0.5) / (self.sizes + 1))

    def depth_rule(self, level: int) -> LogisticRegression:
        """The rule that the training curves give at a level."""
        features = self.features(self.own_counts[level])
        return LogisticRegression(C=10, max_iter=1000).fit(features, self.labels)


def _outsider_rule(name: str) -> Any:
    return LinearDiscriminantAnalysis(solver="lsqr") if name == "lda" else KNeighborsClassifier(1)


def _can_learn(labels: np.ndarray) -> bool:
    return 1 < len(np.unique(labels)) < len(labels)


def _cross_validate(
    scores: np.ndarray,
    labels: np.ndarray,
    options: MethodOptions,
    rules: Sequence[str],
    n_folds: int,
) -> np.ndarray:
    """The (levels, rules) accuracy. The folds are dealt out, so a class may have any size."""
    n = len(labels)
    order = np.lexsort((np.random.default_rng(options.seed).random(n), labels))
    right = np.zeros((len(options.quantile_levels), len(rules)))
    for fold in range(min(n_folds, n)):
        test = order[fold::n_folds]
        train = np.setdiff1d(order, test)
        if not _can_learn(labels[train]):
            continue
        present, known = np.unique(labels[train], return_inverse=True)
        classes = _Classes(scores[train], known, options)
        fitted = [_outsider_rule(rule).fit(scores[train], known) for rule in rules]
        by_scores = np.array([rule.predict(scores[test]) for rule in fitted])
        for level, counts in enumerate(classes.counts(scores[test])):
            by_depth = classes.depth_rule(level).predict(classes.features(counts))
            predicted = present[np.where(counts.any(axis=1), by_depth, by_scores)]
            right[level] += (predicted == labels[test]).sum(axis=1)
    return right / n
