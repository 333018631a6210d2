"""The network of learning/market_network.py, compiled: a round, its gradient, and whole passes."""

from typing import Any, NamedTuple

import numpy as np
from numba.extending import register_jitable

from obm_gym.compiled import count_work, kernel, signed, unsigned

from .lanes import LANES, exp, inner, larger, load, log, product, sigmoid, store
from .market import Edges, Forecast, Market, add_state, empty_market, forecast_from
from .pace import Weights

# Where each block of eight starts in an ad's row: its features, its state, then its messages.
PRICES, BIASES, MEMORY, DEMAND, SHARE, PAYMENT, COLUMNS = range(LANES, 8 * LANES, LANES)
# And in a type's row: its features, log Z, 1 / Z, its gate's logit, and its gated demand.
LOG_SUM, INVERSE, GATE, RATE, TYPE_COLUMNS = range(LANES, 6 * LANES, LANES)
SHARPNESS = np.array([[1, 2, 4, 6, 9, 14, 22, 36]], np.float32)  # each channel's untrained beta
LOG_SUM_SCALE = 2 / (2 + SHARPNESS)
POWER = 16
LEAST_DEMAND = 0.01  # that every ad is taken to have, so that ratios are defined
FLOOR = 1e-9  # of a share, since denormal numbers are slow
WORTHLESS = -40.0  # the logit of an ad that nothing will come for


class Work(NamedTuple):
    """What a round computes, kept for the next state or for the backward pass."""

    ads: np.ndarray
    hidden: np.ndarray
    types: np.ndarray
    terms: np.ndarray  # (edges, 8) the terms of the softmax
    sums: np.ndarray  # (ads, 24) over the ad's edges, of flow, flow x share, and flow x weight
    asked: np.ndarray  # the rows of the ads whose messages are needed


@register_jitable
def empty_work(market: Market, width: int) -> Work:
    m = len(market.ads)
    return Work(
        np.zeros((m + 8, COLUMNS), np.float32),
        np.zeros((m + 8, width), np.float32),
        np.zeros((len(market.demand) + 8, TYPE_COLUMNS), np.float32),
        np.empty((len(market.types), LANES), np.float32),
        np.empty((m, 3 * LANES), np.float32),
        np.arange(m),
    )


@inner
def sharpened(sharpness: np.ndarray) -> Any:
    """Each channel's beta, over `POWER`."""
    return exp(load(sharpness, 0, 0)) * load(SHARPNESS, 0, 0) * (1 / POWER)


@inner
def base_of(beta: Any, price: Any, links: np.ndarray, edge: int) -> Any:
    """What is raised to `POWER` in an edge's term: (1 + x / 16)^16 is a cheap e^x."""
    return larger(1 + beta * links[edge, 0] - price * links[edge, 1], 0.25)


