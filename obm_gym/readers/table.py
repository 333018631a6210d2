"""Tables: a row for each impression type, a column for each ad, and weights in the cells."""

from __future__ import annotations

from array import array
from collections import Counter

import numpy as np

from obm_gym import limits
from obm_gym.readers import names, stocks
from obm_gym.readers.edges import Edges
from obm_gym.readers.layout import SAMPLE_COLUMNS, Layout, is_numbering, matches
from obm_gym.readers.numerals import is_number, parse_numbers
from obm_gym.readers.options import Options, option
from obm_gym.readers.rows import Origin, show, show_all

_ZEROS = frozenset({"0", "0.0", "False", "FALSE"})
_NO_EDGE = _ZEROS | {""}
_GENERIC_STEMS = ("", "v", "x", "col", "column", "field", "var", "node")
_BYTES_PER_ENTRY = 200


def is_table(layout: Layout) -> bool:
    """Tell a table from an edge list, or refuse a sheet that may be either."""
    header = layout.header or []
    columns = _without_index(layout)[:SAMPLE_COLUMNS]
    if names.names_both_sides(header) or len(columns) < 2:
        return False
    first, second, *more = columns
    if not layout.is_numeric(second) or names.find(header, names.WEIGHT | names.AD):
        return False
    if layout.header is not None and not layout.is_index(first) and not layout.name(first):
        return True
    if not more or (len(more) == 1 and names.key(layout.name(more[0])) in names.WEIGHTS):
        return False
    if 2 * sum(map(layout.is_numeric, more)) < len(more):
        return False
    cells = {text for column in columns[1:] for text in layout.values(column)}
    has_zeros = any(text in _ZEROS for column in more for text in layout.values(column))
    binary = has_zeros and cells <= _ZEROS | {"", "1", "1.0", "True", "TRUE"}
    labels = layout.values(first)
    distinct = len(set(labels)) == len(labels)
    if layout.header is None:
        if len(more) > 1 and (binary or layout.has_fractions(second)):
            return True
        # Three columns are an edge list, unless zeros make them look like a small matrix.
        if len(more) == 1 and not (has_zeros and (binary or len(labels) <= 3)):
            return False
    else:
        if names.key(layout.name(first)) in names.ADS:
            return False  # a table the wrong way round is refused as an edge list
        stem, *stems = {names.key(layout.name(k)).rstrip("0123456789") for k in columns[1:]}
        series = not stems and stem not in _GENERIC_STEMS  # such as ad1, ad2
        gaps = distinct and "" in layout.values(second)
        if series or binary or gaps or layout.has_fractions(second):
            return True
        if not distinct and not layout.is_numeric(first):
            return False
        enough = 3 if layout.is_index(first) else 2
        if distinct and len(more) >= enough and not names.find(header[second:], names.WEIGHTS):
            return True
    raise layout.error(
        f"{show_all(header or layout.sample[0])} may start an edge list or a table of types by "
        f"ads. Set {option('format', 'edges')} or {option('format', 'table')}."
    )


def _without_index(layout: Layout) -> list[int]:
    """The columns, less row numbers that stand before a column of labels."""
    used = layout.used
    if len(used) > 2 and layout.is_index(used[0]):
        labels = not layout.is_numeric(used[1]) or names.key(layout.name(used[1])) in names.TYPES
        return used[labels:]
    return used


