"""Scores and ceilings, which are both an `Estimate`, and the one method behind every interval.

An interval is Student's, widened for two things that a sample can hide: a rare episode that gains
or loses a whole heavy edge, and the long tail of a skewed family of graphs.
"""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
from scipy.special import stdtrit

from obm_gym.core import Episodes
from obm_gym.errors import checked_confidence

Kind = Literal["exact", "proven", "sampled"]
KINDS: tuple[Kind, ...] = ("exact", "proven", "sampled")  # from the most certain to the least
FEWEST_GRAPHS = 10  # with fewer, even their skewness is a guess
RARE = 10  # arrivals expected in a whole sample
PLENTY = 200  # outcomes of the heaviest weight, from which on Student's interval holds alone


@dataclass(frozen=True, eq=False, kw_only=True)
class Estimate:
    """A figure, and how sure it is. Scores and ceilings are both estimates.

    Attributes:
        value: The figure.
        kind: "exact", "proven" (a bound that holds with certainty) or "sampled".
        stderr: The standard error: 0 if nothing was sampled, and NaN for a single episode. On a
            family it is taken across the graphs too, so it is not 0 even where each is exact.
        rewards: Each episode's figure. Empty if nothing was sampled.
        stake: The heaviest weight that an episode outside the sample could gain or lose. The
            interval allows for one such episode.
        members: On a family, the position of each episode's instance.
        by_member: On a family, each instance's own figure, or NaN if no episode drew it.
        records: Where recorded arrivals were played more than once, the record of each episode.
        arrivals: What really arrived, in words or as its spec. None if that was the forecast.
    """

    value: float = math.nan
    kind: Kind = "sampled"
    stderr: float = 0.0
    rewards: np.ndarray = field(default_factory=lambda: np.empty(0), repr=False)
    stake: float = field(default=0.0, repr=False)
    members: np.ndarray | None = field(default=None, repr=False)
    by_member: np.ndarray | None = field(default=None, repr=False)
    records: np.ndarray | None = field(default=None, repr=False)
    arrivals: str | None = None

    @property
    def clusters(self) -> np.ndarray | None:
        """For each episode, a number that it shares with those of the same graph or record."""
        return self.members if self.records is None else self.records

    @property
    def episodes(self) -> int:
        """How many episodes were sampled."""
        return len(self.rewards)

    @property
    def error(self) -> float:
        """The ± of tables: `stderr`, raised by the factor that widens the 95% interval."""
        return shown_error(self.stderr, self.episodes, self.stake, self._graphs)

    @property
    def episodes_error(self) -> float:
        """`stderr` without the part that is across graphs: the error on this very family."""
        if self.by_member is None:
            return self.stderr
        return standard_error(self.rewards, self.records) if self.episodes else 0.0

    @property
    def caveat(self) -> str | None:
        """A sentence, if a family has too few members to tell how wide the interval must be."""
        if len(graphs := self._graphs) < 2 or not np.ptp(graphs):
            return None
        skew = _skewness(graphs)
        if graphs.min() >= 0:  # a sample that missed the tail looks less skewed than it is spread
            spread = standard_error(graphs) * math.sqrt(len(graphs)) / graphs.mean()
            skew = max(skew, spread * (3 + spread**2))  # a lognormal's skewness at that spread
        if len(graphs) >= (needed := max(FEWEST_GRAPHS, 5 * skew**2)):
            return None
        return (
            f"{len(graphs):,} graphs are too few to tell how far a rare one could move the mean, "
            f"so errors across graphs may be too small. Use {math.ceil(needed):,} or more."
        )

    @property
    def _graphs(self) -> np.ndarray:
        """The figures of the members that were played."""
        return np.empty(0) if (means := self.by_member) is None else means[np.isfinite(means)]

    def margin(self, confidence: float = 0.95) -> float:
        """Half the width of the interval around the figure. It warns if there is a `caveat`.

        Args:
            confidence: The chance that the interval holds the true value.

        Returns:
            0 for an exact or proven figure, and infinity for one episode.
        """
        risk = (1 - checked_confidence(confidence)) / 2
        if not self.episodes and not self.stderr:
            return 0.0
        if self.caveat:
            warnings.warn(self.caveat, stacklevel=2)
        means = self._graphs if self.records is None else cluster_means(self.rewards, self.records)
        return margin(self.stderr, self.episodes, self.stake, risk, means)


