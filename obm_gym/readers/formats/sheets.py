"""The edges of a sheet, in either of its two forms.

An edge list has a row for each edge, with its type, its ad and perhaps its weight. A table has a
row for each impression type, a column for each ad, and weights in the cells.
"""

from array import array
from collections import Counter
from collections.abc import Iterable

import numpy as np

from obm_gym import limits
from obm_gym.readers.edges import Edges, not_found
from obm_gym.readers.guessing import doubts, names
from obm_gym.readers.guessing.numerals import is_number, parse_numbers
from obm_gym.readers.guessing.shapes import NO_EDGE, ends_in_time, table_advice, table_columns
from obm_gym.readers.options import option
from obm_gym.readers.origin import Origin
from obm_gym.readers.rows import count, show, show_all
from obm_gym.readers.sheet import Column, Sheet, matches, named
from obm_gym.readers.values import Entry

_BYTES_PER_ENTRY = 200
_STOCKS = names.CAPACITIES | names.BUDGETS


def read_edge_list(sheet: Sheet) -> Edges:
    origin, options = sheet.origin, sheet.options
    options.refuse("an edge list", "row_labels")
    if options.stock_name and not matches(sheet.header, options.stock_name):
        raise sheet.error(not_found(options, f"no column among {show_all(sheet.top, 12)}"))
    stock = [sheet.locate(options.stock_name, options.stock)] if options.stock_name else []
    chosen = _choose_columns(sheet, stock)
    sheet.ignore_others([*chosen, *stock])
    if not options.stock:
        origin.notes += _point_out(c.name for c in sheet.used if c not in chosen)
    type_column, ad_column, *weight = (c.at for c in chosen)
    type_ids: dict[str, int] = {}
    ad_ids: dict[str, int] = {}
    types, ads, lines = array("q"), array("q"), array("q")
    texts, unlabelled, missing = [], [], options.missing or {""}
    stocks: dict[tuple[str, str], int] = {}
    for line, cells in sheet.rows():
        impression, ad = cells[type_column], cells[ad_column]
        if impression not in missing and ad not in missing:
            types.append(type_ids.setdefault(impression, len(type_ids)))
            ads.append(ad_ids.setdefault(ad, len(ad_ids)))
            lines.append(line)
            if weight:
                texts.append(cells[weight[0]])
        elif names.is_total(ad if impression in missing else impression):
            origin.notes.append(f"Skipped the total on {origin.unit} {line}.")
            continue
        else:  # no edge, but the label that is there keeps its node
            unlabelled.append((line, "impression" if impression in missing else "ad"))
            for label, ids in ((impression, type_ids), (ad, ad_ids)):
                if label not in missing:
                    ids.setdefault(label, len(ids))
        if stock and ad not in missing:
            stocks.setdefault((ad, cells[stock[0].at]), line)
    if unlabelled:
        (line, side), amount = unlabelled[0], f"{count(len(unlabelled), 'row')} without a label"
        if options.missing is None:
            raise origin.error(f"the {side} is missing. It has {amount}.", line, missing="blank")
        origin.notes.append(f"Made no edge of {amount}, from {origin.unit} {line}.")
    if not lines:
        raise sheet.error("there are no edges.")
    weights = np.ones(len(lines))
    if weight:
        header = () if sheet.header or is_number(texts[0] or "0") else True
        remedy = origin.offer(columns=None, header=header)
        weights = parse_numbers(texts, lines, origin, "weight", remedy)
    ends = np.asarray(types), np.asarray(ads)
    edges = Edges(*ends, weights, [*type_ids], [*ad_ids], lines.__getitem__)
    edges.stock = [("", ad, text, line) for (ad, text), line in stocks.items()]
    doubts.check_edge_list(edges, sheet, chosen, texts)
    return edges


def _point_out(found: Iterable[str]) -> list[str]:
    """A note for each of the names `found` that seems to give capacities or budgets."""
    return [
        f"{show(name)} may give the ads' {kind}. To use it, set {option(kind, str(name))}."
        for name in found
        for kind, words in names.STOCKS.items()
        if names.key(name) in words
    ]


