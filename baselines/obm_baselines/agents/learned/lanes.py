"""Eight float32 numbers as one value of compiled code, so that each operation is one instruction.

numba vectorises only long inner loops, and the network's are eight channels long. Outside
compiled code a value is a NumPy array of eight, and every function here still works.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

from obm_gym.compiled import helper

LANES = 8
_FLOATS, _INTEGERS = (ir.VectorType(each, LANES) for each in (ir.FloatType(), ir.IntType(32)))
_LN2 = math.log(2)
inner: Any = partial(helper, forceinline=True)


class _Lanes(types.Type):
    pass


_LANES = _Lanes("lanes")
register_model(_Lanes)(lambda manager, kind: models.PrimitiveModel(manager, kind, _FLOATS))


def load(array: np.ndarray, row: int, column: int) -> Any:
    """Eight entries of a row of a C-ordered float32 matrix, from `column` on."""
    return array[row, column : column + LANES].copy()


def store(array: np.ndarray, row: int, column: int, value: Any) -> None:
    """Write what `load` reads. A number goes to all eight."""
    array[row, column : column + LANES] = value


def larger(first: Any, second: Any) -> Any:
    return np.maximum(first, second)


def smaller(first: Any, second: Any) -> Any:
    return np.minimum(first, second)


def _power_of_two(whole: Any) -> Any:
    return np.exp2(whole)


def _rounded(value: Any) -> Any:
    return np.rint(value)


def _exponent(value: Any) -> Any:
    return np.floor(np.log2(value))


def _vector(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    """Lanes as they are, and a number in every lane."""
    if kind == _LANES:
        return value
    number = context.cast(builder, value, kind, types.float32)
    first = builder.insert_element(_FLOATS(None), number, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, _INTEGERS(None))


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    matrix = context.make_array(signature.args[0])(context, builder, arguments[0])
    index = [context.cast(builder, arguments[k], signature.args[k], types.intp) for k in (1, 2)]
    entry = cgutils.get_item_pointer(context, builder, signature.args[0], matrix, index)
    return builder.bitcast(entry, _FLOATS.as_pointer())


def _is_matrix(kind: Any) -> bool:
    return (kind.dtype, kind.ndim, kind.layout) == (types.float32, 2, "C")


type_callable(load)(lambda _: lambda array, row, column: _LANES if _is_matrix(array) else None)
type_callable(store)(
    lambda _: lambda array, row, column, value: types.none if _is_matrix(array) else None
)


@lower_builtin(load, types.Array, types.Integer, types.Integer)
def _load(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.load(_address(context, builder, signature, arguments), align=4)


@lower_builtin(store, types.Array, types.Integer, types.Integer, types.Any)
def _store(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    value = _vector(context, builder, signature.args[3], arguments[3])
    builder.store(value, _address(context, builder, signature, arguments), align=4)
    return context.get_dummy_value()


def _define(function: Any, emit: Callable[..., Any], binary: bool = True) -> None:
    """Compile `function` of lanes, or of lanes and a number, to what `emit` builds."""

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pairs = zip(signature.args, arguments, strict=True)
        return emit(builder, *(_vector(context, builder, *pair) for pair in pairs))

    if binary:
        type_callable(function)(lambda _: lambda a, b: _LANES if _LANES in (a, b) else None)
        for kinds in ((_Lanes, _Lanes), (_Lanes, types.Number), (types.Number, _Lanes)):
            lower_builtin(function, *kinds)(lower)
    else:
        type_callable(function)(lambda _: lambda a: _LANES if a == _LANES else None)
        lower_builtin(function, _Lanes)(lower)


def _emit_power(builder: Any, whole: Any) -> Any:
    biased = builder.add(builder.fptosi(whole, _INTEGERS), _INTEGERS([127] * LANES))
    return builder.bitcast(builder.shl(biased, _INTEGERS([23] * LANES)), _FLOATS)


def _emit_exponent(builder: Any, value: Any) -> Any:
    biased = builder.lshr(builder.bitcast(value, _INTEGERS), _INTEGERS([23] * LANES))
    return builder.sitofp(builder.sub(biased, _INTEGERS([127] * LANES)), _FLOATS)


def _emit_rounded(builder: Any, value: Any) -> Any:
    shift = _FLOATS([1.5 * 2**23] * LANES)  # a float32 this large has no fraction
    return builder.fsub(builder.fadd(value, shift), shift)


_FUSED = ("contract",)
for _function in (operator.add, operator.iadd):
    _define(_function, lambda builder, a, b: builder.fadd(a, b, flags=_FUSED))
_define(operator.sub, lambda builder, a, b: builder.fsub(a, b, flags=_FUSED))
_define(operator.mul, lambda builder, a, b: builder.fmul(a, b, flags=_FUSED))
_define(operator.truediv, lambda builder, a, b: builder.fdiv(a, b))
_define(larger, lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))
_define(smaller, lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), a, b))
_define(_power_of_two, _emit_power, binary=False)
_define(_exponent, _emit_exponent, binary=False)
_define(_rounded, _emit_rounded, binary=False)


@inner
def exp(value: Any) -> Any:
    """e^value to five digits, with the value kept from -20 to 40 so that no sum overflows."""
    power = smaller(larger(value, -20.0), 40.0) * (1 / _LN2)
    whole = _rounded(power)
    x = (power - whole) * _LN2
    square = x * x
    series = 1 + x + square * (1 / 2 + x * (1 / 6) + square * (1 / 24 + x * (1 / 120)))
    return series * _power_of_two(whole)


@inner
def log(value: Any) -> Any:
    """The logarithm of a positive value, to five places."""
    whole = _exponent(value * math.sqrt(2))
    rest = value * _power_of_two(0 - whole)
    x = (rest - 1) / (rest + 1)
    square = x * x
    return whole * _LN2 + x * (2 + square * (2 / 3 + square * (2 / 5)))


@inner
def sigmoid(value: Any) -> Any:
    return 1 / (1 + exp(smaller(0 - value, 20.0)))


@inner(forceinline=False)
def add_product(
    inputs: np.ndarray, matrix: np.ndarray, out: np.ndarray, first: int, rows: int, floor: float
) -> None:
    """Add `inputs @ matrix` to `out` from column `first` on, and raise the sums to `floor`.

    It works on eight rows at a time, so both arrays have `rows` rounded up to eight.
    """
    for r in range(0, rows, 8):
        for column in range(0, matrix.shape[1], LANES):
            at = first + column
            a, b, c = load(out, r, at), load(out, r + 1, at), load(out, r + 2, at)
            d, e, f = load(out, r + 3, at), load(out, r + 4, at), load(out, r + 5, at)
            g, h, row = load(out, r + 6, at), load(out, r + 7, at), np.uint64(r)
            for k in range(np.uint64(len(matrix))):
                weights = load(matrix, k, column)
                a += weights * inputs[row, k]
                b += weights * inputs[row + np.uint64(1), k]
                c += weights * inputs[row + np.uint64(2), k]
                d += weights * inputs[row + np.uint64(3), k]
                e += weights * inputs[row + np.uint64(4), k]
                f += weights * inputs[row + np.uint64(5), k]
                g += weights * inputs[row + np.uint64(6), k]
                h += weights * inputs[row + np.uint64(7), k]
            store(out, r, at, larger(a, floor))
            store(out, r + 1, at, larger(b, floor))
            store(out, r + 2, at, larger(c, floor))
            store(out, r + 3, at, larger(d, floor))
            store(out, r + 4, at, larger(e, floor))
            store(out, r + 5, at, larger(f, floor))
            store(out, r + 6, at, larger(g, floor))
            store(out, r + 7, at, larger(h, floor))
