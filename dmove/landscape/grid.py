"""The grid: aligned layers in a chunked Zarr group, read lazily by window. docs/stores.md has the format."""

import os
import threading
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyproj

from dmove.common.errors import InputError
from dmove.geography.crs import from_wkt
from dmove.geography.geometry import Geometry, Window
from dmove.store import storage, zarr_arrays
from dmove.store.records import typed

FORMAT = 2
CHUNK = 256
RECENT_CHUNKS = 192
BLOCK = 2 * CHUNK  # The side of the squares in which windows are streamed.


@dataclass(frozen=True)
class LayerInfo:
    key: str
    dtype: str
    origin: str
    resampling: str
    sha256: str
    looks_like_classes: bool
    warnings: list[str]
    # A grid of format 1 has none of the rest.
    is_indicator: bool = False  # Its values are 0 and 1.
    class_names: dict[str, list[float]] = field(default_factory=dict)
    is_coarsened: bool = False
    files: list[tuple[str, int]] = field(default_factory=list)
    is_distance: bool = False
    has_own_crs: bool = True

    @property
    def has_classes(self) -> bool:
        return self.looks_like_classes or self.is_indicator


@storage.patient
def write_coordinates(address: str, geometry: Geometry) -> None:
    """What xarray and GDAL need to place a group's arrays."""
    x, y = geometry.centres(geometry.window)
    coordinates = {"x": (("x",), x), "y": (("y",), y), "spatial_ref": ((), np.zeros((), "int32"))}
    for name in coordinates:
        storage.remove(f"{address}/{name}")
    zarr_arrays.write_arrays(address, coordinates, {"spatial_ref": {"crs_wkt": geometry.wkt} if geometry.wkt else {}})


class ArrayWriter:
    """One array over a grid's cells, written in windows that begin at a chunk's corner."""

    def __init__(
        self, address: str, key: str, geometry: Geometry, dtype: str, attributes: dict[str, str], whole_values: bool
    ) -> None:
        level = zarr_arrays.COMPACT if whole_values else zarr_arrays.QUICK
        self._address, self._key = address, key
        self._layout = zarr_arrays.Layout("yx", geometry.window.shape, dtype, _chunk_shape(geometry), level)
        storage.patient(storage.put)(address, self._layout.header(key, attributes | {"grid_mapping": "spatial_ref"}))

    def write(self, window: Window, values: np.ndarray) -> None:
        storage.patient(storage.put)(self._address, self._layout.encoded(self._key, values, (window.top, window.left)))


def _chunk_shape(geometry: Geometry) -> tuple[int, int]:
    return min(CHUNK, geometry.rows), min(CHUNK, geometry.columns)


def _chunk_key(layer: LayerInfo, row: int, column: int) -> str:
    return f"{layer.key}/c.{row // CHUNK}.{column // CHUNK}"


class Grid:
    def __init__(self, address: storage.Address) -> None:
        self.address = storage.absolute(address)
        label = storage.require_label(self.address, "grid", FORMAT)
        if not label["complete"]:
            raise InputError(f"The grid {storage.shown(address)} was never finished. Run `dmove ingest` again.")
        self.geometry = Geometry(**label["geometry"])
        self.layers = {name: typed(info, LayerInfo) for name, info in label["layers"].items()}
        self._source_wkt: str | None = label["source_wkt"]
        self._recent: dict[str, np.ndarray] = {}
        self._lock = threading.Lock()

    @classmethod
    def if_any(cls, covariates: Any) -> "Grid | None":
        """The grid that `covariates` is, or is the address of."""
        if isinstance(covariates, str | os.PathLike):
            label = storage.read_label(storage.absolute(covariates)) or {}
            return cls(covariates) if label.get("kind") == "grid" else None
        return covariates if isinstance(covariates, cls) else None

    @property
    def source_crs(self) -> pyproj.CRS | None:
        """The first raster's CRS, which is that of tracks that name none."""
        return from_wkt(self._source_wkt)

    def fingerprint(self, names: Iterable[str]) -> str:
        """Changes when the cells or any value of these layers does."""
        place = [getattr(self.geometry, name) for name in ("left", "top", "width", "height", "rows", "columns")]
        return storage.digest(place, self.geometry.is_geographic, {name: self.layers[name].sha256 for name in names})

    def read(self, name: str, window: Window) -> np.ndarray:
        return self.stack([name], window)[0]

    def stack(self, names: Sequence[str], window: Window) -> np.ndarray:
        """Layers by rows by columns. An object store is asked for all of them at once."""
        parts = list(window.blocks(CHUNK, CHUNK))
        layers = [self.layers[name] for name in names]
        keys = [[_chunk_key(layer, part.top, part.left) for layer in layers] for part in parts]
        chunks = self._chunks({key: layer.dtype for own in keys for key, layer in zip(own, layers, strict=True)})
        values = np.empty((len(layers), *window.shape), np.result_type(*{layer.dtype for layer in layers}))
        for part, own in zip(parts, keys, strict=True):
            (rows, columns), top, left = part.shape, part.top % CHUNK, part.left % CHUNK
            for place, key in zip(values[:, *part.within(window)], own, strict=True):
                place[...] = chunks[key][top : top + rows, left : left + columns]
        return values

    def sample(self, names: Iterable[str], row: np.ndarray, column: np.ndarray) -> dict[str, np.ndarray]:
        """Values at scattered cells, NaN off the grid. Only chunks that hold one are read."""
        values = {name: np.full(len(row), np.nan) for name in names}
        inside = np.flatnonzero(self.geometry.window.holds(row, column))
        if not values or len(inside) == 0:
            return values
        across = -(-self.geometry.columns // CHUNK)
        chunk = row[inside] // CHUNK * across + column[inside] // CHUNK
        # NumPy sorts 16-bit keys in linear time.
        order = np.argsort(chunk.astype(np.uint16) if chunk.max() < 1 << 16 else chunk, kind="stable")
        for points in np.split(inside[order], np.flatnonzero(np.diff(chunk[order])) + 1):
            top, left = int(row[points[0]] // CHUNK * CHUNK), int(column[points[0]] // CHUNK * CHUNK)
            at = row[points] - top, column[points] - left
            keys = {name: _chunk_key(self.layers[name], top, left) for name in values}
            chunks = self._chunks({key: self.layers[name].dtype for name, key in keys.items()})
            for name, key in keys.items():
                values[name][points] = chunks[key][at]
        return values

    def _chunks(self, dtypes: dict[str, str]) -> dict[str, np.ndarray]:
        """The chunks with these keys.

        Recent ones are kept, since a track comes back to them, and neighbouring animals share them.
        """
        with self._lock:
            found = {key: self._recent[key] for key in dtypes if key in self._recent}
        for dtype in {dtype for key, dtype in dtypes.items() if key not in found}:
            found |= self._fetch([key for key in dtypes if key not in found and dtypes[key] == dtype], dtype)
        with self._lock:
            for key, chunk in found.items():
                self._recent.pop(key, None)
                self._recent[key] = chunk
            for key in list(self._recent)[:-RECENT_CHUNKS]:
                del self._recent[key]
        return found

    @storage.patient
    def _fetch(self, keys: list[str], dtype: str) -> dict[str, np.ndarray]:
        try:
            chunks = zarr_arrays.read_chunks(self.address, keys, dtype, _chunk_shape(self.geometry))
        except storage.DamagedStoreError as error:
            raise InputError(f"The grid {storage.shown(self.address)} is damaged: {error}. Ingest it again.") from error
        return dict(zip(keys, chunks, strict=True))
