"""Instances from which each episode draws one."""

import hashlib
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from obm_gym import limits
from obm_gym.core.instance import EXTENSIONS, Instance
from obm_gym.core.keys import random_bits
from obm_gym.core.problem import Problem, Supply, joined

MAX_MEMBERS = 100_000
_MEMBER_DRAW = np.full(1, 2**62, np.uint64)  # an output of the episode's key that no step uses


class Family(Sequence[Instance]):
    """A sequence of instances of any shapes. `n_impressions`, `n_ads` and `horizon` are the most.

    `load_family` makes one. A list of instances, or a spec such as "random:n=9,p=0.5,seed=0..99",
    is taken wherever a family is.

    Args:
        members: The instances.
        name: What reports call the family.
    """

    single = False  # whether it stands for an instance that was given alone
    padded = False  # whether the members' shapes differ, so that envs pad the smaller ones

    def __init__(self, members: Iterable[Instance], name: str = "") -> None:
        self.members = tuple(members)
        if not self.members:
            raise ValueError("The family is empty. Give at least one instance.")
        limits.check_limit("instances in a family", len(self), MAX_MEMBERS, "Use fewer.")
        shapes = {(each.n_impressions, each.n_ads, each.horizon) for each in self.members}
        self.n_impressions, self.n_ads, self.horizon = map(max, zip(*shapes, strict=True))
        self.padded = len(shapes) > 1
        self.name = name or f"{self.members[0].name} and {len(self) - 1:,} more"
        self.notes = tuple(dict.fromkeys(note for each in self for note in each.notes))
        self.may_idle = any(each.law.may_idle for each in self)
        self.extensions = tuple(x for x in EXTENSIONS if any(x in each.extensions for each in self))

    def __len__(self) -> int:
        return len(self.members)

    def __getitem__(self, position: Any) -> Any:
        return self.members[position]

    def __deepcopy__(self, memo: Any) -> "Family":
        return self

    def __repr__(self) -> str:
        return f"<Family {self.name!r}: {self.describe()}>"

    def describe(self) -> str:
        """The size and kind of the family, in one line."""
        kinds = ["weighted" if any(each.weighted for each in self) else "unweighted"]
        kinds += [f"with {EXTENSIONS[name]}" for name in self.extensions]
        most = "up to " if self.padded else ""
        return (
            f"{len(self):,} instances of {most}{self.n_impressions:,} types and {self.n_ads:,} "
            f"ads, {', '.join(kinds)}, horizon {most}{self.horizon:,}"
        )

    @cached_property
    def fingerprint(self) -> str:
        """A SHA-256 of the members' fingerprints, in order."""
        return hashlib.sha256(",".join(each.fingerprint for each in self).encode()).hexdigest()

    def draw(self, keys: np.ndarray) -> np.ndarray:
        """The position of the member that each episode plays, from the episodes' keys."""
        if len(self) == 1:
            return np.zeros(len(keys), np.int64)
        return (random_bits(keys, _MEMBER_DRAW) % np.uint64(len(self))).astype(np.int64)

    @cached_property
    def problem(self) -> Problem:
        """The members side by side, for code that plays them all at once."""
        return joined([each.problem for each in self])

    @cached_property
    def weights(self) -> sparse.csr_array:
        """The weights, with the rows of `problem`: one for each type of each member."""
        parts = (self.problem.weights, self.problem.ads, self.problem.indptr)
        return sparse.csr_array(parts, (len(self.problem.indptr) - 1, self.n_ads), copy=True)

    @property
    def supply(self) -> Supply | None:
        """None if every member matches each ad once."""
        return self.problem.supply


def as_family(given: Instance | Family) -> Family:
    """A family as it is, and an instance as a family of one."""
    if isinstance(given, Family):
        return given
    family = Family([given], given.name)
    family.single = True
    return family
