"""What an agent is shown. `KEYS` gives each key's space and value, for the envs and for scoring."""

from collections.abc import Callable, Iterable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces
from scipy import sparse

from obm_gym import limits
from obm_gym.core import Family
from obm_gym.core.problem import padded_to
from obm_gym.core.state import State, amounts_left, steps_left
from obm_gym.envs.wrappers import Layout, without_discard
from obm_gym.errors import one_of

Observation = dict[str, Any]
# What each word of `observe` adds.
OBSERVE = {
    "weights": ("weights",),
    "graph": ("graph", "demand"),
    "history": ("counts", "recent_counts"),
    "ads": ("ads",),
}
FADING = 0.95  # what each step leaves of `recent_counts`, which so covers about 20 steps
MAX_GRAPH_CELLS = 1_000_000  # in one observation
MAX_TABLE_CELLS = 50_000_000
# One bound for all weights, so that families for training and for testing share a space.
LARGEST = float(np.finfo(np.float32).max)
TINY = 1e-200  # makes 0 / 0 come out as 0. The limits keep any other quotient finite.


class Observer:
    """The observations of a family, with the keys in `observe` added, in a library's layout."""

    def __init__(
        self,
        family: Family,
        observe: Iterable[str] | str | None = (),
        layout: Layout | None = None,
        mask_discard: bool = False,
        may_idle: bool = False,
    ) -> None:
        self.may_idle = may_idle or family.may_idle  # the first is that of `arrivals=`
        self.family, self.observe = family, checked_observe(observe)
        self.layout, self.mask_discard = layout, mask_discard
        self.n, self.m = family.n_impressions, family.n_ads
        added = [key for word in self.observe for key in OBSERVE[word]]
        self.extra_keys = ["remaining", *added] if family.supply else added
        self.keys = ["impression", "available", "action_mask", "time_left", *self.extra_keys]
        self.plain = not (self.extra_keys or layout or mask_discard)
        if {"graph", "ads"} & {*added}:  # both keep dense forecasts; "graph" dense graphs too
            remedy = 'Use observe=["weights"], and read the graph from env.unwrapped.instance.'
            graph = self.n * self.m if "graph" in added else 0
            limits.check_limit("cells in the graph key", graph, MAX_GRAPH_CELLS, remedy)
            cells = sum(graph + self.n * each.law.n_periods for each in family)
            limits.check_limit("cells of graphs and forecasts", cells, MAX_TABLE_CELLS, remedy)
        if {"weights", "graph"} & {*added} and max(each.max_weight for each in family) > LARGEST:
            raise ValueError("The weights are too large to observe as float32. Scale them down.")

    @cached_property
    def inner_space(self) -> spaces.Dict:
        """The space before the layout."""
        return spaces.Dict({key: KEYS[key].space(self) for key in self.keys})

    @cached_property
    def space(self) -> spaces.Dict:
        """The space of one env's observations."""
        return self.layout.space(self.inner_space) if self.layout else self.inner_space

    def show(self, state: State, masks: np.ndarray, **ready: np.ndarray) -> Observation:
        """A batch of observations. The legal `masks`, and keys that are `ready`, are handed on."""
        ready["action_mask"] = masks
        shown = {k: ready[k] if k in ready else KEYS[k].value(self, state) for k in self.keys}
        return self.finish(shown)

    def new_history(self, rows: int) -> np.ndarray | None:
        """`State.history` for that many new episodes."""
        return np.zeros((rows, 2, self.n + 1), np.float32) if "history" in self.observe else None

    def finish(self, observation: Observation) -> Observation:
        """Narrow the mask and lay out one observation or a batch."""
        observation["action_mask"] = self.offered(observation["action_mask"])
        return self.layout.apply(self.inner_space, observation) if self.layout else observation

    def offered(self, masks: np.ndarray) -> np.ndarray:
        """The actions on offer, from the legal ones."""
        return without_discard(masks) if self.mask_discard else masks

    @cached_property
    def _table(self) -> Any:
        weights = self.family.weights.astype(np.float32)
        small = weights.shape[0] * self.m <= MAX_TABLE_CELLS
        return weights.toarray() if small or "graph" in self.observe else weights

    @cached_property
    def _periods(self) -> tuple[np.ndarray, ...]:
        """Each member's first period, and each period's end, rates, and the arrivals after it."""
        laws = [each.law for each in self.family]
        rates = [padded_to(law.periods.toarray(), self.n) for law in laws]
        totals = [np.diff(law.starts)[:, None] * own for law, own in zip(laws, rates, strict=True)]
        after = [np.cumsum(np.pad(own, ((0, 1), (0, 0)))[:0:-1], axis=0)[::-1] for own in totals]
        firsts = np.cumsum([0] + [law.n_periods for law in laws])
        return firsts, *map(np.concatenate, ([law.starts[1:] for law in laws], rates, after))

    def _time_left(self, state: State) -> np.ndarray:
        problem = self.family.problem
        share = steps_left(problem, state) / problem.horizons[state.members]
        return share.astype(np.float32)[:, None]

    def _remaining(self, state: State) -> np.ndarray:
        if state.stock is None or not self.family.supply:
            return state.available.astype(np.float32)
        full = self.family.supply.stock.reshape(-1, self.m)[state.members]
        return (state.stock / np.maximum(full, 1)).astype(np.float32)

    def _weights(self, state: State) -> np.ndarray:
        rows = self._table[state.members * (self.n + 1) + state.impressions]
        return rows.toarray() if sparse.issparse(rows) else rows

    def _counts(self, state: State) -> np.ndarray:
        """It first counts each arrival in hand, unless that has been shown before."""
        if (history := state.history) is None:
            raise ValueError("The history of an episode is not known here. Play it in an env.")
        counted = history[:, 0].sum(axis=1)
        fresh = np.flatnonzero((counted <= state.steps) & (state.steps < state.lengths))
        history[fresh, 1] *= FADING
        history[fresh, :, state.impressions[fresh]] += 1
        return history[:, 0, :-1].copy()

    def _graph(self, state: State) -> np.ndarray:
        return self._table.reshape(-1, self.n + 1, self.m)[state.members, : self.n]

    def _demand(self, state: State) -> np.ndarray:
        (firsts, ends, rates, after), problem = self._periods, self.family.problem
        horizon = problem.horizons[state.members]
        step = horizon - np.maximum(steps_left(problem, state), 1)  # that of the arrival in hand
        k = firsts[state.members]
        k = k + step * (firsts[state.members + 1] - k) // horizon
        return (after[k] + (ends[k] - step - 1)[:, None] * rates[k]).astype(np.float32)

    def _ads(self, state: State) -> np.ndarray:
        """A row of shares for each ad, with no unit or size in them. The manual defines each."""
        weight = self.family.weights[state.members * (self.n + 1) + state.impressions].toarray()
        demand, shown = self._demand(state), np.zeros((*weight.shape, 6), np.float32)
        for k in np.unique(state.members):
            member, own = self.family[k], state.members == k
            graph, n, m = member.weights, member.n_impressions, member.n_ads
            coming, left = demand[own, :n], amounts_left(member.problem, state, own, slice(m))
            wanted, unit = coming @ graph.sign(), graph.data.sum() / max(graph.nnz, 1)
            bid = coming @ graph / (wanted + TINY)
            # Each type's arrivals are shared among its available ads, in proportion to weight.
            claimed = (coming / (state.available[own, :m] @ graph.T + TINY)) @ graph
            uses = left if member.budgets is None else left / (bid + TINY)  # money, as matches
            pairs = (weight[own, :m], unit), (bid, unit), (wanted, uses), (claimed, uses), (1, uses)
            shown[own, :m, :-1] = np.stack([a / (a + b + TINY) for a, b in pairs], axis=-1)
        shown[..., -1] = self._remaining(state)
        return shown * state.available[..., None]


