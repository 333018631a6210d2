"""The layouts of public data sets and of common tools load with no option and no warning."""

import io
import pickle
import zipfile
from pathlib import Path

import networkx as nx
import numpy as np
import openpyxl
import pandas as pd
import pytest
import scipy.io
from reader_samples import FILES, Q_MATRIX, Q, edges_of, workbook, write
from scipy import sparse

from obm_gym import Instance, TooLargeError, from_networkx, limits, load_instance

pytestmark = pytest.mark.filterwarnings("error::obm_gym.ReadingWarning")

EDGES = pd.DataFrame([(*ends, w) for ends, w in Q.items()], columns=["query", "ad", "bid"])
PIVOT = EDGES.pivot(index="query", columns="ad")
TABLE = PIVOT["bid"].rename_axis(columns=None).reset_index()


def digraph(weight="weight", **more):
    graph = nx.DiGraph()
    graph.add_weighted_edges_from(EDGES.itertuples(index=False), weight, **more)
    return graph


def text(content):
    return lambda path: path.write_text(content, encoding="utf-8")


def frame(table, **settings):
    return lambda path: table.to_csv(path, **{"index": False, **settings})


def renamed(*names):
    return EDGES.set_axis(names, axis=1)


WRITERS = {
    "groupby.xlsx": EDGES.groupby(["query", "ad"]).sum().to_excel,
    "pivot.csv": PIVOT.to_csv,
    "pivot.xlsx": PIVOT.to_excel,
    "three levels": EDGES.pivot_table(index="query", columns="ad", aggfunc=["sum"]).to_csv,
    "NA": frame(TABLE, na_rep="NA"),
    "labels last": frame(TABLE[["a1", "a2", "a3", "query"]]),
    "unnamed labels last": frame(TABLE[["a1", "a2", "a3", "query"]].rename(columns={"query": ""})),
    "labels second": frame(TABLE[["a1", "query", "a2", "a3"]].rename(columns={"query": "Kunde"})),
    "numbered rows": frame(TABLE.assign(id=[4, 5, 6, 7])[["id", *TABLE]]),
    "comments last": frame(TABLE.assign(comment=["new", "", "7", "old, maybe"])),
    "comments second": frame(TABLE.assign(Notiz=["", "neu", "", ""]).iloc[:, [0, 4, 1, 2, 3]]),
    "edges with comments": frame(renamed("a", "b", "c").assign(notes="fine")),
    "two words": frame(renamed("query", "brand", "maxBid").assign(timestamp=5, Budget=9)),
    "times": frame(EDGES.assign(t=1_700_000_000_123), header=False, sep="\t"),
    "dates": frame(EDGES.assign(t="2024-05-01 10:00"), header=False),
    "no index label": frame(EDGES, index=True, index_label=False),
    "networkx tabs": lambda path: nx.write_edgelist(digraph(), path, delimiter="\t"),
    "networkx bids": lambda path: nx.write_edgelist(digraph("bid", color="red, dark"), path),
    # The next two are as R 4.2's write.table gives them.
    "R matrix": text('"a1" "a2" "a3"\n"q1" 2.5 1 NA\n"q2" NA 3 NA\n"q3" NA NA 4\n"q4" 0.5 NA NA\n'),
    "R unquoted": text("a1\ta2\ta3\nq1\t2.5\t1\tNA\nq2\tNA\t3\tNA\nq3\tNA\tNA\t4\nq4\t0.5\tNA\tNA"),
}


@pytest.mark.parametrize("name", WRITERS)
def test_what_the_tools_write(tmp_path, name):
    WRITERS[name](tmp_path / name)
    instance = load_instance(tmp_path / name)
    assert (edges_of(instance), instance.weights.shape) == (Q, (4, 3))


