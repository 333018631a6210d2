"""Record a baseline's episodes as a Minari data set, read them back, and score them.

The data set goes to Minari's local folder: MINARI_DATASETS_PATH, or else ~/.minari/datasets.

Usage: python minari_dataset.py [STEPS] [BASELINE]
"""

import sys

import gymnasium as gym
import minari
import numpy as np
from scipy import stats

import obm_gym
from obm_baselines import make_agent

steps = int(sys.argv[1]) if len(sys.argv) > 1 else 10_000
baseline = sys.argv[2] if len(sys.argv) > 2 else "right-star"
instance = obm_gym.load_instance("random:n=10,m=6,p=0.5,weights=uniform,horizon=18")
agent, best = make_agent(baseline, instance), obm_gym.optimum(instance).value

env = minari.DataCollector(gym.make("OBM-v0", instance=instance))
for step in range(0, steps, instance.horizon):
    # Unless told otherwise, Minari draws a new random seed at each reset, and no run repeats.
    # The first seed is far from 0, whose episodes `evaluate` plays.
    obs, _ = env.reset(seed=None if step else 1_000_000, options={"minari_autoseed": False})
    for _ in range(instance.horizon):
        obs, *_ = env.step(agent.act(obs))

# Minari refuses a name that is taken. It also warns until you add your name and a link to the code.
version, taken = 0, minari.list_local_datasets()
while (dataset_id := f"obm-{baseline}-v{version}") in taken:
    version += 1
env.create_dataset(
    dataset_id,
    eval_env=env.unwrapped,
    algorithm_name=baseline,
    description=instance.describe(),
    ref_min_score=0.0,  # so that Minari's normalised score is the share of the optimum
    ref_max_score=best,
)
env.close()

# The stored spec holds the graph. Given a file, it holds the path and the graph's fingerprint, and
# `recover_environment` raises if the graph has changed since.
dataset = minari.load_dataset(dataset_id)
assert dataset.recover_environment().unwrapped.instance.fingerprint == instance.fingerprint

for name in ("ranking", "greedy"):
    score = obm_gym.evaluate(make_agent(name, instance), instance, exact=name != "ranking")
    share = f"{score.mean / best:.4f} ± {score.stderr / best:.4f}"
    print(f"{name}: {share} of the optimum, {score.invalid_actions:g} invalid actions")

returns, invalid = [], 0
for episode in dataset:
    masks = episode.observations["action_mask"]
    invalid += (masks[np.arange(len(episode)), episode.actions] == 0).sum()
    returns.append(episode.rewards.sum())
shares = minari.get_normalized_score(dataset, np.array(returns))
share = f"{shares.mean():.4f} ± {stats.sem(shares):.4f}"
print(f"{dataset_id}: {share} of the optimum, {invalid} invalid actions")
