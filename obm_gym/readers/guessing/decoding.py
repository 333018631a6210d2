"""From a file to its text: decompression, encodings and line ends."""

import codecs
import gzip
import io
import json
import re
import unicodedata
from collections.abc import Iterator
from pathlib import Path

from obm_gym import limits
from obm_gym.readers.options import option
from obm_gym.readers.origin import Origin

MAX_LINES = 60_000_000
MAX_LINE_LENGTH = 100_000_000
_BYTES_PER_LINE = 200  # of memory, at the peak of loading an edge list

_NETWORKX = "Read it with networkx.{}, and pass the graph to from_networkx".format
_PANDAS = "Read it with pandas.{}, and pass the frame to from_pandas".format
_OTHER_FORMATS = {
    rb"\xd0\xcf\x11\xe0": "an .xls or password-protected workbook. Save it as plain .xlsx",
    rb"PK\x03\x04.{26}mimetype": "an OpenDocument spreadsheet. Save it as .xlsx",
    rb"PK\x03\x04": "a zip, or an .xlsb workbook. Unpack it, or save it as .xlsx",
    rb"BZh[1-9]1AY": "compressed with bzip2. Unpack it",
    rb"\xfd7zXZ": "compressed with xz. Unpack it",
    rb"7z\xbc\xaf|\x28\xb5\x2f\xfd|Rar!\x1a|\x1f\x8b": "7z, zstd, RAR or gzip data. Unpack it",
    rb".{257}ustar[\0 ][0 ]": "a tar archive. Unpack it and name the graph's file",
    rb"PAR1\x15": f"Parquet. {_PANDAS('read_parquet')}",
    rb"ARROW1\0|FEA1": f"Feather (Arrow). {_PANDAS('read_feather')}",
    rb"SQLite format 3\0": f"an SQLite database. {_PANDAS('read_sql')}",
    rb"<stata_dta>": f"Stata data. {_PANDAS('read_stata')}",
    rb"\x80[\x02-\x05]": "a pickle, which is never loaded. Open it in Python if you trust it",
    rb"MATLAB 7\.3|\x89HDF": "HDF5, as MATLAB 7.3 writes too. Save a .mat with -v7, or a CSV",
    rb"\x93NUMPY|MATLAB 5": "a NumPy or MATLAB array. Load it in Python, and pass the values",
    rb"RD[XA][23]\n|X\n\0\0\0": "R data (.rds or .RData). Save it with write.csv",
    rb'\s*(?:\{\s*"|\[\s*[\[{"])': "JSON. Pass a frame or a NetworkX graph, or save a CSV",
    rb"\s*<.{0,300}?\bgraphml\b": f"GraphML. {_NETWORKX('read_graphml')}",
    rb"\s*<.{0,300}?\bgexf\b": f"GEXF. {_NETWORKX('read_gexf')}",
    rb"\s*<(?i:\?xml|!doctype|html)": "XML or HTML. Save it as a CSV edge list",
    rb"(?:(?:#|Creator|Version)[^\n]*\n)*\s*graph\s*\[": f"GML. {_NETWORKX('read_gml')}",
    rb"\s*(?:strict )?(?:di)?graph\b[^\n,;']*\{\s": f"DOT. {_NETWORKX('nx_pydot.read_dot')}",
    rb"(?:%[^\n]*\n)*\*(?i:vertices|network)": f"Pajek. {_NETWORKX('read_pajek')}",
    rb">>(?:graph|sparse)6<<": f"graph6 or sparse6. {_NETWORKX('read_graph6 or read_sparse6')}",
    rb"#[^\n]*\n# GMT ": f"an adjacency list. {_NETWORKX('read_adjlist')}",
    rb"(?:c\b[^\n]*\n)*p [a-z]+ +\d+ +\d+\s+[cean]\b": "DIMACS. Save it as a CSV edge list",
    rb"[^\n]*\n[ \d\r]+\n(?i:[rcpiq][suhzr][ae])(?: +\d+){3}": "Harwell-Boeing or "
    "Rutherford-Boeing. Read it with scipy.io.hb_read, and pass the matrix to Instance",
}
# Western text has few accented letters in a row, and none of the pairs that UTF-8 makes.
_NOT_WESTERN = re.compile(
    rb"[\x81\x8d\x8f\x90\x9d]|[\xc2-\xc5][\x80-\xbf]|\xe2\x80|[\x80-\xff]{4}"
    rb"|(?<![A-Za-z\x80-\xff])[\xb0-\xff]{2,3}(?![A-Za-z\x80-\xff])"
)


