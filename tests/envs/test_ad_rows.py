"""`observe=["ads"]`, against its formulas written out ad by ad."""

import tracemalloc
from types import SimpleNamespace

import gymnasium as gym
import numpy as np
import pytest
from scipy import sparse

import obm_gym
from obm_gym import BatchPolicy, Instance
from obm_gym.errors import TooLargeError
from oracles import all_episodes, chances_at, legal_moves, mixed_instance, small_instance, start

MEMBERS = [mixed_instance(seed) for seed in range(10)] + [small_instance(s) for s in range(4)]


def share(a, b):
    return a / (a + b) if a else 0.0


def written_out(instance, step, impression, stock, width=None):
    """The rows when `step` steps have been played, and each ad has `stock` left."""
    weights, moves = instance.weights.toarray(), legal_moves(instance)
    n, m = weights.shape
    later = range(step + 1, instance.horizon)
    demand = [sum(chances_at(instance, s)[i] for s in later) for i in range(n)]
    free = {j for i in range(n) for j, *_ in moves(i, stock)}
    if instance.budgets is None:  # an ad with no edges keeps its matches
        free = {j for j in range(m) if stock[j]}
    mean, rows = weights[weights > 0].mean(), np.zeros((width or m, 6))
    for j in free:
        types = np.flatnonzero(weights[:, j])
        wanted = sum(demand[i] for i in types)
        bid = sum(demand[i] * weights[i, j] for i in types) / wanted if wanted else 0
        claimed = sum(demand[i] * weights[i, j] / sum(weights[i, k] for k in free) for i in types)
        cost, left = 1 if instance.budgets is None else bid, float(stock[j])
        rows[j] = [
            share(weights[impression, j] if impression < n else 0, mean),
            share(bid, mean),
            share(wanted * cost, left),
            share(claimed * cost, left),
            share(cost, left),
            left / float(start(instance)[j]),
        ]
    return rows


def by_rows(obs):
    """A policy that a change in any column is likely to change."""
    scores = np.sin(obs["ads"].astype(float) @ np.arange(11, 17))
    scores = np.pad(scores, ((0, 0), (0, 1)), constant_values=-0.8)
    return np.where(obs["action_mask"], scores, -2).argmax(axis=1)


def act(obs):
    return by_rows({key: np.asarray(value)[None] for key, value in obs.items()})[0]


def episode(env, **reset):
    """The rows of each observation, the last included, and the reward."""
    (obs, _), shown, total, over = env.reset(**reset), [], 0.0, False
    while not over:
        shown.append(obs["ads"])
        obs, reward, over, *_ = env.step(act(obs))
        total += reward
    return np.array([*shown, obs["ads"]]), total


def any_length(instance, rng):
    return rng.integers(instance.n_impressions, size=rng.integers(1, 2 * instance.horizon + 1))


@pytest.mark.parametrize("arrivals", [None, any_length])
@pytest.mark.parametrize("source", [*MEMBERS, MEMBERS], ids=[*range(len(MEMBERS)), "family"])
def test_each_column_is_its_formula(source, arrivals):
    env = gym.make("OBM-v0", instance=source, observe=["ads"], arrivals=arrivals)
    for seed in range(40 if source is MEMBERS else 4):
        (obs, _), step, over = env.reset(seed=seed), 0, False
        instance, width = env.unwrapped.instance, len(obs["available"])
        stock, moves = start(instance), legal_moves(instance)
        while True:
            i = min(obs["impression"], instance.n_impressions)
            expected = written_out(instance, instance.horizon if over else step, i, stock, width)
            assert obs["ads"] == pytest.approx(expected, abs=1e-6)
            assert obs in env.observation_space
            if over:
                break
            action = act(obs)
            stock = next((after for j, _, after in moves(i, stock) if j == action), stock)
            (obs, _, over, *_), step = env.step(action), step + 1


@pytest.mark.parametrize("arrivals", [None, any_length])
def test_the_vector_and_flat_envs_show_the_same_bits(arrivals):
    settings = {"instance": MEMBERS, "observe": ["ads"], "arrivals": arrivals}
    singles, native = (gym.make_vec("OBM-v0", 16, mode, **settings) for mode in ("sync", None))
    envs = singles, native, gym.make_vec("OBMFlat-v0", 16, **settings)
    results = [env.reset(seed=3) for env in envs]
    for _ in range(25):
        expected, vector, flat = (result[0] for result in results)
        rows = expected["ads"].reshape(16, -1)
        assert np.array_equal(vector["ads"], expected["ads"])
        assert np.array_equal(flat["observations"][:, : rows.shape[1]], rows)
        results = [env.step(by_rows(expected)) for env in envs]


