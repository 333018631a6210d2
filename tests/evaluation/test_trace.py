"""`trace`, against `evaluate` and the rule in fractions."""

import numpy as np
import pandas as pd
import pytest

from obm_baselines import make_agent
from obm_gym import BatchPolicy, Instance, RecordedArrivals, evaluate, trace
from oracles import WEIGHTED, first_legal, legal_moves, mixed_instance, start

SHOP = Instance(
    [[0.1, 0.2], [0, 0.7]],
    4,
    budgets=[0.4, 1],
    impression_labels=["red shoes", "hat"],
    ad_labels=["a", "b"],
)


def test_a_log_by_hand():
    log = ["red shoes", "hat", "red shoes", "hat"]
    table = trace(make_agent("greedy", SHOP), SHOP, arrivals=log)
    assert table["impression"].tolist() == log and table["ad"].tolist() == ["b", "b", "a", None]
    assert table["reward"].tolist() == [0.2, 0.7, 0.1, 0] and table["step"].tolist() == [0, 1, 2, 3]
    assert table["left"][:3].tolist() == [0.8, 0.1, 0.3] and np.isnan(table["left"][3])
    assert pd.DataFrame(table).shape == (4, 7)


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("name", ["ranking", "random", "msvv"])
def test_each_row_follows_the_rule_and_each_episode_is_the_scores(name, seed):
    instance = mixed_instance(seed)
    agent, moves = make_agent(name, instance), legal_moves(instance)
    frame = pd.DataFrame(trace(agent, instance, 15, seed), dtype=object)
    for episode, rows in frame.groupby("episode"):
        stock = start(instance)
        for row in rows.itertuples():
            if row.ad is not None:
                reward, stock = {j: rest for j, *rest in moves(int(row.impression), stock)}[
                    int(row.ad)
                ]
                assert (row.reward, row.left) == (reward, pytest.approx(stock[int(row.ad)]))
        assert rows.reward.sum() == pytest.approx(
            evaluate(agent, instance, 15, seed).rewards[episode]
        )


@pytest.mark.parametrize("arrivals", [None, "volume:ratio=2", RecordedArrivals([[0], [1, 0, 1]])])
def test_on_a_family_of_any_shapes(arrivals):
    family = [SHOP, WEIGHTED, mixed_instance(3)]
    batched = BatchPolicy(lambda obs: obs["action_mask"].argmax(axis=1))
    for agent in (make_agent("balance", family), first_legal, batched):
        table = trace(agent, family, 12, arrivals=arrivals)
        score = evaluate(agent, family, 12, arrivals=arrivals)
        assert np.bincount(table["episode"], table["reward"]) == pytest.approx(score.rewards)
        assert (table["instance"] == score.members[table["episode"]]).all()
        assert set(table["ad"][table["instance"] == 0]) <= {"a", "b", None}


def test_a_masked_action_is_marked():
    table = trace(lambda obs: 0, SHOP, arrivals=[1, 0, 1, 1])
    assert table["ad"].tolist() == [None, "a", None, None]
    assert table["invalid"].tolist() == [True, False, True, True]
