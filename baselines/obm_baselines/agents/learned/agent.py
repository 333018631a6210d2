"""The network as an agent."""

import hashlib
import json
from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from scipy.special import expit

from obm_baselines.agents.dynamic import DynamicAgent
from obm_baselines.agents.learned.market import edges_of, most_money
from obm_baselines.agents.learned.pace import ITERATIONS, Weights, blend_of, cut, pace
from obm_baselines.agents.record import PriceAgent
from obm_gym import Instance, Turn
from obm_gym.errors import whole_number
from obm_gym.storage import read_archive

SHIPPED = Path(__file__).with_name("learned.model")
# Of models. 1 has the first graph network or an mlp, 3 was trained on other arrivals, and 4 blends.
FORMAT_VERSION = 4
ALL = slice(None)


@cache
def shipped_weights() -> Weights:
    arrays = read_archive(SHIPPED, "model", FORMAT_VERSION)[1]
    return Weights(*(np.array(arrays[f"network/{name}"], order="C") for name in Weights._fields))


def fingerprint_of(arrays: Mapping[str, np.ndarray], **options: Any) -> str:
    """A SHA-256, cut short. Users store it, so options that are not set must never enter it."""
    chosen = {key: value for key, value in options.items() if value}
    shapes = {name: array.shape for name, array in arrays.items()}
    digest = hashlib.sha256(json.dumps([chosen, shapes], sort_keys=True).encode())
    for name in sorted(arrays):
        digest.update(arrays[name].astype("<f4").tobytes())
    return digest.hexdigest()[:16]


class MarketAgent(PriceAgent):
    """Takes the largest weight less price. A price blends the graph network's with `dynamic`'s.

    Args:
        refresh: The steps between two passes of the network, and fewer towards the end. With 1
            the agent follows from the observation alone. Default: 1 wherever it is cheap or exact
            scores are possible, and otherwise what keeps an episode cheap.
        blend: False plays the network alone.
    """

    blend, dynamic = False, None  # as in earlier releases' pickles

    def __init__(
        self, instance: Instance, seed: int = 0, refresh: int | None = None, blend: bool = True
    ) -> None:
        super().__init__(instance, seed)
        self.edges, self._asked_refresh = edges_of(self.instance), refresh
        self.blend, self._shares = blend, blend_of(self.instance) if blend else np.empty(0)
        if self._shares.any():
            self.dynamic = DynamicAgent(self.instance, iterations=ITERATIONS)
        self._codes = np.random.PCG64(0).random_raw(self.instance.n_ads)
        self.quick, planned = pace(self.instance)
        self.refresh = planned if refresh is None else whole_number("refresh", refresh, 1)
        self.kind = "deterministic" if self.refresh == 1 else "history"
        # Above float32's rounding, so that symmetric ads tie.
        self.tolerance = 1e-9 * self.instance.max_weight if self.instance.weighted else 2e-5

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, edges=edges_of(state["instance"]))  # earlier pickles hold others

    @property
    def weights(self) -> Weights:
        return cut(shipped_weights(), self.quick)

    @property
    def fingerprint(self) -> str:
        """Names the weights and the options, whatever the instance."""
        arrays = shipped_weights()._asdict()
        return fingerprint_of(arrays, refresh=self._asked_refresh, blend=self.blend)

    def for_instance(self, instance: Instance) -> "MarketAgent":
        return MarketAgent(instance, self.seed, self._asked_refresh, self.blend)

    def begin(self, noise: np.ndarray) -> Any:
        """The last pass's `outputs`. An added column holds its step, and that of the next."""
        return None if self.refresh == 1 else np.zeros((len(noise), 2, self.instance.n_ads + 1))

    def scores(self, turn: Turn) -> np.ndarray:
        if turn.memory is not None:
            self._refresh(turn)
            return self.rate(turn, turn.memory[turn.rows, :, turn.ads])
        if self.instance.weighted:
            return self.rate(turn, self.outputs(turn, turn.rows, turn.ads))
        # An arrival with one option takes it, whatever its price.
        scores, contested = np.zeros(len(turn.ads)), np.diff(turn.offsets)[turn.rows] > 1
        scores[contested] = -self.outputs(turn, turn.rows[contested], turn.ads[contested])[:, 0]
        return scores

    def rate(self, turn: Turn, outputs: np.ndarray, trust: Any = 1.0) -> np.ndarray:
        """The options' scores, from their ads' `outputs`. `trust` scales the share of `dynamic`."""
        logits, highest = outputs.T
        if not self.instance.weighted:
            return -logits  # logits keep the order where the prices round to 1
        if turn.stock is not None and self.edges.budgets:
            left = turn.stock[turn.rows, turn.ads]
            highest = most_money(self.edges.problem, turn.edges, left, highest)
        gains = turn.weights - highest * expit(logits)
        if self.dynamic:
            gains += trust * self._shares[turn.ads] * (self.dynamic.scores(turn) - gains)
        return gains

    def price_of(self, turn: Turn, rows: np.ndarray, ads: np.ndarray) -> np.ndarray:
        """What one more match is worth to each ad, or with budgets one more unit of money."""
        logits, heaviest = self.outputs(turn, rows, ads).T
        prices = expit(logits) * (heaviest > 0 if self.edges.budgets else heaviest)
        if self.dynamic:
            supply = self.edges.problem.supply  # `dynamic` prices the ad's smallest bid
            theirs = self.dynamic.price_of(turn, rows, ads) / (supply.cheapest * supply.units)[ads]
            prices += self._shares[ads] * (theirs - prices)
        return prices

    def outputs(
        self, turn: Turn, rows: Any, ads: Any = ALL, demand: Any = None, ahead: int = 1
    ) -> Any:
        """(len(rows), 2) each ad's logit and heaviest edge to come, or (len(rows), 2, m) of all.

        The arrivals to come are those from `ahead` steps on. `demand` says how many of each type
        they are, for each of `rows`. By default the forecast does.
        """
        # Importing it tests the vector instructions, which would slow the start of every command.
        from obm_baselines.agents.learned.kernels import price_states

        left = turn.available * (np.int64(1) if turn.stock is None else turn.stock)
        if demand is None:
            # The network does not see the arrival, so rows whose states have the same 64-bit hash
            # share a pass.
            hashes = left.view(np.uint64) @ self._codes
            _, firsts, groups = np.unique(hashes, return_index=True, return_inverse=True)
            left, rows, demand = left[firsts], groups[rows], np.empty((0, 0))
        else:
            left, rows = left[rows], np.arange(len(rows))
        wanted = np.zeros(left.shape, bool)
        wanted[rows, ads] = True
        found = price_states(self.weights, self.edges, turn.step + ahead, demand, left, wanted)
        return found[rows, :, ads]

    def _refresh(self, turn: Turn) -> None:
        memory, m = turn.memory, self.instance.n_ads
        stale = (turn.step < memory[:, 0, m]) | (turn.step >= memory[:, 1, m])
        if len(due := np.flatnonzero(stale)):
            steps = min(self.refresh, 1 + turn.steps_left // 3)
            # The prices are those for the middle of the steps that they will serve.
            memory[due, :, :m] = self.outputs(turn, due, ahead=(steps + 1) // 2)
            memory[due, :, m] = turn.step, turn.step + steps
