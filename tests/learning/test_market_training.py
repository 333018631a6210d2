"""The parts that train the graph network."""

from itertools import islice

import numpy as np
import pytest

from obm_baselines import make_agent
from obm_baselines.agents.learned.agent import shipped_weights
from obm_baselines.agents.learned.market import edges_of, joined, market_of
from obm_gym import Instance, evaluate, load_instance, optimum, suite
from oracles import SAMPLES, mixed_instance

torch = pytest.importorskip("torch")
pytest.importorskip("sb3_contrib")
from obm_baselines import load_agent, train  # noqa: E402
from obm_baselines.learning import market_targets, pretrain  # noqa: E402
from obm_baselines.learning.market_td import MarketLearner  # noqa: E402


def shipped_network():
    return train("cycle:n=3", start="learned", timesteps=0).network


def market_at(instance, steps):
    edges = edges_of(instance)
    left = np.tile(edges.problem.supply.stock, (len(steps), 1))
    return market_of(edges, left, np.array(steps), np.empty((len(steps), 0)))[0]


def test_the_compiled_rounds_have_the_plain_networks_values_and_gradients():
    fast, plain = shipped_network(), shipped_network().double()
    market = joined([market_at(mixed_instance(seed, 6), [0, 2]) for seed in range(5)])
    found, expected = fast(market)[-1][0], plain(market, plain=True)[-1][0]
    assert found.tolist() == pytest.approx(expected.tolist(), abs=2e-3)
    signs = torch.arange(len(found)).cos()
    ours = torch.autograd.grad((found * signs).sum(), fast.parameters())
    theirs = torch.autograd.grad((expected * signs).sum(), plain.parameters())
    for one, other in zip(ours, theirs, strict=True):
        assert (one - other).norm() < 3e-3 * other.norm()


@pytest.mark.parametrize(("size", "rounds"), [("n=9,m=11,p=0.4", 5), ("n=90,p=0.1", 3)])
def test_the_agent_plays_the_plain_network(size, rounds):
    instance = load_instance(f"random:{size},weights=pareto,periods=3,capacities=2")
    market = market_at(instance, [1])
    shares = shipped_network()(market, plain=True)[rounds - 1][0].sigmoid().detach().numpy()
    prices = make_agent("learned", instance, blend=False).prices()[0, market.ads]
    assert prices == pytest.approx(shares * market.heaviest, rel=1e-3)


@pytest.mark.parametrize("capacities", [None, np.array([2, 1, 3, 1, 2, 1])])
def test_the_targets_average_the_true_prices(capacities, monkeypatch):
    """On product weights, where they are a fifth too high unless the poorer episode adapts."""
    instance = load_instance("product:n=12,m=6,horizon=18,seed=3").replace(capacities=capacities)
    stock = np.ones(6, int) if capacities is None else capacities
    poorer = [
        optimum(instance.replace(capacities=stock - one)).value for one in np.eye(6, dtype=int)
    ]
    learner = MarketLearner(shipped_network(), [instance], 0)
    # With lambda = 1, the returns owe nothing to the network's own estimates.
    add_returns = market_targets.add_returns
    monkeypatch.setattr(market_targets, "add_returns", lambda h, _, end: add_returns(h, 1.0, end))
    targets = learner.play(instance, 1500, lambda: False).targets[:1500]
    assert targets.mean(axis=0) == pytest.approx(
        optimum(instance).value - np.array(poorer), abs=0.12
    )


def test_the_training_mix_has_every_kind_and_no_suites_graph(monkeypatch):
    graphs = pretrain.TrainingMix()
    drawn = list(islice(graphs, 150))
    assert {name for each in drawn for name in each.extensions} == {
        "capacities",
        "budgets",
        "periods",
    }
    assert len({each.fingerprint for each in drawn}) == 150
    assert graphs[7] == drawn[7]
    weights = load_instance(suite()["triangle-12"]).weights.toarray()
    offers = iter([Instance(3 * weights[::-1], 20), load_instance("cycle:n=10"), drawn[0]])
    monkeypatch.setattr(pretrain, "_draw", lambda rng: next(offers))
    assert graphs[0] is drawn[0]


def test_the_command_that_trains_the_shipped_network_repeats(tmp_path):
    threads, networks = torch.get_num_threads(), []
    for name in ("first", "second"):
        pretrain.pretrain(tmp_path / name, rounds=1)
        networks.append(load_agent(tmp_path / name, "cycle:n=3").network.weights())
    torch.set_num_threads(threads)
    assert networks[0].out.any()
    assert all(map(np.array_equal, *networks))
    assert [each.shape for each in networks[0]] == [each.shape for each in shipped_weights()]


def test_only_new_models_that_trust_the_forecast_blend(tmp_path):
    blocked = Instance([[1], [10]], 6, [0.7, 0.3], budgets=10)
    train(blocked, timesteps=0).save(tmp_path / "new")
    shares = [
        evaluate(load_agent(path, blocked), blocked, exact=True).mean / optimum(blocked).value
        for path in (tmp_path / "new", SAMPLES / "graph-v4.model", SAMPLES / "graph-v2.model")
    ]
    assert shares == pytest.approx([1, 1, 0.688], abs=1e-3)
    assert not train(blocked, timesteps=0, resume=SAMPLES / "graph-v2.model").record.blend
    assert not train(blocked, timesteps=0, arrivals="shift").record.blend
