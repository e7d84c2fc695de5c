"""Set up a process for numerical work: one BLAS thread for each task, and an allocator that reuses freed memory.

More BLAS threads would multiply with the worker's threads, and would change the last digits of the draws.
"""

import ctypes
import functools
import os
import platform
import sys
import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack, contextmanager

from threadpoolctl import ThreadpoolController

# Two parameters of `mallopt`, from malloc.h.
M_TRIM_THRESHOLD = -1
M_MMAP_THRESHOLD = -3
MAX_REUSED_BYTES = 32 << 20


def computing() -> AbstractContextManager[None]:
    """Return a context for numerical work, within which BLAS uses one thread. Contexts may nest and overlap."""
    _reuse_freed_memory()
    return _blas_limit.applied()


@functools.cache
def _reuse_freed_memory() -> None:
    """Have glibc reuse freed memory.

    Dask starts its workers with a setting under which every temporary array over 128 kB is mapped and faulted in anew,
    and a fit then takes four times as long. The limits here are those that glibc reaches by itself without it.
    """
    if platform.system() != "Linux":
        return
    libc = ctypes.CDLL(None)
    if hasattr(libc, "gnu_get_libc_version"):
        libc.mallopt(M_MMAP_THRESHOLD, MAX_REUSED_BYTES)
        libc.mallopt(M_TRIM_THRESHOLD, 2 * MAX_REUSED_BYTES)


@functools.cache
def _blas_controller(with_scipy: bool) -> ThreadpoolController:
    """Return a controller of the BLAS libraries that are loaded.

    A controller knows only the libraries that were loaded before it was made. SciPy brings a BLAS of its own, so one
    controller is cached for before SciPy is imported and one for after.
    """
    return ThreadpoolController()


class _BlasLimit:
    """The limit of one BLAS thread. It is the whole process's, so the first task in sets it and the last lifts it."""

    def __init__(self) -> None:
        self._reset()
        if hasattr(os, "register_at_fork"):  # A forked child has none of our threads.
            os.register_at_fork(after_in_child=self._reset)

    def _reset(self) -> None:
        self._lock = threading.Lock()
        self._task_count = 0
        self._limits = ExitStack()
        self._applied_controllers: set[bool] = set()  # Each is named by its `with_scipy`.
        # threadpoolctl silently ignores every thread but the one that set a limit, so one thread does it for all.
        self._setter = ThreadPoolExecutor(1, "dmove blas")

    @contextmanager
    def applied(self) -> Iterator[None]:
        """Keep the limit in force until the block ends."""
        with self._lock:
            with_scipy = "scipy.linalg.lapack" in sys.modules
            if with_scipy not in self._applied_controllers:
                self._setter.submit(self._set, _blas_controller(with_scipy)).result()
                self._applied_controllers.add(with_scipy)
            self._task_count += 1
        try:
            yield
        finally:
            with self._lock:
                self._task_count -= 1
                if self._task_count == 0:
                    self._applied_controllers.clear()
                    self._setter.submit(self._limits.close).result()

    def _set(self, controller: ThreadpoolController) -> None:
        self._limits.enter_context(controller.limit(limits=1, user_api="blas"))


_blas_limit = _BlasLimit()
