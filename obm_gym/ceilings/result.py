"""What every ceiling reports."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Literal

import numpy as np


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


def standard_error(samples: np.ndarray) -> float:
    """The standard error of the mean. NaN for one sample, which says nothing of the spread."""
    return float(samples.std(ddof=1) / np.sqrt(len(samples))) if len(samples) > 1 else np.nan
