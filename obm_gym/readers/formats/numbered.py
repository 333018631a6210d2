"""Files whose nodes are numbers up to a declared size: Matrix Market, KONECT and their kin.

NumPy parses the entries. `scipy.io.mmread` would allocate whatever a header claims, and could
not say on which line a negative or repeated entry is.
"""

import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice

import numpy as np

from obm_gym import limits
from obm_gym.readers.edges import Edges, check_shape
from obm_gym.readers.guessing import doubts
from obm_gym.readers.guessing.decoding import lines
from obm_gym.readers.origin import Origin
from obm_gym.readers.rows import count, show

# Network Repository writes this banner with a single %.
MATRIX_MARKET = re.compile(r"\s*%+ ?MatrixMarket\b(.*)", re.IGNORECASE)
KONECT = re.compile(
    r"\s*%[^\S\n]*(bip|sym|asym)[^\S\n]+(\w*(?:weighted|positive|signed|dynamic|rating)\w*)"
)
_USUAL = "%%MatrixMarket matrix coordinate real general"
_VALUES = {"pattern": 0, "real": 1, "double": 1, "integer": 1, "unsigned-integer": 1, "complex": 2}
_MIRROR = {"general": 0, "symmetric": 1, "hermitian": 1, "skew-symmetric": -1}


@dataclass
class Body:
    """The lines of `text` that are neither empty nor comments, after the first `skip` of them."""

    text: str
    origin: Origin
    skip: int = 0

    def __post_init__(self) -> None:
        self.start, self.first = next(self.lines(), (0, ""))
        # Only a mark after the first number separates. One further on may be a decimal comma.
        self.delimiter = mark[1] if (mark := re.match(r"\d+ *([,;])", self.first)) else None
        self.words = [word.strip() for word in self.first.split(self.delimiter)]
        whole = all(re.fullmatch("[0-9]{1,100}", word) for word in self.words)
        self.sizes = list(map(int, self.words)) if whole else []  # if the first line gives them

    def lines(self) -> Iterator[tuple[int, str]]:
        bare = ((at, line.partition("%")[0].strip()) for at, line in enumerate(lines(self.text), 1))
        return islice((entry for entry in bare if entry[1] and entry[1][0] != "#"), self.skip, None)

    def line_of(self, k: int) -> int:
        return next(islice(self.lines(), k, None))[0]

    def read(self, width: int | None, declared: int | None) -> np.ndarray:
        """All the entries, in `width` columns, or else in two to four."""
        width = width or min(max(len(self.words), 2), 4)
        entries, last = np.empty((0, width)), (self.start, self.first)
        if len(self.words) == width:
            rows = ((last := row)[1] for row in self.lines())
            with suppress(ValueError):  # NumPy stops at the line that is at fault
                entries = np.loadtxt(rows, comments=None, delimiter=self.delimiter, ndmin=2)
        if self.first and not len(entries):
            fault = f"expected {count(width, 'number')}, not {show(last[1])}."
            raise self.origin.error(f"{fault} The file is damaged, or its header wrong.", last[0])
        if declared is not None and len(entries) != declared:
            cause = "is cut short" if len(entries) < declared else "has a wrong header"
            raise self.origin.error(
                f"the header declares {declared:,} entries and {len(entries):,} follow, so the "
                f"file {cause}. Fetch it again, or correct the count."
            )
        return entries

    def edges(self, entries: np.ndarray, shape: list[int], base: int, sides: list[str]) -> Edges:
        """The edges of entries that have two nodes, numbered from `base`, and perhaps a weight."""
        for values, size, what in zip(entries.T, shape, sides, strict=False):
            bad = ~((values >= base) & (values < base + size) & (values == np.floor(values)))
            if bad.any():
                raise self.origin.error(
                    f"the {what} {values[bad][0]:.15g} is not a whole number from {base} to "
                    f"{base + size - 1:,}. Correct it or the header.",
                    self.line_of(int(bad.argmax())),
                )
        types, ads = entries[:, :2].T.astype(np.int64) - base
        weights = entries[:, 2] if entries.shape[1] > 2 else np.ones(len(entries))
        left, right = (range(base, base + size) for size in shape)
        return Edges(types, ads, weights, left, right, self.line_of)


def read_matrix_market(text: str, origin: Origin) -> Edges:
    """Rows are impression types and columns are ads."""
    head, body, banner = Body(text, origin), Body(text, origin, skip=1), MATRIX_MARKET.match(text)
    if not banner and origin.options.format and 0 < len(head.sizes) < 4:
        entries = body.read(None, None)
        if not (shapes := doubts.fitting_shapes(head.sizes, entries[:, 0], entries[:, 1])):
            found = f"the sizes {head.sizes} do not fit the {count(len(entries), 'edge')} below"
            raise origin.error(f"{found}. The file is cut short, or they are not sizes.")
        return _plain_edges(body, entries, shapes[0], square=False, from_zero=True)
    match banner[1].lower().split() if banner else []:
        case ["matrix", "coordinate" | "array" as form, field, symmetry] if (
            field in _VALUES and symmetry in _MIRROR and (form, field) != ("array", "pattern")
        ):
            dense, n_values, mirror = form == "array", _VALUES[field], _MIRROR[symmetry]
        case _:
            first = show(text.lstrip()[:100].partition("\n")[0])
            cause = f"a Matrix Market file starts like {_USUAL!r}, not {first}."
            raise origin.error(cause, 1, format=() if banner else ("edges", "mtx"))
    if n_values == 2 and not origin.options.pattern:
        raise origin.error("rewards cannot be complex.", 1, pattern=True)
    try:
        if len(head.sizes) != (2 if dense else 3):
            expected = "rows and columns" if dense else "rows, columns and entries"
            message = f"expected the numbers of {expected}, not {show(head.first)}."
            raise origin.error(message, head.start)
        return _read_matrix(body, head.sizes, n_values, mirror)
    except ValueError:
        # Some collections replace the line of sizes with a comment of counts.
        counts = doubts.declared_counts(origin)
        if dense or not counts or head.sizes == [*counts[1:], counts[0]]:
            raise
        return _read_matrix(head, [*counts[1:], counts[0]], n_values, mirror)


