"""The graph network in torch, for training. `agents/learned` describes it, and plays it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from obm_baselines.agents.learned.forward import (
    CHOICE,
    CHOICE_SCALE,
    COLUMNS,
    DEMAND,
    FLOOR,
    GATE,
    INVERSE,
    LOYALTY,
    NOTES,
    PAYMENT,
    POWER,
    PRICES,
    PULLS,
    QUICK_ROUNDS,
    RATE,
    ROUNDS,
    TRICKLE,
    Weights,
    Work,
    base_of,
    empty_work,
    exchange,
    sharpened,
)
from obm_baselines.agents.learned.lanes import LANES, larger, load, sigmoid, store
from obm_baselines.agents.learned.market import (
    Edges,
    Market,
    add_state,
    empty_market,
    outlook_from,
    row_of,
)
from obm_gym.compiled import kernel, unsigned

STATE = 3 * LANES


class MarketNetwork(nn.Module):
    """For each ad of a `Market`, the logit of its price as a share of the highest possible."""

    def __init__(self, width: int = 32, rounds: int = ROUNDS) -> None:
        super().__init__()
        if width % LANES or rounds < QUICK_ROUNDS:
            raise TypeError(f"it needs a width divisible by {LANES}, and {QUICK_ROUNDS} rounds")
        self.shape = {"width": width, "rounds": rounds}
        start = 0.3 * torch.randn(LANES, STATE)
        start[0, :LANES] = torch.tensor([-1.5, 1.5, -0.5, 0.5, 2.5, -1.0, 1.0, 0.0])
        # Untrained, it has no preference, not a random one that might happen to be good.
        start[:, NOTES - LANES] = 0
        self.start = nn.Parameter(start)
        self.sharpness = nn.Parameter(torch.zeros(rounds, LANES))
        self.gate = nn.Parameter(0.2 * torch.randn(rounds, 2 * LANES, LANES))
        self.hidden = nn.Parameter(torch.randn(rounds, COLUMNS, width) / COLUMNS**0.5)
        self.out = nn.Parameter(torch.zeros(rounds, width, STATE))

    def weights(self) -> Weights:
        """The parameters as they are now, for the compiled network."""
        return Weights(*(getattr(self, name).detach().numpy() for name in Weights._fields))

    def forward(self, market: Market) -> list[tuple[Tensor, Tensor]]:
        """After each round, the ads' logits and the hidden layer."""
        state, results = torch.from_numpy(market.ad_facts) @ self.start, []
        offsets = torch.from_numpy(market.ad_scales[:, 0])
        rounds = zip(self.sharpness, self.gate, self.hidden, self.out, strict=True)
        for sharpness, gate, first, second in rounds:
            hidden = (_Exchange.apply(state, sharpness, gate, market) @ first).relu_()
            state = torch.addmm(state, hidden, second)
            results.append((state[:, NOTES - LANES] + offsets, hidden))
        return results


@kernel
def _fill(
    edges: Edges, steps: np.ndarray, available: np.ndarray, stock: Any, supply: Any
) -> tuple[Market, np.ndarray]:
    market, ends = empty_market(edges, len(steps)), np.zeros((len(steps) + 1, 3), np.int64)
    for row in range(len(steps)):
        outlook = outlook_from(edges, steps[row])
        add_state(market, edges, outlook, available[row], row_of(stock, row), supply)
        ends[row + 1] = market.sizes
    return market, ends


def market_of(
    edges: Edges, steps: np.ndarray, available: np.ndarray, stock: Any, supply: Any
) -> tuple[Market, np.ndarray]:
    """States of one instance side by side, each with the arrivals from its step on.

    Also returns the state that each ad's row belongs to.
    """
    market, ends = _fill(edges, steps, available, stock, supply)
    m, n, count = market.sizes.tolist()
    lengths = (3, m, m + 1, m, m, m, n, n, n, count, count)
    filled = Market(*(part[:length] for part, length in zip(market, lengths, strict=True)))
    return filled, np.repeat(np.arange(len(steps)), np.diff(ends[:, 0]))


def joined(markets: Sequence[Market]) -> Market:
    """Several markets as one, in which no edge runs between them."""
    sizes = np.array([each.sizes for each in markets])
    _, types, edges = (np.cumsum(sizes, axis=0) - sizes).T
    whole = Market(*map(np.concatenate, zip(*markets, strict=True)))
    ends = np.concatenate([each.starts[1:] for each in markets]) + np.repeat(edges, sizes[:, 0])
    shifted = whole.types + np.repeat(types.astype(np.uint32), sizes[:, 2])
    return whole._replace(sizes=sizes.sum(axis=0), starts=np.append(0, ends), types=shifted)


