"""Text split into rows: its delimiter, quotes, comments and the headers of R and NetworkX."""

import csv
import re
from collections.abc import Callable, Container, Iterator
from functools import partial
from itertools import chain, islice
from statistics import mode

from obm_gym.readers.guessing import names
from obm_gym.readers.guessing.decoding import lines
from obm_gym.readers.guessing.numerals import is_number, is_numbering
from obm_gym.readers.options import MARKS, WHITESPACE, Options
from obm_gym.readers.origin import Origin
from obm_gym.readers.rows import SAMPLE, Row, count, plain_spaces, show
from obm_gym.readers.sheet import Sheet

_COMMENT = ("#", "%", "```")
_SEP_LINE = re.compile(r'"?sep=(.)"?[\t;,| ]*\n', re.IGNORECASE)
# What networkx.write_edgelist puts after each edge, and one number in it.
_DICTIONARY = re.compile(r"([\t;,| ])\{((?:'[^{}\n]*)?)\}[ \t]*$", re.MULTILINE)
_ATTRIBUTE = re.compile(r"'([^'\n]+)': (?:np\.\w+\()?([-+.\d][^\s,()}]*|nan|inf)")
_ONE_COLUMN = "\0"  # a delimiter that decoded text never holds
_SAMPLE_LENGTH = 2000  # of a line


def read_delimited(text: str, origin: Origin, labels: Container[str]) -> Sheet:
    """The rows of a text file. Known `labels` are taken neither apart nor for comments."""
    options, delimiter = origin.options, origin.options.delimiter
    if declared := _SEP_LINE.match(text):
        text = text[declared.end() - 1 :]
        delimiter = delimiter or declared[1]
    text, header = _spread_attributes(text, options)
    sample, all_tagged = _sample(text)
    delimiter = delimiter or find_delimiter(sample, origin, labels)
    if len(delimiter) > 1:  # "::", or several marks, become one outside quotes
        marks = "::" if delimiter == "::" else f"[{re.escape(delimiter)}]"
        delimiter = WHITESPACE if WHITESPACE in delimiter else "\x01"
        text = re.sub(f'("[^"]*")|{marks}', lambda found: found[1] or delimiter, text)
        sample, all_tagged = _sample(text)
    if delimiter != WHITESPACE:
        text = plain_spaces(text)
    origin.delimiter, width = delimiter, usual_width(sample, delimiter)
    data_in = partial(_data_in, origin, width, labels, all_tagged)
    sheet = Sheet(origin, chain(header, _rows(text, origin, delimiter, data_in)))
    quoted = options.header or all(line.startswith('"') for line in sample[:2])
    if options.header is not False and _lacks_corner(sheet, quoted):
        sheet.head[0][1].insert(0, "")
        origin.notes.append("The header is one cell short, so the first column names the rows.")
    return sheet


def _sample(text: str) -> tuple[list[str], bool]:
    """The first lines of data, and whether each starts with a comment mark, as hashtags do."""
    data = (line for line in lines(text) if line.strip() and not line.lstrip().startswith(_COMMENT))
    sample = list(islice(data, SAMPLE))
    tagged = [line for line in islice(lines(text), SAMPLE) if _is_tag(line)]
    headed = not sample or any(map(names.is_known, re.split(r"[\t;,| ]", sample[0])))
    all_tagged = len(sample) <= 1 < len(tagged) and headed
    return (sample + tagged if all_tagged else sample), all_tagged


def _spread_attributes(text: str, options: Options) -> tuple[str, list[Row]]:
    """NetworkX's dictionaries as columns: the weight, or else every number under a header."""
    if "{" not in text or not _DICTIONARY.search(text[: 2**16]):
        return text, []
    found = (_ATTRIBUTE.findall(end[2]) for end in _DICTIONARY.finditer(text))
    keys = list(dict.fromkeys(key for pairs in found for key, _ in pairs))
    keys = ["weight"] if "weight" in keys else keys

    def cells(end: re.Match[str]) -> str:
        values = dict(_ATTRIBUTE.findall(end[2]))
        return "".join(end[1] + values.get(key, "NA") for key in keys)

    named = keys not in ([], ["weight"]) and options.header is not False
    return _DICTIONARY.sub(cells, text), [(0, ["source", "target", *keys])] if named else []


