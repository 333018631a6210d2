"""One sheet of an .xlsx workbook as rows."""

from __future__ import annotations

import io
import re
import warnings
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import islice
from typing import Any

from obm_gym import limits
from obm_gym.errors import TooLargeError
from obm_gym.readers.options import Column, option
from obm_gym.readers.rows import Exact, Origin, Row, Sheet, as_text, show, show_all

MAX_WORKBOOK_BYTES = 512 * 2**20  # after decompression
MAX_ROWS = 1_048_576  # as in Excel
MAX_CELLS = 100_000_000  # with the empty ones left of a filled one

IsHeader = Callable[[list[str]], bool]


def is_zip(data: bytes) -> bool:
    return data.startswith(b"PK\x03\x04")


def read_workbook(data: bytes, origin: Origin, sheet: Column | None, is_header: IsHeader) -> Sheet:
    """The rows of `sheet`, or of the one sheet that holds data."""
    origin.unit = "row"
    with _guard(origin), zipfile.ZipFile(io.BytesIO(data)) as archive:
        size = sum(info.file_size for info in archive.infolist())
        limits.check_limit(f"bytes in {origin.name!r}", size, MAX_WORKBOOK_BYTES)
        limits.check_memory(f"Reading {origin.name!r}", 4 * size, "Save it as CSV.")
        is_workbook = "xl/workbook.xml" in archive.namelist()
        stale = is_workbook and b'fullCalcOnLoad="1"' in archive.read("xl/workbook.xml")
    if not is_workbook:
        raise origin.error("this is a zip but not an .xlsx workbook. Unpack it, or save as .xlsx.")
    with _guard(origin):
        book = _open(data, data_only=False)
    if sheet is None:
        page = _find_page(book.worksheets, origin, is_header)
    else:
        page = _named_page(book.worksheets, sheet, origin)
    return Sheet(origin, _rows(page, data, origin, stale))


@contextmanager
def _guard(origin: Origin) -> Iterator[None]:
    # openpyxl raises whatever its parsers do, and warns of styles that don't matter here.
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except (TooLargeError, MemoryError):
        raise
    except Exception as error:
        raise origin.error(
            f"the workbook is damaged or cut short ({show(str(error))}). Save it again."
        ) from None


def _open(data: bytes, data_only: bool) -> Any:
    import openpyxl

    return openpyxl.load_workbook(
        io.BytesIO(data), read_only=True, data_only=data_only, keep_links=False
    )


def _named_page(pages: list[Any], sheet: Column, origin: Origin) -> Any:
    for page in pages:
        if isinstance(sheet, str) and page.title.casefold() == sheet.casefold():
            return page
    for position, page in enumerate(pages, 1):
        if str(sheet) == str(position):
            return page
    raise origin.error(
        f"there is no sheet {sheet!r}. Set {option('sheet')} to one of "
        f"{show_all(page.title for page in pages)}."
    )


def _find_page(pages: list[Any], origin: Origin, is_header: IsHeader) -> Any:
    """The only visible sheet with a known header, else with a grid, else with anything."""
    if len(pages) == 1:
        return pages[0]
    ranks = {}
    for page in pages:
        rows = [[as_text(c.value) for c in row] for _, row in islice(_filled(page, origin), 30)]
        if rows and page.sheet_state == "visible":
            grid = sum(sum(map(bool, row)) > 1 for row in rows) > 1
            numbers = sum(any(isinstance(text, Exact) for text in row) for row in rows) > 1
            # A grid of numbers may be a table, so it is as likely as a sheet with a header.
            ranks[page] = 2 if any(map(is_header, rows)) or (grid and numbers) else int(grid)
    if not ranks:
        raise origin.error(f"no visible sheet holds data. Name a hidden one: {option('sheet')}.")
    best = [page for page, rank in ranks.items() if rank == max(ranks.values())]
    if len(best) > 1:
        raise origin.error(
            f"several sheets hold data: {show_all(page.title for page in best)}. Choose one with "
            f"{option('sheet')}."
        )
    origin.notes.append(f"Read the sheet {show(best[0].title)}, of {len(pages)} in the workbook.")
    return best[0]


def _filled(page: Any, origin: Origin) -> Iterator[tuple[int, tuple[Any, ...]]]:
    """The numbered rows that have cells."""
    page.reset_dimensions()  # the declared size is often wrong, and would cut rows off or pad them
    rows = enumerate(page.iter_rows(), 1)
    cells = 0
    while True:
        with _guard(origin):
            block = list(islice(rows, 64))
        if not block:
            return
        cells += sum(len(row) for _, row in block)
        limits.check_limit(f"rows in {origin.name!r}", block[-1][0], MAX_ROWS, "It is damaged.")
        limits.check_limit(f"cells in {origin.name!r}", cells, MAX_CELLS, "Use an edge list.")
        yield from ((number, row) for number, row in block if row)


def _rows(page: Any, data: bytes, origin: Origin, stale: bool) -> Iterator[Row]:
    # openpyxl gives either formulas or their stored results, and a missing result looks like an
    # empty cell. So the results come from a second pass, begun at the first formula.
    results = None
    for number, row in _filled(page, origin):
        formulas = [k for k, cell in enumerate(row) if cell.data_type == "f"]
        if formulas:
            if results is None:
                with _guard(origin):
                    results = _filled(_open(data, data_only=True)[page.title], origin)
            row = next(cells for at, cells in results if at == number)
        for cell in (row[k] for k in formulas):
            # Libraries that cannot calculate store nothing, or 0 and a request to recalculate.
            if (cell.value is None and cell.data_type != "str") or (stale and cell.value == 0):
                raise origin.error(
                    f"the formula in {cell.coordinate} has no stored result. Open the workbook "
                    "in a spreadsheet program, recalculate it and save it.",
                    number,
                )
        texts = ["" if cell.value is None else _text(cell, origin) for cell in row]
        if any(texts):
            yield number, texts


def _text(cell: Any, origin: Origin) -> str:
    text = as_text(cell.value)
    if type(cell.value) is int and cell.value >= 0:
        try:
            shown = cell.number_format
        except (IndexError, TypeError):
            raise origin.error("the workbook's styles are damaged. Save it again.") from None
        if re.fullmatch("0{2,50}", shown or ""):  # 7 shown as 007 is the label 007
            return Exact(text.zfill(len(shown)))
    return text
