"""Separation of (9): exact on small components, and by local search on the others.

A violated (9) that spans two components has a violated half, so each is searched alone. Given I,
the best J is a prefix of the ads by z(I, j) per use. Given J, the best I is a prefix of the types
by z(i, J) / p_i. Trying every set of one side is therefore exact, and alternating is a heuristic.
If arrivals change, the second step is only a guess, so only trying every I is exact.
"""

import numpy as np
from scipy import sparse

from obm_gym.ceilings.components import Part, component_labels, split
from obm_gym.ceilings.polyhedral.cuts.base import Cut, capped_arrivals, cut_on, expected_matches
from obm_gym.core import Instance
from obm_gym.limits import check_limit

EXACT_CELLS = 2**21  # subsets of the smaller side, times the nodes of the larger
LARGEST_SET = 100  # nodes on each side of a cut that the local search considers
STARTS, START_CELLS = 400, 400_000
CUTS_PER_ROUND = 100  # for each component


def subgraph_searches(instance: Instance) -> "list[SubgraphSearch]":
    """One for each component, except the stars, on which (9) is (7) or (8)."""
    parts, rng = split(instance, component_labels(instance)), np.random.default_rng(0)
    wide = (part for part in parts if min(len(part.ads), len(part.types)) > 1)
    return [SubgraphSearch(instance, part, rng) for part in wide]


def all_subgraph_cuts(instance: Instance, z: np.ndarray, floor: float) -> list[Cut]:
    """Every (9) that z exceeds by over `floor`, found by writing them all out."""
    n, m = instance.n_impressions, instance.n_ads
    check_limit("nodes to list every subgraph inequality", n + m, 24, "Leave that cut out.")
    types, ads = all_subsets(n), all_subsets(m)
    masses = (types @ instance.probabilities)[:, None]
    limits = expected_matches(np.arange(m + 1), instance.horizon, masses)
    excess = types @ instance.matrix(z).toarray() @ ads.T - limits[:, ads.sum(axis=1)]
    found = {}
    for row, column in np.argwhere(excess > floor):
        inside = types[row, instance.edge_impressions] & ads[column, instance.edge_ads]
        if inside.any():
            found[inside.tobytes()] = np.flatnonzero(inside)
    return [cut_on(instance, "subgraph", edges) for edges in found.values()]


