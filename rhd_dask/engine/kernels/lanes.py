"""Giving each of ``LANES`` curves a vector lane, from a panel that has a curve to a row."""

from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types

from rhd_dask.engine.kernels.intrinsics import INT32, LANES, Code, Operand, operation
from rhd_dask.engine.kernels.jit import read_only, subroutine

RUN = 64
"""Points that are put in lanes at a time. In float64 they take half of a small first cache."""

SIDE = 8
"""Of the squares that are transposed in registers."""


class Rows(NamedTuple):
    """A panel of either type, so that a kernel is compiled once for both. The other is empty."""

    single: np.ndarray
    double: np.ndarray

    @classmethod
    def of(cls, panel: np.ndarray) -> "Rows":
        if panel.dtype == np.float32:
            return cls(read_only(panel), read_only(np.empty((0, 0))))
        return cls(read_only(np.empty((0, 0), np.float32)), read_only(np.asarray(panel, float)))


def load_row(code: Code, array: Operand, index: Any) -> Any:
    """``array.flat[index : index + SIDE]``."""
    vector = ir.VectorType(code.context.get_value_type(array[0].dtype), SIDE)
    address = code.builder.bitcast(code.address(array, index), vector.as_pointer())
    return code.builder.load(address, align=1)


def transposed(code: Code, rows: list[Any]) -> list[Any]:
    """The columns of ``SIDE`` vectors of ``SIDE`` values, in three rounds of interleaving."""
    half, indices = SIDE // 2, ir.VectorType(INT32, SIDE)
    masks = [indices([start + k // 2 + k % 2 * SIDE for k in range(SIDE)]) for start in (0, half)]
    for _ in range(SIDE.bit_length() - 1):
        pairs = zip(rows[:half], rows[half:], strict=True)
        rows = [code.builder.shuffle_vector(*pair, mask) for pair in pairs for mask in masks]
    return rows


@operation(lambda *_: types.void)
def _move_square(
    code: Code,
    curves: Operand,
    rows: Operand,
    first: Operand,
    column: Operand,
    out: Operand,
    at: Operand,
) -> None:
    """``out.flat[at + k * LANES + i] = curves[rows[first + i], column + k]``, as float64."""
    builder, width = code.builder, code.builder.extract_value(code.array(curves).shape, 1)
    number, loaded = width.type, []
    for i in range(SIDE):
        row = builder.load(code.address(rows, builder.add(code.scalar(first), number(i))))
        index = builder.add(builder.mul(builder.zext(row, number), width), code.scalar(column))
        loaded.append(load_row(code, curves, index))
    for k, values in enumerate(transposed(code, loaded)):
        if curves[0].dtype == types.float32:
            values = builder.fpext(values, ir.VectorType(ir.DoubleType(), SIDE))
        code.store(out, builder.add(code.scalar(at), number(k * LANES)), values)


@subroutine
def put_in_lanes(
    curves: Rows,
    rows: np.ndarray,
    first_row: int,
    points: np.ndarray,
    first: int,
    last: int,
    out: np.ndarray,
    at: int,
) -> None:
    """Put ``curves[rows[first_row:][:LANES]][:, points[first:last]].T`` in ``out``.

    ``rows`` and ``points`` are uint32. ``out`` is float64, and is filled from its vector ``at`` on.
    """
    (single, double), k = curves, first
    while k < last:
        is_run = k + SIDE <= last
        if is_run:
            for step in range(1, SIDE):
                is_run &= points[np.uint64(k + step)] == points[np.uint64(k)] + step
        point, place = points[np.uint64(k)], (at + k - first) * LANES
        if is_run:
            for lane in range(0, LANES, SIDE):
                if len(single):
                    _move_square(single, rows, first_row + lane, point, out, place + lane)
                else:
                    _move_square(double, rows, first_row + lane, point, out, place + lane)
            k += SIDE
        else:
            for lane in range(LANES):
                row = rows[np.uint64(first_row + lane)]
                out.flat[place + lane] = single[row, point] if len(single) else double[row, point]
            k += 1
