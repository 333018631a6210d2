"""Every ceiling that a leaderboard can show. To add one, add its record to `CEILINGS`."""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import partial
from typing import Any

from obm_gym.ceilings.exact.hidden import hidden_cost
from obm_gym.ceilings.exact.optimum import optimum, optimum_cost
from obm_gym.ceilings.hindsight.offline import offline_bound, offline_cost
from obm_gym.ceilings.hindsight.penalty import penalty_bound, penalty_cost, penalty_options
from obm_gym.ceilings.lagrangian.dynamic import dynamic_bound, dynamic_cost
from obm_gym.ceilings.lagrangian.groups import group_bound, group_cost, group_options
from obm_gym.ceilings.polyhedral.cuts.base import SUPPORTS
from obm_gym.ceilings.polyhedral.lp import lp_bound, lp_cost
from obm_gym.core import Instance
from obm_gym.core.arrivals import Arrivals, Independent, Orders, Regimes
from obm_gym.registry import Method, Registry

PAPER = "Torrico, Ahmed and Toriello"
# The kinds of cut that each LP adds to the fluid LP, the paper's (5). The weakest LP is first.
LP_CUTS = {
    "lp": (),
    "edge": ("edge",),
    "right-star": ("right-star",),
    "left-star": ("left-star",),
    "stars": ("right-star", "left-star"),
    "subgraph": ("subgraph",),
}


@dataclass(frozen=True)
class CeilingMethod(Method):
    """A ceiling's record.

    Attributes:
        fit: The options with which it takes about that many core-seconds, or None if it cannot.
            `cost` takes them too.
        last_resort: Whether to leave it out where the optimum is known.
        hidden_cost: If it is valid for shuffled, sorted and Markov arrivals, its core-seconds
            under them for one member.
    """

    side = "ceiling"

    fit: Callable[[Instance, float], dict[str, Any] | None] = lambda instance, seconds: {}
    last_resort: bool = False
    hidden_cost: Callable[[Arrivals, int], float] | None = None

    def takes(self, source: Arrivals) -> bool:
        """Whether it is valid for those arrivals. Independent ones are just another instance."""
        if "arrivals" in self.options or isinstance(source, Independent):
            return True
        return self.hidden_cost is not None and isinstance(source, Orders | Regimes)


def _record(name: str, function: Any, summary: str, **facts: Any) -> CeilingMethod:
    """The extensions that a function supports are those that its `@ceiling` names."""
    return CeilingMethod(name, function, summary, supports=function.supports, **facts)


def _lp(name: str, summary: str, **facts: Any) -> CeilingMethod:
    cuts = LP_CUTS[name]
    valid = [x for x in lp_bound.supports if all(x in SUPPORTS[cut] for cut in cuts)]
    make, cost = partial(lp_bound, cuts=cuts), partial(lp_cost, cuts=cuts)
    return CeilingMethod(name, make, summary, PAPER, tuple(valid), cost, **facts)


CEILINGS = Registry(
    _record(
        "optimum",
        optimum,
        "exact dynamic program",
        source=PAPER,
        cost=optimum_cost,
        priority=2,
        hidden_cost=hidden_cost,
    ),
    _lp("lp", "the fluid LP, on expected arrivals"),
    _lp("edge", "the fluid LP with cuts by edge (6)"),
    _lp("right-star", "the fluid LP with cuts by ad (7)", priority=3),
    _lp("left-star", "the fluid LP with cuts by type (8)"),
    _lp("stars", "the fluid LP with cuts by ad and by type", priority=6),
    _lp("subgraph", "the fluid LP with cuts by subgraph (9)", priority=5, options=("budget",)),
    _record(
        "offline",
        offline_bound,
        "best matching in hindsight",
        cost=offline_cost,
        priority=0,
        options=("episodes", "seed", "arrivals"),
    ),
    _record(
        "dynamic",
        dynamic_bound,
        "time-indexed LP",
        source="Torrico and Toriello",
        cost=dynamic_cost,
        priority=3,
    ),
    _record(
        "groups",
        group_bound,
        "exact DPs on groups of ads",
        cost=group_cost,
        priority=8,
        fit=group_options,
        last_resort=True,
    ),
    _record(
        "penalty",
        penalty_bound,
        "hindsight, less a penalty for foresight",
        source="after Brown, Smith and Sun, 2010",
        cost=penalty_cost,
        priority=7,
        options=("seed",),
        fit=penalty_options,
        last_resort=True,
    ),
)


def register_ceiling(
    name: str,
    make: Callable[..., Any],
    summary: str = "",
    *,
    supports: Collection[str] = (),
    replace: bool = False,
    **facts: Any,
) -> None:
    """Add your own ceiling to `obm-gym list` and to leaderboards.

    Args:
        name: Letters, digits, - and _.
        make: A function from one instance to a `Ceiling`. Shares and the certified gap rest on it,
            so it must bound every policy's expected reward. If independent arrivals differ from
            the forecast, it gets the instance with the true probabilities. Under any other process
            it is left out.
        summary: What it is, in a phrase.
        supports: Those of "capacities", "budgets" and "periods" with which it is valid. It is
            never called on an instance with any other.
        replace: Whether it may replace a ceiling that was registered under this name before.
        **facts: `source`, whom to credit. `cost`, a function from an instance to roughly the
            core-seconds of `make`. `options=["seed"]`, if `make` takes the leaderboard's seed.
    """
    CEILINGS.add(CeilingMethod(name, make, summary, supports=supports, **facts), replace)
