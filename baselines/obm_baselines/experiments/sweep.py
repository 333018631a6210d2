"""Many independent runs: over cores or a cluster, with each finished one stored."""

import hashlib
import json
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache, partial
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

import obm_baselines
import obm_gym
from obm_baselines.experiments.players import file_digest
from obm_baselines.experiments.settings import Running
from obm_baselines.extras import require
from obm_gym.errors import whole_number
from obm_gym.progress import track
from obm_gym.storage import check_output, read_archive, stamp, write_archive

FORMAT_VERSION = 1
WORTH_PROCESSES = 20  # estimated core-seconds; less is done before workers could start


@dataclass(frozen=True, eq=False)
class Outcome:
    """What a cell found: JSON values, and arrays such as each episode's reward.

    `values["files"]` may map paths to digests. The stored outcome then holds while those do.
    """

    values: dict[str, Any]
    arrays: dict[str, np.ndarray] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Cell:
    """One run. `identity` must hold everything but our own code that its outcome depends on."""

    run: Callable[[], Outcome]
    identity: Mapping[str, Any]
    cost: float = 0.0  # estimated core-seconds
    local: bool = False  # users' code and models stay in this process

    def __call__(self, index: int, code: str = "") -> tuple[int, Outcome]:
        # Each cell asks, since a worker may join a cluster at any time.
        if code and code != code_digest():
            raise ValueError(
                "A worker has other versions of obm-gym, NumPy, SciPy, numba or HiGHS, so its "
                "results could differ. Install the same ones there."
            )
        return index, self.run()


@dataclass(frozen=True)
class Runner(Running):
    """Runs cells: here if the work is short, or else in worker processes or on a cluster."""

    def __post_init__(self) -> None:
        if self.jobs is not None:
            whole_number("jobs", self.jobs, 1)
        if self.scheduler:
            require("cluster", "distributed")
        if self.store is not None:
            try:
                Path(self.store).mkdir(parents=True, exist_ok=True)
            except OSError as error:
                raise ValueError(
                    f"Cannot keep cells in {str(self.store)!r}: {error.strerror}. Name a folder."
                ) from None
            check_output(Path(self.store) / "probe")

    def run(self, cells: Sequence[Cell], what: str = "runs") -> list[Outcome]:
        """The outcome of each cell, in order."""
        done = {k: found for k, cell in enumerate(cells) if (found := self._stored(cell))}
        # The longest first, so that no worker is left alone with one at the end.
        pending = sorted(set(range(len(cells))) - set(done), key=lambda k: (-cells[k].cost, k))
        finishing = self._finish({k: cells[k] for k in pending})
        for _ in track(pending, what):
            index, outcome = next(finishing)
            # A refusal may be for want of memory, and then it need not hold on the next run.
            if self.store is not None and "refused" not in outcome.values:
                header = stamp("cell", FORMAT_VERSION, {"values": outcome.values})
                write_archive(self._path(cells[index]), header, outcome.arrays)
            done[index] = outcome
        next(finishing, None)  # lets the workers go
        return [done[k] for k in range(len(cells))]

    def _finish(self, cells: dict[int, Cell]) -> Iterator[tuple[int, Outcome]]:
        remote = {k: cell for k, cell in cells.items() if not cell.local}
        short = self.jobs is None and sum(cell.cost for cell in remote.values()) < WORTH_PROCESSES
        if not self.scheduler and (short or self.jobs == 1 or len(remote) < 2):
            remote = {}
        yield from (cell(k) for k, cell in cells.items() if k not in remote)
        if remote:
            yield from self._on_cluster(remote) if self.scheduler else self._on_cores(remote)

    def _on_cores(self, cells: dict[int, Cell]) -> Iterator[tuple[int, Outcome]]:
        from joblib import Parallel, delayed

        pool = Parallel(self.jobs or -1, batch_size=1, return_as="generator_unordered")
        yield from pool(delayed(cell.__call__)(k, code_digest()) for k, cell in cells.items())

    def _on_cluster(self, cells: dict[int, Cell]) -> Iterator[tuple[int, Outcome]]:
        """The cells wait for workers, so an adaptive cluster that has none yet starts some."""
        from distributed import Client, as_completed

        try:
            client = Client(self.scheduler, timeout=10, set_as_default=False)
        except OSError:
            raise ValueError(
                f"No Dask scheduler answers at {self.scheduler!r}. Check the address."
            ) from None
        with client:
            submit = partial(client.submit, pure=False)
            futures = [submit(cell, k, code_digest()) for k, cell in cells.items()]
            for future in as_completed(futures, loop=client.loop):
                yield future.result()

    def _path(self, cell: Cell) -> Path:
        text = json.dumps([code_digest(), cell.identity], sort_keys=True)
        return Path(self.store or "") / f"{hashlib.sha256(text.encode()).hexdigest()}.cell"

    def _stored(self, cell: Cell) -> Outcome | None:
        if self.store is None or not (path := self._path(cell)).is_file():
            return None
        try:
            header, arrays = read_archive(path, "cell", FORMAT_VERSION)
            files = header["values"].get("files", {})
            fresh = all(file_digest(name) == digest for name, digest in files.items())
            return Outcome(header["values"], arrays) if fresh else None
        except (ValueError, KeyError):
            return None  # damaged on disk, so it is run again


@cache
def library_versions() -> dict[str, str]:
    """The versions of what can change a result, such as which dual an LP returns."""
    return {name: version(name) for name in ("numpy", "scipy", "highspy", "numba")}


@cache
def code_digest() -> str:
    """Of our source itself, since it may change while the version number does not."""
    digest = hashlib.sha256(json.dumps(library_versions()).encode())
    for package in (obm_gym, obm_baselines):
        for path in sorted(Path(package.__path__[0]).rglob("*"), key=Path.as_posix):
            if path.suffix in (".py", ".model"):  # the code, and the shipped network
                digest.update(path.read_bytes().replace(b"\r\n", b"\n"))
    return digest.hexdigest()
