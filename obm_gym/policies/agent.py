"""The base of agents that `evaluate` can run quickly, and exactly where that makes sense."""

import math
from collections.abc import Mapping
from typing import Any, Literal, NamedTuple

import numpy as np
from scipy import sparse

from obm_gym.compiled import helper, kernel
from obm_gym.core import Instance, Problem, State
from obm_gym.core.step import NO_EDGE
from obm_gym.errors import whole_number
from obm_gym.policies.turn import Turn, read_turns, without_padding
from obm_gym.readers.loading import InstanceLike, load_instance

Kind = Literal["deterministic", "randomized", "history"]


class Agent:
    """A policy written as one rule, `scores`, which rates the options of a `Turn`.

    `kind` says how the scores are read:

    - "deterministic": the highest score wins, with near ties going to the lowest ad. If it is
      negative, the arrival is discarded, unless `may_discard` is false.
    - "randomized": an option is drawn in proportion to its score. If all are 0, it is discarded.
    - "history": as "deterministic", but the scores may depend on `turn.memory`, so the agent has
      no exact value.

    `scores` must change nothing but `turn.memory`: threads may share the agent.

    Args:
        instance: The problem that the agent plays.
        seed: Drives the agent's own chance, never the arrivals.

    Attributes:
        kind: How the scores are read.
        tolerance: Scores this close are tied.
        may_discard: Whether a negative best score means discard.
        tally: An (m, k) matrix. `turn.tallies` is then kept equal to `turn.available @ tally`.
        tally_stock: Tally `turn.stock` in place of `turn.available`, where there is one.
        memory_size: The numbers in an episode's memory, if far more than m. It sizes the batches.
        threaded: Whether `evaluate` may call the agent from several threads at once.
    """

    kind: Kind = "deterministic"
    tolerance: float = 0.0
    may_discard: bool = True
    tally: sparse.csr_array | None = None
    tally_stock: bool = False
    memory_size: int = 0
    threaded: bool = True

    def __init__(self, instance: InstanceLike, seed: int = 0) -> None:
        self.instance: Instance = load_instance(instance)
        self.seed = whole_number("The seed", seed)
        self._rng = np.random.default_rng([self.seed, 1])
        self._memory: Any = None

    def scores(self, turn: Turn) -> np.ndarray:
        """One score for each option of `turn`."""
        raise NotImplementedError(f"{type(self).__name__} must define scores(turn).")

    def begin(self, noise: np.ndarray) -> Any:
        """The memory of new episodes: an array with a row for each uint64 of random `noise`."""
        return None

    def play(self, arrivals: np.ndarray, noise: np.ndarray) -> np.ndarray | None:
        """An optional shortcut for whole episodes: the (episodes, T) edges taken, -1 for none.

        It must agree with `scores`, given the `noise` that `begin` would get. `evaluate` checks
        that on some episodes, and that every edge is legal on all.
        """
        return None

    def for_instance(self, instance: Instance) -> "Agent":
        """The same policy, told of another instance. Define it, and `evaluate` takes families."""
        raise ValueError(
            f"This {type(self).__name__} was made for one instance. For a family, pass "
            "make_agent(name, family), or a class or function that makes an agent from `instance`."
        )

    def choose(self, turn: Turn) -> np.ndarray:
        """The action of each row: an ad, or m to discard."""
        scores, discard = self._scores(turn), self.instance.n_ads
        if self.kind == "randomized":
            return np.append(turn.ads, discard)[draw_options(turn.offsets, scores, turn.noise)]
        options = (turn.offsets, turn.ads, discard, scores, float(self.tolerance))
        actions = _best(*options, bool(self.may_discard))
        if turn.may_discard is None:
            return actions
        return np.where(turn.may_discard, actions, _best(*options, False))

    def chances(self, turn: Turn) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Every (row, action) that may be chosen, and its probability."""
        if self.kind != "randomized":
            return np.arange(len(turn)), self.choose(turn), np.ones(len(turn))
        scores = self._scores(turn)
        totals = np.bincount(turn.rows, scores, len(turn))
        live, idle = np.flatnonzero(scores), np.flatnonzero(totals == 0)
        return (
            np.concatenate([turn.rows[live], idle]),
            np.concatenate([turn.ads[live], np.full(len(idle), self.instance.n_ads)]),
            np.concatenate([scores[live] / totals[turn.rows[live]], np.ones(len(idle))]),
        )

    def _scores(self, turn: Turn) -> np.ndarray:
        scores = np.ascontiguousarray(self.scores(turn), np.float64)
        if scores.shape != turn.ads.shape:
            raise ValueError(f"Give one score per option: {len(turn.ads)}, not {scores.shape}.")
        least = scores[scores.argmin()] if len(scores) else 0.0  # NaN if any is; quicker than `min`
        are_odds = self.kind == "randomized" and len(scores)
        if math.isnan(least) or (are_odds and (least < 0 or scores[scores.argmax()] > 1e300)):
            raise ValueError(
                "A score is NaN, or a randomized agent's is negative or infinite. Mend `scores`."
            )
        return scores

    def turn(
        self,
        impressions: np.ndarray,
        available: np.ndarray,
        steps_left: int,
        stock: np.ndarray | None = None,
    ) -> Turn:
        """A turn with this agent's tallies."""
        return self.tallied(Turn(self.instance, impressions, available, steps_left, stock))

    def tallied(self, turn: Turn) -> Turn:
        """`turn`, given this agent's tallies."""
        if self.tally is not None:
            counted = turn.stock if self.tally_stock and turn.stock is not None else turn.available
            turn.tallies = np.ascontiguousarray(counted @ self.tally, np.float64)
        return turn

    def act(self, observation: Mapping[str, Any]) -> Any:
        """Choose for one of the env's observations, or for a batch.

        It takes only what `action_mask` offers. If that rules out the discard, the agent takes its
        best ad, or the heaviest if it has no preference.

        An agent with memory follows one episode per row, and starts anew when `time_left` is 1.

        Args:
            observation: The dictionary of `OBM-v0`.

        Returns:
            An int, or an array with an action for each row.
        """
        observation, discard = without_padding(self.instance, observation)
        turns, steps, single = read_turns(self.instance, observation)
        actions = np.full(len(steps), self.instance.n_ads)
        if self.kind == "history":
            self._refresh_memory(steps == self.instance.horizon)
        for rows, turn in turns:
            if self.kind != "deterministic":
                turn.noise = self._noise(len(rows))
            turn.memory = None if self._memory is None else self._memory[rows]
            actions[rows] = _offered(turn, self.choose(self.tallied(turn)))
            if self._memory is not None:
                self._memory[rows] = turn.memory
        actions[actions == self.instance.n_ads] = discard
        return int(actions[0]) if single else actions

    def _refresh_memory(self, starting: np.ndarray) -> None:
        if self._memory is None or len(self._memory) != len(starting):
            self._memory = self.begin(self._noise(len(starting)))
        elif starting.any():
            self._memory[starting] = self.begin(self._noise(int(starting.sum())))

    def _noise(self, count: int) -> np.ndarray:
        return self._rng.bit_generator.random_raw(count)

    def __call__(self, observation: Mapping[str, Any]) -> Any:
        return self.act(observation)


