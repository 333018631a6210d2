import networkx as nx
import numpy as np
import pandas as pd
import pytest
from reader_samples import EDGE_ROWS, GRAPH, edges_of, noted

from obm_gym import load_instance
from obm_gym.readers import from_networkx, from_pandas

EDGES = pd.DataFrame(EDGE_ROWS[1:], columns=EDGE_ROWS[0])
TABLE = pd.DataFrame(GRAPH.weights.toarray(), GRAPH.impression_labels, GRAPH.ad_labels)


@pytest.mark.parametrize(
    "frame",
    [
        EDGES,
        EDGES.iloc[:, ::-1],
        EDGES.convert_dtypes(),
        EDGES.astype({"ad": "category"}),
        EDGES.set_index(["impression", "ad"]),
        pd.DataFrame(EDGE_ROWS[1:]),
        TABLE,
        TABLE.replace(0, np.nan),
        TABLE.rename_axis("type").reset_index(),
    ],
)
def test_frames_give_the_same_instance(frame):
    assert load_instance(frame) == from_pandas(frame) == GRAPH


def test_positions_skip_the_index_and_are_not_confused_with_names():
    assert from_pandas(EDGES.iloc[:, ::-1], columns=[3, 2, 1]) == GRAPH
    numbered = pd.DataFrame(EDGE_ROWS[1:])
    assert from_pandas(numbered, columns=["0", "1", "2"]) == GRAPH
    with pytest.raises(ValueError, match="both a column's name and another's position"):
        from_pandas(numbered, columns=[1, 2])


def test_a_frame_of_booleans_is_a_table():
    assert from_pandas(pd.DataFrame(np.eye(3, dtype=bool))).n_edges == 3


@pytest.mark.parametrize(
    ("frame", "message"),
    [
        (EDGES.replace("NA", None), "row 5.*impression is missing"),
        (EDGES.replace(3.0, np.nan), "row 3.*weight is missing"),
        (EDGES.replace(3.0, np.inf), "row 3.*finite"),
        (EDGES.iloc[:0], "empty"),
        (EDGES.pivot(index="impression", columns="ad"), "several levels"),
    ],
)
def test_bad_frames_are_refused(frame, message):
    with pytest.raises(ValueError, match=message):
        from_pandas(frame)


def bipartite(kind=nx.Graph):
    graph = kind()
    graph.add_nodes_from(["x", "y"], bipartite=1)
    graph.add_nodes_from([1, 2, 3], bipartite=0)
    graph.add_weighted_edges_from([("x", 1, 2.5), (2, "x", 4)])
    return graph


@pytest.mark.parametrize("kind", [nx.Graph, nx.DiGraph, nx.MultiGraph])
def test_graphs_keep_sides_and_isolated_nodes(kind):
    instance = load_instance(bipartite(kind))
    assert (instance.impression_labels, instance.ad_labels) == (("1", "2", "3"), ("x", "y"))
    assert edges_of(instance) == {("1", "x"): 2.5, ("2", "x"): 4}


def test_sides_come_from_a_list_or_from_direction_but_are_never_guessed():
    pairs = [("a", "x"), ("b", "x")]
    with pytest.raises(ValueError, match="impressions="):
        from_networkx(nx.Graph(pairs))
    assert from_networkx(nx.Graph(pairs), impressions=["x"]).n_ads == 2
    assert from_networkx(nx.DiGraph(pairs)).n_ads == 1
    with pytest.raises(ValueError, match="two nodes of one side"):
        from_networkx(nx.Graph(pairs), impressions=["a"])


def test_weights_are_all_or_none():
    graph = bipartite()
    graph.add_edge(3, "y", bid=1)
    with pytest.raises(ValueError, match="has no weight"):
        from_networkx(graph)
    with pytest.raises(ValueError, match="attribute 'price'"):
        from_networkx(graph, weight="price")
    assert not from_networkx(graph, weight=None).weighted
    assert noted(from_networkx(nx.DiGraph([(1, 2, {"bid": 3})])), "ignored 'bid'")


def test_parallel_edges_need_a_rule():
    graph = bipartite(nx.MultiGraph)
    graph.add_edge(2, "x", weight=1)
    with pytest.raises(ValueError, match="duplicates="):
        load_instance(graph)
    assert edges_of(load_instance(graph, duplicates="sum"))["2", "x"] == 5
