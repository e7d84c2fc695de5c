"""Our Zarr arrays, written and read chunk by chunk.

Going through the zarr package costs more for each array than fitting a small animal does, and it reads a missing
chunk as the fill value. So the few forms that dmove uses are spelt out here, and tests hold them to what Zarr reads.
"""

import itertools
import json
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numcodecs import VLenUTF8, Zstd

from . import storage
from .faults import DamagedStoreError

Arrays = Mapping[str, tuple[tuple[str, ...], np.ndarray]]  # Each array's dimensions and values.

CHUNK_BYTES = 1 << 22
TEXT = "string"
# Levels of zstd. QUICK omits entropy coding, which makes decoding 7 times as slow and saves under a tenth on values
# that are not whole numbers.
COMPACT, QUICK = 1, -1


@dataclass(frozen=True)
class Layout:
    dims: Sequence[str]
    shape: Sequence[int]
    dtype: str  # As Zarr names it.
    chunks: Sequence[int]
    level: int = QUICK

    @classmethod
    def of(cls, dims: Sequence[str], values: np.ndarray) -> "Layout":
        """For a whole array, in chunks of a few megabytes."""
        chunks = [max(1, size) for size in values.shape]
        while math.prod(chunks) * values.itemsize > CHUNK_BYTES:
            chunks[chunks.index(max(chunks))] = (max(chunks) + 1) // 2
        return cls(dims, values.shape, TEXT if values.dtype.kind in "UOT" else values.dtype.name, chunks)

    @classmethod
    def stored(cls, name: str, dims: Sequence[str], metadata: bytes) -> "Layout":
        """The layout of an array that has no attributes. Metadata that differs from what we write is damage."""
        try:
            found = json.loads(metadata)
            chunks, level = found["chunk_grid"]["configuration"]["chunk_shape"], found["codecs"][1]["configuration"]
            layout = cls(dims, found["shape"], found["data_type"], chunks, level["level"])
            if found == layout.metadata({}) and min(chunks, default=1) > 0:
                return layout
        except (ValueError, LookupError, TypeError):
            pass
        raise DamagedStoreError(f"the array {name} is unreadable")

    @property
    def is_one_chunk(self) -> bool:
        return list(self.shape) == list(self.chunks)

    def metadata(self, attributes: Mapping[str, Any]) -> dict[str, Any]:
        if self.dtype == TEXT:
            to_bytes: dict[str, Any] = {"name": "vlen-utf8", "configuration": {}}
        else:
            wide = np.dtype(self.dtype).itemsize > 1
            to_bytes = {"name": "bytes"} | ({"configuration": {"endian": "little"}} if wide else {})
        return {
            "zarr_format": 3,
            "node_type": "array",
            "shape": list(self.shape),
            "data_type": self.dtype,
            "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": list(self.chunks)}},
            # With "." each array is one flat folder.
            "chunk_key_encoding": {"name": "default", "configuration": {"separator": "."}},
            "fill_value": "" if self.dtype == TEXT else np.zeros((), self.dtype).item(),
            # Without the checksum a flipped bit comes back as a wrong number.
            "codecs": [to_bytes, {"name": "zstd", "configuration": {"level": self.level, "checksum": True}}],
            "attributes": dict(attributes),
            "storage_transformers": [],
        } | ({"dimension_names": list(self.dims)} if self.dims else {})

    def header(self, name: str, attributes: Mapping[str, Any], **changes: Any) -> dict[str, bytes]:
        return {f"{name}/zarr.json": json.dumps(self.metadata(attributes) | changes).encode()}

    def encoded(self, name: str, values: np.ndarray, corner: Sequence[int] | None = None) -> dict[str, bytes]:
        """Encode `values` as chunks.

        They must begin at `corner`, a chunk's first cell, and fill whole chunks except at the array's edge.
        """
        objects, compressor = {}, Zstd(level=self.level, checksum=True)
        for key, part in self._parts(name, values.shape, corner):
            chunk = np.asarray(values[part])
            if list(chunk.shape) != list(self.chunks):
                whole = np.full(self.chunks, "" if self.dtype == TEXT else 0, _numpy_type(self.dtype))
                whole[*map(slice, chunk.shape)], chunk = chunk, whole
            flat = np.ascontiguousarray(chunk, _numpy_type(self.dtype)).reshape(-1)
            objects[key] = compressor.encode(VLenUTF8().encode(flat) if self.dtype == TEXT else flat)
        return objects

    def keys(self, name: str) -> list[str]:
        return [key for key, _ in self._parts(name, self.shape, None)]

    def assembled(self, name: str, objects: Mapping[str, bytes]) -> np.ndarray:
        values = np.empty(self.shape, _numpy_type(self.dtype))
        for key, part in self._parts(name, self.shape, None):
            chunk = decoded(key, objects[key], self.dtype, self.chunks)
            values[part] = chunk[tuple(map(slice, np.shape(values[part])))]
        return values

    def _parts(
        self, name: str, shape: Sequence[int], corner: Sequence[int] | None
    ) -> Iterator[tuple[str, tuple[slice, ...]]]:
        """Each chunk's key, and its place in a block."""
        corner = corner or [0] * len(shape)
        if any(first % side for first, side in zip(corner, self.chunks, strict=True)):
            raise ValueError(f"The block at {corner} does not begin a chunk.")
        for starts in itertools.product(*map(range, [0] * len(shape), shape, self.chunks)):
            places = list(zip(corner, starts, self.chunks, strict=True))
            key = "".join(f".{(first + start) // side}" for first, start, side in places)
            yield f"{name}/c{key}", tuple(slice(start, start + side) for _, start, side in places)


