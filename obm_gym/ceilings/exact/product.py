"""The DP (1) in closed form, where every type has every ad and w_ij = a_i b_j.

Derman, Lieberman and Ross, "A Sequential Stochastic Assignment Problem" (1972). Rank the uses
that the ads have left by b. Under optimal play the k-th gets a mean a of e_k, whatever the b are,
so V = sum of b_k e_k. One more draw turns e_k into the mean of a clipped to [e_k, e_(k-1)].
"""

from functools import cached_property

import numpy as np

from obm_gym.ceilings.components import FLOAT32_ERROR, Graph, Part
from obm_gym.compiled import kernel
from obm_gym.policies.turn import Turn
from obm_gym.progress import track

# Weights within this share of a product count as one. The optimum is then off by no larger a share.
ROUNDING = 16 * np.finfo(np.float64).eps


def factors(part: Part) -> tuple[np.ndarray, np.ndarray] | None:
    """The a and b of a component that has this form, and in which each ad counts its uses."""
    n, m = len(part.types), len(part.ads)
    if len(part.edges) < n * m or part.uses is None:
        return None
    weights = part.weights.reshape(n, m)
    i, j = np.unravel_index(weights.argmax(), weights.shape)
    a, b = weights[:, j], weights[i] / weights[i, j]
    for rows in (slice(2), slice(None)):  # two rows settle most cases
        if not (abs(np.outer(a[rows], b) - weights[rows]) <= ROUNDING * weights[rows]).all():
            return None
    return a.copy(), b


@kernel
def _advance(old: np.ndarray, new: np.ndarray, a: np.ndarray, chances: np.ndarray) -> None:
    """The e with one more draw, whose `a` are falling. No term is negative, so none cancels."""
    i, above = 0, 0.0
    for k in range(len(new)):
        gain = above * (old[k - 1] - old[k]) if k else 0.0
        while i < len(a) and a[i] > old[k]:
            gain += chances[i] * (a[i] - old[k])
            above += chances[i]
            i += 1
        new[k] = old[k] + gain


class ProductDP:
    """The value of one such component, and on demand the e for every number of draws."""

    def __init__(self, part: Part, horizon: int, a: np.ndarray, b: np.ndarray) -> None:
        assert part.uses is not None
        self.part, self.ads, self.horizon = part, part.ads, horizon
        self._order = np.argsort(-b, kind="stable")
        self._a, self._b = a, b[self._order]
        self._uses = np.minimum(part.uses[self._order], horizon)
        self._costs = np.empty(len(b), np.int64)
        self._costs[part.edge_ads] = part.costs
        self._ranks = min(int(self._uses.sum()), horizon)  # t draws reach only t ranks

    @property
    def work(self) -> float:
        """Roughly the nanoseconds of one core that `value` takes."""
        types = self.part.edges_per_step / len(self.ads)
        return self.horizon * (2000 + 2 * self._ranks + 2 * types) + self.part.period_work

    def memory(self, policy: bool) -> float:
        return 8.0 * self._ranks * (self.horizon if policy else 2)

    def _fill(self, rows: int, last: int, what: str) -> np.ndarray:
        """The e for t draws, up to `last`, in row t of a table that wraps round."""
        table, steps = np.zeros((rows, self._ranks)), self.part.backwards(self._falling)
        for t in track(range(1, last + 1), what):
            _advance(table[(t - 1) % len(table)], table[t % len(table), :t], *next(steps))
        return table

    def _falling(self, graph: Graph, edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        a = self._a[edges[:: graph.n_ads] // graph.n_ads]  # every type has an edge to every ad
        order = np.argsort(-a, kind="stable")
        return a[order], graph.chances[order]

    def value(self) -> float:
        table = self._fill(2, self.horizon, "exact DP")
        return float(self._worth(table[self.horizon % 2], self._uses[None])[0])

    @cached_property
    def table(self) -> np.ndarray:
        """The e for t < T."""
        return self._fill(self.horizon, self.horizon - 1, "optimal policy")

    def _worth(self, means: np.ndarray, uses: np.ndarray) -> np.ndarray:
        ranks = np.minimum(np.cumsum(uses, axis=1), self._ranks)
        return np.cumsum(np.append(0, means))[ranks] @ -np.diff(self._b, append=0)

    def _uses_left(self, stock: np.ndarray) -> np.ndarray:
        """The matches of forecast types that fit in each row of the whole instance's `stock`."""
        full, costs = self.part.stock[self._order], self._costs[self._order]
        uses = stock.take(self.ads[self._order], axis=1).astype(np.int64, copy=False)
        if costs.max() > 1:
            # An observation rounds the stock. Undo that where whole matches leave about as much.
            near = full - np.rint((full - uses) / costs).astype(np.int64) * costs
            uses = np.where(abs(near - uses) <= full * FLOAT32_ERROR, near, uses) // costs
        return uses.clip(0, self.horizon, out=uses)

    def values(self, turn: Turn) -> np.ndarray:
        """V of the component's stock in each row, with t - 1 draws to come."""
        stock = turn.available if turn.stock is None else turn.stock
        return self._worth(self.table[turn.steps_left - 1], self._uses_left(stock))

    def prices(self, turn: Turn, options: np.ndarray) -> np.ndarray:
        """What V loses if each of the options is taken."""
        means, rows, ads = self.table[turn.steps_left - 1], turn.rows[options], turn.ads[options]
        stock = turn.available if turn.stock is None else turn.stock
        uses, local = self._uses_left(stock), np.searchsorted(self.ads, ads)
        # V = sum over ads k of (b_k - b_(k+1)) (e_1 + ... + e_R), where R counts the uses of the
        # ads up to k. One use less of ad j takes the last term from the sum of each k from j on.
        last = np.pad(means, 1).take(np.cumsum(uses, axis=1), mode="clip")
        losses = np.cumsum((last * -np.diff(self._b, append=0))[:, ::-1], axis=1)[:, ::-1]
        prices = losses[rows, np.argsort(self._order)[local]]
        if self.part.supply and turn.instance.budgets is not None:
            # A type that was never forecast may bid any amount, and so take several uses.
            costs = self.part.supply.costs[turn.edges[options]]
            odd = np.flatnonzero(costs != self._costs[local])
            after = stock[rows[odd]]
            after[np.arange(len(odd)), ads[odd]] -= costs[odd]
            before = self._worth(means, uses[rows[odd]])
            prices[odd] = before - self._worth(means, self._uses_left(after))
        return prices
