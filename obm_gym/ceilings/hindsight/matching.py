"""Maximum matchings of one episode's arrivals to ads of one use, when all weights are equal.

The search takes polynomial time on every graph, which SciPy's depth-first one does not. It fills
`matched[step]` with the edge that the arrival of that step takes, or -1.
"""

from typing import Any

import numpy as np

from obm_gym.compiled import count_work, kernel, unsigned


@kernel
def match_most(episodes: np.ndarray, indptr: np.ndarray, ads: np.ndarray, m: int, out: Any) -> None:
    """Maximum cardinality for each episode, by breadth-first augmenting paths from each arrival."""
    horizon, n = episodes.shape[1], len(indptr) - 1
    mean_degree = len(ads) // n + 1
    # A failed search shows that no later one need enter the types that it reached.
    dead, work = horizon + 1, 0
    queue, parent, via = np.empty(n, np.int64), np.empty(n, np.int64), np.empty(n, np.int64)
    for row in range(len(episodes)):
        arrivals, matched, work = episodes[row], out[row], count_work(work, len(ads) + m)
        holder = np.full(m, -1, np.int64)  # the step that has each ad
        cursor = indptr[:-1].copy()  # matched ads stay matched, so no free one lies before this
        seen = np.zeros(n, np.int64)
        for root in range(horizon):
            matched[root] = -1
            if seen[arrivals[root]] == dead:
                continue
            seen[arrivals[root]] = root + 1
            queue[0], head, size = root, 0, 1
            edge = _next_free(arrivals[root], indptr, ads, holder, cursor)
            while edge < 0 and head < size:
                i = arrivals[queue[head]]
                for through in range(unsigned(indptr[i]), unsigned(indptr[i + 1])):
                    step = holder[unsigned(ads[through])]
                    other = arrivals[unsigned(step)]
                    if seen[unsigned(other)] <= root:
                        seen[other] = root + 1
                        queue[size], parent[size], via[size] = step, head, through
                        size += 1
                        edge = _next_free(other, indptr, ads, holder, cursor)
                        if edge >= 0:
                            break
                head += 1
            work = count_work(work, size * mean_degree)
            if edge < 0:
                for k in range(size):
                    seen[arrivals[queue[k]]] = dead
                continue
            k = size - 1
            while True:
                matched[queue[k]], holder[ads[edge]] = edge, queue[k]
                if k == 0:
                    break
                edge, k = via[k], parent[k]


@kernel(inline="always")
def _next_free(
    i: int, indptr: np.ndarray, ads: np.ndarray, holder: np.ndarray, cursor: np.ndarray
) -> int:
    edge, stop = cursor[i], indptr[i + 1]
    while edge < stop and holder[unsigned(ads[unsigned(edge)])] >= 0:
        edge += 1
    cursor[i] = edge
    return edge if edge < stop else -1
