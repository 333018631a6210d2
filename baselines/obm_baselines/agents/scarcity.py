"""Scarcity: keep the ads that other types have few substitutes for."""

from __future__ import annotations

import math

import numpy as np
from scipy import sparse

from obm_gym import Agent, Turn
from obm_gym.instances.instance import require
from obm_gym.support import InstanceLike, U, kernel


class Scarcity(Agent):
    """Matches the free neighbour j with the least sum of p_i / d_i^2 over its types i.

    d_i counts the free ads of type i. With weights, the terms are scaled into rates at which
    each type will ask for j. The price of j is then what it would earn from those requests in
    the time left, accepting only the ones above its price, and the agent maximises weight less
    price. With equal weights both rules order the ads alike.
    """

    def __init__(self, instance: InstanceLike, seed: int = 0) -> None:
        super().__init__(instance, seed)
        problem = self.instance
        require(problem, "This agent")
        self.tally = sparse.csr_array(problem.matrix(np.ones(problem.n_edges)).T)
        order = np.lexsort((problem.edge_weights, problem.edge_ads))  # by ad, lightest first
        types = problem.edge_impressions[order]
        self._by_ad = (self.tally.indptr.astype(np.int64), types, problem.probabilities[types])
        self._weights = problem.edge_weights[order]
        self.may_discard = problem.weighted
        self.tolerance = 1e-12 * (problem.max_weight if problem.weighted else 1.0)

    def scores(self, turn: Turn) -> np.ndarray:
        options = (turn.rows, turn.ads, turn.tallies, *self._by_ad)
        shares, scarcity = _sums(*options)
        if not self.instance.weighted:
            return -scarcity / np.bincount(turn.rows, scarcity + 1e-300)[turn.rows]
        # Scaled so that the options together are asked for as often as under an even split.
        scale = np.bincount(turn.rows, shares) / (np.bincount(turn.rows, scarcity) + 1e-300)
        return turn.weights - _prices(*options, self._weights, scale * (turn.steps_left - 1))


@kernel
def _sums(
    rows: np.ndarray,
    ads: np.ndarray,
    degrees: np.ndarray,
    starts: np.ndarray,
    types: np.ndarray,
    chances: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """For each option, the sums of p_i / d_i and of p_i / d_i^2."""
    shares, scarcity = np.empty(len(ads)), np.empty(len(ads))
    for k in range(len(ads)):
        first = second = 0.0
        for entry in range(U(starts[ads[k]]), U(starts[ads[k] + 1])):
            share = 1 / degrees[rows[k], U(types[entry])]
            first += chances[entry] * share
            second += chances[entry] * share * share
        shares[k], scarcity[k] = first, second
    return shares, scarcity


@kernel
def _prices(
    rows: np.ndarray,
    ads: np.ndarray,
    degrees: np.ndarray,
    starts: np.ndarray,
    types: np.ndarray,
    chances: np.ndarray,
    weights: np.ndarray,
    durations: np.ndarray,
) -> np.ndarray:
    """Solve dr/ds = sum_i (p_i / d_i^2) (w_i - r)^+ from r = 0, for each row's duration.

    Between two weights, r climbs exponentially towards the mean of the weights still above it.
    """
    prices = np.empty(len(ads))
    rates, incomes = np.empty(degrees.shape[1] + 1), np.empty(degrees.shape[1] + 1)
    for k in range(len(ads)):
        start, count = starts[ads[k]], starts[ads[k] + 1] - starts[ads[k]]
        rates[count] = incomes[count] = 0.0
        for e in range(count - 1, -1, -1):
            rate = chances[start + e] / degrees[rows[k], types[start + e]] ** 2
            rates[e], incomes[e] = rates[e + 1] + rate, incomes[e + 1] + rate * weights[start + e]
        price, time = 0.0, durations[rows[k]]
        for e in range(count):
            if rates[e] == 0:
                break
            mean, weight = incomes[e] / rates[e], weights[start + e]
            climb = math.log((mean - price) / (mean - weight)) / rates[e] if mean > weight else time
            if climb >= time:
                price = mean - (mean - price) * math.exp(-rates[e] * time)
                break
            price, time = weight, time - climb
        prices[k] = price
    return prices
