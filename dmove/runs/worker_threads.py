"""How the tasks on one Dask worker share its threads."""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

from distributed import get_worker, secede

# A Dask resource of the embedded cluster's workers. The run has that whole cluster to itself, so stage two may use all
# of its cores, even from a worker process that has one thread.
CORES_RESOURCE = "dmove-cores"
TURN_SECONDS = 0.02
MAX_WAITING_TASKS = 16  # In one process. While the store is away, no more results than this pile up.

_waiting_places = threading.Semaphore(MAX_WAITING_TASKS)


def free_threads() -> int:
    """Return how many threads the calling task may use: its own, and its worker's cores that no other task is using."""
    state = get_worker().state
    cores = int(state.total_resources.get(CORES_RESOURCE, state.nthreads))
    return max(1, 1 + cores - state.executing_count)


@contextmanager
def waiting_for_store() -> Iterator[None]:
    """Give the worker's thread to the next task while this one waits for an object store.

    A task that has more to compute afterwards must call `distributed.rejoin`.
    """
    with _waiting_places:
        secede()
        yield


class Turns:
    """A lock that lapses, by which brief tasks take turns within a process.

    A small animal's fit is thousands of short NumPy calls. Threads that run such fits side by side hand Python's lock
    back and forth at every call, and together are slower than one. A task that lasts spends its time in long calls or
    in waiting for a store, so its turn lapses and the next starts beside it.
    """

    def __init__(self) -> None:
        self._changed = threading.Condition()
        self._deadline = 0.0  # When the present turn lapses.

    @contextmanager
    def taken(self) -> Iterator[None]:
        """Wait until the present turn has ended or lapsed, and take the next."""
        with self._changed:
            while (seconds_left := self._deadline - time.monotonic()) > 0:
                self._changed.wait(seconds_left)
            deadline = time.monotonic() + TURN_SECONDS
            self._deadline = deadline
        try:
            yield
        finally:
            with self._changed:
                if self._deadline == deadline:
                    self._deadline = 0.0
                    self._changed.notify()
