"""The arrivals on which an agent does worst beside the offline optimum."""

import math
import time
from dataclasses import dataclass, field
from itertools import count
from typing import Any

import numpy as np
from scipy.special import gammaln

from obm_gym.ceilings.hindsight.offline import offline_bound
from obm_gym.compiled import spans
from obm_gym.core import Episodes, Instance, as_family
from obm_gym.core.arrivals import Recorded
from obm_gym.core.processes import usual_types
from obm_gym.core.sequences import Sequences, checked_sequence
from obm_gym.errors import positive_number, whole_number
from obm_gym.evaluation.sampled import Batch, batch_size, play, sample
from obm_gym.policies.adapters import as_agent
from obm_gym.policies.agent import Agent
from obm_gym.progress import track
from obm_gym.readers.loading import InstanceLike, load_instance

MAX_COVERED_STEPS = 2e7  # in playing every sequence; a tenth as many for a function
REPEATS = 32  # plays of each candidate by a randomized agent
PATIENCE = 150  # rounds with no gain, after which the search ends


@dataclass(frozen=True, eq=False, kw_only=True)
class WorstCase:
    """The worst sequence that was found.

    Attributes:
        arrivals: Its types, in order.
        ratio: The agent's expected reward on it, as a share of `offline`.
        stderr: The ratio's standard error, which is 0 for a deterministic agent.
        exact: Whether every sequence was covered. If not, a worse one may exist.
        offline: Its offline optimum. With budgets that is an LP's, so the ratio is slightly low.
    """

    arrivals: np.ndarray = field(repr=False)
    ratio: float
    stderr: float
    exact: bool
    offline: float


def worst_case(
    agent: Any,
    instance: InstanceLike,
    types: Any = None,
    *,
    seed: int = 0,
    time_limit: float = 30.0,
    mask_discard: bool = False,
) -> WorstCase:
    """Find the T arrivals on which the agent earns the least share of the offline optimum.

    It tries every sequence if they are few. Otherwise it starts from the classic orders and keeps
    changing the worst so far. The sequence is fixed beforehand, and cannot react to the agent's
    chance. The result is scored again on fresh chance, so that the search's luck does not count.

    Args:
        agent: As for `evaluate`. It is told the instance's probabilities, whatever arrives.
        instance: One instance.
        types: Look only at the orders of these types, given as numbers or labels.
        seed: Of the search, and of the agent's chance.
        time_limit: The seconds after which a search ends, if it has not stopped gaining by then.
        mask_discard: As for `evaluate`.

    Returns:
        The sequence, its ratio, and whether every sequence was covered.
    """
    given, rng = load_instance(instance), np.random.default_rng(whole_number("The seed", seed))
    deadline = time.monotonic() + positive_number("time_limit", time_limit)
    if types is not None:
        types = checked_sequence(as_family(given), types, None, given.law.may_idle)
    starts = _classic_orders(given, types, rng)
    judge = _Judge(as_agent(agent, given, mask_discard), starts, rng)
    most = MAX_COVERED_STEPS / (1 if getattr(judge.agent, "batched", True) else 10)
    every = _every_sequence(given, types, most / judge.repeats / starts.shape[1])
    candidates = _search(judge, starts, types is None, deadline) if every is None else every

    # A race: the worst quarter go on, and are played four times as often.
    repeats = judge.repeats
    while len(candidates) > 1:
        kept = len(candidates) // 4 if 1 < repeats < 64 * REPEATS else 1
        order = np.argsort(judge.ratios(candidates, repeats), kind="stable")
        candidates, repeats = candidates[order[: max(kept, 1)]], 4 * repeats
    if not (offline := float(judge.offline(candidates)[0])):
        raise ValueError("No sequence of these types can earn anything, so there is no ratio.")
    episodes = 1 if judge.certain else int(np.clip(most / 5 / starts.shape[1], 30, 20_000))
    score = sample(lambda _: judge.agent, judge.episodes(candidates, episodes))
    return WorstCase(
        arrivals=candidates[0],
        ratio=score.mean / offline,
        stderr=0.0 if judge.certain or not np.ptp(score.rewards) else score.stderr / offline,
        exact=every is not None,
        offline=offline,
    )


