"""Threads that stage two may borrow for pieces of work that are independent. No result depends on their number."""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")

MOST_THREADS = 8  # More would only wait for Python's lock.

_lent: ContextVar[ThreadPoolExecutor | None] = ContextVar("lent", default=None)


@contextmanager
def lending(threads: int) -> Iterator[None]:
    with ThreadPoolExecutor(min(threads, MOST_THREADS), "dmove stage two") as executor:
        before = _lent.set(executor if threads > 1 else None)
        try:
            yield
        finally:
            _lent.reset(before)


def side_by_side(function: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
    """Like `map`. It pays where each call spends a good part of a millisecond without Python's lock."""
    executor = _lent.get()
    return map(function, items) if executor is None else executor.map(function, items)
