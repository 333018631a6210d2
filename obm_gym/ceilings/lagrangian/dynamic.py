"""The time-indexed relaxation of Torrico and Toriello, solved through its Lagrangian."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from obm_gym import limits
from obm_gym.ceilings.families import takes_families
from obm_gym.ceilings.lagrangian.search import Adam, search_prices
from obm_gym.ceilings.result import Ceiling
from obm_gym.compiled import U, kernel, thread_map
from obm_gym.errors import whole_number
from obm_gym.instances.instance import Instance, require
from obm_gym.readers.loading import InstanceLike, load_instance

KNOTS = 64
MAX_WORK = 1e12  # edges x steps x iterations: about half an hour
DEFAULT_WORK = 4e9


@dataclass(frozen=True, eq=False, kw_only=True)
class DynamicBound(Ceiling):
    """Both tables have a row for each number of draws to come after the arrival in hand.

    Attributes:
        ad_prices: (T + 1, m) r, what each ad is worth if it is still free.
        impression_prices: (T, n) lambda, the charge for taking the arrival in hand.
    """

    iterations: int
    ad_prices: np.ndarray = field(repr=False)
    impression_prices: np.ndarray = field(repr=False)


@kernel(fastmath={"nnan", "nsz"})
def _stop_alone(
    starts: np.ndarray,
    types: np.ndarray,
    weights: np.ndarray,
    chances: np.ndarray,
    charges: np.ndarray,
    values: np.ndarray,
    takers: np.ndarray,
) -> None:
    """Solve each ad's stopping problem into `values`, and add what it takes to `takers`."""
    horizon, m = len(charges), len(starts) - 1
    for t in range(horizon):
        for j in range(m):
            keep, gain = values[t, j], 0.0
            for k in range(U(starts[j]), U(starts[j + 1])):
                gain += chances[k] * max(weights[k] - charges[t, U(types[k])] - keep, 0.0)
            values[t + 1, j] = keep + gain
    free = np.ones(m)
    for t in range(horizon - 1, -1, -1):
        for j in range(m):
            keep, chance, leaving = values[t, j], free[j], 0.0
            for k in range(U(starts[j]), U(starts[j + 1])):
                takes = np.float64(weights[k] - charges[t, U(types[k])] > keep)
                takers[t, U(types[k])] += chance * takes
                leaving += chances[k] * takes
            free[j] = chance * (1 - leaving) if chance > 1e-30 else 0.0  # denormals are slow


def default_iterations(edges: int, horizon: int) -> int:
    """Up to 2,000, and fewer on large instances."""
    return int(np.clip(DEFAULT_WORK / max(1, edges * horizon), 200, 2000))


@takes_families
def dynamic_bound(instance: InstanceLike, iterations: int | None = None) -> DynamicBound:
    """A proven ceiling from the LP with one variable per edge and step.

    Pricing "an arrival is matched once" leaves a stopping problem for each ad,
    r_j^t = r_j^(t-1) + sum_i p_i (w_ij - lambda_i^t - r_j^(t-1))^+. The value is a ceiling after
    any number of subgradient `iterations`, and nears the LP's as they grow.
    """
    problem = load_instance(instance)
    require(problem, "The dynamic bound")
    n, m, horizon = problem.n_impressions, problem.n_ads, problem.horizon
    if iterations is None:
        iterations = default_iterations(problem.n_edges, horizon)
    iterations = whole_number("iterations", iterations)
    remedy = "Use fewer iterations or a shorter horizon, or offline_bound."
    limits.check_memory("The dynamic bound", 8 * horizon * (7 * n + 2 * m), remedy)
    work = (problem.n_edges + n + m) * horizon * (iterations + 1)
    limits.check_limit("edge-steps in the dynamic bound", work, MAX_WORK, remedy)

    by_ad = problem.weights.tocsc()
    starts, types = by_ad.indptr.astype(np.int64), by_ad.indices.astype(np.int64)
    edges = (types, by_ad.data, problem.probabilities[types])
    # The split follows the size and not the cores, so that sums round alike everywhere.
    middle = int(np.searchsorted(starts, problem.n_edges // 2))
    halves = [(0, middle), (middle, m)] if problem.n_edges * horizon > 10**6 else [(0, m)]
    shares = [
        (starts[a : b + 1], np.zeros((horizon + 1, b - a)), np.zeros((horizon, n)))
        for a, b in halves
    ]

    def relaxation(charges: np.ndarray) -> tuple[float, np.ndarray]:
        def solve(share: tuple[np.ndarray, ...]) -> tuple[float, np.ndarray]:
            own, values, takers = share
            takers.fill(0)
            _stop_alone(own, *edges, charges, values, takers)
            return values[-1].sum(), takers

        totals, takers = zip(*thread_map(solve, shares), strict=True)
        return float(sum(totals)), sum(takers[1:], takers[0])

    adam, start = Adam(0.25, 0.001, iterations), np.zeros((horizon, n))
    value, charges = search_prices(
        problem,
        relaxation,
        start,
        problem.heaviest_edges,
        KNOTS,
        adam,
        iterations,
        "dynamic bound",
    )
    relaxation(charges)
    return DynamicBound(
        value=value,
        kind="proven",
        iterations=iterations,
        ad_prices=np.hstack([values for _, values, _ in shares]),
        impression_prices=charges,
    )


def dynamic_cost(instance: Instance) -> float:
    """Roughly the core-seconds of `dynamic_bound`, from the size alone."""
    size = (instance.n_edges + instance.n_impressions + instance.n_ads) * instance.horizon
    return 0.3 + 4e-9 * size * default_iterations(instance.n_edges, instance.horizon)
