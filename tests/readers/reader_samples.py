"""One small graph, and the helpers that write it in each form."""

import io
from pathlib import Path

import openpyxl

from obm_gym import Instance

GRAPH = Instance(
    [[1.5, 1200.25, 0], [0, 3, 0], [0, 0, 0.125], [0, 0, 2]],
    impression_labels=["Zoë", "007", "7", "NA"],
    ad_labels=["Café", "b", "7"],
)
EDGES = "Zoë,Café,1.5\nZoë,b,1200.25\n007,b,3\n7,7,0.125\nNA,7,2\n"
EDGE_LIST = "impression,ad,weight\n" + EDGES
TABLE = ",Café,b,7\nZoë,1.5,1200.25,\n007,0,3,0\n7,,,0.125\nNA,0,0,2\n"
EDGE_ROWS = [["impression", "ad", "weight"]] + [
    [impression, ad, float(weight)]
    for impression, ad, weight in (line.split(",") for line in EDGES.splitlines())
]

# Made-up files in the layouts of public data sets and common tools. Many hold the graph Q.
FILES = Path(__file__).parent / "files"
Q = {("q1", "a1"): 2.5, ("q1", "a2"): 1, ("q2", "a2"): 3, ("q3", "a3"): 4, ("q4", "a1"): 0.5}
Q_MATRIX = [[2.5, 1, 0], [0, 3, 0], [0, 0, 4], [0.5, 0, 0]]


def write(folder, content, name="graph.csv"):
    path = folder / name
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        page = book.create_sheet(title)
        for row in rows:
            page.append(row)
    file = io.BytesIO()
    book.save(file)
    return file.getvalue()


def edges_of(instance):
    ends = zip(instance.edge_impressions, instance.edge_ads, instance.edge_weights, strict=True)
    return {(instance.impression_labels[i], instance.ad_labels[j]): w for i, j, w in ends}


def noted(instance, text):
    return any(text in note for note in instance.notes)
