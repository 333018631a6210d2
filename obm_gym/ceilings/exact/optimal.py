"""The policy of the DP (1)."""

from __future__ import annotations

import numpy as np

from obm_gym.ceilings.exact.optimum import Optimum, solve_exactly
from obm_gym.policies.agent import Agent
from obm_gym.policies.turn import Turn
from obm_gym.readers.loading import InstanceLike


class OptimalAgent(Agent):
    """Takes the action that attains the maximum in (1). `optimum` holds its value function."""

    def __init__(self, instance: InstanceLike, seed: int = 0) -> None:
        super().__init__(instance, seed)
        self.optimum: Optimum = solve_exactly(self.instance, policy=True)
        self.tolerance = 1e-13 * self.optimum.value
        self.may_discard = self.instance.weighted

    def scores(self, turn: Turn) -> np.ndarray:
        return turn.weights - self.optimum.prices(turn)