@inner(forceinline=False)
def exchange(
    market: Market, work: Work, sharpness: np.ndarray, gate: np.ndarray, asked: int
) -> None:
    """From the ads' states to the messages of the ads in rows `work.asked[:asked]`.

    In each channel, type i splits its demand among its ads and the discard by a softmax,

        share_ij = exp(beta (w_ij - price_j) + bias_j) / Z_i,

    in which the discard's term is 1, and weights are in units of the type's heaviest. The flow on
    an edge is share_ij x demand_i x a learned gate from 0 to 2. An ad's three messages are its
    total flow for each match left, and the means of share_ij and of w_ij, weighted by the flows.
    """
    m, n, _ = market.sizes
    ads, types, terms, links, starts = work.ads, work.types, work.terms, market.links, market.starts
    beta = sharpened(sharpness)
    for i in range(n):
        store(types, i, INVERSE, 1.0)  # the discard's term
    for j in range(unsigned(m)):
        price = beta * sigmoid(load(ads, j, PRICES) + market.ad_scales[j, 0])
        attraction = exp(load(ads, j, BIASES))
        for e in range(unsigned(starts[j]), unsigned(starts[j + unsigned(1)])):
            term, i = base_of(beta, price, links, e), market.types[e]
            for _ in range(4):
                term = term * term
            term = term * attraction
            store(terms, e, 0, term)
            store(types, i, INVERSE, load(types, i, INVERSE) + term)

    for i in range(n):
        total = load(types, i, INVERSE)
        store(types, i, 0, load(market.type_features, i, 0))
        store(types, i, LOG_SUM, log(total) * load(LOG_SUM_SCALE, 0, 0))
        store(types, i, INVERSE, 1 / total)
    product(types, gate, types, signed(GATE), n, -np.inf, False)
    for i in range(unsigned(n)):
        logit = load(types, i, GATE)
        opening = 1 + logit / (2 + larger(logit, 0 - logit))  # from 0 to 2
        store(types, i, RATE, opening * market.demand[i] + FLOOR)

    for j in work.asked[:asked].view(np.uint64):
        demand = squares = paid = 0 * beta
        for e in range(unsigned(starts[j]), unsigned(starts[j + unsigned(1)])):
            i = market.types[e]
            share = load(terms, e, 0) * load(types, i, INVERSE) + FLOOR
            flow = share * load(types, i, RATE)
            demand, squares, paid = demand + flow, squares + flow * share, paid + flow * links[e, 2]
        store(work.sums, j, 0, demand)
        store(work.sums, j, LANES, squares)
        store(work.sums, j, 2 * LANES, paid)
        inverse = 1 / (demand + LEAST_DEMAND)
        store(ads, j, DEMAND, 0.5 * log(demand * market.ad_scales[j, 1] + LEAST_DEMAND))
        store(ads, j, SHARE, 2 * squares * inverse)
        store(ads, j, PAYMENT, 2 * log((paid + LEAST_DEMAND) * inverse))


@kernel
def exchange_back(
    market: Market, work: Work, sharpness: Any, gate: Any, to_ads: Any
) -> tuple[Any, ...]:
    """The chain rule through `exchange`. `to_x` is the loss's gradient with respect to x.

    It adds those of prices and biases to `to_ads`, and returns those of the sharpness and of each
    type's gate logits. `gate` has the rows that read log Z, transposed.
    """
    types, starts, links, beta = work.types, market.starts, market.links, sharpened(sharpness)
    to_types, to_shares = np.zeros((len(types), 2 * LANES), np.float32), np.empty_like(work.terms)
    for j in range(len(to_ads)):
        demand, scale = load(work.sums, j, 0), market.ad_scales[j, 1]
        inverse, to_payment = 1 / (demand + LEAST_DEMAND), 2 * load(to_ads, j, PAYMENT)
        to_squares = 2 * load(to_ads, j, SHARE) * inverse
        to_paid = to_payment / (load(work.sums, j, 2 * LANES) + LEAST_DEMAND)
        to_demand = load(to_ads, j, DEMAND) * (0.5 * scale) / (demand * scale + LEAST_DEMAND)
        to_demand = to_demand - (to_squares * load(work.sums, j, LANES) + to_payment) * inverse
        for e in range(unsigned(starts[j]), unsigned(starts[j + 1])):
            i = market.types[e]
            share = load(work.terms, e, 0) * load(types, i, INVERSE) + FLOOR
            to_flow = to_demand + to_squares * share + to_paid * links[e, 2]
            to_share = (to_flow + to_squares * share) * load(types, i, RATE)
            store(to_shares, e, 0, to_share)
            # A type's row gathers those of the logs of its gate and of its Z.
            store(to_types, i, 0, load(to_types, i, 0) + share * load(types, i, RATE) * to_flow)
            store(to_types, i, LANES, load(to_types, i, LANES) - share * to_share)
    for i in range(len(market.demand)):
        logit = load(types, i, GATE)
        size = (2 + larger(logit, 0 - logit)) * (1 + larger(logit, 0.0))
        store(to_types, i, 0, load(to_types, i, 0) / size)
    product(to_types, gate, to_types, signed(LANES), len(market.demand), -np.inf, True)

    to_sharpness = np.zeros_like(sharpness)
    for j in range(len(to_ads)):
        price = sigmoid(load(work.ads, j, PRICES) + market.ad_scales[j, 0])
        to_bias, by_weight, by_price = load(to_ads, j, BIASES), 0 * beta, 0 * beta
        for e in range(unsigned(starts[j]), unsigned(starts[j + 1])):
            i = market.types[e]
            share = load(work.terms, e, 0) * load(types, i, INVERSE) + FLOOR
            to_power = share * (load(to_shares, e, 0) + load(to_types, i, LANES))
            to_bias += to_power
            to_power = to_power * POWER / base_of(beta, beta * price, links, e)
            by_weight += to_power * links[e, 0]
            by_price += to_power * links[e, 1]
        store(to_sharpness, 0, 0, load(to_sharpness, 0, 0) + (by_weight - by_price * price) * beta)
        store(to_ads, j, BIASES, to_bias)
        store(to_ads, j, PRICES, load(to_ads, j, PRICES) - by_price * beta * price * (1 - price))
    return to_sharpness[0], to_types[: len(market.demand), :LANES]


