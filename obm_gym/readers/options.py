"""The options that settle what a file leaves open, and how messages name them."""

import re
import shlex
from collections.abc import Iterable, Mapping, Set
from dataclasses import dataclass, fields, replace
from typing import Any

from obm_gym.errors import one_of, whole_number
from obm_gym.readers.rows import clean

FORMATS = ("edges", "table", "mtx", "konect")
DUPLICATES = ("sum", "mean", "max", "min", "first", "last")
PAIRS = ("listed", "reversed", "mirrored", "bipartite")
BORROWED = ("encoding", "decimal")
LOG_COLUMNS = ("log_column", "log_order", "log_counts")
MARKS = "\t;,|"  # the delimiters that are detected; the earlier are less likely to be in a cell
WHITESPACE = " "  # as a delimiter: any run of spaces and tabs
_DELIMITERS = {"tab": "\t", "comma": ",", "semicolon": ";", "space": " ", "whitespace": " "}

Place = str | int  # a name, or a position from 1


@dataclass(frozen=True)
class Options:
    """What the user said about a source. None leaves the matter to the reader."""

    format: str | None = None
    columns: tuple[Place, ...] | None = None
    header: bool | None = None
    row_labels: bool | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    sheet: Place | None = None
    duplicates: str | None = None
    pairs: str | None = None
    missing: frozenset[str] | None = None  # the cells that stand for no label, "" among them
    skip_negative: bool | None = None
    pattern: bool = False
    log_column: Place | None = None
    log_order: str | tuple[Place, ...] | None = None  # "file", "time" or the columns to sort by
    log_counts: Place | None = None
    skip_unknown: bool | None = None
    # "capacities" or "budgets", and the column, row or node attribute that gives them, if any.
    stock: str = ""
    stock_name: str = ""
    borrowed: bool = False  # by a second file, which takes the encoding and decimal only in doubt
    # The options that such a file borrows, which therefore need not apply to the graph.
    shared: frozenset[str] = frozenset()

    def refuse(self, what: str, *names: str) -> None:
        """Raise if one of the options `names` is set, since it cannot apply to `what`."""
        for name in names:
            if getattr(self, name) is not None and name not in self.shared:
                raise ValueError(f"{option(name)} does not apply to {what}. Leave it out.")

    def allow_only(self, what: str, *names: str) -> None:
        """Raise if an option for the source's layout, other than `names`, is set."""
        self.refuse(what, *(name for name in _LAYOUT if name not in names))

    def for_second_file(self) -> "Options":
        """A second file has no options for its layout, and borrows two of the graph's."""
        cleared: Any = {name: None for name in _LAYOUT if name not in BORROWED}
        return replace(self, **cleared, borrowed=True, shared=frozenset(BORROWED))


_NAMES = [field.name for field in fields(Options)]
_LAYOUT = _NAMES[: _NAMES.index("pattern")]


def make_options(arguments: Mapping[str, Any], only: tuple[str, ...] = ()) -> Options:
    """Check the `arguments` that are options, and bring them to one spelling.

    A function that takes `**options` says `only` which it knows.
    """
    if only and (unknown := sorted(arguments.keys() - set(only))):
        raise TypeError(f"Unexpected argument {unknown[0]!r}. The options are {', '.join(only)}.")
    values = {name: arguments[name] for name in _NAMES if arguments.get(name) is not None}
    choices = {"format": FORMATS, "duplicates": DUPLICATES, "pairs": PAIRS, "decimal": ".,"}
    checks: dict[str, Any] = {"columns": _columns, "encoding": _encoding, "sheet": _sheet}
    checks |= {"delimiter": _delimiter, "missing": _missing, "skip_unknown": bool}
    checks |= {"log_column": _column, "log_counts": _column, "log_order": _order}
    for name, value in values.items():
        if name in choices:
            one_of(f"value of {option(name)}", value, choices[name])
        elif name not in checks and value not in (True, False):
            raise ValueError(f"{name} must be True or False, not {value!r}.")
        else:
            values[name] = checks.get(name, bool)(value)
        if name.startswith("skip_") and not value:  # False is no setting, so no source refuses it
            values[name] = None
    options = Options(**values)
    if options.pattern:
        options.refuse("a pattern, in which every edge has weight 1", "duplicates")
    return options


def option(name: str, value: Any = None) -> str:
    """An option as both Python and the command spell it, such as "header=True (--header)"."""
    flag = "--input-format" if name == "format" else f"--{name.replace('_', '-')}"
    if value is None:
        return f"{name}= ({flag}{'; column= in read_arrivals' if name == 'log_column' else ''})"
    if isinstance(value, bool):
        return f"{name}={value} ({flag if value else '--no' + flag[1:]})"
    typed = shlex.quote(str(value).replace("\t", "\\t"))
    return f"{name}={value!r} ({flag} {typed})"


def _column(column: Any) -> Place:
    """A position if `column` is a whole number or spells one, and otherwise a name."""
    if isinstance(column, str):
        if not re.fullmatch(r"\s*[0-9]{1,9}\s*", column):
            return column
        column = int(column)
    return whole_number("A column's position", column, 1)


def _columns(columns: Any) -> tuple[Place, ...]:
    chosen: tuple[Place, ...] = ()
    if isinstance(columns, str):
        chosen = tuple(map(_column, columns.split(",")))
    elif isinstance(columns, Iterable) and not isinstance(columns, Set | Mapping):
        chosen = tuple(c if isinstance(c, str) else _column(c) for c in columns)
    if len(chosen) not in (2, 3) or "" in chosen:
        raise ValueError(
            f"{option('columns')} takes 2 or 3 names or positions from 1, in the order "
            f"impression, ad, weight; got {columns!r}."
        )
    return chosen


def _order(order: Any) -> str | tuple[Place, ...]:
    listed = order.split(",") if isinstance(order, str) else [order]
    return order if order in ("file", "time") else tuple(map(_column, listed))


def _encoding(encoding: Any) -> str:
    try:
        "a".encode(encoding)
    except (LookupError, TypeError, ValueError):
        raise ValueError(
            f"Unknown value of {option('encoding')}: {encoding!r}. Try 'utf-8', 'utf-16', or a "
            "code page such as 'cp1252'."
        ) from None
    return str(encoding)


def _delimiter(delimiter: Any) -> str:
    mark = _DELIMITERS.get(delimiter, delimiter) if isinstance(delimiter, str) else ""
    mark = mark.replace("\\t", "\t")
    several = mark == "::" or len(set(mark) & set(MARKS + WHITESPACE)) == len(mark) > 1
    if not several and (len(mark) != 1 or mark in '"\r\n\0'):
        raise ValueError(
            f"{option('delimiter')} takes one character, 'tab', 'space', '::', or several marks "
            f"such as ';,'; got {delimiter!r}."
        )
    return str(mark)


def _missing(words: Any) -> frozenset[str]:
    listed = words if isinstance(words, list | tuple | Set) else str(words).split(",")
    if any(isinstance(word, bool) for word in (words, *listed)):
        raise ValueError(f"{option('missing')} takes 'blank', or words such as 'NA,NULL'.")
    return frozenset({"", *(clean(str(word)) for word in listed)} - {"blank"})


def _sheet(sheet: Any) -> Place:
    return sheet if isinstance(sheet, str) else whole_number("A sheet's position", sheet, 1)
