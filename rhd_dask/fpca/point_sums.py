"""Scores and residuals as reductions over the points.

Their table has a column for each point: its mean, weight and scale, and then the eigenfunctions.
"""

from typing import Any

import numpy as np

from rhd_dask.engine.reduction import Panel, Reduction
from rhd_dask.fpca.kernels.scores import WEIGHT, partial_residuals, partial_scores


def score_sums(summed_points: int, **table: Any) -> Reduction:
    """To (J + 1, curves): each score, and the number of missing values.

    The keyword is the reduction's ``table`` or ``table_from``.
    """
    return Reduction(
        "points", _scores_of_panel, _add, panel_size=summed_points, used_points=_has_weight, **table
    )


def residual_sums(summed_points: int, **table: Any) -> Reduction:
    """To (2, curves): the residual's weighted sum of squares and its peak, given the score sums."""
    return Reduction(
        "points",
        _residuals_of_panel,
        _merge,
        panel_size=summed_points,
        used_points=_has_weight,
        **table,
    )


def _add(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    with np.errstate(invalid="ignore", over="ignore"):  # in curves that are left out or refused
        return left + right


def _has_weight(table: np.ndarray) -> np.ndarray:
    return table[WEIGHT] != 0


def _scores_of_panel(panel: Panel) -> np.ndarray:
    return partial_scores(panel.values.T, panel.table.T)


def _residuals_of_panel(panel: Panel, sums: np.ndarray) -> np.ndarray:
    return partial_residuals(panel.values.T, panel.table.T, sums[:-1])


def _merge(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return np.array([_add(left[0], right[0]), np.maximum(left[1], right[1])])
