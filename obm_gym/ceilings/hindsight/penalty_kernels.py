"""One episode of the penalty bound: the charges, the charged matching, and its gradient.

A *guide*, a simple online policy, plays the same arrivals. Its state depends on the past alone, so
any function of that state, times a type's *surprise* (its arrivals less their mean), averages zero
for every online policy. The state is read once in each *span* of steps, so that an episode costs
spans x edges. An ad's charge guesses how the surprises change its worth:

- those of its own types, charged step by step while the ad is free;
- those farther off, which take its substitutes, charged if it is free as the span starts.

Each edge has a few such guesses, with coefficients for each *situation* in the guide's state.
An ad with a capacity is several ads here. Its copy of *level* k is the one used when k are left.
"""

from typing import Any, NamedTuple

import numpy as np

from obm_gym.ceilings.hindsight.transport import bid
from obm_gym.compiled import count_work, helper, kernel, unsigned

NEAR, FEATURES = 4, 8  # the first NEAR features multiply the surprise of the edge's own type
SITUATIONS = 4 * 4 * 4 * 2  # substitutes, the best one's gain, the ad's slack, whether it is free
ROLES = 3 * 3  # substitutes, and whether the guide has lost, keeps or would take the ad
CONTROLS = 3  # control variates: what the guide pays, and the two of `follow_guide`
COVER, FREE, COVER_LOST, ADS_LOST, SLACK_LOST = range(5)  # totals over a type's ads
RATES = np.geomspace(0.12, 0.001, 60)  # of `_match_in_order`, as shares of a weight


class Setting(NamedTuple):
    """The instance, with a row for each span in the order of play. Weights are at most 1."""

    indptr: np.ndarray  # with "no arrival" as a last type
    types: np.ndarray
    ads: np.ndarray
    weights: np.ndarray
    starts: np.ndarray  # each span's first step, then T
    chances: np.ndarray  # (spans, n)
    demand: np.ndarray  # (spans, n) the mean arrivals after the span's middle
    ad_prices: np.ndarray  # (spans, m) of the dynamic bound
    impression_prices: np.ndarray  # (spans, n)
    units: np.ndarray  # (spans,) a few times a usual margin, w - lambda - r
    stages: np.ndarray  # (spans,) which coefficients hold
    levels: np.ndarray  # (m,) 1, 2, ... over each ad's copies, which are adjacent
    weighted: bool


# What the guide met in one episode: the features, situation and role of each span and edge, and
# the step at which it took each ad, or T.
Trace = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]


