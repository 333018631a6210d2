"""The price network as a policy for sb3-contrib's MaskablePPO."""

from __future__ import annotations

from typing import Any

import torch
from sb3_contrib.common.maskable.policies import MaskableMultiInputActorCriticPolicy
from torch import Tensor, nn

from obm_baselines.learning.network import Graph, PriceNetwork
from obm_gym import Instance, load_instance
from obm_gym.support import InstanceLike


class GraphPolicy(MaskableMultiInputActorCriticPolicy):
    """Scores each ad as its weight less its price, and the discard as 0.

    Use it as `MaskablePPO(GraphPolicy, env, policy_kwargs={"instance": instance}, device="cpu")`.
    """

    def __init__(self, *args: Any, instance: InstanceLike, **kwargs: Any) -> None:
        self.instance = load_instance(instance)
        super().__init__(*args, **kwargs)

    def _build(self, lr_schedule: Any) -> None:
        self.heads = _Heads(self.instance)
        # The heads give the logits and the value themselves, so SB3's layers only pass them on.
        self.features_extractor = self.pi_features_extractor = self.heads  # type: ignore[assignment]
        self.vf_features_extractor = self.heads  # type: ignore[assignment]
        self.mlp_extractor = _Split()  # type: ignore[assignment]
        self.action_net = self.value_net = nn.Identity()  # type: ignore[assignment]
        settings: dict[str, Any] = {"lr": lr_schedule(1), **self.optimizer_kwargs}
        self.optimizer = self.optimizer_class(self.parameters(), **settings)

    def _get_constructor_parameters(self) -> dict[str, Any]:
        return {**super()._get_constructor_parameters(), "instance": self.instance}


class _Heads(nn.Module):
    def __init__(self, instance: Instance) -> None:
        super().__init__()
        self.graph, self.network = Graph(instance), PriceNetwork()
        self.worth = nn.Linear(self.network.shape["width"], 1)
        self.sharpness = nn.Parameter(torch.tensor(2.5))
        self._weights = instance.weights / self.graph.unit
        self._ad_best = torch.tensor(self.graph.ad_best / self.graph.unit, dtype=torch.float32)

    def forward(self, observation: dict[str, Tensor]) -> Tensor:
        """(batch, m + 2): the actions' logits, then the state's value."""
        free = observation["available"]
        steps = (observation["time_left"][:, 0] * self.graph.instance.horizon).round()
        # SB3 hands the type over one-hot.
        types = observation["impression"].reshape(len(free), -1).argmax(dim=1).numpy()
        ads = self.network.embed(self.graph, free, (steps - 1).clamp(min=0))
        prices = torch.sigmoid(self.network.head(ads)[:, :, 0].T) * self._ad_best
        weights = torch.tensor(self._weights[types].toarray(), dtype=torch.float32)
        logits = (weights - prices * (steps > 1)[:, None]) * self.sharpness.exp()
        worth = torch.sigmoid(self.worth(ads)[:, :, 0].T) * self._ad_best * free
        value = (worth.sum(dim=1) + (weights * free).amax(dim=1) / 2) * self.graph.unit
        return torch.cat([logits, logits.new_zeros(len(free), 1), value[:, None]], 1)


class _Split(nn.Module):
    def forward(self, both: Tensor) -> tuple[Tensor, Tensor]:
        return self.forward_actor(both), self.forward_critic(both)

    def forward_actor(self, both: Tensor) -> Tensor:
        return both[:, :-1]

    def forward_critic(self, both: Tensor) -> Tensor:
        return both[:, -1:]
