"""Agents beside ceilings: shares, the ratios that papers use, and the certified gap."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from obm_gym.ceilings.hindsight.offline import offline_bound
from obm_gym.errors import checked_confidence
from obm_gym.evaluation.scoring import evaluate
from obm_gym.intervals import Estimate, cluster_means, margin, shown_error, standard_error
from obm_gym.readers.loading import FamilyLike, load_instance_or_family

FEWEST_EPISODES = 10  # with fewer, the spread itself is a guess


@dataclass(frozen=True, kw_only=True)
class OfflineRatios:
    """An agent beside the best matching in hindsight, on the same episodes.

    Attributes:
        ratio_of_means: The mean reward over the mean offline optimum.
        ratio_of_means_stderr: Its standard error.
        mean_of_ratios: The mean of each episode's reward over its own offline optimum.
        mean_of_ratios_stderr: Its standard error.
        worst_ratio: The least such ratio in these episodes. More episodes can only lower it, and
            it is no guarantee.
        episodes: How many the last two rest on. Those whose offline optimum is 0 are left out.
    """

    ratio_of_means: float
    ratio_of_means_stderr: float
    mean_of_ratios: float
    mean_of_ratios_stderr: float
    worst_ratio: float
    episodes: int


def offline_ratios(
    agent: Any,
    instance: FamilyLike,
    episodes: int | None = None,
    seed: int = 0,
    *,
    arrivals: Any = None,
    mask_discard: bool = False,
) -> OfflineRatios:
    """Score an agent as papers do: against the offline optimum of each episode.

    With budgets, the offline optimum is its LP relaxation.

    Args:
        agent: As for `evaluate`.
        instance: An instance, a spec, a path, or a family.
        episodes: As for `evaluate`.
        seed: As for `evaluate`.
        arrivals: As for `evaluate`.
        mask_discard: As for `evaluate`.

    Returns:
        The ratio of the means, the mean of the ratios, and the worst ratio.
    """
    given: Any = load_instance_or_family(instance)
    score = evaluate(agent, given, episodes, seed, arrivals=arrivals, mask_discard=mask_discard)
    return ratios_of(score, offline_bound(given, score.episodes, seed, arrivals=arrivals))


def ratios_of(score: Estimate, offline: Estimate) -> OfflineRatios:
    """The ratios on the episodes that both played. NaN where there is none to count."""
    counted = np.flatnonzero(offline.rewards[: score.episodes] > 0)
    ratios = score.rewards[counted] / offline.rewards[counted]
    clusters = None if score.clusters is None else score.clusters[counted]
    of_means = share(score, offline, paired=True)
    return OfflineRatios(
        ratio_of_means=of_means[0],
        ratio_of_means_stderr=of_means[1],
        mean_of_ratios=float(ratios.mean()) if len(ratios) else math.nan,
        mean_of_ratios_stderr=_error(ratios, clusters, stake=float(score.stake > 0)),
        worst_ratio=float(ratios.min()) if len(ratios) else math.nan,
        episodes=len(ratios),
    )


def share(top: Estimate, bottom: Estimate, paired: bool) -> tuple[float, float]:
    """top / bottom and its error. `paired` says that their episodes are the same ones."""
    x, y, clusters = _pairs(top, bottom, paired)
    if (base := float(y.mean()) if len(y) else bottom.value) <= 0:
        return math.nan, math.nan
    if not len(y):
        return top.value / base, math.hypot(top.error, top.value / base * bottom.error) / base
    ratio, is_sampled = float(x.mean()) / base, bool(top.episodes or bottom.episodes)
    if not is_sampled and len(y) == 1:
        return ratio, 0.0
    by_graph = top.by_member is not None and top.members is None and bottom.members is None
    stake = 0.0 if by_graph else max(top.stake, bottom.stake)  # only episodes can miss an outcome
    return ratio, _error(x - ratio * y, clusters, stake) / base  # by the delta method


def _error(values: np.ndarray, clusters: np.ndarray | None, stake: float) -> float:
    means = () if clusters is None else cluster_means(values, clusters)
    return shown_error(standard_error(values, clusters), len(values), stake, means)


def _pairs(top: Estimate, bottom: Estimate, paired: bool) -> tuple[Any, Any, Any]:
    """Both figures for each episode or graph that they share, and the clusters of the pairs."""
    if top.by_member is None:
        count = min(top.episodes, bottom.episodes) if paired else 0
        clusters = None if top.clusters is None else top.clusters[:count]
        return top.rewards[:count], bottom.rewards[:count], clusters
    drawn = [side.members for side in (top, bottom) if side.members is not None]
    if not drawn:
        return top.by_member, bottom.by_member, np.arange(len(top.by_member))
    members = min(drawn, key=len)
    x, y = (
        side.by_member[members] if side.members is None else side.rewards[: len(members)]  # type: ignore[index]
        for side in (top, bottom)
    )
    return x, y, members


@dataclass(frozen=True, kw_only=True)
class Gap:
    """The interval that holds the optimum. On a family, that is the mean of its members'.

    Attributes:
        low: The lower end.
        high: The upper end.
        agent: The name of the figure that sets the lower end.
        ceiling: That of the upper end.
        confidence: The chance that such an interval holds it, or 1 if nothing was sampled.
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
    agents: Mapping[str, Estimate], ceilings: Mapping[str, Estimate], confidence: float = 0.95
) -> Gap:
    """Bound the optimum from below by the best agent and from above by the tightest ceiling.

    The best of several noisy figures flatters. So each sampled one is first moved outwards by a
    margin that holds for all of them at once (Bonferroni's), whatever their correlation.

    Args:
        agents: Results of `evaluate`, by name.
        ceilings: Ceilings on the same instance, by name.
        confidence: Of the interval.

    Returns:
        The interval, and the names of the figures at its ends.
    """
    confidence = checked_confidence(confidence)
    for name, ceiling in ceilings.items():
        if ceiling.kind == "exact":
            value = ceiling.value
            return Gap(low=value, high=value, agent=name, ceiling=name, confidence=1.0)

    n_agents = sum(score.kind == "sampled" for score in agents.values())
    n_ceilings = sum(bound.kind == "sampled" for bound in ceilings.values())
    risk = (1 - confidence) / max(1, bool(n_agents) + bool(n_ceilings))

    def slack(figure: Estimate, rivals: int) -> float:
        if figure.kind != "sampled":
            return 0.0
        error = figure.episodes_error
        # With no spread and no known largest weight, nothing says how large the error may be.
        blind = not figure.stake and not error > 1e-12 * abs(figure.rewards).max(initial=0)
        if figure.episodes < FEWEST_EPISODES or blind:
            return math.inf
        return margin(error, figure.episodes, figure.stake, risk / rivals)

    lows: dict[str | None, float] = {None: 0.0}
    for name, score in agents.items():
        lows[name] = score.value - slack(score, n_agents)
    highs: dict[str | None, float] = {None: math.inf}
    for name, bound in ceilings.items():
        highs[name] = bound.value + slack(bound, n_ceilings)
    best, tightest = max(lows, key=lows.__getitem__), min(highs, key=highs.__getitem__)
    if lows[best] > highs[tightest] * (1 + 1e-9):
        # A sample has missed by more than its margin, and only the other figures can be trusted.
        sure = {name: score for name, score in agents.items() if score.kind != "sampled"}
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
