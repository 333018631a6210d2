"""An ad with a capacity or a budget, alone: a DP over what it has left.

One step adds H(s) = sum_i p_i (w_i - lambda_i + V(s - c_i) - V(s))^+ to V(s). Each ad gets work
in proportion to its edges, and three relaxations keep it within that. None can lower its value.

- *Strides.* h steps add h D(s), where D(s) is the largest H at stocks up to s. Adding a rising
  function to V raises no H, so no step of the h would have added more.
- *Levels.* A budget is counted in coarser units, with each cost rounded down.
- *Fluid.* An ad may exceed its stock, and pays for each unit as in the fluid LP. It has no state.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from obm_gym.ceilings.lagrangian.blocks import Offers, last_segment
from obm_gym.ceilings.polyhedral.cuts.base import running_sums
from obm_gym.compiled import count_work, kernel, unsigned
from obm_gym.core import Instance

PASS = 8e6  # entries x strides x levels in one pass of the search, over all ads
PER_ENTRY = 64  # or this many for each entry of each segment, if that is more
LAST_PASS = 200  # times as much for the pass that gives the value
# A budget of b average bids gets at least COARSEST b^2 levels, since rounding errors add up.
FINEST, COARSEST = 256, 16
MOST_LEVELS = 2**16
BLUR = 0.05  # for playing, an arrival's price is uniform within this share of lambda
PACED_BIDS = (np.inf, 100, 12, 0)  # from how many bids on an ad may be paced beside fluid ones
PACE = 0.25  # how strongly a paced ad's price follows its stock
FAST = {"nnan", "nsz", "reassoc"}  # what lets the compiler vectorise sums and maxima


class Stocked:
    """The problems of all ads, and their values at the prices last settled on."""

    def __init__(self, instance: Instance, offers: Offers) -> None:
        assert instance.supply is not None
        self.offers, self.stock, m = offers, instance.supply.stock, instance.n_ads
        self.prices = np.empty(0)
        self._ads = ads = instance.edge_ads[offers.edges]
        self._owners = np.repeat(np.arange(m), np.diff(offers.firsts))
        self._units = units = instance.supply.costs[offers.edges]
        self._lengths = np.diff(offers.ends)[offers.blocks]
        self._sizes = offers.stops - offers.starts
        self.weights = instance.edge_weights[offers.edges]

        # A stride is short enough that about one offer comes in it.
        offered = self._by_segment(offers.chances)
        self._longest = np.clip(1 / np.maximum(offered, 1e-18), 1, self._lengths).astype(np.int64)
        demand = self._by_ad(self._lengths * self._by_segment(offers.chances * units)) + 1e-300
        self._bids = bids = np.ceil(self.stock * (self._by_ad(self._lengths * offered) / demand))
        fewest, per_level = np.minimum(self.stock, COARSEST * bids**2), self._work(self._longest)
        least = PER_ENTRY * self._by_ad(self._sizes)
        self._allowance = np.maximum(_shares_of(PASS, fewest * per_level), least)
        affordable = self._allowance / per_level.clip(1) + 1e-6
        levels = np.minimum.reduce([self.stock, np.maximum(FINEST * bids, fewest), affordable])
        levels = levels.astype(np.int64) * (fewest <= levels) * (levels <= MOST_LEVELS)
        self.fluid = (levels == 0) & (np.diff(offers.firsts) > 0)
        self.costs = units * levels[ads] // self.stock[ads]

        rows = np.append(0, np.cumsum(levels[self._owners] + 1))
        yields = np.zeros(m)
        np.maximum.at(yields, ads, self.weights / units)
        scales, values = levels / self.stock.clip(1), np.zeros(rows[-1])
        prices, planned = np.zeros(m), np.zeros(len(offers.blocks))  # until the LP is solved
        self.tables = Tables(levels, scales, rows, values, prices, yields, planned)
        self._strides = self._strides_within(self._allowance)
        self.work = float(self._work(self._strides) @ (levels + 12)) * 1.2e-9  # seconds of `solve`

    def _by_segment(self, by_entry: np.ndarray) -> np.ndarray:
        starts, run = np.unique(self.offers.starts, return_inverse=True)
        return np.add.reduceat(by_entry, starts)[run]

    def _by_ad(self, by_segment: np.ndarray) -> np.ndarray:
        return np.bincount(self._owners, by_segment, len(self.stock))

    def _work(self, strides: np.ndarray | int) -> np.ndarray:
        return self._by_ad(self._sizes * -(-self._lengths // strides))

    def _strides_within(self, allowance: np.ndarray) -> np.ndarray:
        wanted = np.ceil(self._work(1) * (self.tables.levels + 12) / allowance.clip(1))
        strides = np.minimum(self._longest, wanted[self._owners]).astype(np.int64)
        return np.where(self.fluid[self._owners], self._lengths, strides)

    def follow(self, shares: np.ndarray, prices: np.ndarray) -> None:
        """Take each ad's price for a unit, and its planned spending, from the fluid LP.

        Args:
            shares: For each entry, the share of its type's arrivals that the LP gives the edge.
            prices: For each entry, the dual of its type.
        """
        unit_prices, offers = self.tables.unit_prices, self.offers
        np.maximum.at(unit_prices, self._ads, (self.weights - prices) / self._units)
        self.weights = self.weights - (unit_prices * self.fluid)[self._ads] * self._units
        spent = self._lengths * self._by_segment(offers.chances * shares * self._units)
        self.tables.planned[:] = running_sums(spent, self._owners)

    @property
    def _fluid_worth(self) -> np.ndarray:
        """What each fluid ad is paid for its stock."""
        return self.tables.unit_prices * self.fluid * self.stock

    def solve(self, ads: range, prices: np.ndarray, accepts: np.ndarray) -> float:
        """The total value of these ads. Adds their part to the search's `accepts`."""
        terms = Terms(self.weights, self.costs, self._strides, prices, 0.0)
        total = solve_ads(self.offers, self.tables, (ads.start, ads.stop), terms, accepts)
        return float(total + self._fluid_worth[ads.start : ads.stop].sum())

    def settle(self, prices: np.ndarray) -> float:
        """Keep the values at these prices, from shorter strides, and return their total."""
        self.prices, self._strides = prices, self._strides_within(LAST_PASS * self._allowance)
        return self.solve(range(len(self.stock)), prices, np.empty(0))

    def for_playing(self) -> "list[Tables]":
        """Values that are no ceiling, and so can be better prices. There may be several to try.

        A cost that was rounded down has its reward cut to match. The arrivals' prices are blurred,
        since the best ones leave ads indifferent, whatever stock they have.

        Fluid ads hold the arrivals' prices at the LP's duals. Where many weights tie, those are
        extreme, and a table made from them values every unit at 0 or at its whole weight. It then
        loses every tie with a paced ad, or wins every one. So the choices differ in which of
        the ads that have a table are paced all the same.
        """
        tables = self.tables._replace(values=np.zeros_like(self.tables.values))
        counted = self.costs / np.maximum(self._units * tables.scales[self._ads], 1e-300)
        strides = self._strides_within(LAST_PASS / 10 * self._allowance)
        terms = Terms(self.weights * counted, self.costs, strides, self.prices, BLUR)
        solve_ads(self.offers, tables, (0, len(self.stock)), terms, np.empty(0))
        if not self.fluid.any():
            return [tables]
        choices = np.unique([tables.levels * (self._bids < most) for most in PACED_BIDS], axis=0)
        return [tables._replace(levels=levels) for levels in choices]

    def worth(self, draws: int, ads: np.ndarray) -> np.ndarray:
        """What each of `ads` is worth with `draws` to come and its whole stock."""
        fluid = self._fluid_worth[ads] if draws else 0.0
        return full_worth(self.offers, self.tables, draws, ads) + fluid


