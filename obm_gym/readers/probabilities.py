"""Arrival probabilities, from probabilities or counts by label, or from a log."""

from __future__ import annotations

import os
from collections.abc import Iterable, Set
from functools import partial
from typing import Any

import numpy as np

from obm_gym.instances.instance import Instance
from obm_gym.readers import names
from obm_gym.readers.files import open_sheet
from obm_gym.readers.frames import frame_sheet, is_frame
from obm_gym.readers.labels import TypeIndex, label_columns, names_types
from obm_gym.readers.layout import Layout, find_layout
from obm_gym.readers.logs import read_log
from obm_gym.readers.numerals import is_number, parse_numbers
from obm_gym.readers.options import Column, Options, option
from obm_gym.readers.rows import Origin, Sheet, count, show, show_all

_ROUNDING = 0.02  # how far from 1 rounded probabilities may sum

# One entry for each listed type: its label, its value and its line.
Entries = list[tuple[Any, Any, int | None]]


def estimate_probabilities(
    log: Any, instance: Instance, column: Column | None, options: Options
) -> tuple[np.ndarray, list[str]]:
    """Each type's share of the arrivals in a log, and notes."""
    arrivals, origin = read_log(log, instance, column, options)
    counts = np.bincount(arrivals, minlength=instance.n_impressions)
    origin.notes.append(f"Estimated the probabilities from {count(len(arrivals), 'arrival')}.")
    if absent := int((counts == 0).sum()):
        origin.notes.append(f"Gave probability 0 to {count(absent, 'type')} that never arrived.")
    return counts / len(arrivals), origin.named_notes()


def read_probabilities(
    source: Any, instance: Instance, options: Options
) -> tuple[np.ndarray, list[str]]:
    """The probabilities that a file, frame, mapping or sequence gives or implies, and notes."""
    index = TypeIndex(instance)
    origin, heading = Origin("probabilities"), ""
    entries: Entries
    if isinstance(source, str | os.PathLike) or is_frame(source):
        if is_frame(source):
            sheet = frame_sheet(source, origin.name, ())
        else:
            sheet = open_sheet(source, options, partial(_is_header, index=index), index)
        origin = sheet.origin
        entries, heading = _from_sheet(sheet, index, options)
    elif hasattr(source, "items"):
        entries = [(label, value, None) for label, value in source.items()]
    else:
        ordered = isinstance(source, Iterable) and not isinstance(source, Set | bytes)
        listed = list(source) if ordered and getattr(source, "shape", None) != () else []
        if len(listed) != instance.n_impressions:
            raise ValueError(
                f"Give {instance.n_impressions:,} probabilities or counts, one per impression "
                f"type, or a mapping or file by label; got {len(listed):,}."
            )
        entries = [(label, value, None) for label, value in zip(index.labels, listed, strict=True)]
    return _normalise(_by_type(entries, index, origin), heading, origin), origin.named_notes()


def _is_header(cells: list[str], index: TypeIndex) -> bool:
    valued = names.find(cells, names.PROBABILITIES | names.COUNTS | names.WEIGHTS)
    return sum(map(bool, cells)) > 1 and (
        names_types(cells, index) or (bool(valued) and not any(text in index for text in cells))
    )


def _from_sheet(sheet: Sheet, index: TypeIndex, options: Options) -> tuple[Entries, str]:
    """The entries, and the name of their column."""
    first = sheet.head[0][1]
    # A row with a type or a number is an entry, unless the number is pandas' name for a column.
    is_entry = any(text in index or is_number(text) for text in first) and first != ["", "0"]
    header = False if is_entry and not sheet.index_columns else None
    layout = find_layout(sheet, header, (), partial(_is_header, index=index))
    label_column, value_column = _columns(layout, index)
    layout.note_ignored([label_column, value_column])
    labels, texts, lines = [], [], []
    for line, cells in layout.rows():
        label = cells[label_column]
        if label not in index and names.key(label) in names.TOTALS - {"all"}:
            sheet.origin.notes.append(f"Skipped the total on {sheet.origin.unit} {line}.")
            continue
        labels.append(label)
        texts.append(cells[value_column])
        lines.append(line)
    values = parse_numbers(texts, lines, sheet, options, "probability or count", "Correct it.")
    return list(zip(labels, values, lines, strict=True)), names.key(layout.name(value_column))


def _columns(layout: Layout, index: TypeIndex) -> tuple[int, int]:
    header = layout.header or []
    named = names.find(header, names.PROBABILITIES) or names.find(header, names.COUNTS)
    columns = [column for column in layout.used if column not in named]
    if len(columns) == len(layout.used) == 2 and all(map(layout.is_numeric, columns)):
        # Counts and numbered labels look alike, so without names the labels come first.
        labels = names.find(header, names.TYPES) or columns[:1]
        layout.sheet.origin.notes.append(f"Read {layout.describe(labels[0])} as the labels.")
    else:
        labels = [k for k in label_columns(layout, index, columns) if k in columns]
    if len(labels) > 1:
        labels = [column for column in labels if not layout.is_numeric(column)]
    others = [k for k in layout.used if k not in labels and not layout.is_index(k)]
    values = named or (others if len(others) == 1 else [*filter(layout.is_numeric, others)])
    if len(labels) != 1 or len(values) != 1:
        raise layout.error(
            "expected a column of labels and one of probabilities or counts, not "
            f"{show_all(header or layout.sample[0])}. Name them 'impression' and 'probability' "
            f"or 'count'. A row per arrival goes in {option('log')}."
        )
    return labels[0], values[0]


def _by_type(entries: Entries, index: TypeIndex, origin: Origin) -> np.ndarray:
    values = np.full(len(index.labels), np.nan)
    for label, value, line in entries:
        k = index.find(label, origin, line)
        shown = show(index.labels[k])
        if not np.isnan(values[k]):
            raise origin.error(
                f"the type {shown} is listed twice. Keep one; a row per arrival goes in "
                f"{option('log')}.",
                line,
            )
        try:
            number = float(value)
        except (TypeError, ValueError, OverflowError):
            number = np.nan
        if not 0 <= number <= 1e100:
            raise origin.error(
                f"the type {shown} has {show(str(value))}, but a probability or count is a "
                "finite number, and not negative.",
                line,
            )
        values[k] = number
    if (absent := np.flatnonzero(np.isnan(values))).size:
        listed = show_all((index.labels[k] for k in absent), 3)
        origin.notes.append(
            f"Gave probability 0 to {count(absent.size, 'unlisted type')}: {listed}."
        )
    return np.nan_to_num(values)


def _normalise(values: np.ndarray, heading: str, origin: Origin) -> np.ndarray:
    total = float(values.sum())
    if abs(total - 1) < 1e-12:
        return values
    whole = bool((values == np.floor(values)).all())
    if heading in names.PROBABILITIES:
        sound = min(abs(total - 1), abs(total / 100 - 1)) <= _ROUNDING
    else:
        counts = heading in names.COUNTS or whole or values.max() > 1
        sound = total > 0 and (counts or abs(total - 1) <= _ROUNDING)
    if not sound:
        raise origin.error(
            f"the probabilities sum to {total:.6g}, not 1. Look for missing types, divide by the "
            "sum, or give counts (in a file, under the name 'count')."
        )
    if abs(total - 1) > 1e-6:
        origin.notes.append(f"Divided the values by their sum, {total:,.10g}.")
    return values / total
