"""Slow, plain and independent answers for the tests to compare with."""

import itertools
import math
from functools import cache

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from obm_gym import Instance

WEIGHTED = Instance([[4, 1, 0], [1, 0, 2], [0, 1, 1]], horizon=4, probabilities=[0.2, 0.5, 0.3])


def small_instance(seed, most=4, longest=5):
    """Any shape and horizon. Half are weighted, half skewed, and some types never arrive."""
    rng = np.random.default_rng(seed)
    n, m = rng.integers(2, most + 1, 2)
    weights = (rng.random((n, m)) < 0.6).astype(float)
    weights[0, 0] = 1
    if seed % 2:
        weights *= rng.lognormal(size=(n, m))
    probabilities = None
    if seed % 4 >= 2:
        probabilities = rng.dirichlet(np.ones(n))
        probabilities[-1] *= seed % 8 < 6
        probabilities /= probabilities.sum()
    return Instance(weights, int(rng.integers(1, longest + 1)), probabilities)


def value_function(instance):
    """The recursion (1) as written: value(t, frozenset of free ads)."""
    w, p = instance.weights.toarray(), instance.probabilities

    @cache
    def value(t, free):
        if t == 0:
            return 0.0
        return sum(
            p[i]
            * max(
                [value(t - 1, free)]
                + [w[i, j] + value(t - 1, free - {j}) for j in free if w[i, j] > 0]
            )
            for i in range(len(p))
        )

    return value


def brute_optimum(instance):
    return value_function(instance)(instance.horizon, frozenset(range(instance.n_ads)))


def subsets(items, smallest=1):
    items = list(items)
    for size in range(smallest, len(items) + 1):
        yield from itertools.combinations(items, size)


def capped_mean(cap, draws, mass, extra=0):
    """E[min(cap, Binomial(draws, mass) + extra)]."""
    return sum(
        min(cap, b + extra) * math.comb(draws, b) * mass**b * (1 - mass) ** (draws - b)
        for b in range(draws + 1)
    )


def all_inequalities(instance, families):
    """(A, b) with the rows of (5) and every inequality of the families written out."""
    i, j, p = instance.edge_impressions, instance.edge_ads, instance.probabilities
    rows = [(i == k, instance.horizon * p[k]) for k in range(instance.n_impressions)]
    rows += [(j == k, 1.0) for k in range(instance.n_ads)]
    for types in subsets(range(instance.n_impressions)):
        for ads in subsets(range(instance.n_ads)):
            member = {
                "edge": len(types) == len(ads) == 1,
                "right-star": len(ads) == 1,
                "left-star": len(types) == 1,
                "subgraph": True,
            }
            if any(member[family] for family in families):
                limit = capped_mean(len(ads), instance.horizon, p[list(types)].sum())
                rows.append((np.isin(i, types) & np.isin(j, ads), limit))
    return np.array([row for row, _ in rows], float), np.array([limit for _, limit in rows])


def written_out_lp(instance, families):
    return -linprog(-instance.edge_weights, *all_inequalities(instance, families)).fun


def time_indexed_lp(instance):
    """One variable per step and edge, handed whole to HiGHS."""
    i, j, p = instance.edge_impressions, instance.edge_ads, instance.probabilities
    steps = instance.horizon
    once = sparse.kron(sparse.eye(steps), 1.0 * (np.arange(len(p))[:, None] == i))
    earlier = sparse.kron(np.tri(steps, k=-1), sparse.csr_array((j[:, None] == j) * p[i][:, None]))
    rows = sparse.vstack([once, sparse.eye(steps * len(i)) + earlier])
    limits = np.concatenate([np.tile(p, steps), np.tile(p[i], steps)])
    return -linprog(-np.tile(instance.edge_weights, steps), rows, limits).fun


def all_episodes(instance):
    """Every sequence of arrivals, with its probability."""
    for arrivals in itertools.product(range(instance.n_impressions), repeat=instance.horizon):
        yield arrivals, instance.probabilities[list(arrivals)].prod()


def play(env, act, **reset):
    """One episode through the env. Returns the total reward."""
    obs, _ = env.reset(**reset)
    total, over = 0.0, False
    while not over:
        obs, reward, over, _, _ = env.step(act(obs))
        total += reward
    return total


def first_legal(obs):
    return int(np.argmax(obs["action_mask"]))
