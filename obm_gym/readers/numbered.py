"""Lines of plain numbers, as Matrix Market and KONECT files hold under their headers."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np

from obm_gym import limits
from obm_gym.readers.decoding import lines
from obm_gym.readers.edges import Edges
from obm_gym.readers.rows import Origin, count, show

_NUMBER = re.compile(
    r"[-+]?(?:(?:\d+(?:\.\d*)?|\.\d+)(?:e[-+]?\d+)?|nan|inf(?:inity)?)", re.I | re.A
)
_BYTES_PER_NODE = 150  # mostly its label, once something reads it


@dataclass
class Body:
    """The lines of `text` that are neither empty nor comments, after the first `skip` of them."""

    text: str
    origin: Origin
    skip: int = 0

    def lines(self) -> Iterator[tuple[int, str]]:
        bare = ((at, line.partition("%")[0].strip()) for at, line in enumerate(lines(self.text), 1))
        return islice((entry for entry in bare if entry[1]), self.skip, None)

    def line_of(self, k: int) -> int:
        return next(islice(self.lines(), k, None))[0]

    def read(self, width: int, declared: int | None) -> np.ndarray:
        """All the entries, as an array of `width` columns."""
        entries = np.empty((0, width))
        if next(self.lines(), None):
            try:
                entries = np.loadtxt((line for _, line in self.lines()), comments=None, ndmin=2)
            except ValueError:
                raise self._fault(width) from None
        if entries.shape[1] != width:
            raise self._fault(width)
        if declared is not None and len(entries) != declared:
            cause = "is cut short" if len(entries) < declared else "has a wrong header"
            raise self.origin.error(
                f"the header declares {declared:,} entries and {len(entries):,} follow, so the "
                f"file {cause}. Fetch it again, or correct the count."
            )
        return entries

    def _fault(self, width: int) -> ValueError:
        expected = f"expected {count(width, 'number')}"
        for at, line in self.lines():
            words = line.split()
            if len(words) != width or not all(map(_NUMBER.fullmatch, words)):
                return self.origin.error(
                    f"{expected}, not {show(line)}. The file is damaged or cut short, or its "
                    "header is wrong.",
                    at,
                )
        return self.origin.error(f"{expected} on each line, with plain spaces between them.")

    def nodes(self, values: np.ndarray, size: int, what: str) -> np.ndarray:
        """Node numbers that run from 1 to `size`, as indices."""
        bad = ~((values >= 1) & (values <= size) & (values == np.floor(values)))
        if bad.any():
            k = int(bad.argmax())
            raise self.origin.error(
                f"the {what} {values[k]:.15g} is not a whole number from 1 to {size:,}. Correct "
                "it or the header.",
                self.line_of(k),
            )
        return values.astype(np.int64) - 1


def check_shape(n: int, m: int, entries: int, origin: Origin) -> None:
    """Refuse the size that a header declares, before anything of that size is made."""
    limits.check_size(n, m, entries)
    if not (n and m):
        raise origin.error(f"a graph needs a type and an ad, and this one is {n} by {m}.")
    limits.check_memory(f"Reading {origin.name!r}", (n + m) * _BYTES_PER_NODE, "Use fewer nodes.")


def numbered_edges(
    body: Body,
    ends: tuple[np.ndarray, np.ndarray],
    weights: np.ndarray,
    shape: tuple[int, int],
    mirror: int = 0,
    positions: np.ndarray | None = None,
) -> Edges:
    """Edges with nodes labelled from 1. `mirror` is the sign of each entry's mirror image, or 0.

    `positions` says which of the body's entries each edge is, when some were left out.
    """
    types, ads = ends
    at = np.arange(len(types)) if positions is None else positions
    if mirror:
        # Each image follows its entry, so that "first" and "last" agree in both directions.
        copies = np.where(types == ads, 1, 2)
        types, ads, weights, at = (np.repeat(values, copies) for values in (*ends, weights, at))
        images = (np.cumsum(copies) - 1)[copies == 2]
        types[images], ads[images] = ads[images], types[images]
        weights[images] *= mirror
        body.origin.notes.append(
            "The file is symmetric, so each entry also gives its mirror image."
        )
    labels = range(1, shape[0] + 1), range(1, shape[1] + 1)
    return Edges(types, ads, weights, *labels, lambda k: body.line_of(int(at[k])))
