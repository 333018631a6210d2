"""The DP (1) over connected pieces.

Free ads that no type links are independent problems that face the same t draws, so
V_t(S) is the sum of V_t over the connected pieces of S. Only connected sets need a value: a
cycle of m ads has about m^2 of them, not 2^m.

A piece is found by its *key*, the sum of a random number for each of its ads. All pieces are
listed and their keys are checked to differ, so no two can be mistaken for each other.
"""

import itertools
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from obm_gym.ceilings.components import Graph, Part
from obm_gym.compiled import count_work, helper, kernel, unsigned
from obm_gym.moved import Retired
from obm_gym.policies.turn import Turn
from obm_gym.progress import track

MAX_PIECES = 2_000_000
CHUNK_WORK = 1e7  # nanoseconds in one call of the kernel, on average

Lists = tuple[np.ndarray, np.ndarray]  # ad j's list is the second array from first[j] on
Index = Changes = Retired


class Lookup(NamedTuple):
    """All that is needed to split a set of ads into pieces, and to find their numbers."""

    neighbours: Lists  # the ads that share a type with each ad, itself included
    codes: np.ndarray  # each ad's random number
    keys: np.ndarray  # of the pieces, rising
    pieces: np.ndarray  # in the order of their keys


@kernel(inline="always")
def _of(lists: Lists, ad: int) -> np.ndarray:
    return lists[1][lists[0][ad] : lists[0][ad + 1]]


@kernel
def list_pieces(neighbours: Lists, room: int) -> np.ndarray:
    """Every connected set once, as a row: an earlier set, and an ad to add. Set 0 is empty.

    A set grows from its lowest ad. Each ad on its fringe is in turn added, and then left out for
    good. There are no rows if the sets are more than `room`.
    """
    m, tree, count = len(neighbours[0]) - 1, np.zeros((room + 1, 2), np.int64), 1
    seen, fringe = np.zeros(m, np.bool_), np.empty(m, np.int64)
    for root in range(m):
        seen[root], fringe[0], top = True, root, 1
        stack = [(0, 0, 1)]  # a set, and the part of the fringe that it has yet to try
        while stack:
            parent, at, end = stack.pop()
            for k in range(end, top):
                seen[fringe[k]] = False
            top = end
            if at < end:
                if count + (1 << min(end - at, 60)) - 2 > room:  # any part of the fringe may join
                    return tree[:0]
                tree[count, 0], tree[count, 1] = parent, fringe[at]
                for other in _of(neighbours, fringe[at]):
                    if not seen[other]:
                        seen[other], fringe[top], top = True, other, top + 1
                stack.append((parent, at + 1, end))
                stack.append((count, at + 1, top))
                count += 1
    return tree[:count].copy()


@kernel
def _totals(tree: np.ndarray, by_ad: np.ndarray) -> np.ndarray:
    """For each piece, the sum of `by_ad` over its ads."""
    totals = np.zeros(len(tree), np.int64)
    for piece in range(1, len(tree)):
        totals[piece] = totals[tree[piece, 0]] + by_ad[tree[piece, 1]]
    return totals


@helper
def _add_values(lookup: Lookup, free: Any, ads: Any, found: Any, table: Any, total: Any) -> None:
    """Add to `total` the rows of the pieces of `free` that meet `ads`. `found` is scratch space."""
    done = size = 0
    for ad in ads:
        if free[ad]:
            free[ad], found[size], size, key = 0, ad, size + 1, 0
            while done < size:
                for other in _of(lookup.neighbours, found[done]):
                    if free[unsigned(other)]:
                        free[other], found[size], size = 0, other, size + 1
                key, done = key + lookup.codes[found[done]], done + 1
            piece = lookup.pieces[np.searchsorted(lookup.keys, key)]
            for t in range(len(total)):
                total[t] += table[piece, t]
    for ad in found[:size]:
        free[ad] = 1


@kernel
def solve_pieces(
    lookup: Lookup, tree: Any, pieces: Any, graph: Graph, ad_types: Lists, periods: Any, table: Any
) -> None:
    """Fill the rows of `pieces`, whose subsets' rows are already filled.

    The graph's chances have a row for each period, and `periods[t]` is that of draw t + 1.
    """
    m, indptr, all_ads, all_weights, chances = graph
    free, (local, found, members) = np.zeros(m, np.int8), np.empty((3, m), np.int64)
    types, ends, last_piece = np.zeros((3, len(indptr)), np.int64)
    ads, weights, work = np.empty_like(all_ads), np.empty_like(all_weights), 0
    for piece in pieces:
        size, rest = 0, piece
        while rest:
            rest, ad = tree[rest, 0], tree[rest, 1]
            free[ad], local[ad], members[size], size = 1, size, ad, size + 1
        without = np.zeros((size, table.shape[1]))  # V of the piece less each of its ads
        n_types, n_edges = 0, 0
        for ad in members[:size]:
            free[ad] = 0
            _add_values(lookup, free, _of(lookup.neighbours, ad), found, table, without[local[ad]])
            free[ad] = 1
            for i in _of(ad_types, ad):  # the piece's own graph: its types, with their edges to it
                if last_piece[i] != piece:
                    for edge in range(indptr[i], indptr[i + 1]):
                        ads[n_edges], weights[n_edges] = local[all_ads[edge]], all_weights[edge]
                        n_edges += free[all_ads[edge]]
                    last_piece[i], types[n_types], ends[n_types] = piece, i, n_edges
                    n_types += 1
        for t, period in enumerate(periods):
            keep, gain, edge = table[piece, t], 0.0, 0
            for k in range(n_types):
                best = keep
                while edge < ends[k]:
                    best = max(best, weights[edge] + without[unsigned(ads[edge]), t])
                    edge += 1
                gain += chances[unsigned(period), unsigned(types[k])] * (best - keep)
            table[piece, t + 1], work = keep + gain, count_work(work, n_edges)
        for ad in members[:size]:
            free[ad] = 0


