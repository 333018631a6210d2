"""An agent's score."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np


@dataclass(frozen=True, eq=False, kw_only=True)
class Evaluation:
    """An agent's expected reward, exact or sampled.

    Attributes:
        stderr: The standard error of `mean`: 0 if exact, NaN for a single episode.
        rewards: Each episode's total. Empty if exact.
        invalid_actions: Masked actions taken: in all episodes, or if exact, expected in one.
        z: For each edge, the chance that the agent matches it: its point in the polytope Q.
    """

    mean: float
    stderr: float
    exact: bool
    invalid_actions: float
    rewards: np.ndarray = field(repr=False)
    z: np.ndarray = field(repr=False)

    @property
    def episodes(self) -> int:
        return len(self.rewards)

    @property
    def z_stderr(self) -> np.ndarray:
        """The standard error of each entry of z."""
        if self.episodes < 2:
            return np.full_like(self.z, self.stderr)
        return np.sqrt(self.z * (1 - self.z) / (self.episodes - 1))
