"""Groups of ads, of bounded size, that share as few types as possible."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from obm_gym.instances.instance import Instance

TRIES = 20


def partition(instance: Instance, size: int) -> np.ndarray:
    """For each ad, the number of its group. Any answer is valid; a good one is tighter."""
    degrees = np.diff(instance.indptr)[instance.edge_impressions]
    # Splitting a type costs more if it is frequent, valuable, or has few ads.
    stakes = instance.probabilities[instance.edge_impressions] * instance.edge_weights
    half = instance.matrix(np.sqrt(stakes / np.maximum(degrees - 1, 1)))
    ties = sparse.csr_array(half.T @ half)
    ties = sparse.csr_array(ties - sparse.diags_array(ties.diagonal()))
    rng, pairs = np.random.default_rng(0), ties.tocoo()
    tries = [_refine(ties, _grow(ties, size, rng), size) for _ in range(TRIES)]
    return min(tries, key=lambda labels: pairs.data @ (labels[pairs.row] != labels[pairs.col]))


def _grow(ties: sparse.csr_array, size: int, rng: np.random.Generator) -> np.ndarray:
    """Start each group at the fringe of what is left, and add the ad most bound to it."""
    m = ties.shape[0]
    labels, outward = np.full(m, -1), ties.sum(axis=1) * rng.uniform(1, 1.1, m)
    group = 0
    while (labels < 0).any():
        inward = np.zeros(m)
        ad = np.where(labels < 0, outward, np.inf).argmin()
        for _ in range(size):
            labels[ad] = group
            row = slice(ties.indptr[ad], ties.indptr[ad + 1])
            inward[ties.indices[row]] += ties.data[row]
            outward[ties.indices[row]] -= ties.data[row]
            near = np.flatnonzero((inward > 0) & (labels < 0))
            if not len(near):
                break
            ad = near[(inward[near] / (inward[near] + outward[near])).argmax()]
        group += 1
    return labels


def _refine(ties: sparse.csr_array, labels: np.ndarray, size: int) -> np.ndarray:
    """Move or swap single ads while that helps."""
    m, floor = len(labels), 1e-9 * ties.data.max(initial=0)
    pull = ties @ np.eye(labels.max() + 1)[labels]  # (ad, group)

    def move(ad: int, group: int) -> None:
        row = ties[[ad]].toarray()[0]
        pull[:, labels[ad]] -= row
        pull[:, group] += row
        labels[ad] = group

    for _ in range(5):
        before = labels.copy()
        for ad in range(m):
            gains = pull[ad] - pull[ad, labels[ad]]
            if gains.max() <= floor:
                continue
            moves = np.where(np.bincount(labels, minlength=len(gains)) < size, gains, 0)
            swaps = gains[labels] + pull[:, labels[ad]] - pull[np.arange(m), labels]
            swaps -= 2 * ties[[ad]].toarray()[0]
            if moves.max() > max(swaps.max(), floor):
                move(ad, int(moves.argmax()))
            elif swaps.max() > floor:
                other, home = int(swaps.argmax()), labels[ad]
                move(ad, labels[other])
                move(other, home)
        if (labels == before).all():
            break
    return labels
