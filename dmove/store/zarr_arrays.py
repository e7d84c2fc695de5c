"""dmove's Zarr arrays, written and read chunk by chunk.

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

MAX_CHUNK_BYTES = 1 << 22
TEXT = "string"  # Zarr's name for the type.
# Two levels of zstd. The quick one omits entropy coding, which makes decoding 7 times as slow and saves under a tenth
# on values that are not whole numbers.
COMPACT_LEVEL = 1
QUICK_LEVEL = -1


def is_text(values: np.ndarray) -> bool:
    """Return whether an array holds strings, in any of NumPy's forms."""
    return values.dtype.kind in "UOT"


@dataclass(frozen=True)
class Layout:
    """How one array is stored.

    Attributes:
        dims: The names of its dimensions.
        shape: Its length along each.
        dtype: Its type, as Zarr names it.
        chunks: The shape of a chunk.
        level: The level of zstd compression.
    """

    dims: Sequence[str]
    shape: Sequence[int]
    dtype: str
    chunks: Sequence[int]
    level: int = QUICK_LEVEL

    @classmethod
    def of(cls, dims: Sequence[str], values: np.ndarray) -> "Layout":
        """Return the layout for a whole array. A chunk's longest side is halved until it holds a few megabytes."""
        chunks = [max(1, size) for size in values.shape]
        while math.prod(chunks) * values.itemsize > MAX_CHUNK_BYTES:
            longest = chunks.index(max(chunks))
            chunks[longest] = (chunks[longest] + 1) // 2
        dtype = TEXT if is_text(values) else values.dtype.name
        return cls(dims, values.shape, dtype, chunks)

    @classmethod
    def stored(cls, name: str, dims: Sequence[str], metadata: bytes) -> "Layout":
        """Return the layout of a stored array without attributes. Metadata unlike what we write is damage."""
        try:
            fields = json.loads(metadata)
            chunks = fields["chunk_grid"]["configuration"]["chunk_shape"]
            level = fields["codecs"][1]["configuration"]["level"]
            layout = cls(dims, fields["shape"], fields["data_type"], chunks, level)
            if fields == layout.metadata({}) and min(chunks, default=1) > 0:
                return layout
        except (ValueError, LookupError, TypeError):
            pass
        raise DamagedStoreError(f"the array {name} is unreadable")

    @property
    def is_one_chunk(self) -> bool:
        """Whether the whole array is exactly one chunk."""
        return list(self.shape) == list(self.chunks)

    def metadata(self, attributes: Mapping[str, Any]) -> dict[str, Any]:
        """Return the content of the array's zarr.json."""
        # Without the checksum a flipped bit comes back as a wrong number.
        compressor = {"name": "zstd", "configuration": {"level": self.level, "checksum": True}}
        metadata = {
            "zarr_format": 3,
            "node_type": "array",
            "shape": list(self.shape),
            "data_type": self.dtype,
            "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": list(self.chunks)}},
            # With "." each array is one flat folder.
            "chunk_key_encoding": {"name": "default", "configuration": {"separator": "."}},
            "fill_value": self._fill_value(),
            "codecs": [self._serializer(), compressor],
            "attributes": dict(attributes),
            "storage_transformers": [],
        }
        if self.dims:
            metadata["dimension_names"] = list(self.dims)
        return metadata

    def _fill_value(self) -> Any:
        return "" if self.dtype == TEXT else np.zeros((), self.dtype).item()

    def _serializer(self) -> dict[str, Any]:
        """Return the codec that turns the array's values into bytes."""
        if self.dtype == TEXT:
            return {"name": "vlen-utf8", "configuration": {}}
        if np.dtype(self.dtype).itemsize > 1:
            return {"name": "bytes", "configuration": {"endian": "little"}}
        return {"name": "bytes"}

    def header(self, name: str, attributes: Mapping[str, Any], **changes: Any) -> dict[str, bytes]:
        """Return the array's zarr.json under its key, ready for `storage.put`, with `changes` to its fields."""
        metadata = self.metadata(attributes) | changes
        return {f"{name}/zarr.json": json.dumps(metadata).encode()}

    def encoded(self, name: str, values: np.ndarray, corner: Sequence[int] | None = None) -> dict[str, bytes]:
        """Return a block of values as compressed chunks, by their keys.

        The block must begin at `corner`, a chunk's first cell, and fill whole chunks except at the array's edge.
        """
        compressor = Zstd(level=self.level, checksum=True)
        numpy_type = _numpy_type(self.dtype)
        objects = {}
        for key, slices in self._chunks_in_block(name, values.shape, corner):
            chunk = np.asarray(values[slices])
            if list(chunk.shape) != list(self.chunks):
                padded = np.full(self.chunks, self._fill_value(), numpy_type)
                padded[_leading_slices(chunk.shape)] = chunk
                chunk = padded
            flat = np.ascontiguousarray(chunk, numpy_type).reshape(-1)
            serialized = VLenUTF8().encode(flat) if self.dtype == TEXT else flat
            objects[key] = compressor.encode(serialized)
        return objects

    def keys(self, name: str) -> list[str]:
        """Return the keys of all the array's chunks."""
        return [key for key, _ in self._chunks_in_block(name, self.shape, None)]

    def assembled(self, name: str, objects: Mapping[str, bytes]) -> np.ndarray:
        """Return the whole array, from its compressed chunks by their keys."""
        values = np.empty(self.shape, _numpy_type(self.dtype))
        for key, slices in self._chunks_in_block(name, self.shape, None):
            chunk = decode_chunk(key, objects[key], self.dtype, self.chunks)
            unpadded_shape = np.shape(values[slices])
            values[slices] = chunk[_leading_slices(unpadded_shape)]
        return values

    def _chunks_in_block(
        self, name: str, shape: Sequence[int], corner: Sequence[int] | None
    ) -> Iterator[tuple[str, tuple[slice, ...]]]:
        """Yield each chunk's key and its slices within a block that has this shape and begins at `corner`."""
        corner = corner or [0] * len(shape)
        if any(offset % side for offset, side in zip(corner, self.chunks, strict=True)):
            raise ValueError(f"The block at {corner} does not begin a chunk.")
        starts_by_axis = [range(0, length, side) for length, side in zip(shape, self.chunks, strict=True)]
        for starts in itertools.product(*starts_by_axis):
            key = f"{name}/c"
            slices = []
            for offset, start, side in zip(corner, starts, self.chunks, strict=True):
                key += f".{(offset + start) // side}"
                slices.append(slice(start, start + side))
            yield key, tuple(slices)


