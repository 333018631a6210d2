"""Arithmetic on *lanes*: eight numbers, one for each channel of the network, as one value.

The plain functions here are the definition, and in them a value is an array. Those of `simd` are
far faster, and replace them wherever they work.
"""

import os
import warnings
from typing import Any

import numpy as np

from obm_gym.compiled import COMPILING, kernel

LANES = 8
inner: Any = kernel  # compiles a function that works on lanes


@inner
def load(array: np.ndarray, row: int, column: int) -> Any:
    """Eight entries of a row of a C-ordered float32 matrix, from `column` on."""
    return array[row, column : column + LANES].astype(np.float64)


@inner
def store(array: np.ndarray, row: int, column: int, value: Any) -> None:
    """Write what `load` reads. A number goes to all eight."""
    array[row, column : column + LANES] = value


@inner
def exp(value: Any) -> Any:
    """e^value, with the value kept from -20 to 40 so that no sum overflows."""
    return np.exp(np.minimum(np.maximum(value, -20.0), 40.0))


@inner
def add_product(
    inputs: np.ndarray, matrix: np.ndarray, out: np.ndarray, first: int, rows: int, floor: float
) -> None:
    """Add `inputs @ matrix` to `rows` rows of `out`, from column `first` on.

    Sums below `floor` are raised to it. Both arrays need room for `rows` rounded up to eight.
    """
    for row in range(rows):
        for column in range(matrix.shape[1]):
            total = out[row, first + column]
            for k in range(len(matrix)):
                total += inputs[row, k] * matrix[k, column]
            out[row, first + column] = max(total, floor)


larger, log = np.maximum, np.log


def _simd_works() -> bool:
    try:
        if os.environ.get("OBM_GYM_PLAIN_LANES"):
            raise RuntimeError("OBM_GYM_PLAIN_LANES is set")
        from obm_baselines.agents.learned.simd import round_trip

        values = np.arange(LANES, dtype=np.float32)[None]
        round_trip(values)
        if not np.allclose(values, np.arange(LANES), atol=1e-4):
            raise RuntimeError("they gave wrong values")
    except Exception as error:  # a new numba may break them in any way
        warnings.warn(
            f"The agent `learned` and its training run without vector instructions ({error!r}). "
            "They are many times slower, and round differently. They work with numba 0.68.",
            stacklevel=2,
        )
        return False
    return True


if COMPILING and _simd_works():
    from obm_baselines.agents.learned import simd

    inner, load, store, larger = simd.inner, simd.load, simd.store, simd.larger
    exp, log, add_product = simd.exp, simd.log, simd.add_product


@inner
def sigmoid(value: Any) -> Any:
    return 1 / (1 + exp(0 - larger(value, -20.0)))
