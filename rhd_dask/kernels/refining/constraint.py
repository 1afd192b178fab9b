"""The directions that lambda allows, as the cone ``sum_j cost_j b_j^2 <= 0``.

The searches work on scores that are divided by a scale for each component. A direction ``b`` there
is the direction ``b / scale`` of the scores themselves.
"""

import numpy as np

from rhd_dask.kernels.jit import kernel, subroutine

_MARGIN = 1 - 1e-9  # keeps a direction inside the cone through later rounding
_BISECTIONS = 18


def cone_costs(eigenvalues: np.ndarray, scale: np.ndarray, regularization: float) -> np.ndarray:
    """The costs of ``sum_j a_j^2 / eigenvalue_j <= lambda^2 |a|^2``; the least of them is -1."""
    relative = eigenvalues[0] / eigenvalues
    limit = min(regularization * np.sqrt(eigenvalues[0]), 2 * np.sqrt(relative.max())) ** 2
    excess = relative - limit * (1 - 1e-14)
    excess[0] = min(excess[0], -1e-30)  # every usable lambda allows the first axis
    costs = excess * (scale[0] / scale) ** 2
    return costs / -costs.min()


def nearest_allowed(directions: np.ndarray, costs: np.ndarray) -> np.ndarray:
    """The allowed unit vector that is nearest to each of (k, J) directions."""
    out = np.array(directions, float, order="C")
    _move_each(costs, (out,))
    return out


@kernel
def _move_each(costs: np.ndarray, out: tuple[np.ndarray]) -> None:
    (directions,) = out
    for k in range(len(directions)):
        move_into_cone(directions[k], costs)


@subroutine
def normalize(vector: np.ndarray) -> float:
    """Scale a vector to length 1, unless it is 0, and return the length that it had."""
    total = 0.0
    for j in range(len(vector)):
        total += vector[j] * vector[j]
    length = np.sqrt(total)
    for j in range(len(vector) if length > 0 else 0):
        vector[j] /= length
    return length


@subroutine
def _balance(direction: np.ndarray, costs: np.ndarray, multiplier: float) -> tuple[float, float]:
    """The positive and negative part of the cost of ``direction / (1 + multiplier * costs)``."""
    spent = earned = 0.0
    for j in range(len(costs)):
        coefficient = direction[j] / (1 + multiplier * costs[j])
        spent += max(costs[j], 0.0) * coefficient * coefficient
        earned -= min(costs[j], 0.0) * coefficient * coefficient
    return spent, earned


@subroutine
def move_into_cone(direction: np.ndarray, costs: np.ndarray) -> bool:
    """Replace a direction by the nearest allowed unit vector. Return whether it lay outside.

    That vector is ``direction / (1 + multiplier * costs)``, for the least multiplier that suffices.
    """
    spent, earned = _balance(direction, costs, 0.0)
    is_outside = spent > earned * _MARGIN
    if is_outside:
        low, high = 1.0, 1 - 1e-9
        for j in range(len(costs)):
            low = min(low, 1e-6 / max(costs[j], 1.0))
        for _ in range(_BISECTIONS):
            middle = np.sqrt(low * high)
            spent, earned = _balance(direction, costs, middle)
            low, high = (middle, high) if spent > earned else (low, middle)
        spent, earned = _balance(direction, costs, low)
        shrinking = min(np.sqrt(earned / spent), 1.0) * _MARGIN
        for j in range(len(costs)):
            direction[j] *= (shrinking if costs[j] > 0 else 1.0) / (1 + low * costs[j])
    if not normalize(direction) > 0:
        direction[0] = 1.0
    return is_outside
