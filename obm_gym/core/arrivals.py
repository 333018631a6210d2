"""`Arrivals`: where an episode's types come from, apart from the forecast that agents are told.

These classes are bound to a family. `processes` makes them from what users give as `arrivals=`.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import ndtri

from obm_gym import limits
from obm_gym.core.family import Family, as_family
from obm_gym.core.instance import Instance
from obm_gym.core.keys import random_bits
from obm_gym.core.law import ArrivalLaw, DrawTable, arrival, joint_table
from obm_gym.core.sequences import Sequences, check_own_types, checked_sequence, padded
from obm_gym.errors import UnsupportedError


class Move(NamedTuple):
    """One step of a process that has H hidden states before the step and H' after it."""

    types: np.ndarray  # (k,) those that may arrive
    chances: Any  # (H, k H'): in state h, that `types[i]` arrives and g follows, at [h, i H' + g]


class Chain(NamedTuple):
    """A process as a Markov chain, for exact scores and optima."""

    start: np.ndarray  # the chance of each hidden state
    hidden: float  # the most hidden states at any step
    moves: Iterator[Move]  # one for each step, made on demand


class Arrivals:
    """What really arrives in the episodes of a family.

    Attributes:
        name: What results call the process, or None for the forecast.
        lengths: The steps in each member's episodes, or the most, if they vary.
        may_idle: Whether a step may have no arrival.
        table: What any one step is drawn from, if steps are independent.
        threaded: Whether several threads may draw at once.
        fixed: Whether all of a member's episodes have the same types in the same order.
    """

    name: str | None = None
    family: Family
    lengths: np.ndarray
    may_idle: bool
    table: Any = None
    threaded = True
    fixed = False

    def __deepcopy__(self, memo: Any) -> "Arrivals":
        return self

    def draw(self, numbers: np.ndarray, keys: np.ndarray, members: np.ndarray) -> Sequences:
        """The episodes with those numbers, keys and members. It depends on nothing else."""
        raise NotImplementedError

    def expected(self, member: int) -> np.ndarray | None:
        """(n,) about how often each type comes in an episode, or None if that is not random."""
        return None

    def rare_run(self, member: int, episodes: float) -> float:
        """How many arrivals may come in one run that so many episodes are not expected to hold."""
        return 1.0

    def repeats(self, numbers: np.ndarray) -> np.ndarray | None:
        """If some of those episodes replay the same record, the record of each."""
        return None

    def chain(self, member: int) -> Chain:
        """The process of one member, if it has few enough hidden states to list."""
        raise UnsupportedError(
            "Exact figures need arrivals that are independent, shuffled, sorted or Markov, not "
            f"{self.name}. Sample episodes, and use offline_bound as the ceiling."
        )

    def envelope(self, member: int) -> Instance:
        """An instance that allows every episode that these arrivals do. It sizes exact work."""
        instance = self.family[member]
        return instance.replace(probabilities=None, horizon=int(self.lengths[member]))

    def truth(self, member: int, key: Any, types: np.ndarray) -> Instance:
        """The member with the forecast that is right for one episode: by default, its counts."""
        instance = self.family[member]
        counts = np.bincount(types, minlength=instance.n_impressions)[: instance.n_impressions]
        return instance.replace(probabilities=[counts / len(types)], horizon=len(types))

    def _blank(self, members: np.ndarray) -> Sequences:
        lengths = self.lengths[members]
        limits.check_memory("The arrivals", 8 * lengths.sum(), "Play fewer episodes at once.")
        return Sequences(np.full((len(members), lengths.max()), self.family.n_impressions), lengths)


class Independent(Arrivals):
    """Independent steps. `truths` are the members, with the probabilities that really hold."""

    def __init__(self, family: Family, truths: Sequence[Instance]) -> None:
        self.family, self.truths = family, truths
        self.lengths = np.array([each.horizon for each in truths])
        self.may_idle = any(each.law.may_idle for each in truths)

    @cached_property
    def table(self) -> DrawTable:
        return joint_table([each.law for each in self.truths], self.family.n_impressions)

    def draw(self, numbers: np.ndarray, keys: np.ndarray, members: np.ndarray) -> Sequences:
        if len(keys) > 1:
            _kernels().draw_steps(keys, members, drawn := self._blank(members), *self.table)
            return drawn
        steps = np.arange(self.lengths[members[0]])  # as in a single env, which loads no compiler
        bits = random_bits(keys, steps.view(np.uint64))
        return Sequences(arrival(bits, steps, members[0], *self.table)[None], self.lengths[members])

    def expected(self, member: int) -> np.ndarray:
        return self.truths[member].law.expected()

    def chain(self, member: int) -> Chain:
        law = self.truths[member].law
        outcomes = map(law.outcomes, range(law.horizon))
        return Chain(np.ones(1), 1, (Move(types, chances[None]) for types, chances in outcomes))

    def envelope(self, member: int) -> Instance:
        return self.truths[member]

    def truth(self, member: int, key: Any, types: np.ndarray) -> Instance:
        return self.truths[member]


