"""Retry a request that fails for a reason that may pass."""

import functools
import math
import time
from collections.abc import Callable
from typing import ParamSpec, TypeVar

from .faults import is_transient

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

FIRST_PAUSE_SECONDS = 0.1
MAX_PAUSE_SECONDS = 5.0
# A mistyped host looks like a transient fault, and should not cost minutes.
MAX_FIRST_CONTACT_SECONDS = 15.0
IN_USE_PAUSES = (0.001, 0.005, 0.02, 0.05, 0.1, 0.2, 0.5, 1.0)  # In seconds.


class Backoff:
    """The pauses between the tries of one request. Each is twice the one before, up to `MAX_PAUSE_SECONDS`.

    The tries go on for `max_seconds`, or for as long as Dask's setting `dmove.store-patience` says if that is less.
    """

    def __init__(self, max_seconds: float = math.inf) -> None:
        self._start = time.monotonic()
        self._max_seconds = max_seconds
        self._next_pause = FIRST_PAUSE_SECONDS

    def pause_after(self, error: Exception) -> float:
        """Return the seconds to wait before the next try. Raise the error if it is permanent, or if time is up."""
        if not is_transient(error):
            raise error
        import dask  # It is slow to import, and few commands come this far.

        patience = dask.utils.parse_timedelta(dask.config.get("dmove.store-patience", "5m"))
        pause = self._next_pause
        elapsed = time.monotonic() - self._start
        if elapsed + pause > min(self._max_seconds, patience):
            raise error
        self._next_pause = min(2 * pause, MAX_PAUSE_SECONDS)
        return pause


def retry(operation: Callable[Arguments, Result], max_seconds: float = math.inf) -> Callable[Arguments, Result]:
    """Return a function that repeats an operation on a store through transient errors."""

    @functools.wraps(operation)
    def retrying(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        backoff = Backoff(max_seconds)
        while True:
            try:
                return operation(*args, **kwargs)
            except Exception as error:
                time.sleep(backoff.pause_after(error))

    return retrying


def retry_while_in_use(operation: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Return a function that repeats an operation on a local file while permission is refused.

    Windows refuses it while a reader or a virus scanner has the file open.
    """

    def retrying(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        for pause in IN_USE_PAUSES:
            try:
                return operation(*args, **kwargs)
            except PermissionError:
                time.sleep(pause)
        return operation(*args, **kwargs)

    return retrying
