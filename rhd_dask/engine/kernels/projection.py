"""The one definition of a projection: ``((x0*a0 + x1*a1) + x2*a2) + ...`` in float64.

Rounding is monotone, so the same sum taken at a corner of a box bounds the projection of every
point inside it, with no safety margin.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numba import types

from rhd_dask.engine.kernels.intrinsics import LANES, Code, Operand, Vector, operation
from rhd_dask.engine.kernels.jit import helper, kernel
from rhd_dask.engine.kernels.numba_private import alloca_once_value, for_range
from rhd_dask.engine.kernels.vectors import broadcast, load, maximum, minimum, store

LEAF = 384
"""The most curves in a leaf; a multiple of ``LANES``."""


@operation(lambda *_: Vector(types.float64))
def project_group(
    code: Code, slot_scores: Operand, group: Operand, directions: Operand, m: Operand
) -> Any:
    """The vector ``directions[m] @ slot_scores[group]``, for (groups, J, LANES) points."""
    builder = code.builder
    n_components = builder.extract_value(code.array(directions).shape, 1)
    number = n_components.type
    first_coefficient = builder.mul(code.scalar(m), n_components)

    def term(j: Any) -> Any:
        row = code.load(slot_scores, code.row(group, n_components, j))
        coefficient = builder.load(code.address(directions, builder.add(first_coefficient, j)))
        return builder.fmul(row, code.broadcast(coefficient))

    total = alloca_once_value(builder, term(number(0)))
    with for_range(builder, n_components, start=number(1)) as loop:
        builder.store(builder.fadd(builder.load(total), term(loop.index)), total)
    return builder.load(total)


@operation(lambda *_: types.float64)
def project_slot(
    code: Code, slot_scores: Operand, slot: Operand, directions: Operand, m: Operand
) -> Any:
    """The projection of one slot of (groups, J, LANES) points on ``directions[m]``."""
    builder, index = code.builder, code.scalar(slot)
    n_components = builder.extract_value(code.array(directions).shape, 1)
    number = n_components.type
    lane = builder.urem(index, number(LANES))
    first_score = builder.add(builder.mul(builder.sub(index, lane), n_components), lane)
    first_coefficient = builder.mul(code.scalar(m), n_components)

    def term(j: Any) -> Any:
        score = code.address(slot_scores, builder.add(first_score, builder.mul(j, number(LANES))))
        coefficient = code.address(directions, builder.add(first_coefficient, j))
        return builder.fmul(builder.load(score), builder.load(coefficient))

    total = alloca_once_value(builder, term(number(0)))
    with for_range(builder, n_components, start=number(1)) as loop:
        builder.store(builder.fadd(builder.load(total), term(loop.index)), total)
    return builder.load(total)


@helper
def project_leaf(
    slot_scores: np.ndarray, first: int, last: int, directions: np.ndarray, m: int, out: np.ndarray
) -> None:
    """Project the slots ``first`` to ``last`` of a block on direction ``m``, into ``out``."""
    for group in range(first // LANES, last // LANES):
        store(out, group * LANES - first, project_group(slot_scores, group, directions, m))


@helper
def box_range(boxes: np.ndarray, leaf: int, directions: np.ndarray, m: int) -> tuple[float, float]:
    """Least and greatest projection that a point in the leaf's box can have."""
    low = high = 0.0
    for j in range(directions.shape[1]):
        one = boxes[leaf, 0, j] * directions[m, j]
        other = boxes[leaf, 1, j] * directions[m, j]
        low += min(one, other)
        high += max(one, other)
    return low, high


@helper
def box_ranges(boxes: np.ndarray, leaf: int, columns: np.ndarray, group: int) -> tuple[Any, Any]:
    """``box_range`` on the directions ``columns[group]``, of shape (J, LANES), as two vectors."""
    low = high = broadcast(0.0)
    for j in range(columns.shape[1]):
        coefficients = load(columns, (group * columns.shape[1] + j) * LANES)
        one, other = coefficients * boxes[leaf, 0, j], coefficients * boxes[leaf, 1, j]
        low, high = low + minimum(one, other), high + maximum(one, other)
    return low, high


def project(columns: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """Projections (M, n) of a few curves, given as (J, n) scores, on (M, J) directions."""
    out = np.zeros((directions.shape[0], columns.shape[1]))
    _add_terms(columns, directions, (out,))
    return out


@kernel
def _add_terms(columns: np.ndarray, directions: np.ndarray, work: tuple[np.ndarray]) -> None:
    """Add the terms of each projection in the order of the components."""
    (out,) = work
    for m in range(directions.shape[0]):
        for j in range(columns.shape[0]):
            a = directions[m, j]
            for i in range(columns.shape[1]):
                out[m, i] += columns[j, i] * a


def project_in_batches(scores: np.ndarray, directions: np.ndarray) -> Iterator[np.ndarray]:
    """Projections of a few (n, J) scores, for so many directions at a time as fit the cache."""
    columns, step = np.ascontiguousarray(scores.T), max(2**16 // len(scores), 1)
    for first in range(0, len(directions), step):
        yield project(columns, directions[first : first + step])


def order_statistics(scores: np.ndarray, directions: np.ndarray, ranks: np.ndarray) -> np.ndarray:
    """(directions, *ranks.shape) projections of those ranks, counted from 0."""
    parts = project_in_batches(scores, directions)
    return np.concatenate([np.sort(part)[:, ranks] for part in parts])
