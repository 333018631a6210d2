"""The DP (1) where ads have capacities or budgets. A state is a level of stock for each ad.

The levels change with time. They hold only amounts that the steps so far can leave, and two
amounts share one if the same sums of bids still to come fit in both. A capacity of c therefore
has the levels from c - (T - t) to t with t draws to come, and one that cannot run out has one.
"""

import math
from collections import deque
from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy import sparse

from obm_gym import limits
from obm_gym.ceilings.components import FLOAT32_ERROR, Graph, Part
from obm_gym.ceilings.exact import stock_kernels as kernels
from obm_gym.compiled import thread_count, thread_map
from obm_gym.errors import TooLargeError
from obm_gym.policies.turn import Turn
from obm_gym.progress import track

MAX_STATES = 1e11  # at one step
THREADED_STATES = 100_000
CHUNK_WORK = 10**8  # states x edges in one call of the kernel: about 0.2 s
REMEDY = "Use fewer ads or coarser money, or bound the optimum with the other ceilings."

Layer = tuple[kernels.Levels, np.ndarray]  # one step's states, and their values on the last axis


class StockDP:
    """The value of one component over its last `horizon` steps, and on demand all its values.

    `firsts` lists the amounts that each ad may start with, if not its full stock.
    """

    def __init__(self, part: Part, horizon: int, firsts: list[np.ndarray] | None = None) -> None:
        self.part, self.ads, self.horizon = part, part.ads, horizon
        # A move spends one amount of one ad. All edges of an ad with a capacity share one.
        pairs = np.column_stack([part.edge_ads, part.costs])
        moves, edge_moves = np.unique(pairs, axis=0, return_inverse=True)
        self._edge_moves = edge_moves.ravel()
        self._move_ads, self._move_costs = moves[:, 0].copy(), moves[:, 1].copy()
        self._slack = (part.stock * FLOAT32_ERROR).astype(np.int64)
        self._lengths = part.lengths(horizon)
        self._ample: dict[int, np.ndarray] = {}  # ads that cannot run out: the most they can spend

        entries = (np.ones(len(pairs)), self._edge_moves, part.indptr)
        usable = (part.periods @ sparse.csr_array(entries, (len(part.types), len(moves)))).tocsc()
        bounds = np.searchsorted(self._move_ads, np.arange(len(self.ads) + 1))
        lists, states = [], 1.0
        for j, first in enumerate(firsts or part.stock[:, None]):
            own = slice(bounds[j], bounds[j + 1])
            left, sums = self._amounts(j, first, own, usable[:, own].tocsr())
            lists.append((left, sums))
            states *= len(kernels.levels(left, horizon - horizon // 2, sums, horizon // 2)[0])
            if states > MAX_STATES:
                raise TooLargeError(
                    f"The exact DP is too large: a connected component has {len(self.ads):,} ads, "
                    f"whose stock left has over {MAX_STATES:.0e} states, the limit. {REMEDY}"
                )
        self._left, self._sums = (_joined([each[k] for each in lists]) for k in (0, 1))

        times = np.unique(np.linspace(0, horizon, 65).round().astype(np.int64)).tolist()
        self._sizes = np.array([np.diff(self._levels(t).starts) for t in times], np.float64)
        self._states = self._sizes.prod(axis=1)

    def _amounts(
        self, j: int, first: np.ndarray, own: slice, usable: sparse.csr_array
    ) -> tuple[kernels.Amounts, kernels.Amounts]:
        """What the first steps can leave of ad j, and what the last steps can spend of it."""
        costs = self._move_costs[own]
        usable.data = costs[usable.indices].astype(np.float64)
        most = np.cumsum((self._lengths * usable.max(axis=1).toarray().ravel())[::-1])
        if most[-1] <= first.min():
            self._ample[j], costs[:] = np.append(0, most), 0
        full = first.max(keepdims=True)
        sides: list[kernels.Amounts] = []
        for order, start in ((slice(None), first), (slice(None, None, -1), full)):
            rows = usable[order]
            lists = (rows.indptr.astype(np.int64), rows.indices.astype(np.int64))
            amounts, steps = kernels.reachable(start, costs, lists, self._lengths[order].copy())
            if not len(amounts):
                raise TooLargeError(
                    f"The exact DP is too large: ad number {self.ads[j]} can be left with too many "
                    f"different amounts to list (the limit is {kernels.MAX_AMOUNTS:,}). {REMEDY}"
                )
            amounts = full - amounts if sides else amounts
            rising = np.argsort(amounts)
            sides.append(kernels.Amounts(amounts[rising], steps[rising], np.array([0, len(steps)])))
        return sides[0], sides[1]

    def _levels(self, draws: int) -> kernels.Levels:
        return kernels.Levels(*kernels.levels(self._left, self.horizon - draws, self._sums, draws))

    @property
    def work(self) -> float:
        """Roughly the nanoseconds of one core that `value` takes."""
        edges = self.part.edges_per_step
        moves = min(len(self._move_ads), edges)
        per_state = 5 + 2.5 * len(self.ads) + 1.3 * moves + 0.5 * edges
        listing = 2 * (len(self._left.values) + len(self._sums.values))
        step = 20_000 + listing + 3 * moves * self._sizes.mean() + self._states.mean() * per_state
        return float(self.horizon * step + self.part.period_work)

    def memory(self, policy: bool) -> float:
        working = 16 * self._states.max() + 8 * self._sizes[:, self._move_ads].sum(axis=1).max()
        stored = 8 * self._states.mean() + 16 * self._sizes.sum(axis=1).mean() + 700
        return float(working + policy * self.horizon * stored)

    def _layers(self, what: str) -> Iterator[Layer]:
        """The states and values with 0 to `horizon` draws to come."""
        layer, steps = (self._levels(0), np.zeros(1)), self.part.backwards(self._moves)
        yield layer
        for t in track(range(1, self.horizon + 1), what):
            layer = advance(layer, self._levels(t), *next(steps))
            yield layer

    def _moves(self, graph: Graph, edges: np.ndarray) -> tuple[Graph, np.ndarray, np.ndarray]:
        """A period's graph with edges that lead to moves, and each move's ad and cost."""
        used, moves = np.unique(self._edge_moves[edges], return_inverse=True)
        return graph._replace(ads=moves), self._move_ads[used], self._move_costs[used]

    def _first_layer(self) -> Layer:
        if "table" in vars(self):
            return self.table[-1]
        return deque(self._layers("exact DP"), maxlen=1)[0]  # the others are not kept

    def value(self) -> float:
        return float(self._first_layer()[1][0])

    @cached_property
    def table(self) -> list[Layer]:
        """The states and values for each number of draws to come."""
        return list(self._layers("optimal policy"))

    def values(self, turn: Turn) -> np.ndarray:
        """V of the component's stock in each row, with t - 1 draws to come."""
        return self._values(self._snapped(turn), turn.steps_left - 1)

    def prices(self, turn: Turn, options: np.ndarray) -> np.ndarray:
        """What V loses if each of the options is taken."""
        stock, rows, supply = self._snapped(turn), turn.rows[options], self.part.supply
        after, spent = stock[rows], np.searchsorted(self.ads, turn.ads[options])
        after[np.arange(len(rows)), spent] -= supply.costs[turn.edges[options]] if supply else 1
        values = self._values(np.concatenate([stock, after.clip(0)]), turn.steps_left - 1)
        return values[..., rows] - values[..., len(stock) :]

    def _snapped(self, turn: Turn) -> np.ndarray:
        """The turn's stock, moved to the nearest possible amount if float32 may have moved it."""
        stock = turn.available if turn.stock is None else turn.stock
        stock, left = stock.take(self.ads, axis=1).astype(np.int64, copy=False), self._left
        for j in np.flatnonzero(self._slack):
            amounts = left.values[left.starts[j] : left.starts[j + 1]]
            nearest = amounts[(amounts[:-1] + amounts[1:]).searchsorted(2 * stock[:, j], "right")]
            near = abs(nearest - stock[:, j]) <= self._slack[j]
            stock[near, j] = nearest[near]
        return stock

    def _values(self, stock: np.ndarray, draws: int) -> np.ndarray:
        at, table = self.table[draws]
        numbers = kernels.state_numbers(at, stock)
        for j, most in self._ample.items():
            needed = np.interp(draws, np.append(0, np.cumsum(self._lengths[::-1])), most)
            numbers[stock[:, j] + self._slack[j] < needed] = -1
        values = table[..., numbers]
        if (missed := numbers < 0).any():  # no episode leads there, so solve from there
            anew = StockDP(self.part, draws, [np.unique(column) for column in stock[missed].T])
            limits.check_memory("The value of that stock", anew.memory(False), "Ask for fewer.")
            at, table = anew._first_layer()
            values[missed] = table[kernels.state_numbers(at, stock[missed])]
        return values


def _joined(lists: list[kernels.Amounts]) -> kernels.Amounts:
    values, steps = np.hstack([np.empty((2, 0), np.int64), *(each[:2] for each in lists)])
    return kernels.Amounts(values, steps, np.cumsum([0, *(len(each.values) for each in lists)]))


def advance(after: Layer, now: kernels.Levels, graph: Graph, *moves: np.ndarray) -> Layer:
    """One step back in time. If the values have rows, each takes the step apart from the others."""
    old, (firsts, ads, stay, *shifts) = after[1], kernels.links(now, after[0], *moves)
    new = np.empty((*old.shape[:-1], math.prod(np.diff(firsts).tolist())))
    if old.ndim > 1:  # a row is like the level of one more ad, which no move changes
        firsts = np.append(firsts, firsts[-1] + len(old))
        stay = np.append(stay, np.arange(len(old)) * old.shape[1])
    links, flat = kernels.Links(firsts, ads, stay, *shifts), (old.ravel(), new.ravel())
    starts = np.arange(0, new.size, kernels.BLOCK)
    threads = thread_count() if new.size >= THREADED_STATES else 1
    # Ctrl-C is noticed between chunks.
    most = CHUNK_WORK // (kernels.BLOCK * (len(now.starts) + len(graph.ads)))
    size = min(len(starts) // threads, most) + 1
    chunks = [starts[first : first + size] for first in range(0, len(starts), size)]
    list(thread_map(lambda chunk: kernels.advance(*flat, chunk, links, graph), chunks))
    return now, new
