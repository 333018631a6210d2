"""Time and peak memory of the optimum and the offline optimum, with the extensions (Linux)."""

from functools import partial

import numpy as np

import obm_gym
from common import header, machine, parser, row
from scale import measure

SHARES = np.array([0.02, 0.2, 0.05, 0.1, 0.15, 0.08])  # of a log that each ad can take


def with_capacity(spec, capacity):
    return obm_gym.optimum(obm_gym.load_instance(spec).replace(capacities=capacity))


def one_type_a_step(ads):
    rng, n = np.random.default_rng(0), 2 * ads
    weights = rng.random((n, ads)) * (rng.random((n, ads)) < 0.5)
    return obm_gym.optimum(obm_gym.Instance(weights, probabilities=np.diag(rng.random(n))))


def products(ads):
    rng = np.random.default_rng(0)
    weights = np.outer(rng.lognormal(size=100), rng.lognormal(size=ads))
    return obm_gym.optimum(obm_gym.Instance(weights, 2 * ads))


def log(supply, length):
    weights = np.random.default_rng(0).random((length, len(SHARES)))
    stock = np.ceil(SHARES * length * (1.4 if supply == "budgets" else 1))
    return obm_gym.offline_bound(
        obm_gym.Instance(weights, **{supply: stock}), arrivals=range(length)
    )


if __name__ == "__main__":
    graphs = parser(__doc__).parse_args().graphs
    two = partial(with_capacity, "random:n=5,m=2,p=1,weights=uniform,horizon=500")
    ten = partial(with_capacity, "random:n=20,m=10,p=0.4,weights=uniform,horizon=30")
    jobs = {
        "optimum, 2 ads of capacity 200, T = 500": (two, 200, 2),
        "optimum, 10 ads of capacity 3, T = 30": (ten, 3, 2),
        "optimum, 32 types that each have one step, 16 ads": (one_type_a_step, 16, 4),
        "optimum, product weights, 10,000 ads, T = 20,000": (products, 10_000, 40),
    }
    for supply in ("capacities", "budgets"):
        for length in (10_000, 100_000):
            name = f"offline, a log of {length:,} distinct impressions, 6 {supply}"
            jobs[name] = (partial(log, supply), length, 100)
    if graphs:
        hundred, tiny = partial(obm_gym.offline_bound, episodes=100), "cycle:n=4,weights=uniform"
        jobs["offline, 100 episodes of gmission.csv"] = (hundred, graphs / "gmission.csv", tiny)
    print(machine())
    header("work", "value", "seconds", "peak MB")
    for name, job in jobs.items():
        value, seconds, peak, _ = measure(*job)
        row(name, f"{value:,.3f}", f"{seconds:.2f}", f"{peak:.0f}")
