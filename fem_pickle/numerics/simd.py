"""Four or eight doubles that Numba treats as one number, so that arithmetic on them is SIMD.

LLVM's loop vectoriser does not keep blocks of such numbers in registers; a vector type does. An
array's type tells its width: a row of shape (LANES,) is one such number, and so is a row of shape
(2, LANES). In single precision a row holds twice as many.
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
    def __init__(self, width: int, bits: int = 64) -> None:
        self.width, self.bits = width, bits
        super().__init__(name=f"Lanes{width}x{bits}")

    @property
    def vector(self) -> Any:
        return ir.VectorType(ir.DoubleType() if self.bits == 64 else ir.FloatType(), self.width)


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, kind.vector)


def aligned(count: int, wide: bool = False) -> Floats:
    """An uninitialised array of `count` rows, which never straddle cache lines."""
    raw = np.empty((count + 2) * LANES * (1 + wide))
    start, row = -raw.ctypes.data % 64 // raw.itemsize, (2, LANES) if wide else (LANES,)
    return raw[start : start + count * LANES * (1 + wide)].reshape(count, *row)


def _row_type(array: Any) -> Any:
    bits = array.dtype.bitwidth
    return types.float64 if array.ndim == 1 else _Lanes(LANES * (array.ndim - 1) * 64 // bits, bits)


def _broadcast(builder: Any, kind: _Lanes, value: Any) -> Any:
    if isinstance(value.type, ir.VectorType):
        return value
    if kind.bits == 32:
        value = builder.fptrunc(value, ir.FloatType())
    first = builder.insert_element(ir.Constant(kind.vector, None), value, ir.IntType(32)(0))
    mask = ir.Constant(ir.VectorType(ir.IntType(32), kind.width), None)
    return builder.shuffle_vector(first, first, mask)


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    array = signature.args[0]
    data = context.make_array(array)(context, builder, arguments[0]).data
    rows = builder.bitcast(data, context.get_value_type(_row_type(array)).as_pointer())
    return builder.gep(rows, [arguments[1]])


@intrinsic
def load(_: Any, array: Any, row: Any) -> Any:
    """A row of a contiguous array; of a flat one, a plain number. Unchecked."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=8)

    return _row_type(array)(array, types.intp), generate


@intrinsic
def store(_: Any, array: Any, row: Any, value: Any) -> Any:
    """Write a row of a contiguous array. Unchecked."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _address(context, builder, signature, arguments), align=8)
        return context.get_dummy_value()

    return types.none(array, types.intp, _row_type(array)), generate


@intrinsic
def zero_row(_: Any, array: Any) -> Any:
    """Zero in each of an array's lanes."""
    kind = _row_type(array)
    return kind(array), lambda context, *_: ir.Constant(context.get_value_type(kind), None)


@intrinsic
def sqrt(_: Any, value: Any) -> Any:
    """The square root in each lane, or of a plain number."""

    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        kind = context.get_value_type(value)
        shape = f"v{value.width}f{value.bits}" if isinstance(value, _Lanes) else "f64"
        name = f"llvm.sqrt.{shape}"
        root = cgutils.get_or_insert_function(builder.module, ir.FunctionType(kind, [kind]), name)
        return builder.call(root, arguments)

    return value(value), generate


def _define(symbol: Callable[[Any, Any], Any], instruction: str) -> None:
    """An operator between lanes, or between lanes and a plain number."""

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
