"""Where an agent loses, decision by decision: exactly to the optimum, or by sampling to another."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from obm_gym import limits
from obm_gym.ceilings.exact.hidden import HiddenDP
from obm_gym.ceilings.exact.optimum import Optimum, solve_exactly
from obm_gym.core import Episodes, Instance, State, arrivals_for, as_family
from obm_gym.core.arrivals import Arrivals, Independent
from obm_gym.core.state import amounts_left
from obm_gym.errors import whole_number
from obm_gym.evaluation.exact import Decisions, decisions
from obm_gym.evaluation.rollouts import Splits, roll_out, totals_by
from obm_gym.evaluation.sampled import replay
from obm_gym.intervals import sampled
from obm_gym.policies.adapters import member_agents
from obm_gym.policies.agent import Agent
from obm_gym.policies.turn import Turn
from obm_gym.readers.loading import InstanceLike, load_instance

REMEDY = "For a sampled regret at any size, pass against=, such as the baseline dynamic."
USUAL_EPISODES = 2000
ROLLOUT_STEPS = 20_000_000  # in all, by default; a tenth as many if the reference is a function


@dataclass(frozen=True, kw_only=True)
class Mistake:
    """One state and a wrong action in it.

    A sampled one stands for all the decisions with this type and action at which the reference
    differs. It has the better action that gained the most, and the state in which it did.

    Attributes:
        step: From 0.
        impression: The type in hand.
        available: The ads that could still take an edge.
        action: What the agent did: an ad, or m to discard.
        best_action: What the optimal policy does, or the reference.
        probability: How often in an episode the agent meets this and acts so.
        loss: The expected reward that is lost when it does.
        left: Each ad's matches or money left, if there are capacities or budgets.
        stderr: The standard error of `regret`.
    """

    step: int
    impression: int
    available: tuple[int, ...]
    action: int
    best_action: int
    probability: float
    loss: float
    left: tuple[float, ...] | None = None
    stderr: float = 0.0

    @property
    def regret(self) -> float:
        """Its part of the gap."""
        return self.probability * self.loss


@dataclass(frozen=True, eq=False, kw_only=True)
class Regret:
    """An agent's gap to the optimum or to a reference agent, and where it arises.

    Attributes:
        optimum: The best expected reward, or the reference's.
        value: The agent's.
        table: (T, n) the expected reward lost at each step on each type. It sums to `gap`.
        mistakes: The costliest decisions, the worst first.
        arrivals: What really arrived, or None for the forecast.
        by_ad: (m + 1,) the gap by the ad that the agent took. The last is for its discards.
        episodes: How many were sampled, or 0 if all is exact.
        stderr: The standard error of `gap`.
        by_step_stderr: Those of `by_step`.
        by_impression_stderr: Those of `by_impression`.
        by_ad_stderr: Those of `by_ad`.
    """

    optimum: float
    value: float
    table: np.ndarray = field(repr=False)
    mistakes: tuple[Mistake, ...] = field(repr=False)
    arrivals: str | None = None
    by_ad: np.ndarray = field(repr=False)
    episodes: int = 0
    stderr: float = 0.0
    by_step_stderr: np.ndarray = field(repr=False)
    by_impression_stderr: np.ndarray = field(repr=False)
    by_ad_stderr: np.ndarray = field(repr=False)

    @property
    def gap(self) -> float:
        """The optimum less the agent's value."""
        return self.optimum - self.value

    @property
    def by_step(self) -> np.ndarray:
        """(T,) the gap by step."""
        return self.table.sum(axis=1)

    @property
    def by_impression(self) -> np.ndarray:
        """(n,) the gap by type."""
        return self.table.sum(axis=0)


