"""Small instances with capacities, budgets and periods, and brute-force answers for them.

The answers read only the arguments of `Instance`, and count money in fractions.
"""

import itertools
import math
from fractions import Fraction
from functools import cache

import numpy as np
from scipy import sparse

from obm_gym import Instance

MIXTURES = [
    ("capacities",),
    ("budgets",),
    ("periods",),
    ("capacities", "periods"),
    ("budgets", "periods"),
]


def mixed_instance(seed, most=4, longest=8):
    """An instance whose extensions are `MIXTURES[seed % 5]`.

    Some have an ad with no stock, a bid above its budget, a type that never arrives, steps with no
    arrival, periods of unequal length, sparse probabilities or no weights.
    """
    rng, mixture = np.random.default_rng([13, seed]), MIXTURES[seed % 5]
    n, m = rng.integers(2, most + 1, 2)
    horizon = int(rng.integers(3, longest + 1))
    weights = 1.0 * (rng.random((n, m)) < 0.7)
    weights[0, 0] = 1
    if "budgets" in mixture or rng.random() < 0.75:
        weights = weights * rng.integers(1, 13, (n, m)) / 10

    stock = {}
    if "capacities" in mixture:
        stock["capacities"] = [rng.integers(2, 4), *rng.choice([0, 1, 1, 2, 2, 3], m - 1)]
    if "budgets" in mixture:
        stock["budgets"] = np.array([rng.integers(12, 25), *rng.integers(0, 21, m - 1)]) / 10

    periods = int(rng.integers(2, min(horizon, 4) + 1)) if "periods" in mixture else 1
    p = rng.dirichlet(np.ones(n), periods) * (rng.random((periods, n)) < 0.8)
    p[0, 0] += 0.1
    p /= np.maximum(p.sum(axis=1, keepdims=True), 1e-9)
    if periods == 1:
        return Instance(weights, horizon, p[0], **stock, name=f"mixed-{seed}")
    if rng.random() < 0.5 or (p == p[0]).all():
        p *= rng.uniform(0.4, 1, (periods, 1))
    p = sparse.csr_array(p) if rng.random() < 0.3 else p
    return Instance(weights, horizon, p, **stock, name=f"mixed-{seed}")


def chances_at(instance, step):
    """The n + 1 chances at a step, counted from 0. The last is that nothing arrives."""
    p = instance.probabilities
    rows = np.atleast_2d(p.toarray() if sparse.issparse(p) else p)
    row = rows[step * len(rows) // instance.horizon]
    return [*row, 1 - row.sum() if row.sum() < 1 - 1e-9 else 0.0]


def money(amount):
    return Fraction(repr(float(amount)))


def start(instance):
    """What each ad has at first: its money, or its number of uses."""
    if instance.budgets is not None:
        return tuple(map(money, instance.budgets))
    if instance.capacities is not None:
        return tuple(map(int, instance.capacities))
    return (1,) * instance.n_ads


def legal_moves(instance):
    """moves(type, stock) lists each legal match as (ad, reward, the stock after it)."""
    rows = [*instance.weights.toarray().tolist(), []]
    bids = [
        [(j, w, 1 if instance.budgets is None else money(w)) for j, w in enumerate(row) if w]
        for row in rows
    ]
    return lambda i, stock: [
        (j, w, (*stock[:j], stock[j] - cost, *stock[j + 1 :]))
        for j, w, cost in bids[i]
        if cost <= stock[j]
    ]


def mixed_values(instance):
    """The best reward to come, as value(draws to come, stock)."""
    moves, horizon = legal_moves(instance), instance.horizon
    chances = [chances_at(instance, step) for step in range(horizon)]

    @cache
    def value(t, stock):
        if t == 0:
            return 0.0
        keep = value(t - 1, stock)
        return sum(
            p * max([keep] + [w + value(t - 1, after) for _, w, after in moves(i, stock)])
            for i, p in enumerate(chances[horizon - t])
            if p
        )

    return value


def mixed_optimum(instance):
    """The best expected reward of any online policy."""
    return mixed_values(instance)(instance.horizon, start(instance))


def mixed_hindsight(instance, arrivals):
    """The best reward of one episode that is known in advance. No match is split."""
    moves, best = legal_moves(instance), {start(instance): 0.0}
    for i in arrivals:
        for stock, total in list(best.items()):
            for _, w, after in moves(i, stock):
                best[after] = max(best.get(after, 0.0), total + w)
    return max(best.values())


def mixed_episodes(instance):
    """Every possible sequence of arrivals, with its probability. Type n is no arrival."""
    steps = [
        [(i, p) for i, p in enumerate(chances_at(instance, step)) if p]
        for step in range(instance.horizon)
    ]
    for episode in itertools.product(*steps):
        arrivals, chances = zip(*episode, strict=True)
        yield arrivals, math.prod(chances)
