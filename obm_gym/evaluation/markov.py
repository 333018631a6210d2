"""Checks that a black box is a fixed function of the observation, as exact scoring assumes.

No test from outside can prove it, so there are three that fail in different cases: the box draws
from no random generator, changes none of its own data, and repeats its answers in real episodes.
"""

from __future__ import annotations

import numpy as np

from obm_gym.evaluation.foreign import FunctionAgent
from obm_gym.evaluation.snapshot import global_generators, snapshot
from obm_gym.instances.turn import Turn

REPLAYED_STEPS = 20_000


def no_exact_value(reason: str) -> ValueError:
    return ValueError(
        f"This agent cannot be scored exactly, because {reason}. Exact scoring needs choices that "
        "follow from the observation alone. Leave out exact=True to sample it."
    )


class MarkovCheck:
    def __init__(self, agent: FunctionAgent) -> None:
        self.agent = agent
        # A user may vouch for an agent whose changing data is only a cache or a counter.
        self.vouched = getattr(agent.owner, "deterministic", False) is True
        self.answers: dict[tuple[int, bytes], np.ndarray] = {}
        self.types = np.cumsum(agent.instance.probabilities > 0) - 1
        agent.ask(agent.env.reset(seed=0)[0])  # lets it set itself up first
        self.data, self.generators = snapshot((agent.owner, agent.function)), global_generators()

    def record(self, turn: Turn, actions: np.ndarray) -> None:
        """Note the answers to a turn that holds every type for each set of free ads."""
        count = int(self.types[-1]) + 1
        for free, answers in zip(turn.available[::count], actions.reshape(-1, count), strict=True):
            self.answers[turn.steps_left, free.tobytes()] = answers

    def verify(self) -> None:
        """Raise unless the recorded answers are the agent's whole behaviour."""
        self._check_generators()
        self._check_data()
        self._replay()
        self._check_generators()

    def _check_generators(self) -> None:
        for name, state in global_generators().items():
            if self.generators[name] not in ("", state):
                raise no_exact_value(f"it draws random numbers from {name}")

    def _check_data(self) -> None:
        now = snapshot((self.agent.owner, self.agent.function))
        changed = [name for name in now if now[name] != self.data.get(name)]
        if changed and not self.vouched:
            raise no_exact_value(
                f"it changes {changed[0]!r} as it plays, so it may depend on chance or history "
                "(if that is only a cache or a counter, set agent.deterministic = True)"
            )

    def _replay(self) -> None:
        env, horizon = self.agent.env, self.agent.instance.horizon
        for episode in range(max(20, REPLAYED_STEPS // horizon)):
            observation, _ = env.reset(seed=None if episode else 0)
            for t in range(horizon, 0, -1):
                answers = self.answers[t, observation["available"].tobytes()]
                expected = answers[self.types[observation["impression"]]]
                if self.agent.ask(observation) != expected:
                    raise no_exact_value("it gave two answers to one observation")
                observation = env.step(expected)[0]
