"""`train`: that it learns, repeats, resumes and refuses."""

import subprocess
import sys

import numpy as np
import pytest

from obm_baselines import make_agent
from obm_gym import Instance, evaluate, load_family, load_instance, optimum
from obm_gym.core import keys
from oracles import SAMPLES, WEIGHTED

pytest.importorskip("sb3_contrib")

from trained import KINDS, value, weights_of

from obm_baselines import load_agent, train


def alone(agent):
    """The network with no share of `dynamic`, which would hide what it has learned."""
    agent.record.blend = None
    return agent.for_instance(agent.family)


@pytest.mark.parametrize(
    ("policy", "algorithm", "steps"),
    [("graph", "td", 30_000), ("graph", "ppo", 60_000), ("mlp", "ppo", 100_000)],
)
def test_learning_happens(policy, algorithm, steps):
    instance = load_instance("random:n=6,p=0.5,weights=exponential,horizon=9")
    before, after = (
        value(train(instance, policy, timesteps=n, algorithm=algorithm), instance)
        for n in (0, steps)
    )
    best = optimum(instance).value
    assert best - after < 0.5 * (
        best - max(before, value(make_agent("greedy", instance), instance))
    )


@pytest.mark.parametrize(
    ("policy", "algorithm", "steps"),
    [("graph", "td", 20_000), ("graph", "ppo", 30_000), ("mlp", "ppo", 100_000)],
)
def test_learning_happens_on_a_family_with_every_extension(policy, algorithm, steps, tmp_path):
    # Light types come first, so greedy wastes the supply. Sometimes nothing comes.
    periods, path = [[0.3, 0.3, 0.1, 0.1], [0.1, 0.1, 0.4, 0.4]], tmp_path / "model"
    bids = np.array([[1, 1, 0], [0, 1, 1], [4, 0, 3], [0, 4, 4]])
    family = load_family(
        [
            Instance(bids, 8, periods, capacities=[2, 1, 1]),
            Instance(bids[:, ::-1], 8, periods, budgets=[4, 8, 4]),
        ]
    )
    train(family, policy, timesteps=steps, algorithm=algorithm, checkpoint=path)
    before = value(alone(train(family, policy, timesteps=0, algorithm=algorithm)), family)
    best = np.mean([optimum(member).value for member in family])
    start = max(before, value(make_agent("greedy", family), family))
    assert best - value(alone(load_agent(path, family)), family) < 0.6 * (best - start)


def test_training_starts_from_the_shipped_network():
    instance = load_instance("product:n=8,m=6,horizon=15")
    shipped = value(make_agent("learned", instance), instance)
    assert value(train(instance, start="learned", timesteps=0), instance) == shipped
    assert value(train(instance, start="learned", timesteps=6000), instance) > 0.995 * shipped


@pytest.mark.parametrize(("policy", "algorithm"), KINDS)
def test_training_plays_no_episode_that_a_user_scores_on(policy, algorithm, monkeypatch):
    seeds, draw_key = [], keys.draw_key

    def noting(generator):
        seeds.append(generator.bit_generator.seed_seq.entropy)
        return draw_key(generator)

    monkeypatch.setattr(keys, "draw_key", noting)
    monkeypatch.setattr("obm_gym.envs.vector.draw_key", noting)
    train(WEIGHTED, policy, timesteps=1, algorithm=algorithm)
    assert min(seeds) >= 2**127


def test_the_curve_allows_for_a_rare_heavy_type():
    weights = np.vstack([np.eye(40), np.full(40, 1e6)])
    instance = Instance(weights, 40, [*[(1 - 1e-6) / 40] * 40, 1e-6])
    curve = train(instance, timesteps=1).record.curve
    assert min(point[key] for point in curve for key in ("stderr", "shortfall_stderr")) > 50


def test_an_instance_with_no_supply_trains_to_its_end():
    assert train(WEIGHTED.replace(capacities=0), timesteps=100).record.timesteps >= 100


