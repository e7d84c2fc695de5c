"""A task that waits for an object store gives its worker's thread to the next task."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

from distributed import secede

MOST_WAITING = 16  # In one process. While the store is away, no more results than this pile up.
_places = threading.Semaphore(MOST_WAITING)


@contextmanager
def waiting() -> Iterator[None]:
    """A task that has more to compute afterwards must `rejoin`."""
    with _places:
        secede()
        yield
