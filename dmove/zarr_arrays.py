"""Zarr arrays, with guards against the ways that Zarr can lose or invent data quietly."""

import functools
import json
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import zarr
from numcodecs import Zstd
from zarr.abc.store import Store
from zarr.codecs import ZstdCodec
from zarr.storage import FsspecStore, LocalStore, MemoryStore, WrapperStore

from .storage import DamagedStoreError, filesystem, is_remote, put

Arrays = Mapping[str, tuple[tuple[str, ...], np.ndarray]]  # Each array's dimensions and values.

CHUNK_BYTES = 1 << 22
ENCODING: dict[str, Any] = {
    # Without the checksum a flipped bit comes back as a wrong number.
    "compressors": ZstdCodec(level=1, checksum=True),
    # With "." each array is one flat folder.
    "chunk_key_encoding": {"name": "default", "separator": "."},
    "config": {"write_empty_chunks": True},
}


class _StrictStore(WrapperStore[Store]):
    """Zarr reads a missing chunk as the fill value. We write every chunk, so a missing one is damage."""

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        value = await self._store.get(key, prototype, byte_range)
        if value is None and re.search(r"(^|/)c(\.\d+)*$", key):
            raise DamagedStoreError(f"the chunk {key} is missing")
        return value


def open_store(address: str, writable: bool = False) -> Store:
    if not is_remote(address):
        return _StrictStore(LocalStore(address, read_only=not writable))
    filesystem(address)  # For its message when the protocol's package is missing.
    return _StrictStore(FsspecStore.from_url(address, {"use_listings_cache": False}, read_only=not writable))


def open_array(address: str, name: str) -> zarr.Array:
    try:
        return zarr.open_array(open_store(address), path=name, mode="r", zarr_format=3)
    except (FileNotFoundError, ValueError, TypeError, KeyError) as error:
        raise DamagedStoreError(f"the array {name} is missing or unreadable") from error


def create_array(
    address: str,
    name: str,
    dims: Sequence[str],
    shape: tuple[int, ...],
    dtype: Any,
    chunks: tuple[int, ...],
    attributes: Mapping[str, Any] | None = None,
) -> zarr.Array:
    return zarr.create_array(
        open_store(f"{address}/{name}", writable=True),
        shape=shape,
        dtype=dtype,
        chunks=chunks,
        dimension_names=list(dims),
        attributes=dict(attributes or {}),
        **ENCODING,
    )


def is_one_chunk(values: np.ndarray) -> bool:
    return values.dtype.kind not in "UOT" and values.ndim > 0 and 0 < values.nbytes <= CHUNK_BYTES


def write_arrays(address: str, arrays: Arrays, attributes: Mapping[str, Mapping[str, Any]] = {}) -> None:
    """Write whole arrays, text included, in chunks of a few megabytes."""
    objects: dict[str, bytes] = {}
    for name, (dims, values) in arrays.items():
        is_text = values.dtype.kind in "UOT"
        if is_one_chunk(values) and name not in attributes:
            objects |= _as_one_chunk(name, dims, values)
            continue
        chunks = [max(1, size) for size in values.shape]
        while np.prod(chunks) * 8 > CHUNK_BYTES:
            chunks[int(np.argmax(chunks))] = (max(chunks) + 1) // 2
        dtype = str if is_text else values.dtype
        array = create_array(address, name, dims, values.shape, dtype, tuple(chunks), attributes.get(name))
        array[...] = values.astype(object) if is_text else values
    put(address, objects)


def _as_one_chunk(name: str, dims: Sequence[str], values: np.ndarray) -> dict[str, bytes]:
    """What Zarr would write. Going through Zarr costs more per array than fitting a small animal does."""
    metadata = _metadata_template(values.dtype.name) | {"shape": values.shape, "dimension_names": dims}
    metadata["chunk_grid"] = {"name": "regular", "configuration": {"chunk_shape": values.shape}}
    chunk = Zstd(level=1, checksum=True).encode(np.ascontiguousarray(values, values.dtype.newbyteorder("<")))
    return {f"{name}/zarr.json": json.dumps(metadata).encode(), f"{name}/c{'.0' * values.ndim}": chunk}


@functools.cache
def _metadata_template(dtype: str) -> dict[str, Any]:
    written: dict[str, Any] = {}
    zarr.create_array(MemoryStore(written), shape=(1,), dtype=dtype, **ENCODING)
    return dict(json.loads(written["zarr.json"].to_bytes()))


def read_array(array: Any, selection: Any = ...) -> np.ndarray:
    try:
        return np.asarray(array[selection])
    except (RuntimeError, ValueError, MemoryError, OverflowError) as error:
        raise DamagedStoreError(f"a chunk of {array.path} is damaged ({error})") from error


def read_chunks(address: str, keys: Sequence[str], dtype: Any, shape: Sequence[int]) -> list[np.ndarray]:
    """Chunks of our own numeric arrays. Through Zarr each would cost three times as much, mostly under the GIL."""
    files, path = filesystem(address)
    paths = [f"{path}/{key}" for key in keys]
    found = []
    for key, content in zip(
        keys, files.cat_ranges(paths, [None] * len(paths), [None] * len(paths), on_error="return"), strict=True
    ):
        if isinstance(content, FileNotFoundError):
            raise DamagedStoreError(f"the chunk {key} is missing")
        if isinstance(content, BaseException):
            raise content
        try:
            found.append(np.frombuffer(Zstd().decode(content), np.dtype(dtype).newbyteorder("<")).reshape(shape))
        except (RuntimeError, ValueError, MemoryError, OverflowError) as error:
            raise DamagedStoreError(f"the chunk {key} is damaged ({error})") from error
    return found
