"""Trained networks as agents."""

from __future__ import annotations

from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np
import torch
from scipy.special import expit
from torch import nn

from obm_baselines.agents.priced import PriceAgent
from obm_baselines.learning.network import Graph, PriceNetwork
from obm_gym import Agent, Turn, __version__
from obm_gym.support import InstanceLike, PathLike, stamp, write_archive

FORMAT_VERSION = 1


@dataclass
class Record:
    """How a network was trained: enough to go on, and to draw its learning curve."""

    policy: str
    algorithm: str
    seed: int
    timesteps: int = 0
    seconds: float = 0.0
    interrupted: bool = False
    # The name, fingerprint and shape of each instance trained on.
    instances: list[dict[str, Any]] = field(default_factory=list)
    # Each point has timesteps, seconds, mean, stderr and the instance's fingerprint. A sampled
    # one also has its shortfall from the offline optimum of the same episodes.
    curve: list[dict[str, Any]] = field(default_factory=list)


class LearnedAgent(Agent):
    """`network` is the torch module, and `record` tells how it was trained."""

    threaded = False  # torch has its own threads
    network: Any
    record: Record
    # The optimiser's and the critic's state, kept only for resuming.
    extras: dict[str, np.ndarray]

    def architecture(self) -> dict[str, Any]:
        raise NotImplementedError

    def save(self, path: PathLike) -> None:
        """Write the agent, atomically. The file holds JSON and arrays, and no code."""
        header = {
            "package_version": __version__,
            "architecture": self.architecture(),
            "record": asdict(self.record),
        }
        arrays = {f"network/{key}": value for key, value in arrays_of(self.network).items()}
        write_archive(path, stamp("model", FORMAT_VERSION, header), {**arrays, **self.extras})


def arrays_of(module: nn.Module) -> dict[str, np.ndarray]:
    return {key: value.detach().numpy().copy() for key, value in module.state_dict().items()}


class GraphAgent(LearnedAgent, PriceAgent):
    """A price policy whose prices come from the network. It plays any instance."""

    def __init__(self, instance: InstanceLike, network: PriceNetwork, record: Record) -> None:
        super().__init__(instance)
        self.network, self.record, self.extras = network, record, {}
        self.graph = Graph(self.instance)
        # Above float32's rounding, so that symmetric ads tie in a batch of any size.
        self.tolerance = 2e-5 * (self.graph.unit if self.instance.weighted else 1)

    def architecture(self) -> dict[str, Any]:
        return self.network.shape

    def price_of(self, turn: Turn, rows: np.ndarray, ads: np.ndarray) -> np.ndarray:
        shares = expit(self._logits(turn, rows, ads))
        return shares * self.graph.ad_best[ads] * (turn.steps_left > 1)

    def scores(self, turn: Turn) -> np.ndarray:
        if self.instance.weighted:
            return super().scores(turn)
        # The order of the prices decides. Logits keep it where the prices round to 1.
        scores, contested = np.zeros(len(turn.ads)), np.diff(turn.offsets)[turn.rows] > 1
        scores[contested] = -self._logits(turn, turn.rows[contested], turn.ads[contested])
        return scores

    def _logits(self, turn: Turn, rows: np.ndarray, ads: np.ndarray) -> np.ndarray:
        # The network does not see the arrival, so rows with the same free ads share a pass.
        needed, rows = np.unique(rows, return_inverse=True)
        free = turn.available[needed]
        packed = np.packbits(free, axis=1)
        keys = packed.view(f"V{packed.shape[1]}").ravel()
        _, first, groups = np.unique(keys, return_index=True, return_inverse=True)
        return self.network.logits(self.graph, free[first], turn.steps_left - 1)[groups[rows], ads]


class MLPAgent(LearnedAgent):
    """The most likely legal action of a flat Stable-Baselines3 policy."""

    def __init__(self, instance: InstanceLike, network: Any, record: Record) -> None:
        super().__init__(instance)
        self.network, self.record, self.extras = network, record, {}
        self.may_discard = self.instance.weighted

    def architecture(self) -> dict[str, Any]:
        return {"layers": self.network.net_arch}

    @torch.no_grad()
    def scores(self, turn: Turn) -> np.ndarray:
        inputs = {key: torch.from_numpy(value) for key, value in turn.observations().items()}
        logits = self.network.get_distribution(inputs).distribution.logits.double().numpy()
        return logits[turn.rows, turn.ads] - logits[turn.rows, -1]
