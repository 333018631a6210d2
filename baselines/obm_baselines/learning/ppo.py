"""MaskablePPO, with settings that suit short episodes and a cheap env."""

from __future__ import annotations

import time
from typing import Any

import numpy as np
from sb3_contrib import MaskablePPO
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.logger import Logger
from torch import nn

from obm_baselines.learning.adapter import SB3VecEnv
from obm_baselines.learning.graph_policy import GraphPolicy
from obm_gym import Instance
from obm_gym.support import check_limit, without_discard

MLP_LAYERS = [128, 128]
RATE, ENTROPY, TRACE = 2e-3, 0.03, 0.5


def mlp_settings(layers: list[int]) -> dict[str, Any]:
    return {"net_arch": layers, "activation_fn": nn.ReLU}


class _NarrowMasks(SB3VecEnv):
    """Masks the discard for the algorithm alone, so that the network sees the env's own mask."""

    def action_masks(self) -> np.ndarray:
        masks = super().action_masks()
        return masks if self.instance.weighted else without_discard(masks)


class _Deadline(BaseCallback):
    def __init__(self, deadline: float) -> None:
        super().__init__()
        self.deadline = deadline

    def _on_step(self) -> bool:
        return time.monotonic() < self.deadline


class PPOLearner:
    def __init__(self, policy: str, instance: Instance, seed: int, layers: list[int]) -> None:
        nodes = instance.n_impressions + instance.n_ads
        check_limit(
            "nodes for PPO", nodes, 100_000, "Train the graph policy on a smaller instance."
        )
        if instance.n_edges:  # rewards near 1 suit the critic
            instance = instance.replace(weights=instance.weights / instance.edge_weights.mean())
        flat, self._rate = policy == "mlp", RATE
        copies = int(np.clip((100_000 if flat else 6_000) // nodes, 4, 256))
        self.model = MaskablePPO(
            "MultiInputPolicy" if flat else GraphPolicy,
            _NarrowMasks(instance, copies, seed),
            learning_rate=lambda _: self._rate,
            n_steps=32,
            batch_size=copies * (8 if flat else 2),
            n_epochs=3,
            gamma=1.0,
            gae_lambda=TRACE,
            policy_kwargs=mlp_settings(layers) if flat else {"instance": instance},
            device="cpu",
        )
        self.model.set_logger(Logger(None, []))  # or it makes a folder for every round
        self.module, self.optimizer = self.model.policy, self.model.policy.optimizer

    def improve(self, progress: float, steps_left: float, deadline: float) -> int:
        """One rollout and its update. Returns the steps played."""
        before = self.model.num_timesteps
        self._rate = RATE * max(0.01, 1 - progress)
        self.model.ent_coef = ENTROPY * max(0.0, 1 - 1.25 * progress)
        self.model.learn(1, _Deadline(deadline), reset_num_timesteps=False)
        return self.model.num_timesteps - before
