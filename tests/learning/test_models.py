"""Trained and stored models: what they play, and the files that hold them."""

import pickle
import pkgutil
import warnings
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

from obm_baselines import make_agent
from obm_gym import load_family, load_instance, optimum
from oracles import SAMPLES, WEIGHTED

contrib = pytest.importorskip("sb3_contrib")
from trained import KINDS, graph_model, value, weights_of  # noqa: E402

from obm_baselines import load_agent, train  # noqa: E402

MODELS = [*KINDS, "graph-v1.model", "graph-v2.model", "graph-policy-v1.zip"]


def stored_or_trained(kind, instance):
    if kind in KINDS:
        return train(instance, kind[0], timesteps=0, algorithm=kind[1])
    return load_agent(SAMPLES / kind, instance)


@pytest.mark.parametrize("kind", [*MODELS, "shipped", "new GraphPolicy"])
def test_a_model_chooses_only_what_the_mask_offers(kind):
    if kind == "shipped":
        model = make_agent("learned", WEIGHTED)
    else:
        model = graph_model(WEIGHTED) if "new" in kind else stored_or_trained(kind, WEIGHTED)
    act = getattr(model, "act", lambda obs: int(model.predict(obs, deterministic=True)[0]))
    env = gym.make("OBM-v0", instance=WEIGHTED)
    for i in range(WEIGHTED.n_impressions):
        obs, _ = env.reset(options={"arrivals": [i] * 4})
        while obs["action_mask"].any():  # take away each choice in turn, the discard too
            action = act(obs)
            assert obs["action_mask"][action]
            obs["action_mask"][action] = 0


@pytest.mark.parametrize("kind", MODELS)
def test_a_model_is_bound_to_its_family(kind):
    members = [WEIGHTED.replace(weights=WEIGHTED.weights.toarray() ** k) for k in (1, 2, 3, 4)]
    own, unseen = load_family(members[:2]), load_family(members[2:])
    model = stored_or_trained(kind, own)
    with warnings.catch_warnings(action="error"):
        expected = [value(getattr(model, "policy", model).for_instance(x), x) for x in members]
        assert value(model, own) == pytest.approx(np.mean(expected[:2]))
        moved = getattr(model, "policy", model).for_instance(unseen)
        assert value(moved, unseen) == pytest.approx(np.mean(expected[2:]))
    tilted = [each.replace(probabilities=each.probabilities[::-1]) for each in own]
    if kind == ("mlp", "ppo"):  # it reads no probabilities, so there is nothing to warn of
        with warnings.catch_warnings(action="error"):
            assert value(model, unseen) == value(moved, unseen)
            assert value(model, tilted) == value(model.for_instance(tilted), tilted)
        return
    with pytest.warns(UserWarning, match="told their probabilities") as caught:
        assert value(model, unseen) == value(moved, unseen)
    assert len(caught) == 1
    with pytest.raises(ValueError, match="differs in its probabilities"):
        value(model, tilted)


def test_a_moved_agent_still_resumes(tmp_path):
    agent = train(WEIGHTED, timesteps=1, algorithm="ppo")
    agent.for_instance("cycle:n=3").save(tmp_path / "model")
    resumed = train("cycle:n=3", resume=tmp_path / "model", timesteps=0)
    assert np.array_equal(weights_of(resumed), weights_of(agent))


@pytest.mark.parametrize("kind", [str, Path])
def test_a_zip_outlives_the_file_of_its_graph(kind, tmp_path):
    WEIGHTED.save(graph := tmp_path / "graph.obm")
    (model := graph_model(kind(graph)).learn(16)).save(tmp_path / "new.zip")
    del model.observation_space._graphs  # as in the zips of earlier releases
    model.save(tmp_path / "old.zip")
    graph.unlink()
    direct = contrib.MaskablePPO.load(tmp_path / "new.zip", device="cpu")
    assert direct.policy.instance == WEIGHTED
    assert value(direct) == value(load_agent(tmp_path / "old.zip", WEIGHTED)) == value(model)


@pytest.mark.parametrize(
    ("old", "names"),
    [
        ("agents", {"GraphAgent": "GraphAgent"}),
        ("graph_policy", {"_FirstHeads": "PriceHeads"}),
        ("network", {"Graph": "GraphTensors", "PriceNetwork": "PriceNetwork"}),
    ],
)
def test_pickles_find_the_classes_of_model_format_1(old, names):
    for before, now in names.items():
        found = pickle.loads(f"cobm_baselines.learning.{old}\n{before}\n.".encode())
        assert found is pkgutil.resolve_name(f"obm_baselines.legacy:{now}")


@pytest.mark.parametrize(
    ("name", "stored"),
    [
        ("graph-v1.model", "d371c79fc3378893"),
        ("graph-v2.model", "35f5304e2a6d3652"),
        ("mlp-v1.model", "f3ff868eb1db9409"),
    ],
)
def test_a_stored_models_fingerprint_never_changes(name, stored):
    assert load_agent(SAMPLES / name, WEIGHTED).fingerprint == stored


def test_a_fingerprint_follows_the_weights_and_the_options_alone(tmp_path):
    shipped = make_agent("learned", WEIGHTED)
    others = [
        make_agent("learned", WEIGHTED, refresh=2),
        train(WEIGHTED, start="learned", timesteps=0, arrivals="shift:sigma=2"),
        train(WEIGHTED, start="learned", timesteps=1),
        *(train(WEIGHTED, "mlp", timesteps=0, seed=seed) for seed in (0, 1)),
    ]
    assert len({each.fingerprint for each in [shipped, *others]}) == 6
    assert make_agent("learned", "cycle:n=5", seed=3).fingerprint == shipped.fingerprint
    for agent in others[1:]:
        agent.save(tmp_path / "model")
        assert load_agent(tmp_path / "model", WEIGHTED).fingerprint == agent.fingerprint
    for agent in others[:2]:
        assert agent.begin(np.zeros(2, np.uint64)).dtype == np.float64


def test_a_model_of_format_1_learns_when_it_is_resumed():
    instance = load_instance("random:n=6,p=0.5,weights=exponential")
    path, family = SAMPLES / "graph-v1.model", [instance, instance.replace(horizon=7)]
    before = value(load_agent(path, instance), instance)
    after = value(train(family, resume=path, timesteps=9000), instance)
    assert optimum(instance).value - after < 0.5 * (optimum(instance).value - before)
