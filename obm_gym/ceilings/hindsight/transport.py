"""The heaviest assignment of one episode's arrivals to ads, which may have capacities.

It is a minimum-cost flow from types to ads, by shortest augmenting paths over the ads alone. A
path steps from a full ad to another by moving arrivals that the first one holds.

A `graph` is (indptr, types, ads, weights), where type i owns edges `indptr[i]` and on.
"""

from heapq import heappop, heappush
from typing import Any

import numpy as np

from obm_gym.compiled import count_work, helper, kernel, signed, unsigned

END, UNLISTED = -1, -2  # in the linked list of the edges on which an ad holds arrivals
CROWDED = 12  # an ad that holds this many edges for each other ad keeps its moves in heaps
NO_MOVE = (np.inf, -1, -1)  # a heap's entry is a loss, the edge to leave and the edge to join


@kernel
def assign_episodes(
    arrivals: np.ndarray, whole: Any, capacities: np.ndarray, guess: Any
) -> tuple[np.ndarray, np.ndarray, np.ndarray, int]:
    """Solve (episodes, T) types, in the order of first arrival.

    Any `guess` of the ads' prices that is not negative leads to a best assignment, as does None.
    Each type's edges must fall by their weight less that guess.
    Returns each one's best reward, each edge's uses, and the last one's prices and edges scanned.
    """
    starts, all_ads, all_weights = whole
    rewards, uses = np.zeros(len(arrivals)), np.zeros(len(all_ads))
    places, indptr, work = np.full(len(starts), -1), np.full(arrivals.shape[1] + 1, 0), 0
    present, counts = indptr.copy(), indptr.copy()
    for row in range(len(arrivals)):
        n, price = 0, np.zeros(len(capacities)) if guess is None else guess.copy()
        for i in arrivals[row]:
            if places[i] < 0:
                present[n], counts[n], places[i], n = i, 0, n, n + 1
                indptr[n] = indptr[n - 1] + starts[i + 1] - starts[i]
            counts[places[i]] += 1
        types, ads = np.empty(indptr[n], np.int64), np.empty(indptr[n], np.int64)
        weights, flow = np.empty(indptr[n]), np.full(indptr[n], 0)
        for k, i in enumerate(present[:n]):
            places[i] = -1
            shift = unsigned(starts[i] - indptr[k])
            for e in range(unsigned(indptr[k]), unsigned(indptr[k + 1])):
                types[e], ads[e], weights[e] = k, all_ads[e + shift], all_weights[e + shift]
        graph = (indptr, types, ads, weights)
        hopes = weights if guess is None else weights - guess[ads]
        scans = bid(graph, counts[:n], capacities, price, flow, hopes)
        if guess is not None:
            scans += lower_prices(graph, counts[:n], capacities, price, flow)
        for at in range(len(flow)):
            if flow[at]:
                rewards[row] += weights[at] * flow[at]
                uses[at + starts[present[types[at]]] - indptr[types[at]]] += flow[at]
        work = count_work(work, scans + len(price))
    return rewards, uses, price, scans


@kernel
def lower_prices(graph: Any, counts: Any, capacities: Any, price: np.ndarray, flow: Any) -> int:
    """Ads that `bid` left with both room and a price swap sides, and bid for the arrivals."""
    _, types, ads, weights = graph
    indptr, order = np.cumsum(np.bincount(ads + 2, minlength=len(price) + 2)), np.empty_like(ads)
    profit = np.zeros(len(counts))
    for e, j in enumerate(ads):
        order[indptr[j + 1]], indptr[j + 1] = e, indptr[j + 1] + 1
        profit[types[e]] = max(profit[types[e]], weights[e] - price[j])
    swapped, back = (indptr, ads[order], types[order], weights[order]), flow[order]
    scans = bid(swapped, capacities * (price > 0), counts, profit, back)
    price[:] = 0.0
    for k, e in enumerate(order):
        flow[e], price[ads[e]] = back[k], max(price[ads[e]], weights[e] - profit[types[e]])
    return scans


