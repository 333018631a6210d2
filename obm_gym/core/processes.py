"""What users give as `arrivals=`: a process, a spec, rows of types, or a function."""

import inspect
import json
import math
import pkgutil
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import null_space

from obm_gym import storage
from obm_gym.core import arrivals as bound
from obm_gym.core.arrivals import Arrivals, Independent, Orders, Regimes, Shifted, reweighted
from obm_gym.core.checks import checked_probabilities
from obm_gym.core.family import Family
from obm_gym.core.instance import Instance
from obm_gym.core.law import ROUNDING, ArrivalLaw
from obm_gym.core.sequences import checked_rows, checked_sequence, padded
from obm_gym.core.specs import settings_of
from obm_gym.errors import counted, one_of, positive_number

KIND, FORMAT_VERSION = "arrivals", 1


class _Process:
    def __post_init__(self) -> None:
        if hasattr(vars(self).get("probabilities"), "loc"):
            raise ValueError(
                "A process takes probabilities by position, and would ignore their labels. Pass "
                "probabilities[list(instance.impression_labels)].to_numpy()."
            )
        for name, value in vars(self).items():
            # An iterator can be read only once, and a frame would give its columns' names.
            if isinstance(value, Iterator) or hasattr(value, "loc"):
                vars(self)[name] = _plain(value)


@dataclass(frozen=True, eq=False)
class IndependentArrivals(_Process):
    """Independent steps, with other probabilities than the forecast's.

    Args:
        probabilities: (n,), or (K, n) for K periods, as in `Instance`.
    """

    probabilities: Any

    def _bind(self, family: Family) -> tuple[bound.Arrivals, str]:
        truths = [each.replace(probabilities=self.probabilities) for each in family]
        return bound.Independent(family, truths), "independent"


@dataclass(frozen=True, eq=False)
class ShuffledArrivals(_Process):
    """The same types in every episode, in a fresh random order.

    Args:
        types: Numbers or labels, each as often as it comes. There may be more or fewer than T.
    """

    types: Any

    def _bind(self, family: Family) -> tuple[bound.Arrivals, str]:
        order = checked_sequence(family, self.types, range(len(family)), family.may_idle)
        return bound.Orders(family, [order] * len(family), shuffle=True), "shuffled"


@dataclass(frozen=True, eq=False)
class MarkovArrivals(_Process):
    """A hidden regime decides each step's probabilities, and moves after every step.

    Args:
        probabilities: (R, n), a row for each regime.
        transitions: (R, R), the chance that the regime of each row is followed by each column's.
        start: (R,) the chances of the first regime. Default: the stationary law.
    """

    probabilities: Any
    transitions: Any
    start: Any = None

    def _bind(self, family: Family) -> tuple[bound.Arrivals, str]:
        rows = _dense(self.probabilities)
        if rows.ndim != 2 or not len(rows):
            raise ValueError(f"Give each regime a row of probabilities, not shape {rows.shape}.")
        checked_probabilities(rows, family.n_impressions)
        transitions = _chances("transitions", self.transitions, (len(rows), len(rows)))
        if self.start is not None:
            start = _chances("start", self.start, (len(rows),))
        elif (stationary := null_space(transitions.T - np.eye(len(rows)), 1e-12)).shape[1] == 1:
            start = abs(stationary[:, 0]) / abs(stationary).sum()
        else:
            raise ValueError("The transitions have no single stationary law. Give start=.")
        regimes = [checked_probabilities([row], family.n_impressions)[0] for row in rows]
        if len({each.n_impressions for each in family}) > 1:
            raise ValueError("Its members differ in their numbers of types.")
        laws = [[ArrivalLaw(regime, each.horizon) for regime in regimes] for each in family]
        source = bound.Regimes(family, laws, transitions, start)
        return source, f"Markov, with {counted(len(rows), 'regime')}"


@dataclass(frozen=True, eq=False)
class RecordedArrivals(_Process):
    """Each episode plays the next of these sequences, and after the last comes the first again.

    Args:
        rows: Sequences of numbers or labels, of any lengths. Agents are still told T.
    """

    rows: Any

    def _bind(self, family: Family) -> tuple[bound.Arrivals, str]:
        rows = [checked_sequence(family, row, None, family.may_idle) for row in self.rows]
        if not rows:
            raise ValueError("Give at least one sequence.")
        return bound.Recorded(family, padded(family, rows)), "recorded"


