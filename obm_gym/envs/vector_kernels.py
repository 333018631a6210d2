"""The vector env's step, compiled. The tests play it against the single env."""

from __future__ import annotations

import numpy as np

from obm_gym.compiled import kernel
from obm_gym.instances.arrival_kernels import arrival, mix
from obm_gym.instances.graph_kernels import edge_between

# Rows of the counters, which have a column per copy.
IMPRESSION, STEPS_LEFT, EPISODES = range(3)
# Why a step was refused.
OUTSIDE, MASKED, ENDED = 1, 2, 3
U = np.uint64  # an unsigned index spares numba its check for a negative one


@kernel
def refusal(
    actions: np.ndarray, counters: np.ndarray, masks: np.ndarray, strict: bool, autoreset: bool
) -> tuple[int, int]:
    """Why the step must be refused and for which copy, or (0, 0)."""
    for c in range(len(actions)):
        if U(actions[c]) >= U(masks.shape[1]):
            return OUTSIDE, c
    if strict or not autoreset:
        for c in range(len(actions)):
            if counters[STEPS_LEFT, c] == 0:
                if not autoreset:
                    return ENDED, c
            elif strict and not masks[c, actions[c]]:
                return MASKED, c
    return 0, 0


@kernel
def act(
    actions: np.ndarray,
    counters: np.ndarray,
    available: np.ndarray,
    masks: np.ndarray,
    indptr: np.ndarray,
    ads: np.ndarray,
    weights: np.ndarray,
    only_weight: float,
    rewards: np.ndarray,
    terminated: np.ndarray,
    invalid: np.ndarray,
) -> int:
    """Apply the actions. Copies that had ended get -1 steps left; returns how many."""
    m = available.shape[1]
    overdue = 0
    for c in range(len(actions)):
        ad, t = actions[c], counters[STEPS_LEFT, c]
        legal = masks[c, U(ad)] != 0
        matched = legal & (ad < m)
        available[c, U(min(ad, m - 1))] &= not matched
        rewards[c] = only_weight * matched
        if only_weight == 0 and matched:
            rewards[c] = weights[edge_between(indptr, ads, counters[IMPRESSION, c], ad)]
        invalid[c] = (not legal) & (t > 0)
        terminated[c] = t == 1
        counters[STEPS_LEFT, c] = t - 1
        overdue += t == 0
    return overdue


@kernel
def draw(
    counters: np.ndarray, keys: np.ndarray, horizon: int, keep: np.ndarray, alias: np.ndarray
) -> None:
    """Put each running copy's next arrival in hand."""
    for c in range(len(keys)):
        t = counters[STEPS_LEFT, c]
        if t:
            counters[IMPRESSION, c] = arrival(mix(keys[c], U(horizon - t)), keep, alias)


@kernel
def fill_masks(
    counters: np.ndarray,
    available: np.ndarray,
    indptr: np.ndarray,
    ads: np.ndarray,
    masks: np.ndarray,
) -> None:
    """Write the legal actions into zeroed `masks`."""
    copies, m = available.shape
    for c in range(copies):
        masks[c, m] = 1
        if counters[STEPS_LEFT, c]:
            i = U(counters[IMPRESSION, c])
            for edge in range(U(indptr[i]), U(indptr[i + U(1)])):
                ad = U(ads[edge])
                masks[c, ad] = available[c, ad]