def _choose_columns(sheet: Sheet, aside: list[Column]) -> list[Column]:
    """The columns of the type, of the ad and, if there is one, of the weight."""
    if sheet.options.columns:
        chosen = [sheet.locate(place, "columns") for place in sheet.options.columns]
        if len(set(chosen)) < len(chosen):
            raise sheet.error(f"{option('columns')} names one column twice.")
        return chosen
    used = [c for c in sheet.used if not c.is_index and c not in aside]
    used = used[:3] if ends_in_time(sheet) else used
    doubts.check_delimiters(sheet, used)
    if len(used) < 2:
        cause = f"an edge needs two columns, impression and ad, not just {show_all(sheet.top)}."
        raise sheet.error(cause, delimiter=None if sheet.origin.delimiter else ())
    chosen = _by_name(sheet, used) if sheet.header else used
    if len(chosen) > 3:
        raise _unclear(sheet, f"there are {len(chosen)} columns and no header")
    standard = names.is_standard(sheet.header)
    if not standard and not sheet.options.format and any(c.fractions for c in chosen[:2]):
        raise _unclear(sheet, "a column that would hold labels has numbers with decimals")
    if not standard or any(c.key not in names.WEIGHT for c in chosen[2:]):
        roles = zip(chosen, ("the impression type", "the ad", "the weight"), strict=False)
        sheet.origin.notes.append(f"Read {', '.join(f'{c} as {role}' for c, role in roles)}.")
    return chosen


def _by_name(sheet: Sheet, used: list[Column]) -> list[Column]:
    """The columns of the type, ad and weight: by their names, and else in that order."""
    for pair in (names.IMPRESSION, names.AD), ({"source"}, {"target"}), (names.TYPES, names.ADS):
        types, ads = (named(used, words) for words in pair)
        if types and ads:
            break
    lacking = 2 - len(types + ads)  # the sides that no name gives
    # Row numbers do not repeat, so a column that only looks like them may be a lacking side.
    spare = [c for c in sheet.used if c.is_index and not c.distinct]
    later = sorted(used + spare)[2 if lacking > 0 else 0 :]
    weights = named(used, names.WEIGHT, names.WEIGHTS)
    weights = weights or [c for c in later if names.is_weight(c.name) and _may_be_weights(c)]
    for role, found in (("impression", types), ("ad", ads), ("weight", weights)):
        if len(found) > 1:
            raise _unclear(sheet, f"{show_all(c.name for c in found)} may each be the {role}")
    others = [c for c in used if c not in types + ads + weights]
    if len(others + spare) > lacking:  # there is a choice, so set aside times, budgets and such
        leading = used[:2] if lacking and len(used) < 4 else []
        kept = [c for c in others if not _is_aside(c, c in leading)]
        others = next((c for c in (kept, sorted(kept + spare)) if len(c) >= lacking), others)
    if lacking:
        if not _fit_in_order(others, types + ads, weights):
            shown = show_all((c.name for c in used), 12)
            raise _unclear(sheet, f"it is not clear which of {shown} are the impression and ad")
        types, ads = types or [others.pop(0)], ads or [others.pop(0)]
    if not weights and (weights := list(filter(_may_be_weights, others))):
        if len(others) > 1 or others[0] < max(types + ads) or weights[0].key in names.DOUBTFUL:
            raise _unclear(sheet, f"{weights[0]} may or may not be the weight")
        if not lacking:  # an unusual name beside usual ones
            ways = doubts.with_and_without_weight(types + ads + weights)
            sheet.origin.doubt(f"Took {weights[0]} as the weight.", columns=ways)
    return types + ads + weights


def _fit_in_order(others: list[Column], sides: list[Column], weights: list[Column]) -> bool:
    """Whether the `others` are just the sides that have no usual name, and perhaps a weight."""
    if weights and any(c > weights[0] for c in named(others, _STOCKS)):
        return False  # after the weight, "budget" is no side
    extra = len(others) + len(sides) - 2
    if extra == 1 and not weights:
        return others[-1] == max(others + sides) and others[-1].numeric
    return extra == 0


def _is_aside(column: Column, leading: bool) -> bool:
    """Whether a column is no part of an edge. A `leading` one is more likely to be a side."""
    beside = _STOCKS if _may_be_weights(column) else names.REMARKS
    return column.key in names.BOOKKEEPING or (column.key in beside and not leading)


def _may_be_weights(column: Column) -> bool:
    filled = [text for text in column.values if text and names.key(text) not in names.MISSING]
    return 2 * sum(map(is_number, filled)) >= len(filled) > 0


