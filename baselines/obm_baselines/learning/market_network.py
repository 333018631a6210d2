"""The graph network in plain torch. It is the definition, which agents/learned/ compiles.

Each ad has a state of 24 numbers. For each of eight channels it holds a trial price, a bias, and
one number of memory. A round passes messages from the ads to the types and back, and a small layer
then adds to each ad's state. The first number of its memory is the answer.
"""

from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from obm_baselines.agents.learned import kernels
from obm_baselines.agents.learned.kernels import DEMAND, LOG_SUM_SCALE, POWER, PRICES
from obm_baselines.agents.learned.lanes import LANES
from obm_baselines.agents.learned.market import Market
from obm_baselines.agents.learned.pace import QUICK_ROUNDS, ROUNDS, Weights
from obm_gym.core.law import ArrivalLaw

STATE = 3 * LANES
ANSWER = 2 * LANES
LEAST_DEMAND = float(kernels.LEAST_DEMAND)


def corrected_demand(law: ArrivalLaw, counts: Any, steps: Any, strength: float | None) -> Any:
    """(rows, n) the arrivals expected from `steps` on, given each type's `counts` before then.

    The forecast of a type is multiplied by (a + its count) / (a + its forecast count), where a is
    the strength. That is the posterior mean of a factor with a gamma prior of mean 1 and variance
    1 / a. The total stays as forecast. With no strength there are no columns, and no correction.
    """
    if strength is None:
        return np.empty((len(counts), 0))
    later = np.diff(np.maximum(law.starts, np.reshape(steps, (-1, 1)))) @ law.periods
    earlier = _scaled((law.expected() - later).clip(0), counts)
    return _scaled(later * (strength + counts) / (strength + earlier), later)


def _scaled(values: np.ndarray, like: np.ndarray) -> np.ndarray:
    """Each row, scaled to the sum of that row of `like`."""
    shares = values / np.maximum(values.sum(axis=1, keepdims=True), 1e-300)
    return np.ascontiguousarray(shares * like.sum(axis=1, keepdims=True))


def exchange(state: Tensor, sharpness: Tensor, gate: Tensor, market: Market) -> Tensor:
    """One round of messages. Returns each ad's row: its features, its state and its messages.

    In each channel, type i splits its demand among its ads and the discard by a softmax,

        share_ij = exp(beta (w_ij - price_j) + bias_j) / Z_i,

    in which the discard's term is 1, and weights are in units of the type's heaviest. The flow on
    an edge is share_ij x demand_i x a learned gate from 0 to 2. An ad's three messages are its
    total flow for each match left, and the means of share_ij and of w_ij, weighted by the flows.
    """
    ad_features, scales = map(state.new_tensor, (market.ad_features, market.ad_scales))
    type_features, demand = map(state.new_tensor, (market.type_features, market.demand))
    ads, types = edge_ends(market)
    weights, highest_prices, relative_weights = state.new_tensor(market.links).split(1, dim=1)
    prices, biases, _ = state.split(LANES, dim=1)

    beta = sharpness.exp() * state.new_tensor(kernels.SHARPNESS)
    margins = weights - highest_prices * (prices + scales[:, :1]).sigmoid()[ads]
    # (1 + x / 16)^16 is a cheap e^x.
    terms = (1 + beta * margins / POWER).clamp(min=0.25) ** POWER * biases.exp()[ads]
    totals = state.new_ones(len(demand), LANES).index_add(0, types, terms)
    logits = torch.cat([type_features, totals.log() * state.new_tensor(LOG_SUM_SCALE)], 1) @ gate
    shares = terms / totals[types]
    flows = shares * (demand[:, None] * (1 + logits / (2 + logits.abs())))[types]

    add_by_ad = partial(torch.zeros_like(prices).index_add, 0, ads)
    flow, squares, paid = (add_by_ad(flows * factor) for factor in (1, shares, relative_weights))
    load = (flow * scales[:, 1:] + LEAST_DEMAND).log() / 2
    mean_share = 2 * squares / (flow + LEAST_DEMAND)
    mean_weight = 2 * ((paid + LEAST_DEMAND) / (flow + LEAST_DEMAND)).log()
    return torch.cat([ad_features, state, load, mean_share, mean_weight], 1)


def edge_ends(market: Market) -> tuple[Tensor, Tensor]:
    """Each edge's row of the ads, and of the types."""
    ads = np.repeat(np.arange(len(market.ads)), np.diff(market.starts))
    return torch.from_numpy(ads), torch.from_numpy(market.types.astype(np.int64))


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
        start[:, ANSWER] = 0
        self.start = nn.Parameter(start)
        self.sharpness = nn.Parameter(torch.zeros(rounds, LANES))
        self.gate = nn.Parameter(0.2 * torch.randn(rounds, 2 * LANES, LANES))
        columns = kernels.COLUMNS
        self.hidden = nn.Parameter(torch.randn(rounds, columns, width) / columns**0.5)
        self.out = nn.Parameter(torch.zeros(rounds, width, STATE))

    def weights(self) -> Weights:
        """The parameters as they are now, for the compiled network."""
        return Weights(*(getattr(self, name).detach().numpy() for name in Weights._fields))

    def forward(self, market: Market, plain: bool = False) -> list[tuple[Tensor, Tensor]]:
        """After each round, the ads' logits and the hidden layer. `plain` uses no compiled code."""
        pass_messages = exchange if plain else _CompiledExchange.apply
        state, results = self.start.new_tensor(market.ad_features) @ self.start, []
        offsets = torch.from_numpy(market.ad_scales[:, 0])
        rounds = zip(self.sharpness, self.gate, self.hidden, self.out, strict=True)
        for sharpness, gate, first, second in rounds:
            hidden = (pass_messages(state, sharpness, gate, market) @ first).relu_()
            state = torch.addmm(state, hidden, second)
            results.append((state[:, ANSWER] + offsets, hidden))
        return results


class _CompiledExchange(torch.autograd.Function):
    """`exchange` and its gradient, compiled."""

    @staticmethod
    def forward(ctx: Any, state: Tensor, sharpness: Tensor, gate: Tensor, market: Market) -> Tensor:
        m, work = len(state), kernels.empty_work(market, 0)
        work.ads[:m, :LANES] = market.ad_features
        work.ads[:m, PRICES:DEMAND] = state.detach().numpy()
        ctx.given = (market, work, gate.detach().clone())
        kernels.exchange(market, work, sharpness.detach().numpy(), gate.detach().numpy(), m)
        return torch.from_numpy(work.ads[:m])

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor, Tensor, Tensor, None]:
        (market, work, gate), to_rows = ctx.given, gradients[0].contiguous().clone()
        to_gate, to_total = torch.zeros(2, len(market.demand), LANES, dtype=torch.float32)
        to_sharpness = to_rows.new_zeros(LANES)
        to = np.empty_like(work.terms), to_gate.numpy(), to_total.numpy(), to_sharpness.numpy()
        kernels.back_to_types(market, work, to_rows.numpy(), to)
        to_total += to_gate @ gate[LANES:].T * torch.from_numpy(LOG_SUM_SCALE)
        kernels.back_to_ads(market, work, to_rows.numpy(), to)
        inputs = torch.from_numpy(work.types[: len(to_gate), : 2 * LANES])
        return to_rows[:, PRICES:DEMAND], to_sharpness, inputs.T @ to_gate, None
