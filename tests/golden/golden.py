"""Figures that must not move: arrivals and rewards by seed, exact scores, and ceilings.

`python tests/golden/golden.py NAME...` records the cases whose names start so, or with no name all
of them. Do that only to correct a wrong result, and say why in the commit.
"""

import hashlib
import json
import sys
from functools import partial
from importlib.metadata import version
from pathlib import Path

import gymnasium as gym
import numpy as np

import obm_gym
from obm_baselines import make_agent

RESULTS = Path(__file__).with_name("results.json")
SPECS = {
    "plain": "random:n=9,m=7,p=0.35,seed=1",
    "weighted": "random:n=7,m=5,p=0.5,weights=exponential,skew=1,horizon=11,seed=2",
    "capacities": "random:n=6,m=4,p=0.6,weights=uniform,capacities=1..3,horizon=12,seed=3",
    "budgets": "random:n=5,m=3,p=0.7,weights=uniform,decimals=1,budgets=1..2,horizon=9,seed=4",
    "periods": "magnolia:n=8,m=4,seed=5",
    "family": "random:n=5,m=4,p=0.6,weights=uniform,skew=1,horizon=8,seed=0..3",
    "stocked family": "random:n=4,m=3,p=0.7,weights=uniform,capacities=1..2,periods=2,seed=0..2",
}
RULES = ["random", "greedy", "ranking", "min-degree", "scarcity", "balance", "msvv"]
RULES += ["mirror-descent", "learned", "optimal"]
# An LP may have many solutions, and these follow the one that their solvers happen to give.
FOLLOWERS = ["matching", "two-matching", "cover", "probability", "right-star", "left-star"]
FOLLOWERS += ["subgraph", "swor", "poisson-ocs", "regularized-greedy", "dynamic", "resolve"]
CEILINGS = {
    "optimum": obm_gym.optimum,
    "offline": partial(obm_gym.offline_bound, episodes=100, seed=3),
    "lp": obm_gym.lp_bound,
    "stars": partial(obm_gym.lp_bound, cuts=("right-star", "left-star")),
}
SEARCHES = {
    "dynamic": obm_gym.dynamic_bound,
    "groups": partial(obm_gym.group_bound, size=2),
    "penalty": partial(obm_gym.penalty_bound, episodes=100),
}


def solvers():
    return {name: version(name) for name in ("highspy", "numpy", "scipy")}


def score(agent, spec):
    options = {"blend": False} if agent == "learned" else {}  # the network alone
    agent = make_agent(agent, spec, seed=1, **options) if isinstance(agent, str) else agent
    sampled = obm_gym.evaluate(agent, spec, 100, seed=3)
    figures = [sampled.mean, sampled.stderr, sampled.invalid_actions, *sampled.rewards[:4]]
    try:
        return [*figures, obm_gym.evaluate(agent, spec, exact=True).mean]
    except ValueError:  # it has a memory
        return figures


def ceiling(function, spec):
    bound = function(spec)
    return [bound.value, bound.stderr]


def regret(spec):
    found = obm_gym.regret(make_agent("greedy", spec), spec)
    return [found.gap, *found.by_impression, *(mistake.regret for mistake in found.mistakes[:3])]


def env_digest(make, spec):
    """A digest of all that an env shows for 40 steps of actions that are often illegal."""
    env, digest = make(instance=spec), hashlib.sha256()
    vector, m = hasattr(env, "num_envs"), obm_gym.load_family(spec).n_ads
    shown = env.reset(seed=5)
    for step in range(40):
        digest.update(repr(_plain(shown)).encode())
        if not vector and len(shown) == 5 and shown[2]:
            env.reset()
        shown = env.step((step * step + np.arange(3)) % (m + 1) if vector else step**2 % (m + 1))
    return [int(digest.hexdigest()[:6], 16)]


def _plain(value):
    if isinstance(value, dict):
        return sorted((key, _plain(part)) for key, part in value.items())
    if isinstance(value, tuple) or (np.asarray(value).dtype == object and np.ndim(value)):
        return [_plain(part) for part in value]
    return np.asarray(value).dtype.name, np.asarray(value).tolist()


def _every_action(observations):
    return np.full(observations["action_mask"].shape, 1 / observations["action_mask"].shape[1])


ENVS = {
    "single": partial(gym.make, "OBM-v0", observe=["weights"]),
    "vector": partial(gym.make_vec, "OBM-v0", 3),
    "flat": partial(gym.make_vec, "OBMFlat-v0", 3, autoreset_mode="same_step", observe=["graph"]),
}
PLAYERS = {
    "function": lambda obs: int(obs["available"].argmax()),
    "batch": obm_gym.BatchPolicy(_every_action),
}


def cases():
    """Each case's function, by its name. Names that start with "solver" depend on `solvers`."""
    found = {}
    for kind, spec in SPECS.items():
        for name, agent in {**{rule: rule for rule in RULES}, **PLAYERS}.items():
            found[f"agent {name}, {kind}"] = partial(score, agent, spec)
        for name, function in CEILINGS.items():
            found[f"ceiling {name}, {kind}"] = partial(ceiling, function, spec)
        for name, make in ENVS.items():
            found[f"env {name}, {kind}"] = partial(env_digest, make, spec)
        if "family" not in kind:
            found[f"regret, {kind}"] = partial(regret, spec)
            for name in FOLLOWERS:
                found[f"solver agent {name}, {kind}"] = partial(score, name, spec)
            for name, function in SEARCHES.items():
                found[f"solver ceiling {name}, {kind}"] = partial(ceiling, function, spec)
    return found


def figures(case):
    try:
        return [float(figure) for figure in case()]
    except obm_gym.UnsupportedError:
        return "unsupported"


if __name__ == "__main__":
    stored = json.loads(RESULTS.read_text()) if RESULTS.exists() else {}
    chosen = tuple(sys.argv[1:]) or ("",)
    stored |= {name: figures(case) for name, case in cases().items() if name.startswith(chosen)}
    stored["solvers"] = solvers()
    lines = [f"{json.dumps(name)}: {json.dumps(value)}" for name, value in stored.items()]
    RESULTS.write_text("{\n" + ",\n".join(lines) + "\n}\n")
