"""The dynamic bound with groups of ads, each solved exactly, in place of single ads."""

from __future__ import annotations

import numpy as np

from obm_gym import limits
from obm_gym.ceilings.components import Part, split
from obm_gym.ceilings.exact.optimum import MAX_WORK
from obm_gym.ceilings.exact.subsets import SubsetDP, advance, all_blocks
from obm_gym.ceilings.families import takes_families
from obm_gym.ceilings.lagrangian.dynamic import dynamic_bound, dynamic_cost
from obm_gym.ceilings.lagrangian.partition import partition
from obm_gym.ceilings.lagrangian.search import Adam, search_prices
from obm_gym.ceilings.result import Ceiling
from obm_gym.compiled import kernel, thread_count, thread_map
from obm_gym.errors import whole_number
from obm_gym.instances.instance import Instance, require
from obm_gym.instances.kernels import mix
from obm_gym.readers.loading import InstanceLike, load_instance

KNOTS = 16
PATHS = 200  # simulated to estimate a subgradient; the bound itself is never sampled
MAX_ADS = 5000


@kernel
def _simulate(
    table: np.ndarray,
    indptr: np.ndarray,
    ads: np.ndarray,
    weights: np.ndarray,
    probabilities: np.ndarray,
    key: int,
) -> np.ndarray:
    """(T, types) the chance that the group's optimal policy takes each arrival."""
    horizon = len(weights)
    takes, states = np.zeros((horizon, len(probabilities))), np.full(PATHS, table.shape[1] - 1)
    for t in range(horizon - 1, -1, -1):
        for path in range(PATHS):
            state = states[path]
            bits = mix(np.uint64(key), np.uint64(t * PATHS + path))
            draw = np.int64(bits >> np.uint64(12)) * 2.0**-52
            for i in range(len(probabilities)):
                best, after = table[t, state], state
                for edge in range(indptr[i], indptr[i + 1]):
                    less = state & ~(1 << ads[edge])
                    if less != state and weights[t, edge] + table[t, less] > best:
                        best, after = weights[t, edge] + table[t, less], less
                takes[t, i] += (after != state) / PATHS
                if 0 <= draw < probabilities[i]:
                    states[path] = after
                draw -= probabilities[i]
    return takes


def _solve(part: Part, charges: np.ndarray, key: int) -> tuple[float, np.ndarray]:
    """The group's exact value when it pays `charges` for arrivals, and what it takes."""
    k, horizon = len(part.ads), len(charges)
    weights = part.weights - np.repeat(charges[:, part.types], np.diff(part.indptr), axis=1)
    weights = np.ascontiguousarray(weights)
    table, blocks = np.zeros((horizon + 1, 1 << k)), all_blocks(k)
    graph = (part.indptr, part.edge_ads)
    for t in range(horizon):
        advance(table[t], table[t + 1], blocks, k, *graph, weights[t], part.probabilities)
    return table[-1, -1], _simulate(table, *graph, weights, part.probabilities, key)


@takes_families
def group_bound(instance: InstanceLike, size: int = 14, iterations: int = 60) -> Ceiling:
    """A proven ceiling between `dynamic_bound` and the optimum.

    The ads are split into groups of at most `size`. Each group plays its own exact DP, and only
    the types that groups share are priced. It gains most where the graph is local, as on a
    lattice. Time and memory double with each unit of `size`.
    """
    problem = load_instance(instance)
    require(problem, "The group bound")
    size, iterations = whole_number("size", size, 1), whole_number("iterations", iterations)
    remedy = "Use a smaller size or fewer iterations, or dynamic_bound."
    limits.check_limit("ads in the group bound", problem.n_ads, MAX_ADS, "Use dynamic_bound.")
    parts = split(problem, partition(problem, size))
    costs = [SubsetDP(part, problem.horizon) for part in parts]
    largest = max((dp.memory(policy=True) for dp in costs), default=0)
    limits.check_memory("The group bound", thread_count() * largest, remedy)
    work = sum(dp.work + 3 * PATHS * dp.horizon * len(dp.part.edges) for dp in costs)
    work *= (iterations + 1) / 1e9
    limits.check_limit("core-seconds in the group bound", work, MAX_WORK / 1e9, remedy)

    # A type that lies within one group needs no price.
    sharers = np.zeros(problem.n_impressions, np.int64)
    for part in parts:
        sharers[part.types] += 1
    ceiling = np.where(sharers > 1, problem.heaviest_edges, 0.0)
    iterations = iterations if ceiling.any() else 0
    keys = iter(range(iterations + 1))

    def relaxation(charges: np.ndarray) -> tuple[float, np.ndarray]:
        key, total, takers = next(keys), 0.0, np.zeros_like(charges)
        solved = thread_map(lambda part: _solve(part, charges, key), parts)
        for part, (value, takes) in zip(parts, solved, strict=True):
            total += value
            takers[:, part.types] += takes
        return float(total), takers

    single = dynamic_bound(problem)
    start, adam = single.impression_prices, Adam(0.06, 0.004, iterations, momentum=0.5)
    value, _ = search_prices(
        problem, relaxation, start, ceiling, KNOTS, adam, iterations, "group bound"
    )
    return Ceiling(value=min(value, single.value), kind="proven")


def group_cost(instance: Instance) -> float:
    """Roughly the core-seconds of `group_bound`, from the size alone."""
    size = (instance.n_edges + instance.n_impressions + instance.n_ads) * instance.horizon
    return 3 + dynamic_cost(instance) + 3e-8 * size * 2**14
