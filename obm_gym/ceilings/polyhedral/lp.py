"""The fluid LP with the cuts (6) to (9), by cutting planes."""

import itertools
import time
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import sparse

from obm_gym import limits
from obm_gym.ceilings.families import MAX_SECONDS, ceiling
from obm_gym.ceilings.polyhedral.cuts import stars
from obm_gym.ceilings.polyhedral.cuts.base import Cut, check_valid, checked_families
from obm_gym.ceilings.polyhedral.cuts.subgraph import subgraph_searches
from obm_gym.ceilings.polyhedral.fluid import GAP, NodeRows, certify, is_tall
from obm_gym.ceilings.polyhedral.solver import NOISE, LinearProgram, SolverError
from obm_gym.core import Instance
from obm_gym.errors import positive_number, whole_number
from obm_gym.intervals import Ceiling
from obm_gym.progress import track

SUPPORTS = ("capacities", "budgets", "periods")  # without cuts
VIOLATION = 1e-8  # ten times the solver's tolerance
MAX_EDGES = 500_000  # unless the caller sets a time limit
SLOW_ROUNDS = 12  # after which (7) is added in whole chains
QUICK_EDGES = 2_000  # up to here, (7) + (8) takes a moment


@dataclass(frozen=True, eq=False, kw_only=True)
class LPBound(Ceiling):
    """An LP's value, with its primal and dual solutions.

    `value` is that of the dual solution, made exactly feasible, so it is a ceiling whatever the
    solver's tolerances.

    Attributes:
        families: The kinds of cut that were asked for.
        converged: Whether it is proven that `value` is that of the LP with all their inequalities:
            z violates none, and earns as much to seven digits.
        z: For each edge, the mean number of times that it is matched.
        impression_prices: The duals q of (5b).
        ad_prices: The duals r of (5c), for a use of the ad or for a unit of its money.
        cuts: The inequalities with a positive dual, which is each one's `price`.
    """

    families: tuple[str, ...]
    converged: bool
    z: np.ndarray = field(repr=False)
    impression_prices: np.ndarray = field(repr=False)
    ad_prices: np.ndarray = field(repr=False)
    cuts: tuple[Cut, ...] = field(repr=False)


def lp_cost(instance: Instance, cuts: Any = (), time_limit: Any = None, **_: object) -> float:
    """Roughly the core-seconds of `lp_bound`, from the size alone."""
    if time_limit is not None:
        return min(lp_cost(instance, cuts), positive_number("time_limit", time_limit))
    nodes, edges = instance.n_impressions + instance.n_ads, instance.n_edges
    cuts = checked_families(cuts)
    one = 0.01 + 3e-8 * (edges + nodes) ** 1.85
    if instance.extensions and is_tall(instance) and set(cuts) <= {"edge"}:
        return min(one, 3e-5 * edges)
    chains = 0.0
    if instance.weighted and {"right-star", "subgraph"} & set(cuts):
        chains = min(5, 2e-5 * edges * min(edges / instance.n_ads, 50))
    if "subgraph" in cuts:
        return 5 * one + chains + (0.3 if instance.extensions else 0.1) * min(nodes, 2000) ** 0.7
    return one * max(1, len(cuts)) + chains


