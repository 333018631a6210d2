"""Time and peak memory of `load_instance` for each format, at two sizes ten times apart.

    python benchmarks/loading.py [--edges 100000] [--formats csv mtx]

Each load runs in a process of its own. Memory is that process's peak, with Python and the
imports. A ratio near or under 10 means that the cost is in proportion to the file.
"""

from __future__ import annotations

import argparse
import gzip
import multiprocessing
import resource
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from scipy import sparse

from obm_gym import load_instance

DEGREE = 10  # edges per type, in all but the table, which is full
TABLE_ADS = 100


def edges(n_edges: int) -> Iterator[tuple[int, int, float]]:
    n = n_edges // DEGREE
    for k in range(n_edges):
        impression, offset = divmod(k, DEGREE)
        yield impression + 1, (impression * 7919 + offset) % n + 1, 1 + k % 9973 / 100


def csv_lines(n_edges: int) -> Iterator[str]:
    yield "impression,ad,weight\n"
    yield from (f"type{i},ad{j},{w:.2f}\n" for i, j, w in edges(n_edges))


def table_lines(n_edges: int) -> Iterator[str]:
    yield "".join(f",ad{j}" for j in range(TABLE_ADS)) + "\n"
    for i in range(n_edges // TABLE_ADS):
        yield f"type{i}" + "".join(f",{1 + (i + j) % 97 / 8}" for j in range(TABLE_ADS)) + "\n"


def numbered_lines(n_edges: int, header: str) -> Iterator[str]:
    yield header.format(n=n_edges // DEGREE, edges=n_edges)
    yield from (f"{i} {j} {w:.2f}\n" for i, j, w in edges(n_edges))


TEXT: dict[str, Callable[[int], Iterator[str]]] = {
    "csv": csv_lines,
    "csv.gz": csv_lines,
    "decimal-comma": lambda n: (line.replace(",", ";").replace(".", ",") for line in csv_lines(n)),
    "table": table_lines,
    "mtx": lambda n: numbered_lines(
        n, "%%MatrixMarket matrix coordinate real general\n{n} {n} {edges}\n"
    ),
    "konect": lambda n: numbered_lines(n, "% bip posweighted\n% {edges} {n} {n}\n"),
}
FORMATS = [*TEXT, "xlsx", "npz", "mat", "obm"]


def write(form: str, n_edges: int, path: Path) -> None:
    if form == "xlsx":
        import openpyxl

        book = openpyxl.Workbook(write_only=True)
        page = book.create_sheet()
        page.append(["impression", "ad", "weight"])
        for i, j, w in edges(n_edges):
            page.append([f"type{i}", f"ad{j}", w])
        book.save(path)
    elif form in ("npz", "mat"):
        from scipy import io

        write("mtx", n_edges, path)
        matrix = load_instance(path).weights
        sparse.save_npz(path, matrix) if form == "npz" else io.savemat(path, {"weights": matrix})
    elif form == "obm":
        write("csv", n_edges, path)
        load_instance(path).save(path)
    else:
        with gzip.open(path, "wt") if form.endswith(".gz") else path.open("w") as file:
            file.writelines(TEXT[form](n_edges))


def measure(path: Path, n_edges: int) -> tuple[float, float]:
    """Seconds, and peak megabytes."""
    start = time.perf_counter()
    instance = load_instance(path)
    seconds = time.perf_counter() - start
    assert instance.n_edges == n_edges
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return seconds, peak * (1 if sys.platform == "darwin" else 1024) / 1e6


def in_new_process(function: Callable[..., Any], *arguments: Any) -> Any:
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(function, arguments)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--edges", type=int, default=100_000, help="the smaller size")
    parser.add_argument("--formats", nargs="+", choices=FORMATS, default=FORMATS)
    arguments = parser.parse_args()
    if arguments.edges < 100 or arguments.edges % 100:
        parser.error("--edges must be a multiple of 100")
    sizes = arguments.edges, 10 * arguments.edges
    print(f"| format | {sizes[0]:,} edges | {sizes[1]:,} edges | time ratio | memory ratio |")
    print("|---|---|---|---|---|")
    for form in arguments.formats:
        results = []
        for size in sizes:
            with tempfile.TemporaryDirectory() as folder:
                path = Path(folder, f"graph.{form}")
                in_new_process(write, form, size, path)
                results.append(in_new_process(measure, path, size))
        cells = [f"{seconds:.2f} s, {peak:.0f} MB" for seconds, peak in results]
        cells += [f"{large / small:.1f}" for small, large in zip(*results, strict=True)]
        print(f"| {form} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
