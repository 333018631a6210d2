"""What every ceiling reports."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from obm_gym.ceilings.components import heaviest_edges
from obm_gym.instances.arrival_kernels import Episodes

RARE = 10  # arrivals expected in a whole sample


@dataclass(frozen=True, eq=False, kw_only=True)
class Ceiling:
    """An upper bound on every policy's expected reward. One lucky episode may exceed it.

    `kind` is "exact" for the optimum itself, "proven" for a bound that holds with certainty, and
    "sampled" for an estimate of a bound, whose standard error is `stderr` and whose value in each
    episode is in `rewards`.
    """

    value: float
    kind: Literal["exact", "proven", "sampled"]
    stderr: float = 0.0
    rewards: np.ndarray = field(default_factory=lambda: np.empty(0), repr=False)

    @property
    def episodes(self) -> int:
        return len(self.rewards)


def episodes_error(rewards: np.ndarray, source: Episodes) -> float:
    """The standard error of the mean reward, raised to allow for arrivals that are rare.

    A heavy type that the sample may well have missed leaves no trace in its spread.
    """
    error, instance = standard_error(rewards), source.instance
    if source.recorded is not None or len(rewards) < 2:
        return error
    counts, stakes = (
        len(rewards) * instance.horizon * instance.probabilities,
        heaviest_edges(instance),
    )
    rare = np.flatnonzero(counts < RARE)
    rare = rare[np.argsort(-stakes[rare], kind="stable")]
    rare = rare[np.cumsum(counts[rare]) < RARE]  # more of them, together, are no longer rare
    return max(error, float(np.sqrt((counts[rare] * stakes[rare] ** 2).sum())) / len(rewards))


def standard_error(samples: np.ndarray) -> float:
    """The standard error of the mean. NaN for one sample, which says nothing of the spread."""
    return float(samples.std(ddof=1) / np.sqrt(len(samples))) if len(samples) > 1 else np.nan