@dataclass(frozen=True, eq=False, kw_only=True)
class Ceiling(Estimate):
    """An upper bound on every policy's expected reward. One lucky episode may exceed it.

    Attributes:
        value: The bound.
        kind: "exact" for the optimum itself, "proven" for a bound that holds with certainty, and
            "sampled" for an estimate of a bound, which has a `stderr` and each episode's `rewards`.
    """


@dataclass(frozen=True, eq=False, kw_only=True)
class Evaluation(Estimate):
    """An agent's expected reward, exact or sampled.

    Attributes:
        mean: The expected reward of an episode. `value` is the same.
        exact: Whether it is a sum over all states, and not a mean over sampled episodes.
        invalid_actions: Masked actions taken: in all episodes, or if exact, expected in one.
        z: For each edge, how often the agent matches it in an episode: its point in the polytope
            Q. Empty on a family.
    """

    value: float = field(default=np.nan, repr=False)
    kind: Kind = field(default="sampled", repr=False)
    mean: float
    exact: bool
    invalid_actions: float
    z: np.ndarray = field(repr=False)
    # The mean square of each edge's matches, where an edge can be matched more than once.
    _z_squares: np.ndarray | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        vars(self).update(value=self.mean, kind="exact" if self.exact else "sampled")

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self.__post_init__()  # earlier releases stored neither

    @property
    def z_stderr(self) -> np.ndarray:
        """The standard error of each entry of z."""
        if self.episodes < 2:
            return np.full_like(self.z, self.stderr)
        squares = self.z if self._z_squares is None else self._z_squares
        return np.sqrt(np.maximum(squares - self.z**2, 0) / (self.episodes - 1))


def margin(stderr: float, episodes: int, stake: float, risk: float, means: Any = ()) -> float:
    """How far the true mean may lie to one side of a sample's, except with chance `risk`.

    If the episodes come in clusters, such as the graphs of a family, `means` has each one's mean.
    """
    if (units := len(means) if len(means) > 1 else episodes) < 2:
        return math.inf
    quantile = float(stdtrit(units - 1, 1 - risk))
    student = quantile * _skew_factor(means, quantile) * stderr
    if not (stake and episodes):
        return student
    # For a count of rare outcomes, this follows the exact Poisson limit from none seen upwards.
    unseen = 1.5 * math.log(1 / risk) * stake / episodes
    seen = min(stderr * episodes / stake, PLENTY) ** 2
    return math.hypot(student, unseen * math.sqrt(max(0.0, 1 - seen / PLENTY)))


def shown_error(stderr: float, episodes: int, stake: float, means: Any = ()) -> float:
    """A standard error, raised by the factor that widens the 95% interval beyond Student's."""
    if len(means) > 2:
        stderr *= _skew_factor(means, float(stdtrit(len(means) - 1, 0.975)))
    if episodes < 2:
        return stderr
    return margin(stderr, episodes, stake, 0.025) / margin(1.0, episodes, 0.0, 0.025)


def _skew_factor(means: Any, quantile: float) -> float:
    """How much further than Student's the interval must reach on the side of the long tail.

    Hall (1992) removes the skewness g of n values from the t statistic by the transformation
    t + a t^2 + a^2 t^3 / 3 + a / 2, with a = g / (3 sqrt(n)). This solves that for `quantile`.
    """
    if len(means) < 3 or (a := _skewness(means) / (3 * math.sqrt(len(means)))) < 1e-6:
        return 1.0
    reach = (1 - math.cbrt(1 - 3 * a * (quantile + a / 2))) / a
    return float(np.clip(reach / quantile, 1, 3))  # past 3, the expansion no longer holds


