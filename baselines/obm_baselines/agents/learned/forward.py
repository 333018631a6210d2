"""The network, compiled.

In each round, every ad posts eight trial prices and attractions. At each of the eight, every type
splits its demand among its ads and the discard, by a softmax of weight less price. Every ad then
hears the demand that reached it, how much of that had nowhere else to go, and what it would pay,
and a small layer moves its prices.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from obm_baselines.agents.learned.lanes import (
    LANES,
    add_product,
    exp,
    inner,
    larger,
    load,
    log,
    sigmoid,
    store,
)
from obm_baselines.agents.learned.market import Edges, Market, Outlook, add_state
from obm_gym.compiled import kernel, signed, unsigned

# An ad's row: its facts, its state (prices, attractions and notes), then what it heard.
PRICES, PULLS, NOTES, DEMAND, LOYALTY, PAYMENT, COLUMNS = range(LANES, 8 * LANES, LANES)
# A type's row: its facts, the log of its softmax's sum, 1 / that sum, its gate, its gated demand.
CHOICE, INVERSE, GATE, RATE, TYPE_COLUMNS = range(LANES, 6 * LANES, LANES)
SHARPNESS = np.array([[1, 2, 4, 6, 9, 14, 22, 36]], np.float32)  # of each softmax, untrained
CHOICE_SCALE = 2 / (2 + SHARPNESS)
POWER = 16
ROUNDS, QUICK_ROUNDS = 5, 3  # it is trained to give its answer after either
TRICKLE = 0.01  # demand that every ad is taken to have, so that ratios are defined
FLOOR = 1e-9  # of a share, since denormal numbers are slow
WORTHLESS = -40.0  # the logit of an ad that nothing will come for


class Weights(NamedTuple):
    """The parameters. All but `start` have a first axis of rounds."""

    start: np.ndarray  # (8, 24)
    sharpness: np.ndarray  # (rounds, 8) the log of a factor on SHARPNESS
    gate: np.ndarray  # (rounds, 16, 8)
    hidden: np.ndarray  # (rounds, 56, width)
    out: np.ndarray  # (rounds, width, 24)


class Work(NamedTuple):
    """What a round computes, kept for the next state or for the backward pass."""

    ads: np.ndarray
    hidden: np.ndarray
    types: np.ndarray
    odds: np.ndarray  # (edges, 8) the terms of the softmax
    sums: np.ndarray  # (ads, 24) of demand times share, times its square, and times weight
    asked: np.ndarray  # the rows that need to hear


@kernel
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
    return exp(load(sharpness, 0, 0)) * load(SHARPNESS, 0, 0) * (1 / POWER)


@inner
def base_of(beta: Any, price: Any, links: np.ndarray, edge: int) -> Any:
    """What is raised to `POWER` in an edge's term: (1 + x / 16)^16 is a cheap e^x."""
    return larger(1 + beta * links[edge, 0] - price * links[edge, 1], 0.25)


@inner(forceinline=False)
def exchange(
    market: Market, work: Work, sharpness: np.ndarray, gate: np.ndarray, asked: int
) -> None:
    """One round of messages, from the ads' prices to what the first `asked` of `work` hear."""
    m, n, _ = market.sizes
    ads, types, odds, links, starts = work.ads, work.types, work.odds, market.links, market.starts
    beta = sharpened(sharpness)
    for i in range(n):
        store(types, i, INVERSE, 1.0)  # the discard's term
    for j in range(unsigned(m)):
        price = beta * sigmoid(load(ads, j, PRICES) + market.ad_scales[j, 0])
        pull = exp(load(ads, j, PULLS))
        for e in range(unsigned(starts[j]), unsigned(starts[j + unsigned(1)])):
            term, i = base_of(beta, price, links, e), market.types[e]
            for _ in range(4):
                term = term * term
            term = term * pull
            store(odds, e, 0, term)
            store(types, i, INVERSE, load(types, i, INVERSE) + term)

    for i in range(n):
        total = load(types, i, INVERSE)
        store(types, i, 0, load(market.type_facts, i, 0))
        store(types, i, CHOICE, log(total) * load(CHOICE_SCALE, 0, 0))
        store(types, i, INVERSE, 1 / total)
        store(types, i, GATE, 0.0)
    add_product(types, gate, types, signed(GATE), n, -np.inf)
    for i in range(unsigned(n)):
        logit = load(types, i, GATE)
        opening = 1 + logit / (2 + larger(logit, 0 - logit))  # from 0 to 2
        store(types, i, RATE, opening * market.demand[i] + FLOOR)

    for j in work.asked[:asked].view(np.uint64):
        demand = loyal = paid = 0 * beta
        for e in range(unsigned(starts[j]), unsigned(starts[j + unsigned(1)])):
            i = market.types[e]
            share = load(odds, e, 0) * load(types, i, INVERSE) + FLOOR
            flow = share * load(types, i, RATE)
            demand, loyal, paid = demand + flow, loyal + flow * share, paid + flow * links[e, 2]
        store(work.sums, j, 0, demand)
        store(work.sums, j, LANES, loyal)
        store(work.sums, j, 2 * LANES, paid)
        inverse = 1 / (demand + TRICKLE)
        store(ads, j, DEMAND, 0.5 * log(demand * market.ad_scales[j, 1] + TRICKLE))
        store(ads, j, LOYALTY, 2 * loyal * inverse)
        store(ads, j, PAYMENT, 2 * log((paid + TRICKLE) * inverse))


@inner(forceinline=False)
def price_state(
    weights: Weights,
    edges: Edges,
    outlook: Outlook,
    available: np.ndarray,
    stock: Any,
    supply: Any,
    wanted: np.ndarray,
    market: Market,
    work: Work,
    out: np.ndarray,
) -> None:
    """Write each `wanted` ad's logit into `out[0]`, and its heaviest edge to come into `out[1]`."""
    market.sizes[:] = 0
    add_state(market, edges, outlook, available, stock, supply)
    m, ads, rounds = market.sizes[0], work.ads, len(weights.gate)
    for j in range(m + -m % 8):
        for column in range(0, COLUMNS, LANES):
            store(ads, j, column, 0.0)
    for j in range(m):
        store(ads, j, 0, load(market.ad_facts, j, 0))
        work.asked[j] = j
    add_product(ads, weights.start, ads, signed(PRICES), m, -np.inf)
    asked = m
    for k in range(rounds):
        if k == rounds - 1:  # nobody hears what the other ads make of the last round
            asked = 0
            for j in range(m):
                work.asked[asked] = j
                asked += wanted[market.ads[j]] != 0
        exchange(market, work, weights.sharpness[k : k + 1], weights.gate[k], asked)
        for j in range(asked if asked < m else 0):
            for column in range(0, COLUMNS, LANES):
                store(ads, j, column, load(ads, work.asked[j], column))
        for j in range(asked + -asked % 8):
            for column in range(0, work.hidden.shape[1], LANES):
                store(work.hidden, j, column, 0.0)
        add_product(ads, weights.hidden[k], work.hidden, signed(0), asked, 0.0)
        add_product(work.hidden, weights.out[k], ads, signed(PRICES), asked, -np.inf)
    for ad in range(len(available)):
        out[0, ad], out[1, ad] = WORTHLESS, 0.0
    for row in range(asked):
        j = work.asked[row]
        out[0, market.ads[j]] = ads[row, NOTES] + market.ad_scales[j, 0]
        out[1, market.ads[j]] = market.ceilings[j]
