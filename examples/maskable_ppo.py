"""sb3-contrib's MaskablePPO, with one small network that all ads share.

Usage: python maskable_ppo.py [TIMESTEPS] [SEED] [INSTANCE] [OTHER ...]

It trains on INSTANCE, which may be a family, and is scored there and on each OTHER, of any size.
"""

import sys

import torch
from sb3_contrib import MaskablePPO
from sb3_contrib.common.maskable.policies import MaskableActorCriticPolicy
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor
from torch import nn

import obm_gym
from obm_baselines import make_agent
from obm_baselines.learning import SB3VecEnv

timesteps = int(sys.argv[1]) if len(sys.argv) > 1 else 200_000
seed = int(sys.argv[2]) if len(sys.argv) > 2 else 0
instance = sys.argv[3] if len(sys.argv) > 3 else "random:n=100,p=0.05,weights=uniform"
larger = ["random:n=300,p=0.05,weights=uniform", "random:n=1000,p=0.005,weights=uniform"]
others = sys.argv[4:] or larger
torch.set_num_threads(1)  # the networks are too small to gain from more


class Rows(BaseFeaturesExtractor):
    """Hands on the ads' rows, which the default extractor would flatten."""

    def __init__(self, observation_space):
        super().__init__(observation_space, features_dim=6)

    def forward(self, obs):
        return obs["ads"]


class Heads(nn.Module):
    """The actor and the critic. Each reads one ad's row, so neither depends on their number."""

    def __init__(self):
        super().__init__()
        self.actor = nn.Sequential(
            nn.Linear(6, 32), nn.Tanh(), nn.Linear(32, 32), nn.Tanh(), nn.Linear(32, 1)
        )
        self.critic = nn.Sequential(nn.Linear(5, 32), nn.ReLU(), nn.Linear(32, 1), nn.Sigmoid())

    def forward(self, ads):
        return self.forward_actor(ads), self.forward_critic(ads)

    def forward_actor(self, ads):
        """Scores the arrival's neighbours alone, which are few. The discard's logit stays 0."""
        logits, near = ads.new_zeros(len(ads), ads.shape[1] + 1), ads[..., 0] > 0
        logits[:, :-1][near] = self.actor(4 * ads[near] - 2).squeeze(-1)  # with the shares centred
        return logits

    def forward_critic(self, ads):
        """The sum over the ads of a rough guess at what each will earn, times a learned factor.

        PPO must learn what is lost with one ad, which a plain network is slow to tell it.
        """
        _, bid, _, claimed, bite, _ = ads.unbind(-1)
        guess = 4 * bid * claimed / (bite + 1e-6)
        # The arrival in hand, column 0, would only add noise to the advantage of the step before.
        return (guess * self.critic(4 * ads[..., 1:] - 2).squeeze(-1)).sum(-1, keepdim=True)


class SharedPolicy(MaskableActorCriticPolicy):
    """`Heads` in place of the default layers, whose size follows the graph's."""

    def make_features_extractor(self):
        return Rows(self.observation_space)

    def _build(self, lr_schedule):
        self.mlp_extractor, self.action_net, self.value_net = Heads(), nn.Identity(), nn.Identity()
        self.optimizer = torch.optim.Adam(self.parameters(), lr=lr_schedule(1))


envs = SB3VecEnv(instance, num_envs=32, observe=["ads"], invalid_action="raise")
envs.reward_scale = 1 / envs.env.family.weights.data.mean()  # the critic counts in mean weights
model = MaskablePPO(
    SharedPolicy,
    envs,
    n_steps=100,
    batch_size=400,
    n_epochs=2,
    gamma=1.0,  # the score is the plain sum of rewards
    gae_lambda=0.8,
    ent_coef=0.01,
    learning_rate=lambda share_left: 5e-3 * max(share_left, 0),
    max_grad_norm=float("inf"),  # or the critic's large gradients would shrink the actor's
    # This seeds copy c with seed + c. Runs must lie far apart, and far from the 0 of `evaluate`.
    seed=1_000_000 * (seed + 1),
    device="cpu",
).learn(timesteps)


def moved_to(graph):
    """A model is bound to its env's spaces, so another size needs a new policy with its weights."""
    env = SB3VecEnv(graph, num_envs=1, observe=["ads"])
    policy = SharedPolicy(env.observation_space, env.action_space, model.lr_schedule)
    policy.load_state_dict(model.policy.state_dict())
    return policy


for graph, episodes in [(instance, 1000), *((other, 25) for other in others)]:
    print(graph)
    for name, agent in {"greedy": make_agent("greedy", graph), "ppo": moved_to(graph)}.items():
        score = obm_gym.evaluate(agent, graph, episodes)
        reward = f"{score.mean:.2f} ± {score.stderr:.2f}"
        print(f"  {name}: {reward}, {score.invalid_actions:g} invalid actions")
