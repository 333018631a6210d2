"""The polytope Q of achievable matching probabilities, (4): its facets and tight inequalities."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.spatial import ConvexHull

from obm_gym import limits
from obm_gym.ceilings.exact.optimum import OptimalAgent
from obm_gym.ceilings.polyhedral.cuts.base import Cut, checked_families, cut_on, expected_matches
from obm_gym.ceilings.polyhedral.cuts.stars import PREFIXES, edge_limits, star_cut
from obm_gym.ceilings.polyhedral.cuts.subgraph import all_subgraph_cuts, all_subsets
from obm_gym.core import Instance, require
from obm_gym.errors import positive_number
from obm_gym.evaluation.exact import score_exactly
from obm_gym.readers.loading import InstanceLike, load_instance

MAX_EDGES, MAX_EDGE_STEPS = 6, 20  # the facets multiply with both
FLAT = 1e-9  # as a share of each z's range
RAREST = 1e-4  # rarer types give facets that differ by less
LISTED_DEGREE = 12


@dataclass(frozen=True, eq=False)
class Facet:
    """`coefficients @ z <= limit`, scaled so that the smallest non-zero coefficient is 1 or -1.

    Attributes:
        coefficients: One for each edge.
        limit: The right-hand side.
        families: The kinds of inequality that contain it, of "nonnegative", "impression" (5b),
            "ad" (5c), "edge", "right-star", "left-star" and "subgraph". It is empty for a facet
            that the paper lacks.
    """

    coefficients: np.ndarray
    limit: float
    families: tuple[str, ...]

    @property
    def family(self) -> str:
        """The narrowest of `families`, or "other"."""
        return self.families[0] if self.families else "other"


def per_edge(instance: Instance, values: Any, what: str) -> np.ndarray:
    """One finite number per edge, from that or from an n by m matrix."""
    array = np.asarray(values.toarray() if hasattr(values, "toarray") else values, np.float64)
    if array.shape == (instance.n_impressions, instance.n_ads):
        array = array[instance.edge_impressions, instance.edge_ads]
    if array.shape != (instance.n_edges,) or not np.isfinite(array).all():
        raise ValueError(f"{what} needs one finite number for each of {instance.n_edges} edges.")
    return array


def extreme_point(instance: InstanceLike, direction: Any) -> np.ndarray:
    """A z in Q that maximises `direction @ z`: that of the optimal policy for those rewards.

    Args:
        instance: An instance without budgets, small enough to score exactly.
        direction: A number for each edge, or an n by m matrix.

    Returns:
        z, with an entry for each edge.
    """
    problem = load_instance(instance)
    # Other rewards would also be other costs against a budget.
    require(problem, "The search for an extreme point", ["capacities", "periods"])
    rewards = per_edge(problem, direction, "The direction")
    z = np.zeros(problem.n_edges)
    # No policy gains by an edge that pays nothing.
    tilted = problem.replace(weights=problem.matrix(np.maximum(rewards, 0)))
    z[rewards > 0] = score_exactly(OptimalAgent(tilted)).z
    return z


def facets(instance: InstanceLike) -> list[Facet]:
    """All facets of Q, for a tiny instance.

    Qhull takes the hull of the known points. The DP then tests each of its facets, and either
    confirms it or finds a point beyond it.

    Args:
        instance: The paper's problem, with up to 6 edges and 20 edges x steps.

    Returns:
        The facets, with those that the paper knows first.
    """
    problem = load_instance(instance)
    size = problem.n_edges
    require(problem, "The list of facets")
    limits.check_limit("edges to list facets", size, MAX_EDGES)
    limits.check_limit("edges x steps to list facets", size * problem.horizon, MAX_EDGE_STEPS)
    if not size or len(problem.live_edges) < size:
        raise ValueError("Q is flat unless there are edges and all their types can arrive.")

    if (rarest := problem.probabilities[problem.edge_impressions].min()) < RAREST:
        raise ValueError(
            f"A type has probability {rarest:.3g}. Below {RAREST:g}, facets cannot be told apart."
        )

    # Q is closed downwards, so it holds 0 and a point on each axis, which is taken as the unit.
    ranges = np.array([extreme_point(problem, axis).max() for axis in np.eye(size)])
    points = [np.zeros(size), *np.eye(size)]
    confirmed: set[tuple[float, ...]] = set()
    while True:
        planes, known = _planes(np.array(points)), len(points)
        for plane in planes:
            normal, limit, key = plane[:-1], plane[-1], tuple(plane.round(9))
            outdated = any(normal @ point > limit + FLAT for point in points[known:])
            if not outdated and key not in confirmed:
                point = extreme_point(problem, normal / ranges) / ranges
                if normal @ point > limit + FLAT:
                    points.append(point)
                else:
                    confirmed.add(key)
        if len(points) == known:
            found = [_facet(problem, plane[:-1] / ranges, plane[-1]) for plane in planes]
            return sorted(found, key=lambda f: (not f.families, f.limit, *f.coefficients))


def _planes(points: np.ndarray) -> list[np.ndarray]:
    """The hull's facets as (unit normal, limit)."""
    if points.shape[1] == 1:
        return [np.array([-1.0, 0.0]), np.array([1.0, points.max()])]
    planes = ConvexHull(points, qhull_options="Qx Q12").equations
    planes[:, -1] *= -1  # Qhull gives normal @ z + offset <= 0
    planes[abs(planes) < 1e-11] = 0
    # Qhull cuts a facet into simplices. Planes that touch the same points are the same facet.
    planes = np.unique(planes, axis=0)
    touching = abs(planes[:, :-1] @ points.T - planes[:, -1:]) < FLAT
    touching, firsts = np.unique(touching, axis=0, return_index=True)
    # A thin simplex can tilt its plane, which then touches only some of its facet's points.
    among = touching.astype(np.float32) @ ~touching.T == 0
    return list(planes[firsts[among.sum(axis=1) == 1]])


