"""Checks that a user's agent follows from the observation alone, as exact scoring assumes.

No test from outside can prove it, so there are three that fail in different cases: the agent draws
from no random generator, changes none of its own data, and repeats its answers when asked again.
A black box is asked again in real episodes, where its history may show.
"""

from functools import partial
from typing import Any

import numpy as np

from obm_gym.core import Arrivals, start
from obm_gym.core.keys import episode_keys, seed_key
from obm_gym.policies.adapters import Adapter
from obm_gym.policies.agent import Agent
from obm_gym.policies.snapshot import global_generators, snapshot
from obm_gym.policies.turn import Turn

REPLAYED_STEPS = 20_000
SAMPLE_IT = "For a sampled score, use evaluate without exact=True, or bench without --exact."
FICKLE = "it gave two answers to one observation"


def no_exact_value(reason: str, remedy: str) -> ValueError:
    error: Any = ValueError(
        f"This agent cannot be scored exactly, because {reason}. Exact scoring needs choices that "
        f"follow from the observation alone. {remedy}"
    )
    error.reason = reason  # for a leaderboard's note
    return error


class MarkovCheck:
    """Watches a user's agent while it is scored exactly."""

    def __init__(self, agent: Agent, source: Arrivals, member: int, remedy: str) -> None:
        self.agent, self.source, self.member, instance = agent, source, member, agent.instance
        self._refusal = partial(no_exact_value, remedy=remedy)
        self.owner = getattr(agent, "owner", agent)
        self.answers: dict[tuple[int, bytes], tuple[np.ndarray, np.ndarray]] = {}
        self.black_box = agent if isinstance(agent, Adapter) and not agent.batched else None
        own = type(agent)
        unmatched = own.chances is Agent.chances and own.choose is not Agent.choose
        if agent.kind == "randomized" and unmatched:
            raise self._refusal("it has a `choose` of its own, but no `chances` to match")
        # One question first lets it set itself up.
        first, types = start(instance.problem, [0]), instance.law.outcomes(0)[0][:1]
        agent.chances(agent.turn(types, first.available, instance.horizon, first.stock))
        if getattr(agent, "recurrent", False):
            raise self._refusal("the model is recurrent")
        self.data, self.generators = snapshot(self.owner), global_generators()

    def record(
        self, step: int, turn: Turn, types: np.ndarray, answer: tuple[np.ndarray, ...]
    ) -> None:
        """Note the `chances` of a turn that holds each of `types` for each state."""
        rows, actions, shares = answer
        if (shares < 0).any() or not np.allclose(np.bincount(rows, shares, len(turn)), 1):
            raise self._refusal("its chances do not sum to 1")
        if self.black_box:
            states = (turn.available if turn.stock is None else turn.stock)[:: len(types)]
            for state, own in zip(states, actions.reshape(-1, len(types)), strict=True):
                self.answers[step, state.tobytes()] = types, own
        else:
            _, again, shares_again = self.agent.chances(turn)
            if not (np.array_equal(again, actions) and np.allclose(shares_again, shares)):
                raise self._refusal(FICKLE)

    def verify(self) -> None:
        """Raise unless the answers so far are the agent's whole behaviour."""
        self._check_state()
        if self.black_box:
            self._replay(self.black_box)
            self._check_state()

    def _check_state(self) -> None:
        for name, state in global_generators().items():
            if self.generators[name] not in ("", state):
                raise self._refusal(f"it draws random numbers from {name}")
        # A user may vouch for an agent whose changing data is only a cache or a counter.
        if getattr(self.owner, "deterministic", False) is True:
            return
        for name, digest in snapshot(self.owner).items():
            if digest != self.data.get(name):
                raise self._refusal(
                    f"it changes {name!r} as it plays, so it may depend on chance or history "
                    "(if that is only a cache or a counter, set agent.deterministic = True)"
                )

    def _replay(self, agent: Adapter) -> None:
        env, source, family = agent.env, self.source, self.source.family
        count = max(20, REPLAYED_STEPS // source.lengths[self.member]) // len(family) + 1
        keys = episode_keys(seed_key(0), numbers := np.arange(count))
        episodes = source.draw(numbers, keys, np.full(count, self.member)).types
        n, m = agent.instance.n_impressions, agent.instance.n_ads
        for key, types in zip(keys, episodes, strict=True):
            observation, _ = env._begin(agent.member, key, np.minimum(types, agent.observer.n))
            for step, i in enumerate(np.minimum(types, n)):
                state = observation["available"] if env.stock is None else env.stock
                asked, answers = self.answers[step, state[:m].tobytes()]
                if agent.ask(observation) != (expected := answers[asked.searchsorted(i)]):
                    raise self._refusal(FICKLE)
                observation = env.step(expected)[0]