def regret(
    agent: Any,
    instance: InstanceLike,
    top: int = 10,
    *,
    against: Any = None,
    episodes: int | None = None,
    seed: int = 0,
    rollouts: int | None = None,
    arrivals: Any = None,
    mask_discard: bool = False,
) -> Regret:
    """Split the agent's gap by step, type and ad, and list its `top` worst decisions.

    Each decision loses the best action's value less its own, both followed by optimal play.
    Weighted by how often the agent meets them, these losses sum exactly to the gap. With `against`,
    that agent takes the optimal policy's place, and the losses are sampled. They are negative
    where the agent does better.

    Args:
        agent: As for `evaluate`. Without `against`, it must have an exact score.
        instance: One instance. Without `against`, it must be small enough for the optimum.
        top: How many mistakes to list. A sampled one is listed only if it exceeds twice its error.
        against: The reference, which is anything that `evaluate` takes.
        episodes: How many to sample. Default: 2,000, or each row of `arrivals` once.
        seed: As for `evaluate`.
        rollouts: The most decisions to roll out. If the two agents differ in more, a random sample
            stands for all. Default: 20 million / T.
        arrivals: As for `evaluate`. The exact gap is then to `optimum` with them.
        mask_discard: As for `evaluate`, and for the agent alone.

    Returns:
        The gap, its parts, and the worst mistakes.
    """
    family, top = as_family(load_instance(instance)), whole_number("top", top)
    source = arrivals_for(family, arrivals)
    player = member_agents(agent, family, mask_discard, source.may_idle)(0)
    if against is None:
        if episodes is not None or rollouts is not None:
            raise ValueError("episodes and rollouts are for a sampled regret. Give against= too.")
        return _exact(player, source, top)
    reference = member_agents(against, family, False, source.may_idle)(0)
    if rollouts is None:
        steps = ROLLOUT_STEPS / (1 if getattr(reference, "batched", True) else 10)
        rollouts = max(100, int(steps / source.lengths[0]))
    played = Episodes.of(family, episodes, seed, source, USUAL_EPISODES)
    cells = int(source.lengths[0]) * family.n_impressions
    limits.check_memory("The regret by step and type", 8 * cells, "Shorten the horizon.")
    splits = roll_out(player, reference, played, whole_number("rollouts", rollouts, 1))
    return _sampled(splits, played, top)


def _sampled(splits: Splits, episodes: Episodes, top: int) -> Regret:
    n, m = episodes.family.n_impressions, episodes.family.n_ads
    table, value = np.zeros((splits.played.shape[1], n)), float(splits.rewards.mean())
    np.add.at(table, (splits.steps, splits.impressions), splits.parts / episodes.count)
    leads = np.bincount(splits.rows, splits.parts, episodes.count)
    by_ad, by_ad_stderr = totals_by(splits.actions, m + 1, splits, episodes)
    return Regret(
        optimum=value + float(leads.mean()),
        value=value,
        table=table,
        mistakes=tuple(_costliest(splits, episodes, top)),
        arrivals=episodes.source.name,
        by_ad=by_ad,
        episodes=episodes.count,
        stderr=sampled(leads, episodes)["stderr"],
        by_step_stderr=totals_by(splits.steps, len(table), splits, episodes)[1],
        by_impression_stderr=totals_by(splits.impressions, n, splits, episodes)[1],
        by_ad_stderr=by_ad_stderr,
    )


def _costliest(splits: Splits, episodes: Episodes, top: int) -> Iterator[Mistake]:
    """One rollout says little, so the splits are pooled by type and action."""
    width = episodes.family.n_ads + 1
    distinct, groups = np.unique(splits.impressions * width + splits.actions, return_inverse=True)
    means, errors = totals_by(groups, len(distinct), splits, episodes)
    order = np.argsort(-means, kind="stable")
    for group in order[(means > 2 * np.nan_to_num(errors))[order]][:top]:
        own = np.flatnonzero(groups == group)
        better = np.bincount(splits.advice[own], splits.parts[own]).argmax()
        k = own[np.where(splits.advice[own] == better, splits.parts[own], -np.inf).argmax()]
        batch, step = splits.batch.take([splits.rows[k]]), int(splits.steps[k])
        state = batch.start()
        list(replay(batch, state, splits.played[[splits.rows[k]], :step]))
        yield Mistake(
            step=step,
            impression=int(splits.impressions[k]),
            action=int(splits.actions[k]),
            best_action=int(splits.advice[k]),
            probability=len(own) / episodes.count,
            loss=float(splits.parts[own].mean()),
            stderr=float(errors[group]),
            **_supply_left(episodes.instance, state, 0),
        )


def _supply_left(instance: Instance, state: State | Turn, row: int) -> dict[str, Any]:
    """A mistake's `available` and `left`."""
    left = tuple(amounts_left(instance.problem, state, row).tolist()) if instance.supply else None
    return {"available": tuple(np.flatnonzero(state.available[row]).tolist()), "left": left}


