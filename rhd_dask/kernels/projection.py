"""The one definition of a projection: ``((x0*a0 + x1*a1) + x2*a2) + ...`` in float64.

Rounding is monotone, so the same sum taken at a corner of a box bounds the projection of every
point inside it, with no safety margin.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from rhd_dask.kernels.jit import helper, kernel

LANES = 32
"""Curves that are projected together, in vector registers."""

LEAF = 384
"""The most curves in a leaf; a multiple of ``LANES``."""


@intrinsic
def _project_lanes(
    _: Any, points: Any, group: Any, directions: Any, m: Any, out: Any, at: Any
) -> Any:
    """``out[at : at + LANES] = directions[m] @ points[group]``.

    Written as LLVM vectors because the auto-vectorizer keeps the running sum in memory when the
    number of components is not a constant. LLVM lowers them to what the processor has.
    """

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        source, coefficients, target = (
            context.make_array(signature.args[k])(context, builder, args[k]) for k in (0, 2, 4)
        )
        vector = ir.VectorType(ir.DoubleType(), LANES)
        n_components = builder.extract_value(coefficients.shape, 1)
        rows = builder.bitcast(source.data, vector.as_pointer())
        first_row, first_coefficient = (builder.mul(args[k], n_components) for k in (1, 3))

        def term(j: Any) -> Any:
            row = builder.load(builder.gep(rows, [builder.add(first_row, j)]), align=8)
            a = builder.load(builder.gep(coefficients.data, [builder.add(first_coefficient, j)]))
            one = builder.insert_element(vector(ir.Undefined), a, ir.IntType(32)(0))
            spread = ir.VectorType(ir.IntType(32), LANES)([0] * LANES)
            return builder.fmul(row, builder.shuffle_vector(one, one, spread))

        total = cgutils.alloca_once_value(builder, term(n_components.type(0)))
        with cgutils.for_range(builder, n_components, start=n_components.type(1)) as loop:
            builder.store(builder.fadd(builder.load(total), term(loop.index)), total)
        address = builder.bitcast(builder.gep(target.data, [args[5]]), vector.as_pointer())
        builder.store(builder.load(total), address, align=8)
        return context.get_dummy_value()

    return types.void(points, types.intp, directions, types.intp, out, types.intp), generate


@helper
def project_leaf(
    points: np.ndarray, first: int, last: int, directions: np.ndarray, m: int, out: np.ndarray
) -> None:
    """Project slots ``first`` to ``last`` of a packed block on direction ``m``, into ``out``."""
    for group in range(first // LANES, last // LANES):
        _project_lanes(points, group, directions, m, out, group * LANES - first)  # type: ignore[call-arg]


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
def bin_of(value: float, floor: float, scale: float, n_bins: int) -> int:
    """A bin from 0 (the greatest values) to ``n_bins`` (``floor`` and below).

    The map ``n_bins / (1 + scale * (value - floor))`` never rises with the value, even after
    rounding, and spreads light and heavy tails alike over the bins.
    """
    excess = np.float32((value - floor) * scale)
    excess = excess if excess > 0 else np.float32(0)
    return np.int32(np.float32(n_bins) / (np.float32(1) + excess))  # type: ignore[return-value]


@kernel
def project(columns: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """Projections (M, n) of a few curves, given as (J, n) scores, on (M, J) directions."""
    out = np.zeros((directions.shape[0], columns.shape[1]))
    for m in range(directions.shape[0]):
        for j in range(columns.shape[0]):
            a = directions[m, j]
            for i in range(columns.shape[1]):
                out[m, i] += columns[j, i] * a
    return out


def in_batches(scores: np.ndarray, directions: np.ndarray) -> Iterator[np.ndarray]:
    """Projections of a few (n, J) scores, for so many directions at a time as fit the cache."""
    columns, step = np.ascontiguousarray(scores.T), max(2**16 // len(scores), 1)
    for first in range(0, len(directions), step):
        yield project(columns, directions[first : first + step])


def order_statistics(scores: np.ndarray, directions: np.ndarray, ranks: np.ndarray) -> np.ndarray:
    """(directions, *ranks.shape) projections of those ranks, counted from 0."""
    parts = in_batches(scores, directions)
    return np.concatenate([np.partition(part, ranks.ravel())[:, ranks] for part in parts])
