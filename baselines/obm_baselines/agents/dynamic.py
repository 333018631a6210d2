"""The price policy of the dynamic bound."""

from typing import Any

import numpy as np

from obm_baselines.agents.record import PriceAgent, far_sighted, near_sighted
from obm_gym import Instance, Turn, dynamic_bound, evaluate
from obm_gym.ceilings.lagrangian.blocks import Offers
from obm_gym.ceilings.lagrangian.stock import Stocked, Tables, price_of_spending
from obm_gym.compiled import kernel
from obm_gym.core import FITTING_SEEDS

SMALL_TABLE = 2_000_000
TRIAL_STEPS, MOST_TRIALS = 400_000, 64  # the steps and episodes that each choice of tables plays


class DynamicAgent(PriceAgent):
    """Prices a match at what it takes from the ad's value in its own problem of `bound`.

    An ad whose stock is too large for a table is *paced*. It starts from its price in the fluid
    LP, which rises while the ad spends faster than the LP planned, and falls while it spends more
    slowly. The two kinds of price do not always compare well. So where there are both, some
    episodes drawn from the forecast decide which of the other ads are paced too.

    Args:
        iterations: Passed to `dynamic_bound`.
    """

    def __init__(self, instance: Instance, seed: int = 0, iterations: int | None = None) -> None:
        super().__init__(instance, seed)
        self.bound = dynamic_bound(self.instance, iterations)
        # Beside a huge weight, light ones must still be told apart.
        self.tolerance = min(self.tolerance, 1e-6 * self.instance.edge_weights.min(initial=np.inf))
        if isinstance(problems := self.bound.problems, Stocked):
            self._tables = self._best_tables(problems)
        elif _small(self.instance):
            _ = self.bound.ad_prices  # quicker to read than to compute at each step

    def price_of(self, turn: Turn, rows: np.ndarray, ads: np.ndarray) -> np.ndarray:
        """With a budget, this is the price of the ad's smallest bid."""
        if (supply := self.instance.supply) is None:
            return self.bound.worth(turn.steps_left - 1, ads)
        return self._spending(turn, rows, ads, (supply.cheapest, ads))

    def scores(self, turn: Turn) -> np.ndarray:
        if (supply := self.instance.supply) is None:
            return super().scores(turn)
        return turn.weights - self._spending(turn, turn.rows, turn.ads, (supply.costs, turn.edges))

    def _best_tables(self, problems: Stocked) -> tuple[Offers, Tables]:
        choices = [(problems.offers, tables) for tables in problems.for_playing()]
        count = int(np.clip(TRIAL_STEPS // self.instance.horizon, 1, MOST_TRIALS))
        trial = object.__new__(DynamicAgent)  # a subclass may have its own rule, not yet set up

        def reward(choice: tuple[Offers, Tables]) -> float:
            vars(trial).update(vars(self), _tables=choice)
            return evaluate(trial, self.instance, count, FITTING_SEEDS).mean

        return max(choices, key=reward) if len(choices) > 1 else choices[0]

    def _spending(self, turn: Turn, rows: np.ndarray, ads: np.ndarray, costs: Any) -> np.ndarray:
        offers, tables = map(tuple, self._tables)  # plain tuples pass more quickly
        return _prices(offers, tables, turn.steps_left - 1, (turn.stock, rows, ads, *costs))


def dynamic_decision_cost(instance: Instance) -> float:
    """Roughly the core-seconds of a decision. Without the table, each price is worked out."""
    if instance.supply is None and _small(instance):
        return near_sighted(instance)
    return (3 if instance.supply else 10) * far_sighted(instance)


def _small(instance: Instance) -> bool:
    return instance.horizon * max(instance.n_ads, 1000) <= SMALL_TABLE


@kernel(boundscheck=True)
def _prices(offered: tuple, tabled: tuple, draws: int, options: tuple) -> np.ndarray:
    """Option k spends `costs[at[k]]` of `stock[rows[k], ads[k]]`."""
    offers, tables, (stock, rows, ads, costs, at) = Offers(*offered), Tables(*tabled), options
    prices = np.empty(len(ads))
    for k, ad in enumerate(ads):
        prices[k] = price_of_spending(offers, tables, draws, ad, stock[rows[k], ad], costs[at[k]])
    return prices
