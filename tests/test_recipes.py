"""The recipes in examples/, each skipped where its library is absent."""

import re
import runpy
import socket
import sys
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

import obm_gym
from obm_baselines import make_agent

EXAMPLES = Path(__file__).parent.parent / "examples"
# Each one's library, and steps enough to pass greedy.
TRAINING = {
    "sb3_ppo.py": ("sb3_contrib", 25_000),
    "tianshou_ppo.py": ("tianshou", 12_000),
    "torchrl_ppo.py": ("torchrl", 25_000),
}
SHARED = {"cleanrl_ppo.py": "torch", "maskable_ppo.py": "sb3_contrib"}
RECIPES = {*TRAINING, *SHARED, "train_across_graphs.py", "minari_dataset.py", "rllib_ppo.py"}
SPEC = "random:n=5,m=4,p=0.6,weights=uniform,horizon=6"

pytestmark = pytest.mark.filterwarnings("ignore:`\\w+` is set to None")  # Minari's, for metadata


@pytest.fixture(autouse=True)
def offline(monkeypatch, tmp_path):
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path / "minari"))
    monkeypatch.setenv("RAY_ENABLE_AUTO_CONNECT", "0")  # or some calls start Ray by themselves
    monkeypatch.setattr(socket.socket, "connect", lambda *_: pytest.fail("It used the network."))


@pytest.fixture
def run(monkeypatch):
    def run(name, *arguments):
        monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
        return runpy.run_path(str(EXAMPLES / name), run_name="__main__")

    return run


@pytest.fixture
def minari():
    pytest.importorskip("jax")  # which Minari needs to record
    return pytest.importorskip("minari")


def printed_shares(capsys):
    """Each agent's share of the optimum, given that none took an invalid action."""
    pattern = r"^(\S+): (\S+) ± \S+ of the optimum, (\S+) invalid actions$"
    rows = re.findall(pattern, capsys.readouterr().out, re.M)
    assert {invalid for *_, invalid in rows} == {"0"}
    return {name: float(share) for name, share, _ in rows}


@pytest.mark.parametrize("name", TRAINING)
def test_a_short_training_passes_the_baselines(name, run, capsys):
    library, steps = TRAINING[name]
    pytest.importorskip(library)
    run(name, steps)
    shares = printed_shares(capsys)
    assert shares["ranking"] < shares["greedy"] < shares["ppo"] - 0.05 and shares["ppo"] <= 1


@pytest.fixture
def run_shared(run, capsys):
    """Runs a recipe with a shared network. It gives each graph's (greedy, ppo) mean rewards."""
    torch = pytest.importorskip("torch")
    threads = torch.get_num_threads()

    def run_shared(name, *arguments):
        pytest.importorskip(SHARED[name])
        names = run(name, *arguments)
        pattern = r"^(\S+)\n  greedy: (\S+) ± .*\n  ppo: (\S+) ± \S+, 0 invalid actions$"
        rows = re.findall(pattern, capsys.readouterr().out, re.M)
        return {graph: (float(greedy), float(ppo)) for graph, greedy, ppo in rows}, names

    yield run_shared
    torch.set_num_threads(threads)


@pytest.mark.parametrize("name", SHARED)
def test_a_shared_network_passes_greedy_on_a_larger_graph_too(name, run_shared, tmp_path):
    small = obm_gym.load_instance("random:n=10,m=6,p=0.5,weights=uniform,horizon=18")
    # In another unit than the larger graph's, which the recipe must not notice.
    obm_gym.Instance(1000 * small.weights, 18).save(path := tmp_path / "small.obm")
    larger = "random:n=50,m=30,p=0.1,weights=uniform,horizon=90"
    rewards, _ = run_shared(name, 25_000, 0, path, larger)
    assert list(rewards) == [str(path), larger]
    assert all(ppo > 1.1 * greedy for greedy, ppo in rewards.values())


@pytest.mark.parametrize("name", SHARED)
def test_a_shared_network_takes_a_family_with_budgets_and_idle_steps(name, run_shared):
    family = "magnolia:n=5,m=3,budgets=1..2,seed=0..2"
    assert list(run_shared(name, 1, 0, family, SPEC)[0]) == [family, SPEC]


def test_the_shared_sb3_model_is_scored_as_it_is_and_after_saving(run_shared, tmp_path):
    rewards, names = run_shared("maskable_ppo.py", 6400, 0, SPEC, "cycle:n=3")
    names["model"].save(path := tmp_path / "model.zip")
    for model in (names["model"], names["MaskablePPO"].load(path)):
        assert obm_gym.evaluate(model, SPEC, 1000).mean == pytest.approx(
            rewards[SPEC][1], abs=0.005
        )


def test_training_across_graphs_beats_greedy_on_unseen_ones(run, capsys):
    pytest.importorskip("torch")
    names = run("train_across_graphs.py", 40_000, 0, 20)
    shares = printed_shares(capsys)
    assert 1.05 * shares["greedy"] < shares["trained"] < 1.01
    seen, unseen = (gym.make("OBM-v0", instance=names[key]).family for key in ("seen", "unseen"))
    assert not {each.fingerprint for each in seen} & {each.fingerprint for each in unseen}