class Shifted(Arrivals):
    """Each episode multiplies every type's probability by its own lognormal, and rescales."""

    def __init__(self, family: Family, sigma: float) -> None:
        self.family, self.may_idle, self.lengths = family, family.may_idle, family.problem.horizons
        laws = [each.law for each in family]
        rows = [law.periods for law in laws]
        self._periods = _kernels().Forecasts(
            firsts=np.cumsum([0] + [law.n_periods for law in laws]),
            ends=np.concatenate([law.starts[1:] for law in laws]),
            busy=1 - np.concatenate([law.idle for law in laws]),
            indptr=np.cumsum(np.concatenate([[0], *(np.diff(own.indptr) for own in rows)])),
            types=np.concatenate([own.indices for own in rows], dtype=np.int64),
            chances=np.concatenate([own.data for own in rows]),
        )
        # 16 random bits pick one of the lognormal's quantiles, far more quickly than exp would.
        self._quantiles = np.exp(sigma * ndtri((np.arange(2**16) + 0.5) / 2**16)).astype(np.float32)

    def draw(self, numbers: np.ndarray, keys: np.ndarray, members: np.ndarray) -> Sequences:
        drawn, n = self._blank(members), self.family.n_impressions
        _kernels().draw_shifted(keys, members, drawn.types, n, self._periods, self._quantiles)
        return drawn

    def expected(self, member: int) -> np.ndarray:
        return self.family[member].law.expected()

    def truth(self, member: int, key: Any, types: np.ndarray) -> Instance:
        factors = np.empty(self.family[member].n_impressions)
        _kernels().shift_factors(key, self._quantiles, factors)
        return reweighted(self.family[member], factors)


class Regimes(Arrivals):
    """A hidden regime picks each step's law, and then moves. `laws[k][r]` is member k's in r."""

    def __init__(self, family: Family, laws: Any, transitions: np.ndarray, start: Any) -> None:
        self.family, self.laws, self.transitions, self.start = family, laws, transitions, start
        every: list[ArrivalLaw] = [law for own in laws for law in own]
        self.lengths, self.may_idle = family.problem.horizons, any(law.may_idle for law in every)
        self._table = joint_table(every, family.n_impressions, shortcut=False)
        # Row r has the ends of the next regimes' shares of (0, 1). The last row is for the start.
        totals = np.cumsum(np.pad([*transitions, start], ((0, 0), (1, 0))), axis=1)
        self._ends = totals / totals[:, -1:]

    def draw(self, numbers: np.ndarray, keys: np.ndarray, members: np.ndarray) -> Sequences:
        drawn = self._blank(members)
        _kernels().draw_regimes(keys, members, drawn, self._ends, self._table)
        return drawn

    def expected(self, member: int) -> np.ndarray:
        # As if the regimes were equally likely, which errs towards a wider interval.
        return np.mean([law.expected() for law in self.laws[member]], axis=0)

    def rare_run(self, member: int, episodes: float) -> float:
        leaving = 1 - self.transitions.diagonal()[self.start * episodes < 1]
        return 1 / max(leaving.min(initial=1), 1 / self.lengths[member])

    def chain(self, member: int) -> Chain:
        def move(step: int) -> Move:
            laws = self.laws[member]
            chances = np.array([[*law.at(step), law.idle[law.period(step)]] for law in laws])
            types = np.flatnonzero(chances.any(axis=0))
            joint = chances[:, types, None] * self.transitions[:, None, :]
            return Move(types, joint.reshape(len(laws), -1))

        return Chain(self.start, len(self.start), map(move, range(self.lengths[member])))


