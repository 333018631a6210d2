"""The Bayes selector of Vera and Banerjee: follow the fluid LP, solved again for what is left."""

import math
from typing import Any

import numpy as np

from obm_gym import Agent, Instance, Turn
from obm_gym.ceilings.polyhedral.fluid import FluidLP, NodeRows
from obm_gym.core.keys import random_bits
from obm_gym.evaluation.exact import exact_decisions
from obm_gym.limits import check_limit
from obm_gym.policies.agent import Kind

PATIENCE = 1 / 8
ENDGAME = 64  # steps
MAX_EDGES = 500_000
CACHED_CELLS = 10_000_000


class Resolve(Agent):
    """Sends an arrival where the LP sends most of its type, which may be to the discard.

    Its authors solve the LP at every step. So does this agent in the last 64 steps, where that
    matters most, or always with `patience=0`, and it then has an exact score. Earlier, it follows
    a plan until `patience` of the remaining steps have passed, and each arrival uses up one unit
    of it. Where the plan has nothing left for an arrival, the LP's prices decide. Without weights,
    or with budgets, it never discards an arrival that has a legal match.
    """

    kind: Kind = "history"
    tolerance = 1e-6
    threaded = False  # there is one warm LP

    def __init__(self, instance: Instance, seed: int = 0, patience: float = PATIENCE) -> None:
        super().__init__(instance, seed)
        problem = self.instance
        check_limit("edges in an LP", problem.n_edges, MAX_EDGES)
        if not 0 <= patience <= 1:
            raise ValueError(f"patience is a share of the steps left, from 0 to 1, not {patience}.")
        self._planning = _planning_times(problem.horizon, patience)
        if len(self._planning) == problem.horizon:
            self.kind = "deterministic"
        self.may_discard = problem.weighted and problem.budgets is None
        # A plan has a flow for each edge, then for discarding each type, "no arrival" included,
        # and then each ad's price.
        self.memory_size = problem.n_edges + problem.n_impressions + 1 + problem.n_ads
        self._usage = NodeRows(problem).usage
        # Slightly unequal rewards leave one best plan, so it does not depend on earlier solves.
        jitter = random_bits(np.uint64(0), np.arange(problem.n_edges, dtype=np.uint64)) / 2.0**64
        self._lp_cache = FluidLP(problem, problem.edge_weights * (1 + 1e-4 * jitter))
        self._plans_cache: dict[tuple[int, bytes], np.ndarray] = {}

    def begin(self, noise: np.ndarray) -> Any:
        return np.zeros((len(noise), self.memory_size)) if self.kind == "history" else None

    def scores(self, turn: Turn) -> np.ndarray:
        plans = turn.memory
        if turn.steps_left in self._planning:
            states = turn.available if turn.stock is None else turn.stock
            plans = np.zeros((len(turn), self.memory_size)) if plans is None else plans
            # A plan for this step alone is needed only where there is something to match.
            lasts = turn.steps_left > 1 and turn.steps_left - 1 not in self._planning
            for row in np.flatnonzero(np.diff(turn.offsets) | lasts).tolist():
                plans[row] = self._plan(turn.step, states[row])
        discards = plans[turn.rows, self.instance.n_edges + turn.impressions[turn.rows]]
        if self.may_discard and turn.may_discard is not None:  # a mask may forbid the planned one
            discards = np.where(turn.may_discard[turn.rows], discards, 0.0)
        flows = plans[turn.rows, turn.edges]
        planned = np.bincount(turn.rows, np.maximum(flows, discards) > self.tolerance)[turn.rows]
        prices = plans[turn.rows, turn.ads - self.instance.n_ads] * self._usage[turn.edges]
        by_prices = (turn.weights - prices) / self.instance.max_weight
        return np.where(planned, flows - discards, by_prices)

    def choose(self, turn: Turn) -> np.ndarray:
        actions = super().choose(turn)
        if turn.memory is not None:
            used, taken = self.instance.n_edges + turn.impressions, turn.ads == actions[turn.rows]
            used[turn.rows[taken]] = turn.edges[taken]
            turn.memory[np.arange(len(turn)), used] -= 1
        return actions

    def _plan(self, step: int, stock: np.ndarray) -> np.ndarray:
        if (plan := self._plans_cache.get(key := (step, stock.tobytes()))) is None:
            problem = self.instance
            rows = NodeRows(problem, problem.law.expected(step), stock)
            flows, duals = self._lp_cache.flows(rows)
            matched = np.bincount(problem.edge_impressions, flows, problem.n_impressions)
            plan = np.concatenate([flows, rows.demand - matched, [0], duals[-problem.n_ads :]])
            if len(self._plans_cache) * (len(plan) + 30) < CACHED_CELLS:
                self._plans_cache[key] = plan
        return plan


def _planning_times(horizon: int, patience: float) -> frozenset[int]:
    """The steps left at which a new plan is made."""
    times = [horizon]
    while times[-1] > 0:
        times.append(times[-1] - max(1, min(math.floor(times[-1] * patience), times[-1] - ENDGAME)))
    return frozenset(times[:-1])


def resolve_cost(instance: Instance) -> float:
    """Roughly the core-seconds of one decision, over 10,000 episodes that may share plans."""
    solves: float = len(_planning_times(instance.horizon, PATIENCE))
    if instance.n_ads < 30:
        solves = min(solves, exact_decisions(instance) / instance.n_impressions / 10_000)
    return 3e-7 + solves * (2e-4 + 2e-7 * instance.n_edges**1.4) / instance.horizon
