"""The graph network in torch, for training. agents/learned/ has its messages, and plays it.

Each ad has a state of 24 numbers. For each of eight channels it holds a trial price, a bias, and
one number of memory. A round passes messages from the ads to the types and back, and a small layer
then adds to each ad's state. The first number of its memory is the answer.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from obm_baselines.agents.learned import kernels
from obm_baselines.agents.learned.kernels import DEMAND, LOG_SUM_SCALE, PRICES
from obm_baselines.agents.learned.lanes import LANES
from obm_baselines.agents.learned.market import Market
from obm_baselines.agents.learned.pace import QUICK_ROUNDS, ROUNDS, Weights
from obm_gym.core.law import ArrivalLaw

STATE = 3 * LANES
ANSWER = 2 * LANES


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

    def forward(self, market: Market) -> list[tuple[Tensor, Tensor]]:
        """After each round, the ads' logits and the hidden layer."""
        state, results = self.start.new_tensor(market.ad_features) @ self.start, []
        offsets = torch.from_numpy(market.ad_scales[:, 0])
        rounds = zip(self.sharpness, self.gate, self.hidden, self.out, strict=True)
        for sharpness, gate, first, second in rounds:
            hidden = (_Exchange.apply(state, sharpness, gate, market) @ first).relu_()
            state = torch.addmm(state, hidden, second)
            results.append((state[:, ANSWER] + offsets, hidden))
        return results


class _Exchange(torch.autograd.Function):
    """One round of messages. It gives each ad's row: its features, its state and its messages."""

    @staticmethod
    def forward(ctx: Any, state: Tensor, sharpness: Tensor, gate: Tensor, market: Market) -> Tensor:
        m, work = len(state), kernels.empty_work(market, 0)
        work.ads[:m, :LANES] = market.ad_features
        work.ads[:m, PRICES:DEMAND] = state.detach().numpy()
        ctx.given = (market, work, sharpness.detach().numpy()[None], gate.detach().numpy().copy())
        kernels.exchange(*ctx.given, m)
        return torch.from_numpy(work.ads[:m])

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        market, work, sharpness, gate = ctx.given
        to_ads, back = gradients[0].numpy().copy(), (gate[LANES:] * LOG_SUM_SCALE.T).T.copy()
        to_sharpness, to_logits = kernels.exchange_back(market, work, sharpness, back, to_ads)
        to_gate = work.types[: len(to_logits), : 2 * LANES].T @ to_logits
        return *map(torch.from_numpy, (to_ads[:, PRICES:DEMAND], to_sharpness, to_gate)), None
