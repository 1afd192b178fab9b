"""Descent on a smoothed halfspace count, within the cone of directions that lambda allows.

The search works on scores that are divided by a scale for each component. A direction ``b`` there
is the direction ``b / scale`` of the scores themselves; the cone is ``sum_j cost_j b_j^2 <= 0``.

The count is a step function of the direction. A kernel smooths it, and both the kernel's width and
the steps shrink geometrically. The direction with the least count on the way is kept. The search
is in float32 and only proposes a direction, on which the caller then counts exactly.
"""

from typing import NamedTuple

import numpy as np

from rhd_dask.engine.kernels.intrinsics import LANES
from rhd_dask.engine.kernels.jit import kernel, subroutine
from rhd_dask.engine.kernels.vectors import (
    aligned,
    bits,
    broadcast,
    lane_sum,
    load,
    maximum,
    store,
    where,
)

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
    if length > 0:
        for j in range(len(vector)):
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


class Schedule(NamedTuple):
    """For each step, in units of the scaled scores."""

    widths: np.ndarray  # of the kernel, to either side of the hyperplane
    angles: np.ndarray  # by which the direction turns
    momentum: float


class _DescentBuffers(NamedTuple):
    direction: np.ndarray  # (J,)
    gradient: np.ndarray  # (J,)
    velocity: np.ndarray  # (J,)
    rounded: np.ndarray  # (J,) the direction in float32
    sums: np.ndarray  # (J + 1, LANES) of the weighted scores, and last of the weights


def descend(
    points: np.ndarray, queries: np.ndarray, starts: np.ndarray, costs: np.ndarray, steps: Schedule
) -> tuple[np.ndarray, np.ndarray]:
    """The best direction that each (k, J) query finds from its start, and its count there.

    ``points`` are (groups, J, LANES) in float32, padded with NaN. Points equal to the query are not
    counted, and no query's result depends on the others.
    """
    n_components = len(costs)
    work = _DescentBuffers(
        np.empty(n_components),
        np.empty(n_components),
        np.empty(n_components),
        np.empty(n_components, np.float32),
        aligned((n_components + 1, LANES)),
    )
    best, counts = starts.copy(), np.empty(len(queries), np.int64)
    _descend(points, queries.astype(np.float32), costs, steps, work, (best, counts))
    return best, counts


@kernel
def _descend(
    points: np.ndarray,
    queries: np.ndarray,
    costs: np.ndarray,
    steps: Schedule,
    work: _DescentBuffers,
    out: tuple[np.ndarray, np.ndarray],
) -> None:
    best, counts = out
    direction, gradient, velocity = work.direction, work.gradient, work.velocity
    for k in range(len(queries)):
        counts[k] = points.size
        for j in range(len(costs)):
            direction[j], velocity[j] = best[k, j], 0.0
        for step in range(len(steps.widths)):
            on_boundary = move_into_cone(direction, costs)
            count = _count_and_gradient(points, queries[k], steps.widths[step], work)
            if count < counts[k]:
                counts[k] = count
                for j in range(len(costs)):
                    best[k, j] = direction[j]
            if count == 0:
                break
            _make_tangent(gradient, direction, costs, on_boundary)
            for j in range(len(costs)):
                velocity[j] = steps.momentum * velocity[j] + (1 - steps.momentum) * gradient[j]
                direction[j] -= steps.angles[step] * velocity[j]


@subroutine
def _count_and_gradient(
    points: np.ndarray, query: np.ndarray, width: float, work: _DescentBuffers
) -> int:
    """Count the points beyond the query, and sum their offsets from it under the kernel."""
    n_components, rounded, sums = len(query), work.rounded, work.sums
    threshold = np.float32(0)
    for j in range(n_components):
        rounded[j] = work.direction[j] / width
        threshold += query[j] * rounded[j]
    for j in range(n_components + 1):
        store(sums, j * LANES, broadcast(np.float32(0)))
    beyond = broadcast(np.int32(0))
    for group in range(len(points)):
        first = group * n_components * LANES
        projection = load(points, first) * rounded[0]
        for j in range(1, n_components):
            projection = projection + load(points, first + j * LANES) * rounded[j]
        offset = projection - threshold
        beyond = where(offset > 0, beyond + 1, beyond)
        weight = maximum(offset * offset * -1 + 1, 0)
        is_near = weight > 0
        if bits(is_near):
            store(sums, n_components * LANES, load(sums, n_components * LANES) + weight)
            for j in range(n_components):
                term = where(is_near, load(points, first + j * LANES) * weight, 0)
                store(sums, j * LANES, load(sums, j * LANES) + term)
    for j in range(n_components):
        total = 0.0
        for lane in range(LANES):
            total += sums[j, lane] - np.float64(sums[n_components, lane]) * query[j]
        work.gradient[j] = total
    return lane_sum(beyond)


@subroutine
def _make_tangent(
    gradient: np.ndarray, direction: np.ndarray, costs: np.ndarray, on_boundary: bool
) -> None:
    """Keep the part of a gradient that turns the direction and stays in the cone, at length 1."""
    along = outward = normal = 0.0
    for j in range(len(costs)):
        along += gradient[j] * direction[j]
        outward += gradient[j] * costs[j] * direction[j]
        normal += (costs[j] * direction[j]) ** 2
    blocked = outward / normal if on_boundary and outward < 0 else 0.0
    for j in range(len(costs)):
        gradient[j] -= (along + blocked * costs[j]) * direction[j]
    normalize(gradient)