@pytest.mark.parametrize(("policy", "algorithm"), KINDS)
def test_a_run_repeats_saves_and_resumes(policy, algorithm, tmp_path):
    path = tmp_path / "agent.zip"
    first, second = (train(WEIGHTED, policy, timesteps=500, algorithm=algorithm) for _ in range(2))
    assert np.array_equal(weights_of(first), weights_of(second))
    first.save(path)
    loaded = load_agent(path, WEIGHTED)
    assert value(loaded) == value(first)
    assert evaluate(loaded.act, WEIGHTED, 20).mean == evaluate(first, WEIGHTED, 20).mean
    paused = train(WEIGHTED, resume=path, timesteps=0)
    assert np.array_equal(weights_of(paused), weights_of(first))
    assert paused.extras.keys() == first.extras.keys()
    assert all(np.array_equal(paused.extras[key], array) for key, array in first.extras.items())
    assert train(WEIGHTED, resume=path, timesteps=500).record.timesteps > first.record.timesteps


def test_a_graph_model_trained_on_a_family_plays_a_larger_graph(tmp_path):
    family = [f"random:n={n},p={3 / n},seed={n}" for n in (10, 15, 20)]
    train(family, timesteps=30_000, checkpoint=tmp_path / "model")
    unseen = load_instance("random:n=160,m=150,p=0.02")  # large enough for sparse tensors
    learned = evaluate(load_agent(tmp_path / "model", unseen), unseen, 40)
    assert learned.mean > evaluate(make_agent("min-degree", unseen), unseen, 40).mean


@pytest.mark.parametrize(("policy", "algorithm"), KINDS)
def test_training_copes_with_over_a_thousand_ads(policy, algorithm):
    instance = load_instance("random:n=30,m=1200,p=0.05,weights=pareto,horizon=8")
    agent = train(instance, policy, timesteps=1, algorithm=algorithm)
    untrained = train(instance, policy, timesteps=0, algorithm=algorithm)
    assert np.isfinite(weights_of(agent)).all()
    assert not np.array_equal(weights_of(agent), weights_of(untrained))
    assert evaluate(agent, instance, 4).invalid_actions == 0


def test_bad_requests_are_refused(tmp_path):
    train(WEIGHTED, "mlp", timesteps=0).save(tmp_path / "mlp")
    (tmp_path / "text").write_text("no model")
    for call, cause in [
        (lambda: load_agent(tmp_path / "mlp", "cycle:n=10"), "Only a graph policy"),
        (lambda: load_agent(tmp_path / "text", WEIGHTED), "not a model"),
        (lambda: train(WEIGHTED, "cnn"), "Unknown policy"),
        (lambda: train(WEIGHTED, seconds=1, timesteps=1), "not both"),
        (lambda: train([WEIGHTED, "cycle:n=10"], "mlp"), "same shape"),
        (lambda: load_agent(tmp_path / "mlp", WEIGHTED.replace(budgets=5)), "without capacities"),
        (lambda: load_agent(SAMPLES / "graph-v1.model", WEIGHTED.replace(budgets=5)), "format 1"),
        (lambda: load_agent(tmp_path / "mlp", WEIGHTED, tmp_path / "text"), "Only a Stable"),
        (lambda: train(WEIGHTED, "mlp", start="learned"), "graph policy"),
        (lambda: train(WEIGHTED, checkpoint=tmp_path / "no" / "x"), "Cannot write"),
    ]:
        with pytest.raises(ValueError, match=cause):
            call()


def test_without_the_extra_the_error_says_how_to_install_it():
    program = "import sys; sys.modules['torch'] = None; from obm_baselines.cli import main; main()"
    done = subprocess.run([sys.executable, "-c", program, "train"], capture_output=True, text=True)
    assert done.returncode == 2
    assert 'pip install ".[train]"' in done.stderr
    assert "Traceback" not in done.stderr