class Pricer(NamedTuple):
    """The network on one instance, with room to work in."""

    weights: Weights
    edges: Edges
    market: Market
    work: Work


@kernel
def new_pricer(weights: Weights, edges: Edges) -> Pricer:
    market = empty_market(edges, 1)
    return Pricer(weights, edges, market, empty_work(market, weights.hidden.shape[2]))


@inner(forceinline=False)
def price_state(pricer: Pricer, forecast: Forecast, left: Any, wanted: Any, out: Any) -> None:
    """Write each wanted ad's logit into `out[0]`, and its heaviest edge to come into `out[1]`."""
    weights, edges, market, work = pricer
    market.sizes[:] = 0
    add_state(market, edges, forecast, left)
    m, ads, rounds = market.sizes[0], work.ads, len(weights.gate)
    for j in range(m):
        store(ads, j, 0, load(market.ad_features, j, 0))
        work.asked[j] = j
    product(ads, weights.start, ads, signed(PRICES), m, -np.inf, False)
    asked = m
    for k in range(rounds):
        # An ad's update reaches other ads only in the next round. So the last round skips the
        # messages to the ads that are not wanted, and moves the wanted ones' rows to the front.
        if k == rounds - 1:
            asked = 0
            for j in range(m):
                work.asked[asked] = j
                asked += wanted[market.ads[j]] != 0
        exchange(market, work, weights.sharpness[k : k + 1], weights.gate[k], asked)
        for j in range(asked if asked < m else 0):
            for column in range(0, COLUMNS, LANES):
                store(ads, j, column, load(ads, work.asked[j], column))
        product(ads, weights.hidden[k], work.hidden, signed(0), asked, 0.0, False)
        product(work.hidden, weights.out[k], ads, signed(PRICES), asked, -np.inf, True)
    for ad in range(len(wanted)):
        out[0, ad], out[1, ad] = WORTHLESS, 0.0
    for k in range(asked):
        j = work.asked[k]
        out[0, market.ads[j]] = ads[k, MEMORY] + market.ad_scales[j, 0]
        out[1, market.ads[j]] = market.heaviest[j]


@kernel
def price_states(
    weights: Weights, edges: Edges, step: int, demand: Any, left: Any, wanted: Any
) -> np.ndarray:
    """(rows, 2, m) `price_state` of each row. `demand`, if it has columns, revises its forecast."""
    pricer, forecast = new_pricer(weights, edges), forecast_from(edges, step, np.empty(0))
    outputs, work = np.empty((len(left), 2, left.shape[1])), 0
    for row in range(len(left)):
        if wanted[row].any():
            work = count_work(work, 10 * (len(edges.types) + 10 * left.shape[1]))
            if demand.shape[1]:
                forecast = forecast_from(edges, step, demand[row])
            price_state(pricer, forecast, left[row], wanted[row], outputs[row])
    return outputs
