"""Reading stored models."""

from __future__ import annotations

import os
import zipfile
from collections.abc import Mapping
from typing import Any

import gymnasium as gym
import numpy as np
import torch
from sb3_contrib import MaskablePPO
from sb3_contrib.common.maskable.policies import MaskableMultiInputActorCriticPolicy
from stable_baselines3 import A2C, DQN, PPO
from torch import nn

from obm_baselines.learning.agents import FORMAT_VERSION, GraphAgent, LearnedAgent, MLPAgent, Record
from obm_baselines.learning.network import PriceNetwork
from obm_baselines.learning.ppo import mlp_settings
from obm_gym import Instance, load_instance
from obm_gym.support import InstanceLike, PathLike, as_agent, is_archive, read_archive


def load_agent(path: PathLike, instance: InstanceLike) -> Any:
    """The agent stored at `path`, ready to play `instance`.

    A graph policy plays any instance, and an mlp only one of the same shape. Files from
    `agent.save` hold no code. A Stable-Baselines3 zip (MaskablePPO, PPO, A2C or DQN) opens too,
    but it holds pickles, which can run code: load only those that you trust.
    """
    problem = load_instance(instance)
    if not os.path.isfile(path) or is_archive(path):
        return read_model(path, problem)
    return as_agent(_read_sb3(path), problem).owner  # type: ignore[attr-defined]


def read_model(path: PathLike, instance: Instance) -> LearnedAgent:
    """Read a file that `agent.save` wrote."""
    name = os.fspath(path)
    if not os.path.isfile(path):
        raise ValueError(f"There is no model file {name!r}. Check the path.")
    if not is_archive(path):
        raise ValueError(f"{name!r} is not a model that obm-gym saved. Check the path.")
    header, arrays = read_archive(path, "model", FORMAT_VERSION)
    stored = sum(array.size for array in arrays.values())
    try:
        record, architecture = Record(**header["record"]), header["architecture"]
        sizes = architecture["layers"] if record.policy == "mlp" else architecture.values()
        if not all(0 < size * size <= stored for size in sizes):
            raise TypeError("its sizes do not match its arrays")
        agent: LearnedAgent
        with torch.random.fork_rng(devices=[]):  # loading must not move the user's generator
            if record.policy == "mlp":
                agent = MLPAgent(instance, _mlp(instance, architecture["layers"]), record)
            else:
                agent = GraphAgent(instance, PriceNetwork(**architecture), record)
        if record.policy == "mlp":
            _check_shape(name, record, instance)
        set_arrays(agent.network, arrays, "network/")
    except (KeyError, TypeError, AttributeError, RuntimeError) as error:
        raise ValueError(f"{name!r} is damaged ({error!r}). Save it again.") from None
    agent.extras = {key: array for key, array in arrays.items() if not key.startswith("network/")}
    return agent


def _check_shape(name: str, record: Record, instance: Instance) -> None:
    n, m = record.instances[-1]["shape"]
    if (n, m) != (instance.n_impressions, instance.n_ads):
        raise ValueError(
            f"{name!r} is an mlp for {n} types and {m} ads, and this instance has "
            f"{instance.n_impressions} and {instance.n_ads}. Only a graph policy plays any size."
        )


def _mlp(instance: Instance, layers: list[int]) -> nn.Module:
    env = gym.make("OBM-v0", instance=instance)
    spaces: Any = (env.observation_space, env.action_space)
    return MaskableMultiInputActorCriticPolicy(
        spaces[0], spaces[1], lambda _: 0.0, **mlp_settings(layers)
    )


def set_arrays(module: nn.Module, arrays: Mapping[str, np.ndarray], prefix: str) -> None:
    module.load_state_dict({key: torch.tensor(arrays[prefix + key]) for key in module.state_dict()})


def _read_sb3(path: PathLike) -> Any:
    name = os.fspath(path)
    try:
        with zipfile.ZipFile(path) as archive, archive.open("data") as member:
            data = member.read(2**26)
    except (zipfile.BadZipFile, KeyError):
        raise ValueError(
            f"{name!r} is not a model from agent.save or from Stable-Baselines3."
        ) from None
    marks = {
        b"sb3_contrib.common.maskable": MaskablePPO,
        b"stable_baselines3.dqn": DQN,
        b"sb3_contrib": None,
        b'"clip_range"': PPO,
        b'"gae_lambda"': A2C,
    }
    algorithm = next((kind for mark, kind in marks.items() if mark in data), None)
    if algorithm is None:
        raise ValueError(f"{name!r} is of another algorithm. Load it yourself, for evaluate.")
    with open(path, "rb") as file:
        return algorithm.load(file, device="cpu")
