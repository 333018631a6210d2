"""Groups of ads, of bounded size, that share as few types as possible."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import depth_first_order

from obm_gym import limits
from obm_gym.compiled import count_work, kernel, unsigned
from obm_gym.core import Instance
from obm_gym.core.kernels import random_bits

LOCAL = 0.3  # the share of all affinity that groups must hold for the graph to count as local


def partition(instance: Instance, size: int, worth: np.ndarray, tries: int) -> list[np.ndarray]:
    """Some ways to number each ad's group, likeliest first. Any is valid; a good one is tighter.

    Where no groups hold much of the graph, they go by each ad's `worth` late in the episode.
    The ads that are kept longest, and that then compete for the last arrivals, so share a group.
    """
    degrees, m = np.diff(instance.indptr), instance.n_ads
    pairs = min(float(degrees @ degrees), m**2)
    limits.check_memory("Grouping the ads", 60 * pairs, "Use dynamic_bound.")
    # Two ads' affinity is what parting them costs: the sum over the types that they share of
    # sqrt(w_ij w_ik) times the type's arrivals, over its degree less 1.
    rates = instance.law.expected() / np.maximum(degrees - 1, 1)
    half = instance.matrix(np.sqrt(rates[instance.edge_impressions] * instance.edge_weights))
    affinity = sparse.csr_array(half.T @ half)
    affinity = sparse.csr_array(affinity - sparse.diags_array(affinity.diagonal()))
    graph = (np.append(affinity.indptr, affinity.nnz), affinity.indices, affinity.data)
    (first, second), size = affinity.tocoo().coords, min(size, m)

    def held(labels: np.ndarray) -> float:
        return float(affinity.data[labels[first] == labels[second]].sum())

    # A depth-first walk, from a root beside every ad, already cuts chains and rings well.
    rooted = sparse.block_array([[affinity, sparse.csr_array((m, 1))], [np.ones((1, m)), None]])
    seats = np.argsort(depth_first_order(rooted, m, return_predecessors=False)[1:])
    usual = affinity.power(2).sum(axis=1) / (affinity.sum(axis=1) + 1e-300)
    sweeps = int(np.clip(4e3 * 2.0 ** min(size, 13) / (affinity.nnz + m), 200, 4000))
    found: list[np.ndarray] = []
    # The first try stays near the walk. The others start hot, and half have spare seats.
    for k, heat in enumerate([0.1, *np.linspace(0.7, 1, tries)]):
        start = seats + seats // 8 if k % 2 == 0 < k else seats
        found.append(_anneal(graph, start, size, np.geomspace(heat, 0.04, sweeps), usual))
        if k == 1 and max(map(held, found)) < LOCAL * affinity.sum():
            return [np.argsort(np.argsort(-worth, kind="stable")) // size]
    return sorted(found, key=held, reverse=True)


@kernel
def _anneal(
    graph: tuple, start: np.ndarray, size: int, heats: np.ndarray, usual: np.ndarray
) -> np.ndarray:
    """Simulated annealing. In each sweep, each ad tries a seat in the group of a neighbour.

    A loss of `heat` times the ad's `usual` affinity is accepted with chance 1 / e.
    Seat s is in group s // size, and ad m, which has no affinities, fills the empty ones.
    """
    (indptr, others, affinity), m, work = graph, len(start), 0
    seats, labels = np.append(start, 0), np.append(start // size, 0)
    seated = np.full(2 * m + size, m)
    seated[start] = np.arange(m)
    for sweep, heat in enumerate(heats):
        work = count_work(work, 2 * len(others) + 10 * m)
        for ad in np.flatnonzero(usual):
            bits = np.int64(random_bits(unsigned(sweep), unsigned(ad)) >> unsigned(4))
            pick, place, luck = bits & 0xFFFFF, bits >> 20 & 0xFFFFF, (bits >> 40) * 2.0**-20
            neighbour = others[indptr[ad] + (pick * (indptr[ad + 1] - indptr[ad]) >> 20)]
            home, target = labels[ad], labels[neighbour]
            if home == target:
                continue
            seat, gain = target * size + (place * size >> 20), 0.0
            other = seated[seat]
            for mover, sign in ((np.int64(ad), 1), (other, -1)):
                for k in range(unsigned(indptr[mover]), unsigned(indptr[mover + 1])):
                    label, parted = labels[unsigned(others[k])], others[k] == ad + other - mover
                    gain += affinity[k] * (sign * (int(label == target) - (label == home)) - parted)
            if gain > heat * usual[ad] * np.log(luck):
                seated[seat], seated[seats[ad]] = ad, other
                seats[ad], seats[other], labels[ad], labels[other] = seat, seats[ad], target, home
    return labels[:m]
