"""A doubt warns, and the options that a warning or a refusal names give the right instance."""

import ast
import io
import re
import warnings

import networkx as nx
import numpy as np
import pytest
from reader_samples import EDGE_ROWS, FILES, Q, edges_of, workbook, write
from typer.testing import CliRunner

from obm_baselines.cli import app
from obm_gym import ReadingWarning, from_networkx, load_instance, read_arrivals

pytestmark = pytest.mark.filterwarnings("error::obm_gym.ReadingWarning")

MTX = "%%MatrixMarket matrix coordinate "
EDGES, TABLE, SIZED = {"format": "edges"}, {"format": "table"}, {"format": "mtx"}


def saved(save, *arrays, **named):
    save(file := io.BytesIO(), *arrays, **named)
    return file.getvalue()


def sample(name):
    return (FILES / name).read_bytes()


def follow(path, message, settings):
    """The weights that `settings` give, each of which the message must have offered."""
    offered = re.findall(r"(\w+)=('[^']*'|True|False)? \(--", message)
    for name, value in settings.items():
        values = [ast.literal_eval(text) if text else value for key, text in offered if key == name]
        assert value in values, message
    return load_instance(path, **settings).weights.toarray().tolist()


DOUBTS = [
    (sample("timestamp-as-weight.txt"), {"columns": "1,2"}, [[1, 0], [1, 1]]),
    ("a b 1600000000\n", {"columns": "1,2,3"}, [[1.6e9]]),
    ("% bip unweighted\n1 1 1600000000\n", {"pattern": True}, [[1]]),
    (sample("dense-three-columns.csv"), TABLE, [[2, 1, 5], [1, 3, 4], [4, 2, 2], [3, 5, 1]]),
    (sample("dense-three-columns.csv"), EDGES, np.diag([5, 4, 2, 1]).tolist()),
    (sample("two-number-size-line.txt"), SIZED, [[1, 0], [1, 1], [1, 0]]),
    (sample("two-number-size-line.txt"), {"header": False}, [[1, 1], [0, 1], [1, 1]]),
    ("3 3\n0 0\n1 2\n", SIZED, [[1, 0, 0], [0, 0, 1], [0, 0, 0]]),
    (sample("snap-undirected.txt"), {"pairs": "mirrored"}, [[0, 1, 0], [1, 0, 1], [0, 1, 0]]),
    (sample("snap-undirected.txt"), {"pairs": "listed"}, [[1, 0], [0, 1]]),
    ("1 10\n10 2\n", {"pairs": "bipartite"}, [[1], [1]]),
    ("% 3 5\n1 2\n1 3\n", EDGES, [[1, 1]]),
    ("a,b,2\na,b,2\n", {"duplicates": "sum"}, [[4]]),
    ("a,b,2\na,b,2\n", {"duplicates": "first"}, [[2]]),
    ("user,ad,age\na,b,30\n", {"columns": "1,2"}, [[1]]),
    ("q1\ta1,2.5\n", {"delimiter": "\t,"}, [[2.5]]),
    ("q1,a1 2.5\n", {"delimiter": ", "}, [[2.5]]),
    ("Kunde,Ware\nann,hat\nann,cap\nbob,hat\n", {"header": True, **EDGES}, [[1, 1], [1, 0]]),
    ("1,.5,0,0\n2,0,.5,0\n3,0,0,.5\n", {"row_labels": True}, (np.eye(3) / 2).tolist()),
    ("query,hats,caps,status\nq,1.5,2,new\n", TABLE, [[1.5, 2]]),
    ("a  b,x\nA b.,y\n", EDGES, [[1, 0], [0, 1]]),
    (saved(np.save, [[k, 0, 2.5] for k in range(5)]), EDGES, [[2.5]] * 5),
]


@pytest.mark.parametrize(("content", "settings", "weights"), DOUBTS, ids=range(len(DOUBTS)))
def test_a_doubt_warns_until_it_is_settled(tmp_path, content, settings, weights):
    path = write(tmp_path, content)
    with pytest.warns(ReadingWarning) as caught:
        instance = load_instance(path)
    [warning] = caught
    assert warning.filename == __file__
    assert str(warning.message).removeprefix("'graph.csv': ") in instance.notes
    assert follow(path, str(warning.message), settings) == weights


