"""Signs that an edge list was meant another way. A weak sign warns, and a strong one refuses."""

import re
from collections.abc import Iterable
from itertools import chain
from typing import Any
from unicodedata import normalize

import numpy as np

from obm_gym.readers.edges import Edges, joint_nodes, two_sides
from obm_gym.readers.guessing import names
from obm_gym.readers.guessing.numerals import is_fraction, is_number, is_numbering, is_time
from obm_gym.readers.guessing.shapes import is_grouped, table_advice
from obm_gym.readers.options import MARKS, WHITESPACE
from obm_gym.readers.origin import Origin
from obm_gym.readers.rows import SAMPLE, as_number, count, show, show_all
from obm_gym.readers.sheet import Column, Sheet, named

_COUNTS = re.compile(r"^[ \t]*[%#]+[ \t]*((?:[0-9]{1,100}[ \t,]*\b){2,3})[ \t]*$", re.MULTILINE)


def declared_counts(origin: Origin) -> list[int]:
    """The edges, types and ads of a comment such as "% edges nodes", if the top has one."""
    found = _COUNTS.search(origin.comments)
    numbers = list(map(int, re.findall("[0-9]+", found[1]))) if found else []
    return [*numbers, numbers[1]] if len(numbers) == 2 else numbers


def fitting_shapes(numbers: list[int], types: np.ndarray, ads: np.ndarray) -> list[list[int]]:
    """The [types, ads] that a line of sizes may give for these edges, the likeliest first.

    The line may have the number of edges first, last or not at all, beside one or two numbers of
    nodes. If it has only the number of edges, the one shape is [].
    """
    if len(numbers) == 1:
        return [[]] if numbers == [len(types)] else fitting_shapes(numbers * 2, types, ads)
    counted = [(numbers[-1], numbers[:-1]), (numbers[0], numbers[1:])]
    shapes = [[sides[0], sides[-1]] for edges, sides in counted if edges == len(types)]
    if len(numbers) == 2:
        shapes.append(numbers)
    from_zero = not (types.all() and ads.all())
    needed = types.max(initial=0) + from_zero, ads.max(initial=0) + from_zero
    return [shape for shape in shapes if shape[0] >= needed[0] and shape[1] >= needed[1]]


def refuse_sizes(sheet: Sheet) -> None:
    """Refuse a first row of up to three whole numbers that is unlike the rows below it."""
    (line, top), rest, origin = sheet.head[0], [cells for _, cells in sheet.head[1:]], sheet.origin
    if not (len(top) < 4 and all(map(str.isdecimal, top)) and rest):
        return
    # Lines of many lengths may have been left whole, for lack of a delimiter that fits.
    numbers = [" ".join(cells).split() for cells in rest]
    lengths, size = set(map(len, numbers)), sum(map(len, numbers))
    wrapped = len(lengths) > 1 and size > 1.5 * len(top) * len(rest)
    wrapped = wrapped and (len(top) == 1 or origin.delimiter == WHITESPACE)
    # Three columns may be edges below their count. Above an empty line, a number is a title.
    square = top == [str(len(rest))] and size == len(rest) ** 2 > 9 and sheet.head[1][0] == line + 1
    if (wrapped or square) and origin.delimiter and all(map(is_number, chain(*numbers))):
        raise origin.error(
            f"{show_all(top)} looks like a size above blocks of numbers, as in OR-Library's "
            "files, which are not read. Save the rewards alone, with one line for each type "
            "and a column for each ad, or pass them to Instance as a matrix.",
            line,
        )
    widths = {len(cells) for cells in rest}
    if len(top) not in widths and len(widths) == 1 and rest[0][-1] and rest[0][0].isdecimal():
        cause = f"{show_all(top)} differs in length from the rows below."
        table = origin.offer("Or set", format="table") + origin.offer("Then set", header=True)
        raise origin.error(cause + origin.offer(format="mtx") + table, line)


def check_times(weights: np.ndarray, origin: Origin, **ways: Any) -> None:
    if all(is_time(f"{weight:.0f}") for weight in weights[:SAMPLE]):
        origin.doubt("The weights look like times.", **ways)


def with_and_without_weight(chosen: list[Column]) -> tuple[str, str]:
    """Two values of the option `columns`, for a message."""
    places = [str(c.position) if c.position > 0 else c.name for c in chosen]
    return ",".join(places), ",".join(places[:2])


