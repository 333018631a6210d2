import pickle
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from action_values import check_action_values
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from obm_baselines import make_agent
from obm_gym import Instance, TooLargeError, evaluate, load_instance, optimum, policy_lp, value_lp
from obm_gym.ceilings.components import Part
from obm_gym.ceilings.exact import pieces
from obm_gym.support import optimum_cost
from oracles import (
    VERA_BANERJEE,
    WEIGHTED,
    brute_optimum,
    first_legal,
    legal_moves,
    mixed_instance,
    small_instance,
    value_function,
)

METHODS = ["subsets", "pieces"]
WEIGHTS = [[4, 1, 0], [1, 0, 2], [0, 1, 1]]
STEADY, CHANGING = [0.2, 0.5, 0.3], [[0, 0.6, 0.4], [0.1, 0.2, 0.2], [0.5, 0, 0]]


@pytest.mark.parametrize(
    ("instance", "value"),
    [("cycle:n=10", 7.88557992), ("cycle:n=100", 75.81342416), (WEIGHTED, 5.3595)],
)
def test_known_optima(instance, value):
    result = optimum(instance)
    assert (result.value, result.kind) == (pytest.approx(value, abs=1e-8), "exact")


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("seed", range(24))
def test_the_dp_matches_brute_force(seed, method):
    instance = small_instance(seed, most=11 if seed < 8 else 6, longest=9)
    assert optimum(instance, method).value == pytest.approx(brute_optimum(instance), rel=1e-12)


@pytest.mark.parametrize(
    "spec",
    [
        "cycle:n=19,weights=uniform,horizon=7",  # threads, and skipped blocks
        "random:n=18,p=0.12,weights=pareto,skew=1,horizon=30",
        "random:n=150,p=0.004,seed=1",
    ],
)
def test_both_dps_agree_on_larger_graphs(spec):
    subsets, pieces = (optimum(spec, method).value for method in METHODS)
    assert subsets == pytest.approx(pieces, rel=1e-12)


@pytest.mark.parametrize("seed", range(4))
def test_pieces_fit_exactly_if_there_is_room_for_every_connected_set(seed):
    instance = load_instance(f"random:n=8,p=0.25,seed={seed}")
    part = Part(instance, instance.live_edges)
    weights, m = instance.weights.toarray()[:, part.ads], len(part.ads)
    subsets = (weights[:, mask >> np.arange(m) & 1 > 0] for mask in range(1, 2**m))
    count = sum(connected_components(own.T @ own)[0] == 1 for own in subsets)
    assert [pieces.PieceDP(part, 3, room).fits for room in (count - 1, count)] == [False, True]


def test_components_with_too_many_pieces_together_go_to_subsets(monkeypatch):
    one = load_instance("cycle:n=22")
    two = Instance(sparse.block_diag([one.weights] * 2), 30)
    expected = optimum_cost(two)
    monkeypatch.setattr(pieces, "MAX_PIECES", 500)  # each has 22 x 21 + 1
    assert optimum_cost(two) > 100 * expected
    with pytest.raises(TooLargeError, match="pieces"):
        optimum(two, "pieces")


def test_optima_that_a_release_pickled_still_give_action_values():
    stored = (Path(__file__).parents[1] / "samples" / "optima-v1.pickle").read_bytes()
    for best in pickle.loads(stored):  # by pieces, and by stocks
        check_action_values(best.instance, best, np.random.default_rng(0))


def test_disjoint_edges_have_a_closed_form():
    value = optimum(Instance(np.eye(300), horizon=200)).value
    assert value == pytest.approx(300 * (1 - (1 - 1 / 300) ** 200))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("seed", range(8))
def test_action_values_match_brute_force_in_any_state(seed, method):
    instance, rng = small_instance(seed, most=9), np.random.default_rng(seed)
    value, moves, m = value_function(instance), legal_moves(instance), instance.n_ads
    batch = {
        "impression": rng.integers(instance.n_impressions, size=20),
        "available": rng.integers(2, size=(20, m)),
        "time_left": rng.integers(1, instance.horizon + 1, (20, 1)) / instance.horizon,
    }
    for row, values in enumerate(optimum(instance, method).action_values(batch)):
        i, t = batch["impression"][row], round(batch["time_left"][row, 0] * instance.horizon)
        free, expected = tuple(batch["available"][row].tolist()), [-np.inf] * m
        for j, weight, after in moves(i, free):
            expected[j] = weight + value(t - 1, after)
        assert values == pytest.approx([*expected, value(t - 1, free)])


def test_the_best_action_values_average_to_the_optimum():
    best, env = optimum(WEIGHTED), gym.make("OBM-v0", instance=WEIGHTED)
    firsts = [env.reset(options={"arrivals": [i] * 4})[0] for i in range(3)]
    assert [
        best.action_values(obs).max() for obs in firsts
    ] @ WEIGHTED.probabilities == pytest.approx(5.3595)
    assert np.isfinite(best.action_values(firsts[0])[first_legal(firsts[0])])


