"""Opening a file, and handing it to the reader for its format."""

from __future__ import annotations

import os
from collections.abc import Container
from pathlib import Path

from obm_gym import storage
from obm_gym.instances.instance import Instance
from obm_gym.readers import konect, matrix_market, names
from obm_gym.readers.decoding import decode, read_bytes, unicode_form
from obm_gym.readers.delimited import read_delimited
from obm_gym.readers.edge_list import read_edge_list
from obm_gym.readers.edges import build_instance
from obm_gym.readers.layout import find_layout, matches
from obm_gym.readers.options import Options, option
from obm_gym.readers.rows import Origin, Sheet
from obm_gym.readers.table import is_table, read_table
from obm_gym.readers.workbook import IsHeader, is_zip, read_workbook

_FORMAT_NAMES = {"mtx": "a Matrix Market file", "konect": "a KONECT file"}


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


def read_graph(path: Path, options: Options) -> Instance:
    """Read a graph from a file in any of the formats."""
    origin = Origin(path.name)
    data = read_bytes(path, origin)
    form = _numbered_format(data, origin, options)
    if form is None:
        sheet = _sheet(data, origin, options, names.names_both_sides, ())
        del data
        return sheet_instance(sheet, options)
    options.allow_only(_FORMAT_NAMES[form], "format", "encoding", "duplicates")
    text = decode(data, origin, options, has_labels=False)
    del data
    if form == "mtx":
        edges = matrix_market.read_matrix_market(text, origin, options)
    else:
        edges = konect.read_konect(text, origin)
    return build_instance(edges, origin, options)


def sheet_instance(sheet: Sheet, options: Options) -> Instance:
    """Read rows as an edge list or as a table."""
    layout = find_layout(sheet, options.header, options.columns or (), names.names_both_sides)
    is_edges = options.columns or (
        options.stock_name and matches(layout.header or [], options.stock_name)
    )
    form = options.format or ("edges" if is_edges or not is_table(layout) else "table")
    read = read_table if form == "table" else read_edge_list
    return build_instance(read(layout, options), sheet.origin, options)


def open_sheet(
    source: storage.PathLike, options: Options, is_header: IsHeader, labels: Container[str]
) -> Sheet:
    """The rows of a text file or workbook that mentions `labels`."""
    path = existing_file(source)
    origin = Origin(path.name)
    return _sheet(read_bytes(path, origin), origin, options, is_header, labels)


def _sheet(
    data: bytes, origin: Origin, options: Options, is_header: IsHeader, labels: Container[str]
) -> Sheet:
    if is_zip(data):
        options.refuse("a workbook", "encoding", "delimiter")
        return read_workbook(data, origin, options.sheet, is_header)
    options.refuse("a text file", "sheet")
    return read_delimited(decode(data, origin, options), origin, options, labels)


def _numbered_format(data: bytes, origin: Origin, options: Options) -> str | None:
    """The format, if it is Matrix Market or KONECT."""
    start = data[:2048].decode(unicode_form(data) or "utf-8", "replace").lstrip("\ufeff")
    if not start.strip() and len(data) <= 2048:
        raise origin.error("the file is empty. Export it again.")
    found = None
    if matrix_market.BANNER.match(start):
        found = "mtx"
    elif konect.BANNER.match(start):
        found = "konect"
    # As an edge list, a Matrix Market file's line of sizes would become an edge.
    if found == "mtx" and options.format not in (None, "mtx"):
        raise origin.error(f"this is a Matrix Market file. Leave out {option('format')}.")
    if options.format:
        return options.format if options.format in _FORMAT_NAMES else None
    return "mtx" if origin.name.lower().endswith((".mtx", ".mtx.gz")) else found