def _skewness(values: np.ndarray) -> float:
    """The size of the sample skewness. 0 if rounding is the only spread."""
    deviations = values - values.mean()
    if (largest := abs(deviations).max()) <= 1e-12 * abs(values).max():
        return 0.0
    second, third = (float(np.mean((deviations / largest) ** power)) for power in (2, 3))
    return abs(third) / second**1.5


def cluster_means(values: np.ndarray, clusters: np.ndarray) -> np.ndarray:
    """The mean of the values in each cluster that has any."""
    counts = np.bincount(clusters)
    return np.bincount(clusters, values)[counts > 0] / counts[counts > 0]


def sampled(values: np.ndarray, episodes: Episodes) -> dict[str, Any]:
    """The fields of an `Estimate`, from a figure for each of the episodes."""
    family, members = episodes.family, episodes.members
    fields = {"value": float(values.mean()), "kind": "sampled", "rewards": values}
    fields["arrivals"] = episodes.source.name
    noise, stake = np.max([_unseen(episodes, k) for k in range(len(family))], axis=0).tolist()
    records = episodes.source.repeats(episodes.numbers)
    fields |= {"stderr": (stderr := standard_error(values, records)), "stake": stake}
    if family.single:
        return fields | {"stderr": max(stderr, noise / len(values)), "records": records}
    by_member = np.full(len(family), np.nan)
    by_member[np.unique(members)] = cluster_means(values, members)
    fields |= {"members": members, "by_member": by_member}
    across = standard_error(values, members)  # the larger error stands: by graph or by record
    return fields | ({"records": records} if stderr > across else {"stderr": across})


def mean_of(figures: Sequence[Estimate]) -> dict[str, Any]:
    """The fields of an `Estimate` on a family, from each member's own."""
    by_member = np.array([each.value for each in figures])
    shortest = min(each.episodes for each in figures)
    rewards = np.mean([each.rewards[:shortest] for each in figures], axis=0)
    errors = [standard_error(each) for each in (by_member, rewards) if len(each) > 1]
    return {
        "value": float(by_member.mean()),
        "kind": max((each.kind for each in figures), key=KINDS.index),
        "stderr": max(errors, default=0.0),
        "rewards": rewards,
        "stake": max(each.stake for each in figures),
        "by_member": by_member,
        "arrivals": figures[0].arrivals,
    }


def _unseen(episodes: Episodes, member: int) -> tuple[float, float]:
    """What a member's sample may hide: its rare types' noise in the total, and `Estimate.stake`."""
    expected, family = episodes.source.expected(member), episodes.family
    if expected is None or episodes.count == 1:
        return 0.0, 0.0
    weights = family[member].heaviest_edges
    order = np.argsort(-weights, kind="stable")
    weights, counts = weights[order], episodes.count / len(family) * expected[order]
    # A type that is not expected even once can only move the mean by less.
    stake = float((weights * np.sqrt(np.minimum(np.cumsum(counts), 1))).max())
    stake *= episodes.source.rare_run(member, episodes.count / RARE)
    rare = np.flatnonzero(counts < RARE)
    rare = rare[np.cumsum(counts[rare]) < RARE]  # more of them, together, are no longer rare
    return float(np.hypot.reduce(np.sqrt(counts[rare]) * weights[rare])), stake


def standard_error(values: np.ndarray, clusters: np.ndarray | None = None) -> float:
    """The standard error of the mean. NaN for one value, which says nothing of the spread.

    Values with the same entry in `clusters` share a graph or a record, and count as one draw of it.
    """
    if len(values) < 2:
        return math.nan
    power = math.frexp(float(abs(values).max()))[1]
    values = np.ldexp(values, -power)  # exactly, so that tiny values' squares do not vanish
    error = float(values.std(ddof=1)) / math.sqrt(len(values))
    if clusters is not None and (count := len(np.unique(clusters))) > 1:
        totals = np.bincount(clusters, values - values.mean())
        error = max(error, math.sqrt(float(totals @ totals) * count / (count - 1)) / len(values))
    return math.ldexp(error, power)