@ceiling("The fluid LP", SUPPORTS, lp_cost)
def lp_bound(
    instance: Any,
    cuts: Iterable[str] | str | None = (),
    *,
    budget: int = 30,
    time_limit: float | None = None,
) -> LPBound:
    """The ceiling from the fluid LP, the paper's (5), with the named kinds of cut.

    It takes `arrivals=`, if they are independent.

    Args:
        instance: An instance, a spec, a file or a family.
        cuts: Any of "edge" (6), "right-star" (7), "left-star" (8) and "subgraph" (9). With
            budgets, only (6) and (8).
        budget: Rounds of local search for (9), where a component is too large for the exact one.
            The value is never above that of (7) + (8), and is the same on every run.
        time_limit: Seconds after which to stop with the best ceiling so far. With "subgraph", a
            graph of up to 2,000 edges still gets all of (7) + (8).

    Returns:
        A proven ceiling, with the solution `z` and the duals that certify it. For a family, a
        plain `Ceiling` with its members' mean.
    """
    kinds = checked_families(cuts)
    check_valid(instance, kinds)
    rounds = whole_number("budget", budget)
    if time_limit is None:
        remedy = "Set time_limit, or use offline_bound."
        limits.check_limit("edges in an LP", instance.n_edges, MAX_EDGES, remedy)
        limits.check_limit("core-seconds of LP", lp_cost(instance, kinds), MAX_SECONDS, remedy)
    seconds = np.inf if time_limit is None else positive_number("time_limit", time_limit)
    deadline, first = time.monotonic() + seconds, []
    # Scaling changes which of several optimal duals is found, and so the policies of section 4.
    # The paper's problem is therefore scaled only if its weights and probabilities demand it.
    with suppress(SolverError):
        if not instance.extensions:
            model = _Relaxation(instance, kinds, deadline, scaled=False)
            first.append(bound := model.solve(rounds))
            if model.accurate or time.monotonic() > deadline:
                return bound
    bound = _Relaxation(instance, kinds, deadline, scaled=True).solve(rounds)
    return bound if bound.converged else min([bound, *first], key=lambda found: found.value)


def _until(deadline: float, items: Iterable[Any]) -> Iterable[Any]:
    return itertools.takewhile(lambda _: time.monotonic() < deadline, items)


