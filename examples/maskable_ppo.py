"""Train sb3-contrib's MaskablePPO yourself, and score the model exactly.

Usage: python maskable_ppo.py [TIMESTEPS]
"""

import sys

from sb3_contrib import MaskablePPO

import obm_gym
from obm_baselines import make_agent
from obm_baselines.learning import SB3VecEnv

timesteps = int(sys.argv[1]) if len(sys.argv) > 1 else 1_000_000
instance = obm_gym.load_instance("cycle:n=10")

# There are no weights, so discarding never helps. The seed is apart from those used to score.
envs = SB3VecEnv(instance, num_envs=128, mask_discard=True)
model = MaskablePPO(
    "MultiInputPolicy",
    envs,
    n_steps=32,
    batch_size=1024,
    n_epochs=4,
    gamma=1.0,
    gae_lambda=0.5,
    ent_coef=0.01,
    learning_rate=2e-3,
    seed=1_000_000,
)
best = obm_gym.optimum(instance).value


def share(agent):
    return obm_gym.evaluate(agent, instance, exact=True, mask_discard=True).mean / best


print(f"untrained: {share(model):.4f} of the optimum")
print(f"trained: {share(model.learn(timesteps)):.4f}")
print(f"right-star: {share(make_agent('right-star', instance)):.4f}")