class _Judge:
    """Scores many sequences at once."""

    def __init__(self, agent: Agent, probes: np.ndarray, rng: np.random.Generator) -> None:
        self.agent, self.rng = agent, rng
        self.certain = agent.kind == "deterministic" and not hasattr(agent, "owner")
        varies = not self.certain and np.ptp(self._rewards(probes, 8), axis=1).any()
        self.repeats = REPEATS if varies else 1

    def episodes(self, rows: np.ndarray, count: int) -> Episodes:
        """The rows in turn, with fresh chance for the agent."""
        family = as_family(self.agent.instance)
        source = Recorded(family, Sequences(rows, np.full(len(rows), rows.shape[1])))
        return Episodes.of(family, count, int(self.rng.integers(2**63)), source)

    def _rewards(self, rows: np.ndarray, repeats: int) -> np.ndarray:
        """(rows, repeats). Every row meets the same chance, so that their differences are sharp."""
        episodes, rewards = self.episodes(rows, len(rows) * repeats), []
        weights = np.append(self.agent.instance.edge_weights, 0)
        noise = self.rng.bit_generator.random_raw(repeats)
        for span in spans(episodes.count, batch_size(self.agent, rows.shape[1])):
            batch = Batch.of(self.agent, episodes[span])
            batch = batch._replace(noise=noise[np.array(span) // len(rows)])
            rewards.append(weights[play(self.agent, batch).edges].sum(axis=1))
        return np.concatenate(rewards).reshape(repeats, -1).T

    def offline(self, rows: np.ndarray) -> np.ndarray:
        """Each row's offline optimum, which its order does not change."""
        distinct, places = np.unique(np.sort(rows), axis=0, return_inverse=True)
        source = self.episodes(distinct, 1).source
        return offline_bound(self.agent.instance, arrivals=source).rewards[places.ravel()]

    def ratios(self, rows: np.ndarray, repeats: int) -> np.ndarray:
        """Each row's share of the offline optimum, or infinity where that is 0."""
        offline, means = self.offline(rows), self._rewards(rows, repeats).mean(axis=1)
        return np.divide(means, offline, out=np.full(len(rows), np.inf), where=offline > 0)


def _classic_orders(instance: Instance, types: Any, rng: np.random.Generator) -> np.ndarray:
    """By degree, weight and number, each both ways, for the forecast's counts and for even ones."""
    n, mixes = instance.n_impressions, [types]
    if types is None:
        mixes = [usual_types(as_family(instance), instance), np.arange(instance.horizon) % n]
    degrees, weights = np.diff(instance.arrival_indptr), np.append(instance.heaviest_edges, 0)
    orders = []
    for mix in mixes:
        keys = (degrees, -weights), (weights, -degrees), (np.arange(n + 1), degrees)
        for first, second in keys:
            ascending = mix[np.lexsort((mix, second[mix], first[mix]))]
            orders += [ascending, ascending[::-1], rng.permutation(mix)]
    return np.array(orders)


def _every_sequence(instance: Instance, types: Any, most: float) -> np.ndarray | None:
    """All sequences of T types, or all orders of `types`, unless they are more than `most`."""
    if types is None:
        n, steps = instance.n_impressions + instance.law.may_idle, instance.horizon
        if steps * math.log(n) > math.log(most):
            return None
        return np.arange(n**steps)[:, None] // n ** np.arange(steps)[::-1] % n
    distinct, counts = np.unique(types, return_counts=True)
    if gammaln(len(types) + 1) - gammaln(counts + 1).sum() > math.log(most):
        return None
    orders, left = np.empty((1, 0), np.int64), counts[None]
    for _ in types:
        rows, chosen = left.nonzero()
        orders, left = np.column_stack([orders[rows], distinct[chosen]]), left[rows]
        left[np.arange(len(left)), chosen] -= 1
    return orders


def _search(judge: _Judge, starts: np.ndarray, any_types: bool, deadline: float) -> np.ndarray:
    """A local search from the worst of `starts`. It returns them, and its last record holders."""
    width = int(np.clip(200_000 / judge.repeats / starts.shape[1], 8, 128))
    current, least, stale = starts[judge.ratios(starts, judge.repeats).argmin()], np.inf, 0
    records = [current]
    for _ in track(count(), "search"):
        if stale > PATIENCE or time.monotonic() > deadline:
            break
        changed = [_changed(current, judge, any_types) for _ in range(width)]
        ratios = judge.ratios(rows := np.array([*changed, current]), judge.repeats)
        current, stale = rows[ratios.argmin()], stale + 1  # a tie moves on, across a plateau
        if ratios.min() < least - 1e-12:
            least, stale, records = ratios.min(), 0, [*records[-30:], current]
    return np.unique(np.array([*starts, *records, current]), axis=0)


def _changed(sequence: np.ndarray, judge: _Judge, any_types: bool) -> np.ndarray:
    """The sequence after one to three changes: a swap, a stretch rotated, or a run of one type."""
    rng, changed = judge.rng, sequence.copy()
    for _ in range(rng.integers(1, 4)):
        a, b = sorted(rng.integers(len(changed), size=2))
        kind = rng.integers(4 if any_types else 2)
        if kind == 0:
            changed[[a, b]] = changed[[b, a]]
        elif kind == 1:
            changed[a : b + 1] = np.roll(changed[a : b + 1], rng.choice([-1, 1, (b - a) // 2]))
        else:
            last = a if kind == 2 else b
            changed[a : last + 1] = rng.integers(judge.agent.instance.n_impressions)
    return changed