REFUSALS = [
    ("a;b;1.234\n", {"decimal": ","}, [[1234]]),
    ("a,b,1\na,b,2\n", {"duplicates": "max"}, [[2]]),
    ("a,b,1600000000\na,b,1600000009\n", {"columns": "1,2"}, None),
    ("2,1,5\n1,3,4\n2,1,3\n", TABLE, [[2, 1, 5], [1, 3, 4], [2, 1, 3]]),
    ("a,b,-1\n", {"pattern": True}, [[1]]),
    (MTX + "complex general\n1 1 1\n1 1 0 2\n", {"pattern": True}, [[1]]),
    (saved(np.save, [[2j, 0]]), {"pattern": True}, [[1, 0]]),
    ("Москва,b\n".encode("cp1251"), {"encoding": "cp1251"}, [[1]]),
    ("a b 1,5\n", {"delimiter": "space"}, [[1.5]]),
    ("q1;a1,2.5\n", {"delimiter": ";,"}, [[2.5]]),
    ("1 3,2\n", {"delimiter": ", "}, [[2]]),
    ("a,x,1\nb,x,2\nc;x;3\n", {"delimiter": ",;"}, [[1], [2], [3]]),
    ("user,ad,cost\na,b,2\n", {"columns": "user,ad,cost"}, [[2]]),
    ("user,ad,bid,price\na,b,2,3\n", {"columns": "1,2,4"}, [[3]]),
    ("a,b,high\n", {"columns": "1,2"}, [[1]]),
    ("1 10 5 17\n2 11 3 18\n", {"columns": "1,2,3"}, [[5, 0], [0, 3]]),
    ("9 10 5 17\n2 11 3 18\n", TABLE, [[9, 10, 5, 17], [2, 11, 3, 18]]),
    ("kind,red,blue\nx,1,2\ny,3,4\n", EDGES, [[2, 0], [0, 4]]),
    ("kind,red,blue\nx,1,2\ny,3,4\n", TABLE, [[1, 2], [3, 4]]),
    ("red,blue,pink\n7,2,3\n5,6,7\n", {**TABLE, "row_labels": True}, [[2, 3], [6, 7]]),
    ("red,blue,pink\n7,2,3\n5,6,7\n", {**TABLE, "row_labels": False}, [[7, 2, 3], [5, 6, 7]]),
    ("x,1,2,5\ny,3,4,1\n", {**TABLE, "header": False}, [[1, 2, 5], [3, 4, 1]]),
    ("0,1,2,3\n5,1,2,2\n", {**TABLE, "header": True}, [[5, 1, 2, 2]]),
    ("0,1\n1,1\n1,2\n2,2\n", {**EDGES, "header": True}, [[1, 1], [0, 1]]),
    ("advertiser,t1,t2,t3\nx,1,2,3\n", {**TABLE, "pairs": "reversed"}, [[1], [2], [3]]),
    ("user ad\n7 ann hat\n3 bob hat\n", {"header": True}, [[1], [1]]),
    ("source,target\n", {"header": False}, [[1]]),
    ("x,y,w1\na,b,2\n", {"header": True}, [[2]]),
    ("2 2 3\n1 1 5\n1 2 2\n2 1 7\n", SIZED, [[5, 2], [7, 0]]),
    ("2 3\n1 1 5\n1 2 2\n", SIZED, [[5, 2, 0], [0, 0, 0], [0, 0, 0]]),
    ("3 2\n1 1 5\n", SIZED, [[5, 0], [0, 0], [0, 0]]),
    ("2 3 1\n1 1\n", SIZED, [[1, 0, 0], [0, 0, 0]]),
    ("3\n1 1\n1 2\n", SIZED, [[1, 1, 0], [0, 0, 0], [0, 0, 0]]),
    (workbook(a=EDGE_ROWS, b=EDGE_ROWS[:2]), {"sheet": "b"}, [[1.5]]),
    (saved(np.savez, a=np.eye(2), b=2 * np.eye(2)), {"sheet": "b"}, [[2, 0], [0, 2]]),
]


