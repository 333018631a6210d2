"""Where a sheet's header and data are."""

from __future__ import annotations

import re
from collections.abc import Callable, Container, Iterator, Sequence
from dataclasses import dataclass

from obm_gym.readers import names
from obm_gym.readers.numerals import is_fraction, is_number
from obm_gym.readers.options import Column, option
from obm_gym.readers.rows import Row, Sheet, cell, clean, count, show, show_all

SAMPLE_COLUMNS = 50  # enough to judge a wide table by
_TITLE_ROWS = 30


@dataclass
class Layout:
    """A sheet with its header found. Columns count from 0."""

    sheet: Sheet
    header: list[str] | None
    start: int  # of the data, among the sheet's rows

    def __post_init__(self) -> None:
        head = self.sheet.head[self.start :]
        self.sample = [cells for _, cells in head if cells != self.header]
        if not self.sample:
            raise self.sheet.origin.error(
                f"there is a header but no data. If it is data, set {option('header', False)}."
            )
        self.line = self.sheet.head[self.start - (self.header is not None)][0]
        top = self.header or []
        self.width = len(top) if top else len(self.sample[0])
        if self.sheet.delimiter is None and not top:
            self.width = max(map(len, self.sample))
        self.used = [k for k in _used([top, *self.sample]) if k < self.width]
        # Past a trailing delimiter there is no column, only the overflow of a broken row.
        while self.used and top and not top[self.used[-1]] and self.sheet.delimiter:
            self.used.pop()
        self.width = self.used[-1] + 1 if self.used else 0

    def name(self, column: int) -> str:
        return cell(self.header or [], column)

    def named(self, columns: list[int], *ranks: Container[str]) -> list[int]:
        """Those of `columns` whose names are in the first of `ranks` that has any."""
        found = ([k for k in columns if names.key(self.name(k)) in words] for words in ranks)
        return next(filter(None, found), [])

    def describe(self, column: int) -> str:
        if name := self.name(column):
            return show(name)
        position = column + 1 - self.sheet.index_columns
        return f"column {position}" if position > 0 else "the index"

    def values(self, column: int) -> list[str]:
        """The sampled cells of a column."""
        return [cell(cells, column) for cells in self.sample]

    def is_numeric(self, column: int) -> bool:
        return _mostly_numbers(self.values(column))

    def has_fractions(self, column: int) -> bool:
        return any(map(is_fraction, self.values(column)))

    def is_index(self, column: int) -> bool:
        """Whether a column is like the row numbers that pandas and R write."""
        return (
            self.header is not None
            and names.is_unnamed(self.name(column))
            and all(map(str.isdecimal, self.values(column)))
        )

    def error(self, message: str) -> ValueError:
        """An error about the header, or about the first row if there is none."""
        return self.sheet.origin.error(message, self.line)

    def locate(self, column: Column, setting: str) -> int:
        """The column that the user named in the option that `setting` spells."""
        if isinstance(column, int):
            if column + self.sheet.index_columns > self.width:
                raise self.error(f"there is no column {column}. Correct {setting}.")
            return column - 1 + self.sheet.index_columns
        if self.header is None:
            raise self.error(f"without a header, {setting} takes positions, not {show(column)}.")
        found = matches(self.header, column)
        if len(found) != 1:
            raise self.error(
                f"{'more than one' if found else 'no'} column is named {show(column)}. Set "
                f"{setting} by position, or from {show_all(filter(None, self.header), 12)}."
            )
        return found[0]

    def note_ignored(self, chosen: Sequence[int]) -> None:
        ignored = [self.describe(column) for column in sorted(set(self.used) - set(chosen))]
        if ignored:
            more = f" and {len(ignored) - 6} more" if len(ignored) > 6 else ""
            self.sheet.origin.notes.append(f"Ignored {', '.join(ignored[:6])}{more}.")

    def rows(self) -> Iterator[Row]:
        """The data, with at least `width` cells in each row and nothing beyond them."""
        width, header, origin = self.width, self.header, self.sheet.origin
        repeats = 0
        for row in self.sheet.rows(self.start):
            line, cells = row
            if len(cells) != width:
                if any(cells[width:]) or (len(cells) < width and self.sheet.delimiter):
                    raise origin.error(self._ragged(cells), line)
                cells += [""] * (width - len(cells))
            if cells == header and not any(map(is_number, cells)):
                repeats += 1
            else:
                yield row
        if repeats:
            origin.notes.append(f"Skipped {count(repeats, 'repeat')} of the header.")

    def _ragged(self, cells: list[str]) -> str:
        found = f"the row has {count(len(cells), 'cell')} ({show_all(cells)}), not {self.width}."
        if self.sheet.delimiter is None:
            return f"{found} Name every column, or clear the cells beside the data."
        if len(cells) < self.width:
            return f"{found} Complete it or delete it; the file may be cut short."
        return f"{found} Put cells that hold the delimiter in quotes, or set {option('delimiter')}."


