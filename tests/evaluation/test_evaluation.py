import importlib
import itertools
import random

import gymnasium as gym
import numba
import numpy as np
import pytest
from scipy import stats

from obm_baselines import make_agent
from obm_gym import (
    Agent,
    Ceiling,
    Evaluation,
    Instance,
    TooLargeError,
    certified_gap,
    compare,
    dynamic_bound,
    evaluate,
    load_instance,
    offline_bound,
    optimum,
    penalty_bound,
    regret,
)
from obm_gym.evaluation import sampled
from oracles import (
    WEIGHTED,
    all_episodes,
    first_legal,
    legal_moves,
    play,
    small_instance,
    value_function,
)


def sloppy(obs):
    """Deterministic, and often invalid."""
    return (obs["impression"] + obs["available"].sum()) % len(obs["action_mask"])


@pytest.mark.parametrize("seed", range(6))
def test_exact_scores_match_playing_every_episode(seed):
    instance = small_instance(seed, longest=4)
    env = gym.make("OBM-v0", instance=instance)
    for agent in (sloppy, make_agent("left-star", instance)):
        expected = sum(
            p * play(env, agent, options={"arrivals": a}) for a, p in all_episodes(instance)
        )
        score = evaluate(agent, instance, exact=True)
        assert (score.mean, score.stderr) == (pytest.approx(expected), 0)


@pytest.mark.parametrize("name", ["random", "swor", "poisson-ocs"])
def test_randomized_baselines_get_their_exact_value(name):
    agent = make_agent(name, WEIGHTED)
    exact, sample = evaluate(agent, WEIGHTED, exact=True), evaluate(agent, WEIGHTED, 200_000)
    assert (abs(exact.z - sample.z) <= 4 * sample.z_stderr).all()


def test_exact_scoring_takes_many_ads_if_the_horizon_is_short():
    instance = Instance(np.eye(70), horizon=2)
    assert evaluate(make_agent("greedy", instance), instance, exact=True).mean == pytest.approx(
        2 - 1 / 70
    )
    with pytest.raises(TooLargeError, match="sample"):
        evaluate(first_legal, instance.replace(horizon=70), exact=True)


def unfit_agents():
    rng, private, counter = np.random.default_rng(0), random.Random(0), itertools.count()
    seen = []

    def remembers(obs):  # only after one rare history, which no replay would meet
        seen.append(obs["impression"])
        return 3 if seen[-12:] == [0] * 12 else first_legal(obs)

    class Alternates:
        odd = False

        def act(self, obs):
            self.odd = not self.odd
            return first_legal(obs) if self.odd else 3

    class Recurrent:
        def predict(self, obs, state=None, deterministic=False):
            return np.full(len(obs["impression"]), 3), "hidden"

    class Noisy(Agent):
        def scores(self, turn):
            return np.random.default_rng().normal(size=len(turn.ads))

    class Sampling:
        def predict(self, obs, deterministic=False):
            return np.where(rng.random(len(obs["impression"])) < 1e-9, 0, 3), None

    ranking = make_agent("ranking", WEIGHTED)
    return [
        Noisy(WEIGHTED),
        Sampling(),
        lambda obs: 3 if rng.random() < 1e-9 else first_legal(obs),
        lambda obs: 3 if private.random() < 1e-9 else first_legal(obs),
        lambda obs: 3 if random.random() < 1e-9 else first_legal(obs),
        lambda obs: 3 if np.random.rand() < 1e-9 else first_legal(obs),  # noqa: NPY002
        lambda obs: 3 if random.SystemRandom().random() < 0.01 else first_legal(obs),
        lambda obs: 3 if next(counter) > 1e9 else first_legal(obs),
        remembers,
        Alternates(),
        Recurrent(),
        ranking,
        ranking.act,
        make_agent("min-degree", WEIGHTED),
        make_agent("random", WEIGHTED).act,
    ]


@pytest.mark.parametrize("agent", unfit_agents())
def test_chance_and_history_are_refused_an_exact_score(agent):
    with pytest.raises(ValueError, match="cannot be scored exactly"):
        evaluate(agent, WEIGHTED, exact=True)
    assert evaluate(agent, WEIGHTED, 10).episodes == 10


