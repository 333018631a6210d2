from functools import cache

import numpy as np
import pytest

from obm_gym import (
    TooLargeError,
    dynamic_bound,
    load_family,
    load_instance,
    offline_bound,
    optimum,
    penalty_bound,
    sample_arrivals,
)
from obm_gym.ceilings.hindsight import penalty, penalty_kernels
from obm_gym.ceilings.hindsight.penalty import Charges
from oracles import (
    WEIGHTED,
    all_episodes,
    brute_optimum,
    chances_at,
    mixed_instance,
    small_instance,
)

CHANGING = WEIGHTED.replace(horizon=5, probabilities=[[0.1, 0.5, 0.4], [0.3, 0.2, 0.2]])
SMALL = [WEIGHTED, load_instance("cycle:n=4"), small_instance(6), CHANGING]
STOCKED = [
    WEIGHTED.replace(horizon=6, capacities=[2, 1, 3]),
    load_instance("cycle:n=3").replace(horizon=6, capacities=2),
    CHANGING.replace(capacities=[2, 0, 10**9]),
]
SMALL += STOCKED


@pytest.fixture(params=["steps", "spans"])
def charges_of(request, monkeypatch):
    """Charges with arbitrary coefficients, that read the state at every step or seldom."""
    if request.param == "spans":

        def ends(instance):
            return np.union1d(instance.horizon - instance.law.starts, 1)

        monkeypatch.setattr(penalty, "span_ends", ends)

    def make(instance):
        charges, rng = Charges(instance), np.random.default_rng(0)
        return charges, tuple(rng.normal(size=a.shape).astype(a.dtype) for a in charges.start())

    return make


def charged(charges, episode, coefficients):
    """What `charge` returns for one episode."""
    shape = (len(charges.setting.stages), charges.copies.n_edges)
    features = np.empty((*shape, penalty_kernels.FEATURES), np.float32)
    trace = (features, *np.empty((2, *shape), np.uint8), np.empty(charges.copies.n_ads, np.int64))
    penalty_kernels.follow_guide(charges.setting, episode, trace, np.zeros(2))
    return penalty_kernels.charge(charges.setting, episode, trace, *coefficients)


@pytest.mark.parametrize("instance", SMALL)
def test_any_charges_cost_an_online_policy_nothing(instance, charges_of):
    """Summed over every episode, so no sampling hides a bias."""
    (charges, coefficients), rng = charges_of(instance), np.random.default_rng(1)
    episodes, chances = map(np.array, zip(*all_episodes(instance), strict=True))
    value, *controls = chances @ charges.play(coefficients, episodes)
    assert controls == pytest.approx([0, 0, 0], abs=1e-6)
    assert value * instance.max_weight >= brute_optimum(instance)

    # Policies whose choice is an arbitrary function of the arrivals so far.
    choices, paid, copies = {}, np.zeros(5), charges.copies
    for episode, chance in zip(episodes, chances, strict=True):
        offsets, if_matched, totals, _ = charged(charges, episode, coefficients)
        for policy in range(len(paid)):
            owed, used = totals.copy(), set()
            for step, i in enumerate(episode):
                k = choices.setdefault((policy, *episode[: step + 1]), rng.integers(6))
                if k < offsets[step + 1] - offsets[step]:
                    ad = copies.edge_ads[copies.indptr[i] + k]
                    owed[ad] = owed[ad] if ad in used else if_matched[offsets[step] + k]
                    used.add(ad)
            paid[policy] += chance * owed.sum()
    assert paid == pytest.approx(0, abs=1e-5)


def best_in_order(instance, episode, offsets, if_matched, totals):
    """The charged optimum, by a DP over the stocks of all ads."""
    stock = np.clip(instance.capacities, 1, instance.horizon)
    firsts = np.cumsum(stock) - stock
    rows = [*(instance.weights.toarray() * (instance.capacities > 0)), np.zeros(instance.n_ads)]

    @cache
    def value(step, left):
        if step == len(episode):
            return -totals.sum()
        best, at = value(step + 1, left), offsets[step]
        for j in np.flatnonzero(rows[episode[step]]):
            if left[j]:
                refund = totals[firsts[j] + left[j] - 1] - if_matched[at + left[j] - 1]
                later = value(step + 1, (*left[:j], left[j] - 1, *left[j + 1 :]))
                best = max(best, rows[episode[step]][j] / instance.max_weight + refund + later)
            at += stock[j]
        return best

    return value(0, tuple(stock))


@pytest.mark.parametrize("instance", STOCKED)
def test_copies_in_order_are_bounded_closely_in_every_episode(instance, charges_of):
    charges, noise = charges_of(instance := instance.replace(horizon=12))
    coefficients = tuple(a + b / 4 for a, b in zip(charges.start(), noise, strict=True))
    episodes = sample_arrivals(instance, 40)
    best = [best_in_order(instance, e, *charged(charges, e, coefficients)[:3]) for e in episodes]
    excess = charges.play(coefficients, episodes)[:, 0] - best
    assert excess.min() > -1e-9
    assert excess.mean() < 0.005 * np.mean(best)


