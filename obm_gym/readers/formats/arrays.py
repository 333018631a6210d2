"""Matrices that NumPy, SciPy and MATLAB saved: .npy, .npz and .mat. No pickle is ever loaded."""

import io
import math
import struct
import zipfile
import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy
from scipy import sparse

from obm_gym import limits
from obm_gym.readers.edges import Edges, check_shape
from obm_gym.readers.guessing.decoding import check_bytes
from obm_gym.readers.origin import Origin
from obm_gym.readers.rows import show, show_all

# Codes of the MAT-file format: types of element, classes of array, and an array's flags.
_MAT_TYPES = ("", "i1", "u1", "i2", "u2", "i4", "u4", "f4", "", "f8", "", "", "i8", "u8")
_COMPRESSED, _STRUCT, _SPARSE, _LOGICAL, _COMPLEX = 15, 2, 5, 0x200, 0x800


def read_array(data: bytes, form: str, origin: Origin) -> Any:
    """The matrix that the option `sheet` names, or else the file's only one."""
    with origin.guard(f".{form} file"):
        found = {"npy": _npy, "npz": _npz, "mat": _mat}[form](data, origin)
    matrices = {name: array for name, array in found.items() if getattr(array, "ndim", 0) == 2}
    found = {name: array for name, array in matrices.items() if array.dtype.kind in "biufc"}
    if not found:
        raise origin.error("it holds no two-dimensional array of numbers. Pickles are not loaded.")
    # MATLAB keeps even a single number as a matrix.
    likely = [name for name in found if min(found[name].shape) > 1] or [*found]
    if origin.options.sheet is None and len(likely) == 1:
        if len(found) > 1:
            origin.notes.append(f"Read the array {show(likely[0])}, of {len(found)} in the file.")
        return found[likely[0]]
    if origin.options.sheet not in found:
        raise origin.error(f"it holds the arrays {show_all(found)}.", sheet=None)
    return found[str(origin.options.sheet)]


def matrix_edges(matrix: Any, origin: Origin) -> Edges:
    """Rows are impression types and columns are ads."""
    (n, m), dense = matrix.shape, not sparse.issparse(matrix)
    n_entries = int(np.count_nonzero(matrix)) if dense else matrix.nnz
    check_shape(n, m, n_entries, origin)
    if matrix.dtype.kind == "c" and not origin.options.pattern:
        raise origin.error("rewards cannot be complex.", pattern=True)
    if dense and m in (2, 3) and n > 4 and not origin.options.format and np.isrealobj(matrix):
        ends = matrix[:, :2].astype(np.float64)
        if (ends == np.floor(ends)).all() and len(np.unique(ends, axis=0)) == n:
            cause = "Read the array as a table, but each row may be an edge: no two start alike."
            origin.doubt(cause, format=("edges", "table"))
    entries = sparse.coo_array(matrix.astype(np.promote_types(matrix.dtype, np.float64)))
    entries.sum_duplicates()
    weights = np.abs(entries.data) if matrix.dtype.kind == "c" else entries.data.astype(np.float64)
    # `Instance` remembers float32, in case budgets are added later.
    if matrix.dtype.type is np.float32 and len(weights) == n_entries:
        weights = weights.astype(np.float32)
    types, ads = entries.row.astype(np.int64), entries.col.astype(np.int64)
    return Edges(types, ads, weights, range(1, n + 1), range(1, m + 1))


def _npy(data: bytes, origin: Origin) -> dict[str, Any]:
    # NumPy's reader allocates whatever the header claims before it reads a byte.
    file, form = io.BytesIO(data), np.lib.format
    first = form.read_magic(file) == (1, 0)
    shape, _, dtype = (form.read_array_header_1_0 if first else form.read_array_header_2_0)(file)
    if dtype.hasobject:
        return {}
    if math.prod(shape) * dtype.itemsize > len(data):
        raise EOFError("it holds fewer numbers than it declares")
    return {"array": np.load(io.BytesIO(data), allow_pickle=False)}


def _npz(data: bytes, origin: Origin) -> dict[str, Any]:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        check_bytes(sum(info.file_size for info in archive.infolist()), origin)
        found = {n[:-4]: _npy(archive.read(n), origin).get("array") for n in archive.namelist()}
    if {"format", "shape", "data"} <= found.keys():
        return {"array": _checked(sparse.load_npz(io.BytesIO(data)))}
    return found


def _mat(data: bytes, origin: Origin) -> dict[str, Any]:
    """SciPy reads version 4. For later ones its reader can crash Python if one byte is wrong."""
    if not data.startswith(b"MATLAB"):
        return scipy.io.loadmat(io.BytesIO(data))
    order, size = "<" if data[126:128] == b"IM" else ">", 0
    found: dict[str, Any] = {}
    for kind, body in _elements(memoryview(data)[128:], order):
        if kind == _COMPRESSED:
            stream, whole = zlib.decompressobj(), bytearray()
            for at in range(0, len(body), 2**14):
                whole += stream.decompress(body[at : at + 2**14])
                check_bytes(size + len(whole), origin)
            size += len(whole)
            kind, body = next(_elements(memoryview(whole), order))
        found.update(_variables(body, order, ""))
    return found


def _elements(data: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    """The type and the bytes of each data element. A short one shares eight bytes with its tag."""
    while data:
        kind, length = struct.unpack_from(f"{order}II", data)
        kind, length, start = (kind & 0xFFFF, kind >> 16, 4) if kind >> 16 else (kind, length, 8)
        if (end := start + length) > len(data):
            raise EOFError("an element runs past the end")
        yield kind, data[start:end]
        data = data[end if kind == _COMPRESSED else end + -end % 8 :]


def _variables(data: memoryview, order: str, name: str) -> Iterator[tuple[str, Any]]:
    """A variable if it holds numbers, or the fields of a struct such as SuiteSparse's `Problem`."""
    # Flags, shape and name, then the values. A sparse array has its rows and columns before them.
    parts = list(_elements(data, order))

    def numbers(k: int) -> np.ndarray:
        return np.frombuffer(parts[k][1], order + _MAT_TYPES[parts[k][0]])

    flags = int(numbers(0)[0]) if parts else 0
    if (kind := flags & 0xFF) not in (_STRUCT, _SPARSE, *range(6, 16)):
        return
    shape, name = tuple(numbers(1).tolist()), name or bytes(parts[2][1]).decode()
    if kind == _STRUCT:
        width = int(numbers(3)[0])
        for k, (_, field) in enumerate(parts[5:] if shape == (1, 1) else ()):
            key = bytes(parts[4][1][k * width : (k + 1) * width]).partition(b"\0")[0].decode()
            yield from _variables(field, order, f"{name}.{key}")
    elif name and kind == _SPARSE:
        ends = numbers(4)
        if ends[-1] > len(numbers(3)):
            raise EOFError("it holds fewer entries than it declares")
        values = np.ones(ends[-1]) if flags & _LOGICAL else numbers(5)
        values = values + 1j * numbers(6) if flags & _COMPLEX else values.astype(np.float64)
        entries = (values[: ends[-1]], numbers(3)[: ends[-1]], ends)
        yield name, _checked(sparse.csc_array(entries, shape))
    elif name:
        values = numbers(3) + 1j * numbers(4) if flags & _COMPLEX else numbers(3)
        yield name, values.reshape(shape, order="F")


def _checked(matrix: Any) -> Any:
    """SciPy's compiled code trusts the indices of a sparse matrix."""
    limits.check_size(*matrix.shape[:2])
    if hasattr(matrix, "check_format"):
        matrix.check_format(full_check=True)
    return matrix
