"""What went wrong with a request: whether to try again, and what to tell the user."""

import errno
import functools
import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import ParamSpec, TypeVar

from dmove.common.errors import InputError, RunError

from .addresses import Address, has_query, is_remote, shown

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
LASTING_ERRNOS = {errno.ENOSPC, errno.EDQUOT, errno.EROFS, errno.EINVAL, errno.ENAMETOOLONG}
# Classes of botocore, s3fs, aiohttp and Azure, by name, since those packages are optional or slow to import.
PASSING_ERRORS = {
    "ConnectionError",
    "HTTPClientError",
    "IncompleteReadError",
    "ClientConnectionError",
    "ClientPayloadError",
    "ServiceRequestError",
    "ServiceResponseError",
}
LASTING_ERRORS = {"SSLError", "ClientSSLError", "FileExpired"}
CREDENTIAL_ERRORS = {"NoCredentialsError", "PartialCredentialsError", "RefreshError", "ClientAuthenticationError"}
IN_USE_PAUSES = (0.001, 0.005, 0.02, 0.05, 0.1, 0.2, 0.5, 1.0)
FIRST_CONTACT_SECONDS = 15.0  # A mistyped host looks like a passing fault, and should not cost minutes.


class DamagedStoreError(OSError):
    """A chunk is missing or fails its checksum."""


def _kinds(error: BaseException) -> set[str]:
    return {kind.__name__ for kind in type(error).__mro__}


def _status(error: BaseException) -> int | None:
    """The HTTP status, which each library keeps under another name."""
    if isinstance(error, OSError) and str(error).startswith("Forbidden: "):  # All that gcsfs says of a 403.
        return 403
    found = (str(vars(error).get(name)) for name in ("status", "status_code", "code"))
    return next((int(each) for each in found if each.isdigit() and int(each) >= 400), None)


def is_refusal(error: BaseException) -> bool:
    return isinstance(error, PermissionError) or _status(error) in (401, 403) or bool(_kinds(error) & CREDENTIAL_ERRORS)


def is_passing(error: BaseException) -> bool:
    """Whether the same request may succeed later, as after a dropped connection or a busy server."""
    if is_refusal(error) or _kinds(error) & LASTING_ERRORS:
        return False
    if (status := _status(error)) is not None:
        return status in (408, 429) or (status >= 500 and status != 501)
    if isinstance(error, OSError):
        lasting = FileNotFoundError, FileExistsError, IsADirectoryError, NotADirectoryError, DamagedStoreError
        return not isinstance(error, lasting) and error.errno not in LASTING_ERRNOS
    return bool(_kinds(error) & PASSING_ERRORS)


class Pauses:
    """The waits between tries of one request, for as long as Dask's setting `dmove.store-patience` says."""

    def __init__(self, most_seconds: float = math.inf) -> None:
        self._start, self._most, self._pause = time.monotonic(), most_seconds, 0.05

    def after(self, error: Exception) -> float:
        """Raises the error if it is lasting, or if patience is at an end."""
        if not is_passing(error):
            raise error
        import dask

        patience = dask.utils.parse_timedelta(dask.config.get("dmove.store-patience", "5m"))
        self._pause = min(2 * self._pause, 5.0)
        if time.monotonic() - self._start + self._pause > min(self._most, patience):
            raise error
        return self._pause


def patient(operation: Callable[Arguments, Result], most_seconds: float = math.inf) -> Callable[Arguments, Result]:
    """Repeat an operation on a store through passing errors."""

    @functools.wraps(operation)
    def repeated(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        pauses = Pauses(most_seconds)
        while True:
            try:
                return operation(*args, **kwargs)
            except Exception as error:
                time.sleep(pauses.after(error))

    return repeated


@contextmanager
def unless_absent() -> Iterator[None]:
    """Ends the block if a file is missing or refused: to someone who may not list it, a store answers both alike."""
    try:
        yield
    except Exception as error:
        if not (isinstance(error, FileNotFoundError | NotADirectoryError) or is_refusal(error)):
            raise


def unreadable(address: Address, error: Exception) -> InputError | RunError:
    """The cause and remedy of a failed read."""
    name, text, cause = shown(address), str(address), shown(str(error)).strip() or type(error).__name__
    if isinstance(error, IsADirectoryError):
        return InputError(f"{name} is a folder. Name the files in it, as in FOLDER/*.csv.")
    if isinstance(error, FileNotFoundError | NotADirectoryError):
        return InputError(f"There is no file {name}. Check the path.")
    if not is_refusal(error):
        kind = RunError if is_passing(error) else InputError
        return kind(f"Cannot read {name} ({cause}). Check the address and your connection, and try again.")
    if has_query(text):
        return InputError(f"The server refuses the link to {name} ({cause}). It may have expired; get a new one.")
    if is_remote(text):
        return InputError(f"Cannot read {name} ({cause}). Check the address and your credentials.")
    return InputError(f"{name} may not be read. Check its permissions.")


@contextmanager
def explained(address: Address) -> Iterator[None]:
    """For a block that only reads `address`. Every file system has errors of its own, so all are caught."""
    try:
        yield
    except (InputError, RunError, MemoryError):
        raise
    except Exception as error:
        raise unreadable(address, error) from None  # The library's own error may quote the signature.


def web_page(address: Address) -> InputError:
    return InputError(f"{shown(address)} is a web page, perhaps one to log in. Give the link that downloads the file.")


def insisting(operation: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Repeat an operation on a local file. Windows refuses it while a reader or a virus scanner has the file open."""

    def repeated(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        for pause in IN_USE_PAUSES:
            with suppress(PermissionError):
                return operation(*args, **kwargs)
            time.sleep(pause)
        return operation(*args, **kwargs)

    return repeated


@contextmanager
def explained_write(address: Address) -> Iterator[None]:
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        remedy = "your credentials" if is_remote(str(address)) else "its permissions and that no program has it open"
        kind = RunError if is_passing(error) else InputError
        raise kind(
            f"Cannot write to {shown(address)}: {shown(str(error))}. Check {remedy}, or choose another --out."
        ) from None
