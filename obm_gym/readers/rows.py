"""Text cells: how values become them, and how messages show them."""

import datetime
import math
import numbers
import re
import unicodedata
from collections.abc import Callable, Iterable
from itertools import islice
from typing import Any

import numpy as np

from obm_gym.errors import counted as count  # noqa: F401

SAMPLE = 200  # the rows from which a layout is inferred
_NARROW = (np.float32, np.float16)
_SPACES = re.compile("[\xa0\u1680\u2000-\u200a\u202f\u205f\u3000]")
_INVISIBLE = re.compile("[\xad\u200b\u200e\u200f\u202a-\u202e\u2060\ufeff]")

Row = tuple[int, list[str]]  # its number in the source, and its trimmed cells
IsHeader = Callable[[list[str]], bool]


class ReadingWarning(UserWarning):
    """A source was read by a guess that could change the numbers. It names what settles it."""


class Exact(str):
    """A cell that was stored as a number, so no decimal mark has to be guessed for it."""

    __slots__ = ()


def cell(cells: list[str], column: int) -> str:
    return cells[column] if column < len(cells) else ""


def plain_spaces(text: str) -> str:
    """`text` with an ordinary space for each unusual one, and without those of no width."""
    return text if text.isascii() else _INVISIBLE.sub("", _SPACES.sub(" ", text))


def clean(text: str) -> str:
    """A label in the form that is compared: trimmed, with plain spaces and accents composed."""
    return (text if text.isascii() else unicodedata.normalize("NFC", plain_spaces(text))).strip()


def as_text(value: Any) -> str:
    """A typed value as the cell that a CSV export would hold. None and NaN are empty."""
    if isinstance(value, str):
        return clean(str(value))
    if type(value) is float:  # as most cells are, so it comes before the slow checks
        return "" if value != value else Exact(repr(value).removesuffix(".0"))
    if value is None:
        return ""
    if isinstance(value, bool):
        return str(value)
    if isinstance(value, int | numbers.Integral):
        return Exact(value)
    if isinstance(value, numbers.Real):
        return as_text(as_number(value))
    if isinstance(value, datetime.datetime):
        return str(value).removesuffix(" 00:00:00")
    return clean(str(value))


def as_number(value: Any) -> float:
    """`value` as a float, or NaN if it is no number. A float32 is the decimal that it prints."""
    try:
        return float(str(value) if isinstance(value, _NARROW) else value)
    except (TypeError, ValueError, OverflowError):
        return math.nan


def show(value: object) -> str:
    """Users' text, quoted and cut short for a message."""
    return repr(text if len(text := str(value)) <= 60 else text[:57] + "...")


def show_all(texts: Iterable[object], most: int = 6) -> str:
    first = list(islice(texts, most + 1))
    return ", ".join(map(show, first[:most])) + (", ..." if len(first) > most else "")
