"""One sheet of an .xlsx workbook as rows, parsed by calamine."""

import io
import re
import string
import zipfile
from collections.abc import Iterator
from itertools import islice
from typing import Any

from obm_gym import limits
from obm_gym.readers.origin import Origin
from obm_gym.readers.rows import Exact, IsHeader, Row, as_text, show, show_all
from obm_gym.readers.sheet import Sheet

MAX_WORKBOOK_BYTES = 512 * 2**20  # after decompression
MAX_ROWS = 1_048_576  # as in Excel
MAX_CELLS = 100_000_000  # from A1 to the last filled row and column
_NO_RESULT = "\ue000formula "  # stands for a formula that was never calculated
# A cell's namespace prefix, attributes and content. The content is an atomic group, (?>...), since
# Python 3.11.0 to 3.11.4 mismatch a possessive one, (...)*+, that holds a lookahead.
_CELL = re.compile(rb"<((?:\w+:)?)c\b([^<>]*)(?<!/)>((?>(?:[^<]++|<(?!/?\1c\b))*))</\1c>")
_ROWS = re.compile(rb"(?s).{65536}.*?</row>|.+")  # a run of them that fits the processor's cache
_SIGNS = (b"<f", b":f", b'"e"', b"'e'")  # of a formula or an error
# The r="B7" of a filled row or cell. It looks behind the r, since `re` finds a letter fastest.
_PLACE = re.compile(rb"""r(?<=\sr)\s*+=\s*+["']([A-Za-z]*+\d++)["'][^<>]*+(?<!/)>(?!\s*+</)""")


def read_workbook(data: bytes, origin: Origin, is_header: IsHeader) -> Sheet:
    """The rows of the option `sheet`, or of the one sheet that holds data."""
    from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

    origin.unit, sheet = "row", origin.options.sheet
    with origin.guard("workbook"):
        book = CalamineWorkbook.from_filelike(io.BytesIO(_prepared(data, origin)))
    pages = [page for page in book.sheets_metadata if page.typ == SheetTypeEnum.WorkSheet]
    titles = [page.name for page in pages]
    if sheet is not None:
        found = [t for t in titles if isinstance(sheet, str) and t.casefold() == sheet.casefold()]
        titles = found or [t for k, t in enumerate(titles, 1) if str(sheet) == str(k)]
        if not titles:
            listed = show_all(page.name for page in pages)
            raise origin.error(f"there is no sheet {sheet!r} among {listed}.", sheet=None)
    elif len(titles) != 1:
        visible = [page.name for page in pages if page.visible == SheetVisibleEnum.Visible]
        titles = [_find_page(book, visible, origin, is_header)]
        origin.notes.append(f"Read the sheet {show(titles[0])}, of {len(pages)} in the workbook.")
    return Sheet(origin, _calculated(_rows(book, titles[0], origin), origin))