def all_fluid(instance: Instance, blocks: int) -> bool:
    """Whether the size alone shows that no ad would get a table with that many blocks."""
    if (supply := instance.supply) is None:
        return False
    law, live, m = instance.law, instance.live_edges, instance.n_ads
    types, ads = instance.edge_impressions[live], instance.edge_ads[live]
    arrivals = law.expected()[types]
    demand = np.bincount(ads, arrivals, m)
    bids = supply.stock * demand / (np.bincount(ads, arrivals * supply.costs[live], m) + 1e-300)
    fewest = np.minimum(supply.stock, COARSEST * bids**2) * (demand > 0)
    periods = np.bincount(law.periods.indices, minlength=instance.n_impressions)
    entries = np.bincount(ads, periods[types] / law.n_periods, m)  # at one step
    per_block = np.maximum(demand / max(blocks, law.n_periods), 1)
    small = (fewest > 0) & (fewest * per_block <= PER_ENTRY)
    return not (small.any() or _shares_of(PASS, fewest * entries * demand).any())


def _shares_of(total: float, needs: np.ndarray) -> np.ndarray:
    """Share `total` in proportion among the smallest needs that it covers."""
    ranked = np.sort(needs)
    needs = needs * (needs < ranked[np.cumsum(ranked) > total].min(initial=np.inf))
    if 4 * np.count_nonzero(needs) <= np.count_nonzero(ranked):
        return 0 * needs  # a few tables among many fluid ads would gain next to nothing
    return needs * total / needs.sum()


