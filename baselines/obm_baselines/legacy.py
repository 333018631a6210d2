"""The graph network of model format 1: playing it and training it further.

It sees only the graph, the free ads and the expected arrivals of each type in the time left. In
each round, every type splits its demand among its free ads, by learned attractions, and every ad
sums the demand that reaches it. Shares and rates do not grow with the graph, so one set of
weights serves instances of any size.
"""

from collections.abc import Iterator
from types import SimpleNamespace
from typing import Any

import numpy as np
import torch
from scipy import sparse
from scipy.special import expit
from torch import Tensor, nn
from torch.nn.functional import binary_cross_entropy_with_logits

from obm_baselines.agents.record import PriceAgent
from obm_baselines.learning import agents, graph_policy
from obm_baselines.learning.agents import LearnedAgent
from obm_baselines.learning.graph_policy import _Heads, floats
from obm_baselines.learning.market_targets import History, add_control, play_row
from obm_baselines.learning.market_td import MarketLearner
from obm_gym import Instance, Turn
from obm_gym.core import Family, require

# A type splits its demand by weight to each of these powers, a group of channels for each.
POWERS = (0, 2, 6)


class GraphTensors:
    """An instance as the network's constant inputs."""

    def __init__(self, instance: Instance) -> None:
        require(instance, "A graph model of format 1, unlike a newly trained one,")
        self.instance = instance
        w, types, ads = instance.edge_weights, instance.edge_impressions, instance.edge_ads
        # The mean weight is the unit, so that scaling all rewards changes nothing.
        self.unit = float(w.mean()) if len(w) else 1.0
        type_best, self.ad_best = instance.heaviest_edges, np.zeros(instance.n_ads)
        np.maximum.at(self.ad_best, ads, w)
        powers = POWERS if instance.weighted else POWERS[:1]
        splits = [np.maximum((w / type_best[types]) ** power, 1e-12) for power in powers]
        self.to_types = [_tensor(instance.matrix(split)) for split in splits]
        self.to_ads = [_tensor(instance.matrix(split).T) for split in splits]
        shares = w / self.ad_best[ads]
        self.income = [_tensor(instance.matrix(split * shares).T) for split in splits]
        self.probabilities = torch.tensor(instance.probabilities, dtype=torch.float32)
        bests = type_best, self.ad_best
        logs = (np.log(np.clip(best / self.unit, 0.02, 50)) * (best > 0) for best in bests)
        self.type_scale, self.ad_scale = map(floats, logs)

    def __setstate__(self, state: dict[str, Any]) -> None:
        GraphTensors.__init__(self, state["instance"])


Graph, _Operator = GraphTensors, SimpleNamespace  # names in earlier releases' pickles


def _tensor(matrix: sparse.sparray) -> Tensor:
    ends, values = np.array(matrix.tocoo().coords), floats(matrix.tocoo().data)
    return torch.sparse_coo_tensor(torch.tensor(ends), values, matrix.shape, check_invariants=True)


def _times(matrices: list[Tensor], values: Tensor) -> Tensor:
    """Multiply each group of the channels of (nodes, batch, channels) by its own matrix."""
    pairs = zip(matrices, values.chunk(len(matrices), 2), strict=True)
    return torch.cat([(a @ b.flatten(1)).unflatten(1, b.shape[1:]) for a, b in pairs], 2)


class _Round(nn.Module):
    def __init__(self, width: int, channels: int) -> None:
        super().__init__()
        self.attraction = nn.Linear(width, channels)
        self.type_layer = nn.Linear(2 * channels + 4, width)
        self.demand = nn.Linear(width, channels)
        self.ad_layer = nn.Linear(2 * channels, width)
        self.ad_memory = nn.Linear(width, width, bias=False)
        self.ad_out = nn.Linear(width, width)

    def forward(
        self, graph: GraphTensors, ads: Tensor, free: Tensor, rates: Tensor, type_features: Tensor
    ) -> Tensor:
        attraction = self.attraction(ads).clamp(-8, 4).exp() * free
        supply = _times(graph.to_types, attraction) + 1e-6
        seen = torch.cat([2 / (1 + supply), 2 * rates / (rates + supply), type_features], 2)
        wanted = 2 * torch.sigmoid(self.demand(torch.relu(self.type_layer(seen)))) * rates / supply
        demand = attraction * _times(graph.to_ads, wanted)
        income = attraction * _times(graph.income, wanted) if graph.instance.weighted else demand
        messages = torch.cat([torch.log1p(demand), 2 * income / (0.5 + demand)], 2)
        return ads + self.ad_out(torch.relu(self.ad_layer(messages) + self.ad_memory(ads)))