class Orders(Arrivals):
    """Each member's given types, in that order or in a fresh random one."""

    def __init__(self, family: Family, orders: Sequence[np.ndarray], shuffle: bool) -> None:
        self.family, self.shuffle, self.orders = family, shuffle, padded(family, orders)
        self.fixed = not shuffle
        self.lengths, self.may_idle = self.orders.lengths, _has_idle_steps(family, self.orders)

    def draw(self, numbers: np.ndarray, keys: np.ndarray, members: np.ndarray) -> Sequences:
        lengths = self.lengths[members]
        drawn = Sequences(self.orders.types[members, : lengths.max()], lengths)
        if self.shuffle:
            _kernels().shuffle(keys, drawn)
        return drawn

    def own(self, member: int) -> np.ndarray:
        """The member's types, with its own n for no arrival."""
        types = self.orders.types[member, : self.lengths[member]]
        return np.minimum(types, self.family[member].n_impressions)

    def expected(self, member: int) -> np.ndarray | None:
        n = self.family[member].n_impressions
        return np.bincount(self.own(member), minlength=n)[:n] if self.shuffle else None

    def chain(self, member: int) -> Chain:
        if not self.shuffle:
            moves = (Move(i[None], np.ones((1, 1))) for i in self.own(member))
            return Chain(np.ones(1), 1, moves)
        types, counts = np.unique(self.own(member), return_counts=True)
        layers = np.ones(1)  # how many ways there are to have drawn 0, 1, ... of the types
        for count in counts:
            if (layers := np.convolve(layers, np.ones(min(count, 10_000) + 1))).max() > 1e9:
                break
        return Chain(np.ones(1), layers.max(), _without_replacement(types, counts))


def _without_replacement(types: np.ndarray, counts: np.ndarray) -> Iterator[Move]:
    """The hidden state is how many of each type are still to come."""
    left = counts[None]
    for total in range(counts.sum(), 0, -1):
        states, drawn = left.nonzero()
        chances, after = left[states, drawn] / total, left[states]
        after[np.arange(len(after)), drawn] -= 1
        rows, (left, reached) = len(left), np.unique(after, axis=0, return_inverse=True)
        cells = (states, drawn * len(left) + reached.ravel())
        yield Move(types, sparse.csc_array((chances, cells), (rows, len(types) * len(left))))


class Recorded(Arrivals):
    """Given sequences, played in turn, and again from the first once all have been."""

    def __init__(self, family: Family, records: Sequences) -> None:
        self.family, self.records = family, records
        self.lengths = np.full(len(family), records.types.shape[1])
        self.may_idle = _has_idle_steps(family, records)

    def draw(self, numbers: np.ndarray, keys: np.ndarray, members: np.ndarray) -> Sequences:
        rows = numbers % len(self.records.lengths)
        lengths = self.records.lengths[rows]
        for k in np.unique(members) if self.family.padded else ():
            check_own_types(self.family, self.records.types[rows[members == k]], k)
        return Sequences(self.records.types[rows, : lengths.max()], lengths)

    def repeats(self, numbers: np.ndarray) -> np.ndarray | None:
        count = len(self.records.lengths)
        return numbers % count if len(numbers) > count else None


class Computed(Arrivals):
    """A user's function `(instance, rng)` gives each episode's types."""

    threaded = False

    def __init__(self, family: Family, function: Callable[..., Any]) -> None:
        self.family, self.function = family, function
        self.lengths, self.may_idle = family.problem.horizons, family.may_idle  # lengths may vary

    def draw(self, numbers: np.ndarray, keys: np.ndarray, members: np.ndarray) -> Sequences:
        rows = []
        for key, k in zip(keys.tolist(), members.tolist(), strict=True):
            types = self.function(own := self.family[k], np.random.default_rng(key))
            try:
                types = checked_sequence(as_family(own), types, None, self.may_idle)
            except ValueError as error:
                raise ValueError(f"The arrivals of {self.name} will not do. {error}") from None
            rows.append(np.where(types < own.n_impressions, types, self.family.n_impressions))
        return padded(self.family, rows)


def _has_idle_steps(family: Family, sequences: Sequences) -> bool:
    """Whether nothing arrives at some step before an episode's end."""
    return bool(np.count_nonzero(sequences.types < family.n_impressions) < sequences.lengths.sum())


def _kernels() -> Any:
    """Imported late, so that a single env loads no compiler unless its process needs one."""
    from obm_gym.core import kernels

    return kernels


def reweighted(instance: Instance, factors: np.ndarray) -> Instance:
    """The instance with each type's probability times its factor. Each period keeps its sum."""
    rows = instance.law.periods
    tilted = sparse.csr_array(rows * factors)
    if (lost := (tilted.sum(axis=1) == 0) & (rows.sum(axis=1) > 0)).any():
        raise ValueError(f"The arrivals leave no type any chance in period {lost.argmax()}.")
    scales = rows.sum(axis=1) / np.maximum(tilted.sum(axis=1), np.finfo(float).tiny)
    return instance.replace(probabilities=sparse.diags_array(scales) @ tilted)
