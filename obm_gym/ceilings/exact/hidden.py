"""The optimum under arrivals that have a hidden state: shuffled, sorted or Markov ones.

Let s be the stock, h the hidden state, and P(i, g | h) the chance of type i and then of state g:

    V_t(s, h) = sum over i of max over actions of sum over g of P(i, g | h) (w + V_t+1(s', g)).

That is the best for an agent that sees h. Shuffled arrivals hide nothing, since h is the types not
yet seen, so there it is the optimum. A Markov regime cannot be seen, so there it is a ceiling.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np

from obm_gym import limits
from obm_gym.ceilings.components import Graph, Part
from obm_gym.ceilings.exact.stocks import Layer, StockDP, advance
from obm_gym.ceilings.families import MAX_SECONDS
from obm_gym.ceilings.hindsight.offline import offline_bound, offline_cost
from obm_gym.core import require
from obm_gym.core.arrivals import Arrivals, Move, Regimes
from obm_gym.core.processes import RecordedArrivals
from obm_gym.intervals import Ceiling, mean_of
from obm_gym.policies.turn import Turn
from obm_gym.progress import map_members, track

REMEDY = "Use fewer ads or types, or bound it with offline_bound, which takes any arrivals."


def hidden_optimum(source: Arrivals) -> Ceiling:
    """V at the start, or on a family, the mean of the members'."""
    family, kind = source.family, "proven" if isinstance(source, Regimes) else "exact"
    members = range(len(family))
    if _is_offline(source):
        values = map_members(partial(_best_in_hindsight, source), members)
    else:
        seconds = sum(hidden_cost(source, k) for k in members)
        limits.check_limit("core-seconds of exact DP", seconds, MAX_SECONDS, REMEDY)
        values = map_members(lambda k: HiddenDP(source, k).value(), members)
    found = [Ceiling(value=value, kind=kind, arrivals=source.name) for value in values]  # type: ignore[arg-type]
    return found[0] if family.single else Ceiling(**mean_of(found))


def hidden_cost(source: Arrivals, member: int) -> float:
    """Roughly the core-seconds of `hidden_optimum` for one member."""
    if _is_offline(source):
        return offline_cost(source.envelope(member))
    return HiddenDP(source, member).work / 1e9


def _is_offline(source: Arrivals) -> bool:
    """Whether to know the process is to know all, and `offline_bound` is exact."""
    return source.fixed and set(source.family.extensions) <= {"capacities", "periods"}


def _best_in_hindsight(source: Arrivals, member: int) -> float:
    order = [move.types[0] for move in source.chain(member).moves]
    return offline_bound(source.family[member], arrivals=RecordedArrivals([order])).value


class HiddenDP(StockDP):
    """V for one member: the DP over stocks, whose values have a row for each hidden state."""

    def __init__(self, source: Arrivals, member: int, policy: bool = False) -> None:
        self.instance, self.chain = source.envelope(member), source.chain(member)
        require(self.instance, "The optimum", ("capacities", "budgets", "periods"))
        whole = Part(self.instance, np.arange(self.instance.n_edges))
        super().__init__(whole, self.instance.horizon)
        cells = self._states * self.chain.hidden
        limits.check_limit("states of the DP", cells.max(), 1e10, REMEDY)
        memory = 40 * cells.max() + policy * 8 * self.horizon * cells.mean()
        limits.check_memory("The policy" if policy else "The exact DP", memory, REMEDY)

    @property
    def work(self) -> float:
        """Roughly the nanoseconds of one core that `value` takes."""
        passes = self.horizon * (self.instance.n_edges + 3 * self.instance.n_impressions)
        return float(passes * (2e4 + 4 * self._states.mean() * self.chain.hidden))

    def value(self) -> float:
        return float(self._first_layer()[1][:, 0] @ self.chain.start)

    def _layers(self, what: str) -> Iterator[Layer]:
        limits.check_limit("core-seconds of exact DP", self.work / 1e9, MAX_SECONDS, REMEDY)
        self._draws = list(self.chain.moves)
        last, after = self._draws[-1], self._levels(0)
        values = np.zeros((last.chances.shape[1] // len(last.types), 1))
        for t, draw in enumerate(track(self._draws[::-1], what), 1):
            yield after, values
            now, total = self._levels(t), 0.0
            for k, i in enumerate(draw.types):
                chances, later = _given_type(values, draw, k)
                later /= np.where(chances > 0, chances, 1)
                best = advance((after, later), now, *self._certain(i))[1]
                total += np.multiply(best, chances, out=best)
            after, values = now, np.asarray(total)
        yield after, values

    def _certain(self, i: int) -> tuple[Graph, np.ndarray, np.ndarray]:
        """The moves of a step at which type i is sure to arrive."""
        edges = np.arange(*self.instance.arrival_indptr[i : i + 2])
        offers = (np.array([0, len(edges)]), edges, self.part.weights[edges], np.ones(1))
        return self._moves(Graph(len(self.ads), *offers), edges)

    def gains(self, turn: Turn) -> np.ndarray:
        """(options, H) how much more each option earns than a discard, times P(its type | h)."""
        prices, draw = self.prices(turn, np.arange(len(turn.ads))), self._draws[turn.step]
        gains = np.empty((len(turn.ads), draw.chances.shape[0]))
        for k, i in enumerate(draw.types):
            own = turn.impressions[turn.rows] == i
            chances, lost = _given_type(prices[:, own], draw, k)
            gains[own] = (chances * turn.weights[own] - lost).T
        return gains


def _given_type(values: np.ndarray, draw: Move, k: int) -> tuple[np.ndarray, np.ndarray]:
    """By row h: P(i | h) for i = `draw.types[k]`, and the sum over g of P(i, g | h) values[g]."""
    own = draw.chances[:, k * len(values) : (k + 1) * len(values)]
    return own.sum(axis=1)[:, None], own @ values
