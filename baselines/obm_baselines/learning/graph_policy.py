"""The graph network as a policy for sb3-contrib's MaskablePPO."""

import copy
import os
from importlib import import_module
from typing import Any

import numpy as np
import torch
from sb3_contrib.common.maskable.policies import MaskableMultiInputActorCriticPolicy
from torch import Tensor, nn

from obm_baselines.agents.learned.market import edges_of, joined, market_of, most_money
from obm_baselines.learning.market_network import MarketNetwork, corrected_demand
from obm_gym import Turn
from obm_gym.core import Family, as_family
from obm_gym.readers.loading import FamilyLike, load_family

Observation = dict[str, Tensor]


class GraphPolicy(MaskableMultiInputActorCriticPolicy):
    """Scores each ad as its weight less its price, and the discard as 0.

    Use it as `MaskablePPO(GraphPolicy, env, policy_kwargs={"instance": instance}, device="cpu")`.
    `load_agent` and `for_instance` move it to another graph. Its `predict` applies the
    observation's mask, even without `action_masks`.

    Args:
        observation_space: The env's.
        *args: As for any Stable-Baselines3 policy.
        instance: The env's instance.
        version: The model format whose network to use. Saved policies find their own.
        **kwargs: As for any Stable-Baselines3 policy.
    """

    heads: Any

    def __init__(
        self,
        observation_space: Any,
        *args: Any,
        instance: FamilyLike,
        version: int = 2,
        **kwargs: Any,
    ) -> None:
        if isinstance(instance, str | os.PathLike):
            # A zip holds `policy_kwargs` as the user gave them, and a file may move or change. It
            # also holds the space, so the graph is kept there.
            graphs, source = vars(observation_space).setdefault("_graphs", {}), os.fspath(instance)
            if source not in graphs:
                graphs[source] = load_family(source).members
            instance = graphs[source]
        self.family, self.version = load_family(instance), version
        self.instance = self.family[0]
        super().__init__(observation_space, *args, **kwargs)
        # The env shows no graph, so only `train`, which adds this key, can tell members apart.
        if len(self.family) > 1 and "member" not in observation_space.spaces:
            raise ValueError('GraphPolicy takes one instance. Use train(family, algorithm="ppo").')

    def _build(self, lr_schedule: Any) -> None:
        heads = _Heads if self.version > 1 else import_module("obm_baselines.legacy").PriceHeads
        self._use(heads(self.family).float())
        self.mlp_extractor = _Split()  # type: ignore[assignment]
        self.action_net = self.value_net = nn.Identity()  # type: ignore[assignment]
        settings: dict[str, Any] = {"lr": lr_schedule(1), **self.optimizer_kwargs}
        self.optimizer = self.optimizer_class(self.parameters(), **settings)

    def _use(self, heads: Any) -> None:
        # The heads give the logits and the value themselves, so SB3's layers only pass them on.
        self.heads = self.features_extractor = heads
        self.pi_features_extractor = self.vf_features_extractor = heads

    def load_state_dict(self, state_dict: Any, *args: Any, **kwargs: Any) -> Any:
        """Load the parameters of either version of the network."""
        if (first := "heads.network.head.bias" in state_dict) != (self.version == 1):
            self.version, rate = 1 if first else 2, self.optimizer.param_groups[0]["lr"]
            self._build(lambda _: rate)
        return super().load_state_dict(state_dict, *args, **kwargs)

    def for_instance(self, instance: FamilyLike) -> "GraphPolicy":
        """The policy for another graph or horizon, whose probabilities it is then told.

        Args:
            instance: One with the same observation space, or a family of such. The policy itself
                then plays the first member, and `evaluate` plays it on all.

        Returns:
            A policy that shares this one's parameters. This one is left as it is.
        """
        twin, heads = copy.copy(self), copy.copy(self.heads)
        twin._modules = dict(self._modules)
        twin.family = load_family(instance)
        twin.instance = twin.family[0]
        heads.set_graphs(as_family(twin.instance))
        twin._use(heads)
        return twin

    def get_distribution(self, obs: Any, action_masks: Any = None) -> Any:
        """The actions' chances, among those that both `obs` and `action_masks` offer."""
        offered = obs["action_mask"].numpy() != 0
        if action_masks is not None:
            offered &= np.asarray(action_masks, bool).reshape(offered.shape)
        return super().get_distribution(obs, offered)

    def _get_constructor_parameters(self) -> dict[str, Any]:
        return {**super()._get_constructor_parameters(), "instance": self.instance}


