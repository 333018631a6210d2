"""LP (5) and its strengthenings by (6) to (9), by cutting planes."""

from __future__ import annotations

import itertools
import time
from collections.abc import Iterable
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import sparse

from obm_gym import limits
from obm_gym.ceilings.polyhedral.cuts import SEPARATORS, checked_families
from obm_gym.ceilings.polyhedral.cuts.base import Cut
from obm_gym.ceilings.polyhedral.cuts.stars import edge_cut, edge_limits
from obm_gym.ceilings.polyhedral.cuts.subgraph import SubgraphSearch
from obm_gym.ceilings.polyhedral.solver import LinearProgram
from obm_gym.ceilings.result import Ceiling
from obm_gym.errors import positive_number, whole_number
from obm_gym.instances.instance import Instance, require
from obm_gym.progress import track
from obm_gym.readers.loading import InstanceLike, load_instance

VIOLATION = 1e-8  # ten times the solver's tolerance
NOISE = 1e-12  # a smaller dual, relative to the largest weight, is rounding
MAX_EDGES = 500_000  # unless the caller sets a time limit


@dataclass(frozen=True, eq=False, kw_only=True)
class LPBound(Ceiling):
    """An LP's value, with its primal and dual solutions.

    `value` is that of the dual solution, made exactly feasible, so it is a ceiling whatever the
    solver's tolerances.

    Attributes:
        converged: Whether it is proven that z violates no inequality of the families asked for.
        z: For each edge, the chance that it is matched.
        impression_prices, ad_prices: The duals q of (5b) and r of (5c).
        cuts: The inequalities with a positive dual, which is each one's `price`.
    """

    families: tuple[str, ...]
    converged: bool
    z: np.ndarray = field(repr=False)
    impression_prices: np.ndarray = field(repr=False)
    ad_prices: np.ndarray = field(repr=False)
    cuts: tuple[Cut, ...] = field(repr=False)


def lp_bound(
    instance: InstanceLike,
    cuts: Iterable[str] | str | None = (),
    *,
    budget: int = 30,
    time_limit: float | None = None,
) -> LPBound:
    """The ceiling from LP (5) with the named families of inequalities.

    Args:
        cuts: Any of "edge" (6), "right-star" (7), "left-star" (8) and "subgraph" (9).
        budget: Rounds of local search for (9), where a component is too large for the exact one.
            The value is never above that of (7) + (8), and is the same on every run.
        time_limit: Seconds after which to stop with the best ceiling so far. With "subgraph",
            they count from when (7) + (8) is solved.
    """
    problem, families = load_instance(instance), checked_families(cuts)
    require(problem, "LP (5)")
    budget = whole_number("budget", budget)
    if time_limit is None:
        limits.check_limit(
            "edges in an LP", problem.n_edges, MAX_EDGES, "Set time_limit, or use offline_bound."
        )
    seconds = np.inf if time_limit is None else positive_number("time_limit", time_limit)
    model = _Relaxation(problem, families)
    if not problem.n_edges:
        return model.result(converged=True)
    if "subgraph" not in families:
        return model.result(model.tighten(time.monotonic() + seconds))

    stars_hold = model.tighten(np.inf)
    search, deadline = SubgraphSearch(problem), time.monotonic() + seconds
    rounds = itertools.count() if search.exact else range(budget)
    for _ in track(rounds, "inequalities (9)"):
        found = search.cuts(model.z, VIOLATION)
        if search.exact and not found:
            return model.result(stars_hold)
        if time.monotonic() > deadline or (not model.add(found) and search.exact):
            break
        stars_hold = model.tighten(deadline)
    return model.result(converged=False)


class _Relaxation:
    """The LP, the cuts in it, and its last optimal solution."""

    def __init__(self, instance: Instance, families: tuple[str, ...]) -> None:
        self.instance, self.families = instance, families
        self.separators = [
            separate
            for name, separate in SEPARATORS.items()
            if name != "edge" and (name in families or "subgraph" in families)
        ]
        # Every family contains (6), which costs nothing as bounds on the variables.
        self.upper = edge_limits(instance) if families else np.inf
        self.program = LinearProgram(instance.edge_weights / instance.max_weight, self.upper)
        self.rows: list[sparse.csr_array] = []
        self.cuts: dict[bytes, Cut] = {}

        n, m, edges = instance.n_impressions, instance.n_ads, np.arange(instance.n_edges)
        nodes = np.concatenate([instance.edge_impressions, n + instance.edge_ads])
        incidence = (np.ones(len(nodes)), (nodes, np.tile(edges, 2)))
        self.rows.append(sparse.csr_array(incidence, shape=(n + m, len(edges))))
        self.program.add_rows(
            self.rows[0], np.append(instance.horizon * instance.probabilities, np.ones(m))
        )
        self.z, self.duals = np.zeros(len(edges)), np.zeros(n + m)
        # Whole stars are so often tight that starting with them saves many rounds.
        self.add(self._separate(np.full(len(edges), 2.0)))

    def _separate(self, z: np.ndarray) -> list[Cut]:
        return [cut for find in self.separators for cut in find(self.instance, z, VIOLATION)]

    def add(self, cuts: list[Cut]) -> bool:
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
            self.program.add_rows(self.rows[-1], np.array([cut.limit for cut in new]))
        return bool(new)

    def tighten(self, deadline: float) -> bool:
        """Solve and add star cuts in turn. Says whether z then satisfies all of them."""
        for _ in track(itertools.count(), "LP rounds"):
            solution = self.program.solve(deadline - time.monotonic())
            if solution is None:
                break
            self.z, self.duals = solution
            found = self._separate(self.z)
            if time.monotonic() > deadline or not self.add(found):
                return not found
        return False

    def result(self, converged: bool) -> LPBound:
        instance, scale = self.instance, self.instance.max_weight
        n, m = instance.n_impressions, instance.n_ads
        duals = np.where(self.duals > NOISE, self.duals, 0.0) * scale
        rows = sparse.vstack(self.rows, format="csr")[: len(duals)]
        uncovered = instance.edge_weights - rows.T @ duals
        cuts = [
            replace(cut, price=float(price))
            for cut, price in zip(self.cuts.values(), duals[n + m :], strict=False)
            if price
        ]
        if self.families:
            upper = np.asarray(self.upper)
            for edge in np.flatnonzero(uncovered > NOISE * scale).tolist():
                cut = edge_cut(instance, edge, upper[edge])
                cuts.append(replace(cut, price=float(uncovered[edge])))
                uncovered[edge] = 0
        shortfall = np.zeros(n)
        np.maximum.at(shortfall, instance.edge_impressions, uncovered)
        q, r = duals[:n] + shortfall, duals[n : n + m]
        value = instance.horizon * (instance.probabilities * q).sum() + r.sum()
        return LPBound(
            value=float(value + sum(cut.price * cut.limit for cut in cuts)),
            kind="proven",
            families=self.families,
            converged=converged,
            z=self.z,
            impression_prices=q,
            ad_prices=r,
            cuts=tuple(cuts),
        )
