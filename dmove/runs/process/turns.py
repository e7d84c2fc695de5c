"""Brief tasks take turns within a process.

A small animal's fit is thousands of short NumPy calls. Threads that run such fits side by side hand Python's lock back
and forth at every call, and together are slower than one. A task that lasts spends its time in long calls or in
waiting for a store, so its turn lapses and the next starts beside it.
"""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

TURN_SECONDS = 0.02


class Turns:
    def __init__(self) -> None:
        self._changed = threading.Condition()
        self._lapses = 0.0

    @contextmanager
    def taken(self) -> Iterator[None]:
        with self._changed:
            while (left := self._lapses - time.monotonic()) > 0:
                self._changed.wait(left)
            self._lapses = own = time.monotonic() + TURN_SECONDS
        try:
            yield
        finally:
            with self._changed:
                if self._lapses == own:
                    self._lapses = 0.0
                    self._changed.notify()
