"""`load_instance`: from a spec, a file or an instance to an `Instance`."""

from __future__ import annotations

import os
import re
from pathlib import Path
from typing import Any

from obm_gym import storage
from obm_gym.instances.generators import FAMILIES, generate
from obm_gym.instances.instance import Instance, read_saved
from obm_gym.instances.readers import read_file

DEFAULT_SPEC = "cycle:n=10"
InstanceLike = Instance | str | os.PathLike[str]


def load_instance(source: InstanceLike, *, horizon: int | None = None, **options: Any) -> Instance:
    """Return the instance that a spec such as "cycle:n=10" or a file's path names."""
    if isinstance(source, Instance):
        instance = source
    elif isinstance(source, str) and _is_spec(source):
        instance = generate(source)
    elif storage.is_archive(source):
        instance = read_saved(source)
    else:
        instance = read_file(Path(source), options.get("pattern", False))
    return instance if horizon is None else instance.replace(horizon=horizon)


def _is_spec(text: str) -> bool:
    looks_like_one = text in FAMILIES or re.fullmatch(r"\s*[A-Za-z][\w-]+\s*:[^/\\]*", text)
    return bool(looks_like_one) and not os.path.isfile(text)
