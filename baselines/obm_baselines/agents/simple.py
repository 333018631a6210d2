"""Rules that need no forecast of the arrivals."""

import math

import numpy as np

from obm_gym import Agent, Instance, Turn
from obm_gym.compiled import count_work, kernel, unsigned
from obm_gym.core.kernels import random_bits
from obm_gym.errors import positive_number
from obm_gym.policies.snapshot import is_ours

TAKEN = 2**32 - 1  # after every rank


class Random(Agent):
    """A uniform choice among the free neighbours."""

    kind = "randomized"

    def scores(self, turn: Turn) -> np.ndarray:
        return np.ones(len(turn.ads))


class Greedy(Agent):
    """The heaviest edge, and among equals the lowest ad."""

    def scores(self, turn: Turn) -> np.ndarray:
        return turn.weights


class MinDegree(Agent):
    """The free neighbour that the fewest arrivals so far could have taken."""

    kind = "history"
    may_discard = False

    def begin(self, noise: np.ndarray) -> np.ndarray:
        return np.zeros((len(noise), self.instance.n_ads), np.int32)

    def scores(self, turn: Turn) -> np.ndarray:
        turn.memory[turn.rows, turn.ads] += 1
        return -turn.memory[turn.rows, turn.ads]


class Balance(Agent):
    """The ad with the most capacity or money left."""

    def __init__(self, instance: Instance, seed: int = 0) -> None:
        super().__init__(instance, seed)
        self._error = _rounding_error(self.instance)

    def scores(self, turn: Turn) -> np.ndarray:
        # Ads tie if, for all that rounding may hide, each of them could have the most left.
        left, error, most = turn.left, self._error[turn.ads], np.zeros(len(turn))
        np.maximum.at(most, turn.rows, left - error)
        return np.minimum(left + error, most[turn.rows])


def _rounding_error(instance: Instance) -> np.ndarray:
    """For each ad, a bound on the error in its money left, which is counted in whole units."""
    error, supply = np.zeros(instance.n_ads), instance.supply
    if instance.budgets is None or supply is None:
        return error
    fitting = supply.costs <= supply.stock[instance.edge_ads]
    ads, costs = instance.edge_ads[fitting], supply.costs[fitting]
    dropped = abs(instance.edge_weights[fitting] - costs * supply.units[ads])
    times = np.minimum(supply.stock[ads] // costs + 1, instance.horizon)
    np.maximum.at(error, ads, 2 * dropped * times)  # twice, for a mix of bids
    full = supply.stock * supply.units
    return error + (abs(instance.budgets - full) + 1e-15 * full)


class MSVV(Agent):
    """The largest weight x (1 - exp(-share left)), so that a nearly spent ad bids less."""

    may_discard, tolerance = False, 1e-10

    def scores(self, turn: Turn) -> np.ndarray:
        # In logarithms, ties are judged by ratio, whatever the weights of other edges.
        return np.log(turn.weights) + np.log(-np.expm1(-turn.share_left))


class MirrorDescent(Agent):
    """Takes the largest weight less price, and learns the prices within the episode.

    After each step, an ad's price moves by its rate times what it spent, less the even pace that
    would just use it up, and stays at least 0. An ad that has room for c of the largest matches
    has the rate `step_size` / sqrt(c), in the unit of the largest weight.

    It departs from Balseiro, Lu and Mirrokni in choosing among the legal ads alone, where they take
    the best of all, spent ones too, and in its rates: theirs is s / sqrt(T) for every ad.
    """

    kind = "history"

    def __init__(self, instance: Instance, seed: int = 0, step_size: float = 0.5) -> None:
        super().__init__(instance, seed)
        problem, top = self.instance, self.instance.max_weight
        self.may_discard, self.tolerance = problem.weighted, 1e-12 * top
        # A budget is counted in the largest bid, and a capacity in matches.
        self._usage, room = np.ones(problem.n_edges), np.ones(problem.n_ads)
        if problem.budgets is not None:
            self._usage, room = problem.edge_weights / top, problem.budgets / top
        elif problem.capacities is not None:
            room = problem.capacities.astype(np.float64)
        room = np.maximum(room, math.sqrt(np.finfo(float).tiny))
        self._pace = room / problem.horizon
        self._rates = positive_number("step_size", step_size) * top / np.sqrt(np.maximum(room, 1))

    def begin(self, noise: np.ndarray) -> np.ndarray:
        # Between matches a price falls by rate x pace at each step, so the memory need hold only
        # the step at which each ad's price reaches 0.
        return np.zeros((len(noise), self.instance.n_ads))

    def scores(self, turn: Turn) -> np.ndarray:
        ahead = np.maximum(turn.memory[turn.rows, turn.ads] - turn.step, 0) * self._pace[turn.ads]
        return turn.weights - self._rates[turn.ads] * ahead * self._usage[turn.edges]

    def choose(self, turn: Turn) -> np.ndarray:
        actions = super().choose(turn)
        taken = np.flatnonzero(turn.ads == actions[turn.rows])
        rows, ads = turn.rows[taken], turn.ads[taken]
        spent = self._usage[turn.edges[taken]] / self._pace[ads]
        turn.memory[rows, ads] = np.maximum(turn.memory[rows, ads], turn.step) + spent
        return actions


class Ranking(Agent):
    """The first free neighbour in an order of the ads drawn afresh for each episode."""

    kind = "history"
    may_discard = False

    def begin(self, noise: np.ndarray) -> np.ndarray:
        return _ranks(noise, self.instance.n_ads)

    def scores(self, turn: Turn) -> np.ndarray:
        return -1.0 * turn.memory[turn.rows, turn.ads]

    def play(self, arrivals: np.ndarray, noise: np.ndarray) -> np.ndarray | None:
        # This has its own step, for speed. It holds only for our own rule, and for ads of one use.
        if not is_ours(self) or self.may_discard or set(self.instance.extensions) - {"periods"}:
            return None
        ads = self.instance.edge_ads.astype(np.uint32)
        return _play(arrivals, self.begin(noise), self.instance.arrival_indptr, ads)


@kernel
def _ranks(noise: np.ndarray, n_ads: int) -> np.ndarray:
    """31 random bits for each ad: their order is the ranking, with no sort."""
    ranks = np.empty((len(noise), n_ads), np.uint32)
    for row in range(len(noise)):
        for ad in range(n_ads):
            ranks[row, ad] = random_bits(noise[row], unsigned(ad)) >> unsigned(33)
    return ranks


@kernel
def _play(
    arrivals: np.ndarray, ranks: np.ndarray, indptr: np.ndarray, ads: np.ndarray
) -> np.ndarray:
    edges, work = np.empty_like(arrivals), 0
    for row in range(len(arrivals)):
        rank, work = ranks[row], count_work(work, arrivals.shape[1] * len(ads) // len(indptr))
        for step in range(arrivals.shape[1]):
            i, best = unsigned(arrivals[row, step]), unsigned(TAKEN) << unsigned(32)
            # With the rank in the high bits and the edge in the low, a minimum finds the best edge.
            for edge in range(unsigned(indptr[i]), unsigned(indptr[i + unsigned(1)])):
                best = min(best, unsigned(rank[ads[edge]]) << unsigned(32) | unsigned(edge))
            edges[row, step] = -1
            if best >> unsigned(32) != TAKEN:
                edges[row, step] = best & unsigned(TAKEN)
                rank[ads[best & unsigned(TAKEN)]] = TAKEN
    return edges