PROCESSES: dict[str, Any] = {each.__name__: each for each in _Process.__subclasses__()}


def arrivals_for(family: Family, given: Any = None) -> bound.Arrivals:
    """What `arrivals=` stands for on a family. None is the forecast."""
    if given is None:
        return bound.Independent(family, family.members)
    if isinstance(given, bound.Arrivals):
        return given
    if isinstance(given, Mapping) and "format" in given:
        given = _from_json(given)
    source: bound.Arrivals
    if isinstance(given, str):
        source, name = from_spec(given, family), given
    elif isinstance(given, _Process):
        try:
            source, name = given._bind(family)  # type: ignore[attr-defined]
        except (ValueError, TypeError) as error:
            what = type(given).__name__
            raise ValueError(f"These {what} do not fit {family.name!r}. {error}") from None
    elif callable(given):
        source = bound.Computed(family, given)
        name = f"the function {getattr(given, '__name__', type(given).__name__)}"
    else:
        source = bound.Recorded(family, checked_rows(family, given, None, family.may_idle))
        name = "recorded"
    source.name = name
    return source


def as_json(given: Any) -> Any:
    """`arrivals=` in a form that JSON holds, and that `arrivals_for` takes back."""
    if given is None or isinstance(given, str | Mapping):
        return given
    if type(given).__name__ in PROCESSES:
        settings = {each.name: _plain(getattr(given, each.name)) for each in fields(given)}
        return storage.stamp(KIND, FORMAT_VERSION, {"process": type(given).__name__, **settings})
    if not callable(given):
        return _plain(given)
    name = f"{given.__module__}:{getattr(given, '__qualname__', '<')}"
    if "<" in name:
        raise ValueError(
            "A function of arrivals is stored by its name, and this one has none that can be "
            "imported. Define it at the top level of a module."
        )
    return storage.stamp(KIND, FORMAT_VERSION, {"function": name})


def _from_json(given: Mapping[str, Any]) -> Any:
    stored = storage.parse_stamped(json.dumps(given).encode(), "arrivals", KIND, FORMAT_VERSION)
    try:
        if "function" in stored:
            return pkgutil.resolve_name(stored["function"])
        process = PROCESSES[stored["process"]]
        return process(*(stored[each.name] for each in fields(process)))
    except (KeyError, ImportError, AttributeError) as error:
        raise ValueError(f"The stored arrivals cannot be made again: {error!r}.") from None


def _plain(value: Any) -> Any:
    if value is None or isinstance(value, str | int | float):
        return value
    value = value.toarray() if sparse.issparse(value) else value
    is_array = hasattr(value, "__array__")
    return _plain(np.asarray(value).tolist()) if is_array else [_plain(each) for each in value]


def _dense(values: Any) -> np.ndarray:
    return np.asarray(values.toarray() if sparse.issparse(values) else values, np.float64)


def _chances(what: str, values: Any, shape: tuple[int, ...]) -> np.ndarray:
    if (array := _dense(values)).shape != shape:
        raise ValueError(f"With {shape[0]} regimes, {what} has shape {shape}, not {array.shape}.")
    totals = array.sum(axis=-1, keepdims=True)
    if not ((array >= 0).all() and (abs(totals - 1) <= ROUNDING).all()):
        raise ValueError(f"Each row of {what} must hold chances that sum to 1.")
    return array / totals


def shift(family: Family, sigma: float = 1.0) -> Arrivals:
    """Each episode multiplies every type's probability by its own lognormal, and rescales."""
    if not 0 <= sigma <= 10:
        raise ValueError(f"The shift's sigma must be from 0 to 10, not {sigma}.")
    return Shifted(family, sigma) if sigma else Independent(family, family.members)


def tilt(family: Family, power: float = -2.0) -> Arrivals:
    """The probabilities times each type's heaviest weight to that power, rescaled."""

    def tilted(instance: Instance) -> Instance:
        heaviest = instance.heaviest_edges
        if not (power and instance.n_edges):
            return instance
        # 0 has no negative power, so there a type with no edge counts as the lightest that has one.
        lightest, top = heaviest[heaviest > 0].min(), heaviest.max()
        ratios = heaviest / top if power > 0 else np.maximum(heaviest, lightest) / lightest
        return reweighted(instance, ratios**power)

    return Independent(family, [tilted(each) for each in family])


