"""Generated instances, named by specs such as "random:n=100,p=0.1,seed=0"."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from obm_gym import limits
from obm_gym.errors import one_of, whole_number
from obm_gym.instances.instance import Instance

# Edges as (types, ads), and the shape.
Graph = tuple[np.ndarray, np.ndarray, tuple[int, int]]
Draw = Callable[[int], np.ndarray]


def _regular(draw: Draw, n: int, k: int) -> Graph:
    """Section 5 of the paper: type i has ads i to i + k - 1, modulo n."""
    if k > n:
        raise ValueError(f"A type cannot have {k} of {n} ads. Use n of at least {k}.")
    limits.check_size(n, n, n * k)
    types = np.repeat(np.arange(n), k)
    return types, (types + np.tile(np.arange(k), n)) % n, (n, n)


def _cycle(draw: Draw, n: int = 10) -> Graph:
    """One cycle through 2n nodes."""
    return _regular(draw, n, 2)


def _random(draw: Draw, n: int, p: float, m: int | None = None) -> Graph:
    """Each edge is present, independently, with chance p."""
    m = m or n
    if not 0 <= p <= 1:
        raise ValueError(f"p is the chance of each edge, from 0 to 1, not {p}.")
    limits.check_size(n, m)
    limits.check_size(n_edges=n * m * p)
    # Geometric gaps between edges keep the work proportional to the edges, not to n * m.
    chunks, last = [np.empty(0)], -1.0
    while p > 0 and last < n * m:
        with np.errstate(divide="ignore", over="ignore"):
            gaps = np.floor(np.log(draw(4096)) / np.log1p(-p)) + 1
        cells = last + np.cumsum(np.minimum(gaps, n * m + 1))
        chunks.append(cells[cells < n * m])
        last = cells[-1]
    types, ads = np.divmod(np.concatenate(chunks).astype(np.int64), m)
    return types, ads, (n, m)


def _triangular(draw: Draw, n: int) -> Graph:
    """Type i has ads 0 to i, so the lowest index is always the worst choice."""
    limits.check_size(n, n, n * (n + 1) // 2)
    types, ads = np.tril_indices(n)
    return types, ads, (n, n)


FAMILIES: dict[str, Callable[..., Graph]] = {
    "cycle": _cycle,
    "regular": _regular,
    "random": _random,
    "triangular": _triangular,
}
# Each turns uniform draws from (0, 1) into rewards.
WEIGHTS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "unit": np.ones_like,
    "uniform": lambda u: u,
    "exponential": lambda u: -np.log(u),
    "pareto": lambda u: u ** (-2 / 3),
}
_COMMON = ("seed", "horizon", "weights", "skew")


def generate(spec: str) -> Instance:
    """Build the instance that `spec` names."""
    family, _, settings = spec.partition(":")
    build = FAMILIES[one_of("instance family", family.strip(), FAMILIES)]
    parameters = list(inspect.signature(build).parameters.values())[1:]
    values = _parse(settings, [p.name for p in parameters] + list(_COMMON))
    for parameter in parameters:
        if parameter.default is parameter.empty and parameter.name not in values:
            raise ValueError(f"The spec {spec!r} lacks a value: add {parameter.name}=...")
    seed, horizon = values.pop("seed", 0), values.pop("horizon", None)
    weigh, skew = WEIGHTS[values.pop("weights", "unit")], values.pop("skew", 0.0)
    limits.check_limit("steps in the horizon", horizon or 0, limits.MAX_HORIZON, "Shorten it.")
    if not 0 <= skew <= 100:
        raise ValueError(f"skew is a Zipf exponent from 0 (uniform) to 100, not {skew}.")

    types, ads, shape = build(_uniforms(seed, 0), **values)
    rewards = weigh(_uniforms(seed, 1)(len(types)))
    probabilities = None
    if skew:
        ranks = np.argsort(_uniforms(seed, 2)(shape[0]), kind="stable") + 1.0
        probabilities = _portable(ranks**-skew)
        probabilities /= probabilities.sum()
    matrix = sparse.coo_array((_portable(rewards), (types, ads)), shape=shape)
    return Instance(matrix, horizon, probabilities, name=spec)


def _portable(values: np.ndarray) -> np.ndarray:
    # log and pow differ in the last bit between processors, and fingerprints must not.
    return values.astype(np.float32).astype(np.float64)


def _uniforms(seed: int, stream: int) -> Draw:
    # Raw bits, since NumPy keeps those stable across versions but not its distributions.
    bits = np.random.PCG64([stream, seed, 1])
    return lambda size: ((bits.random_raw(size) >> np.uint64(12)) + 0.5) * 2.0**-52


def _parse(settings: str, keys: list[str]) -> dict[str, Any]:
    values: dict[str, Any] = {}
    for setting in filter(str.strip, settings.split(",")):
        key, _, text = (part.strip() for part in setting.partition("="))
        if one_of("spec setting", key, keys) in values:
            raise ValueError(f"The spec sets {key} twice. Keep one.")
        if key == "weights":
            values[key] = one_of("kind of weights", text, WEIGHTS)
            continue
        real = key in ("p", "skew")
        try:
            number = float(text) if real else int(text)
        except ValueError:
            kind = "a number" if real else "a whole number"
            raise ValueError(f"In a spec, {key} must be {kind}, not {text!r}.") from None
        values[key] = number if real else whole_number(key, number, 0 if key == "seed" else 1)
    return values