@kernel
def bid(graph: Any, counts: Any, capacities: Any, price: Any, flow: Any, hopes: Any = None) -> int:
    """Place the arrivals that `flow` leaves out. Returns the number of edges scanned.

    Each bids until it, or one that it displaces, finds room or has no profit left and is dropped.
    `hopes` are the edges' weights less the first prices, if each type's edges fall by those. Prices
    only rise, so a scan can then end at the first edge that has no hope of a shorter path.
    """
    (indptr, types, ads, weights), m, scans, work = graph, len(price), 0, 0
    left, room = counts.copy(), capacities.copy()
    first, link, filed = np.full(m, END), np.full(len(ads), UNLISTED), np.full(m, -1)
    for edge in range(len(flow)):
        if flow[edge]:
            link[edge], first[ads[edge]] = first[ads[edge]], edge
            left[types[edge]] -= flow[edge]
            room[ads[edge]] -= flow[edge]
    # A path enters each ad by a move OFF one edge and ONTO another. -1 is no edge, and ad m drops.
    off, onto, reached = np.full(m + 1, -1), first.copy(), np.full(m + 1, -1)
    distance, settled = np.full(m, np.inf), np.zeros(m, np.bool_)
    # A row of moves is an edge to leave, and the start and stop of the edges to join.
    moves, heaps = np.empty((len(left) + m + 1, 3), np.int64), [[NO_MOVE]]
    queue = [(np.inf, m)]

    for root in range(len(left)):
        while left[root] > 0:
            best, end, off[m], n_reached, before = 0.0, m, -1, 0, scans
            moves[0, 0], moves[0, 1], moves[0, 2] = -1, indptr[root], indptr[root + 1]
            count, so_far = 1, 0.0
            queue.clear()
            queue.append((np.inf, m))
            while True:
                for row in range(unsigned(count)):
                    held, start, stop = moves[row, 0], moves[row, 1], moves[row, 2]
                    base, scans = so_far + weights[held] if held >= 0 else 0.0, scans + stop - start
                    if base < best:
                        best, end, off[m] = base, m, held
                    for e in range(unsigned(start), unsigned(stop)):
                        if hopes is not None and base - hopes[e] >= best:
                            scans -= stop - signed(e)
                            break
                        k = unsigned(ads[e])
                        length = base + price[k] - weights[e]
                        if length < best and length < distance[k] and not settled[k]:
                            off[k], onto[k] = held, e
                            if room[k]:
                                best, end = length, signed(k)
                                continue
                            reached[n_reached] = k
                            n_reached, distance[k] = n_reached + (distance[k] == np.inf), length
                            heappush(queue, (length, signed(k)))
                length, j = heappop(queue)
                while length < best and settled[j]:  # it was queued again by a shorter path
                    length, j = heappop(queue)
                if length >= best:
                    break
                so_far, settled[j] = distance[j] - price[j], True
                count, crowded = _held_moves(graph, flow, first, link, filed, j, moves)
                if crowded:
                    count = _best_moves(graph, flow, heaps, filed[j] * (m + 1), m, moves, count)

            work = count_work(work, scans - before + 10)
            for j in reached[:n_reached]:
                price[j] += max(0.0, best - distance[j])
                distance[j], settled[j] = np.inf, False
            left[root] -= _shift(ads, flow, room, first, link, (off, onto, end), left[root])
    return scans


@helper
def _shift(ads: Any, flow: Any, room: Any, first: Any, link: Any, path: Any, most: int) -> int:
    """Move up to `most` arrivals along the path to ad `end`, and return how many."""
    off, onto, end = path
    amount, j = min(most, room[end]) if end < len(room) else most, end
    while off[j] >= 0:
        amount, j = min(amount, flow[off[j]]), ads[off[j]]
    j = end
    while True:
        if j < len(room):
            flow[onto[j]], room[j] = flow[onto[j]] + amount, room[j] - amount * (j == end)
            if link[onto[j]] == UNLISTED:
                link[onto[j]], first[j] = first[j], onto[j]
        if off[j] < 0:
            return amount
        flow[off[j]], j = flow[off[j]] - amount, ads[off[j]]


@kernel(_nrt=False, forceinline=True)
def _held_moves(
    graph: Any, flow: Any, first: Any, link: Any, filed: Any, j: int, moves: Any
) -> Any:
    """Fill `moves` from ad j's list. Returns the rows, and whether they leave it for heaps.

    `filed` numbers the ads that have heaps, and is -1 for the others.
    """
    (indptr, types, _, _), crowded = graph, filed[j] >= 0
    count, load, edge, first[j] = 0, 0, first[j], END
    while edge != END:
        held, edge, link[held] = edge, link[edge], UNLISTED
        if flow[held]:
            start, stop = indptr[types[held]], indptr[types[held] + 1]
            moves[count, 0], moves[count, 1], moves[count, 2] = held, start, stop
            count, load = count + 1, load + stop - start
            if not crowded:
                link[held], first[j] = first[j], held
    if not crowded and load > CROWDED * (len(filed) + 1):
        filed[j] = max(filed) + 1
    return count, crowded


@kernel
def _best_moves(graph: Any, flow: Any, heaps: Any, first: int, m: int, moves: Any, new: int) -> int:
    """File an ad's `new` rows of moves in its heaps, one for each target, and list their tops."""
    ads, weights, count = graph[2], graph[3], 0
    while len(heaps) <= first + m:
        heaps.append([NO_MOVE])
    for row in range(new):
        held = moves[row, 0]
        for e in range(moves[row, 1], moves[row, 2]):
            target, gain = (m, 0.0) if e == held else (ads[e], weights[e])
            heappush(heaps[first + target], (weights[held] - gain, held, e))
    for target in range(m + 1):
        heap = heaps[first + target]
        while len(heap) > 1 and flow[heap[0][1]] == 0:
            heappop(heap)
        _, held, e = heap[0]
        moves[count, 0], moves[count, 1], moves[count, 2] = held, e, e + 1
        count += held >= 0
    return count
