"""`gym.make_vec("OBM-v0", num_envs=k)`."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium import logger
from gymnasium.spaces import Discrete
from gymnasium.utils import seeding
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from obm_gym import limits
from obm_gym.envs import common
from obm_gym.envs import vector_kernels as kernels
from obm_gym.envs.common import Observation
from obm_gym.envs.vector_kernels import EPISODES, IMPRESSION, STEPS_LEFT
from obm_gym.errors import one_of, whole_number
from obm_gym.instances import arrivals
from obm_gym.instances.instance import Instance
from obm_gym.readers.loading import DEFAULT_SPEC, InstanceLike, load_instance

_MODES = {name: mode for mode in AutoresetMode for name in (mode.value, mode.name.lower())}

DENSE_CELLS = 250_000


def _weight_table(instance: Instance) -> np.ndarray:
    """Rewards by type and action where that is small, since it beats walking edges. Else empty."""
    if instance.n_impressions * instance.n_ads > DENSE_CELLS:
        return np.zeros((0, instance.n_ads + 1))
    return np.pad(instance.weights.toarray(), ((0, 0), (0, 1)))


class OBMVectorEnv(VectorEnv):
    """`num_envs` copies of `OBMEnv`, stepped at once.

    After `reset(seed=s)`, copy c plays the same episodes as a single env seeded s + c. The seed
    may also be a list with one per copy. Observations and infos are laid out as in Gymnasium's
    `SyncVectorEnv`.

    `autoreset_mode` is an `AutoresetMode`, or "next_step" (the default), "same_step" or
    "disabled". `reset` takes the options "arrivals" (T types for all copies, or a row for each,
    replayed for one episode) and "reset_mask" (which copies to reset).
    """

    metadata = {  # noqa: RUF012
        "render_modes": common.RENDER_MODES,
        "render_fps": common.RENDER_FPS,
        "autoreset_mode": AutoresetMode.NEXT_STEP,
    }

    def __init__(
        self,
        num_envs: int = 1,
        instance: InstanceLike = DEFAULT_SPEC,
        invalid_action: str = "discard",
        render_mode: str | None = None,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
    ) -> None:
        common.check_settings(render_mode, invalid_action)
        if not isinstance(autoreset_mode, AutoresetMode):
            autoreset_mode = _MODES[one_of("autoreset_mode", autoreset_mode, _MODES)]
        self.num_envs = k = whole_number("num_envs", num_envs, 1)
        self.instance = load_instance(instance)
        m = self.instance.n_ads
        limits.check_memory(f"A vector env of {k:,} copies", 10 * k * (m + 20), "Use fewer.")
        self.invalid_action = invalid_action
        self.render_mode = render_mode
        self.autoreset_mode = autoreset_mode
        self.metadata = {**self.metadata, "autoreset_mode": autoreset_mode}
        self.single_observation_space = common.observation_space(self.instance)
        self.single_action_space = Discrete(m + 1)
        self.observation_space = batch_space(self.single_observation_space, k)
        self.action_space = batch_space(self.single_action_space, k)

        self._table = arrivals.alias_table(self.instance)
        self._started = False
        self._seed_keys = np.zeros(k, np.uint64)
        self._episode_keys = np.zeros(k, np.uint64)
        self._counters = np.zeros((3, k), np.int64)
        self._available = np.ones((k, m), np.int8)
        self._weights = _weight_table(self.instance)
        self._neighbours = np.zeros((len(self._weights) + 1, m + -m % kernels.LANES), np.int8)
        self._neighbours[:-1, :m] = self._weights[:, :m] > 0
        self._replays: dict[int, np.ndarray] = {}  # by copy
        self._everyone = np.ones(k, bool)
        # The edge that took each ad, kept only for pictures.
        self._matches = np.zeros((k, m if render_mode else 0), np.int64)

    def reset(
        self,
        *,
        seed: int | Sequence[int | None] | None = None,
        options: dict[str, Any] | None = None,
    ) -> tuple[Observation, dict[str, Any]]:
        k = self.num_envs
        settings = common.reset_options(options, "arrivals", "reset_mask")
        chosen = np.asarray(settings.get("reset_mask", self._everyone))
        if chosen.shape != (k,) or chosen.dtype != bool or not (self._started or chosen.all()):
            raise ValueError(f"reset_mask must be {k} booleans, all true on the first reset.")
        replays = settings.get("arrivals")
        if replays is not None:
            replays = arrivals.checked_arrivals(self.instance, replays)
            if len(replays) not in (1, k):
                raise ValueError(f"Give 1 episode of arrivals or {k}, not {len(replays)}.")
        seeds = self._seeds(seed)

        super().reset(seed=seeds[0])
        copies = np.flatnonzero(chosen)
        for c in copies:
            if seeds[c] is not None or not self._started:
                self._seed_keys[c] = arrivals.draw_key(seeding.np_random(seeds[c])[0])
                self._counters[EPISODES, c] = 0
        self._started = True
        self._begin(copies)
        if replays is not None:
            self._replays.update({int(c): replays[c % len(replays)] for c in copies})
        return self._advance(np.zeros(k, bool))

    def _seeds(self, seed: Any) -> list[int | None]:
        if np.ndim(seed):
            if len(seed) != self.num_envs:
                raise ValueError(f"Give one seed, or {self.num_envs}; got {len(seed)}.")
            return [common.checked_seed(each) for each in seed]
        first = common.checked_seed(seed)
        return [None if first is None else first + c for c in range(self.num_envs)]

    def step(
        self, actions: Any
    ) -> tuple[Observation, np.ndarray, np.ndarray, np.ndarray, dict[str, Any]]:
        actions = self._checked(actions)
        instance, k = self.instance, self.num_envs
        rewards, terminated, invalid = np.empty(k), np.empty(k, bool), np.empty(k, bool)
        if not len(self._weights):
            graph = (instance.indptr, instance.edge_ads, instance.edge_weights)
            kernels.look_up_weights(actions, self._counters, *graph, rewards)
        state = (self._counters, self._available)
        overdue = kernels.act(actions, *state, self._weights, rewards, terminated, invalid)
        if overdue < 0:
            raise common.outside_space(
                int(actions[actions.view(np.uint64).argmax()]), instance.n_ads
            )
        if self.render_mode:
            self._note_matches(actions, rewards)
        if overdue:
            self._begin(np.flatnonzero(self._counters[STEPS_LEFT] < 0))
        observation, info = self._advance(invalid)
        if self.autoreset_mode is AutoresetMode.SAME_STEP and terminated.any():
            observation, info = self._restart(observation, info, terminated)
        return observation, rewards, terminated, np.zeros(k, bool), info

    def _checked(self, actions: Any) -> np.ndarray:
        """The actions as int64, unless a copy must refuse its own. The kernel checks the range."""
        if not self._started:
            raise common.NoEpisodeError
        given = np.asarray(actions)
        if given.shape != (self.num_envs,) or given.dtype.kind not in "iu":
            raise ValueError(
                f"Give one whole-number action per copy, in shape ({self.num_envs},); got "
                f"{given.dtype} in shape {given.shape}."
            )
        actions = np.ascontiguousarray(given, np.int64)
        if self.autoreset_mode is AutoresetMode.DISABLED and not self._counters[STEPS_LEFT].all():
            c = self._counters[STEPS_LEFT].argmin()
            raise common.NoEpisodeError(f"The episode of copy {c} has ended. Call reset() first.")
        if self.invalid_action == "raise":
            masks, inside = self.action_masks(), actions.clip(0, self.instance.n_ads)
            allowed = masks[np.arange(len(masks)), inside] | (self._counters[STEPS_LEFT] == 0)
            if not allowed[c := allowed.argmin()] and actions[c] == inside[c]:
                raise common.masked_action(
                    actions[c], self._counters[IMPRESSION, c], f" in copy {c}"
                )
        return actions

    def _begin(self, copies: np.ndarray) -> None:
        episodes = self._counters[EPISODES, copies]
        self._episode_keys[copies] = arrivals.mix(self._seed_keys[copies], episodes.view(np.uint64))
        self._counters[EPISODES, copies] = episodes + 1
        self._counters[STEPS_LEFT, copies] = self.instance.horizon
        self._available[copies] = 1
        for c in copies if self._replays else ():
            self._replays.pop(int(c), None)

    def _advance(self, invalid: np.ndarray) -> tuple[Observation, dict[str, Any]]:
        """Take the next arrivals in hand, and show them in arrays that share nothing."""
        instance, counters = self.instance, self._counters
        time_left = np.empty(self.num_envs, np.float32)
        kernels.draw(counters, self._episode_keys, instance.horizon, *self._table, time_left)
        for c, replay in self._replays.items():
            counters[IMPRESSION, c] = replay[-counters[STEPS_LEFT, c] or -1]
        masks = self._masks()
        observation = {
            "impression": counters[IMPRESSION].copy(),
            "available": self._available.copy(),
            "action_mask": masks,
            "time_left": time_left[:, None],
        }
        return observation, {
            "action_mask": masks.copy(),
            "_action_mask": self._everyone.copy(),
            "invalid_action": invalid,
            "_invalid_action": self._everyone.copy(),
        }

    def _masks(self) -> np.ndarray:
        k, m = self._available.shape
        if len(self._weights):
            masks = np.empty((k, m + 1), np.int8)
            kernels.intersect_masks(self._counters, self._available, self._neighbours, masks)
            return masks
        masks, graph = np.zeros((k, m + 1), np.int8), (self.instance.indptr, self.instance.edge_ads)
        kernels.fill_masks(self._counters, self._available, *graph, masks)
        return masks

    def _restart(
        self, last: Observation, last_info: dict[str, Any], ended: np.ndarray
    ) -> tuple[Observation, dict[str, Any]]:
        """Same-step autoreset: begin anew, and hand the last observations over in the info."""
        copies = np.flatnonzero(ended)
        final = np.full(self.num_envs, None, object)
        for c in copies:
            final[c] = {key: value[c] for key, value in last.items()}
        self._begin(copies)
        # Showing the others again is harmless, because an arrival depends on the step alone.
        observation, info = self._advance(last_info["invalid_action"] & ~ended)
        for key in ("action_mask", "invalid_action"):
            last_info[key][~ended] = 0
            last_info[f"_{key}"] = ended.copy()
        info.update(
            final_obs=final, _final_obs=ended.copy(), final_info=last_info, _final_info=ended.copy()
        )
        return observation, info

    def action_masks(self) -> np.ndarray:
        """Which actions are legal now, as (num_envs, m + 1) booleans."""
        if not self._started:
            raise common.NoEpisodeError
        return self._masks().view(bool)

    def _note_matches(self, actions: np.ndarray, rewards: np.ndarray) -> None:
        graph = (self.instance.indptr, self.instance.edge_ads)
        for c in np.flatnonzero(rewards):
            i, ad = self._counters[IMPRESSION, c], actions[c]
            self._matches[c, ad] = kernels.edge_between(*graph, i, ad)

    def render(self) -> tuple[Any, ...] | None:
        if self.render_mode is None:
            logger.warn('To render, pass render_mode="ansi" or "rgb_array" to gym.make_vec.')
            return None
        if not self._started:
            raise common.NoEpisodeError
        from obm_gym.envs.rendering import Scene, render

        return tuple(
            render(Scene(self.instance, int(i), int(t), edges[free == 0]), self.render_mode)
            for i, t, edges, free in zip(
                self._counters[IMPRESSION],
                self._counters[STEPS_LEFT],
                self._matches,
                self._available,
                strict=True,
            )
        )
