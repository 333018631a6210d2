"""RLlib's PPO, with an RLModule that applies the mask.

RLlib pins an older Gymnasium, so give it a virtual environment of its own. The module, the spaces
and `report` are tested. The training at the end, which starts Ray, has never been run.

Usage: python rllib_ppo.py [STEPS] [SEED]
"""

import sys

import torch
from ray.rllib.algorithms.ppo import PPOConfig
from ray.rllib.core.columns import Columns
from ray.rllib.core.rl_module.apis import ValueFunctionAPI
from ray.rllib.core.rl_module.rl_module import RLModuleSpec
from ray.rllib.core.rl_module.torch import TorchRLModule
from torch import nn

import obm_gym
from obm_baselines import make_agent

instance = obm_gym.load_instance("random:n=10,m=6,p=0.5,weights=uniform,horizon=18")
copies = 64
rollout = copies * instance.horizon


class MaskedModule(TorchRLModule, ValueFunctionAPI):
    """RLlib's default module applies no mask."""

    def setup(self):
        self.actor, self.critic = self.mlp(int(self.action_space.n)), self.mlp(1)

    def mlp(self, outputs):
        inputs = self.observation_space["observations"].shape[0]
        return nn.Sequential(
            nn.Linear(inputs, 64), nn.Tanh(), nn.Linear(64, 64), nn.Tanh(), nn.Linear(64, outputs)
        )

    def _forward(self, batch, **kwargs):
        obs = batch[Columns.OBS]
        logits = self.actor(obs["observations"]).masked_fill(obs["action_mask"] == 0, -1e9)
        return {Columns.ACTION_DIST_INPUTS: logits}

    def compute_values(self, batch, embeddings=None):
        return self.critic(batch[Columns.OBS]["observations"]).squeeze(-1)


config = (
    PPOConfig()
    # With the prefix, any process can find the id. Do not add Gymnasium 1.2.2's vector
    # RecordEpisodeStatistics: under "same_step" it drops a step of each episode but the first.
    .environment(
        "obm_gym:OBMFlat-v0",
        env_config={"instance": instance, "dtype": "float32", "invalid_action": "raise"},
    )
    # Runner w seeds its copy c with seed + w + c, so several runners would repeat one another.
    .env_runners(num_env_runners=0, num_envs_per_env_runner=copies)
    .rl_module(rl_module_spec=RLModuleSpec(module_class=MaskedModule))
    .training(
        train_batch_size_per_learner=rollout,
        minibatch_size=rollout // 2,
        num_epochs=4,
        gamma=1.0,  # the score is the plain sum of rewards
        lambda_=0.5,
        entropy_coeff=0.02,
        lr=3e-3,
        vf_clip_param=float("inf"),  # by default, a squared error above 10 teaches nothing
    )
)


def report(module):
    def act(obs):
        batch = {Columns.OBS: {key: torch.as_tensor(value) for key, value in obs.items()}}
        return module.forward_inference(batch)[Columns.ACTION_DIST_INPUTS].argmax(-1)

    best = obm_gym.optimum(instance).value
    agents = {name: make_agent(name, instance) for name in ("ranking", "greedy")}
    for name, agent in (agents | {"ppo": obm_gym.BatchPolicy(act, dtype="float32")}).items():
        score = obm_gym.evaluate(agent, instance, exact=name != "ranking")  # ranking is sampled
        share = f"{score.mean / best:.4f} ± {score.stderr / best:.4f}"
        print(f"{name}: {share} of the optimum, {score.invalid_actions:g} invalid actions")


if __name__ == "__main__":
    steps = int(sys.argv[1]) if len(sys.argv) > 1 else 200_000
    seed = int(sys.argv[2]) if len(sys.argv) > 2 else 0
    # Runs must lie far apart, and far from the seed 0 of `evaluate`.
    algorithm = config.debugging(seed=1_000_000 * (seed + 1)).build_algo()
    for _ in range(0, steps, rollout):
        algorithm.train()
    report(algorithm.get_module())
    algorithm.stop()