def test_a_wrapped_baseline_and_a_vouched_counter_are_scored_exactly():
    inner, calls = make_agent("left-star", WEIGHTED), []

    def counting(obs):
        calls.append(1)
        return inner.act(obs)

    counting.deterministic = True
    expected = evaluate(inner, WEIGHTED, exact=True).mean
    for agent in (inner.act, counting):
        assert evaluate(agent, WEIGHTED, exact=True).mean == pytest.approx(expected)


def test_a_package_of_another_environment_is_not_taken_for_the_agents_data(tmp_path, monkeypatch):
    (folder := tmp_path / "site-packages").mkdir()
    (folder / "caching.py").write_text("calls = []\ndef note():\n    calls.append(1)\n")
    monkeypatch.syspath_prepend(folder)
    library = importlib.import_module("caching")
    score = evaluate(lambda obs: library.note() or first_legal(obs), WEIGHTED, exact=True)
    assert library.calls and score.mean == evaluate(first_legal, WEIGHTED, exact=True).mean


def test_an_agent_that_holds_a_proxy_is_scored_exactly():
    class Proxy:
        __slots__ = ()

        def __getattr__(self, name):
            return first_legal

    proxy = Proxy()
    score = evaluate(lambda obs: proxy.anything(obs), WEIGHTED, exact=True)
    assert score.mean == evaluate(first_legal, WEIGHTED, exact=True).mean


def test_a_subclass_is_scored_on_its_own_rule_or_act():
    class Lightest(Agent):
        def scores(self, turn):
            return 1 / turn.weights

    class Idle(Lightest):
        def act(self, observation):
            return 3

    assert evaluate(Lightest(WEIGHTED), WEIGHTED, arrivals=[0, 1, 2, 2]).mean == 1 + 1 + 1
    assert evaluate(Lightest(WEIGHTED), WEIGHTED, exact=True).mean > 0
    assert evaluate(Idle(WEIGHTED), WEIGHTED, 10).mean == 0


def test_invalid_actions_are_counted_and_stray_ones_refused():
    instance = Instance([[1, 0]], horizon=3)
    assert evaluate(lambda obs: 0, instance, 10).invalid_actions == 20
    assert evaluate(lambda obs: 1, instance, exact=True).invalid_actions == 3
    for answer in (3, -1, 0.0, None):
        with pytest.raises(ValueError, match="outside the action space"):
            evaluate(lambda obs, answer=answer: answer, instance)


def test_a_model_is_passed_the_mask():
    class Model:
        def predict(self, obs, deterministic=False, action_masks=None):
            return action_masks.shape[1] - 1 - action_masks[:, ::-1].argmax(axis=1), None

    assert evaluate(Model(), WEIGHTED, 50).mean == 0  # the last legal action is the discard
    score = evaluate(Model(), WEIGHTED, arrivals=[0, 0, 0, 1], mask_discard=True)
    assert (score.mean, score.invalid_actions) == (1 + 4 + 2, 0)


def test_episodes_pair_up_with_the_env_and_the_offline_bound():
    instance = load_instance("random:n=20,p=0.2,skew=1")
    score, env = evaluate(first_legal, instance, 50, seed=9), gym.make("OBM-v0", instance=instance)
    assert score.rewards.tolist() == [
        play(env, first_legal, seed=None if k else 9) for k in range(50)
    ]
    assert (score.rewards <= offline_bound(instance, 80, seed=9).rewards[:50]).all()
    assert score.stderr == pytest.approx(stats.sem(score.rewards))


def test_results_do_not_depend_on_threads_or_batches(monkeypatch):
    instance = load_instance("random:n=25,p=0.2,weights=uniform")

    def results():
        agents = [make_agent(name, instance) for name in ("random", "ranking", "scarcity")]
        scores = [evaluate(agent, instance, 5000).rewards.tolist() for agent in agents]
        return (
            scores,
            dynamic_bound(instance).value,
            penalty_bound(instance, 50, fit_episodes=200).value,
        )

    before = results()
    monkeypatch.setattr(numba.config, "NUMBA_NUM_THREADS", 1)
    monkeypatch.setattr(sampled, "MOST_IN_BATCH", 333)
    assert results() == before


def test_a_comparison_is_students_paired_interval():
    agents = [make_agent(name, "cycle:n=10") for name in ("optimal", "greedy")]
    result = compare(*agents, "cycle:n=10", episodes=2000, confidence=0.99)
    expected = stats.ttest_rel(result.first.rewards, result.second.rewards).confidence_interval(
        0.99
    )
    assert (result.low, result.high) == pytest.approx(tuple(expected))
    assert result.low < 7.88557992 - 7.771239251 < result.high


