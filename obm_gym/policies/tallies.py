"""`Turn.tallies`, kept up to date match by match, which is quicker than a product at each step."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from obm_gym.compiled import helper
from obm_gym.core import Problem, State
from obm_gym.core.step import NO_EDGE
from obm_gym.policies.agent import Agent


class Tally(NamedTuple):
    """`Agent.tally` by rows, and the edges' costs if it counts stock and not available ads."""

    indptr: np.ndarray
    columns: np.ndarray
    amounts: np.ndarray
    costs: np.ndarray


def tally_of(agent: Agent, state: State) -> tuple[Tally | None, np.ndarray]:
    """The agent's tally, if it has one, and the tallies of new episodes."""
    if agent.tally is None:
        return None, np.empty((len(state.steps), 0))
    tally, supply = 1.0 * sparse.csr_array(agent.tally), agent.instance.supply
    counted, costs = state.available, np.empty(0, np.int64)
    if agent.tally_stock and supply:
        counted, costs = state.stock, supply.costs
    indices = (tally.indptr.astype(np.int64), tally.indices.astype(np.int64))
    first = np.asarray(counted[0] @ tally, np.float64)
    return Tally(*indices, tally.data, costs), np.tile(first, (len(counted), 1))


@helper
def retally(problem: Problem, state: State, edges: Any, tally: Tally, tallies: Any) -> None:
    """Take each match's cost, or its ad if that is now used up, out of the tallies."""
    for row in range(len(edges)):
        if edges[row] != NO_EDGE:
            ad = problem.ads[edges[row]]
            gone = tally.costs[edges[row]] if len(tally.costs) else 1 - state.available[row, ad]
            for k in range(tally.indptr[ad], tally.indptr[ad + 1] if gone else 0):
                tallies[row, tally.columns[k]] -= gone * tally.amounts[k]
