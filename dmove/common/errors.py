"""What dmove raises, and helpers for wording it."""

import difflib
import re
import shlex
import sys
from collections.abc import Collection, Iterable

from .notices import Notice, Severity


class DmoveError(Exception):
    """An error whose message is a `Notice`, so that it has a code and is worded for whoever reads it."""

    def __init__(self, *args: object, code: str = "other") -> None:
        super().__init__(*args)
        self.notice = Notice(code, Severity.ERROR, super().__str__())

    def __str__(self) -> str:
        return str(self.notice)


class InputError(DmoveError, ValueError):
    """The input is bad. The message gives the cause and the remedy."""


class RunError(DmoveError, RuntimeError):
    """A run could not finish, for a reason other than its input."""


def template_of(error: BaseException) -> str:
    """Return an error's message before it is worded for a reader, to be stored or quoted in another message."""
    return error.notice.template if isinstance(error, DmoveError) else str(error)


def listing(items: Iterable[object], most: int = 8) -> str:
    """Join items for a message, cutting a long list short."""
    names = [str(item) for item in items]
    shown = ", ".join(names[:most])
    return shown if len(names) <= most else f"{shown} and {len(names) - most} more"


def choices_hint(wrong: str, valid: Iterable[str]) -> str:
    """Return the end of a message about an unknown name: the nearest of the valid names, and a list of them."""
    by_lower_case = {name.lower(): name for name in valid}
    close = difflib.get_close_matches(wrong.lower(), by_lower_case, n=1)
    guess = f"Did you mean {by_lower_case[close[0]]!r}? " if close else ""
    return f"{guess}Choose from: {listing(by_lower_case.values(), 30)}."


def require_known(excluded: Iterable[str], animals: Collection[str]) -> None:
    """Refuse to exclude an animal that is not among `animals`."""
    for animal in excluded:
        if animal not in animals:
            raise InputError(
                f"--exclude names the unknown animal {animal!r}. {choices_hint(animal, sorted(animals))}",
                code="unknown-animal",
            )


def printable(text: object) -> str:
    """Return text with its control characters escaped, so that users' text cannot steer the terminal."""
    return re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", lambda match: repr(match[0])[1:-1], str(text))


def as_argument(text: str) -> str:
    """Return text quoted for a command that the user may paste."""
    if sys.platform != "win32":
        return shlex.quote(text)
    # cmd.exe keeps single quotes as part of the text.
    return text if re.fullmatch(r"[\w+=:./\\-]+", text) else '"' + text.replace('"', '""') + '"'
