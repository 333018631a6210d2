"""Compiled listing of each ad's levels of stock, and the recursion over their product.

Lists with an entry for each ad are laid end to end, and ad j owns `starts[j]` to `starts[j + 1]`.
"""

from typing import NamedTuple

import numpy as np

from obm_gym.ceilings.components import Graph
from obm_gym.ceilings.exact.subsets import GONE
from obm_gym.compiled import count_work, helper, kernel, unsigned

MAX_AMOUNTS = 2_000_000  # for one ad
BLOCK = 256  # states that are worked on together
NO_FIT = 1  # as a shift: spending never raises a state's number


class Amounts(NamedTuple):
    """Amounts of stock, rising for each ad, with the fewest steps that lead to each."""

    values: np.ndarray
    steps: np.ndarray
    starts: np.ndarray


class Levels(NamedTuple):
    """A level holds the amounts from its floor to below its top, which no play tells apart."""

    floors: np.ndarray
    tops: np.ndarray
    starts: np.ndarray


class Links(NamedTuple):
    """Where each level leads among the next step's states, in which the first ad runs fastest."""

    level_starts: np.ndarray  # of each ad, at this step
    move_ads: np.ndarray
    stay: np.ndarray  # each level's part of the next state's number, if its ad is not matched
    shifts: np.ndarray  # how each move changes that number, for each level of its ad
    shift_starts: np.ndarray  # of each move


