"""Opening a file, and handing it to the reader for its format."""

import io
import os
import re
import zipfile
from collections.abc import Container
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy import sparse

from obm_gym import storage
from obm_gym.core.checks import as_decimals, is_narrow
from obm_gym.core.instance import Instance, read_saved
from obm_gym.readers.edges import adopt, build_instance
from obm_gym.readers.formats import arrays, numbered
from obm_gym.readers.formats.delimited import read_delimited
from obm_gym.readers.formats.sheets import read_edge_list, read_table
from obm_gym.readers.formats.workbook import read_workbook
from obm_gym.readers.guessing import doubts, names
from obm_gym.readers.guessing.decoding import decode, read_bytes, unicode_form
from obm_gym.readers.guessing.headers import find_header
from obm_gym.readers.guessing.shapes import is_table
from obm_gym.readers.options import Options, option
from obm_gym.readers.origin import Origin
from obm_gym.readers.rows import IsHeader, as_text
from obm_gym.readers.sheet import Sheet, matches

_NUMBERED = {
    "mtx": ("a Matrix Market file", numbered.read_matrix_market),
    "konect": ("a KONECT file", numbered.read_konect),
}
_NUMBERED_OPTIONS = ("format", "encoding", "duplicates", "pairs", "skip_negative")


def is_path(source: object) -> bool:
    return isinstance(source, str | os.PathLike)


def existing_file(source: storage.PathLike, advice: str = "") -> Path:
    """The path of a readable file, or an error that ends with `advice`."""
    path = os.path.expanduser(os.fsdecode(source))
    if os.path.isfile(path):
        if os.access(path, os.R_OK):
            return Path(path)
        fault = "cannot be read: permission denied"
    elif os.path.isdir(path):
        fault = "is a folder, not a file"
    elif os.path.exists(path):
        fault = "is a pipe or a device, not a file"
    else:
        fault = "names no file"
    raise ValueError(f"{os.fsdecode(source)!r} {fault}. {advice or 'Check the path.'}")


def read_file(path: Path, options: Options) -> Instance:
    """Read a saved instance, or a graph in any of the formats."""
    if storage.is_archive(path):
        return adopt(read_saved(path), "a saved instance", options)
    origin = Origin(path.name, options)
    data = read_bytes(path, origin)
    if (form := _binary_format(data, origin)) in ("npy", "npz", "mat"):
        return _array_instance(data, str(form), origin)
    start = data[: 2**16].decode(unicode_form(data) or "utf-8", "replace").lstrip("\ufeff")
    if not start.strip() and len(data) <= 2**16:
        raise origin.error("the file is empty. Export it again.")
    start = start.replace("\r\n", "\n").replace("\r", "\n")
    origin.comments, form = re.split(r"(?m)^[ \t]*[^\s%#]", start, maxsplit=1)[0], options.format
    # As an edge list, a Matrix Market file's line of sizes would become an edge.
    if numbered.MATRIX_MARKET.match(start):
        if form not in (None, "mtx"):
            raise origin.error(f"this is a Matrix Market file. Leave out {option('format')}.")
        form = "mtx"
    elif numbered.KONECT.match(start):
        form = form or "konect"
    elif not form and doubts.declared_counts(origin):
        trial, edges = Origin(origin.name, options, comments=origin.comments), None
        with suppress(ValueError):  # if the counts do not fit, an edge list says so
            options.allow_only("", *_NUMBERED_OPTIONS)
            edges = numbered.read_konect(decode(data, trial), trial)
        if edges:
            return build_instance(edges, trial)
    form = form or ("mtx" if origin.name.lower().endswith((".mtx", ".mtx.gz")) else None)
    if form in _NUMBERED:
        what, read = _NUMBERED[form]
        options.allow_only(what, *_NUMBERED_OPTIONS)
        text = decode(data, origin, has_labels=False)
        del data
        return build_instance(read(text, origin), origin)
    sheet = read_sheet(data, origin, names.names_both_sides, ())
    del data
    return sheet_instance(sheet)


def _array_instance(data: bytes, form: str, origin: Origin) -> Instance:
    options = origin.options
    listed = options.format == "edges" or options.columns
    own = ("columns", "duplicates", "missing") if listed else ()
    options.allow_only(f"a .{form} file", "format", "sheet", "pairs", "skip_negative", *own)
    matrix = arrays.read_array(data, form, origin)
    if options.format in _NUMBERED or (listed and sparse.issparse(matrix)):
        raise origin.error(f"this holds a matrix. Leave out {option('format')} and any columns.")
    # Narrow floats become decimals here if `Instance` would make them so, before any are summed.
    if matrix.dtype.type is np.float16 or (is_narrow(matrix.dtype) and options.stock == "budgets"):
        if sparse.issparse(matrix):
            matrix.data = as_decimals(matrix.data)
        else:
            matrix = as_decimals(matrix)
    if not listed:
        return build_instance(arrays.matrix_edges(matrix, origin), origin)
    rows = ((k, list(map(as_text, row.tolist()))) for k, row in enumerate(matrix, 1))
    origin.unit, origin.options = "row", replace(options, header=False)
    return sheet_instance(Sheet(origin, rows))


def sheet_instance(sheet: Sheet) -> Instance:
    """Read rows as an edge list or as a table."""
    if (options := sheet.options).header is None:
        doubts.refuse_sizes(sheet)
    find_header(sheet, options.header, options.columns or (), names.names_both_sides)
    if options.format or options.row_labels is not None:
        table = options.format != "edges"
    else:
        stocked = options.stock_name and matches(sheet.header, options.stock_name)
        table = not (options.columns or stocked) and is_table(sheet)
    return build_instance((read_table if table else read_edge_list)(sheet), sheet.origin)


def read_sheet(data: bytes, origin: Origin, is_header: IsHeader, labels: Container[str]) -> Sheet:
    """The rows of a workbook or of text, in which the instance's `labels` are expected."""
    if _binary_format(data, origin) == "xlsx":
        origin.options.refuse("a workbook", "encoding", "delimiter")
        return read_workbook(data, origin, is_header)
    origin.options.refuse("a text file", "sheet")
    return read_delimited(decode(data, origin), origin, labels)


def _binary_format(data: bytes, origin: Origin) -> str | None:
    """The suffix of a workbook or a saved array, told by its content."""
    if data.startswith(b"PK\x03\x04"):
        with origin.guard("workbook or zip"), zipfile.ZipFile(io.BytesIO(data)) as archive:
            members = archive.namelist()
        if all(name.endswith(".npy") for name in members):
            return "npz"
        return "xlsx" if "xl/workbook.xml" in members else None
    version_4 = origin.name.lower().endswith(".mat") and b"\0\0" in data[:4]  # it has no mark
    if data.startswith(b"MATLAB 5.0") or version_4:
        return "mat"
    return "npy" if data.startswith(b"\x93NUMPY") else None
