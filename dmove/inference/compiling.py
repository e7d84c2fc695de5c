"""How inner loops are compiled. Numba's cache misses changes in other files, so clear it after editing this one."""

from collections.abc import Callable
from typing import Any, TypeVar

import numba
from numba.core import event

from dmove.common.progress import begin_compiling

Function = TypeVar("Function", bound=Callable[..., Any])
# Nothing here allocates, and counting references to every array in every call would take most of the time.
OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": False}


class _Watcher(event.Listener):
    """Numba tells it of each function that it has not found in its cache."""

    def on_start(self, happening: Any) -> None:
        if happening.data["dispatcher"].py_func in _entry_points:
            begin_compiling()

    def on_end(self, happening: Any) -> None:
        pass


_entry_points: set[Callable[..., Any]] = set()
event.register("numba:compile", _Watcher())


def entry_point(function: Function) -> Function:
    """Compile a function that Python calls. Numba caches it on disk, together with all the functions that it calls."""
    _entry_points.add(function)
    try:
        return numba.njit(cache=True, **OPTIONS)(function)
    except RuntimeError:  # No folder to cache in.
        return numba.njit(**OPTIONS)(function)


def compiled(function: Function, **options: bool) -> Function:
    """Compile a function that only other compiled functions call.

    Its Python wrapper is left out, since that is slow to compile, so calling it from Python can crash the interpreter.
    """
    return numba.njit(no_cpython_wrapper=True, **options, **OPTIONS)(function)


def in_place(function: Function) -> Function:
    """Like `compiled`, and written out in each caller. A call copies every array of the tuples that it is given."""
    return compiled(function, forceinline=True)


def vectorised(function: Function) -> Function:
    """Like `in_place`, and lets the compiler reorder sums for SIMD. The function must never meet NaN or infinity."""
    return compiled(function, forceinline=True, fastmath=True)


def inlined(function: Function) -> Function:
    """Like `compiled`, for a function that returns a slice of an array."""
    return numba.njit(inline="always", **OPTIONS)(function)
