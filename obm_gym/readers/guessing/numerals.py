"""Numbers as spreadsheets write them, with the decimal mark settled for a whole file."""

import re
import unicodedata
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from obm_gym.readers.origin import Origin
from obm_gym.readers.rows import Exact, show

_FORM = (
    r"[-+]?(?:(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{0} '’][0-9]{{3}})+)(?:[{1}][0-9]*)?|[{1}][0-9]+)"
    r"(?:[eE][-+]?[0-9]+)?"
)
_FORMS = {".": re.compile(_FORM.format(",", ".")), ",": re.compile(_FORM.format(".", ","))}
_GROUPING = {".": str.maketrans("", "", ", '’"), ",": str.maketrans(",", ".", ". '’")}
_PLAIN = {mark: re.compile(f"[-+0-9eE{mark}]*") for mark in ".,"}
_EITHER_WAY = re.compile(r"[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}")
_TIME = re.compile(
    r"(?:[3-9]|[1-3]\d)\d{8}(?:\d{3})*(?:\.\d+)?|(?:19|20)\d\d[01]\d[0-3]\d|\d{4}-\d\d-\d\d.*"
)
_WHOLE = ("capacity", "number of arrivals")  # values that have no decimals
_TRUTH = {"true": "1", "false": "0"}
_UNITS = "%$€£¥"


def is_number(text: str) -> bool:
    bare = _split(text)[0]
    return bool(_FORMS["."].fullmatch(bare) or _FORMS[","].fullmatch(bare))


def is_fraction(text: str) -> bool:
    """Whether `text` is a number but not a whole one, and so hardly a label."""
    bare = _split(text)[0]
    marks = (mark for mark, form in _FORMS.items() if form.fullmatch(bare))
    return any(not float(bare.translate(_GROUPING[mark])).is_integer() for mark in marks)


def is_numbering(cells: list[str], least: int = 2) -> bool:
    """Whether a row is 0, 1, 2, ..., which pandas writes above columns without names."""
    return len(cells) >= least and cells == list(map(str, range(len(cells))))


def is_time(text: str) -> bool:
    """Whether `text` is a date, or a Unix time of about 1980 to 2100 in s, ms, µs or ns."""
    return bool(_TIME.fullmatch(text))


def parse_numbers(
    texts: Sequence[str], lines: Any, origin: Origin, what: str, remedy: str = " Correct it."
) -> np.ndarray:
    """The values of `texts`, each a `what` (such as "weight") from the matching one of `lines`."""
    joined, options = "".join(texts), origin.options
    given = None if options.borrowed else options.decimal
    mark = given or _decimal_mark(texts, lines, origin, what in _WHOLE)
    if mark == "," and not given:
        origin.notes.append("Numbers were read with a decimal comma.")
    if _PLAIN[mark].fullmatch(joined):
        with suppress(ValueError):  # the loop below finds the line
            plain = (float(text.replace(",", ".")) for text in texts)
            return np.fromiter(plain, np.float64, len(texts))
    form, grouping = _FORMS[mark], _GROUPING[mark]
    values, usual = np.empty(len(texts)), ""
    for k, text in enumerate(texts):
        if isinstance(text, Exact):
            values[k] = float(text)
            continue
        bare, unit = _split(text)
        if not form.fullmatch(bare):
            if is_number(text):
                fault = f"{show(text)} does not fit the decimal mark {mark!r}. Write all one way."
                raise origin.error(f"the {what} {fault}", lines[k], decimal=None)
            fault = f"{show(text)} is not a finite number" if text else "is missing"
            raise origin.error(f"the {what} {fault}.{remedy}", lines[k])
        values[k] = float(bare.translate(grouping)) / (100 if unit == "%" else 1)
        if unit and unit != (usual := usual or unit):
            raise origin.error(f"{show(text)} is in a second unit. Use one.", lines[k])
    return values


def _split(text: str) -> tuple[str, str]:
    """A cell's digits, and the sign of currency or percent beside them."""
    if not text.isascii():
        # Full-width digits, but not NFKC's reading of "2²" as 22.
        wide = (unicodedata.normalize("NFKC", c) if c >= "\uff00" else c for c in text)
        text = "".join(wide).replace("\u2212", "-")
    if text and text[-1] in _UNITS:
        return text[:-1].rstrip(), text[-1]
    if text and text[0] in _UNITS:
        return text[1:].lstrip(), text[0]
    return _TRUTH.get(text.lower(), text), ""


def _decimal_mark(texts: Sequence[str], lines: Any, origin: Origin, may_be_whole: bool) -> str:
    """The mark of the first number that can be read only one way, as 2.500 can if it is whole."""
    # A program that writes three decimals writes them for every number, whole or not.
    by_hand = origin.delimiter == ";" or any("." not in text for text in texts)
    whole = may_be_whole and by_hand
    # Semicolons and tabs may come from a spreadsheet in which 1.234 is over a thousand.
    points_may_group = by_hand and origin.delimiter in (";", "\t")
    if not (whole or points_may_group or "," in "".join(texts)):
        return "."  # without a look at each number, which is slow
    doubtful, borrowed = None, origin.options.decimal
    for k, text in enumerate(texts):
        if isinstance(text, Exact) or not ("," in text or "." in text):
            continue
        bare = _split(text)[0]
        if _EITHER_WAY.fullmatch(bare):
            if whole and not (bare.endswith("000") or borrowed):
                return "," if "." in bare else "."
            if doubtful is None and ("," in bare or points_may_group):
                doubtful = k
        elif marks := [mark for mark, form in _FORMS.items() if form.fullmatch(bare)]:
            return marks[0]
    if doubtful is None or borrowed:
        return "." if doubtful is None else str(borrowed)
    cause = f"{show(texts[doubtful])} may have three decimals or be in the thousands."
    raise origin.error(cause, lines[doubtful], decimal=(".", ","))
