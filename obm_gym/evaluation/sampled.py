"""Scoring by simulation: an agent plays batches of episodes, all in step."""

import time
import warnings
from collections.abc import Iterator
from functools import partial
from operator import add
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from obm_gym.compiled import check_interrupt, spans, thread_map
from obm_gym.core import Episodes, Problem, Sequences, State, start
from obm_gym.core.keys import coin_key, episode_keys, step_noise
from obm_gym.core.step import INVALID, NO_EDGE, Outcome, edge_totals, legal_masks, step
from obm_gym.intervals import Evaluation, sampled
from obm_gym.policies.adapters import Adapter, Agents
from obm_gym.policies.agent import Agent, retally, tally_of
from obm_gym.policies.batch import chosen_actions
from obm_gym.policies.snapshot import is_ours
from obm_gym.policies.turn import Turn
from obm_gym.progress import map_members

CHECKED_EPISODES = 32  # of a user's `play`, in each batch
# `Agent.play` follows the problem's rules by itself, so it is asked only under rules that it knows.
SHORTCUT_SUPPORTS = {"capacities", "budgets", "periods"}
BATCH_CELLS = 1_500_000  # episodes x (ads + tallies + steps) in a batch
FEWEST_IN_BATCH, MOST_IN_BATCH = 16, 2048
SLOW_SECONDS = 20  # for all the episodes of a function
FREE = -1  # in place of a forced action


class Batch(NamedTuple):
    """Episodes that are ready to play."""

    arrivals: Sequences
    members: np.ndarray  # positions in `problem`
    keys: np.ndarray
    noise: np.ndarray  # the agent's own chance
    problem: Problem

    @classmethod
    def of(cls, agent: Agent, episodes: Episodes) -> "Batch":
        """Episodes of the agent's instance, or for an adapter, of any members of its family."""
        noise = noise_of(agent, episodes)
        (types, lengths), members = episodes.draw(), np.zeros_like(episodes.members)
        problem = agent.instance.problem
        if isinstance(agent, Adapter) and not agent.observer.family.single:
            problem, members = episodes.family.problem, episodes.members
        elif episodes.family.padded:  # "no arrival" has the member's own number
            types = np.minimum(types, problem.n_types)
        return cls(Sequences(types, lengths), members, episodes.keys(), noise, problem)

    def take(self, rows: Any) -> "Batch":
        arrivals = Sequences(*(array[rows] for array in self.arrivals))
        return Batch(arrivals, self.members[rows], self.keys[rows], self.noise[rows], self.problem)

    def start(self) -> State:
        return start(self.problem, self.members, self.keys, self.arrivals.lengths)


def noise_of(agent: Agent, episodes: Episodes) -> np.ndarray:
    """The key to the agent's own chance in each episode."""
    return episode_keys(coin_key(episodes.key, agent.seed), episodes.numbers)


class Played(NamedTuple):
    """What came of a batch."""

    edges: np.ndarray  # (episodes, steps) the edge of the batch's problem that matched, or NO_EDGE
    invalid_actions: int
    actions: Any = None  # (episodes, steps) what the agent chose, unless it took its shortcut


def play(agent: Agent, batch: Batch, forced: Any = None) -> Played:
    """Whole episodes, by the quickest way that is right for the agent.

    `forced` has, for each episode and step, an action to play in place of the agent's, or FREE.
    """
    if isinstance(agent, Adapter) and not agent.batched:
        return _play_one_by_one(agent, batch, forced)
    if isinstance(agent, Adapter) or forced is not None:
        return _play_in_step(agent, batch, forced)
    instance, (types, lengths) = agent.instance, batch.arrivals
    if (lengths == instance.horizon).all() and SHORTCUT_SUPPORTS.issuperset(instance.extensions):
        edges = agent.play(types, batch.noise) if is_ours(agent) else _checked_play(agent, batch)
        if edges is not None:
            return Played(edges, 0)
    played = _play_in_step(agent, batch)
    if not is_ours(agent):  # it may have written to the state
        _check_legal(batch, played.edges)
    return played


def play_rows(
    agent: Agent, batch: Batch, rows: np.ndarray, forced: Any = None, keep: bool = True
) -> tuple[np.ndarray, np.ndarray]:
    """The reward of each of those rows of a large batch, and if `keep`, what the agent chose.

    `forced` gives `play` its forced actions, from a slice of `rows`.
    """
    steps = batch.arrivals.types.shape[1]
    rewards, actions = np.empty(len(rows)), np.empty((len(rows) * keep, steps), np.int64)

    def run(span: range) -> None:
        own = slice(span.start, span.stop)
        script = forced(own) if forced else np.full((len(span), steps), FREE)
        played = play(agent, batch.take(rows[own]), script)
        rewards[own] = edge_totals(played.edges, batch.problem.weights, False)[0]
        if keep:
            actions[own] = played.actions

    list(thread_map(run, spans(len(rows), batch_size(agent, steps)), "episodes", agent.threaded))
    return rewards, actions


