"""The episodes that a sampled figure runs on."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from obm_gym import limits
from obm_gym.core.arrivals import Arrivals, Recorded
from obm_gym.core.family import Family, as_family
from obm_gym.core.instance import Instance
from obm_gym.core.keys import episode_keys, seed_key
from obm_gym.core.processes import arrivals_for
from obm_gym.core.sequences import Sequences
from obm_gym.errors import whole_number

USUAL_EPISODES = 10_000
MAX_EPISODES = 10**8
MAX_STEPS = 10**11  # over all the episodes of one call


@dataclass(frozen=True, eq=False)
class Episodes:
    """Some of the episodes that an env plays after `reset(seed=...)`.

    Attributes:
        source: Where their types come from.
        key: The seed's.
        numbers: How many resets after the seeded one each begins.
        members: The position in the family of the instance that each plays.
    """

    source: Arrivals
    key: np.uint64
    numbers: np.ndarray
    members: np.ndarray

    @classmethod
    def of(
        cls,
        instance: Instance | Family,
        count: int | None,
        seed: int,
        arrivals: Any = None,
        usual: int = USUAL_EPISODES,
    ) -> "Episodes":
        """The first `count`. By default, each recorded episode once, or else `usual`."""
        family = as_family(instance)
        source = arrivals_for(family, arrivals)
        if count is None:
            count = len(source.records.lengths) if isinstance(source, Recorded) else usual
        count = whole_number("episodes", count, 1)
        limits.check_limit("episodes", count, MAX_EPISODES, "Ask for fewer.")
        steps = count * int(source.lengths.max())
        limits.check_limit("steps", steps, MAX_STEPS, "Ask for fewer episodes.")
        key, numbers = seed_key(seed), np.arange(count)
        return cls(source, key, numbers, family.draw(episode_keys(key, numbers)))

    @property
    def family(self) -> Family:
        return self.source.family

    @property
    def count(self) -> int:
        return len(self.numbers)

    @property
    def instance(self) -> Instance:
        """The instance of episodes that all play one."""
        return self.family[self.members[0]]

    def __getitem__(self, places: Any) -> "Episodes":
        if isinstance(places, range):
            places = slice(places.start, places.stop)
        return replace(self, numbers=self.numbers[places], members=self.members[places])

    def split(self) -> "list[Episodes]":
        """The episodes of each member that has any."""
        order = np.argsort(self.members, kind="stable")
        starts = np.flatnonzero(np.diff(self.members[order])) + 1
        return [self[places] for places in np.split(order, starts)]

    def keys(self) -> np.ndarray:
        """Each episode's key."""
        return episode_keys(self.key, self.numbers)

    def draw(self) -> Sequences:
        """What arrives in each."""
        return self.source.draw(self.numbers, self.keys(), self.members)

    def arrivals(self, span: range) -> np.ndarray:
        """The types that arrive in a span of one instance's episodes, with n for no arrival."""
        return np.minimum(self[span].draw().types, self.instance.n_impressions)
