"""PPO in one file, in the manner of CleanRL, on the native vector env.

Usage: python cleanrl_ppo.py [STEPS] [SEED]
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
instance = obm_gym.load_instance("random:n=10,m=6,p=0.5,weights=uniform,horizon=18")
copies, horizon, gae_lambda, clip = 128, instance.horizon, 0.5, 0.2
torch.manual_seed(seed)

# With the default "next_step", one step in T + 1 is a reset whose action is ignored. With
# "same_step" every step is a real one, so T steps are one whole episode of each copy.
envs = gym.make_vec(
    "OBMFlat-v0", copies, instance=instance, autoreset_mode="same_step", invalid_action="raise"
)
# Copy c is seeded s + c, so s = 1 and s = 2 would share all their streams but one, and s = 0 would
# train on the episodes that `evaluate` plays. Hence seeds that are far apart, and far from 0.
obs, _ = envs.reset(seed=1_000_000 * (seed + 1))


def mlp(outputs):
    inputs = envs.single_observation_space["observations"].shape[0]
    return nn.Sequential(
        nn.Linear(inputs, 64), nn.Tanh(), nn.Linear(64, 64), nn.Tanh(), nn.Linear(64, outputs)
    )


actor, critic = mlp(instance.n_ads + 1), mlp(1)
optimizer = torch.optim.Adam([*actor.parameters(), *critic.parameters()], lr=3e-3)


def choice(features, mask):
    # This env's mask is bool. That of OBM-v0 is int8, where ~1 is -2 and ~0 is -1, so that
    # `logits[~mask]` picks the wrong entries without an error.
    logits = actor(torch.as_tensor(features))
    return Categorical(logits=logits.masked_fill(~torch.as_tensor(mask), -1e9))


for _ in range(0, steps, copies * horizon):
    rollout = []
    with torch.no_grad():
        for _ in range(horizon):
            features, mask = map(torch.as_tensor, (obs["observations"], obs["action_mask"]))
            dist = choice(features, mask)
            action = dist.sample()
            obs, reward, *_ = envs.step(action.numpy())
            rollout.append((features, mask, action, dist.log_prob(action), torch.tensor(reward)))
        features, masks, actions, log_probs, rewards = map(torch.stack, zip(*rollout, strict=True))

        # The score is the plain sum of rewards, so nothing is discounted. Row T is the end.
        values, advantages = torch.zeros(2, horizon + 1, copies)
        values[:-1] = critic(features).squeeze(-1)
        for t in reversed(range(horizon)):
            advantages[t] = rewards[t] + values[t + 1] - values[t] + gae_lambda * advantages[t + 1]
        returns = values + advantages

    for _ in range(4):
        for rows in torch.randperm(copies).chunk(2):
            batch = (slice(horizon), rows)
            dist, gain = choice(features[batch], masks[batch]), advantages[batch]
            gain = (gain - gain.mean()) / (gain.std() + 1e-8)
            ratio = (dist.log_prob(actions[batch]) - log_probs[batch]).exp()
            objective = torch.min(ratio * gain, ratio.clamp(1 - clip, 1 + clip) * gain)
            error = critic(features[batch]).squeeze(-1) - returns[batch]
            optimizer.zero_grad()
            (0.5 * error**2 - objective - 0.02 * dist.entropy()).mean().backward()
            optimizer.step()


@torch.no_grad()
def act(obs):
    return choice(obs["observations"], obs["action_mask"]).mode


best = obm_gym.optimum(instance).value
agents = {name: make_agent(name, instance) for name in ("ranking", "greedy")}
for name, agent in (agents | {"ppo": obm_gym.BatchPolicy(act, like=envs)}).items():
    score = obm_gym.evaluate(agent, instance, exact=name != "ranking")  # ranking is sampled
    share = f"{score.mean / best:.4f} ± {score.stderr / best:.4f}"
    print(f"{name}: {share} of the optimum, {score.invalid_actions:g} invalid actions")
