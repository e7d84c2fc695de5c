"""The grids and files that this process has open, so that tasks need not open them again.

A task is pickled even when its worker is a thread of the client, so it cannot carry an open file. It carries a key
instead. On the client's threads the key finds what the client has open, which may be arrays in memory. Any other worker
opens the source for its first task, and keeps it for the next.
"""

import threading
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

Source = TypeVar("Source")

_shared_by_client: dict[str, Any] = {}
_opened_by_kind: dict[str, dict[Hashable, Any]] = {}  # Of each kind, the oldest is first.
_locks_by_kind: dict[str, threading.Lock] = {}


@contextmanager
def sharing(key: str, source: object) -> Iterator[None]:
    """Let all threads of this process use a source that the client has open, until the block ends."""
    _shared_by_client[key] = source
    try:
        yield
    finally:
        _shared_by_client.pop(key, None)  # A landscape and its baseline may have the same key.


def shared_by_client(key: str) -> Any:
    """Return what the client shares under `key`, or None if it shares nothing or is another process."""
    return _shared_by_client.get(key)


def opened_once(kind: str, key: Hashable, open_source: Callable[[], Source], max_open: int = 1) -> Source:
    """Return the source that `open_source` opens, calling it only if none of its kind is open under this key.

    A worker keeps only the latest `max_open` of each kind, so its open files and memory do not grow from run to run.
    """
    with _locks_by_kind.setdefault(kind, threading.Lock()):
        sources = _opened_by_kind.setdefault(kind, {})
        if key not in sources:
            if len(sources) >= max_open:
                del sources[next(iter(sources))]  # Its files are closed before the others are opened.
            sources[key] = open_source()
        return sources[key]


def release_opened() -> None:
    """Let go of all that `opened_once` keeps in this process, and so of its files and cached chunks.

    The client calls this when its work ends, since its own threads may have been the workers. Work that is still under
    way opens its sources again.
    """
    _opened_by_kind.clear()