def model_for(env):
    """As little of a Stable-Baselines3 model as tells `observe` by its space."""
    return SimpleNamespace(
        observation_space=env.observation_space, predict=lambda obs, **_: (by_rows(obs), None)
    )


@pytest.mark.parametrize("source", [*MEMBERS[:5], MEMBERS], ids=[*range(5), "family"])
def test_a_model_is_scored_on_the_rows_of_the_env(source):
    env = gym.make("OBM-v0", instance=source, observe=["ads"])
    rewards = [episode(env, seed=None if k else 5)[1] for k in range(30)]
    assert obm_gym.evaluate(model_for(env), source, 30, 5).rewards == pytest.approx(rewards)


@pytest.mark.parametrize("seed", range(5))
def test_the_exact_score_and_the_matcher_see_them_too(seed):
    instance = mixed_instance(seed, most=3, longest=4)
    env, mean = gym.make("OBM-v0", instance=instance, observe=["ads"]), 0
    labels = [*instance.impression_labels, None]
    for arrivals, chance in all_episodes(instance):
        reward = episode(env, options={"arrivals": list(arrivals)})[1]
        matcher, mean = obm_gym.Matcher(model_for(env), instance), mean + chance * reward
        for i in arrivals:
            matcher.match(labels[i])
        assert matcher.reward == pytest.approx(reward)
    policy = BatchPolicy(by_rows, observe=["ads"])
    assert obm_gym.evaluate(policy, instance, exact=True).mean == pytest.approx(mean)


def rows_of(weights, horizon, arrivals, **settings):
    env = gym.make("OBM-v0", instance=Instance(weights, horizon, **settings), observe=["ads"])
    return episode(env, options={"arrivals": arrivals})[0]


WEIGHTS = np.array([[4.0, 1, 0], [1, 0, 2], [0, 3, 1]])


@pytest.mark.parametrize("unit", [1e-90, 1e-3, 1e90])
@pytest.mark.parametrize("budgets", [None, np.array([6.0, 4, 3])])
def test_the_unit_of_the_weights_does_not_show(unit, budgets):
    arrivals, scaled = [0, 1, 2, 2, 0], None if budgets is None else unit * budgets
    expected = rows_of(WEIGHTS, 5, arrivals, budgets=budgets)
    assert rows_of(unit * WEIGHTS, 5, arrivals, budgets=scaled) == pytest.approx(expected, abs=1e-6)


def test_the_size_of_the_graph_does_not_show():
    """Ten copies of a market, with ten times the arrivals to come, look like one."""
    small = rows_of(WEIGHTS, 1 + 4, [0] * 5)[0]
    large = rows_of(sparse.block_diag([WEIGHTS] * 10), 1 + 40, [0] * 41)[0]
    assert large[:3] == pytest.approx(small)
    assert large[:, 1:] == pytest.approx(np.tile(small[:, 1:], (10, 1)))


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("stock", [{}, {"budgets": 1e100}, {"capacities": [10**15, 0]}])
@pytest.mark.parametrize("weights", [[[0, 0], [0, 0]], [[1e100, 5e-324], [0, 5e-324]]])
def test_extreme_graphs_stay_in_the_space(weights, stock):
    rows = rows_of(weights, 4, [0, 1, 0, 1], **stock)
    assert ((rows >= 0) & (rows <= 1)).all()


def test_memory_follows_the_edges():
    instance = obm_gym.load_instance("regular:n=5000,k=3")
    tracemalloc.start()
    gym.make("OBM-v0", instance=instance, observe=["ads"]).reset(seed=0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1000 * instance.n_edges  # a dense float32 table would take 6,667 for each


def test_a_forecast_too_large_to_keep_is_refused():
    diagonal = sparse.eye_array(8000, format="csr")
    with pytest.raises(TooLargeError, match="64,000,000 cells of graphs and forecasts"):
        gym.make("OBM-v0", instance=Instance(diagonal, probabilities=diagonal), observe=["ads"])
