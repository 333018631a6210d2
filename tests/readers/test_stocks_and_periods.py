import networkx as nx
import numpy as np
import pandas as pd
import pytest
from reader_samples import GRAPH, edges_of, noted, workbook, write
from scipy import sparse
from typer.testing import CliRunner

from obm_baselines.cli import app
from obm_gym import Instance, load_instance, read_arrivals

ONCE = "query,ad,bid,Budget\nq1,x,2,5\nq2,x,1,\nq1,y,3,NA\nq2,y,4,7\n"
EDGES = {("q1", "x"): 2, ("q2", "x"): 1, ("q1", "y"): 3, ("q2", "y"): 4}
LOG = ["Zoë", "Zoë", "007", "NA", "7", "NA", "NA"]


@pytest.mark.parametrize("kind", ["capacities", "budgets"])
@pytest.mark.parametrize(
    "content",
    [
        ONCE,
        ONCE.replace(",\n", ",5.0\n").replace("NA", "7"),
        ONCE.replace("query,ad,bid", "a,b,c"),
        "Budget;query;ad;bid\n5,0;q1;x;2\n;q2;x;1\n;q1;y;3\n7;q2;y;4\n",
        ",x,y\nq1,2,3\nBudget,5,7\nq2,1,4\n",
        workbook(data=[line.split(",") for line in ONCE.splitlines()]),
    ],
    ids=lambda content: type(content).__name__,
)
def test_a_column_or_row_is_taken_only_when_asked_for(tmp_path, kind, content):
    path = write(tmp_path, content)
    instance = load_instance(path, **{kind: "budget"})
    assert (edges_of(instance), getattr(instance, kind).tolist()) == (EDGES, [5, 7])
    plain = load_instance(path)
    assert plain.budgets is plain.capacities is None
    assert noted(plain, "--budgets Budget")


def test_a_column_of_capacities_is_never_the_weight(tmp_path):
    path = write(tmp_path, "user,ad,capacity\na,x,2\nb,x,2\n")
    assert load_instance(path).max_weight == 1
    assert load_instance(path, capacities="capacity").capacities.tolist() == [2]
    assert load_instance(pd.read_csv(path), capacities="capacity").capacities.tolist() == [2]


@pytest.mark.parametrize(
    "given",
    [
        [2, 0, 3],
        {"b": 0, 7: 3, "Café": 2},
        pd.Series([3, 0, 2], ["7", "b", "Café"]),
        pd.DataFrame({"capacity": [3, 0, 2], "ad": ["7", "b", "Café"]}),
        b"b,0\n7,3\nCaf\xe9,2\n",
        "Advertiser,bid,Capacity\nb,9,0\n7,9,\n7,8,3\nCafé,9,2\nCafé,8,2\n".encode(),
        workbook(data=[["Kunde", "Menge"], ["b", 0], [7, 3], ["Café", 2]]),
    ],
    ids=lambda given: type(given).__name__,
)
def test_values_by_label_or_in_order(tmp_path, given):
    given = str(write(tmp_path, given)) if isinstance(given, bytes) else given
    assert load_instance(GRAPH, capacities=given) == GRAPH.replace(capacities=[2, 0, 3])


def test_one_number_suits_every_source_and_replaces_what_was_there():
    assert load_instance("cycle:n=3", capacities="2").capacities.tolist() == [2, 2, 2]
    instance = load_instance(GRAPH.replace(capacities=2), budgets=0.3)
    assert instance == GRAPH.replace(budgets=0.3)
    assert noted(instance, "Replaced the capacities")


def test_a_graph_gives_them_as_a_node_attribute():
    graph = nx.DiGraph([("q", "x"), ("q", "y")])
    nx.set_node_attributes(graph, {"x": 4, "y": 0}, "slots")
    assert load_instance(graph, capacities="slots").capacities.tolist() == [4, 0]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (ONCE + "q3,x,1,6\n", "line 6.*'x' has the capacity 6 here and 5 on line 2"),
        (ONCE + "q3,z,1,-1\n", "line 6.*'z'.*not negative"),
        (ONCE + "q3,z,1,1.5\n", "line 6.*'z'.*whole"),
        (ONCE + "q3,z,1,many\n", "line 6.*'many'"),
        (ONCE + "q3,z,1,\n", "missing for 1 ad: 'z'"),
        (ONCE.replace("Budget", "Money"), "no file, and no column among.*'Money'"),
        (",x,y\nq1,2,3\n", "no file, and no row"),
        ("% bip unweighted\n1 1\n", "no file, and.*no named columns"),
    ],
)
def test_a_bad_column_is_refused_with_the_place(tmp_path, text, message):
    with pytest.raises(ValueError, match=message):
        load_instance(write(tmp_path, text), capacities="Budget")


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"capacities": 2, "budgets": 2}, "not both"),
        ({"budgets": "typo.csv"}, "names no file"),
        ({"budgets": {"b": 1, "7": 1}}, "missing for 1 ad: 'Café'"),
        ({"budgets": {"Bob": 1}}, "'Bob' is not an ad"),
        ({"budgets": {"b": None}}, "'b' has the budget 'None'"),
        ({"capacities": True}, "takes a number"),
        ({"periods": 2}, "only with log"),
        ({"periods": 8, "log": LOG}, "7 arrivals, fewer than the 8 periods"),
        ({"periods": 3, "log": LOG, "horizon": 2}, "3 periods"),
    ],
)
def test_bad_settings_are_refused(settings, message):
    with pytest.raises(ValueError, match=message):
        load_instance(GRAPH, **settings)


def test_a_log_is_cut_as_the_steps_are():
    instance = load_instance(GRAPH, log=LOG, periods=3)
    assert instance.horizon == 7
    expected = [[2 / 3, 1 / 3, 0, 0], [0, 0, 0.5, 0.5], [0, 0, 0, 1]]
    np.testing.assert_allclose(instance.probabilities.toarray(), expected)
    whole = load_instance(GRAPH, log=LOG, periods=7).probabilities
    assert (whole.toarray() == np.eye(4)[read_arrivals(LOG, GRAPH)]).all()


@pytest.mark.parametrize("store", [list, np.array, sparse.csr_array, sparse.dok_array])
def test_periods_from_an_array(store):
    periods = [[1, 0, 0, 0], [0, 0.5, 0, 0]]
    instance = load_instance(GRAPH, probabilities=store(periods))
    assert instance.fingerprint == Instance(GRAPH.weights, probabilities=periods).fingerprint
    assert load_instance(GRAPH.replace(horizon=9), probabilities=store(periods)).horizon == 9


def test_the_command_takes_a_second_file_and_protects_it(tmp_path):
    path, saved = write(tmp_path, "ad,budget\n0,2.5\n1,4\n"), tmp_path / "saved.obm"
    command = ["info", "cycle:n=2", "--budgets", str(path), "--save"]
    assert CliRunner().invoke(app, [*command, str(saved)]).exit_code == 0
    assert load_instance(saved).budgets.tolist() == [2.5, 4]
    assert "also an input" in str(CliRunner().invoke(app, [*command, str(path)]).exception)


def test_the_adwords_data_needs_no_other_option(public_graph):
    bids, log = public_graph("adwords/bidder_dataset.csv"), public_graph("adwords/queries.txt")
    instance = load_instance(bids, budgets="Budget", log=log)
    assert (instance.n_impressions, instance.n_ads, instance.n_edges) == (99, 100, 663)
    assert instance.budgets.tolist() == pd.read_csv(bids)["Budget"].dropna().tolist()
