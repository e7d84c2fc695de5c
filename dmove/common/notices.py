"""What dmove tells its user along the way. Notes go to the `dmove` logger, and warnings to `warnings`."""

import logging
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from .errors import DmoveWarning

_note_sink: ContextVar[Callable[[str], None]] = ContextVar("note_sink", default=logging.getLogger("dmove").info)
_collected: ContextVar[list[str] | None] = ContextVar("collected", default=None)
_silent: ContextVar[bool] = ContextVar("silent", default=False)


def note(message: str) -> None:
    _note_sink.get()(message)


@contextmanager
def notes_sent_to(sink: Callable[[str], None]) -> Iterator[None]:
    token = _note_sink.set(sink)
    try:
        yield
    finally:
        _note_sink.reset(token)


@contextmanager
def silenced() -> Iterator[None]:
    """For doing again what has been reported once."""
    token = _silent.set(True)
    try:
        with notes_sent_to(lambda message: None):
            yield
    finally:
        _silent.reset(token)


def warn(message: str) -> None:
    if _silent.get():
        return
    if (collected := _collected.get()) is not None:
        collected.append(message)
    warnings.warn(message, DmoveWarning, stacklevel=2)


@contextmanager
def collecting_warnings() -> Iterator[list[str]]:
    """Also gather warnings into a list, to be stored with what they are about."""
    collected: list[str] = []
    token = _collected.set(collected)
    try:
        yield collected
    finally:
        _collected.reset(token)
