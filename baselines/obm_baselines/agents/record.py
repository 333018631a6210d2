"""The record of a baseline."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from obm_gym import Instance
from obm_gym.methods import Method

# What a baseline knows before the episode. All see the arrival's edges and the supply left.
NOTHING, HORIZON, PROBABILITIES = "nothing", "horizon", "probabilities"


def near_sighted(instance: Instance) -> float:
    """Roughly the core-seconds of a decision that looks at the arrival's own edges."""
    return 8e-8 + 1e-8 * float(instance.law.mean() @ np.diff(instance.indptr))


def far_sighted(instance: Instance) -> float:
    """The same where it looks, for each option, at the ad's other edges too."""
    chances, ads = instance.law.mean()[instance.edge_impressions], instance.edge_ads
    two_hops = float(chances @ np.bincount(ads)[ads])
    return near_sighted(instance) + two_hops * (4e-9 if instance.weighted else 1e-9)


@dataclass(frozen=True)
class Baseline(Method):
    """`make` takes the instance, a seed and the options.

    Attributes:
        knows: NOTHING, the HORIZON, or the whole instance with its PROBABILITIES.
        decision_cost: Roughly the core-seconds of one decision in a large batch.
        ceiling: The name of the ceiling that the agent computes on its way, as its `bound`.
        strong: Whether it is often the best, so that `solve` plays it.
    """

    knows: str = PROBABILITIES
    decision_cost: Callable[[Instance], float] = near_sighted
    ceiling: str | None = None
    strong: bool = False

    @property
    def has_exact_score(self) -> bool:
        """Whether it has one on every instance that is small enough."""
        return getattr(getattr(self.make, "func", self.make), "kind", "") != "history"
