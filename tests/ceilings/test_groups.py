import numpy as np
import pytest

from obm_gym import Instance, dynamic_bound, group_bound, load_instance, optimum
from obm_gym.ceilings.components import Graph
from obm_gym.ceilings.lagrangian import groups
from obm_gym.ceilings.lagrangian.groups import group_ceiling
from obm_gym.ceilings.lagrangian.partition import partition
from oracles import WEIGHTED, brute_optimum, mixed_instance


@pytest.mark.parametrize("seed", range(2, 40, 5))
def test_groups_enclose_the_optimum_with_periods(seed):
    instance = mixed_instance(seed, most=6, longest=12)
    best = brute_optimum(instance)
    assert best - 1e-9 <= group_bound(instance, 2, 10).value <= dynamic_bound(instance).value
    assert group_bound(instance, 6).value == pytest.approx(best)


@pytest.mark.parametrize(("stride", "slack"), [(0.001, 3e-4), (0.3, 0.1)])
def test_strides_never_go_below_the_optimum(stride, slack, monkeypatch):
    weights = load_instance("random:n=6,p=0.5,weights=uniform").weights
    instance = Instance(weights, 9000, np.random.default_rng(0).uniform(0, 2e-4, (3, 6)))
    monkeypatch.setattr(groups, "LAST_STRIDE", stride)
    assert 1e-7 < group_bound(instance, 6).value / optimum(instance).value - 1 < slack


def test_a_stride_allows_for_a_subset_that_gains_faster():
    """The last two steps make ads 0 and 2 complements: each is cheaper once the other is gone.

    Type 3 offers just their prices while both are free, so at first only subsets gain from it.
    """
    weights = Instance([[0, 2, 0], [4, 3, 0], [0, 3, 1], [1.5, 0, 0.5]])
    chances = np.array([[0, 0.5, 0.5, 0], [1, 0, 0, 0], [0, 0, 0, 0.1]])
    group = Graph(
        3, weights.indptr.copy(), weights.edge_ads.copy(), weights.edge_weights.copy(), chances
    )
    prices, blocks = np.zeros((3, 4)), np.array([0, 1] + [2] * 8)
    exact = group_ceiling(group, prices, blocks, np.ones(10, np.int64))
    assert exact <= group_ceiling(group, prices, blocks[:3], np.array([1, 1, 8])) < 1.2 * exact


def test_the_search_lowers_the_bound():
    values = [group_bound("regular:n=24,k=3", 8, iterations).value for iterations in (0, 30)]
    assert values[1] < 0.999 * values[0]


def test_groups_gain_on_a_dense_graph():
    instance = load_instance("random:n=30,p=0.3")
    assert group_bound(instance, 10, 30).value < 0.9995 * dynamic_bound(instance).value


@pytest.mark.parametrize("spec", ["cycle:n=60", "random:n=80,p=0.04", "random:n=40,p=0.5"])
def test_no_group_is_too_large(spec):
    instance = load_instance(spec)
    ways = partition(instance, 6, np.arange(instance.n_ads), 4)
    assert {np.bincount(labels).max() for labels in ways} == {6}


def test_a_cycle_is_cut_into_arcs():
    labels = partition(load_instance("cycle:n=60"), 6, np.random.default_rng(0).random(60), 2)[0]
    assert np.count_nonzero(labels != np.roll(labels, 1)) == 10


@pytest.mark.parametrize("supply", ["capacities", "budgets"])
def test_a_stock_is_refused(supply):
    with pytest.raises(ValueError, match=f"not valid with {supply}"):
        group_bound(WEIGHTED.replace(**{supply: 4}))