@pytest.mark.parametrize(("content", "settings", "weights"), REFUSALS, ids=range(len(REFUSALS)))
def test_a_refusal_names_all_that_is_needed(tmp_path, content, settings, weights):
    path = write(tmp_path, content)
    with pytest.raises(ValueError) as error:
        load_instance(path)
    if weights is None:  # without their times, the two rows are a repeat
        with pytest.warns(ReadingWarning, match="repeat"):
            assert follow(path, str(error.value), settings) == [[1]]
    else:
        assert follow(path, str(error.value), settings) == weights


def test_an_ad_with_words_for_weights_is_not_dropped_in_silence(tmp_path):
    with pytest.raises(ValueError, match="'x' is not a finite number"):
        load_instance(write(tmp_path, "query,a1,a2,a3\nq,1.5,2,x\nr,1,2,\n"), **TABLE)
    with pytest.warns(ReadingWarning, match="Left out 'bags'"):
        load_instance(write(tmp_path, "query,hats,caps,bags\nq,1.5,2,3 EUR\nr,1,2,\n"), **TABLE)


def test_one_delimiter_of_two_is_refused():
    with pytest.raises(ValueError, match="both ';' and ','"):
        load_instance(FILES / "pair-then-weight.txt", delimiter=";")


def test_the_sides_of_an_undirected_graph_are_sorted_out():
    with pytest.warns(ReadingWarning, match="--pairs bipartite"):
        load_instance(path := FILES / "networkx-sides-mixed.edgelist")
    assert edges_of(load_instance(path, pairs="bipartite")) == Q


def test_a_symmetric_file_can_be_read_as_listed():
    instance = load_instance(FILES / "banner-pattern-counts-comment.txt", pairs="listed")
    assert set(edges_of(instance)) == {("2", "1"), ("3", "1"), ("4", "2")}


@pytest.mark.parametrize(
    "body", ["1 1\n1 2\n1 1\n", "1 1 2\n1 2 1\n", "1 1 1 50\n1 1 1 60\n1 2 1 70"]
)
def test_konect_counts_repeats_as_it_counts_a_multiplicity(tmp_path, body):
    path = write(tmp_path, "% bip positive\n" + body)
    with pytest.warns(ReadingWarning, match="--pattern") as caught:
        assert load_instance(path).edge_weights.tolist() == [2, 1]
    assert follow(path, str(caught[0].message), {"duplicates": "sum"}) == [[2, 1]]


@pytest.mark.parametrize(
    "text",
    [
        "1 2\n2 3\n",
        "1,1,5\n1,2,3\n2,2,4\n",
        "196,242,3\n186,302,1\n22,377,1\n",
        "# Undirected\n1 2\n2 1\n",
        "user,item\nann,bob\nbob,cy\n",
        "Kunde,Anzeige,Gewicht\nk,a,2\n",
        "user,ad,price\na,b,1600000000\n",
        "user,Ad 1\nann,Ad 2\n",
    ],
)
def test_routine_notes_are_quiet(tmp_path, text):
    with warnings.catch_warnings(record=True, action="always") as caught:
        load_instance(write(tmp_path, text))
    assert not caught


def test_logs_and_graphs_warn_too(tmp_path):
    cycle, path = load_instance("cycle:n=3"), write(tmp_path, "0\n2\n")
    with pytest.warns(ReadingWarning, match="log_column=1"):
        read_arrivals(path, cycle)
    assert load_instance(cycle, log=path, log_column=1).probabilities[0] == 0.5
    with pytest.warns(ReadingWarning, match="weight="):
        from_networkx(nx.DiGraph([(1, 2, {"bid": 3})]))


def test_the_command_prints_each_doubt_once():
    result = CliRunner().invoke(app, ["info", str(FILES / "timestamp-as-weight.txt")])
    assert result.stderr.count("look like times") == 1
    assert "\nWarning: 'timestamp-as-weight.txt': The weights" in result.stderr
