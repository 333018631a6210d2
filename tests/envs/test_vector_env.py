import copy
import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import data_equivalence
from gymnasium.vector import AutoresetMode

from obm_gym import Instance
from obm_gym.core.state import State
from obm_gym.envs import vector_kernels
from oracles import WEIGHTED, small_instance


def both(instance, mode=AutoresetMode.NEXT_STEP, kind="sync", **settings):
    """The native env, and Gymnasium's vector of single envs."""
    native = gym.make_vec("OBM-v0", 5, instance=instance, autoreset_mode=mode, **settings)
    plain = gym.make_vec(
        "obm_gym:OBM-v0", 5, kind, {"autoreset_mode": mode}, instance=instance, **settings
    )
    return native, plain


def assert_same(first, second):
    assert data_equivalence(first, second, exact=True), (first, second)


@pytest.mark.parametrize("mode", [AutoresetMode.NEXT_STEP, AutoresetMode.SAME_STEP])
@pytest.mark.parametrize(
    "instance",
    [*map(small_instance, range(8)), "random:n=70,p=0.1,horizon=9", "cycle:n=900,horizon=9"],
)
def test_it_plays_as_single_envs_do(instance, mode):
    native, plain = both(instance, mode)
    assert native.metadata["autoreset_mode"] is mode
    assert native.observation_space == plain.observation_space
    obs, _ = result = native.reset(seed=7)
    assert_same(result, plain.reset(seed=7))
    rng = np.random.default_rng(0)
    for step in range(30):
        # Mostly legal, and sometimes not.
        actions = (rng.random(obs["action_mask"].shape) * (obs["action_mask"] + 0.3)).argmax(axis=1)
        obs, *_ = result = native.step(actions)
        assert_same(result, plain.step(actions))
        assert obs in native.observation_space
        if step == 11:  # puts the copies out of step
            some = np.array([True, False, True, False, False])
            obs, _ = native.reset(options={"reset_mask": some})
            assert_same(obs, plain.reset(options={"reset_mask": some})[0])


@pytest.mark.parametrize("copies", [1, 2, 40])
@pytest.mark.parametrize("m", [1, 15, 31, 32, 33, 64, 100])
def test_masks_written_in_blocks_are_right_and_stay_in_their_array(m, copies):
    rng = np.random.default_rng(m)
    table = np.zeros((4, m + -m % vector_kernels.LANES), np.int8)
    table[:3, :m] = rng.integers(2, size=(3, m))
    available = rng.integers(2, size=(copies, m), dtype=np.int8)
    types, steps_left = rng.integers(3, size=(2, copies))
    zeros = np.zeros_like(types)
    state = State(zeros, zeros, zeros, steps_left, types, available, None)
    buffer = np.full((copies + 40, m + 1), 7, np.int8)
    vector_kernels.intersect_masks(state, 3, table, buffer[:copies])
    legal = available * table[types, :m] * (steps_left > 0)[:, None]
    assert np.array_equal(buffer[:copies], np.column_stack([legal, np.ones(copies)]))
    assert (buffer[copies:] == 7).all()


def test_it_plays_as_subprocesses_do():
    native, plain = both(WEIGHTED, kind="async")
    try:
        assert_same(native.reset(seed=[4, 3, 2, 1, 0]), plain.reset(seed=[4, 3, 2, 1, 0]))
        for step in range(12):
            assert_same(native.step(np.full(5, step % 4)), plain.step(np.full(5, step % 4)))
    finally:
        plain.close()


def test_a_replay_lasts_one_episode_and_renders_alike():
    native, plain = both(WEIGHTED, render_mode="ansi")
    for env in (native, plain):
        env.reset(seed=1, options={"arrivals": [2, 2, 0, 1]})
    for step in range(12):
        assert_same(native.step(np.full(5, step % 3)), plain.step(np.full(5, step % 3)))
        assert native.render() == plain.render()


@pytest.mark.parametrize("actions", [[0, 3], [0, -1], [0, 1], [0.0, 0.0], [0]])
def test_one_refused_action_stops_every_copy(actions):
    env = gym.make_vec("OBM-v0", 2, instance=Instance([[1, 0]], 3), invalid_action="raise")
    env.reset(seed=0)
    with pytest.raises(ValueError, match="action"):
        env.step(actions)
    assert env.step([0, 2])[1].tolist() == [1, 0]


def test_without_autoreset_a_step_past_the_end_is_refused():
    env = gym.make_vec("OBM-v0", 2, instance=Instance([[1]]), autoreset_mode="disabled")
    env.reset()
    assert env.step([0, 0])[2].all()
    with pytest.raises(ValueError, match="reset"):
        env.step([1, 1])


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
def test_a_copy_continues_identically_whatever_is_done_to_the_arrays(clone):
    env = gym.make_vec("OBM-v0", 3, instance=WEIGHTED)
    obs, info = env.reset(seed=0)
    twin = clone(env)
    for step in range(12):
        assert not np.shares_memory(obs["action_mask"], info["action_mask"])
        for array in (*obs.values(), *info.values()):
            array[:] = 0
        obs, *_, info = result = env.step(np.full(3, step % 4))
        assert_same(result, twin.step(np.full(3, step % 4)))


