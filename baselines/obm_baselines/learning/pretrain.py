"""Train the network of `learned` from nothing: `python -m obm_baselines.learning.pretrain`.

Its graphs come from a generator of their own, which no spec and no suite uses.
"""

import math
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import torch
import typer
from scipy import sparse

from obm_baselines.learning.agents import Record, TrainedMarketAgent
from obm_baselines.learning.market_network import MarketNetwork
from obm_baselines.learning.market_td import GRAPHS, MarketLearner
from obm_gym import Instance, load_instance, suite
from obm_gym.core import FITTING_SEEDS
from obm_gym.core.suites import SUITES
from obm_gym.storage import check_output

ROUNDS, RATE = 3000, 6e-3
Rng = np.random.Generator


class TrainingMix(Sequence[Instance]):
    """Graph k is drawn when it is asked for, and is always the same."""

    def __init__(self) -> None:
        held_out = (load_instance(spec) for name in SUITES for spec in suite(name).values())
        self._held_out = {_outline(instance) for instance in held_out}

    def __len__(self) -> int:
        return 2**40

    def __getitem__(self, position: Any) -> Any:
        rng = np.random.default_rng([0x6C6561726E, position])
        while True:
            instance = _draw(rng)
            if len(instance.live_edges) and _outline(instance) not in self._held_out:
                return instance


def _outline(instance: Instance) -> tuple[bytes, ...]:
    """Equal for graphs that are the same but for their order, scale, horizon or supply."""
    sides = (np.diff(instance.indptr), np.bincount(instance.edge_ads, minlength=instance.n_ads))
    weights = np.round(instance.edge_weights / instance.max_weight, 5)
    return tuple(np.sort(each[each > 0]).tobytes() for each in (*sides, weights))


def _between(rng: Rng, low: float, high: float) -> float:
    """Uniform on a log scale."""
    return float(low * (high / low) ** rng.random())


def _pick(rng: Rng, **chances: float) -> str:
    ends = np.cumsum(list(chances.values()))
    return list(chances)[np.searchsorted(ends, rng.random() * ends[-1])]


def _crowded(rng: Rng) -> Instance:
    """Dense, unweighted and balanced. Only the last few ads matter, so each graph teaches less."""
    m = int(_between(rng, 25, 120))
    n = m if rng.random() < 0.6 else int(m * _between(rng, 0.6, 2))
    present = rng.random((n, m)) < _between(rng, 5, 18) / m
    return Instance(present, int(m * _between(rng, 0.85, 1.2)))


def _draw(rng: Rng) -> Instance:
    if rng.random() < 0.07:
        return _crowded(rng)
    kind = _pick(rng, unit=24, independent=36, product=26, clustered=8, by_ad=3, by_type=3)
    supply = _pick(rng, once=75, capacities=11, budgets=14)
    arrivals = _pick(rng, uniform=52, skewed=22, periods=10, each_once=6 if kind == "unit" else 20)
    correlated = kind in ("product", "clustered")
    fewest, most = (6, 48 if correlated else 110) if supply == "once" else (2, 40)
    m = int(_between(rng, fewest, most))
    n = m if kind == "unit" and rng.random() < 0.6 else int(m * _between(rng, 0.6, 3)) + 2
    if correlated or supply != "once":
        n = max(n, int(_between(rng, 8, 120 if m < 20 else 70)))
    complete = rng.random() < {"product": 0.7, "clustered": 0.5, "independent": 0.08}.get(kind, 0)
    present = np.ones((n, m), bool) if complete and n * m < 3000 else _edges(rng, n, m)
    weights = present * _weights(rng, kind, n, m)

    matches, stock = np.ones(m), dict[str, Any]()
    if supply != "once":
        typical = _between(rng, 1.5, max(3, min(60, 240 / m)))
        if rng.random() < 0.35:
            typical = _between(rng, 20, min(400, 2500 / m))
        matches = np.ceil(typical * rng.lognormal(0, rng.uniform(0, 0.7), m))
        stock = {supply: matches.astype(np.int64)}
    if supply == "budgets":
        weights = np.ceil(weights / weights.max(initial=1e-9) * _between(rng, 4, 100))
        bids = weights.sum(axis=0) / np.maximum(present.sum(axis=0), 1)
        stock = {supply: np.ceil(bids * matches * rng.uniform(0.7, 1.1, m)) + 1}
    load = _between(rng, 0.8, 1.5 if kind == "unit" else 3)
    if kind != "unit" and rng.random() < (0.45 if correlated else 0.3):
        load = _between(rng, 2, max(3, min(25, 200 / matches.sum())))
    if supply != "once" and rng.random() < 0.45:  # about as much demand as supply
        load = rng.uniform(0.7, 1.3)
    horizon = int(np.clip(load * matches.sum(), 4, 4000))

    if arrivals == "each_once" and supply == "once":
        chances = rng.random(n) if rng.random() < 0.8 else np.ones(n)
        return Instance(weights, n, sparse.diags_array(chances, format="csr"))
    rates = np.ones(n)
    if arrivals == "skewed" or (arrivals == "periods" and rng.random() < 0.5):
        rates = rng.permutation(np.arange(1.0, n + 1)) ** -rng.uniform(0.3, 1.8)
    if kind != "unit" and supply != "budgets" and rng.random() < 0.05:  # one rare, heavy type
        factor = _between(rng, 5, 200)
        weights[0] *= factor
        rates[0] = rates.sum() * _between(rng, 0.1, 3) / factor / 4
    if arrivals in ("uniform", "skewed"):
        return Instance(weights, horizon, rates / rates.sum(), **stock)
    return Instance(weights, horizon, _periods(rng, weights, rates, horizon), **stock)