def test_the_optimal_agent_earns_the_optimum_across_both_methods():
    instance = load_instance("random:n=300,p=0.0027,weights=uniform,seed=2")
    agent = make_agent("optimal", instance)
    score = evaluate(agent, instance, 3000)
    assert abs(score.mean - agent.optimum.value) < 4 * score.stderr


@pytest.mark.parametrize("seed", range(12))
def test_both_exact_lps_agree_with_the_dp(seed):
    instance = small_instance(seed)
    best, flow = optimum(instance).value, policy_lp(instance)
    assert [value_lp(instance).value, flow.value] == pytest.approx([best, best], rel=1e-8)
    assert flow.z @ instance.edge_weights == pytest.approx(best)


@pytest.mark.parametrize(
    "spec", ["random:n=100,p=0.1", "regular:n=100,k=3", "cycle:n=5000", "random:n=40,p=0.5"]
)
def test_a_dp_too_large_is_refused(spec):
    for solve in (optimum, value_lp, policy_lp, lambda spec: make_agent("optimal", spec)):
        with pytest.raises(TooLargeError, match="limit"):
            solve(spec)


def test_the_policy_needs_more_memory_than_the_value(monkeypatch):
    monkeypatch.setenv("OBM_GYM_MEMORY_GB", "0.004")
    assert optimum("random:n=17,p=0.5").value > 0
    with pytest.raises(TooLargeError, match="GB of memory"):
        make_agent("optimal", "random:n=17,p=0.5")


@pytest.mark.parametrize(
    ("instance", "value"),
    [
        (Instance(WEIGHTS, 8, STEADY, capacities=[2, 1, 3]), 12.44602715),
        (Instance(WEIGHTS, 8, STEADY, budgets=[5, 2, 3]), 9.1684615),
        (Instance(WEIGHTS, 7, CHANGING), 6.03906),
        (Instance(WEIGHTS, 7, CHANGING, budgets=[5, 2, 3]), 7.76576),
        (Instance(np.eye(2), probabilities=np.eye(2)), 2),
        (Instance([[0.1]], 5, budgets=0.3), 0.3),
        (VERA_BANERJEE, 119.044749),
    ],
)
def test_known_optima_with_stocks_and_periods(instance, value):
    assert optimum(instance).value == pytest.approx(value, rel=1e-8)


@pytest.mark.parametrize("seed", range(100))
def test_the_dp_matches_brute_force_on_mixtures(seed):
    instance = mixed_instance(seed)
    for method in ("auto", "subsets", "pieces"):
        assert optimum(instance, method).value == pytest.approx(brute_optimum(instance), rel=1e-12)


@pytest.mark.parametrize("seed", range(30))
def test_action_values_match_brute_force_on_mixtures(seed):
    instance = mixed_instance(seed)
    best = pickle.loads(pickle.dumps(optimum(instance, ["auto", "subsets", "pieces"][seed % 3])))
    check_action_values(instance, best, np.random.default_rng(seed))


@pytest.mark.parametrize("seed", range(15))
def test_the_optimal_agent_earns_the_optimum(seed):
    instance = mixed_instance(seed)
    score = evaluate(make_agent("optimal", instance), instance, exact=True)
    assert score.mean == pytest.approx(brute_optimum(instance), rel=1e-11)


def test_both_dps_agree_on_one_type_for_each_step():
    rng = np.random.default_rng(0)
    weights = rng.random((32, 16)) * (rng.random((32, 16)) < 0.1)
    instance = Instance(weights, probabilities=sparse.diags_array(rng.random(32)))
    subsets, pieces = (optimum(instance, method).value for method in ("subsets", "pieces"))
    assert subsets == pytest.approx(pieces, rel=1e-12)
    assert optimum_cost(instance.replace(weights=rng.random((32, 16))), policy=True) < 0.2


@pytest.mark.parametrize("method", ["auto", "pieces"])
@pytest.mark.parametrize("seed", range(20))
def test_action_values_hold_for_types_that_were_not_forecast(seed, method):
    """One type is never expected, and another only in the first period."""
    rng = np.random.default_rng(seed)
    chances = rng.dirichlet(np.ones(4), 2) * [[0, 1, 1, 1], [0, 0, 1, 1]]
    stocks = [{}, {"capacities": rng.integers(4, size=3)}, {"budgets": rng.integers(3, 12, 3)}]
    weights = rng.integers(1, 6, (4, 3)) * (rng.random((4, 3)) < 0.7)
    instance = Instance(weights, 6, chances, **stocks[min(seed % 5, 2)])
    check_action_values(instance, optimum(instance, method), rng)
