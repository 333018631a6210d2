"""Tianshou's PPO, with an actor that applies the mask.

Usage: python tianshou_ppo.py [STEPS] [SEED]
"""

import sys

import gymnasium as gym
import numpy as np
import torch
from tianshou.algorithm import PPO
from tianshou.algorithm.modelfree.reinforce import DiscreteActorPolicy
from tianshou.algorithm.optim import AdamOptimizerFactory
from tianshou.data import Collector, VectorReplayBuffer
from tianshou.env import DummyVectorEnv
from tianshou.trainer import OnPolicyTrainerParams
from tianshou.utils.net.common import MLP

import obm_gym
from obm_baselines import make_agent

steps = int(sys.argv[1]) if len(sys.argv) > 1 else 60_000
seed = int(sys.argv[2]) if len(sys.argv) > 2 else 0
instance = obm_gym.load_instance("random:n=10,m=6,p=0.5,weights=uniform,horizon=18")
copies = 64
torch.manual_seed(seed)
np.random.seed(seed)  # noqa: NPY002 (Tianshou shuffles with NumPy's global generator)


def make_env():
    # Tianshou's DQN looks for the keys "obs" and "mask". Under others it ignores the mask.
    keys = {"observation_key": "obs", "mask_key": "mask"}
    return gym.make("OBMFlat-v0", instance=instance, invalid_action="raise", **keys)


env = make_env()
inputs = env.observation_space["obs"].shape[0]
envs = DummyVectorEnv([make_env] * copies)
# Copy c gets this seed + c. Runs must lie far apart, and far from the 0 of `evaluate`.
envs.seed(1_000_000 * (seed + 1))


class Actor(MLP):
    """Tianshou's PPO ignores the mask under any key, so the network has to apply it."""

    def forward(self, obs, state=None, info=None):
        logits = super().forward(obs["obs"])
        return logits.masked_fill(~torch.as_tensor(obs["mask"]), -1e9), state


class Critic(MLP):
    def forward(self, obs):
        return super().forward(obs["obs"])


layers = {"input_dim": inputs, "hidden_sizes": [64, 64], "activation": torch.nn.Tanh}
actor = Actor(output_dim=instance.n_ads + 1, **layers)
algorithm = PPO(
    policy=DiscreteActorPolicy(actor=actor, action_space=env.action_space),
    critic=Critic(output_dim=1, **layers),
    optim=AdamOptimizerFactory(lr=3e-3),
    gamma=1.0,  # the score is the plain sum of rewards
    gae_lambda=0.5,
    ent_coef=0.02,
)

# Do not warm up with `collector.collect(random=True)`: that ignores the mask too.
rollout = copies * instance.horizon
collector = Collector(algorithm, envs, VectorReplayBuffer(rollout, copies))
algorithm.run_training(
    OnPolicyTrainerParams(
        training_collector=collector,
        max_epochs=1,
        epoch_num_steps=steps,
        collection_step_num_env_steps=rollout,
        batch_size=rollout // 2,
        update_step_num_repetitions=4,
        verbose=False,
        show_progress=False,
    )
)


@torch.no_grad()
def act(obs):
    logits, _ = actor(obs)
    return logits.argmax(-1)


best = obm_gym.optimum(instance).value
agents = {name: make_agent(name, instance) for name in ("ranking", "greedy")}
for name, agent in (agents | {"ppo": obm_gym.BatchPolicy(act, like=env)}).items():
    score = obm_gym.evaluate(agent, instance, exact=name != "ranking")  # ranking is sampled
    share = f"{score.mean / best:.4f} ± {score.stderr / best:.4f}"
    print(f"{name}: {share} of the optimum, {score.invalid_actions:g} invalid actions")
