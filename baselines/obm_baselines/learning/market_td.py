"""Policy iteration on prices, by temporal differences, and its optimiser.

`market_targets` has the rule. The learner sees its own episodes and prices, and nothing of any
baseline.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from itertools import zip_longest
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits

from obm_baselines.agents.learned.market import Market, edges_of, joined, market_of
from obm_baselines.agents.learned.pace import QUICK_ROUNDS, cut, is_quick, pass_seconds
from obm_baselines.learning import market_targets as rollouts
from obm_baselines.learning.market_network import edge_ends
from obm_gym import Instance, sample_arrivals
from obm_gym.compiled import spans
from obm_gym.core import arrivals_for, as_family
from obm_gym.core.arrivals import Arrivals, Independent, Shifted
from obm_gym.core.keys import episode_keys, seed_key

RATE = 8e-3
GRAPHS, BATCHES = 24, 16  # in a round, at most
ADS_PER_BATCH = 3000
STEPS_PER_SAMPLE = 3  # neighbouring steps look alike, so a few teach nearly as much as all
SPREAD_WEIGHT, TEMPERATURE = 10.0, 0.04  # of the loss's second term, and of its softmax
CLOSE, CLOSEST = 0.08, 0.0015  # differences between prices, as shares of a weight
MOMENTUM, MEMORY, DECAY, REBASE_EVERY = 0.95, 0.99, 0.01, 20  # of the optimiser


class MarketLearner:
    """`arrivals` is what really comes, and `strength` that of `corrected_demand`."""

    arrivals: Any = None
    strength: float | None = None
    rate, graphs = RATE, GRAPHS

    def __init__(self, network: Any, instances: Sequence[Instance], seed: int) -> None:
        self.module, self.instances = network, instances
        self.optimizer: torch.optim.Optimizer = Soap(network.parameters(), {"lr": RATE})
        self._next_seed, self._rng, self._updates = seed, np.random.default_rng(seed), 0
        self._sources: dict[int, Arrivals] = {}

    def improve(self, progress: float, steps_left: float, stop: Callable[[], bool]) -> int:
        """Play some episodes on some of the instances and learn from them. Returns the steps."""
        picks = self._rng.choice(len(self.instances), min(self.graphs, len(self.instances)), False)
        most = 128  # states of a pick in a batch
        if self.arrivals is not None:  # each pick has its own truth, and a batch needs many
            picks, most = np.resize(picks, GRAPHS), most * len(picks) // GRAPHS
        samples, played = [], 0
        for pick in picks.tolist():
            instance = self.instances[pick]
            states = int(np.clip(ADS_PER_BATCH / len(picks) / _size(instance), 1, most) * BATCHES)
            steps = min(STEPS_PER_SAMPLE * states, steps_left / len(picks))
            truth, episodes = self._truth(pick, steps)
            if (history := self.play(instance, episodes, stop, truth)) is not None:
                samples.append(list(self._samples(instance, history, self._deal(history, states))))
                played += len(history.arrivals)
        for parts in zip_longest(*samples):
            self._learn([part for part in parts if part], progress)
            if stop():
                break
        return played

    def _learn(self, parts: list[Any], progress: float) -> None:
        self._updates += 1
        # The learning rate warms up for 20 updates, and falls linearly towards the end.
        factor = min(1, self._updates / 20, max(0.01, 1.3 * (1 - progress)))
        self.optimizer.param_groups[0]["lr"] = self.rate * factor
        self.optimizer.zero_grad()
        self._loss(parts).backward()
        torch.nn.utils.clip_grad_norm_(self.module.parameters(), 0.3, error_if_nonfinite=True)
        self.optimizer.step()

    def _loss(self, parts: list[Any]) -> Tensor:
        markets, *rest = zip(*parts, strict=True)
        market, columns = joined(markets), [np.concatenate(each, dtype=np.float32) for each in rest]
        answers = self.module(market)
        quick, full = (_loss(answers[k][0], market, columns) for k in (QUICK_ROUNDS - 1, -1))
        return (quick + full) / 2

    def _truth(self, pick: int, steps: float) -> tuple[Instance, int]:
        """An instance whose forecast is one draw of what really comes, and its episodes to play."""
        truth = instance = self.instances[pick]
        if self.arrivals is not None:
            if pick not in self._sources:
                self._sources[pick] = arrivals_for(as_family(instance), self.arrivals)
            source, number = self._sources[pick], self._rng.integers(2**62, size=1)
            keys = episode_keys(seed_key(self._next_seed), number)
            (types,), _ = source.draw(number, keys, np.zeros(1, np.int64))
            if not isinstance(source, Independent | Shifted):
                # The steps depend on each other, so all that is known is this one sequence.
                n = instance.n_impressions
                chances = sparse.eye_array(n + 1, n, format="csr")[types]
                return instance.replace(probabilities=chances, horizon=len(types)), 1
            truth = source.truth(0, keys[0], types)
        return truth, math.ceil(steps / truth.horizon)

    def play(
        self,
        instance: Instance,
        episodes: int,
        stop: Callable[[], bool],
        truth: Instance | None = None,
    ) -> rollouts.History | None:
        """New episodes of `truth`, with their targets. None if stopped."""
        self._next_seed, truth = self._next_seed + 1, truth or instance
        arrivals = sample_arrivals(truth, episodes, self._next_seed)
        history = rollouts.new_history(instance, arrivals, truth, self.strength)
        for _ in self._play(instance, history):
            if stop():
                return None
        trace = 1 - 1 / max(6, instance.horizon / 8)
        rollouts.add_returns(history, trace, instance.horizon)
        return history

    def _play(self, instance: Instance, history: rollouts.History) -> Iterator[None]:
        """Play the steps, and yield about ten times a second."""
        probes = self._rng.uniform(0, rollouts.PROBE_EVERY, len(history.arrivals))
        quick, edges = is_quick(instance), edges_of(instance)
        weights = cut(self.module.weights(), quick)
        steps = math.ceil(0.1 / history.episodes / pass_seconds(instance, quick))
        for span in spans(len(probes) // history.episodes, steps):
            yield
            rollouts.play_steps(weights, edges, history, probes, span.start, span.stop)

    def _deal(self, history: rollouts.History, states: int) -> list[np.ndarray]:
        """The rows of `history` for each batch: some of those in which an ad was available."""
        available = history.left[: len(history.arrivals)] >= history.truth.problem.supply.cheapest
        chosen = self._rng.permutation(np.flatnonzero(available.any(axis=1)))[:states]
        count = math.ceil(BATCHES * len(chosen) / states)
        return [chosen[k::count] for k in range(count)]

    def _samples(self, instance: Instance, history: rollouts.History, deals: Any) -> Iterator[Any]:
        """The instance's part of each batch: some states, then the `columns` of `_loss`."""
        edges, tops = edges_of(instance), np.zeros(instance.n_ads)
        np.maximum.at(tops, instance.edge_ads, instance.edge_weights)
        unit = tops[tops > 0].mean() if instance.n_edges else 1.0
        for rows in deals:
            steps = rows // history.episodes
            market, owners = market_of(edges, history.left[rows], steps, history.demand[rows])
            shares = history.targets[rows[owners], market.ads]
            if not edges.budgets:
                shares /= market.heaviest
            demand = market.demand / max(market.demand.sum(), 1e-30) * len(owners)
            discards = np.full(len(demand), instance.weighted)
            if len(owners):
                yield market, shares, market.heaviest / unit, demand * market.tops / unit, discards


