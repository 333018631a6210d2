"""Specs, such as "random:n=100,p=0.1,seed=0": their generators of graphs, and their settings."""

import inspect
import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from obm_gym import limits
from obm_gym.core.instance import Instance
from obm_gym.errors import one_of, whole_number

Draw = Callable[[int], np.ndarray]  # that many numbers from (0, 1)
# Each turns uniform draws from (0, 1) into rewards.
WEIGHTS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "unit": np.ones_like,
    "uniform": lambda u: u,
    "exponential": lambda u: -np.log(u),
    "pareto": lambda u: u ** (-2 / 3),
}
_COMMON = ("seed", "horizon", "weights", "decimals", "skew", "periods", "capacities", "budgets")
_REAL = ("p", "skew", "radius", "sigma", "noise", "budgets")
_GRAPH, _WEIGHTS, _ARRIVALS, _SUPPLY = range(4)  # streams, so that one setting moves one thing


class Drawn(NamedTuple):
    """A generator's edges, and whatever else of the instance it decides."""

    types: np.ndarray
    ads: np.ndarray
    shape: tuple[int, int]
    weights: np.ndarray | None = None
    arguments: dict[str, Any] | None = None  # of `Instance`


def regular(draw: Draw, n: int, k: int) -> Drawn:
    """Section 5 of the paper: type i has ads i to i + k - 1, modulo n."""
    if k > n:
        raise ValueError(f"A type cannot have {k} of {n} ads. Use n of at least {k}.")
    limits.check_size(n, n, n * k)
    types = np.repeat(np.arange(n), k)
    return Drawn(types, (types + np.tile(np.arange(k), n)) % n, (n, n))


def cycle(draw: Draw, n: int = 10) -> Drawn:
    """One cycle through 2n nodes."""
    return regular(draw, n, 2)


def random(draw: Draw, n: int, p: float, m: int | None = None) -> Drawn:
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
    return Drawn(types, ads, (n, m))


