"""The offline optimum: the best matching of each episode, chosen with hindsight."""

from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from obm_gym import limits
from obm_gym.ceilings.components import edges_offered
from obm_gym.ceilings.families import MAX_SECONDS, ceiling
from obm_gym.ceilings.hindsight.matching import match_most
from obm_gym.ceilings.hindsight.transport import assign_episodes
from obm_gym.compiled import spans, thread_map
from obm_gym.core import Episodes, Instance
from obm_gym.core.step import edge_totals
from obm_gym.errors import one_of
from obm_gym.intervals import Ceiling, sampled

SUPPORTS = ("capacities", "budgets", "periods")
PILOTS = 8  # episodes whose prices the others start from


@dataclass(frozen=True, eq=False, kw_only=True)
class OfflineBound(Ceiling):
    """The mean reward of a matcher that knows each episode in advance.

    Attributes:
        z: How often each edge is in an episode's best matching, on average. An episode often has
            many best matchings, so it depends on how ties are broken.
        relaxed: Whether arrivals could be split between ads, as they are with budgets. Each
            episode's figure is then a ceiling on its offline optimum.
    """

    z: np.ndarray = field(repr=False)
    relaxed: bool = False


def offline_cost(instance: Instance, episodes: int = 1, steps: int | None = None) -> float:
    """Roughly the core-seconds of `offline_bound`, for episodes of `steps`, by default T."""
    steps = steps or instance.horizon
    edges = steps + edges_offered(instance) * (steps / instance.horizon)
    if instance.budgets is not None:
        solving = min(8e-8 * instance.n_edges**1.5, 3e-5 * instance.n_edges)
        return episodes * (4e-4 + 2e-8 * steps + solving)
    if instance.capacities is not None:
        edges = min(edges, instance.n_edges)
        paths = 50 + min(instance.n_ads, 100) / 2 if instance.weighted else 10
        return episodes * (5e-8 * steps + 1e-8 * edges * paths)
    if instance.weighted:
        return episodes * 3e-9 * edges * (10 + min(steps, instance.n_ads, 4 * edges / steps + 100))
    return episodes * (3e-8 * steps + 5e-9 * edges * (1 + float(np.log10(1 + steps / 100))) ** 2)


def _cost(instance: Instance, episodes: int | None = None, arrivals: Any = None) -> float:
    return offline_cost(instance, Episodes.of(instance, episodes, 0, arrivals).count)