def read_bytes(path: Path, origin: Origin) -> bytes:
    """The content of a file, decompressed if it is gzipped."""
    check_bytes(path.stat().st_size, origin)
    with origin.guard("file"):
        if not (data := path.read_bytes()).startswith(b"\x1f\x8b"):
            return data
        # Measured first and kept second, so that a file past the limit takes no memory.
        with gzip.open(path) as stream:
            while stream.read(2**22):
                check_bytes(stream.tell(), origin)
        return gzip.decompress(data)


def check_bytes(size: int, origin: Origin) -> None:
    limits.check_limit(f"bytes in {origin.name!r}", size, limits.MAX_FILE_BYTES)
    limits.check_memory(f"Reading {origin.name!r}", 4 * size, "Use a smaller file.")


def decode(data: bytes, origin: Origin, *, has_labels: bool = True) -> str:
    """The text of `data`, with accents composed and "\\n" for every line end."""
    for start, what in _OTHER_FORMATS.items():
        if re.match(start, data[:2000].removeprefix(codecs.BOM_UTF8), re.DOTALL):
            raise origin.error(f"this file is {what}.")
    encoding = _encoding(data, origin, has_labels)
    try:
        text = data.decode(encoding)
    except UnicodeError as error:
        line = data.count(b"\n", 0, getattr(error, "start", 0)) + 1
        cause = f"this is not {encoding} text, or is cut short. UTF-8 needs no option."
        raise origin.error(cause, line, encoding=None) from None
    # Joined files have byte-order marks inside them, and DOS tools end a file with Ctrl-Z.
    text = text.replace("\ufeff", "").replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
    if has_labels and (at := text.find("\0")) >= 0:
        cause = "it holds a NUL character, so it is damaged, not text, or in another encoding."
        raise origin.error(cause, text.count("\n", 0, at) + 1, encoding="utf-16")
    n_lines = text.count("\n")
    limits.check_limit(f"lines in {origin.name!r}", n_lines, MAX_LINES)
    limits.check_memory(f"Reading {origin.name!r}", n_lines * _BYTES_PER_LINE, "Use fewer edges.")
    return unicodedata.normalize("NFC", text)


def unicode_form(data: bytes) -> str | None:
    """The encoding that a byte-order mark, or the zero bytes of UTF-16, give away."""
    if data.startswith((codecs.BOM_UTF8, codecs.BOM_LE, codecs.BOM_BE, codecs.BOM_UTF32_BE)):
        return json.detect_encoding(data).removesuffix("-sig")
    even, odd = data[0:400:2].count(0), data[1:400:2].count(0)
    if max(even, odd) > min(len(data), 400) / 4 and min(even, odd) < max(even, odd) / 10:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _encoding(data: bytes, origin: Origin, has_labels: bool) -> str:
    marked, given = unicode_form(data), origin.options.encoding
    if given and not origin.options.borrowed:
        if marked and not codecs.lookup(given).name.startswith(marked[:6]):
            raise origin.error(f"the file is in {marked}. Leave out {option('encoding')}.")
        return marked or given
    if marked:
        return marked
    try:
        data.decode()
        return "utf-8"
    except UnicodeDecodeError as error:
        at = error.start
    if given or not has_labels:
        return given or "latin-1"
    if _NOT_WESTERN.search(data):
        usual = "Usual ones are cp1250, cp1251, cp1252, gbk, cp932 and cp949."
        cause = f"the text is neither all UTF-8 nor Western European, but in a code page. {usual}"
        raise origin.error(cause, data.count(b"\n", 0, at) + 1, encoding=None)
    origin.notes.append("The text is not UTF-8, and was read as Western European (cp1252).")
    return "cp1252"


def lines(text: str) -> Iterator[str]:
    """The lines of `text`, with their ends, without a second copy of all of it."""
    start = 0
    while start < len(text):
        end = text.find("\n", start + 2**16) + 1 or len(text)
        limits.check_limit("characters in one line", end - start, MAX_LINE_LENGTH)
        yield from io.StringIO(text[start:end])
        start = end
