"""The exact optimum (1), by whichever DP suits each connected component, and its policy."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from obm_gym import limits
from obm_gym.ceilings.components import Part, component_labels, split
from obm_gym.ceilings.exact.hidden import hidden_optimum
from obm_gym.ceilings.exact.pieces import MAX_PIECES, PieceDP
from obm_gym.ceilings.exact.product import ProductDP, factors
from obm_gym.ceilings.exact.stocks import StockDP
from obm_gym.ceilings.exact.subsets import SubsetDP
from obm_gym.ceilings.families import MAX_SECONDS, ceiling
from obm_gym.core import Instance, require
from obm_gym.errors import TooLargeError, one_of
from obm_gym.intervals import Ceiling
from obm_gym.policies.agent import Agent
from obm_gym.policies.turn import Turn, read_turns
from obm_gym.readers.loading import InstanceLike, load_instance

SUPPORTS = ("capacities", "budgets", "periods")
QUICK_WORK = 2e8  # nanoseconds of one core: less than compiling the other method would take
FEW_ADS = 10  # a component this small always fits as pieces
REMEDY = "Use fewer ads, or bound the optimum with the dynamic, LP or offline ceilings."

Solver = SubsetDP | PieceDP | StockDP | ProductDP


@dataclass(frozen=True, eq=False)
class Plan:
    """The DPs that cover an instance, before any has run."""

    solvers: list[Solver]
    owners: np.ndarray  # for each ad, its solver, or -1 if it can never be matched

    @property
    def work(self) -> float:
        return sum(solver.work for solver in self.solvers)

    def check_memory(self, policy: bool) -> None:
        what = "The optimal policy" if policy else "The exact DP"
        limits.check_memory(what, sum(solver.memory(policy) for solver in self.solvers), REMEDY)

    def with_tables(self) -> list[Solver]:
        self.check_memory(policy=True)
        for solver in self.solvers:
            solver.table  # noqa: B018  (built here, before any threads share it)
        return self.solvers


@dataclass(frozen=True, eq=False, kw_only=True)
class Optimum(Ceiling):
    """The best expected reward, and the value function behind it.

    The tables of the value function are built on first use, and may be refused as too large even
    where `value` was not.

    Attributes:
        instance: The instance that was solved.
    """

    instance: Instance

    def action_values(self, observation: Mapping[str, Any]) -> np.ndarray:
        """The expected reward to come of each action, followed by optimal play.

        Args:
            observation: One of the env's observations, or a batch.

        Returns:
            (m + 1,) or (batch, m + 1) values, with -inf for masked actions.
        """
        turns, steps, single = read_turns(self.instance, observation)
        values = np.full((len(steps), self.instance.n_ads + 1), -np.inf)
        values[:, -1] = 0
        for rows, turn in turns:
            keep = sum((s.values(turn) for s in self._solvers), np.zeros(len(rows)))
            values[rows, -1] = keep
            values[rows[turn.rows], turn.ads] = keep[turn.rows] + turn.weights - self.prices(turn)
        return values[0] if single else values

    def prices(self, turn: Turn) -> np.ndarray:
        """What each option costs in reward to come: V(S) - V(S - j), with t - 1 draws to come.

        Args:
            turn: The decisions. With capacities or budgets, S is their stock, and a match takes
                one use or the edge's weight from it.
        """
        prices, owners = np.zeros(len(turn.ads)), self._chosen.owners[turn.ads]
        for k, solver in enumerate(self._solvers):
            if (own := np.flatnonzero(owners == k)).size:
                prices[own] = solver.prices(turn, own)
        return prices

    @cached_property
    def _chosen(self) -> Plan:
        """Set by `solve_exactly`. A result that an earlier release pickled is planned anew."""
        return plan(self.instance, "auto")

    @cached_property
    def _solvers(self) -> list[Solver]:
        return self._chosen.with_tables()


def optimum_cost(instance: InstanceLike, policy: bool = False, method: str = "auto") -> float:
    """Roughly the seconds of one core that `optimum` or its policy takes, from the size alone.

    Raises the `TooLargeError` that the work itself would.
    """
    chosen = plan(load_instance(instance), method)
    chosen.check_memory(policy)
    return chosen.work * (3 if policy else 1) / 1e9


@ceiling("The optimum", SUPPORTS, optimum_cost, hidden_optimum)
def optimum(instance: Any, method: str = "auto") -> Optimum:
    """The best expected reward of any online policy: the DP (1), in float64.

    With `arrivals=`, it is exact for independent, shuffled and sorted ones. For Markov ones it is a
    proven ceiling: the optimum of an agent that also sees the regime.

    Args:
        instance: An instance, a spec, a file or a family.
        method: How to solve a component whose ads have one use each: "subsets" (all 2^m sets of
            them) or "pieces" (their connected sets). "auto" picks the quicker, and takes the
            closed form for product weights.

    Returns:
        The exact `value`, and the value of every action in every state. For a family, a
        plain `Ceiling` with its members' mean.

    Raises:
        TooLargeError: Before the work starts, if it would not fit.
    """
    return solve_exactly(instance, method, policy=False)


def solve_exactly(instance: Instance, method: str = "auto", *, policy: bool) -> Optimum:
    """`optimum`, which with `policy` also checks for room for the tables and builds them."""
    chosen = plan(instance, method)
    value = float(sum(dp.value() for dp in (chosen.with_tables() if policy else chosen.solvers)))
    found = Optimum(value=value, kind="exact", instance=instance)
    vars(found)["_chosen"] = chosen
    return found


def plan(instance: Instance, method: str) -> Plan:
    """Choose a DP for each component, or refuse."""
    require(instance, "The optimum", SUPPORTS)
    one_of("method", method, ("auto", "subsets", "pieces"))
    labels = component_labels(instance)
    sizes = np.bincount(labels)[labels]
    # The likeliest refusals come first, before a large graph is split into all its parts.
    large = sizes**2 > 2 * MAX_PIECES  # even a path has too many pieces
    solvers: list[Solver] = []
    for chosen_ads in (large, ~large):
        for part in split(instance, np.where(chosen_ads, labels, -1)):
            solvers.append(dp := _solver(part, instance.horizon, method))
            if isinstance(dp, SubsetDP) and chosen_ads is large:
                raise _too_large(len(dp.ads))
    solvers.sort(key=lambda dp: -len(dp.ads))
    subsets = [dp for dp in solvers if isinstance(dp, SubsetDP)]
    if method == "auto" and sum(dp.work for dp in subsets) < QUICK_WORK:
        method = "subsets"
    in_pieces = {dp for dp in subsets if _suits_pieces(dp, method)}
    while in_pieces:
        ads = np.concatenate([dp.ads for dp in in_pieces])
        edges = instance.live_edges[np.isin(instance.edge_ads[instance.live_edges], ads)]
        if (pieces := PieceDP(Part(instance, edges), instance.horizon)).fits:
            solvers = [*(dp for dp in solvers if dp not in in_pieces), pieces]
            break
        # Together they have too many pieces, so those that can go back to subsets.
        if method == "pieces" or not (able := set(filter(_fits, in_pieces))):
            raise _too_large(len(subsets[0].ads))
        in_pieces -= able

    owners = np.full(instance.n_ads, -1)
    for k, solver in enumerate(solvers):
        owners[solver.ads] = k
    chosen = Plan(solvers, owners)
    chosen.check_memory(policy=False)
    limits.check_limit("core-seconds of exact DP", chosen.work / 1e9, MAX_SECONDS, REMEDY)
    return chosen


def _solver(part: Part, horizon: int, method: str) -> Solver:
    """The closed form if it holds and pays, or else the DP over all states."""
    subsets = SubsetDP(part, horizon) if part.uses is not None and part.uses.max() == 1 else None
    if method == "auto" and not (subsets and subsets.work < QUICK_WORK / 10):
        pair = factors(part)
        if pair and (product := ProductDP(part, horizon, *pair)).work < QUICK_WORK:
            return product
        if pair:  # a few ads with large capacities may have fewer states than ranks
            with suppress(TooLargeError):
                return min(product, subsets or StockDP(part, horizon), key=lambda dp: dp.work)
            return product
    return subsets or StockDP(part, horizon)


def _fits(dp: SubsetDP | PieceDP) -> bool:
    return dp.work <= 1e9 * MAX_SECONDS and dp.memory(False) <= limits.memory_limit()


def _suits_pieces(dp: SubsetDP, method: str) -> bool:
    if method != "auto" or len(dp.ads) <= FEW_ADS:
        return method != "subsets"
    if not _fits(dp):
        return True
    # A piece takes about 3 ns for each ad and step, so with more of them subsets are quicker.
    trial = PieceDP(dp.part, dp.horizon, dp.work / (3 * len(dp.ads) * dp.horizon))
    return trial.fits and trial.work < dp.work and _fits(trial)


def _too_large(n_ads: int) -> TooLargeError:
    return TooLargeError(
        f"The exact DP is too large: a connected component has {n_ads:,} ads. Its 2^{n_ads} "
        "subsets exceed the limits of memory and time (about 29 ads), and its connected pieces "
        f"are too many to list (the limit is {MAX_PIECES:,}). {REMEDY}"
    )


class OptimalAgent(Agent):
    """Takes the action that attains the maximum in (1). `optimum` holds its value function."""

    def __init__(self, instance: InstanceLike, seed: int = 0) -> None:
        super().__init__(instance, seed)
        self.optimum: Optimum = solve_exactly(self.instance, policy=True)
        self.tolerance = 1e-13 * self.optimum.value
        self.may_discard = self.instance.weighted

    def scores(self, turn: Turn) -> np.ndarray:
        return turn.weights - self.optimum.prices(turn)
