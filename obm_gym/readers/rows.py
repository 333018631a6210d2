"""Rows of text cells: what delimited files, workbooks and frames all become."""

from __future__ import annotations

import datetime
import math
import numbers
import unicodedata
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from itertools import chain, islice
from typing import Any

SAMPLE = 200  # the rows from which a layout is inferred

Row = tuple[int, list[str]]  # its number in the source, and its trimmed cells


class Exact(str):
    """A cell that was stored as a number, so no decimal mark has to be guessed for it."""

    __slots__ = ()


@dataclass
class Origin:
    """Where data comes from, for messages, and what was assumed while reading it."""

    name: str
    unit: str = "line"
    notes: list[str] = field(default_factory=list)

    def error(self, message: str, line: int | None = None) -> ValueError:
        place = f", {self.unit} {line}" if line else ""
        return ValueError(f"{self.name!r}{place}: {message}")

    def named_notes(self) -> list[str]:
        """The notes of a file that is not the graph's, each saying which it is about."""
        return [f"{self.name!r}: {note}" for note in self.notes]


@dataclass
class Sheet:
    """The rows of one source, without the empty ones. They can be read once."""

    origin: Origin
    rest: Iterator[Row]
    delimiter: str | None = None  # None unless it is text, whose rows have all their cells
    index_columns: int = 0  # a frame's index comes first, but has no position
    head: list[Row] = field(init=False)

    def __post_init__(self) -> None:
        self.head = list(islice(self.rest, SAMPLE))
        if not self.head:
            raise self.origin.error("there are no rows to read; it is empty. Export it again.")

    def rows(self, start: int) -> Iterator[Row]:
        return chain(self.head[start:], self.rest)


def cell(cells: list[str], column: int) -> str:
    return cells[column] if column < len(cells) else ""


def clean(text: str) -> str:
    """A label in the form that is compared: trimmed, with accents composed."""
    return unicodedata.normalize("NFC", text).strip()


def as_text(value: Any) -> str:
    """A typed value as the cell that a CSV export would hold. None and NaN are empty."""
    if isinstance(value, str):
        return clean(str(value))
    if value is None:
        return ""
    if isinstance(value, bool):
        return str(value)
    if isinstance(value, int | numbers.Integral):
        return Exact(value)
    if isinstance(value, float | numbers.Real):
        number = float(value)
        return "" if number != number else Exact(repr(number).removesuffix(".0"))
    if isinstance(value, datetime.datetime):
        return str(value).removesuffix(" 00:00:00")
    return clean(str(value))


def as_number(value: Any) -> float:
    """`value` as a float, or NaN if it is no number."""
    try:
        return float(value)
    except (TypeError, ValueError, OverflowError):
        return math.nan


def show(text: str) -> str:
    """Users' text, quoted and cut short for a message."""
    return repr(str(text) if len(text) <= 60 else text[:57] + "...")


def show_all(texts: Iterable[str], most: int = 6) -> str:
    first = list(islice(texts, most + 1))
    return ", ".join(map(show, first[:most])) + (", ..." if len(first) > most else "")


def count(amount: int, noun: str) -> str:
    return f"{amount:,} {noun}{'' if amount == 1 else 's'}"
