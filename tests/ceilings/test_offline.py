"""The offline optimum with capacities, budgets and periods."""

import itertools

import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment, linprog
from scipy.stats import multinomial

from obm_gym import Instance, load_instance, offline_bound, sample_arrivals
from obm_gym.ceilings.hindsight import offline, transport
from oracles import VERA_BANERJEE, brute_hindsight, mixed_instance


def relaxation(instance, arrivals):
    """One variable for each step and ad."""
    w = np.vstack([instance.weights.toarray(), np.zeros(instance.n_ads)])[arrivals]
    w[w > instance.budgets] = 0
    once = np.kron(np.eye(len(w)), np.ones(instance.n_ads))
    spent = np.hstack([np.diag(row) for row in w])
    limits = [*[1] * len(w), *instance.budgets]
    return -linprog(-w.ravel(), np.vstack([once, spent]), limits).fun


@pytest.mark.parametrize("seed", range(40))
def test_each_episode_matches_brute_force(seed):
    instance, ties = mixed_instance(seed), ["fastest", "lowest", "random"][seed % 3]
    bound, episodes = (
        offline_bound(instance, 8, seed, ties=ties),
        sample_arrivals(instance, 8, seed),
    )
    best = np.array([brute_hindsight(instance, episode) for episode in episodes])
    assert bound.relaxed == (instance.budgets is not None)
    if bound.relaxed:
        assert (bound.rewards >= best - 1e-12).all()
        best = [relaxation(instance, episode) for episode in episodes]
    assert bound.rewards == pytest.approx(best, rel=1e-9)
    assert bound.z @ instance.edge_weights == pytest.approx(bound.value)
    assert offline_bound(instance, arrivals=episodes).rewards == pytest.approx(best, rel=1e-9)


@pytest.mark.parametrize(
    ("source", "most"),
    [
        ("random:n=60,m=40,p=0.08,horizon=90", 4),
        ("triangular:n=20,horizon=50", 4),
        ("random:n=8,m=6,p=0.6,weights=uniform,skew=1,horizon=150", 40),
        ("random:n=300,m=5,p=0.8,weights=pareto,horizon=200", 60),
        (Instance(np.random.default_rng(0).random((300, 2))[:, [0, 0, 1]], 300), 90),  # twin ads
        ("random:n=50,m=50,p=0.3,weights=uniform,horizon=120", 4),
        (Instance(np.outer(range(1, 21), range(1, 16)), 60), 6),  # long chains of displacement
    ],
)
def test_a_capacity_equals_copies_of_the_ad(source, most):
    instance = load_instance(source)
    capacities = np.random.default_rng(0).integers(most + 1, size=instance.n_ads)
    copies = np.repeat(instance.weights.toarray(), capacities, axis=1)
    episodes = [copies[row] for row in sample_arrivals(instance, 20)]
    bound = offline_bound(instance.replace(capacities=capacities), 20)
    expected = [w[linear_sum_assignment(w, maximize=True)].sum() for w in episodes]
    assert bound.rewards == pytest.approx(expected, rel=1e-12)
    assert (instance.matrix(bound.z).sum(axis=0) <= capacities + 1e-9).all()


@pytest.mark.parametrize("seed", range(12))
def test_any_first_prices_lead_to_a_best_matching(seed):
    rng = np.random.default_rng(seed)
    n, m = rng.integers(2, 30, 2)
    dense = np.outer(rng.random(n), rng.random(m)).round(1 + seed % 3) * (rng.random((n, m)) < 0.5)
    instance, prices = Instance(dense), rng.random(m) * (seed % 4) / 2
    counts, room = (rng.integers(1, 2 + 3 * (seed > 5), size) for size in (n, m))
    graph = (instance.indptr, instance.edge_impressions, instance.edge_ads, instance.edge_weights)
    graph, flow = tuple(part.copy() for part in graph), np.zeros(instance.n_edges, np.int64)
    transport.bid(graph, counts, room, prices, flow)
    transport.lower_prices(graph, counts, room, prices, flow)
    copies, taken = dense.repeat(counts, 0).repeat(room, 1), instance.matrix(flow)
    best = copies[linear_sum_assignment(copies, maximize=True)].sum()
    assert flow.min(initial=0) >= 0
    assert (taken.sum(axis=1) <= counts).all()
    assert (taken.sum(axis=0) <= room).all()
    assert instance.edge_weights @ flow == pytest.approx(best)
    assert room @ prices + counts @ (dense - prices).max(axis=1).clip(0) == pytest.approx(best)


