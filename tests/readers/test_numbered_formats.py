import gzip

import numpy as np
import pytest
from reader_samples import edges_of, noted, write
from scipy import io, sparse

from obm_gym import TooLargeError, load_instance

BANNER = "%%MatrixMarket matrix coordinate real general\n"
MATRICES = {
    "general": np.array([[1.5, 0, 2, 0], [0, 0, 0, 0], [3, 4, 0, 0]]),
    "symmetric": np.array([[1.0, 2, 0], [2, 0, 3], [0, 3, 4]]),
    "skew-symmetric": np.array([[0.0, 2, 0], [-2, 0, 3], [0, -3, 0]]),
    "hermitian": np.array([[1, 2j, 0], [-2j, 0, 0], [0, 0, 3]]),
}


@pytest.mark.parametrize("symmetry", MATRICES)
@pytest.mark.parametrize("store", [np.asarray, sparse.coo_array])
def test_reads_what_scipy_writes(tmp_path, symmetry, store):
    matrix, path = MATRICES[symmetry], tmp_path / "graph.mtx"
    io.mmwrite(path, store(matrix), symmetry=symmetry)
    if symmetry in ("general", "symmetric"):
        assert (load_instance(path).weights.toarray() == matrix).all()
    else:
        with pytest.raises(ValueError, match="--pattern"):
            load_instance(path)
    instance = load_instance(path, pattern=True)
    assert (instance.weights.toarray() == (matrix != 0)).all()
    assert instance.impression_labels == ("1", "2", "3")
    assert noted(instance, "mirror") == (symmetry != "general")


@pytest.mark.parametrize(
    "content",
    [
        gzip.compress(f"{BANNER}2 3 1\n2 1 5".encode()),
        f"{BANNER}% é\n\n2 3 1\n\n2\t1 5e0 \n\n".replace("\n", "\r").encode("utf-16"),
        f"{BANNER[1:]}% Москва\n2 3 2\n2 1 5\n2 1 5\n".encode("cp1251"),
        "% bip posweighted\n% 1 2 3\n2 1 5 1700000000\n",
    ],
)
def test_the_content_tells_the_format(tmp_path, content):
    instance = load_instance(write(tmp_path, content, "graph"))
    assert instance.weights.toarray().tolist() == [[0, 0, 0], [5, 0, 0]]


def test_konect_kinds(tmp_path):
    def edges(text, **settings):
        return edges_of(load_instance(write(tmp_path, text, "out.graph"), **settings))

    assert edges("% sym unweighted\n1 2\n2 2\n") == {("1", "2"): 1, ("2", "1"): 1, ("2", "2"): 1}
    assert edges("% asym unweighted\n1 2\n") == {("1", "2"): 1}
    assert edges("% bip positive\n1 2\n1 2\n", duplicates="sum") == {("1", "2"): 2}
    assert edges("3 2\n", format="konect") == {("3", "2"): 1}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (BANNER, "numbers of rows, columns and entries"),
        (BANNER + "2 2 2\n1 1 1\n", "declares 2 entries and 1 follow.*cut short"),
        (BANNER + "2 2 1\n1 1 1\n2 2 1\n", "wrong header"),
        (BANNER + "2 2 2\n1 1 1\n2 2", "line 4.*3 numbers"),
        (BANNER + "2 2 1\n1 1 1,5\n", "line 3.*'1 1 1,5'"),
        (BANNER + "2 2 1\n% c\n0 1 1\n", "line 4.*row 0"),
        (BANNER + "2 2 1\n1 1.5 1\n", "line 3.*column 1.5"),
        (BANNER + "2 2 1\n1 1 nan\n", "line 3.*finite"),
        (BANNER + "2 2 2\n1 1 1\n1 1 2\n", "line 4.*line 3.*--duplicates"),
        (BANNER + "0 0 0\n", "0 by 0"),
        (BANNER.replace("real", "pattern") + "2 2 1\n1 1 5\n", "line 3.*2 numbers"),
        (BANNER.replace("general", "symmetric") + "2 3 0\n", "square"),
        (BANNER.replace("coordinate", "array") + "9000 9000\n1\n", "cut short"),
        ("%%MatrixMarket vector\n", "starts like"),
        ("% bip unweighted\n% 3 2 2\n1 1\n2 2\n", "cut short"),
        ("% bip unweighted\n% 1 2 2\n1 3\n", "line 3.*right node 3"),
        ("% bip signed\n1 1 -1\n", "line 2.*--pattern"),
        ("% sym dynamic\n1 2 1 5\n", "over time"),
    ],
)
def test_broken_files_are_refused(tmp_path, text, message):
    with pytest.raises(ValueError, match=message):
        load_instance(write(tmp_path, text, "graph"))


def test_a_line_of_sizes_never_becomes_an_edge(tmp_path):
    with pytest.raises(ValueError, match="starts like"):
        load_instance(write(tmp_path, "2 2 1\n1 1 1\n", "graph.MTX"))
    with pytest.raises(ValueError, match="is a Matrix Market file"):
        load_instance(write(tmp_path, BANNER + "2 2 1\n1 1 1\n"), format="edges")


@pytest.mark.parametrize("start", [BANNER, "% bip unweighted\n% "])
@pytest.mark.parametrize("sizes", ["100000000000 2 1", "2 2 100000000000"])
def test_a_huge_header_is_refused(tmp_path, start, sizes):
    with pytest.raises(TooLargeError):
        load_instance(write(tmp_path, f"{start}{sizes}\n1 1 1\n"))


@pytest.mark.parametrize(
    ("name", "size"),
    {
        "caltech36.mtx": (769, 769, 16_656),
        "ce-pg.mtx": (1871, 1871, 47_754),
        "beause.mtx": (507, 507, 44_551),
        "gent113.mtx": (113, 113, 655),
        "hi-tech.mtx": (36, 36, 147),
        "physicians.mtx": (241, 241, 1098),
        "gmission.csv": (712, 532, 39_775),
        "movielens-10.csv": (200, 10, 1997),
        "adwords/bidder_dataset.csv": (99, 100, 663),
        "caltech36-symmetric.mtx": (769, 769, 33_312),
        "out.moreno_crime_crime": (829, 551, 1476),
        "lp_afiro.mtx": (27, 51, 102),
    }.items(),
)
@pytest.mark.filterwarnings("error::obm_gym.ReadingWarning")
def test_public_graphs_have_their_published_sizes(public_graph, name, size):
    path = public_graph(name)
    instance = load_instance(path, pattern=name == "lp_afiro.mtx")
    assert (instance.n_impressions, instance.n_ads, instance.n_edges) == size
    assert instance.weighted == name.endswith(".csv")
    if name.endswith(".mtx"):
        assert (instance.weights.toarray() == (io.mmread(path).toarray() != 0)).all()
