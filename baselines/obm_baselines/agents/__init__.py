"""The baseline agents, by name."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

from obm_baselines.agents.dual_prices import DualPriceAgent
from obm_baselines.agents.dynamic import DynamicAgent
from obm_baselines.agents.offline_guided import PoissonOCS, RegularizedGreedy, Swor
from obm_baselines.agents.ranking import Ranking
from obm_baselines.agents.scarcity import Scarcity
from obm_baselines.agents.simple import Greedy, MinDegree, Random
from obm_baselines.agents.suggested import SingleMatching, TwoMatching
from obm_gym import Agent
from obm_gym.support import InstanceLike, OptimalAgent, one_of

_LP, _SAMPLED = ("budget", "time_limit"), ("episodes", "ties")
# Each agent's class, and the options that it takes.
_AGENTS: dict[str, tuple[Callable[..., Agent], tuple[str, ...]]] = {
    "random": (Random, ()),
    "greedy": (Greedy, ()),
    "ranking": (Ranking, ()),
    "matching": (SingleMatching, ()),
    "two-matching": (TwoMatching, ()),
    "cover": (partial(DualPriceAgent, cuts=()), _LP),
    "probability": (partial(DualPriceAgent, cuts=("edge",)), _LP),
    "right-star": (partial(DualPriceAgent, cuts=("right-star",)), _LP),
    "left-star": (partial(DualPriceAgent, cuts=("left-star",)), _LP),
    "subgraph": (partial(DualPriceAgent, cuts=("subgraph",)), _LP),
    "min-degree": (MinDegree, ()),
    "swor": (Swor, _SAMPLED),
    "poisson-ocs": (PoissonOCS, _SAMPLED),
    "regularized-greedy": (RegularizedGreedy, _SAMPLED),
    "dynamic": (DynamicAgent, ("iterations",)),
    "scarcity": (Scarcity, ()),
    "optimal": (OptimalAgent, ()),
}
AGENT_NAMES = tuple(_AGENTS)


def make_agent(name: str, instance: InstanceLike, seed: int = 0, **options: Any) -> Any:
    """The baseline called `name`, an `obm_gym.Agent`, ready to play `instance`.

    `seed` drives the agent's own chance, never the arrivals. `options` go to the ceiling that the
    agent is built from: `budget` and `time_limit` for the LP's agents, `iterations` for
    "dynamic", and `episodes` and `ties` for "swor", "poisson-ocs" and "regularized-greedy".
    """
    make, known = _AGENTS[one_of("agent", name, _AGENTS)]
    if unknown := sorted(set(options) - set(known)):
        takes = f"Its options are {' and '.join(known)}." if known else "It takes none."
        raise ValueError(f"The agent {name!r} has no option {unknown[0]!r}. {takes}")
    return make(instance, seed, **options)
