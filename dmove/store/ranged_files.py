"""Remote files of which only small parts are wanted."""

from typing import Any

from rasterio.abc import FileContainer

# fsspec reads up to 50 MB ahead by default, which for one tile of a raster is most of the file.
BLOCK_BYTES = 1 << 16


class RangedFiles(FileContainer):
    """An fsspec file system as GDAL takes it, which fetches little more than is asked for."""

    def __init__(self, files: Any) -> None:
        self._files = files

    def open(self, path: str, mode: str = "rb", **options: Any) -> Any:
        return self._files.open(path, "rb", block_size=BLOCK_BYTES, cache_type="readahead")

    def isfile(self, path: str) -> bool:
        return bool(self._files.isfile(path))

    def isdir(self, path: str) -> bool:
        return bool(self._files.isdir(path))

    def ls(self, path: str) -> list[str]:
        return [each.rstrip("/").rsplit("/", 1)[-1] for each in self._files.ls(path, detail=False)]

    def mtime(self, path: str) -> int:
        return 0

    def size(self, path: str) -> int:
        return int(self._files.size(path) or 0)

    def rm(self, path: str) -> None:
        raise PermissionError(f"{path} is only read.")
