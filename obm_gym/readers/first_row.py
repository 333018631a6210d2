"""Whether the row that was read as an edge list's first edge may be a header after all."""

from __future__ import annotations

import numpy as np

from obm_gym.readers.edges import Edges
from obm_gym.readers.layout import Layout, is_numbering
from obm_gym.readers.options import WHITESPACE, option
from obm_gym.readers.rows import show_all


def check_first_row(edges: Edges, layout: Layout, weights: list[str]) -> None:
    """Refuse a first row that is in doubt, and otherwise note that it is an edge."""
    first = edges.type_labels[0], edges.ad_labels[0]
    row = [*first, *weights[:1]]
    # Programs that separate by blanks write no header, and often begin with the edge 0 1.
    numbering = is_numbering(row) and layout.sheet.delimiter != WHITESPACE
    if doubt := _doubt(edges, row, weights[1:], numbering):
        raise layout.error(
            f"{show_all(row)} may be a header or an edge, as {doubt}. Set "
            f"{option('header', True)} or {option('header', False)}."
        )
    note = f"Found no header, so {show_all(first)} is the first edge."
    if numbering:
        note += f" If pandas wrote it as the columns' numbers, set {option('header', True)}."
    layout.sheet.origin.notes.append(note)


def _first_edge_stands_apart(edges: Edges) -> bool:
    """Whether the edge (0, 1) breaks the labelling or the order that all later ones keep."""
    if len(edges.types) < 3:
        return False
    if "0" not in edges.ad_labels and np.count_nonzero(edges.types == 0) == 1:
        return True
    if (numbers := _numbers(edges)) is None:
        return not any(map(str.isdecimal, edges.ad_labels[1:]))
    types, ads = numbers
    rises = (np.diff(types) > 0) | ((np.diff(types) == 0) & (np.diff(ads) > 0))
    repeated = np.count_nonzero((types == 0) & (ads == 1)) > 1
    return len(rises) > 4 and rises[1:].all() and not rises[0] and not repeated


def _doubt(edges: Edges, row: list[str], later_weights: list[str], numbering: bool) -> str:
    """Why a row that was read as the first edge may be a header after all, if it may."""
    others = len(edges.types) - 1
    over_decimals = row == ["0", "1", "2"] and others and all("." in w for w in later_weights)
    if over_decimals or (numbering and _first_edge_stands_apart(edges)):
        return "pandas numbers its columns so"
    if others >= 3 and row[-1] == str(others) and (numbers := _numbers(edges)):
        types, ads = numbers
        if types[0] == types.max() and ads[1:].max() <= (ads[0] if later_weights else types[0]):
            return "it gives the numbers of nodes and edges"
    if others >= 9 and len(row) == 2 and not any(map(str.isdigit, "".join(row))):
        degrees = np.bincount(edges.types)[edges.types] + np.bincount(edges.ads)[edges.ads]
        if degrees[0] == 2 and np.mean(degrees == 2) <= 0.1:
            return "neither word comes again"
    return ""


def _numbers(edges: Edges) -> tuple[np.ndarray, np.ndarray] | None:
    """Each edge's two labels, if all are whole numbers."""
    if not all(t.isdecimal() and len(t) < 19 for t in (*edges.type_labels, *edges.ad_labels)):
        return None
    types, ads = (np.array(list(map(int, side))) for side in (edges.type_labels, edges.ad_labels))
    return types[edges.types], ads[edges.ads]