class _Heads(nn.Module):
    """The actor and the critic, which share a network that prices the ads."""

    network_class: Any = MarketNetwork
    strength: float | None = None  # of `corrected_demand`, which `train` may set

    def __init__(self, family: Family) -> None:
        super().__init__()
        self.network = self.network_class()
        self.worth = nn.Linear(self.network.shape["width"], 1)  # the critic's layer
        self.sharpness = nn.Parameter(torch.tensor(2.5))  # the log of an inverse temperature
        self.reward_scale = 1.0  # what the env's rewards are multiplied by
        self.set_graphs(family)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)  # earlier releases' pickles hold the graphs in other forms
        self.set_graphs(state.get("family") or as_family(state["graph"].instance))

    def set_graphs(self, family: Family) -> None:
        self.family, self.edges = family, [edges_of(member) for member in family]
        self.units = np.array([each.edge_weights.mean() if each.n_edges else 1 for each in family])

    def forward(self, observation: Observation) -> Tensor:
        """(batch, m + 2): the actions' logits, then the state's value."""
        shown, family = {key: value.numpy() for key, value in observation.items()}, self.family
        exact = shown["time_left"][:, 0].astype(float) * family.horizon
        if (abs(exact - np.rint(exact)) > 1e-6 * exact).any():
            raise ValueError(
                f"GraphPolicy was made for a horizon of {family.horizon:,}, and these observations "
                "have another or are normalised. Give it the env's own instance, and raw "
                "observations."
            )
        # The network sees the arrivals after the one in hand. SB3 hands its type over one-hot.
        shown["step"] = family.horizon + 1 - np.rint(exact).astype(np.int64).clip(1)
        shown["impression"] = types = shown["impression"].reshape(len(exact), -1).argmax(axis=1)
        members = shown.get("member", np.zeros((len(exact), 1)))[:, 0].astype(int)
        weights = family.weights[members * (family.n_impressions + 1) + types].toarray()
        if (shown["action_mask"][:, :-1] > (weights > 0)).any():
            raise ValueError(
                "GraphPolicy was made for another graph than these observations come from. Give it "
                "the env's own instance, or load it with load_agent(path, instance)."
            )
        prices, worth = self.prices_and_worth(shown, members)
        gains = (floats(weights) - prices) / floats(self.units[members, None])
        logits = nn.functional.pad(gains * self.sharpness.exp(), (0, 1))  # the discard gains 0
        value = worth + floats((weights * shown["available"]).max(axis=1) / 2)
        return torch.cat([logits, value[:, None] * self.reward_scale], 1)

    def prices_and_worth(self, shown: dict[str, Any], members: Any) -> tuple[Tensor, Tensor]:
        """The (batch, m) price of matching the arrival to each ad, and what the ads are worth."""
        highest, markets, owners = np.zeros(shown["available"].shape), [], []
        for k in np.unique(members):
            own = np.flatnonzero(members == k)
            market, local, highest[own] = self._member(k, {key: shown[key][own] for key in shown})
            markets.append(market)
            owners.append(own[local])
        market, rows = joined(markets), torch.from_numpy(np.concatenate(owners))
        logits, hidden = self.network(market)[-1]
        shares = logits.new_zeros(highest.shape)
        shares[rows, torch.from_numpy(market.ads)] = logits.sigmoid()
        # The critic: an ad earns a share of its heaviest edge, for each match that has room and
        # demand. Its feature 1 is log(demand / matches left) / 2.
        matches = np.minimum(np.exp(2 * market.ad_features[:, 1]), 1) / market.ad_scales[:, 1]
        worth = self.worth(hidden)[:, 0].sigmoid() * floats(market.heaviest * matches)
        return shares * floats(highest), worth.new_zeros(len(members)).index_add(0, rows, worth)

    def _member(self, k: int, shown: dict[str, np.ndarray]) -> tuple[Any, ...]:
        """For rows of member k: `market_of`, and each ad's highest price by row."""
        instance, edges, steps = self.family[k], self.edges[k], shown["step"]
        left = shown.get("remaining", 1) * edges.problem.supply.stock * shown["available"]
        left = np.rint(left).astype(np.int64)
        demand = corrected_demand(instance.law, shown.get("counts", steps), steps, self.strength)
        (market, owners), highest = market_of(edges, left, steps, demand), np.zeros(left.shape)
        highest[owners, market.ads] = market.heaviest
        if edges.budgets:
            # A float32 share of a budget is inexact, so the mask is left to say which edges fit.
            ample = Turn(instance, shown["impression"], left.astype(np.int8), 1, left + 2**61)
            at = ample.rows, ample.ads
            highest[at] = most_money(edges.problem, ample.edges, left[at], highest[at])
        return market, owners, highest


def floats(values: np.ndarray) -> Tensor:
    return torch.tensor(values, dtype=torch.float32)


class _Split(nn.Module):
    def forward(self, both: Tensor) -> tuple[Tensor, Tensor]:
        return self.forward_actor(both), self.forward_critic(both)

    def forward_actor(self, both: Tensor) -> Tensor:
        return both[:, :-1]

    def forward_critic(self, both: Tensor) -> Tensor:
        return both[:, -1:]