def _lacks_corner(sheet: Sheet, quoted: bool) -> bool:
    """Whether the header has no cell above the names of the rows, as R writes it.

    A title, a line of sizes or a stray delimiter leaves the first row short too.
    """
    top, *rest = (cells for _, cells in sheet.head)
    firsts = [cells[0] for cells in rest]
    short = {len(cells) for cells in rest} == {len(top) + 1} and len(set(firsts)) == len(rest)
    if not (short and all(top) and (quoted or any(cells[-1] for cells in rest))):
        return False
    counting = is_numbering(firsts, 1) or is_numbering(["0", *firsts])
    if quoted:  # as R writes by default
        return counting or len(top) > 1
    if any(map(is_number, top)):  # up to three numbers may be sizes
        return len(top) > 3 and sheet.origin.delimiter != ","
    if any(map(names.is_known, top)):
        return counting and len(top) > 1
    series = len(top) > 1 and len({name.rstrip("0123456789") for name in top}) == 1  # as V1 V2
    # A title may have two words, but hardly with a tab between them.
    wide = len(top) > (1 if sheet.origin.delimiter == "\t" else 2)
    numbers = all(is_number(text) or text in names.BLANK for cells in rest for text in cells[1:])
    return series or (wide and (counting or (numbers and sheet.origin.delimiter != ",")))


def _is_tag(line: str) -> bool:
    """Whether a line starts like "#sun", which may be a comment or a label."""
    return bool(re.match(r"\s*[#%][^\s#%]", line))


def _data_in(
    origin: Origin, width: int, labels: Container[str], tagged: bool, line: str, at: int, top: bool
) -> str:
    """What to read of a line that starts with a comment mark: nothing, if it is a comment.

    Most rows have `width` cells. They may all be `tagged`, and the `top` one may be a header.
    """
    cells = split(line, delimiter := str(origin.delimiter))
    if (cells and cells[0] in labels) or (tagged and _is_tag(line)):
        return line
    if top:
        if cells[:1] == ["#"] and len(cells) == width > 1 and delimiter != "\t":
            return line  # "#" names the column of row numbers
        # NumPy and SNAP write the header as a comment.
        words = split(bare := line.lstrip().lstrip("#%").lstrip(" "), delimiter)
        needed = len(words) if delimiter == WHITESPACE else min(2, len(words))
        if len(words) == width and sum(map(names.is_known, words)) >= needed > 0:
            return bare
    # Between spaces, "#1 2" is by custom an edge taken out of a graph.
    if _is_tag(line) and len(cells) == width and (delimiter != WHITESPACE or labels):
        remedy = "Put a space after a comment's mark, or put the label in double quotes."
        raise origin.error(f"{show(cells[0])} may start a comment or be a label. {remedy}", at)
    return ""


def _rows(text: str, origin: Origin, delimiter: str, data_in: Callable[..., str]) -> Iterator[Row]:
    """The rows, split by the csv module, which is not shown the comments outside quotes."""
    wants_header = origin.options.header is not False
    start = 0  # the line on which the row in hand began, or 0 between rows

    def feed() -> Iterator[str]:
        nonlocal start
        skipped = first = 0
        for number, line in enumerate(lines(text), 1):
            marked = not start and line.lstrip().startswith(_COMMENT)
            if not marked or (line := data_in(line, number, wants_header)):
                start = start or number
                yield line
            else:
                skipped, first = skipped + 1, first or number
        if skipped:
            origin.notes.append(f"Skipped {count(skipped, 'comment line')} from line {first}.")

    records: Iterator[list[str]] = (split(line, WHITESPACE) for line in feed())
    if delimiter != WHITESPACE:
        records = csv.reader(feed(), delimiter=delimiter, skipinitialspace=True, strict=True)
    try:
        for record in records:
            number, start = start, 0
            if any(cells := list(map(str.strip, record))):
                wants_header = False
                yield number, cells
    except csv.Error as error:
        raise origin.error(
            f"a quote is left open or misplaced, or a cell is too long ({error}). Put such a cell "
            'in quotes, and double each " inside it.',
            start,
        ) from None


