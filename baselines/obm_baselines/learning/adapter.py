"""Stable-Baselines3 on the native vector env: its vector interface, and our settings for PPO."""

import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces
from sb3_contrib import MaskablePPO
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import VecEnv
from stable_baselines3.common.vec_env.base_vec_env import VecEnvIndices
from torch import nn

from obm_baselines.learning.agents import MLPObserver, Record
from obm_baselines.learning.graph_policy import GraphPolicy
from obm_gym import Instance
from obm_gym.core import Arrivals, Family
from obm_gym.envs.wrappers import without_discard
from obm_gym.limits import check_limit
from obm_gym.readers.loading import FamilyLike

MLP_LAYERS = [128, 128]
RATE, ENTROPY, TRACE = 2e-3, 0.03, 0.5


class SB3VecEnv(VecEnv):
    """`num_envs` copies of OBM-v0 for any Stable-Baselines3 algorithm, MaskablePPO included.

    A finished copy restarts at once, and its info holds "terminal_observation" and "episode", as
    a `Monitor` would give it. On a family, every info holds the member as "instance".

    Args:
        instance: An instance, a spec, a path, or a family.
        num_envs: How many copies.
        seed: Copy c plays the episodes of a single env seeded `seed + c`. An algorithm's own
            `seed=` replaces it, so keep that apart from the seeds that you score on.
        mask_discard: As the wrapper `obm_gym.MaskDiscard`.
        **settings: Passed to the env, such as `observe` or `render_mode`.
    """

    reward_scale = 1.0

    def __init__(
        self,
        instance: FamilyLike = "cycle:n=10",
        num_envs: int = 64,
        seed: int | None = None,
        mask_discard: bool = False,
        **settings: Any,
    ) -> None:
        make: Any = partial(gym.make_vec, "obm_gym:OBM-v0", autoreset_mode="same_step")
        env = make(num_envs, instance=instance, **settings)
        self.env, self.mask_discard = env, mask_discard
        super().__init__(num_envs, self.env.single_observation_space, self.env.single_action_space)
        self._returns, self._lengths = np.zeros(num_envs), np.zeros(num_envs, np.int64)
        self._members, self._actions = np.zeros(num_envs, np.int64), np.empty(0)
        self._started = time.monotonic()
        if seed is not None:
            self.seed(seed)

    @property
    def instance(self) -> Instance:
        """The instance, or a family's first. `get_attr("instance")` gives each copy's member."""
        return self.env.instance

    def reset(self) -> Any:
        keys = set(self._options[0])
        if any(set(each) != keys for each in self._options):
            raise ValueError("Give each reset option for every copy, or for none.")
        options = {key: [each[key] for each in self._options] for key in keys}
        observation, info = self.env.reset(seed=self._seeds, options=options)
        self._reset_seeds()
        self._reset_options()
        self._returns[:], self._lengths[:] = 0, 0
        if "instance" in info:
            self._members = info["instance"]
            self.reset_infos = [{"instance": k} for k in self._members.tolist()]
        return self._shown(observation, self._members)

    def step_async(self, actions: np.ndarray) -> None:
        self._actions = actions

    def step_wait(self) -> Any:
        observation, rewards, terminated, truncated, info = self.env.step(self._actions)
        self._returns += rewards
        self._lengths += 1
        invalid = info.get("final_info", info)["invalid_action"] | info["invalid_action"]
        flags = invalid.tolist()
        infos = [{"invalid_action": flag, "TimeLimit.truncated": False} for flag in flags]
        played, ended = self._members, terminated | truncated
        if "instance" in info:
            self._members = info["instance"]
            for each, k in zip(infos, played.tolist(), strict=True):
                each["instance"] = k
        for c in np.flatnonzero(ended):
            if "instance" in info:
                self.reset_infos[c] = {"instance": int(self._members[c])}
            infos[c]["terminal_observation"] = self._shown(info["final_obs"][c], played[c])
            infos[c]["TimeLimit.truncated"] = not terminated[c]
            totals = {"r": float(self._returns[c]), "l": int(self._lengths[c])}
            infos[c]["episode"] = totals | {"t": time.monotonic() - self._started}
        self._returns[ended], self._lengths[ended] = 0, 0
        earned = (rewards * self.reward_scale).astype(np.float32)
        return self._shown(observation, self._members), earned, ended, infos

    def _shown(self, observation: dict[str, np.ndarray], members: Any) -> dict[str, np.ndarray]:
        if self.mask_discard:
            observation["action_mask"] = without_discard(observation["action_mask"])
        return observation

    def action_masks(self) -> np.ndarray:
        """The (num_envs, m + 1) actions on offer."""
        masks = self.env.action_masks()
        return without_discard(masks) if self.mask_discard else masks

    def env_method(
        self, method_name: str, *args: Any, indices: VecEnvIndices = None, **kwargs: Any
    ) -> list[Any]:
        methods: dict[str, Any] = {"action_masks": self.action_masks, "render": self.get_images}
        if method_name not in methods:
            raise AttributeError(f"The copies share one env, with no {method_name!r} for each.")
        results = methods[method_name]()
        return [results[c] for c in self._get_indices(indices)]

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        if attr_name in ("observation_space", "action_space", "action_masks"):
            values = [getattr(self, attr_name)] * self.num_envs
        elif callable(value := getattr(self.env, attr_name)):  # which the env's get_attr would call
            values = [value] * self.num_envs
        else:
            values = self.env.get_attr(attr_name)
        return [values[c] for c in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        if set(self._get_indices(indices)) != set(range(self.num_envs)):
            raise ValueError("The copies share one env, so set an attribute on all of them.")
        self.env.set_attr(attr_name, [value] * self.num_envs)

    def env_is_wrapped(self, wrapper_class: type, indices: VecEnvIndices = None) -> list[bool]:
        # Only then does evaluate_policy read "episode", and not sum rewards that a wrapper changed.
        return [wrapper_class is Monitor for _ in self._get_indices(indices)]

    def get_images(self) -> Sequence[np.ndarray | None]:
        return self.env.render() or [None] * self.num_envs

    def close(self) -> None:
        self.env.close()


def mlp_architecture(source: Arrivals) -> dict[str, Any]:
    """The layers, and what the mlp is shown besides the keys of the paper's problem."""
    family = source.family
    architecture = {
        "layers": MLP_LAYERS,
        "remaining": bool(family.supply),
        "idle": family.may_idle or source.may_idle,
        "history": source.table is None,  # independent steps tell nothing of each other
        # Only the arrival's weights tell it which graph it plays. It sees them in this unit.
        "weight_unit": _unit(family) if len(family) > 1 else None,
    }
    return {key: value for key, value in architecture.items() if value}


def _unit(family: Family) -> float:
    weights = family.problem.weights
    return float(weights.mean()) if len(weights) else 1.0


class _TrainingEnv(SB3VecEnv):
    """Rewards near 1, which suit the critic, and what the policy needs to tell members apart."""

    def __init__(self, family: Family, copies: int, seed: int, mlp: Any, **settings: Any) -> None:
        self.reward_scale, self._show_member = 1 / _unit(family), len(family) > 1 and not mlp
        self._weighted = np.array([member.weighted for member in family])
        super().__init__(family if len(family) > 1 else family[0], copies, seed, **settings)
        space: Any = self.observation_space
        if mlp:
            self.env.observer = MLPObserver(family, mlp)
            self.observation_space = self.env.observer.space
        elif self._show_member:
            self.observation_space = spaces.Dict({**space, "member": spaces.Box(0, len(family))})

    def _shown(self, observation: dict[str, np.ndarray], members: Any) -> dict[str, np.ndarray]:
        if self._show_member:
            observation["member"] = np.asarray(members, np.float32)[..., None]
        return observation

    def action_masks(self) -> np.ndarray:
        """Masks a useless discard for the algorithm alone: the network sees the env's own mask."""
        masks = super().action_masks()
        return np.where(self._weighted[self._members, None], masks, without_discard(masks))


class PPOLearner:
    """`mlp` is the architecture of an mlp, or None for the graph network of format `version`."""

    def __init__(
        self, family: Family, arrivals: Any, seed: int, record: Record, mlp: Any, version: int
    ) -> None:
        nodes = family.n_impressions + family.n_ads
        check_limit("nodes for PPO", nodes, 100_000, "Train the graph policy on a smaller graph.")
        flat, self._rate, self.rate = mlp is not None, RATE, RATE
        copies = int(np.clip((100_000 if flat else 6_000) // nodes, 4, 256))
        observe = "history" if record.history else ()
        env = _TrainingEnv(family, copies, seed, mlp, arrivals=arrivals, observe=observe)
        self.model = MaskablePPO(
            "MultiInputPolicy" if flat else GraphPolicy,
            env,
            learning_rate=lambda _: self._rate,
            n_steps=32,
            batch_size=copies * (8 if flat else 2),
            n_epochs=3,
            gamma=1.0,
            gae_lambda=TRACE,
            policy_kwargs={"net_arch": mlp["layers"], "activation_fn": nn.ReLU}
            if mlp
            else {"instance": family, "version": version},
            device="cpu",
        )
        self.model.set_logger(Logger(None, []))  # or it makes a folder for every round
        self.module, self.optimizer = self.model.policy, self.model.policy.optimizer
        if isinstance(self.module, GraphPolicy):
            self.module.heads.reward_scale = env.reward_scale
            self.module.heads.strength = record.strength

    def improve(self, progress: float, steps_left: float, stop: Callable[[], bool]) -> int:
        """One rollout and its update. Returns the steps played."""
        before = self.model.num_timesteps
        self._rate = self.rate * max(0.01, 1 - progress)
        self.model.ent_coef = ENTROPY * max(0.0, 1 - 1.25 * progress)

        def check(*_: Any) -> None:
            if stop():
                raise InterruptedError  # `learn` has no other way out during an update

        # The features are computed first in each step of a rollout, and in each minibatch.
        hook = self.module.features_extractor.register_forward_pre_hook(check)
        with hook, suppress(InterruptedError):
            self.model.learn(1, reset_num_timesteps=False)
        return self.model.num_timesteps - before
