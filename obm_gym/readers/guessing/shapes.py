"""Whether a sheet is an edge list or a table, and what a table's columns are."""

from itertools import pairwise
from typing import Any

from obm_gym.readers.guessing import names
from obm_gym.readers.guessing.numerals import is_number, is_numbering, is_time
from obm_gym.readers.options import option
from obm_gym.readers.rows import as_number, show_all
from obm_gym.readers.sheet import SAMPLE_COLUMNS, Column, Sheet, named

_ZEROS = frozenset({"0", "0.0", "False", "FALSE"})
_ONES = frozenset({"1", "1.0", "True", "TRUE"})
NO_EDGE = _ZEROS | names.BLANK
_GENERIC_STEMS = ("", "v", "x", "col", "column", "field", "var", "node")
_EITHER = (True, False)


def is_table(sheet: Sheet) -> bool:
    """Tell a table from an edge list, or refuse a sheet that may be either."""
    used = sheet.used
    if len(used) > 2 and used[0].is_index and (not used[1].numeric or _names_types(sheet, used[1])):
        used = used[1:]  # a column of row numbers, which labels seem to follow
    if names.names_both_sides(sheet.header) or len(used) < 2 or ends_in_time(sheet):
        return False
    columns, texts = _table_order(sheet)
    stems = {c.key.rstrip("0123456789") for c in columns[1:]}
    series = len(stems) == 1 and stems.isdisjoint(_GENERIC_STEMS)  # of ads, such as ad1, ad2
    # Text beside a table is comments, unless it stands where an edge list has its ads.
    maybe_ads = [c for c in texts if not (series or _is_remark(c))]
    has_extras = columns[0] != used[0] and named(columns[1:], names.ASIDE)
    if len(columns) < 3 or has_extras or any(c < columns[2] for c in maybe_ads):
        columns = used  # judging a table's labels and ads alone could hide an edge list
    if (verdict := _judge(sheet, columns, series, len(used) == 3 and columns != used)) is not None:
        return verdict
    cause = f"{show_all(sheet.top)} may start an edge list or a table of types by ads."
    edges: Any = {"format": "edges"} if len(columns) == 3 else {"columns": None}
    raise sheet.error(cause + sheet.origin.offer(**edges) + table_advice(sheet))


def _judge(sheet: Sheet, columns: list[Column], series: bool, reordered: bool) -> bool | None:
    """True for a table, False for an edge list, or None. The surest signs come first.

    `reordered` says that there are three columns, and that a table's labels are not the first.
    """
    first, second, *more = columns[:SAMPLE_COLUMNS]
    if not second.numeric or named(sheet.used, names.WEIGHT | names.AD):
        return False
    # The would-be ads that are named like a weight, and like an edge list's other columns.
    weights = [c for c in (second, *more) if names.is_weight(c.name)]
    extras = [c for c in named(more, names.ASIDE | names.TYPES) if len(c.name) > 1]
    if more and len(weights) == 1 and 2 * len(weights + extras) > len(more) + 1:
        return False  # most names say what a column is, not which ad
    if sheet.header and ("\\" in first.name or not (first.name or first.is_index)):
        return True  # a corner such as "types\\ads", or an empty one
    if not more or (len(more) == 1 and more[0].key in names.WEIGHTS):
        return False
    if 2 * sum(c.numeric for c in more) < len(more) or first.key in names.ADS:
        return False  # a table the wrong way round is refused as an edge list

    # The names settle nothing, so judge the numbers. Are all 0 or 1, with a 0 in a later column?
    later = {text for c in more for text in c.values}
    binary = bool(later & _ZEROS) and later.union(second.values) <= NO_EDGE | _ONES
    if not sheet.header and len(more) > 1:
        return True if binary or second.fractions else None
    if not sheet.header:  # three columns are edges, unless zeros suggest a small matrix
        return None if binary or (len(sheet.sample) <= 3 and later & _ZEROS) else False
    # An edge list has ads in its second column, which are neither empty nor fractions.
    gaps = first.distinct and not names.BLANK.isdisjoint(second.values)
    numbered = all(c.name.isdecimal() for c in (second, *more)) and _names_types(sheet, first)
    if series or numbered or gaps or binary or second.fractions:
        return True
    if not first.distinct and not first.numeric:
        return False  # a table has one row for each label
    wide = len(more) >= 2 + first.is_index
    if first.distinct and wide and not named(sheet.columns[second.at :], names.WEIGHTS):
        return True
    if weights or extras or reordered:
        return False
    ends = [c for c in sorted(columns) if not c.is_index]
    repeats = len(sheet.sample) > 5 and not ends[0].distinct
    return False if len(ends) < 4 and repeats and is_grouped(ends) else None


def is_grouped(columns: list[Column]) -> bool:
    """Whether the first two `columns` hold distinct pairs, sorted by one that repeats."""
    sides = [list(map(as_number, c.values)) for c in columns[:2]]
    distinct = len(set(zip(*sides, strict=True))) == len(sides[0])
    return distinct and any(side == sorted(side) != sorted(set(side)) for side in sides)


def ends_in_time(sheet: Sheet) -> bool:
    """Whether four columns without names end in a time, as files of ratings do."""
    timed = not sheet.header and len(sheet.used) == 4 and all(map(is_time, sheet.used[3].values))
    return timed and not any(c.fractions for c in sheet.used[:2])


def table_advice(sheet: Sheet) -> str:
    """All the options that reading the sheet as a table would need."""
    first, offer = _table_order(sheet)[0][0], sheet.origin.offer
    asked = [name for _, name, _ in _questions(sheet, first)]
    needed = "".join(offer("Then set", **{name: _EITHER}) for name in asked)
    if first.key in names.ADS:
        needed += f" If it has a row per ad, add {option('pairs', 'reversed')}."
    return offer("Or set", format="table") + needed