class SubgraphSearch:
    """Finds violated (9) in a component. `exact` says whether finding none proves there is none.

    It works on batches of sets, each a row of booleans over the local types or ads.
    """

    def __init__(self, instance: Instance, part: Part, rng: np.random.Generator) -> None:
        self.instance, self.part, self.rng = instance, part, rng
        self.n, self.m = len(part.types), len(part.ads)
        self.exact = (max(self.n, self.m) << min(self.n, self.m, 60)) <= EXACT_CELLS
        if not part.law.steady:
            self.exact = (self.m << min(self.n, 60)) <= EXACT_CELLS // 16
        self.uses = np.minimum(part.stock, instance.horizon)
        largest = max(self.n, self.m) if self.exact else LARGEST_SET
        self.most_types, self.most_ads = min(self.n, largest), min(self.m, largest)
        self.edge_types = np.repeat(np.arange(self.n), np.diff(part.indptr))
        self.chances, self.table = instance.law.mean()[part.types], None
        if instance.uniform and not instance.supply:
            masses = np.arange(self.most_types + 1)[:, None] * self.chances[0]
            self.table = expected_matches(np.arange(self.most_ads + 1), instance.horizon, masses)
        self.earlier = np.zeros((0, self.m), bool)  # the ads of cuts found so far

    def cuts(self, z: np.ndarray, floor: float) -> list[Cut]:
        """Some of the cuts that z exceeds by over `floor`, the most violated among them."""
        part = self.part
        flow = sparse.csr_array((z[part.edges], part.edge_ads, part.indptr), (self.n, self.m))
        if not self.exact:
            types, ads, excess = self._search(flow)
        elif self.n <= self.m or not part.law.steady:
            types = all_subsets(self.n)
            ads, excess = self._best_ads(flow, types)
        else:
            ads = all_subsets(self.m)
            types, excess = self._best_types(flow, ads)

        # Small cuts keep the LP sparse, and the deepest one is always among those taken.
        merit = excess / np.sqrt(ads.sum(axis=1))
        merit[excess.argmax()] = np.inf
        rows = np.flatnonzero(excess > floor)
        found: dict[bytes, int] = {}
        cuts = []
        for row in rows[np.argsort(-merit[rows], kind="stable")]:
            edges = part.edges[types[row, self.edge_types] & ads[row, part.edge_ads]]
            if len(edges) and found.setdefault(edges.tobytes(), row) == row:
                cuts.append(cut_on(self.instance, "subgraph", edges))
                if len(cuts) == CUTS_PER_ROUND:
                    break
        self.earlier = np.concatenate([self.earlier, ads[list(found.values())]])[-2 * STARTS :]
        return cuts

    def _limits(self, n_types: np.ndarray, mass: np.ndarray, n_ads: np.ndarray) -> np.ndarray:
        if self.table is not None:
            return self.table[n_types, n_ads]
        return expected_matches(n_ads, self.instance.horizon, mass)

    def _changing_limits(self, types: np.ndarray, uses: np.ndarray) -> np.ndarray:
        """For each set of types, the limit at each number of uses in its row."""
        rows, columns = np.hstack([types, uses > 0]).nonzero()
        added = np.append(self.part.types, np.full(uses.shape[1], -1))[columns]
        caps = np.zeros(len(rows), np.int64)
        caps[added < 0] = uses.ravel()
        limits = capped_arrivals(self.instance.law, added, caps, np.diff(rows, prepend=-1) > 0)
        return limits[added < 0].reshape(uses.shape)

    def _best_ads(
        self, flow: sparse.csr_array, types: np.ndarray, sizes: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """For each I, the best J (of the given size, if any) and the violation."""
        totals = types @ flow
        order = np.argsort(-totals / self.uses, axis=1, kind="stable")[:, : self.most_ads]
        uses = self.uses[order].cumsum(axis=1)
        if not self.part.law.steady:
            limits = self._changing_limits(types, uses)
        else:
            masses = (types @ self.chances)[:, None]
            limits = self._limits(types.sum(axis=1)[:, None], masses, uses)
        excess = np.take_along_axis(totals, order, axis=1).cumsum(axis=1) - limits
        sizes = excess.argmax(axis=1) + 1 if sizes is None else sizes
        return _prefixes(order, sizes, self.m), excess[np.arange(len(sizes)), sizes - 1]

    def _best_types(self, flow: sparse.csr_array, ads: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each J, the best I and the violation."""
        totals, p = ads @ flow.T, self.chances
        order = np.argsort(-totals / p, axis=1, kind="stable")[:, : self.most_types]
        excess = np.take_along_axis(totals, order, axis=1).cumsum(axis=1) - self._limits(
            np.arange(1, self.most_types + 1), p[order].cumsum(axis=1), (ads @ self.uses)[:, None]
        )
        return _prefixes(order, excess.argmax(axis=1) + 1, self.n), excess.max(axis=1)

    def _search(self, flow: sparse.csr_array) -> tuple[np.ndarray, ...]:
        """Alternate between I and J, from random neighbourhoods and from earlier cuts."""
        rng, count = self.rng, max(8, min(STARTS, START_CELLS // max(self.n, self.m)))
        heat = np.zeros((count, self.m))
        heat[np.arange(count), rng.integers(self.m, size=count)] = 1
        sizes = np.exp(rng.uniform(np.log(2), np.log(self.most_ads + 1), count)).astype(np.int64)
        if len(self.earlier):
            again = self.earlier[rng.integers(len(self.earlier), size=count // 2)]
            heat[: len(again)] = again
            sizes[: len(again)] = again.sum(axis=1) + rng.integers(-2, 4, len(again))
        sizes = np.clip(sizes, 2, self.most_ads)
        # Each start grows by a random diffusion along z, and a little along unused edges.
        walk = flow.copy()
        walk.data = walk.data + 0.05 * walk.data.mean() + 1e-12
        for _ in range(6):
            heat = heat + ((heat @ walk.T) / walk.sum(axis=1)) @ walk * rng.random(heat.shape)
        ads = _prefixes(np.argsort(-heat, axis=1, kind="stable"), sizes, self.m)

        found = []
        for step in range(5):
            types, _ = self._best_types(flow, ads)
            # Held at its size at first, or J would fall back to a tight star.
            ads, excess = self._best_ads(flow, types, sizes if step < 3 else None)
            if step in (2, 4):
                found.append((types, ads, excess))
        return tuple(np.concatenate(column) for column in zip(*found, strict=True))


def all_subsets(size: int) -> np.ndarray:
    """The non-empty subsets, as rows of booleans."""
    return (np.arange(1, 1 << size)[:, None] >> np.arange(size) & 1).astype(bool)


def _prefixes(order: np.ndarray, sizes: np.ndarray, width: int) -> np.ndarray:
    chosen = np.zeros((len(order), width), bool)
    np.put_along_axis(chosen, order, np.arange(order.shape[1]) < sizes[:, None], axis=1)
    return chosen
