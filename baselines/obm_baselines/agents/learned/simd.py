"""The functions of `lanes`, with each operation on eight numbers one machine instruction.

numba vectorises only long inner loops, and the network's are eight channels long. So this file
teaches it a new type, through its internals. Only compiled code can call these functions.
"""

import math
import operator
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.cpython.unsafe.tuple import tuple_setitem
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from obm_gym.compiled import helper, kernel

LANES = 8
_FLOATS, _INTEGERS = (ir.VectorType(each, LANES) for each in (ir.FloatType(), ir.IntType(32)))
_LN2 = math.log(2)
inner: Any = partial(helper, forceinline=True)


class _Lanes(types.Type):
    pass


_LANES = _Lanes("lanes")
register_model(_Lanes)(lambda manager, kind: models.PrimitiveModel(manager, kind, _FLOATS))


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


@intrinsic
def load(_: Any, array: Any, row: Any, column: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=4)

    return (_LANES(array, row, column), lower) if _is_matrix(array) else None


@intrinsic
def store(_: Any, array: Any, row: Any, column: Any, value: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        lanes = _vector(context, builder, signature.args[3], arguments[3])
        builder.store(lanes, _address(context, builder, signature, arguments), align=4)
        return context.get_dummy_value()

    return (types.none(array, row, column, value), lower) if _is_matrix(array) else None


def _compiles_to(emit: Callable[..., Any], function: Any = None) -> Any:
    """Have `function` of lanes, or of lanes and a number, compile to what `emit` builds.

    Without `function`, `emit` itself is the name that compiled code calls.
    """

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pairs = zip(signature.args, arguments, strict=True)
        return emit(builder, *(_vector(context, builder, *pair) for pair in pairs))

    function = function or emit
    type_callable(function)(lambda _: lambda a, b=None: _LANES if _LANES in (a, b) else None)
    for kinds in ((_Lanes,), (_Lanes, _Lanes), (_Lanes, types.Number), (types.Number, _Lanes)):
        lower_builtin(function, *kinds)(lower)
    return function


@_compiles_to
def _power_of_two(builder: Any, whole: Any) -> Any:
    biased = builder.add(builder.fptosi(whole, _INTEGERS), _INTEGERS([127] * LANES))
    return builder.bitcast(builder.shl(biased, _INTEGERS([23] * LANES)), _FLOATS)


@_compiles_to
def _exponent(builder: Any, value: Any) -> Any:
    """floor(log2(value)), read from the float's bits."""
    biased = builder.lshr(builder.bitcast(value, _INTEGERS), _INTEGERS([23] * LANES))
    return builder.sitofp(builder.sub(biased, _INTEGERS([127] * LANES)), _FLOATS)


_FUSED = ("contract",)  # a product and a sum may be one instruction
for _operator in (operator.add, operator.iadd):
    _compiles_to(lambda builder, a, b: builder.fadd(a, b, flags=_FUSED), _operator)
_compiles_to(lambda builder, a, b: builder.fsub(a, b, flags=_FUSED), operator.sub)
_compiles_to(lambda builder, a, b: builder.fmul(a, b, flags=_FUSED), operator.mul)
_compiles_to(lambda builder, a, b: builder.fdiv(a, b), operator.truediv)
larger = _compiles_to(lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))
smaller = _compiles_to(lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), a, b))


@inner
def exp(value: Any) -> Any:
    """To five digits: e^v = 2^k e^x, with k whole and e^x from its Taylor series."""
    power = smaller(larger(value, -20.0), 40.0) * (1 / _LN2)
    whole = power + 1.5 * 2**23 - 1.5 * 2**23  # a float32 this large has no fraction
    x = (power - whole) * _LN2
    square = x * x
    series = 1 + x + square * (1 / 2 + x * (1 / 6) + square * (1 / 24 + x * (1 / 120)))
    return series * _power_of_two(whole)


@inner
def log(value: Any) -> Any:
    """To five places: log(2^k r) = k log 2 + 2 atanh((r - 1) / (r + 1)), with r near 1."""
    whole = _exponent(value * math.sqrt(2))
    rest = value * _power_of_two(0 - whole)
    x = (rest - 1) / (rest + 1)
    square = x * x
    return whole * _LN2 + x * (2 + square * (2 / 3 + square * (2 / 5)))


@inner(forceinline=False)
def product(
    inputs: Any, matrix: Any, out: Any, first: int, rows: int, floor: float, adds: bool
) -> None:
    """Eight rows at a time. Their sums are a tuple, so that they stay in registers."""
    zero = 0 * load(matrix, 0, 0)
    for r in range(0, rows, 8):
        for column in range(0, matrix.shape[1], LANES):
            sums = (zero, zero, zero, zero, zero, zero, zero, zero)
            for j in range(8):
                sums = tuple_setitem(sums, j, load(out, r + j, first + column) if adds else zero)
            for k in range(np.uint64(len(matrix))):
                for j in range(8):
                    term = load(matrix, k, column) * inputs[np.uint64(r + j), k]
                    sums = tuple_setitem(sums, j, sums[j] + term)
            for j in range(8):
                store(out, r + j, first + column, larger(sums[j], floor))


@kernel
def round_trip(values: np.ndarray) -> None:
    """Replace eight values by log(exp(value)), which needs all that this file teaches numba."""
    store(values, 0, 0, log(exp(load(values, 0, 0))))
