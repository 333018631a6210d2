"""`study`, against SciPy's statistics and by the coverage of its intervals."""

import numpy as np
import pytest
from scipy import stats

import obm_gym
from obm_baselines import make_agent
from obm_gym import Agent, Instance, evaluate, study
from oracles import WEIGHTED

FAMILY = [f"random:n={n},p=0.4,weights=uniform,seed={n}" for n in range(4, 16)]
SURE = Instance([[1]], 100, capacities=100)


class Skilled(Agent):
    """Matches in the first `steps` steps, and so earns exactly that on SURE."""

    def __init__(self, steps):
        super().__init__(SURE)
        self.steps = steps

    def scores(self, turn):
        return np.full(len(turn.ads), 1.0 if turn.step < self.steps else -1.0)


@pytest.fixture(scope="module")
def found():
    runs = [make_agent("random", FAMILY, seed) for seed in range(3)]
    runs.append(make_agent("msvv", FAMILY))
    others = {"greedy": make_agent("greedy", FAMILY), "ranking": [make_agent("ranking", FAMILY)]}
    return study({"mine": runs, **others}, FAMILY, 600, 1, arrivals="shift:sigma=1")


def test_one_run_has_the_interval_of_evaluate_and_compare(found):
    pair = [make_agent(name, FAMILY) for name in ("greedy", "ranking")]
    paired = obm_gym.compare(*pair, FAMILY, 600, 1, arrivals="shift:sigma=1")
    lead, score = found.difference("greedy", "ranking"), found.scores["greedy"]
    assert (lead.mean, lead.low, lead.high) == pytest.approx(
        (paired.difference, paired.low, paired.high)
    )
    assert (score.mean, score.high - score.mean) == (
        paired.first.mean,
        pytest.approx(paired.first.margin()),
    )


def test_the_figures_of_agarwal_and_others(found):
    mine, greedy = found.shares("mine"), found.shares("greedy")
    offline = obm_gym.offline_bound(FAMILY, 600, 1, arrivals="shift:sigma=1").by_member
    assert greedy[0] == pytest.approx(found.runs["greedy"][0].by_member / offline)
    assert found.iqm("mine").mean == pytest.approx(stats.trim_mean(mine, 0.25, axis=None))
    wins = stats.mannwhitneyu(mine.round(8), greedy.round(8)).statistic / 4
    assert found.improvement("mine", "greedy").mean == pytest.approx(wins.mean())
    assert found.profile("mine", 0.8).mean == (mine > 0.8).mean()
    wilson = stats.binomtest(int((greedy > 0.92).sum()), 12).proportion_ci(method="wilson")
    point = found.profile("greedy", 0.92)
    assert 0 < point.mean < 1 and (point.low, point.high) == pytest.approx(wilson)


def test_the_spread_of_runs_shows_where_episodes_have_none():
    score = study({"mine": [Skilled(k) for k in (80, 85, 90)]}, SURE, 3000).scores["mine"]
    assert (score.low, score.high) == pytest.approx(
        stats.t.interval(0.95, 2, 85, 2 * 5 / 3**0.5), 1e-4
    )


@pytest.mark.parametrize("count", [3, 5])
def test_intervals_cover_the_mean_of_skewed_runs(count):
    rng, skills = np.random.default_rng(count), 100 - np.arange(60)
    odds = 0.85 ** np.arange(60) / (0.85 ** np.arange(60)).sum()
    whole = study({"all": [Skilled(k) for k in skills]}, SURE, 500)
    covered = []
    for _ in range(400):
        runs = tuple(whole.runs["all"][k] for k in rng.choice(60, count, p=odds))
        score = type(whole)({"some": runs}, 0.95, whole._episodes, 0).scores["some"]
        covered.append(score.low <= odds @ skills <= score.high)
    assert np.mean(covered) >= 0.9


def test_bad_input_names_its_cause():
    greedy = make_agent("greedy", WEIGHTED)
    with pytest.raises(ValueError, match="by name"):
        study([greedy], WEIGHTED)
    with pytest.raises(ValueError, match="'mine' has no runs"):
        study({"mine": []}, WEIGHTED)
    found = study({"greedy": greedy}, WEIGHTED, 50)
    assert found.scores["greedy"].mean == evaluate(greedy, WEIGHTED, 50).mean
    with pytest.raises(ValueError, match="Did you mean 'greedy'"):
        found.iqm("gredy")
