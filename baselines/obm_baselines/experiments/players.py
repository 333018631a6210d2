"""Users' own agents on a leaderboard, and the files whose change makes their stored cells stale."""

import hashlib
import importlib
import json
import os
import random
import sys
import traceback
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cache, partial, reduce
from importlib.util import source_from_cache
from pathlib import Path
from typing import Any

import numpy as np

import obm_baselines
from obm_baselines.agents import BASELINES
from obm_baselines.agents.learned.agent import MarketAgent
from obm_baselines.agents.learned.pace import decision_seconds
from obm_baselines.agents.record import one_at_a_time
from obm_gym import Agent, BatchPolicy, Instance
from obm_gym.core import Family, as_family
from obm_gym.errors import one_of
from obm_gym.policies.adapters import MemberAgents, made_for, makes_agents, member_agents
from obm_gym.policies.snapshot import is_users_file, is_users_module, snapshot

_loaded: dict[str, dict[str, str]] = {}  # by module, the files read and their digests


class UsersCodeError(ValueError):
    """A user's agent or ceiling raised an error."""


@dataclass(frozen=True, eq=False)
class Player:
    """An agent that is not a baseline. `digest` changes whenever its play could."""

    name: str
    agent: Any
    digest: str
    sample: Any = None  # on a family, `agent` makes agents, and this is one of them

    def decision_cost(self, instance: Instance) -> float:
        """Roughly the core-seconds of a decision, from the kind of agent and the size."""
        agent = self.agent if self.sample is None else self.sample
        nodes = instance.n_impressions + instance.n_ads
        if isinstance(agent, MarketAgent):
            return decision_seconds(instance)
        if hasattr(agent, "graph"):  # the graph network of model format 1
            return 7e-7 * nodes + 3e-8 * instance.n_edges
        batched = isinstance(agent, Agent | BatchPolicy) or hasattr(agent, "predict")
        return 1e-6 + 1e-8 * nodes if batched else one_at_a_time(instance)


def load_player(reference: str, problem: Instance | Family, seed: int = 0) -> Player:
    """Load `model`, `model.zip+statistics.pkl`, `module:name` or `file.py:name`.

    The name is anything that `evaluate` takes.
    """
    if reference.endswith(".py"):
        raise ValueError(f"Say which function or class of the file plays: {reference}:NAME.")
    family = as_family(problem)
    model, _, statistics = reference.rpartition("+")
    # Stable-Baselines3 adds the suffix when it saves.
    for paths in ([reference], [f"{reference}.zip"], [model, statistics]):
        if os.path.isfile(paths[0]):
            agent = obm_baselines.load_agent(paths[0], problem, *paths[1:])
            return Player(reference, agent, "".join(map(file_digest, paths)))

    module, _, attribute = reference.rpartition(":")
    if not module or not all(part.isidentifier() for part in attribute.split(".")):
        if module or os.path.splitext(reference)[1] or os.sep in reference:
            raise ValueError(f"There is no model file {reference!r}. Check the path.")
        one_of("agent", reference, [*BASELINES, "module:name", "or a saved model's path"])
    folder = os.path.abspath(os.path.dirname(module) if module.endswith(".py") else "")
    if folder not in sys.path:
        sys.path.insert(0, folder)
    # A module is imported once, so what it read then counts for every later instance too.
    with files_read() as files, blame(reference):
        source = importlib.import_module(Path(module).stem if module.endswith(".py") else module)
        seed_generators(seed)
        found = reduce(getattr, attribute.split("."), source)
        agent = first = made_for(found, family[0])
    member_agents(first, family, False)(0)  # refuses what cannot play
    if isinstance(problem, Family) and makes_agents(found):
        agent = MemberAgents(partial(made_for, found), family)
    _loaded.setdefault(module, {}).update(files)
    return Player(reference, agent, users_digest((first, _loaded[module]), source.__name__), first)


def seed_generators(seed: int) -> None:
    """Seed the generators that any code can draw from, so that a user's random agent repeats."""
    own = int(np.random.SeedSequence(seed, spawn_key=[1]).generate_state(1)[0])
    random.seed(own)
    np.random.seed(own)  # noqa: NPY002
    if torch := sys.modules.get("torch"):
        torch.manual_seed(own)


def users_digest(data: Any, module: str) -> str:
    """Of `data`, the user's loaded source files, and the code of the package that has `module`."""
    if not os.path.isfile(getattr(sys.modules.get(module), "__file__", None) or ""):
        return uuid.uuid4().hex  # code in a notebook has no file to watch, so nothing is reused
    package, paths = module.partition(".")[0], set()
    for name, loaded in list(sys.modules.items()):
        if is_users_module(name) or name.partition(".")[0] == package:
            paths.add(getattr(loaded, "__file__", None) or "")
    for folder in getattr(sys.modules[package], "__path__", ()):  # some may be imported only later
        paths.update(map(str, Path(folder).rglob("*.py")))
    sources = sorted(map(file_digest, paths))
    return hashlib.sha256(json.dumps([snapshot(data), sources]).encode()).hexdigest()


@contextmanager
def blame(reference: str, side: str = "agent", only_theirs: bool = False) -> Iterator[None]:
    """Report an error in the user's code as bad input, with the place where it arose.

    With `only_theirs`, an error that passed through no file of the user's is left as it is.
    """
    try:
        yield
    except Exception as error:
        frames = traceback.extract_tb(error.__traceback__)
        ours = (f"{os.sep}obm_gym{os.sep}", f"{os.sep}obm_baselines{os.sep}", "importlib")
        theirs = [frame for frame in frames[1:] if not any(o in frame.filename for o in ours)]
        own = [frame for frame in theirs if is_users_file(frame.filename)]
        if only_theirs and not own:
            raise
        theirs = own or theirs
        notes = "".join(f" ({note})" for note in getattr(error, "__notes__", ()))
        place = f" at {theirs[0].filename}, line {theirs[0].lineno}" if theirs else ""
        raise UsersCodeError(
            f"The {side} {reference!r} failed{place}: {type(error).__name__}: {error}{notes}"
        ) from error


@contextmanager
def files_read() -> Iterator[dict[str, str]]:
    """Collect a digest of each file of the user's that Python opens for reading in the block."""
    opened: set[str] = set()
    digests: dict[str, str] = {}
    _listen()
    _listeners.append(opened)
    try:
        yield digests
    finally:
        _listeners.pop()
    digests.update({path: file_digest(path) for path in sorted(opened) if is_users_file(path)})


def file_digest(path: str) -> str:
    if not os.path.isfile(path):
        return ""
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


_listeners: list[set[str]] = []


@cache
def _listen() -> None:
    def hook(event: str, arguments: tuple[Any, ...]) -> None:
        if _listeners and event == "open" and isinstance(arguments[0], str | os.PathLike):
            path = os.path.abspath(arguments[0])
            if arguments[2] & (os.O_WRONLY | os.O_RDWR) == 0:
                # Python opens a module's cached bytecode in place of its source.
                with suppress(ValueError):
                    path = source_from_cache(path)
                _listeners[-1].add(path)

    sys.addaudithook(hook)  # it cannot be removed, so it is added once
