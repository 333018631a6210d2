"""The network, compiled: a round of messages, its gradient, and whole passes.

learning/market_network.py is the definition, with the formulas.
"""

from typing import Any, NamedTuple

import numpy as np
from numba.extending import register_jitable

from obm_gym.compiled import count_work, helper, kernel, signed, unsigned

from .lanes import ADD, LANES, RELU, SET, exp, inlined, log, product, sigmoid, vectorized
from .market import Edges, Forecast, Market, add_state, empty_market, forecast_from
from .pace import Weights

# Where each block of eight starts in an ad's row: its features, its state, then its messages.
PRICES, BIASES, MEMORY, DEMAND, SHARE, PAYMENT, COLUMNS = range(LANES, 8 * LANES, LANES)
# And in a type's row: its features, log Z, 1 / Z, its gate's logit, and its gated demand.
LOG_SUM, INVERSE, GATE, RATE, TYPE_COLUMNS = range(LANES, 6 * LANES, LANES)
SHARPNESS = np.array([1, 2, 4, 6, 9, 14, 22, 36], np.float32)  # each channel's untrained beta
LOG_SUM_SCALE = 2 / (2 + SHARPNESS)
POWER = np.float32(16)
LEAST_DEMAND = np.float32(0.01)  # that every ad is taken to have, so that ratios are defined
FLOOR = np.float32(1e-9)  # of a share, since denormal numbers are slow
WORTHLESS = -40.0  # the logit of an ad that nothing will come for


class Work(NamedTuple):
    """What a round computes, kept for the next state or for the backward pass."""

    ads: np.ndarray
    hidden: np.ndarray
    types: np.ndarray
    beta: np.ndarray  # (8,) over `POWER`
    offers: np.ndarray  # (ads, 16) beta x the trial price, and e^bias
    terms: np.ndarray  # (edges, 8) the terms of the softmax
    sums: np.ndarray  # (ads, 24) over the ad's edges, of flow, flow x share, and flow x weight
    asked: np.ndarray  # the rows of the ads whose messages are needed
    registers: np.ndarray  # for `product`


@register_jitable
def empty_work(market: Market, width: int) -> Work:
    m = len(market.ads)
    return Work(
        np.zeros((m + 8, COLUMNS), np.float32),
        np.zeros((m + 8, width), np.float32),
        np.zeros((len(market.demand) + 8, TYPE_COLUMNS), np.float32),
        np.empty(LANES, np.float32),
        np.empty((m, 2 * LANES), np.float32),
        np.empty((len(market.types), LANES), np.float32),
        np.empty((m, 3 * LANES), np.float32),
        np.arange(m),
        np.empty(8 * LANES, np.float32),
    )


@inlined
def base_of(beta: Any, price: Any, links: np.ndarray, edge: int) -> Any:
    """What is raised to `POWER` in an edge's term: (1 + x / 16)^16 is a cheap e^x."""
    return max(1.0 + beta * links[edge, 0] - price * links[edge, 1], 0.25)


@inlined
def edges_at(market: Market, j: Any) -> range:
    return range(unsigned(market.starts[j]), unsigned(market.starts[j + unsigned(1)]))


@inlined
def _flow(market: Market, work: Work, e: Any, c: int) -> Any:
    """An edge's share of its type in channel c, and its flow."""
    share = work.terms[e, c] * work.types[market.types[e], INVERSE + c] + FLOOR
    return share, share * work.types[market.types[e], RATE + c]


@vectorized
def exchange(market: Market, work: Work, sharpness: Any, gate: Any, asked: int) -> None:
    """From the ads' states to the messages of the ads in rows `work.asked[:asked]`."""
    (ads, _, types, beta, offers, terms), links = work[:6], market.links
    m, n = unsigned(market.sizes[0]), unsigned(market.sizes[1])
    for c in range(LANES):
        beta[c] = exp(sharpness[c]) * SHARPNESS[c] / POWER
    for i in range(n):
        for c in range(LANES):
            types[i, INVERSE + c] = 1.0  # the discard's term
    for j in range(m):
        for c in range(LANES):
            offers[j, c] = beta[c] * sigmoid(ads[j, PRICES + c] + market.ad_scales[j, 0])
            offers[j, LANES + c] = exp(ads[j, BIASES + c])
        for e in edges_at(market, j):
            for c in range(LANES):
                term = base_of(beta[c], offers[j, c], links, e)
                for _ in range(4):
                    term *= term
                terms[e, c] = term = term * offers[j, LANES + c]
                types[market.types[e], INVERSE + c] += term

    for i in range(n):
        for c in range(LANES):
            types[i, c] = market.type_features[i, c]
            types[i, LOG_SUM + c] = log(types[i, INVERSE + c]) * LOG_SUM_SCALE[c]
            types[i, INVERSE + c] = 1.0 / types[i, INVERSE + c]
    product(types, gate, signed(SET), types, signed(GATE), signed(n), work.registers)
    for i in range(n):
        for c in range(LANES):
            opening = 1.0 + types[i, GATE + c] / (2.0 + abs(types[i, GATE + c]))  # from 0 to 2
            types[i, RATE + c] = opening * market.demand[i] + FLOOR
    _collect(market, work, asked)


