"""How arrivals come: the chance of each type at each step, and the draw that follows it.

"No arrival" is type n, which has no edges. `arrival` runs on NumPy arrays here, and compiled on
scalars in `kernels`.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

ROUNDING = 1e-6  # probabilities that sum this close to 1 were meant to


class ArrivalLaw:
    """The arrivals of one instance. Steps count from 0.

    Attributes:
        steady: Whether every step has the same probabilities, and they sum to 1.
        starts: (K + 1,) period k runs from step `starts[k]` to `starts[k + 1] - 1`.
        idle: (K,) the chance that nothing arrives at a step of each period.
    """

    def __init__(self, probabilities: Any, horizon: int) -> None:
        self._probabilities, self.horizon = probabilities, horizon
        self.steady = probabilities.ndim == 1
        self.n_types = probabilities.shape[-1]
        self.n_periods = k = 1 if self.steady else probabilities.shape[0]
        self.starts = -(-np.arange(k + 1) * horizon // k)
        lacking = np.atleast_1d(1 - probabilities.sum(axis=-1))
        self.idle = np.where(lacking > ROUNDING, lacking, 0.0)
        self.may_idle = bool(self.idle.any())

    @cached_property
    def periods(self) -> sparse.csr_array:
        """(K, n) each period's probabilities."""
        return sparse.csr_array(self._probabilities[None] if self.steady else self._probabilities)

    def period(self, step: Any) -> Any:
        """The period of a step, or of an array of them."""
        return step * self.n_periods // self.horizon

    def at(self, step: int) -> np.ndarray:
        """(n,) the chance of each type at `step`."""
        if self.steady:
            return self._probabilities
        k, rows = self.period(step), self.periods
        own = slice(rows.indptr[k], rows.indptr[k + 1])
        return np.bincount(rows.indices[own], rows.data[own], self.n_types).astype(np.float64)

    def outcomes(self, step: int) -> tuple[np.ndarray, np.ndarray]:
        """The types that can come at `step`, "no arrival" included, and their chances."""
        chances = np.append(self.at(step), self.idle[self.period(step)])
        return np.flatnonzero(chances), chances[chances > 0]

    def expected(self, step: int = 0) -> np.ndarray:
        """(n,) the mean arrivals of each type from `step` on, that step included."""
        if self.steady:
            return (self.horizon - step) * self._probabilities
        return np.diff(np.maximum(self.starts, step)).astype(np.float64) @ self.periods

    def mean(self) -> np.ndarray:
        """(n,) each type's chance at a step picked at random."""
        return self._probabilities if self.steady else self.expected() / self.horizon

    def ever(self) -> np.ndarray:
        """(n,) the chance that each type arrives at least once."""
        logs = self.periods.copy()
        with np.errstate(divide="ignore"):
            logs.data = np.log1p(-logs.data)
        return -np.expm1(np.diff(self.starts).astype(np.float64) @ logs)

    @cached_property
    def slots(self) -> tuple[Any, ...]:
        """Each slot's `keep`, `alias` and type, period by period, and how many each period has."""
        if self.steady:
            return *_alias(self._probabilities), np.arange(self.n_types), [self.n_types]
        rows = sparse.hstack([self.periods, sparse.csr_array(self.idle[:, None])], format="csr")
        offsets, keep, alias = rows.indptr, np.ones(rows.nnz), np.zeros(rows.nnz, np.int64)
        for k in np.flatnonzero(np.diff(offsets) > 1):
            own = slice(offsets[k], offsets[k + 1])
            keep[own], alias[own] = _alias(rows.data[own])
        return keep, alias, rows.indices.astype(np.int64), np.diff(offsets)


class Periods(NamedTuple):
    """Where each period's slots lie in a table that may hold several instances' periods."""

    firsts: np.ndarray  # each instance's first period, then the end
    offsets: np.ndarray  # each period's first slot, then the end
    types: np.ndarray  # each slot's own type
    horizons: np.ndarray  # each instance's steps


class DrawTable(NamedTuple):
    """Walker's table: slot i stays with chance `keep[i]`, and otherwise yields to `alias[i]`."""

    keep: np.ndarray
    alias: np.ndarray
    periods: Periods | None  # None for steady arrivals of one kind, whose slots are the types


def arrival(bits: Any, step: Any, member: Any, keep: Any, alias: Any, periods: Any) -> Any:
    """The type that 64 random bits select at `step`, for instance number `member` of the table."""
    first, size = 0, len(keep)
    if periods is not None:
        k, count = periods.firsts[member], periods.firsts[member + 1] - periods.firsts[member]
        if count > 1:  # a division is slow
            k = k + step * count // periods.horizons[member]
        first, size = periods.offsets[k], periods.offsets[k + 1] - periods.offsets[k]
    position = np.int64(bits >> np.uint64(12)) * 2.0**-52 * size
    slot = np.int64(position)
    index = np.uint64(first + slot)  # spares compiled code its check for a negative one
    slot = slot + (position - slot >= keep[index]) * (alias[index] - slot)
    if periods is not None:
        return periods.types[first + slot]
    return slot


def joint_table(laws: Sequence[ArrivalLaw], n: int, shortcut: bool = True) -> DrawTable:
    """One table for several laws, each of which draws as it does alone. No arrival is type n.

    With `shortcut`, steady laws that are all alike give a table with no `periods`.
    """
    first = laws[0]
    if shortcut and all(law.steady and np.array_equal(law.at(0), first.at(0)) for law in laws):
        return DrawTable(first.slots[0], first.slots[1], None)
    keep, alias, _, sizes = zip(*(law.slots for law in laws), strict=True)
    periods = Periods(
        firsts=np.cumsum([0, *map(len, sizes)]),
        offsets=np.cumsum(np.concatenate([[0], *sizes])),
        types=np.concatenate([np.where(x.slots[2] < x.n_types, x.slots[2], n) for x in laws]),
        horizons=np.array([law.horizon for law in laws]),
    )
    return DrawTable(np.concatenate(keep), np.concatenate(alias), periods)


def _alias(chances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    n = len(chances)
    keep, alias = np.ones(n), np.arange(n)
    if (chances != chances[0]).any():
        mass = (chances * n).tolist()
        light = [i for i in range(n) if mass[i] < 1]
        heavy = [i for i in range(n) if mass[i] >= 1]
        while light and heavy:
            i, donor = light.pop(), heavy[-1]
            keep[i], alias[i] = mass[i], donor
            mass[donor] -= 1 - mass[i]
            if mass[donor] < 1:
                light.append(heavy.pop())
    return keep, alias
