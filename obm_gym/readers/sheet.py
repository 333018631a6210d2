"""The grid of text cells that delimited files, workbooks, frames and listed arrays all become."""

from collections import Counter
from collections.abc import Container, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, islice, zip_longest
from typing import Any

from obm_gym.readers.guessing import names
from obm_gym.readers.guessing.numerals import is_fraction, is_number
from obm_gym.readers.options import MARKS, Place, option
from obm_gym.readers.origin import Origin
from obm_gym.readers.rows import SAMPLE, Row, clean, count, show, show_all

SAMPLE_COLUMNS = 50  # enough to judge a wide table by


@dataclass(eq=False)
class Column:
    """A column's name, and what its sampled cells are like."""

    at: int  # in a row, from 0
    position: int  # as the user counts, from 1 and after a frame's index
    name: str
    values: list[str]
    in_series: bool  # as the names ad1 and ad2 are
    is_index: bool  # like the row numbers that pandas and R write

    def __lt__(self, other: "Column") -> bool:
        return self.at < other.at

    def __str__(self) -> str:
        place = f"column {self.position}" if self.position > 0 else "the index"
        return show(self.name) if self.name else place

    @property
    def key(self) -> str:
        return names.key(self.name)

    @cached_property
    def numeric(self) -> bool:
        """True of an empty column too. A few bad cells should be reported, not sway the layout."""
        words = [text for text in self.values if text and not is_number(text)]
        return 2 * len(words) <= sum(map(bool, self.values)) or names.BLANK.issuperset(words)

    @property
    def fractions(self) -> bool:
        return any(map(is_fraction, self.values))

    @property
    def distinct(self) -> bool:
        return len(set(self.values) - {""}) == len(self.values)


def named(columns: list[Column], *ranks: Container[str]) -> list[Column]:
    """Those of `columns` whose names are in the first of `ranks` that has any."""
    return next(filter(None, ([c for c in columns if c.key in words] for words in ranks)), [])


def matches(header: list[str], name: str) -> list[int]:
    """The cells that spell `name`, in another case only if none does exactly."""
    for fold in (str, str.casefold):
        if found := [k for k, text in enumerate(header) if fold(text) == fold(clean(name))]:
            return found
    return []


class Sheet:
    """The rows of one source, without the empty ones. They can be read once, after `split`."""

    def __init__(self, origin: Origin, rows: Iterator[Row], index_columns: int = 0) -> None:
        self.origin, self.options, self.index_columns = origin, origin.options, index_columns
        self.head, self.rest = list(islice(rows, SAMPLE)), rows
        if not self.head:
            raise origin.error("there are no rows to read; it is empty. Export it again.")

    def split(self, at: int, has_header: bool) -> None:
        """Take row `at` as the header or as the first of the data, and describe the columns."""
        self.line, self.top = self.head[at]
        self.header, self.start = self.top if has_header else [], at + has_header
        self.sample = [cells for _, cells in self.head[self.start :] if cells != self.header]
        if not self.sample:
            raise self.origin.error("there is a header but no data.", header=False)
        shapes = Counter(map(names.shape, self.header))
        grid = islice(zip_longest(self.header, *self.sample, fillvalue=""), len(self.top))
        self.columns = []
        for k, (name, *values) in enumerate(grid):
            series = "0" in (shape := names.shape(name)) and shapes[shape] > 1
            index = has_header and names.is_unnamed(name) and all(map(str.isdecimal, values))
            self.columns.append(Column(k, k + 1 - self.index_columns, name, values, series, index))
        self.used = [c for c in self.columns if c.name or any(c.values)]
        # If the header ends in a delimiter, cells beyond its last name come from broken rows,
        # unless every row fills that column.
        whole = all(len(cells) == len(self.top) and cells[-1] for cells in self.sample)
        while has_header and self.origin.delimiter and not (whole or self.used[-1].name):
            self.used.pop()
        del self.columns[self.used[-1].at + 1 :]

    def error(self, message: str, **ways: Any) -> ValueError:
        """An error about the header, or about the first row if there is none."""
        return self.origin.error(message, self.line, **ways)

    def locate(self, place: Place, name: str) -> Column:
        """The column that the user gave in the option `name`."""
        found = [c.at for c in self.columns if c.position == place]
        if len(found := matches(self.header, place) if isinstance(place, str) else found) != 1:
            fault = f"there is {'more than one' if found else 'no'} column {place!r}"
            known = f"the names are {show_all(self.header, 12)}" if self.header else "none is named"
            raise self.error(f"{fault}; {known}. Correct {option(name)}, or give a position.")
        return self.columns[found[0]]

    def ignore_others(self, chosen: Sequence[Column]) -> None:
        if ignored := [str(c) for c in sorted(set(self.used) - set(chosen))]:
            more = f" and {len(ignored) - 6} more" if len(ignored) > 6 else ""
            self.origin.notes.append(f"Ignored {', '.join(ignored[:6])}{more}.")

    def rows(self) -> Iterator[Row]:
        """The data, with a cell for each column and nothing beyond them."""
        width, header, origin, repeats = len(self.columns), self.header, self.origin, 0
        for row in chain(self.head[self.start :], self.rest):
            line, cells = row
            if len(cells) != width and (len(cells) < width or any(cells[width:])):
                raise self._ragged(cells, line)
            if cells == header and not any(map(is_number, cells)):
                repeats += 1
            else:
                yield row
        if repeats:
            origin.notes.append(f"Skipped {count(repeats, 'repeat')} of the header.")

    def _ragged(self, cells: list[str], line: int) -> ValueError:
        width, used, usual = len(self.columns), self.origin.delimiter or "\0", MARKS + " "
        found = f"the row has {count(len(cells), 'cell')} ({show_all(cells)}), not {width}."
        if len(cells) < width:
            marks = [m for m in usual if len(m.join(cells).split(m)) == width > 1 + (m == " ")]
            both = tuple(used + mark for mark in marks if used in usual)
            remedy = "Complete it or delete it; the file may be cut short."
            return self.origin.error(f"{found} {remedy}", line, delimiter=both)
        # A header that lacks a cell above the names of the rows is mended if the user confirms it.
        short = (True,) if {len(row) for row in self.sample} == {width + 1} else ()
        remedy = "Put cells that hold the delimiter in quotes."
        return self.origin.error(f"{found} {remedy}", line, header=short, delimiter=None)
