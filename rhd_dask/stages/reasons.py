"""The direction that exposed a curve, as a function along the curve."""

import numpy as np

from rhd_dask.kernels.projection import project
from rhd_dask.stages.outliers.bulk import OUTSIDE, TESTS, BulkRule
from rhd_dask.stages.outliers.verdict import Kind, kind_within
from rhd_dask.stages.pipeline import Model


def exposing_direction(
    model: Model, level: int, scores: np.ndarray, residual: np.ndarray, curve: np.ndarray | None
) -> tuple[np.ndarray | None, str, Kind]:
    """A flat function of unit norm, on which the curve projects above the rest; the test that it
    comes from; and the kind of departure. ``level`` counts the levels as the user gave them.

    The function is None where it is the residual, and the ``curve`` is not at hand.
    """
    basis, rule, nested = model.basis, model.rule, model.directions.nested
    level = nested.position[level]
    accepted = nested.level <= level
    values = project(scores[:, None], nested.vectors[accepted])[:, 0]
    first, third = rule.boxes.quartiles[:, accepted]
    beyond = np.maximum(values - third, first - values) * rule.boxes.per_iqr[accepted]
    along, whole = rule.spread.distances(scores[None])
    test = "fence"
    if isinstance(rule, BulkRule):
        statistics = along, beyond.max(), whole, *residual
        scaled = [
            rule.scaled(np.full((nested.n_levels, 1), s), k) for k, s in enumerate(statistics)
        ]
        test = TESTS[np.argmax(np.array(scaled)[:, level])]

    if test in OUTSIDE:
        if curve is None:
            return None, test, Kind.RESIDUAL
        function = curve - basis.mean - scores @ basis.eigenfunctions
    else:
        standard, worst = rule.spread.standardize(scores[None])[:, 0], beyond.argmax()
        coefficients = {
            "magnitude": rule.spread.axes[0] * np.copysign(1, standard[0]),
            "fence": nested.vectors[worst]
            * np.copysign(1, 2 * values[worst] - (first + third)[worst]),
            "ellipsoid": standard @ rule.spread.axes,
        }
        function = coefficients[test] @ basis.eigenfunctions
    norm = np.sqrt(np.nansum(basis.weights * function**2)) or 1.0
    return (
        function / norm,
        test,
        Kind.RESIDUAL if test in OUTSIDE else Kind(kind_within(along, whole)[0]),
    )
