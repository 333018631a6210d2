"""Arrival logs: the impression types that came, in order."""

from array import array
from collections.abc import Iterable, Mapping, Sequence, Set
from typing import Any

import numpy as np

from obm_gym import limits
from obm_gym.core import Instance
from obm_gym.readers.files import is_path
from obm_gym.readers.formats.objects import is_frame
from obm_gym.readers.guessing import names, times
from obm_gym.readers.guessing.headers import find_header
from obm_gym.readers.guessing.numerals import is_number, parse_numbers
from obm_gym.readers.labels import label_columns, open_rows
from obm_gym.readers.options import LOG_COLUMNS, Place, make_options, option
from obm_gym.readers.origin import Origin
from obm_gym.readers.rows import as_number, count, show, show_all
from obm_gym.readers.sheet import Column, Sheet, named
from obm_gym.readers.values import LabelIndex

_OPTIONS = (*LOG_COLUMNS, "skip_unknown", "header", "encoding", "delimiter", "sheet")


def read_arrivals(
    source: Any, instance: Instance, *, column: Place | None = None, **options: Any
) -> np.ndarray:
    """The index of each arrival's impression type, in the order of the log.

    Args:
        source: A text file, workbook or frame with a row per arrival, or a sequence of labels.
        instance: Its impression labels are looked up. Another label is an error by default.
        column: The name, or position from 1, of the column that holds the labels.
        **options: `log_order`, `log_counts`, `skip_unknown`, `header`, `encoding`, `delimiter` and
            `sheet`, as in `load_instance`. With `log_counts`, each row's type is repeated.

    Returns:
        An int64 array with an entry for each arrival.
    """
    origin = Origin("log", make_options({"log_column": column, **options}, _OPTIONS))
    types = read_log(source, instance, origin)[0]
    origin.warn()
    return types


def read_noted_arrivals(
    source: Any, instance: Instance, column: Place | None = None, **options: Any
) -> tuple[np.ndarray, list[str]]:
    """As `read_arrivals`, with each thing that it assumed and that `instance` has not noted.

    It issues no warning: a note that deserves one starts with "Warning:".
    """
    origin = Origin("log", make_options({"log_column": column, **options}, _OPTIONS))
    types = read_log(source, instance, origin)[0]
    notes = [(note in origin.doubts, f"{origin.name!r}: {note}") for note in origin.notes]
    return types, [f"Warning: {n}" if doubt else n for doubt, n in notes if n not in instance.notes]


def read_log(
    source: Any, instance: Instance, origin: Origin, *, ordered: bool = True
) -> tuple[np.ndarray, np.ndarray | None]:
    """The type of each arrival, in order, with None for the counts.

    If they need not be `ordered`, it is each row's type, and how many arrivals the row stands for.
    """
    index, options = LabelIndex(instance.impression_labels, "log"), origin.options
    rows: Iterable[tuple[int, Sequence[Any]]]
    if has_columns := is_path(source) or is_frame(source):
        rows, column, counted, timed = _choose_columns(source, index, origin, ordered)
    elif isinstance(source, Iterable) and not isinstance(source, Mapping | Set | bytes):
        options.allow_only("a sequence of labels")
        options.refuse("a sequence of labels", *LOG_COLUMNS)
        rows, column, counted, timed, origin.unit = enumerate(zip(source), 1), 0, [], [], "arrival"
    else:
        raise ValueError(
            f"A log is a file, a frame or a sequence of labels, not {type(source).__name__}. "
            f"Counts by label go in {option('probabilities')}."
        )
    types, lines, unknown = array("q"), array("q"), []
    texts: dict[Column, list[str]] = {c: [] for c in counted + timed}
    for line, cells in rows:
        if (found := index.get_loosely(cells[column])) is not None:
            types.append(found)
            lines.append(line)
            for c, kept in texts.items():
                kept.append(cells[c.at])
        elif options.skip_unknown or (counted and names.is_total(cells[column] or cells[0])):
            unknown.append(str(cells[column]))
        else:
            cause = index.unknown(cells[column])
            wrong = None if has_columns and not types else ()  # a header, or the wrong column
            raise origin.error(cause, line, skip_unknown=True, log_column=wrong)
    if unknown:
        amount, listed = count(len(unknown), "row"), show_all(dict.fromkeys(unknown), 3)
        origin.notes.append(f"Skipped {amount} with an unknown or missing label: {listed}.")

    counts = np.ones(len(types))
    if counted:
        counts = parse_numbers(given := texts.pop(counted[0]), lines, origin, "number of arrivals")
        if (bad := np.flatnonzero(counts != np.floor(counts.clip(0, 1e12)))).size:
            fault = f"the number of arrivals {show(given[bad[0]])} is not whole, from 0 to 1e12."
            raise origin.error(fault, lines[bad[0]], log_counts=None)
    if not counts.any():
        raise origin.error("there are no arrivals of the instance's types.")
    order = times.row_order(texts, lines, origin) if timed else np.arange(len(types))
    if not ordered:
        return np.asarray(types), counts
    limits.check_memory("The log's arrivals", 48 * int(counts.sum()), "Use fewer rows.")
    return np.repeat(np.asarray(types)[order], counts[order].astype(np.int64)), None


