"""The global generators, and torch's default dtype."""

import random
from contextlib import contextmanager

import gymnasium as gym
import numpy as np
import pytest

from oracles import SAMPLES, WEIGHTED

pytest.importorskip("sb3_contrib")
import stable_baselines3 as sb3
import torch
from trained import KINDS, graph_model, value, weights_of

from obm_baselines import load_agent, train


def global_draws():
    return random.random(), np.random.random(), torch.rand(1).item()  # noqa: NPY002


def test_training_and_loading_leave_the_global_generators_alone(tmp_path):
    env = gym.make("OBM-v0", instance=WEIGHTED)
    sb3.PPO("MultiInputPolicy", env, seed=7).save(tmp_path / "model.zip")
    for work in [
        lambda: load_agent(tmp_path / "model.zip", WEIGHTED),
        lambda: load_agent(SAMPLES / "graph-policy-v1.zip", WEIGHTED),
        lambda: load_agent(SAMPLES / "mlp-v1.model", WEIGHTED),
        lambda: train(WEIGHTED, "mlp", timesteps=1),
    ]:
        sb3.common.utils.set_random_seed(1)
        expected = global_draws()
        sb3.common.utils.set_random_seed(1)
        work()
        assert global_draws() == expected
    assert load_agent(tmp_path / "model.zip", WEIGHTED).seed == 7


@contextmanager
def float64():
    torch.set_default_dtype(torch.float64)
    try:
        yield
        assert torch.get_default_dtype() == torch.float64
    finally:
        torch.set_default_dtype(torch.float32)


@pytest.mark.parametrize(("policy", "algorithm"), KINDS)
def test_torchs_default_dtype_changes_no_training(policy, algorithm):
    usual = train(WEIGHTED, policy, timesteps=1, algorithm=algorithm)
    with float64():
        other = train(WEIGHTED, policy, timesteps=1, algorithm=algorithm)
        assert value(other) == value(usual)
    assert np.array_equal(weights_of(other), weights_of(usual))


@pytest.mark.parametrize("name", ["graph-v1.model", "mlp-v1.model", "graph-policy-v1.zip"])
def test_torchs_default_dtype_changes_no_stored_model(name):
    usual = value(load_agent(SAMPLES / name, WEIGHTED))
    with float64():
        assert value(load_agent(SAMPLES / name, WEIGHTED)) == usual


def test_the_graph_policy_learns_with_a_default_dtype_of_float64():
    with float64():
        model = graph_model(WEIGHTED).learn(16)
    usual = graph_model(WEIGHTED)
    usual.set_parameters(model.get_parameters())
    assert model.policy.heads.network.out.any()  # which starts as zeros
    with float64():
        score = value(model)
    assert score == value(usual)
