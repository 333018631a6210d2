"""Whatever a file holds, a reader returns an instance or raises a ValueError of its own."""

import csv
import gzip
import io
import zipfile

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from reader_samples import EDGE_LIST, EDGE_ROWS, EDGES, GRAPH, TABLE, edges_of, workbook, write

from obm_gym import Instance, load_instance

SAMPLES = {
    "edges": EDGE_LIST.encode(),
    "no header": EDGES.replace(",", " ").encode(),
    "utf-16": EDGE_LIST.replace(",", ";").encode("utf-16"),
    "gzip": gzip.compress(EDGE_LIST.encode(), mtime=0),
    "table": TABLE.encode(),
    "mtx": b"%%MatrixMarket matrix coordinate real symmetric\n3 3 2\n2 1 1.5\n3 3 2\n",
    "array": b"%%MatrixMarket matrix array real general\n2 2\n1\n0\n2.5\n3\n",
    "konect": b"% bip posweighted\n% 2 2 3\n1 1 2\n2 3 4\n",
    "xlsx": workbook(data=EDGE_ROWS),
    "probabilities": b"impression,count\n007,3\nNA,1\n",
    "log": b"time,impression\n1,007\n2,NA\n3,7\n",
}
PIECES = [
    *(bytes([byte]) for byte in b',;\t \n\r"#%.-0179e\0\xff'),
    b"nan",
    b"1e999",
    b"Total",
    b"",
]
EDITS = st.lists(
    st.tuples(st.floats(0, 1), st.sampled_from([0, 0, 1, 2, 9, 10**6]), st.sampled_from(PIECES)),
    min_size=1,
    max_size=4,
)
CELLS = st.sampled_from(
    ["", "", "0", "1", "7", "1.5", "a", "NA", "ad", "type", "weight", "Total", "#"]
)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("mangled")


def mangle(data, edits):
    for place, length, piece in edits:
        at = int(place * len(data))
        data = data[:at] + piece + data[at + length :]
    return data


def check(path, role=None, **options):
    try:
        instance = load_instance(GRAPH, **{role: path}) if role else load_instance(path, **options)
    except ValueError as error:
        assert path.name in str(error) or str(error).startswith("Too large")
    else:
        assert isinstance(instance, Instance)


@pytest.mark.parametrize("form", SAMPLES)
@settings(max_examples=80)
@given(edits=EDITS)
def test_mangled_bytes(folder, form, edits):
    role = form if form in ("probabilities", "log") else None
    check(write(folder, mangle(SAMPLES[form], edits)), role)


@settings(max_examples=60)
@given(edits=EDITS, member=st.sampled_from(["sheet1.xml", "sheet1.xml", "workbook.xml"]))
def test_mangled_xml_in_a_workbook(folder, edits, member):
    file = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(SAMPLES["xlsx"])) as old, zipfile.ZipFile(file, "w") as new:
        for name in old.namelist():
            new.writestr(name, mangle(old.read(name), edits if name.endswith(member) else []))
    check(write(folder, file.getvalue()))


@settings(max_examples=200)
@given(
    rows=st.lists(st.lists(CELLS, max_size=4), max_size=4),
    delimiter=st.sampled_from(",\t "),
    form=st.sampled_from([None, "edges", "table"]),
    header=st.sampled_from([None, True, False]),
)
def test_any_grid_of_cells(folder, rows, delimiter, form, header):
    path = write(folder, "\n".join(map(delimiter.join, rows)))
    check(path, format=form, header=header)
    check(path, "log")
    check(path, "probabilities")


LABELS = st.text("ab 07,;\t\"'#é\n|", min_size=1, max_size=5).map(lambda text: f"x{text}x")


@given(
    edges=st.dictionaries(st.tuples(LABELS, LABELS), st.floats(1e-9, 1e9), min_size=1, max_size=6),
    delimiter=st.sampled_from(",;\t"),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
)
def test_what_the_csv_module_writes_comes_back(folder, edges, delimiter, encoding):
    text = io.StringIO()
    rows = [(*ends, weight) for ends, weight in edges.items()]
    csv.writer(text, delimiter=delimiter).writerows([("impression", "ad", "weight"), *rows])
    path = write(folder, text.getvalue().encode(encoding))
    assert edges_of(load_instance(path, decimal=".")) == edges
