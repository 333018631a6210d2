import gzip
import re
import unicodedata

import pytest
from reader_samples import EDGE_LIST, EDGES, GRAPH, edges_of, noted, write

from obm_gym import load_instance

SEMICOLONS = EDGE_LIST.replace(",", ";").replace(".", ",")
ROWS = [line.split(",") for line in EDGE_LIST.splitlines()]
INDEXED = "".join(f"{k - 1 if k else ''},{','.join(row)}\n" for k, row in enumerate(ROWS))

SAME = {
    "bom": EDGE_LIST.encode("utf-8-sig"),
    "utf-16": EDGE_LIST.replace(",", "\t").encode("utf-16"),
    "utf-16 without a mark": EDGE_LIST.encode("utf-16-le"),
    "cp1252": EDGE_LIST.encode("cp1252"),
    "separate accents": unicodedata.normalize("NFD", EDGE_LIST),
    "gzip": gzip.compress(EDGE_LIST.encode()),
    "crlf": EDGE_LIST.replace("\n", "\r\n"),
    "cr": EDGE_LIST.replace("\n", "\r"),
    "no header": EDGES,
    "title but no header": "My graph\n\n" + EDGES,
    "other names": "Source,TARGET,Edge Weight\n" + EDGES,
    "unknown names": "Kunde,Anzeige,Gewicht\n" + EDGES,
    "pandas' numbered names": "0,1,2\n" + EDGES,
    "reversed": "".join(",".join(row[::-1]) + "\n" for row in ROWS),
    "index": INDEXED,
    "index without known names": INDEXED.replace("impression,ad,weight", "a,c,d"),
    "extra column": EDGE_LIST.replace("\n", ",note\n"),
    "spaces": EDGE_LIST.replace(",", "  \t "),
    "padding": EDGE_LIST.replace(",", " ,\t"),
    "pipes": EDGE_LIST.replace(",", "|"),
    "quotes": "".join(",".join(f'"{text}"' for text in row) + "\n" for row in ROWS),
    "decimal commas": SEMICOLONS,
    "decimal commas without a header": SEMICOLONS.partition("\n")[2],
    "decimal commas and spaces": SEMICOLONS.replace(";", " "),
    "thousands": SEMICOLONS.replace("1200", "1.200"),
    "currency": EDGE_LIST.replace("1200.25", '"$1,200.25"'),
    "sep line": "sep=;\n" + SEMICOLONS,
    "title": "Report for May,,\n,,\n" + EDGE_LIST,
    "title over unknown names": "Report,,\nKunde,Anzeige,Gewicht\n" + EDGES,
    "comments": "# it's \"new\n%\n" + EDGE_LIST.replace("007", "# a,b,1\n\n,,\n007"),
    "commented header": "# weight,ad,impression\n" + "\n".join(",".join(r[::-1]) for r in ROWS[1:]),
    "trailing delimiters": EDGE_LIST.replace("\n", ",\n"),
    "total": EDGE_LIST + "Total,,1206.875\n",
    "joined files": EDGE_LIST.replace("007", "\ufeffimpression,ad,weight\n007"),
    "equal repeat": EDGE_LIST + "007,b,3.0\n",
    "networkx": re.sub(r",(.*),(.*)", r" \1 {'weight': \2}", EDGES),
}


@pytest.mark.parametrize("form", SAME)
def test_ordinary_forms_give_the_same_instance(tmp_path, form):
    assert load_instance(write(tmp_path, SAME[form])) == GRAPH


@pytest.mark.parametrize(
    ("form", "note"),
    [
        ("cp1252", "cp1252"),
        ("no header", "no header"),
        ("unknown names", "'Gewicht' as the weight"),
        ("extra column", "Ignored 'note'"),
        ("decimal commas", "decimal comma"),
        ("title", "Report for May"),
        ("comments", "3 comment lines"),
        ("equal repeat", "Merged 1 repeat"),
    ],
)
def test_assumptions_are_noted(tmp_path, form, note):
    instance = load_instance(write(tmp_path, SAME[form]))
    assert instance.name == "graph.csv"
    assert noted(instance, note)


