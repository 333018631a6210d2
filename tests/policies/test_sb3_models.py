"""A Stable-Baselines3 model is scored as the policy that its owner trained."""

import json
import sys
import warnings

import gymnasium as gym
import numpy as np
import pytest

from obm_baselines.cli import main
from obm_gym import MaskDiscard, evaluate, load_family, load_instance
from oracles import SAMPLES, WEIGHTED, first_legal, play

contrib = pytest.importorskip("sb3_contrib")
from stable_baselines3 import DQN, PPO  # noqa: E402
from stable_baselines3.common.evaluation import evaluate_policy  # noqa: E402
from stable_baselines3.common.vec_env import VecNormalize  # noqa: E402

from obm_baselines.learning import GraphPolicy, SB3VecEnv, load_agent, train  # noqa: E402

SPEC = "random:n=6,p=0.6,weights=exponential,horizon=9"
SHORT = {"n_steps": 16, "batch_size": 16, "n_epochs": 1, "seed": 0}


def rewards(model, instance, episodes=30):
    return evaluate(model, instance, episodes).rewards.tolist()


def graph_model(instance):
    env, settings = gym.make("OBM-v0", instance=instance), {"instance": instance}
    model = contrib.MaskablePPO(GraphPolicy, env, policy_kwargs=settings, device="cpu", **SHORT)
    shipped = train(instance, start="learned", timesteps=0).network
    model.policy.heads.network.load_state_dict(shipped.state_dict())
    return model


@pytest.mark.parametrize("other", [f"{SPEC},seed=1", SPEC.replace("=9", "=30")])
def test_a_graph_policy_prices_with_the_graph_that_it_plays(other, tmp_path):
    model = graph_model(SPEC)
    at_home, expected = rewards(model, SPEC), rewards(graph_model(other), other)
    model.save(tmp_path / "model.zip")
    loaded = load_agent(tmp_path / "model.zip", other)
    assert rewards(model, other) == rewards(model.policy, other) == expected
    assert (
        rewards(lambda obs: loaded.predict(obs, None, None, True, obs["action_mask"])[0], other)
        == expected
    )
    assert (
        rewards(lambda obs: model.predict(obs, None, None, True, obs["action_mask"])[0], SPEC)
        == at_home
    )
    with pytest.raises(ValueError, match="GraphPolicy was made for"):
        rewards(lambda obs: model.predict(obs)[0], other)


def test_a_graph_policy_plays_each_member_of_a_family():
    family = load_family(f"{SPEC},seed=0..2")
    score = evaluate(graph_model(SPEC), family, exact=True)
    own = [evaluate(graph_model(each), each, exact=True).mean for each in family]
    assert score.by_member == pytest.approx(own)


def test_a_released_zip_prices_with_the_graph_that_it_plays():
    other = WEIGHTED.replace(weights=100 * WEIGHTED.weights.toarray()[:, ::-1])
    model = load_agent(SAMPLES / "graph-policy-v1.zip", other)
    assert evaluate(model, other, exact=True).mean == pytest.approx(535.41)


def trained_behind(algorithm, keys, folder, **settings):
    inner = SB3VecEnv(SPEC, 2, **settings)
    env = VecNormalize(inner, norm_obs=bool(keys), norm_obs_keys=keys)
    small = {"buffer_size": 99, "seed": 0} if algorithm is DQN else SHORT
    model = algorithm("MultiInputPolicy", env, **small).learn(64)
    model.save(folder / "model.zip")
    env.save(folder / "stats.pkl")
    return model, env


@pytest.mark.parametrize(
    ("algorithm", "key", "settings"),
    [
        (PPO, "time_left", {}),
        (DQN, "time_left", {}),
        (PPO, "weights", {"observe": ["weights"]}),
        (PPO, "remaining", {"capacities": 2}),
    ],
)
def test_normalised_observations_are_applied_or_asked_for(algorithm, key, settings, tmp_path):
    model, env = trained_behind(algorithm, [key], tmp_path, **settings)
    single = gym.make("OBM-v0", instance=SPEC, **settings)
    instance = single.unwrapped.instance

    def by_hand(show):
        def act(obs):
            return model.predict(show(obs), deterministic=True)[0]

        return [play(single, act, seed=None if k else 0) for k in range(30)]

    expected = by_hand(env.normalize_obs)
    assert expected != by_hand(dict)
    assert rewards(model, instance) == pytest.approx(expected)
    loaded = load_agent(tmp_path / "model.zip", instance, tmp_path / "stats.pkl")
    assert rewards(loaded, instance) == pytest.approx(expected)
    with pytest.raises(ValueError, match="statistics="):
        load_agent(tmp_path / "model.zip", instance)
    with pytest.raises(ValueError, match="statistics="):
        evaluate(algorithm.load(tmp_path / "model.zip"), instance)
    with pytest.raises(ValueError, match="not what VecNormalize"):
        load_agent(tmp_path / "model.zip", instance, tmp_path / "model.zip")


