"""Users' own agents on a leaderboard: `module:name`, or a saved model."""

from __future__ import annotations

import hashlib
import importlib
import json
import os
import random
import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import reduce
from pathlib import Path
from typing import Any

import numpy as np

import obm_baselines
from obm_baselines.agents import AGENT_NAMES
from obm_baselines.experiments.reads import file_digest, files_read
from obm_gym import Instance
from obm_gym.policies.adapters import made_for
from obm_gym.support import as_agent, is_users_module, one_of, snapshot

_loaded: dict[str, dict[str, str]] = {}  # by module, the files read and their digests


@dataclass(frozen=True, eq=False)
class Player:
    """An agent that is not a baseline. `digest` changes whenever its play could."""

    name: str
    agent: Any
    digest: str


def load_player(reference: str, instance: Instance, seed: int = 0) -> Player:
    """Load a model's file, or import `module:name` or `file.py:name`.

    The name is a function of one observation or an object with `act`. It may also be a class, or
    a function whose first argument is called `instance`, that makes one.
    """
    if reference.endswith(".py"):
        raise ValueError(f"Say which function or class of the file plays: {reference}:NAME.")
    # Stable-Baselines3 adds the suffix when it saves.
    for path in (reference, *([f"{reference}.zip"] if ":" not in reference else [])):
        if os.path.isfile(path):
            return Player(reference, obm_baselines.load_agent(path, instance), file_digest(path))
    module, _, attribute = reference.rpartition(":")
    if not module or not attribute:
        one_of("agent", reference, [*AGENT_NAMES, "module:name", "or a saved model's path"])
    folder = os.path.abspath(os.path.dirname(module) if module.endswith(".py") else "")
    if folder not in sys.path:
        sys.path.insert(0, folder)
    # A module is imported once, so what it read then counts for every later instance too.
    with files_read() as files, blame(reference):
        source = importlib.import_module(Path(module).stem if module.endswith(".py") else module)
        seed_generators(seed)
        agent = made_for(reduce(getattr, attribute.split("."), source), instance)
    as_agent(agent, instance)
    _loaded.setdefault(module, {}).update(files)
    return Player(reference, agent, _digest(agent, source, _loaded[module]))


def seed_generators(seed: int) -> None:
    """Seed the generators that any code can draw from, so that a user's random agent repeats."""
    own = int(np.random.SeedSequence(seed, spawn_key=[1]).generate_state(1)[0])
    random.seed(own)
    np.random.seed(own)  # noqa: NPY002
    if torch := sys.modules.get("torch"):
        torch.manual_seed(own)


def _digest(agent: Any, source: Any, files: dict[str, str]) -> str:
    """Of the agent's data, the files read to load it, and all the user's source files."""
    digest = hashlib.sha256(json.dumps([snapshot(agent), files]).encode())
    package = source.__name__.partition(".")[0]
    for name, module in sorted(sys.modules.items()):
        mine = name != "__main__" and (is_users_module(name) or name.partition(".")[0] == package)
        if mine and os.path.isfile(path := getattr(module, "__file__", None) or ""):
            digest.update(Path(path).read_bytes())
    return digest.hexdigest()


@contextmanager
def blame(reference: str) -> Iterator[None]:
    """Report an error in the user's code as bad input, with the place where it arose."""
    try:
        yield
    except Exception as error:
        frames = traceback.extract_tb(error.__traceback__)
        ours = (f"{os.sep}obm_gym{os.sep}", f"{os.sep}obm_baselines{os.sep}", "importlib")
        theirs = [frame for frame in frames[1:] if not any(o in frame.filename for o in ours)]
        place = f" at {theirs[0].filename}, line {theirs[0].lineno}" if theirs else ""
        raise ValueError(
            f"The agent {reference!r} failed{place}: {type(error).__name__}: {error}"
        ) from error
