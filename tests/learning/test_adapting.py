"""Training under arrivals that differ from the forecast."""

import json
from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest

from obm_gym import (
    IndependentArrivals,
    Instance,
    MarkovArrivals,
    RecordedArrivals,
    compare,
    evaluate,
    load_family,
    optimum,
)
from obm_gym.core.processes import as_json
from oracles import SAMPLES, WEIGHTED, play

pytest.importorskip("sb3_contrib")
from trained import weights_of

from obm_baselines import load_agent, train
from obm_baselines.cli import main
from obm_baselines.learning import market_targets
from obm_baselines.learning.market_network import corrected_demand
from obm_baselines.learning.market_td import MarketLearner

KINDS = [("graph", "td"), ("graph", "ppo"), ("mlp", "ppo")]
SHIFT = "shift:sigma=1"
CHOOSY = Instance([[1.0], [3.0]], 16, [0.65, 0.35], capacities=6)
# The lighter types should go to the ad whose own heavy type turns out to be rare.
SHARED = Instance([[3, 0], [0, 3], [2, 2], [1, 1]], 12, capacities=3)


def uneven(instance, rng):
    """From half as long as forecast to twice, with a mix of its own."""
    length = rng.integers(instance.horizon // 2, 2 * instance.horizon)
    mix = rng.dirichlet(np.ones(instance.n_impressions))
    return rng.choice(len(mix), length, p=mix)


def lead(first, second):
    """In standard errors."""
    result = compare(first, second, SHARED, 3000, arrivals=SHIFT)
    return result.difference / result.stderr


def test_the_graph_policy_learns_to_adapt():
    adapting, trusting = (train(SHARED, timesteps=25_000, arrivals=a) for a in (SHIFT, None))
    assert lead(adapting, trusting) > 3
    blind = adapting.for_instance(SHARED)
    blind.record = replace(adapting.record, history=False)
    assert lead(adapting, blind) > 3


def test_the_correction_is_a_dirichlet_posterior_under_a_uniform_forecast():
    law, counts = Instance(np.ones((3, 1)), 10).law, np.array([[3.0, 1, 0]])
    assert corrected_demand(law, counts, 4, 2.0)[0] == pytest.approx(6 * np.array([5, 3, 2]) / 10)


def test_the_fitted_strength_is_that_of_the_true_prior():
    def mixed(instance, rng):
        return rng.choice(4, 20, p=rng.dirichlet([2.0] * 4))

    instance = Instance(np.ones((4, 2)), 20)
    assert train(instance, timesteps=0, arrivals=mixed).record.strength == 2
    for telling_nothing in ("shuffled", "volume:ratio=2"):
        assert train(instance, timesteps=0, arrivals=telling_nothing).record.history is False


@pytest.mark.parametrize("markov", [False, True])
def test_the_targets_average_the_prices_under_what_really_arrives(markov, monkeypatch):
    """With one use of one ad, the price at the start is what an episode earns."""
    instance, truth = Instance([[1.0], [3.0]], 5, [0.5, 0.5]), [0.9, 0.1]
    arrivals = MarkovArrivals([truth], [[1.0]]) if markov else IndependentArrivals(truth)
    agent = train(instance, start="learned", timesteps=0)
    learner, targets = MarketLearner(agent.network, [instance], 0), []
    learner.arrivals, add_returns = arrivals, market_targets.add_returns
    # Whole returns, which take nothing from the network's own prices.
    monkeypatch.setattr(market_targets, "add_returns", lambda h, _, t: add_returns(h, 1.0, t))
    while len(targets) < 300:
        drawn, episodes = learner._truth(0, 1500)
        history = learner.play(instance, episodes, lambda: False, drawn)
        targets.extend(history.targets[:episodes, 0])
    earned = evaluate(agent, instance, exact=True, arrivals=arrivals).mean
    assert np.mean(targets) == pytest.approx(earned, abs=0.15 if markov else 0.02)
    assert earned < optimum(instance).value - 1


@pytest.mark.parametrize(("policy", "algorithm"), KINDS)
def test_a_model_plays_the_same_by_every_route_and_resumes(policy, algorithm, tmp_path):
    path, family = tmp_path / "model", load_family([CHOOSY, CHOOSY.replace(capacities=4)])
    agent = train(
        family, policy, timesteps=1, algorithm=algorithm, arrivals=uneven, checkpoint=path
    )
    loaded, env = load_agent(path, CHOOSY), gym.make("OBM-v0", instance=CHOOSY, arrivals=uneven)
    assert (loaded.record.history, loaded.record.arrivals) == (True, {"function": "uneven"})
    expected = evaluate(agent, CHOOSY, 12, arrivals=uneven).rewards.tolist()
    assert [play(env, loaded.act, seed=None if k else 0) for k in range(12)] == expected
    with pytest.raises(ValueError, match="episode so far"):
        evaluate(loaded, CHOOSY, exact=True)
    with pytest.raises(ValueError, match="Pass that as arrivals"):
        train(family, resume=path, timesteps=0)
    resumed = train(family, resume=path, timesteps=0, arrivals=SHIFT)
    assert resumed.record.arrivals == SHIFT
    assert np.array_equal(weights_of(resumed), weights_of(agent))


def test_an_mlp_reads_in_play_what_it_read_in_training(monkeypatch):
    agent, seen = train(CHOOSY, "mlp", timesteps=0, arrivals=uneven), []
    original = agent.network.get_distribution
    monkeypatch.setattr(agent.network, "get_distribution", lambda x: original(seen.append(x) or x))
    rows = RecordedArrivals([[0, 1, 1] * 8])  # longer than forecast
    env = gym.make_vec("OBM-v0", 1, instance=CHOOSY, arrivals=rows, observe="history")
    env.observer = agent.observer
    obs, _ = env.reset(seed=0)
    for _ in range(24):
        actions = agent.act(obs)
        assert all(np.array_equal(seen[-1][key], obs[key]) for key in obs)
        obs, *_ = env.step(actions)


@pytest.mark.parametrize(("policy", "algorithm"), KINDS)
def test_the_curve_is_under_the_arrivals_and_resuming_keeps_them(policy, algorithm, tmp_path):
    arrivals, path = IndependentArrivals([[0.5, 0.0]]), tmp_path / "model"  # and idle steps
    train(CHOOSY, policy, timesteps=0, algorithm=algorithm, arrivals=arrivals, checkpoint=path)
    record = train(CHOOSY, resume=path, timesteps=1).record
    assert record.arrivals == as_json(arrivals)
    assert all(point["mean"] <= 6 for point in record.curve)  # six of the light type
    assert {point["arrivals"] for point in record.curve} == {"independent"}


def test_a_stored_model_that_adapts_plays_as_it_did():
    agent = load_agent(SAMPLES / "graph-v3.model", CHOOSY)
    assert (agent.record.arrivals, agent.kind) == (SHIFT, "history")
    assert evaluate(agent, CHOOSY, 500, arrivals=SHIFT).mean == pytest.approx(14.276, abs=0.02)


def test_what_cannot_adapt_is_refused():
    for name, cause in [("graph-v1.model", "format 1"), ("mlp-v1.model", "lacks the inputs")]:
        with pytest.raises(ValueError, match=cause):
            train(WEIGHTED, resume=SAMPLES / name, timesteps=1, arrivals=SHIFT)
    with pytest.raises(ValueError, match="do not fit"):
        train(WEIGHTED, timesteps=1, arrivals=IndependentArrivals([1.0]))


def test_the_command_scores_under_the_arrivals(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    command = (
        f"obm-gym train cycle:n=4 --timesteps 1 --arrivals {SHIFT} --minutes 0.01 --format json"
    )
    monkeypatch.setattr("sys.argv", command.split())
    with pytest.raises(SystemExit, check=lambda stop: not stop.code):
        main()
    result = json.loads(capsys.readouterr().out)
    assert result["training"]["arrivals"] == result["results"][0]["arrivals"] == SHIFT
    assert "optimum" not in {row["name"] for row in result["results"][0]["ceilings"]}
    assert (tmp_path / "agent-curve.png").exists()
