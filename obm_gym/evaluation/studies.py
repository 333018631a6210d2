"""`study`: agents that each have several runs, such as training seeds, with intervals over all.

Every run plays the same episodes. A figure then errs for two reasons: which runs were drawn, and
which graphs and episodes. Each has a margin of its own, by Student's t with its own degrees of
freedom, and the two add as squares. A bootstrap over three to five runs would be too narrow.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import ndtri

from obm_gym.ceilings.hindsight.offline import offline_bound
from obm_gym.core import Episodes, as_family
from obm_gym.errors import checked_confidence, counted, one_of
from obm_gym.evaluation.sampled import sample
from obm_gym.intervals import Estimate, Evaluation, cluster_means, margin, sampled, standard_error
from obm_gym.policies.adapters import member_agents
from obm_gym.progress import track
from obm_gym.readers.loading import FamilyLike, load_instance_or_family

TIE = 1e-9  # shares this close count as equal


@dataclass(frozen=True)
class Interval:
    """A figure and its confidence interval.

    Attributes:
        mean: The figure.
        low: The interval's lower end.
        high: Its upper end.
    """

    mean: float
    low: float
    high: float


@dataclass(frozen=True, eq=False)
class Study:
    """Agents' runs on the same episodes.

    A *share* is a run's reward on a graph over the offline optimum of the same episodes. It makes
    graphs of different sizes count alike. Graphs on which nothing can be earned have none.

    Attributes:
        runs: By agent, each run's own score.
        confidence: Of every interval.
    """

    runs: dict[str, tuple[Evaluation, ...]] = field(repr=False)
    confidence: float
    _episodes: Episodes = field(repr=False)
    _seed: int = field(repr=False)

    @cached_property
    def scores(self) -> dict[str, Interval]:
        """By agent, the mean reward."""
        return {name: self._mean(self._rewards(name)) for name in self.runs}

    @property
    def caption(self) -> str:
        """One sentence that says what the intervals mean."""
        family, episodes = self._episodes.family, counted(self._episodes.count, "episode")
        graphs = "" if family.single else f", graphs ({len(np.unique(self._episodes.members)):,})"
        return (
            f"Each ± is half the width of a {100 * self.confidence:g}% confidence interval that "
            f"allows for the variation between runs (where there are several){graphs} and the "
            f"{episodes} that all runs played."
        )

    def difference(self, first: str, second: str) -> Interval:
        """The first agent's mean reward less the second's, paired by episode.

        Args:
            first: An agent's name.
            second: Another's. The runs of the two are taken to be independent.
        """
        return self._mean(self._rewards(first), -self._rewards(second))

    def iqm(self, name: str) -> Interval:
        """The interquartile mean: that of the middle half of the shares, over runs and graphs.

        Args:
            name: An agent's name.
        """
        shares, rewards = self.shares(name), self._rewards(name)
        # Each sorted share counts by how much of its place lies between the quartiles.
        places = np.linspace(0, 1, shares.size + 1).clip(0.25, 0.75)
        middle = float(2 * np.diff(places) @ np.sort(shares, axis=None))
        # As in Yuen's method, it varies as twice the mean of the shares clipped to the quartiles.
        spread = 2 * shares.clip(*np.quantile(shares, [0.25, 0.75]))
        if shares.shape[1] > 1:
            graphs = spread.mean(axis=0)
            rest = margin(standard_error(graphs), len(graphs), 0.0, self._risk, graphs)
        else:  # there is one graph, so the rest of the error is that of its episodes
            residuals = rewards.mean(axis=0) - shares.mean() * self._offline
            rest = self._episodes_margin(residuals) / float(self._offline.mean())
        # With five runs, clipping leaves too few values to judge their spread by alone.
        half = math.hypot(max(self._runs_margin(spread), self._runs_margin(shares)), rest)
        return Interval(middle, middle - half, middle + half)

    def improvement(self, first: str, second: str) -> Interval:
        """The probability of improvement: that a run of `first` beats one of `second` on a graph.

        Args:
            first: An agent's name.
            second: Another's. A tie counts half.
        """
        leads = self.shares(first)[:, None] - self.shares(second)
        return self._proportion((leads > TIE) + 0.5 * (abs(leads) <= TIE))

    def profile(self, name: str, threshold: float) -> Interval:
        """A point of the performance profile: how often a run's share on a graph is above a level.

        Args:
            name: An agent's name.
            threshold: The level, from 0 to 1.
        """
        return self._proportion(self.shares(name) > threshold)

    @property
    def _risk(self) -> float:
        return (1 - self.confidence) / 2

    def _rewards(self, name: str) -> np.ndarray:
        """(runs, episodes)."""
        return np.array([run.rewards for run in self.runs[one_of("agent", name, self.runs)]])

    @cached_property
    def _offline(self) -> np.ndarray:
        family, count, source = self._episodes.family, self._episodes.count, self._episodes.source
        given = family[0] if family.single else family
        return offline_bound(given, count, self._seed, arrivals=source).rewards

    def shares(self, name: str) -> np.ndarray:
        """The (runs, graphs) shares, laid out as rliable takes them.

        Args:
            name: An agent's name.
        """
        members = self._episodes.members
        if not (offline := cluster_means(self._offline, members)).any():
            raise ValueError("Nothing can be earned in these episodes, so there are no shares.")
        means = np.array([cluster_means(rewards, members) for rewards in self._rewards(name)])
        return means[:, offline > 0] / offline[offline > 0]

    def _mean(self, *agents: np.ndarray) -> Interval:
        """The sum of the means of some (runs, episodes) tables."""
        total: Any = sum(rewards.mean(axis=0) for rewards in agents)
        half = math.hypot(self._episodes_margin(total), *map(self._runs_margin, agents))
        return Interval(mean := float(total.mean()), mean - half, mean + half)

    def _episodes_margin(self, values: np.ndarray) -> float:
        return Estimate(**sampled(values, self._episodes)).margin(self.confidence)

    def _runs_margin(self, table: np.ndarray) -> float:
        """From a table with a row for each run. One run stands for itself alone.

        Runs are often skewed, and a few cannot show by how much. The factor 1 + 3 / R makes a 95%
        interval hold 90% of the time even for lognormal ones, where Student's alone holds 82%.
        """
        means, count = table.mean(axis=1), len(table)
        if count == 1:
            return 0.0
        return (1 + 3 / count) * margin(standard_error(means), count, 0, self._risk)

    def _proportion(self, outcomes: np.ndarray) -> Interval:
        """Wilson's interval for the mean of outcomes from 0 to 1, whose axes are runs and graphs.

        An axis of length k adds at most p (1 - p) / k to the variance. That bound is used, and not
        the sample's spread, because three runs often all win, and then show none.
        """
        p, inverse = float(outcomes.mean()), sum(1 / k for k in outcomes.shape if k > 1)
        ratio = float(ndtri(self._risk)) ** 2 * min(inverse or 1, 1)
        centre, half = p + ratio / 2, math.sqrt(ratio * p * (1 - p) + ratio**2 / 4)
        low, high = (centre - half) / (1 + ratio), (centre + half) / (1 + ratio)
        return Interval(p, max(low, 0), min(high, 1))


def study(
    agents: Mapping[str, Any],
    instances: FamilyLike,
    episodes: int | None = None,
    seed: int = 0,
    *,
    confidence: float = 0.95,
    arrivals: Any = None,
    mask_discard: bool = False,
) -> Study:
    """Score agents over their runs, with intervals that cover runs, graphs and episodes.

    Args:
        agents: By name, a list of runs, such as one model for each training seed, or a single one.
            A run is anything that `evaluate` takes.
        instances: An instance, a spec, a path, or a family of any shapes.
        episodes: For each run, as for `evaluate`.
        seed: As for `evaluate`.
        confidence: Of the intervals.
        arrivals: As for `evaluate`.
        mask_discard: As for `evaluate`.

    Returns:
        The scores, and the figures of Agarwal et al., "Deep RL at the Edge of the Statistical
        Precipice".
    """
    if not isinstance(agents, Mapping) or not agents:
        raise ValueError('Give the agents by name, as in {"mine": [run0, run1], "other": agent}.')
    listed = {k: list(v) if isinstance(v, list | tuple) else [v] for k, v in agents.items()}
    if empty := [name for name, runs in listed.items() if not runs]:
        raise ValueError(f"The agent {empty[0]!r} has no runs. Give at least one.")
    family = as_family(load_instance_or_family(instances))
    confidence = checked_confidence(confidence)
    played = Episodes.of(family, episodes, seed, arrivals)

    def score(run: Any) -> Evaluation:
        return sample(member_agents(run, family, mask_discard, played.source.may_idle), played)

    runs = {name: tuple(map(score, listed[name])) for name in track(listed, "agents")}
    return Study(runs, confidence, played, seed)
