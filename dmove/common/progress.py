"""Progress on stderr: a bar on a terminal, a line now and then elsewhere, and nothing for quick work."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import TracebackType
from typing import Any

QUIET_SECONDS = 1.0
LINE_SECONDS = 5.0
COMPILING = "Compiling the sampler for this computer. That can take a minute, and later runs will not need it."

_on_compiling: ContextVar[Callable[[], None]] = ContextVar("on_compiling", default=lambda: None)


@contextmanager
def on_compiling(tell: Callable[[], None]) -> Iterator[None]:
    """Call `tell` whenever this thread begins to compile."""
    token = _on_compiling.set(tell)
    try:
        yield
    finally:
        _on_compiling.reset(token)


def begin_compiling() -> None:
    """Report that this thread is about to compile, to whoever asked with `on_compiling`."""
    _on_compiling.get()()


class Progress:
    """A display of how much of some work is done. Use it as a context manager, which takes the bar away again."""

    def __init__(self) -> None:
        self._is_terminal = sys.stderr is not None and sys.stderr.isatty()
        self._next_display = time.monotonic() + (QUIET_SECONDS if self._is_terminal else 2 * QUIET_SECONDS)
        self._bar: Any = None
        self._last_line = ""
        self._has_compiled = False

    def __enter__(self) -> "Progress":
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: TracebackType | None) -> None:
        self._next_display = float("inf")
        if self._bar is not None:
            self._bar.stop()

    def compiling(self) -> None:
        """Say once why nothing moves."""
        if not self._has_compiled:
            self._has_compiled = True
            print(COMPILING, file=sys.stderr, flush=True)

    def update(self, activity: str, done: int, total: int) -> None:
        """Show that `done` of the `total` parts of an activity are finished."""
        if time.monotonic() < self._next_display:
            return
        if self._is_terminal:
            self._draw_bar(activity, done, total)
        else:
            self._print_line(f"{activity}: {done:,} of {total:,}")

    def _print_line(self, line: str) -> None:
        if line != self._last_line:
            self._last_line = line
            self._next_display = time.monotonic() + LINE_SECONDS
            print(line, file=sys.stderr, flush=True)

    def _draw_bar(self, activity: str, done: int, total: int) -> None:
        if self._bar is None:
            from rich import console, progress  # Quick work never needs it.

            self._bar = progress.Progress(
                progress.TextColumn("{task.description}", markup=False),
                progress.BarColumn(),
                progress.MofNCompleteColumn(),
                progress.TimeElapsedColumn(),
                console=console.Console(stderr=True),
                transient=True,
            )
            self._bar.add_task(activity)
            self._bar.start()
        self._bar.update(self._bar.task_ids[0], description=activity, completed=done, total=total)
