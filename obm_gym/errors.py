"""The errors that bad input raises, and the checks that many functions share."""

from __future__ import annotations

import difflib
import operator
from collections.abc import Iterable
from typing import Any


class TooLargeError(ValueError):
    """The work would not fit in memory or finish in reasonable time, so it was not started."""


def whole_number(name: str, value: Any, minimum: int = 0) -> int:
    """Return `value` as an int, refusing floats, booleans and anything under `minimum`."""
    try:
        number = operator.index(value)
    except TypeError:
        number = None
    if number is None or isinstance(value, bool) or number < minimum:
        raise ValueError(f"{name} must be a whole number of at least {minimum}, not {value!r}.")
    return number


def one_of(what: str, value: Any, choices: Iterable[str]) -> str:
    """Return `value` if it is among `choices`, or refuse it with the nearest spelling."""
    known = list(choices)
    if isinstance(value, str) and value in known:
        return value
    near = difflib.get_close_matches(str(value), known, n=1)
    hint = f" Did you mean {near[0]!r}?" if near else ""
    raise ValueError(f"Unknown {what} {value!r}.{hint} Choose from: {', '.join(known)}.")
