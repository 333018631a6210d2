"""The agent that ships with the package, which needs no torch."""

import pickle
import subprocess
import sys

import gymnasium as gym
import numba
import numpy as np
import pytest

from obm_baselines import make_agent
from obm_baselines.agents.learned import lanes
from obm_baselines.agents.learned.agent import SHIPPED
from obm_baselines.agents.learned.market import edges_of, forecast_from
from obm_baselines.experiments.plan import Plan, Settings
from obm_gym import Instance, compare, evaluate, load_instance, optimum, suite
from oracles import SAMPLES, mixed_instance, play, small_instance


def share_of_optimum(instance):
    score = evaluate(make_agent("learned", instance), instance, exact=True)
    assert score.invalid_actions == 0
    return score.mean / optimum(instance).value


def test_the_functions_of_lanes_agree_with_numpy():
    @numba.njit
    def apply(values, out):
        for row in range(len(values)):
            for c in range(8):
                out[row, c] = lanes.exp(values[row, c])
                out[row, 8 + c] = lanes.log(lanes.exp(values[row, c]))

    values = np.linspace(-19, 39, 400, dtype=np.float32).reshape(-1, 8)
    out = np.empty((len(values), 16), np.float32)
    apply(values, out)
    assert out[:, :8] == pytest.approx(np.exp(values), rel=2e-5)
    assert out[:, 8:] == pytest.approx(values, abs=3e-5)


@pytest.mark.parametrize("seed", [2, 3, 4, 7])
def test_the_network_sees_the_arrivals_still_to_come(seed):
    instance = mixed_instance(seed)
    for step in range(instance.horizon + 1):
        coming = sum(instance.law.at(s) for s in range(step, instance.horizon))
        assert forecast_from(edges_of(instance), step, np.empty(0)).demand == pytest.approx(coming)


def test_it_is_near_the_optimum_on_small_instances_of_every_kind():
    plain = [share_of_optimum(small_instance(seed, 6, 9)) for seed in range(16)]
    mixed = [share_of_optimum(mixed_instance(seed)) for seed in range(30)]
    assert np.mean(plain) > 0.998
    assert np.mean(mixed) > 0.985
    assert max(plain + mixed) < 1 + 1e-9


@pytest.mark.parametrize(
    ("spec", "least"),
    [
        ("product:n=20,m=10,horizon=30,seed=11", 0.985),
        ("magnolia:n=20,m=10,seed=11", 0.994),
        ("random:n=6,m=2,p=0.8,weights=exponential,capacities=30,horizon=150,seed=11", 0.995),
        ("random:n=9,m=3,p=0.6,weights=uniform,horizon=1500,seed=11", 0.995),
        (suite()["heavy-10"], 0.99),
        (suite("hard-v1")["budget-6"], 0.985),
        (suite("hard-v1")["capacity-4"], 0.985),
    ],
)
def test_it_is_near_the_optimum_where_rules_are_not(spec, least):
    assert share_of_optimum(load_instance(spec)) > least


@pytest.mark.parametrize(
    "instance",
    [
        Instance([[1], [10]], 6, [0.7, 0.3], budgets=10),  # a small bid would block the large one
        Instance([[1], [100]], 5, [0.999, 0.001]),
        Instance([[17.4, 0], [0.9, 0], [0, 1]], 6, [0.01, 0.49, 0.5]),
    ],
)
def test_it_is_optimal_for_an_ad_that_shares_no_type(instance):
    assert share_of_optimum(instance) == pytest.approx(1)


def test_it_is_near_the_optimum_with_budgets_of_a_few_bids():
    spec = "random:n=4,m=3,p=0.8,weights=exponential,decimals=1,budgets=2,horizon=10,seed="
    shares = [share_of_optimum(load_instance(f"{spec}{seed}")) for seed in range(700, 712)]
    assert np.mean(shares) > 0.99
    assert min(shares) > 0.93


@pytest.mark.parametrize("supply", ["", ",capacities=2"])
def test_its_prices_are_those_that_it_plays_by(supply):
    instance = load_instance(f"random:n=8,m=5,p=0.6,weights=pareto,horizon=12{supply}")
    agent, env = make_agent("learned", instance), gym.make("OBM-v0", instance=instance)
    weights = instance.weights.toarray()

    def by_prices(obs):
        gains = np.append(weights[obs["impression"]] - agent.prices(obs), 0)
        return np.where(obs["action_mask"], gains, -np.inf).argmax()

    by_hand = [play(env, by_prices, seed=None if k else 0) for k in range(20)]
    assert evaluate(agent, instance, 20).rewards == pytest.approx(by_hand)


