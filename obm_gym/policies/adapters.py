"""Users' functions, objects and models as agents, on their own instances or moved to others.

Making an agent again for another instance tells it that one's probabilities. That is right for a
test on unseen graphs. It is wrong for a test of a bad forecast, where the agent would look
perfectly robust. So it never happens in silence.
"""

import inspect
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterable
from functools import cache, partial
from typing import Any

import numpy as np
from gymnasium.spaces import flatdim

from obm_gym.core import Family, Instance, as_family
from obm_gym.envs.common import checked_action
from obm_gym.envs.observations import Observation, Observer
from obm_gym.envs.single import OBMEnv
from obm_gym.envs.wrappers import without_discard
from obm_gym.policies import batch
from obm_gym.policies.agent import Agent
from obm_gym.policies.snapshot import is_ours
from obm_gym.policies.turn import Turn

Agents = Callable[[int], Agent]  # from a member's position in a family
_WRONG_FORECAST = (
    "To score it under a wrong forecast, keep the instance that it was made for, and pass what "
    "really comes as arrivals=."
)


class MemberAgents:
    """An agent for each member of a family: `agents[info["instance"]].act(obs)`.

    `reads_forecast` says whether the agents depend on the members' probabilities.
    """

    reads_forecast = True

    def __init__(
        self, make: Callable[[Instance], Any], family: Family, reads_forecast: bool = True
    ) -> None:
        self.make, self.family, self.reads_forecast = make, family, reads_forecast
        self._made: dict[int, Any] = {}

    def __len__(self) -> int:
        return len(self.family)

    def __getitem__(self, position: int) -> Any:
        if position not in self._made:
            self._made[position] = self.make(self.family[position])
        return self._made[position]

    def act(self, observation: Any) -> Any:
        raise ValueError(
            "A family has an agent for each member, and an observation does not say which is in "
            'play. Use agents[info["instance"]].act(obs), or pass the agents to evaluate.'
        )


def as_agent(player: Any, instance: Instance, mask_discard: bool = False) -> Agent:
    """Whatever `evaluate` takes, as an agent for `instance`.

    `mask_discard` narrows the masks that a function or a model sees. An `Agent` is shown none.
    """
    return member_agents(player, as_family(instance), mask_discard)(0)


def member_agents(
    player: Any, family: Family, mask_discard: bool, may_idle: bool = False
) -> Agents:
    """The function that gives `player` as an agent for the member at each position.

    `may_idle` says that a step may have no arrival, even if none is forecast.
    """
    if isinstance(player, str):
        raise ValueError(
            f"{player!r} is not yet an agent. For a baseline, pass "
            "obm_baselines.make_agent(name, instance)."
        )
    if isinstance(player, Agent) and family.single and not _fits(player, family[0]):
        raise other_instance(player.instance, family[0])
    observer, origins = None, _origins(player, family)  # members share the observer's tables
    env = cache(partial(OBMEnv, family))

    def agent(k: int) -> Agent:
        nonlocal observer
        if origins:
            origins.check_move(family[k])
        own = made_for(player, family[k])
        if isinstance(own, Agent):
            if not _fits(own, family[k]):
                own = own.for_instance(family[k])
            # A subclass that replaces `act` is scored on what it really does.
            if getattr(own.act, "__func__", None) is Agent.act:
                return own
        # What is made for one member, or holds its graph, knows no padding.
        if family.padded and (own is not player or hasattr(_holder(own), "for_instance")):
            alone = _observer_for(own, as_family(family[k]), mask_discard, may_idle)
            return Adapter(own, alone, 0, False, partial(OBMEnv, family[k]))
        observer = observer or _observer_for(own, family, mask_discard, may_idle)
        return Adapter(own, observer, k, own is player, env)

    return agent


def _fits(agent: Agent, instance: Instance) -> bool:
    return agent.instance.fingerprint == instance.fingerprint


def _holder(player: Any) -> Any:
    """What holds the player's instance, if anything does."""
    return player if isinstance(player, Agent) else getattr(player, "policy", player)


