"""The DP of an ad with a stock, and look-ups in its values."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from obm_gym.ceilings.lagrangian.blocks import Offers, last_piece
from obm_gym.compiled import kernel, unsigned

PACE = 0.25  # how strongly a fluid ad's price answers to its pace


class Tables(NamedTuple):
    """All that prices a match. A fluid ad has no levels."""

    levels: np.ndarray  # (m,) the level of a full stock
    scales: np.ndarray  # (m,) levels to a unit of stock
    rows: np.ndarray  # where each piece's values start
    values: np.ndarray  # V by level, at the far end of each piece
    fees: np.ndarray  # (m,) what a fluid ad pays for a unit
    yields: np.ndarray  # (m,) the most that an ad earns from a unit
    planned: np.ndarray  # the units that LP (5) spends in each piece and in later steps


@kernel
def accumulate(firsts: np.ndarray, amounts: np.ndarray, totals: np.ndarray) -> None:
    """Each ad's running sum over its pieces."""
    for ad in range(len(firsts) - 1):
        totals[firsts[ad] : firsts[ad + 1]] = np.cumsum(amounts[firsts[ad] : firsts[ad + 1]])


@kernel(fastmath={"nnan", "nsz", "reassoc"})
def solve_ads(
    offers: Offers,
    tables: Tables,
    first_ad: int,
    end_ad: int,
    weights: np.ndarray,
    costs: np.ndarray,
    strides: np.ndarray,
    prices: np.ndarray,
    takers: np.ndarray,
    blur: float,
) -> float:
    """Fill `tables.values`, and add to `takers` unless it is empty. Returns the total value.

    With `blur`, a fee is uniform within that share of itself, and the values are no ceiling.
    """
    ends, firsts, blocks, starts, stops, slots, _, chances = offers
    total, tracing = 0.0, len(takers) > 0
    for ad in range(first_ad, end_ad):
        size, n_rows = tables.levels[ad] + 1, 1
        for piece in range(firsts[ad], firsts[ad + 1] if tracing else 0):
            n_rows += -((ends[blocks[piece]] - ends[blocks[piece] + 1]) // strides[piece])
        table, change, row = np.empty((n_rows, size)), np.empty(size), unsigned(0)
        table[0] = 0.0
        for piece in range(firsts[ad], firsts[ad + 1]):
            block, stride = blocks[piece], strides[piece]
            for t in range(ends[block], ends[block + 1], stride):
                for s in range(unsigned(size)):
                    change[s] = 0.0
                for entry in range(unsigned(starts[piece]), unsigned(stops[piece])):
                    fee, cost = prices[unsigned(slots[entry] + block)], unsigned(costs[entry])
                    margin, chance, width = weights[entry] - fee, chances[entry], blur * fee
                    for s in range(unsigned(size - costs[entry] if margin > 0 else 0)):
                        gain = margin + (table[row, s] - table[row, s + cost])
                        change[s + cost] += chance * max(gain, 0.0)
                    for s in range(unsigned(size - costs[entry] if width > max(-margin, 0) else 0)):
                        gain = margin + (table[row, s] - table[row, s + cost])
                        change[s + cost] += chance / (4 * width) * max(width - abs(gain), 0.0) ** 2
                steps = min(stride, ends[block + 1] - t)
                for s in range(1, size if steps > 1 and blur == 0 else 0):
                    change[s] = max(change[s], change[s - 1])
                after = row + unsigned(tracing)
                for s in range(unsigned(size)):
                    table[after, s] = table[row, s] + steps * change[s]
                row = after
            for s in range(size):
                tables.values[tables.rows[piece] + s] = table[row, s]
        total += table[row, size - 1]

        # From the episode's start on: the chance of each level.
        spread = np.zeros(size)
        spread[-1] = 1.0
        for piece in range(firsts[ad + 1] - 1, firsts[ad] - 1 if tracing else firsts[ad + 1], -1):
            block, stride = blocks[piece], strides[piece]
            for k in range((ends[block + 1] - ends[block] - 1) // stride, -1, -1):
                row -= unsigned(1)
                steps = min(stride, ends[block + 1] - ends[block] - k * stride)
                for s in range(unsigned(size)):
                    change[s] = spread[s] if spread[s] > 1e-30 else 0.0  # denormals are slow
                    spread[s] = change[s]
                for entry in range(unsigned(starts[piece]), unsigned(stops[piece])):
                    slot, cost = unsigned(slots[entry] + block), unsigned(costs[entry])
                    margin, chance, taking = weights[entry] - prices[slot], chances[entry], 0.0
                    count = unsigned(size - costs[entry] if margin > 0 else 0)
                    for s in range(count):
                        flow = change[s + cost] * (margin > table[row, s + cost] - table[row, s])
                        spread[s] += steps * chance * flow
                        taking += flow
                    for s in range(count):
                        flow = change[s + cost] * (margin > table[row, s + cost] - table[row, s])
                        spread[s + cost] -= steps * chance * flow
                    takers[slot] += steps * taking
    return total


@kernel(forceinline=True)
def _locate(offers: Offers, ad: int, draws: int) -> tuple[int, float, float]:
    """The ad's piece, and the weights of its far and near ends in a value with `draws` to come."""
    piece, steps = last_piece(offers, ad, draws)
    if piece < 0:
        return piece, 0.0, 0.0
    far = steps / (offers.ends[offers.blocks[piece] + 1] - offers.ends[offers.blocks[piece]])
    return piece, far, (1 - far) * (piece > offers.firsts[ad])


@kernel(forceinline=True)
def _value(tables: Tables, piece: int, far: float, near: float, level: float, top: int) -> float:
    low = min(int(level), top)
    high, part = min(low + 1, top), level - low
    values, row, before = tables.values, tables.rows[piece], tables.rows[max(piece - 1, 0)]
    value = far * (values[row + low] + part * (values[row + high] - values[row + low]))
    if near > 0:
        value += near * (values[before + low] * (1 - part) + part * values[before + high])
    return value


@kernel
def full_worth(offers: Offers, tables: Tables, draws: int, ads: np.ndarray) -> np.ndarray:
    """V of each ad's whole stock."""
    worth = np.zeros(len(ads))
    for k, ad in enumerate(ads):
        piece, far, near = _locate(offers, ad, draws)
        if piece >= 0:
            worth[k] = _value(tables, piece, far, near, 1.0 * tables.levels[ad], tables.levels[ad])
    return worth


@kernel(forceinline=True)
def price_of_spending(
    offers: Offers, tables: Tables, draws: int, ad: int, stock: int, cost: int
) -> float:
    """What the ad loses, with `draws` to come, if its `stock` falls by `cost`."""
    piece, far, near = _locate(offers, ad, draws)
    if piece < 0:
        return 0.0
    top = tables.levels[ad]
    if top > 0:
        before = _value(tables, piece, far, near, stock * tables.scales[ad], top)
        return before - _value(tables, piece, far, near, (stock - cost) * tables.scales[ad], top)
    # The LP's fee alone leaves ties and never learns, so it moves with the ad's pace.
    need = far * tables.planned[piece] + near * tables.planned[max(piece - 1, 0)]
    pace = math.log(need / (stock - cost / 2) + 1e-300)
    share = tables.fees[ad] / tables.yields[ad] + PACE * pace
    # It only nears 0 and the most that a unit can earn, and so still orders the ads there.
    bend = min(0.3, math.sqrt(cost / stock))
    if share < bend:
        share = bend * math.exp(share / bend - 1)
    elif share > 1 - bend:
        share = 1 - bend * math.exp((1 - share) / bend - 1)
    return cost * tables.yields[ad] * share
