"""The kinds of the paper's inequalities, and the one form that they all share.

Between some types and some ads, no episode has more matches than those types have arrivals, or
than those ads have uses. The mean of the smaller of the two is the limit: E[min(c, N)], where
N counts the types' arrivals, and is a sum of one binomial for each period.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

import numpy as np
from scipy.special import betainc

from obm_gym.compiled import count_work, kernel
from obm_gym.core import Instance, require
from obm_gym.core.law import ArrivalLaw
from obm_gym.errors import one_of

# (6) to (9), with the extensions that each holds for. A budget does not fix how many matches its
# ad takes, unless they are all of one type.
SUPPORTS = {
    "edge": ("capacities", "budgets", "periods"),
    "right-star": ("capacities", "periods"),
    "left-star": ("capacities", "budgets", "periods"),
    "subgraph": ("capacities", "periods"),
}
KINDS = tuple(SUPPORTS)
TAIL = 1e-18  # chances below this are left out, and smaller ones still if N is seldom above 0


def checked_families(cuts: Iterable[str] | str | None) -> tuple[str, ...]:
    """The named kinds of cut, once each and in the paper's order."""
    names = [cuts] if isinstance(cuts, str) else list(cuts or ())
    chosen = {one_of("cut", name, KINDS) for name in names}
    return tuple(name for name in KINDS if name in chosen)


def check_valid(instance: Instance, kinds: Iterable[str]) -> None:
    """Refuse a kind of cut that does not hold for the instance."""
    for name in kinds:
        require(instance, f"The {name} inequality ({6 + KINDS.index(name)})", SUPPORTS[name])


@dataclass(frozen=True, eq=False)
class Cut:
    """Inequality (9): z summed over the edges from `impressions` to `ads` is at most `limit`.

    (6), (7) and (8) are the cases of one edge, one ad and one type.

    Attributes:
        family: Its kind, such as "right-star".
        impressions: The numbers of the types.
        ads: The numbers of the ads.
        limit: The right-hand side.
        edges: The numbers of the edges between them.
        price: The dual value, in the result of an LP.
    """

    family: str
    impressions: np.ndarray
    ads: np.ndarray
    limit: float
    edges: np.ndarray = field(repr=False)
    price: float = 0.0


def at_least(count: Any, draws: int, mass: Any) -> np.ndarray:
    """P(B >= count), for B binomial with `draws` trials of chance `mass`."""
    count = np.asarray(count)
    tail = betainc(np.maximum(count, 1), np.maximum(draws - count + 1, 1), np.minimum(mass, 1.0))
    return np.where(count <= 0, 1.0, np.where(count > draws, 0.0, tail))


def expected_matches(count: Any, draws: int, mass: Any) -> np.ndarray:
    """E[min(count, B)], the right-hand side of (9) for |J| = count and p(I) = mass."""
    below = draws * mass * (1 - at_least(np.asarray(count) - 1, draws - 1, mass))
    return below + count * at_least(count, draws, mass)


