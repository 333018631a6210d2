"""Families, the added keys, the flat env, and specs that travel."""

import json

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from gymnasium.utils.env_checker import check_env, data_equivalence
from scipy import stats

import obm_gym
from obm_baselines import make_agent
from obm_gym import (
    Instance,
    MaskDiscard,
    MaskedObservation,
    compare,
    evaluate,
    load_family,
    load_instance,
    offline_bound,
    offline_ratios,
    optimum,
)
from oracles import SAMPLES, WEIGHTED, chances_at, first_legal, play

SPEC = "random:n=5,m=4,p=0.5,weights=uniform,horizon=6,seed=3..14"
FAMILY = load_family(SPEC)
MIXED = [
    WEIGHTED,
    WEIGHTED.replace(budgets=[5, 2, 3]),
    WEIGHTED.replace(weights=np.eye(3), probabilities=[[0, 0.6, 0.4], [0.5, 0, 0]], capacities=2),
]


def test_a_range_of_seeds_holds_both_ends():
    assert len(FAMILY) == 12
    assert FAMILY[-1] == load_instance(SPEC.replace("3..14", "14"))


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"instance": []}, "empty"),
        ({"instance": "cycle:seed=5..4"}, "5..4 is empty"),
        ({"instance": "cycle:seed=0..x"}, "two whole numbers"),
        ({"instance": "cycle:seed=0..99999999"}, "limit"),
        ({"observe": ["weight"]}, "Did you mean 'weights'"),
        ({"observe": ["graph"], "instance": "cycle:n=5000"}, "graph key"),
        ({"horizn": 5}, "Did you mean 'horizon'"),
    ],
)
@pytest.mark.parametrize("name", ["OBM-v0", "OBMFlat-v0"])
@pytest.mark.parametrize("make", [gym.make, gym.make_vec])
def test_bad_settings_are_refused_with_their_cause(make, name, settings, cause):
    with pytest.raises(ValueError, match=cause):
        make(name, **settings)


def test_each_reset_draws_a_member_whatever_was_done_before():
    env, twin = (gym.make("OBM-v0", instance=SPEC) for _ in range(2))
    drawn = [env.reset(seed=None if k else 7)[1]["instance"] for k in range(1200)]
    assert stats.chisquare(np.bincount(drawn)).pvalue > 0.001
    play(twin, first_legal, seed=7)
    assert twin.reset(options={"instance": 11})[1]["instance"] == 11
    assert twin.unwrapped.instance == FAMILY[11]
    assert twin.reset()[1]["instance"] == drawn[2]
    with pytest.raises(ValueError, match="from 0 to 11"):
        twin.reset(options={"instance": 12})


@pytest.mark.parametrize("mode", ["NextStep", "SameStep"])
@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("OBM-v0", {"instance": SPEC}),
        ("OBM-v0", {"instance": f"{SPEC},skew=1"}),
        ("OBM-v0", {"instance": "cycle:n=1500,horizon=4,seed=0..1,weights=uniform"}),
        ("OBM-v0", {"instance": MIXED, "observe": ["weights", "graph"], "render_mode": "ansi"}),
        ("OBM-v0", {"instance": WEIGHTED, "max_episode_steps": 3}),
        ("OBM-v0", {"instance": WEIGHTED, "max_episode_steps": 4}),
        ("OBM-v0", {"instance": "magnolia:n=5,m=3"}),
        ("OBMFlat-v0", {"instance": MIXED, "observe": ["weights"], "mask_discard": True}),
        ("OBMFlat-v0", {"instance": SPEC, "flatten": False, "mask_key": "mask", "dtype": "int8"}),
    ],
)
def test_the_vector_env_plays_as_single_envs_do(name, settings, mode):
    native = gym.make_vec(name, 5, autoreset_mode=mode, **settings)
    plain = gym.make_vec(name, 5, "sync", {"autoreset_mode": mode}, **settings)
    assert native.observation_space == plain.observation_space
    (_, info) = result = native.reset(seed=7)
    assert data_equivalence(result, plain.reset(seed=7), exact=True)
    rng = np.random.default_rng(0)
    for _ in range(25):
        actions = (rng.random(info["action_mask"].shape) * (info["action_mask"] + 0.3)).argmax(
            axis=1
        )
        obs, *_, info = result = native.step(actions)
        assert data_equivalence(result, plain.step(actions), exact=True)
        assert obs in native.observation_space
        assert not native.render_mode or native.render() == plain.render()