def _unclear(sheet: Sheet, cause: str) -> ValueError:
    if names.names_both_sides(sheet.header):
        return sheet.error(f"{cause}.", columns=None)
    edges = sheet.origin.offer(columns=None, header=False if sheet.header else ())
    return sheet.error(f"{cause}.{edges}{table_advice(sheet)}")


def read_table(sheet: Sheet) -> Edges:
    origin, options = sheet.origin, sheet.options
    options.refuse("a table", "columns", "duplicates", "missing")
    labels, columns = table_columns(sheet)
    sheet.ignore_others([labels, *columns] if labels else columns)
    ad_labels, places = _ad_labels(sheet, columns), [c.at for c in columns]
    type_lines: dict[str, int] = {}
    types, ads = array("q"), array("q")
    texts: list[str] = []
    stock: list[Entry] = []
    for line, cells in sheet.rows():
        label = cells[labels.at] if labels else str(len(type_lines) + 1)
        if options.stock_name and not stock and matches([label], options.stock_name):
            stock = [("", ad, cells[k], line) for ad, k in zip(ad_labels, places, strict=True)]
            continue
        if not label or label in names.SPREADSHEET_ERRORS:
            raise origin.error("the impression type is missing. Fill it in or drop the row.", line)
        if type_lines.setdefault(label, line) != line:
            cause = f"the type {show(label)} is also on {origin.unit} {type_lines[label]}"
            raise origin.error(f"{cause}, so this is no table.", line, columns=None)
        filled = [ad for ad, k in enumerate(places) if cells[k] not in NO_EDGE]
        types.extend([len(type_lines) - 1] * len(filled))
        ads.extend(filled)
        texts.extend(cells[places[ad]] for ad in filled)
        if len(texts) % 2**20 < len(filled):  # once in each million entries
            limits.check_size(n_edges=len(texts))
            limits.check_memory("The table", len(texts) * _BYTES_PER_ENTRY, "Use fewer edges.")
    for note in [] if options.stock or options.format else _point_out(type_lines):
        origin.doubt(f"The row {note}", format="table")
    lines = np.array([*type_lines.values()])[types]
    remedy = " Write a number, or leave the cell empty for no edge."
    weights = parse_numbers(texts, lines, origin, "weight", remedy)
    type_labels, ends = list(type_lines), (np.asarray(types), np.asarray(ads))
    edges = Edges(*ends, weights, type_labels, ad_labels, lines.item, stock)
    origin.notes.append("Read a table with impression types as rows and ads as columns.")
    _drop_total(edges, "row", type_labels, origin)
    _drop_total(edges, "column", ad_labels, origin)
    edges.keep(np.flatnonzero(edges.weights))
    return edges


def _ad_labels(sheet: Sheet, columns: list[Column]) -> list[str]:
    if not columns:
        raise sheet.error("a table needs a column for each ad.", delimiter=None)
    labels = [c.name if sheet.header else str(k) for k, c in enumerate(columns, 1)]
    times = Counter(labels)
    for column, label in zip(columns, labels, strict=True):
        if not label or label in names.SPREADSHEET_ERRORS:
            raise sheet.error(f"{column} names no ad. Name it or delete it.")
        if times[label] > 1:
            raise sheet.error(f"the ad {column} has {times[label]} columns. Name them apart.")
    return labels


def _drop_total(edges: Edges, side: str, labels: list[str], origin: Origin) -> None:
    """Remove a last "row" or "column" that adds up the others."""
    if len(labels) < 2 or names.key(labels[-1]) not in names.TOTALS:
        return
    what = f"the last {side}, {show(labels[-1])}"
    own, across = (edges.types, edges.ads) if side == "row" else (edges.ads, edges.types)
    last = own == len(labels) - 1
    totals, sums = (np.bincount(across, np.where(at, edges.weights, 0)) for at in (last, ~last))
    if not np.allclose(totals, sums, rtol=0.01, atol=0):  # exports round each cell
        raise origin.error(
            f"{what}, is named like a total but does not add up. Delete it, or rename it if it "
            "is a node."
        )
    origin.notes.append(f"Skipped {what}, which is a total.")
    labels.pop()
    edges.keep(np.flatnonzero(~last))