@kernel
def reachable(
    first: np.ndarray, costs: np.ndarray, usable: tuple[np.ndarray, np.ndarray], lengths: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """What can be left of the amounts `first`, and after how many steps. Empty if too many.

    Period k has `lengths[k]` steps. It offers the moves in row k of the sparse matrix `usable`.
    """
    indptr, moves = usable
    amounts, steps = np.empty((2, MAX_AMOUNTS + len(first)), np.int64)
    seen, count = set(first), len(first)
    for k in range(count):
        amounts[k], steps[k] = first[k], 0
    done = np.zeros(len(costs), np.int64)  # the amounts from which each cost has been taken
    passed, tries, work = 0, 0, 0
    for period in range(len(lengths)):
        for step in range(passed + 1, passed + lengths[period] + 1):
            before = count
            for entry in range(indptr[period], indptr[period + 1]):
                move = moves[entry]
                for k in range(done[move], before):
                    left = amounts[k] - costs[move]
                    if left >= 0 and left not in seen:
                        if count == len(amounts):
                            return amounts[:0], steps[:0]
                        seen.add(left)
                        amounts[count], steps[count] = left, step
                        count += 1
                tries += before - done[move]
                work = count_work(work, before - done[move])
                done[move] = before
                if tries > 100 * MAX_AMOUNTS:
                    return amounts[:0], steps[:0]
            if count == before:
                break
        passed += lengths[period]
    return amounts[:count], steps[:count]


@kernel
def levels(left: Amounts, passed: int, sums: Amounts, draws: int) -> tuple[np.ndarray, ...]:
    """`Levels`: what `passed` steps can leave, grouped by the most that `draws` can spend of it."""
    floors, tops = np.empty(len(left.values), np.int64), np.empty(len(left.values), np.int64)
    starts, count = np.zeros(len(left.starts), np.int64), 0
    for j in range(len(starts) - 1):
        at, stop, floor, top = sums.starts[j], sums.starts[j + 1], 0, 0
        for k in range(left.starts[j], left.starts[j + 1]):
            if left.steps[k] <= passed and left.values[k] >= top:
                while at < stop and (sums.steps[at] > draws or sums.values[at] <= left.values[k]):
                    if sums.steps[at] <= draws:
                        floor = sums.values[at]
                    at += 1
                top = sums.values[at] if at < stop else 1 << 62
                floors[count], tops[count] = floor, top
                count += 1
        starts[j + 1] = count
    return floors[:count].copy(), tops[:count].copy(), starts


@kernel
def links(now: Levels, after: Levels, ads: np.ndarray, costs: np.ndarray) -> tuple[np.ndarray, ...]:
    """The `Links` between two steps' levels, for the moves that take `costs` from `ads`."""
    m = len(now.starts) - 1
    stay, strides = np.empty(len(now.floors), np.int64), np.ones(m + 1, np.int64)
    for j in range(m):
        strides[j + 1] = strides[j] * (after.starts[j + 1] - after.starts[j])
        at = after.starts[j]
        for k in range(now.starts[j], now.starts[j + 1]):
            while after.tops[at] <= now.floors[k]:
                at += 1
            stay[k] = (at - after.starts[j]) * strides[j]
    starts = np.zeros(len(ads) + 1, np.int64)
    for move, j in enumerate(ads):
        starts[move + 1] = starts[move] + now.starts[j + 1] - now.starts[j]
    shifts = np.empty(starts[-1], np.int64)
    for move, j in enumerate(ads):
        at = after.starts[j]
        for k in range(now.starts[j], now.starts[j + 1]):
            left = now.floors[k] - costs[move]
            while after.tops[at] <= left:
                at += 1
            shift = (at - after.starts[j]) * strides[j] - stay[k]
            shifts[starts[move] + k - now.starts[j]] = shift if left >= 0 else NO_FIT
    return now.starts, ads, stay, shifts, starts


@kernel
def advance(old: np.ndarray, new: np.ndarray, starts: np.ndarray, to: Links, graph: Graph) -> None:
    """One step of the recursion, from `old` into the blocks of `new` that begin at `starts`.

    The graph's edges lead to moves, in place of ads.
    """
    level_starts, move_ads, stay, shifts, shift_starts = to
    _, indptr, moves, weights, probabilities = graph
    m, width = len(level_starts) - 1, min(BLOCK, len(new))
    (digits, kept), (at, strides) = np.empty((2, width), np.int64), np.empty((2, m), np.int64)
    change = np.empty((len(move_ads), width))  # V after each move, less V without it
    keep, best, total = np.empty(width), np.empty(width), np.empty(width)
    for start in starts:
        size, stride, number = unsigned(min(BLOCK, len(new) - start)), 1, 0
        for j in range(m):
            count = level_starts[j + 1] - level_starts[j]
            at[j], strides[j] = level_starts[j] + start // stride % count, stride
            number, stride = number + stay[at[j]], stride * count
        for u in range(size):
            kept[u], keep[u], total[u] = number, old[unsigned(number)], 0.0
            for j in range(m):  # on to the next state, as an odometer does
                level = at[j]
                at[j] = level + 1 if level + 1 < level_starts[j + 1] else level_starts[j]
                number += stay[unsigned(at[j])] - stay[unsigned(level)]
                if at[j] > level:
                    break
        for move, j in enumerate(move_ads):
            if move == 0 or j != move_ads[move - 1]:
                _fill_digits(digits, start, strides[j], level_starts[j + 1] - level_starts[j])
            base = shift_starts[move]
            for u in range(size):
                shift = shifts[unsigned(base + digits[u])]
                change[move, u] = (
                    GONE if shift == NO_FIT else old[unsigned(kept[u] + shift)] - keep[u]
                )

        for i in range(len(probabilities)):
            for u in range(size):
                best[u] = 0.0
            for edge in range(indptr[i], indptr[i + 1]):
                row, weight = unsigned(moves[edge]), weights[edge]
                for u in range(size):
                    gain = change[row, u] + weight
                    best[u] = gain if gain > best[u] else best[u]
            p = probabilities[i]
            for u in range(size):
                total[u] += p * best[u]
        for u in range(size):
            new[unsigned(start) + u] = keep[u] + total[u]


@helper
def _fill_digits(digits: np.ndarray, start: int, stride: int, count: int) -> None:
    """One ad's level in each state from number `start` on."""
    level, run = start // stride % count, stride - start % stride
    for u in range(len(digits)):
        digits[u], run = level, run - 1
        if run == 0:
            level, run = level + 1 if level + 1 < count else 0, stride


@kernel
def state_numbers(at: Levels, stock: np.ndarray) -> np.ndarray:
    """The state of each row of `stock`, or -1 if one of its amounts is in no level."""
    numbers = np.zeros(len(stock), np.int64)
    for row in range(len(stock)):
        for j in range(stock.shape[1] - 1, -1, -1):
            first, end, amount = at.starts[j], at.starts[j + 1], stock[row, j]
            level = np.searchsorted(at.tops[first:end], amount, side="right")
            if first + level == end or amount < at.floors[first + level]:
                numbers[row] = -1
                break
            numbers[row] = numbers[row] * (end - first) + level
    return numbers
