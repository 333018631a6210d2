"""Dates and times in a log: which columns hold them, and the order that they give."""

import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import UTC, datetime
from functools import cache, partial
from itertools import product

import numpy as np

from obm_gym.readers.guessing import names
from obm_gym.readers.guessing.numerals import is_number, is_time
from obm_gym.readers.origin import Origin
from obm_gym.readers.sheet import Column

# A written time is a date, a time of day or both, here with a space for each mark but the colon.
_DATES = ("", "%Y %m %d", "%m %d %Y", "%d %m %Y", "%m %d %y", "%d %m %y", "%d %b %Y", "%b %d %Y")
_CLOCKS = ("", "%H:%M", "%H:%M:%S", "%H:%M:%S %f", "%I:%M %p", "%I:%M:%S %p")
_FORMS = [f"{date} {clock}".strip() for date, clock in product(_DATES, _CLOCKS) if date or clock]
_MARKS = re.compile(r"[^\w:]+|(?<=\d)(?=[ap]m)", re.IGNORECASE)
_DURATIONS = frozenset({"wait", "waiting", "travel", "trip", "ride", "dwell", "response", "total"})


def readings(texts: list[str]) -> list[np.ndarray]:
    """The times as numbers, in each way that fits all of them. 1/2/2031 fits two, and "x" none."""
    found = []
    for form in ("number", "ISO", *_FORMS):
        with suppress(ValueError, OverflowError):
            found.append(np.fromiter(map(cache(partial(_seconds, form)), texts), np.float64))
        if found and form not in _FORMS:
            break
    return [times for times in found if np.isfinite(times).all()]


def _seconds(form: str, text: str) -> float:
    if form == "number":
        return float(text)
    if form == "ISO":
        time = datetime.fromisoformat(text.removesuffix(" UTC"))
    else:
        time = datetime.strptime(_MARKS.sub(" ", text), form)
    return time.replace(tzinfo=time.tzinfo or UTC).timestamp()  # UTC, not the machine's zone


def time_columns(columns: list[Column]) -> list[Column]:
    """Those of `columns` that say when a row came: a whole timestamp, or its parts, date first."""
    dates, parts = [], []
    for c in columns:
        values = [text for text in c.values if not names.is_missing(text)]
        words, last = names.words(c.name), "".join(values[-1:])
        # A number may be anything, so its name must tell.
        named = words & names.TIMES or (is_time(last) and not c.name)
        if not (values and readings(values)) or (is_number(last) and not named):
            continue
        if is_time(last) or not (is_number(last) or ":" in last[:3]):
            if ":" in last or (is_number(last) and len(last) > 8):
                return [c]
            dates.append(c)
        elif not words & _DURATIONS:
            parts.append(c)
    return dates[:1] + parts


def row_order(texts: dict[Column, list[str]], lines: Sequence[int], origin: Origin) -> np.ndarray:
    """The rows by the cells of each column of times, if `log_order` asks. Ties keep their order.

    If it does not ask, the rows keep the file's order, with a warning if the times disagree.
    """
    named = " and ".join(map(str, texts))
    orders = [np.lexsort(keys[::-1]) for keys in product(*map(readings, texts.values()))]
    if not origin.options.log_order:
        if not any((np.diff(order) > 0).all() for order in orders):
            fault = "are not in that order" if orders else "cannot all be read"
            cause = f"Kept the order of the rows, though the times in {named} {fault}."
            origin.doubt(cause, log_order=("time", "file"))
        return np.arange(len(lines))
    remedy = "Write all times one way, as numbers or like 2031-05-02 08:00:00."
    if not orders:
        cells = (cell for column in texts.values() for cell in zip(column, lines, strict=True))
        line = next((line for text, line in cells if not readings([text])), None)
        raise origin.error(f"a time in {named} is missing or cannot be read. {remedy}", line)
    if any((order != orders[0]).any() for order in orders):
        raise origin.error(f"the dates in {named} may start with the day or the month. {remedy}")
    origin.notes.append(f"Sorted the arrivals by {named}.")
    return orders[0]