def test_starting_from_the_usual_prices_changes_no_value(monkeypatch):
    rng, guesses, usual = np.random.default_rng(0), [], offline._usual_prices
    instance = Instance(np.outer(rng.random(50), rng.random(40)) + 0.01 * rng.random((50, 40)), 60)
    monkeypatch.setattr(offline, "_usual_prices", lambda *a: guesses.append(usual(*a)) or usual(*a))
    cold = offline_bound(instance, 20, ties="lowest").rewards
    assert offline_bound(instance, 20).rewards == pytest.approx(cold, rel=1e-13)
    assert guesses[0].any()


@pytest.mark.parametrize("capacity", [1, 2])
def test_ties_are_broken_as_asked(capacity):
    instance = Instance([[1, 1], [1, 0], [0, 0]], 2, capacities=capacity)

    def first_ad(ties):
        return offline_bound(instance, arrivals=[[0, 2]] * 100, ties=ties).z[0]

    assert (first_ad("lowest"), first_ad("fastest")) == (1, 0)
    assert 0.3 < first_ad("random") < 0.7


def test_a_long_log_of_distinct_impressions():
    """With product weights, the best impressions go to the best ads in turn."""
    rng, capacities = np.random.default_rng(0), [2000, 20_000, 5000, 10_000, 15_000, 8000]
    a, b = rng.random(100_000) + 0.01, np.array([6.0, 5, 4, 3, 2, 1])
    bound = offline_bound(Instance(np.outer(a, b), capacities=capacities), arrivals=range(len(a)))
    assert bound.value == pytest.approx(-np.sort(-a)[:60_000] @ np.repeat(b, capacities), rel=1e-11)


def test_a_log_with_budgets():
    """One ad can pay for every arrival, and the other bids twice as much until its money ends."""
    a = np.random.default_rng(0).random(2500) + 0.01
    instance = Instance(np.outer(a, [1, 2]), budgets=[5000, 300])
    bound = offline_bound(instance, arrivals=range(len(a)))
    assert [bound.value, bound.z @ instance.edge_weights] == pytest.approx([a.sum() + 150] * 2)


def test_the_mean_on_vera_and_banerjees_instance():
    """Over every way to share 20 arrivals among its six types."""
    episodes = np.array(list(itertools.combinations_with_replacement(range(6), 20)))
    counts = (episodes[:, :, None] == np.arange(6)).sum(axis=1)
    chances = multinomial.pmf(counts, 20, VERA_BANERJEE.probabilities)
    rewards = offline_bound(VERA_BANERJEE, arrivals=episodes).rewards
    assert chances @ rewards == pytest.approx(123.952303, abs=1e-6)


def test_a_heavy_type_that_stays_away_costs_no_accuracy():
    instance = Instance([[1e14, 0, 0], [0, 3, 2], [0, 2, 0]], 2, budgets=[1e14, 3, 2])
    assert offline_bound(instance, arrivals=[[1, 2], [0, 0]]).rewards == pytest.approx(
        [13 / 3, 1e14]
    )


def test_the_adwords_log(public_graph):
    rows = np.loadtxt(public_graph("adwords/bidder_dataset.csv"), str, delimiter=",", skiprows=1)
    (words, types), ads = np.unique(rows[:, 1], return_inverse=True), rows[:, 0].astype(int)
    weights = np.zeros((len(words), 100))
    weights[types, ads] = rows[:, 2].astype(float)
    log = public_graph("adwords/queries.txt").read_text().splitlines()
    budgets = rows[rows[:, 3] != "", 3].astype(float)
    instance = Instance(weights, len(log), budgets=budgets, impression_labels=words)
    assert offline_bound(instance, arrivals=log).value == pytest.approx(17843.829396, abs=1e-6)


def test_the_cost_follows_the_true_length_of_the_episodes(monkeypatch):
    instance = Instance(np.ones((5, 5)), 100)
    monkeypatch.setattr(offline, "MAX_SECONDS", offline.offline_cost(instance, 15))
    assert offline_bound(instance, 10).value == 5
    assert offline_bound(instance, 20, arrivals="volume:ratio=0.1").value == 5
    with pytest.raises(ValueError, match="core-seconds"):
        offline_bound(instance, 10, arrivals="volume:ratio=10")
