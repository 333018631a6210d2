"""The price policy of the dynamic bound."""

from __future__ import annotations

import numpy as np

from obm_baselines.agents.priced import PriceAgent
from obm_gym import Turn, dynamic_bound
from obm_gym.support import InstanceLike


class DynamicAgent(PriceAgent):
    """Prices each ad at the value of its own stopping problem in `bound`."""

    def __init__(
        self, instance: InstanceLike, seed: int = 0, iterations: int | None = None
    ) -> None:
        super().__init__(instance, seed)
        self.bound = dynamic_bound(self.instance, iterations)

    def price_of(self, turn: Turn, rows: np.ndarray, ads: np.ndarray) -> np.ndarray:
        return self.bound.ad_prices[turn.steps_left - 1, ads]