@vectorized
def _collect(market: Market, work: Work, asked: int) -> None:
    ads, sums, links = work.ads, work.sums, market.links
    for j in work.asked[:asked].view(np.uint64):
        for c in range(3 * LANES):
            sums[j, c] = 0.0
        for e in edges_at(market, j):
            for c in range(LANES):
                flow = _flow(market, work, e, c)[1]
                sums[j, c] += flow
                sums[j, 2 * LANES + c] += flow * links[e, 2]
        for e in edges_at(market, j):  # LLVM mixes up the lanes of three sums in one loop
            for c in range(LANES):
                share, flow = _flow(market, work, e, c)
                sums[j, LANES + c] += flow * share
        for c in range(LANES):
            inverse = 1.0 / (sums[j, c] + LEAST_DEMAND)
            ads[j, DEMAND + c] = 0.5 * log(sums[j, c] * market.ad_scales[j, 1] + LEAST_DEMAND)
            ads[j, SHARE + c] = 2.0 * sums[j, LANES + c] * inverse
            ads[j, PAYMENT + c] = 2.0 * log((sums[j, 2 * LANES + c] + LEAST_DEMAND) * inverse)


@vectorized
def back_to_types(market: Market, work: Work, to_rows: Any, to: Any) -> None:
    """The first half of the chain rule. `to_x` is the loss's gradient with respect to x.

    It fills `to` with those of each edge's log share, each type's gate logits, and its log Z by way
    of the shares alone. In `to_rows`, those of the messages are replaced by those of `work.sums`.
    """
    types, sums, links, (to_edges, to_gate, to_total, _) = work.types, work.sums, market.links, to
    for j in range(unsigned(len(to_rows))):
        for c in range(LANES):
            inverse, scale = 1.0 / (sums[j, c] + LEAST_DEMAND), market.ad_scales[j, 1]
            to_squares = 2.0 * to_rows[j, SHARE + c] * inverse
            to_payment = 2.0 * to_rows[j, PAYMENT + c]
            to_rows[j, DEMAND + c] *= 0.5 * scale / (sums[j, c] * scale + LEAST_DEMAND)
            to_rows[j, DEMAND + c] -= (to_squares * sums[j, LANES + c] + to_payment) * inverse
            to_rows[j, SHARE + c] = to_squares
            to_rows[j, PAYMENT + c] = to_payment / (sums[j, 2 * LANES + c] + LEAST_DEMAND)
        for e in edges_at(market, j):
            for c in range(LANES):
                i, to_squares = market.types[e], to_rows[j, SHARE + c]
                share, flow = _flow(market, work, e, c)
                to_flow = to_rows[j, DEMAND + c] + to_rows[j, PAYMENT + c] * links[e, 2]
                to_gate[i, c] += flow * (to_flow + to_squares * share)
                to_edges[e, c] = flow * (to_flow + 2.0 * to_squares * share)
                to_total[i, c] -= to_edges[e, c]
    for i in range(unsigned(len(to_gate))):
        for c in range(LANES):
            logit = types[i, GATE + c]
            to_gate[i, c] /= (2.0 + abs(logit)) * (1.0 + max(logit, 0.0))


@vectorized
def back_to_ads(market: Market, work: Work, to_rows: Any, to: Any) -> None:
    """The second half: it adds up those of the prices and biases, and of the sharpness."""
    beta, offers, (to_edges, _, to_total, to_sharpness) = work.beta, work.offers, to
    for j in range(unsigned(len(to_rows))):
        for e in edges_at(market, j):
            for c in range(LANES):
                i, price = market.types[e], offers[j, c]
                share = work.terms[e, c] * work.types[i, INVERSE + c]
                to_log_term = to_edges[e, c] + share * to_total[i, c]
                base = base_of(beta[c], price, market.links, e)
                to_base = to_log_term * POWER / base
                to_sharpness[c] += to_base * (base - 1.0)
                to_rows[j, BIASES + c] += to_log_term
                to_price = to_base * market.links[e, 1]
                to_rows[j, PRICES + c] -= to_price * price * (1.0 - price / beta[c])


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


@helper
def price_state(pricer: Pricer, forecast: Forecast, left: Any, wanted: Any, out: Any) -> None:
    """Write each wanted ad's logit into `out[0]`, and its heaviest edge to come into `out[1]`."""
    weights, edges, market, work = pricer
    market.sizes[:] = 0
    add_state(market, edges, forecast, left)
    m, ads, rounds, registers = market.sizes[0], work.ads, len(weights.gate), work.registers
    for j in range(m):
        work.asked[j] = j
        for c in range(LANES):
            ads[j, c] = market.ad_features[j, c]
    product(ads, weights.start, signed(SET), ads, signed(PRICES), m, registers)
    asked = m
    for k in range(rounds):
        # An ad's update reaches other ads only in the next round. So the last round skips the
        # messages to the ads that are not wanted, and moves the wanted ones' rows to the front.
        if k == rounds - 1:
            asked = 0
            for j in range(m):
                work.asked[asked] = j
                asked += wanted[market.ads[j]] != 0
        exchange(market, work, weights.sharpness[k], weights.gate[k], asked)
        for j in range(asked if asked < m else 0):
            for column in range(COLUMNS):
                ads[j, column] = ads[unsigned(work.asked[j]), column]
        product(ads, weights.hidden[k], signed(RELU), work.hidden, signed(0), asked, registers)
        product(work.hidden, weights.out[k], signed(ADD), ads, signed(PRICES), asked, registers)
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
