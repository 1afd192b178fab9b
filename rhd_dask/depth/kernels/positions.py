"""Projections in float32 with a proved error bound, for pruning. No result is taken from them.

A curve's *position* on a direction is ``float32(1 + (projection - floor) * scale)``, which never
falls as the projection rises. ``approximate`` computes it from centred float32 scores, and

    abs(approximation - position) <= radius * slope + intercept,

where ``radius`` is at least 1 and at least the norm of the centred scores. The right side is
infinite or NaN wherever the approximation could overflow, so a test that prunes must fail on NaN.

The bound: rounding the scores, the coefficients, the J sums and products (fused or not) and the
position itself errs by at most ``(J + 4) * 2**-24`` of ``radius * norm(coefficients) + |offset|``,
by Cauchy-Schwarz. ``J + 6`` is used, which also covers rounding in the bound and in adding it to
a value. The float64 sums err by at most ``(J + 2) * 2**-53`` of their terms, which matters only
for the centre's share, and a constant covers underflow.
"""

from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types

from rhd_dask.engine.kernels.intrinsics import INT32, LANES, Code, Operand, Vector, operation
from rhd_dask.engine.kernels.jit import kernel
from rhd_dask.engine.kernels.numba_private import alloca_once_value, for_range
from rhd_dask.engine.kernels.projection import LEAF
from rhd_dask.engine.kernels.vectors import aligned, broadcast, in_groups, lane_max, maximum, padded
from rhd_dask.fpca.kernels.blocks import Block

OCTET = 8
"""Directions that ``approximate`` serves at once."""

_RECIPROCAL_BITS = 0x7F000000  # less a float32's bits, those of its reciprocal to within 1/8
_FARTHEST = 1e30


class RoundedDirections(NamedTuple):
    """Directions, prepared for one block of curves and padded to a multiple of ``LANES``."""

    vectors: np.ndarray  # (M, J), not padded
    columns: np.ndarray  # (M / LANES, J, LANES) the same
    floor: np.ndarray
    scale: np.ndarray
    centring: np.ndarray  # (2, J) the centre of the scores, and a factor for each
    coefficients: np.ndarray  # (M / OCTET, J + 1, OCTET) float32, with the offset last
    slope: np.ndarray  # float32
    intercept: np.ndarray  # float32