def _edges(rng: Rng, n: int, m: int) -> np.ndarray:
    shape = _pick(rng, random=52, hubs=20, near=12, band=9, nested=7)
    degree = _between(rng, 1.8, min(14, max(2, 0.8 * m)))
    if m <= 24 and rng.random() < 0.35:
        degree = m * rng.uniform(0.25, 0.75)
    if shape == "band":
        gaps = (np.arange(m) - np.arange(n)[:, None] * m // n) % m
        return gaps < max(2, int(degree * rng.uniform(0.5, 1)))
    if shape == "nested":
        reach = rng.integers(m, size=n) if n > 40 or rng.random() < 0.5 else np.arange(n) * m // n
        return (np.arange(m) <= reach[:, None]) & (rng.random((n, m)) < 25 / m)
    if shape == "near":
        points = rng.random((n, 1, 2)) - rng.random((m, 2))
        distances = (points**2).sum(axis=2)
        return distances <= np.quantile(distances, min(1, 1.3 * degree / m))
    chances = np.ones((n, m))
    if shape == "hubs":
        spread = rng.uniform(0.3, 1.4, 2)
        chances = np.outer(rng.lognormal(0, spread[0], n), rng.lognormal(0, spread[1], m))
        chances *= 1.5 / chances.mean()
    return rng.random((n, m)) < chances * degree / m


def _values(rng: Rng, *shape: int) -> np.ndarray:
    kind = _pick(rng, uniform=38, exponential=18, pareto=20, lognormal=18, few=6)
    u = rng.random(shape)
    if kind == "uniform":
        return 1 - u + (rng.random() < 0.25) * _between(rng, 0.1, 3)
    if kind == "exponential":
        return 1e-6 - np.log1p(-u)
    if kind == "pareto":
        return (1 - u) ** -rng.uniform(0.4, 0.8)
    if kind == "lognormal":
        return rng.lognormal(0, rng.uniform(0.2, 1.2), shape)
    return _between(rng, 1.5, 6) ** np.floor(u**2 * rng.integers(2, 4))


def _weights(rng: Rng, kind: str, n: int, m: int) -> np.ndarray:
    if kind == "unit":
        return np.ones((n, m))
    if kind == "independent":
        return _values(rng, n, m)
    if kind in ("by_ad", "by_type"):
        return _values(rng, *((1, m) if kind == "by_ad" else (n, 1))) * np.ones((n, m))
    noise = rng.lognormal(0, _between(rng, 0.02, 0.5) * (rng.random() < 0.6), (n, m))
    if kind == "clustered":  # a sum of products: each ad has some topics, and each type its tastes
        topics = int(rng.integers(2, 10))
        tastes = rng.lognormal(0, rng.uniform(0.1, 0.8), (n, topics))
        has = 1.0 * (rng.random((topics, m)) < rng.uniform(0.15, 0.5))
        has[rng.integers(topics, size=m), np.arange(m)] += 1
        return rng.lognormal(0, rng.uniform(0, 0.4), (n, 1)) * (tastes @ has) * noise
    if rng.random() < 0.25:
        return _values(rng, n, 1) * _values(rng, 1, m) * noise
    spreads = [
        _between(rng, 0.07, 1.2) if rng.random() < 0.4 else rng.uniform(0.3, 1) for _ in "ab"
    ]
    return rng.lognormal(0, spreads[0], (n, 1)) * rng.lognormal(0, spreads[1], m) * noise


def _periods(rng: Rng, weights: np.ndarray, rates: np.ndarray, horizon: int) -> np.ndarray:
    k, n = min(horizon, int(_between(rng, 2, 12))), len(rates)
    rows = rates * rng.lognormal(0, rng.uniform(0.3, 2), (k, n))
    if rng.random() < 0.5:  # the best or the least choosy types come early, or late
        ranks = np.argsort(np.argsort(weights.max(axis=1) + 1e-9 * weights.sum(axis=1))) / n - 0.5
        rows *= np.exp(rng.normal(0, 8) * np.outer(np.linspace(-1, 1, k), ranks))
    busy = rng.uniform(0.3, 1, (k, 1)) if rng.random() < 0.4 else 1
    return rows / rows.sum(axis=1, keepdims=True) * busy


def pretrain(
    save: Annotated[Path, typer.Argument(help="The model to write.")],
    rounds: Annotated[int, typer.Option(min=1, help=f"Each has {GRAPHS} new graphs.")] = ROUNDS,
    seed: Annotated[int, typer.Option(min=0)] = 0,
) -> None:
    """Train the graph network on generated graphs of every kind."""
    check_output(save)
    torch.set_num_threads(1)  # more would not help so small a network, and would round differently
    torch.manual_seed(seed)
    network, mix, record = MarketNetwork(), TrainingMix(), Record("graph", "td", seed)
    learner = MarketLearner(network, mix, FITTING_SEEDS + (seed << 64))
    learner.rate = RATE
    agent, started = TrainedMarketAgent(mix[0], network, record), time.process_time()
    for done in range(1, rounds + 1):
        record.timesteps += learner.improve((done - 1) / rounds, math.inf, lambda: False)
        if done % 50 == 0 or done == rounds:
            record.seconds = time.process_time() - started
            agent.save(save)
            typer.echo(f"Round {done:,} of {rounds:,}: saved after {record.timesteps:,} steps.")


if __name__ == "__main__":
    typer.run(pretrain)
