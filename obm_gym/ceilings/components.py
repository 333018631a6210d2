"""Parts of the graph, renumbered so that a DP can work on each alone."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from obm_gym.instances.instance import Instance


@dataclass(frozen=True, eq=False)
class Part:
    """Some ads with all their live edges. Local ad a is `ads[a]`, and likewise for types."""

    ads: np.ndarray
    types: np.ndarray
    edges: np.ndarray  # the instance's numbers, by type
    indptr: np.ndarray
    edge_ads: np.ndarray  # local
    weights: np.ndarray
    probabilities: np.ndarray


def component_labels(instance: Instance) -> np.ndarray:
    """For each ad, the number of its connected component."""
    edges, n = instance.live_edges, instance.n_impressions
    ends = (instance.edge_impressions[edges], n + instance.edge_ads[edges])
    graph = sparse.coo_array((np.ones(len(edges)), ends), shape=(n + instance.n_ads,) * 2)
    return connected_components(graph, directed=False)[1][n:]


def split(instance: Instance, labels: np.ndarray) -> list[Part]:
    """One part for each label that `labels` gives to an ad with a live edge."""
    edges = instance.live_edges
    owners = labels[instance.edge_ads[edges]]
    order = np.argsort(owners, kind="stable")
    groups = np.split(edges[order], np.flatnonzero(np.diff(owners[order])) + 1)
    return [_part(instance, group) for group in groups if len(group)]


def _part(instance: Instance, edges: np.ndarray) -> Part:
    ads, local_ads = np.unique(instance.edge_ads[edges], return_inverse=True)
    types, starts = np.unique(instance.edge_impressions[edges], return_index=True)
    indptr = np.append(starts, len(edges))
    weights, probabilities = instance.edge_weights[edges], instance.probabilities[types]
    return Part(ads, types, edges, indptr, local_ads, weights, probabilities)