def table_columns(sheet: Sheet) -> tuple[Column | None, list[Column]]:
    """The column of labels, if there is one, and the ads' columns."""
    origin, labelled = sheet.origin, sheet.options.row_labels
    (first, *ads), texts = _table_order(sheet)
    for cause, name, refused in _questions(sheet, first):
        if refused:
            raise sheet.error(f"{cause}.", **{name: _EITHER})
        origin.doubt(f"Read it all as weights, but {cause}.", **{name: _EITHER})
    if labelled is None:
        words = not all(map(is_number, set(first.values) - names.BLANK))
        labelled = (_is_corner(sheet, first) or words) if sheet.header else not first.numeric
    if not labelled:
        origin.notes.append("Found no column of labels, so types are numbered from 1.")
    for c in texts:
        amounts = any(text.lstrip("$€£")[:1].isdigit() for text in c.values)
        if c.key not in names.REMARKS and (amounts or not (sheet.options.format or _is_remark(c))):
            origin.doubt(
                f"Left out {c}, which holds text. If it is an ad, write its weights as numbers; if "
                "not, rename it 'comment'.",
                format=() if amounts else "table",
            )
    # An ad without edges may be an empty column, so all from the first to the last count.
    ads = sorted({*ads, *set(sheet.columns[min([first, *ads]).at :]).difference(sheet.used)})
    return (first, ads) if labelled else (None, sorted([first, *ads]))


def _questions(sheet: Sheet, first: Column) -> list[tuple[str, str, bool]]:
    """What is unclear about a table's first row and column: (cause, option to set, is fatal)."""
    top, values, found = sheet.top, first.values, []
    if not sheet.header and sheet.options.header is None:
        refused = not first.numeric or is_numbering(top)
        if refused or _ascend(top) or _ascend(top[1:]):
            cause = f"{show_all(top)} may name the ads or be the first type"
            found.append((cause, "header", refused))
    if sheet.options.row_labels is not None or _is_corner(sheet, first):
        return found
    if not sheet.header and (_ascend(values) or (found and _ascend(values[1:]))):
        found.append(("the first column may be labels", "row_labels", False))
    elif sheet.header and all(map(is_number, values)) and not _holds_weights(first):
        found.append((f"the numbers under {first} may be labels or weights", "row_labels", True))
    return found


def _table_order(sheet: Sheet) -> tuple[list[Column], list[Column]]:
    """A table's columns with the likeliest labels first, and its other columns of text."""
    columns = sheet.used
    if not sheet.header or len(columns) < 3:
        return columns, []
    first, second = columns[:2]
    texts = [c for c in columns if _is_text(c, c is columns[first.is_index])]
    distinct = [c for c in columns if c.distinct and not _is_remark(c)]
    labels = [c for c in distinct if _names_types(sheet, c) and not c.fractions]
    if first in texts and first in distinct:
        labels = [c for c in labels if c in texts]
    elif _holds_weights(first) or _is_counter(first):
        labels += [c for c in distinct if c in texts]
    # Labels after row numbers count even if they repeat, so that the repeat is reported.
    if first.is_index and not _is_remark(second):
        labels += [second] if second in texts or _names_types(sheet, second) else []
    first = first if _names_types(sheet, first) else [*labels, first][0]
    others = [c for c in columns if c != first and not (c < first and _is_counter(c))]
    return [first, *(c for c in others if c not in texts)], [c for c in others if c in texts]


def _ascend(cells: list[str]) -> bool:
    """Whether whole numbers rise as labels do, and as weights hardly do by chance."""
    steps = [b - a for a, b in pairwise(map(as_number, cells))]
    rising = steps == [1, 1] or (len(steps) > 2 and min(steps) > 0)
    return rising and all(map(str.isdecimal, cells))


def _names_types(sheet: Sheet, column: Column) -> bool:
    """Whether a column holds the types: by its name, or as the numbers under "zone,ad1,ad2"."""
    if len(column.name) > 1 and column.key in names.TYPES:
        return True
    if column.in_series or names.is_unnamed(column.name) or column.key in names.BOOKKEEPING:
        return False
    others = [c.in_series for c in sheet.used[:SAMPLE_COLUMNS] if c != column and not c.is_index]
    return sum(others) >= max(2, len(others) - 1) and _ascend(column.values)


def _is_corner(sheet: Sheet, column: Column) -> bool:
    """Whether a column's name shows that it is no ad."""
    name = column.name
    usual = names.is_unnamed(name) or names.is_known(name) or "\\" in name or "/" in name
    return bool(sheet.header) and (usual or _names_types(sheet, column))


def _is_remark(column: Column) -> bool:
    return column.key in names.REMARKS or "" in column.values


def _is_text(column: Column, leading: bool) -> bool:
    """Whether a column holds words, and not weights with gaps such as NaN or #N/A."""
    cells = set(column.values) - names.BLANK
    if column.key in names.REMARKS:
        return not (cells and all(map(is_number, cells)))
    words = (not (is_number(text) or names.is_missing(text)) for text in cells)
    # Where labels usually stand, some of them may be numbers.
    return any(words) if leading else bool(cells) and not column.in_series and all(words)


def _is_counter(column: Column) -> bool:
    """Whether a column only numbers the rows."""
    counts = is_numbering(column.values, 3) or is_numbering(["0", *column.values], 4)
    return column.is_index or column.key in names.BOOKKEEPING or (counts and not column.in_series)


def _holds_weights(column: Column) -> bool:
    return column.numeric and (not column.distinct or column.fractions or column.in_series)
