"""The state of the process in which tasks compute.

They get one BLAS thread each. More would multiply with the worker's threads, and change the draws' last digits.
"""

import functools
import os
import sys
import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack, contextmanager

from threadpoolctl import ThreadpoolController

from .allocator import reuse_freed_memory


@functools.cache
def _controller(with_scipy: bool) -> ThreadpoolController:
    """A controller knows only the libraries that were loaded before it was made.

    SciPy brings a BLAS of its own, so there is one for before SciPy is imported and one for after.
    """
    return ThreadpoolController()


class _BlasLimit:
    """The limit is the whole process's, so the first task in sets it and the last one out lifts it."""

    def __init__(self) -> None:
        self._reset()
        if hasattr(os, "register_at_fork"):  # A forked child has none of our threads.
            os.register_at_fork(after_in_child=self._reset)

    def _reset(self) -> None:
        self._lock, self._tasks = threading.Lock(), 0
        self._limits, self._limited = ExitStack(), set[bool]()
        # threadpoolctl silently ignores every thread but the one that set a limit, so one thread does it for all.
        self._setter = ThreadPoolExecutor(1, "dmove blas")

    @contextmanager
    def __call__(self) -> Iterator[None]:
        with self._lock:
            if (with_scipy := "scipy.linalg.lapack" in sys.modules) not in self._limited:
                self._setter.submit(self._set, _controller(with_scipy)).result()
                self._limited.add(with_scipy)
            self._tasks += 1
        try:
            yield
        finally:
            with self._lock:
                self._tasks -= 1
                if not self._tasks:
                    self._limited.clear()
                    self._setter.submit(self._limits.close).result()

    def _set(self, controller: ThreadpoolController) -> None:
        self._limits.enter_context(controller.limit(limits=1, user_api="blas"))


_one_blas_thread = _BlasLimit()


def computing() -> AbstractContextManager[None]:
    reuse_freed_memory()
    return _one_blas_thread()