def _prepared(data: bytes, origin: Origin) -> bytes:
    """The workbook with its size checked, and with text for each cell that calamine would lose."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        size = sum(info.file_size for info in archive.infolist())
        limits.check_limit(f"bytes in {origin.name!r}", size, MAX_WORKBOOK_BYTES)
        limits.check_memory(f"Reading {origin.name!r}", 4 * size, "Save it as CSV.")
        parts = {name: archive.read(name) for name in archive.namelist()}
    stale = b'fullCalcOnLoad="1"' in parts["xl/workbook.xml"]
    padded = _padded_styles(parts.get("xl/styles.xml", b""))

    def as_string(cell: re.Match[bytes]) -> bytes:
        prefix, content = cell[1], cell[3]
        given = dict(re.findall(rb"""(\w+)=["']([^"']*)""", cell[2]))
        value = b"".join(re.findall(rb"<%sv\b[^<>]*>([^<]*)" % prefix, content))
        kind, digits = given.get(b"t", b"n"), padded.get(given.get(b"s", b"0"), 0)
        # Libraries that cannot calculate store nothing, or 0 and a request to recalculate.
        lacking = kind not in (b"str", b"inlineStr") and (not value or (stale and value == b"0"))
        if lacking and b"<%sf" % prefix in content:
            value = _NO_RESULT.encode() + given.get(b"r", b"a cell")
        elif kind == b"n" and value.isdigit() and (digits or len(value) > 15):
            value = value.zfill(digits)  # 7 shown as 007 is the label 007; a float would round
        elif kind != b"e":  # calamine reads an error, such as #N/A, as an empty cell
            return cell[0]
        place = b' r="%s"' % given[b"r"] if b"r" in given else b""
        return b'<%sc%s t="str"><%sv>%s</%sv></%sc>' % (prefix, place, prefix, value, *[prefix] * 2)

    def mended(rows: re.Match[bytes]) -> bytes:
        block = rows[0]
        # Most blocks need no change. A search for one byte is the quickest way to rule them out.
        signs = (sign for sign in _SIGNS if all(byte in block for byte in sign))
        doubtful = padded or any(sign in block for sign in signs) or re.search(rb">\d{16}", block)
        return _CELL.sub(as_string, block) if doubtful else block

    file = io.BytesIO()
    with zipfile.ZipFile(file, "w") as archive:
        for name, xml in parts.items():
            if b"worksheet" in xml[:2000] and b"sheetData" in xml:
                _check_extent(xml, origin)
                xml = _ROWS.sub(mended, xml)
            archive.writestr(name, xml)
    return file.getvalue()


def _padded_styles(styles: bytes) -> dict[bytes, int]:
    """The number of digits that each style such as 000 shows."""
    formats = re.findall(rb"numFmt\b[^<>]*", styles)
    zeros = ((re.search(rb'Id="(\d+)"', f), re.search(rb'Code="(0{2,50})"', f)) for f in formats)
    digits = {number[1]: len(code[1]) for number, code in zeros if number and code}
    listed = re.findall(rb"xf\b([^<>]*)(?<!xf)>", styles.partition(b"cellXfs")[2])
    numbers = (b"".join(re.findall(rb'numFmtId="(\d+)"', style)) for style in listed)
    return {b"%d" % k: digits[number] for k, number in enumerate(numbers) if number in digits}


def _check_extent(xml: bytes, origin: Origin) -> None:
    """Calamine keeps the whole rectangle of a sheet, and aborts if it does not fit."""
    height, placed, last = 0.0, 0, b""
    for rows in _ROWS.finditer(xml):
        places = b" ".join(_PLACE.findall(rows[0])).upper()
        numbers = places.translate(None, string.ascii_uppercase.encode()).split()
        columns = places.translate(None, string.digits.encode()).split()
        height, placed = max([height, *map(float, set(numbers))]), placed + len(columns)
        last = max({last, *columns}, key=lambda letters: (len(letters), letters))
    width = sum((letter - 64) * 26**k for k, letter in enumerate(last[:9][::-1]))
    # A cell need not give its place, and then follows the one before it.
    if placed < xml.count(b"</c>") + xml.count(b":c>") - xml.count(b'"></c>'):
        ends = [row.count(b"c>") + row.count(b"/>") for row in xml.split(b"row>")]
        height, width = max(height, len(ends) // 2), width + max(ends)
    limits.check_limit(f"rows in {origin.name!r}", height, MAX_ROWS, "It is damaged.")
    remedy = "Clear the cells far from the data, or use an edge list."
    limits.check_limit(f"cells in {origin.name!r}", height * width, MAX_CELLS, remedy)
    limits.check_memory(f"Reading {origin.name!r}", 32 * height * width, remedy)


def _find_page(book: Any, titles: list[str], origin: Origin, is_header: IsHeader) -> str:
    """The one sheet with a known header or a grid of numbers, else any grid, else any cell."""
    ranks = {}
    for title in titles:
        if rows := [cells for _, cells in islice(_rows(book, title, origin), 30)]:
            grid = sum(sum(map(bool, row)) > 1 for row in rows) > 1
            numbers = sum(any(isinstance(text, Exact) for text in row) for row in rows) > 1
            # A grid of numbers may be a table, so it is as likely as a sheet with a header.
            ranks[title] = 2 if any(map(is_header, rows)) or (grid and numbers) else int(grid)
    if not ranks:
        raise origin.error("no visible sheet holds data, but a hidden one may.", sheet=None)
    best = [title for title, rank in ranks.items() if rank == max(ranks.values())]
    if len(best) > 1:
        raise origin.error(f"several sheets hold data: {show_all(best)}.", sheet=None)
    return best[0]


def _rows(book: Any, title: str, origin: Origin) -> Iterator[Row]:
    """The rows that hold something. A cell that is merged down a column is in each of its rows."""
    with origin.guard("workbook"):
        page = book.get_sheet_by_name(title)
        if page.start is None:
            return
        margin = [""] * page.start[1]
        merged: dict[int, list[tuple[int, int]]] = {}
        for (top, left), (bottom, right) in page.merged_cell_ranges or ():
            if left == right:
                merged.setdefault(top + 1, []).append((left, bottom + 1))
        held: list[tuple[int, int, str]] = []
        for number, values in enumerate(page.iter_rows(), 1):
            if any(cells := [*margin, *map(as_text, values)]):
                if merged:
                    held = [entry for entry in held if entry[1] >= number]
                    held += [(k, end, cells[k]) for k, end in merged.get(number, ()) if cells[k:]]
                    for column, _, text in held:
                        cells[column] = cells[column] or text
                yield number, cells


def _calculated(rows: Iterator[Row], origin: Origin) -> Iterator[Row]:
    for number, cells in rows:
        if _NO_RESULT in (joined := "\n".join(cells)):
            raise origin.error(
                f"the formula in {joined.split(_NO_RESULT)[1].splitlines()[0]} has no stored "
                "result. Open the workbook in a spreadsheet program, recalculate it and save it.",
                number,
            )
        yield number, cells