def volume(family: Family, ratio: float = 0.7) -> Arrivals:
    """That many arrivals for each one forecast. The periods stretch with the episode."""

    def stretched(instance: Instance) -> Instance:
        steps = max(1, math.floor(positive_number("ratio", ratio) * instance.horizon + 0.5))
        if (periods := instance.law.n_periods) <= steps:
            return instance.replace(horizon=steps)
        rows = instance.law.periods[np.arange(steps) * periods // steps]
        return instance.replace(horizon=steps, probabilities=rows)

    return Independent(family, [stretched(each) for each in family])


def bursts(family: Family, length: float = 20.0, regimes: int = 4) -> Arrivals:
    """Equally likely regimes of that mean length, each with its own slice of the forecast."""
    if length < 1 or not 2 <= regimes <= 1000:
        raise ValueError("Bursts need a length of at least 1, and from 2 to 1,000 regimes.")
    transitions = np.full((regimes, regimes), 1 / length / (regimes - 1))
    np.fill_diagonal(transitions, 1 - 1 / length)
    laws = [_slices(each.law, regimes) for each in family]
    return Regimes(family, laws, transitions, np.full(regimes, 1 / regimes))


def _slices(law: ArrivalLaw, count: int) -> list[ArrivalLaw]:
    """Lay each period's probabilities end to end, and cut them into `count` equal parts."""
    rows, slices = law.periods, []
    totals = np.repeat(rows.sum(axis=1), np.diff(rows.indptr))
    ends = np.concatenate([np.cumsum(own) for own in np.split(rows.data, rows.indptr[1:-1])])
    for r in range(count):
        low, high = r * totals / count, (r + 1) * totals / count
        overlap = (np.minimum(ends, high) - np.maximum(ends - rows.data, low)).clip(0)
        part = sparse.csr_array((count * overlap, rows.indices, rows.indptr), rows.shape, copy=True)
        part.eliminate_zeros()
        slices.append(ArrivalLaw(part, law.horizon))
    return slices


def shuffled(family: Family) -> Arrivals:
    """The expected counts, rounded to sum to T, in a random order."""
    return Orders(family, [usual_types(family, each) for each in family], shuffle=True)


def in_order(family: Family, by: str = "weight") -> Arrivals:
    """Those counts, with the lightest types first or with the widest."""
    one_of("order", by, ("weight", "degree"))
    orders = []
    for each in family:
        ranks = np.full(family.n_impressions + 1, np.inf)  # steps with no arrival come last
        keys = each.heaviest_edges if by == "weight" else -np.diff(each.indptr)
        ranks[: len(keys)] = keys
        types = usual_types(family, each)
        orders.append(types[np.argsort(ranks[types], kind="stable")])
    return Orders(family, orders, shuffle=False)


def usual_types(family: Family, instance: Instance) -> np.ndarray:
    """T types, each as often as expected. The largest remainders are rounded up."""
    expected = np.zeros(family.n_impressions + 1)
    expected[: instance.n_impressions] = instance.law.expected()
    expected[-1] = instance.law.idle @ np.diff(instance.law.starts)
    counts = np.floor(expected + 1e-9).astype(np.int64)
    order = np.argsort(np.round(counts - expected, 9), kind="stable")
    counts[order[: instance.horizon - counts.sum()]] += 1
    return np.repeat(np.arange(len(counts)), counts)


SPECS: dict[str, Callable[..., Arrivals]] = {
    "shift": shift,
    "tilt": tilt,
    "volume": volume,
    "bursts": bursts,
    "shuffled": shuffled,
    "sorted": in_order,
}


def from_spec(spec: str, family: Family) -> Arrivals:
    """The arrivals that `spec` names. A setting has the type of its default."""
    kind, _, settings = (part.strip() for part in spec.partition(":"))
    make = SPECS[one_of("spec of arrivals", kind, SPECS)]
    known = dict(list(inspect.signature(make).parameters.items())[1:])
    if settings and not known:
        raise ValueError(f"The arrivals {kind!r} take no settings.")
    values = {}
    for key, text in settings_of(settings, known).items():
        convert = type(known[key].default)
        with suppress(ValueError):
            if convert is str or math.isfinite(convert(text)):
                values[key] = convert(text)
                continue
        wanted = "a whole number" if convert is int else "a finite number"
        raise ValueError(f"In a spec, {key} must be {wanted}, not {text!r}.")
    return make(family, **values)
