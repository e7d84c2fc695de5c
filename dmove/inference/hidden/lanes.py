"""Eight numbers that compiled code adds and multiplies as one, so that a pass over a track serves eight coefficients.

Numba vectorises only long loops over arrays, and the chain's loops jump from cell to cell. So this gives it LLVM's own
vector type, which every processor supports. Numba's cache misses changes here: clear it after editing this file.
"""

import operator
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, overload, register_model

from dmove.inference.arrays import Floats

LANES = 8
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)


class _Lanes(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Lanes")


_LANES = _Lanes()


@register_model(_Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


def zeros(rows: int) -> Floats:
    """An array of rows by lanes, placed so that no row straddles two cache lines."""
    memory = np.zeros((rows + 1) * LANES)
    start = -memory.ctypes.data // 8 % LANES
    return memory[start : start + rows * LANES].reshape(rows, LANES)


def _row(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    first = builder.mul(arguments[1], arguments[1].type(LANES))
    return builder.bitcast(builder.gep(data, [first]), _VECTOR.as_pointer())


@intrinsic
def load(_: Any, array: Any, row: Any) -> Any:
    """One row of an array from `zeros`."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_row(context, builder, signature, arguments), align=8)

    return _LANES(array, types.intp), emit


@intrinsic
def store(_: Any, array: Any, row: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[2], _row(context, builder, signature, arguments), align=8)

    return types.none(array, types.intp, _LANES), emit


@intrinsic
def every(_: Any, value: Any) -> Any:
    """The same number in each lane."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector = _VECTOR(None)
        for lane in range(LANES):
            vector = builder.insert_element(vector, arguments[0], ir.IntType(32)(lane))
        return vector

    return _LANES(types.float64), emit


def _extreme(comparison: str) -> Any:
    @intrinsic
    def extreme(_: Any, value: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            best, *others = (builder.extract_element(arguments[0], ir.IntType(32)(lane)) for lane in range(LANES))
            for other in others:
                best = builder.select(builder.fcmp_ordered(comparison, other, best), other, best)
            return best

        return types.float64(_LANES), emit

    return extreme


least, most = _extreme("<"), _extreme(">")


def _define(function: Any, instruction: str) -> None:
    @intrinsic
    def apply(_: Any, left: Any, right: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return getattr(builder, instruction)(*arguments, flags=["contract"])

        return _LANES(_LANES, _LANES), emit

    def applied(left: Any, right: Any) -> Any:
        return apply(left, right)

    @overload(function, jit_options={"forceinline": True, "no_cpython_wrapper": True, "no_cfunc_wrapper": True})
    def _(left: Any, right: Any) -> Any:
        return applied if left == right == _LANES else None


for _function, _instruction in [
    (operator.add, "fadd"),
    (operator.sub, "fsub"),
    (operator.mul, "fmul"),
    (operator.truediv, "fdiv"),
]:
    _define(_function, _instruction)