def check_delimiters(sheet: Sheet, columns: list[Column]) -> None:
    """Look for a weight that a second delimiter sets off, as in "q1,a1 2.5"."""
    if not (used := sheet.origin.delimiter) or len(columns) != 2:
        return
    rows = list(zip(columns[0].values, columns[1].values, strict=True))
    for mark in (MARKS + WHITESPACE).replace(used, ""):
        split = [[part.strip() for text in row for part in text.split(mark)] for row in rows]
        if not all(len(row) == 3 and is_number(row[2]) for row in split):
            continue
        cause = f"cells such as {show_all(rows[0])} may be separated by both {used!r} and {mark!r}."
        if any(c.fractions for c in columns) or all(is_number(t) for row in split for t in row):
            raise sheet.error(cause, delimiter=used + mark, columns="1,2")
        if mark != WHITESPACE or any(is_fraction(row[2]) for row in split):
            sheet.origin.doubt(cause, delimiter=used + mark, columns="1,2")


def check_edge_list(edges: Edges, sheet: Sheet, chosen: list[Column], weights: list[str]) -> None:
    origin, options = sheet.origin, sheet.options
    _check_missing(edges, origin)
    if not options.format:
        _check_labels(edges.type_labels, origin)
        _check_labels(edges.ad_labels, origin)
    if not sheet.header and options.header is None:
        _check_first_row(edges, sheet, weights)
    if weights and not options.columns and not any(map(names.is_weight, sheet.header)):
        check_times(edges.weights, origin, columns=with_and_without_weight(chosen))
    if not (options.format or options.columns):
        if not sheet.header and _may_be_table(sheet):
            advice = origin.offer(format="edges") + table_advice(sheet)
            origin.doubt(f"Read three columns of like numbers as edges.{advice}")
        if counts := declared_counts(origin):
            origin.doubt(
                f"A comment seems to declare {count(counts[0], 'edge')} and the numbers of nodes, "
                "but was not used, so nodes without edges are left out. Check that none is lost.",
                format="edges",
            )
    shared = len({*edges.type_labels}.intersection(edges.ad_labels))
    if shared and options.pairs is None:
        origin.notes.append(f"Types and ads are separate, but share {count(shared, 'label')}.")
    undirected = re.search(r"(?i)\b(undirected|unordered)\b", origin.comments)
    sided = named(sheet.used, (names.TYPES | names.ADS) - names.ENDS)
    if options.pairs is None and (undirected or (shared and not sided)):
        _check_direction(edges, origin, bool(undirected))


def _check_missing(edges: Edges, origin: Origin) -> None:
    """Look for labels such as NULL, which would join unrelated rows in one busy node."""
    found = set()
    for labels, ends in ((edges.type_labels, edges.types), (edges.ad_labels, edges.ads)):
        for k, label in enumerate(labels):
            if label in names.SPREADSHEET_ERRORS and (rows := np.flatnonzero(ends == k)).size:
                cause = f"{show(label)} is a spreadsheet error, not a label."
                raise origin.error(cause, edges.line_of(int(rows[0])), missing=label)
            if len(label) < 12 and label.strip("<>()[]").lower() in names.NO_LABEL:
                # On a single row among other names, NA is as likely to be Namibia.
                among_names = label == "NA" and sum(map(str.isalpha, labels)) > 1
                if not (among_names and np.count_nonzero(ends == k) == 1):
                    found.add(label)
    if found and origin.options.missing is None:
        cause = f"Read {show_all(sorted(found))} as a label, but it may stand for none."
        origin.doubt(cause, missing=(",".join(sorted(found)), "blank"))


def _check_labels(labels: Iterable[str], origin: Origin) -> None:
    """Labels are compared as text, so two spellings of one are two nodes."""
    seen: dict[str, str] = {}
    for label in labels:
        folded = label.lower()
        if not (label.isalnum() and label.isascii()):
            folded = " ".join(normalize("NFKC", folded).split()).removesuffix(".0").rstrip(".")
        if (twin := seen.setdefault(folded, label)) != label:
            cause = f"{show_all([twin, label])} are two nodes. If they are one, spell them alike."
            return origin.doubt(cause, format="edges")
        if "E+" in label and is_number(label):
            return origin.doubt(f"{show(label)} looks rounded. Export it as text.", format="edges")


def _may_be_table(sheet: Sheet) -> bool:
    """Whether three columns are alike in kind and size, and not ordered as edges are."""
    if len(sheet.sample) < 2 or len(sheet.used) != 3:
        return False
    values = np.array([list(map(as_number, c.values)) for c in sheet.used])
    tops = values.max(axis=1)
    whole = np.isfinite(values).all() and (values == np.floor(values)).all()
    if not whole or tops.max() > 5 * tops.min():
        return False
    return tops.max() <= 1 or (np.ptp(values[2]) > 0 and not is_grouped(sheet.used))


