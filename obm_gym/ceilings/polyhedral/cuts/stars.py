"""Separation of (6), (7) and (8). Each gives the cuts that z exceeds by over `floor`.

When arrivals change, no one order of the types is enough for (7). Its limit is a submodular
function of the set of types. So z obeys all of an ad's (7) exactly if it lies below a mixture of
*corners*, each of which gives every type what it adds to the limit, in some order. Wolfe's method
seeks the nearest mixture. What z still has in excess gives the next order, until a prefix of one is
violated or no excess is left. A set that z fills to its limit can stay in front of the other types
in every order, which shortens the search.
"""

import time
from collections.abc import Iterator
from typing import Any

import numpy as np

from obm_gym.ceilings.polyhedral.cuts import base
from obm_gym.core import Instance

CHAIN_CUTS = 40  # for an ad in one round
MAX_ROUNDS = 300  # for one ad
MAX_TYPES = 500  # to which z gives some of one ad


def edge_limits(instance: Instance) -> np.ndarray:
    """(6): for each edge, the chance that its type ever arrives, or the like for several uses."""
    return _type_limits(instance, base.edge_uses(instance))


def _type_limits(instance: Instance, caps: np.ndarray) -> np.ndarray:
    """For each edge, E[min(its cap, the arrivals of its type)]."""
    fresh = _firsts(types := instance.edge_impressions)
    return base.capped_arrivals(instance.law, np.where(fresh, types, -1), caps, fresh)


def _firsts(groups: np.ndarray) -> np.ndarray:
    return np.diff(groups, prepend=-1) != 0


def right_star_prefixes(
    instance: Instance, z: np.ndarray, keys: Any = None
) -> tuple[np.ndarray, ...]:
    """Edges by ad and falling z / p, or `keys`, with each prefix's ad, sum of z and limit.

    The limit is concave in p(I), so the most violated set of an ad is one of these prefixes. If
    arrivals change it need not be, and `hidden_right_stars` finds the rest.
    """
    if keys is None:
        keys = z / np.maximum(instance.law.mean()[instance.edge_impressions], 1e-300)
    order = np.lexsort((-keys, instance.edge_ads))
    order = order[keys[order] >= 0]  # the others only raise the limit
    types, ads = instance.edge_impressions[order], instance.edge_ads[order]
    uses = base.edge_uses(instance)[order]
    limits = base.capped_arrivals(instance.law, types, uses, _firsts(ads))
    return order, ads, base.running_sums(z[order], ads), limits


def left_star_prefixes(instance: Instance, z: np.ndarray) -> tuple[np.ndarray, ...]:
    """Edges by type and falling z per use, with each prefix's type, sum of z and limit."""
    types, uses = instance.edge_impressions, base.edge_uses(instance)
    order = np.lexsort((-z / np.maximum(uses, 1), types))
    limits = _type_limits(instance, base.running_sums(uses[order], types))
    return order, types, base.running_sums(z[order], types), limits


def star_cut(
    instance: Instance, kind: str, edges: Any, limit: float, price: float = 0.0
) -> base.Cut:
    """The inequality on some edges of one ad, or of one type."""
    edges = np.sort(edges)
    types, ads = instance.edge_impressions[edges], instance.edge_ads[edges]
    ends = (types, ads[:1]) if kind in ("right-star", "ad") else (types[:1], ads)
    return base.Cut(kind, *ends, float(limit), edges, float(price))


PREFIXES = {"right-star": right_star_prefixes, "left-star": left_star_prefixes}


def star_cuts(kind: str, instance: Instance, z: np.ndarray, floor: float) -> Iterator[base.Cut]:
    """(7) or (8): the most violated one of each ad, or of each type."""
    order, centres, sums, limits = PREFIXES[kind](instance, z)
    over = np.flatnonzero(sums - limits > floor)
    over = over[np.lexsort(((limits - sums)[over], centres[over]))]
    for end in over[_firsts(centres[over])].tolist():
        edges = order[np.searchsorted(centres, centres[end]) : end + 1]
        yield star_cut(instance, kind, edges, limits[end])


def chain_cuts(
    instance: Instance, z: np.ndarray, floor: float, gains: np.ndarray
) -> Iterator[base.Cut]:
    """The violated (7) on each ad's most gainful edges.

    An ad on its own would fill every such prefix to its limit. With weights most are therefore
    needed, and the most violated cut alone would find them a round at a time.
    """
    order, ads, sums, limits = right_star_prefixes(instance, z, gains)
    over = np.flatnonzero((sums - limits > floor) & (gains[order] > 0))
    for ends in np.split(over, np.flatnonzero(np.diff(ads[over])) + 1):
        for end in ends[:: len(ends) // CHAIN_CUTS + 1].tolist():
            edges = order[np.searchsorted(ads, ads[end]) : end + 1]
            yield star_cut(instance, "right-star", edges, limits[end])


def hidden_right_stars(
    instance: Instance, z: np.ndarray, gains: np.ndarray, share: float, deadline: float
) -> tuple[list[base.Cut], bool]:
    """Cuts (7) that z exceeds by over that share, and whether the other ads surely have none.

    Filled sets are looked for among each ad's edges with the highest `gains`.
    """
    alone, uses = edge_limits(instance), base.edge_uses(instance)
    used = np.flatnonzero(z > share * alone)
    used = used[np.lexsort((-gains[used], instance.edge_ads[used]))]
    cuts, proven = [], True
    for edges in np.split(used, np.flatnonzero(np.diff(instance.edge_ads[used])) + 1):
        if len(edges) > MAX_TYPES or time.monotonic() > deadline:
            proven = False
        elif len(edges) > 1:
            found = _search(instance, edges, z[edges], alone[edges], uses[edges[0]], share)
            cuts += found or []
            proven &= found is not None
    return cuts, proven


def _search(
    instance: Instance, edges: np.ndarray, z: np.ndarray, alone: np.ndarray, cap: int, share: float
) -> list[base.Cut] | None:
    """One ad's violated cut, or no cut if it has none, or None if that was not settled."""
    from scipy.optimize import nnls  # slow to import

    types, weights, size = instance.edge_impressions[edges], instance.edge_weights[edges], len(z)
    gaps, excess = np.empty((0, size)), z / alone  # each type is counted in its own limit
    slacks, target = -np.eye(size + 1, size), np.append(np.zeros(size), 1)
    filled = np.cumsum(z) >= base.capped_arrivals(instance.law, types, cap, False) * (1 - 1e-12)
    for _ in range(MAX_ROUNDS):
        order = np.lexsort((-z / alone, -excess / alone, np.cumsum(filled) - filled))
        limits = base.capped_arrivals(instance.law, types[order], cap, False)
        over = np.cumsum(z[order]) - limits * (1 + share)
        if over[worst := over.argmax()] > 0:
            return [star_cut(instance, "right-star", edges[order[: worst + 1]], limits[worst])]
        corner = np.diff(limits, prepend=0)[np.argsort(order)]
        gaps = np.vstack([gaps, (corner - z) / alone])
        columns = np.hstack([np.vstack([gaps.T, np.ones(len(gaps))]), slacks])
        try:
            mixture = nnls(columns, target, maxiter=30 * columns.shape[1])[0][: len(gaps)]
        except (RuntimeError, np.linalg.LinAlgError):  # the second from SciPy 1.14
            break
        excess = np.maximum(-mixture @ gaps / mixture.sum(), 0)
        if (excess * alone) @ weights <= 5 * share * (z @ weights):  # nothing that counts
            return []
        gaps = gaps[mixture > 0]
    return None
