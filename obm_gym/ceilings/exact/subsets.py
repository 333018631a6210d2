"""The DP (1) over all subsets of a component's ads.

With V_t(S) the value of free ads S and t draws to come, (1) reads
V_t(S) = V_(t-1)(S) + sum_i p_i max(0, max_j w_ij + V_(t-1)(S - j) - V_(t-1)(S)).
A subset is a bit mask. Its low bits index a block that fits the cache, and each pass runs along
a block with no branch, so the compiler vectorises it.
"""

from functools import cached_property

import numpy as np

from obm_gym.ceilings.components import Graph, Part
from obm_gym.compiled import helper, kernel, spans, thread_count, thread_map, unsigned
from obm_gym.policies.turn import Turn
from obm_gym.progress import track

BLOCK_BITS = 8
THREADED_ADS = 18  # below this, a step is shorter than starting threads
CHUNK_WORK = 10**9  # states x edges in one call of the kernel: about 0.1 s
GONE = -1e300  # the gain from an ad that is not in the subset


@kernel(fastmath={"nnan", "nsz"})  # or `max` minds NaN, and is several instructions
def advance(old: np.ndarray, new: np.ndarray, blocks: np.ndarray, graph: Graph) -> None:
    """One step of the recursion, from `old` into the given blocks of `new`."""
    n_ads, indptr, ads, weights, chances = graph
    low = min(n_ads, BLOCK_BITS)
    size = unsigned(1 << low)
    change = np.full((n_ads + 1, size), GONE)  # V(S - j) - V(S); the last row pads a pass
    best, total = np.empty(size), np.empty(size)
    rows, rewards = np.empty(n_ads + 4, np.uint64), np.zeros(n_ads + 4)

    for block in blocks:
        start = unsigned(block << low)
        _fill_changes(old, start, change)
        for u in range(size):
            total[u] = 0.0
        for i in range(len(chances)):
            count = 0
            for edge in range(indptr[i], indptr[i + 1]):
                j = ads[edge]
                rows[count], rewards[count] = j, weights[edge]
                count += j < low or block >> (j - low) & 1
            for k in range(count, count + 4):
                rows[k] = n_ads
            p = chances[i]
            # Four edges a pass, to spare loads and stores of `best`.
            for k in range(0, count, 4):
                a, b, c, d = rows[k], rows[k + 1], rows[k + 2], rows[k + 3]
                wa, wb, wc, wd = rewards[k], rewards[k + 1], rewards[k + 2], rewards[k + 3]
                first, last = k == 0, k + 4 >= count
                for u in range(size):
                    gain = max(change[a, u] + wa, change[b, u] + wb)
                    gain = max(gain, max(change[c, u] + wc, change[d, u] + wd))
                    gain = max(gain, 0.0 if first else best[u])
                    if last:
                        total[u] += p * gain
                    else:
                        best[u] = gain
        for u in range(size):
            new[start + u] = old[start + u] + total[u]


@helper
def _fill_changes(old: np.ndarray, start: int, change: np.ndarray) -> None:
    """V(S - j) - V(S) for each S of the block from `start`, and each ad j that some hold."""
    for j in range(len(change) - 1):
        bit, size = unsigned(1 << j), unsigned(change.shape[1])
        if start & bit:
            for u in range(size):
                change[j, u] = old[start - bit + u] - old[start + u]
        elif bit < size:
            for u in range(size - bit):
                absent = GONE if u & bit else 0.0  # j is in set u + bit unless the sum carries
                change[j, u + bit] = old[start + u] - old[start + u + bit] + absent


class SubsetDP:
    """The value of one component, and on demand the table of all its values."""

    def __init__(self, part: Part, horizon: int) -> None:
        self.part, self.ads, self.horizon = part, part.ads, horizon
        self._states = 2.0 ** min(len(part.ads), 900)

    @property
    def work(self) -> float:
        """Roughly the nanoseconds of one core that `value` takes."""
        per_state = 0.07 * (3 * len(self.ads) + self.part.edges_per_step)
        return self.horizon * (10_000 + self._states * per_state) + self.part.period_work

    def memory(self, policy: bool) -> float:
        return 8 * self._states * (self.horizon if policy else 2)

    def _fill(self, table: np.ndarray, last: int, what: str) -> np.ndarray:
        """Write V_t, up to t = `last`, into row t of a table that wraps round."""
        blocks, steps = np.arange(1 << max(0, len(self.ads) - BLOCK_BITS)), self.part.backwards()
        # With t draws to come, at most T - t ads are gone. The policy is asked about any S.
        taken = np.bitwise_count(blocks ^ blocks[-1]).astype(np.int64) * (last == self.horizon)
        for t in track(range(1, last + 1), what):
            old, new = table[(t - 1) % len(table)], table[t % len(table)]
            _step(next(steps), old, new, blocks[taken <= self.horizon - t])
        return table

    def value(self) -> float:
        table = self._fill(np.zeros((2, 1 << len(self.ads))), self.horizon, "exact DP")
        return float(table[self.horizon % 2, -1])

    @cached_property
    def table(self) -> np.ndarray:
        """V_t(S) for t < T and every S, reachable or not."""
        table = np.zeros((self.horizon, 1 << len(self.ads)))
        return self._fill(table, self.horizon - 1, "optimal policy")

    def values(self, turn: Turn) -> np.ndarray:
        """V of the component's free ads in each row, with t - 1 draws to come."""
        return self.table[turn.steps_left - 1, self._masks(turn)]

    def prices(self, turn: Turn, options: np.ndarray) -> np.ndarray:
        """V(S) - V(S - j) for the ad j of each of the options, with S taken from its row."""
        masks, values = self._masks(turn)[turn.rows[options]], self.table[turn.steps_left - 1]
        return values[masks] - values[masks ^ (1 << np.searchsorted(self.ads, turn.ads[options]))]

    def _masks(self, turn: Turn) -> np.ndarray:
        return (turn.available[:, self.ads] != 0) @ (1 << np.arange(len(self.ads)))


def _step(graph: Graph, old: np.ndarray, new: np.ndarray, blocks: np.ndarray) -> None:
    # Ctrl-C is noticed between chunks, since a kernel that raises would never free the tables.
    fewest = 4 * thread_count() if graph.n_ads >= THREADED_ADS else 1
    most = CHUNK_WORK // ((3 * graph.n_ads + len(graph.ads)) << BLOCK_BITS)
    chunks = spans(len(blocks), min(len(blocks) // fewest, most) + 1)
    list(thread_map(lambda c: advance(old, new, blocks[c.start : c.stop], graph), chunks))
