"""Exact separation of (6), (7) and (8). Each returns the cuts that z exceeds by over `floor`."""

from __future__ import annotations

import numpy as np

from obm_gym.ceilings.polyhedral.cuts.base import (
    Cut,
    at_least,
    expected_matches,
    running_sums,
    worst_prefixes,
)
from obm_gym.instances.instance import Instance


def edge_limits(instance: Instance) -> np.ndarray:
    """(6): for each edge, the chance that its type ever arrives."""
    return at_least(1, instance.horizon, instance.probabilities)[instance.edge_impressions]


def edge_cut(instance: Instance, edge: int, limit: float) -> Cut:
    ends = instance.edge_impressions[edge : edge + 1], instance.edge_ads[edge : edge + 1]
    return Cut("edge", *ends, float(limit), np.array([edge]))


def edge_cuts(instance: Instance, z: np.ndarray, floor: float) -> list[Cut]:
    """(6), every one."""
    limits = edge_limits(instance)
    return [edge_cut(instance, e, limits[e]) for e in np.flatnonzero(z - limits > floor).tolist()]


def right_star_prefixes(instance: Instance, z: np.ndarray) -> tuple[np.ndarray, ...]:
    """Edges by ad and falling z / p, with each prefix's ad, sum of z and limit.

    The limit is concave in p(I), so the most violated set of an ad is one of these prefixes.
    """
    p = instance.probabilities[instance.edge_impressions]
    order = np.lexsort((-z / np.maximum(p, 1e-200), instance.edge_ads))
    ads = instance.edge_ads[order]
    with np.errstate(divide="ignore"):
        never = instance.horizon * np.log1p(-np.minimum(running_sums(p[order], ads), 1))
    return order, ads, running_sums(z[order], ads), -np.expm1(never)


def left_star_prefixes(instance: Instance, z: np.ndarray) -> tuple[np.ndarray, ...]:
    """Edges by type and falling z, with each prefix's type, sum of z and limit."""
    types = instance.edge_impressions
    order = np.lexsort((-z, types))
    sizes = np.arange(1, len(z) + 1) - instance.indptr[types]
    if instance.uniform:
        counts = np.arange(sizes.max(initial=0) + 1)
        limits = expected_matches(counts, instance.horizon, instance.probabilities[0])[sizes]
    else:
        limits = expected_matches(sizes, instance.horizon, instance.probabilities[types])
    return order, types, running_sums(z[order], types), limits


def star_cut(instance: Instance, family: str, edges: np.ndarray, limit: float) -> Cut:
    edges = np.sort(edges)
    types, ads = instance.edge_impressions[edges], instance.edge_ads[edges]
    ends = (types, ads[:1]) if family == "right-star" else (types[:1], ads)
    return Cut(family, *ends, float(limit), edges)


PREFIXES = {"right-star": right_star_prefixes, "left-star": left_star_prefixes}


def star_cuts(family: str, instance: Instance, z: np.ndarray, floor: float) -> list[Cut]:
    """(7) or (8): the most violated one of each ad, or of each type."""
    order, centres, sums, limits = PREFIXES[family](instance, z)
    return [
        star_cut(instance, family, order[prefix], limits[prefix.stop - 1])
        for prefix in worst_prefixes(sums - limits, centres, floor)
    ]