def test_the_vector_env_answers_for_each_copy():
    native, plain = (gym.make_vec("OBM-v0", 3, mode, instance=SPEC) for mode in (None, "sync"))
    for env in (native, plain):
        env.reset(seed=0)
    for name in ("action_masks", "instance", "action_space", "invalid_action"):
        assert all(map(np.array_equal, native.call(name), plain.get_attr(name)))
    native.set_attr("invalid_action", "raise")
    assert native.get_attr("invalid_action") == ("raise",) * 3
    assert native.reset(options={"instance": [4, 0, 4]})[1]["instance"].tolist() == [4, 0, 4]


def test_the_added_keys_show_the_member_in_play():
    env = gym.make("OBM-v0", instance=MIXED, observe=["weights", "graph"])
    for k, member in enumerate(MIXED):
        obs, _ = env.reset(seed=k, options={"instance": k})
        for step in range(4):
            weights = member.weights.toarray()
            later = sum((np.array(chances_at(member, s)) for s in range(step + 1, 4)), np.zeros(4))
            assert obs["graph"].tolist() == weights.tolist()
            assert obs["weights"].tolist() == [*weights.tolist(), [0] * 3][obs["impression"]]
            assert obs["demand"] == pytest.approx(later[:3])
            obs, *_ = env.step(3)


@pytest.mark.parametrize("observe", [[], ["weights", "graph"]])
def test_the_flat_env_is_the_wrapper_and_both_flatten_as_gymnasium_does(observe):
    settings = {"instance": MIXED, "observe": observe}
    flat, inner = (
        gym.make("OBMFlat-v0", mask_discard=True, **settings),
        gym.make("OBM-v0", **settings),
    )
    wrapped = MaskedObservation(MaskDiscard(gym.make("OBM-v0", **settings)), dtype=bool)
    check_env(flat, skip_render_check=True)
    rest = gym.spaces.Dict({k: v for k, v in inner.observation_space.items() if k != "action_mask"})
    results = [env.reset(seed=1) for env in (flat, wrapped, inner)]
    for _ in range(4):
        assert data_equivalence(results[0], results[1], exact=True)
        expected = gym.spaces.flatten(rest, results[2][0]).astype(np.float32)
        assert results[0][0]["observations"].tolist() == expected.tolist()
        results = [env.step(first_legal(results[2][0])) for env in (flat, wrapped, inner)]


def test_the_wrapper_lays_out_a_batch_row_by_row():
    wrapper = MaskedObservation(gym.make("OBM-v0", instance=WEIGHTED))
    batch = wrapper.observation(gym.make_vec("OBM-v0", 3, instance=WEIGHTED).reset(seed=0)[0])
    rows = [wrapper.reset(seed=c)[0]["observations"] for c in range(3)]
    assert np.array_equal(batch["observations"], rows)


@pytest.mark.parametrize("family", [SPEC, MIXED])
def test_scores_and_the_offline_bound_are_on_the_envs_episodes(family):
    env, agents = gym.make("OBM-v0", instance=family), make_agent("scarcity", family)

    def act(obs):
        return agents[load_family(family).index(env.unwrapped.instance)].act(obs)

    for played, scored in ((act, agents), (first_legal, first_legal)):
        rewards = [play(env, played, seed=None if k else 5) for k in range(40)]
        assert evaluate(scored, family, 40, seed=5).rewards == pytest.approx(rewards)
    score, offline = evaluate(agents, family, 300, seed=5), offline_bound(family, 300, seed=5)
    assert (score.rewards <= offline.rewards + 1e-9).all()


def test_exact_figures_are_the_members_mean_with_an_error_across_graphs():
    values = [optimum(member).value for member in FAMILY]
    score, best = evaluate(make_agent("optimal", SPEC), SPEC, exact=True), optimum(SPEC)
    assert [score.mean, best.value] == pytest.approx([np.mean(values)] * 2)
    assert [score.stderr, best.stderr] == pytest.approx([stats.sem(values)] * 2)
    assert (score.exact, best.kind) == (True, "exact")
    assert obm_gym.dynamic_bound(SPEC, 5).value > best.value