@pytest.mark.parametrize(
    ("name", "weights"),
    {
        "nbsp-label.csv": [[2, 1]],
        "counts-comment.txt": [[0, 1, 1, 0, 0], [0] * 5, [0] * 5, [0, 0, 0, 0, 1], [0] * 5],
        "pair-then-weight.txt": [[2.25, 1.5], [6.75, 0]],
        "banner-pattern-counts-comment.txt": [
            [0, 1, 1, 0],
            [1, 0, 0, 1],
            [1, 0, 0, 0],
            [0, 1, 0, 0],
        ],
        "banner-whole-first-entry.mtx": [[0, 0, 0, 0.5], [0] * 4, [1, 0, 0, 0], [0, 1, 0, 0]],
        "double-colon.dat": [[5, 3], [4, 0]],
        "ratings-header.csv": [[4, 3.5], [5, 0]],
        "bid-value.csv": [[0.2, 0.5], [0.7, 0]],
        "bid-blank-first-name.csv": [[0.2, 0.5], [0.7, 0], [0.3, 0.1]],
        "bip-header-commas.edges": [[1, 1], [0, 1]],
        "r-write-table-edges.txt": Q_MATRIX,
        "r-matrix-na.csv": Q_MATRIX,
        "pandas-groupby-merged.xlsx": Q_MATRIX,
        "pandas-pivot-two-headers.csv": Q_MATRIX,
        "networkx-comma.csv": Q_MATRIX,
        "matlab.mat": Q_MATRIX,
        "scipy-sparse.npz": Q_MATRIX,
    }.items(),
)
def test_sample_files(name, weights):
    assert load_instance(FILES / name).weights.toarray().tolist() == weights


@pytest.mark.parametrize("corner", ["userId", "Kunde"])
def test_a_pivot_table_of_numbered_nodes(tmp_path, corner):
    pd.DataFrame(Q_MATRIX, pd.Index([3, 5, 8, 9], name=corner), [10, 20, 50]).to_csv(tmp_path / "t")
    instance = load_instance(tmp_path / "t")
    assert (instance.weights.toarray().tolist(), instance.ad_labels[2]) == (Q_MATRIX, "50")


@pytest.mark.parametrize("space", ["\xa0", "\u202f", "\u3000", " \u200b"])
def test_an_unusual_space_is_a_space(tmp_path, space):
    rows = [["red boots", "x", "2"], [f"red{space}boots\u200b", "y", "1"]]
    for content in (workbook(data=rows), "\n".join(map(",".join, rows))):
        instance = load_instance(write(tmp_path, content), log=[f"red{space}boots"])
        assert edges_of(instance) == {("red boots", "x"): 2, ("red boots", "y"): 1}


def test_only_plain_blanks_separate_cells(tmp_path):
    assert edges_of(load_instance(write(tmp_path, "a\xa0b 7\n"))) == {("a b", "7"): 1}


def test_counts_that_add_no_node_keep_the_order_of_an_edge_list(tmp_path):
    body = "2 1\n1 3\n3 2\n"
    assert load_instance(write(tmp_path, "% 3 3\n" + body)) == load_instance(write(tmp_path, body))
    assert load_instance(write(tmp_path, "% 1 3\n0 2\n")).ad_labels == ("0", "1", "2")


def test_a_line_of_sizes_never_stands_in_for_a_lost_entry(tmp_path):
    content = "%%MatrixMarket matrix coordinate real general\n% 2 4\n4 4 2\n1 1 1\n"
    with pytest.raises(ValueError, match="cut short"):
        load_instance(write(tmp_path, content))


def test_cells_that_calamine_would_lose(tmp_path):
    book = openpyxl.load_workbook(io.BytesIO(workbook(data=[[7, "x"], [9007199254740991, "y"]])))
    book.active["A1"].number_format = "000"
    book.save(path := tmp_path / "graph.xlsx")
    assert load_instance(path).impression_labels == ("007", "9007199254740991")
    book.active["XFD99999"] = "far away"
    book.save(path)
    with pytest.raises(TooLargeError, match="cells"):
        load_instance(path)
    with pytest.raises(ValueError, match=r"row 2.*#DIV/0!"):
        load_instance(write(tmp_path, workbook(data=[[None, "x", "y"], ["a", 1, "#DIV/0!"]])))


def saved(save, *arguments, **settings):
    save(file := io.BytesIO(), *arguments, **settings)
    return file.getvalue()


ARRAYS = {
    "npy": saved(np.save, np.asfortranarray(Q_MATRIX, ">f4")),
    "npz": saved(np.savez_compressed, weights=Q_MATRIX, chances=np.ones(4)),
    **{
        form: saved(sparse.save_npz, sparse.csr_array(Q_MATRIX).asformat(form))
        for form in ("csc", "coo", "dia")
    },
    "mat": saved(scipy.io.savemat, {"W": Q_MATRIX, "T": 9, "title": "bids"}, do_compression=True),
    "struct": saved(scipy.io.savemat, {"Problem": {"id": 7, "A": sparse.csc_array(Q_MATRIX)}}),
    "version 4": saved(scipy.io.savemat, {"W": Q_MATRIX}, format="4"),
}


