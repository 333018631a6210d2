"""Atomic writes, and the versioned, pickle-free containers that stored formats share."""

import json
import math
import os
import re
import uuid
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from tokenize import TokenError
from typing import IO, Any

import numpy as np

from obm_gym import limits

HEADER = "obm-gym.json"
_JSON_STRING = re.compile(rb'"[^"\\]*+(?:\\.[^"\\]*+)*+"?', re.DOTALL)
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, KeyError, OSError, RuntimeError, TokenError)

PathLike = str | os.PathLike[str]


def check_output(path: PathLike) -> Path:
    """Refuse a path that cannot be written. Call it before long work, not after."""
    target = Path(os.path.realpath(Path(path).expanduser()))
    try:
        if target.exists() and not target.is_file():
            reason = "it is a folder or a device; name a file"
        elif not target.parent.is_dir():
            reason = "its folder does not exist; create it first"
        elif target.exists() and not os.access(target, os.W_OK):
            reason = "it is read-only; choose another name"
        else:
            probe = _sibling(target)
            probe.touch()
            probe.unlink()
            return target
    except OSError as error:
        reason = f"{error.strerror}; choose another place"
    raise ValueError(f"Cannot write {os.fspath(path)!r}: {reason}.")


@contextmanager
def atomic_write(path: PathLike) -> Iterator[IO[bytes]]:
    """Open a binary file that replaces `path` whole on success, and vanishes on failure."""
    target = check_output(path)
    partial = _sibling(target)
    try:
        with partial.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            partial.chmod(target.stat().st_mode & 0o777)
        partial.replace(target)
    except OSError as error:  # such as a full disk, which names no file or only the temporary one
        if error.errno is None or error.filename not in (None, str(partial)):
            raise
        raise OSError(error.errno, f"Cannot write: {error.strerror}", os.fspath(path)) from None
    finally:
        partial.unlink(missing_ok=True)


def _sibling(target: Path) -> Path:
    return target.with_name(f".{uuid.uuid4().hex[:12]}.partial")


def stamp(kind: str, version: int, content: Mapping[str, Any]) -> dict[str, Any]:
    """`content` with the two fields that say what a stored file is."""
    return {"format": f"obm-gym {kind}", "format_version": version, **content}


def parse_stamped(data: bytes, name: str, kind: str, version: int) -> dict[str, Any]:
    """Parse JSON made by `stamp`, refusing another kind or a version above `version`."""
    marks = np.frombuffer(re.sub(rb"[^][{}]+", b"", _JSON_STRING.sub(b"", data)), np.uint8)
    depth = np.where(np.isin(marks, list(b"[{")), np.int8(1), np.int8(-1)).cumsum(dtype=np.int32)
    what = f"levels of nesting in {name!r}"
    limits.check_limit(what, depth.max(initial=0), limits.MAX_NESTING, "It is damaged.")
    try:
        content = json.loads(data)
    except ValueError as error:
        raise ValueError(f"{name!r} is not a stored {kind}, or is damaged: {error}.") from None
    found = content.get("format") if isinstance(content, dict) else None
    if found != f"obm-gym {kind}":
        raise ValueError(f"{name!r} is not a stored {kind}: its format is {found!r}.")
    stored = content.get("format_version")
    if type(stored) is not int or stored < 1:
        raise ValueError(f"{name!r} is damaged: its format version is {stored!r}.")
    if stored > version:
        raise ValueError(
            f"{name!r} has {kind} format version {stored}, newer than this obm-gym reads "
            f"(up to {version}). Upgrade obm-gym."
        )
    return content


def write_archive(
    path: PathLike, header: Mapping[str, Any], arrays: Mapping[str, np.ndarray]
) -> None:
    """Write a zip of one stamped JSON header and .npy arrays. Equal content gives equal bytes."""
    with atomic_write(path) as file, zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        with archive.open(HEADER, "w") as member:  # `writestr` would store the time
            member.write(json.dumps(header, allow_nan=False).encode())
        for key, array in arrays.items():
            with archive.open(f"{key}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, np.asarray(array), (1, 0), allow_pickle=False)


def is_archive(path: PathLike) -> bool:
    """Whether `path` starts as `write_archive` starts a file, even if the rest is damaged."""
    with open(path, "rb") as file:
        start = file.read(30 + len(HEADER))
    return start.startswith(b"PK") and start.endswith(HEADER.encode())


def read_archive(
    path: PathLike, kind: str, version: int
) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """Read what `write_archive` wrote: the header and the arrays."""
    name = os.fspath(path)
    try:
        with zipfile.ZipFile(Path(path).expanduser()) as archive:
            size = sum(info.file_size for info in archive.infolist())
            limits.check_limit(f"bytes in {name!r}", size, limits.MAX_FILE_BYTES)
            header = parse_stamped(archive.read(HEADER), name, kind, version)
            stored = [info for info in archive.infolist() if info.filename != HEADER]
            arrays = {x.filename.removesuffix(".npy"): _read_array(archive, x) for x in stored}
            return header, arrays
    except FileNotFoundError:
        raise ValueError(f"There is no {kind} file {name!r}. Check the path.") from None
    except _DAMAGE as error:
        raise ValueError(f"{name!r} is damaged or cut short ({error}). Save it again.") from None


def _read_array(archive: zipfile.ZipFile, info: zipfile.ZipInfo) -> np.ndarray:
    # NumPy's own reader allocates whatever the header claims before it reads a byte.
    with archive.open(info) as member:
        np.lib.format.read_magic(member)
        shape, fortran, dtype = np.lib.format.read_array_header_1_0(member)
        data = member.read(info.file_size)
    if dtype.kind not in "biuf" or math.prod(shape) * dtype.itemsize != len(data):
        raise zipfile.BadZipFile(f"{info.filename} does not hold the numbers that it declares")
    return np.frombuffer(data, dtype).reshape(shape, order="F" if fortran else "C")
