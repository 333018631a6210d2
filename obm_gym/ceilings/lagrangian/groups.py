"""The dynamic bound with groups of ads, each solved exactly, in place of single ads.

A group plays a DP over its subsets of free ads, and pays a price for each arrival. It is a `Graph`
in its own numbers, whose `chances` have a row for each block of steps.
"""

import itertools
from functools import partial

import numpy as np

from obm_gym import limits
from obm_gym.ceilings.components import Graph, Part, component_labels, edges_offered, runs, split
from obm_gym.ceilings.exact.subsets import BLOCK_BITS, advance
from obm_gym.ceilings.families import MAX_SECONDS, ceiling
from obm_gym.ceilings.lagrangian import dynamic as lagrangian
from obm_gym.ceilings.lagrangian.blocks import Blocks, price_table
from obm_gym.ceilings.lagrangian.partition import partition
from obm_gym.compiled import count_work, kernel, thread_count, thread_map, unsigned
from obm_gym.core import Family, Instance
from obm_gym.core.kernels import random_bits
from obm_gym.errors import whole_number
from obm_gym.intervals import Ceiling
from obm_gym.readers.loading import InstanceLike

SUPPORTS = ("periods",)  # a group's state is a set of free ads
USUAL_SIZE, LARGEST_SIZE, DEFAULT_SECONDS = 14, 20, 40
# The mean arrivals in a stride: for a group in the search, and for an ad in the last pass.
SEARCH_STRIDE, LAST_STRIDE = 0.95, 0.001
RATES = 0.04, 0.003  # Adam's first and last step sizes
PATHS = 200  # simulated to estimate a subgradient; the bound itself is never sampled


def group_cost(instance: Instance, size: int | None = None, iterations: int | None = None) -> float:
    """Roughly the core-seconds of `group_bound`, from the size alone."""
    m, horizon = instance.n_ads, instance.horizon
    size = min(m, _default_size(instance) if size is None else size)
    iterations = _iterations(size, iterations)
    demand = edges_offered(instance) / m  # of one ad
    blocks = len(lagrangian.dynamic_ends(instance))
    searched = min(horizon, blocks / 2 + size * demand / SEARCH_STRIDE) * iterations * (size < m)
    last = min(horizon, blocks + 3 * demand / LAST_STRIDE)
    each = _seconds(size, size * instance.n_edges / m, searched, last)
    return 0.5 + lagrangian.dynamic_cost(instance) + m / size * each


def _cost(instance: Instance, size: int | None = None, iterations: int | None = None) -> float:
    return group_cost(instance, *_settled(instance, size, iterations))


