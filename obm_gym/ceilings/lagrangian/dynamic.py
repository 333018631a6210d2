"""The time-indexed relaxation of Torrico and Toriello, solved through its Lagrangian.

It relaxes the rule that an arrival goes to at most one ad. Its Lagrange multiplier lambda_i^t is
the *price* of type i with t draws to come: each ad that accepts the arrival pays it, and the policy
earns it whenever that type arrives. The ads are then independent. Every lambda >= 0 gives a
ceiling, so the search for prices, which the group bound shares, may stop at any point.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from obm_gym import limits
from obm_gym.ceilings.families import MAX_SECONDS, ceiling
from obm_gym.ceilings.lagrangian.blocks import Blocks, block_edges, block_ends, lay_out, price_table
from obm_gym.ceilings.lagrangian.stock import PASS, PER_ENTRY, Stocked, all_fluid
from obm_gym.ceilings.lagrangian.stopping import SingleUse, pass_seconds
from obm_gym.ceilings.polyhedral.fluid import NodeRows
from obm_gym.ceilings.polyhedral.lp import lp_bound, lp_cost
from obm_gym.compiled import kernel, thread_map
from obm_gym.core import Instance
from obm_gym.errors import whole_number
from obm_gym.intervals import Ceiling
from obm_gym.progress import track

SUPPORTS = ("capacities", "budgets", "periods")
FEWEST_BLOCKS, MOST_BLOCKS = 24, 64
FEWEST_ITERATIONS, MOST_ITERATIONS = 300, 2000
DEFAULT_SECONDS = 0.6
RATES = 0.15, 0.0005  # Adam's first and last step sizes

# From the slots' prices to the ads' total value and `accepts`: for each slot, the mean number of
# ads that would accept its type, summed over its steps. The subgradient is p (steps - accepts).
Relaxation = Callable[[np.ndarray], tuple[float, np.ndarray]]


@dataclass(frozen=True, eq=False, kw_only=True)
class DynamicBound(Ceiling):
    """The dynamic bound, and the prices that give it.

    Both tables have a row for each number of draws to come after the arrival in hand. They are
    built when first read, and take memory in proportion to the horizon.

    Attributes:
        iterations: The subgradient steps that were asked for.
        ad_prices: (T + 1, m) r, what each ad is worth if it is still free. With a capacity or a
            budget, it is the worth of the whole stock, interpolated within each block of steps.
        impression_prices: (T, n) lambda, the Lagrange multiplier of each type's arrival.
        problems: The ads' own problems, for the `dynamic` agent. Their form may change.
    """

    iterations: int
    _shape: tuple[int, int] = field(repr=False)
    _blocks: Blocks = field(repr=False)
    _prices: np.ndarray = field(repr=False)  # of the slots
    problems: SingleUse | Stocked = field(repr=False)

    def worth(self, draws: int, ads: np.ndarray) -> np.ndarray:
        """Entries of `ad_prices`, without building the table.

        Args:
            draws: The row, from 0 to T.
            ads: An array of ads' numbers.
        """
        if "ad_prices" in vars(self):  # built already, or stored by an earlier version
            return self.ad_prices[draws, ads]
        if len(ads) > self._shape[1]:
            return self.problems.worth(draws, self._every)[ads]
        return self.problems.worth(draws, self._every[ads])  # which checks the numbers

    @cached_property
    def _every(self) -> np.ndarray:
        return np.arange(self._shape[1])

    @cached_property
    def ad_prices(self) -> np.ndarray:
        horizon, ads = self._table_rows(self._shape[1]), self._every
        rows = (self.problems.worth(draws, ads) for draws in range(horizon + 1))
        return np.fromiter(rows, np.dtype((np.float64, ads.shape)), horizon + 1)

    @cached_property
    def impression_prices(self) -> np.ndarray:
        return prices_at(self, np.arange(self._table_rows(self._shape[0])))

    def _table_rows(self, columns: int) -> int:
        horizon = int(self._blocks.ends[-1])
        remedy = "The bound's value and the dynamic agent do not need it."
        limits.check_memory("A table of prices", 8.0 * horizon * columns, remedy)
        return horizon


def dynamic_cost(instance: Instance, iterations: int | None = None) -> float:
    """Rough core-seconds of `dynamic_bound`, from the instance's size alone."""
    if iterations is not None:
        whole_number("iterations", iterations)
    ends = dynamic_ends(instance)
    size = block_edges(instance, ends)
    seconds = pass_seconds(size, min(size, len(ends) * max(instance.n_ads, instance.n_impressions)))
    if all_fluid(instance, MOST_BLOCKS):
        return 0.05 + 20 * seconds + min(lp_cost(instance), MAX_SECONDS / 2)
    if instance.supply is not None:
        steps = instance.law.expected()[instance.edge_impressions]
        levels = np.minimum(instance.supply.stock, 1000)[instance.edge_ads] + 12
        whole = instance.horizon * float(levels @ (steps > 0))
        seconds = 1.2e-9 * min(whole, max(PASS, PER_ENTRY * size))
    if iterations is None:
        iterations = _default_iterations(seconds)
    return 0.05 + (iterations + 20) * (seconds + 5e-5)


