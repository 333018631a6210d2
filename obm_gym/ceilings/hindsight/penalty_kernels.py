"""One episode of the penalty bound: the charges, the charged matching, and its gradient.

A *guide*, a simple online policy, plays the same arrivals. Its state before a step depends on
the past alone, so any function of that state and the arrival, less its mean over arrivals,
averages zero for every online policy. Charges are sums of such features, one set for each edge,
with a coefficient for each *situation* of the edge in the guide's state.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from obm_gym.ceilings.hindsight.matching import match_heaviest
from obm_gym.compiled import U, kernel, signed

FEATURES = 4
SITUATIONS = 4 * 4 * 4 * 2  # substitutes, the best one's gain, the ad's slack, whether it is free
ROLES = 3 * 3  # substitutes, and whether the guide has lost, keeps or would take the ad


class Problem(NamedTuple):
    indptr: np.ndarray
    ads: np.ndarray
    weights: np.ndarray  # at most 1
    probabilities: np.ndarray
    ad_prices: np.ndarray  # (T + 1, m), of the dynamic bound
    impression_prices: np.ndarray  # (T, n)
    periods: np.ndarray  # (T,) which coefficients hold, by the draws to come
    weighted: bool


class Trace(NamedTuple):
    """What the guide met in one episode, by step."""

    free: np.ndarray  # (T, m)
    features: np.ndarray  # (T, edges, FEATURES)
    situations: np.ndarray  # (T, edges)
    roles: np.ndarray  # (T, edges)


@kernel(fastmath=True)
def follow_guide(problem: Problem, arrivals: np.ndarray, trace: Trace) -> float:
    """Fill `trace`. Returns the luck of the arrivals for the guide, which averages zero."""
    indptr, ads, weights, p, ad_prices, impression_prices, _, weighted = problem
    free_at, features, situations, roles = trace
    horizon, n, m = len(arrivals), len(p), ad_prices.shape[1]
    free, slack, asked = np.ones(m, np.int8), np.empty(m), np.empty(m)
    degrees, picks = np.empty(n, np.int64), np.empty(n, np.int64)
    gains, best, second = np.empty(len(ads)), np.empty(n), np.empty(n)
    luck = 0.0
    for step in range(horizon):
        t, now = horizon - 1 - step, arrivals[step]
        # An ad's slack is roughly the chance that nobody will need it.
        for j in range(m):
            free_at[step, j], slack[j], asked[j] = free[j], 0.0, 0.0
        for i in range(n):
            count = 0
            for e in range(U(indptr[i]), U(indptr[i + 1])):
                count += free[U(ads[e])]
            degrees[i] = count
            if_gone = p[i] / (count + 1) ** 2
            extra = p[i] / max(count, 1) ** 2 - if_gone
            for e in range(U(indptr[i]), U(indptr[i + 1])):
                slack[U(ads[e])] += if_gone + extra * free[U(ads[e])]
        for j in range(m):
            slack[j] = np.exp(-min(t * slack[j], 40.0))

        # What the guide would do with each type, and so how often it asks for each ad.
        for i in range(n):
            top, runner_up, pick = 0.0, 0.0, -1
            for e in range(U(indptr[i]), U(indptr[i + 1])):
                j = U(ads[e])
                gains[e] = weights[e] - ad_prices[t, j] if weighted else slack[j]
                gain = gains[e] * free[j]
                pick = signed(e) if gain > top else pick
                runner_up, top = max(runner_up, min(top, gain)), max(top, gain)
            best[i], second[i], picks[i] = top, runner_up, pick
            if pick >= 0:
                asked[ads[pick]] += p[i]
                luck += ((i == now) - p[i]) * (weights[pick] - ad_prices[t, ads[pick]])
        taken = ads[picks[now]] if picks[now] >= 0 else -1

        for i in range(n):
            surprise, loss = (i == now) - p[i], 0.0
            for e in range(U(indptr[i]), U(indptr[i + 1])):
                loss += (ads[e] == taken) - asked[U(ads[e])]
            for e in range(U(indptr[i]), U(indptr[i + 1])):
                j, picked = U(ads[e]), signed(e) == picks[i]
                others, rival = degrees[i] - free[j], second[i] if picked else best[i]
                situation = min(others, 3) * 4 + int(min(3.0, 4 * rival / weights[e]))
                situations[step, e] = (situation * 4 + int(min(3.0, 4 * slack[j]))) * 2 + free[j]
                roles[step, e] = min(others, 2) * 3 + free[j] + picked
                margin = weights[e] - impression_prices[t, i] - ad_prices[t, j]
                # Three guesses at what ad j adds if type i arrives now.
                features[step, e, 0] = surprise * max(margin, 0.0)
                features[step, e, 1] = surprise * weights[e] * slack[j]
                features[step, e, 2] = surprise * max(gains[e] - rival, 0.0)
                # And j gains value if this step takes away one of type i's substitutes.
                substitute_lost = loss - ((ads[e] == taken) - asked[j])
                features[step, e, 3] = substitute_lost * weights[e] * slack[j] * min(p[i] * t, 2.0)
        if taken >= 0:
            free[taken] = 0
    return luck


@kernel(fastmath=True)
def charge(
    problem: Problem, trace: Trace, shared: np.ndarray, own: np.ndarray, to_come: np.ndarray
) -> float:
    """Set `to_come[s, j]` to the charges on ad j from step s on. Returns what the guide pays."""
    free, features, situations, roles = trace
    ads, horizon, paid = problem.ads, len(free), 0.0
    to_come[horizon] = 0.0
    for step in range(horizon - 1, -1, -1):
        period = U(problem.periods[horizon - 1 - step])
        for j in range(free.shape[1]):
            to_come[step, j] = 0.0
        for e in range(len(ads)):
            total = features[step, e, 1] * own[period, e, roles[step, e]]
            for f in range(FEATURES):
                total += features[step, e, f] * shared[period, situations[step, e], f]
            to_come[step, U(ads[e])] += total
        for j in range(free.shape[1]):
            paid += free[step, j] * to_come[step, j]
            to_come[step, j] += to_come[step + 1, j]
    return paid


@kernel
def match_charged(
    problem: Problem, arrivals: np.ndarray, to_come: np.ndarray, last_free: np.ndarray
) -> float:
    """The best reward less charges with hindsight. Notes the last step that each ad is free."""
    indptr, horizon = problem.indptr, len(arrivals)
    offsets = np.zeros(horizon + 1, np.int64)
    for step, i in enumerate(arrivals):
        offsets[step + 1] = offsets[step] + indptr[i + 1] - indptr[i]
    ads, gains = np.empty(offsets[-1], np.int64), np.empty(offsets[-1])
    for step, i in enumerate(arrivals):
        for k in range(offsets[step], offsets[step + 1]):
            edge = indptr[i] + k - offsets[step]
            ads[k] = problem.ads[edge]
            gains[k] = (
                problem.weights[edge] + to_come[step + 1, ads[k]]
            )  # matching ends the charges
    matched = np.empty(horizon, np.int64)
    match_heaviest(offsets[:-1], offsets[1:], ads, gains, len(last_free), matched)
    total = 0.0
    for j in range(len(last_free)):
        total, last_free[j] = total - to_come[0, j], horizon
    for step in range(horizon):
        k = matched[step]
        if k >= 0:
            total, last_free[ads[k]] = total + gains[k], step
    return total


@kernel(fastmath=True)
def add_gradient(
    problem: Problem, trace: Trace, last_free: np.ndarray, shared: np.ndarray, own: np.ndarray
) -> None:
    """Add the episode's gradient. The guide's, which averages zero, is taken off to cut noise."""
    free, features, situations, roles = trace
    ads, horizon = problem.ads, len(free)
    for step in range(horizon):
        period = U(problem.periods[horizon - 1 - step])
        for e in range(len(ads)):
            sign = np.int64(free[step, U(ads[e])]) - np.int64(last_free[U(ads[e])] >= step)
            if sign != 0:
                own[period, e, roles[step, e]] += sign * features[step, e, 1]
                for f in range(FEATURES):
                    shared[period, situations[step, e], f] += sign * features[step, e, f]