def replay(batch: Batch, state: State, actions: np.ndarray) -> Iterator[Outcome]:
    """Play (episodes, steps) actions from the batch's start, `state`, which changes in place."""
    for at in range(actions.shape[1]):
        state.impressions[:] = batch.arrivals.types[:, at]
        yield step(batch.problem, state, actions[:, at])


def _play_in_step(agent: Agent, batch: Batch, forced: Any = None) -> Played:
    problem, state, (types, lengths) = batch.problem, batch.start(), batch.arrivals
    memory, (tally, tallies) = agent.begin(batch.noise), tally_of(agent, state)
    if isinstance(agent, Adapter):
        state = state._replace(history=agent.observer.new_history(len(types)))
    results, edges = np.empty(types.T.shape, np.int8), np.empty(types.T.shape, np.int64)
    chosen, shortest = None if forced is None else np.empty_like(forced), lengths.min()
    for at in range(len(edges)):
        check_interrupt()
        # An episode that is over keeps its last arrival, and its action is ignored.
        np.copyto(state.impressions, types[:, at], where=True if at < shortest else at < lengths)
        if isinstance(agent, Adapter):
            shown = agent.observer.show(state, legal_masks(problem, state))
            answer, memory = agent.answer(shown, len(types), memory)
            actions = chosen_actions(answer, step_noise(batch.noise, at))
        else:
            left = max(agent.instance.horizon - at, 1)
            in_hand = state.impressions.copy()
            turn = Turn(agent.instance, in_hand, state.available, left, state.stock)
            turn.memory, turn.tallies = memory, tallies
            if agent.kind != "deterministic":
                turn.noise = step_noise(batch.noise, at)
            actions, memory = agent.choose(turn), turn.memory
        if chosen is not None:
            chosen[:, at] = actions
            actions = np.where(forced[:, at] == FREE, actions, forced[:, at])
        results[at], edges[at], _ = step(problem, state, actions)
        if tally:
            retally(problem, state, edges[at], tally, tallies)
    return Played(np.ascontiguousarray(edges.T), int(np.count_nonzero(results == INVALID)), chosen)


def _play_one_by_one(agent: Adapter, batch: Batch, forced: Any) -> Played:
    """Each episode from start to end, through the env itself."""
    env, problem, invalid = agent.env, batch.problem, 0
    edges = np.full(batch.arrivals.types.shape, NO_EDGE)
    chosen = np.full_like(edges, agent.observer.m)
    for row, (types, length) in enumerate(zip(*batch.arrivals, strict=True)):
        member = int(batch.members[row])
        observation, _ = env._begin(member, batch.keys[row], types[:length])
        for at in range(length):
            action = chosen[row, at] = agent.ask(observation)
            if forced is not None and forced[row, at] != FREE:
                action = forced[row, at]
            observation, *_, info = env.step(action)
            invalid += info["invalid_action"]
        first = problem.indptr[member * (problem.n_types + 1)]  # the member's edge 0
        edges[row, list(env.matches)] = [first + edge for edge in env.matches.values()]
    return Played(edges, invalid, chosen)


def _checked_play(agent: Agent, batch: Batch) -> np.ndarray | None:
    """A user's `play`. It sees whole episodes, so some are played again without their future."""
    types, noise = batch.arrivals.types, batch.noise
    if (answer := agent.play(types.copy(), noise.copy())) is None:
        return None
    edges = np.asarray(answer)
    if edges.shape != types.shape or edges.dtype.kind not in "iu":
        raise ValueError(
            f"`play` must give an edge's number, or -1, for each arrival: shape {types.shape}, "
            f"not {edges.dtype} in shape {edges.shape}."
        )
    edges = np.ascontiguousarray(edges, np.int64)
    _check_legal(batch, edges)
    few, horizon = slice(CHECKED_EPISODES), types.shape[1]
    try:
        agree = np.array_equal(_play_in_step(agent, batch.take(few)).edges, edges[few])
    except NotImplementedError:  # `play` is its only rule, so change the future and ask again
        known = np.arange(horizon) <= np.arange(len(edges))[:, None] % horizon
        again = agent.play(np.where(known, types, np.roll(types, 1, axis=0)), noise.copy())
        agree = np.array_equal(np.asarray(again)[known], edges[known])
    if not agree:
        raise ValueError(
            "The agent's `play` takes other edges than it does one arrival at a time. It must "
            "agree with `scores`, and must not look at later arrivals."
        )
    return edges