@ceiling("The group bound", SUPPORTS, _cost)
def group_bound(
    instance: InstanceLike | Family, size: int | None = None, iterations: int | None = None
) -> Ceiling:
    """A proven ceiling between `dynamic_bound` and the optimum.

    The ads are split into groups. Each group plays its own exact DP, and only the types that
    groups share are priced. It gains most where the graph is local, as on a lattice.
    It takes `arrivals=`, if they are independent.

    Args:
        instance: An instance, a spec, a file or a family. It may have periods, but no capacities
            or budgets.
        size: The most ads in a group. Time and memory double with each one. Default: 14, or up
            to 20 if that takes under about 40 seconds of one core.
        iterations: Subgradient steps of the search for prices. Default: 60, or 30 above size 14.

    Returns:
        A ceiling that is never above `dynamic_bound`.
    """
    assert isinstance(instance, Instance)
    size, iterations = _settled(instance, size, iterations)
    remedy = "Use a smaller size or fewer iterations, or dynamic_bound."
    what = "core-seconds in the group bound"
    limits.check_limit(what, group_cost(instance, size, iterations), MAX_SECONDS, remedy)
    cells = len(lagrangian.dynamic_ends(instance)) * (instance.n_impressions + instance.n_edges)
    limits.check_memory("The group bound", 32 * cells, remedy)

    single = lagrangian.dynamic_bound(instance)
    blocks, n = single._blocks, instance.n_impressions
    chances = price_table(blocks, blocks.chances, n)
    late = single.worth(max(1, instance.horizon // 30), np.arange(instance.n_ads))
    ways = [component_labels(instance)]
    if np.bincount(ways[0]).max() > size:
        ways = partition(instance, size, late, int(np.clip(iterations // 4 - 1, 1, 16)))
    groupings = ([_Group(part, blocks, chances) for part in split(instance, way)] for way in ways)
    groups, keys = next(groupings), itertools.count()

    def shared(groups: list[_Group]) -> np.ndarray:
        """For each slot, whether it needs a price. A type that lies within one group does not."""
        types = np.concatenate([np.empty(0, np.int64), *(group.types for group in groups)])
        return np.bincount(types, minlength=n)[blocks.types] > 1

    def relaxation(groups: list[_Group], prices: np.ndarray) -> tuple[float, np.ndarray]:
        table, key, total = price_table(blocks, prices, n), next(keys), 0.0
        solved = list(thread_map(lambda group: group.estimate(table, key), groups))
        accepts = np.zeros_like(table)
        for group, (value, own) in zip(groups, solved, strict=True):
            total += value
            accepts[:, group.types] += own
        return total, accepts[blocks.blocks, blocks.types]

    def first_value(groups: list[_Group]) -> float:
        prices = single._prices * shared(groups)
        return relaxation(groups, prices)[0] + blocks.income(prices)

    iterations *= bool(shared(groups).any())
    seconds = sum(group.seconds(iterations) for group in groups)
    limits.check_limit(what, seconds, MAX_SECONDS, remedy)  # now that the groups are known
    largest = max((group.memory(iterations) for group in groups), default=0)
    limits.check_memory("The group bound", thread_count() * largest, remedy)
    if iterations and len(ways) > 1:
        groups = min(itertools.chain([groups], groupings), key=first_value)

    # On a dense graph margins are slim, and steps in proportion to the weights overshoot.
    margins = lagrangian.usual_margins(instance, single, (blocks.ends[:-1] + blocks.ends[1:]) // 2)
    reach = 3 * np.maximum(margins, margins.mean() / 4)[blocks.blocks] * shared(groups)
    adam = lagrangian.Adam(*RATES, iterations, momentum=0.5)
    prices = lagrangian.lowest_prices(
        instance, blocks, partial(relaxation, groups), single._prices, adam, "group bound", reach
    )
    table = price_table(blocks, prices, n)
    value = sum(thread_map(lambda group: group.ceiling(table), groups, "groups"))
    return Ceiling(value=min(value + blocks.income(prices), single.value), kind="proven")


class _Group:
    def __init__(self, part: Part, blocks: Blocks, chances: np.ndarray) -> None:
        self.types, chances = part.types, np.ascontiguousarray(chances[:, part.types])
        self.graph = part.graph(chances)
        adjacent = np.zeros((len(part.types), len(part.ads)))
        adjacent[np.repeat(np.arange(len(part.types)), np.diff(part.indptr)), part.edge_ads] = 1
        self.coarse = _strides(blocks.ends, chances.sum(axis=1) / SEARCH_STRIDE)
        self.fine = _strides(blocks.ends, (chances @ adjacent).max(axis=1) / LAST_STRIDE)

    def estimate(self, prices: np.ndarray, key: int) -> tuple[float, np.ndarray]:
        own = np.ascontiguousarray(prices[:, self.types])
        return group_estimate(self.graph, own, *self.coarse, key)

    def ceiling(self, prices: np.ndarray) -> float:
        return group_ceiling(self.graph, np.ascontiguousarray(prices[:, self.types]), *self.fine)

    def seconds(self, iterations: int) -> float:
        strides = (iterations * len(self.coarse[0]), len(self.fine[0]))
        return _seconds(self.graph.n_ads, len(self.graph.ads), *strides)

    def memory(self, iterations: int) -> float:
        return 8 * 2.0**self.graph.n_ads * (len(self.coarse[0]) + 1 if iterations else 2)


def _strides(ends: np.ndarray, rates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each stride's block and steps. A stride is one step, or at most 1 / its block's rate."""
    lengths = np.diff(ends)
    longest = np.clip(1 / np.maximum(rates, 1e-18), 1, lengths).astype(np.int64)
    counts = -(-lengths // longest)
    blocks, places = runs(np.zeros_like(counts), counts)
    return blocks, (lengths[blocks] + places) // counts[blocks]


def _seconds(ads: int, edges: float, searched: float, last: float) -> float:
    stride = 3e-6 + 1.2e-10 * 2.0 ** min(ads, 900) * (4 * ads + edges)
    return (searched + last) * stride + searched * PATHS * 3e-9 * (ads + edges)


def group_options(instance: Instance, seconds: float) -> dict[str, int] | None:
    """The largest groups that fit in the time, or None if only small ones do."""
    sizes = range(10, LARGEST_SIZE + 1)
    fitting = [size for size in sizes if group_cost(instance, size) <= seconds]
    return {"size": fitting[-1]} if fitting else None


def _iterations(size: int, asked: int | None) -> int:
    usual = 60 if size <= USUAL_SIZE else 30
    return usual if asked is None else whole_number("iterations", asked)


def _settled(instance: Instance, size: int | None, iterations: int | None) -> tuple[int, int]:
    """The size and iterations to use. Groups that hold whole components need no search."""
    size = _default_size(instance) if size is None else whole_number("size", size, 1)
    iterations, whole = _iterations(size, iterations), np.bincount(component_labels(instance)).max()
    return (size, iterations) if size < whole else (int(whole), 0)


def _default_size(instance: Instance) -> int:
    return max(USUAL_SIZE, (group_options(instance, DEFAULT_SECONDS) or {}).get("size", 0))


@kernel
def _offers(group: Graph, prices: np.ndarray, block: int, steps: int) -> Graph:
    """A stride as one step of `advance`, with only the edges that may be worth taking."""
    indptr, ads, margins = np.zeros_like(group.indptr), group.ads.copy(), group.weights.copy()
    for i in range(len(indptr) - 1):
        count = indptr[i]
        for edge in range(group.indptr[i], group.indptr[i + 1]):
            ads[count], margins[count] = group.ads[edge], group.weights[edge] - prices[block, i]
            count += margins[count] > 0 and group.chances[block, i] > 0
        indptr[i + 1] = count
    return Graph(group.n_ads, indptr, ads, margins, steps * group.chances[block])


@kernel
def _advance(old: np.ndarray, new: np.ndarray, graph: Graph, work: int) -> int:
    """`advance` on all subsets, with `count_work` between chunks of them."""
    count = 1 << max(0, graph.n_ads - BLOCK_BITS)
    for first in range(0, count, 1024):
        chunk = np.arange(first, min(first + 1024, count))
        advance(old, new, chunk, graph)
        work = count_work(work, 20 * len(chunk) * (3 * graph.n_ads + len(graph.ads)))
    return work


@kernel
def group_ceiling(group: Graph, prices: np.ndarray, blocks: np.ndarray, steps: np.ndarray) -> float:
    """At least the group's value. Stride k covers `steps[k]` steps of block `blocks[k]`.

    A stride of h steps adds h times the most that one step adds to any subset of the state. As for
    an ad with a stock, no step of the h would have added more. With h = 1 the value is exact.
    """
    k = group.n_ads
    old, new, work = np.zeros(1 << k), np.empty(1 << k), 0
    for stride, block in enumerate(blocks):
        work = _advance(old, new, _offers(group, prices, block, steps[stride]), work)
        if steps[stride] > 1:
            new -= old
            for ad in range(k):
                for start in range(0, 1 << k, 2 << ad):
                    for s in range(unsigned(start), unsigned(start + (1 << ad))):
                        new[s + unsigned(1 << ad)] = max(new[s + unsigned(1 << ad)], new[s])
            new += old
        old, new = new, old
    return old[-1]


@kernel
def group_estimate(
    group: Graph, prices: np.ndarray, blocks: np.ndarray, steps: np.ndarray, key: int
) -> tuple[float, np.ndarray]:
    """About the group's value, and (blocks, types) its part of the search's `accepts`.

    A stride counts as one step with h times the chances, which must still sum to at most 1.
    """
    k = group.n_ads
    table, work = np.empty((len(blocks) + 1, 1 << k)), 0
    table[0] = 0.0
    for t, block in enumerate(blocks):
        work = _advance(table[t], table[t + 1], _offers(group, prices, block, steps[t]), work)

    # The paths make their own steps, on bit masks: the core's works on whole instances.
    accepts, states = np.zeros(prices.shape), np.full(PATHS, (1 << k) - 1)
    worth = np.empty(k)
    for t in range(len(blocks) - 1, -1, -1):
        block = blocks[t]
        _, indptr, ads, margins, _ = _offers(group, prices, block, 1)
        work = count_work(work, PATHS * (k + len(ads)))
        for path in range(PATHS):
            state = states[path]
            for ad in range(k):
                lost = table[t, unsigned(state)] - table[t, unsigned(state & ~(1 << ad))]
                worth[ad] = lost if state >> ad & 1 else np.inf
            bits = random_bits(unsigned(key), unsigned(t * PATHS + path))
            draw = np.int64(bits >> unsigned(12)) * 2.0**-52 / steps[t]
            for i in range(len(indptr) - 1):
                best, taken = 0.0, 0
                for edge in range(unsigned(indptr[i]), unsigned(indptr[i + 1])):
                    gain = margins[edge] - worth[unsigned(ads[edge])]
                    taken, best = 1 << ads[edge] if gain > best else taken, max(gain, best)
                accepts[block, i] += (taken > 0) * (steps[t] / PATHS)
                if 0 <= draw < group.chances[block, i]:
                    states[path] = state - taken
                draw -= group.chances[block, i]
    return table[-1, -1], accepts
