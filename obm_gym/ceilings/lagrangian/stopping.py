"""An ad that can be matched once, alone: when should it stop waiting?

Its value follows r <- r + sum_i p_i (w_i - lambda_i - r)^+. While the same edges are worth
taking, r nears their mean geometrically, so a whole *stretch* of steps is one closed form.
"""

import math

import numpy as np

from obm_gym.ceilings.lagrangian.blocks import Offers, last_segment
from obm_gym.compiled import count_work, kernel, unsigned
from obm_gym.core import Instance


def pass_seconds(entries: int, segments: int) -> float:
    """Roughly the core-seconds of one step of the search."""
    return 1.2e-8 * entries + 1.2e-7 * segments


class SingleUse:
    """The stopping problems of all ads, and their values at the prices last settled on."""

    def __init__(self, instance: Instance, offers: Offers) -> None:
        self.offers, self.weights = offers, instance.edge_weights[offers.edges]
        self.values = np.zeros(len(offers.blocks))  # r at the far end of each segment
        self.prices = np.empty(0)
        self.work = pass_seconds(int((offers.stops - offers.starts).sum()), len(offers.blocks))

    def solve(self, ads: range, prices: np.ndarray, accepts: np.ndarray) -> float:
        """The total value of these ads. Adds their part to the search's `accepts`."""
        ends = (ads.start, ads.stop)
        return _solve(self.offers, ends, self.weights, prices, self.values, accepts)

    def settle(self, prices: np.ndarray) -> float:
        """Keep the values at these prices, and return their total."""
        self.prices = prices
        return self.solve(range(len(self.offers.firsts) - 1), prices, np.zeros(len(prices)))

    def worth(self, draws: int, ads: np.ndarray) -> np.ndarray:
        """What each of `ads` is worth with `draws` to come, if it is free."""
        return _worth(tuple(self.offers), (self.weights, self.prices, self.values), draws, ads)


@kernel(inline="always")
def _waiting(chance: float, steps: int) -> float:
    """The sum of (1 - chance)^k over k < steps, accurate however small the chance."""
    if steps > 8:
        return -math.expm1(steps * math.log1p(-chance)) / chance
    total = 1.0
    for _ in range(steps - 1):
        total = 1 + total * (1 - chance)
    return total


@kernel(inline="always")
def _stretch(
    margins: np.ndarray, chances: np.ndarray, count: int, value: float, steps: int
) -> tuple[int, float, float, float, float]:
    """Follow r for `steps`, or until it passes the least margin.

    Returns the steps made, the mean steps waited, the chance of an offer, the new r, and the
    margin up to which edges are no longer worth taking.
    """
    chance, drift, least = 0.0, 0.0, np.inf
    for k in range(unsigned(count)):
        chance += chances[k]
        drift += chances[k] * (margins[k] - value)
        least = margins[k] if margins[k] < least else least
    chance = min(chance, 1.0)
    waited = _waiting(chance, steps)
    if steps > 1 and value + drift * waited > least:
        crossing = math.log1p(-chance * (least - value) / drift) / math.log1p(-chance)
        if crossing < steps - 1:  # NaN if r only nears the margin
            made = int(crossing) + 1
            waited = _waiting(chance, made)
            value += drift * waited
            return made, waited, chance, value, max(value, least)
    return steps, waited, chance, value + drift * waited, np.inf


@kernel
def _solve(
    offers: Offers,
    ads: tuple[int, int],
    weights: np.ndarray,
    prices: np.ndarray,
    values: np.ndarray,
    accepts: np.ndarray,
) -> float:
    ends, firsts, blocks, starts, stops, slots, _, all_chances = offers
    size = 1
    for ad in range(*ads):
        entries = 1
        for segment in range(unsigned(firsts[ad]), unsigned(firsts[ad + 1])):
            entries += stops[segment] - starts[segment]
        size = max(size, entries)
    margins, chances, places = np.empty(size), np.empty(size), np.empty(size, np.int64)
    waits, stays = np.empty(size), np.empty(size)  # of each stretch
    taken = np.empty((size, 3), np.int64)  # a slot, and the stretches in which it is taken
    total, work = 0.0, 0
    for ad in range(*ads):
        value, n_stretches, n_taken = 0.0, 0, 0
        for segment in range(unsigned(firsts[ad]), unsigned(firsts[ad + 1])):
            block, count, opening = blocks[segment], 0, n_stretches
            for entry in range(unsigned(starts[segment]), unsigned(stops[segment])):
                slot = slots[entry] + block
                margin = weights[entry] - prices[unsigned(slot)]
                at = unsigned(count)
                margins[at], chances[at], places[at] = margin, all_chances[entry], slot
                count += margin > value
            steps = ends[unsigned(block + 1)] - ends[unsigned(block)]
            while count:
                made, waited, chance, value, floor = _stretch(margins, chances, count, value, steps)
                waits[unsigned(n_stretches)] = waited
                stays[unsigned(n_stretches)] = 1 - chance * waited
                steps, n_stretches, kept = steps - made, n_stretches + 1, 0
                for k in range(unsigned(count)):
                    keep, at, row = margins[k] > floor, unsigned(kept), unsigned(n_taken)
                    taken[row, 0], taken[row, 1], taken[row, 2] = places[k], opening, n_stretches
                    margins[at], chances[at], places[at] = margins[k], chances[k], places[k]
                    kept, n_taken = kept + keep, n_taken + 1 - keep
                count = kept
            values[segment] = value
        total, work = total + value, count_work(work, 5 * n_taken + 10)

        # Forwards in time: waits[s] becomes the mean steps that the ad is free, up to stretch s.
        free, waits[n_stretches] = 1.0, 0.0
        for s in range(n_stretches - 1, -1, -1):
            waits[s] = waits[s + 1] + free * waits[s]
            free = free * stays[s] if free > 1e-30 else 0.0  # denormals are slow
        for k in range(unsigned(n_taken)):
            waited = waits[unsigned(taken[k, 1])] - waits[unsigned(taken[k, 2])]
            accepts[unsigned(taken[k, 0])] += waited
    return total


@kernel
def _worth(fields: tuple, settled: tuple, draws: int, ads: np.ndarray) -> np.ndarray:
    offers, (weights, prices, values) = Offers(*fields), settled  # plain tuples pass more quickly
    worth, margins, chances = np.zeros(len(ads)), np.empty(16), np.empty(16)
    for k, ad in enumerate(ads):
        segment, steps = last_segment(offers, ad, draws)
        if segment < 0:
            continue
        start, count = offers.starts[segment], offers.stops[segment] - offers.starts[segment]
        if count > len(margins):
            margins, chances = np.empty(2 * count), np.empty(2 * count)
        for e in range(count):
            slot = offers.slots[start + e] + offers.blocks[segment]
            margins[e], chances[e] = weights[start + e] - prices[slot], offers.chances[start + e]
        floor = value = values[segment - 1] if segment > offers.firsts[ad] else 0.0
        while steps:
            kept = 0
            for e in range(count):
                margins[kept], chances[kept] = margins[e], chances[e]
                kept += margins[e] > floor
            if not (count := kept):
                break
            made, _, _, value, floor = _stretch(margins, chances, count, value, steps)
            steps -= made
        worth[k] = value
    return worth