def test_the_docs_score_a_network(capsys):
    pytest.importorskip("torch").manual_seed(0)
    page = (EXAMPLES.parent / "docs" / "libraries.md").read_text("utf-8")
    exec(re.search(r"```python\n(.*?)```", page, re.S)[1], names := {})
    share, invalid = map(float, capsys.readouterr().out.split())
    envs, instance, rng, totals = names["envs"], names["instance"], np.random.default_rng(0), []
    for seed in range(0, 64 * 20, 64):  # the same policy, sampled in the env that it was made for
        (obs, _), total = envs.reset(seed=seed), 0
        for _ in range(18):
            chances = names["act"](obs).numpy()
            obs, rewards, *_ = envs.step((chances / rng.exponential(size=chances.shape)).argmax(1))
            total += rewards
        totals.extend(total / obm_gym.optimum(instance).value)
    assert share == pytest.approx(np.mean(totals), abs=4 * np.std(totals) / len(totals) ** 0.5)
    assert invalid == 0


def test_the_rllib_module_fits_the_spaces_and_applies_the_mask(monkeypatch, capsys):
    """Ray is not started, because it then aims a socket at a public host to learn its address."""
    monkeypatch.setattr(pytest.importorskip("ray"), "init", lambda *_, **__: pytest.fail("Ray"))
    pytest.importorskip("ray.rllib")
    torch = pytest.importorskip("torch")
    recipe = runpy.run_path(str(EXAMPLES / "rllib_ppo.py"))  # not as __main__, which trains
    config = recipe["config"]
    envs = gym.make_vec(config.env, 8, config.gym_env_vectorize_mode, **config.env_config)
    spec = config.rl_module_spec
    spec.observation_space = envs.single_observation_space
    spec.action_space = envs.single_action_space
    module = spec.build()

    obs, _ = envs.reset(seed=0)
    for _ in range(40):
        batch = {"obs": {key: torch.as_tensor(value) for key, value in obs.items()}}
        assert envs.observation_space.contains(obs) and module.compute_values(batch).shape == (8,)
        for forward in (module.forward_inference, module.forward_train, module.forward_exploration):
            logits = forward(batch)["action_dist_inputs"]
            assert np.array_equal(logits.softmax(-1) > 0, obs["action_mask"])
        actions = module.get_exploration_action_dist_cls().from_logits(logits).sample()
        obs, *_ = envs.step(actions.numpy())
    recipe["report"](module)
    assert list(printed_shares(capsys)) == ["ranking", "greedy", "ppo"]


def test_the_minari_recipe_holds_the_episodes_that_evaluate_plays(minari, run, capsys):
    for version in range(2):
        names = run("minari_dataset.py", 180, "greedy")
        instance, dataset = names["instance"], minari.load_dataset(f"obm-greedy-v{version}")
        expected = obm_gym.evaluate(make_agent("greedy", instance), instance, 10, 1_000_000)
        assert [episode.rewards.sum() for episode in dataset] == pytest.approx(expected.rewards)
        share = expected.mean / obm_gym.optimum(instance).value
        assert printed_shares(capsys)[dataset.id] == pytest.approx(share, abs=1e-4)


def record(minari, env):
    """Four episodes of the first legal action, as read back from the disk."""
    env = minari.DataCollector(env)
    for seed in range(4):
        (obs, _), ended = env.reset(seed=seed), False
        while not ended:
            obs, _, ended, *_ = env.step(obs["action_mask"].argmax())
    env.create_dataset("obm-v0", eval_env=env.env)
    env.close()
    return minari.load_dataset("obm-v0")


@pytest.fixture
def csv(tmp_path):
    (path := tmp_path / "graph.csv").write_text("type,ad,weight\na,x,1\na,y,2\nb,y,3\n")
    return path


@pytest.mark.parametrize("source", ["spec", "file", "instance", "range", "list", "wrapped"])
def test_minari_recovers_the_same_graph(source, minari, csv):
    members = [obm_gym.load_instance(f"{SPEC},seed={seed}") for seed in range(3)]
    env = {
        "spec": lambda: gym.make("OBM-v0", instance=SPEC),
        "file": lambda: gym.make("OBM-v0", instance=csv, horizon=5, capacities=2),
        "instance": lambda: gym.make("OBM-v0", instance=obm_gym.Instance([[1, 2], [0, 3]], 4)),
        "range": lambda: gym.make("OBMFlat-v0", instance=f"{SPEC},seed=3..9", observe=["weights"]),
        "list": lambda: gym.make("OBM-v0", instance=members, observe=["graph"]),
        "wrapped": lambda: obm_gym.MaskedObservation(gym.make("OBM-v0", instance=members[1])),
    }[source]()
    dataset = record(minari, env)
    for again in (dataset.recover_environment(), dataset.recover_environment(eval_env=True)):
        assert again.unwrapped.problem.fingerprint == env.unwrapped.problem.fingerprint
        for seed, episode in enumerate(dataset):
            obs, _ = again.reset(seed=seed)
            assert all(
                np.array_equal(obs[key], rows[0]) for key, rows in episode.observations.items()
            )
            assert [again.step(action)[1] for action in episode.actions] == list(episode.rewards)


@pytest.mark.parametrize("source", ["{}", "subgraph:file={},n=2,m=2,seed=0..2"])
def test_minari_says_that_a_file_has_changed(source, minari, csv):
    record(minari, gym.make("OBM-v0", instance=source.format(csv)))
    csv.write_text(csv.read_text().replace("3", "4"))
    dataset = minari.load_dataset("obm-v0")
    assert dataset.total_episodes == 4
    with pytest.raises(ValueError, match="has changed"):
        dataset.recover_environment()
