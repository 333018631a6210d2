"""The fluid LP and its solver."""

import pickle

import numpy as np
import pytest
from scipy.optimize import linprog

from obm_gym import Instance, lp_bound, policy_lp, value_lp
from obm_gym.ceilings.polyhedral.fluid import FluidLP, NodeRows
from obm_gym.ceilings.polyhedral.solver import LinearProgram
from oracles import (
    WEIGHTED,
    mixed_instance,
)


@pytest.mark.parametrize("seed", range(10))
def test_solving_again_equals_solving_afresh(seed, monkeypatch):
    instance, rng = mixed_instance(seed), np.random.default_rng(seed)
    program, supply = pickle.loads(pickle.dumps(FluidLP(instance))), instance.supply
    monkeypatch.setattr(program, "_model", None)  # the one warm model must do
    assert program.solve(NodeRows(instance))[0] == pytest.approx(lp_bound(instance).value)
    i, j, n, m = instance.edge_impressions, instance.edge_ads, *instance.weights.shape
    full, costs = (supply.stock, supply.costs) if supply else (np.ones(m, int), np.ones(len(j)))
    rows = [i == k for k in range(n)] + [(j == k) * costs for k in range(m)]
    for _ in range(6):
        demand, stock = rng.exponential(size=n) * rng.integers(2, size=n), rng.integers(full + 1)
        value, z = program.solve(NodeRows(instance, demand, stock))
        weights = instance.edge_weights * (costs <= stock[j])
        expected = -linprog(-weights, rows, [*demand, *stock]).fun
        assert [value, z @ weights] == pytest.approx([expected] * 2)
        assert (rows @ z <= np.append(demand, stock) + 1e-9).all()


def test_an_lp_that_presolve_calls_infeasible():
    instance = Instance([[1], [2]], 3, [[0, 1], [1e-5, 1e-9], [0, 1]], capacities=2)
    assert lp_bound(instance).value == pytest.approx(4)


def test_a_poor_solution_is_not_passed_off_as_the_best(monkeypatch):
    solve = LinearProgram.solve
    monkeypatch.setattr(LinearProgram, "solve", lambda *args: [0.999 * x for x in solve(*args)])
    bound = lp_bound(WEIGHTED)
    assert not bound.converged
    assert bound.value >= 6.4 - 1e-12
    for exact_lp in (value_lp, policy_lp):
        with pytest.raises(ValueError, match="where the DP gives"):
            exact_lp(WEIGHTED)
