"""A batch of decisions, as agents and value functions see it."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from obm_gym.instances.graph_kernels import free_edges
from obm_gym.instances.instance import Instance


class Turn:
    """One arrival in each of several episodes, all with the same time left.

    The *options* are the edges from each row's arrival to its free ads, by row and then by ad.

    Attributes:
        impressions: (batch,) the types in hand.
        available: (batch, m) int8, the free ads. Do not write to it.
        steps_left: t, which counts the arrival in hand, so t - 1 draws are to come.
        rows, edges, ads, weights: (options,) each option's row, edge number, ad and reward.
        offsets: (batch + 1,) row r owns options `offsets[r]` to `offsets[r + 1] - 1`.
        noise: (batch,) uint64, fresh random bits for an agent that is not deterministic.
        memory: (batch, ...) what the agent's `begin` returned for these episodes.
        tallies: (batch, k) `available @ agent.tally`, if the agent has one.
    """

    noise: np.ndarray
    memory: Any = None
    tallies: np.ndarray

    def __init__(
        self, instance: Instance, impressions: np.ndarray, available: np.ndarray, steps_left: int
    ) -> None:
        self.instance = instance
        self.impressions, self.available, self.steps_left = impressions, available, steps_left
        self.offsets, self.rows, self.edges = free_edges(
            instance.indptr, instance.edge_ads, impressions, available
        )
        self.ads = instance.edge_ads[self.edges]

    @property
    def weights(self) -> np.ndarray:
        return self.instance.edge_weights[self.edges]

    def __len__(self) -> int:
        return len(self.impressions)

    def observations(self) -> dict[str, np.ndarray]:
        """The turn as a batch of the env's observations, in fresh arrays."""
        mask = np.zeros((len(self), self.instance.n_ads + 1), np.int8)
        mask[self.rows, self.ads] = mask[:, -1] = 1
        time_left = self.steps_left / self.instance.horizon
        return {
            "impression": self.impressions.copy(),
            "available": self.available.copy(),
            "action_mask": mask,
            "time_left": np.full((len(self), 1), time_left, np.float32),
        }


def read_observation(
    instance: Instance, observation: Mapping[str, Any]
) -> tuple[np.ndarray, np.ndarray, np.ndarray, bool]:
    """One observation or a batch as (impressions, available, steps left, whether it was one)."""
    try:
        impressions, available, time_left = (
            np.asarray(observation[key]) for key in ("impression", "available", "time_left")
        )
    except (KeyError, TypeError, IndexError):
        raise ValueError(
            "An observation is the env's dictionary, with impression, available and time_left."
        ) from None
    single, n, m = available.ndim == 1, instance.n_impressions, instance.n_ads
    available = np.atleast_2d(available)
    if available.shape != (impressions.size, m) or time_left.size != impressions.size:
        raise ValueError(
            f"The observation does not fit an instance with {m} ads: available has shape "
            f"{available.shape}, for {impressions.size} arrivals. Use the env's own instance."
        )
    impressions = impressions.astype(np.int64).ravel()
    if not ((impressions >= 0) & (impressions < n)).all():
        raise ValueError(f"The observation's impression must be from 0 to {n - 1}.")
    exact = time_left.astype(np.float64).ravel() * instance.horizon
    steps = np.rint(exact)
    if not ((abs(exact - steps) <= 1e-6 * exact) & (steps <= instance.horizon)).all():
        raise ValueError(
            f"The observation's time_left is not t / {instance.horizon} for any step t. "
            "Use the env's own instance, horizon included."
        )
    return impressions, (available != 0).astype(np.int8, order="C"), steps.astype(np.int64), single
