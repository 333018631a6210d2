"""The baseline agents, by name. To add one, add its record to `BASELINES`."""

import inspect
from collections.abc import Callable, Collection
from contextlib import suppress
from functools import partial
from typing import Any

from obm_baselines.agents import record, simple
from obm_baselines.agents.adaptive import Adaptive, adaptive_cost
from obm_baselines.agents.dual_prices import DualPriceAgent
from obm_baselines.agents.dynamic import DynamicAgent, dynamic_decision_cost
from obm_baselines.agents.learned.agent import MarketAgent
from obm_baselines.agents.learned.pace import decision_seconds, making_seconds
from obm_baselines.agents.offline_guided import PoissonOCS, RegularizedGreedy, Swor, guided_cost
from obm_baselines.agents.record import HORIZON, NOTHING, PROBABILITIES, Baseline, far_sighted
from obm_baselines.agents.resolve import Resolve, resolve_cost
from obm_baselines.agents.scarcity import Scarcity
from obm_baselines.agents.suggested import SingleMatching, TwoMatching, two_matching_cost
from obm_gym import Agent, Instance
from obm_gym.ceilings.exact.optimum import OptimalAgent, optimum_cost
from obm_gym.ceilings.table import CEILINGS, LP_CUTS, PAPER
from obm_gym.core import Family
from obm_gym.errors import one_of
from obm_gym.policies.adapters import MemberAgents
from obm_gym.readers.loading import FamilyLike, load_instance_or_family
from obm_gym.registry import Registry

_FELDMAN = "Feldman, Mehta, Mirrokni and Muthukrishnan, 2009"
_HUANG = "Huang, Lee, Lu and Shu"
_STOCKS_AND_PERIODS = ("capacities", "budgets", "periods")
_stocked = partial(Baseline, supports=_STOCKS_AND_PERIODS)
_simple = partial(_stocked, knows=NOTHING, priority=1)
_planned = partial(Baseline, supports=("periods",), priority=3)
# These support no extension: their sources state them for steady arrivals, and ads of one use.
_guided = partial(Baseline, cost=guided_cost, priority=5, options=("episodes", "ties"))


def _priced(name: str, make: Any, summary: str, ceiling: str, **facts: Any) -> Baseline:
    """A policy that takes its prices, and so its source, cost and priority, from a ceiling."""
    bound = CEILINGS[ceiling]
    facts |= {"cost": bound.cost, "priority": bound.priority, "ceiling": ceiling}
    return Baseline(name, make, summary, bound.source, **facts)


def _dual(name: str, ceiling: str, equation: int, **facts: Any) -> Baseline:
    make = partial(DualPriceAgent, cuts=LP_CUTS[ceiling])
    summary = f"prices from the ceiling {ceiling}: the paper's ({equation})"
    return _priced(name, make, summary, ceiling, options=("budget", "time_limit"), **facts)


def _one_use(instance: Instance) -> bool:
    """Whether each ad is matched once. A free ad has then spent nothing, and has no discount."""
    return set(instance.extensions) <= {"periods"}


BASELINES = Registry(
    _simple("random", simple.Random, "any legal ad, each equally likely", randomized=True),
    _simple("greedy", simple.Greedy, "the heaviest legal edge", priority=0, strong=True),
    _simple(
        "ranking",
        simple.Ranking,
        "the first legal ad in an order drawn afresh each episode",
        "Karp, Vazirani and Vazirani, 1990",
        priority=0,
        randomized=True,
    ),
    _planned("matching", SingleMatching, "greedy on the edges of one maximum matching", _FELDMAN),
    _planned(
        "two-matching",
        TwoMatching,
        "greedy on the edges of a maximum 2-matching",
        f"after {_FELDMAN}, who send a type's first and second arrivals to fixed edges",
        cost=two_matching_cost,
    ),
    _dual("cover", "lp", 10, supports=_STOCKS_AND_PERIODS),
    _dual("probability", "edge", 11),
    _dual("right-star", "right-star", 12, strong=True),
    _dual("left-star", "left-star", 13, decision_cost=far_sighted),
    _dual("subgraph", "subgraph", 14, decision_cost=far_sighted),
    _simple(
        "min-degree",
        simple.MinDegree,
        "the ad that the fewest arrivals so far could have taken",
        f"as in {_HUANG}",
    ),
    _guided(
        "swor",
        Swor,
        "an ad drawn by how often the offline optimum picks it",
        _HUANG,
        randomized=True,
    ),
    _guided(
        "poisson-ocs",
        PoissonOCS,
        "the same, leaning over time to ads that it picks often",
        "Huang, Shu and Yan, 2022",
        randomized=True,
    ),
    _guided(
        "regularized-greedy",
        RegularizedGreedy,
        "the ad that the offline optimum would miss least",
        _HUANG,
        decision_cost=far_sighted,
    ),
    _priced(
        "dynamic",
        DynamicAgent,
        "prices from the dynamic bound",
        "dynamic",
        supports=_STOCKS_AND_PERIODS,
        options=("iterations",),
        decision_cost=dynamic_decision_cost,
        strong=True,
    ),
    _stocked(
        "scarcity",
        Scarcity,
        "keeps the ads for which other types have few substitutes",
        priority=1,
        decision_cost=far_sighted,
        strong=True,
    ),
    _simple(
        "balance",
        simple.Balance,
        "the ad with the most capacity or money left",
        "Kalyanasundaram and Pruhs, 2000",
        is_greedy=lambda instance: _one_use(instance) and not instance.weighted,
    ),
    _simple(
        "msvv",
        simple.MSVV,
        "the heaviest edge, discounted as its ad runs out",
        "Mehta, Saberi, Vazirani and Vazirani, 2007",
        is_greedy=_one_use,
    ),
    _simple(
        "mirror-descent",
        simple.MirrorDescent,
        "prices that it learns within the episode",
        'after Balseiro, Lu and Mirrokni, "The Best of Many Worlds", who take the best of all ads, '
        "spent ones too, and move every price at the rate s/sqrt(T)",
        knows=HORIZON,
        options=("step_size",),
        is_greedy=_one_use,
    ),
    _stocked(
        "resolve",
        Resolve,
        "follows the fluid LP, solved again for what is left; never discards with budgets",
        'Vera and Banerjee, "The Bayesian Prophet"',
        priority=5,
        options=("patience",),
        decision_cost=resolve_cost,
    ),
    _stocked(
        "learned",
        MarketAgent,
        "prices from the graph network that ships with the package, blended with dynamic's",
        cost=making_seconds,
        priority=2,
        options=("refresh", "blend"),
        decision_cost=decision_seconds,
        strong=True,
    ),
    _stocked(
        "adaptive",
        Adaptive,
        "learned, or another planner, on a forecast that it corrects from what it sees",
        options=("planner", "refresh"),
        decision_cost=adaptive_cost,
    ),
    _stocked(
        "optimal",
        OptimalAgent,
        "the best possible policy",
        PAPER,
        cost=partial(optimum_cost, policy=True),
        priority=2,
        decision_cost=far_sighted,
    ),
)
AGENT_NAMES = tuple(BASELINES.built_in)


