"""Progress on stderr: a bar on a terminal, a line now and then elsewhere, and nothing for quick work."""

import sys
import time
from types import TracebackType
from typing import Any

QUIET_SECONDS = 1.0
LINE_SECONDS = 5.0


class Progress:
    def __init__(self) -> None:
        self._terminal = sys.stderr is not None and sys.stderr.isatty()
        self._due = time.monotonic() + (QUIET_SECONDS if self._terminal else 2 * QUIET_SECONDS)
        self._bar: Any = None

    def __enter__(self) -> "Progress":
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: TracebackType | None) -> None:
        self._due = float("inf")
        if self._bar is not None:
            self._bar.stop()

    def update(self, activity: str, done: int, total: int) -> None:
        if time.monotonic() < self._due:
            return
        if not self._terminal:
            self._due = time.monotonic() + LINE_SECONDS
            print(f"{activity}: {done:,} of {total:,}", file=sys.stderr, flush=True)
            return
        if self._bar is None:
            from rich import console, progress

            columns = progress.TextColumn("{task.description}", markup=False), progress.BarColumn()
            self._bar = progress.Progress(
                *columns,
                progress.MofNCompleteColumn(),
                progress.TimeElapsedColumn(),
                console=console.Console(stderr=True),
                transient=True,
            )
            self._bar.add_task(activity)
            self._bar.start()
        self._bar.update(self._bar.task_ids[0], description=activity, completed=done, total=total)
