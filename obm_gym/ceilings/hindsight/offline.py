"""The offline optimum: the best matching of each episode, chosen with hindsight."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from obm_gym.ceilings.families import takes_families
from obm_gym.ceilings.hindsight.matching import match_heaviest, match_most
from obm_gym.ceilings.hindsight.transport import assign_episodes
from obm_gym.ceilings.result import Ceiling
from obm_gym.compiled import kernel, spans, thread_map
from obm_gym.errors import one_of
from obm_gym.instances.episodes import Episodes
from obm_gym.instances.instance import Instance
from obm_gym.instances.kernels import edge_totals
from obm_gym.intervals import sampled
from obm_gym.progress import track
from obm_gym.readers.loading import InstanceLike, load_instance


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


@kernel
def _most(
    arrivals: np.ndarray, indptr: np.ndarray, ads: np.ndarray, n_ads: int, matched: np.ndarray
) -> None:
    for row in range(len(arrivals)):
        match_most(arrivals[row], indptr, ads, n_ads, matched[row])


@kernel
def _heaviest(
    starts: np.ndarray,
    stops: np.ndarray,
    ads: np.ndarray,
    weights: np.ndarray,
    n_ads: int,
    matched: np.ndarray,
) -> None:
    for row in range(len(starts)):
        match_heaviest(starts[row], stops[row], ads, weights, n_ads, matched[row])


@takes_families
def offline_bound(
    instance: InstanceLike,
    episodes: int = 10_000,
    seed: int = 0,
    *,
    arrivals: Any = None,
    ties: str = "fastest",
) -> OfflineBound:
    """The mean of the maximum-weight matching, on the episodes that `evaluate` plays for `seed`.

    With budgets that matching is NP-hard to find, so each episode gets its LP relaxation.

    Args:
        instance: An instance, a spec or a file.
        episodes: How many episodes to sample.
        seed: The seed of the episodes.
        arrivals: Recorded episodes to use in their place: T types, or a row of T for each.
        ties: The order in which an arrival tries its ads: "fastest" (the least wanted first),
            "lowest" or "random". It changes `z`, and never the value. Budgets ignore it.

    Returns:
        A sampled ceiling, with each episode's optimum in `rewards`.
    """
    problem, ties = load_instance(instance), one_of("ties", ties, ("fastest", "lowest", "random"))
    source, relaxed = Episodes.of(problem, episodes, seed, arrivals), problem.budgets is not None
    size = max(1, 30_000 // problem.horizon)
    if relaxed:
        solve, size = partial(_relax, source), 50  # enough to pay for a model's first solve
    else:
        solve = partial(_match, source, None if ties == "random" else _order(problem, ties))
        size = min(size, source.count // 200 + 1) if ties == "random" else size
    batches = spans(source.count, size)
    rewards, counts = [], np.zeros(problem.n_edges)
    for totals, used in track(thread_map(solve, batches), "offline optimum", len(batches)):
        rewards.append(totals)
        counts += used
    sample = np.concatenate(rewards)
    return OfflineBound(
        value=float(sample.mean()),
        kind="sampled",
        **sampled(sample, source),
        z=counts / source.count,
        relaxed=relaxed,
    )


def _order(instance: Instance, ties: str, seed: int = 0) -> tuple[np.ndarray, ...]:
    """The edges by type and then as `ties` says: their numbers, ads and weights."""
    law, types, ads = instance.law, instance.edge_impressions, instance.edge_ads
    if ties == "random":
        keys = np.random.default_rng(seed).random(len(ads))
    else:
        chances = instance.probabilities if law.steady else law.expected() / law.horizon
        demand = np.bincount(ads, chances[types], instance.n_ads)
        if instance.capacities is not None:
            demand = demand / np.maximum(instance.capacities, 1)
        keys = demand[ads] * (ties == "fastest")
    order = np.argsort(types + keys / 2, kind="stable")
    return order, ads[order], instance.edge_weights[order]


def _match(source: Episodes, edges: Any, span: range) -> tuple[np.ndarray, np.ndarray]:
    """Each episode's best reward, and each edge's uses. With no `edges`, ties are random."""
    instance, types = source.instance, source.arrivals(span)
    order, ads, weights = edges or _order(instance, "random", span.start)
    indptr, heaviest = instance.arrival_indptr, np.append(instance.heaviest_edges, 0)
    if instance.weighted:
        # Those who can pay most go first, so that few are displaced later.
        types = np.take_along_axis(types, np.argsort(-heaviest[types], kind="stable"), axis=1)
    if instance.capacities is not None:
        graph = (indptr, instance.edge_impressions, ads, weights, instance.capacities)
        rewards, uses = assign_episodes(types, *graph)
        return rewards, np.bincount(order, uses, len(order))
    matched = np.empty_like(types)
    if instance.weighted:
        _heaviest(indptr[types], indptr[types + 1], ads, weights, instance.n_ads, matched)
    else:
        _most(types, indptr, ads, instance.n_ads, matched)
    return edge_totals(np.append(order, -1)[matched], instance.edge_weights)


def _relax(source: Episodes, span: range) -> tuple[np.ndarray, np.ndarray]:
    """As `_match`, by LP (5) with each episode's own arrivals."""
    from obm_gym.ceilings.polyhedral.fluid import FluidLP  # only budgets need HiGHS

    program, n = FluidLP(source.instance), source.instance.n_impressions
    rewards, uses = np.empty(len(span)), np.zeros(source.instance.n_edges)
    for row, episode in enumerate(span):
        counts = np.bincount(source.arrivals(range(episode, episode + 1))[0], minlength=n)
        solution = program.solve(counts[:n])
        rewards[row] = solution.value
        uses += solution.z
    return rewards, uses


def offline_cost(instance: Instance, episodes: int = 1) -> float:
    """Roughly the core-seconds of `offline_bound`, from the size alone."""
    steps = instance.horizon
    edges = steps + float(instance.law.expected() @ np.diff(instance.indptr))
    if instance.budgets is not None:
        return episodes * (1e-3 + 3e-8 * steps + 2e-7 * instance.n_edges**1.5)
    if instance.capacities is not None:
        edges = min(edges, instance.n_edges)
        return episodes * (3e-8 * steps + 3e-8 * edges * (10 + min(instance.n_ads, 100)))
    if instance.weighted:
        return episodes * 3e-9 * edges * (10 + min(steps, instance.n_ads, 4 * edges / steps + 100))
    return episodes * (3e-8 * steps + 5e-9 * edges * (1 + float(np.log10(1 + steps / 100))) ** 2)
