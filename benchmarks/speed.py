"""Speed as ratios within one run, after compilation. Each side takes its median over turns."""

import json
import statistics
import subprocess
import sys
import warnings
from functools import partial
from pathlib import Path

import gymnasium as gym
import numba
import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.sparse.csgraph import maximum_bipartite_matching

import obm_gym
from common import header, machine, parser, row, timed
from obm_baselines import make_agent

SPEC = "random:n=100,p=0.1"
# The ratios that no change should lower by more than a tenth, on a machine like the benchmark's.
GOLDEN = json.loads(Path(__file__).with_name("golden_speed.json").read_text())
PROCESSES = ("shift", "tilt", "volume", "bursts", "shuffled", "sorted")


def rate(value):
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def race(name, ours, theirs, turns=9):
    """Each side does some work and returns how many units it did."""
    rates = [[], []]
    for _ in range(turns + 1):
        for side, work in zip(rates, (ours, theirs), strict=True):
            units, seconds = timed(work)
            side.append(units / seconds)
    mine, other = (statistics.median(side[1:]) for side in rates)  # the first turn compiles
    row(
        name,
        rate(mine),
        rate(other),
        f"{mine / other:.3g}×",
        f"{GOLDEN[name]}×" if name in GOLDEN else "",
    )


def random_legal(obs, rng):
    if not isinstance(obs, dict):  # CartPole
        return rng.integers(2, size=obs.shape[:-1])
    scores = obs["action_mask"] * (1 + rng.random(obs["action_mask"].shape, np.float32))
    scores[..., -1] = 0.5
    return scores.argmax(axis=-1)


def stepper(env, steps, recorder=None):
    """Records legal actions, on `recorder` if given, and returns a replay of them with resets."""
    vector, rng, actions = hasattr(env, "num_envs"), np.random.default_rng(0), []
    recorder = recorder or env
    obs, _ = recorder.reset(seed=0)
    for _ in range(steps):
        action = random_legal(obs, rng)
        actions.append(action if vector else int(action))
        obs, _, terminated, truncated, _ = recorder.step(actions[-1])
        if not vector and (terminated or truncated):
            obs, _ = recorder.reset()

    def replay():
        env.reset(seed=0)
        for action in actions:
            _, _, terminated, truncated, _ = env.step(action)
            if not vector and (terminated or truncated):
                env.reset()
        return steps * getattr(env, "num_envs", 1)

    return replay


@numba.njit
def plain_dp(indptr, ads, weights, probabilities, m, horizon):
    old, new = np.zeros(1 << m), np.zeros(1 << m)
    for _ in range(horizon):
        for free in range(1 << m):
            total = 0.0
            for i in range(len(probabilities)):
                best = old[free]
                for edge in range(indptr[i], indptr[i + 1]):
                    if free >> ads[edge] & 1:
                        best = max(best, weights[edge] + old[free ^ (1 << ads[edge])])
                total += probabilities[i] * best
            new[free] = total
        old, new = new, old
    return old[-1]


def dp_race():
    g = obm_gym.load_instance("random:n=20,p=0.25")
    graph, values = (g.indptr, g.edge_ads, g.edge_weights, g.probabilities, 20, 20), []

    def ours():
        values.append(obm_gym.optimum(g).value)
        return 1

    def theirs():
        values.append(plain_dp(*graph))
        return 1

    race("`optimum` / plain loop, solves", ours, theirs, turns=5)
    assert np.allclose(values, values[0], rtol=1e-12)


def caltech_races(path):
    instance = obm_gym.load_instance(path)
    weights, ranking = instance.weights, make_agent("ranking", instance)
    # Built beforehand, so that SciPy is timed on the matching alone.
    episodes = [weights[row] for row in obm_gym.sample_arrivals(instance, 300)]

    def scipy():
        return len([maximum_bipartite_matching(episode) for episode in episodes])

    def offline():
        return obm_gym.offline_bound(instance, 10_000).episodes

    def score():
        return obm_gym.evaluate(ranking, instance, 10_000).episodes

    race("`offline_bound` / SciPy, episodes", offline, scipy)
    race("`evaluate` of `ranking` / SciPy, episodes", score, scipy)


def env_races():
    envs = gym.make("OBM-v0", instance=SPEC), gym.make("CartPole-v1")
    race("`gym.make` / CartPole, steps", *(stepper(env, 30_000) for env in envs))
    vector = partial(gym.make_vec, "OBM-v0", 1024)
    pole = stepper(gym.make_vec("CartPole-v1", 1024), 5050)
    race("`gym.make_vec`, 100 ads / CartPole's, steps", stepper(vector(instance=SPEC), 5050), pole)
    large = stepper(vector(instance="random:n=1000,p=0.003"), 2002)
    race("`gym.make_vec`, 1,000 ads / CartPole's, steps", large, pole)
    if "OBMFlat-v0" not in gym.registry:  # an earlier release, run for comparison
        return
    small = "random:n=20,m=10,p=0.5,weights=uniform,horizon=30"
    envs = vector(instance=f"{small},seed=0..999"), vector(instance=small)
    race("a family of 1,000 graphs / one graph, steps", *(stepper(env, 6200) for env in envs))
    flat = stepper(gym.make_vec("OBMFlat-v0", 1024, instance=SPEC), 1010)
    wrapped = gym.wrappers.vector.FlattenObservation(vector(instance=SPEC))
    theirs = stepper(wrapped, 50, vector(instance=SPEC))
    race("`OBMFlat-v0` / Gymnasium's flatten over ours, steps", flat, theirs)


