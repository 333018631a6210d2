"""Parts of the graph, renumbered so that a DP can work on each alone."""

import itertools
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from obm_gym.core import Instance

FLOAT32_ERROR = 2.0**-23  # of a stock read from an observation, as a share of the full one


class Graph(NamedTuple):
    """What one step offers. Type i arrives with `chances[i]`, and has edges from `indptr[i]` on."""

    n_ads: int
    indptr: np.ndarray
    ads: np.ndarray
    weights: np.ndarray
    chances: np.ndarray


class Part:
    """Some ads, with the given edges. Local ad a is `ads[a]`, and likewise for types and edges."""

    def __init__(self, instance: Instance, edges: np.ndarray) -> None:
        self.edges, self.weights = edges, instance.edge_weights[edges]
        self.ads, self.edge_ads = np.unique(instance.edge_ads[edges], return_inverse=True)
        self.types, starts = np.unique(instance.edge_impressions[edges], return_index=True)
        self.indptr = np.append(starts, len(edges))
        self.law, self.supply = instance.law, instance.supply  # the whole instance's

    @cached_property
    def stock(self) -> np.ndarray:
        return self.supply.stock[self.ads] if self.supply else np.ones(len(self.ads), np.int64)

    @cached_property
    def costs(self) -> np.ndarray:
        return self.supply.costs[self.edges] if self.supply else np.ones(len(self.edges), np.int64)

    @cached_property
    def uses(self) -> np.ndarray | None:
        """How often each ad can be matched, or None if that turns on the edges that it takes."""
        if self.supply is None:
            return self.stock
        cheapest = self.supply.cheapest[self.ads]
        return self.stock // cheapest if (self.costs == cheapest[self.edge_ads]).all() else None

    @cached_property
    def periods(self) -> sparse.csr_array:
        """(K, types) each period's probabilities."""
        if self.law.steady:  # picking columns would cost as much for a small part as for all
            return sparse.csr_array(self.law.at(0)[None, self.types])
        return self.law.periods[:, self.types].sorted_indices()

    def lengths(self, draws: int) -> np.ndarray:
        """How many of the last `draws` steps lie in each period."""
        return np.diff(np.maximum(self.law.starts, self.law.horizon - draws))

    def graph(self, chances: np.ndarray) -> Graph:
        return Graph(len(self.ads), self.indptr, self.edge_ads, self.weights, chances)

    def backwards(self, prepare: Callable[..., Any] = lambda graph, edges: graph) -> Iterator[Any]:
        """For each step from the last, `prepare(graph, edges)`, which is called once in a period.

        The graph has only the types that can then arrive. `edges` are its own, by local number.
        """
        rows = self.periods
        for k in range(self.law.n_periods - 1, -1, -1):
            own = slice(rows.indptr[k], rows.indptr[k + 1])
            starts, stops = self.indptr[rows.indices[own]], self.indptr[rows.indices[own] + 1]
            indptr, edges = np.append(0, np.cumsum(stops - starts)), runs(starts, stops - starts)[1]
            ads, weights = self.edge_ads[edges], self.weights[edges]
            period = prepare(Graph(len(self.ads), indptr, ads, weights, rows.data[own]), edges)
            yield from itertools.repeat(period, self.law.starts[k + 1] - self.law.starts[k])

    @cached_property
    def edges_per_step(self) -> float:
        """The mean number of edges whose type can arrive at a step."""
        if self.law.steady:
            return len(self.edges)
        return float(np.diff(self.indptr)[self.periods.indices].sum() / self.law.n_periods)

    @property
    def period_work(self) -> float:
        """Roughly the nanoseconds that `backwards` takes."""
        return (self.law.n_periods - 1) * (50_000 + 50 * self.edges_per_step)


def runs(starts: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Join the ranges of `counts` numbers from `starts`. Returns each one's range, and itself."""
    owners = np.repeat(np.arange(len(counts)), counts)
    return owners, np.arange(len(owners)) + (starts - np.cumsum(counts) + counts)[owners]


def edges_offered(instance: Instance) -> float:
    """The edges of an episode's arrivals, on average. Estimates of time start from it."""
    return float(instance.law.expected() @ np.diff(instance.indptr))


def component_labels(instance: Instance) -> np.ndarray:
    """For each ad, the number of its connected component."""
    edges, n = instance.live_edges, instance.n_impressions
    ends = (instance.edge_impressions[edges], n + instance.edge_ads[edges])
    graph = sparse.coo_array((np.ones(len(edges)), ends), shape=(n + instance.n_ads,) * 2)
    return sparse.csgraph.connected_components(graph, directed=False)[1][n:]


def split(instance: Instance, labels: np.ndarray) -> list[Part]:
    """One part for each label that `labels` gives to an ad with a live edge. -1 is no label."""
    edges = instance.live_edges
    edges = edges[labels[instance.edge_ads[edges]] >= 0]
    owners = labels[instance.edge_ads[edges]]
    order = np.argsort(owners, kind="stable")
    groups = np.split(edges[order], np.flatnonzero(np.diff(owners[order])) + 1)
    return [Part(instance, group) for group in groups if len(group)]
