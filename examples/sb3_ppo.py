"""Stable-Baselines3: sb3-contrib's MaskablePPO on a weighted instance.

Usage: python sb3_ppo.py [STEPS] [SEED]
"""

import sys

from sb3_contrib import MaskablePPO

import obm_gym
from obm_baselines import make_agent
from obm_baselines.learning import SB3VecEnv

steps = int(sys.argv[1]) if len(sys.argv) > 1 else 200_000
seed = int(sys.argv[2]) if len(sys.argv) > 2 else 0
instance = obm_gym.load_instance("random:n=10,m=6,p=0.5,weights=uniform,horizon=18")

# Stable-Baselines3 refuses Gymnasium's vector envs. This is ours behind its own interface, with
# the `action_masks()` that MaskablePPO asks for. Plain PPO would never ask.
envs = SB3VecEnv(instance, num_envs=128, invalid_action="raise")
model = MaskablePPO(
    "MultiInputPolicy",
    envs,
    n_steps=instance.horizon,
    batch_size=64 * instance.horizon,
    n_epochs=4,
    gamma=1.0,  # the score is the plain sum of rewards
    gae_lambda=0.5,
    ent_coef=0.02,
    learning_rate=3e-3,
    # This seeds copy c with seed + c. Runs must lie far apart, and far from the 0 of `evaluate`.
    seed=1_000_000 * (seed + 1),
).learn(steps)

# `model.predict(obs)` forgets the mask unless it is passed. `evaluate` passes it.
best = obm_gym.optimum(instance).value
agents = {name: make_agent(name, instance) for name in ("ranking", "greedy")}
for name, agent in (agents | {"ppo": model}).items():
    score = obm_gym.evaluate(agent, instance, exact=name != "ranking")  # ranking is sampled
    share = f"{score.mean / best:.4f} ± {score.stderr / best:.4f}"
    print(f"{name}: {share} of the optimum, {score.invalid_actions:g} invalid actions")
