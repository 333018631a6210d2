"""Matrix Market files, with rows as impression types and columns as ads.

NumPy parses the entries. `scipy.io.mmread` would allocate whatever a header claims, and could
not say on which line a negative or repeated entry is.
"""

from __future__ import annotations

import re

import numpy as np

from obm_gym.readers.edges import Edges
from obm_gym.readers.numbered import Body, check_shape, numbered_edges
from obm_gym.readers.options import Options, option
from obm_gym.readers.rows import Origin, show

# Network Repository writes the banner with a single %.
BANNER = re.compile(r"\s*%+ ?MatrixMarket\b(.*)", re.IGNORECASE)
_VALUES = {"pattern": 0, "real": 1, "double": 1, "integer": 1, "unsigned-integer": 1, "complex": 2}
_MIRROR = {"general": 0, "symmetric": 1, "hermitian": 1, "skew-symmetric": -1}


def read_matrix_market(text: str, origin: Origin, options: Options) -> Edges:
    dense, n_values, mirror = _banner(text, origin)
    if n_values == 2 and not options.pattern:
        raise origin.error(f"rewards cannot be complex. Set {option('pattern', True)}.", 1)
    n, m, declared = _sizes(text, origin, dense, mirror)
    body = Body(text, origin, skip=1)
    entries = body.read(n_values + (0 if dense else 2), declared)
    if n_values == 2:
        weights = np.abs(entries[:, -2:]).max(axis=1)
    else:
        weights = entries[:, -1] if n_values else np.ones(len(entries))
    if not dense:
        ends = body.nodes(entries[:, 0], n, "row"), body.nodes(entries[:, 1], m, "column")
        return numbered_edges(body, ends, weights, (n, m), mirror)
    # An array lists each column from the top, or from the diagonal if it is symmetric.
    tops = np.arange(m) + (mirror < 0) if mirror else np.zeros(m, np.int64)
    starts = np.cumsum(n - tops) - (n - tops)
    filled = np.flatnonzero(weights)
    ads = np.searchsorted(starts, filled, side="right") - 1
    types = filled - starts[ads] + tops[ads]
    return numbered_edges(body, (types, ads), weights[filled], (n, m), mirror, filled)


def _banner(text: str, origin: Origin) -> tuple[bool, int, int]:
    """Whether the file is an array, the numbers in each value, and the sign of mirror images."""
    banner = BANNER.match(text)
    match banner[1].lower().split() if banner else []:
        case ["matrix", "coordinate" | "array" as form, field, symmetry] if (
            field in _VALUES and symmetry in _MIRROR and (form, field) != ("array", "pattern")
        ):
            return form == "array", _VALUES[field], _MIRROR[symmetry]
    first = text.lstrip()[:100].partition("\n")[0]
    raise origin.error(
        "a Matrix Market file starts like '%%MatrixMarket matrix coordinate real general', "
        f"not {show(first)}. For a plain list of edges, set {option('format', 'edges')}.",
        1,
    )


def _sizes(text: str, origin: Origin, dense: bool, mirror: int) -> tuple[int, int, int]:
    at, line = next(Body(text, origin).lines(), (None, ""))
    words = line.split()
    if len(words) != 3 - dense or not all(re.fullmatch("[0-9]{1,100}", word) for word in words):
        expected = "rows and columns" if dense else "rows, columns and entries"
        raise origin.error(f"expected the numbers of {expected}, not {show(line)}.", at)
    n, m, *entries = map(int, words)
    check_shape(n, m, sum(entries), origin)
    if mirror and n != m:
        raise origin.error(f"a symmetric matrix is square, not {n:,} by {m:,}.", at)
    if dense:
        return n, m, n * (n + mirror) // 2 if mirror else n * m
    return n, m, entries[0]