def _exact(player: Agent, source: Arrivals, top: int) -> Regret:
    n, by_ad = source.family.n_impressions, np.zeros(source.family.n_ads + 1)
    table, value, mistakes, judge = np.zeros((source.lengths[0], n)), 0.0, [], None
    for taken in decisions(player, source, 0, REMEDY):
        judge = judge or _Judge(source)  # only once the agent has passed its checks
        gains, weights = judge.gains(taken)
        regrets = _regrets(taken, gains, weights, judge.tolerance)
        table[taken.step] += np.bincount(taken.turn.impressions[taken.rows], regrets, n)[:n]
        by_ad += np.bincount(taken.actions, regrets, len(by_ad))
        value += float(taken.mass @ taken.outcome.rewards)
        for k in np.argsort(-regrets, kind="stable")[: min(top, np.count_nonzero(regrets))]:
            better = _best_action(taken, k, gains, weights[k], judge.tolerance)
            if better != taken.actions[k]:  # or only a hidden regime made it wrong
                mistakes.append(_mistake(taken, k, better, regrets[k]))
        mistakes = sorted(mistakes, key=lambda mistake: -mistake.regret)[:top]
    assert judge is not None
    return Regret(
        optimum=judge.value,
        value=value,
        table=table,
        mistakes=tuple(mistakes),
        arrivals=source.name,
        by_ad=by_ad,
        by_step_stderr=np.zeros(len(table)),
        by_impression_stderr=np.zeros(n),
        by_ad_stderr=np.zeros_like(by_ad),
    )


class _Judge:
    """The optimal policy's values, under what really arrives."""

    def __init__(self, source: Arrivals) -> None:
        self.dp: Optimum | HiddenDP
        if isinstance(source, Independent):
            self.dp = solve_exactly(source.truths[0], policy=True)
            self.value = self.dp.value
        else:
            self.dp = HiddenDP(source, 0, policy=True)
            self.dp.table  # noqa: B018  (built first, so that `value` reads it)
            self.value = self.dp.value()
        self.tolerance = 1e-13 * self.value

    def gains(self, taken: Decisions) -> tuple[np.ndarray, np.ndarray]:
        """Each option's lead over a discard, and each decision's weight, by hidden state."""
        turn, truth = taken.turn, self.dp.instance
        if truth is not turn.instance:
            left = truth.horizon - taken.step
            turn = Turn(truth, turn.impressions, turn.available, left, turn.stock)
        if isinstance(self.dp, HiddenDP):
            return self.dp.gains(turn), taken.hidden
        return (turn.weights - self.dp.prices(turn))[:, None], taken.mass[:, None]


def _regrets(taken: Decisions, gains: np.ndarray, weights: Any, tolerance: float) -> np.ndarray:
    """Each decision's loss, times its probability."""
    turn, edges, n_edges = taken.turn, taken.outcome.edges, taken.turn.instance.n_edges
    most, matched = np.zeros((len(turn), gains.shape[1])), np.flatnonzero(edges >= 0)
    for hidden in range(gains.shape[1]):  # ufunc.at is quick only in one dimension
        np.maximum.at(most[:, hidden], turn.rows, gains[:, hidden])
    keys = turn.rows * n_edges + turn.edges
    losses = most[taken.rows]
    losses[matched] -= gains[keys.searchsorted(taken.rows[matched] * n_edges + edges[matched])]
    losses[losses <= tolerance] = 0
    return (losses * weights).sum(axis=1)


def _best_action(taken: Decisions, k: int, gains: Any, weights: Any, tolerance: float) -> int:
    """The best action in decision k's state. Near ties go to the lowest ad."""
    options = slice(*taken.turn.offsets[taken.rows[k] : taken.rows[k] + 2])
    worth = np.append(gains[options] @ weights / weights.sum(), 0)
    actions = np.append(taken.turn.ads[options], taken.turn.instance.n_ads)
    return int(actions[np.argmax(worth >= worth.max() - tolerance)])


def _mistake(taken: Decisions, k: int, better: int, regret: float) -> Mistake:
    turn, row = taken.turn, taken.rows[k]
    return Mistake(
        step=taken.step,
        impression=int(turn.impressions[row]),
        action=int(taken.actions[k]),
        best_action=better,
        probability=float(taken.mass[k]),
        loss=float(regret / taken.mass[k]),
        **_supply_left(turn.instance, turn, row),
    )
