"""A command's result: one versioned JSON document, and tables in which users' text stays text."""

import csv
import io
import json
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from rich.cells import cell_len

from obm_baselines.experiments.sweep import library_versions
from obm_gym import Instance, __version__
from obm_gym.core import Family, as_family
from obm_gym.errors import one_of, printable
from obm_gym.limits import MAX_FILE_BYTES, check_limit
from obm_gym.storage import PathLike, atomic_write, parse_stamped, stamp

_LATEX = {
    **{mark: "\\" + mark for mark in "&%$#_{}"},
    **{mark: f"{{{mark}}}" for mark in "[]*`"},  # these act after \\, or form ligatures
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "±": r"$\pm$",
}
FORMAT_VERSION = 1
FORMATS = ("table", "markdown", "latex", "csv", "json")
SUFFIXES = {".txt": "table", ".md": "markdown", ".tex": "latex", ".csv": "csv", ".json": "json"}


@dataclass(frozen=True)
class Table:
    """Cells are text already. `align` has an "l" or an "r" for each column."""

    title: str
    columns: Sequence[str]
    rows: Sequence[Sequence[str]]
    align: str
    notes: Sequence[str] = ()


def as_text(table: Table) -> str:
    """Aligned columns that are never cut or wrapped, so that no digit is lost in a pipe."""
    lines = [printable(table.title)] if table.title else []
    if table.rows:
        grid = [[printable(cell) for cell in row] for row in (table.columns, *table.rows)]
        widths = [max(map(cell_len, column)) for column in zip(*grid, strict=True)]
        grid.insert(1, ["-" * width for width in widths])
        for row in grid:
            gaps = [" " * (width - cell_len(cell)) for cell, width in zip(row, widths, strict=True)]
            cells = zip(row, gaps, table.align, strict=True)
            padded = (cell + gap if side == "l" else gap + cell for cell, gap, side in cells)
            lines.append("  ".join(padded).rstrip())
    return "\n".join([*lines, *map(printable, table.notes)]) + "\n"


def as_markdown(table: Table) -> str:
    def escape(text: str) -> str:
        return re.sub(r"[\\`*_\[\]<>|#~$&!@]|:(?=\S)|(?<=www)\.", r"\\\g<0>", printable(text))

    def paragraph(text: str) -> str:  # must not open a list or a rule
        return re.sub(r"^(\d*)([-+=.)])", r"\1\\\2", escape(text.strip()))

    blocks = [f"**{escape(table.title.strip())}**"] if table.title else []
    if table.rows:
        grid = [[escape(cell) for cell in row] for row in (table.columns, *table.rows)]
        grid.insert(1, ["---" if side == "l" else "--:" for side in table.align])
        blocks.append("\n".join(f"| {' | '.join(row)} |" for row in grid))
    return "\n\n".join([*blocks, *map(paragraph, table.notes)]) + "\n"


def as_latex(table: Table) -> str:
    def escape(text: str) -> str:
        return re.sub("-(?=-)", "-{}", "".join(_LATEX.get(c, c) for c in printable(text)))

    blocks = [rf"\noindent\textbf{{{escape(table.title)}}}"] if table.title else []
    if table.rows:
        grid = (table.columns, *table.rows)
        head, *body = (" & ".join(map(escape, row)) + r" \\" for row in grid)
        lines = [rf"\begin{{tabular}}{{{table.align}}}", r"\hline", head, r"\hline", *body]
        blocks.append("\n".join([*lines, r"\hline", r"\end{tabular}"]))
    return "\n\n".join([*blocks, *map(escape, table.notes)]) + "\n"


def as_csv(columns: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    """Numbers at full precision. Text that a spreadsheet would run gets a leading apostrophe."""

    def inert(value: Any) -> Any:
        if not isinstance(value, str):
            return value
        # Also after a semicolon, where spreadsheets in many locales split a line.
        return re.sub(r"(^|;)(?=[\s\"]*[=+\-@])", r"\1'", printable(value))

    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(columns)
    writer.writerows([inert(value) for value in row] for row in rows)
    return text.getvalue()


def number(value: float | None, digits: int = 4) -> str:
    """`value` with `digits` decimals, or in scientific form where those would mislead."""
    if value is None:
        return "-"
    fits = value == 0 or 10.0**-digits <= abs(value) < 1e12
    return f"{value:.{digits}f}" if fits else f"{value:.{1 if abs(value) < 1 else 5}e}"


@dataclass(frozen=True)
class Report:
    """`content` goes to JSON, `records` to CSV, and `tables` to the other formats."""

    command: str
    content: Mapping[str, Any]
    tables: Sequence[Table]
    records: Sequence[Mapping[str, Any]]

    def render(self, format: str = "table", invocation: Mapping[str, Any] | None = None) -> str:
        """The report as text. JSON also records the `invocation` that made it."""
        if one_of("format", format, FORMATS) == "json":
            about = {
                "command": self.command,
                "package_version": __version__,
                "libraries": library_versions(),
                **(invocation or {}),
            }
            document = stamp("result", FORMAT_VERSION, {**about, **self.content})
            return json.dumps(document, indent=1, allow_nan=False) + "\n"
        if format == "csv":
            columns = list(dict.fromkeys(key for record in self.records for key in record))
            rows = ([record.get(key) for key in columns] for record in self.records)
            return as_csv(columns, rows)
        styles = {"table": as_text, "markdown": as_markdown, "latex": as_latex}
        return "\n".join(map(styles[format], self.tables))


def check_figure_path(path: PathLike) -> None:
    one_of("figure suffix", Path(path).suffix.lower(), (".png", ".svg", ".pdf"))


def write_text(path: PathLike, text: str) -> None:
    with atomic_write(path) as file:
        file.write(text.encode())


def load_results(path: PathLike) -> dict[str, Any]:
    """The document that a command wrote with `--format json`, from this or an earlier release.

    Args:
        path: The JSON file.

    Returns:
        Its content. A leaderboard's rows are in `["results"][k]["agents"]` and `["ceilings"]`.
    """
    file = Path(path)
    try:
        check_limit(f"bytes in {str(file)!r}", file.stat().st_size, MAX_FILE_BYTES)
        data = file.read_bytes()
    except OSError as error:
        raise ValueError(f"Cannot read {str(file)!r}: {error.strerror}.") from None
    return parse_stamped(data, str(file), "result", FORMAT_VERSION)


def describe(problem: Instance | Family) -> dict[str, Any]:
    """What a result records of its instance. Of a family, `n_edges` counts all the members'."""
    family = as_family(problem)
    return {
        "name": problem.name,
        "fingerprint": problem.fingerprint,
        **({"members": len(family)} if problem is family else {}),
        "n_impressions": problem.n_impressions,
        "n_ads": problem.n_ads,
        "n_edges": sum(member.n_edges for member in family),
        "horizon": problem.horizon,
        "weighted": any(member.weighted for member in family),
        "uniform": all(member.uniform for member in family),
        "extensions": list(problem.extensions),
        "notes": list(problem.notes),
    }


def heading(name: str, summary: str, arrivals: str | None) -> str:
    return f"{name}: {summary}" + (f". What really arrives: {arrivals}" if arrivals else "")


def finite(value: float) -> float | None:
    """None for NaN and infinity, which JSON lacks."""
    return float(value) if math.isfinite(value) else None
