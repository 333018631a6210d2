"""Users' functions, objects and Stable-Baselines3 models, made to look like an `Agent`."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from obm_gym.envs.common import checked_action, observation_space
from obm_gym.envs.single import OBMEnv
from obm_gym.envs.wrappers import without_discard
from obm_gym.instances.instance import Instance
from obm_gym.policies.agent import Agent
from obm_gym.policies.turn import Turn


def as_agent(player: Any, instance: Instance, mask_discard: bool = False) -> Agent:
    """Whatever `evaluate` takes, as an agent for `instance`.

    `mask_discard` narrows the masks that a function or a model sees. An `Agent` reads no mask.
    """
    if isinstance(player, Agent):
        if player.instance.fingerprint != instance.fingerprint:
            raise ValueError(
                f"The agent was made for another instance ({player.instance.describe()}), not "
                f"this one ({instance.describe()}). Make or load it for this instance."
            )
        # A subclass that replaces `act` is scored on what it really does.
        if getattr(player.act, "__func__", None) is Agent.act:
            return player
    if isinstance(player, type | str):
        raise ValueError(
            f"{player!r} is not yet an agent. Pass an object of the class, or for a baseline "
            "obm_baselines.make_agent(name, instance)."
        )
    if callable(getattr(player, "act", None)):
        return FunctionAgent(player, player.act, instance, mask_discard)
    if callable(getattr(player, "predict", None)):
        return ModelAgent(player, instance, mask_discard)
    if callable(player):
        return FunctionAgent(player, player, instance, mask_discard)
    raise ValueError(
        f"Cannot play a {type(player).__name__}. An agent is a function of one observation, an "
        "object with act(obs), or a Stable-Baselines3 model."
    )


class FunctionAgent(Agent):
    """A black box. It may keep state, so it is shown one whole episode after another."""

    threaded = False

    def __init__(
        self, owner: Any, function: Callable[..., Any], instance: Instance, mask_discard: bool
    ) -> None:
        super().__init__(instance)
        self.may_discard = not mask_discard
        self.owner, self.function, self.env = owner, function, OBMEnv(instance)

    def choose(self, turn: Turn) -> np.ndarray:
        return np.array([self.ask(one) for one in _rows(turn.observations())], np.int64)

    def ask(self, observation: dict[str, Any]) -> int:
        return checked_action(self.function(_shown(self, observation)), self.instance.n_ads)


def _shown(agent: Agent, observation: dict[str, Any]) -> dict[str, Any]:
    if not agent.may_discard:
        observation["action_mask"] = without_discard(observation["action_mask"])
    return observation


def _rows(batch: Mapping[str, np.ndarray]) -> Iterator[dict[str, Any]]:
    for values in zip(*batch.values(), strict=True):
        yield dict(zip(batch, values, strict=True))


class ModelAgent(Agent):
    """A model's most likely action, with the mask passed if `predict` takes one."""

    threaded = False

    def __init__(self, model: Any, instance: Instance, mask_discard: bool) -> None:
        super().__init__(instance)
        self.may_discard = not mask_discard
        self.owner = model
        space = getattr(model, "observation_space", None)
        if space is not None and space != observation_space(instance):
            raise ValueError(
                f"The model was trained on other observations than this instance's "
                f"({instance.describe()}). If it used a wrapper, pass a function that applies it."
            )
        parameters = inspect.signature(model.predict).parameters
        open_ended = any(p.kind is p.VAR_KEYWORD for p in parameters.values())
        self._masked = "action_masks" in parameters or open_ended
        self.recurrent = False

    def begin(self, noise: np.ndarray) -> Any:
        return {}

    def choose(self, turn: Turn) -> np.ndarray:
        observations = _shown(self, turn.observations())
        extras = dict(turn.memory or {})
        if self._masked:
            extras["action_masks"] = observations["action_mask"].astype(bool)
        answer, state = self.owner.predict(observations, deterministic=True, **extras)
        if state is not None:
            self.recurrent = True
            if turn.memory is not None:
                turn.memory["state"] = state
        actions = np.asarray(answer)
        if actions.size != len(turn) or actions.dtype.kind not in "iu":
            raise ValueError(
                f"predict must give one whole number for each of {len(turn)} observations; it "
                f"gave {actions.dtype} in shape {actions.shape}."
            )
        return actions.astype(np.int64).ravel()
