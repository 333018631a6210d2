"""What every ceiling's function shares: its check of support, and its mean over a family."""

import inspect
from collections.abc import Callable, Collection
from dataclasses import replace
from functools import wraps
from typing import Any, Protocol, TypeVar, overload

import numpy as np

from obm_gym import limits
from obm_gym.core import Episodes, Family, Instance, Sequences, arrivals_for, as_family, require
from obm_gym.core.arrivals import Arrivals, Independent, Recorded
from obm_gym.errors import UnsupportedError
from obm_gym.intervals import Ceiling, mean_of, sampled
from obm_gym.progress import map_members
from obm_gym.readers.loading import load_instance_or_family

Bound = TypeVar("Bound", covariant=True)
MAX_SECONDS = 1800  # of one core, estimated from the size, for one call
PROBED = 8  # members of a family whose cost stands for all


class CeilingFunction(Protocol[Bound]):
    """An `Instance` gets the method's own result. Anything else may be a family, which does not."""

    supports: tuple[str, ...]

    @overload
    def __call__(self, instance: Instance, *arguments: Any, **options: Any) -> Bound: ...
    @overload
    def __call__(self, instance: Any, *arguments: Any, **options: Any) -> Ceiling: ...


def ceiling(
    what: str,
    supports: Collection[str],
    cost: Callable[..., float] | None = None,
    hidden: Callable[[Arrivals], Ceiling] | None = None,
) -> Callable[[Callable[..., Bound]], CeilingFunction[Bound]]:
    """Make a function of one `Instance` take specs, files, families and `arrivals=`.

    Under independent arrivals, any ceiling is that of the instance with the true probabilities.
    Other processes are refused, unless the function plays episodes or has `hidden`.

    Args:
        what: What messages call it, such as "The group bound".
        supports: The extensions with which it is valid. Any other is refused.
        cost: Roughly its core-seconds, from an instance and those of the function's arguments that
            `cost` names too. A family whose total is above `MAX_SECONDS` is refused.
        hidden: The ceiling under a process that has a hidden state.
    """

    def decorate(function: Callable[..., Any]) -> Any:
        @wraps(function)
        def checked(instance: Any, *arguments: Any, **options: Any) -> Any:
            given = load_instance_or_family(instance)
            require(given, what, supports)
            arrivals = None if plays_episodes(function) else options.pop("arrivals", None)
            if arrivals is not None:
                source = arrivals_for(as_family(given), arrivals)
                if hidden and not isinstance(source, Independent):
                    return hidden(source)
                found = checked(true_instances(source, what), *arguments, **options)
                return replace(found, arrivals=source.name)
            if not isinstance(given, Family):
                return function(given, *arguments, **options)
            bound = inspect.signature(function).bind(given, *arguments, **options)
            bound.apply_defaults()
            options = dict(list(bound.arguments.items())[1:])
            if cost:
                _check_total(what, cost, given, options)
            return over_members(function, given, **options)

        checked.supports = tuple(supports)  # type: ignore[attr-defined]
        declared = function.__annotations__
        checked.__annotations__ = declared | {"return": declared["return"] | Ceiling}
        return checked

    return decorate


def plays_episodes(function: Callable[..., Any]) -> bool:
    """Whether a ceiling is a mean over the env's own episodes, and so valid for any arrivals."""
    return {"episodes", "arrivals"} <= inspect.signature(function).parameters.keys()


def true_instances(source: Arrivals, what: str) -> Instance | Family:
    """The instance or family whose forecast is right, if the steps are independent."""
    if not isinstance(source, Independent):
        raise UnsupportedError(
            f"{what} is valid only for independent arrivals, not {source.name}. offline_bound "
            "takes any, and optimum takes shuffled, sorted and Markov ones."
        )
    return source.truths[0] if source.family.single else Family(source.truths, source.family.name)


def _check_total(what: str, cost: Callable[..., float], family: Family, options: Any) -> None:
    named = inspect.signature(cost).parameters
    own = {name: value for name, value in options.items() if name in named and value is not None}
    if "arrivals" in own:  # they may fit the family and not each member
        own = {"episodes": Episodes.of(family, own.get("episodes"), 0, own["arrivals"]).count}
    probed = family[:: -(-len(family) // PROBED)]
    mean = float(np.mean([cost(member, **own) for member in probed]))
    # The members share out the episodes of a ceiling that plays the env's.
    total = mean if "arrivals" in options else mean * len(family)
    work = f"core-seconds for {what[0].lower()}{what[1:]} of {len(family):,} instances"
    limits.check_limit(work, total, MAX_SECONDS, "Use fewer instances, or a quicker ceiling.")


def over_members(function: Callable[..., Ceiling], family: Family, **options: Any) -> Ceiling:
    """The members' mean. A ceiling that takes `episodes` and `arrivals` gets those of the env."""
    if not plays_episodes(function):

        def bare(member: Any) -> Ceiling:  # without its tables, which may be large
            found = function(member, **options)
            kept = {name: getattr(found, name) for name in ("value", "kind", "rewards", "stake")}
            return Ceiling(**kept)

        return Ceiling(**mean_of(map_members(bare, family)))
    count, seed = options.pop("episodes", None), options.pop("seed", 0)
    episodes = Episodes.of(family, count, seed, options.pop("arrivals", None))
    rewards = np.empty(episodes.count)

    def solve(part: Episodes) -> None:
        alone, (types, lengths) = as_family(part.instance), part.draw()
        own = Recorded(alone, Sequences(np.minimum(types, alone.n_impressions), lengths))
        found = function(part.instance, episodes=part.count, arrivals=own, **options)
        rewards[part.numbers] = found.rewards

    map_members(solve, episodes.split())
    return Ceiling(**sampled(rewards, episodes))