def _read_matrix(body: Body, sizes: list[int], n_values: int, mirror: int) -> Edges:
    """`sizes` are rows, columns and, in coordinate form, entries. `mirror` is as in `Edges`."""
    n, m, *listed = sizes
    check_shape(n, m, sum(listed), body.origin)
    if mirror and n != m:
        raise body.origin.error(f"a symmetric matrix is square, not {n:,} by {m:,}.")
    declared = listed[0] if listed else n * (n + mirror) // 2 if mirror else n * m
    entries = body.read(n_values + 2 * len(listed), declared)
    if n_values == 2:
        entries[:, -2] = np.abs(entries[:, -2:]).max(axis=1)
    if listed:
        edges = body.edges(entries, [n, m], 1, ["row", "column"])
    else:  # an array lists each column from the top, or from the diagonal if it is symmetric
        at = np.flatnonzero(entries[:, 0])
        ads, types = np.take(np.triu_indices(n, mirror < 0), at, 1) if mirror else divmod(at, n)
        labels = range(1, n + 1), range(1, m + 1)
        edges = Edges(types, ads, entries[at, 0], *labels, lambda k: body.line_of(int(at[k])))
    edges.mirror = mirror
    return edges


def read_konect(text: str, origin: Origin) -> Edges:
    """Perhaps "% bip unweighted", perhaps "% edges nodes" or "% edges types ads", then edges."""
    banner, counts, options = KONECT.match(text), doubts.declared_counts(origin), origin.options
    kind, weighting = banner.groups() if banner else ("bip", "")
    if weighting == "dynamic":
        raise origin.error("this lists changes to a graph over time. Export one state of it.", 1)
    if counts:
        check_shape(counts[1], counts[2], counts[0], origin)
    body = Body(text, origin)
    entries = body.read(None, counts[0] if counts else None)
    if not (banner or options.format) and entries.shape[1] == counts[2] > 2 and not entries.all():
        raise origin.error("the counts may be the shape of a table.")
    edges = _plain_edges(body, entries, counts[1:], kind != "bip", from_zero=not banner)
    edges.mirror = int(kind == "sym")
    if not (banner or options.format):
        edges = _in_order_of_appearance(edges)
    if weighting == "positive":  # KONECT's word for edges that may occur many times
        edges.multiple = True
    elif weighting in ("", "unweighted") and not (options.format or options.pattern):
        doubts.check_times(edges.weights, origin, pattern=True, format="konect")
    return edges


def _in_order_of_appearance(edges: Edges) -> Edges:
    """Order the nodes as a plain edge list would, unless the counts add nodes without edges."""
    sides = (edges.types, edges.type_labels), (edges.ads, edges.ad_labels)
    orders = [np.argsort(np.unique(ends, return_index=True)[1]) for ends, _ in sides]
    if any(len(order) < len(labels) for order, (_, labels) in zip(orders, sides, strict=True)):
        return edges
    types, ads = (np.argsort(order)[ends] for order, (ends, _) in zip(orders, sides, strict=True))
    left, right = ((order + edges.type_labels[0]).tolist() for order in orders)
    return Edges(types, ads, edges.weights, left, right, edges.line_of)


def _plain_edges(
    body: Body, entries: np.ndarray, shape: list[int], square: bool, from_zero: bool
) -> Edges:
    """Entries of two nodes, perhaps a weight and perhaps a time."""
    notes = body.origin.notes
    if not len(entries):
        raise body.origin.error("there are no edges; the file is empty or cut short.")
    base = 0 if from_zero and not entries[:, :2].all() else 1
    highest = np.nan_to_num(entries[:, :2].max(axis=0)).clip(base, limits.MAX_NODES)
    n, m = shape or (int(node) + 1 - base for node in highest)
    if square:
        n = m = max(n, m)
    check_shape(n, m, len(entries), body.origin)
    source = "the header" if shape else "the highest nodes"
    notes.append(f"Took the size, {n:,} by {m:,}, from {source}. Nodes count from {base}.")
    if square:
        notes.append("The graph is not bipartite, so each node is both a type and an ad.")
    if entries.shape[1] == 4:
        notes.append("Ignored the timestamps.")
    return body.edges(entries, [n, m], base, ["left node", "right node"])
