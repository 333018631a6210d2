"""The rules of `arrivals`, compiled, and the episodes that a sampled figure runs on."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from obm_gym import limits
from obm_gym.compiled import kernel
from obm_gym.errors import whole_number
from obm_gym.instances import arrivals as plain
from obm_gym.instances.instance import Instance

MAX_EPISODES = 10**8
MAX_STEPS = 10**11  # over all the episodes of one call

mix = kernel(plain.mix)
arrival = kernel(plain.arrival)


@kernel
def _fill(keys: np.ndarray, keep: np.ndarray, alias: np.ndarray, out: np.ndarray) -> None:
    for row in range(out.shape[0]):
        for step in range(out.shape[1]):
            out[row, step] = arrival(mix(keys[row], np.uint64(step)), keep, alias)


@dataclass(frozen=True)
class Episodes:
    """Episodes 0 to count - 1 of a seed, or recorded ones."""

    instance: Instance
    count: int
    key: np.uint64
    recorded: np.ndarray | None = None

    @classmethod
    def of(cls, instance: Instance, count: int, seed: int, arrivals: Any = None) -> Episodes:
        recorded = None if arrivals is None else plain.checked_arrivals(instance, arrivals)
        count = whole_number("episodes", count, 1) if recorded is None else len(recorded)
        limits.check_limit("episodes", count, MAX_EPISODES, "Ask for fewer.")
        limits.check_limit("steps", count * instance.horizon, MAX_STEPS, "Ask for fewer episodes.")
        return cls(instance, count, plain.seed_key(seed), recorded)

    def arrivals(self, span: range) -> np.ndarray:
        """The (len(span), T) types that arrive in those episodes."""
        if self.recorded is not None:
            return self.recorded[span.start : span.stop]
        out = np.empty((len(span), self.instance.horizon), np.int64)
        _fill(plain.episode_keys(self.key, span), *plain.alias_table(self.instance), out)
        return out