@pytest.mark.parametrize(
    ("text", "edges"),
    [
        ("ann,hat\nbob,cap\n", {("ann", "hat"): 1, ("bob", "cap"): 1}),
        ("1 2\n2 1\n", {("1", "2"): 1, ("2", "1"): 1}),
        ("1 2\t0.5\n2 1\t3\n", {("1", "2"): 0.5, ("2", "1"): 3}),
        ("a,b", {("a", "b"): 1}),
        ("Kunde,Anzeige\n1,2\n", {("1", "2"): 1}),
        ("Kunde,Anzeige\nk1,a1\nk2,a1\n", {("k1", "a1"): 1, ("k2", "a1"): 1}),
        ("Ad ID,segment\nx,y\n", {("y", "x"): 1}),
        ("user,item,timestamp\n1,2,1700000000\n", {("1", "2"): 1}),
        ("Source,Target,Type,Id,Weight\na,b,Directed,0,2\n", {("a", "b"): 2}),
        ("Type 1,Ad 1\nType 2,Ad 1\n", {("Type 1", "Ad 1"): 1, ("Type 2", "Ad 1"): 1}),
        ("Lee, J;hat;1,5\nKim;hat;2\n", {("Lee, J", "hat"): 1.5, ("Kim", "hat"): 2}),
        ('source,target\n"a\n# b",c\n"#d",c\n', {("a\n# b", "c"): 1, ("#d", "c"): 1}),
        ("keyword,ad\n#sun,a\n#sea,a\n", {("#sun", "a"): 1, ("#sea", "a"): 1}),
        ('"New York" a 2 # big\nRome a 1 # old\n', {("New York", "a"): 2, ("Rome", "a"): 1}),
        ("a,b,1.234\n", {("a", "b"): 1.234}),
        ("user,bid,id\na,2,x\n", {("a", "x"): 2}),
        ("worker,task,pay,time\n1,x,0,1.5\n1,y,1,2.5\n", {("1", "y"): 1}),
    ],
)
def test_small_lists(tmp_path, text, edges):
    assert edges_of(load_instance(write(tmp_path, text))) == edges


@pytest.mark.parametrize(
    ("content", "message", "settings", "edge"),
    [
        ("a;b;1.234\n", "line 1.*--decimal", {"decimal": ","}, ("a", "b", 1234)),
        ('a,b,"1,234"\n', "line 1.*--decimal", {"decimal": ","}, ("a", "b", 1.234)),
        ("a,b,1\na,b,2\n", "line 2.*line 1.*--duplicates", {"duplicates": "sum"}, ("a", "b", 3)),
        ("a,b,-1\n", "line 1.*--pattern", {"pattern": True}, ("a", "b", 1)),
        ("Москва,b\n".encode("cp1251"), "--encoding", {"encoding": "cp1251"}, ("Москва", "b", 1)),
        ("北京,b\n".encode("gbk"), "--encoding", {"encoding": "gbk"}, ("北京", "b", 1)),
        ("a b 1,5\n", "--delimiter", {"delimiter": "space"}, ("a", "b", 1.5)),
        ("a,b,c;d\n", "--delimiter", {"delimiter": ";"}, ("a,b,c", "d", 1)),
        ("user,ad,cost\na,b,2\n", "--columns", {"columns": "User,ad,cost"}, ("a", "b", 2)),
        ("user,ad,bid,price\na,b,2,3\n", "--columns", {"columns": [1, 2, "price"]}, ("a", "b", 3)),
        ("x,a,b,2\n", "--columns", {"columns": "3,2,4"}, ("b", "a", 2)),
        ("a,1.5\n", "--columns", {"columns": (1, 2)}, ("a", "1.5", 1)),
        ("source,target\n", "--no-header", {"header": False}, ("source", "target", 1)),
        ("x,y,w1\na,b,2\n", "--header", {"header": True}, ("a", "b", 2)),
    ],
)
def test_ambiguity_names_the_option_that_settles_it(tmp_path, content, message, settings, edge):
    path = write(tmp_path, content)
    with pytest.raises(ValueError, match=message):
        load_instance(path)
    assert edges_of(load_instance(path, **settings)) == {edge[:2]: edge[2]}


