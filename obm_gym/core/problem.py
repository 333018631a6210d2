"""`Problem`: an instance or a family as the arrays that compiled code plays on, with its supply.

Each resource has a stock, and each edge a cost in the same whole units. An ad's capacity or budget
is a resource, and has the ad's number.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from obm_gym.core.checks import frozen

DIGITS = 13  # of a budget that are counted; a float64 holds almost 16


class Supply(NamedTuple):
    """The supply at the start of an episode."""

    stock: np.ndarray  # (resources,) int64
    costs: np.ndarray  # (edges,) int64, at least 1
    cheapest: np.ndarray  # (m,) int64, the least stock with which an ad can take some edge
    units: np.ndarray  # (resources,) float64, the money in one unit of stock; 1 for a capacity
    # (edges,) int64, the resource that pays each edge's cost. Earlier releases' pickles lack it.
    resources: Any = None


def capacity_supply(capacities: np.ndarray, ads: np.ndarray) -> Supply:
    """Every match costs 1."""
    ones = np.ones(len(capacities), np.int64)
    return Supply(capacities.copy(), np.ones_like(ads), ones, ones.astype(np.float64), ads.copy())


def budget_supply(budgets: np.ndarray, ads: np.ndarray, weights: np.ndarray) -> Supply:
    """A match costs its weight, in the largest unit that divides the ad's budget and bids.

    Money is first counted in the 13th significant digit of the budget, rounded down. So decimal
    amounts are exact, and three bids of 1/3 fit a budget of 1.
    """
    with np.errstate(divide="ignore", over="ignore"):
        places = np.where(budgets > 0, DIGITS - 1 - np.floor(np.log10(budgets)), 0)
        scale = 10.0 ** np.minimum(places, 300)
        # The slack undoes the rounding of binary floats. The budget's is the larger share, so
        # bids that sum to it always fit.
        stock = np.floor(budgets * scale * (1 + 1e-14)).astype(np.int64)
        costs = np.minimum(weights * scale[ads] * (1 + 2e-15), 1e18).astype(np.int64).clip(1)
    fitting, divisors = costs <= stock[ads], stock.copy()
    np.gcd.at(divisors, ads[fitting], costs[fitting])
    divisors = divisors.clip(1)
    stock //= divisors
    costs = np.where(fitting, costs // divisors[ads], stock[ads] + 1)
    cheapest = stock + 1
    np.minimum.at(cheapest, ads, costs)
    return Supply(stock, costs, cheapest, divisors / scale, ads.copy())


class Problem(NamedTuple):
    """The graphs and supplies of K members, side by side. An instance is a family of one.

    Each member has n + 1 rows: one for each type, then one with no edges for "no arrival". Type i
    of member k is row r = k (n + 1) + i, and owns edges `indptr[r]` to `indptr[r + 1] - 1`. n and m
    are the largest of any member. The others are padded with types and ads that have nothing.
    """

    n_types: int
    horizons: np.ndarray  # (K,) the steps that agents are told of
    indptr: np.ndarray  # (K (n + 1) + 1,)
    ads: np.ndarray  # (edges,) the action that takes each edge, ascending within a row
    weights: np.ndarray  # (edges,) its reward
    available: np.ndarray  # (K, m) int8, the ads that can take some edge at the start
    supply: Supply | None  # None if each ad is matched once; else the members', end to end


def joined(members: Sequence[Problem]) -> Problem:
    """One problem that holds all of `members`, each of which is one instance."""
    if len(members) == 1:
        return members[0]
    n, m = max(each.n_types for each in members), max(each.available.size for each in members)
    supply = None
    if any(each.supply for each in members):
        supplies = [_padded_supply(each, m) for each in members]
        supply = Supply(*map(np.concatenate, zip(*supplies, strict=True)))
    degrees = [padded_to(np.diff(each.indptr), n + 1) for each in members]
    return Problem(
        n_types=n,
        horizons=np.concatenate([each.horizons for each in members]),
        # Read-only, as an instance's are, so that numba compiles one kernel for both.
        indptr=frozen(np.cumsum(np.concatenate([[0], *degrees])), np.int64),
        ads=frozen(np.concatenate([each.ads for each in members]), np.int64),
        weights=frozen(np.concatenate([each.weights for each in members]), np.float64),
        available=np.concatenate([padded_to(each.available, m) for each in members]),
        supply=supply,
    )


def _padded_supply(member: Problem, m: int) -> Supply:
    own = member.supply or capacity_supply(np.ones(member.available.size, np.int64), member.ads)
    cheapest, units = padded_to(own.cheapest, m, 1), padded_to(own.units, m, 1)
    return own._replace(stock=padded_to(own.stock, m), cheapest=cheapest, units=units)


def padded_to(array: np.ndarray, width: int, filler: int = 0) -> np.ndarray:
    """A copy of `array` whose last axis has that width."""
    wider = np.full((*array.shape[:-1], width), filler, array.dtype)
    wider[..., : array.shape[-1]] = array
    return wider