def _check_legal(batch: Batch, edges: np.ndarray) -> None:
    """Refuse whole episodes of edges that the env would not have allowed."""
    ads = np.append(batch.problem.ads, batch.problem.available.shape[1])  # NO_EDGE discards
    actions = ads[np.where((edges >= 0) & (edges < len(ads)), edges, NO_EDGE)]
    for at, outcome in enumerate(replay(batch, batch.start(), actions)):
        if len(rows := np.flatnonzero(outcome.edges != edges[:, at])):
            raise ValueError(
                f"At step {at}, the agent took edge {edges[rows[0], at]}, which is not a legal "
                f"edge of type {batch.arrivals.types[rows[0], at]}. Mend its `play`, and do not "
                "write to a turn's arrays."
            )


def sample(agents: Agents, episodes: Episodes) -> Evaluation:
    """Play the episodes. The result does not depend on the batches or the threads."""
    family, rewards, parts = episodes.family, np.empty(episodes.count), episodes.split()
    made = {0: agents(int(parts[0].members[0]))}
    if getattr(made[0], "plays_all", False):
        parts = [episodes]  # each member alone may have too few episodes to fill a batch
    totals: list[Any] = [0, 0, 0]  # of what `_play_batch` returns

    def play_part(position: int) -> None:
        part, started = parts[position], time.monotonic()
        agent = made.pop(position, None) or agents(int(part.members[0]))
        batches = spans(part.count, batch_size(agent, int(part.source.lengths.max())))
        run = partial(_play_batch, agent, part, rewards)
        threaded = agent.threaded and part.source.threaded
        for k, more in enumerate(thread_map(run, batches, "episodes", threaded)):
            totals[:] = map(add, totals, more)
            if k == 0 and position == min(1, len(parts) - 1):  # a family's first may have compiled
                hint_if_slow(agent, (time.monotonic() - started) * len(batches) * len(parts))

    map_members(play_part, range(len(parts)))
    invalid, matches, squares = totals
    return Evaluation(
        mean=float(rewards.mean()),
        exact=False,
        invalid_actions=invalid,
        z=matches / episodes.count,
        _z_squares=squares / episodes.count if family.single and family.supply else None,
        **sampled(rewards, episodes),
    )


def _play_batch(agent: Agent, episodes: Episodes, rewards: np.ndarray, span: range) -> tuple:
    """Write the rewards. Return the invalid actions, and by edge the matches and their squares.

    The last two are not kept for a family.
    """
    batch, by_edge = Batch.of(agent, episodes[span]), episodes.family.single
    (edges, invalid, _), problem = play(agent, batch), batch.problem
    rewards[episodes[span].numbers], matches = edge_totals(edges, problem.weights, by_edge)
    if not (by_edge and problem.supply):
        return invalid, matches, 0
    entries = np.ones(edges.size), edges.ravel() + 1, edges.shape[1] * np.arange(len(edges) + 1)
    uses = sparse.csr_array(entries, (len(edges), len(matches) + 1))  # column 0 is NO_EDGE
    return invalid, matches, (uses * uses).sum(axis=0)[1:]


def batch_size(agent: Agent, steps: int) -> int:
    """How many episodes of that many steps to play at once."""
    if not getattr(agent, "batched", True):
        return max(1, 5_000 // steps)
    tallies = 0 if agent.tally is None else agent.tally.shape[1]
    return episodes_in_batch(agent.instance.n_ads + agent.memory_size + tallies, steps)


def episodes_in_batch(width: int, horizon: int) -> int:
    """The same, from the cells of state in an episode."""
    # Each step has a fixed cost, which a long episode pays many times.
    fewest = int(np.clip(BATCH_CELLS // (8 * width), FEWEST_IN_BATCH, 256))
    size = min(max(BATCH_CELLS // (width + horizon), fewest), MOST_IN_BATCH)
    return max(1, min(size, 5 * BATCH_CELLS // (width + horizon)))  # unless those few are huge


def hint_if_slow(agent: Agent, seconds: float) -> None:
    """Point to `BatchPolicy`, if a function of one observation will take this long."""
    if seconds > SLOW_SECONDS and not getattr(agent, "batched", True):
        warnings.warn(
            "This agent is asked about one observation at a time, which is slow. If it can take a "
            "batch of them, as a neural network can, pass obm_gym.BatchPolicy(function).",
            stacklevel=2,
        )