def _origins(player: Any, family: Family) -> "Origins | None":
    """What `player` was made for, if it would be made again for other instances."""
    if isinstance(player, MemberAgents):
        return Origins(player.family, player.reads_forecast)
    move = getattr(type(holder := _holder(player)), "for_instance", Agent.for_instance)
    if move is Agent.for_instance or not hasattr(holder, "instance"):
        return None
    if not getattr(holder, "reads_forecast", True):  # it is told nothing, wherever it plays
        return None
    # A user's agent defines `for_instance` in order to play the rest of its own family.
    if isinstance(holder, Agent) and not is_ours(holder) and holder.instance in family:
        return None
    return Origins(getattr(holder, "family", None) or [holder.instance])


def makes_agents(found: Any) -> bool:
    """Whether `found` is a class, or a function whose first argument is called `instance`."""
    if inspect.isclass(found):
        return True
    is_function = inspect.isfunction(found) or isinstance(found, partial)
    return is_function and next(iter(inspect.signature(found).parameters), "") == "instance"


def made_for(found: Any, instance: Instance) -> Any:
    """`found` itself, or if it makes agents, the one that it makes."""
    if isinstance(found, MemberAgents):
        return found.make(instance)
    if not makes_agents(found):
        return found
    first = next(iter(inspect.signature(found).parameters.values()), None)
    wanted = first and (first.name == "instance" or first.default is first.empty)
    return found(instance) if wanted else found()


def _observer_for(player: Any, family: Family, mask_discard: bool, may_idle: bool) -> Observer:
    if isinstance(player, batch.BatchPolicy):
        return player.observer(family, mask_discard, may_idle)
    if batch.is_model(player):
        return batch.observer_of(player, family, mask_discard, may_idle)
    if callable(getattr(player, "act", player)) or callable(player):
        return Observer(family, mask_discard=mask_discard, may_idle=may_idle)
    raise ValueError(
        f"Cannot play a {type(player).__name__}. An agent is a function of one observation, an "
        "object with act(obs), a BatchPolicy, or a Stable-Baselines3 model."
    )


class Adapter(Agent):
    """A user's policy, `owner`, which is shown observations and not turns.

    Attributes:
        observer: What it is shown. Its actions are those of that env, padding included.
        batched: Whether it answers many observations at once. If not, it may keep a state of its
            own, so it is shown one whole episode after another, in `env`.
        plays_all: Whether one batch may hold episodes of several members.
        recurrent: Whether it has been seen to hand a state from step to step.
    """

    threaded = False

    def __init__(
        self, owner: Any, observer: Observer, member: int, plays_all: bool, env: Any
    ) -> None:
        super().__init__(observer.family[member])
        self.owner, self.observer, self.member = owner, observer, member
        self.batched, self.plays_all, self.recurrent = True, False, False
        if observer.observe:
            self.memory_size = flatdim(observer.inner_space) // 8
        self._policy: Callable[..., Any]  # (observations, state) to (answer, state), if batched
        if isinstance(owner, batch.BatchPolicy):
            self._policy, self.kind, self.plays_all = owner.respond, "randomized", plays_all
        elif batch.is_model(owner):
            self._policy = batch.responder(owner, self.instance, observer)
        else:
            self._policy = owner.act if callable(getattr(owner, "act", None)) else owner
            self.batched, self.env = False, env()
        if "history" in observer.observe:
            self.kind = "history"

    def ask(self, observation: Observation) -> int:
        """The action of a policy that is not batched."""
        if self.observer.mask_discard:
            observation["action_mask"] = without_discard(observation["action_mask"])
        return checked_action(self._call(observation), self.observer.m)

    def answer(self, observations: Observation, rows: int, state: Any = None) -> tuple[Any, Any]:
        """An action or the actions' probabilities for each row, and the policy's next state."""
        if not self.batched:
            each = ({key: value[r] for key, value in observations.items()} for r in range(rows))
            return np.array([self.ask(one) for one in each], np.int64), None
        answer, state = self._call(observations, state)
        self.recurrent |= state is not None
        return batch.checked_answer(answer, rows, self.observer.m), state

    def choose(self, turn: Turn) -> np.ndarray:
        answer, _ = self.answer(turn.observations(self.observer, self.member), len(turn))
        return batch.chosen_actions(answer, turn.noise) if answer.ndim > 1 else answer

    def chances(self, turn: Turn) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        answer, _ = self.answer(turn.observations(self.observer, self.member), len(turn))
        if answer.ndim == 1:
            return np.arange(len(turn)), answer, np.ones(len(turn))
        rows, actions = map(np.ascontiguousarray, answer.nonzero())
        return rows, actions, answer[rows, actions]

    def _call(self, observation: Observation, *state: Any) -> Any:
        """Ask the user's code. If it fails, it most likely expected other observations."""
        try:
            return self._policy(observation, *state)
        except Exception as error:
            keys = ", ".join(f"{key} {np.shape(value)}" for key, value in observation.items())
            note = f"The agent was given {keys}."
            if self.observer.may_idle:
                note += f" Type {self.observer.n} is a step with no arrival."
            error.add_note(
                f"{note} For a batch or another layout, pass "
                "obm_gym.BatchPolicy(function, like=env), with an env of this size."
            )
            raise


