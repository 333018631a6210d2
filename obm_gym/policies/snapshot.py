"""A digest of the data that a user's function or object can reach."""

import hashlib
import random
import re
import sys
import sysconfig
import types
from collections import deque
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from obm_gym.core import Instance

_PLAIN = (bool, int, float, complex, str, bytes, type(None), np.generic)
_LIBRARIES = tuple({sysconfig.get_path(key) for key in ("stdlib", "purelib", "platlib")})
# Objects of these modules change without bearing on any choice.
_SCRATCH = re.compile(r"^(logging|numba|_pytest)\b|^(torch|stable_baselines3|sb3_contrib).*distrib")
MOST_OBJECTS = 1_000_000


def is_users_file(path: str) -> bool:
    """Whether an absolute path lies outside Python's, pip's, the system's and our own folders."""
    # Packages may also come from another environment: the user's site, or the system's.
    installed = {"obm_gym", "obm_baselines", "site-packages", "dist-packages"} & {*Path(path).parts}
    return not installed and not path.startswith((*_LIBRARIES, "/proc/", "/sys/", "/dev/"))


def is_users_module(name: str) -> bool:
    """Whether a loaded module is the user's own code."""
    path = getattr(sys.modules.get(name), "__file__", None)
    return name == "__main__" or (isinstance(path, str) and is_users_file(path))


def snapshot(player: Any) -> dict[str, str]:
    """A digest of each attribute, closure variable and global behind `player`, by its name."""
    digests: dict[str, Any] = {}
    seen: dict[int, Any] = {}  # holds each object, so that no id is used twice
    pending = deque([("the agent", player)])
    while pending and len(seen) < MOST_OBJECTS:
        name, value = pending.popleft()
        content = _content(value)
        if content is None and id(value) not in seen:
            seen[id(value)] = value
            pending.extend((part or name, child) for part, child in _parts(value))
        digests.setdefault(name, hashlib.sha256()).update(content or type(value).__name__.encode())
    return {name: digest.hexdigest() for name, digest in digests.items()}


def global_generators() -> dict[str, str]:
    """Like `snapshot`, for the random generators that any code can draw from."""
    torch = sys.modules.get("torch")
    return {
        "random": repr(random.getstate()),
        "numpy.random": repr(snapshot(np.random.get_state(legacy=False))),  # noqa: NPY002
        "torch's generator": repr(snapshot(torch.default_generator)) if torch else "",
    }


def _content(value: Any) -> bytes | None:
    """The bytes of a value that refers to no other."""
    torch = sys.modules.get("torch")
    if torch and isinstance(value, torch.Generator):
        value = value.get_state()
    if torch and isinstance(value, torch.Tensor):
        dense = value.detach().cpu().to_dense()
        value = (dense.double() if dense.is_floating_point() else dense).numpy()
    if isinstance(value, np.ndarray) and not value.dtype.hasobject:
        return hashlib.sha256(np.ascontiguousarray(value).reshape(-1).view(np.uint8).data).digest()
    if isinstance(value, Instance):
        return value.fingerprint.encode()
    if isinstance(value, _PLAIN) or type(value).__module__ == "itertools":
        return repr(value).encode()
    return None


def is_ours(value: Any) -> bool:
    """Whether `value` is of one of obm-gym's own classes, and not of a user's subclass."""
    ours = str(type(value).__module__).partition(".")[0] in ("obm_gym", "obm_baselines")
    # A method may also have been replaced on the object itself.
    replaced = (callable(getattr(type(value), k, 0)) for k in getattr(value, "__dict__", ()))
    return ours and not any(replaced)


def _parts(value: Any) -> Iterator[tuple[str, Any]]:
    """What `value` refers to. A part with no name counts under its owner's."""
    if isinstance(value, Mapping):
        yield from (("", item) for item in list(value.items()))
    elif isinstance(value, list | tuple | set | frozenset | deque):
        yield from (("", item) for item in value)
    elif isinstance(value, types.FunctionType):
        yield from _variables(value)
    elif isinstance(value, types.ModuleType | type):
        if is_users_module(value.__module__ if isinstance(value, type) else value.__name__):
            yield from ((k, v) for k, v in vars(value).items() if k[:2] != "__" or k == "__call__")
    elif isinstance(value, types.GeneratorType) and value.gi_frame:
        yield "", (value.gi_frame.f_lasti, dict(value.gi_frame.f_locals))
    elif not _SCRATCH.search(str(type(value).__module__)):
        yield "", (type(value).__mro__, getattr(value, "__func__", None))
        attributes = getattr(value, "__dict__", None)  # a proxy may answer with anything
        for name, attribute in list(attributes.items()) if isinstance(attributes, Mapping) else ():
            if not (is_ours(value) and name.endswith("_cache")):
                yield name, attribute
        # Random generators, partials, methods, slots and the like show their data to pickle.
        if type(value).__reduce__ is not object.__reduce__ or hasattr(value, "__slots__"):
            with suppress(Exception):
                yield "", value.__reduce_ex__(2)[1:3]


def _variables(function: types.FunctionType) -> Iterator[tuple[str, Any]]:
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # not assigned yet
            yield name, cell.cell_contents
    yield "", (function.__defaults__, function.__kwdefaults__, vars(function))
    codes = [function.__code__] if is_users_module(function.__module__ or "__main__") else []
    for code in codes:
        codes += [inner for inner in code.co_consts if isinstance(inner, types.CodeType)]
        scope = function.__globals__
        yield from ((name, scope[name]) for name in code.co_names if name in scope)
