"""Kernels in which a loop over the eight *lanes*, the network's channels, is one instruction.

They are plain loops over float32 numbers, so they give the same results wherever the compiler
leaves them as loops.
"""

from typing import Any

import numba
import numpy as np
from numba.core.compiler import Compiler

from obm_gym.compiled import helper, unsigned

LANES = 8
SET, ADD, RELU = range(3)  # what `product` does with its result
LN2, ROOT_2 = np.float32(np.log(2)), np.float32(np.sqrt(2))
PER_LN2 = np.float32(1 / np.log(2))
NO_FRACTION = np.float32(1.5 * 2**23)  # a float32 this large is a whole number


class _Vectorizing(Compiler):
    """numba vectorizes only long loops. LLVM's SLP pass does short ones, if no arrays overlap."""

    def compile_extra(self, function: Any) -> Any:
        usual, numba.config.SLP_VECTORIZE = numba.config.SLP_VECTORIZE, 1
        self.state.flags.noalias = True
        try:
            return super().compile_extra(function)
        finally:
            numba.config.SLP_VECTORIZE = usual


def vectorized(function: Any, **options: Any) -> Any:
    """A `helper` whose decimal literals are float32, and that may fuse a product and a sum.

    What it writes through one argument, it must not reach through another.
    """
    code = function.__code__
    literals = tuple(np.float32(each) if type(each) is float else each for each in code.co_consts)
    function.__code__ = code.replace(co_consts=literals)
    return helper(function, pipeline_class=_Vectorizing, fastmath={"contract"}, **options)


def inlined(function: Any) -> Any:
    """The same for a function of one lane, which `vectorized` ones call."""
    return vectorized(function, forceinline=True)


@inlined
def _power_of_two(whole: Any) -> Any:
    return np.int32((np.int32(whole) + 127) << 23).view(np.float32)


@inlined
def exp(value: Any) -> Any:
    """To five digits: e^v = 2^k e^x, with k whole and e^x from its Taylor series.

    The value is kept from -20 to 40, so that no sum overflows.
    """
    power = min(max(value, -20.0), 40.0) * PER_LN2
    whole = (power + NO_FRACTION) - NO_FRACTION
    x = (power - whole) * LN2
    square = x * x
    series = 1.0 + x + square * (1 / 2 + x * (1 / 6) + square * (1 / 24 + x * (1 / 120)))
    return series * _power_of_two(whole)


@inlined
def log(value: Any) -> Any:
    """To five places: log(2^k r) = k log 2 + 2 atanh((r - 1) / (r + 1)), with r near 1."""
    whole = np.float32(np.int32((np.float32(value * ROOT_2).view(np.int32) >> 23) - 127))
    rest = value * _power_of_two(0.0 - whole)
    x = (rest - 1.0) / (rest + 1.0)
    square = x * x
    return whole * LN2 + x * (2.0 + square * (2 / 3 + square * (2 / 5)))


@inlined
def sigmoid(value: Any) -> Any:
    return 1.0 / (1.0 + exp(0.0 - max(value, -20.0)))


@vectorized
def product(
    inputs: Any, matrix: Any, mode: int, out: Any, first: int, rows: int, sums: Any
) -> None:
    """Put `inputs @ matrix` in `rows` rows of `out`, from column `first` on.

    It takes eight rows at a time, so that their 64 `sums` stay in registers. Both arrays need room
    for `rows` rounded up to eight.
    """
    floor = 0.0 if mode == RELU else np.float32(-np.inf)
    for top in range(unsigned(0), unsigned(rows), unsigned(8)):
        for column in range(unsigned(0), unsigned(matrix.shape[1]), unsigned(LANES)):
            at = unsigned(first) + column
            for r in range(8):
                for c in range(LANES):
                    before = out[top + unsigned(r), at + unsigned(c)]
                    sums[LANES * r + c] = before if mode == ADD else 0.0
            for k in range(unsigned(len(matrix))):
                for r in range(8):
                    for c in range(LANES):
                        weight = matrix[k, column + unsigned(c)]
                        sums[LANES * r + c] += weight * inputs[top + unsigned(r), k]
            for r in range(8):
                for c in range(LANES):
                    out[top + unsigned(r), at + unsigned(c)] = max(sums[LANES * r + c], floor)