def difference(made_for: Instance, other: Instance) -> str:
    """What sets two instances apart, such as "its horizon (9, not 12) and probabilities"."""
    found = []
    for name, attribute in (("types", "n_impressions"), ("ads", "n_ads"), ("horizon", "horizon")):
        if (own := getattr(other, attribute)) != (expected := getattr(made_for, attribute)):
            found.append(f"{name} ({own:,}, not {expected:,})")
    if made_for.weights.shape == other.weights.shape:
        if (made_for.weights.sign() != other.weights.sign()).nnz:
            found.append("edges")
        elif not np.array_equal(made_for.edge_weights, other.edge_weights):
            found.append("weights")
        for name in ("capacities", "budgets"):
            if not np.array_equal(getattr(made_for, name), getattr(other, name)):
                found.append(name)
        first, second = made_for.law.periods, other.law.periods
        if first.shape != second.shape or (first != second).nnz:
            found.append("probabilities")
    return "its " + " and ".join(found or ["settings"])


def other_instance(made_for: Instance, other: Instance) -> ValueError:
    """The refusal of an agent that was made for another instance."""
    what = difference(made_for, other)
    advice = f" {_WRONG_FORECAST}" if "probabilities" in what else ""
    return ValueError(
        f"The agent was made for another instance. This one, {other.name!r}, differs in {what}. "
        f"Make or load the agent for this instance.{advice}"
    )


class Origins:
    """The instances that an agent was made for, which decide where else it may be moved."""

    def __init__(self, instances: Iterable[Instance], reads_forecast: bool = True) -> None:
        self._by_fingerprint = {each.fingerprint: each for each in instances}
        self._by_graph = defaultdict(list)
        for each in self._by_fingerprint.values() if reads_forecast else ():
            self._by_graph[_graph_key(each)].append(each)
        self._warned = False

    def check_move(self, member: Instance) -> None:
        """Refuse a member in which only the forecast has changed, and warn once of any other."""
        if member.fingerprint in self._by_fingerprint:
            return
        # An agent that was made for several forecasts of one graph is meant to take another.
        if len(twins := self._by_graph[_graph_key(member)]) == 1:
            raise other_instance(twins[0], member)
        if not self._warned:
            self._warned = True
            warnings.warn(
                f"The agent was made for other instances than {member.name!r}. It is made again "
                "for each that it plays, and so is told their probabilities. To ask for that, "
                "pass make_agent(name, family), load_agent(path, family) or agent.for_instance. "
                f"{_WRONG_FORECAST}",
                stacklevel=2,
            )


def _graph_key(instance: Instance) -> int:
    """A hash of everything but the probabilities."""
    graph = (instance.indptr, instance.edge_ads, instance.edge_weights)
    arrays = (*graph, instance.capacities, instance.budgets)
    return hash((instance.horizon, *(b"" if each is None else each.tobytes() for each in arrays)))
