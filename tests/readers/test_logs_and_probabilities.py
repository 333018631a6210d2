import numpy as np
import pandas as pd
import pytest
from reader_samples import GRAPH, noted, workbook, write

from obm_gym import Instance, load_instance
from obm_gym.readers import read_arrivals

CHANCES = [0.5, 0.25, 0, 0.25]
LOG = ["Zoë", "NA", "007", "Zoë"]
LINES = "\n".join(LOG) + "\n"


@pytest.mark.parametrize(
    "content",
    [
        "impression,probability\nNA,0.25\nZoë,0.5\n007,0.25\n7,0\n",
        "Count;Type\n2;Zoë\n1;007\n1;NA\n4;Total\n",
        "Zoë;0,5\n007;0,25\nNA;0,25\n",
        "Zoë 50%\n007 25%\nNA 25%\n",
        "Kunde,Anteil\nZoë,50\n007,25\nNA,25\n",
        ",type,count,probability\n0,Zoë,9,0.5\n1,007,9,0.25\n2,NA,9,0.25\n",
        workbook(data=[["type", "count"], ["Zoë", 2], ["007", 1], ["NA", 1]]),
    ],
    ids=lambda content: type(content).__name__,
)
def test_probabilities_from_a_file(tmp_path, content):
    instance = load_instance(GRAPH, probabilities=write(tmp_path, content))
    assert instance.probabilities.tolist() == CHANCES


@pytest.mark.parametrize(
    "given",
    [
        CHANCES,
        np.array([2, 1, 0, 1]),
        {"NA": 1, "007": 1, "Zoë": 2, 7: 0},
        pd.Series(LOG).value_counts(),
        pd.Series(LOG).value_counts().reset_index(name="count"),
        pd.Series(LOG).value_counts().to_frame(),
    ],
)
def test_probabilities_from_python(given):
    assert load_instance(GRAPH, probabilities=given).probabilities.tolist() == CHANCES


def test_numbered_labels_are_told_from_counts(tmp_path):
    for text in ("0,1\n1,2\n2,1\n", "count,type\n1,0\n2,1\n1,2\n"):
        instance = load_instance("cycle:n=3", probabilities=write(tmp_path, text))
        assert instance.probabilities.tolist() == [0.25, 0.5, 0.25]


def test_unlisted_types_and_rounding_are_noted():
    instance = load_instance(GRAPH, probabilities={"Zoë": 0.33, "007": 0.33, "NA": 0.33})
    assert noted(instance, "1 unlisted type: '7'")
    assert noted(instance, "sum, 0.99")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Zoë,1\nBob,1\n", "line 2.*'Bob' is not an impression type"),
        ("Bob,1\nZoë,1\n", "line 1.*'Bob'"),
        ("user,1\nZoë,1\n", "line 1.*'user'"),
        ("Zoë,1\nZoë,1\n", "line 2.*twice"),
        ("Zoë,-1\nNA,2\n", "line 1.*not negative"),
        ("Zoë,0.5\nNA,0.25\n", "sum to 0.75"),
        ("type,probability\nZoë,5\nNA,2\n", "sum to 7"),
        ("Zoë,0\n", "sum to 0"),
        (LINES, "--log"),
    ],
)
def test_bad_probability_files_are_refused(tmp_path, text, message):
    with pytest.raises(ValueError, match=message):
        load_instance(GRAPH, probabilities=write(tmp_path, text))


@pytest.mark.parametrize("given", [[1, 2], 0.5, [1, 1, 1, np.nan], [[1]] * 4, {"Zoë": None}])
def test_bad_probabilities_are_refused(given):
    with pytest.raises(ValueError, match="probabilit"):
        load_instance(GRAPH, probabilities=given)


@pytest.mark.parametrize(
    "content",
    [
        LINES,
        "# May\nImpression\n" + LINES,
        pd.Series(LOG).to_csv(),
        pd.DataFrame({"time": [7, 7, 8, 9], "type": LOG, "ad": "7"}).to_csv(sep=";"),
        pd.DataFrame({"Zeit": [1, 2, 3, 4], "Kunde": LOG}).to_csv(index=False),
        "".join(f"10:0{k} {label}\n" for k, label in enumerate(LOG)),
        workbook(data=[[label] for label in LOG]),
    ],
    ids=lambda content: type(content).__name__,
)
def test_logs_keep_their_order(tmp_path, content):
    path = write(tmp_path, content)
    assert read_arrivals(path, GRAPH).tolist() == [0, 3, 1, 0]
    instance = load_instance(GRAPH, log=path)
    assert instance.probabilities.tolist() == CHANCES
    assert instance.horizon == GRAPH.horizon
    assert noted(instance, "from 4 arrivals")


@pytest.mark.parametrize("log", [LOG, np.array(LOG), pd.Series(LOG), pd.DataFrame({"who": LOG})])
def test_logs_from_python(log):
    assert read_arrivals(log, GRAPH).tolist() == [0, 3, 1, 0]


def test_known_labels_are_neither_split_nor_taken_for_comments_or_headers(tmp_path):
    labels = ["type", "New York", "Lee, J", "#sun", "# 1"]
    instance = Instance(np.eye(5), impression_labels=labels)
    assert read_arrivals(write(tmp_path, "\n".join(labels)), instance).tolist() == [0, 1, 2, 3, 4]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (LINES + "Bob\n", "line 5.*'Bob'"),
        ("Bob\n" + LINES, "line 1.*'Bob'.*--log-column"),
        ("Bob\n007\n7\n7\n", "line 1.*'Bob'"),
        (LINES + "#sun\n", "line 5"),
        (LINES + "type\nNA\n", "line 5"),
        ("time,type\n1,Zoë\n2,\n", "line 3.*missing"),
        ("Zoë,NA\nNA,7\n", "--log-column"),
        ("type,count\nZoë,5\nNA,1\n", "--probabilities"),
        ("type\n", "no data"),
    ],
)
def test_no_arrival_is_dropped_or_guessed(tmp_path, text, message):
    with pytest.raises(ValueError, match=message):
        read_arrivals(write(tmp_path, text), GRAPH)


def test_the_column_of_a_log_can_be_named(tmp_path):
    path = write(tmp_path, "first,second\nZoë,NA\nZoë,7\n")
    assert read_arrivals(path, GRAPH, column="second").tolist() == [3, 2]
    assert read_arrivals(path, GRAPH, column=1, header=True).tolist() == [0, 0]
    assert load_instance(GRAPH, log=path, log_column="first").probabilities[0] == 1


def test_a_log_borrows_the_encoding(tmp_path):
    instance = Instance([[1], [1]], impression_labels=["Тверь", "Москва"])
    path = write(tmp_path, "Москва\n".encode("cp1251"))
    assert load_instance(instance, log=path, encoding="cp1251").probabilities.tolist() == [0, 1]