def make_agent(name: str, instance: FamilyLike, seed: int = 0, **options: Any) -> Any:
    """Make a baseline. `obm-gym list` describes them all, with their options.

    Args:
        name: One of `AGENT_NAMES`, or a name given to `register_baseline`.
        instance: An instance, a spec, a path, or a family.
        seed: Drives the agent's own chance, never the arrivals.
        **options: The baseline's own, such as `iterations` for "dynamic".

    Returns:
        An `obm_gym.Agent`. For a family, an object that `evaluate` takes, and whose item k is the
        agent of member k.
    """
    baseline = BASELINES.get(name) or BASELINES[one_of("agent", name, BASELINES)]
    if unknown := sorted(set(options) - set(known := baseline.options)):
        takes = f"Its options are {' and '.join(known)}." if known else "It takes none."
        raise ValueError(f"The agent {name!r} has no option {unknown[0]!r}. {takes}")
    problem = load_instance_or_family(instance)
    baseline.check(problem)
    with suppress(TypeError):  # a user's maker need not take a seed
        inspect.signature(baseline.make).bind_partial(seed=seed)
        options["seed"] = seed
    make = partial(_made, baseline, options)
    if isinstance(problem, Family):
        return MemberAgents(make, problem, reads_forecast=baseline.knows == PROBABILITIES)
    return make(problem)


def _made(baseline: Baseline, options: dict[str, Any], instance: Instance) -> Any:
    agent = baseline.make(instance, **options)
    if baseline.name in BASELINES.built_in and not hasattr(agent, "fingerprint"):
        settings = (f"{key}={options[key]}" for key in sorted(options))
        agent.fingerprint = " ".join([baseline.name, *settings])
    return agent


def register_baseline(
    name: str,
    make: Callable[..., Any],
    summary: str = "",
    *,
    supports: Collection[str] = (),
    replace: bool = False,
    **facts: Any,
) -> None:
    """Add your own rule to `make_agent`, `obm-gym list` and leaderboards.

    Args:
        name: Letters, digits, - and _.
        make: A class or a function that makes an agent from an instance. The agent is anything
            that `evaluate` takes. `make` also gets `seed`, if it takes one.
        summary: What it does, in a phrase.
        supports: Those of "capacities", "budgets" and "periods" with which it is valid. It is
            never made for an instance with any other.
        replace: Whether it may replace a baseline that was registered under this name before.
        **facts: `source`, whom to credit. `knows`: "nothing", "horizon", or by default
            "probabilities". `options`, the keyword arguments that `make_agent` may pass on.
            `cost` and `decision_cost`, functions from an instance to roughly the core-seconds of
            `make` and of one decision.
    """
    facts.setdefault("randomized", True)  # for all that we know
    if not (inspect.isclass(make) and issubclass(make, Agent)):
        facts.setdefault("decision_cost", record.one_at_a_time)
    made = Baseline(name, make, summary, supports=supports, **facts)
    one_of("value of knows", made.knows, (NOTHING, HORIZON, PROBABILITIES))
    BASELINES.add(made, replace)
