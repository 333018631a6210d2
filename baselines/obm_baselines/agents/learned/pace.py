"""How deep and how often the network runs, and its share of a price. The clock has no say."""

import math
from typing import NamedTuple

import numpy as np

from obm_baselines.agents.record import far_sighted, near_sighted
from obm_gym import Instance
from obm_gym.ceilings.lagrangian.dynamic import dynamic_cost
from obm_gym.evaluation.exact import MAX_DECISIONS, exact_decisions

ROUNDS, QUICK_ROUNDS = 5, 3  # it is trained to give its answer after either
# An episode may take a multiple of the time that `scarcity` would, kept between these two. A
# leaderboard can then give both agents the same episodes.
LEAST_SECONDS, MOST_SECONDS = 1.65e-3, 0.05
FEWEST_PASSES, FEWEST_FULL_PASSES = 12, 15  # of the network in an episode
ITERATIONS, DYNAMIC_SECONDS = 100, 10  # the blended dynamic bound's steps, and its time limit
FEW_ADS = 30  # with more, `dynamic` is too far behind the network to help on ordinary ads


class Weights(NamedTuple):
    """The parameters. All but `start` have a first axis of rounds."""

    start: np.ndarray  # (8, 24)
    sharpness: np.ndarray  # (rounds, 8) the log of a factor on SHARPNESS
    gate: np.ndarray  # (rounds, 16, 8)
    hidden: np.ndarray  # (rounds, 56, width)
    out: np.ndarray  # (rounds, width, 24)


def _round_seconds(instance: Instance) -> float:
    """Rough core-seconds of one round. Changing the estimate changes how the agent plays."""
    nodes = 4e-8 * instance.n_ads + 1e-8 * instance.n_impressions
    return (3e-7 + nodes + 3e-9 * instance.n_edges) * (1.6 if instance.supply else 1)


def is_quick(instance: Instance) -> bool:
    """Whether a network that runs at every step stops after `QUICK_ROUNDS`."""
    full = ROUNDS * min(instance.horizon, 100) * _round_seconds(instance)
    return instance.n_ads > 16 and full > 1.25e-3 + 5e-7 * instance.horizon


def cut(weights: Weights, quick: bool) -> Weights:
    """The rounds that are played."""
    rounds = QUICK_ROUNDS if quick else None
    return Weights(weights.start, *(each[:rounds] for each in weights[1:]))


def pass_seconds(instance: Instance, quick: bool) -> float:
    """Rough core-seconds to price the ads of one state."""
    return _round_seconds(instance) * (QUICK_ROUNDS if quick else ROUNDS)


def pace(instance: Instance) -> tuple[bool, int]:
    """Whether the network stops early, and the steps between its passes."""
    horizon, quick = instance.horizon, is_quick(instance)

    def allowance(multiple: float) -> float:
        return min(max(multiple * horizon * far_sighted(instance), LEAST_SECONDS), MOST_SECONDS)

    # A pass at every step may take twice the allowance. Exact scores are impossible without it.
    cheap = horizon * pass_seconds(instance, quick) <= 2 * allowance(2)
    if cheap or exact_decisions(instance) <= MAX_DECISIONS:
        return quick, 1
    seconds = allowance(8 if instance.n_ads > 100 else 2)
    if instance.weighted:  # without weights, fresher prices gain more than the last rounds do
        quick = quick and seconds < FEWEST_FULL_PASSES * pass_seconds(instance, False)
    return quick, math.ceil(horizon / max(FEWEST_PASSES, seconds / pass_seconds(instance, quick)))


def blend_of(instance: Instance) -> np.ndarray:
    """For each ad, the share of its price that is `dynamic`'s and not the network's.

    The network sees which other ads are left. `dynamic` does not, but it solves the ad's own
    problem exactly. That counts most with a budget of few bids, or with an edge far above the ad's
    mean, and is all that counts for an ad that shares no type.
    """
    if not instance.weighted or dynamic_cost(instance, ITERATIONS) > DYNAMIC_SECONDS:
        return np.zeros(instance.n_ads)
    weights, demand = instance.weights, instance.law.expected()
    means = demand @ weights / (demand @ weights.sign() + 1e-300)
    heaviest = weights.max(axis=0).toarray() / np.where(means, means, np.inf)
    usual = 0.15 * (instance.n_ads <= FEW_ADS)
    shares = np.interp(heaviest, [9, 16], [usual, 0.93])
    if instance.budgets is not None:
        shares = np.where(instance.budgets < 20 * means, 0.93, 0.8)
    alone = (np.diff(instance.indptr) > 1) @ weights == 0
    return np.where(alone & (shares > 0), 1.0, shares)


def making_seconds(instance: Instance) -> float:
    """Rough core-seconds to make the agent."""
    blends = blend_of(instance).any()
    return dynamic_cost(instance, ITERATIONS) if blends else 2e-6 * instance.n_edges


def decision_seconds(instance: Instance) -> float:
    """Rough core-seconds of one decision in a large batch."""
    quick, refresh = pace(instance)
    return near_sighted(instance) + 1.2 * pass_seconds(instance, quick) / refresh
