"""Text split into rows: delimiters, quotes and comments."""

from __future__ import annotations

import csv
import re
from collections import Counter
from collections.abc import Container, Iterable, Iterator
from itertools import islice

from obm_gym.readers import names
from obm_gym.readers.decoding import lines
from obm_gym.readers.numerals import is_number
from obm_gym.readers.options import WHITESPACE, Options, option
from obm_gym.readers.rows import SAMPLE, Origin, Row, Sheet, count, show

_ONE_COLUMN = "\0"  # a delimiter that decoded text never holds
_CANDIDATES = "\t;,|"  # the earlier ones are the less likely to be part of a cell
_SAMPLE_LENGTH = 2000  # of a line, when looking for the delimiter
_COMMENT = ("#", "%", "```")
_SEP_LINE = re.compile(r'"?sep=(.)"?[\t;,| ]*\n', re.IGNORECASE)
# What networkx.write_edgelist puts after each edge.
_ATTRIBUTES = re.compile(r" \{(?:'weight': (?:np\.\w+\()?([^\s,()]+)\)?)?\}$")


def read_delimited(text: str, origin: Origin, options: Options, labels: Container[str]) -> Sheet:
    """The rows of a text file. Known `labels` are taken neither apart nor for comments."""
    delimiter = options.delimiter
    if declared := _SEP_LINE.match(text):
        text = text[declared.end() - 1 :]
        delimiter = delimiter or declared[1]
    filled = (line for line in lines(text) if not line.isspace())
    sample = list(islice((line for line in filled if not _is_marked(line)), SAMPLE))
    # When every line starts with a mark, as hashtags do, the mark is part of the labels.
    tagged = [line for line in islice(lines(text), SAMPLE) if _is_tight(line)]
    all_tagged = len(sample) <= 1 < len(tagged) and (
        not sample or any(map(names.is_known, re.split(r"[\t;,| ]", sample[0])))
    )
    sample += tagged if all_tagged else []
    delimiter = delimiter or _detect([line[:_SAMPLE_LENGTH] for line in sample], origin, labels)
    width = _usual_width(_split(line, delimiter) for line in sample)
    feed = _Feed(text, origin, delimiter, width, labels, all_tagged, options.header is not False)
    return Sheet(origin, feed.rows(), delimiter)


def _is_marked(line: str) -> bool:
    return line.lstrip().startswith(_COMMENT)


def _is_tight(line: str) -> bool:
    """Whether a line starts with a comment mark that may as well be the start of a label."""
    return bool(re.match(r"\s*[#%][^\s#%]", line))


def _split(line: str, delimiter: str) -> list[str]:
    """The cells of one line, on its own."""
    if delimiter == WHITESPACE:
        line = line.strip()
        if line.endswith("}"):
            line = _ATTRIBUTES.sub(r" \1", line).rstrip()
        if '"' not in line:
            cells = line.split()
            return cells[: cells.index("#")] if "#" in cells else cells
        line = re.sub(r'\s#(\s[^"]*)?$', "", line.replace("\t", " ")).rstrip()
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        return [line]
    return [text.strip() for text in cells]


def _cells(sample: list[str], delimiter: str) -> list[list[str]]:
    return [_split(line, delimiter) for line in sample]


def _usual_width(rows: Iterable[list[str]]) -> int:
    widths = Counter(map(len, rows))
    return max(widths, key=widths.__getitem__, default=0)


