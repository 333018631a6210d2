"""Where an agent loses: its exact gap to the optimum, decision by decision."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from obm_gym.ceilings.exact.optimal import OptimalAgent
from obm_gym.errors import whole_number
from obm_gym.evaluation.exact import Decisions, decisions
from obm_gym.policies.adapters import as_agent
from obm_gym.readers.loading import InstanceLike, load_instance


@dataclass(frozen=True, kw_only=True)
class Mistake:
    """One state and action. It costs `loss` when it happens, and happens with `probability`."""

    step: int  # from 0
    impression: int
    available: tuple[int, ...]
    action: int
    best_action: int
    probability: float
    loss: float

    @property
    def regret(self) -> float:
        return self.probability * self.loss


@dataclass(frozen=True, eq=False, kw_only=True)
class Regret:
    """`table[s, i]` is the expected reward lost on type i at step s. It sums to `gap`."""

    optimum: float
    value: float
    table: np.ndarray = field(repr=False)
    mistakes: tuple[Mistake, ...] = field(repr=False)  # the costliest first

    @property
    def gap(self) -> float:
        return self.optimum - self.value

    @property
    def by_step(self) -> np.ndarray:
        return self.table.sum(axis=1)

    @property
    def by_impression(self) -> np.ndarray:
        return self.table.sum(axis=0)


def regret(
    agent: Any, instance: InstanceLike, top: int = 10, *, mask_discard: bool = False
) -> Regret:
    """Split the agent's gap to the optimum by step and type, and list its `top` worst decisions.

    Each decision loses the best action's value less its own, both followed by optimal play.
    Weighted by how often the agent meets them, these losses sum exactly to the gap. It takes
    whatever `evaluate` can score exactly.
    """
    problem, top = load_instance(instance), whole_number("top", top)
    steps, best = decisions(as_agent(agent, problem, mask_discard)), None
    n, horizon = problem.n_impressions, problem.horizon
    table, value, mistakes = np.zeros((horizon, n)), 0.0, []
    for step in steps:
        best = best or OptimalAgent(problem)  # only once the agent has passed its checks
        turn, matched = step.turn, np.flatnonzero(step.edges >= 0)
        gains, most = turn.weights - best.optimum.prices(turn), np.zeros(len(turn))
        np.maximum.at(most, turn.rows, gains)
        keys = turn.rows * problem.n_edges + turn.edges
        taken = np.searchsorted(keys, step.rows[matched] * problem.n_edges + step.edges[matched])
        losses = most[step.rows]
        losses[matched] -= gains[taken]
        losses[losses <= best.tolerance] = 0
        types = turn.impressions[step.rows]
        table[horizon - turn.steps_left] += np.bincount(types, step.mass * losses, n)
        value += float(step.mass[matched] @ problem.edge_weights[step.edges[matched]])
        mistakes += _worst(step, losses, best, top)
        mistakes = sorted(mistakes, key=lambda mistake: -mistake.regret)[:top]
    assert best is not None
    return Regret(optimum=best.optimum.value, value=value, table=table, mistakes=tuple(mistakes))


def _worst(step: Decisions, losses: np.ndarray, best: OptimalAgent, top: int) -> list[Mistake]:
    turn, worst = step.turn, np.argsort(-step.mass * losses, kind="stable")[:top]
    rows = step.rows[worst]
    better = best.choose(best.turn(turn.impressions[rows], turn.available[rows], turn.steps_left))
    return [
        Mistake(
            step=turn.instance.horizon - turn.steps_left,
            impression=int(turn.impressions[row]),
            available=tuple(np.flatnonzero(turn.available[row]).tolist()),
            action=int(step.actions[k]),
            best_action=int(best_action),
            probability=float(step.mass[k]),
            loss=float(losses[k]),
        )
        for k, row, best_action in zip(worst, rows, better, strict=True)
        if losses[k]
    ]
