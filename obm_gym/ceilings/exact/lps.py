"""The exact LPs (2) and (3), written out as in the paper. They check the DP on tiny instances."""

from __future__ import annotations

import itertools
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, field

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from obm_gym import limits
from obm_gym.ceilings.result import Ceiling
from obm_gym.instances.instance import Instance, require
from obm_gym.readers.loading import InstanceLike, load_instance

MAX_ENTRIES = 1_000_000  # non-zero coefficients: about 7 ads and 7 steps

Terms = list[tuple[Hashable, float]]


@dataclass(frozen=True, eq=False, kw_only=True)
class ValueLP(Ceiling):
    """`values[t - 1, i, S]` is v_t(i, S), with S a bit mask. It is v* wherever v* is reached."""

    values: np.ndarray = field(repr=False)


@dataclass(frozen=True, eq=False, kw_only=True)
class PolicyLP(Ceiling):
    """`z` is the projection (4) of the optimal solution."""

    z: np.ndarray = field(repr=False)


def value_lp(instance: InstanceLike) -> ValueLP:
    """LP (2): the least value function that no action can beat."""
    problem = _tiny(instance)
    p, horizon, everything = problem.probabilities, problem.horizon, (1 << problem.n_ads) - 1

    def shortfall(t: int, i: int, before: int, after: int) -> Terms:
        future = [((t - 1, k, after), p[k]) for k in range(len(p)) if t > 1]
        return [((t, i, before), -1.0), *future]

    rows: list[tuple[Terms, float]] = []
    for t, i, free in _states(problem):
        rows.append((shortfall(t, i, free, free), 0.0))  # (2c)
        for edge, bit in _options(problem, i, free):  # (2b)
            rows.append((shortfall(t, i, free, free ^ bit), -problem.edge_weights[edge]))
    cost, v = _minimise([((horizon, i, everything), p[i]) for i in range(len(p))], rows)
    values = np.array([v[state] for state in _states(problem)]).reshape(horizon, len(p), -1)
    return ValueLP(value=cost, kind="exact", values=values)


def policy_lp(instance: InstanceLike) -> PolicyLP:
    """LP (3): the best flow of probability through states and actions."""
    problem = _tiny(instance)
    p, horizon, everything = problem.probabilities, problem.horizon, (1 << problem.n_ads) - 1
    # ("x", t, edge, S): match the edge and leave S free. ("y", t, i, S): discard with S free.
    rows: list[tuple[Terms, float]] = []
    matches = []
    for t, i, free in _states(problem):
        own = [("x", t, edge, free ^ bit) for edge, bit in _options(problem, i, free)]
        matches += own
        terms: Terms = [(key, 1.0) for key in [*own, ("y", t, i, free)]]
        for k in range(len(p) if t < horizon else 0):  # the inflow of (3c), by ads outside S
            terms.append((("y", t + 1, k, free), -p[i]))
            terms += [(("x", t + 1, e, free), -p[i]) for e, _ in _options(problem, k, ~free)]
        rows.append((terms, p[i] if (t, free) == (horizon, everything) else 0.0))
    cost, x = _minimise([(key, -problem.edge_weights[key[2]]) for key in matches], rows)
    z = np.zeros(problem.n_edges)
    for key in matches:
        z[key[2]] += x[key]
    return PolicyLP(value=0.0 - cost, kind="exact", z=z)


def _tiny(instance: InstanceLike) -> Instance:
    problem = load_instance(instance)
    require(problem, "The exact LP")
    n = problem.n_impressions
    entries = problem.horizon * (n + problem.n_edges / 2) * (n + 1) * 2.0 ** min(problem.n_ads, 900)
    limits.check_limit("coefficients in the exact LP", entries, MAX_ENTRIES, "Use optimum.")
    return problem


def _states(instance: Instance) -> Iterator[tuple[int, int, int]]:
    return itertools.product(
        range(1, instance.horizon + 1), range(instance.n_impressions), range(1 << instance.n_ads)
    )


def _options(instance: Instance, i: int, free: int) -> Iterator[tuple[int, int]]:
    for edge in range(instance.indptr[i], instance.indptr[i + 1]):
        if free & (bit := 1 << int(instance.edge_ads[edge])):
            yield edge, bit


def _minimise(
    objective: Terms, rows: list[tuple[Terms, float]]
) -> tuple[float, dict[Hashable, float]]:
    """Minimise over variables >= 0 with each row's terms summing to at most its limit."""
    columns: dict[Hashable, int] = {}
    entries = [
        (value, row, columns.setdefault(key, len(columns)))
        for row, (terms, _) in enumerate(rows)
        for key, value in terms
    ]
    values, row_of, column_of = zip(*entries, strict=True)
    costs = np.zeros(len(columns))
    for key, value in objective:
        costs[columns[key]] = value
    limits_of = np.array([limit for _, limit in rows])
    # Weights appear on one side only, so scaling each side alone is exact.
    cost_scale, limit_scale = abs(costs).max() or 1.0, abs(limits_of).max() or 1.0
    result = linprog(
        costs / cost_scale,
        sparse.coo_array((values, (row_of, column_of))),
        limits_of / limit_scale,
        options={"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10},
    )
    if not result.success:
        raise RuntimeError(f"HiGHS failed: {result.message}")
    solution = dict(zip(columns, result.x * limit_scale, strict=True))
    return float(result.fun * cost_scale * limit_scale), solution
