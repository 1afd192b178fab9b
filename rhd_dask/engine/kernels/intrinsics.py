"""The numba type of a vector, and the means to define an operation on it as LLVM instructions."""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, register_model

from rhd_dask.engine.kernels.numba_private import (
    get_or_insert_function,
    target_features,
    unpack_tuple,
    voidptr_t,
)

LANES = 32
"""Numbers in a vector."""

INT32 = ir.IntType(32)


class Vector(types.Type):
    """The numba type of ``LANES`` values of one scalar type."""

    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"Vector({dtype})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        element = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, LANES))


def operation(result: Callable[..., Any]) -> Callable[[Callable[..., Any]], Any]:
    """Make ``emit(code, *arguments)`` callable from kernels; ``result`` maps their types to its."""

    def define(emit: Callable[..., Any]) -> Any:
        def typer(_: Any, *args: Any) -> Any:
            kinds = [types.unliteral(kind) for kind in args]

            def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
                operands = zip(kinds, unpack_tuple(builder, values[0]), strict=True)
                value = emit(Code(context, builder), *operands)
                return context.get_dummy_value() if value is None else value

            return result(*kinds)(types.StarArgTuple.from_types(kinds)), generate

        typer.__name__, typer.__doc__ = emit.__name__, emit.__doc__
        return intrinsic(typer)

    return define


Operand = tuple[Any, Any]
"""A numba type and an LLVM value."""


class Code:
    """Emits the LLVM instructions that several operations share."""

    def __init__(self, context: Any, builder: Any) -> None:
        self.context, self.builder = context, builder

    def vectors_in_registers(self, dtype: Any) -> int:
        """How many vectors of that type the processor's registers hold. Any more go to memory."""
        features = target_features(self.context)
        n_bytes = 32 * 64 if "+avx512f" in features else 16 * 32  # AVX2 and NEON have as many
        return n_bytes // (LANES * dtype.bitwidth // 8)

    def scalar(self, operand: Operand, dtype: Any = types.intp) -> Any:
        return self.context.cast(self.builder, operand[1], operand[0], dtype)

    def vector(self, operand: Operand, dtype: Any) -> Any:
        """An operand as a vector: itself, or a scalar cast and broadcast."""
        if isinstance(operand[0], Vector):
            return operand[1]
        return self.broadcast(self.scalar(operand, dtype))

    def broadcast(self, value: Any) -> Any:
        """A vector with one LLVM value in every lane."""
        empty = ir.VectorType(value.type, LANES)(ir.Undefined)
        return self.lanes(self.builder.insert_element(empty, value, INT32(0)), [0] * LANES)

    def lanes(self, vector: Any, which: list[int]) -> Any:
        return self.builder.shuffle_vector(vector, vector, ir.VectorType(INT32, len(which))(which))

    def array(self, operand: Operand) -> Any:
        return self.context.make_array(operand[0])(self.context, self.builder, operand[1])

    def address(self, array: Operand, index: Any) -> Any:
        return self.builder.gep(self.array(array).data, [index])

    def row(self, group: Operand, n_rows: Any, row: Any) -> Any:
        """The flat index of ``[group, row]`` in an array of shape (groups, n_rows, LANES)."""
        rows_before = self.builder.add(self.builder.mul(self.scalar(group), n_rows), row)
        return self.builder.mul(rows_before, row.type(LANES))

    def addresses(self, array: Operand, indices: Any) -> Any:
        """The vector of the addresses of ``array.flat[indices]``."""
        data = self.array(array).data
        pointers = self.builder.gep(data, [indices], source_etype=data.type.pointee)
        pointers.type = ir.VectorType(data.type, LANES)  # llvmlite expects scalar indices
        return pointers

    def load(self, array: Operand, index: Any) -> Any:
        """Load a vector from a flat index, which need not be aligned."""
        vector = self.context.get_value_type(Vector(array[0].dtype))
        address = self.builder.bitcast(self.address(array, index), vector.as_pointer())
        return self.builder.load(address, align=1)

    def store(self, array: Operand, index: Any, vector: Any) -> None:
        """Store a vector at a flat index, which need not be aligned."""
        address = self.builder.bitcast(self.address(array, index), vector.type.as_pointer())
        self.builder.store(vector, address, align=1)

    def call(self, name: str, result: Any, *args: Any) -> Any:
        """Call an LLVM intrinsic by name."""
        kind = ir.FunctionType(result, [arg.type for arg in args])
        function = get_or_insert_function(self.builder.module, kind, name)
        return self.builder.call(function, args)

    def prefetch(self, array: Operand, index: Any) -> None:
        """Ask for an element in the second-level cache. The index may lie outside the array."""
        address = self.builder.bitcast(self.address(array, index), voidptr_t)
        self.call("llvm.prefetch.p0", ir.VoidType(), address, INT32(0), INT32(2), INT32(1))

    def count(self, mask: Any) -> Any:
        """The number of set lanes in a mask."""
        bits = self.builder.bitcast(mask, ir.IntType(mask.type.count))
        return self.call("llvm.ctpop.i64", ir.IntType(64), self.builder.zext(bits, ir.IntType(64)))
