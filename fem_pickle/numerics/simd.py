"""Give Numba a SIMD vector type: several numbers, its *lanes*, that it treats as one.

LLVM's loop vectoriser does not keep blocks of such numbers in registers; a vector type does. An
array's shape sets the width of its rows: (n,) has plain numbers, (n, LANES) vectors of four
doubles, and (n, 2, LANES) vectors of eight. In float32 a row has twice as many lanes. So one
kernel, written with `load`, `store` and arithmetic, compiles for every width.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

from fem_pickle.base.arrays import Floats

LANES = 4


class _Lanes(types.Type):
    """This is Numba's type for a vector of `width` floats of 32 or 64 bits."""

    def __init__(self, width: int, bits: int = 64) -> None:
        self.width, self.bits = width, bits
        super().__init__(name=f"Lanes{width}x{bits}")

    @property
    def vector(self) -> Any:
        return ir.VectorType(ir.DoubleType() if self.bits == 64 else ir.FloatType(), self.width)


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    """This model tells Numba to represent the type as an LLVM vector."""

    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, kind.vector)


def aligned(count: int, wide: bool = False) -> Floats:
    """Return an uninitialised array of `count` vectors, none of which straddles a cache line.

    The shape is (count, LANES), or (count, 2, LANES) if `wide`.
    """
    raw = np.empty((count + 2) * LANES * (1 + wide))
    start, row = -raw.ctypes.data % 64 // raw.itemsize, (2, LANES) if wide else (LANES,)
    return raw[start : start + count * LANES * (1 + wide)].reshape(count, *row)


def _row_type(array: Any) -> Any:
    """Return Numba's type for one row of an array type: a vector, or a double if it is flat."""
    bits = array.dtype.bitwidth
    return types.float64 if array.ndim == 1 else _Lanes(LANES * (array.ndim - 1) * 64 // bits, bits)


def _broadcast(builder: Any, kind: _Lanes, value: Any) -> Any:
    """Emit code that copies a plain number into every lane. A vector passes unchanged."""
    if isinstance(value.type, ir.VectorType):
        return value
    if kind.bits == 32:
        value = builder.fptrunc(value, ir.FloatType())
    first = builder.insert_element(ir.Constant(kind.vector, None), value, ir.IntType(32)(0))
    mask = ir.Constant(ir.VectorType(ir.IntType(32), kind.width), None)
    return builder.shuffle_vector(first, first, mask)


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """Emit code for the pointer to a row, from the arguments (array, row)."""
    array = signature.args[0]
    data = context.make_array(array)(context, builder, arguments[0]).data
    rows = builder.bitcast(data, context.get_value_type(_row_type(array)).as_pointer())
    return builder.gep(rows, [arguments[1]])


@intrinsic
def load(_: Any, array: Any, row: Any) -> Any:
    """Return a row of a contiguous array as a vector, with no check of its bounds."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=8)

    return _row_type(array)(array, types.intp), generate


@intrinsic
def store(_: Any, array: Any, row: Any, value: Any) -> Any:
    """Write a vector into a row of a contiguous array, with no check of its bounds."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _address(context, builder, signature, arguments), align=8)
        return context.get_dummy_value()

    return types.none(array, types.intp, _row_type(array)), generate


@intrinsic
def zero_row(_: Any, array: Any) -> Any:
    """Return a vector of zeros, as wide as a row of the array."""
    kind = _row_type(array)
    return kind(array), lambda context, *_: ir.Constant(context.get_value_type(kind), None)


@intrinsic
def sqrt(_: Any, value: Any) -> Any:
    """Return the square root of each lane, or of a plain number."""

    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        kind = context.get_value_type(value)
        shape = f"v{value.width}f{value.bits}" if isinstance(value, _Lanes) else "f64"
        name = f"llvm.sqrt.{shape}"
        root = cgutils.get_or_insert_function(builder.module, ir.FunctionType(kind, [kind]), name)
        return builder.call(root, arguments)

    return value(value), generate


def _define(symbol: Callable[[Any, Any], Any], instruction: str) -> None:
    """Overload an operator for two vectors, or a vector and a number, as an LLVM instruction."""

    @intrinsic
    def apply(_: Any, left: Any, right: Any) -> Any:
        kind = left if isinstance(left, _Lanes) else right

        def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
            operands = [_broadcast(builder, kind, each) for each in arguments]
            return getattr(builder, instruction)(*operands, flags=("contract",))

        return kind(left, right), generate

    @overload(symbol)
    def choose(left, right):  # type: ignore[no-untyped-def]  # noqa: ANN001, ANN202
        # Numba requires this signature to equal the lambda's, which cannot be annotated.
        kinds = {left, right} - {types.float64}
        if len(kinds) == 1 and isinstance(kinds.pop(), _Lanes):
            return lambda left, right: apply(left, right)
        return None


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")
