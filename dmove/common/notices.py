"""What dmove tells its user: notes, warnings, failed checks and errors.

Each is a `Notice`, with a code that stays the same when its wording changes. From Python, notes go to the `dmove`
logger and warnings to the `warnings` module. The command prints both.
"""

import logging
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace
from enum import StrEnum

from . import option_names


class Severity(StrEnum):
    """What a notice means for the results, from the mildest to the gravest."""

    NOTE = "note"  # It says what dmove did.
    MINOR = "minor"  # It deserves a look, but does not make the estimates wrong.
    LIMITING = "limiting"  # It limits what can be quoted.
    SERIOUS = "serious"  # It may make the estimates wrong.
    PROBLEM = "problem"  # A check of the computation failed, so the numbers must not be used.
    ERROR = "error"  # There is no result.


@dataclass(frozen=True)
class Notice:
    """One message to the user.

    Attributes:
        code: The name of this kind of message, such as "few-fixes".
        severity: What it means for the results.
        template: The message, with options written as flags. A flag that has a value stands with it between
            backticks, as in `--domain raster`, so that both can be respelt for Python.
    """

    code: str
    severity: Severity
    template: str

    def __str__(self) -> str:
        """Return the message for a Python user, which names arguments."""
        return option_names.for_python(self.template)

    @property
    def for_command(self) -> str:
        """The message for a user of the command, which names flags."""
        return option_names.for_command(self.template)

    @property
    def options(self) -> list[str]:
        """The flags that the message points to."""
        return option_names.flags_in(self.template)

    def about(self, subject: str) -> "Notice":
        """Return a copy in which `subject`, such as a list of animals, takes the place of the template's {}."""
        return replace(self, template=self.template.replace("{}", subject))


class DmoveWarning(UserWarning):
    """Something to know before trusting a result. Its `notice` has the code and the severity."""

    def __init__(self, message: Notice | str = "") -> None:
        super().__init__(message)
        if isinstance(message, str):
            message = Notice("other", Severity.SERIOUS, message)
        self.notice = message


def _log(notice: Notice) -> None:
    logging.getLogger("dmove").info("%s", notice, extra={"notice": notice})


_note_sink: ContextVar[Callable[[Notice], None]] = ContextVar("note_sink", default=_log)
_collected: ContextVar[list[Notice] | None] = ContextVar("collected", default=None)
_is_silent: ContextVar[bool] = ContextVar("is_silent", default=False)


def note(template: str, *, code: str) -> None:
    """Tell the user what dmove did."""
    announce(Notice(code, Severity.NOTE, template))


def warn(template: str, *, code: str, severity: Severity = Severity.SERIOUS) -> None:
    """Warn the user. Unless a milder `severity` is given, the report says that the estimates may be wrong."""
    announce(Notice(code, severity, template))


def announce(notice: Notice) -> None:
    """Pass a notice on to the user, as a note or as a warning according to its severity."""
    if _is_silent.get():
        return
    if notice.severity is Severity.NOTE:
        _note_sink.get()(notice)
        return
    collected = _collected.get()
    if collected is not None:
        collected.append(notice)
    warnings.warn(DmoveWarning(notice), stacklevel=3)


@contextmanager
def notes_sent_to(sink: Callable[[Notice], None]) -> Iterator[None]:
    """Send notes to `sink` in place of the logger."""
    token = _note_sink.set(sink)
    try:
        yield
    finally:
        _note_sink.reset(token)


@contextmanager
def silenced() -> Iterator[None]:
    """Drop all notes and warnings, while work that has been reported once is done again."""
    token = _is_silent.set(True)
    try:
        yield
    finally:
        _is_silent.reset(token)


@contextmanager
def collecting_warnings() -> Iterator[list[Notice]]:
    """Gather the warnings in a list as well, so that they can be stored with what they are about."""
    collected: list[Notice] = []
    token = _collected.set(collected)
    try:
        yield collected
    finally:
        _collected.reset(token)
