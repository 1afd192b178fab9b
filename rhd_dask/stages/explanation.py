"""The direction that exposed a curve, as a function along the curve."""

import numpy as np

from rhd_dask.kernels.projection import project
from rhd_dask.stages.outliers.bulk import OUTSIDE, TESTS, BulkRule
from rhd_dask.stages.outliers.flags import OutlierKind, magnitude_or_shape
from rhd_dask.stages.pipeline import Model


def exposing_direction(
    model: Model, level: int, scores: np.ndarray, residual: np.ndarray, curve: np.ndarray | None
) -> tuple[np.ndarray | None, str, OutlierKind]:
    """Return the function that exposes a curve, the test that it comes from, and the kind.

    The function is flat and of unit norm, and the curve projects above the rest on it. It is None
    where it is the residual and the ``curve`` is not at hand. ``level`` counts the levels as the
    user gave them.
    """
    basis, rule, accepted = model.basis, model.rule, model.directions.accepted
    level = accepted.level_rank[level]
    in_level = accepted.level <= level
    values = project(scores[:, None], accepted.vectors[in_level])[:, 0]
    first, third = rule.boxplots.quartiles[:, in_level]
    beyond = np.maximum(values - third, first - values) * rule.boxplots.per_iqr[in_level]
    along, whole = rule.ellipsoid.distances(scores[None])
    test = "fence"
    if isinstance(rule, BulkRule):
        statistics = along, beyond.max(), whole, *residual
        scaled = [
            rule.scaled(np.full((accepted.n_levels, 1), s), k) for k, s in enumerate(statistics)
        ]
        test = TESTS[np.argmax(np.array(scaled)[:, level])]

    if test in OUTSIDE:
        if curve is None:
            return None, test, OutlierKind.RESIDUAL
        function = curve - basis.mean - scores @ basis.eigenfunctions
    else:
        standard, worst = rule.ellipsoid.standardize(scores[None])[:, 0], beyond.argmax()
        coefficients = {
            "magnitude": rule.ellipsoid.axes[0] * np.copysign(1, standard[0]),
            "fence": accepted.vectors[worst]
            * np.copysign(1, 2 * values[worst] - (first + third)[worst]),
            "ellipsoid": standard @ rule.ellipsoid.axes,
        }
        function = coefficients[test] @ basis.eigenfunctions
    norm = np.sqrt(np.nansum(basis.weights * function**2)) or 1.0
    return (
        function / norm,
        test,
        OutlierKind.RESIDUAL
        if test in OUTSIDE
        else OutlierKind(magnitude_or_shape(along, whole)[0]),
    )