@kernel
def set_values(lookup: Lookup, values: np.ndarray, free: np.ndarray) -> np.ndarray:
    """For each row of `free`, the sum of the column `values` over its pieces."""
    totals, ads, found = np.zeros(len(free)), np.arange(free.shape[1]), np.empty_like(lookup.codes)
    for row in range(len(free)):
        _add_values(lookup, free[row], ads, found, values, totals[row : row + 1])
    return totals


@kernel
def ad_prices(lookup: Lookup, values: np.ndarray, free: Any, rows: Any, ads: Any) -> np.ndarray:
    """For each row and ad, what the ad adds to the value of its own piece there."""
    totals, found = np.zeros((len(ads), 2, 1)), np.empty_like(lookup.codes)
    for k, ad in enumerate(ads):
        own, near = free[rows[k]], _of(lookup.neighbours, ad)
        for held in range(2):
            own[ad] = held
            _add_values(lookup, own, near, found, values, totals[k, held])
    return totals[:, 1, 0] - totals[:, 0, 0]


class PieceDP:
    """The values of all connected sets of a part's ads. `fits` is false if they exceed `room`."""

    def __init__(self, part: Part, horizon: int, room: float = MAX_PIECES) -> None:
        self.part, self.ads, self.horizon = part, part.ads, horizon
        room = int(min(room, MAX_PIECES, 2 ** min(len(part.ads), 30)))
        # Every subset of one type's ads is connected. This also keeps `neighbours` small.
        self.fits = np.diff(part.indptr).max() <= room.bit_length()
        if self.fits:
            by_type = sparse.csr_array((np.ones(len(part.edges)), part.edge_ads, part.indptr))
            self._types, self._neighbours = _lists(by_type.T), _lists(by_type.T @ by_type)
            self._tree = list_pieces(self._neighbours, room)
            self.fits = len(self._tree) > 0

    @cached_property
    def work(self) -> float:
        """Roughly the nanoseconds that `table` takes."""
        visits = _totals(self._tree, np.diff(self._neighbours[0]) + 2)
        edges = _totals(self._tree, np.diff(self._types[0]) + 2)
        return float((self._sizes * (2.0 * visits + 100) + 2.0 * self.horizon * edges).sum())

    @cached_property
    def _sizes(self) -> np.ndarray:
        return _totals(self._tree, np.ones(len(self.ads), np.int64))

    def memory(self, policy: bool) -> float:
        """The value needs the same table as the policy."""
        return 8.0 * (len(self._tree) * (self.horizon + 1) + np.prod(self.part.periods.shape))

    @cached_property
    def _lookup(self) -> Lookup:
        for seed in itertools.count():
            codes = np.random.default_rng(seed).integers(2**51, size=len(self.ads))
            keys, pieces = np.unique(_totals(self._tree, codes), return_index=True)
            if len(keys) == len(self._tree):
                break
        return Lookup(self._neighbours, codes, keys, pieces)

    @cached_property
    def table(self) -> np.ndarray:
        """V_t for every piece and t from 0 to T."""
        table = np.zeros((len(self._tree), self.horizon + 1))
        lengths = self.part.lengths(self.horizon)
        periods = np.repeat(np.arange(len(lengths)), lengths)[::-1].copy()
        data = (self.part.graph(self.part.periods.toarray()), self._types, periods)
        order = np.argsort(self._sizes, kind="stable")
        for pieces in track(np.array_split(order, 100 + int(self.work / CHUNK_WORK)), "exact DP"):
            solve_pieces(self._lookup, self._tree, pieces, *data, table)
        return table

    def value(self) -> float:
        everything = np.ones((1, len(self.ads)), np.int8)
        return float(set_values(self._lookup, self.table[:, -1, None], everything)[0])

    def values(self, turn: Turn) -> np.ndarray:
        """V of the part's free ads in each row, with t - 1 draws to come."""
        return set_values(*self._at(turn))

    def prices(self, turn: Turn, options: np.ndarray) -> np.ndarray:
        """V(S) - V(S - j) for the ad j of each of the options, with S taken from its row."""
        ads = self.ads.searchsorted(turn.ads[options])
        return ad_prices(*self._at(turn), turn.rows[options], ads)

    def _at(self, turn: Turn) -> tuple[Lookup, np.ndarray, np.ndarray]:
        free = turn.available.take(self.ads, axis=1)
        return self._lookup, self.table[:, turn.steps_left - 1, None], free


def _lists(matrix: Any) -> Lists:
    rows = sparse.csr_array(matrix)
    return rows.indptr.astype(np.int64), rows.indices.astype(np.int64)