def find_layout(
    sheet: Sheet, header: bool | None, wanted: Sequence[Column], is_header: Callable[..., bool]
) -> Layout:
    """Find the header by the `wanted` names, by `is_header(cells)`, or else by its looks."""
    if header is False:
        return Layout(sheet, None, 0)
    rows = [cells for _, cells in sheet.head]
    if sheet.index_columns:
        return Layout(sheet, rows[0], 1)
    given = [name for name in wanted if isinstance(name, str)]
    at = _named_header(sheet, given, is_header)
    sure = at is not None or header or bool(given)
    if at is None:
        at = _first_full_row(rows)
        if not _looks_like_header(rows[at], rows[at + 1 :]):
            at = _count_titles(sheet)
            if not sure and not _looks_like_header(rows[at], rows[at + 1 :]):
                _note_titles(sheet, at)
                return Layout(sheet, None, at)
    _note_titles(sheet, at)
    if not sure:
        where = f"{sheet.origin.unit} {sheet.head[at][0]}"
        sheet.origin.notes.append(f"Took {where} as the header: {show_all(rows[at])}.")
    return Layout(sheet, rows[at], at + 1)


def matches(header: list[str], name: str) -> list[int]:
    """The cells that spell `name`, in another case only if none does exactly."""
    for fold in (str, str.casefold):
        if found := [k for k, text in enumerate(header) if fold(text) == fold(clean(name))]:
            return found
    return []


def _named_header(sheet: Sheet, given: list[str], is_header: Callable[..., bool]) -> int | None:
    rows = [cells for _, cells in sheet.head]
    fits = (lambda cells: all(matches(cells, name) for name in given)) if given else is_header
    at = next((at for at, cells in enumerate(rows[:_TITLE_ROWS]) if fits(cells)), None)
    if at is None:
        return None
    cells = rows[at]
    below = _kinds(rows[min(at + 1, len(rows) - 1)])
    if not (given or names.is_standard(cells)) and below in map(_kinds, rows[:at]):
        raise sheet.origin.error(
            f"{show_all(cells)} looks like a header, but the rows above it look like data. "
            f"Delete those rows if they are not, or set {option('header', False)}.",
            sheet.head[at][0],
        )
    return at


def _kinds(cells: list[str]) -> list[tuple[int, bool]]:
    return [(k, is_number(text)) for k, text in enumerate(cells[:SAMPLE_COLUMNS]) if text]


def _used(rows: list[list[str]]) -> list[int]:
    return sorted({k for cells in rows for k, text in enumerate(cells) if text})