class _Relaxation:
    """The LP, the cuts in it, and its last optimal solution."""

    def __init__(
        self, instance: Instance, kinds: tuple[str, ...], deadline: float, scaled: bool
    ) -> None:
        self.instance, self.kinds, self.scaled = instance, kinds, scaled
        self.deadline, self.accurate = deadline, False
        self.stars = [name for name in stars.PREFIXES if name in kinds or "subgraph" in kinds]
        self.nodes = NodeRows(instance)
        self.rows, self.limits = [self.nodes.matrix()], [self.nodes.limits]
        self.cuts: dict[bytes, Cut] = {}
        self.z, self.duals = np.zeros(instance.n_edges), np.zeros(len(self.nodes.limits))
        # Every kind of cut contains (6), which costs nothing as bounds on the variables.
        self.upper = stars.edge_limits(instance) if kinds else np.full(instance.n_edges, np.inf)
        sizes = np.minimum(self.nodes.sizes(), self.upper) if scaled else None
        interior = scaled and not self.stars and is_tall(instance)
        self.program = LinearProgram(instance.edge_weights, self.upper, sizes, interior=interior)
        self.program.add_rows(self.rows[0], self.limits[0])

    def solve(self, rounds: int) -> LPBound:
        if not len(self.instance.live_edges):
            return self._result(complete=True)
        subgraphs = "subgraph" in self.kinds
        deadline = np.inf if subgraphs and self.instance.n_edges <= QUICK_EDGES else self.deadline
        # Whole stars are so often tight that starting with them saves many rounds.
        self._add(self._star_cuts(2 * self.program.sizes, deadline))
        stars_hold = self._tighten(deadline)
        if not subgraphs or time.monotonic() > self.deadline:
            return self._result(stars_hold and not subgraphs)

        searches = subgraph_searches(self.instance)
        exact = all(search.exact for search in searches)
        for _ in track(itertools.count() if exact else range(rounds), "inequalities (9)"):
            point = self._tolerant(self.z)
            found = [cut for each in _until(self.deadline, searches) for cut in each.cuts(*point)]
            if time.monotonic() > self.deadline:
                break
            if not self._add(found) and exact:
                return self._result(stars_hold and not found)
            stars_hold = self._tighten(self.deadline)
        return self._result(complete=False)

    def _tolerant(self, z: np.ndarray) -> tuple[np.ndarray, float]:
        """A point to separate, and the excess to ignore: a share of each limit, if scaled."""
        return (z / (1 + VIOLATION), 0.0) if self.scaled else (z, VIOLATION)

    def _star_cuts(self, z: np.ndarray, deadline: float) -> list[Cut]:
        found: list[Cut] = []
        for kind in _until(deadline, self.stars):
            found += _until(deadline, stars.star_cuts(kind, self.instance, *self._tolerant(z)))
        return found

    def _add(self, cuts: list[Cut]) -> bool:
        """Add the cuts that are new, and say whether there were any."""
        new = []
        for cut in cuts:
            if len(cut.edges) > 1 and (key := cut.edges.tobytes()) not in self.cuts:
                self.cuts[key] = cut
                new.append(cut)
        if new:
            starts = np.cumsum([0] + [len(cut.edges) for cut in new])
            entries = (np.ones(starts[-1]), np.concatenate([cut.edges for cut in new]), starts)
            self.rows.append(sparse.csr_array(entries, shape=(len(new), len(self.z))))
            self.limits.append(np.array([cut.limit for cut in new]))
            self.program.add_rows(self.rows[-1], self.limits[-1])
        return bool(new)

    def _tighten(self, deadline: float) -> bool:
        """Solve and add star cuts in turn. Says whether z then satisfies all of them."""
        instance, right_stars = self.instance, "right-star" in self.stars
        for rounds in track(itertools.count(), "LP rounds"):
            solution = self.program.solve(deadline - time.monotonic())
            if solution is None:
                break
            self.z, self.duals = solution
            found, proven = self._star_cuts(self.z, deadline), True
            if found and right_stars and instance.weighted and rounds >= SLOW_ROUNDS:
                chains = stars.chain_cuts(instance, *self._tolerant(self.z), self._gains())
                found += _until(deadline, chains)
            if not found and right_stars and instance.law.n_periods > 1:
                z, gains = self.z, self._gains()
                found, proven = stars.hidden_right_stars(instance, z, gains, VIOLATION, deadline)
            if self.stars and time.monotonic() > deadline:
                break
            if not self._add(found):
                return proven and not found
        return False

    def _gains(self) -> np.ndarray:
        """Each edge's weight, less the prices of its rows, except those on one ad."""
        types = np.arange(len(self.limits[0])) < self.instance.n_impressions
        duals = self.duals * np.append(types, [len(cut.ads) > 1 for cut in self.cuts.values()])
        return self.instance.edge_weights - sparse.vstack(self.rows, format="csr").T @ duals

    def _result(self, complete: bool) -> LPBound:
        """The best ceiling that the duals give. `complete`: z violates no cut of the kinds."""
        instance, weights, nodes = self.instance, self.instance.edge_weights, len(self.limits[0])
        rows, limits = sparse.vstack(self.rows, format="csr"), np.concatenate(self.limits)
        duals = np.pad(self.duals, (0, len(limits) - len(self.duals)))
        uncovered = weights - rows.T @ duals
        bounded = (uncovered * self.program.sizes > NOISE * self.program.unit) & bool(self.kinds)
        # The edges that (6) holds down pay the rest of their weight as the dual of that bound.
        edges, solution = np.flatnonzero(bounded), (np.minimum(self.z, self.upper), duals)
        z, duals, value = certify(self.nodes, rows, limits, solution, np.where(bounded, 0, weights))
        value += float((uncovered[edges] * self.upper[edges]).sum())
        # With no duals at all, each type or each ad is priced at its heaviest edge.
        _, trivial, cost = certify(self.nodes, rows, limits, (z, 0 * duals), weights)
        if cost < value * (1 - NOISE):
            value, duals, edges = cost, trivial, edges[:0]
        # An excess that is ignored must be small beside the value, even on the heaviest edge.
        trusted = self.scaled or not self.stars or value > instance.max_weight / 10
        self.accurate = bool((z * weights).sum() >= value * (1 - GAP)) and trusted
        priced = zip(self.cuts.values(), duals[nodes:].tolist(), strict=True)
        cuts = [replace(cut, price=price) for cut, price in priced if price]
        cuts += [stars.star_cut(instance, "edge", [e], self.upper[e], uncovered[e]) for e in edges]
        return LPBound(
            value=value,
            kind="proven",
            families=self.kinds,
            converged=complete and self.accurate,
            z=self.z,
            impression_prices=duals[: instance.n_impressions],
            ad_prices=duals[instance.n_impressions : nodes],
            cuts=tuple(cuts),
        )