def _leading_slices(shape: Sequence[int]) -> tuple[slice, ...]:
    """Return the index of the part of a larger array that has this shape and begins at its first cell."""
    return tuple(slice(length) for length in shape)


def _numpy_type(dtype: str) -> np.dtype:
    return np.dtype(object) if dtype == TEXT else np.dtype(dtype).newbyteorder("<")


def write_arrays(address: str, arrays: Arrays, attributes: Mapping[str, Mapping[str, Any]] = {}) -> dict[str, Layout]:
    """Write whole arrays into the group at `address`, with the attributes of any by name, and return their layouts."""
    layouts = {}
    objects: dict[str, bytes] = {}
    for name, (dims, values) in arrays.items():
        layout = Layout.of(dims, values)
        layouts[name] = layout
        objects |= layout.header(name, attributes.get(name, {}))
        objects |= layout.encoded(name, values)
    storage.put(address, objects)
    return layouts


def read_layouts(address: str, dims: Mapping[str, Sequence[str]]) -> dict[str, Layout]:
    """Return the layouts of the arrays that `dims` names, which must have those dimensions."""
    headers = _fetch(address, [f"{name}/zarr.json" for name in dims])
    layouts = {}
    for name, header in zip(dims, headers, strict=True):
        layouts[name] = Layout.stored(name, dims[name], header)
    return layouts


def read_arrays(address: str, layouts: Mapping[str, Layout]) -> dict[str, np.ndarray]:
    """Return whole arrays. An object store is asked for all their chunks at once."""
    keys = []
    for name, layout in layouts.items():
        keys += layout.keys(name)
    objects = dict(zip(keys, _fetch(address, keys), strict=True))
    return {name: layout.assembled(name, objects) for name, layout in layouts.items()}


def read_chunks(address: str, keys: Sequence[str], dtype: str, shape: Sequence[int]) -> list[np.ndarray]:
    """Return the values of some chunks, which all have this type and shape."""
    contents = _fetch(address, keys)
    return [decode_chunk(key, content, dtype, shape) for key, content in zip(keys, contents, strict=True)]


def decode_chunk(key: str, content: bytes, dtype: str, shape: Sequence[int]) -> np.ndarray:
    """Return the values of one compressed chunk. Its `key` serves only to name it if it is damaged."""
    try:
        serialized = Zstd().decode(content)
        if dtype == TEXT:
            return VLenUTF8().decode(serialized).reshape(shape)
        return np.frombuffer(serialized, _numpy_type(dtype)).reshape(shape)
    except (RuntimeError, ValueError, MemoryError, OverflowError) as error:
        raise DamagedStoreError(f"the chunk {key} is damaged ({error})") from error


def _fetch(address: str, keys: Sequence[str]) -> list[bytes]:
    """Return the contents of objects. We write every chunk, so a missing one is damage."""
    if not keys:
        return []
    contents = []
    for key, content in zip(keys, storage.get(address, keys), strict=True):
        if content is None:
            kind = "array" if key.endswith(".json") else "chunk"
            raise DamagedStoreError(f"the {kind} {key} is missing")
        contents.append(content)
    return contents