def read_table(layout: Layout, options: Options) -> Edges:
    options.refuse("a table", "columns", "duplicates")
    origin = layout.sheet.origin
    columns = _without_index(layout)
    layout.note_ignored(columns)
    label_column = columns[0] if _has_labels(layout, columns, options) else None
    # An ad without edges may be an empty column, so all from the first to the last count.
    columns = list(range(columns[0] + (label_column is not None), layout.width))
    ad_labels = _ad_labels(layout, columns)
    type_lines: dict[str, int] = {}
    types, ads, lines = array("q"), array("q"), array("q")
    texts: list[str] = []
    checked, stock = 0, None
    for line, cells in layout.rows():
        label = str(len(type_lines) + 1) if label_column is None else cells[label_column]
        if options.stock_name and stock is None and matches([label], options.stock_name):
            row = {(ad, cells[column]): line for ad, column in enumerate(columns)}
            stock = stocks.from_cells(row, ad_labels, layout.sheet, options)
            continue
        _check_label(label, line, type_lines, origin)
        filled = [ad for ad, column in enumerate(columns) if cells[column] not in _NO_EDGE]
        types.extend([len(type_lines)] * len(filled))
        ads.extend(filled)
        lines.extend([line] * len(filled))
        texts.extend(cells[columns[ad]] for ad in filled)
        type_lines[label] = line
        if len(texts) > checked + 2**20:
            checked = len(texts)
            limits.check_size(n_edges=checked)
            limits.check_memory("The table", checked * _BYTES_PER_ENTRY, "Use fewer edges.")
    if options.stock_name and stock is None:
        raise origin.error(stocks.not_found(options, "no row of this table, whose columns are ads"))
    origin.notes += [] if options.stock else stocks.point_out(type_lines)
    remedy = (
        "Write a number, or leave the cell empty for no edge. In a table, the labels come first "
        "and every other column is an ad."
    )
    weights = parse_numbers(texts, lines, layout.sheet, options, "weight", remedy)
    entries = [np.asarray(types), np.asarray(ads), weights, np.asarray(lines)]
    type_labels = list(type_lines)
    origin.notes.append("Read a table with impression types as rows and ads as columns.")
    entries = _drop_total(entries, 0, type_labels, origin)
    entries = _drop_total(entries, 1, ad_labels, origin)
    rows, ends, weights, at = (values[entries[2] != 0] for values in entries)
    stock = stock if stock is None else stock[: len(ad_labels)]
    return Edges(rows, ends, weights, type_labels, ad_labels, lambda k: int(at[k]), stock)


def _has_labels(layout: Layout, columns: list[int], options: Options) -> bool:
    """Whether the first column names the types, rather than holding the first ad's weights."""
    first = columns[0]
    values = layout.values(first)
    if layout.header is None:
        labelled = not layout.is_numeric(first)
        if options.header is None and (labelled or is_numbering(layout.sample[0])):
            raise layout.error(
                f"{show_all(layout.sample[0])} may name the ads or be the first type. Set "
                f"{option('header', True)} or {option('header', False)}."
            )
        if labelled:
            return True
        layout.sheet.origin.notes.append("Found no labels, so types and ads are numbered from 1.")
        return False
    corner = layout.name(first)
    if not layout.is_numeric(first) or names.is_unnamed(corner) or names.is_known(corner):
        return True
    if "\\" in corner or "/" in corner or not all(map(is_number, filter(None, values))):
        return True
    if len(set(values)) < len(values) or layout.has_fractions(first) or "" in values:
        layout.sheet.origin.notes.append("Found no column of labels, so types are numbered from 1.")
        return False
    raise layout.error(
        f"the numbers under {show(corner)} may be labels or weights. Name that column "
        "'impression' if they are labels, or else add such a column before it."
    )


def _ad_labels(layout: Layout, columns: list[int]) -> list[str]:
    if not columns:
        raise layout.error(f"a table needs a column for each ad. Check {option('delimiter')}.")
    if layout.header is None:
        return [str(ad + 1) for ad in range(len(columns))]
    labels = [layout.name(column) for column in columns]
    for column, label in zip(columns, labels, strict=True):
        if not label or label in names.SPREADSHEET_ERRORS:
            raise layout.error(f"{layout.describe(column)} names no ad. Name it or delete it.")
    label, times = Counter(labels).most_common(1)[0]
    if times > 1:
        raise layout.error(f"the ad {show(label)} has {times} columns. Give each its own name.")
    return labels


def _check_label(label: str, line: int, seen: dict[str, int], origin: Origin) -> None:
    if not label or label in names.SPREADSHEET_ERRORS:
        raise origin.error("the impression type is missing. Fill it in or delete the row.", line)
    if label in seen:
        raise origin.error(
            f"the type {show(label)} is also on {origin.unit} {seen[label]}, but a table has one "
            f"row per type. For an edge list, set {option('format', 'edges')}.",
            line,
        )


def _drop_total(
    entries: list[np.ndarray], axis: int, labels: list[str], origin: Origin
) -> list[np.ndarray]:
    """Remove a last row (axis 0) or column (axis 1) that adds up the others."""
    if len(labels) < 2 or names.key(labels[-1]) not in names.TOTALS:
        return entries
    what = f"the last {('row', 'column')[axis]}, {show(labels[-1])}"
    last, across, weights = entries[axis] == len(labels) - 1, entries[1 - axis], entries[2]
    totals, sums = (np.bincount(across, np.where(part, weights, 0)) for part in (last, ~last))
    if not np.allclose(totals, sums, rtol=0.01, atol=0):  # exports round each cell
        raise origin.error(
            f"{what}, is named like a total but does not add up. Delete it, or rename it if it "
            "is a node."
        )
    origin.notes.append(f"Skipped {what}, which is a total.")
    labels.pop()
    return [values[~last] for values in entries]
