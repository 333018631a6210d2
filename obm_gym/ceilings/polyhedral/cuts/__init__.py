"""The families of valid inequalities, and how each is separated."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from functools import partial

import numpy as np

from obm_gym.ceilings.polyhedral.cuts.base import Cut
from obm_gym.ceilings.polyhedral.cuts.stars import edge_cuts, star_cuts
from obm_gym.errors import one_of
from obm_gym.instances.instance import Instance

FAMILIES = ("edge", "right-star", "left-star", "subgraph")  # (6) to (9)
# The families with a quick and exact separation. (9) has its own search, in `subgraph`.
SEPARATORS: dict[str, Callable[[Instance, np.ndarray, float], list[Cut]]] = {
    "edge": edge_cuts,
    "right-star": partial(star_cuts, "right-star"),
    "left-star": partial(star_cuts, "left-star"),
}


def checked_families(cuts: Iterable[str] | str | None) -> tuple[str, ...]:
    """The named families, once each and in the paper's order."""
    names = [cuts] if isinstance(cuts, str) else list(cuts or ())
    chosen = {one_of("cut", name, FAMILIES) for name in names}
    return tuple(name for name in FAMILIES if name in chosen)
