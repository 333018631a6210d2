"""Rough core-seconds of each row of a leaderboard, from the instance's size and never the clock.

They only decide which rows and how many episodes fit, so that a run is the same on any machine.
"""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np

from obm_baselines.agents.offline_guided import default_episodes, offline_seconds
from obm_gym import Instance, TooLargeError
from obm_gym.support import exact_decisions, optimum_cost

LP_AGENTS = ("cover", "probability", "right-star", "left-star")
GUIDED_AGENTS = ("swor", "poisson-ocs", "regularized-greedy")
# These look two edges away for each option.
FAR_SIGHTED = ("scarcity", "regularized-greedy", "left-star", "subgraph", "optimal")


class Costs:
    def __init__(self, instance: Instance) -> None:
        self.instance, p = instance, instance.probabilities
        self.nodes = instance.n_impressions + instance.n_ads
        self.edge_steps = (instance.n_edges + self.nodes) * instance.horizon
        chances = p[instance.edge_impressions]
        self.degree = float(chances.sum())
        self.two_hop = float((chances * np.bincount(instance.edge_ads)[instance.edge_ads]).sum())
        self.refusal = ""  # why the DP does not fit

    @cached_property
    def lp(self) -> float:
        return 0.05 + 3e-8 * (self.instance.n_edges + self.nodes) ** 1.85

    @cached_property
    def optimum(self) -> float:
        return self._exact_dp(policy=False)

    def _exact_dp(self, policy: bool) -> float:
        try:
            return optimum_cost(self.instance, policy)
        except TooLargeError as error:
            self.refusal = str(error)
            return math.inf

    @cached_property
    def exact_score(self) -> float:
        """Of scoring one baseline exactly."""
        return 4e-7 * exact_decisions(self.instance) + 2e-4 * self.instance.horizon

    def setup(self, name: str) -> float:
        """Of making a baseline, or of computing the ceiling that it is built on."""
        edges = self.instance.n_edges
        if name in LP_AGENTS:
            return self.lp
        if name == "subgraph":
            return 5 * self.lp + 0.1 * min(self.nodes, 2000) ** 0.7
        if name in GUIDED_AGENTS:
            return 1e-5 * edges + default_episodes(self.instance) * offline_seconds(self.instance)
        if name == "dynamic":
            return 0.3 + 4e-9 * max(200 * self.edge_steps, min(2000 * self.edge_steps, 4e9))
        if name == "optimal":
            return self.optimum if math.isinf(self.optimum) else self._exact_dp(policy=True)
        if name == "two-matching" and (self.instance.weighted or not self.instance.uniform):
            return self.lp / 3
        return 2e-6 * edges

    def episode(self, name: str) -> float:
        """Of one episode of a baseline, of "offline", of a "network", or of a user's "function"."""
        instance, steps = self.instance, self.instance.horizon
        if name == "offline":
            return offline_seconds(instance)
        if name == "network":
            return steps * (7e-7 * self.nodes + 3e-8 * instance.n_edges)
        if name == "function":
            return steps * (3e-5 + 1e-9 * instance.n_ads)
        batch = np.clip(1.5e6 / (instance.n_ads + steps), 16, 2048)
        step = 8e-8 + 1e-8 * self.degree + 5e-5 / batch
        if name in FAR_SIGHTED:
            step += self.two_hop * (4e-9 if instance.weighted and name == "scarcity" else 1e-9)
        return float(steps * step)

    def penalty_episode(self) -> float:
        return 2e-5 + 3e-8 * self.edge_steps + offline_seconds(self.instance)

    def groups(self) -> float:
        return 3 + self.setup("dynamic") + 3e-8 * self.edge_steps * 2**14


def round_episodes(count: float, most: int = 10_000) -> int:
    """The largest of 10, 20, 50, 100, ... up to `count` and `most`, and at least 10."""
    ladder = [step * 10**power for power in range(1, 8) for step in (1, 2, 5)]
    return max([10] + [size for size in ladder if size <= min(count, most)])