def _offered(turn: Turn, actions: np.ndarray) -> np.ndarray:
    """`actions`, with the heaviest option in place of any that a mask has ruled out."""
    if turn.may_discard is None:
        return actions
    discard = turn.instance.n_ads
    allowed = (actions == discard) & turn.may_discard
    allowed[turn.rows[turn.ads == actions[turn.rows]]] = True
    heaviest = _best(turn.offsets, turn.ads, discard, turn.weights, 0.0, False)
    return np.where(allowed, actions, heaviest)


@kernel
def _best(
    offsets: Any, ads: Any, discard: int, scores: Any, tolerance: float, may_discard: bool
) -> np.ndarray:
    actions = np.empty(len(offsets) - 1, np.int64)
    for row in range(len(actions)):
        top, actions[row] = -np.inf, discard
        for k in range(offsets[row], offsets[row + 1]):
            top = scores[k] if scores[k] > top else top
        if offsets[row] < offsets[row + 1] and (top >= -tolerance or not may_discard):
            k = offsets[row]
            while scores[k] < top - tolerance:
                k += 1
            actions[row] = ads[k]
    return actions


@kernel
def draw_options(offsets: np.ndarray, scores: np.ndarray, noise: np.ndarray) -> np.ndarray:
    picks = np.empty(len(offsets) - 1, np.int64)
    for row in range(len(picks)):
        rest, picks[row] = 0.0, -1
        for k in range(offsets[row], offsets[row + 1]):
            rest += scores[k]
        rest *= np.int64(noise[row] >> np.uint64(12)) * 2.0**-52
        for k in range(offsets[row], offsets[row + 1]):
            if scores[k] > 0 and rest >= 0:
                picks[row], rest = k, rest - scores[k]
    return picks


class Tally(NamedTuple):
    """`Agent.tally` by rows, and the edges' costs if it counts stock and not available ads."""

    indptr: np.ndarray
    columns: np.ndarray
    amounts: np.ndarray
    costs: np.ndarray


def tally_of(agent: Agent, state: State) -> tuple[Tally | None, np.ndarray]:
    """The agent's tally, if it has one, and the tallies of new episodes."""
    if agent.tally is None:
        return None, np.empty((len(state.steps), 0))
    tally, supply = 1.0 * sparse.csr_array(agent.tally), agent.instance.supply
    counted, costs = state.available, np.empty(0, np.int64)
    if agent.tally_stock and supply:
        counted, costs = state.stock, supply.costs
    indices = (tally.indptr.astype(np.int64), tally.indices.astype(np.int64))
    first = np.asarray(counted[0] @ tally, np.float64)
    return Tally(*indices, tally.data, costs), np.tile(first, (len(counted), 1))


@helper
def retally(problem: Problem, state: State, edges: Any, tally: Tally, tallies: Any) -> None:
    """Take each match's cost, or its ad if that is now used up, out of the tallies."""
    for row in range(len(edges)):
        if edges[row] != NO_EDGE:
            ad = problem.ads[edges[row]]
            gone = tally.costs[edges[row]] if len(tally.costs) else 1 - state.available[row, ad]
            for k in range(tally.indptr[ad], tally.indptr[ad + 1] if gone else 0):
                tallies[row, tally.columns[k]] -= gone * tally.amounts[k]
