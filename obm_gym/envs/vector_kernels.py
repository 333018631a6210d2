"""What the vector env compiles for speed. The tests play it against the single env."""

from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import void
from numba.extending import intrinsic

from obm_gym.compiled import COMPILING, helper, unsigned
from obm_gym.core import Problem, State
from obm_gym.core import step as core
from obm_gym.core.kernels import arrival, random_bits
from obm_gym.core.step import Outcome, fill_masks, first_stray, step_into

LANES = 32  # the bytes of a mask that one instruction writes
SHORT_ROW = 500  # a shorter mask is quicker to wipe whole than edge by edge


class Script(NamedTuple):
    """The whole episodes of the copies whose arrivals are not drawn step by step."""

    types: np.ndarray  # (copies, steps)
    used: np.ndarray  # (copies,) bool


@helper
def advance(fields: Any, actions: np.ndarray, weights: Any, tables: Any, out: Any) -> int:
    """`_act`, then `show` unless some copy must first restart.

    This is one call, with the `fields` of the problem and the state as plain tuples, because numba
    takes over a microsecond to recognise each named tuple.
    """
    problem, state = Problem(*fields[0]), State(*fields[1])
    results, edges, rewards, flags, time_left, masks, available, remaining = out
    over = _act(problem, state, actions, weights, Outcome(results, edges, rewards), flags)
    if over >= 0:
        _show_supply(problem, state, actions, available, remaining)
    if over == 0:
        show(problem, state, (time_left, masks), *tables)
    return over


@helper
def _show_supply(problem: Problem, state: State, actions: Any, available: Any, left: Any) -> None:
    """Update `available` and the shares `left`, for the one ad that each copy may have matched."""
    m = state.available.shape[1]
    for c in range(len(actions)):
        ad = min(unsigned(actions[c]), unsigned(m - 1))
        if available is not None:
            available[c, ad] = state.available[c, ad]
        if left is not None:
            full = problem.supply.stock[unsigned(state.members[c] * m) + ad]  # type: ignore[union-attr]
            left[c, ad] = state.stock[c, ad] / max(full, 1)


@helper
def show(problem: Problem, state: State, out: Any, neighbours: Any, source: Any) -> None:
    """Put the next arrivals in hand, and write t / T and the legal actions.

    With no table of `neighbours`, `masks` must start as zeros or be `reused`.
    """
    (time_left, masks), (draws, script, reused) = out, source
    for c in range(len(masks) if reused and neighbours is None else 0):  # wipe the last arrival
        if masks.shape[1] < SHORT_ROW:
            for ad in range(masks.shape[1]):
                masks[c, ad] = 0
        else:
            for edge in range(*core.edges_of(problem, state, c)):
                masks[c, unsigned(problem.ads[edge])] = 0
    _draw(problem, state, draws, script, time_left)
    if neighbours is None:
        fill_masks(problem, state, masks)
    else:
        intersect_masks(state, problem.n_types, neighbours, masks)


@helper
def _act(
    problem: Problem, state: State, actions: np.ndarray, table: Any, outcome: Outcome, flags: Any
) -> int:
    """Take a step, and return how many copies were over before it.

    `flags` has a row each for terminated, truncated and invalid. If an action is outside the
    space, nothing is done and the result is -1.
    """
    if table is None:
        stray = step_into(problem, state, actions, outcome)
    else:
        stray = _step_by_table(problem, state, actions, table, outcome)
    if stray >= 0:
        return -1
    results, terminated, invalid, over = outcome.results, flags[0], flags[2], 0
    for c in range(len(actions)):  # each loop writes one array, so that it vectorises
        terminated[c] = (state.steps[c] == state.lengths[c]) & (results[c] != core.OVER)
    for c in range(len(actions)):
        invalid[c] = results[c] == core.INVALID
        over += results[c] == core.OVER
    return over