def test_a_partial_reset_leaves_truncated_copies_as_they_were():
    native, plain = both(WEIGHTED, max_episode_steps=2)
    some = np.array([True, False, False, True, False])
    for env in (native, plain):
        env.reset(seed=3)
        assert [env.step(np.full(5, 3))[3].all() for _ in range(2)] == [False, True]
    assert_same(*(env.reset(options={"reset_mask": some})[0] for env in (native, plain)))
    for step in range(6):
        assert_same(native.step(np.full(5, step % 3)), plain.step(np.full(5, step % 3)))


def test_each_copy_has_its_own_seed():
    for env in both(WEIGHTED):
        env.reset(seed=40)
        assert env.get_attr("np_random_seed") == (40, 41, 42, 43, 44)


@pytest.mark.parametrize("name", ["instance", "family"])
def test_the_instance_cannot_be_replaced(name):
    other = WEIGHTED.replace(weights=np.eye(3))
    for env in both(WEIGHTED):
        for value in (other, [other, WEIGHTED, other, other, other]):
            with pytest.raises(ValueError, match="family"):
                env.set_attr(name, value)
        assert env.get_attr("instance") == (WEIGHTED,) * 5


@pytest.mark.parametrize(
    "settings", [{"instance": WEIGHTED}, {"instance": "cycle:n=3", "horizon": 7}, {}]
)
def test_the_spec_of_a_vector_of_single_envs_survives_json(settings):
    env = gym.make_vec("OBM-v0", 2, "sync", {"autoreset_mode": AutoresetMode.SAME_STEP}, **settings)
    again = gym.make_vec(gym.envs.registration.EnvSpec.from_json(env.spec.to_json()))
    assert again.get_attr("instance") == env.get_attr("instance")
    assert again.autoreset_mode is AutoresetMode.SAME_STEP


STOCKED = "random:n=6,m=4,p=0.6,weights=uniform,horizon=9"
WIDE = "random:n=4,m=900,p=0.004,weights=uniform,horizon=9"


@pytest.mark.parametrize("mode", [AutoresetMode.NEXT_STEP, AutoresetMode.SAME_STEP])
@pytest.mark.parametrize(
    "settings",
    [
        *({"instance": graph} for graph in (STOCKED, WIDE, "magnolia:n=9,m=3")),
        *({"instance": f"{graph},capacities=0..2"} for graph in (STOCKED, WIDE)),
        *({"instance": f"{graph},decimals=1,budgets=0.5..1.5"} for graph in (STOCKED, WIDE)),
        {"instance": [f"{STOCKED},budgets=1", "cycle:n=3", f"{WIDE},capacities=2"]},
        {"instance": f"{STOCKED},budgets=1", "arrivals": "bursts", "observe": ["history"]},
        {"instance": f"{WIDE},seed=0..3", "max_episode_steps": 4},
    ],
)
def test_reused_arrays_hold_what_single_envs_show(settings, mode):
    native = gym.make_vec("OBM-v0", 5, autoreset_mode=mode, copy=False, **settings)
    plain = gym.make_vec("obm_gym:OBM-v0", 5, "sync", {"autoreset_mode": mode}, **settings)
    first, _ = result = native.reset(seed=7)
    assert_same(result, plain.reset(seed=7))
    rng, masks = np.random.default_rng(0), first["action_mask"]
    for step in range(40):
        actions = (rng.random(masks.shape) * (masks + 0.3)).argmax(axis=1)
        obs, *_ = result = native.step(actions)
        assert_same(result, plain.step(actions))
        assert (native.action_masks() == masks).all()
        assert all(obs[key] is first[key] for key in obs.keys() - {"counts", "recent_counts"})
        if step == 11:
            some = np.array([True, False, True, False, False])
            assert_same(*(env.reset(options={"reset_mask": some})[0] for env in (native, plain)))


def test_writing_to_reused_arrays_changes_no_reward():
    spec = f"{STOCKED},capacities=2"
    envs = [gym.make_vec("OBM-v0", 5, instance=spec, copy=copies) for copies in (True, False)]
    (obs, _), (reused, _) = (env.reset(seed=0) for env in envs)
    for _ in range(20):
        for array in reused.values():
            array[...] = 1
        actions = obs["action_mask"].argmax(axis=1)
        obs, rewards, *_ = envs[0].step(actions)
        assert (envs[1].step(actions)[1] == rewards).all()
