"""Second files: which of their cells are an instance's labels, and which the values for those."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from obm_gym.readers.files import existing_file, is_path, read_sheet
from obm_gym.readers.formats.objects import frame_sheet, is_frame, values_of
from obm_gym.readers.guessing import names
from obm_gym.readers.guessing.decoding import read_bytes
from obm_gym.readers.guessing.headers import find_header
from obm_gym.readers.guessing.numerals import is_number
from obm_gym.readers.options import Place, option
from obm_gym.readers.origin import Origin
from obm_gym.readers.rows import show_all
from obm_gym.readers.sheet import Column, Sheet, named
from obm_gym.readers.values import NOUNS, Entry, LabelIndex, by_label


def is_labelled(source: Any) -> bool:
    """Whether `source` gives its values by label: a file, a frame, a Series or a mapping."""
    return is_path(source) or hasattr(source, "items")


def open_rows(source: Any, index: LabelIndex, origin: Origin, wanted: Sequence[Place]) -> Sheet:
    """The file or frame that was given as the option `index.kind`."""
    if is_frame(source):
        origin.options.allow_only("a frame")
        return frame_sheet(source, origin, wanted)
    origin.name = (path := existing_file(source)).name
    return read_sheet(read_bytes(path, origin), origin, index.is_header, index)


def label_columns(sheet: Sheet, columns: list[Column], index: LabelIndex) -> list[Column]:
    """Those of `columns` that may hold the labels: by their values, and then by their names."""
    # Row numbers and times may look like numbered labels.
    counters = [c for c in columns if c.is_index or (c.key in names.BOOKKEEPING and c.numeric)]
    columns = [c for c in columns if c not in counters] or columns
    hits = {c: sum(text in index for text in c.values) for c in columns}
    fitting = [c for c in columns if 2 * hits[c] > len(c.values)]
    fitting = fitting or [c for c in columns if hits[c]] or columns
    if len(fitting) != 1 or named(fitting, *index.names):
        return named(fitting, *index.names) or fitting
    # Numbers may fit by chance, and so may text that another column shares.
    rivals = [c for c in columns if hits[c] and c not in fitting]
    if rivals := rivals + (named(columns, *index.names) if fitting[0].numeric else []):
        sheet.origin.doubt(
            f"Took the labels from {fitting[0]}, since fewer of those in {rivals[0]} are the "
            f"instance's. To be sure, name them alone {min(index.names[0])!r}.",
            log_column=None if index.kind == "log" else (),
        )
    return fitting


def read_labelled(
    source: Any, index: LabelIndex, origin: Origin
) -> tuple[dict[str, np.ndarray], str]:
    """The values of the option `index.kind`, from any source that `is_labelled`.

    They come by period, or under "" if there are none. The text beside them is the key of the
    column that names the periods, or else of the column of values.
    """
    if is_path(source) or is_frame(source):
        sheet = open_rows(source, index, origin, ())
        entries, heading = _types_across(sheet, index) or _labels_down(sheet, index)
        return by_label(entries, index, origin), names.key(heading)
    is_series = hasattr(source, "iloc")
    pairs = zip(source.index, values_of(source), strict=True) if is_series else source.items()
    return by_label((("", label, value, 0) for label, value in pairs), index, origin), ""


def _types_across(sheet: Sheet, index: LabelIndex) -> tuple[list[Entry], str] | None:
    """The entries and their heading, if periods have a row each, as under "period,kayak,tent"."""
    at = next((k for k, (_, row) in enumerate(sheet.head) if sum(map(bool, row)) > 1), 0)
    top = sheet.head[at][1]
    known = [text for text in top if text in index]
    if index.is_stock or len(set(known)) < 2 or top.index(known[0]) > 1 + sheet.index_columns:
        return None
    # Numbered labels look like values or like periods, so they must all be there, once each.
    complete = len(set(known)) == len(known) == len(index.labels) and len(top) > 2
    if any(map(is_number, known)) and (not complete or names.find(top, names.TYPES)):
        return None
    sheet.split(at, True)
    others = [c for c in sheet.used if c.name not in index]
    before = [c for c in others if c.at < top.index(known[0]) and not c.fractions]
    period = named(others, {"period"}, names.TIMES)[:1] or before[-1:]
    # Any other name is taken for a type, so that a wrong one is reported.
    aside = period + named(others, names.REMARKS | names.TOTALS)
    columns = [c for c in sheet.used if c not in aside and not c.is_index]
    sheet.ignore_others(period + columns)
    entries = []
    for line, row in sheet.rows():
        title = row[period[0].at] if period else f"{sheet.origin.unit} {line}"
        entries += [(title, c.name, row[c.at] or "0", line) for c in columns]
    return entries, str(period[0]) if period else ""


def _labels_down(sheet: Sheet, index: LabelIndex) -> tuple[list[Entry], str]:
    """The entries and their heading. Periods have a column each, or else the labels repeat."""
    first, second, timed = sheet.head[0][1], sheet.head[:2][-1][1], not index.is_stock
    # Periods may have numbers for names, as in "keyword,8,9,10".
    numbered = len(first) > 2 and all(map(is_number, first[1:])) and not is_number(first[0])
    # Any other row with a label or a number is an entry, but pandas writes ",0" above a Series.
    is_entry = any(text in index or is_number(text) for text in first) and first != ["", "0"]
    if sheet.index_columns or (timed and numbered and first[0] not in index and second[0] in index):
        sheet.split(0, True)
    else:
        find_header(sheet, False if is_entry else None, (), index.is_header)
    label, values = _find_columns(sheet, index)
    # As tuples, which the garbage collector need not walk again and again.
    rows = [(line, tuple(row)) for line, row in sheet.rows()]
    period, wide = [], timed and len(values) > 1
    if timed and len({row[label.at] for _, row in rows}) < len(rows):
        others = [c for c in sheet.used if c != label and not c.is_index]
        spare = [c for c in others if c not in values and c.key not in names.REMARKS]
        period = named(others, {"period"}, names.TIMES) or spare
        period = period if len(period) == 1 and period != values else []
        values, wide = [c for c in values if c not in period], False
    if not (wide or len(values) == 1):
        raise _unclear(sheet, index)
    sheet.ignore_others([*period, label, *values])
    if wide:
        titled = [(c.name or str(c), c.at) for c in values]
        return [(t, row[label.at], row[k] or "0", at) for t, k in titled for at, row in rows], ""
    k = values[0].at
    entries = [(row[period[0].at] if period else "", row[label.at], row[k], at) for at, row in rows]
    return entries, str(period[0]) if period else values[0].name


def _find_columns(sheet: Sheet, index: LabelIndex) -> tuple[Column, list[Column]]:
    """The column of labels, and those that may hold their values."""
    values = named(sheet.used, *names.VALUES[index.kind])
    columns = [c for c in sheet.used if c not in values]
    if len(columns) == len(sheet.used) == 2 and all(c.numeric for c in columns):
        # Counts and numbered labels look alike, so without names the labels come first.
        labels = named(columns, index.names[1]) or columns[:1]
        sheet.origin.notes.append(f"Read {labels[0]} as the labels.")
    else:
        labels = label_columns(sheet, columns, index)
    if len(labels := labels if len(labels) < 2 else [c for c in labels if not c.numeric]) != 1:
        raise _unclear(sheet, index)
    others = [c for c in sheet.used if c not in labels and not c.is_index]
    return labels[0], values or [c for c in others if c.numeric or len(others) == 1]


def _unclear(sheet: Sheet, index: LabelIndex) -> ValueError:
    advice = f"'impression' and 'probability' or 'count'. Arrivals go in {option('log')}"
    advice = f"'ad' and {NOUNS[index.kind]!r}" if index.is_stock else advice
    found = f"a column of labels and one of {index.kind}, not {show_all(sheet.top)}"
    return sheet.error(f"expected {found}. Name them {advice}.")