def _first_full_row(rows: list[list[str]]) -> int:
    """Titles leave columns empty, and a header leaves at most its corner."""
    columns = _used(rows[len(rows) // 2 :])[1:]
    full = (at for at, cells in enumerate(rows) if all(cell(cells, k) for k in columns))
    return at if (at := next(full, 0)) < _TITLE_ROWS else 0


def _count_titles(sheet: Sheet) -> int:
    """The lone cells at the top that are set off by an empty row, or read as a phrase."""
    if len(_used([cells for _, cells in sheet.head])) < 2:
        return 0
    for at, ((line, cells), (below, _)) in enumerate(zip(sheet.head, sheet.head[1:], strict=False)):
        phrase = sheet.delimiter is not None and len(cells) == 1 and " " in cells[0]
        if sum(map(bool, cells)) > 1 or not cells[0] or not (phrase or below > line + 1):
            return at
    return 0


def _note_titles(sheet: Sheet, amount: int) -> None:
    if amount:
        title = " ".join(filter(None, sheet.head[0][1]))
        skipped = count(amount, sheet.origin.unit)
        sheet.origin.notes.append(f"Skipped {skipped} above the data, from {show(title)}.")


def _mostly_numbers(values: list[str]) -> bool:
    """True of an empty column too. A few bad cells should be reported, not change the layout."""
    filled = [text for text in values if text]
    return 2 * sum(map(is_number, filled)) >= len(filled)


def _shape(text: str) -> str:
    return re.sub(r"\d+", "0", text)


def is_numbering(cells: list[str], least: int = 2) -> bool:
    """Whether a row is 0, 1, 2, ..., which pandas writes above columns without names."""
    return len(cells) >= least and cells == list(map(str, range(len(cells))))


def _is_matrix(columns: list[list[str]]) -> bool:
    """Whether the cells are all of a kind that a row of whole numbers above 1 is not."""
    cells = {text for column in columns for text in column if text}
    flags = cells <= {"True", "False"} or (len(columns) > 3 and cells <= {"0", "1"})
    return flags or all(is_number(text) and not text.isdecimal() for text in cells)


def _looks_like_header(top: list[str], rest: list[list[str]]) -> bool:
    rest = [cells for cells in rest if cells != top]
    if not rest:
        return sum(map(names.is_known, top)) > 1 or bool(names.find(top, names.IMPRESSION))
    sampled = _used([top, *rest])[:SAMPLE_COLUMNS]
    columns = [(cell(top, k), [cell(cells, k) for cells in rest]) for k in sampled]
    numeric = [_mostly_numbers(below) for _, below in columns]
    words = [(name, below) for name, below in columns if name and not is_number(name)]
    if any(_shape(name) in map(_shape, below) for name, below in words):
        return False  # a label that comes again, or is one of a series such as u1, u2
    if any(is_fraction(name) for name, _ in columns):
        return False
    corner, *others = (name for name, _ in columns)
    if is_numbering([corner, *others]) and _is_matrix([below for _, below in columns]):
        return True
    if is_numbering(others, least=1) and names.is_unnamed(corner):
        return True
    if corner == "0" and others == ["1", "2"][: len(others)] and not numeric[0]:
        return True  # what pandas calls columns without names
    is_corner = names.is_unnamed(corner) or names.is_known(corner) or "\\" in corner
    if is_corner and others and all(numeric[1:]) and all(others):
        return True
    if any(is_number(name) for name, _ in columns) or any(
        _is_missing(name) for name, _ in words[1:]
    ):
        return False
    over_numbers = [name for name, below in words if any(below) and _mostly_numbers(below)]
    has_digits = [name for name, _ in words if _shape(name) != name]
    if len(over_numbers) > 1 or (over_numbers and over_numbers[0] not in has_digits):
        return True
    if has_digits:
        return sum(names.is_known(name) for name, _ in words) > 1
    return any(names.is_known(name) for name, _ in words) or (
        len(rest) > 1 and all(_shape(text) != text for _, below in words for text in below)
    )


def _is_missing(text: str) -> bool:
    return not (word := names.key(text)) or word in names.MISSING or text.startswith("#")