def test_it_beats_the_published_network_on_movielens(public_graph):
    instance = load_instance(public_graph("movielens-10.csv"), horizon=60)
    assert evaluate(make_agent("learned", instance), instance, exact=True).mean > 13.0


@pytest.mark.parametrize(
    ("spec", "rival", "episodes"),
    [
        ("random:n=80,p=0.06,weights=uniform,seed=11", "scarcity", 100),
        ("preferential:n=300,m=300,k=3,seed=11", "min-degree", 20),
        ("random:n=30,m=20,p=0.3,weights=uniform,budgets=25,horizon=2000,seed=11", "msvv", 60),
    ],
)
def test_it_leads_on_large_instances(spec, rival, episodes):
    instance = load_instance(spec)
    players = (make_agent(name, instance) for name in ("learned", rival))
    assert compare(*players, instance, episodes).low > 0


def test_it_is_level_with_scarcity_on_a_dense_graph():
    """Prices differ by thousandths there, which an ordinary loss would hardly teach."""
    instance = load_instance("random:n=100,p=0.1,seed=1")
    players = (make_agent(name, instance) for name in ("learned", "scarcity"))
    assert compare(*players, instance, 2500, seed=5).difference > -0.05


def test_prices_follow_neither_the_unit_nor_the_order_of_the_ads():
    instance = load_instance("random:n=9,m=7,p=0.5,weights=pareto,skew=1,capacities=2,horizon=20")
    order = np.random.default_rng(0).permutation(7)
    other = instance.replace(weights=1e-40 * instance.weights.toarray()[:, order])
    prices = make_agent("learned", instance).prices()
    assert 1e40 * make_agent("learned", other).prices() == pytest.approx(prices[:, order], rel=1e-3)
    assert not prices[-1].any()


@pytest.mark.parametrize("refresh", [1, 4])
@pytest.mark.parametrize("extra", ["", ",weights=uniform,budgets=1.5,periods=3"])
def test_it_plays_in_the_env_as_it_is_scored(refresh, extra):
    instance = load_instance(f"random:n=12,p=0.4,horizon=30{extra}")
    agent, env = (
        make_agent("learned", instance, refresh=refresh),
        gym.make("OBM-v0", instance=instance),
    )
    by_hand = [play(env, agent.act, seed=None if k else 0) for k in range(6)]
    assert evaluate(agent, instance, 6).rewards == pytest.approx(by_hand)


def test_prices_are_fresh_wherever_an_exact_score_is_possible():
    long = Instance(np.ones((2, 2)), 100_000, capacities=20)
    assert make_agent("learned", long).kind == "deterministic"
    assert make_agent("learned", suite()["sparse-1000"]).kind == "history"


@pytest.mark.parametrize("name", ["dense-100", "weighted-100", "skewed-100"])
def test_it_gets_a_row_with_fresh_prices_and_everyones_episodes(name):
    instance = load_instance(suite()[name])
    rows = {row.name: row for row in Plan(instance, Settings(), []).rows if row.side == "agent"}
    assert rows["learned"].options["episodes"] == rows["greedy"].options["episodes"] == 10_000
    assert make_agent("learned", instance).refresh == 1


def test_a_pickle_of_an_earlier_release_plays_as_it_did():
    agent = pickle.loads((SAMPLES / "learned-v1.pickle").read_bytes())
    assert evaluate(agent, agent.instance, 20).mean == pytest.approx(2.875727)


def test_it_is_small_and_plays_without_torch():
    program = (
        "import sys; sys.modules['torch'] = None; import obm_baselines, obm_gym; s = 'cycle:n=5';"
        "print(obm_gym.evaluate(obm_baselines.make_agent('learned', s), s, 20).mean)"
    )
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert float(done.stdout) == evaluate(make_agent("learned", "cycle:n=5"), "cycle:n=5", 20).mean
    assert SHIPPED.stat().st_size < 10**6
