"""Blocks of steps on which arrivals and their prices are constant.

Time runs backwards here, as in the DP: t counts the draws to come after the arrival in hand.
A *slot* is a type in a block in which it can arrive, and has one price lambda. Nothing is stored
for other pairs, so sparse periods stay sparse.
"""

from typing import NamedTuple

import numpy as np

from obm_gym.ceilings.components import runs
from obm_gym.compiled import kernel
from obm_gym.core import Instance


class Blocks(NamedTuple):
    """The blocks, and their slots by period, then type, then block."""

    ends: np.ndarray  # block b holds t from ends[b] to ends[b + 1] - 1
    types: np.ndarray  # of each slot
    blocks: np.ndarray  # of each slot
    chances: np.ndarray  # of each slot's type, at one step

    @property
    def lengths(self) -> np.ndarray:
        """The steps in each slot's block."""
        return np.diff(self.ends)[self.blocks]

    def income(self, prices: np.ndarray) -> float:
        """What the relaxation pays the policy for the arrivals: the sum of lambda_i^t p_i^t."""
        return float((prices * self.lengths * self.chances).sum())


class Offers(NamedTuple):
    """What each ad may be offered. A *segment* is an ad in a block in which it has an offer.

    The segments of one period share their entries, one for each edge whose type can arrive then.
    """

    ends: np.ndarray  # of the blocks
    firsts: np.ndarray  # (m + 1,) ad j has segments firsts[j] to firsts[j + 1] - 1, by rising t
    blocks: np.ndarray  # of each segment
    starts: np.ndarray  # each segment's first entry
    stops: np.ndarray  # and the one after its last
    slots: np.ndarray  # an entry's slot in block b is slots[entry] + b
    edges: np.ndarray  # of each entry
    chances: np.ndarray  # of each entry


def block_ends(instance: Instance, count: int) -> np.ndarray:
    """About `count` blocks, shorter towards the episode's end, cut again where periods meet."""
    horizon = instance.horizon
    count = min(count, horizon)
    places = np.arange(count + 1) + (horizon - count) * np.linspace(0, 1, count + 1) ** 2
    return np.union1d(np.rint(places).astype(np.int64), horizon - instance.law.starts)


def block_edges(instance: Instance, ends: np.ndarray) -> int:
    """The pairs of a block and an edge whose type can arrive in it."""
    rows = instance.law.periods
    counts = -np.diff(np.searchsorted(ends, instance.horizon - instance.law.starts))
    return int(np.repeat(counts, np.diff(rows.indptr)) @ np.diff(instance.indptr)[rows.indices])


def lay_out(instance: Instance, ends: np.ndarray) -> tuple[Blocks, Offers]:
    """The slots of these blocks, and the offers of the edges that can ever be matched."""
    cells = instance.law.periods.tocoo()
    periods, types, chances = (part[cells.data > 0] for part in (*cells.coords, cells.data))
    limits = np.searchsorted(ends, instance.horizon - instance.law.starts)
    lowest, counts = limits[periods + 1], -np.diff(limits)[periods]
    cell, block = runs(lowest, counts)
    blocks = Blocks(ends, types[cell].astype(np.int64), block, chances[cell])

    live = instance.live_edges
    indptr = np.searchsorted(live, instance.indptr)
    cell, place = runs(indptr[types], np.diff(indptr)[types])
    keys = instance.edge_ads[live[place]] * len(ends) + lowest[cell]
    order = np.argsort(keys, kind="stable")
    cell, edges = cell[order], live[place[order]]
    starts = np.flatnonzero(np.diff(keys[order], prepend=-1))
    run, block = runs(lowest[cell[starts]], counts[cell[starts]])
    firsts = np.searchsorted(instance.edge_ads[edges[starts]][run], np.arange(instance.n_ads + 1))
    stops, slots = np.append(starts[1:], len(edges)), np.cumsum(counts) - counts - lowest
    entries = slots[cell], edges, chances[cell]
    return blocks, Offers(ends, firsts, block, starts[run], stops[run], *entries)


def price_table(blocks: Blocks, prices: np.ndarray, n_types: int) -> np.ndarray:
    """(blocks, n) the slots' prices, with 0 where a type cannot arrive."""
    table = np.zeros((len(blocks.ends) - 1, n_types))
    table[blocks.blocks, blocks.types] = prices
    return table


@kernel(forceinline=True)
def last_segment(offers: Offers, ad: int, draws: int) -> tuple[int, int]:
    """The ad's last segment within the final `draws` steps, or -1, and how many steps of it."""
    low, high = offers.firsts[ad], offers.firsts[ad + 1]
    if low == high or offers.ends[offers.blocks[low]] >= draws:
        return -1, 0
    while high - low > 1:
        middle = (low + high) >> 1
        if offers.ends[offers.blocks[middle]] < draws:
            low = middle
        else:
            high = middle
    block = offers.blocks[low]
    return low, min(draws, offers.ends[block + 1]) - offers.ends[block]
