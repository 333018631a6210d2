"""Stable-Baselines3 on the envs."""

import re
from itertools import product

import gymnasium as gym
import numpy as np
import pytest

from obm_gym import evaluate, load_family, sample_arrivals
from oracles import WEIGHTED, first_legal, play

contrib = pytest.importorskip("sb3_contrib")
import stable_baselines3 as sb3  # noqa: E402
from trained import value  # noqa: E402

from obm_baselines import learning, load_agent  # noqa: E402


def test_the_adapter_plays_the_single_envs_episodes():
    envs = learning.SB3VecEnv(WEIGHTED, 3, seed=5)
    obs, seen = envs.reset(), []
    for _ in range(8):
        seen.append(obs["impression"][2])
        masks = np.stack(envs.env_method("action_masks"))
        assert np.array_equal(masks, obs["action_mask"])
        obs, _, ended, infos = envs.step(masks.argmax(axis=1))
    assert seen == sample_arrivals(WEIGHTED, 2, seed=7).ravel().tolist()
    assert ended.all()
    assert (infos[2]["terminal_observation"]["time_left"], obs["time_left"][2]) == (0, 1)
    assert infos[2]["episode"]["r"] == evaluate(first_legal, WEIGHTED, 2, seed=7).rewards[1]


def test_the_adapter_knows_each_copys_member():
    family = load_family("random:n=3,p=0.7,weights=uniform,horizon=2,seed=0..9")
    envs = learning.SB3VecEnv(family, 4, seed=5)
    singles = [gym.make("OBM-v0", instance=family) for _ in range(4)]
    envs.reset()
    for episode in range(3):
        seeds = [None] * 4 if episode else range(5, 9)
        members = [env.reset(seed=s)[1]["instance"] for env, s in zip(singles, seeds, strict=True)]
        for _ in range(2):
            assert [info["instance"] for info in envs.reset_infos] == members
            assert envs.get_attr("instance") == [family[k] for k in members]
            assert envs.get_attr("instance", 2) == [family[members[2]]]
            envs.step(np.full(4, 3))
    with pytest.raises(AttributeError):
        envs.instance = family[1]
    with pytest.raises(Exception, match="family") as native:
        envs.env.set_attr("instance", family[1])
    with pytest.raises(native.type, match=re.escape(str(native.value))):
        envs.set_attr("instance", family[1])


SMALL = "cycle:n=4"


def subprocesses():
    from stable_baselines3.common.env_util import make_vec_env
    from stable_baselines3.common.vec_env import SubprocVecEnv

    settings = {"instance": SMALL}
    return make_vec_env("obm_gym:OBM-v0", 2, env_kwargs=settings, vec_env_cls=SubprocVecEnv)


@pytest.mark.parametrize(
    ("algorithm", "make_env"),
    [
        (contrib.MaskablePPO, lambda: gym.make("OBM-v0", instance=SMALL)),
        (contrib.MaskablePPO, subprocesses),
        (contrib.MaskablePPO, lambda: learning.SB3VecEnv(SMALL, 2)),
        (sb3.PPO, lambda: learning.SB3VecEnv(SMALL, 2)),
        (sb3.DQN, lambda: gym.make("OBM-v0", instance=SMALL)),
    ],
)
def test_stable_baselines_trains_and_is_scored(algorithm, make_env, tmp_path):
    env = make_env()
    settings = {"buffer_size": 200} if algorithm is sb3.DQN else {"n_steps": 64}
    algorithm("MultiInputPolicy", env, seed=0, **settings).learn(128).save(tmp_path / "model.zip")
    env.close()
    model, masked = load_agent(tmp_path / "model.zip", SMALL), algorithm is contrib.MaskablePPO

    def by_hand(obs):
        mask = {"action_masks": obs["action_mask"]} if masked else {}
        return model.predict(obs, deterministic=True, **mask)[0]

    score, single = evaluate(model, SMALL, 20), gym.make("OBM-v0", instance=SMALL)
    assert score.rewards.tolist() == [
        play(single, by_hand, seed=None if k else 0) for k in range(20)
    ]
    assert (score.invalid_actions == 0) == masked
    every_episode = product(range(4), repeat=4)  # all equally likely
    rewards = [play(single, by_hand, options={"arrivals": each}) for each in every_episode]
    assert value(model, SMALL) == pytest.approx(np.mean(rewards))


def test_a_function_around_a_model_is_scored_exactly_unless_it_samples():
    model = contrib.MaskablePPO("MultiInputPolicy", gym.make("OBM-v0", instance=WEIGHTED), seed=0)

    def wrapped(deterministic):
        return lambda obs: model.predict(obs, None, None, deterministic, obs["action_mask"])[0]

    assert value(wrapped(True)) == pytest.approx(value(model))
    with pytest.raises(ValueError, match="random numbers from torch"):
        value(wrapped(False))
