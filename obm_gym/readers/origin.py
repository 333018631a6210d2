"""Where data comes from, and what the readers say about it: notes, doubts and errors."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

from obm_gym.errors import TooLargeError
from obm_gym.readers.options import Options, option
from obm_gym.readers.rows import ReadingWarning, show

# What a message says of each setting that it offers. A bare name holds for its other values.
_EFFECTS = {
    "header=True": "if the first row holds names",
    "header=False": "if the first row is data",
    "row_labels=True": "if the first column holds labels",
    "row_labels=False": "if the first column holds weights",
    "format=edges": "to read an edge list as it stands",
    "format=table": "to read a table with a row per impression type",
    "format=mtx": "if the first line gives the numbers of nodes or edges",
    "format=konect": "to keep the weights",
    "columns": "to choose the impression, the ad and any weight, in that order",
    "encoding": "to name the encoding",
    "delimiter": "to say what separates the cells",
    "decimal": "to give the decimal mark",
    "sheet": "to choose one",
    "duplicates": "to say how repeats combine",
    "pairs=listed": "to keep the pairs as they are",
    "pairs=mirrored": "to read each pair both ways",
    "pairs=bipartite": "to give each node one side",
    "missing": "to make no edge of the rows with that label",
    "missing=blank": "to skip the rows with an empty label, and no others",
    "skip_negative": "to leave out negative weights",
    "pattern": "to give every non-zero entry weight 1, whatever its sign",
    "log_column": "to name the column of labels",
    "log_counts": "to name the column that says how many arrivals a row stands for",
    "log_counts=none": "if each row is one arrival",
    "log_order": "to name the columns to sort by",
    "log_order=time": "to sort the rows",
    "log_order=file": "to keep their order",
    "skip_unknown": "to leave out such rows",
}


@dataclass
class Origin:
    """A source, what the user said about it, and what was assumed while reading it.

    A message ends by offering the `ways` to settle the matter. Each is an option with a value, a
    tuple of values, or None for a value of the user's choice.
    """

    name: str
    options: Options
    unit: str = "line"
    delimiter: str | None = None  # None unless it is text, whose rows have all their cells
    comments: str = ""  # at the top of a text file
    notes: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)  # the notes that deserve a warning

    def offer(self, lead: str = "Set", /, **ways: Any) -> str:
        settings: dict[str, list[str]] = {}
        for name, values in ways.items():
            for value in values if isinstance(values, tuple) else [values]:
                effect = _EFFECTS.get(f"{name}={value}") or _EFFECTS[name]
                settings.setdefault(effect, []).append(option(name, value))
        said = ", or ".join(f"{' or '.join(each)} {effect}" for effect, each in settings.items())
        if self.options.borrowed and ways.keys() & {"header", "delimiter", "sheet"}:
            return (
                " Options for the layout reach only the graph's file, so save this one as a CSV "
                "of its own, with a header that names the labels 'impression' or 'ad'."
            )
        return f" {lead} {said}." if said else ""

    def error(self, message: str, line: int | None = None, **ways: Any) -> ValueError:
        place = f", {self.unit} {line}" if line else ""
        return ValueError(f"{self.name!r}{place}: {message}{self.offer(**ways)}")

    def doubt(self, message: str, **ways: Any) -> None:
        self.notes.append(message[0].upper() + message[1:] + self.offer(**ways))
        self.doubts.append(self.notes[-1])

    def warn(self) -> list[str]:
        """Issue the doubts, as from the first caller outside the package. Return named notes."""
        level = 1
        while sys._getframe(level - 1).f_globals.get("__name__", "").startswith("obm_gym."):
            level += 1
        for doubt in self.doubts:
            warnings.warn(f"{self.name!r}: {doubt}", ReadingWarning, stacklevel=level)
        return [f"{self.name!r}: {note}" for note in self.notes]

    @contextmanager
    def guard(self, what: str) -> Iterator[None]:
        """Report whatever a library's parser raises as damage. A panic in Rust is no Exception."""
        try:
            yield
        except (TooLargeError, KeyboardInterrupt, SystemExit, GeneratorExit):
            raise
        except BaseException as error:
            message = f"the {what} is damaged or cut short ({show(error)}). Save it again."
            raise self.error(message) from None
