"""What the single and the vector env share: spaces, settings and errors."""

from __future__ import annotations

from collections.abc import Mapping
from operator import index
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from obm_gym.errors import one_of, whole_number
from obm_gym.instances.instance import Instance

Observation = dict[str, Any]
RENDER_MODES = ["ansi", "rgb_array"]
RENDER_FPS = 4


class NoEpisodeError(gym.error.ResetNeeded, ValueError):
    """`step` was called before `reset`, or after the episode's end."""

    def __init__(self, message: str = "") -> None:
        super().__init__(
            message or "No episode is under way: it has ended or not begun. Call reset() first."
        )


def observation_space(instance: Instance) -> spaces.Dict:
    """The space of one env's observations."""
    return spaces.Dict(
        {
            "impression": spaces.Discrete(instance.n_impressions),
            "available": spaces.MultiBinary(instance.n_ads),
            "action_mask": spaces.MultiBinary(instance.n_ads + 1),
            "time_left": spaces.Box(0, 1, (1,), np.float32),
        }
    )


def check_settings(render_mode: str | None, invalid_action: str) -> None:
    one_of("invalid_action", invalid_action, ("discard", "raise"))
    if render_mode is not None:
        one_of("render_mode", render_mode, RENDER_MODES)


def reset_options(options: Mapping[str, Any] | None, *known: str) -> Mapping[str, Any]:
    """`options`, refused if one is misspelt: a replay must not silently turn random."""
    for key in options or ():
        one_of("reset option", key, known)
    return options or {}


def outside_space(action: Any, n_ads: int) -> ValueError:
    return ValueError(
        f"The action {action!r} is outside the action space. Give a whole number: an ad from 0 "
        f"to {n_ads - 1}, or {n_ads} to discard."
    )


def checked_action(action: Any, n_ads: int) -> int:
    """`action` as an int, unless it is outside the action space."""
    try:
        ad = index(action)
    except TypeError:
        ad = -1
    if not 0 <= ad <= n_ads:
        raise outside_space(action, n_ads)
    return ad


def masked_action(action: int, impression: int, where: str = "") -> ValueError:
    return ValueError(
        f"Invalid action{where}: ad {action} is not a free neighbour of type {impression}. "
        'Choose an action where obs["action_mask"] is 1.'
    )


def checked_seed(seed: Any) -> int | None:
    return None if seed is None else whole_number("The seed", seed)
