"""Episodes of the network's own policy, and the target that each step gives for every price.

Ad j's price is p_t(j) = V_t(s) - V_t(s less one match of j), where V_t is the reward to come from
step t on. Suppose that the arrival takes the last match of ad k, and without k would have taken k'.
The difference between the Bellman equations of the two states is then

    p_t(k) = w_k - w_k' + p_{t+1}(k'),    and    p_t(j) = p_{t+1}(j) for every other j.

If k has more matches left, p_t(k) is the smaller of these two. With budgets the price is that of a
unit of money. One step thus gives a target for every ad, where a policy gradient learns about one
choice. The steps are chained into lambda-returns, as in chapter 12 of Sutton and Barto's
Reinforcement Learning.

Two terms are taken off each step's target:

- A control variate. For each type i that would take k's last match, it is (1[i arrived] - P(i))
  times the margin by which k beats k'. Its mean is zero, and it cancels most of the noise.
- A correction. The rule has the episode with one match less make the same choices, where it would
  adapt, so it makes prices up to a fifth too high. What adapting gains in a step is measured by a
  *probe*, at some steps and for one random ad, and divided by the chance of that probe.

Both terms need each step's true chances, which the network is never shown.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from obm_baselines.agents.learned.kernels import Pricer, new_pricer, price_state
from obm_baselines.agents.learned.market import Edges, edges_of, forecast_from, is_last, most_money
from obm_baselines.agents.learned.pace import Weights
from obm_baselines.learning.market_network import corrected_demand
from obm_gym import Instance
from obm_gym.compiled import helper, kernel
from obm_gym.limits import check_memory

PROBE_EVERY = 2
PASSES = 200  # in a longer episode, prices last for some steps or until an ad runs out
# What an arrival did: k and k' (-1 for the discard), the terms of p(k) = gain + ratio x p(k'), and
# whether it was k's last match.
CHOICE = np.dtype([("ad", int), ("other", int), ("gain", float), ("ratio", float), ("last", bool)])


class History(NamedTuple):
    """E episodes. Episode e before step t has row t E + e."""

    arrivals: np.ndarray  # (T E,)
    episodes: int  # E
    truth: Edges  # with the chances that they were drawn from
    left: np.ndarray  # (rows, m)
    demand: np.ndarray  # (rows, n) `corrected_demand`
    estimates: np.ndarray  # (rows, 2, m) the network's prices, and the heaviest edges to come
    targets: np.ndarray  # (rows, m) the two terms to take off, negated, until `add_returns`
    choices: np.ndarray  # (rows,) of `CHOICE`


def new_history(
    instance: Instance, arrivals: np.ndarray, truth: Instance, strength: float | None
) -> History:
    (count, horizon), m, edges = arrivals.shape, instance.n_ads, edges_of(truth)
    rows, seen = count * (horizon + 1), instance.n_impressions if strength else 0
    remedy = "Train on a smaller instance: the model transfers."
    check_memory("Training", rows * (32 * m + 60 * seen + 50), remedy)
    counts = np.zeros((rows, seen))
    arrived = arrivals.T[:, :, None] == np.arange(seen)
    counts[count:] = arrived.cumsum(axis=0).reshape(arrivals.size, seen)
    demand = corrected_demand(instance.law, counts, np.arange(rows) // count, strength)
    left = np.tile(edges.problem.supply.stock, (rows, 1))
    tables = np.zeros((rows, 2, m)), np.zeros((rows, m)), np.zeros(rows, CHOICE)
    return History(arrivals.T.flatten(), count, edges, left, demand, *tables)


@kernel
def play_steps(
    weights: Weights, edges: Edges, history: History, probes: np.ndarray, first: int, end: int
) -> None:
    """Play the steps from `first` to `end` - 1.

    `probes` has a uniform draw from 0 to `PROBE_EVERY` for each row. One below 1 picks an ad.
    """
    pricer = new_pricer(weights, edges)
    arrivals, count, truth, left, demand, estimates = history[:6]
    refresh, corrects = -(-len(arrivals) // (count * PASSES)), demand.shape[1] > 0
    later = forecast_from(edges, first, demand[first * count])
    for step in range(first, end):
        now, later = later, forecast_from(edges, step + 1, demand[(step + 1) * count])
        due = step % refresh == 0
        for row in range(step * count, (step + 1) * count):
            previous, prices = history.choices[max(row - count, 0)], estimates[row + count]
            if due or step == first or previous["last"]:
                if corrects:
                    now = forecast_from(edges, step, demand[row])
                    later = forecast_from(edges, step + 1, demand[row + count])
                if step == 0 or previous["ad"] >= 0:  # with no match, the last prices are right
                    _estimate(pricer, now, left[row], estimates[row])
                _estimate(pricer, later, left[row], prices)
            else:
                for k, ad in np.ndindex(prices.shape):
                    prices[k, ad] = estimates[row, k, ad]
            play_row(history, row)
            if not due:
                continue
            # Both terms need prices that do not depend on the arrival, as corrected ones do.
            forecast, blind = (now, estimates[row]) if corrects else (later, prices)
            add_control(history, row, blind)
            live = pricer.market.sizes[0]  # the ads that have an edge to come
            if probes[row] < 1 and not edges.budgets and live:
                ad = pricer.market.ads[int(probes[row] * live)]
                poorer, own = left[row].copy(), np.empty_like(prices)
                poorer[ad] -= 1
                _estimate(pricer, forecast, poorer, own)
                gain = _gain_by_adapting(truth, step, ad, poorer, blind, own)
                history.targets[row, ad] -= gain * live * PROBE_EVERY * refresh


@helper
def _estimate(pricer: Pricer, forecast: Any, left: np.ndarray, out: np.ndarray) -> None:
    """`price_state` of every ad that has something left, with prices in place of the logits."""
    price_state(pricer, forecast, left, left, out)
    for ad in range(len(left)):
        scale = 1.0 * (out[1, ad] > 0) if pricer.edges.budgets else out[1, ad]
        out[0, ad] = scale / (1 + math.exp(-out[0, ad])) if scale else 0.0


@helper
def play_row(history: History, row: int) -> None:
    """Play the arrival in `row`, at the prices that the episode's next row holds."""
    truth, left, after = history.truth, history.left, row + history.episodes
    problem, choice, prices = truth.problem, history.choices[row], history.estimates[after]
    first, second, _ = _best_two(truth, history.arrivals[row], left[row], prices)
    choice["ad"] = choice["other"] = -1
    for ad in range(left.shape[1]):
        left[after, ad] = left[row, ad]
    if first >= 0:
        ad, units = problem.ads[first], _units(truth, first, left[row], prices)
        choice["ad"], choice["gain"] = ad, problem.weights[first] / units
        choice["last"] = is_last(problem, first, left[row, ad])
        left[after, ad] -= problem.supply.costs[first]
        if second >= 0:
            choice["other"] = problem.ads[second]
            choice["gain"] -= problem.weights[second] / units
            choice["ratio"] = _units(truth, second, left[row], prices) / units


