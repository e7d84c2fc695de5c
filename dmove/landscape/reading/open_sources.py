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
_latest_by_kind: dict[str, tuple[Hashable, Any]] = {}
_locks_by_kind: dict[str, threading.Lock] = {}


@contextmanager
def sharing(key: str, source: object) -> Iterator[None]:
    """Let all threads of this process use a source that the client has open, until the block ends."""
    _shared_by_client[key] = source
    try:
        yield
    finally:
        _shared_by_client.pop(key, None)  # A landscape and its baseline may share one grid.


def shared_by_client(key: str) -> Any:
    """Return what the client shares under `key`, or None if it shares nothing or is another process."""
    return _shared_by_client.get(key)


def opened_once(kind: str, key: Hashable, open_source: Callable[[], Source]) -> Source:
    """Return the source that `open_source` opens, calling it only if the last one of its kind had another key.

    A worker keeps one source of each kind, so its open files and their memory do not grow from run to run.
    """
    with _locks_by_kind.setdefault(kind, threading.Lock()):
        if kind not in _latest_by_kind or _latest_by_kind[kind][0] != key:
            _latest_by_kind.pop(kind, None)  # Its files are closed before the others are opened.
            _latest_by_kind[kind] = (key, open_source())
        return _latest_by_kind[kind][1]
