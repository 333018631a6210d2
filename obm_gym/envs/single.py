"""`gym.make("OBM-v0")`."""

from __future__ import annotations

from bisect import bisect_left
from typing import Any

import gymnasium as gym
import numpy as np

from obm_gym.envs import common
from obm_gym.envs.common import Observation
from obm_gym.instances import arrivals
from obm_gym.readers.loading import DEFAULT_SPEC, InstanceLike, load_instance


class OBMEnv(gym.Env[Observation, Any]):
    """Online bipartite matching with i.i.d. arrivals.

    Impressions of n types arrive at random, one at a time, for T steps. Each must at once be
    matched to a free compatible ad, one of m, or discarded. An ad is matched at most once.

    ## Actions

    `Discrete(m + 1)`: an ad, or m to discard. An ad that the mask rules out counts as a discard
    and sets `info["invalid_action"]`. An action outside the space raises `ValueError`, and a
    refused action changes nothing.

    ## Observations

    | key           | space                | meaning                                             |
    |---------------|----------------------|-----------------------------------------------------|
    | `impression`  | `Discrete(n)`        | the type that just arrived                          |
    | `available`   | `MultiBinary(m)`     | ads not yet matched                                 |
    | `action_mask` | `MultiBinary(m + 1)` | available neighbours, then discard (always legal)   |
    | `time_left`   | `Box(0, 1, (1,))`    | t / T, with t counting the arrival in hand          |

    The mask is also `info["action_mask"]` (int8) and `action_masks()` (bool). After the last
    step, `time_left` is 0, `impression` repeats the last arrival, and only discard is unmasked.

    ## Rewards

    The weight of the matched edge, or 0.

    ## Episode end

    `terminated` after exactly T steps, and never `truncated`. Arrivals depend on the seed and on
    the number of resets since, never on actions. `reset(options={"arrivals": [...]})` replays T
    given types.

    ## Arguments

    - `instance`: an `Instance`, a spec such as "random:n=100,p=0.1", or a file's path.
    - `invalid_action`: "discard", or "raise" to refuse a masked action.
    - `render_mode`: None, "ansi" or "rgb_array".
    """

    metadata = {"render_modes": common.RENDER_MODES, "render_fps": common.RENDER_FPS}  # noqa: RUF012

    def __init__(
        self,
        instance: InstanceLike = DEFAULT_SPEC,
        invalid_action: str = "discard",
        render_mode: str | None = None,
    ) -> None:
        common.check_settings(render_mode, invalid_action)
        self.instance = load_instance(instance)
        self.invalid_action = invalid_action
        self.render_mode = render_mode
        self.observation_space = common.observation_space(self.instance)
        self.action_space = gym.spaces.Discrete(self.instance.n_ads + 1)

        self._table = arrivals.alias_table(self.instance)
        self._indptr: list[int] = self.instance.indptr.tolist()
        self._keyed_by: np.random.Generator | None = None
        self._key = np.uint64(0)
        self._episode = 0
        self._arrivals = np.empty(0, np.int64)
        self._available = np.ones(self.instance.n_ads, np.int8)
        self._mask = np.zeros(self.instance.n_ads + 1, np.int8)
        self._impression = 0
        self._steps_left = 0
        self._matches: list[int] = []  # edges, in the order matched

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Observation, dict[str, Any]]:
        replay = common.reset_options(options, "arrivals").get("arrivals")
        if replay is not None:
            replay = arrivals.checked_arrivals(self.instance, [replay])[0]
        super().reset(seed=common.checked_seed(seed))
        if self.np_random is not self._keyed_by:
            self._keyed_by = self.np_random
            self._key, self._episode = arrivals.draw_key(self.np_random), 0
        if replay is None:
            key = arrivals.episode_keys(self._key, range(self._episode, self._episode + 1))
            steps = np.arange(self.instance.horizon, dtype=np.uint64)
            replay = arrivals.arrival(arrivals.mix(key, steps), *self._table)
        self._arrivals = replay
        self._episode += 1
        self._available.fill(1)
        self._matches = []
        self._steps_left = self.instance.horizon
        return self._advance(False)

    def step(self, action: Any) -> tuple[Observation, float, bool, bool, dict[str, Any]]:
        if not self._steps_left:
            raise common.NoEpisodeError
        instance = self.instance
        ad = common.checked_action(action, instance.n_ads)

        reward, invalid = 0.0, False
        if ad < instance.n_ads:
            i = self._impression
            if self._mask[ad]:
                edge = bisect_left(instance.edge_ads.data, ad, self._indptr[i], self._indptr[i + 1])
                reward = instance.edge_weights.item(edge)
                self._available[ad] = 0
                self._matches.append(edge)
            elif self.invalid_action == "raise":
                raise common.masked_action(ad, i)
            else:
                invalid = True
        self._steps_left -= 1
        observation, info = self._advance(invalid)
        return observation, reward, not self._steps_left, False, info

    def _advance(self, invalid: bool) -> tuple[Observation, dict[str, Any]]:
        """Take the next arrival in hand, and show it in arrays that share nothing."""
        instance, t = self.instance, self._steps_left
        mask = self._mask = np.zeros(instance.n_ads + 1, np.int8)
        mask[-1] = 1
        impression = self._arrivals[-t or -1]
        if t:
            i = self._impression = int(impression)
            neighbours = instance.edge_ads[self._indptr[i] : self._indptr[i + 1]]
            mask[neighbours] = self._available[neighbours]
        time_left = np.empty(1, np.float32)
        time_left[0] = t / instance.horizon
        observation = {
            "impression": impression,
            "available": self._available.copy(),
            "action_mask": mask.copy(),
            "time_left": time_left,
        }
        return observation, {"action_mask": mask.copy(), "invalid_action": invalid}

    def action_masks(self) -> np.ndarray:
        """Which actions are legal now, under the name that MaskablePPO looks for."""
        if not self._episode:
            raise common.NoEpisodeError
        return self._mask.astype(bool)

    def render(self) -> Any:
        if self.render_mode is None:
            gym.logger.warn('To render, pass render_mode="ansi" or "rgb_array" to gym.make.')
            return None
        if not self._episode:
            raise common.NoEpisodeError
        from obm_gym.envs.rendering import Scene, render

        matches = np.array(self._matches, np.int64)
        return render(
            Scene(self.instance, self._impression, self._steps_left, matches), self.render_mode
        )