class _Exchange(torch.autograd.Function):
    """A round of messages: from the ads' states to their whole rows."""

    @staticmethod
    def forward(ctx: Any, state: Tensor, sharpness: Tensor, gate: Tensor, market: Market) -> Tensor:
        m, work = len(state), empty_work(market, 0)
        work.ads[:m, :LANES] = market.ad_facts
        work.ads[:m, PRICES:DEMAND] = state.detach().numpy()
        ctx.given = (market, work, sharpness.detach().numpy()[None], gate.detach().numpy().copy())
        exchange(*ctx.given, m)
        return torch.from_numpy(work.ads[:m])

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor, Tensor, Tensor, None]:
        market, work, sharpness, gate = ctx.given
        to_rows, n = np.array(gradients[0].numpy(), order="C"), len(market.demand)
        to_gate, to_total = _back_to_types(market, work, to_rows)
        to_choice = torch.from_numpy(to_gate) @ torch.from_numpy(gate[CHOICE:]).T
        to_total += to_choice.numpy() * CHOICE_SCALE
        to_sharpness = _back_to_ads(market, work, sharpness, to_rows, to_total)
        return (
            torch.from_numpy(to_rows[:, PRICES:DEMAND]),
            torch.from_numpy(to_sharpness[0]),
            torch.from_numpy(work.types[:n, :INVERSE]).T @ torch.from_numpy(to_gate),
            None,
        )


@kernel
def _back_to_types(market: Market, work: Work, to_rows: np.ndarray) -> tuple[Any, Any]:
    """The gradients of each type's gate logits and log sum, the second as far as its shares go.

    The gradients of what the ads heard are replaced by those of the three sums behind it.
    """
    types, starts, n = work.types, market.starts, len(market.demand)
    to_gate, to_total = np.zeros((n, LANES), np.float32), np.zeros((n, LANES), np.float32)
    for j in range(len(to_rows)):
        demand, scale = load(work.sums, j, 0), market.ad_scales[j, 1]
        inverse, to_payment = 1 / (demand + TRICKLE), 2 * load(to_rows, j, PAYMENT)
        to_loyal = 2 * load(to_rows, j, LOYALTY) * inverse
        to_paid = to_payment / (load(work.sums, j, 2 * LANES) + TRICKLE)
        to_demand = load(to_rows, j, DEMAND) * (0.5 * scale) / (demand * scale + TRICKLE)
        to_demand = to_demand - (to_loyal * load(work.sums, j, LANES) + to_payment) * inverse
        store(to_rows, j, DEMAND, to_demand)
        store(to_rows, j, LOYALTY, to_loyal)
        store(to_rows, j, PAYMENT, to_paid)
        for e in range(unsigned(starts[j]), unsigned(starts[j + 1])):
            i = market.types[e]
            share = load(work.odds, e, 0) * load(types, i, INVERSE) + FLOOR
            flow = share * load(types, i, RATE)
            to_flow = to_demand + to_loyal * share + to_paid * market.links[e, 2]
            store(to_gate, i, 0, load(to_gate, i, 0) + flow * to_flow)
            store(to_total, i, 0, load(to_total, i, 0) - flow * (to_flow + to_loyal * share))
    for i in range(n):
        logit = load(types, i, GATE)
        size = 2 + larger(logit, 0 - logit)
        store(to_gate, i, 0, load(to_gate, i, 0) * 2 / (size * (2 + 2 * larger(logit, 0.0))))
    return to_gate, to_total


@kernel
def _back_to_ads(
    market: Market, work: Work, sharpness: np.ndarray, to_rows: np.ndarray, to_total: np.ndarray
) -> np.ndarray:
    """Add the gradients of the prices and attractions to `to_rows`. Returns the sharpness's."""
    types, starts, links, beta = work.types, market.starts, market.links, sharpened(sharpness)
    to_beta, result = 0 * beta, np.empty((1, LANES), np.float32)
    for j in range(len(to_rows)):
        to_demand, to_paid = load(to_rows, j, DEMAND), load(to_rows, j, PAYMENT)
        to_loyal = 2 * load(to_rows, j, LOYALTY)
        price = sigmoid(load(work.ads, j, PRICES) + market.ad_scales[j, 0])
        to_pull = by_weight = by_price = 0 * beta
        for e in range(unsigned(starts[j]), unsigned(starts[j + 1])):
            i = market.types[e]
            share = load(work.odds, e, 0) * load(types, i, INVERSE) + FLOOR
            to_share = (to_demand + to_loyal * share + to_paid * links[e, 2]) * load(types, i, RATE)
            to_power = share * (to_share + load(to_total, i, 0))
            to_pull += to_power
            to_power = to_power * POWER / base_of(beta, beta * price, links, e)
            by_weight += to_power * links[e, 0]
            by_price += to_power * links[e, 1]
        to_beta += by_weight - by_price * price
        store(to_rows, j, PULLS, load(to_rows, j, PULLS) + to_pull)
        store(to_rows, j, PRICES, load(to_rows, j, PRICES) - by_price * beta * price * (1 - price))
    store(result, 0, 0, to_beta * beta)
    return result
