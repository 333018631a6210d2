"""`Matcher`, against `evaluate`, across restarts, and from several threads."""

import json
import sys
import zipfile
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from obm_baselines import AGENT_NAMES, load_agent, make_agent
from obm_baselines.agents import BASELINES
from obm_gym import BatchPolicy, Instance, Matcher, RecordedArrivals, load_instance, trace
from obm_gym.policies import matcher as module
from oracles import SAMPLES, first_legal, mixed_instance

PLAIN = load_instance("random:n=8,p=0.4,weights=uniform")
MONEY = load_instance("random:n=6,m=4,p=0.7,weights=uniform,decimals=2,budgets=4,horizon=90")
SHOP = Instance(
    [[2, 1], [0, 3]], 4, budgets=[6, 7], impression_labels=["shoes", "hat"], ad_labels=["a", "b"]
)


def check(make, instance, path):
    """A log that outlasts the horizon, with a restart after every third of it."""
    rng, labels = np.random.default_rng(1), [*instance.impression_labels, None]
    types = rng.integers(instance.n_impressions + instance.law.may_idle, size=instance.horizon + 7)
    expected = trace(make(), instance, seed=5, arrivals=RecordedArrivals([types]))
    matcher, ads = Matcher(make(), instance, seed=5), []
    for part in np.array_split(types, 3):
        ads += [matcher.match(labels[i]) for i in part]
        matcher.save(path)
        matcher = Matcher.load(path, make())
    assert ads == expected["ad"].tolist() and any(ads)
    assert (matcher.steps, matcher.reward) == (len(types), pytest.approx(expected["reward"].sum()))


@pytest.fixture(autouse=True)
def short_journal(monkeypatch):
    """So that a restart must rely on the stored arrays."""
    monkeypatch.setattr(module, "CHECKED_EVENTS", 2)


@pytest.mark.parametrize("name", AGENT_NAMES)
def test_every_baseline_decides_as_in_evaluate_across_restarts(name, tmp_path):
    for instance in (PLAIN, MONEY if name != "optimal" else SHOP, mixed_instance(8)):
        if set(instance.extensions) <= set(BASELINES[name].supports):
            agent = make_agent(name, instance, seed=2)
            check(lambda agent=agent: agent, instance, tmp_path / "state")


def counting():
    """A function with a state of its own."""
    calls = iter(range(10**6))
    return lambda obs: np.flatnonzero(obs["action_mask"])[next(calls) % obs["action_mask"].sum()]


def recurrent(obs, state):
    state = obs["impression"] + (0 if state is None else state)
    return np.where(state % 3, obs["action_mask"].argmax(axis=1), 4), state


def by_history(obs):
    odds = obs["action_mask"] * (1 + obs["recent_counts"][:, :5])
    return odds / odds.sum(axis=1, keepdims=True)


@pytest.mark.parametrize(
    "make",
    [
        counting,
        lambda: BatchPolicy(recurrent, recurrent=True),
        lambda: BatchPolicy(by_history, observe=["history"]),
        lambda: make_agent("adaptive", MONEY, planner="scarcity"),
        lambda: make_agent("learned", MONEY, refresh=7),
    ],
)
def test_other_memories_outlive_a_restart(make, tmp_path):
    check(make, MONEY, tmp_path / "state")


@pytest.mark.parametrize("sample", ["graph-v1.model", "graph-v2.model", "graph-v3.model"])
def test_trained_models_are_served_and_told_apart(sample, tmp_path):
    pytest.importorskip("torch")
    check(lambda: load_agent(SAMPLES / sample, PLAIN), PLAIN, tmp_path / "state")
    other = "graph-v3.model" if sample != "graph-v3.model" else "graph-v2.model"
    with pytest.raises(ValueError, match="another agent"):
        Matcher.load(tmp_path / "state", load_agent(SAMPLES / other, PLAIN))


