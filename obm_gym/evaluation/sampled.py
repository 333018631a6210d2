"""Scoring by simulation: an agent plays batches of episodes, all in step."""

import time
import warnings
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from obm_gym.compiled import check_interrupt, helper, kernel, spans, thread_map
from obm_gym.core import Episodes, Problem, Sequences, State, start
from obm_gym.core.keys import coin_key, episode_keys, step_noise
from obm_gym.core.step import INVALID, NO_EDGE, Outcome, edge_totals, legal_masks, step, step_row
from obm_gym.intervals import Evaluation, sampled
from obm_gym.policies.adapters import Adapter, Agents
from obm_gym.policies.agent import Agent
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
        noise = episode_keys(coin_key(episodes.key, agent.seed), episodes.numbers)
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


class Played(NamedTuple):
    """What came of a batch."""

    edges: np.ndarray  # (episodes, steps) the edge of the batch's problem that matched, or NO_EDGE
    invalid_actions: int


class Rollout:
    """An agent part of the way through a batch. Call `choose` and `advance` in turn."""

    def __init__(self, agent: Agent, batch: Batch) -> None:
        self.agent, self.batch, self.state, self.step = agent, batch, batch.start(), 0
        self.memory = agent.begin(batch.noise)
        if isinstance(agent, Adapter):
            self.state = self.state._replace(history=agent.observer.new_history(len(batch.keys)))
        self._shortest = batch.arrivals.lengths.min()
        self._tallies, self._tally = np.empty((len(batch.keys), 0)), None
        if agent.tally is not None:
            tally, state = 1.0 * sparse.csr_array(agent.tally), self.state
            by_stock = bool(agent.tally_stock) and state.stock is not None
            counted = state.stock if by_stock else state.available
            self._tallies = np.tile(np.asarray(counted[0] @ tally, np.float64), (len(counted), 1))
            indices = (tally.indptr.astype(np.int64), tally.indices.astype(np.int64))
            costs = batch.problem.supply.costs if by_stock else np.empty(0, np.int64)  # type: ignore[union-attr]
            self._tally = _Tally(*indices, tally.data, costs)

    def choose(self) -> np.ndarray:
        """Put the next arrivals in hand, and return the agent's actions."""
        agent, state, (types, lengths) = self.agent, self.state, self.batch.arrivals
        if self.step < self._shortest:
            state.impressions[:] = types[:, self.step]
        else:  # an episode that is over repeats its last arrival, and its action is ignored
            state.impressions[:] = types[np.arange(len(types)), np.minimum(self.step, lengths - 1)]
        if isinstance(agent, Adapter):
            shown = agent.observer.show(state, legal_masks(self.batch.problem, state))
            answer, self.memory = agent.answer(shown, len(types), self.memory)
            return chosen_actions(answer, step_noise(self.batch.noise, self.step))
        left = max(agent.instance.horizon - self.step, 1)
        turn = Turn(agent.instance, state.impressions.copy(), state.available, left, state.stock)
        turn.memory, turn.tallies = self.memory, self._tallies
        if agent.kind != "deterministic":
            turn.noise = step_noise(self.batch.noise, self.step)
        actions = agent.choose(turn)
        self.memory = turn.memory
        return actions

    def advance(self, actions: np.ndarray) -> Outcome:
        """Play those actions."""
        check_interrupt()
        outcome = step(self.batch.problem, self.state, actions)
        if self._tally:
            _retally(self.batch.problem, self.state, outcome.edges, self._tally, self._tallies)
        self.step += 1
        return outcome


def play(agent: Agent, batch: Batch) -> Played:
    """Whole episodes, by the quickest way that is right for the agent."""
    if isinstance(agent, Adapter):
        return _play_in_step(agent, batch) if agent.batched else _play_one_by_one(agent, batch)
    instance, (types, lengths) = agent.instance, batch.arrivals
    if (lengths == instance.horizon).all() and SHORTCUT_SUPPORTS.issuperset(instance.extensions):
        edges = agent.play(types, batch.noise) if is_ours(agent) else _checked_play(agent, batch)
        if edges is not None:
            return Played(edges, 0)
    played = _play_in_step(agent, batch)
    if not is_ours(agent):  # it may have written to the state
        _check_legal(batch, played.edges)
    return played


def _play_in_step(agent: Agent, batch: Batch) -> Played:
    rollout, shape = Rollout(agent, batch), batch.arrivals.types.shape[::-1]
    results, edges = np.empty(shape, np.int8), np.empty(shape, np.int64)
    for at in range(len(edges)):
        results[at], edges[at], _ = rollout.advance(rollout.choose())
    return Played(np.ascontiguousarray(edges.T), int(np.count_nonzero(results == INVALID)))


