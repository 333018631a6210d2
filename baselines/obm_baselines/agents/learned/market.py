"""What the network sees of a state: the edges that can still be matched, and the demand to come.

A state is one row, `left`: the whole units that each ad has left, with 1 for a free ad of one use.
Every input is a ratio, so nothing depends on the unit of the weights or on the graph's size.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numba.extending import register_jitable

from obm_gym import Instance
from obm_gym.compiled import helper, kernel, unsigned
from obm_gym.core.problem import capacity_supply

FEATURES = 8  # of an ad, and of a type


class Edges(NamedTuple):
    """An instance's `Problem`, its edges again in the order of their ads, and its forecast."""

    problem: Any  # always with a supply
    starts: np.ndarray  # (m + 1,)
    types: np.ndarray
    numbers: np.ndarray  # each edge's number in the instance
    weights: np.ndarray
    budgets: bool
    period_steps: np.ndarray  # (K + 1,) each period's first step
    period_starts: np.ndarray  # (K + 1,) and its first entry in the next two
    period_types: np.ndarray
    period_chances: np.ndarray


def edges_of(instance: Instance) -> Edges:
    order, periods = np.argsort(instance.edge_ads, kind="stable"), instance.law.periods
    once = np.ones(instance.n_ads, np.int64)
    supply = instance.supply or capacity_supply(once, instance.edge_ads)
    return Edges(
        instance.problem._replace(supply=supply),
        np.searchsorted(instance.edge_ads[order], np.arange(instance.n_ads + 1)),
        instance.edge_impressions[order].astype(np.uint32),
        order,
        instance.edge_weights[order],
        instance.budgets is not None,
        instance.law.starts.astype(np.int64),
        periods.indptr.astype(np.int64),
        periods.indices.astype(np.int64),
        np.array(periods.data),
    )


class Market(NamedTuple):
    """One state, or several side by side. Only ads and types with an edge left have a row."""

    sizes: np.ndarray  # how many ads, types and edges are filled in
    ads: np.ndarray  # each row's ad
    starts: np.ndarray  # each row's first edge, then the end
    ad_features: np.ndarray  # (ads, 8)
    ad_scales: np.ndarray  # (ads, 2) the offset of the ad's logits, and 1 / its matches left
    heaviest: np.ndarray  # the ad's heaviest edge
    type_features: np.ndarray  # (types, 8)
    demand: np.ndarray  # the type's expected arrivals
    tops: np.ndarray  # the type's heaviest edge
    types: np.ndarray  # each edge's row of the types
    links: np.ndarray  # (edges, 3) weight / top, highest price / top, weight / the ad's mean


@register_jitable
def empty_market(edges: Edges, states: int) -> Market:
    """Room for that many states."""
    m, n = states * (len(edges.starts) - 1), states * edges.problem.n_types
    count = states * len(edges.types)
    return Market(
        np.zeros(3, np.int64),
        np.empty(m, np.int64),
        np.zeros(m + 1, np.int64),
        np.empty((m, FEATURES), np.float32),
        np.empty((m, 2), np.float32),
        np.empty(m),
        np.empty((n, FEATURES), np.float32),
        np.empty(n, np.float32),
        np.empty(n),
        np.empty(count, np.uint32),
        np.empty((count, 3), np.float32),
    )


class Forecast(NamedTuple):
    """The arrivals from some step on, by type, and room for `add_state` to work in."""

    demand: np.ndarray
    features: np.ndarray
    rows: np.ndarray  # each type's row of the market, or -1
    picked: np.ndarray  # the position in `Edges` of each edge of the market