@pytest.mark.parametrize("form", ARRAYS)
def test_saved_arrays(tmp_path, form):
    data, rng = ARRAYS[form], np.random.default_rng(0)
    assert load_instance(write(tmp_path, data, "x.mat")).weights.toarray().tolist() == Q_MATRIX
    with pytest.raises(ValueError, match="cut short"):
        load_instance(write(tmp_path, data[:-20], "x.mat"))
    for at in rng.integers(len(data), size=40):  # SciPy's reader of .mat files crashes on some
        path = write(tmp_path, data[:at] + b"\xff" + data[at + 1 :], "x.mat")
        try:
            load_instance(path, format="table")
        except ValueError as error:
            assert "x.mat" in str(error) or isinstance(error, TooLargeError)


@pytest.mark.parametrize("form", ["npz", "mat"])
def test_arrays_are_measured_before_they_are_unpacked(tmp_path, monkeypatch, form):
    zeros = {"W": np.zeros((99, 99))}
    data = (
        saved(np.savez_compressed, **zeros)
        if form == "npz"
        else saved(scipy.io.savemat, zeros, do_compression=True)
    )
    monkeypatch.setattr(limits, "MAX_FILE_BYTES", 5000)
    with pytest.raises(TooLargeError):
        load_instance(write(tmp_path, data))


class Touch:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


def test_no_pickle_is_loaded(tmp_path):
    objects = np.array([[Touch(tmp_path / "touched")]])
    for data in (saved(np.save, objects), saved(np.savez, objects), pickle.dumps(objects)):
        with pytest.raises(ValueError, match=r"(?i)pickle"):
            load_instance(write(tmp_path, data))
    assert not (tmp_path / "touched").exists()


@pytest.mark.parametrize("form", ["gml", "graphml", "gexf", "pajek", "adjlist"])
def test_a_graph_format_is_named_with_a_way_in(tmp_path, form):
    getattr(nx, f"write_{form}")(digraph(), path := tmp_path / "graph")
    with pytest.raises(ValueError, match=f"networkx.read_{form}, and pass .* from_networkx"):
        load_instance(path)
    graph = getattr(nx, f"read_{form}")(path)
    assert set(edges_of(from_networkx(graph, impressions=TABLE["query"]))) == set(Q)


def test_other_formats_are_named(tmp_path):
    with pytest.raises(ValueError, match=r"Harwell-Boeing.*hb_read"):
        load_instance(path := FILES / "harwell-boeing.rua")
    assert Instance(scipy.io.hb_read(path)).weights.toarray().tolist() == Q_MATRIX
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
    for content, name in [
        (file.getvalue(), "OpenDocument"),
        (b"MATLAB 7.3 MAT-file", "MATLAB 7.3"),
        (b"PAR1\x15\x04", "Parquet"),
        ("digraph G {\n a -> b;\n}", "DOT"),
        ("c a graph\np edge 2 1\ne 1 2\n", "DIMACS"),
        ((FILES / "graph.gml").read_bytes(), "GML"),
    ]:
        with pytest.raises(ValueError, match=name):
            load_instance(write(tmp_path, content))


@pytest.mark.parametrize("row", [2, 1500, 3000])
def test_a_long_sheet_is_checked_in_every_part(tmp_path, row):
    book = openpyxl.load_workbook(io.BytesIO(workbook(data=[["impression", "ad", "weight"]])))
    for k in range(2999):
        book.active.append([f"t{k}", "x", 1.5])
    book.save(path := tmp_path / "graph.xlsx")
    assert load_instance(path).impression_labels == tuple(f"t{k}" for k in range(2999))
    book.active[f"C{row}"] = "=1+1"
    book.save(path)
    with pytest.raises(ValueError, match=f"formula in C{row} has no stored result"):
        load_instance(path)
    book.active[f"XFD{row}"], book.active["A9999"] = "far right", "far down"
    book.save(path)
    with pytest.raises(TooLargeError, match="cells"):
        load_instance(path)