class PriceNetwork(nn.Module):
    """For each free ad, the logit of its price as a share of its heaviest edge."""

    def __init__(self, width: int = 32, channels: int = 12, rounds: int = 4) -> None:
        super().__init__()
        self.shape = {"width": width, "channels": channels, "rounds": rounds}
        self.start = nn.Linear(2, width)
        self.rounds = nn.ModuleList(_Round(width, channels) for _ in range(rounds))
        self.head = nn.Linear(width, 1)
        # Untrained, it has no preference, not a random one that might happen to be good.
        nn.init.zeros_(self.head.weight)
        nn.init.zeros_(self.head.bias)

    def forward(self, graph: GraphTensors, available: Any, draws: Any) -> tuple[Tensor, Tensor]:
        """(batch, m) logits and hidden layers, from the free ads and (batch,) draws to come."""
        free, draws = floats(available.T)[:, :, None], floats(draws)
        rates = (graph.probabilities[:, None] * draws)[:, :, None]
        lateness = (1 / (1 + draws))[None, :, None]
        type_scale, ad_scale = graph.type_scale[:, None, None], graph.ad_scale[:, None, None]
        parts = (-torch.expm1(-rates), rates / (3 + rates), lateness, type_scale)
        type_features = torch.cat(torch.broadcast_tensors(*parts), 2)
        ads = self.start(torch.cat(torch.broadcast_tensors(lateness, ad_scale), 2))
        for layer in self.rounds:
            ads = layer(graph, ads, free, rates, type_features)
        return self.head(ads)[:, :, 0].T, ads.transpose(0, 1)

    @torch.no_grad()
    def logits(self, graph: GraphTensors, available: np.ndarray, draws: int) -> np.ndarray:
        """Rows with the same free ads share a pass. They go in slices that fit the cache."""
        states, groups = np.unique(available, axis=0, return_inverse=True)
        size = max(2, 12_000 // (graph.instance.n_impressions + graph.instance.n_ads))
        slices = np.split(states, range(size, len(states), size))
        found = [self(graph, free, np.full(len(free), draws))[0] for free in slices]
        return torch.cat(found).double().numpy()[groups]

    def prices(self, graph: GraphTensors, available: np.ndarray, draws: int) -> np.ndarray:
        return expit(self.logits(graph, available, draws)) * graph.ad_best * (draws > 0)


class GraphAgent(LearnedAgent, PriceAgent):
    """It plays any instance of the paper's problem."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.graph = GraphTensors(self.instance)
        # Above float32's rounding, so that symmetric ads tie in a batch of any size.
        self.tolerance = 2e-5 * (self.graph.unit if self.instance.weighted else 1)

    def format_version(self) -> int:
        return 1

    def price_of(self, turn: Turn, rows: np.ndarray, ads: np.ndarray) -> np.ndarray:
        return self.network.prices(self.graph, turn.available, turn.steps_left - 1)[rows, ads]

    def scores(self, turn: Turn) -> np.ndarray:
        if self.instance.weighted:
            return super().scores(turn)
        # The order of the prices decides. Logits keep it where the prices round to 1.
        logits = self.network.logits(self.graph, turn.available, turn.steps_left - 1)
        return -logits[turn.rows, turn.ads]


class PriceHeads(_Heads):
    """The network inside a `GraphPolicy`."""

    network_class = PriceNetwork

    def set_graphs(self, family: Family) -> None:
        if len(family) > 1:
            raise ValueError("A graph model of format 1 goes on with PPO on one instance only.")
        super().set_graphs(family)
        self.graph = GraphTensors(family[0])

    def prices_and_worth(self, shown: dict[str, Any], members: Any) -> tuple[Tensor, Tensor]:
        free, draws = shown["available"], self.family.horizon - shown["step"]
        logits, hidden = self.network(self.graph, free, draws)
        worth = self.worth(hidden)[:, :, 0].sigmoid() * floats(self.graph.ad_best * free)
        return logits.sigmoid() * floats(np.outer(draws > 0, self.graph.ad_best)), worth.sum(dim=1)


class PriceLearner(MarketLearner):
    """The same temporal differences, for this network and the optimiser that its files hold."""

    rate, graphs = 4e-3, 1

    def __init__(self, network: PriceNetwork, instances: list[Instance], seed: int) -> None:
        super().__init__(network, instances, seed)
        self.optimizer = torch.optim.Adam(network.parameters(), betas=(0.9, 0.99))
        self._graphs = {instance: GraphTensors(instance) for instance in instances}

    def _play(self, instance: Instance, history: History) -> Iterator[None]:
        graph, prices = self._graphs[instance], history.estimates[:, 0]
        steps = np.arange(len(history.arrivals)).reshape(instance.horizon, -1)
        for draws, rows in zip(range(instance.horizon, 0, -1), steps, strict=True):
            yield
            # Prices with the arrival in hand still to come, to learn; and without it, to act.
            prices[rows] = self.module.prices(graph, history.left[rows], draws)
            prices[rows + len(rows)] = self.module.prices(graph, history.left[rows], draws - 1)
            for row in rows:
                play_row(history, row)
                add_control(history, row, history.estimates[row + len(rows)])

    def _samples(self, instance: Instance, history: History, deals: Any) -> Iterator[Any]:
        for rows in deals:
            draws = instance.horizon - rows // history.episodes
            yield self._graphs[instance], history.left[rows], draws, history.targets[rows]

    def _loss(self, parts: list[Any]) -> Tensor:
        ((graph, free, draws, prices),) = parts
        shares, weights = prices / graph.ad_best.clip(1e-300), free * graph.ad_best / graph.unit
        logits = self.module(graph, free, draws)[0]
        return binary_cross_entropy_with_logits(logits, floats(shares), floats(weights))


# Where earlier releases' pickles look for them.
vars(agents)["GraphAgent"], vars(graph_policy)["_FirstHeads"] = GraphAgent, PriceHeads