def _play_one_by_one(agent: Adapter, batch: Batch) -> Played:
    """Each episode from start to end, through the env itself."""
    env, problem, invalid = agent.env, batch.problem, 0
    edges = np.full(batch.arrivals.types.shape, NO_EDGE)
    for row, (types, length) in enumerate(zip(*batch.arrivals, strict=True)):
        member = int(batch.members[row])
        observation, _ = env._begin(member, batch.keys[row], types[:length])
        for _ in range(length):
            observation, *_, info = env.step(agent.ask(observation))
            invalid += info["invalid_action"]
        first = problem.indptr[member * (problem.n_types + 1)]  # the member's edge 0
        edges[row, list(env.matches)] = [first + edge for edge in env.matches.values()]
    return Played(edges, invalid)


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
    row, at = _first_illegal(batch.problem, batch.start(), batch.arrivals.types, edges)
    if row >= 0:
        raise ValueError(
            f"At step {at}, the agent took edge {edges[row, at]}, which is not a legal edge of "
            f"type {batch.arrivals.types[row, at]}. Mend its `play`, and do not write to a turn's "
            "arrays."
        )


@helper
def _first_illegal(problem: Problem, state: State, types: Any, edges: Any) -> tuple[int, int]:
    discard = state.available.shape[1]
    for row in range(len(edges)):
        for at in range(edges.shape[1]):
            edge, state.impressions[row] = edges[row, at], types[row, at]
            action = problem.ads[edge] if 0 <= edge < len(problem.ads) else discard
            if step_row(problem, state, row, action)[1] != edge:
                return row, at
    return -1, -1


class _Tally(NamedTuple):
    """`Agent.tally` by rows, and the edges' costs if it counts stock and not available ads."""

    indptr: np.ndarray
    columns: np.ndarray
    amounts: np.ndarray
    costs: np.ndarray


@helper
def _retally(problem: Problem, state: State, edges: Any, tally: _Tally, tallies: Any) -> None:
    """Take each match's cost, or its ad if that is now used up, out of the tallies."""
    for row in range(len(edges)):
        if edges[row] != NO_EDGE:
            ad = problem.ads[edges[row]]
            gone = tally.costs[edges[row]] if len(tally.costs) else 1 - state.available[row, ad]
            for k in range(tally.indptr[ad], tally.indptr[ad + 1] if gone else 0):
                tallies[row, tally.columns[k]] -= gone * tally.amounts[k]


class _Totals(NamedTuple):
    """Sums over episodes. The last two are by edge, and are not kept for a family."""

    invalid_actions: Any = 0
    matches: Any = 0
    squares: Any = 0  # of each episode's matches


def sample(agents: Agents, episodes: Episodes) -> Evaluation:
    """Play the episodes. The result does not depend on the batches or the threads."""
    family, rewards, totals = episodes.family, np.empty(episodes.count), _Totals()
    parts = episodes.split()
    made = {0: agents(int(parts[0].members[0]))}
    if getattr(made[0], "plays_all", False):
        parts = [episodes]  # each member alone may have too few episodes to fill a batch

    def play_part(position: int) -> None:
        nonlocal totals
        part, started = parts[position], time.monotonic()
        agent = made.pop(position, None) or agents(int(part.members[0]))
        rewards[part.numbers], totals = _play_all(agent, part, totals)
        if position == 1:  # the first may have compiled
            hint_if_slow(agent, (time.monotonic() - started) * len(parts))

    map_members(play_part, range(len(parts)))
    repeats = family.single and family.supply
    return Evaluation(
        mean=float(rewards.mean()),
        exact=False,
        invalid_actions=totals.invalid_actions,
        z=totals.matches / episodes.count,
        _z_squares=totals.squares / episodes.count if repeats else None,
        **sampled(rewards, episodes),
    )


def _play_all(agent: Agent, episodes: Episodes, totals: _Totals) -> tuple[np.ndarray, _Totals]:
    """Each episode's reward, and `totals` with these episodes added."""

    def run(span: range) -> tuple[np.ndarray, _Totals]:
        batch = Batch.of(agent, episodes[span])
        (edges, invalid), problem = play(agent, batch), batch.problem
        rewards, matches = edge_totals(edges, problem.weights, by_edge := episodes.family.single)
        squares = _squared_matches(edges, len(matches)) if by_edge and problem.supply else 0
        return rewards, _Totals(invalid, matches, squares)

    batches = spans(episodes.count, batch_size(agent, int(episodes.source.lengths.max())))
    rewards, started = [], time.monotonic()
    threaded = agent.threaded and episodes.source.threaded
    for own, more in thread_map(run, batches, "episodes", threaded):
        rewards.append(own)
        totals = _Totals(*(a + b for a, b in zip(totals, more, strict=True)))
        if len(rewards) == 1:
            hint_if_slow(agent, (time.monotonic() - started) * len(batches))
    return np.concatenate(rewards), totals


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


@kernel
def _squared_matches(edges: np.ndarray, n_edges: int) -> np.ndarray:
    """For each edge, the sum over episodes of the square of its matches."""
    squares, uses = np.zeros(n_edges), np.zeros(n_edges)
    for episode in edges:
        for edge in episode:
            if edge >= 0:
                squares[edge] += 2 * uses[edge] + 1
                uses[edge] += 1
        for edge in episode:
            if edge >= 0:
                uses[edge] = 0
    return squares
