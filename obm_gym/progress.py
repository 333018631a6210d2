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
    """Within the block, long work calls `reporter(what, done, total)`. `total` may be None."""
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
