"""`regret(against=)`, against the exact regret, paired scores and a planted fault."""

import numpy as np
import pytest

from obm_baselines import make_agent
from obm_gym import Agent, Instance, RecordedArrivals, compare, load_instance, regret
from oracles import WEIGHTED, first_legal, mixed_instance

SIDES = ("by_step", "by_impression", "by_ad")


@pytest.mark.parametrize("rollouts", [None, 1500])
@pytest.mark.parametrize("name", ["greedy", "random"])
@pytest.mark.parametrize("instance", [WEIGHTED, mixed_instance(4), mixed_instance(8)])
def test_against_the_optimal_policy_it_is_the_exact_regret(instance, name, rollouts):
    agent, best = make_agent(name, instance), make_agent("optimal", instance)
    exact = regret(agent, instance)
    found = regret(agent, instance, against=best, episodes=8000, rollouts=rollouts)
    assert found.table.sum() == pytest.approx(found.gap) == found.by_ad.sum()
    assert exact.by_ad.sum() == pytest.approx(exact.gap) and exact.stderr == 0
    assert abs(found.gap - exact.gap) <= 4 * found.stderr + 1e-9
    for side in SIDES:
        error = getattr(found, f"{side}_stderr")
        assert (abs(getattr(found, side) - getattr(exact, side)) <= 4 * error + 2e-3).all()


@pytest.mark.parametrize("rollouts", [None, 60])
def test_the_errors_are_the_spread_between_seeds(rollouts):
    agent, best = make_agent("random", WEIGHTED), make_agent("optimal", WEIGHTED)
    runs = [
        regret(agent, WEIGHTED, against=best, episodes=200, seed=seed, rollouts=rollouts)
        for seed in range(150)
    ]
    for side in SIDES:
        spread = np.std([getattr(run, side) for run in runs], axis=0)
        errors = np.mean([getattr(run, f"{side}_stderr") for run in runs], axis=0)
        assert errors == pytest.approx(spread, rel=0.25, abs=1e-3)


@pytest.mark.parametrize("arrivals", [None, RecordedArrivals([[0, 1, 2] * 9, [3, 3], [4] * 12])])
@pytest.mark.parametrize("name", ["ranking", "mirror-descent", "random", None])
def test_any_reference_leads_by_what_compare_finds(name, arrivals):
    instance = load_instance("random:n=6,m=4,p=0.6,weights=uniform,capacities=2,horizon=14")
    reference = make_agent(name, instance) if name else first_legal
    agent = make_agent("min-degree", instance)
    found = regret(agent, instance, against=reference, episodes=60, seed=3, arrivals=arrivals)
    paired = compare(reference, agent, instance, 60, 3, arrivals=arrivals)
    assert (found.gap, found.stderr) == pytest.approx((paired.difference, paired.stderr))
    assert found.table.sum() == pytest.approx(found.gap)


def test_one_episode_is_split_as_by_hand():
    instance = Instance([[1, 0.5], [5, 0]], 2)
    greedy, best = (make_agent(name, instance) for name in ("greedy", "optimal"))
    found = regret(greedy, instance, against=best, arrivals=[0, 1])
    assert found.table.tolist() == [[4.5, 0], [0, 0]] and found.by_ad.tolist() == [4.5, 0, 0]
    (mistake,) = found.mistakes
    assert (mistake.action, mistake.best_action, mistake.available) == (0, 1, (0, 1))
    assert regret(best, instance, against=best).mistakes == ()


def test_a_fault_in_one_type_among_100_ads_is_found():
    instance = load_instance("random:n=100,p=0.1,weights=uniform,seed=4")
    reference = make_agent("scarcity", instance)

    class Faulty(type(reference)):
        def scores(self, turn):
            wrong = turn.impressions[turn.rows] == 37
            return np.where(wrong, 1 / turn.weights, super().scores(turn))

    assert issubclass(Faulty, Agent)
    found = regret(
        Faulty(instance), instance, against=make_agent("dynamic", instance), episodes=300
    )
    assert found.by_impression.argmax() == found.mistakes[0].impression == 37
    assert found.by_impression[37] > 5 * found.by_impression_stderr[37]
    assert found.mistakes[0].action in found.mistakes[0].available


def test_episodes_need_a_reference():
    with pytest.raises(ValueError, match="against="):
        regret(make_agent("greedy", WEIGHTED), WEIGHTED, episodes=10)


def test_both_agents_meet_the_same_arrivals_of_a_function_with_its_own_generator():
    rng, agent = np.random.default_rng(0), make_agent("greedy", WEIGHTED)
    result = regret(
        agent, WEIGHTED, against=agent, episodes=50, arrivals=lambda *_: rng.integers(3, size=4)
    )
    assert result.gap == 0 and not result.table.any()


def test_a_step_with_no_arrival_is_no_mistake():
    instance = Instance([[2, 1]], 3, [[0.5]], budgets=[3, 2])
    best = make_agent("optimal", instance)
    result = regret(lambda obs: 0, instance, against=best, episodes=200, rollouts=5)
    assert {mistake.impression for mistake in result.mistakes} == {0}
