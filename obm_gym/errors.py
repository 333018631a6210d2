"""The errors that bad input raises, the checks that many functions share, and their wording."""

import difflib
import math
import operator
import re
from collections.abc import Iterable
from contextlib import suppress
from numbers import Real
from typing import Any

# Control characters, line separators, direction overrides and lone surrogates.
_ACTIVE = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")


class TooLargeError(ValueError):
    """The work would not fit in memory or finish in reasonable time, so it was not started."""


class UnsupportedError(ValueError):
    """The method is not valid for this kind of instance."""


def whole_number(name: str, value: Any, minimum: int = 0) -> int:
    """Return `value` as an int, refusing floats, booleans and anything under `minimum`."""
    with suppress(TypeError):
        if (number := operator.index(value)) >= minimum and not isinstance(value, bool):
            return number
    raise ValueError(f"{name} must be a whole number of at least {minimum}, not {value!r}.")


def one_of(what: str, value: Any, choices: Iterable[str]) -> str:
    """Return `value` if it is among `choices`, or refuse it with the nearest spelling."""
    known = list(choices)
    if isinstance(value, str) and value in known:
        return value
    near = difflib.get_close_matches(str(value), known, n=1)
    hint = f" Did you mean {near[0]!r}?" if near else ""
    raise ValueError(f"Unknown {what} {value!r}.{hint} Choose from: {', '.join(known)}.")


def positive_number(name: str, value: Any) -> float:
    """Return `value` as a float, refusing anything that is not finite and above zero."""
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise ValueError(f"{name} must be a finite number above 0, not {value!r}.")
    return float(value)


def checked_confidence(value: Any) -> float:
    """Return a confidence level as a float."""
    if not isinstance(value, Real) or not 0 < float(value) < 1:
        raise ValueError(f"confidence must lie between 0 and 1, such as 0.95; got {value!r}.")
    return float(value)


def outside_space(action: Any, n_ads: int) -> ValueError:
    """The error for an action that is neither an ad nor the discard."""
    return ValueError(
        f"The action {action!r} is outside the action space. Give a whole number: an ad from 0 "
        f"to {n_ads - 1}, or {n_ads} to discard."
    )


def printable(text: str, most: int | None = None) -> str:
    """`text` on one line, with whatever a terminal would act on spelled out, such as \\x1b.

    Past `most` characters, it ends in an ellipsis.
    """
    text = _ACTIVE.sub(lambda found: found[0].encode("unicode_escape").decode(), text)
    return text if most is None or len(text) <= most else text[: most - 1] + "…"


def counted(count: int, noun: str, plural: str = "") -> str:
    """Such as "1 period" or "2,000 periods"."""
    return f"{count:,} {noun if count == 1 else plural or noun + 's'}"
