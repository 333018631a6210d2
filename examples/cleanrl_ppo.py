"""PPO in one file, in the manner of CleanRL, with one small network that all ads share.

Usage: python cleanrl_ppo.py [STEPS] [SEED] [INSTANCE] [OTHER ...]

It trains on INSTANCE, which may be a family, and is scored there and on each OTHER, of any size.
"""

import sys

import gymnasium as gym
import torch
from torch import nn
from torch.distributions import Categorical

import obm_gym
from obm_baselines import make_agent

steps = int(sys.argv[1]) if len(sys.argv) > 1 else 200_000
seed = int(sys.argv[2]) if len(sys.argv) > 2 else 0
instance = sys.argv[3] if len(sys.argv) > 3 else "random:n=100,p=0.05,weights=uniform"
larger = ["random:n=300,p=0.05,weights=uniform", "random:n=1000,p=0.005,weights=uniform"]
others = sys.argv[4:] or larger
copies, rollout_steps, gae_lambda, clip, rate = 32, 100, 0.8, 0.2, 5e-3
torch.manual_seed(seed)
torch.set_num_threads(1)  # the networks are too small to gain from more

# With the default "next_step", one step in T + 1 is a reset whose action is ignored. With
# "same_step" every step is a real one.
settings = {"autoreset_mode": "same_step", "invalid_action": "raise"}
envs = gym.make_vec(
    "OBMFlat-v0", copies, instance=instance, observe=["ads"], flatten=False, **settings
)
unit = envs.family.weights.data.mean()  # the critic counts rewards in mean weights
# Copy c is seeded s + c, so s = 1 and s = 2 would share all their streams but one, and s = 0 would
# train on the episodes that `evaluate` plays. Hence seeds that are far apart, and far from 0.
obs, _ = envs.reset(seed=1_000_000 * (seed + 1))

# Each reads one ad's row, so neither depends on the number of ads.
actor = nn.Sequential(nn.Linear(6, 32), nn.Tanh(), nn.Linear(32, 32), nn.Tanh(), nn.Linear(32, 1))
critic = nn.Sequential(nn.Linear(5, 32), nn.ReLU(), nn.Linear(32, 1), nn.Sigmoid())
optimizer = torch.optim.Adam([*actor.parameters(), *critic.parameters()], lr=rate)


def tensors(obs):
    # This env's mask is bool. That of OBM-v0 is int8, which as an index picks the wrong entries
    # without an error.
    return torch.as_tensor(obs["observations"]["ads"]), torch.as_tensor(obs["action_mask"])


def choice(ads, mask):
    """Scores the legal ads alone, which are few. The discard's logit stays 0."""
    logits, legal = torch.where(mask, 0.0, -1e9), mask[..., :-1]
    logits[..., :-1][legal] = actor(4 * ads[legal] - 2).squeeze(-1)  # with the shares centred
    return Categorical(logits=logits)


def value(ads):
    """The sum over the ads of a rough guess at what each will earn, times a learned factor.

    PPO must learn what is lost with one ad, which a plain network is slow to tell it.
    """
    _, bid, _, claimed, bite, _ = ads.unbind(-1)
    guess = 4 * bid * claimed / (bite + 1e-6)
    # The arrival in hand, column 0, would only add noise to the advantage of the step before.
    return (guess * critic(4 * ads[..., 1:] - 2).squeeze(-1)).sum(-1)


for done in range(0, steps, copies * rollout_steps):
    rollout = []
    with torch.no_grad():
        for _ in range(rollout_steps):
            ads, mask = tensors(obs)
            dist = choice(ads, mask)
            action = dist.sample()
            obs, reward, ended, *_ = envs.step(action.numpy())
            outcome = torch.tensor(reward / unit).float(), torch.tensor(~ended)
            rollout.append((ads, mask, action, dist.log_prob(action), *outcome))
        ads, masks, actions, log_probs, rewards, goes_on = map(
            torch.stack, zip(*rollout, strict=True)
        )

        # The score is the plain sum of rewards, so nothing is discounted.
        values = torch.stack([value(each) for each in (*ads, tensors(obs)[0])])
        advantages = torch.zeros_like(values)
        for t in reversed(range(rollout_steps)):
            later = values[t + 1] + gae_lambda * advantages[t + 1]
            advantages[t] = rewards[t] + goes_on[t] * later - values[t]
        returns = values + advantages

    optimizer.param_groups[0]["lr"] = rate * (1 - done / steps)
    for _ in range(2):
        for rows in torch.randperm(copies * rollout_steps).chunk(8):
            batch = (rows // copies, rows % copies)
            dist, gain = choice(ads[batch], masks[batch]), advantages[batch]
            gain = (gain - gain.mean()) / (gain.std() + 1e-8)
            ratio = (dist.log_prob(actions[batch]) - log_probs[batch]).exp()
            objective = torch.min(ratio * gain, ratio.clamp(1 - clip, 1 + clip) * gain)
            error = value(ads[batch]) - returns[batch]
            optimizer.zero_grad()
            (0.5 * error**2 - objective - 0.01 * dist.entropy()).mean().backward()
            optimizer.step()


@torch.no_grad()
def act(obs):
    return choice(*tensors(obs)).mode


policy = obm_gym.BatchPolicy(act, like=envs)
for graph, episodes in [(instance, 1000), *((other, 25) for other in others)]:
    print(graph)
    for name, agent in {"greedy": make_agent("greedy", graph), "ppo": policy}.items():
        score = obm_gym.evaluate(agent, graph, episodes)
        reward = f"{score.mean:.2f} ± {score.stderr:.2f}"
        print(f"  {name}: {reward}, {score.invalid_actions:g} invalid actions")
