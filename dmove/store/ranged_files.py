"""Remote files of which only small parts are wanted, as GDAL and HDF5 read them."""

import io
import re
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path, PurePosixPath
from typing import Any

from fsspec.spec import AbstractBufferedFile
from rasterio.abc import FileContainer

from . import inputs
from .addresses import filesystem, has_query, is_web, redacted
from .faults import ignoring_absence, read_error
from .retries import retry

# fsspec reads up to 50 MB ahead by default, which for one tile of a raster is most of the file.
BLOCK_BYTES = 1 << 16


class RangedFiles(FileContainer):
    """A remote file and those beside it, of which little more is fetched than is asked for.

    GDAL quotes names in its messages, and takes an error in a read for the end of the file. So it is given `name`,
    which has no secret in it, and every use of it must be `checked`. Each method's `path` is a name of that form.
    """

    def __init__(self, address: str, closing: ExitStack) -> None:
        self._address = address
        self._closing = closing
        # In a chain such as zip://a.tif::s3://bucket/b.zip, the archive takes the place of a query.
        location, separator, query = address.partition("?" if is_web(address) else "::")
        path_on_host = re.sub(r"^.*?://([^/]*/)?", "", location)
        self._root = location.removesuffix(path_on_host)
        self._query = separator + query
        self.name = f"remote/{path_on_host}"
        self._infos: dict[str, dict[str, Any] | None] = {}
        self._copies: dict[str, str] = {}
        self._first_error: Exception | None = None

    @contextmanager
    def checked(self) -> Iterator[None]:
        """Raise, when the block ends, any error that was hidden from GDAL."""
        try:
            yield
        finally:
            if self._first_error is not None:
                raise read_error(self._address, self._first_error) from None

    def local_copy(self, path: str) -> str:
        """Download a whole file, only once, and return the path of the copy."""
        if path not in self._copies:
            folder = self._closing.enter_context(tempfile.TemporaryDirectory(ignore_cleanup_errors=True))
            suffix = PurePosixPath(redacted(path)).suffix
            copy = str(Path(folder, f"copy{suffix}"))
            files, remote_path = filesystem(self._url(path))
            retry(files.get_file)(remote_path, copy)
            self._copies[path] = copy
        return self._copies[path]

    def open(self, path: str, mode: str = "rb", **options: Any) -> Any:
        """Return a file to read."""
        file = self._guarded(lambda: self._open_if_file(path), None)
        if file is None:
            raise FileNotFoundError(path)
        return _GuardedFile(file, self._guarded)

    def isfile(self, path: str) -> bool:
        """Return whether there is such a file."""
        return self._info(path) is not None

    def isdir(self, path: str) -> bool:
        """Return whether there is such a folder, with something in it."""
        return not self.isfile(path) and bool(self.ls(path))

    def ls(self, path: str) -> list[str]:
        """Return the names in a folder. If it cannot be listed, GDAL asks for each file that it might need."""
        if is_web(self._address):
            return []
        files, remote_path = filesystem(self._url(path))

        def list_names() -> list[str]:
            with ignoring_absence():
                entries = retry(files.ls)(remote_path, detail=False)
                return [entry.rstrip("/").rsplit("/", 1)[-1] for entry in entries]
            return []

        return list(self._guarded(list_names, []))

    def mtime(self, path: str) -> int:
        """Return zero, since GDAL has no use for the time."""
        return 0

    def size(self, path: str) -> int:
        """Return a file's size in bytes. If the server does not state it, the file is downloaded."""
        info = self._info(path)
        if not info:
            return 0
        if info["size"] is None:
            return int(self._guarded(lambda: Path(self.local_copy(path)).stat().st_size, 0))
        return int(info["size"])

    def rm(self, path: str) -> None:
        """Refuse to remove a file."""
        raise PermissionError(f"{path} is only read.")

    def _url(self, path: str) -> str:
        path_on_host = path.removeprefix("remote").lstrip("/")
        return f"{self._root}{path_on_host}{self._query}"

    def _guarded(self, operation: Callable[[], Any], fallback: Any) -> Any:
        """Return the operation's result, or `fallback` if it or an earlier one failed. `checked` raises the error."""
        if self._first_error:
            return fallback
        try:
            return operation()
        except Exception as error:
            self._first_error = error
            return fallback

    def _info(self, path: str) -> dict[str, Any] | None:
        """Return what fsspec knows of a file, or None if there is none. The server is asked only once."""
        if path not in self._infos:
            info = self._guarded(lambda: inputs.info_if_file(self._url(path)), None)
            # Some servers choose the file by the query alone, and would give it again as its own mask.
            if has_query(self._address) and path != self.name:
                main_info = self._info(self.name)
                if info and main_info and main_info["size"] and info["size"] == main_info["size"]:
                    info = None
            self._infos[path] = info
        return self._infos[path]

    def _open_if_file(self, path: str) -> Any:
        info = self._info(path)
        if info is None:
            return None
        if not info.get("has_ranges", True):
            return Path(self.local_copy(path)).open("rb")
        files, remote_path = filesystem(self._url(path))
        options = {"block_size": BLOCK_BYTES, "cache_type": "readahead"}
        if is_web(self._address):
            return AbstractBufferedFile(files, remote_path, size=info["size"], **options)
        return retry(files.open)(remote_path, "rb", **options)


class _GuardedFile(io.RawIOBase):
    """A file whose reads are retried, and whose errors are kept for `RangedFiles.checked`."""

    def __init__(self, file: Any, guarded: Callable[[Callable[[], Any], Any], Any]) -> None:
        self._file = file
        self._guarded = guarded

    def readable(self) -> bool:
        """Return True, since the file can be read."""
        return True

    def seekable(self) -> bool:
        """Return True, since any part can be fetched."""
        return True

    def seek(self, offset: int, whence: int = 0) -> int:
        """Move within the file, and return the new position."""
        return int(self._file.seek(offset, whence))

    def readinto(self, buffer: Any) -> int:
        """Fill the buffer, and return the number of bytes. A retry is safe, since a failed read moves nothing."""
        return int(self._guarded(lambda: retry(self._file.readinto)(buffer), 0))

    def close(self) -> None:
        """Close the remote file too."""
        self._file.close()
        super().close()