@pytest.mark.parametrize("algorithm", [PPO, DQN])
def test_normalised_rewards_need_no_statistics(algorithm, tmp_path):
    model, _ = trained_behind(algorithm, None, tmp_path)
    longer = load_instance(SPEC, horizon=13)
    assert rewards(load_agent(tmp_path / "model.zip", longer), longer) == rewards(model, longer)


def test_a_model_that_no_longer_shows_how_it_was_trained_gets_a_warning(tmp_path):
    trained_behind(PPO, ["time_left"], tmp_path)
    with pytest.warns(UserWarning, match="VecNormalize"):
        rewards(PPO.load(tmp_path / "model.zip", SB3VecEnv(SPEC, 2)), SPEC)


def test_the_command_takes_the_statistics(tmp_path, monkeypatch, capsys):
    model, _ = trained_behind(PPO, ["time_left"], tmp_path)
    monkeypatch.chdir(tmp_path)
    line = f"obm-gym bench {SPEC} --agents model.zip+stats.pkl --ceilings none --episodes 30"
    monkeypatch.setattr(sys, "argv", [*line.split(), "--format", "json"])
    with pytest.raises(SystemExit):
        main()
    row = json.loads(capsys.readouterr().out)["results"][0]["agents"][0]
    assert row["mean"] == pytest.approx(np.mean(rewards(model, SPEC)))


class FirstLegal:
    def predict(self, obs, **_):
        return obs["action_mask"].argmax(axis=1), None


def test_episode_statistics_are_of_the_envs_own_rewards():
    env = VecNormalize(SB3VecEnv(WEIGHTED, 1, seed=5), norm_obs=False)
    returns, lengths = evaluate_policy(FirstLegal(), env, 6, return_episode_rewards=True)
    assert returns == evaluate(first_legal, WEIGHTED, 6, 5).rewards.tolist()
    assert lengths == [4] * 6


def test_the_adapter_takes_a_family_more_keys_and_a_time_limit():
    settings = {"instance": f"{SPEC},seed=0..9", "observe": ["weights"], "max_episode_steps": 2}
    envs, single = SB3VecEnv(num_envs=2, seed=3, **settings), gym.make("OBM-v0", **settings)
    obs = envs.reset()
    for episode in range(3):
        seen, member = single.reset(seed=None if episode else 4)
        assert obs["weights"][1].tolist() == seen["weights"].tolist()
        for _ in range(2):
            obs, _, ended, infos = envs.step(np.array([6, 6]))
        assert (ended[1], infos[1]["TimeLimit.truncated"]) == (True, True)
        assert (infos[1]["instance"], infos[1]["episode"]["l"]) == (member["instance"], 2)


@pytest.mark.parametrize(
    "make",
    [
        lambda: SB3VecEnv(WEIGHTED, 2, mask_discard=True),
        lambda: MaskDiscard(gym.make("OBM-v0", instance=WEIGHTED)),
        lambda: gym.make("OBMFlat-v0", instance=WEIGHTED, mask_discard=True),
    ],
)
def test_a_model_that_was_trained_with_the_discard_masked_warns_when_offered_it(make):
    model = contrib.MaskablePPO("MultiInputPolicy", make())
    with pytest.warns(UserWarning, match="mask_discard=True"):
        evaluate(model, WEIGHTED, 5)
    with warnings.catch_warnings(action="error"):
        evaluate(model, WEIGHTED, 5, mask_discard=True)
        evaluate(contrib.MaskablePPO("MultiInputPolicy", SB3VecEnv(WEIGHTED, 2)), WEIGHTED, 5)


def test_a_graph_policy_is_not_shown_a_smaller_members_padding():
    model = load_agent(SAMPLES / "graph-policy-v1.zip", WEIGHTED)
    refusal = pytest.raises(ValueError, match=r"other observations .*2 types, 2 ads")
    with refusal, pytest.warns(UserWarning, match="other instances"):
        evaluate(model, [WEIGHTED, "cycle:n=2"], 20)
