"""Eight numbers that compiled code adds and multiplies as one.

Numba vectorises only long, plain loops over arrays, and never exp or log. So this gives it LLVM's own vector type,
which every processor supports. Numba's cache misses changes here: clear it after editing this file.
"""

import math
import operator
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, overload, register_model

from dmove.inference.arrays import Floats

LANES = 8
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_BITS = ir.VectorType(ir.IntType(64), LANES)
_FRACTION_BITS = 52
LEAST_LOG = -700.0  # Numbers that underflow are many times slower.


class _Lanes(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Lanes")


_LANES = _Lanes()


@register_model(_Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


def zeros(rows: int, dtype: type[np.floating] = np.float64) -> Floats:
    """An array of rows by lanes, placed so that no row straddles two cache lines."""
    memory = np.zeros((rows + 1) * LANES, dtype)
    start = -memory.ctypes.data // memory.itemsize % LANES
    return memory[start : start + rows * LANES].reshape(rows, LANES)


def _row(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    first = builder.mul(arguments[1], arguments[1].type(LANES))
    return builder.bitcast(
        builder.gep(data, [first]), ir.VectorType(context.get_data_type(signature.args[0].dtype), LANES).as_pointer()
    )


@intrinsic
def load(_: Any, array: Any, row: Any) -> Any:
    """One row of an array from `zeros`, in double precision."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        value = builder.load(_row(context, builder, signature, arguments), align=4)
        return value if value.type == _VECTOR else builder.fpext(value, _VECTOR)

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


@intrinsic
def gather(_: Any, values: Any, places: Any, row: Any) -> Any:
    """values[places[row]], where `places` is an array of rows by lanes."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        source, index = (context.make_array(signature.args[n])(context, builder, arguments[n]).data for n in (0, 1))
        index, vector = builder.gep(index, [builder.mul(arguments[2], arguments[2].type(LANES))]), _VECTOR(None)
        for lane in map(ir.IntType(32), range(LANES)):
            value = builder.load(builder.gep(source, [builder.load(builder.gep(index, [lane]))]))
            vector = builder.insert_element(vector, value, lane)
        return vector

    return _LANES(values, places, types.intp), emit


@intrinsic
def total(_: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        parts = [builder.extract_element(arguments[0], ir.IntType(32)(lane)) for lane in range(LANES)]
        while len(parts) > 1:
            parts = list(map(builder.fadd, parts[::2], parts[1::2]))
        return parts[0]

    return types.float64(_LANES), emit


def _larger(builder: Any, left: Any, right: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", left, right), left, right)


@intrinsic
def larger(_: Any, left: Any, right: Any) -> Any:
    return _LANES(_LANES, _LANES), lambda context, builder, signature, arguments: _larger(builder, *arguments)


def _polynomial(builder: Any, x: Any, coefficients: list[float]) -> Any:
    """The coefficients are from the constant up."""
    value = _VECTOR(coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        value = builder.fadd(builder.fmul(value, x, flags=["contract"]), _VECTOR(coefficient), flags=["contract"])
    return value


@intrinsic
def exp(_: Any, value: Any) -> Any:
    """To a relative 1e-11, for x under 700. It is 2^k exp(r), where x = k log 2 + r and |r| < 0.35."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        x = _larger(builder, arguments[0], _VECTOR(LEAST_LOG))
        rounder = 1.5 * 2.0**_FRACTION_BITS  # Adding this leaves the nearest whole number in the lowest bits.
        shifted = _polynomial(builder, x, [rounder, 1 / math.log(2)])
        whole = builder.fmul(builder.fsub(shifted, _VECTOR(rounder)), _VECTOR(math.log(2)), flags=["contract"])
        rest = builder.fsub(x, whole, flags=["contract"])
        series = _polynomial(builder, rest, [1 / math.factorial(power) for power in range(10)])
        exponent = builder.shl(builder.bitcast(shifted, _BITS), _BITS(_FRACTION_BITS))
        return builder.bitcast(builder.add(builder.bitcast(series, _BITS), exponent), _VECTOR)

    return _LANES(_LANES), emit


@intrinsic
def log(_: Any, value: Any) -> Any:
    """To 1e-12, for x = 2^k m with m within a factor sqrt(2) of one: k log 2 + 2 artanh((m - 1) / (m + 1))."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        bits, shift = builder.bitcast(arguments[0], _BITS), _BITS(_FRACTION_BITS)
        k = builder.ashr(builder.sub(bits, _BITS(int(np.sqrt(0.5).view(np.int64)))), shift)
        m = builder.bitcast(builder.sub(bits, builder.shl(k, shift)), _VECTOR)
        ratio = builder.fdiv(builder.fsub(m, _VECTOR(1.0)), builder.fadd(m, _VECTOR(1.0)))
        series = _polynomial(builder, builder.fmul(ratio, ratio), [2 / power for power in range(1, 15, 2)])
        whole = builder.sitofp(builder.trunc(k, ir.VectorType(ir.IntType(32), LANES)), _VECTOR)
        return builder.fadd(builder.fmul(whole, _VECTOR(math.log(2))), builder.fmul(ratio, series))

    return _LANES(_LANES), emit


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
