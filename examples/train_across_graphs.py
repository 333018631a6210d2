"""Train one small network on a thousand graphs, and score it on graphs that it never saw.

It learns from the env's observations and rewards alone.

Usage: python train_across_graphs.py [STEPS] [SEED] [UNSEEN_GRAPHS]
"""

import sys

import gymnasium as gym
import torch
from scipy import stats
from torch import nn
from torch.distributions import Categorical

import obm_gym
from obm_baselines import make_agent

steps = int(sys.argv[1]) if len(sys.argv) > 1 else 400_000
seed = int(sys.argv[2]) if len(sys.argv) > 2 else 0
graphs = int(sys.argv[3]) if len(sys.argv) > 3 else 200
spec = "random:n=20,m=10,p=0.5,weights=uniform,horizon=30"
seen, unseen = f"{spec},seed=0..999", f"{spec},seed=1000..{999 + graphs}"
copies, horizon = 128, 30
torch.manual_seed(seed)

# Each reset draws a graph. A type's number then says nothing, so the network needs the weights.
envs = gym.make_vec(
    "OBM-v0", copies, instance=seen, observe=["weights", "graph"], autoreset_mode="same_step"
)
obs, _ = envs.reset(seed=1_000_000 * (seed + 1))
network = nn.Sequential(nn.Linear(4, 32), nn.Tanh(), nn.Linear(32, 1))
optimizer = torch.optim.Adam(network.parameters(), lr=2e-2)


def choice(obs):
    """All ads share the network, which sets each one's price. An ad scores its weight less that."""
    obs = {key: torch.as_tensor(value).float() for key, value in obs.items()}
    to_come = (obs["demand"][:, None] @ obs["graph"]).squeeze(1)  # the weight yet to reach each ad
    free = obs["available"].mean(-1, keepdim=True)
    features = torch.broadcast_tensors(to_come / 8, to_come.sqrt() / 3, obs["time_left"], free)
    gains = obs["weights"] - network(torch.stack(features, -1)).squeeze(-1)
    logits = 20 * nn.functional.pad(gains, (0, 1))  # the discard gains 0
    return Categorical(logits=logits.masked_fill(obs["action_mask"] == 0, -1e9))


# REINFORCE: each round plays one episode of every copy.
for _ in range(0, steps, copies * horizon):
    log_probs, rewards = [], []
    for _ in range(horizon):
        dist = choice(obs)
        action = dist.sample()
        obs, reward, *_ = envs.step(action.numpy())
        log_probs.append(dist.log_prob(action))
        rewards.append(torch.tensor(reward))
    to_go = torch.stack(rewards).flip(0).cumsum(0).flip(0)
    advantages = to_go - to_go.mean(1, keepdim=True)
    optimizer.zero_grad()
    (-advantages * torch.stack(log_probs)).mean().backward()
    optimizer.step()


@torch.no_grad()
def act(obs):
    return choice(obs).mode


def ratio(top, bottom):
    """The ratio of two means over the same graphs, and its standard error across them."""
    value = top.by_member.mean() / bottom.by_member.mean()
    return value, stats.sem(top.by_member - value * bottom.by_member) / bottom.by_member.mean()


best = obm_gym.optimum(unseen)
policy, greedy = obm_gym.BatchPolicy(act, like=envs), make_agent("greedy", unseen)
result = obm_gym.compare(policy, greedy, unseen, episodes=100 * graphs)
for name, score in {"greedy": result.second, "trained": result.first}.items():
    share = "{:.4f} ± {:.4f}".format(*ratio(score, best))
    print(f"{name}: {share} of the optimum, {score.invalid_actions:g} invalid actions")
times, error = ratio(result.first, result.second)
print(f"gain over greedy: {times - 1:.1%} ± {error:.1%} on {graphs} unseen graphs")