@kernel
def forecast_from(edges: Edges, step: int, revised: np.ndarray) -> Forecast:
    """How many of each type will come from `step` on, how surely, and how soon.

    With p_s the type's chance at step s, and u_s the time scaled to run from -1 to 1, `sums` holds
    the sums over s of p, p^2, p u and p u^2. `revised`, unless it is empty, says how many of each
    type will come. The forecast then only says when, and a type that it lacks comes steadily.
    """
    n, left = edges.problem.n_types, max(1, edges.period_steps[-1] - step)
    sums = np.zeros((n, 4))
    for k in range(len(edges.period_steps) - 1):
        begin, end = max(edges.period_steps[k], step) - step, edges.period_steps[k + 1] - step
        if end > begin:
            a, b = 2 * begin / left - 1, 2 * end / left - 1
            for entry in range(edges.period_starts[k], edges.period_starts[k + 1]):
                i, chance = edges.period_types[entry], edges.period_chances[entry]
                count = chance * (end - begin)
                sums[i, 0] += count
                sums[i, 1] += count * chance
                sums[i, 2] += count * (a + b) / 2
                sums[i, 3] += count * (a * a + a * b + b * b) / 3
    for i in range(min(n, len(revised))):
        if sums[i, 0] == 0:
            sums[i, 0], sums[i, 1], sums[i, 3] = 1, 1 / left, 1 / 3
        factor = revised[i] / sums[i, 0]
        sums[i, 0], sums[i, 1] = revised[i], min(sums[i, 1] * factor**2, revised[i])
        sums[i, 2], sums[i, 3] = sums[i, 2] * factor, sums[i, 3] * factor
    demand, features = np.empty(n), np.zeros((n, FEATURES), np.float32)
    for i in range(n):
        demand[i] = count = sums[i, 0]
        if count > 0:
            when = sums[i, 2] / count
            features[i, 0] = 1
            features[i, 1] = 2 * count / (1 + count)
            features[i, 2] = 2 * count / (8 + count)
            features[i, 3] = 2 * sums[i, 1] / count
            features[i, 4] = 2 * when
            features[i, 5] = 3 * sums[i, 3] / count - 1
            features[i, 6] = 1 - 3 * (sums[i, 3] / count - when * when)
            features[i, 7] = 2 / math.sqrt(left)
    room = np.empty(len(edges.types) + 1, np.uint32)
    return Forecast(demand, features, np.empty(n, np.int64), room)


@register_jitable
def is_last(problem: Any, edge: Any, left: Any) -> Any:
    """Whether `edge` would use up its ad, which has that much `left`. It takes arrays too."""
    return left - problem.supply.costs[edge] < problem.supply.cheapest[problem.ads[edge]]


@register_jitable
def most_money(problem: Any, edge: Any, left: Any, heaviest: Any) -> Any:
    """With budgets, the most that a match can cost the future. A price is a share of it.

    That is the money spent, or if it uses up the ad, the ad's `heaviest` edge to come if larger.
    Without budgets it is always that edge.
    """
    return np.maximum(problem.weights[edge], heaviest * is_last(problem, edge, left))


