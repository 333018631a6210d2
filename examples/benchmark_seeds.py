"""Save a model for each of several seeds, and report their mean with an interval.

Usage: python benchmark_seeds.py [TIMESTEPS]
"""

import sys
from pathlib import Path

import numpy as np
from scipy import stats

import obm_gym
from obm_baselines import load_agent, make_agent, train

timesteps = int(sys.argv[1]) if len(sys.argv) > 1 else 50_000
family = [f"random:n=20,p=0.15,seed={seed}" for seed in range(10)]
unseen = obm_gym.load_instance("random:n=30,p=0.1,seed=100")

paths = [Path(f"seed-{seed}-{timesteps}.model") for seed in range(4)]
for seed, path in enumerate(paths):
    if not path.exists():
        train(family, timesteps=timesteps, seed=seed).save(path)

# Each model gets its own episodes, so the spread between the gains holds both kinds of noise.
baseline, gains = make_agent("right-star", unseen), []
for seed, path in enumerate(paths):
    result = obm_gym.compare(load_agent(path, unseen), baseline, unseen, episodes=500, seed=seed)
    gains.append(result.difference)
    print(f"{path}: {result.difference:+.3f} ± {result.stderr:.3f} against right-star")

low, high = stats.ttest_1samp(gains, 0).confidence_interval(0.95)
print(f"over seeds: {np.mean(gains):+.3f}, from {low:+.3f} to {high:+.3f} with 95% confidence")