def edge_uses(instance: Instance) -> np.ndarray:
    """The most times that each edge can be matched."""
    if (supply := instance.supply) is None:
        return np.ones(instance.n_edges, np.int64)
    return np.minimum(supply.stock[instance.edge_ads] // supply.costs, instance.horizon)


def cut_on(instance: Instance, kind: str, edges: np.ndarray) -> Cut:
    """The inequality for the types and ads that `edges` touch. They must be all between them."""
    types, ads = np.unique(instance.edge_impressions[edges]), np.unique(instance.edge_ads[edges])
    uses = len(ads) if instance.capacities is None else sum(instance.capacities[ads].tolist())
    caps = np.append(np.zeros(len(types) - 1), min(uses, instance.horizon))
    limit = capped_arrivals(instance.law, types, caps, False)[-1]
    return Cut(kind, types, ads, float(limit), np.sort(edges))


@kernel
def running_sums(values: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """Cumulative sums that start again at each run of the sorted `groups`."""
    sums = values.astype(np.float64)
    for k in range(1, len(sums)):
        sums[k] += sums[k - 1] * (groups[k] == groups[k - 1])
    return sums


def capped_arrivals(law: ArrivalLaw, types: Any, caps: Any, fresh: Any) -> np.ndarray:
    """E[min(cap, N)] along a growing set of types.

    At each place the set is emptied if `fresh`, and then gains that place's type, unless it is -1.
    A cap of 0 costs no time.
    """
    types, caps, fresh = np.broadcast_arrays(types, caps, fresh)
    columns = (types.astype(np.int64), caps.astype(np.int64), fresh.astype(np.bool_))
    return _along(*columns, _by_type(law))


@lru_cache(maxsize=1)
def _by_type(law: ArrivalLaw) -> tuple[np.ndarray, ...]:
    columns = law.periods.tocsc()
    lists = (columns.indptr.astype(np.int64), columns.indices.astype(np.int64))
    return *lists, columns.data.copy(), np.diff(law.starts)


@kernel
def _along(types: np.ndarray, caps: np.ndarray, fresh: np.ndarray, by_type: Any) -> np.ndarray:
    (indptr, periods, chances, lengths), work = by_type, 0
    out, masses, active = np.zeros(len(types)), np.zeros(len(lengths)), np.empty_like(lengths)
    # N is `low + k` with chance `shares[k]`, counting the first `folded` active periods.
    count, mean, folded, low, shares = 0, 0.0, 0, 0, np.ones(1)
    for place, cap in enumerate(caps):
        if fresh[place]:
            for k in active[:count]:
                masses[k] = 0
            count, mean, folded = 0, 0.0, 0
        i, work = types[place], count_work(work, 10 * count + len(shares))
        if i >= 0:
            for entry in range(indptr[i], indptr[i + 1]):
                k = periods[entry]
                if masses[k]:
                    folded = 0
                else:
                    active[count], count = k, count + 1
                masses[k] = min(masses[k] + chances[entry], 1.0)
                mean += lengths[k] * chances[entry]
        if cap == 0 or abs(cap - mean) > 10 * math.sqrt(mean) + 40:  # N stays on one side of it
            out[place] = min(cap, mean)
        elif cap == 1:
            never = 0.0
            for k in active[:count]:
                never += lengths[k] * math.log1p(-masses[k]) if masses[k] < 1 else -math.inf
            out[place] = -math.expm1(never)
        else:
            if folded == 0:
                low, shares = 0, np.ones(1)
            for k in active[folded:count]:
                shift, shares = _plus_binomial(shares, lengths[k], masses[k], TAIL * min(mean, 1))
                low, work = low + shift, count_work(work, 40 * len(shares))
            folded = count
            for k in range(len(shares)):
                out[place] += min(cap, low + k) * shares[k]
    return out


@kernel
def _plus_binomial(shares: np.ndarray, n: int, p: float, tail: float) -> tuple[int, np.ndarray]:
    """The chances after adding Binomial(n, p), and how far the first count has moved up."""
    mode, reach = min(int((n + 1) * p), n), int(10 * math.sqrt(n * p * (1 - p)) + 40)
    first, last = max(0, mode - reach), min(n, mode + reach)
    terms = np.ones(last - first + 1)  # as multiples of the mode's
    for k in range(mode, last):
        terms[k + 1 - first] = terms[k - first] * (n - k) / (k + 1) * p / (1 - p)
    for k in range(mode, first, -1):
        terms[k - 1 - first] = terms[k - first] * k / (n - k + 1) * (1 - p) / p
    sums, total = np.zeros(len(shares) + last - first), terms.sum()
    for k, term in enumerate(terms):
        for old in range(len(shares) if term > tail else 0):
            sums[k + old] += term / total * shares[old]
    kept = np.flatnonzero(sums >= tail)
    return first + kept[0], sums[kept[0] : kept[-1] + 1]
