"""A value for each node, found by its label: a type's probability, or an ad's stock."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from obm_gym import limits
from obm_gym.readers.guessing import names
from obm_gym.readers.guessing.numerals import parse_numbers
from obm_gym.readers.options import option
from obm_gym.readers.origin import Origin
from obm_gym.readers.rows import as_number, as_text, clean, count, show, show_all

# A period ("" if there are none), a label, a value and its line. With a line, the value is text.
Entry = tuple[str, Any, Any, int]

NOUNS = {"probabilities": "probability or count", "capacities": "capacity", "budgets": "budget"}
_TWICE = (
    f", but is listed twice. Keep one, or name a column 'period'. A row per arrival goes in "
    f"{option('log')}, and rows to add up also need {option('log_counts')}"
)


class LabelIndex(dict[str, int]):
    """The index of each node that the option `kind` is about: a type, or for a stock an ad.

    A label is found as it is, and as a file would hold it.
    """

    def __init__(self, labels: Sequence[Any], kind: str) -> None:
        super().__init__((str(label), k) for k, label in enumerate(labels))
        for k, label in enumerate(labels):
            self.setdefault(clean(str(label)), k)
        self.kind, self.labels, self.is_stock = kind, labels, kind in names.STOCKS
        self.noun = "ad" if self.is_stock else "impression type"
        self.names = (names.AD, names.ADS) if self.is_stock else (names.IMPRESSION, names.TYPES)

    def get_loosely(self, label: Any) -> int | None:
        """The index of a label of any type, such as 7.0 for "7"."""
        found = self.get(label if isinstance(label, str) else str(label))
        return self.get(as_text(label)) if found is None else found

    def unknown(self, label: Any) -> str:
        """The message for a label that is not here."""
        if not as_text(label):
            return f"the {self.noun} is missing. Fill it in or delete it."
        return (
            f"{show(label)} is not an {self.noun} of the instance, whose labels are "
            f"{show_all(self.labels, 4)}. Correct it, delete it, or add it to the graph (with "
            "weight 0 if it has no edge)."
        )

    def is_header(self, cells: list[str]) -> bool:
        """Whether a row names a column of these labels or, unless it is a log's, of values."""
        known = self.names[1]
        if self.kind != "log":
            if sum(map(bool, cells)) < 2:
                return False
            known = known.union(names.WEIGHTS, *names.VALUES[self.kind])
        return not any(text in self for text in cells) and bool(names.find(cells, known))


def by_label(entries: Iterable[Entry], index: LabelIndex, origin: Origin) -> dict[str, np.ndarray]:
    """Each period's values of the option `index.kind`, in the order of the nodes.

    Every ad needs a stock, which may be repeated. A type that is not listed gets NaN.
    """
    noun, whole, kept, totals = NOUNS[index.kind], index.kind == "capacities", [], set()
    for period, label, value, line in entries:
        if names.is_total(period) or (index.is_stock and line and value in names.BLANK):
            continue
        if (k := index.get_loosely(label)) is not None:
            kept.append((period, k, value, line))
        elif line and names.is_total(label):
            totals.add(f"Skipped the total on {origin.unit} {line}.")
        else:
            raise origin.error(index.unknown(label), line)
    origin.notes += sorted(totals)
    periods, _, given, lines = zip(*kept, strict=True) if kept else ([""], (), (), ())
    numbers = parse_numbers(given, lines, origin, noun) if all(lines) else map(as_number, given)
    size = 24 * len(set(periods)) * len(index.labels)
    limits.check_memory("The periods", size, "Pass them as a sparse array.")
    found = {period: np.full(len(index.labels), np.nan) for period in dict.fromkeys(periods)}
    for (period, k, value, line), number in zip(kept, numbers, strict=True):
        earlier = found[period][k]
        if earlier >= 0 and not index.is_stock:
            fault = _TWICE
        elif not 0 <= number <= limits.MAX_WEIGHT or (whole and number % 1):
            fault = f". It must be {'whole, ' if whole else ''}not negative and at most 1e100"
        elif earlier >= 0 and number != earlier:
            first = next(entry[3] for entry in kept if entry[1] == k)
            where = f"on {origin.unit} {first}" if first else "elsewhere"
            fault = f" here and {earlier:.15g} {where}. Keep one"
        else:
            found[period][k] = number
            continue
        node, shown = show(index.labels[k]), f"{number:.15g}" if number == number else show(value)
        raise origin.error(f"the {index.noun} {node} has the {noun} {shown}{fault}.", line)
    if index.is_stock and (absent := np.flatnonzero(np.isnan(found[""])).tolist()):
        ads = f"{count(len(absent), 'ad')}: {show_all((index.labels[j] for j in absent), 3)}"
        raise origin.error(f"the {noun} is missing for {ads}. Give each one; 0 leaves it unused.")
    return found
