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
from .addresses import filesystem, has_query, is_web, shown
from .faults import patient, unless_absent, unreadable

# fsspec reads up to 50 MB ahead by default, which for one tile of a raster is most of the file.
BLOCK_BYTES = 1 << 16


class RangedFiles(FileContainer):
    """A remote file and those beside it, of which little more is fetched than is asked for.

    GDAL quotes names in its messages, and takes an error in a read for the end of the file. So it is given `name`,
    which has no secret in it, and every use of it must be `checked`.
    """

    def __init__(self, address: str, closing: ExitStack) -> None:
        self._address, self._closing = address, closing
        # In a chain such as zip://a.tif::s3://bucket/b.zip, the archive takes the place of a query.
        place, mark, query = address.partition("?" if is_web(address) else "::")
        name = re.sub(r"^.*?://([^/]*/)?", "", place)
        self._root, self._query, self.name = place.removesuffix(name), mark + query, f"remote/{name}"
        self._details: dict[str, dict[str, Any] | None] = {}
        self._copies: dict[str, str] = {}
        self._fault: Exception | None = None

    @contextmanager
    def checked(self) -> Iterator[None]:
        try:
            yield
        finally:
            if self._fault is not None:
                raise unreadable(self._address, self._fault) from None

    def local_copy(self, path: str) -> str:
        if path not in self._copies:
            folder = self._closing.enter_context(tempfile.TemporaryDirectory(ignore_cleanup_errors=True))
            copy = str(Path(folder, f"copy{PurePosixPath(shown(path)).suffix}"))
            files, remote = filesystem(self._url(path))
            patient(files.get_file)(remote, copy)
            self._copies[path] = copy
        return self._copies[path]

    def _url(self, path: str) -> str:
        return f"{self._root}{path.removeprefix('remote').lstrip('/')}{self._query}"

    def _guarded(self, operation: Callable[[], Any], otherwise: Any) -> Any:
        try:
            return otherwise if self._fault else operation()
        except Exception as error:
            self._fault = error
            return otherwise

    def _found(self, path: str) -> dict[str, Any] | None:
        if path not in self._details:
            found = self._guarded(lambda: inputs.details_if_file(self._url(path)), None)
            # Some servers choose the file by the query alone, and would give it again as its own mask.
            own = self._found(self.name) if has_query(self._address) and path != self.name else None
            is_same = found and own and own["size"] and found["size"] == own["size"]
            self._details[path] = None if is_same else found
        return self._details[path]

    def open(self, path: str, mode: str = "rb", **options: Any) -> Any:
        opened = self._guarded(lambda: self._opened(path), None)
        if opened is None:
            raise FileNotFoundError(path)
        return _GuardedFile(opened, self._guarded)

    def _opened(self, path: str) -> Any:
        if (found := self._found(path)) is None:
            return None
        if not found.get("has_ranges", True):
            return Path(self.local_copy(path)).open("rb")
        files, remote = filesystem(self._url(path))
        options = {"block_size": BLOCK_BYTES, "cache_type": "readahead"}
        if is_web(self._address):
            return AbstractBufferedFile(files, remote, size=found["size"], **options)
        return patient(files.open)(remote, "rb", **options)

    def isfile(self, path: str) -> bool:
        return self._found(path) is not None

    def isdir(self, path: str) -> bool:
        return not self.isfile(path) and bool(self.ls(path))

    def ls(self, path: str) -> list[str]:
        """Given nothing, GDAL asks for each file that it might need."""
        if is_web(self._address):
            return []
        files, remote = filesystem(self._url(path))

        def names() -> list[str]:
            with unless_absent():
                return [each.rstrip("/").rsplit("/", 1)[-1] for each in patient(files.ls)(remote, detail=False)]
            return []

        return list(self._guarded(names, []))

    def mtime(self, path: str) -> int:
        return 0

    def size(self, path: str) -> int:
        found = self._found(path)
        if found and found["size"] is None:
            return int(self._guarded(lambda: Path(self.local_copy(path)).stat().st_size, 0))
        return int(found["size"]) if found else 0

    def rm(self, path: str) -> None:
        raise PermissionError(f"{path} is only read.")


class _GuardedFile(io.RawIOBase):
    def __init__(self, file: Any, guarded: Callable[[Callable[[], Any], Any], Any]) -> None:
        self._file, self._guarded = file, guarded

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = 0) -> int:
        return int(self._file.seek(offset, whence))

    def readinto(self, buffer: Any) -> int:
        # A failed read leaves the position where it was.
        return int(self._guarded(lambda: patient(self._file.readinto)(buffer), 0))

    def close(self) -> None:
        self._file.close()
        super().close()