def _detect(sample: list[str], origin: Origin, labels: Container[str]) -> str:
    if 2 * sum(row[0] in labels for row in _cells(sample, _ONE_COLUMN)) >= len(sample):
        return _ONE_COLUMN
    # Quoted text is masked, so that a delimiter inside it doesn't count.
    bare = [re.sub(r'"[^"]*"', "q", line) for line in sample]
    found = {mark: sum(mark in line for line in bare) for mark in _CANDIDATES}
    best = max(_CANDIDATES, key=found.__getitem__)
    words = _cells(sample, WHITESPACE)
    if 2 * found[best] < len(sample):
        if found[best] and any(names.names_both_sides(row) for row in _cells(sample, best)):
            return best
        return WHITESPACE if _usual_width(words) > 1 else _ONE_COLUMN
    rows = _cells(sample, best)
    rivals = [mark for mark in _CANDIDATES if mark != best and found[mark] == found[best]]
    even = len(set(map(len, words))) == 1
    if best == "\t":
        for mark in rivals:  # tabs that only pad another delimiter
            if all(row[0].endswith(mark) for row in rows):
                return mark
        # Numbers between a mixture of tabs and spaces.
        mixed = even and words != rows and all(is_number(w) for row in words[1:] for w in row)
        return WHITESPACE if mixed and len(words) > 1 and all(map(all, rows)) else best
    if best == "," and even and all(map(_has_only_decimal_commas, words)):
        if found[best] < len(sample):
            return WHITESPACE
        rivals.append("space")
    for mark in rivals:
        if mark == "space" or all(any(mark in c and not is_number(c) for c in row) for row in rows):
            raise origin.error(
                f"the cells of {show(sample[0].strip())} may be separated by {best!r} or by "
                f"{mark!r}. Say which with {option('delimiter')}."
            )
    return best


def _has_only_decimal_commas(words: list[str]) -> bool:
    return len(words) > 2 and all(k > 1 and is_number(w) for k, w in enumerate(words) if "," in w)


class _Feed:
    """Hands lines to the csv module, holding back comments that are not inside quotes."""

    def __init__(
        self,
        text: str,
        origin: Origin,
        delimiter: str,
        width: int,
        labels: Container[str],
        all_tagged: bool,
        wants_header: bool,
    ) -> None:
        self.text, self.origin, self.delimiter, self.width = text, origin, delimiter, width
        self.labels, self.all_tagged, self.wants_header = labels, all_tagged, wants_header
        self.start = 0  # the line on which the row in hand began, or 0 between rows

    def rows(self) -> Iterator[Row]:
        records: Iterator[list[str]]
        if self.delimiter == WHITESPACE:
            records = (_split(line, WHITESPACE) for line in self._lines())
        else:
            records = csv.reader(
                self._lines(), delimiter=self.delimiter, skipinitialspace=True, strict=True
            )
        try:
            for record in records:
                number, self.start = self.start, 0
                cells = list(map(str.strip, record))
                if any(cells):
                    self.wants_header = False
                    yield number, cells
        except csv.Error as error:
            raise self.origin.error(
                f"a quote is left open or misplaced, or a cell is too long ({error}). Put such "
                'a cell in quotes, and double each " inside it.',
                self.start,
            ) from None

    def _lines(self) -> Iterator[str]:
        skipped = first = 0
        for number, line in enumerate(lines(self.text), 1):
            if not self.start:
                if line.lstrip().startswith(_COMMENT):
                    line = self._uncommented(line, number)
                    if not line:
                        skipped, first = skipped + 1, first or number
                        continue
                self.start = number
            yield line
        if skipped:
            self.origin.notes.append(f"Skipped {count(skipped, 'comment line')} from line {first}.")

    def _uncommented(self, line: str, number: int) -> str:
        """What to read of a line that starts with a comment mark: nothing, if it is a comment."""
        cells = _split(line, self.delimiter)
        if (cells and cells[0] in self.labels) or (self.all_tagged and _is_tight(line)):
            return line
        if self.wants_header:
            if cells[:1] == ["#"] and len(cells) == self.width > 1 and self.delimiter != "\t":
                return line
            # NumPy and SNAP write the header as a comment.
            bare = line.lstrip().lstrip("#%").lstrip(" ")
            words = _split(bare, self.delimiter)
            known = sum(map(names.is_known, words))
            needed = len(words) if self.delimiter == WHITESPACE else min(2, len(words))
            if len(words) == self.width and known >= needed > 0:
                return bare
        # Between spaces, "#1 2" is by custom an edge taken out of a graph.
        customary = self.delimiter == WHITESPACE and not self.labels
        if _is_tight(line) and len(cells) == self.width and not customary:
            raise self.origin.error(
                f"{show(cells[0])} may start a comment or be a label. Put a space after the "
                "first character of a comment, or put the label in double quotes.",
                number,
            )
        return ""
