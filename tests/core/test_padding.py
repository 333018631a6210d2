"""Families whose members differ in shape, against each member on its own."""

import gymnasium as gym
import numpy as np
import pytest

import obm_gym
from obm_baselines import make_agent
from obm_gym import BatchPolicy, Instance, RecordedArrivals, evaluate
from oracles import WEIGHTED, brute_optimum, first_legal, play

SMALL = Instance([[2, 1]], 3, [[0.5]], budgets=[3, 2])
WIDE = Instance([[1, 0, 2, 5], [0, 3, 1, 0]], 2, capacities=[1, 2, 1, 1])
FAMILIES = {
    "one use": [WEIGHTED, Instance([[1, 2]], 1), Instance(np.ones((4, 1)), 6, [[0.1] * 4])],
    "stocks": [SMALL, WEIGHTED, WIDE],
}
PROCESSES = [None, "shift:sigma=1", "volume:ratio=1.5", "bursts:length=2", "shuffled", "sorted"]
each_family = pytest.mark.parametrize("members", FAMILIES.values(), ids=FAMILIES)


def first_legal_ads(observations):
    return observations["action_mask"].argmax(axis=1)


class FirstLegal(obm_gym.Agent):
    def scores(self, turn):
        return np.ones(len(turn.ads))


def knows_its_size(instance):
    def act(obs):
        assert len(obs["action_mask"]) == instance.n_ads + 1
        return first_legal(obs)

    return act


@each_family
def test_the_env_masks_the_padding_and_keeps_each_horizon(members):
    env = gym.make("OBM-v0", instance=members, observe=["graph", "weights", "history"])
    for k, member in enumerate(members):
        alone = gym.make("OBM-v0", instance=member, observe=["graph", "weights", "history"])
        (obs, _), (own, _) = env.reset(seed=k, options={"instance": k}), alone.reset(seed=k)
        n, m = member.weights.shape
        for step in range(member.horizon):
            assert obs in env.observation_space and obs["time_left"] == own["time_left"]
            assert min(obs["impression"], n) == own["impression"]
            for key in ("available", "weights", "demand", "counts", *{"remaining"} & {*own}):
                size = len(own[key])
                assert (obs[key][:size] == own[key]).all() and not obs[key][size:].any()
            assert not obs["action_mask"][m:-1].any()
            obs, reward, over, _, _ = env.step(first_legal(obs))
            own, own_reward, *_ = alone.step(first_legal(own))
            assert (reward, over) == (own_reward, step == member.horizon - 1)


@each_family
@pytest.mark.parametrize("arrivals", PROCESSES)
def test_every_kind_of_agent_earns_what_it_does_in_the_envs(members, arrivals):
    env = gym.make("OBM-v0", instance=members, arrivals=arrivals, render_mode="ansi")
    rewards = [play(env, first_legal, seed=None if k else 5) for k in range(25)]
    assert "Episode over" in env.render()
    for agent in (first_legal, BatchPolicy(first_legal_ads), FirstLegal, knows_its_size):
        assert evaluate(agent, members, 25, 5, arrivals=arrivals).rewards.tolist() == rewards

    vector = gym.make_vec("OBM-v0", 3, instance=members, arrivals=arrivals)
    obs, totals = vector.reset(seed=5)[0], [0.0]
    while len(totals) <= 25:
        obs, reward, over, _, _ = vector.step(first_legal_ads(obs))
        totals[-1] += reward[0]
        totals += [0.0] * int(over[0])
    assert totals[:-1] == rewards


@each_family
@pytest.mark.parametrize("arrivals", [None, "shuffled", "sorted", "bursts:length=2"])
def test_exact_scores_are_the_members_own(members, arrivals):
    own = [evaluate(FirstLegal, each, exact=True, arrivals=arrivals).mean for each in members]
    for agent in (first_legal, BatchPolicy(first_legal_ads), FirstLegal, knows_its_size):
        score = evaluate(agent, members, exact=True, arrivals=arrivals)
        assert score.by_member == pytest.approx(own) and not score.invalid_actions
    best = [obm_gym.optimum(each, arrivals=arrivals).value for each in members]
    assert obm_gym.optimum(members, arrivals=arrivals).by_member == pytest.approx(best)


def test_a_padded_ad_is_an_invalid_action():
    score = evaluate(lambda obs: 3, [WEIGHTED, WIDE], exact=True)
    own = evaluate(lambda obs: 3, WIDE, exact=True)
    assert score.by_member.tolist() == [0, own.mean]
    assert score.invalid_actions == pytest.approx((WEIGHTED.horizon + own.invalid_actions) / 2)


@each_family
def test_baselines_act_on_padded_observations(members):
    agents, env = make_agent("optimal", members), gym.make("OBM-v0", instance=members)
    score = evaluate(agents, members, 20)
    for k, expected in enumerate(score.rewards):
        (obs, info), total, over = env.reset(seed=None if k else 0), 0, False
        while not over:
            obs, reward, over, _, info = env.step(agents[info["instance"]].act(obs))
            total += reward
            assert not info["invalid_action"]
        assert total == expected
    exact = evaluate(agents, members, exact=True).by_member
    assert exact == pytest.approx([brute_optimum(each) for each in members])
    assert (obm_gym.offline_bound(members, 20).rewards >= score.rewards - 1e-9).all()


def test_recorded_types_must_be_the_members_own():
    members = FAMILIES["stocks"]
    rows = RecordedArrivals(obm_gym.sample_arrivals(members, 30))
    replayed = evaluate(first_legal, members, arrivals=rows).rewards
    assert (replayed == evaluate(first_legal, members, 30).rewards).all()
    with pytest.raises(ValueError, match="Type 2 cannot arrive at member 0, which has 1"):
        evaluate(first_legal, members, 30, arrivals=RecordedArrivals([[0, 2]]))
    env = gym.make("OBM-v0", instance=members)
    with pytest.raises(ValueError, match="differ in their types or horizons"):
        env.reset(options={"arrivals": [0, 0, 0, 0]})
    assert play(env, first_legal, options={"arrivals": [1, 1], "instance": 2}) == 6


def test_the_vector_envs_actions_are_the_widest_members():
    vector = gym.make_vec("OBM-v0", 2, instance=[SMALL, WIDE])
    assert vector.single_action_space.n == WIDE.n_ads + 1


def test_a_function_marks_no_arrival_by_its_members_own_number():
    def arrivals(instance, rng):
        return [instance.n_impressions, 0]

    score = evaluate(first_legal, [SMALL, WIDE], 10, arrivals=arrivals)
    assert score.by_member.tolist() == [2, 1]
