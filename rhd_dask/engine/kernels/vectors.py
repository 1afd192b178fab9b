"""Vectors of ``LANES`` numbers, for kernels that numba's auto-vectorizer cannot handle.

They are generic LLVM vectors, which LLVM lowers to what the processor has. ``+ - * & >> < <= > >=``
work lane by lane, and a scalar operand takes the type of the vector. Arrays are indexed as if
flattened, without bounds checks.

``padded``, ``in_groups`` and ``aligned`` lay arrays out for these vectors. Kernels get their
buffers from NumPy, since allocating in a kernel is slow to compile. The buffers are passed inside a
tuple, which keeps them writable.
"""

import math
import operator
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import lower_builtin, type_callable

from rhd_dask.engine.kernels.intrinsics import INT32, LANES, Code, Operand, Vector, operation
from rhd_dask.engine.kernels.numba_private import target_features

_EVERY_LANE = ir.VectorType(ir.IntType(1), LANES)([1] * LANES)


def _define_operator(function: Any, on_floats: str, on_integers: str) -> None:
    """Give a Python operator its LLVM instruction, or comparison, on floats and on integers."""
    compares = not on_floats.isalpha()

    @type_callable(function)
    def _(context: Any) -> Any:
        def typer(left: Any, right: Any) -> Any:
            if isinstance(left, Vector) and (right == left or isinstance(right, types.Number)):
                return Vector(types.boolean) if compares else left
            return None

        return typer

    @lower_builtin(function, Vector, Vector)
    @lower_builtin(function, Vector, types.Number)
    def _(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        dtype = signature.args[0].dtype
        right = Code(context, builder).vector((signature.args[1], args[1]), dtype)
        floats = isinstance(dtype, types.Float)
        if compares:
            compare = builder.fcmp_ordered if floats else builder.icmp_signed
            return compare(on_floats, args[0], right)
        return getattr(builder, on_floats if floats else on_integers)(args[0], right)


for _function, *_names in [
    (operator.add, "fadd", "add"),
    (operator.sub, "fsub", "sub"),
    (operator.mul, "fmul", "mul"),
    (operator.and_, "none", "and_"),
    (operator.rshift, "none", "ashr"),
    (operator.lt, "<", "<"),
    (operator.le, "<=", "<="),
    (operator.gt, ">", ">"),
    (operator.ge, ">=", ">="),
]:
    _define_operator(_function, *_names)


@operation(lambda array, index: Vector(array.dtype))
def load(code: Code, array: Operand, index: Operand) -> Any:
    """``array.flat[index : index + LANES]``."""
    return code.load(array, code.scalar(index))


@operation(lambda *_: types.void)
def store(code: Code, array: Operand, index: Operand, values: Operand) -> None:
    """Set ``array.flat[index : index + LANES]``."""
    code.store(array, code.scalar(index), code.vector(values, array[0].dtype))


@operation(lambda *_: types.void)
def store_bits(code: Code, array: Operand, index: Operand, mask: Operand) -> None:
    """Put a mask in a uint8 array from ``index`` on, eight lanes to an element."""
    code.store(array, code.scalar(index), code.builder.bitcast(mask[1], ir.IntType(LANES)))


@operation(lambda *_: types.void)
def prefetch(code: Code, array: Operand, index: Operand) -> None:
    """Ask for ``array.flat[index]`` in the cache. The index may lie outside the array."""
    code.prefetch(array, code.scalar(index))


@operation(Vector)
def broadcast(code: Code, value: Operand) -> Any:
    """A vector with one value in every lane."""
    return code.broadcast(value[1])


@operation(lambda: Vector(types.int32))
def lane_numbers(code: Code) -> Any:
    """``np.arange(LANES)``."""
    return ir.VectorType(INT32, LANES)(list(range(LANES)))


@operation(lambda _: Vector(types.float32))
def to_float32(code: Code, values: Operand) -> Any:
    """Float64 values, rounded."""
    return code.builder.fptrunc(values[1], ir.VectorType(ir.FloatType(), LANES))


@operation(lambda _: Vector(types.int32))
def to_int32(code: Code, values: Operand) -> Any:
    """Floats that lie in the range of int32, truncated."""
    return code.builder.fptosi(values[1], ir.VectorType(INT32, LANES))


@operation(lambda mask, chosen, other: chosen if isinstance(chosen, Vector) else other)
def where(code: Code, mask: Operand, chosen: Operand, other: Operand) -> Any:
    """As ``np.where``. One of the two choices may be a scalar."""
    dtype = (chosen if isinstance(chosen[0], Vector) else other)[0].dtype
    return code.builder.select(mask[1], code.vector(chosen, dtype), code.vector(other, dtype))


@operation(lambda values, _: values)
def maximum(code: Code, values: Operand, other: Operand) -> Any:
    """The greater of two floats; ``other`` where either is NaN."""
    right = code.vector(other, values[0].dtype)
    return code.builder.select(code.builder.fcmp_ordered(">", values[1], right), values[1], right)


@operation(lambda values, _: values)
def minimum(code: Code, values: Operand, other: Operand) -> Any:
    """The lesser of two floats; ``other`` where either is NaN."""
    right = code.vector(other, values[0].dtype)
    return code.builder.select(code.builder.fcmp_ordered("<", values[1], right), values[1], right)


def _without_choice(name: str, docstring: str) -> Any:
    def emit(code: Code, one: Operand, other: Operand) -> Any:
        kind = one[1].type
        suffix = f"v{LANES}f{one[0].dtype.bitwidth}" if isinstance(one[0], Vector) else None
        return code.call(f"llvm.{name}.{suffix or kind.intrinsic_name}", kind, one[1], other[1])

    emit.__name__, emit.__doc__ = name, docstring
    return operation(lambda one, other: one if one == other else None)(emit)


# For ``a[k] = fmin(a[k], x)``, in this order. LLVM makes a masked store of a choice between the
# two, which takes several times as long on AMD's processors.
fmin = _without_choice("minnum", "As ``np.fmin``, of two floats or vectors of one type.")
fmax = _without_choice("maxnum", "As ``np.fmax``, of two floats or vectors of one type.")


@operation(lambda values, *_: values)
def multiply_add(code: Code, values: Operand, factor: Operand, term: Operand) -> Any:
    """``values * factor + term`` in float32, fused where that is faster. For approximations."""
    others = (code.vector(operand, types.float32) for operand in (factor, term))
    return code.call(f"llvm.fmuladd.v{LANES}f32", values[1].type, values[1], *others)


@operation(lambda values: values)
def absolute(code: Code, values: Operand) -> Any:
    """The magnitude of floats."""
    return code.call(f"llvm.fabs.v{LANES}f{values[0].dtype.bitwidth}", values[1].type, values[1])


@operation(lambda values: values)
def sqrt(code: Code, values: Operand) -> Any:
    """The square root of floats."""
    return code.call(f"llvm.sqrt.v{LANES}f{values[0].dtype.bitwidth}", values[1].type, values[1])


@operation(lambda values: values.dtype)
def lane_sum(code: Code, values: Operand) -> Any:
    """The sum of int32 lanes."""
    return code.call(f"llvm.vector.reduce.add.v{LANES}i32", INT32, values[1])


@operation(lambda values: values)
def running_sum(code: Code, values: Operand) -> Any:
    """``np.cumsum`` of int32 lanes."""
    total, zeros = values[1], values[1].type(None)
    for step in (1 << k for k in range(LANES.bit_length() - 1)):
        shifted = total.type([lane - step if lane >= step else LANES for lane in range(LANES)])
        total = code.builder.add(total, code.builder.shuffle_vector(total, zeros, shifted))
    return total


@operation(lambda values: values.dtype)
def lane_max(code: Code, values: Operand) -> Any:
    """The greatest of floats, none of which may be NaN."""
    builder, rest = code.builder, values[1]
    while (size := rest.type.count) > 1:
        one, other = (code.lanes(rest, [*range(k, k + size // 2)]) for k in (0, size // 2))
        rest = builder.select(builder.fcmp_ordered(">", one, other), one, other)
    return builder.extract_element(rest, INT32(0))


@operation(lambda _: types.int64)
def bits(code: Code, mask: Operand) -> Any:
    """An integer whose bit k is lane k of the mask."""
    return code.builder.zext(code.builder.bitcast(mask[1], ir.IntType(LANES)), ir.IntType(64))


@operation(lambda _: types.int64)
def lowest_bit(code: Code, number: Operand) -> Any:
    """The place of the lowest set bit."""
    return code.call("llvm.cttz.i64", ir.IntType(64), code.scalar(number), ir.IntType(1)(0))


@operation(lambda array, _: Vector(array.dtype))
def gather(code: Code, array: Operand, indices: Operand) -> Any:
    """``array.flat[indices]``, for int32 indices."""
    result = code.context.get_value_type(Vector(array[0].dtype))
    name = f"llvm.masked.gather.v{LANES}{result.element.intrinsic_name}.v{LANES}p0"
    pointers = code.addresses(array, indices[1])
    return code.call(name, result, pointers, INT32(1), _EVERY_LANE, result(ir.Undefined))


@operation(lambda *_: types.void)
def scatter(code: Code, array: Operand, indices: Operand, values: Operand) -> None:
    """Set ``array.flat[indices]``, for int32 indices."""
    name = f"llvm.masked.scatter.v{LANES}{values[1].type.element.intrinsic_name}.v{LANES}p0"
    pointers = code.addresses(array, indices[1])
    code.call(name, ir.VoidType(), values[1], pointers, INT32(1), _EVERY_LANE)


@operation(lambda *_: types.intp)
def append(code: Code, array: Operand, size: Operand, values: Operand, mask: Operand) -> Any:
    """Put the chosen 32-bit values at ``array.flat[size:]`` and return the new size.

    It may overwrite up to ``LANES`` elements. LLVM's generic compressing store branches on every
    lane without AVX-512, and is microcoded on some processors with it.
    """
    builder, end = code.builder, code.scalar(size)
    features = target_features(code.context)
    if "+avx2" not in features:
        for lane in map(INT32, range(LANES)):
            builder.store(builder.extract_element(values[1], lane), code.address(array, end))
            end = builder.add(end, builder.zext(builder.extract_element(mask[1], lane), end.type))
        return end
    width, compress = (16, _compress_16) if "+avx512f" in features else (8, _compress_8)
    for first in range(0, LANES, width):
        part, chosen = (code.lanes(v[1], [*range(first, first + width)]) for v in (values, mask))
        code.store(array, end, compress(code, part, chosen))
        end = builder.add(end, code.count(chosen))
    return end


def _compress_16(code: Code, values: Any, chosen: Any) -> Any:
    name = f"llvm.x86.avx512.mask.compress.v16{values.type.element.intrinsic_name}"
    return code.call(name, values.type, values, values, chosen)


def _compress_8(code: Code, values: Any, chosen: Any) -> Any:
    """AVX2 has only a permutation, so each of the 256 masks has its order in a table."""
    builder, byte, numbers = code.builder, ir.IntType(8), ir.VectorType(INT32, 8)
    is_chosen = np.arange(256)[:, None] >> np.arange(8) & 1
    orders = np.argsort(-is_chosen, kind="stable").astype(np.uint8).tobytes()
    table = code.context.insert_const_bytes(builder.module, orders)
    rows = builder.bitcast(table, ir.VectorType(byte, 8).as_pointer())
    row = builder.gep(rows, [builder.zext(builder.bitcast(chosen, byte), INT32)])
    order = builder.zext(builder.load(row, align=1), numbers)
    return code.call("llvm.x86.avx2.permd", numbers, builder.bitcast(values, numbers), order)


def padded(values: np.ndarray, fill: float = 0) -> np.ndarray:
    """A copy whose first axis is extended to a multiple of ``LANES``."""
    padding = np.full((-len(values) % LANES, *values.shape[1:]), fill, values.dtype)
    return np.concatenate([values, padding])


def in_groups(rows: np.ndarray, size: int) -> np.ndarray:
    """(rows / size, columns, size) from (rows, columns)."""
    return rows.reshape(-1, size, rows.shape[1]).transpose(0, 2, 1).copy()


def aligned(shape: tuple[int, ...], dtype: Any = np.float32) -> np.ndarray:
    """An empty array that starts on a cache line, so that no vector straddles two."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.empty(size + 64, np.uint8)
    return raw[-raw.ctypes.data % 64 :][:size].view(dtype).reshape(shape)
