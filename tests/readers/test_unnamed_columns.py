"""pandas writes 0, 1, 2, ... above columns without names, and that row looks like data."""

import numpy as np
import pandas
import pytest
from reader_samples import edges_of, noted, write

from obm_gym import Instance, load_instance, read_arrivals


def saved(folder, rows, name="graph.csv"):
    frame, path = pandas.DataFrame(rows), folder / name
    (frame.to_excel if name.endswith("xlsx") else frame.to_csv)(path, index=False)
    return path


@pytest.mark.parametrize("name", ["graph.csv", "graph.xlsx"])
@pytest.mark.parametrize("width", [2, 3, 5])
@pytest.mark.parametrize("kind", ["flags", "whole", "fractions"])
def test_a_matrix_is_read_rightly_or_refused(tmp_path, name, width, kind):
    draws = np.random.default_rng(width).random((8, width))
    matrix = {"flags": 1 * (draws < 0.5), "whole": (4 * draws).astype(int), "fractions": draws}[
        kind
    ]
    matrix[:, -1] = np.maximum(matrix[:, -1], matrix.max(axis=1) == 0)  # no empty row
    path, expected = saved(tmp_path, matrix, name), Instance(matrix).weights.toarray()
    plain = kind == "fractions" or (kind == "flags" and width > 3)
    if not plain:
        with pytest.raises(ValueError, match="--header"):
            load_instance(path, format="table")
    options = {
        "format": None if plain and width > 2 else "table",
        "header": None if plain else True,
    }
    np.testing.assert_allclose(load_instance(path, **options).weights.toarray(), expected)


@pytest.mark.parametrize(
    "edges",
    [
        [(1, 1), (1, 2), (2, 2), (3, 3)],
        [(1, 1, 5), (1, 2, 3), (2, 2, 4)],
        [(0, 0), (0, 2), (1, 1), (1, 2), (2, 0), (3, 3)],
        [(0, "hats"), (0, "shoes"), (1, "hats")],
    ],
)
def test_an_edge_list_is_refused_where_the_first_row_stands_apart(tmp_path, edges):
    path = saved(tmp_path, edges)
    with pytest.raises(ValueError, match=r"line 1.*pandas.*--header"):
        load_instance(path)
    assert set(edges_of(load_instance(path, format="edges", header=True))) == {
        (str(edge[0]), str(edge[1])) for edge in edges
    }


@pytest.mark.parametrize("text", ["0,1\n0,2\n1,2\n", "0,1\n1,2\n2,0\n", "0 1\n1 2\n2 3\n"])
def test_the_edge_from_0_to_1_may_come_first(tmp_path, text):
    instance = load_instance(write(tmp_path, text))
    assert instance.n_edges == 3
    assert noted(instance, "pandas") == ("," in text)


def test_a_log_of_words_skips_the_number(tmp_path):
    instance = Instance(np.eye(2), impression_labels=["a", "b"])
    assert read_arrivals(saved(tmp_path, list("bab")), instance).tolist() == [1, 0, 1]


def test_a_log_of_numbers_says_that_0_was_an_arrival(tmp_path):
    path = saved(tmp_path, [3, 3, 1])
    assert noted(load_instance("cycle:n=4", log=path), "'0' is the first arrival")
    with pytest.raises(ValueError, match="'0'"):
        read_arrivals(path, Instance(np.eye(3), impression_labels=["1", "2", "3"]))