def test_a_first_row_that_touches_nothing_else_may_be_a_header(tmp_path):
    rows = [f"{user},{ad}" for user in ("ann", "bob", "cy", "di") for ad in ("hat", "cap", "bag")]
    path = write(tmp_path, "\n".join(["Kunde,Anzeige", *rows]))
    with pytest.raises(ValueError, match="may be a header or an edge"):
        load_instance(path)
    assert [load_instance(path, header=given).n_edges for given in (True, False)] == [12, 13]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("# only a comment\n", "empty"),
        (EDGE_LIST + "a,b", "line 7.*cut short"),
        (EDGE_LIST + "a,b,1,5\n", "line 7.*4 cells"),
        (EDGE_LIST + "a,b,\n", "line 7.*weight is missing"),
        (EDGE_LIST + ",b,1\n", "line 7.*impression is missing"),
        (EDGE_LIST + "a,b,nan\n", "line 7.*not a finite number"),
        (EDGE_LIST + "a,b,1e999\n", "line 7.*finite"),
        (EDGE_LIST + "a,b,1_0\n", "line 7.*not a finite number"),
        (EDGE_LIST + 'a,b,"1,5"\n', "line 7.*decimal mark"),
        (EDGE_LIST + 'a,"b,1\nc,d,2\n', "line 7.*quote"),
        (EDGE_LIST + "#a,b,1\n", "line 7.*comment or be a label"),
        (EDGE_LIST + "a,#N/A,1\n", "line 7.*spreadsheet error"),
        (EDGE_LIST + "a\0,b,1\n", "line 7.*NUL"),
        (EDGE_LIST.encode() + b"\xe9,b,1\n", "line 7.*neither all UTF-8"),
        ("a,b,NA\nc,d,1\n", "line 1.*'NA'"),
        ("t1,a1,high\nt2,a2,1\n", "line 1.*'high'"),
        ("a,b,\nc,d,1\n", "line 1.*missing"),
        ("Type 1,Ad 1,3\nType 2,Ad 2\n", "line 2"),
        ("ad,weight\na,1\n", "--columns"),
        ("0,1,2\n0,0,1.5\n1,1,2.0\n", "line 1.*pandas.*--header"),
        ("3 4 3\n1 1 5\n2 4 2\n3 1 7\n", "line 1.*numbers of nodes and edges"),
        ("a\tb\t500\nc\td\t1.200\n", "line 2.*--decimal"),
        ("impression,ad,Gewicht\na,b,NA\nc,d,NA\ne,f,2\n", "line 2.*'NA'"),
        ("a,b\nfrom,to\nc,d\n", "line 2.*above it look like data"),
        ("a,b,$1\nc,d,€1\n", "line 2.*second unit"),
        (gzip.compress(EDGE_LIST.encode())[:-9], "cut short"),
        ('{"nodes": [], "links": []}', "JSON"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1", r"\.xls"),
    ],
)
def test_broken_files_are_refused_with_the_line(tmp_path, content, message):
    with pytest.raises(ValueError, match=message):
        load_instance(write(tmp_path, content))


@pytest.mark.parametrize(
    ("rule", "weight"), {"sum": 12, "mean": 3, "max": 6, "min": 1, "first": 2, "last": 3}.items()
)
def test_repeats_combine_as_asked(tmp_path, rule, weight):
    path = write(tmp_path, "a,b,2\na,b,6\nc,b,9\na,b,1\na,b,3\n")
    assert edges_of(load_instance(path, duplicates=rule)) == {("a", "b"): weight, ("c", "b"): 9}


def test_a_zero_weight_keeps_its_nodes(tmp_path):
    for pattern in (False, True):
        instance = load_instance(write(tmp_path, "a,x,1\nb,y,0\n"), pattern=pattern)
        assert (instance.n_impressions, instance.n_ads, instance.n_edges) == (2, 2, 1)
        assert noted(instance, "weight 0")


def test_rows_past_the_sample_are_checked_too(tmp_path):
    text = "".join(f"t{k},a{k % 7},\n" for k in range(9000))
    assert load_instance(write(tmp_path, text)).n_edges == 9000
    with pytest.raises(ValueError, match="line 9001"):
        load_instance(write(tmp_path, text + "t1,a2,5\n"))


def test_messages_and_notes_hold_no_terminal_escapes(tmp_path):
    instance = load_instance(write(tmp_path, "\x1b[2Ja,b,1\n"))
    with pytest.raises(ValueError) as error:
        load_instance(write(tmp_path, "\x1b[2Ja,b,-1\n", "\x1b.csv"))
    assert "\x1b" not in str(error.value) + "".join(instance.notes)