class Tables(NamedTuple):
    """All that prices a match. An ad with no levels is paced: see `price_of_spending`."""

    levels: np.ndarray  # (m,) the level of a full stock
    scales: np.ndarray  # (m,) levels to a unit of stock
    rows: np.ndarray  # where each segment's values start
    values: np.ndarray  # V by level, at the far end of each segment
    unit_prices: np.ndarray  # (m,) the fluid LP's price for a unit of stock
    yields: np.ndarray  # (m,) the most that an ad earns from a unit
    planned: np.ndarray  # the units that the fluid LP spends in each segment and later


class Terms(NamedTuple):
    """What one pass of the DP takes each offer to be."""

    weights: np.ndarray  # of each entry
    costs: np.ndarray  # of each entry, in levels
    strides: np.ndarray  # of each segment, in steps
    prices: np.ndarray  # of each slot
    blur: float  # if not 0, a price is uniform within this share of itself, and V is no ceiling


@kernel(fastmath=FAST)
def solve_ads(
    offers: Offers, tables: Tables, ads: tuple[int, int], terms: Terms, accepts: np.ndarray
) -> float:
    """Fill `tables.values` for a range of ads, and return their total value.

    Unless `accepts` is empty, V is kept at every stride, to add the ads' part to it.
    """
    ends, firsts, blocks, starts, stops, slots, _, chances = offers
    weights, costs, strides, prices, blur = terms
    total, tracing, work = 0.0, len(accepts) > 0, 0
    for ad in range(*ads):
        size, n_rows = tables.levels[ad] + 1, 1
        for segment in range(firsts[ad], firsts[ad + 1] if tracing else 0):
            n_rows += -((ends[blocks[segment]] - ends[blocks[segment] + 1]) // strides[segment])
        table, change, row = np.empty((n_rows, size)), np.empty(size), unsigned(0)
        table[0] = 0.0
        for segment in range(firsts[ad], firsts[ad + 1]):
            block, stride = blocks[segment], strides[segment]
            for t in range(ends[block], ends[block + 1], stride):
                work = count_work(work, (size + 12) * (stops[segment] - starts[segment]))
                for s in range(unsigned(size)):
                    change[s] = 0.0
                for entry in range(unsigned(starts[segment]), unsigned(stops[segment])):
                    price, cost = prices[unsigned(slots[entry] + block)], unsigned(costs[entry])
                    margin, chance, width = weights[entry] - price, chances[entry], blur * price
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
                tables.values[tables.rows[segment] + s] = table[row, s]
        total += table[row, size - 1]
        if tracing:
            _add_accepts(offers, terms, ad, table, accepts)
    return total


@kernel(fastmath=FAST)
def _add_accepts(offers: Offers, terms: Terms, ad: int, table: np.ndarray, accepts: Any) -> None:
    """Follow the chance of each level forwards in time, as the ad plays by its `table` of V."""
    ends, firsts, blocks, starts, stops, slots, _, chances = offers
    weights, costs, strides, prices, _ = terms
    row, size = unsigned(len(table) - 1), table.shape[1]
    spread, before = np.zeros(size), np.empty(size)
    spread[-1] = 1.0
    for segment in range(firsts[ad + 1] - 1, firsts[ad] - 1, -1):
        block, stride = blocks[segment], strides[segment]
        for k in range((ends[block + 1] - ends[block] - 1) // stride, -1, -1):
            row -= unsigned(1)
            steps = min(stride, ends[block + 1] - ends[block] - k * stride)
            for s in range(unsigned(size)):
                before[s] = spread[s] if spread[s] > 1e-30 else 0.0  # denormals are slow
                spread[s] = before[s]
            for entry in range(unsigned(starts[segment]), unsigned(stops[segment])):
                slot, cost = unsigned(slots[entry] + block), unsigned(costs[entry])
                margin, chance, taking = weights[entry] - prices[slot], chances[entry], 0.0
                count = unsigned(size - costs[entry] if margin > 0 else 0)
                for s in range(count):
                    flow = before[s + cost] * (margin > table[row, s + cost] - table[row, s])
                    spread[s] += steps * chance * flow
                    taking += flow
                for s in range(count):
                    flow = before[s + cost] * (margin > table[row, s + cost] - table[row, s])
                    spread[s + cost] -= steps * chance * flow
                accepts[slot] += steps * taking


@kernel(forceinline=True)
def _locate(offers: Offers, ad: int, draws: int) -> tuple[int, float, float]:
    """The ad's segment at `draws` to come, and the weights that interpolate its two ends."""
    segment, steps = last_segment(offers, ad, draws)
    if segment < 0:
        return segment, 0.0, 0.0
    far = steps / (offers.ends[offers.blocks[segment] + 1] - offers.ends[offers.blocks[segment]])
    return segment, far, (1 - far) * (segment > offers.firsts[ad])


@kernel(forceinline=True)
def _value(tables: Tables, segment: int, far: float, near: float, level: float, top: int) -> float:
    low = min(int(level), top)
    high, part = min(low + 1, top), level - low
    values, row, before = tables.values, tables.rows[segment], tables.rows[max(segment - 1, 0)]
    value = far * (values[row + low] + part * (values[row + high] - values[row + low]))
    if near > 0:
        value += near * (values[before + low] * (1 - part) + part * values[before + high])
    return value


@kernel
def full_worth(offers: Offers, tables: Tables, draws: int, ads: np.ndarray) -> np.ndarray:
    """V of each ad's whole stock."""
    worth = np.zeros(len(ads))
    for k, ad in enumerate(ads):
        segment, far, near = _locate(offers, ad, draws)
        top = tables.levels[ad]
        worth[k] = _value(tables, segment, far, near, float(top), top) if segment >= 0 else 0.0
    return worth


@kernel(forceinline=True)
def price_of_spending(
    offers: Offers, tables: Tables, draws: int, ad: int, stock: int, cost: int
) -> float:
    """What the ad loses, with `draws` to come, if its `stock` falls by `cost`."""
    segment, far, near = _locate(offers, ad, draws)
    if segment < 0:
        return 0.0
    top = tables.levels[ad]
    if top > 0:
        before = _value(tables, segment, far, near, stock * tables.scales[ad], top)
        return before - _value(tables, segment, far, near, (stock - cost) * tables.scales[ad], top)
    # Pacing. The LP's price alone leaves ties and ignores what was spent. So, as a share of the
    # most that a unit can earn, it gains PACE log(the units still planned / the units left).
    need = far * tables.planned[segment] + near * tables.planned[max(segment - 1, 0)]
    pace = math.log(need / (stock - cost / 2) + 1e-300)
    share = tables.unit_prices[ad] / tables.yields[ad] + PACE * pace
    # The share nears 0 and 1 exponentially. Clipping it would make ties again.
    bend = min(0.3, math.sqrt(cost / stock))
    if share < bend:
        share = bend * math.exp(share / bend - 1)
    elif share > 1 - bend:
        share = 1 - bend * math.exp((1 - share) / bend - 1)
    return cost * tables.yields[ad] * share