def _numpy_type(dtype: str) -> np.dtype:
    return np.dtype(object) if dtype == TEXT else np.dtype(dtype).newbyteorder("<")


def write_arrays(address: str, arrays: Arrays, attributes: Mapping[str, Mapping[str, Any]] = {}) -> dict[str, Layout]:
    layouts = {name: Layout.of(dims, values) for name, (dims, values) in arrays.items()}
    objects: dict[str, bytes] = {}
    for name, layout in layouts.items():
        objects |= layout.header(name, attributes.get(name, {})) | layout.encoded(name, arrays[name][1])
    storage.put(address, objects)
    return layouts


def read_layouts(address: str, dims: Mapping[str, Sequence[str]]) -> dict[str, Layout]:
    found = _fetch(address, [f"{name}/zarr.json" for name in dims])
    return {name: Layout.stored(name, dims[name], each) for name, each in zip(dims, found, strict=True)}


def read_arrays(address: str, layouts: Mapping[str, Layout]) -> dict[str, np.ndarray]:
    """An object store is asked for all their chunks at once."""
    keys = [key for name, layout in layouts.items() for key in layout.keys(name)]
    objects = dict(zip(keys, _fetch(address, keys), strict=True))
    return {name: layout.assembled(name, objects) for name, layout in layouts.items()}


def read_chunks(address: str, keys: Sequence[str], dtype: str, shape: Sequence[int]) -> list[np.ndarray]:
    return [decoded(key, content, dtype, shape) for key, content in zip(keys, _fetch(address, keys), strict=True)]


def decoded(key: str, content: bytes, dtype: str, shape: Sequence[int]) -> np.ndarray:
    try:
        plain = Zstd().decode(content)
        flat = VLenUTF8().decode(plain) if dtype == TEXT else np.frombuffer(plain, _numpy_type(dtype))
        return flat.reshape(shape)
    except (RuntimeError, ValueError, MemoryError, OverflowError) as error:
        raise DamagedStoreError(f"the chunk {key} is damaged ({error})") from error


def _fetch(address: str, keys: Sequence[str]) -> list[bytes]:
    """We write every chunk, so a missing one is damage."""
    found = storage.get(address, keys) if keys else []
    for key, content in zip(keys, found, strict=True):
        if content is None:
            raise DamagedStoreError(f"the {'array' if key.endswith('.json') else 'chunk'} {key} is missing")
    return found  # type: ignore[return-value]