def _facet(instance: Instance, normal: np.ndarray, limit: float) -> Facet:
    edges = np.flatnonzero(abs(normal) > FLAT)
    scale = abs(normal[edges]).min()
    coefficients, limit = (normal / scale).round(9) + 0.0, float(limit / scale) + 0.0
    if coefficients.min() < 0:
        return Facet(coefficients, limit, ("nonnegative",))
    if coefficients.max() > 1 + 1e-7:
        return Facet(coefficients, limit, ())

    cut = cut_on(instance, "subgraph", edges)
    of_types = np.isin(instance.edge_impressions, cut.impressions)
    of_ads = np.isin(instance.edge_ads, cut.ads)
    one_type, one_ad, count = len(cut.impressions) == 1, len(cut.ads) == 1, len(edges)
    arrivals = instance.horizon * instance.probabilities[cut.impressions].sum()
    is_cut = (of_types & of_ads).sum() == count and abs(limit - cut.limit) < FLAT
    members = {
        "impression": one_type and of_types.sum() == count and abs(limit - arrivals) < FLAT,
        "ad": one_ad and of_ads.sum() == count and abs(limit - 1) < FLAT,
        "edge": is_cut and one_type and one_ad,
        "right-star": is_cut and one_ad,
        "left-star": is_cut and one_type,
        "subgraph": is_cut,
    }
    return Facet(coefficients, limit, tuple(name for name, holds in members.items() if holds))


def tight_inequalities(
    instance: InstanceLike,
    z: Any,
    cuts: Iterable[str] | str = ("edge", "right-star", "left-star"),
    tolerance: float = 1e-9,
) -> list[Cut]:
    """The inequalities that z meets to within `tolerance`, or violates.

    Those of the fluid LP always count, as the kinds "impression" (5b) and "ad" (5c). Of a star
    with over 12 edges, only the sets with the largest z (for (7), z / p) are tried, which include
    the tightest.

    Args:
        instance: The paper's problem, with any weights and steady probabilities.
        z: A number for each edge, or an n by m matrix.
        cuts: The kinds to try. "subgraph" needs an instance with at most 24 nodes.
        tolerance: The most slack that counts as tight. For a sampled z, set it to a few of its
            standard errors.

    Returns:
        The inequalities, each with its kind (`family`), types, ads and limit.
    """
    problem, kinds = load_instance(instance), checked_families(cuts)
    require(problem, "The list of the paper's inequalities")
    point, floor = per_edge(problem, z, "z"), -positive_number("tolerance", tolerance)
    found = list(_node_rows(problem, point, floor))
    for kind in kinds:
        if kind == "edge":
            most = edge_limits(problem)
            tight = np.flatnonzero(point - most > floor)
            found += [star_cut(problem, kind, [edge], most[edge]) for edge in tight]
        elif kind == "subgraph":
            found += all_subgraph_cuts(problem, point, floor)
        else:
            found += _stars(problem, kind, point, floor)
    return found


def _stars(instance: Instance, kind: str, z: np.ndarray, floor: float) -> Iterator[Cut]:
    order, centres, sums, bounds = PREFIXES[kind](instance, z)
    # The set with the least slack is a prefix, so other centres have nothing tight.
    for centre in np.unique(centres[sums - bounds > floor]):
        own = centres == centre
        edges, size = order[own], int(own.sum())
        sets = all_subsets(size) if size <= LISTED_DEGREE else np.tri(size, dtype=bool)
        p = instance.probabilities[instance.edge_impressions[edges]]
        n_ads, mass = (1, sets @ p) if kind == "right-star" else (sets.sum(axis=1), p[0])
        bounds = expected_matches(n_ads, instance.horizon, mass)
        for k in np.flatnonzero(sets @ z[edges] - bounds > floor):
            yield star_cut(instance, kind, edges[sets[k]], bounds[k])


def _node_rows(instance: Instance, z: np.ndarray, floor: float) -> Iterator[Cut]:
    sides = {
        "impression": (instance.edge_impressions, instance.horizon * instance.probabilities),
        "ad": (instance.edge_ads, np.ones(instance.n_ads)),
    }
    for kind, (nodes, bounds) in sides.items():
        for node in np.flatnonzero(np.bincount(nodes, z, len(bounds)) - bounds > floor):
            if (edges := np.flatnonzero(nodes == node)).size:
                yield star_cut(instance, kind, edges, bounds[node])