@helper
def add_control(history: History, row: int, prices: np.ndarray) -> None:
    """Take the control variate off the targets of `row`."""
    truth, left = history.truth, history.left[row]
    for entry in _entries(truth, row // history.episodes):
        i = truth.period_types[entry]
        edge, _, margin = _best_two(truth, i, left, prices)
        ad = truth.problem.ads[edge] if edge >= 0 else -1
        if edge >= 0 and is_last(truth.problem, edge, left[ad]):
            surprise = (i == history.arrivals[row]) - truth.period_chances[entry]
            history.targets[row, ad] -= surprise * margin / _units(truth, edge, left, prices)


@helper
def _gain_by_adapting(truth: Edges, step: int, ad: int, left: Any, kept: Any, own: Any) -> float:
    """What a step in state `left`, poorer by a match of `ad`, gains by its `own` prices."""
    gain = 0.0
    for entry in _entries(truth, step):
        i = truth.period_types[entry]
        planned, best = _best_two(truth, i, left, kept)[0], _best_two(truth, i, left, own)[0]
        if planned < 0 or truth.problem.ads[planned] != ad:  # the rule's "smaller" has that case
            better = _gain(truth, best, left, own) - _gain(truth, planned, left, own)
            gain += truth.period_chances[entry] * better
    return gain


@helper
def _entries(edges: Edges, step: int) -> range:
    """Those of `edges.period_types` that may arrive at `step`."""
    period = step * (len(edges.period_steps) - 1) // edges.period_steps[-1]
    return range(edges.period_starts[period], edges.period_starts[period + 1])


@helper(forceinline=True)
def _units(edges: Edges, edge: int, left: np.ndarray, prices: np.ndarray) -> float:
    """How many times its ad's price an edge costs."""
    ad = edges.problem.ads[edge]
    return most_money(edges.problem, edge, left[ad], prices[1, ad]) if edges.budgets else 1.0


@helper(forceinline=True)
def _gain(edges: Edges, edge: int, left: np.ndarray, prices: np.ndarray) -> float:
    """An edge's weight less price. Edge -1 is the discard."""
    if edge < 0:
        return 0.0
    price = prices[0, edges.problem.ads[edge]] * _units(edges, edge, left, prices)
    return edges.problem.weights[edge] - price


@helper(forceinline=True)
def _best_two(edges: Edges, i: int, left: np.ndarray, prices: Any) -> tuple[int, int, float]:
    """Type i's best two edges (-1 for the discard), and the margin between them."""
    problem, first, second, top, runner_up = edges.problem, -1, -1, 0.0, 0.0
    for edge in range(problem.indptr[i], problem.indptr[i + 1]):
        if left[problem.ads[edge]] >= problem.supply.costs[edge]:
            gain = _gain(edges, edge, left, prices)
            if gain > top or (first < 0 and gain == 0):
                first, top, second, runner_up = edge, gain, first, top
            elif gain > runner_up or (second < 0 and gain == 0):
                second, runner_up = edge, gain
    return first, second, top - runner_up


@kernel
def add_returns(history: History, trace: float, horizon: int) -> None:
    """Complete `history.targets`: each price's lambda-return, with lambda = `trace`."""
    targets, count = history.targets, history.episodes
    for row in range(len(history.arrivals) - 1, -1, -1):
        later, choice = history.estimates[row + count, 0], history.choices[row]
        own = trace if row // count + 1 < horizon else 1.0  # past the forecast, every estimate is 0
        after = own * targets[row + count] + (1 - own) * later
        k, other, gain, ratio = choice["ad"], choice["other"], choice["gain"], choice["ratio"]
        # The estimates say which of the two is smaller: the smaller of two noisy returns would be
        # biased low.
        if k >= 0 and (choice["last"] or gain + ratio * later[other] < later[k]):
            after[k] = gain + ratio * after[other]
        targets[row] += after
