"""The vector env's step, compiled. The tests play it against the single env."""

from __future__ import annotations

from typing import Any

import numpy as np
from llvmlite import ir
from numba import void
from numba.extending import intrinsic

from obm_gym.compiled import U, kernel
from obm_gym.instances.arrival_kernels import arrival, mix
from obm_gym.instances.graph_kernels import edge_between

# Rows of the counters, which have a column per copy.
IMPRESSION, STEPS_LEFT, EPISODES = range(3)
LANES = 32  # the bytes of a mask that one instruction writes


@kernel
def look_up_weights(
    actions: np.ndarray,
    counters: np.ndarray,
    indptr: np.ndarray,
    ads: np.ndarray,
    weights: np.ndarray,
    rewards: np.ndarray,
) -> None:
    """Write the weight of each action's edge, or 0 if there is none."""
    for c in range(len(actions)):
        edge = edge_between(indptr, ads, counters[IMPRESSION, c], actions[c])
        rewards[c] = weights[edge] if edge >= 0 else 0.0


@kernel
def act(
    actions: np.ndarray,
    counters: np.ndarray,
    available: np.ndarray,
    weights: np.ndarray,
    rewards: np.ndarray,
    terminated: np.ndarray,
    invalid: np.ndarray,
) -> int:
    """Apply the actions, and return how many copies had ended. They get -1 steps left.

    `weights` is a table by type and action. If it is empty, `rewards` holds the edges' already.
    If an action is outside the space, nothing is done and the result is -1.
    """
    copies, m = available.shape
    largest = U(0)
    for c in range(copies):
        largest = max(largest, U(actions[c]))
    if largest > U(m):
        return -1
    if len(weights):
        for c in range(copies):
            rewards[c] = weights[U(counters[IMPRESSION, c]), U(actions[c])]
    for c in range(copies):
        ad = min(U(actions[c]), U(m - 1))  # a discard has no reward, so it changes nothing
        matched = (rewards[c] > 0) & (available[c, ad] != 0) & (counters[STEPS_LEFT, c] > 0)
        rewards[c] *= matched
        available[c, ad] &= not matched
    overdue = 0
    for c in range(copies):  # apart from the look-ups, so that it vectorises
        t = counters[STEPS_LEFT, c]
        invalid[c] = (rewards[c] == 0) & (actions[c] < m) & (t > 0)
        terminated[c] = t == 1
        counters[STEPS_LEFT, c] = t - 1
        overdue += t == 0
    return overdue


@kernel
def draw(
    counters: np.ndarray,
    keys: np.ndarray,
    horizon: int,
    keep: np.ndarray,
    alias: np.ndarray,
    time_left: np.ndarray,
) -> None:
    """Put each running copy's next arrival in hand, and write t / T."""
    bits = np.empty(len(keys), np.uint64)
    for c in range(len(keys)):
        t = counters[STEPS_LEFT, c]
        # A copy that has ended repeats its last arrival.
        bits[c], time_left[c] = mix(keys[c], U(horizon - max(t, 1))), t / horizon
    for c in range(len(keys)):
        counters[IMPRESSION, c] = arrival(bits[c], keep, alias)


@kernel
def fill_masks(
    counters: np.ndarray,
    available: np.ndarray,
    indptr: np.ndarray,
    ads: np.ndarray,
    masks: np.ndarray,
) -> None:
    """Write the legal actions into zeroed `masks`."""
    for c in range(len(masks)):
        masks[c, masks.shape[1] - 1] = 1
        if counters[STEPS_LEFT, c]:
            i = U(counters[IMPRESSION, c])
            for edge in range(U(indptr[i]), U(indptr[i + U(1)])):
                ad = U(ads[edge])
                masks[c, ad] = available[c, ad]


@intrinsic
def _and_lanes(_: Any, out: Any, left: Any, right: Any) -> Any:
    """AND the LANES bytes at two addresses into a third. A loop over a short row is much slower."""

    def generate(context: Any, builder: Any, signature: Any, addresses: Any) -> None:
        block = ir.VectorType(ir.IntType(8), LANES).as_pointer()
        target, *sources = (builder.inttoptr(address, block) for address in addresses)
        builder.store(builder.and_(*(builder.load(s, align=1) for s in sources)), target, align=1)

    return void(out, left, right), generate


@kernel
def intersect_masks(
    counters: np.ndarray, available: np.ndarray, neighbours: np.ndarray, masks: np.ndarray
) -> None:
    """Write the legal actions from a table by type and ad. All three arrays are in C order.

    The table's rows are padded to a multiple of LANES, and its last, for ended copies, is zero.
    """
    (copies, m), (rows, width) = available.shape, neighbours.shape
    mask, free, table = masks.ctypes.data, available.ctypes.data, neighbours.ctypes.data
    for c in range(copies):
        i = counters[IMPRESSION, c] if counters[STEPS_LEFT, c] else rows - 1
        # A block may spill into later rows, which are written next, but not past the last.
        if (copies - c) * m >= width:
            for ad in range(0, m, LANES):
                _and_lanes(mask + c * (m + 1) + ad, free + c * m + ad, table + i * width + ad)
        else:
            for ad in range(m):
                masks[c, ad] = available[c, ad] & neighbours[i, ad]
        masks[c, U(m)] = 1