def checked_observe(observe: Iterable[str] | str | None) -> tuple[str, ...]:
    """The words of `observe`, once each."""
    words = [observe] if isinstance(observe, str) else list(observe or ())
    chosen = {one_of("key to observe", word, OBSERVE) for word in words}
    return tuple(word for word in OBSERVE if word in chosen)


class Key(NamedTuple):
    space: Callable[[Observer], spaces.Space[Any]]
    value: Any = None  # from the observer and a `State`; the mask comes from `step.legal_masks`


def _box(high: float, *shape: int) -> spaces.Box:
    return spaces.Box(0, high, shape, np.float32)


KEYS = {
    "impression": Key(
        lambda o: spaces.Discrete(o.n + o.may_idle), lambda _, state: state.impressions.copy()
    ),
    "available": Key(lambda o: spaces.MultiBinary(o.m), lambda _, state: state.available.copy()),
    "action_mask": Key(lambda o: spaces.MultiBinary(o.m + 1)),
    "time_left": Key(lambda o: _box(1, 1), Observer._time_left),
    "remaining": Key(lambda o: _box(1, o.m), Observer._remaining),
    "weights": Key(lambda o: _box(LARGEST, o.m), Observer._weights),
    "graph": Key(lambda o: _box(LARGEST, o.n, o.m), Observer._graph),
    "demand": Key(lambda o: _box(o.family.horizon, o.n), Observer._demand),
    "ads": Key(lambda o: _box(1, o.m, 6), Observer._ads),
    # No bound may depend on an episode's true length.
    "counts": Key(lambda o: _box(limits.MAX_HORIZON, o.n), Observer._counts),
    "recent_counts": Key(lambda o: _box(21, o.n), lambda _, state: state.history[:, 1, :-1].copy()),
}