@ceiling("The dynamic bound", SUPPORTS, dynamic_cost)
def dynamic_bound(instance: Any, iterations: int | None = None) -> DynamicBound:
    """A proven ceiling from the LP with one variable per edge and step.

    Suppose that several ads could take the same arrival, each paying a price lambda for it. Each
    ad then decides alone, r_j^t = r_j^(t-1) + sum_i p_i (w_ij - lambda_i^t - r_j^(t-1))^+, with
    its stock as a state if it has one. Any prices give a ceiling, and a search lowers it.
    It takes `arrivals=`, if they are independent.

    Args:
        instance: An instance, a spec, a file or a family, with any of the extensions.
        iterations: Subgradient steps of the search. Default: 300 to 2,000, by the size.

    Returns:
        A ceiling that is never above the fluid LP, whatever the `iterations`, with its prices. For
        a family, a plain `Ceiling` with its members' mean.
    """
    ends = dynamic_ends(instance)
    size, remedy = block_edges(instance, ends), "Use fewer iterations, or offline_bound."
    segments = min(size, len(ends) * (instance.n_ads + instance.n_impressions))
    memory = 80 * (segments + block_edges(instance, instance.horizon - instance.law.starts[::-1]))
    limits.check_memory("The dynamic bound", memory, "Use offline_bound.")
    seconds = dynamic_cost(instance, iterations)
    limits.check_limit("core-seconds in the dynamic bound", seconds, MAX_SECONDS, remedy)

    blocks, offers = lay_out(instance, ends)
    ads = SingleUse(instance, offers) if instance.supply is None else Stocked(instance, offers)
    iterations = _default_iterations(ads.work) if iterations is None else int(iterations)
    start, lp, steps = np.zeros(len(blocks.types)), None, iterations
    if isinstance(ads, Stocked) and ads.fluid.any():
        lp = lp_bound(instance, time_limit=MAX_SECONDS)
        types = instance.edge_impressions[offers.edges]
        ads.follow(lp.z[offers.edges] / instance.law.expected()[types], lp.impression_prices[types])
        start = lp.impression_prices[blocks.types]
        steps *= bool(ads.tables.levels.any())  # with no state anywhere, the LP's duals are best

    # The split follows the size and not the cores, so that sums round alike everywhere.
    middle = int(np.searchsorted(offers.firsts, len(offers.blocks) // 2))
    shares = [range(middle), range(middle, instance.n_ads)]
    shares = shares if ads.work > 3e-3 else [range(instance.n_ads)]

    def relaxation(prices: np.ndarray) -> tuple[float, np.ndarray]:
        accepts = np.zeros((len(shares), len(prices)))
        totals = thread_map(lambda k: ads.solve(shares[k], prices, accepts[k]), range(len(shares)))
        return sum(totals), accepts.sum(axis=0)

    def settle(prices: np.ndarray) -> float:
        return ads.settle(prices) + blocks.income(prices)

    adam = Adam(*RATES, steps)
    prices = lowest_prices(instance, blocks, relaxation, start, adam, "dynamic bound")
    value = settle(prices)
    # A feasible point of the fluid LP usually shows that the value is below it, without solving it.
    if lp is None and value > _greedy_flow(instance):
        lp = lp_bound(instance, time_limit=MAX_SECONDS)
    if lp is not None and value > lp.value:
        prices = np.minimum(lp.impression_prices, price_range(instance)[1])[blocks.types]
        value = min(settle(prices), lp.value)
    return DynamicBound(
        value=value,
        kind="proven",
        iterations=iterations,
        _shape=(instance.n_impressions, instance.n_ads),
        _blocks=blocks,
        _prices=prices,
        problems=ads,
    )


def prices_at(bound: DynamicBound, draws: np.ndarray) -> np.ndarray:
    """Rows of `impression_prices`, without building the table."""
    table = price_table(bound._blocks, bound._prices, bound._shape[0])
    return table[np.searchsorted(bound._blocks.ends, draws, "right") - 1]


def usual_margins(instance: Instance, bound: DynamicBound, draws: np.ndarray) -> np.ndarray:
    """For each of `draws`, the typical w - lambda - r of an edge that is worth taking."""
    types, usual = instance.edge_impressions, np.empty(len(draws))
    for k, prices in enumerate(prices_at(bound, draws)):
        margins = instance.edge_weights - prices[types] - bound.worth(draws[k], instance.edge_ads)
        margins = margins.clip(0) / instance.max_weight
        gains = instance.law.at(instance.horizon - 1 - draws[k])[types] * margins
        usual[k] = (gains * margins).sum() / (gains.sum() + 1e-300) + 1e-9
    return usual * instance.max_weight


def dynamic_ends(instance: Instance) -> np.ndarray:
    """Where the blocks of `dynamic_bound` meet, in draws to come."""
    count = np.clip(5000 // max(1, instance.n_edges), FEWEST_BLOCKS, MOST_BLOCKS)
    return block_ends(instance, 1 if all_fluid(instance, int(count)) else int(count))


def _default_iterations(seconds: float) -> int:
    return int(np.clip(DEFAULT_SECONDS / max(seconds, 1e-9), FEWEST_ITERATIONS, MOST_ITERATIONS))


def _greedy_flow(instance: Instance) -> float:
    """The value of a feasible point of the fluid LP: heavy edges first, then of low degree."""
    live, rows = instance.live_edges, NodeRows(instance)
    types, ads = instance.edge_impressions[live], instance.edge_ads[live]
    weights = instance.edge_weights[live]
    order = np.lexsort((np.bincount(types)[types] * np.bincount(ads)[ads], -weights))
    ends = np.column_stack([types, instance.n_impressions + ads])
    return float(_fill(ends[order], rows.usage[live[order]], rows.limits) @ weights[order])


@kernel
def _fill(ends: np.ndarray, usage: np.ndarray, room: np.ndarray) -> np.ndarray:
    """Give each edge in turn all that the rows of its type and its ad still have room for."""
    flows = np.zeros(len(ends))
    for edge, (i, j) in enumerate(ends):
        flows[edge] = max(0.0, min(room[i], room[j] / usage[edge]))
        room[i] -= flows[edge]
        room[j] -= flows[edge] * usage[edge]
    return flows


class Adam:
    """Steps of a set size whatever the gradient's scale, shrinking geometrically."""

    def __init__(self, first: float, last: float, steps: int, momentum: float = 0.8) -> None:
        self._rates = np.geomspace(first, last, max(steps, 1))
        self.steps, self._momentum, self._count = steps, momentum, 0
        self._mean: np.ndarray | float = 0.0
        self._square: np.ndarray | float = 0.0

    def step(self, gradient: np.ndarray) -> np.ndarray:
        """What to subtract from the parameters."""
        self._count += 1
        self._mean = self._momentum * self._mean + (1 - self._momentum) * gradient
        self._square = 0.98 * self._square + 0.02 * gradient**2
        mean = self._mean / (1 - self._momentum**self._count)
        size = np.sqrt(self._square / (1 - 0.98**self._count))
        return self._rates[self._count - 1] * mean / (size + 1e-12)


def price_range(instance: Instance) -> tuple[np.ndarray, np.ndarray]:
    """Each type's lightest weight, and its second heaviest, above which no price helps."""
    live = instance.live_edges
    types, weights = instance.edge_impressions[live], instance.edge_weights[live]
    weights = np.append(weights[np.lexsort((weights, types))], 0.0)
    indptr = np.searchsorted(live, instance.indptr)
    return weights[indptr[:-1]], weights[np.where(np.diff(indptr) > 1, indptr[1:] - 2, -1)]


def lowest_prices(
    instance: Instance,
    blocks: Blocks,
    relaxation: Relaxation,
    start: np.ndarray,
    adam: Adam,
    what: str,
    reach: np.ndarray | float = np.inf,
) -> np.ndarray:
    """The slots' prices with the lowest bound met.

    A step is at most Adam's times the slot's `reach`. A slot whose reach is 0 gets no price.
    """
    lightest, highest = price_range(instance)
    lightest, highest = lightest[blocks.types], highest[blocks.types] * (reach > 0)
    lengths, prices = blocks.lengths, np.minimum(start, highest)
    arrivals, lowest, best = lengths * blocks.chances, np.inf, prices
    for _ in track(range(adam.steps if highest.any() else 0), what):
        value, accepts = relaxation(prices)
        if (value := value + float((prices * arrivals).sum())) < lowest:
            lowest, best = value, prices
        # Steps follow the price itself, since a type's weights may differ by any factor.
        step = np.minimum(prices + lightest, reach) * adam.step(1 - accepts / lengths)
        prices = np.clip(prices - step, 0, highest)
    return best
