"""The interval in which the optimum lies."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass

from scipy.special import stdtrit

from obm_gym.ceilings.result import Ceiling
from obm_gym.errors import checked_confidence
from obm_gym.evaluation.result import Evaluation

FEWEST_EPISODES = 10  # with fewer, the spread itself is a guess


@dataclass(frozen=True, kw_only=True)
class Gap:
    """The optimum is from `low` to `high`, with probability `confidence` (1 if none is sampled).

    `agent` and `ceiling` name the figures that set the two ends.
    """

    low: float
    high: float
    agent: str | None
    ceiling: str | None
    confidence: float

    @property
    def relative(self) -> float:
        """The interval's width, as a share of its upper end."""
        return 1 - self.low / self.high if self.high else 0.0


def certified_gap(
    agents: Mapping[str, Evaluation], ceilings: Mapping[str, Ceiling], confidence: float = 0.95
) -> Gap:
    """Bound the optimum from below by the best agent and from above by the tightest ceiling.

    The best of several noisy figures flatters. So each sampled one is first moved outwards by a
    margin that holds for all of them at once (Bonferroni's), whatever their correlation.
    """
    confidence = checked_confidence(confidence)
    for name, ceiling in ceilings.items():
        if ceiling.kind == "exact":
            value = ceiling.value
            return Gap(low=value, high=value, agent=name, ceiling=name, confidence=1.0)

    n_agents = sum(not score.exact for score in agents.values())
    n_ceilings = sum(ceiling.kind == "sampled" for ceiling in ceilings.values())
    risk = (1 - confidence) / max(1, bool(n_agents) + bool(n_ceilings))

    def margin(mean: float, stderr: float, episodes: int, rivals: int) -> float:
        # A sample with no spread beyond rounding gives no estimate of its error.
        if episodes < FEWEST_EPISODES or not stderr > 1e-12 * mean:
            return math.inf
        return float(stdtrit(episodes - 1, 1 - risk / rivals)) * stderr

    lows: dict[str | None, float] = {None: 0.0}
    for name, score in agents.items():
        slack = 0.0 if score.exact else margin(score.mean, score.stderr, score.episodes, n_agents)
        lows[name] = score.mean - slack
    highs: dict[str | None, float] = {None: math.inf}
    for name, bound in ceilings.items():
        slack = (
            margin(bound.value, bound.stderr, bound.episodes, n_ceilings)
            if bound.kind == "sampled"
            else 0.0
        )
        highs[name] = bound.value + slack
    best, tightest = max(lows, key=lows.__getitem__), min(highs, key=highs.__getitem__)
    if lows[best] > highs[tightest] * (1 + 1e-9):
        # A sample has missed by more than its margin, and only the other figures can be trusted.
        sure = {name: score for name, score in agents.items() if score.exact}
        proven = {name: bound for name, bound in ceilings.items() if bound.kind != "sampled"}
        if not n_agents and not n_ceilings:
            raise ValueError(f"{best!r} is above {tightest!r}. They are not of one instance.")
        return certified_gap(sure, proven, confidence)
    return Gap(
        low=min(lows[best], highs[tightest]),
        high=highs[tightest],
        agent=best,
        ceiling=tightest,
        confidence=confidence if n_agents or n_ceilings else 1.0,
    )
