"""Tell what went wrong with a request to a store: whether it is worth retrying, and what to say to the user."""

import errno
from collections.abc import Iterator
from contextlib import contextmanager

from dmove.common.errors import InputError, RunError, template_of

from .addresses import Address, has_query, is_remote, redacted

# Classes of botocore, s3fs, aiohttp and Azure are listed by name, since those packages are optional or slow to import.
TRANSIENT_ERROR_NAMES = {
    "ConnectionError",
    "HTTPClientError",
    "IncompleteReadError",
    "ClientConnectionError",
    "ClientPayloadError",
    "ServiceRequestError",
    "ServiceResponseError",
}
PERMANENT_ERROR_NAMES = {"SSLError", "ClientSSLError", "FileExpired"}
CREDENTIAL_ERROR_NAMES = {"NoCredentialsError", "PartialCredentialsError", "RefreshError", "ClientAuthenticationError"}
PERMANENT_ERRNOS = {errno.ENOSPC, errno.EDQUOT, errno.EROFS, errno.EINVAL, errno.ENAMETOOLONG}


class DamagedStoreError(OSError):
    """A chunk is missing or fails its checksum."""


def is_refusal(error: BaseException) -> bool:
    """Return whether the request failed for lack of permission or credentials."""
    if isinstance(error, PermissionError) or _http_status(error) in (401, 403):
        return True
    return _is_named_in(error, CREDENTIAL_ERROR_NAMES)


def is_transient(error: BaseException) -> bool:
    """Return whether the same request may succeed later, as after a dropped connection or a busy server."""
    if is_refusal(error) or _is_named_in(error, PERMANENT_ERROR_NAMES):
        return False
    status = _http_status(error)
    if status is not None:
        # 408 is a timeout, 429 is too many requests, and 501 is a request that the server does not support.
        return status in (408, 429) or (status >= 500 and status != 501)
    if isinstance(error, FileNotFoundError | FileExistsError | IsADirectoryError | NotADirectoryError):
        return False
    if isinstance(error, DamagedStoreError):
        return False
    if isinstance(error, OSError):
        return error.errno not in PERMANENT_ERRNOS
    return _is_named_in(error, TRANSIENT_ERROR_NAMES)


def _is_named_in(error: BaseException, class_names: set[str]) -> bool:
    """Return whether the error's class, or one of its bases, has one of these names."""
    return any(base.__name__ in class_names for base in type(error).__mro__)


def _http_status(error: BaseException) -> int | None:
    """Return the HTTP status of an error, which each library keeps under another name."""
    if isinstance(error, OSError) and str(error).startswith("Forbidden: "):  # This is all that gcsfs says of a 403.
        return 403
    for name in ("status", "status_code", "code"):
        value = str(vars(error).get(name))
        if value.isdigit() and int(value) >= 400:
            return int(value)
    return None


@contextmanager
def ignoring_absence() -> Iterator[None]:
    """End the block quietly if a file is missing or refused.

    To someone who may not list it, a store gives the same answer in both cases.
    """
    try:
        yield
    except (FileNotFoundError, NotADirectoryError):
        pass
    except Exception as error:
        if not is_refusal(error):
            raise


def read_error(address: Address, error: Exception) -> InputError | RunError:
    """Return an error that gives the cause and the remedy of a failed read."""
    name = redacted(address)
    cause = redacted(template_of(error)).strip() or type(error).__name__
    if isinstance(error, IsADirectoryError):
        return InputError(f"{name} is a folder. Name the files in it, as in FOLDER/*.csv.", code="input-is-folder")
    if isinstance(error, FileNotFoundError | NotADirectoryError):
        return InputError(f"There is no file {name}. Check the path.", code="file-not-found")
    if not is_refusal(error):
        message = f"Cannot read {name} ({cause}). Check the address and your connection, and try again."
        error_class = RunError if is_transient(error) else InputError
        return error_class(message, code="cannot-read")
    if has_query(str(address)):
        return InputError(
            f"The server refuses the link to {name} ({cause}). It may have expired; get a new one.", code="link-refused"
        )
    if is_remote(str(address)):
        return InputError(f"Cannot read {name} ({cause}). Check the address and your credentials.", code="read-refused")
    return InputError(f"{name} may not be read. Check its permissions.", code="read-refused")


def web_page_error(address: Address) -> InputError:
    """Return the error for a link that leads to a page where a file was expected."""
    return InputError(
        f"{redacted(address)} is a web page, perhaps one to log in. Give the link that downloads the file.",
        code="link-is-web-page",
    )


@contextmanager
def explaining_read_errors(address: Address) -> Iterator[None]:
    """Give a remedy for any failure in a block that only reads `address`.

    Every file system has errors of its own, so all are caught.
    """
    try:
        yield
    except (InputError, RunError, MemoryError):
        raise
    except Exception as error:
        raise read_error(address, error) from None  # The library's own error may quote a link's signature.


@contextmanager
def explaining_write_errors(address: Address) -> Iterator[None]:
    """Give a remedy for any failure in a block that writes to `address`."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        suspect = "your credentials" if is_remote(str(address)) else "its permissions and that no program has it open"
        error_class = RunError if is_transient(error) else InputError
        cause = redacted(template_of(error))
        raise error_class(
            f"Cannot write to {redacted(address)}: {cause}. Check {suspect}, or choose another --out.",
            code="cannot-write",
        ) from None