@kernel(fastmath=True)
def follow_guide(
    setting: Setting, arrivals: np.ndarray, trace: Trace, controls: np.ndarray
) -> None:
    """Fill `trace`, and `controls` with two control variates: the surprises times their gains."""
    types, ads, weights, starts, chances, demand, ad_prices, impression_prices = setting[1:9]
    features, situations, roles, last_free = trace
    n, m, edges = chances.shape[1], ad_prices.shape[1], unsigned(len(ads))
    upper, upper_edges = np.flatnonzero(setting.levels > 1), np.flatnonzero(setting.levels[ads] > 1)
    levels = setting.levels[upper]
    free = 1.0 * (np.roll(setting.levels, -1) == 1)  # an ad offers only its highest copy
    slack, need, lost, change = np.full(m, 0.5), np.empty(m), np.empty(m), np.empty(m)
    surprise, best, second, picks = np.empty(n + 1), np.empty(n), np.empty(n), np.empty(n, np.int64)
    sums = np.empty((n, 5))  # over a type's edges: the totals named above
    margins, gains, covers, shares, drops, fits, sizes = np.empty((7, len(ads)))
    last_free[:], controls[:], work = len(arrivals), 0.0, 0
    for span in range(len(starts) - 1):
        steps, work = range(starts[span], starts[span + 1]), count_work(work, 10 * len(ads))
        surprise[:n], best[:], second[:], picks[:] = -len(steps) * chances[span], 0, 0, -1
        for step in steps:
            surprise[arrivals[step]] += 1
        sums[:], need[:], lost[:], change[:] = 0.0, 0.0, 0.0, 0.0

        # Ad j's slack, exp(-need_j), is roughly the chance that it will never be needed. Here
        # need_j = sum_i demand_i share_ij^2, and share_ij = 1 / (1 + type i's cover by other ads).
        # A free ad gives each of its types a cover of 0.4 + 0.9 slack_j, from the last span.
        for e in range(edges):
            i, j = unsigned(types[e]), unsigned(ads[e])
            # With weights, `fits` scales cover and need down to 0 as w - lambda - r falls below 0.
            margins[e] = weights[e] - impression_prices[span, i] - ad_prices[span, j]
            sizes[e] = min(weights[e], max(margins[e], 0.0) + setting.units[span])
            fits[e] = min(1.0, max(0.0, 1 + 2.5 * margins[e] / sizes[e])) if setting.weighted else 1
            covers[e] = free[j] * fits[e] * (0.4 + 0.9 * slack[j])
            sums[i, COVER] += covers[e]
            sums[i, FREE] += free[j] * (fits[e] > 0.25)
        for e in range(edges):
            i = unsigned(types[e])
            shares[e] = 1 / (1 + sums[i, COVER] - covers[e])
            need[unsigned(ads[e])] += demand[span, i] * fits[e] * shares[e] ** 2
        for j in range(m):
            x = min(need[j], 1e3)
            slack[j] = 1 / (1 + x * (1 + x * (0.5 + x * (1 / 6 + x / 24))))  # about exp(-x)
        # At level k it is about P(Poisson(need) < k).
        slack[upper] = 1 / (1 + (need[upper] / (levels - 0.33)) ** (1.7 * np.sqrt(levels)))

        # The guide's pick for each type. lost_j sums the surprises of the types that pick ad j.
        for e in range(edges):
            i, j = unsigned(types[e]), unsigned(ads[e])
            gains[e] = weights[e] - ad_prices[span, j] if setting.weighted else slack[j]
            gain, top = gains[e] * free[j], best[i]
            picks[i] = np.int64(e) if gain > top else picks[i]
            second[i], best[i] = max(second[i], min(top, gain)), max(top, gain)
        for i in range(n):
            if picks[i] >= 0:
                j = unsigned(ads[picks[i]])
                lost[j] += surprise[i]
                controls[0] += surprise[i] * (weights[picks[i]] - ad_prices[span, j])
                controls[1] += surprise[i] * best[i]

        # The effects of lost_k, to first order. Each type i of ad k loses lost_k cover_ik of its
        # cover. That raises share_ij for its other ads j, whose slack falls by `drops`:
        # 2 demand_i share_ij^3 slack_j times the cover lost. `change` sums the drops by ad, and
        # SLACK_LOST sums, for each type, what its free ads lose through their other types.
        for e in range(edges):
            i, j = unsigned(types[e]), unsigned(ads[e])
            sums[i, COVER_LOST] += lost[j] * covers[e]
            sums[i, ADS_LOST] += lost[j] * fits[e]
        for e in range(edges):
            i, j = unsigned(types[e]), unsigned(ads[e])
            reach = 2 * min(demand[span, i], 4.0) * fits[e] * shares[e] ** 3 * slack[j]
            drops[e] = reach * (sums[i, COVER_LOST] - lost[j] * covers[e])
            change[j] += drops[e]
        for e in range(edges):
            i, j = unsigned(types[e]), unsigned(ads[e])
            sums[i, SLACK_LOST] += free[j] * fits[e] * (change[j] - drops[e])

        for e in range(edges):
            i, j, weight = unsigned(types[e]), unsigned(ads[e]), weights[e]
            picked, is_free = np.int64(e) == picks[i], int(free[j])
            others = int(sums[i, FREE]) - is_free * (fits[e] > 0.25)
            rival = second[i] if picked else best[i]
            situation = min(others, 3) * 4 + int(min(3.0, 4 * rival / weight))
            situations[span, e] = (situation * 4 + int(min(3.0, 4 * slack[j]))) * 2 + is_free
            roles[span, e] = min(others, 2) * 3 + is_free + picked
            spare, asked = sizes[e] * slack[j], min(demand[span, i], 2.0) * fits[e]
            likely = spare * min(1.0, 3 * shares[e])
            features[span, e, 0] = max(margins[e], 0.0)
            features[span, e, 1] = likely
            features[span, e, 2] = max(gains[e] - rival, 0.0)
            own = spare * shares[e] * fits[e] if setting.weighted else likely * (1 - rival)
            features[span, e, 3] = own
            others_lost = sums[i, ADS_LOST] - lost[j] * fits[e]
            features[span, e, 4] = spare * asked * others_lost * shares[e]
            features[span, e, 5] = 1.5 * sizes[e] * drops[e]
            farther = sums[i, SLACK_LOST] - free[j] * fits[e] * (change[j] - drops[e])
            features[span, e, 6] = spare * asked * shares[e] ** 2 * farther * 3
            features[span, e, 7] = spare * lost[j] * asked * shares[e] ** 2
        for e in upper_edges[::-1]:  # those guesses are for k copies, so take off those for k - 1
            for f in range(FEATURES):
                features[span, e, f] -= features[span, e - 1, f]

        _play_guide(setting, arrivals, span, gains, free, last_free)