@ceiling("The offline optimum", SUPPORTS, _cost)
def offline_bound(
    instance: Any,
    episodes: int | None = None,
    seed: int = 0,
    *,
    arrivals: Any = None,
    ties: str = "fastest",
) -> OfflineBound:
    """The mean of the maximum-weight matching, on the episodes that `evaluate` plays for `seed`.

    With budgets that matching is NP-hard to find, so each episode gets its LP relaxation.

    Args:
        instance: An instance, a spec, a file or a family.
        episodes: How many to solve. Default: 10,000, or each recorded one once.
        seed: The seed of the episodes.
        arrivals: What really arrives: any, as for `evaluate`.
        ties: The order in which an arrival tries its ads: "fastest" (the least wanted first),
            "lowest" or "random". It changes `z`, and never the value. Budgets ignore it. Where
            weights seldom tie, "fastest" also starts from the prices of a few first episodes.

    Returns:
        A sampled ceiling, with each episode's optimum in `rewards`. For a family it is a plain
        `Ceiling`, with no `z`.
    """
    ties = one_of("ties", ties, ("fastest", "lowest", "random"))
    source, relaxed = Episodes.of(instance, episodes, seed, arrivals), instance.budgets is not None
    steps = max(1, int(source.source.lengths.max()))  # which need not be the forecast's
    fitting = int(MAX_SECONDS / offline_cost(instance, 1, steps))
    remedy = f"Ask for at most {fitting:,} episodes." if fitting else "Use a smaller instance."
    seconds = offline_cost(instance, source.count, steps)
    limits.check_limit("core-seconds for the offline optimum", seconds, MAX_SECONDS, remedy)

    size = max(1, 30_000 // steps)
    if relaxed:
        solve, size = partial(_relax, source), 50  # enough to pay for a model's first solve
    else:
        prices = _usual_prices(source) if ties == "fastest" else None
        edges = None if ties == "random" else _order(instance, ties, prices=prices)
        solve = partial(_match, source, edges, prices)
        size = min(size, source.count // 200 + 1) if ties == "random" else size
    rewards, counts = [], np.zeros(instance.n_edges)
    for totals, used in thread_map(solve, spans(source.count, size), "offline optimum"):
        rewards.append(totals)
        counts += used
    figures = sampled(np.concatenate(rewards), source)
    return OfflineBound(**figures, z=counts / source.count, relaxed=relaxed)


def _order(instance: Instance, ties: str, seed: int = 0, prices: Any = None) -> tuple[Any, ...]:
    """The edges' numbers, ads and weights: by type, by falling weight less price, and by `ties`."""
    law, types, ads = instance.law, instance.edge_impressions, instance.edge_ads
    if ties == "random":
        keys = np.random.default_rng(seed).random(len(ads))
    else:
        demand = np.bincount(ads, law.mean()[types], instance.n_ads)
        if instance.capacities is not None:
            demand = demand / np.maximum(instance.capacities, 1)
        keys = demand[ads] * (ties == "fastest")
    order = np.argsort(types + keys / 2, kind="stable")
    if instance.weighted:
        losses = (0 if prices is None else prices[ads]) - instance.edge_weights
        order = order[np.lexsort((losses[order], types))]
    return order, ads[order], instance.edge_weights[order]


def _arrivals(source: Episodes, span: range) -> np.ndarray:
    """The types of some episodes. The heaviest go first, so that few are displaced later."""
    types, heaviest = source.arrivals(span), np.append(source.instance.heaviest_edges, 0)
    if not source.instance.weighted:
        return types
    return np.take_along_axis(types, np.argsort(-heaviest[types], kind="stable"), axis=1)


def _usual_prices(source: Episodes) -> np.ndarray | None:
    """The ads' mean prices in the first episodes, where starting from them pays.

    Where many weights are equal, such prices would overrule the order in which ties are broken.
    """
    instance, weights, mean = source.instance, source.instance.edge_weights, None
    indptr, room = instance.arrival_indptr, np.ones(instance.n_ads, np.int64)
    if instance.supply or source.count < PILOTS or 4 * len(np.unique(weights)) <= len(weights):
        return None
    for k in range(PILOTS if instance.weighted else 0):
        types = _arrivals(source, range(k, k + 1))
        _, ads, weights = _order(instance, "fastest", prices=mean)
        _, _, prices, scans = assign_episodes(types, (indptr, ads, weights), room, mean)
        if k == 0 and scans < 3 * np.diff(indptr)[types].sum() + 5000:
            break
        mean = prices if mean is None else mean + (prices - mean) / (k + 1)
    return mean


def _match(source: Episodes, edges: Any, prices: Any, span: range) -> tuple[np.ndarray, np.ndarray]:
    """Each episode's best reward, and each edge's uses. With no `edges`, ties are random."""
    instance, types = source.instance, _arrivals(source, span)
    indptr, supply, m = instance.arrival_indptr, instance.supply, instance.n_ads
    order, ads, weights = edges or _order(instance, "random", span.start)
    if supply or instance.weighted:
        room = supply.stock.copy() if supply else np.ones(m, np.int64)
        rewards, uses, *_ = assign_episodes(types, (indptr, ads, weights), room, prices)
        return rewards, np.bincount(order, uses, len(order))
    match_most(types, indptr, ads, m, matched := np.empty_like(types))
    return edge_totals(np.append(order, -1)[matched], instance.edge_weights)


def _relax(source: Episodes, span: range) -> tuple[np.ndarray, np.ndarray]:
    """As `_match`, by the fluid LP with each episode's own arrivals."""
    from obm_gym.ceilings.polyhedral.fluid import FluidLP, NodeRows  # only budgets need HiGHS

    program, n = FluidLP(source.instance), source.instance.n_impressions
    rewards, uses = np.empty(len(span)), np.zeros(source.instance.n_edges)
    for row, episode in enumerate(span):
        counts = np.bincount(source.arrivals(range(episode, episode + 1))[0], minlength=n)
        rewards[row], z = program.solve(NodeRows(source.instance, counts[:n]))
        uses += z
    return rewards, uses
