"""The fluid LP alone: each type's mean arrivals are shared out within each ad's stock."""

from contextlib import suppress
from typing import Any

import numpy as np
from scipy import sparse

from obm_gym.ceilings.polyhedral.solver import LinearProgram, SolverError
from obm_gym.core import Instance

GAP = 1e-7  # a solution is optimal if its dual's value is at most this share above its own


def is_tall(instance: Instance) -> bool:
    """Whether many types share a few ads, as in a log. The simplex method is then too slow."""
    return instance.n_impressions > max(2000, 20 * instance.n_ads)


class NodeRows:
    """A row for each type (5b) and each ad (5c), for some mean arrivals and some stock.

    `demand` is by type, as from `law.expected(step)`. `stock` is a row of `turn.stock`, or of
    `turn.available` if each ad has one use. Both default to the instance's own.

    Attributes:
        usage: What a match on each edge takes of its ad: 1, or its weight in money.
        limits: Each type's expected arrivals, then each ad's capacity or money.
        fits: Whether each edge's ad can take it at all. The LP leaves the others out.
    """

    def __init__(self, instance: Instance, demand: Any = None, stock: Any = None) -> None:
        self.instance, supply, ads = instance, instance.supply, instance.edge_ads
        self.demand = instance.law.expected() if demand is None else np.asarray(demand, np.float64)
        if stock is None:
            stock = supply.stock if supply else np.ones(instance.n_ads)
        self.room = np.asarray(stock, np.float64) * (supply.units if supply else 1)
        self.usage = supply.costs * supply.units[ads] if supply else np.ones(len(ads))
        self.fits = stock[ads] >= (supply.costs if supply else 1)
        self.limits = np.append(self.demand, self.room)

    def matrix(self) -> sparse.csr_array:
        instance, edges = self.instance, np.arange(self.instance.n_edges)
        nodes = np.append(instance.edge_impressions, instance.n_impressions + instance.edge_ads)
        entries = (np.append(np.ones(len(edges)), self.usage), (nodes, np.tile(edges, 2)))
        return sparse.csr_array(entries, shape=(len(self.limits), len(edges)))

    def sizes(self) -> np.ndarray:
        """The most that each z can be."""
        return np.minimum(*self._most()) * self.fits

    def _most(self) -> tuple[np.ndarray, np.ndarray]:
        types, ads = self.instance.edge_impressions, self.instance.edge_ads
        return self.demand[types], self.room[ads] / self.usage

    def cover(self, uncovered: np.ndarray) -> np.ndarray:
        """What to add to the rows' duals to make up each edge's `uncovered`.

        It is the cheapest of three ways: all on the types, all on the ads, or for each edge on
        whichever of its two rows allows it less.
        """
        instance, (of_type, of_ad) = self.instance, self._most()
        short = np.flatnonzero((uncovered > 0) & (self.fits | (of_ad == 0)))
        types, ads = instance.edge_impressions[short], len(self.demand) + instance.edge_ads[short]
        choices = np.zeros((3, len(self.limits)))
        sides: tuple[Any, ...] = (False, True, of_ad[short] < of_type[short])
        for extra, by_ad in zip(choices, sides, strict=True):
            amounts = uncovered[short] / np.where(by_ad, self.usage[short], 1)
            np.maximum.at(extra, np.where(by_ad, ads, types), amounts)
        return choices[(choices * self.limits).sum(axis=1).argmin()]


def certify(
    nodes: NodeRows, rows: sparse.csr_array, limits: np.ndarray, solution: Any, rewards: np.ndarray
) -> tuple[np.ndarray, np.ndarray, float]:
    """Make a solver's z and duals exactly feasible, and return them with the duals' value.

    `rows` and `limits` start with those of `nodes`, and may go on with cuts. z falls on the edges
    of each row that it exceeds, and the nodes' duals rise until they cover every edge's reward.
    """
    z, duals = solution
    loads, shares, counts = rows @ z, np.ones(len(z)), np.diff(rows.indptr)
    excess = np.divide(limits, loads, out=np.ones(len(limits)), where=loads > limits)
    np.minimum.at(shares, rows.indices, np.repeat(excess, counts))
    covered = np.bincount(rows.indices, rows.data * np.repeat(duals, counts), len(z))
    duals = duals.copy()
    duals[: len(nodes.limits)] += nodes.cover(rewards - covered)
    return z * shares, duals, float((duals * limits).sum())


class FluidLP:
    """The fluid LP, to be solved again and again for other arrivals and other stock.

    Each solve starts from the last, so among equally good solutions the one found depends on the
    earlier calls. Threads must not share one. A copy or a pickle starts afresh.

    Args:
        instance: The graph, and the default arrivals and stock.
        rewards: What to maximise, if not the edges' weights.
    """

    def __init__(self, instance: Instance, rewards: np.ndarray | None = None) -> None:
        self.instance = instance
        self.rewards = instance.edge_weights if rewards is None else rewards
        usual = NodeRows(instance, np.maximum(instance.law.expected(), 1))
        self._matrix = usual.matrix()
        self._program = self._model(usual)

    def _model(self, rows: NodeRows) -> LinearProgram:
        program = LinearProgram(self.rewards, sizes=rows.sizes(), interior=is_tall(self.instance))
        program.add_rows(self._matrix, rows.limits)
        return program

    def flows(self, rows: NodeRows) -> tuple[np.ndarray, np.ndarray]:
        """z and the rows' duals as HiGHS gives them, without the check that `solve` makes."""
        nothing = np.zeros(len(rows.fits)), np.zeros(len(rows.limits))
        if not rows.fits.any():
            return nothing
        self._program.change(rows.limits, np.where(rows.fits, np.inf, 0))
        return self._program.solve() or nothing

    def solve(self, rows: NodeRows) -> tuple[float, np.ndarray]:
        """A feasible dual solution's value, and a feasible z that earns within GAP of it."""
        with suppress(SolverError):
            return self._certified(rows, *self.flows(rows))
        # Limits far from the usual ones need a model scaled to them.
        return self._certified(rows, *self._model(rows).solve() or ())

    def _certified(self, rows: NodeRows, z: Any, duals: Any) -> tuple[float, np.ndarray]:
        z, _, value = certify(rows, self._matrix, rows.limits, (z * rows.fits, duals), self.rewards)
        if (z * self.rewards).sum() < value * (1 - GAP):
            raise SolverError("HiGHS could not solve the fluid LP: its scales differ too much.")
        return value, z

    def __reduce__(self) -> tuple[Any, ...]:
        return FluidLP, (self.instance, self.rewards)
