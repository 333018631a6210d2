"""Progress of long work. Silent unless the caller installs a reporter."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sized
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

Item = TypeVar("Item")
Reporter = Callable[[str, int, int | None], None]

_reporter: ContextVar[Reporter | None] = ContextVar("reporter", default=None)


@contextmanager
def report_progress(reporter: Reporter | None) -> Iterator[None]:
    """Hear how long work is going: `with obm_gym.report_progress(print): ...`.

    Args:
        reporter: Called as `reporter(what, done, total)`, where `total` may be None. None silences
            an outer reporter.

    Returns:
        A context manager.
    """
    token = _reporter.set(reporter)
    try:
        yield
    finally:
        _reporter.reset(token)


def track(items: Iterable[Item], what: str, total: int | None = None) -> Iterator[Item]:
    """Yield `items`, telling the reporter how many are done."""
    reporter = _reporter.get()
    if total is None and isinstance(items, Sized):
        total = len(items)
    for done, item in enumerate(items):
        if reporter:
            reporter(what, done, total)
        yield item