def test_labels_pauses_and_money(tmp_path):
    matcher = Matcher(agent := make_agent("greedy", SHOP), SHOP)
    assert [matcher.match(label) for label in ("shoes", "socks", None)] == ["a", None, None]
    matcher.pause("a")
    matcher.save(tmp_path / "state")
    matcher = Matcher.load(tmp_path / "state", agent)
    assert matcher.match("shoes") == "b"
    matcher.resume("a")
    assert [matcher.match(label) for label in ("shoes", "hat", "hat", "hat")] == [
        "a",
        "b",
        "b",
        None,
    ]
    assert (matcher.steps, matcher.unknown, matcher.left) == (6, 2, {"a": 2, "b": 0})
    with pytest.raises(ValueError, match="has the label 'c'"):
        matcher.pause("c")
    stubborn = Matcher(lambda obs: 0, SHOP)
    stubborn.pause("a")
    assert (stubborn.match("shoes"), stubborn.invalid_actions) == (None, 1)


def test_another_agent_or_instance_is_refused(tmp_path):
    path, other = tmp_path / "state", SHOP.replace(budgets=9)
    Matcher(make_agent("mirror-descent", SHOP), SHOP).save(path)
    for agent, cause in [
        (make_agent("greedy", SHOP), "another agent"),
        (make_agent("mirror-descent", SHOP, step_size=0.4), "another agent"),
        (make_agent("mirror-descent", SHOP, seed=1), "another agent"),
        (make_agent("mirror-descent", other), "another instance"),
        (make_agent("mirror-descent", SHOP.replace(ad_labels="xy")), "another instance"),
    ]:
        with pytest.raises(ValueError, match=cause):
            Matcher.load(path, agent)
    matcher = Matcher(lambda obs: first_legal(obs), SHOP)
    matcher.match("shoes")
    matcher.save(path)
    with pytest.raises(ValueError, match="another agent, which differed at step 0"):
        Matcher.load(path, lambda obs: 1)
    with pytest.raises(ValueError, match="another instance"):
        Matcher.load(path, first_legal, other)
    path.write_bytes(path.read_bytes()[:-40])
    with pytest.raises(ValueError, match="damaged"):
        Matcher.load(path, first_legal)


def test_the_sample_of_format_1_goes_on():
    with zipfile.ZipFile(SAMPLES / "matcher-v1.state") as archive:
        assert json.loads(archive.read("obm-gym.json"))["format_version"] == 1
    agent, log = make_agent("mirror-descent", SHOP), ["shoes", "shoes", "shoes", "hat", "shoes"]
    matcher = Matcher.load(SAMPLES / "matcher-v1.state", agent)
    expected = trace(agent, SHOP, arrivals=RecordedArrivals([log]))["ad"].tolist()
    assert matcher.unknown == 1 and [matcher.match(label) for label in log[2:]] == expected[2:]


def test_threads_never_overspend_and_saves_are_whole(tmp_path):
    instance = Instance([[1, 1]], 10, capacities=[700, 900])
    matcher, interval = (
        Matcher(agent := make_agent("balance", instance), instance),
        sys.getswitchinterval(),
    )

    def work(k):
        if k % 200 == 0:
            matcher.save(path := tmp_path / str(k))
            saved = Matcher.load(path, agent)
            assert saved.reward + sum(saved.left.values()) == 1600
        return matcher.match(0)

    sys.setswitchinterval(1e-6)
    try:
        with ThreadPoolExecutor(6) as pool:
            counts = Counter(pool.map(work, range(2000)))
    finally:
        sys.setswitchinterval(interval)
    assert counts == {"0": 700, "1": 900, None: 400} and matcher.steps == 2000


def test_a_numpy_seed_the_home_folder_and_a_missing_file(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    with pytest.raises(ValueError, match="There is no matcher file"):
        Matcher.load("~/state", first_legal)
    matcher = Matcher(first_legal, SHOP.replace(impression_labels=["None", "hat"]), np.int64(1))
    assert [matcher.match(None), matcher.match("None")] == [None, "a"]
    matcher.save("~/state")
    assert Matcher.load("~/state", first_legal).reward == 2