def _size(instance: Instance) -> float:
    """The work of learning from one state, counted in ads."""
    return 0.6 * (instance.n_ads + instance.n_impressions / 8 + instance.n_edges / 25)


def _loss(logits: Tensor, market: Market, columns: list[np.ndarray]) -> Tensor:
    """The cross-entropy of each price, plus the variance of the errors among a type's best choices.

    The variance is over a softmax of weight less price. An error that all of a type's choices share
    changes no decision, so only that term bears on the policy. The first is needed because the
    targets are made from the prices themselves. `columns` has those targets, as shares of the
    highest price, each ad's and each type's weight, and whether the type may be discarded.
    """
    targets, ad_weights, type_weights, discards = map(torch.from_numpy, columns)
    entropy = binary_cross_entropy_with_logits(logits, targets, ad_weights, reduction="sum")

    (ads, types), links = edge_ends(market), torch.from_numpy(market.links)

    def by_type(values: Tensor) -> Tensor:
        return torch.zeros(len(discards)).scatter_add(0, types, values)

    shares, highest = logits.sigmoid(), links[:, 1].contiguous()
    with torch.no_grad():
        prices = shares.gather(0, ads) * highest
        odds = ((links[:, 0] - prices) / TEMPERATURE).clamp_(min=-20).exp_()
        chances = odds / (by_type(odds) + discards).gather(0, types)
        # Dividing by the sigmoid's slope makes an error near a price's limits count for more, as
        # it does in the cross-entropy.
        slopes = by_type(chances * prices * (1 - shares).gather(0, ads)) + 0.03
        # Without weights the choices may differ by a thousandth, and errors that small decide.
        gains = links[:, 0] - prices
        apart = by_type(chances * (gains - by_type(chances * gains).gather(0, types)) ** 2).sqrt()
        slopes /= 1 + CLOSE * (1 - discards) / (apart + CLOSEST)
    errors = (shares - targets).gather(0, ads) * highest
    weighted = chances * errors
    spread = by_type(weighted * errors) - by_type(weighted) ** 2
    return (entropy + SPREAD_WEIGHT * (type_weights * spread / slopes).sum()) / len(logits)


class Soap(torch.optim.Optimizer):
    """SOAP (Vyas and others, 2024): Adam, run in the eigenbasis of each matrix's gradients.

    On a network this small its step costs little, and it needs far fewer of them than Adam. Each
    parameter is a matrix, or a stack of them.
    """

    @torch.no_grad()
    def step(self, closure: Any = None) -> Any:
        for group in self.param_groups:
            for parameter in group["params"]:
                direction = _direction(self.state[parameter], parameter.grad)
                parameter.mul_(1 - DECAY * group["lr"]).sub_(direction, alpha=group["lr"])


def _direction(state: dict[str, Tensor], gradient: Tensor) -> Tensor:
    rows, columns = gradient @ gradient.mT, gradient.mT @ gradient
    if not state:
        state.update(step=torch.zeros(()), rows=rows, columns=columns)
        state.update(mean=torch.zeros_like(gradient), square=torch.zeros_like(gradient))
    state["rows"].lerp_(rows, 1 - MEMORY)
    state["columns"].lerp_(columns, 1 - MEMORY)
    step = int(state["step"].add_(1))
    if step < REBASE_EVERY or step % REBASE_EVERY == 0:
        # Eigenvectors come sorted, so each entry of `square` keeps its meaning.
        for side, moments in (("left", "rows"), ("right", "columns")):
            state[side] = torch.linalg.eigh(state[moments].double())[1].float().contiguous()
    left, right = state["left"], state["right"]
    mean = state["mean"].lerp_(gradient, 1 - MOMENTUM)
    square = state["square"].lerp_((left.mT @ gradient @ right).square_(), 1 - MEMORY)
    spread = (square / (1 - MEMORY**step)).sqrt_().add_(1e-9).mul_(1 - MOMENTUM**step)
    return left @ (left.mT @ mean @ right / spread).clamp_(-1, 1) @ right.mT
