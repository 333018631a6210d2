"""The one step of the problem, compiled: which edges are legal, and what an action does."""

from typing import Any, NamedTuple

import numpy as np

from obm_gym.compiled import helper, kernel, unsigned
from obm_gym.core import Problem, State
from obm_gym.core import state as rule
from obm_gym.errors import outside_space

# What came of an action. An invalid one was masked, and counts as a discard. An action in an
# episode that is already over changes nothing.
MATCHED, DISCARDED, INVALID, OVER = range(4)
NO_EDGE = -1

_fits, _spend = helper(rule.fits), helper(rule.spend)


class Outcome(NamedTuple):
    """What one step did in each episode."""

    results: np.ndarray  # int8: MATCHED, DISCARDED, INVALID or OVER
    edges: np.ndarray  # the edge that was matched, or NO_EDGE
    rewards: np.ndarray

    @classmethod
    def empty(cls, rows: int) -> "Outcome":
        return cls(np.empty(rows, np.int8), np.empty(rows, np.int64), np.empty(rows))


def step(problem: Problem, state: State, actions: Any) -> Outcome:
    """Play an action in each episode: an ad, or m to discard. The state changes in place."""
    actions, rows = np.asarray(actions), len(state.steps)
    if actions.shape != (rows,) or actions.dtype.kind not in "iu":
        raise ValueError(f"Give a whole-number action for each of {rows} rows.")
    outcome = Outcome.empty(rows)
    stray = step_into(problem, state, np.ascontiguousarray(actions, np.int64), outcome)
    if stray >= 0:
        raise outside_space(int(actions[stray]), state.available.shape[1])
    return outcome


@helper
def step_into(problem: Problem, state: State, actions: np.ndarray, outcome: Outcome) -> int:
    """`step` for kernels. It returns -1, or does nothing and returns `first_stray`."""
    stray = first_stray(actions, state.available.shape[1])
    if stray >= 0:
        return stray
    for row in range(len(actions)):
        result, edge = step_row(problem, state, row, actions[row])
        outcome.results[row], outcome.edges[row] = result, edge
        outcome.rewards[row] = problem.weights[edge] if result == MATCHED else 0.0
    return -1


@helper
def step_row(problem: Problem, state: State, row: int, action: int) -> tuple[int, int]:
    """One episode's step: its result, and the edge that was matched or NO_EDGE."""
    if state.steps[row] >= state.lengths[row]:
        return OVER, NO_EDGE
    state.steps[row] += 1
    if action == state.available.shape[1]:
        return DISCARDED, NO_EDGE
    edge = edge_to(problem, state, row, action)
    if edge == NO_EDGE or not legal(problem, state, row, edge):
        return INVALID, NO_EDGE
    _spend(state.available, state.stock, problem.supply, row, action, edge, state.members[row])
    return MATCHED, edge


@helper
def legal(problem: Problem, state: State, row: int, edge: int) -> bool:
    """Whether the episode in `row` may take `edge`, which is one of its arrival's."""
    ad = unsigned(problem.ads[edge])
    return _fits(state.available, state.stock, problem.supply, row, ad, edge) != 0


@helper
def edges_of(problem: Problem, state: State, row: int) -> tuple[Any, Any]:
    """The first edge of the arrival in `row`, and the one after its last."""
    i = unsigned(state.members[row] * (problem.n_types + 1) + state.impressions[row])
    return unsigned(problem.indptr[i]), unsigned(problem.indptr[i + unsigned(1)])


@helper
def edge_to(problem: Problem, state: State, row: int, ad: int) -> int:
    """The edge from the arrival in `row` to `ad`, or NO_EDGE."""
    first, end = edges_of(problem, state, row)
    low, size = np.int64(first), np.int64(end - first)
    while size > 1:  # a binary search with no branch to mispredict
        half = size >> 1
        low += half * (problem.ads[unsigned(low + half)] <= ad)
        size -= half
    return int(low) if size and problem.ads[unsigned(low)] == ad else NO_EDGE


@helper
def first_stray(actions: np.ndarray, m: int) -> int:
    """The first row whose action is outside the action space, or -1."""
    largest = unsigned(0)
    for row in range(len(actions)):  # with no early exit, so that it vectorises
        largest = max(largest, unsigned(actions[row]))
    for row in range(len(actions) if largest > unsigned(m) else 0):
        if not 0 <= actions[row] <= m:
            return row
    return -1


@kernel
def legal_edges(problem: Problem, state: State) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Every arrival's legal edges, row by row: (offsets by row, the row of each, the edges)."""
    most = 0
    for row in range(len(state.steps)):
        first, end = edges_of(problem, state, row)
        most += int(end - first)
    offsets = np.zeros(len(state.steps) + 1, np.int64)
    rows, edges = np.empty(most, np.int64), np.empty(most, np.int64)
    _list_legal(problem, state, offsets, rows, edges)
    return offsets, rows[: offsets[-1]], edges[: offsets[-1]]


@helper
def _list_legal(problem: Problem, state: State, offsets: Any, rows: Any, edges: Any) -> None:
    count = 0
    for row in range(len(state.steps)):
        first, end = edges_of(problem, state, row)
        for edge in range(first, end):  # each is written, and kept only if it is legal
            rows[unsigned(count)], edges[unsigned(count)] = row, edge
            count += legal(problem, state, row, edge)
        offsets[row + 1] = count


def legal_masks(problem: Problem, state: State) -> np.ndarray:
    """(rows, m + 1) int8 the legal actions. An episode that is over has only the discard."""
    masks = np.zeros((len(state.steps), state.available.shape[1] + 1), np.int8)
    fill_masks(problem, state, masks)
    return masks


@helper
def fill_masks(problem: Problem, state: State, masks: np.ndarray) -> None:
    """`legal_masks` for kernels, into an array of zeros."""
    for row in range(len(masks)):
        masks[row, masks.shape[1] - 1] = 1
        if state.steps[row] < state.lengths[row]:
            first, end = edges_of(problem, state, row)
            for edge in range(first, end):
                masks[row, unsigned(problem.ads[edge])] = legal(problem, state, row, edge)


@kernel
def edge_totals(edges: Any, weights: Any, by_edge: bool = True) -> tuple[np.ndarray, np.ndarray]:
    """From (episodes, steps) edges: each one's reward, and if `by_edge`, each edge's matches."""
    rewards, matches = np.zeros(len(edges)), np.zeros(len(weights) if by_edge else 0)
    for row in range(len(edges) if len(weights) else 0):
        total = 0.0
        for at in range(edges.shape[1]):  # with no branch on NO_EDGE, which is hard to predict
            edge, used = unsigned(max(edges[row, at], 0)), np.float64(edges[row, at] >= 0)
            total += weights[edge] * used
            if by_edge:
                matches[edge] += used
        rewards[row] = total
    return rewards, matches
