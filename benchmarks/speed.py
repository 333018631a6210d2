"""Speed as ratios within one run, after compilation. Each side takes its median over turns."""

import statistics
import subprocess
import sys

import gymnasium as gym
import numba
import numpy as np
from scipy.sparse.csgraph import maximum_bipartite_matching

import obm_gym
from common import header, machine, parser, row, timed
from obm_baselines import make_agent

SPEC = "random:n=100,p=0.1"


def rate(value):
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def race(name, ours, theirs, target, turns=9):
    """Each side does some work and returns how many units it did."""
    rates = [[], []]
    for _ in range(turns + 1):
        for side, work in zip(rates, (ours, theirs), strict=True):
            units, seconds = timed(work)
            side.append(units / seconds)
    mine, other = (statistics.median(side[1:]) for side in rates)  # the first turn compiles
    row(name, rate(mine), rate(other), f"{mine / other:.1f}×", f"{target}×")


def random_legal(obs, rng):
    if not isinstance(obs, dict):  # CartPole
        return rng.integers(2, size=obs.shape[:-1])
    scores = obs["action_mask"] * (1 + rng.random(obs["action_mask"].shape))
    scores[..., -1] = 0.5
    return scores.argmax(axis=-1)


def stepper(env, steps):
    """Records legal actions, and returns a replay of them, resets included."""
    vector, rng, actions = hasattr(env, "num_envs"), np.random.default_rng(0), []
    obs, _ = env.reset(seed=0)
    for _ in range(steps):
        action = random_legal(obs, rng)
        actions.append(action if vector else int(action))
        obs, _, terminated, truncated, _ = env.step(actions[-1])
        if not vector and (terminated or truncated):
            obs, _ = env.reset()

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

    race("`optimum` / plain loop, solves", ours, theirs, 10, turns=5)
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

    race("`offline_bound` / SciPy, episodes", offline, scipy, 3)
    race("`evaluate` of `ranking` / SciPy, episodes", score, scipy, 40)


def main():
    graphs = parser(__doc__).parse_args().graphs
    print(machine())
    header("work / beside", "ours a second", "theirs", "ratio", "aim")
    envs = gym.make("OBM-v0", instance=SPEC), gym.make("CartPole-v1")
    race("`gym.make` / CartPole, steps", *(stepper(env, 30_000) for env in envs), 1.5)
    envs = gym.make_vec("OBM-v0", 1024, instance=SPEC), gym.make_vec("CartPole-v1", 1024)
    race("`gym.make_vec`, 1,024 copies / CartPole's, steps", *(stepper(e, 5050) for e in envs), 3)
    dp_race()
    if graphs:
        caltech_races(graphs / "caltech36.mtx")
    command = [sys.executable, "-m", "obm_baselines.cli", "--help"]
    seconds = [timed(lambda: subprocess.check_output(command))[1] for _ in range(5)]
    print(f"\nobm-gym --help: {statistics.median(seconds):.2f} s")


if __name__ == "__main__":
    main()