@pytest.mark.parametrize("instance", [load_instance("random:n=9,p=0.3"), CHANGING])
def test_the_gradient_is_the_slope_of_the_charged_optimum(instance, charges_of):
    (charges, coefficients), arrivals = charges_of(instance), sample_arrivals(instance, 10)
    gradient = tuple(np.zeros_like(array) for array in coefficients)
    before = charges.play(coefficients, arrivals, gradient)
    for k, slope in enumerate(gradient):
        moved = list(coefficients)
        moved[k] = moved[k] + np.float32(1e-3) * np.sign(slope)
        value, paid = (charges.play(tuple(moved), arrivals) - before).sum(axis=0)[:2]
        assert (value + paid) / 1e-3 == pytest.approx(abs(slope).sum(), rel=0.02)


@pytest.mark.parametrize("instance", SMALL)
def test_the_first_charges_are_no_worse_than_the_dynamic_bound(instance):
    charges = Charges(instance)
    episodes, chances = map(np.array, zip(*all_episodes(instance), strict=True))
    value = chances @ charges.play(charges.start(), episodes)[:, 0] * instance.max_weight
    assert value <= dynamic_bound(instance).value + 1e-5


def test_spans_keep_within_periods():
    periods = np.random.default_rng(0).dirichlet(np.ones(4), 7)[:, :3]
    instance = WEIGHTED.replace(horizon=500, probabilities=periods)
    setting = Charges(instance).setting
    by_step = np.repeat(setting.chances, np.diff(setting.starts), axis=0)
    assert by_step == pytest.approx(np.array([chances_at(instance, s)[:3] for s in range(500)]))


def test_fitting_checking_and_scoring_share_no_episode(monkeypatch):
    instance, seen, play = load_instance("cycle:n=12"), {True: [], False: []}, Charges.play

    def spy(self, coefficients, arrivals, gradient=None):
        seen[gradient is not None] += map(tuple, arrivals.tolist())
        return play(self, coefficients, arrivals, gradient)

    monkeypatch.setattr(Charges, "play", spy)
    assert penalty_bound(instance, 200, seed=3, fit_episodes=100).episodes == 200
    scored = set(map(tuple, sample_arrivals(instance, 200, seed=3).tolist()))
    fitted, checked = set(seen[True]), set(seen[False][:-200])
    assert set(seen[False][-200:]) == scored
    assert (len(fitted), len(checked), len(fitted | checked | scored)) == (100, 30, 330)


def test_the_standard_error_is_the_spread_over_seeds():
    bounds = [penalty_bound(WEIGHTED, 150, seed, fit_episodes=0) for seed in range(20)]
    spread = np.std([bound.value for bound in bounds], ddof=1)
    assert 0.6 < spread / np.mean([bound.stderr for bound in bounds]) < 1.6


@pytest.mark.parametrize("seed", [seed for seed in range(30) if seed % 5 in (0, 2, 3)])
def test_the_bound_holds_with_periods_and_capacities(seed):
    instance = mixed_instance(seed, most=6, longest=12)
    bound = penalty_bound(instance, 2000, fit_episodes=200)
    assert brute_optimum(instance) - 4 * bound.stderr - 1e-6 <= bound.value
    assert bound.value <= dynamic_bound(instance).value + 4 * bound.stderr + 1e-6


def test_the_bound_stays_close_where_spans_are_many_steps():
    instance = load_instance("cycle:n=300")
    bound, best = penalty_bound(instance, 100, fit_episodes=200), 3 * 75.81342416
    assert best * 0.995 < bound.value < best * 1.02


@pytest.mark.parametrize("capacities", [0, [0, 1, 1], [0, 3, 0], 4, [1, 10**9, 2]])
def test_the_bound_holds_with_no_capacity_or_more_than_the_horizon(capacities):
    instance = WEIGHTED.replace(capacities=capacities)
    bound, best = penalty_bound(instance, 1000, fit_episodes=200), brute_optimum(instance)
    assert best - 1e-6 <= bound.value + 4 * bound.stderr
    assert bound.value - 4 * bound.stderr <= 1.02 * best


def test_the_bound_holds_on_a_family_with_capacities():
    family = load_family("random:n=4,m=3,p=0.7,weights=uniform,capacities=1..3,horizon=9,seed=0..2")
    bound = penalty_bound(family, 1000, fit_episodes=200)
    best = np.mean([brute_optimum(member) for member in family])
    assert best - 4 * bound.stderr <= bound.value < 1.02 * best


@pytest.mark.parametrize(("weights", "left"), [("", 0.85), (",weights=uniform", 0.5)])
def test_fitted_penalties_beat_the_other_ceilings_with_capacities(weights, left):
    instance = load_instance(f"random:n=12,m=8,p=0.25,capacities=2..4,horizon=24{weights}")
    best, bound = optimum(instance).value, penalty_bound(instance, 2000, fit_episodes=2000)
    loose = min(dynamic_bound(instance).value, offline_bound(instance).value)
    assert best - 4 * bound.stderr < bound.value < best + left * (loose - best)


@pytest.mark.parametrize("capacities", [20_000, 10**12])
def test_large_capacities_are_refused_before_any_work(capacities, monkeypatch):
    instance = load_instance("random:n=30,p=0.2,horizon=500000").replace(capacities=capacities)
    monkeypatch.delattr(penalty, "Charges")
    assert penalty.penalty_options(instance, 50) is None
    with pytest.raises(TooLargeError, match="penalty bound"):
        penalty_bound(instance)


def test_budgets_are_refused():
    with pytest.raises(ValueError, match="not valid with budgets"):
        penalty_bound(WEIGHTED.replace(budgets=4))
