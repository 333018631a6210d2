"""The two heuristics of section 5: plan on the graph of types, and use only the planned edges."""

from functools import partial

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import maximum_flow

from obm_gym import Agent, Instance, Turn, offline_bound
from obm_gym.ceilings.polyhedral.lp import lp_cost
from obm_gym.limits import check_limit

MAX_LP_EDGES = 500_000
VISIBLE = 1e-6  # HiGHS may overlook a gain under this share of the largest


class _Suggested(Agent):
    """Greedy on the edges that are true in `suggested`."""

    def __init__(self, instance: Instance, seed: int = 0) -> None:
        super().__init__(instance, seed)
        problem = self.instance
        # An edge's gain is its weight times the chance that its type ever arrives. In the paper's
        # setting all gains are equal, and the plan is the one with the most edges.
        appears = problem.law.ever()
        self.suggested = self._plan(problem.edge_weights * appears[problem.edge_impressions])

    def _plan(self, gains: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def scores(self, turn: Turn) -> np.ndarray:
        # Other edges score below 0, but in order of weight, in case a mask forbids the discard.
        penalties = np.where(self.suggested[turn.edges], 0.0, 2 * self.instance.max_weight)
        return turn.weights - penalties


class SingleMatching(_Suggested):
    """Uses the edges of one maximum matching."""

    def _plan(self, gains: np.ndarray) -> np.ndarray:
        each_once = np.arange(self.instance.n_impressions)
        chosen = np.zeros(len(gains), bool)
        by_gain = Instance(self.instance.matrix(gains))
        chosen[gains > 0] = offline_bound(by_gain, arrivals=each_once).z
        return chosen


class TwoMatching(_Suggested):
    """Uses the edges of a maximum 2-matching, in which every node has at most two.

    Feldman et al. send a type's first arrival to one fixed edge, its second to the other, and
    discard the rest. Here any arrival takes the heavier of its planned edges whose ad is free.
    """

    def _plan(self, gains: np.ndarray) -> np.ndarray:
        if not gains.any():
            return np.zeros(len(gains), bool)
        if (gains == gains[0]).all():
            solve = partial(_most_edges, self.instance)
        else:
            check_limit("edges in a weighted 2-matching", len(gains), MAX_LP_EDGES)
            solve = partial(_heaviest_edges, self.instance, gains)
        if two_matching_cost(self.instance) < 1:
            return solve()
        # SciPy's solvers ignore Ctrl-C, so a long solve gets a process, which joblib then ends.
        from joblib import Parallel, delayed

        return Parallel(2)([delayed(solve)()])[0]


def _most_edges(instance: Instance) -> np.ndarray:
    n, m = instance.n_impressions, instance.n_ads
    types, ads, source, sink = instance.edge_impressions, n + instance.edge_ads, n + m, n + m + 1
    tails = np.concatenate([types, np.full(n, source), np.arange(n, n + m)])
    heads = np.concatenate([ads, np.arange(n), np.full(m, sink)])
    room = np.concatenate([np.ones(len(types), np.int32), np.full(n + m, 2, np.int32)])
    ends = (tails.astype(np.int32), heads.astype(np.int32))
    network = sparse.csr_array((room, ends), shape=(sink + 1, sink + 1))
    flow = sparse.csr_array(maximum_flow(network, source, sink).flow)  # a matrix in SciPy 1.14
    return flow[types, ads] > 0


def _heaviest_edges(instance: Instance, gains: np.ndarray) -> np.ndarray:
    from scipy.optimize import linprog  # slow to import, and only weights need it

    nodes = np.concatenate([instance.edge_impressions, instance.n_impressions + instance.edge_ads])
    rows = sparse.csr_array((np.ones(len(nodes)), (nodes, np.tile(np.arange(len(gains)), 2))))
    chosen, edges = np.zeros(len(gains), bool), np.arange(len(gains))
    while gains[edges].any():
        shares, room = gains[edges] / gains[edges].max(), 2 - rows @ chosen
        # The vertices of this LP are whole, and the simplex method ends on one.
        result = linprog(-shares, rows[:, edges], room, bounds=(0, 1), method="highs-ds")
        if not result.success:
            raise RuntimeError(f"HiGHS failed on the 2-matching: {result.message}")
        # Edges that were too light to count get a round of their own, in the room that is left.
        settled = (shares > VISIBLE) | (shares[shares > 0].min() > VISIBLE)
        chosen[edges[settled]] = result.x[settled] > 0.5
        edges = edges[~settled]
    return chosen


def two_matching_cost(instance: Instance) -> float:
    """Roughly its core-seconds: an LP, unless all edges are worth the same."""
    plain = instance.uniform and not instance.weighted
    return 2e-6 * instance.n_edges if plain else lp_cost(instance) / 3
