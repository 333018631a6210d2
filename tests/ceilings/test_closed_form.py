"""The optimum for product weights."""

import itertools

import gymnasium as gym
import numpy as np
import pytest
from action_values import check_action_values
from scipy import sparse

from obm_baselines import make_agent
from obm_gym import Instance, TooLargeError, evaluate, optimum
from obm_gym.ceilings.exact import optimum as planner
from obm_gym.ceilings.exact.product import ProductDP
from obm_gym.support import optimum_cost
from oracles import brute_optimum


def product_instance(seed):
    """Two complete components, a type and an ad with no edge, and some ties."""
    rng = np.random.default_rng(seed)
    blocks = [np.outer(rng.lognormal(size=3), rng.choice([0.3, 1, 1.7], m)) for m in (3, 2)]
    periods = rng.dirichlet(np.ones(8), 3)[:, :7] * (rng.random((3, 7)) < 0.8)
    return Instance(
        sparse.block_diag([*blocks, [[0]]]).toarray()[:, rng.permutation(6)],
        int(rng.integers(3, 9)),
        periods if seed % 2 else rng.dirichlet(np.ones(7)),
        capacities=rng.integers(4, size=6) if seed % 4 > 1 else None,
    )


@pytest.mark.parametrize("seed", range(16))
def test_the_closed_form_matches_brute_force(seed, monkeypatch):
    def closed_form(part, horizon, method):
        return ProductDP(part, horizon, *planner.factors(part))

    monkeypatch.setattr(planner, "_solver", closed_form)
    instance = product_instance(seed)
    best = optimum(instance)
    assert best.value == pytest.approx(brute_optimum(instance), rel=1e-12)
    check_action_values(instance, best, np.random.default_rng(seed))


def test_product_weights_are_recognised_at_any_size():
    rng = np.random.default_rng(0)
    a, b = rng.lognormal(size=40), rng.lognormal(size=2100)
    small = Instance(np.outer(a, b[:16]), 40)
    assert optimum_cost(small) < 0.001
    assert optimum(small).value == pytest.approx(optimum(small, "subsets").value, rel=1e-13)
    # With T draws, only the T best ads are ever used.
    wide = Instance(np.outer(np.append(a, 0), np.append(b, 0)), 12)
    best = wide.replace(weights=np.outer(np.append(a, 0), np.sort(b)[-12:]), ad_labels=None)
    assert optimum(wide).value == pytest.approx(optimum(best, "subsets").value, rel=1e-13)

    large = Instance(np.outer(a, b[:60]), 300, capacities=rng.integers(6, size=60))
    agent = make_agent("optimal", large)
    score = evaluate(agent, large, 400)
    assert abs(score.mean - agent.optimum.value) < 4 * score.stderr


def test_weights_near_a_product_are_not_taken_for_one():
    rng = np.random.default_rng(0)
    for place, factor in itertools.product([(0, 0), (7, 39)], [1 + 1e-13, 0]):
        weights = np.outer(rng.lognormal(size=8), rng.lognormal(size=40))
        weights[place] *= factor
        with pytest.raises(TooLargeError):
            optimum(Instance(weights, 80))


def test_a_type_that_was_never_forecast_is_priced_by_what_it_leaves():
    instance = Instance([[2], [3]], 5, [1, 0], budgets=4)
    replay = [1, 0, 0, 0, 0]
    first, _ = gym.make("OBM-v0", instance=instance).reset(options={"arrivals": replay})
    assert optimum(instance).action_values(first) == pytest.approx([3, 4])
    assert evaluate(make_agent("optimal", instance), instance, arrivals=replay).mean == 4


@pytest.mark.parametrize("seed", range(12))
def test_unforecast_bids_match_brute_force_in_any_state(seed):
    """The forecast types bid alike, so the closed form holds. The others bid more."""
    rng = np.random.default_rng(seed)
    bids = rng.integers(2, 5, 3)
    weights = np.vstack([bids, bids, bids + rng.integers(9, size=(2, 3))]) / 10
    chances = [[0.7, 0, 0, 0], [0.2, 0.3, 0, 0]] if seed % 2 else [0.5, 0.5, 0, 0]
    instance = Instance(weights, 7, chances, budgets=rng.integers(8, 16, 3) / 10)
    best = optimum(instance)
    assert [type(dp) for dp in best._chosen.solvers] == [ProductDP]
    check_action_values(instance, best, rng)
