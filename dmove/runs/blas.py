"""One BLAS thread per task. More would multiply with the worker's threads, and change the draws' last digits."""

import functools
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
_limits: dict[bool, Any] = {}
_tasks = 0


@functools.cache
def _controller(with_scipy: bool) -> ThreadpoolController:
    """It finds only what is loaded, and SciPy brings a BLAS of its own."""
    return ThreadpoolController()


@contextmanager
def single_threaded() -> Iterator[None]:
    """The limit is the whole process's, so the first task in sets it and the last one out lifts it."""
    global _tasks
    with _lock:
        if (with_scipy := "scipy.linalg.lapack" in sys.modules) not in _limits:
            _limits[with_scipy] = _controller(with_scipy).limit(limits=1, user_api="blas")
        _tasks += 1
    try:
        yield
    finally:
        with _lock:
            _tasks -= 1
            while _limits and not _tasks:
                _limits.popitem()[1].restore_original_limits()