def _check_direction(edges: Edges, origin: Origin, undirected: bool) -> None:
    """Warn if the edges seem to be an undirected graph's, each listed in one direction only."""
    labels, types, ads = joint_nodes(edges)
    returns = np.isin(types * len(labels) + ads, ads * len(labels) + types)
    flips, cycles = (None, 0) if returns.any() else two_sides(types, ads, len(labels))
    mixed = flips is not None and flips.any()
    if undirected and not returns.all():
        cause = "A comment says that the graph is undirected, but each pair was read one way."
        origin.doubt(cause, pairs=("mirrored", *(["bipartite"] if mixed else []), "listed"))
    elif flips is not None and mixed:
        # Types and ads that each count from 1 share labels too, and a small graph of that kind may
        # split by chance. So ask for many cycles, or for sides whose numbers do not overlap.
        numbers = np.array(list(map(as_number, labels)))
        left, right = numbers[np.where(flips, ads, types)], numbers[np.where(flips, types, ads)]
        if cycles > 7 or not (left.max() > right.min() and right.max() > left.min()):
            cause = "Some labels are both a type and an ad, though the nodes split into two sides."
            origin.doubt(cause, pairs=("bipartite", "listed"))


def _check_first_row(edges: Edges, sheet: Sheet, weights: list[str]) -> None:
    """The row that was read as the first edge may be a header, or give the sizes."""
    origin, others, numbers = sheet.origin, len(edges.types) - 1, _numbers(edges)
    row = [edges.type_labels[edges.types[0]], edges.ad_labels[edges.ads[0]], *weights[:1]]
    decimals = len(weights) > 1 and all("." in w for w in weights[1:])
    once = np.count_nonzero(edges.types == 0) == 1
    word_first = once and len(edges.type_labels) > 3 and not any(map(str.isdigit, row[0]))
    ways = origin.offer(header=(True, False)) + origin.offer("Then set", format=("edges", "table"))
    cause, sure = "", False
    # Programs that separate by blanks write no header, and often begin with the edge 0 1.
    if is_numbering(row) and (decimals or origin.delimiter != WHITESPACE):
        cause, sure = "pandas numbers its columns so", decimals or _stands_apart(edges, numbers)
    elif numbers and others > 1 and row[-1].isdecimal() and len(row[-1]) < 19:
        if fitting_shapes(list(map(int, row)), numbers[0][1:], numbers[1][1:]):
            cause = "it fits the numbers of nodes and edges"
            ways = origin.offer(format="mtx", header=False)
            sure = others >= 3 and row[-1] == str(others)
    elif word_first and all(map(str.isdecimal, edges.type_labels[1:])):
        cause = "all later types are numbers"
    elif len(row) == 2 and not any(map(str.isdigit, "".join(row))):
        degrees = np.bincount(edges.types)[edges.types] + np.bincount(edges.ads)[edges.ads]
        if degrees[0] == 2 and (share := np.mean(degrees == 2)) <= 0.25:
            cause, sure = "neither word comes again", share <= 0.1
    message = f"{show_all(row)} may be a header or an edge, as {cause}.{ways}"
    if sure:
        raise sheet.error(message)
    origin.notes.append(f"Found no header, so {show_all(row[:2])} is the first edge.")
    if cause:
        origin.doubt(message)


def _stands_apart(edges: Edges, numbers: tuple[np.ndarray, np.ndarray] | None) -> bool:
    """Whether a first row 0,1 is unlike the later edges, in its labels or in their order."""
    if len(edges.types) < 3:
        return False
    if "0" not in edges.ad_labels and np.count_nonzero(edges.types == 0) == 1:
        return True
    if numbers is None:
        return not any(map(str.isdecimal, edges.ad_labels[1:]))
    types, ads = numbers
    rises = (np.diff(types) > 0) | ((np.diff(types) == 0) & (np.diff(ads) > 0))
    repeated = np.count_nonzero((types == 0) & (ads == 1)) > 1
    return len(rises) > 4 and rises[1:].all() and not rises[0] and not repeated


def _numbers(edges: Edges) -> tuple[np.ndarray, np.ndarray] | None:
    """Each edge's two labels, if all are whole numbers."""
    if not all(t.isdecimal() and len(t) < 19 for t in (*edges.type_labels, *edges.ad_labels)):
        return None
    types, ads = (np.array(list(map(int, side))) for side in (edges.type_labels, edges.ad_labels))
    return types[edges.types], ads[edges.ads]
