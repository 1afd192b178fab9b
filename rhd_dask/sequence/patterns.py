"""The series in which events are sought: whole means, regional means, and the components."""

from typing import NamedTuple

import numpy as np

_REGIONS = 16
_MOST_POINTS = 2048  # that the regions are learnt from
_ROUNDS = 5


class Patterns(NamedTuple):
    """Each row is one series: a weighted sum of a map's scores."""

    contrasts: np.ndarray  # (series, J)
    shares: np.ndarray  # (series,) of the chance of a false event; they add up to 1
    variances: np.ndarray  # (series,) in the sample, with its seasons


def patterns_of(
    functions: np.ndarray,
    eigenvalues: np.ndarray,
    scales: np.ndarray,
    areas: np.ndarray,
    variable: np.ndarray,
) -> Patterns:
    """From (J, p) eigenfunctions, and each point's scale to comparable units, area and variable.

    The three kinds of series share the chance of a false event equally.
    """
    used = np.flatnonzero(areas > 0)
    own_points = (used[variable[used] == k] for k in range(variable.max() + 1))
    means = np.array([sums_over(functions, own, (areas * scales)[own]) for own in own_points])
    # Points are picked by their values, so the order of the grid does not matter.
    step = -(-len(used) // _MOST_POINTS)
    picked = used[np.argsort((functions[0] * scales)[used], kind="stable")[step // 2 :: step]]
    at_picked = functions[:, picked] * scales[picked]
    regions = _regions(at_picked, np.sqrt(eigenvalues), step * areas[picked])
    rounding = 1e-6 * np.sqrt(areas.sum())  # curves that were standardized have no mean
    kinds = [kind[np.linalg.norm(kind, axis=1) > rounding] for kind in (means, regions)]
    kinds.append(np.eye(len(functions)))
    shares = np.concatenate([np.full(len(kind), 1 / max(len(kind), 1)) for kind in kinds])
    contrasts = np.vstack(kinds)
    return Patterns(contrasts, shares / shares.sum(), contrasts**2 @ eigenvalues)


def sums_over(functions: np.ndarray, points: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The weighted sum of each function over some points. A large basis is not copied."""
    return np.array([function[points] @ weights for function in functions])


def _regions(functions: np.ndarray, deviations: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The means of groups of points that rise and fall together: k-means on their correlations."""
    loadings = functions.T * deviations
    directions, variances = _of_unit_length(loadings), weights * (loadings**2).sum(axis=1)
    centres, likeness = [], np.full(len(weights), -1.0)
    for _ in range(min(_REGIONS, len(weights))):
        centres.append(directions[np.argmax(variances * (1 - likeness))])
        likeness = np.maximum(likeness, directions @ centres[-1])
    sums = np.array(centres)
    for _ in range(_ROUNDS):
        nearest = np.argmax(directions @ _of_unit_length(sums).T, axis=1)
        sums = (nearest == np.unique(nearest)[:, None]) * weights @ loadings
    return sums / deviations


def _of_unit_length(rows: np.ndarray) -> np.ndarray:
    return rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), np.finfo(float).tiny)
