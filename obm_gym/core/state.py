"""`State`: where some episodes stand, and the rule for what a match uses up.

`fits` and `spend` are that whole rule. The single env runs them as they are, so that it needs no
compiler, and `step` compiles them. Where each ad is matched once, `stock` and `supply` are None,
and numba drops the other branch.
"""

from typing import Any, NamedTuple

import numpy as np

from obm_gym.core.problem import Problem


class State(NamedTuple):
    """A batch of episodes, a row each. `step` changes the arrays in place.

    `keys` and `lengths` tell the future, so an agent is never shown them.
    """

    members: np.ndarray  # the position in the family of the instance in play
    keys: np.ndarray  # uint64, from which all of the episode's chance follows
    steps: np.ndarray  # how many have been played
    lengths: np.ndarray  # how many the episode has
    impressions: np.ndarray  # the type in hand, or n if nothing arrived
    available: np.ndarray  # (rows, m) int8, the ads that can still take some edge
    stock: Any  # (rows, resources) the units left of each, or None if each ad is matched once
    history: Any = None  # (rows, 2, n + 1) the types' counts, plain and fading, if they are shown

    def take(self, rows: Any) -> "State":
        """A copy of the episodes in `rows`, an array of positions."""
        return State._make(None if array is None else array[rows] for array in self)


def start(problem: Problem, members: Any, keys: Any = 0, lengths: Any = None) -> State:
    """New episodes of those members, as long as forecast unless `lengths` says otherwise.

    The caller puts each arrival in `impressions`.
    """
    members = np.array(members, np.int64)
    stock = None
    if problem.supply:
        stock = problem.supply.stock.reshape(len(problem.horizons), -1)[members]
    return State(
        members=members,
        keys=np.full(len(members), keys, np.uint64),
        steps=np.zeros(len(members), np.int64),
        lengths=problem.horizons[members] if lengths is None else np.array(lengths, np.int64),
        impressions=np.zeros(len(members), np.int64),
        available=problem.available[members],
        stock=stock,
    )


def resumed(problem: Problem, impressions: Any, available: Any, stock: Any, step: int) -> State:
    """Episodes of a problem's first member, at `step`. The state shares the given arrays."""
    members, steps, lengths = np.zeros((3, len(impressions)), np.int64)
    steps[:], lengths[:] = step, problem.horizons[0]
    return State(members, members.view(np.uint64), steps, lengths, impressions, available, stock)


def steps_left(problem: Problem, state: State) -> np.ndarray:
    """t as forecast, counting the arrival in hand: at least 1, and 0 once the episode is over."""
    forecast = np.maximum(problem.horizons[state.members] - state.steps, 1)
    return np.where(state.steps < state.lengths, forecast, 0)


def fits(available: Any, stock: Any, supply: Any, row: Any, ad: Any, edge: Any) -> Any:
    """Whether the episode in `row` has enough left for `edge`, which leads to `ad`."""
    if stock is None:
        return available[row][ad]  # in NumPy, three times as quick as one index
    return stock[row][supply.resources[edge]] >= supply.costs[edge]


def spend(available: Any, stock: Any, supply: Any, row: Any, ad: Any, edge: Any, k: Any) -> None:
    """Take what `edge`, which must fit, uses from the episode in `row`, which plays member `k`."""
    if stock is None:
        available[row, ad] = 0
    else:
        resource = supply.resources[edge]
        stock[row, resource] -= supply.costs[edge]
        available[row, ad] = stock[row, resource] >= supply.cheapest[k * available.shape[1] + ad]


def amounts_left(problem: Problem, state: Any, rows: Any, columns: Any = slice(None)) -> np.ndarray:
    """The matches or the money that is left at those places, in episodes of the first member."""
    if problem.supply is None:
        return 1.0 * state.available[rows, columns]
    return state.stock[rows, columns] / (1 / problem.supply.units[columns])  # 3 * 0.1 is not 0.3