def split(line: str, delimiter: str) -> list[str]:
    """The cells of one line, on its own."""
    if delimiter == WHITESPACE:
        line = line.strip()
        if '"' not in line:
            cells = line.split()
            # Where plain blanks separate the cells, a no-break space is part of a label.
            if not line.isascii():
                cells = re.split("[ \t]+", line) if " " in line or "\t" in line else cells
                cells = [text for cell in cells if (text := plain_spaces(cell).strip())]
            return cells[: cells.index("#")] if "#" in cells else cells
        line = re.sub(r'\s#(\s[^"]*)?$', "", line.replace("\t", " ")).rstrip()
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        return [line]
    return [plain_spaces(text).strip() for text in cells]


def usual_width(sample: list[str], delimiter: str) -> int:
    """The number of cells that most lines have."""
    return mode(len(split(line, delimiter)) for line in sample) if sample else 0


def find_delimiter(sample: list[str], origin: Origin, labels: Container[str]) -> str:
    """The mark that is in most lines, or blanks. Lines that are known `labels` stay whole."""
    sample = [line[:_SAMPLE_LENGTH] for line in sample]
    if 2 * sum(split(line, _ONE_COLUMN)[0] in labels for line in sample) >= len(sample):
        return _ONE_COLUMN
    # Quoted text is masked, so that a delimiter inside it doesn't count.
    bare = [re.sub(r'"[^"]*"', "q", line) for line in sample]
    found = {mark: sum(mark in line for line in bare) for mark in MARKS}
    best = max(MARKS, key=found.__getitem__)
    rare = 2 * found[best] < len(sample)
    rows, words = ([split(line, mark) for line in sample] for mark in (best, WHITESPACE))
    even = len(set(map(len, words))) == 1  # blanks give every line the same number of cells
    colons = [line.split("::") for line in bare]
    if 2 * sum(len(row) > 1 for row in colons) > max(len(sample), 2 * found[best] - 2):
        weighted = len(colons[-1]) > 2 and is_number(colons[-1][2].strip())
        if weighted or (rare and not (even and len(words[0]) > 1)):
            return "::"
    if rare:
        if found[best] and any(map(names.names_both_sides, rows)):
            return best
        return WHITESPACE if usual_width(sample, WHITESPACE) > 1 else _ONE_COLUMN
    rivals = [mark for mark in MARKS if mark != best and found[mark] == found[best]]
    if best == "\t":
        for mark in rivals:  # tabs that only pad another delimiter
            if all(row[0].endswith(mark) for row in rows):
                return mark
        # Numbers between a mixture of tabs and spaces.
        mixed = even and words != rows and all(is_number(w) for row in words[1:] for w in row)
        return WHITESPACE if mixed and len(words) > 1 and all(map(all, rows)) else best
    # A rival that only stands inside numbers, as a decimal comma does, separates nothing.
    words_by_row = [[text for text in row if not is_number(text)] for row in rows] if rivals else []
    rivals = [mark for mark in rivals if all(mark in "".join(row) for row in words_by_row)]
    if best == "," and even and all(map(_has_only_decimal_commas, words)):
        if found[best] < len(sample):
            return WHITESPACE
        rivals.append("space")
    if not rivals:
        return best
    rival, both = rivals[0], best + rivals[0].replace("space", WHITESPACE)
    rows = [line.strip().replace(rival, best).split(best) for line in bare]
    if rival != "space" and all(len(row) == 3 and all(map(is_number, row)) for row in rows):
        return both  # together they leave three numbers on each line
    cause = f"the cells of {show(sample[0].strip())} may be separated by {best!r} or {rival!r}."
    raise origin.error(cause, delimiter=(best, rival, both))


def _has_only_decimal_commas(words: list[str]) -> bool:
    """Whether a line is like "q1 a1 2,5", with commas only in the numbers after two labels."""
    return len(words) > 2 and all(k > 1 and is_number(w) for k, w in enumerate(words) if "," in w)
