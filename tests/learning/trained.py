"""What the tests of trained agents share. It needs the train extra."""

import gymnasium as gym
import numpy as np
import sb3_contrib as contrib

from obm_baselines import learning
from obm_gym import evaluate
from oracles import WEIGHTED

KINDS = [("graph", "td"), ("graph", "ppo"), ("mlp", "ppo")]


def value(agent, instance=WEIGHTED):
    return evaluate(agent, instance, exact=True).mean


def weights_of(agent):
    return np.concatenate(
        [tensor.numpy().ravel() for tensor in agent.network.state_dict().values()]
    )


def graph_model(instance):
    env, settings = gym.make("OBM-v0", instance=instance), {"instance": instance}
    short = {"n_steps": 16, "batch_size": 16, "n_epochs": 1, "seed": 0, "device": "cpu"}
    return contrib.MaskablePPO(learning.GraphPolicy, env, policy_kwargs=settings, **short)
