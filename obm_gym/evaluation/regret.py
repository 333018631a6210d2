"""Where an agent loses: its exact gap to the optimum, decision by decision."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from obm_gym.ceilings.exact.hidden import HiddenDP
from obm_gym.ceilings.exact.optimum import Optimum, solve_exactly
from obm_gym.core import arrivals_for, as_family
from obm_gym.core.arrivals import Arrivals, Independent
from obm_gym.errors import whole_number
from obm_gym.evaluation.exact import Decisions, decisions
from obm_gym.policies.adapters import member_agents
from obm_gym.policies.turn import Turn
from obm_gym.readers.loading import InstanceLike, load_instance

REMEDY = (
    "regret needs an exact score. Look for the agent's mistakes on a smaller instance of the same "
    "kind, or measure its gap to a baseline with compare."
)


@dataclass(frozen=True, kw_only=True)
class Mistake:
    """One state and a wrong action in it.

    Attributes:
        step: From 0.
        impression: The type in hand.
        available: The ads that could still take an edge.
        action: What the agent did: an ad, or m to discard.
        best_action: What the optimal policy does.
        probability: The chance that an episode meets this state and the agent acts so.
        loss: The expected reward that is lost when it does.
        left: Each ad's matches or money left, if there are capacities or budgets.
    """

    step: int
    impression: int
    available: tuple[int, ...]
    action: int
    best_action: int
    probability: float
    loss: float
    left: tuple[float, ...] | None = None

    @property
    def regret(self) -> float:
        """Its part of the gap."""
        return self.probability * self.loss


@dataclass(frozen=True, eq=False, kw_only=True)
class Regret:
    """An agent's gap to the optimum, and where it arises.

    Attributes:
        optimum: The best expected reward.
        value: The agent's.
        table: (T, n) the expected reward lost at each step on each type. It sums to `gap`.
        mistakes: The costliest decisions, the worst first.
        arrivals: What really arrived, or None for the forecast.
    """

    optimum: float
    value: float
    table: np.ndarray = field(repr=False)
    mistakes: tuple[Mistake, ...] = field(repr=False)
    arrivals: str | None = None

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
    arrivals: Any = None,
    mask_discard: bool = False,
) -> Regret:
    """Split the agent's gap to the optimum by step and type, and list its `top` worst decisions.

    Each decision loses the best action's value less its own, both followed by optimal play.
    Weighted by how often the agent meets them, these losses sum exactly to the gap.

    Args:
        agent: Whatever `evaluate` can score exactly.
        instance: One instance, small enough for the optimum and for an exact score.
        top: How many mistakes to list.
        arrivals: As for `evaluate` with `exact=True`. The gap is then to `optimum` with them.
        mask_discard: As for `evaluate`.

    Returns:
        The gap, its parts, and the worst mistakes.
    """
    family, top = as_family(load_instance(instance)), whole_number("top", top)
    source, n = arrivals_for(family, arrivals), family.n_impressions
    player = member_agents(agent, family, mask_discard, source.may_idle)(0)
    table, value, mistakes, judge = np.zeros((source.lengths[0], n)), 0.0, [], None
    for taken in decisions(player, source, 0, REMEDY):
        judge = judge or _Judge(source)  # only once the agent has passed its checks
        gains, weights = judge.gains(taken)
        regrets = _regrets(taken, gains, weights, judge.tolerance)
        table[taken.step] += np.bincount(taken.turn.impressions[taken.rows], regrets, n)[:n]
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
            turn = Turn(
                truth, turn.impressions, turn.available, truth.horizon - taken.step, turn.stock
            )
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
    turn, row, left = taken.turn, taken.rows[k], None
    if turn.stock is not None and turn.instance.supply:
        left = tuple((turn.stock[row] * turn.instance.supply.units).tolist())
    return Mistake(
        step=taken.step,
        impression=int(turn.impressions[row]),
        available=tuple(np.flatnonzero(turn.available[row]).tolist()),
        action=int(taken.actions[k]),
        best_action=better,
        probability=float(taken.mass[k]),
        loss=float(regret / taken.mass[k]),
        left=left,
    )
