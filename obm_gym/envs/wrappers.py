"""The action mask, laid out as other RL libraries want it."""

from __future__ import annotations

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces


class MaskedObservation(gym.ObservationWrapper, gym.utils.RecordConstructorArgs):
    """Observations of the form `{observation_key: the rest, mask_key: the mask}`.

    The defaults suit RLlib. Tianshou wants `observation_key="obs", mask_key="mask", dtype=bool`.

    Args:
        dtype: The mask's dtype.
        flatten: Give the rest as one float32 vector (the available ads, the type one-hot, the
            time left), not as a dictionary.
    """

    def __init__(
        self,
        env: gym.Env,
        observation_key: str = "observations",
        mask_key: str = "action_mask",
        dtype: Any = "float32",
        flatten: bool = True,
    ) -> None:
        if observation_key == mask_key:
            raise ValueError(f"observation_key and mask_key are both {mask_key!r}. Change one.")
        inner = env.observation_space
        if not isinstance(inner, spaces.Dict) or "action_mask" not in inner.spaces:
            raise ValueError('The env has no obs["action_mask"]. Put this wrapper on it first.')
        self._dtype = np.dtype(dtype)
        gym.utils.RecordConstructorArgs.__init__(
            self,
            observation_key=observation_key,
            mask_key=mask_key,
            dtype=self._dtype.name,
            flatten=flatten,
        )
        gym.ObservationWrapper.__init__(self, env)
        self._keys, self._flatten = (observation_key, mask_key), flatten
        self._rest = spaces.Dict({k: v for k, v in inner.spaces.items() if k != "action_mask"})
        flat = spaces.Box(0, 1, (spaces.flatdim(self._rest),), np.float32)
        self.observation_space = spaces.Dict(
            {
                observation_key: flat if flatten else self._rest,
                mask_key: spaces.Box(0, 1, inner["action_mask"].shape, self._dtype.type),
            }
        )

    def observation(self, observation: dict[str, Any]) -> dict[str, Any]:
        rest: Any = {key: observation[key] for key in self._rest.spaces}
        if self._flatten:
            rest = np.asarray(spaces.flatten(self._rest, rest), np.float32)
        return {self._keys[0]: rest, self._keys[1]: observation["action_mask"].astype(self._dtype)}

    def action_masks(self) -> np.ndarray:
        """Which actions are legal now."""
        return self.env.get_wrapper_attr("action_masks")()


def without_discard(mask: np.ndarray) -> np.ndarray:
    """A copy of one mask or a batch, with discard ruled out wherever an ad is legal."""
    narrowed = mask.copy()
    narrowed[..., -1] = ~mask[..., :-1].any(axis=-1)
    return narrowed


class MaskDiscard(gym.Wrapper, gym.utils.RecordConstructorArgs):
    """Masks the discard while an ad is free. Without weights, discarding then never helps.

    Only the masks change. Score a model that was trained so with `evaluate(mask_discard=True)`.
    """

    def __init__(self, env: gym.Env) -> None:
        gym.utils.RecordConstructorArgs.__init__(self)
        gym.Wrapper.__init__(self, env)

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> Any:
        return self._narrow(self.env.reset(seed=seed, options=options))

    def step(self, action: Any) -> Any:
        return self._narrow(self.env.step(action))

    def _narrow(self, result: tuple[Any, ...]) -> tuple[Any, ...]:
        for holder in (result[0], result[-1]):
            holder["action_mask"] = without_discard(holder["action_mask"])
        return result

    def action_masks(self) -> np.ndarray:
        """Which actions are offered now."""
        return without_discard(self.env.get_wrapper_attr("action_masks")())
