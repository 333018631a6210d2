"""Compiled kernels: cached between runs, and spread over a pool of threads."""

from __future__ import annotations

import hashlib
import inspect
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import numba
import numpy as np

# Casts for kernels. An unsigned index spares numba its check for a negative one.
unsigned: Any = np.uint64
signed: Any = np.int64
COMPILING = not numba.config.DISABLE_JIT  # NUMBA_DISABLE_JIT=1 runs kernels as Python, to debug

Item = TypeVar("Item")
Result = TypeVar("Result")


def kernel(function: Any = None, **options: Any) -> Any:
    """`numba.njit` that releases the GIL and caches on disk where it can."""
    if function is None:
        return partial(kernel, **options)
    if not COMPILING:  # compiled arithmetic wraps around and divides by zero without a word
        return np.errstate(all="ignore")(function)
    compile_it = partial(numba.njit, nogil=True, error_model="numpy", **options)
    # numba watches only the kernel's own file, so the cache's name carries the others.
    if others := _source_files(function) - {inspect.getfile(function)}:
        digest = hashlib.sha256()
        for path in sorted(others):
            with suppress(OSError):
                digest.update(Path(path).read_bytes())
        function.__qualname__ += "_" + digest.hexdigest()[:10]
    try:
        return compile_it(cache=True)(function)
    except RuntimeError:  # no folder to cache in, as in a read-only install
        return compile_it()(function)


# For kernels that allocate nothing. Counting references to their arrays would double their time.
helper = kernel(_nrt=False)


def _source_files(function: Any) -> set[str]:
    files = {inspect.getfile(function)}
    for name in function.__code__.co_names:
        callee = getattr(function.__globals__.get(name), "py_func", None)
        if callee is not None and callee is not function:
            files |= _source_files(callee)
    return files


def thread_count() -> int:
    """NUMBA_NUM_THREADS, which defaults to the cores and which joblib lowers in its workers."""
    return int(numba.config.NUMBA_NUM_THREADS)


def thread_map(function: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
    """`map`, in order, on a pool of its own: `parallel=True` aborts under threads and forks."""
    items = list(items)
    if len(items) < 2 or thread_count() < 2:
        yield from map(function, items)
        return
    pool = ThreadPoolExecutor(thread_count())
    try:
        pending = [pool.submit(function, item) for item in items][::-1]
        while pending:
            yield pending.pop().result()
    finally:
        pool.shutdown(cancel_futures=True)


def spans(total: int, size: int) -> list[range]:
    """Cut range(total) into runs of `size`."""
    return [range(start, min(start + size, total)) for start in range(0, total, size)]
