"""Where a sheet's header is, if it has one."""

from collections.abc import Sequence
from itertools import takewhile

from obm_gym.readers.guessing import names
from obm_gym.readers.guessing.numerals import is_fraction, is_number, is_numbering
from obm_gym.readers.options import Place
from obm_gym.readers.rows import IsHeader, cell, count, show, show_all
from obm_gym.readers.sheet import SAMPLE_COLUMNS, Column, Sheet, matches

_TITLE_ROWS = 30  # a header is looked for no further down


def find_header(
    sheet: Sheet, header: bool | None, wanted: Sequence[Place], is_header: IsHeader
) -> None:
    """Split `sheet` at the row that has the `wanted` names, `is_header`, or looks like a header."""
    if header is False or sheet.index_columns:
        return sheet.split(0, header is not False)
    _join_levels(sheet)
    origin, rows = sheet.origin, [cells for _, cells in sheet.head]
    given = [name for name in wanted if isinstance(name, str)]
    fits = (lambda cells: all(matches(cells, name) for name in given)) if given else is_header
    at = next((at for at, cells in enumerate(rows[:_TITLE_ROWS]) if fits(cells)), None)
    found = at is not None or header or bool(given)
    if at is None:
        at = _first_full_row(rows)
        at = at if _looks_like_header(sheet, at) else _count_titles(sheet)
    elif not (given or names.is_standard(rows[at])) and _data_above(rows, at):
        cause = f"{show_all(rows[at])} looks like a header, but the rows above it look like data."
        raise origin.error(f"{cause} Delete any that are not.", sheet.head[at][0], header=False)
    if at:
        skipped, title = count(at, origin.unit), " ".join(filter(None, rows[0]))
        origin.notes.append(f"Skipped {skipped} above the data, from {show(title)}.")
    sheet.split(at, found or _looks_like_header(sheet, at))
    if sheet.header and not found:
        origin.notes.append(f"Took {origin.unit} {sheet.line} as the header: {show_all(rows[at])}.")


def _join_levels(sheet: Sheet) -> None:
    """Make one header of the rows that pandas writes above a pivot table.

    They are the names of the values, each across the top, then the ads, then the index's name.
    """
    rows = [cells for _, cells in sheet.head]
    spans = (not c[0] and cell(c, 1) and len(set(c) - {""}) == 1 for c in rows[:-2])
    if not (levels := len(list(takewhile(bool, spans)))):
        return
    (corner, *ads), (index, *beside) = rows[levels : levels + 2]
    ads = ads[:-1] if ads[-1:] == [""] else ads
    named = not any(beside)
    # A workbook merges the repeated names, which leaves a row like a title.
    if all(rows[0][1 : len(ads) + 1]):
        pivot = named or not any(map(is_number, ads))
    else:
        pivot = named and (names.is_known(index) or names.key(corner) not in {"", *names.TYPES})
    if not pivot or len(set(ads) - {""}) < max(len(ads), 2):
        return
    del sheet.head[levels + 1 : levels + 1 + named], sheet.head[:levels]
    sheet.head[0][1][0] = index if named and names.key(index) in names.ADS else "types\\ads"
    sheet.origin.notes.append(f"Read the top {levels + 1 + named} rows as a pivot table's header.")


def _data_above(rows: list[list[str]], at: int) -> bool:
    """Whether a row above `at` has its filled cells and its numbers where the row below has."""
    kinds = [[(k, is_number(t)) for k, t in enumerate(row[:50]) if t] for row in rows[: at + 2]]
    return kinds[-1] in kinds[:at]


def _first_full_row(rows: list[list[str]]) -> int:
    """The first row that fills every column, bar the first. The rows above it are titles."""
    columns = sorted({k for cells in rows[len(rows) // 2 :] for k, t in enumerate(cells) if t})[1:]
    full = (at for at, cells in enumerate(rows) if all(cell(cells, k) for k in columns))
    return at if (at := next(full, 0)) < _TITLE_ROWS else 0


def _count_titles(sheet: Sheet) -> int:
    """How many top rows are titles: one cell, which is a phrase or has an empty row below."""
    if not any(any(cells[1:]) for _, cells in sheet.head):
        return 0
    for at, ((line, cells), (below, _)) in enumerate(zip(sheet.head, sheet.head[1:], strict=False)):
        phrase = sheet.origin.delimiter and len(cells) == 1 and " " in cells[0]
        if any(cells[1:]) or not (phrase or below > line + 1):
            return at
    return 0


def _looks_like_header(sheet: Sheet, at: int) -> bool:
    """Whether row `at` differs in kind from those below it, as names do from data."""
    top = sheet.head[at][1]
    if all(cells == top for _, cells in sheet.head[at:]):
        return sum(map(names.is_known, top)) > 1 or bool(names.find(top, names.IMPRESSION))
    sheet.split(at, True)
    columns = sheet.used[:SAMPLE_COLUMNS]
    words = [c for c in columns if c.name and not is_number(c.name)]
    if not top[0] and len(words) == len(columns) - 1 and columns[0].is_index:
        return True  # no edge has an empty first cell, as the header above row numbers has
    if any(names.shape(c.name) in map(names.shape, c.values) for c in words):
        return False  # a label that comes again, or is one of a series such as u1, u2
    if any(is_fraction(c.name) for c in columns):
        return False
    return _is_table_header(columns, words) or (not any(map(is_number, top)) and _are_names(words))


def _is_table_header(columns: list[Column], words: list[Column]) -> bool:
    """Whether the top cells are a corner and ads, or the numbers that pandas gives columns."""
    corner, *others = (c.name for c in columns)
    ids = [c.name for c in columns if c.name.isdecimal()]
    # Ads may have numbers for names, as in a pivot table. A word then stands above the labels.
    if len(set(ids)) == len(ids) == len(columns) - len(words) - (not corner) > 1:
        for c in words:
            signs = names.is_known(c.name), len(ids) > 2, all(map(is_number, c.values))
            if sum(signs) > 1 and not names.is_missing(c.name):
                return True
    if is_numbering([corner, *others]):  # which is no row among flags, decimals or words
        cells = {text for c in columns for text in c.values if text}
        flags = cells <= {"True", "False"} or (len(columns) > 3 and cells <= {"0", "1"})
        decimals = all(is_number(text) and not text.isdecimal() for text in cells)
        return flags or decimals or (len(columns) < 4 and not columns[0].numeric)
    if is_numbering(others, least=1) and names.is_unnamed(corner):
        return True
    is_corner = names.is_unnamed(corner) or names.is_known(corner) or "\\" in corner
    return is_corner and bool(others) and all(c.numeric and c.name for c in columns[1:])


def _are_names(words: list[Column]) -> bool:
    """Whether a top row of words names its columns, and is not the first edge."""
    if any(names.is_missing(c.name) for c in words[1:]):
        return False
    over_numbers = [c for c in words if c.numeric and set(c.values) - names.BLANK]
    has_digits = [c for c in words if names.shape(c.name) != c.name]
    if len(over_numbers) > 1 or (over_numbers and over_numbers[0] not in has_digits):
        return True
    known = sum(names.is_known(c.name) for c in words)
    if has_digits:  # as labels often have, so it takes two usual names
        return known > 1
    digits_below = all(names.shape(text) != text for c in words for text in c.values)
    return known > 0 or (len(words[0].values) > 1 and digits_below)