def supply_races():
    """The vector env with each kind of supply, on graphs with ten edges to a type."""
    pole = stepper(gym.make_vec("CartPole-v1", 1024), 5050)
    for ads, copy in ((100, True), (100, False), (1000, False)):
        for supply, settings in (
            ("one use", ""),
            ("capacities", f",capacities=1..5,horizon={3 * ads}"),
            ("budgets", f",decimals=2,budgets=1..3,horizon={3 * ads}"),
        ):
            spec = f"random:n={ads},p={10 / ads},weights=uniform{settings}"
            ours = stepper(gym.make_vec("OBM-v0", 1024, instance=spec, copy=copy), 5050)
            name = f"`gym.make_vec`, {ads:,} ads, {supply}, `copy={copy}` / CartPole's, steps"
            race(name, ours, pole, turns=5)


def weighted_races():
    dense = obm_gym.load_instance("random:n=100,p=0.5,weights=uniform")
    episodes = dense.weights.toarray()[obm_gym.sample_arrivals(dense, 1000)]

    def scipy():
        return len([linear_sum_assignment(episode, maximize=True) for episode in episodes])

    def offline():
        return obm_gym.offline_bound(dense, 4000).episodes

    race("`offline_bound` with weights / SciPy's assignment, episodes", offline, scipy)
    instance = obm_gym.load_instance(f"{SPEC},weights=uniform")

    def player(name, count):
        agent = make_agent(name, instance)
        return lambda: obm_gym.evaluate(agent, instance, count).episodes

    race("`learned` / `ranking`, episodes", player("learned", 4000), player("ranking", 200_000), 3)


def process_races():
    """Each built-in process beside the forecast, on a weighted graph, so that a tilt is one."""
    spec = f"{SPEC},weights=uniform"
    kinds = (
        ("gym.make", gym.make, 10_000),
        ("gym.make_vec", partial(gym.make_vec, num_envs=1024), 1010),
    )
    for name, make, steps in kinds:
        plain = stepper(make("OBM-v0", instance=spec), steps)
        for process in PROCESSES:
            ours = stepper(make("OBM-v0", instance=spec, arrivals=process), steps)
            race(f"`{name}`, `{process}` / the forecast, steps", ours, plain, turns=15)


def matcher_races():
    """A ratio of 0.4 is a decision that takes 2.5 of CartPole's steps."""
    pole, weighted = stepper(gym.make("CartPole-v1"), 5000), f"{SPEC},weights=uniform"
    for supply, spec in (
        ("one use", weighted),
        ("capacities", f"{weighted},capacities=20,horizon=2000"),
        ("budgets", f"{weighted},decimals=2,budgets=15,horizon=2000"),
        ("3,000 ads", "random:n=3000,p=0.003,weights=uniform"),
    ):
        instance = obm_gym.load_instance(spec)
        logs = obm_gym.sample_arrivals(instance, 6000 // instance.horizon).astype(str).tolist()
        for name in ("greedy", "msvv", "dynamic"):
            agent = make_agent(name, instance)
            fresh = [[obm_gym.Matcher(agent, instance) for _ in logs] for _ in range(10)]

            def serve(fresh=fresh, logs=logs):
                pairs = zip(fresh.pop(), logs, strict=True)
                return len([matcher.match(label) for matcher, log in pairs for label in log])

            race(f"`Matcher`, `{name}`, {supply} / CartPole, decisions", serve, pole)


def network_race():
    """A small torch network, asked about batches and about one observation at a time."""
    import torch

    instance = obm_gym.load_instance("random:n=50,p=0.1,weights=uniform")
    torch.manual_seed(0)
    layers = torch.nn.Linear(101, 64), torch.nn.Tanh(), torch.nn.Linear(64, 51)
    network, rewards = torch.nn.Sequential(*layers), []
    wrapper = obm_gym.MaskedObservation(gym.make("OBM-v0", instance=instance), dtype=bool)

    @torch.no_grad()
    def act(obs):
        logits = network(torch.from_numpy(obs["observations"]))
        return logits.masked_fill(~torch.from_numpy(obs["action_mask"]), -torch.inf).argmax(-1)

    def score(agent, episodes):
        rewards.append(obm_gym.evaluate(agent, instance, episodes).rewards)
        return episodes

    batched = partial(score, obm_gym.BatchPolicy(act, flat=True), 10_000)
    single = partial(score, lambda obs: int(act(wrapper.observation(obs))), 200)
    with warnings.catch_warnings(action="ignore"):
        race("a network as a `BatchPolicy` / as a function, episodes", batched, single, turns=5)
    assert np.array_equal(rewards[0][:200], rewards[1])


def main():
    graphs = parser(__doc__).parse_args().graphs
    print(machine())
    header("work / beside", "ours a second", "theirs", "ratio", "golden")
    env_races()
    if hasattr(obm_gym, "BatchPolicy"):
        network_race()
    if hasattr(obm_gym, "IndependentArrivals"):
        process_races()
    if hasattr(obm_gym, "Matcher"):
        matcher_races()
        supply_races()
    weighted_races()
    dp_race()
    if graphs:
        caltech_races(graphs / "caltech36.mtx")
    command = [sys.executable, "-m", "obm_baselines.cli", "--help"]
    seconds = [timed(lambda: subprocess.check_output(command))[1] for _ in range(5)]
    print(f"\nobm-gym --help: {statistics.median(seconds):.2f} s")


if __name__ == "__main__":
    main()