def round_directions(
    boxes: np.ndarray, vectors: np.ndarray, floor: np.ndarray, scale: np.ndarray, origin: float = 1
) -> RoundedDirections:
    """Round directions for a block with these leaf boxes, whose medians give its centre and units.

    ``origin`` is the position of the floor.
    """
    n_components = vectors.shape[1]
    some = boxes[:: len(boxes) // 64 + 1] if len(boxes) else np.zeros((1, 2, n_components))
    centre = np.sort(some.mean(axis=1), axis=0)[len(some) // 2]
    unit = np.sort(np.abs(some - centre).max(axis=1), axis=0)[len(some) // 2].clip(1e-150) / 2
    rows, floor, scale = padded(vectors), padded(floor), padded(scale)
    with np.errstate(all="ignore"):
        offset = origin + (rows @ centre - floor) * scale
        terms = np.column_stack([rows * (unit * scale[:, None]), offset])
        norm, offset = np.linalg.norm(terms[:, :-1], axis=1), np.abs(offset)
        relative = (n_components + 6) * 2.0**-24 / (1 - n_components * 2.0**-23)
        centred = (n_components + 2) * 2.0**-51 * (np.abs(rows) @ np.abs(centre) + np.abs(floor))
        intercept = relative * offset + (centred + 1e-320) * scale + 2.0**-40
        # A finite radius is under 2**64, so no sum overflows on the other directions.
        intercept[~(norm + offset < 2.0**60)] = np.inf
        return RoundedDirections(
            np.array(vectors, order="C"),
            in_groups(rows, LANES),
            floor,
            scale,
            np.array([centre, 1 / unit]),
            in_groups(terms.astype(np.float32), OCTET),
            (relative * norm + 1e-30).astype(np.float32),
            intercept.astype(np.float32),
        )


@operation(lambda value, *_: Vector(types.float32) if isinstance(value, Vector) else types.float32)
def position_of(code: Code, projection: Operand, floor: Operand, scale: Operand) -> Any:
    """The position of a float64 projection, or of a vector of them."""
    builder, operands = code.builder, (floor, scale, (types.float64, ir.DoubleType()(1)))
    if isinstance(projection[0], Vector):
        least, factor, one = (code.vector(operand, types.float64) for operand in operands)
        result = ir.VectorType(ir.FloatType(), LANES)
    else:
        (least, factor, one), result = (value for _, value in operands), ir.FloatType()
    height = builder.fmul(builder.fsub(projection[1], least), factor)
    return builder.fptrunc(builder.fadd(height, one), result)


@operation(lambda *_: Vector(types.float32))
def round_group(
    code: Code,
    slot_scores: Operand,
    group: Operand,
    centring: Operand,
    out: Operand,
    out_group: Operand,
) -> Any:
    """Centre and round one group of scores into ``out[out_group]``, and return their radii."""
    builder, floats = code.builder, ir.VectorType(ir.FloatType(), LANES)
    n_components = builder.extract_value(code.array(slot_scores).shape, 1)
    squares = alloca_once_value(builder, floats([0] * LANES))
    with for_range(builder, n_components) as loop:
        source, target = (code.row(k, n_components, loop.index) for k in (group, out_group))
        centre, factor = (
            code.broadcast(builder.load(code.address(centring, index)))
            for index in (loop.index, builder.add(loop.index, n_components))
        )
        centred = builder.fmul(builder.fsub(code.load(slot_scores, source), centre), factor)
        rounded = builder.fptrunc(centred, floats)
        code.store(out, target, rounded)
        builder.store(builder.fadd(builder.load(squares), builder.fmul(rounded, rounded)), squares)
    total, one = builder.load(squares), floats([1] * LANES)
    total = builder.select(builder.fcmp_ordered(">", total, one), total, one)
    radius = code.call(f"llvm.sqrt.v{LANES}f32", floats, total)
    return builder.fmul(radius, floats([1 + 2.0**-10] * LANES))


@operation(lambda *_: types.void)
def approximate(
    code: Code,
    rounded: Operand,
    group: Operand,
    coefficients: Operand,
    octet: Operand,
    out: Operand,
    at: Operand,
) -> None:
    """Put the positions of ``rounded[group]`` on ``OCTET`` directions in ``out[:, at:]``."""
    builder = code.builder
    n_components = builder.extract_value(code.array(rounded).shape, 1)
    number = n_components.type
    first_term = builder.mul(code.scalar(octet), builder.add(n_components, number(1)))

    def term(j: Any, k: int) -> Any:
        index = builder.add(builder.mul(builder.add(first_term, j), number(OCTET)), number(k))
        return code.broadcast(builder.load(code.address(coefficients, index)))

    # Four consecutive octets fetch one group of the next leaf between them.
    ahead = code.row(group, n_components, builder.mul(n_components, number(LEAF // LANES)))
    first_step = builder.mul(builder.and_(code.scalar(octet), number(3)), n_components)
    width = builder.extract_value(code.array(out).shape, 1)
    # The sums may take half of the registers. With more, each step would go through memory.
    together = min(code.vectors_in_registers(types.float32) // 2, OCTET)
    for first in range(0, OCTET, together):
        totals = {
            k: alloca_once_value(builder, term(n_components, k))
            for k in range(first, first + together)
        }
        with for_range(builder, n_components) as loop:
            row = code.load(rounded, code.row(group, n_components, loop.index))
            if first == 0:
                step = builder.mul(builder.add(first_step, loop.index), number(LANES // 4))
                code.prefetch(rounded, builder.add(ahead, step))
            for k, total in totals.items():
                operands = row, term(loop.index, k), builder.load(total)
                builder.store(code.call(f"llvm.fmuladd.v{LANES}f32", row.type, *operands), total)
        for k, total in totals.items():
            index = builder.add(builder.mul(width, number(k)), code.scalar(at))
            code.store(out, index, builder.load(total))


@operation(lambda position, _: Vector(types.int32) if isinstance(position, Vector) else types.int32)
def bin_of(code: Code, position: Operand, n_bins: Operand) -> Any:
    """The bin of float32 positions, from 0 (the greatest) to ``n_bins`` (1 and below, or NaN).

    It is about ``n_bins / position``, which spreads light and heavy tails alike over the bins,
    and never rises with the position. The reciprocal is linear between powers of two.
    """
    builder, value, factor = code.builder, position[1], code.scalar(n_bins, types.float32)
    least, most, mirror = factor.type(1), factor.type(_FARTHEST), INT32(_RECIPROCAL_BITS)
    if isinstance(position[0], Vector):
        factor, least, most, mirror = map(code.broadcast, (factor, least, most, mirror))
    value = builder.select(builder.fcmp_ordered(">", value, least), value, least)
    value = builder.select(builder.fcmp_ordered("<", value, most), value, most)
    reciprocal = builder.bitcast(
        builder.sub(mirror, builder.bitcast(value, mirror.type)), value.type
    )
    return builder.fptosi(builder.fmul(reciprocal, factor), mirror.type)


def tolerance(n_bins: int) -> np.float32:
    """The error allowed in a position that is binned: an eighth of the narrowest bin, or less."""
    return np.float32(0.25 / max(n_bins, 1024))


def bin_floors(n_bins: int) -> np.ndarray:
    """For each bin, a float32 position that all its members exceed."""
    ends = (np.arange(1, n_bins + 2) / n_bins * (1 + 2.0**-20)).astype(np.float32)
    floors = (_RECIPROCAL_BITS - ends.view(np.int32)).view(np.float32)
    floors[-1] = -np.inf
    return floors


class RoundedBlock(NamedTuple):
    """The centred scores of a block in float32, and the radii that the error bound needs."""

    slot_scores: np.ndarray  # (slots / LANES, J, LANES) float32
    radius: np.ndarray  # (leaves,) float32, the greatest in each leaf


def round_block(block: Block, directions: RoundedDirections) -> RoundedBlock:
    """The block in float32, centred as ``directions`` expect."""
    out = RoundedBlock(aligned(block.slot_scores.shape), np.empty(len(block.boxes), np.float32))
    _round_leaves(block.slot_scores, block.starts, directions.centring, out)
    return out


@kernel
def _round_leaves(
    slot_scores: np.ndarray, starts: np.ndarray, centring: np.ndarray, out: RoundedBlock
) -> None:
    """Centre and round each leaf's scores, and note their greatest radius."""
    for leaf in range(len(starts) - 1):
        radius = broadcast(np.float32(0))
        for group in range(starts[leaf] // LANES, starts[leaf + 1] // LANES):
            radius = maximum(
                round_group(slot_scores, group, centring, out.slot_scores, group), radius
            )
        out.radius[leaf] = lane_max(radius)
