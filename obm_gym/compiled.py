"""Compiled kernels: cached between runs, spread over a pool of threads, and stopped by Ctrl-C."""

import hashlib
import inspect
import pickle
import threading
import warnings
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import suppress
from contextvars import ContextVar
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import numba
import numpy as np
from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.core.registry import CPUDispatcher

from obm_gym.progress import track

# Casts for kernels. An unsigned index spares numba its check for a negative one.
unsigned: Any = np.uint64
signed: Any = np.int64
COMPILING = not numba.config.DISABLE_JIT  # NUMBA_DISABLE_JIT=1 runs kernels as Python, to debug
CHECK_EVERY = 20_000_000  # inner steps of a kernel between checks for Ctrl-C: under 0.2 s

Item = TypeVar("Item")
Result = TypeVar("Result")


def kernel(function: Any = None, **options: Any) -> Any:
    """`numba.njit` that releases the GIL and caches on disk where it can.

    A kernel that Python calls must not return a NamedTuple: numba crashes if Ctrl-C came meanwhile.
    """
    if function is None:
        return partial(kernel, **options)
    if not COMPILING:  # compiled arithmetic wraps around and divides by zero without a word
        return np.errstate(all="ignore")(function)
    # numba watches only the kernel's own file, so the cache's name carries the others.
    if others := _source_files(function) - {inspect.getfile(function)}:
        digest = hashlib.sha256()
        for path in sorted(others):
            with suppress(OSError):
                digest.update(Path(path).read_bytes())
        function.__qualname__ += "_" + digest.hexdigest()[:10]
    compiled = numba.njit(**{"nogil": True, "error_model": "numpy", **options})(function)
    if str(function.__annotations__.get("return")).startswith("tuple"):
        compiled.__class__ = _ReturnsTuple
    try:
        compiled._cache = _Cache(function)
    except RuntimeError:  # no folder to cache in, as in a read-only install
        folder = Path(inspect.getfile(function)).with_name("__pycache__")
        _Cache.warn(folder, "no cache folder can be written")
    return compiled


# For kernels that allocate nothing. Counting references to their arrays would double their time.
helper = kernel(_nrt=False)


def _source_files(function: Any) -> set[str]:
    files = {inspect.getfile(function)}
    for name in function.__code__.co_names:
        callee = getattr(function.__globals__.get(name), "py_func", None)
        if callee is not None and callee is not function:
            files |= _source_files(callee)
    return files


class _ReturnsTuple(CPUDispatcher):
    """Undoes the `SystemError` that numba makes of Ctrl-C when it returns a tuple of arrays."""

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        try:
            return CPUDispatcher.__call__(self, *arguments, **options)
        except SystemError as error:
            cause: BaseException = error
            while isinstance(cause, SystemError) and cause.__cause__:
                cause = cause.__cause__
            raise cause from None


class _Cache(FunctionCache):
    """numba's cache of one kernel, except that a failed save is only a warning."""

    warned = False

    def __init__(self, function: Any) -> None:
        super().__init__(function)
        stamp = self._impl.locator.get_source_stamp()
        self._cache_file = _CacheFiles(self.cache_path, self._impl.filename_base, stamp)

    def save_overload(self, sig: Any, data: Any) -> None:
        try:
            super().save_overload(sig, data)
        except OSError as error:
            name = self._cache_file.name(self._index_key(sig, data.codegen))
            self.warn(Path(self.cache_path, name), error.strerror or str(error))

    @classmethod
    def warn(cls, path: Path, reason: str) -> None:
        if not cls.warned:
            cls.warned = True
            warnings.warn(
                f"Could not cache compiled code in {str(path)!r} ({reason}), so each run compiles "
                "it again. Make room there, or set NUMBA_CACHE_DIR to another folder.",
                stacklevel=2,
            )


class _CacheFiles(IndexDataCacheFile):
    """Keeps each signature together with its code, in one file that is replaced atomically.

    numba keeps an index of signatures apart from numbered files of code. Two processes that save
    at once can take the same number, and a reader can find the new index beside the old code. One
    file rules out both without a lock, which network file systems do not always honour.
    """

    def name(self, key: Any) -> str:
        digest = hashlib.sha256(repr(key[:2]).encode())  # the signature and the processor
        return self._data_name(int(digest.hexdigest()[:12], 16))

    def save(self, key: Any, data: Any) -> None:
        # Pickled twice, so that the code of another version is never unpickled.
        stamped = self._version, self._source_stamp, self._dump((key, data))
        self._save_data(self.name(key), stamped)

    def load(self, key: Any) -> Any:
        with suppress(Exception):  # a file that is missing or damaged is compiled again
            version, stamp, pair = self._load_data(self.name(key))
            if (version, stamp) == (self._version, self._source_stamp):
                stored_key, data = pickle.loads(pair)
                return data if stored_key == key else None
        return None


# One for each `thread_map` that this thread works for.
_stops: ContextVar[tuple[threading.Event, ...]] = ContextVar("stops", default=())


def check_interrupt() -> None:
    """Raise if the work in hand should stop. Long work calls this at least once a second.

    Python raises `KeyboardInterrupt` only in the main thread, and only while that runs Python
    code. So there the call itself lets Ctrl-C through. In a worker of `thread_map` it raises
    `CancelledError` once the results are no longer wanted. It takes about 0.1 microseconds.
    Kernels call `count_work` in its place.
    """
    for stop in _stops.get():
        if stop.is_set():
            raise CancelledError


@kernel(nogil=False)
def _check_from_kernel() -> None:
    with numba.objmode():
        check_interrupt()


@kernel
def count_work(work: int, more: int) -> int:
    """`check_interrupt` for a kernel, whose outer loop does `work = count_work(work, steps)`.

    It checks once in `CHECK_EVERY` steps, since that takes the GIL. numba never frees the arrays of
    a kernel that raises, so a kernel with large tables is better called on a chunk at a time.
    """
    if work + more < CHECK_EVERY:
        return work + more
    _check_from_kernel()
    return 0


def thread_count() -> int:
    """NUMBA_NUM_THREADS, which defaults to the cores and which joblib lowers in its workers."""
    return int(numba.config.NUMBA_NUM_THREADS)


def thread_map(
    function: Callable[[Item], Result], items: Iterable[Item], what: str = "", threaded: bool = True
) -> Iterator[Result]:
    """`map`, in order, on a pool of its own: `parallel=True` aborts under threads and forks.

    After Ctrl-C or an error, no more items start, and those under way end at their next
    `check_interrupt`. Loop over the result directly: a traceback would keep a variable that holds
    it alive, and the workers with it. For that reason, report progress by `what`, not by `track`.
    """
    items, stop = list(items), threading.Event()
    stops = (*_stops.get(), stop)
    numbers = track(range(len(items)), what) if what else range(len(items))
    if len(items) < 2 or thread_count() < 2 or not threaded:
        for k in numbers:
            check_interrupt()
            yield function(items[k])
        return

    def work(item: Item) -> Result:
        _stops.set(stops)
        check_interrupt()
        return function(item)

    pool = ThreadPoolExecutor(thread_count())
    try:
        pending = [pool.submit(work, item) for item in items][::-1]
        for _ in numbers:
            yield pending.pop().result()
    finally:
        stop.set()
        pool.shutdown(cancel_futures=True)


def spans(total: int, size: int) -> list[range]:
    """Cut range(total) into runs of `size`."""
    return [range(start, min(start + size, total)) for start in range(0, total, size)]