@helper
def _play_guide(
    setting: Setting, arrivals: np.ndarray, span: int, gains: Any, free: Any, last_free: Any
) -> None:
    """Give each arrival of the span the free ad with the largest gain, if that is positive."""
    indptr, ads = setting.indptr, setting.ads
    for step in range(setting.starts[span], setting.starts[span + 1]):
        top, pick = 0.0, -1
        for e in range(unsigned(indptr[arrivals[step]]), unsigned(indptr[arrivals[step] + 1])):
            if gains[e] * free[unsigned(ads[e])] > top:
                top, pick = gains[e], ads[e]
        if pick >= 0:
            free[pick], last_free[pick] = 0.0, step
            free[pick - 1] += setting.levels[pick] > 1


@kernel(fastmath=True)
def charge(
    setting: Setting, arrivals: np.ndarray, trace: Trace, shared: np.ndarray, own: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
    """What ads pay from the episode's start.

    Returns:
        Where each step's edges start in the next array; what the ad of each pays if it is matched
        then; what each ad pays if it stays free; and what the guide pays in all.
    """
    indptr, types, ads, _, starts, chances = setting[:6]
    features, situations, roles, last_free = trace
    offsets = np.append(0, np.cumsum(indptr[arrivals + 1] - indptr[arrivals]))
    if_matched, totals = np.empty(offsets[-1]), np.zeros(len(last_free))
    rebates, near, paid, work = np.empty(len(last_free)), np.empty(len(ads)), 0.0, 0
    for span in range(len(starts) - 1):
        stage = unsigned(setting.stages[span])
        rebates[:], work = 0.0, count_work(work, 3 * len(ads))
        for e in range(unsigned(len(ads))):
            situation, j = situations[span, e], unsigned(ads[e])
            direct, far = features[span, e, 1] * own[e, roles[span, e]], np.float32(0)
            for f in range(NEAR):
                direct += features[span, e, f] * shared[stage, situation, f]
            for f in range(NEAR, FEATURES):
                far += features[span, e, f] * shared[stage, situation, f]
            near[e] = direct
            rebates[j] += chances[span, unsigned(types[e])] * direct
            totals[j] += far
        for step in range(starts[span], starts[span + 1]):
            first, made = indptr[arrivals[step]], step + 1 - starts[span]
            for k in range(offsets[step + 1] - offsets[step]):
                j = unsigned(ads[first + k])
                totals[j] += near[first + k]
                if_matched[offsets[step] + k] = totals[j] - made * rebates[j]
                paid += (totals[j] - made * rebates[j]) * (last_free[j] == step)
        totals -= (starts[span + 1] - starts[span]) * rebates
    return offsets, if_matched, totals, paid + totals[last_free == len(arrivals)].sum()


@kernel
def match_charged(setting: Setting, arrivals: np.ndarray, charges: Any, last_free: Any) -> float:
    """The best reward less charges with hindsight. Records the last step that each ad is free."""
    offsets, if_matched, totals, _ = charges
    steps = np.repeat(np.arange(len(arrivals)), np.diff(offsets))
    edges = (setting.indptr[arrivals] - offsets[:-1])[steps] + np.arange(len(steps))
    ads, flow = setting.ads[edges], np.zeros_like(steps)
    gains = setting.weights[edges] + totals[ads] - if_matched
    if setting.levels.max() > 1:
        return _match_in_order(setting, arrivals, (steps, edges, gains), last_free) - totals.sum()
    counts, room = np.full(len(arrivals), 1), np.full(len(totals), 1)
    bid((offsets, steps, ads, gains), counts, room, np.zeros(len(totals)), flow)
    matched = np.flatnonzero(flow)
    last_free[:], last_free[ads[matched]] = len(arrivals), steps[matched]
    return gains[matched].sum() - totals.sum()


@kernel
def _match_in_order(setting: Setting, arrivals: np.ndarray, offers: Any, last_free: Any) -> float:
    """A ceiling on the best gains if copies go from the highest down, which is no matching.

    As in the dynamic bound, each ad pays for arrivals and decides alone. Any prices give a ceiling.
    """
    (steps, edges, gains), start, m = offers, setting.impression_prices, len(last_free)
    lowest, work = np.inf, 0
    ads, tops = setting.ads[edges], np.flatnonzero(np.roll(setting.levels, -1) == 1)
    prices, sizes, then = np.zeros(len(arrivals)), np.zeros(len(arrivals)), np.empty_like(ads)
    for k, t in enumerate(steps):
        prices[t] = start[np.searchsorted(setting.starts, t + 1) - 1, arrivals[t]]
        sizes[t] = max(sizes[t], setting.weights[edges[k]])
    for rate in RATES:
        # The most that a copy and those below it gain from offer k on, and the offer it takes.
        best, taken, work = np.zeros(m + 1), np.full(m + 1, -1), count_work(work, len(ads) + m)
        for k in range(len(ads) - 1, -1, -1):
            j = unsigned(ads[k])
            below = unsigned(ads[k] - 1 if setting.levels[j] > 1 else m)
            value, then[k] = gains[k] - prices[unsigned(steps[k])] + best[below], taken[below]
            best[j], taken[j] = max(best[j], value), k if value > best[j] else taken[j]
        lowest, last_free[:] = min(lowest, prices.sum() + best[tops].sum()), len(arrivals)
        for k in taken[tops]:
            while k >= 0:
                prices[steps[k]] += rate * sizes[steps[k]]
                last_free[ads[k]], k = steps[k], then[k]
        prices = np.maximum(prices - rate * sizes, 0.0)
    return lowest


@kernel(fastmath=True)
def add_gradient(
    setting: Setting, arrivals: np.ndarray, trace: Trace, last_free: np.ndarray, gradient: Any
) -> None:
    """Add the episode's gradient. The guide's is subtracted as a control variate of mean zero."""
    indptr, types, ads, _, starts, chances = setting[:6]
    (features, situations, roles, guides), (shared, own) = trace, gradient
    counts = np.zeros(len(ads))
    for span in range(len(starts) - 1):
        stage, start, stop = unsigned(setting.stages[span]), starts[span], starts[span + 1]
        for step in range(start, stop):
            for e in range(unsigned(indptr[arrivals[step]]), unsigned(indptr[arrivals[step] + 1])):
                j = unsigned(ads[e])
                counts[e] += np.int64(guides[j] >= step) - (last_free[j] >= step)
        for e in range(unsigned(len(ads))):
            one, other = guides[unsigned(ads[e])], last_free[unsigned(ads[e])]
            if (one == other) | (max(one, other) < start) | (min(one, other) >= stop):
                continue  # both pay the same in this span
            longer = min(max(one + 1, start), stop) - min(max(other + 1, start), stop)
            surprise, counts[e] = counts[e] - longer * chances[span, unsigned(types[e])], 0.0
            sign = np.int64(one >= start) - (other >= start)
            own[e, roles[span, e]] += surprise * features[span, e, 1]
            for f in range(FEATURES):
                factor = surprise if f < NEAR else sign
                shared[stage, situations[span, e], f] += factor * features[span, e, f]
