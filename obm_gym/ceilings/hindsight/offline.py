"""The offline optimum: the best matching of each episode, chosen with hindsight."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from obm_gym.ceilings.hindsight.matching import match_heaviest, match_most
from obm_gym.ceilings.result import Ceiling
from obm_gym.compiled import kernel, spans, thread_map
from obm_gym.errors import one_of
from obm_gym.instances.episodes import Episodes
from obm_gym.instances.instance import require
from obm_gym.instances.kernels import edge_totals
from obm_gym.intervals import sampled
from obm_gym.progress import track
from obm_gym.readers.loading import InstanceLike, load_instance


@dataclass(frozen=True, eq=False, kw_only=True)
class OfflineBound(Ceiling):
    """`z` says how often each edge is in an episode's best matching.

    An episode often has many best matchings, so `z` depends on how ties are broken.
    """

    z: np.ndarray = field(repr=False)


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


def offline_bound(
    instance: InstanceLike,
    episodes: int = 10_000,
    seed: int = 0,
    *,
    arrivals: Any = None,
    ties: str = "fastest",
) -> OfflineBound:
    """The mean of the maximum-weight matching, on the episodes that `evaluate` plays for `seed`.

    Args:
        arrivals: Recorded episodes to use in their place: T types, or a row of T for each.
        ties: The order in which an arrival tries its ads: "fastest" (the least wanted first),
            "lowest" or "random". It changes `z`, and never the value.
    """
    problem, ties = load_instance(instance), one_of("ties", ties, ("fastest", "lowest", "random"))
    require(problem, "The offline bound")
    source = Episodes.of(problem, episodes, seed, arrivals)
    indptr, m, heaviest = problem.indptr, problem.n_ads, problem.heaviest_edges

    def arrange(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The edges by type and then by key (under 1): their numbers, ads and weights."""
        order = np.argsort(problem.edge_impressions + keys, kind="stable")
        return order, problem.edge_ads[order], problem.edge_weights[order]

    demand = np.bincount(problem.edge_ads, problem.probabilities[problem.edge_impressions], m)
    fixed = arrange(demand[problem.edge_ads] / 2 * (ties == "fastest"))

    def solve(span: range) -> tuple[np.ndarray, np.ndarray]:
        order, ads, weights = fixed
        if ties == "random":
            order, ads, weights = arrange(np.random.default_rng(span.start).random(len(ads)) / 2)
        types = source.arrivals(span)
        matched = np.empty_like(types)
        if problem.weighted:
            # Those who can pay most go first, so that few are displaced later.
            types = np.take_along_axis(types, np.argsort(-heaviest[types], kind="stable"), axis=1)
            _heaviest(indptr[types], indptr[types + 1], ads, weights, m, matched)
        else:
            _most(types, indptr, ads, m, matched)
        edges = np.append(order, -1)[matched]
        return edge_totals(edges, problem.edge_weights)

    size = max(1, 30_000 // problem.horizon)
    batches = spans(source.count, min(size, source.count // 200 + 1) if ties == "random" else size)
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
    )