@helper
def _step_by_table(
    problem: Problem, state: State, actions: np.ndarray, table: np.ndarray, outcome: Outcome
) -> int:
    """`step_into` with no branch, for ads of one use. It leaves `outcome.edges` unset.

    `table` has the weights by the problem's row and the action, with 0 for no edge or a discard.
    """
    (copies, m), results, rewards = state.available.shape, outcome.results, outcome.rewards
    available, steps, lengths = state.available, state.steps, state.lengths
    stray = first_stray(actions, m)
    if stray >= 0:
        return stray
    for c in range(copies):
        row = state.members[c] * (problem.n_types + 1) + state.impressions[c]
        rewards[c] = table[unsigned(row), unsigned(actions[c])]
    for c in range(copies):
        ad = min(unsigned(actions[c]), unsigned(m - 1))  # a discard earns 0, so it changes nothing
        matched = (rewards[c] > 0) & (available[c, ad] != 0) & (steps[c] < lengths[c])
        rewards[c] *= matched
        available[c, ad] &= not matched
    for c in range(copies):
        unmatched = core.DISCARDED if actions[c] == m else core.INVALID
        result = core.MATCHED if rewards[c] > 0 else unmatched
        results[c] = result if steps[c] < lengths[c] else core.OVER
    for c in range(copies):
        steps[c] += steps[c] < lengths[c]
    return -1


@helper
def _draw(problem: Problem, state: State, table: Any, script: Any, time_left: np.ndarray) -> None:
    """Put each copy's arrival in hand, and write its t / T. An ended copy repeats its last.

    The types are drawn from a `DrawTable`, or read from the rows of `script` that are in use.
    """
    steps, lengths = state.steps, state.lengths
    for c in range(len(steps)):
        horizon = problem.horizons[unsigned(state.members[c])]
        left = max(horizon - steps[c], 1) * (steps[c] < lengths[c])
        time_left[c, 0] = np.float32(np.int32(left)) / np.float32(np.int32(horizon))
    if table is not None:
        types, bits = state.impressions, state.impressions.view(np.uint64)
        for c in range(len(steps)):  # apart from the look-ups, so that it vectorises
            bits[c] = random_bits(state.keys[c], unsigned(min(steps[c], lengths[c] - 1)))
        for c in range(len(steps)):
            step, member = min(steps[c], lengths[c] - 1), state.members[c]
            types[c] = arrival(bits[c], step, member, table.keep, table.alias, table.periods)
    if script is not None:
        for c in range(len(steps)):
            if script.used[c]:
                step = min(steps[c], lengths[c] - 1)
                state.impressions[c] = script.types[c, unsigned(step)]


@intrinsic
def _and_lanes(_: Any, out: Any, left: Any, right: Any) -> Any:
    """AND the LANES bytes at two addresses into a third. A loop over a short row is much slower."""

    def generate(context: Any, builder: Any, signature: Any, addresses: Any) -> None:
        block = ir.VectorType(ir.IntType(8), LANES).as_pointer()
        target, *sources = (builder.inttoptr(address, block) for address in addresses)
        builder.store(builder.and_(*(builder.load(s, align=1) for s in sources)), target, align=1)

    return void(out, left, right), generate


@helper
def intersect_masks(state: State, n: int, neighbours: np.ndarray, masks: np.ndarray) -> None:
    """`legal_masks` without budgets, from a table by the problem's row and ad, all in C order.

    The table's rows are padded to a multiple of LANES. Row n, for no arrival, is zero.
    """
    available, width = state.available, neighbours.shape[1]
    copies, m = available.shape
    mask, free, table = masks.ctypes.data, available.ctypes.data, neighbours.ctypes.data
    for c in range(copies):
        i = state.members[c] * (n + 1) + state.impressions[c]
        i = i if state.steps[c] < state.lengths[c] else n
        # A block may spill into later rows, which are written next, but not past the last.
        if COMPILING and (copies - c) * m >= width:
            for ad in range(0, m, LANES):
                _and_lanes(mask + c * (m + 1) + ad, free + c * m + ad, table + i * width + ad)
        else:
            for ad in range(m):
                masks[c, ad] = available[c, ad] & neighbours[i, ad]
        masks[c, unsigned(m)] = 1