def test_the_gap_allows_for_picking_the_best_of_many():
    """With 20 agents and 3 ceilings all at the optimum, the naive interval nearly always misses."""
    rng, misses = np.random.default_rng(0), 0

    def figures(count):
        return [(x.mean(), stats.sem(x), x) for x in rng.normal(10, 1, (count, 40))]

    for _ in range(200):
        agents = {
            str(k): Evaluation(mean=m, stderr=e, exact=False, invalid_actions=0, rewards=x, z=x)
            for k, (m, e, x) in enumerate(figures(20))
        }
        ceilings = {
            str(k): Ceiling(value=m, stderr=e, kind="sampled", rewards=x)
            for k, (m, e, x) in enumerate(figures(3))
        }
        gap = certified_gap(agents, ceilings, confidence=0.9)
        misses += not gap.low <= 10 <= gap.high
    assert 5 <= misses <= 30


def test_a_rare_heavy_type_shows_in_the_error_though_it_never_arrives():
    instance = Instance([[1, 0], [1e6, 1e6], [0, 0]], 2, [0.5, 1e-7, 0.5 - 1e-7])
    bounds = {"offline": offline_bound(instance), "penalty": penalty_bound(instance)}
    assert bounds["offline"].rewards.max() == 1
    assert certified_gap({}, bounds).high > optimum(instance).value


def test_a_sample_with_no_spread_is_not_taken_for_certain():
    instance = Instance([[0.1], [0]], 1, [0.999, 0.001])
    agents = {"greedy": evaluate(make_agent("greedy", instance), instance, 100)}
    gap = certified_gap(agents, {"dynamic": dynamic_bound(instance)})
    assert gap.low <= optimum(instance).value == pytest.approx(gap.high)


def test_a_gap_with_no_sampled_end_is_certain():
    score = evaluate(make_agent("greedy", WEIGHTED), WEIGHTED, exact=True)
    gap = certified_gap({"greedy": score}, {"dynamic": (bound := dynamic_bound(WEIGHTED))})
    assert (gap.low, gap.high, gap.confidence) == (score.mean, bound.value, 1)


@pytest.mark.parametrize("seed", range(8))
def test_regret_sums_to_the_gap_and_lists_true_losses(seed):
    instance = small_instance(seed, most=6)
    value, moves = value_function(instance), legal_moves(instance)
    for agent in (sloppy, make_agent("random", instance), make_agent("optimal", instance)):
        result = regret(agent, instance, top=10_000)
        gap = optimum(instance).value - evaluate(agent, instance, exact=True).mean
        parts = [result.gap, result.by_step.sum(), result.by_impression.sum()]
        assert [*parts, sum(m.regret for m in result.mistakes)] == pytest.approx(
            [gap] * 4, abs=1e-10
        )
        assert [m.regret for m in result.mistakes] == sorted(
            (m.regret for m in result.mistakes), reverse=True
        )
        for mistake in result.mistakes[:5]:
            free = tuple(int(j in mistake.available) for j in range(instance.n_ads))
            draws = instance.horizon - mistake.step - 1
            worth = {j: w + value(draws, after) for j, w, after in moves(mistake.impression, free)}
            best, taken = (
                worth.get(ad, value(draws, free)) for ad in (mistake.best_action, mistake.action)
            )
            assert mistake.loss == pytest.approx(best - taken)


def test_regret_that_is_too_large_gives_its_own_advice():
    with pytest.raises(ValueError, match="sampled regret at any size, pass against=") as refusal:
        regret(make_agent("greedy", "random:n=100,p=0.1"), "random:n=100,p=0.1")
    assert "exact=True" not in str(refusal.value)


@pytest.mark.parametrize("kind", ["deterministic", "randomized"])
@pytest.mark.parametrize("odd", [np.nan, -1.0, np.inf, -np.inf])
def test_a_score_that_cannot_be_read_is_refused_wherever_it_stands(kind, odd):
    class Odd(Agent):
        def scores(self, turn):
            return np.where(turn.ads == 1, odd, 1.0)

    agent = Odd(Instance(np.ones((1, 3)), horizon=4))  # the last step may have no option
    agent.kind = kind
    if kind == "deterministic" and not np.isnan(odd):
        assert evaluate(agent, agent.instance, 5).mean >= 2
    else:
        with pytest.raises(ValueError, match="Mend `scores`"):
            evaluate(agent, agent.instance, 5)