def _choose_columns(
    source: Any, index: LabelIndex, origin: Origin, ordered: bool
) -> tuple[Iterable[tuple[int, list[str]]], int, list[Column], list[Column]]:
    """The rows, where their labels are, any column of counts, and those of times."""
    options, order = origin.options, origin.options.log_order
    given = {
        "log_column": [] if options.log_column is None else [options.log_column],
        "log_counts": [] if options.log_counts in (None, "none") else [options.log_counts],
        "log_order": order if isinstance(order, tuple) else [],
    }
    wanted = [place for listed in given.values() for place in listed]
    _find_header(sheet := open_rows(source, index, origin, wanted), index, wanted)
    labels, counted, timed = ([sheet.locate(place, key) for place in given[key]] for key in given)
    free = [c for c in sheet.used if c not in counted + timed] or sheet.used
    column, *rivals = labels or label_columns(sheet, free, index)
    if rivals:
        listed = ", ".join(map(str, [column, *rivals[:5]]))
        raise sheet.error(f"the impression types may be in any of {listed}.", log_column=None)
    if not labels and len(sheet.used) > 1:
        origin.notes.append(f"Read the arrivals from {column}.")
    if {column, *timed} & set(counted):
        raise sheet.error(f"{option('log_counts')} names the labels or the times. Correct it.")
    others = [c for c in sheet.used if c not in (column, *counted)]
    if options.log_counts is None:
        _check_counts(sheet, column, others, refuse=not labels)
    if order == "time" or (ordered and order is None):
        timed = times.time_columns(others)
    if order == "time" and not timed:
        raise sheet.error("no column seems to hold times.", log_order=None)
    sheet.ignore_others([column, *counted, *(timed if order else ())])
    return sheet.rows(), column.at, counted, timed


def _find_header(sheet: Sheet, index: LabelIndex, wanted: list[Place]) -> None:
    """Guess a header only where it cannot be an arrival of an unknown type."""
    header, top = sheet.options.header, [cells for _, cells in sheet.head[:30]]
    by_name = any(isinstance(place, str) for place in wanted)
    if header is None and not by_name and not any(map(index.is_header, top)):
        first, last = top[0], top[-1]
        pairs = zip(first, last, strict=False)
        below = [text for name, text in pairs if name and not is_number(name)]
        over_numbers = any(is_number(text) and text not in index for text in below)
        by_pandas = len(first) == 2 and names.is_unnamed(first[0]) and last[0].isdecimal()
        known = not any(name in index for name in first) and any(map(names.is_known, first))
        # Beside numbered types, an unknown 0 may mean that the log counts from another start.
        unnamed = first == ["0"] and "0" not in index and not any(map(is_number, index.labels))
        header = by_pandas or known or over_numbers or unnamed
        if first == ["0"] and "0" in index and not wanted:
            cause = "Found no header, so '0' is the first arrival. If pandas wrote it as a name"
            sheet.origin.doubt(f"{cause}, change it to 'impression'.", log_column=1)
    find_header(sheet, header, wanted, index.is_header)
    for line, cells in sheet.head[: max(sheet.start - 1, 0)]:
        if any(text in index and not is_number(text) for text in cells):
            raise sheet.origin.error("this arrival is above the header. Move it below.", line)


def _check_counts(sheet: Sheet, labels: Column, others: list[Column], refuse: bool) -> None:
    """Warn of numbers with a name such as "searches", or of whole ones beside distinct labels.

    With `refuse`, a name as plain as "count" or "probability" is an error.
    """
    plain = named(others, names.PROBABILITIES | names.COUNTS - {"n"}) if refuse else []
    numbers = [c for c in others if any(c.values) and c.numeric and not c.is_index]
    found = plain or [c for c in numbers if names.words(c.name) & names.TALLIES]
    if not found and len(sheet.sample) > 1 and labels.distinct:
        found = [c for c in numbers if not names.words(c.name) & (names.BOOKKEEPING | names.TIMES)]
        # Times and row numbers only go up.
        rising = [c for c in found if (np.diff(list(map(as_number, c.values))) > 0).all()]
        found = [c for c in found if not (c.fractions or c in rising)]
    if found:
        cause = f"a log has a row per arrival, but this has {found[0]}."
        cause += sheet.origin.offer(log_counts=(found[0].name or found[0].position, "none"))
        if plain:
            raise sheet.error(f"{cause} One value per type goes in {option('probabilities')}.")
        sheet.origin.doubt(f"Counted each row once: {cause}")