def triangular(draw: Draw, n: int) -> Drawn:
    """Type i has ads 0 to i, so the lowest index is always the worst choice."""
    limits.check_size(n, n, n * (n + 1) // 2)
    types, ads = np.tril_indices(n)
    return Drawn(types, ads, (n, n))


def preferential(draw: Draw, n: int, k: int, m: int | None = None) -> Drawn:
    """Each type in turn picks k ads, each in proportion to 1 + the edges that it has so far."""
    m = m or n
    if k > m:
        raise ValueError(f"A type cannot have {k} of {m} ads. Use m of at least {k}.")
    limits.check_size(n, m, n * k)
    urn = list(range(m))  # each ad once, and once more for each of its edges
    for _ in range(n):
        picks: dict[int, None] = {}
        while len(picks) < k:
            picks.update(dict.fromkeys(urn[int(u * len(urn))] for u in draw(k - len(picks))))
        urn += picks
    return Drawn(np.repeat(np.arange(n), k), np.array(urn[m:]), (n, m))


def geometric(draw: Draw, n: int, radius: float, m: int | None = None) -> Drawn:
    """Points in the unit square. Those within `radius` have an edge of 1 - distance / radius."""
    from scipy.spatial import KDTree  # slow to import

    m = m or n
    if not 0 < radius < np.inf:
        raise ValueError(f"radius is a distance in the unit square, above 0, not {radius}.")
    limits.check_size(n, m)
    limits.check_size(n_edges=n * m * min(1, np.pi * min(radius, 1) ** 2))
    types, ads = (KDTree(draw(2 * size).reshape(size, 2)) for size in (n, m))
    near = np.sort(types.sparse_distance_matrix(ads, radius, output_type="ndarray"))
    return Drawn(near["i"], near["j"], (n, m), portable(1 - near["v"] / radius))


def product(
    draw: Draw,
    n: int,
    m: int | None = None,
    sigma: float = 0.6,
    noise: float = 0,
    p: float = 1,
    markets: int = 1,
) -> Drawn:
    """A type's quality times an ad's bid, both lognormal, times each edge's lognormal noise.

    The types and the ads are dealt into `markets`, and an edge stays within one.
    """
    m = m or n
    if not (0 <= sigma <= 5 and 0 <= noise <= 5):
        raise ValueError(f"sigma and noise are from 0 to 5, not {sigma} and {noise}.")
    if m % markets:
        raise ValueError(f"{m} ads cannot be dealt evenly into {markets} markets.")
    limits.check_size(n, m)
    quality, bids = _lognormal(draw, n, sigma), _lognormal(draw, m, sigma)
    types, ads, *_ = random(draw, n, p, m // markets)
    ads = ads * markets + types % markets
    # The product of two float32 numbers is exact in float64.
    weights = quality[types] * bids[ads] * _lognormal(draw, len(ads), noise)
    return Drawn(types, ads, (n, m), weights)


def magnolia(draw: Draw, n: int, m: int | None = None, p: float = 0.5) -> Drawn:
    """Of Hayderi, Saberi, Vitercik and Wikum: type t may come only at step t."""
    edges = random(draw, n, p, m)
    weights, chances = portable(draw(len(edges.types))), portable(draw(n))
    periods = sparse.diags_array(chances, format="csr")
    return edges._replace(weights=weights, arguments={"probabilities": periods})


GENERATORS: dict[str, Callable[..., Drawn]] = {
    build.__name__: build
    for build in (cycle, regular, random, triangular, preferential, geometric, product, magnolia)
}


def portable(values: np.ndarray) -> np.ndarray:
    """`values` less the last bits, in which log and pow differ between processors."""
    return values.astype(np.float32).astype(np.float64)


def _lognormal(draw: Draw, size: int, sigma: float) -> np.ndarray:
    normal = np.sqrt(-2 * np.log(draw(size))) * np.cos(2 * np.pi * draw(size))
    return portable(np.exp(sigma * normal))


def generate(spec: str, generators: Mapping[str, Callable[..., Drawn]]) -> Instance:
    """Build the instance that `spec` names."""
    kind, _, settings = spec.partition(":")
    build = generators[one_of("instance family", kind.strip(), generators)]
    parameters = list(inspect.signature(build).parameters.values())[1:]
    values = _parse(settings, [p.name for p in parameters] + list(_COMMON))
    for parameter in parameters:
        if parameter.default is parameter.empty and parameter.name not in values:
            raise ValueError(f"The spec {spec!r} lacks a value: add {parameter.name}=...")
    common = {key: values.pop(key) for key in _COMMON if key in values}
    seed, horizon, skew = common.get("seed", 0), common.get("horizon"), common.get("skew", 0.0)
    limits.check_limit("steps in the horizon", horizon or 0, limits.MAX_HORIZON, "Shorten it.")
    if not 0 <= skew <= 100:
        raise ValueError(f"skew is a Zipf exponent from 0 (uniform) to 100, not {skew}.")

    types, ads, (n, m), weights, own = build(_uniforms(seed, _GRAPH), **values)
    arguments = dict(own or {})
    if weights is None or "weights" in common:
        weigh = WEIGHTS[common.get("weights", "unit")]
        weights = portable(weigh(_uniforms(seed, _WEIGHTS)(len(types))))
    if "decimals" in common:
        scale = 10.0 ** min(common["decimals"], 30)
        weights = np.maximum(np.rint(weights * scale), 1) / scale
    if skew or "periods" in common:
        draw = _uniforms(seed, _ARRIVALS)
        arguments["probabilities"] = _probabilities(draw, n, skew, common.get("periods"))
        horizon = horizon or max(n, common.get("periods", 0))
    if stocks := [key for key in ("capacities", "budgets") if key in common]:
        arguments |= {"capacities": None, "budgets": None}
        arguments |= {key: _stocks(_uniforms(seed, _SUPPLY)(m), *common[key]) for key in stocks}
    matrix = sparse.coo_array((weights, (types, ads)), shape=(n, m))
    return Instance(matrix, horizon, **arguments, name=spec)


def _probabilities(draw: Draw, n: int, skew: float, periods: int | None) -> np.ndarray:
    """Zipf's law in a random order for each period, or with no skew, any shares equally likely."""
    limits.check_limit("probabilities", n * (periods or 1), limits.MAX_EDGES, "Use fewer periods.")
    uniforms = draw(n * (periods or 1)).reshape(-1, n)
    ranks = np.argsort(uniforms, kind="stable") + 1.0
    shares = portable(ranks**-skew if skew else -np.log(uniforms))
    return shares / shares.sum(axis=1, keepdims=True) if periods else shares[0] / shares[0].sum()


def _stocks(uniforms: np.ndarray, low: Any, high: Any) -> np.ndarray:
    """Whole numbers from `low` to `high`, or for money, hundredths."""
    if isinstance(low, int):
        return np.minimum(np.floor(low + uniforms * (high + 1 - low)), float(high))
    return np.clip(np.round(low + uniforms * (high - low), 2), low, high)


def _uniforms(seed: int, stream: int) -> Draw:
    # Raw bits, since NumPy keeps those stable across versions but not its distributions.
    bits = np.random.PCG64([stream, seed, 1])
    return lambda size: ((bits.random_raw(size) >> np.uint64(12)) + 0.5) * 2.0**-52


def settings_of(text: str, keys: Iterable[str]) -> dict[str, str]:
    """The "key=value,key=value" after a spec's colon, with each of `keys` at most once."""
    found: dict[str, str] = {}
    for setting in filter(str.strip, text.split(",")):
        key, _, value = (part.strip() for part in setting.partition("="))
        if one_of("spec setting", key, keys) in found:
            raise ValueError(f"The spec sets {key} twice. Keep one.")
        found[key] = value
    return found


def _parse(settings: str, keys: list[str]) -> dict[str, Any]:
    values: dict[str, Any] = {}
    for key, text in settings_of(settings, keys).items():
        if key == "file":
            values[key] = text
        elif key == "weights":
            values[key] = one_of("kind of weights", text, WEIGHTS)
        elif key in ("capacities", "budgets"):
            ends = [_number(key, end) for end in text.split("..", 1)]
            if not 0 <= ends[0] <= ends[-1] < math.inf:
                raise ValueError(
                    f"In a spec, {key} is a number or a range like 1..4, not {text!r}."
                )
            values[key] = ends[0], ends[-1]
        elif key == "seed" and ".." in text:
            raise ValueError(
                f"seed={text} names a family of instances, and this takes one. Give one seed, or "
                "use load_family."
            )
        else:
            values[key] = _number(key, text)
    return values


def _number(key: str, text: str) -> float:
    try:
        number = float(text) if key in _REAL else int(text)
    except ValueError:
        kind = "a number" if key in _REAL else "a whole number"
        raise ValueError(f"In a spec, {key} must be {kind}, not {text!r}.") from None
    least = 0 if key in ("seed", "decimals", "capacities") else 1
    return number if key in _REAL else whole_number(key, number, least)
