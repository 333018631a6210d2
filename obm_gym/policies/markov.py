"""Checks that a user's agent follows from the observation alone, as exact scoring assumes.

No test from outside can prove it, so there are three that fail in different cases: the agent draws
from no random generator, changes none of its own data, and repeats its answers when asked again.
A black box is asked again in real episodes, where its history may show.
"""

from __future__ import annotations

import numpy as np

from obm_gym.policies.adapters import FunctionAgent
from obm_gym.policies.agent import Agent
from obm_gym.policies.snapshot import global_generators, snapshot
from obm_gym.policies.turn import Turn

REPLAYED_STEPS = 20_000
SAMPLE_IT = "For a sampled score, use evaluate without exact=True, or bench without --exact."
FICKLE = "it gave two answers to one observation"


def no_exact_value(reason: str) -> ValueError:
    return ValueError(
        f"This agent cannot be scored exactly, because {reason}. Exact scoring needs choices that "
        f"follow from the observation alone. {SAMPLE_IT}"
    )


class MarkovCheck:
    def __init__(self, agent: Agent) -> None:
        self.agent, instance = agent, agent.instance
        self.owner = getattr(agent, "owner", agent)
        self.answers: dict[tuple[int, bytes], np.ndarray] = {}
        self.types = np.cumsum(instance.probabilities > 0) - 1
        # One question first lets it set itself up.
        first, free = instance.probabilities.argmax(0, keepdims=True), np.ones((1, instance.n_ads))
        agent.chances(agent.turn(first, free.astype(np.int8), instance.horizon))
        self.data, self.generators = snapshot(self.owner), global_generators()

    def record(self, turn: Turn, actions: np.ndarray) -> None:
        """Note the answers to a turn that holds every type for each set of free ads."""
        if not isinstance(self.agent, FunctionAgent):
            if not np.array_equal(self.agent.chances(turn)[1], actions):
                raise no_exact_value(FICKLE)
        else:
            count = int(self.types[-1]) + 1
            for free, own in zip(turn.available[::count], actions.reshape(-1, count), strict=True):
                self.answers[turn.steps_left, free.tobytes()] = own

    def verify(self) -> None:
        """Raise unless the answers so far are the agent's whole behaviour."""
        self._check_state()
        if isinstance(self.agent, FunctionAgent):
            self._replay(self.agent)
            self._check_state()

    def _check_state(self) -> None:
        for name, state in global_generators().items():
            if self.generators[name] not in ("", state):
                raise no_exact_value(f"it draws random numbers from {name}")
        # A user may vouch for an agent whose changing data is only a cache or a counter.
        if getattr(self.owner, "deterministic", False) is True:
            return
        for name, digest in snapshot(self.owner).items():
            if digest != self.data.get(name):
                raise no_exact_value(
                    f"it changes {name!r} as it plays, so it may depend on chance or history "
                    "(if that is only a cache or a counter, set agent.deterministic = True)"
                )

    def _replay(self, agent: FunctionAgent) -> None:
        env, horizon = agent.env, agent.instance.horizon
        for episode in range(max(20, REPLAYED_STEPS // horizon)):
            observation, _ = env.reset(seed=None if episode else 0)
            for t in range(horizon, 0, -1):
                answers = self.answers[t, observation["available"].tobytes()]
                expected = answers[self.types[observation["impression"]]]
                if agent.ask(observation) != expected:
                    raise no_exact_value(FICKLE)
                observation = env.step(expected)[0]
