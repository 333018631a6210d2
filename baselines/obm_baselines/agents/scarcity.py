"""Scarcity: keep the ads that other types have few substitutes for."""

import math
from functools import cached_property

import numpy as np
from scipy import sparse

from obm_gym import Agent, Instance, Turn
from obm_gym.ceilings.polyhedral.cuts.base import running_sums
from obm_gym.compiled import count_work, kernel, unsigned


class Scarcity(Agent):
    """Matches the free neighbour j with the least sum of p_i / d_i^2 over its types i.

    d_i counts the free ads of type i. With weights, the terms are scaled into rates at which
    each type will ask for j. The price of j is then what it would earn from those requests in
    the time left, accepting only the ones above its price, and the agent maximises weight less
    price. With equal weights both rules order the ads alike.

    An ad with room for c more matches counts as c ads, and p_i is type i's share of the arrivals
    to come. With budgets, c is the money left over the ad's mean bid, and a bid counts by the
    chance that nobody else would have spent that money.
    """

    tally_stock = True

    def __init__(self, instance: Instance, seed: int = 0) -> None:
        super().__init__(instance, seed)
        problem, ads = self.instance, self.instance.edge_ads
        self._copies = np.ones(problem.n_ads)  # in a unit of stock
        order = np.lexsort((problem.edge_weights, ads))  # by ad, lightest first
        self._types, self._weights = problem.edge_impressions[order], problem.edge_weights[order]
        self._sizes = np.ones(problem.n_edges)  # of a match, in copies
        if problem.budgets is not None and problem.supply:
            costs, counts = problem.supply.costs, np.bincount(ads, minlength=problem.n_ads)
            self._copies = counts / np.maximum(np.bincount(ads, costs, problem.n_ads), 1)
            self._sizes = (costs * self._copies[ads])[order]
        self.tally = sparse.csr_array(problem.matrix(self._copies[ads]).T)
        self._starts, self._first = self.tally.indptr.astype(np.int64), self._chances(0)
        self.may_discard = problem.weighted and problem.budgets is None
        self.tolerance = 1e-12 * (problem.max_weight if self.may_discard else 1.0)

    @cached_property
    def _later(self) -> tuple[np.ndarray, ...]:
        """Keys i K + r of type i in the r-th period from the end, and its arrivals from then on."""
        law = self.instance.law
        cells = (sparse.diags_array(1.0 * np.diff(law.starts)) @ law.periods)[::-1].tocsc()
        types = np.repeat(np.arange(law.n_types), np.diff(cells.indptr))
        totals = np.append(0, running_sums(cells.data, types))
        return types * law.n_periods + cells.indices, cells.indptr[:-1], totals

    def _chances(self, step: int) -> np.ndarray:
        law, chances = self.instance.law, self.instance.law.at(step)
        if not law.steady:  # `law.expected` would go through every period, at every step
            (keys, firsts, totals), k = self._later, law.period(step)
            ends = keys.searchsorted(np.arange(1, law.n_types + 1) * law.n_periods - 1 - k)
            arrivals = totals[ends] * (ends > firsts) + chances * (law.starts[k + 1] - step - 1)
            chances = arrivals / max(1, law.horizon - step - 1)
        return chances[self._types] * self._sizes

    def scores(self, turn: Turn) -> np.ndarray:
        chances = self._first if self.instance.law.steady else self._chances(turn.step)
        by_ad = (self._starts, self._types, chances, self._weights)
        options = (turn.rows, turn.ads, turn.tallies, by_ad)
        shares, scarcity = _sums(*options)
        if not self.instance.weighted:
            return -scarcity / np.bincount(turn.rows, scarcity + 1e-300)[turn.rows]
        # The rates p_i / d_i^2 are scaled so that their sum over the options equals that of
        # p_i / d_i, the requests that these ads would get if each type chose evenly among its own.
        left = 1 if turn.stock is None else turn.stock[turn.rows, turn.ads]
        copies = left * self._copies[turn.ads]
        asked, scarce = (np.bincount(turn.rows, copies * each) for each in (shares, scarcity))
        durations = asked / (scarce + 1e-300) * (turn.steps_left - 1)
        if self.instance.budgets is not None:
            return np.log(turn.weights) - durations[turn.rows] * scarcity
        return turn.weights - _prices(*options, durations)


@kernel
def _sums(
    rows: np.ndarray, ads: np.ndarray, degrees: np.ndarray, by_ad: tuple
) -> tuple[np.ndarray, np.ndarray]:
    """For each option, the sums of p_i / d_i and of p_i / d_i^2."""
    starts, types, chances, _ = by_ad
    shares, scarcity, work = np.empty(len(ads)), np.empty(len(ads)), 0
    for k in range(len(ads)):
        work = count_work(work, starts[ads[k] + 1] - starts[ads[k]])
        first = second = 0.0
        for entry in range(unsigned(starts[ads[k]]), unsigned(starts[ads[k] + 1])):
            share = 1 / degrees[rows[k], unsigned(types[entry])]
            first += chances[entry] * share
            second += chances[entry] * share * share
        shares[k], scarcity[k] = first, second
    return shares, scarcity


@kernel
def _prices(
    rows: np.ndarray, ads: np.ndarray, degrees: np.ndarray, by_ad: tuple, durations: np.ndarray
) -> np.ndarray:
    """Solve dr/ds = sum_i (p_i / d_i^2) (w_i - r)^+ from r = 0, for each row's duration.

    Between two weights, r climbs exponentially towards the mean of the weights still above it.
    """
    starts, types, chances, weights = by_ad
    prices, work = np.empty(len(ads)), 0
    rates, incomes = np.empty(degrees.shape[1] + 1), np.empty(degrees.shape[1] + 1)
    for k in range(len(ads)):
        start, count = starts[ads[k]], starts[ads[k] + 1] - starts[ads[k]]
        work = count_work(work, count)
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