@helper
def add_state(market: Market, edges: Edges, forecast: Forecast, left: np.ndarray) -> None:
    """Append one state to `market`."""
    first_ad, n, first_edge = market.sizes
    m, count, rows, picked = first_ad, first_edge, forecast.rows, forecast.picked
    rows[:], supply = -1, edges.problem.supply
    for ad in range(len(left)):
        if left[ad] < supply.cheapest[ad]:
            continue
        start, heaviest = count, 0.0
        for k in range(unsigned(edges.starts[ad]), unsigned(edges.starts[ad + 1])):
            i, weight = edges.types[k], edges.weights[k]
            # Only with budgets can an ad that is available be unable to take an edge.
            fits = not edges.budgets or left[ad] >= supply.costs[edges.numbers[k]]
            if forecast.demand[i] > 0 and fits:
                if rows[i] < 0:
                    rows[i], market.tops[n] = n, 0.0
                    market.demand[n] = max(forecast.demand[i], 1e-20)
                    for column in range(FEATURES):
                        market.type_features[unsigned(n), column] = forecast.features[i, column]
                    n += 1
                own = unsigned(rows[i])
                market.tops[own], heaviest = max(market.tops[own], weight), max(heaviest, weight)
                market.types[unsigned(count)], picked[unsigned(count - first_edge)] = own, k
                count += 1
        if count > start:
            market.ads[m], market.heaviest[m], market.starts[m + 1] = ad, heaviest, count
            m += 1
    market.sizes[0], market.sizes[1], market.sizes[2] = m, n, count

    for j in range(first_ad, m):
        ad, heaviest, links = market.ads[j], market.heaviest[j], market.links
        per_heaviest = 1 / heaviest
        # Sums over the ad's edges, each weighted by its type's demand.
        demand = mean = square = gains = certainty = 0.0
        for e in range(unsigned(market.starts[j]), unsigned(market.starts[j + 1])):
            k, i = picked[e - unsigned(first_edge)], market.types[e]
            weight, rate, per_top = edges.weights[k], market.demand[i], 1 / market.tops[i]
            highest = heaviest
            if edges.budgets:
                highest = most_money(edges.problem, edges.numbers[k], left[ad], heaviest)
            gain, share = weight * per_top, weight * per_heaviest
            links[e, 0], links[e, 2] = gain, max(share, 1e-9)
            links[e, 1] = min(highest * per_top, 1e3)
            demand += rate
            mean += rate * share
            square += rate * share * share
            gains += rate * gain
            certainty += rate * market.type_features[i, 3]
        mean, matches = max(mean / demand, 1e-9), left[ad] * supply.units[ad]
        for e in range(unsigned(market.starts[j]), unsigned(market.starts[j + 1])):
            links[e, 2] *= np.float32(1 / mean)
        if edges.budgets:
            matches /= mean * heaviest
        features, log_mean = market.ad_features, math.log(np.float32(mean)) if mean < 1 else 0.0
        features[j, 0] = 1
        features[j, 1] = math.log(np.float32(min(demand / matches, 1e3) + 0.01)) / 2  # the load
        features[j, 2] = 2 - 2 / math.sqrt(matches)
        features[j, 3] = max(log_mean, -5.0)
        features[j, 4] = min(math.sqrt(max(square / demand / mean**2 - 1, 0.0)), 4.0)  # the spread
        features[j, 5] = 2 - 2 * gains / demand  # how far its edges are below their types' best
        features[j, 6] = certainty / demand
        features[j, 7] = edges.budgets
        market.ad_scales[j, 0] = 0.0 if edges.budgets else log_mean
        market.ad_scales[j, 1] = 1 / matches


def market_of(
    edges: Edges, left: np.ndarray, steps: np.ndarray, demand: np.ndarray
) -> tuple[Market, np.ndarray]:
    """The states side by side, each with the arrivals from its own step on.

    Also returns the state that each ad's row belongs to. `demand` revises each one's forecast.
    """
    market = empty_market(edges, len(left))
    owners = _add_states(market, edges, left, steps, demand)
    m, n, count = market.sizes.tolist()
    lengths = (3, m, m + 1, m, m, m, n, n, n, count, count)
    return Market(*(part[:length] for part, length in zip(market, lengths, strict=True))), owners


@kernel
def _add_states(market: Market, edges: Edges, left: Any, steps: Any, demand: Any) -> np.ndarray:
    owners = np.empty(left.size, np.int64)
    for row in range(len(left)):
        owners[market.sizes[0] : market.sizes[0] + left.shape[1]] = row
        add_state(market, edges, forecast_from(edges, steps[row], demand[row]), left[row])
    return owners[: market.sizes[0]]


def joined(markets: Sequence[Market]) -> Market:
    """Several markets as one, in which no edge runs between them."""
    sizes = np.array([each.sizes for each in markets])
    _, types, edges = (np.cumsum(sizes, axis=0) - sizes).T
    whole = Market(*map(np.concatenate, zip(*markets, strict=True)))
    ends = np.concatenate([each.starts[1:] for each in markets]) + np.repeat(edges, sizes[:, 0])
    shifted = whole.types + np.repeat(types.astype(np.uint32), sizes[:, 2])
    return whole._replace(sizes=sizes.sum(axis=0), starts=np.append(0, ends), types=shifted)
