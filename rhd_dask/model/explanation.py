"""The direction that exposed a curve, as a function along the curve."""

from typing import NamedTuple

import numpy as np

from rhd_dask.detect import bulk, bulk_format_1
from rhd_dask.detect.flags import OutlierKind, magnitude_or_shape
from rhd_dask.detect.locality import Locator
from rhd_dask.engine.kernels.projection import project
from rhd_dask.model.pipeline import Model


class Judged(NamedTuple):
    """What a result holds of one curve, at one level."""

    row: int
    level: int  # counted as the user gave them
    scores: np.ndarray
    residual: np.ndarray  # (2,) the norm and the peak
    kind: OutlierKind
    test: str | None  # the bulk rule's decisive test, if the result names one
    values: np.ndarray | None  # (p,), if they are at hand


class Reason(NamedTuple):
    """Why a curve is as outlying as it is."""

    direction: np.ndarray | None  # (p,) of unit norm; None where that takes values not at hand
    test: str
    kind: OutlierKind
    where: np.ndarray | None  # (p,) bool: the points of a local fault


def find_reason(model: Model, locator: Locator | None, curve: Judged) -> Reason:
    """The function on which a curve projects above the rest, and the test that it comes from."""
    basis, accepted = model.basis, model.directions.accepted
    level = accepted.level_rank[curve.level]
    distance, fence_direction = _worst_direction(model, level, curve.scores)
    along, whole = model.rule.ellipsoid.distances(curve.scores[None])
    test = curve.test or "fence"
    if isinstance(model.rule, bulk_format_1.StoredBulkRule):
        statistics = enumerate([along, distance, whole, *curve.residual])
        scaled = [model.rule.scaled(np.full((accepted.n_levels, 1), s), k) for k, s in statistics]
        test = bulk_format_1.TESTS[np.argmax(np.array(scaled)[:, level])]
    outside = test in bulk.OUTSIDE
    of_scores = OutlierKind(magnitude_or_shape(along, whole)[0])
    kind = curve.kind or (OutlierKind.RESIDUAL if outside else of_scores)

    departure = where = None
    if locator is not None and curve.values is not None:
        departure = locator.departure(curve.values, curve.row, curve.scores[0], level)
        if departure.is_local or test == "local":
            where = departure.window
    if not outside:
        axes = model.rule.ellipsoid.axes
        standard = model.rule.ellipsoid.standardize(curve.scores[None])[:, 0]
        coefficients = {
            "magnitude": axes[0] * np.copysign(1, standard[0]),
            "fence": fence_direction,
            "ellipsoid": standard @ axes,
        }
        function = coefficients[test] @ basis.eigenfunctions
    elif curve.values is None:
        return Reason(None, test, kind, None)
    elif departure is not None and test != "spike":
        function = departure.residual * (departure.window if test == "local" else 1)
    else:
        function = curve.values - basis.mean - curve.scores @ basis.eigenfunctions
        if test == "spike":
            where = np.arange(len(function)) == np.nanargmax(np.abs(function) * basis.scales)
    norm = np.sqrt(np.nansum(basis.weights * function**2)) or 1.0
    return Reason(function / norm, test, kind, where)


def _worst_direction(model: Model, level: int, scores: np.ndarray) -> tuple[float, np.ndarray]:
    """A curve's fence distance, and the direction that gives it, turned towards the curve."""
    accepted, boxplots = model.directions.accepted, model.rule.boxplots
    in_level = accepted.level <= level
    values = project(scores[:, None], accepted.vectors[in_level])[:, 0]
    first, third = boxplots.quartiles[:, in_level]
    beyond = np.maximum(values - third, first - values) * boxplots.per_iqr[in_level]
    worst = beyond.argmax()
    side = np.copysign(1, 2 * values[worst] - (first + third)[worst])
    return beyond[worst], accepted.vectors[worst] * side