def test_more_episodes_do_not_hide_how_few_the_graphs_are():
    agents = [make_agent(name, SPEC) for name in ("optimal", "ranking")]
    result = compare(*agents, SPEC, 50_000)
    assert result.first.stderr == pytest.approx(optimum(SPEC).stderr, rel=0.1)
    gains = result.first.by_member - result.second.by_member
    expected = stats.ttest_1samp(gains, 0).confidence_interval()
    assert (result.low, result.high) == pytest.approx(tuple(expected), rel=0.1)


def test_an_agent_of_one_member_is_refused_the_others():
    with pytest.raises(ValueError, match="make_agent"):
        evaluate(make_agent("greedy", FAMILY[0]), SPEC)
    with pytest.raises(ValueError, match="load_family"):
        load_instance(SPEC)


def test_the_three_ratios_are_what_their_names_say():
    instance = Instance([[1, 0], [4, 0], [0, 0]], 2)
    episodes = [[0, 1], [1, 0], [2, 2], [0, 0]]  # greedy earns 1, 4, 0, 1 of 4, 4, 0, 1
    ratios = offline_ratios(make_agent("greedy", instance), instance, arrivals=episodes)
    assert (ratios.ratio_of_means, ratios.mean_of_ratios) == pytest.approx((6 / 9, 2.25 / 3))
    assert (ratios.worst_ratio, ratios.episodes) == (0.25, 3)
    assert ratios.mean_of_ratios_stderr == pytest.approx(stats.sem([0.25, 1, 1]))


@pytest.mark.parametrize("make", [gym.make, gym.make_vec])
@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"instance": SPEC, "dtype": bool},
        {"instance": WEIGHTED.replace(ad_labels="abc")},
        {"instance": MIXED, "observe": ("weights",)},
        {"instance": "cycle:n=3", "capacities": np.array([1, 2, 3]), "horizon": 7},
    ],
)
def test_a_spec_survives_json(make, settings):
    env = make("OBMFlat-v0", **settings)
    again = make(EnvSpec.from_json(env.spec.to_json()))
    assert list(again.unwrapped.family) == list(env.unwrapped.family)
    assert again.observation_space == env.observation_space
    assert json.loads(again.spec.to_json()) == json.loads(env.spec.to_json())


def test_a_spec_notices_that_its_file_has_changed(tmp_path):
    (path := tmp_path / "graph.csv").write_text("impression,ad,weight\na,x,1\n")
    stored = MaskDiscard(gym.make("OBM-v0", instance=path, horizon=3)).spec.to_json()
    assert gym.make(EnvSpec.from_json(stored)).unwrapped.instance.horizon == 3
    path.write_text("impression,ad,weight\na,x,2\n")
    with pytest.raises(ValueError, match="has changed"):
        gym.make(EnvSpec.from_json(stored))


def test_the_first_format_of_an_instance_in_a_spec_opens():
    text = (SAMPLES / "env-source-v1.json").read_text()
    assert list(gym.make(EnvSpec.from_json(text)).unwrapped.family) == MIXED


def test_labels_are_replayed_only_where_they_name_one_type():
    family = [WEIGHTED.replace(impression_labels=labels) for labels in ("abc", "cba")]
    env = gym.make("OBM-v0", instance=family)
    assert env.reset(options={"arrivals": list("abbb"), "instance": 1})[0]["impression"] == 2
    with pytest.raises(ValueError, match="label their types differently"):
        env.reset(options={"arrivals": list("abbb")})


def test_a_familys_agents_say_how_to_act():
    spec = "random:n=4,p=0.9,weights=uniform,seed=0..9"
    agents, (obs, info) = (
        make_agent("greedy", spec),
        gym.make("OBM-v0", instance=spec).reset(seed=1),
    )
    with pytest.raises(ValueError, match=r'agents\[info\["instance"\]\]'):
        agents.act(obs)
    own = agents[info["instance"]]
    assert own.act(obs) == own.instance.weights.toarray()[obs["impression"]].argmax()
