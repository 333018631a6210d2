"""`gym.make("OBM-v0")`."""

import copy
import secrets
from bisect import bisect_left
from collections.abc import Iterable
from functools import cached_property
from typing import Any, Self

import gymnasium as gym
import numpy as np

from obm_gym.core import Arrivals, arrivals_for
from obm_gym.core.keys import draw_key, episode_keys
from obm_gym.core.problem import padded_to
from obm_gym.core.state import State, fits, spend
from obm_gym.envs import common
from obm_gym.envs.observations import KEYS, Observation
from obm_gym.readers.loading import DEFAULT_SPEC, FamilyLike


class OBMEnv(common.Base, gym.Env[Observation, Any]):
    """Online bipartite matching: `gym.make("OBM-v0")`.

    Impressions of n types arrive at random, one at a time, for T steps. Each must at once be
    matched to a compatible ad, one of m, or discarded. An ad is matched once, unless the instance
    gives it a capacity or a budget.

    ```python
    env = gym.make("OBM-v0", instance="random:n=20,p=0.2,weights=uniform")
    obs, info = env.reset(seed=0)
    obs, reward, terminated, truncated, info = env.step(obs["action_mask"].argmax())
    ```

    ## Actions

    `Discrete(m + 1)`: an ad, or m to discard. An ad that the mask rules out counts as a discard
    and sets `info["invalid_action"]`. An action outside the space raises `ValueError`, and a
    refused action changes nothing.

    ## Observations

    | key           | space                | meaning                                             |
    |---------------|----------------------|-----------------------------------------------------|
    | `impression`  | `Discrete(n)`        | the type that just arrived                          |
    | `available`   | `MultiBinary(m)`     | ads that can still take some edge                   |
    | `action_mask` | `MultiBinary(m + 1)` | the legal ads, then discard (always legal)          |
    | `time_left`   | `Box(0, 1, (1,))`    | t / T, with t counting the arrival in hand          |
    | `remaining`   | `Box(0, 1, (m,))`    | the share left of each capacity or budget, if any   |

    Where nothing may arrive, `impression` is `Discrete(n + 1)`, and n is such a step.
    The mask is also `info["action_mask"]` (int8) and `action_masks()` (bool). After the last
    step, `time_left` is 0, `impression` repeats the last arrival, and only discard is unmasked.

    ## Rewards

    The weight of the matched edge, or 0.

    ## Episode end

    `terminated` when the arrivals end, which is after T steps unless `arrivals` says otherwise,
    and never `truncated`. `time_left` follows the forecast, and stays at 1 / T once that has run
    out. Arrivals depend on the seed and on the number of resets since, never on actions.
    `reset(options={"arrivals": [...]})` replays T
    given types, and `{"instance": k}` picks a family's member, which is `info["instance"]`.

    Args:
        instance: An `Instance`, a spec such as "random:n=100,p=0.1", a file's path, or a family.
        invalid_action: "discard", or "raise" to refuse a masked action.
        render_mode: None, "ansi" or "rgb_array".
        observe: More keys. "weights" adds the arrival's m edge weights. "graph" adds the n by m
            weights, and `demand`, each type's expected arrivals after the one in hand.
            "history" adds `counts` and `recent_counts`, the arrivals so far, plain and fading.
            "ads" adds a row of six shares for each ad, for a network that plays any size of graph.
        **options: `arrivals`, what really comes in place of the forecast, as for `evaluate`. And
            those of `load_instance`, such as `horizon` or `capacities`.
    """

    metadata = {"render_modes": common.RENDER_MODES, "render_fps": common.RENDER_FPS}  # noqa: RUF012

    def __init__(
        self,
        instance: FamilyLike = DEFAULT_SPEC,
        invalid_action: str = "discard",
        render_mode: str | None = None,
        observe: Iterable[str] = (),
        **options: Any,
    ) -> None:
        self._configure(instance, invalid_action, render_mode, observe, options)
        self.observation_space = self.observer.space
        self.action_space = gym.spaces.Discrete(self._family.n_ads + 1)

        self._plain = self.observer.plain and self._family.single
        self._discard_only = np.append(np.zeros(self._family.n_ads, np.int8), np.int8(1))
        self._keyed_by: np.random.Generator | None = None
        self._key = np.uint64(0)
        self._episode = self._impression = self._steps = self._length = 0
        self._indptr: list[int] = []

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Observation, dict[str, Any]]:
        settings, members = self._reset_options(options), None
        if (member := settings.get("instance")) is not None:
            members = np.array([self._checked_member(member)])
        if (replay := settings.get("arrivals")) is not None:
            replay = self._checked_replays([replay], members)
        super().reset(seed=common.checked_seed(seed))
        if self.np_random is not self._keyed_by:
            self._keyed_by = self.np_random
            self._key, self._episode = draw_key(self.np_random), 0
        numbers = np.array([self._episode])
        keys = episode_keys(self._key, numbers)
        members = self._family.draw(keys) if members is None else members
        drawn = replay or self._source.draw(numbers, keys, members)
        self._episode += 1
        return self._begin(int(members[0]), keys[0], drawn.types[0])

    def _begin(
        self, member: int, key: Any, types: np.ndarray
    ) -> tuple[Observation, dict[str, Any]]:
        """Start an episode of those arrivals, which have been checked. For `reset` and scoring."""
        if self._family.members[member] is not self._instance or not self._indptr:
            self._instance = self._family.members[member]
            rows, n_edges = self._family.n_impressions + 2, self._instance.n_edges
            self._indptr = padded_to(self._instance.indptr, rows, n_edges).tolist()
        self._member, self._arrivals, self._steps, self._length = member, types, 0, len(types)
        self._episode_key, self._supply = key, self._instance.supply
        self._available = self._family.problem.available[member].copy()
        self.stock = padded_to(self._supply.stock, len(self._available)) if self._supply else None
        self._history = self.observer.new_history(1)
        self.matches: dict[int, int] = {}  # the instance's edge that each step matched
        return self._advance(False)

    def step(self, action: Any) -> tuple[Observation, float, bool, bool, dict[str, Any]]:
        if self._steps == self._length:
            raise common.NoEpisodeError
        instance, m = self._instance, len(self._available)
        ad = common.checked_action(action, m)

        # The core's `step` for one episode, in plain Python, which is quicker than calling it.
        reward, invalid = 0.0, False
        if ad < m:
            i = self._impression
            if self._mask[ad]:
                edge = bisect_left(instance.edge_ads.data, ad, self._indptr[i], self._indptr[i + 1])
                reward = instance.edge_weights.item(edge)
                if self.stock is None:  # what `spend` does, without the call
                    self._available[ad] = 0
                else:
                    spend(self._available[None], self.stock[None], self._supply, 0, ad, edge, 0)
                self.matches[self._steps] = edge
            elif self.invalid_action == "raise":
                raise common.masked_action(ad, i)
            else:
                invalid = True
        self._steps += 1
        observation, info = self._advance(invalid)
        return observation, reward, self._steps == self._length, False, info

    def _advance(self, invalid: bool) -> tuple[Observation, dict[str, Any]]:
        """Take the next arrival in hand, and show it in arrays that share nothing."""
        instance, step, available = self._instance, self._steps, self._available
        mask = self._mask = self._discard_only.copy()
        time_left = np.zeros(1, np.float32)
        if step < self._length:
            impression = self._arrivals[step]
            i = self._impression = int(impression)
            first, end = self._indptr[i], self._indptr[i + 1]
            ads = instance.edge_ads[first:end]
            if self.stock is None:  # what `fits` gives, without the call
                mask[ads] = available[ads]
            else:
                mask[ads] = fits(None, self.stock[None], self._supply, 0, ads, slice(first, end))
            t = instance.horizon - step
            time_left[0] = (t if t > 0 else 1) / instance.horizon
        else:
            impression = self._arrivals[-1]
        # The four keys of `KEYS` that every env has, written out for speed.
        observation = {
            "impression": impression,
            "available": available.copy(),
            "action_mask": mask.copy(),
            "time_left": time_left,
        }
        info = {"action_mask": mask.copy(), "invalid_action": invalid}
        return (observation, info) if self._plain else self._extended(observation, info)

    def _extended(self, observation: Observation, info: Any) -> tuple[Observation, dict[str, Any]]:
        if keys := self.observer.extra_keys:
            state = self._state()
            observation |= {key: KEYS[key].value(self.observer, state)[0] for key in keys}
        info["action_mask"] = self.observer.offered(info["action_mask"])
        if not self._family.single:
            info["instance"] = self._member
        return self.observer.finish(observation), info

    def _state(self) -> State:
        """The episode as a batch of one."""
        numbers = [self._member, self._steps, self._length, self._impression]
        members, *clock = np.array(numbers)[:, None]
        stock = None if self.stock is None else self.stock[None]
        keys = np.array([self._episode_key], np.uint64)
        return State._make([members, keys, *clock, self._available[None], stock, self._history])

    def fork(self, seed: int | None = None) -> Self:
        """A copy in the same state, whose later arrivals are drawn afresh from the forecast.

        Tree search needs this, because a plain copy of an env knows the future. The fork keeps
        nothing of `arrivals=`, and its episode ends at the horizon, or at once if that has passed.

        Args:
            seed: Fixes the fork's arrivals. Forks with the same seed see the same ones.
        """
        if not self._length:
            raise common.NoEpisodeError
        twin, played = copy.copy(self), self._arrivals[: self._steps + 1]
        for name in ("_available", "stock", "_history", "matches"):
            setattr(twin, name, copy.copy(getattr(self, name)))
        twin.spec, twin._source = None, self._forecast
        seed = secrets.randbits(64) if seed is None else seed
        gym.Env.reset(twin, seed=common.checked_seed(seed))
        # A key that no reset has, in case `seed` is also the seed of this env's own episodes.
        keys = episode_keys(draw_key(twin.np_random), [-1])
        if self._steps < self._length:
            later = self._forecast.draw(keys, keys, np.array([self._member])).types[0]
            played = np.concatenate([played, later[len(played) :]])
        twin._arrivals, twin._length, twin._episode_key = played, len(played), keys[0]
        twin._keyed_by, twin._key = None, keys[0]
        return twin

    @cached_property
    def _forecast(self) -> Arrivals:
        return arrivals_for(self._family)

    def action_masks(self) -> np.ndarray:
        """Which actions are legal now, under the name that MaskablePPO looks for."""
        if not self._length:
            raise common.NoEpisodeError
        return self.observer.offered(self._mask).astype(bool)

    def render(self) -> Any:
        if self.render_mode is None:
            gym.logger.warn('To render, pass render_mode="ansi" or "rgb_array" to gym.make.')
            return None
        if not self._length:
            raise common.NoEpisodeError
        from obm_gym.envs.rendering import render

        matches = [list(self.matches.values())]
        return render(self._family, self._state(), self._mask[None], matches, self.render_mode)[0]


class OBMFlatEnv(common.Flat, OBMEnv):
    """`gym.make("OBMFlat-v0")`."""
