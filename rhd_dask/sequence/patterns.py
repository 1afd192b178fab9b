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
    functions: np.ndarray, eigenvalues: np.ndarray, weights: np.ndarray, variable: np.ndarray
) -> Patterns:
    """From (J, p) eigenfunctions of comparable units, and each point's weight and variable.

    The three kinds of series share the chance of a false event equally.
    """
    means = np.array([functions @ (weights * (variable == k)) for k in range(variable.max() + 1)])
    regions = _regions(functions, np.sqrt(eigenvalues), weights)
    rounding = 1e-6 * np.sqrt(weights.sum())  # curves that were standardized have no mean
    kinds = [kind[np.linalg.norm(kind, axis=1) > rounding] for kind in (means, regions)]
    kinds.append(np.eye(len(functions)))
    shares = np.concatenate([np.full(len(kind), 1 / max(len(kind), 1)) for kind in kinds])
    contrasts = np.vstack(kinds)
    return Patterns(contrasts, shares / shares.sum(), contrasts**2 @ eigenvalues)


def _regions(functions: np.ndarray, deviations: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The means of groups of points that rise and fall together: k-means on their correlations.

    Points are picked by their values, so the order of the grid does not matter.
    """
    step = -(-len(weights) // _MOST_POINTS)
    picked = np.argsort(functions[0], kind="stable")[step // 2 :: step]
    loadings, weights = functions[:, picked].T * deviations, step * weights[picked]
    directions, variances = _of_unit_length(loadings), weights * (loadings**2).sum(axis=1)
    centres, likeness = [], np.full(len(picked), -1.0)
    for _ in range(min(_REGIONS, len(picked))):
        centres.append(directions[np.argmax(variances * (1 - likeness))])
        likeness = np.maximum(likeness, directions @ centres[-1])
    sums = np.array(centres)
    for _ in range(_ROUNDS):
        nearest = np.argmax(directions @ _of_unit_length(sums).T, axis=1)
        sums = (nearest == np.unique(nearest)[:, None]) * weights @ loadings
    return sums / deviations


def _of_unit_length(rows: np.ndarray) -> np.ndarray:
    return rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), np.finfo(float).tiny)
