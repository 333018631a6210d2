"""What the baselines share: their record, their costs, and the choice of every price policy."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from obm_gym import Agent, Instance, Turn
from obm_gym.core import start
from obm_gym.policies.turn import read_turns
from obm_gym.registry import Method

# What a baseline knows before the episode. All see the arrival's edges and the supply left.
NOTHING, HORIZON, PROBABILITIES = "nothing", "horizon", "probabilities"


def near_sighted(instance: Instance) -> float:
    """Roughly the core-seconds of a decision that looks at the arrival's own edges."""
    return 8e-8 + 1e-8 * float(instance.law.mean() @ np.diff(instance.indptr))


def far_sighted(instance: Instance) -> float:
    """The same for a decision that also looks at all the edges of each ad that it could take."""
    chances, ads = instance.law.mean()[instance.edge_impressions], instance.edge_ads
    two_hops = float(chances @ np.bincount(ads)[ads])
    return near_sighted(instance) + two_hops * (4e-9 if instance.weighted else 1e-9)


def one_at_a_time(instance: Instance) -> float:
    """The same for a function that is called on each observation."""
    return 3e-5 + 1e-9 * (instance.n_impressions + instance.n_ads)


@dataclass(frozen=True)
class Baseline(Method):
    """A baseline's record. `make` takes the instance, a seed and the options.

    Attributes:
        knows: NOTHING, the HORIZON, or the whole instance with its PROBABILITIES.
        decision_cost: Roughly the core-seconds of one decision in a large batch.
        ceiling: The name of the ceiling that the agent computes on its way, as its `bound`.
        strong: Whether it is often the best, so that `solve` plays it.
        randomized: Whether it may play the same arrivals in more than one way.
        is_greedy: Whether on an instance its rule comes down to that of `greedy`.
    """

    side = "agent"

    knows: str = PROBABILITIES
    decision_cost: Callable[[Instance], float] = near_sighted
    ceiling: str | None = None
    strong: bool = False
    randomized: bool = False
    is_greedy: Callable[[Instance], bool] = lambda instance: False

    @property
    def has_exact_score(self) -> bool:
        """False for an agent with a memory, which exact scores cannot follow."""
        return getattr(getattr(self.make, "func", self.make), "kind", "") != "history"


class PriceAgent(Agent):
    """Takes the edge with the largest weight less its ad's price, what the ad is worth if kept.

    With weights it discards when that is negative. Without them it matches whenever it can.
    """

    def __init__(self, instance: Instance, seed: int = 0) -> None:
        super().__init__(instance, seed)
        self.may_discard = self.instance.weighted
        self.tolerance = 1e-9 * self.instance.max_weight  # duals carry rounding noise

    def price_of(self, turn: Turn, rows: np.ndarray, ads: np.ndarray) -> np.ndarray:
        """The price of each free ad in `ads`, in its row of `turn`."""
        raise NotImplementedError

    def scores(self, turn: Turn) -> np.ndarray:
        return turn.weights - self.price_of(turn, turn.rows, turn.ads)

    def prices(self, observation: Mapping[str, Any] | None = None) -> np.ndarray:
        """Every ad's price, for one observation or a batch: (m,) or (batch, m), 0 if matched.

        With no observation, the (T, m) prices at each step if all ads were still free.
        """
        instance = self.instance
        if observation is None:
            full = start(instance.problem, [0])
            steps, single, first = np.arange(instance.horizon, 0, -1), False, np.zeros(1, np.int64)
            turn_at = partial(Turn, instance, first, full.available, stock=full.stock)
            turns = [(first + k, turn_at(t)) for k, t in enumerate(steps.tolist())]
        else:
            turns, steps, single = read_turns(instance, observation)
        prices = np.zeros((len(steps), instance.n_ads))
        for own, turn in turns:
            rows, ads = np.divmod(np.flatnonzero(turn.available), instance.n_ads)
            prices[own[rows], ads] = self.price_of(self.tallied(turn), rows, ads)
        return prices[0] if single else prices
