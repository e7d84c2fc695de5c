"""Addresses and Zarr groups, with guards against the ways that Zarr can lose or invent data quietly."""

import contextlib
import hashlib
import json
import os
import re
import shutil
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Literal

import fsspec
import numpy as np
import zarr
from zarr.abc.store import Store
from zarr.codecs import ZstdCodec
from zarr.storage import FsspecStore, LocalStore, WrapperStore

from .errors import InputError

Address = str | os.PathLike[str]
CHUNK_BYTES = 1 << 22


class DamagedStoreError(OSError):
    """A chunk is missing or fails its checksum."""


def is_remote(address: str) -> bool:
    return "://" in address


def absolute(address: Address) -> str:
    """A form that means the same to a worker in another directory."""
    text = os.fspath(address).removeprefix("file://")
    return text.rstrip("/") if is_remote(text) else str(Path(text).expanduser().resolve())


def shown(address: Address) -> str:
    """The address without any password or signed query, for messages and records."""
    text = os.fspath(address)
    return re.sub(r"(?<=://)[^/]*@|\?.*", "", text) if is_remote(text) else text


def filesystem(address: str) -> tuple[Any, str]:
    if not is_remote(address):
        return fsspec.filesystem("file"), absolute(address)
    try:
        # A cached listing would hide what other workers wrote.
        return fsspec.url_to_fs(address, use_listings_cache=False)
    except (ImportError, ValueError) as error:
        raise InputError(f"Cannot open {shown(address)}: {error}. For s3:// install s3fs; for gs://, gcsfs.") from error


def digest(*parts: Any) -> str:
    """A fingerprint of arrays, bytes and JSON values."""
    state = hashlib.sha256()
    for part in parts:
        if isinstance(part, np.ndarray):
            part = np.ascontiguousarray(part).tobytes()
        elif not isinstance(part, bytes):
            part = json.dumps(part, sort_keys=True).encode()
        state.update(len(part).to_bytes(8) + part)
    return state.hexdigest()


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


def open_group(address: str, mode: Literal["r", "r+", "a"] = "r") -> zarr.Group:
    # Mode "w" is left out on purpose: it empties any directory, whatever that holds.
    return zarr.open_group(open_store(address, mode != "r"), mode=mode, zarr_format=3, use_consolidated=False)


def read_label(address: str) -> dict[str, Any] | None:
    """The `dmove` attribute of the group at `address`, if there is one."""
    files, path = filesystem(address)
    try:
        label = json.loads(files.cat_file(f"{path}/zarr.json"))["attributes"]["dmove"]
    except (FileNotFoundError, NotADirectoryError, IsADirectoryError, KeyError, TypeError, ValueError):
        return None
    return label if isinstance(label, dict) else None


def require_label(address: str, kind: str, newest_format: int) -> dict[str, Any]:
    label = read_label(address)
    if label is None or label.get("kind") != kind:
        maker = "dmove ingest" if kind == "grid" else "dmove fit"
        raise InputError(f"There is no dmove {kind} at {shown(address)}. Give the --out of `{maker}`.")
    if label["format"] > newest_format:
        raise InputError(f"{shown(address)} has format {label['format']}, from a newer dmove. Upgrade dmove to use it.")
    return label


def is_vacant(address: str) -> bool:
    files, path = filesystem(address)
    return not files.exists(path) or (files.isdir(path) and not files.ls(path))


def claim(address: str, kind: str, newest_format: int) -> dict[str, Any] | None:
    """Check that `address` is free or holds our own `kind` of store, and return that store's label."""
    if is_vacant(address):
        return None
    if (read_label(address) or {}).get("kind") != kind:
        raise InputError(f"{shown(address)} exists and is not a dmove {kind}, so it was left alone. Choose another --out.")
    return require_label(address, kind, newest_format)


def create_group(address: str, attributes: Mapping[str, Any]) -> zarr.Group:
    try:
        return zarr.create_group(open_store(address, writable=True), attributes=dict(attributes))
    except (PermissionError, NotADirectoryError, FileNotFoundError, FileExistsError) as error:
        raise InputError(f"Cannot write to {shown(address)}: {error}. Choose another --out.") from error


def remove(address: str) -> None:
    files, path = filesystem(address)
    if not is_remote(address):
        # fsspec's rm would take brackets and stars in the path for a pattern.
        with contextlib.suppress(FileNotFoundError):
            shutil.rmtree(path)
    elif keys := files.find(path):
        files.rm(keys)


def create_array(
    group: zarr.Group,
    name: str,
    dims: Sequence[str],
    shape: tuple[int, ...],
    dtype: Any,
    chunks: tuple[int, ...],
    attributes: Mapping[str, Any] | None = None,
) -> zarr.Array:
    return group.create_array(
        name,
        shape=shape,
        dtype=dtype,
        chunks=chunks,
        dimension_names=list(dims),
        attributes=dict(attributes or {}),
        # Without the checksum a flipped bit comes back as a wrong number.
        compressors=ZstdCodec(level=1, checksum=True),
        # With "." each array is one flat folder.
        chunk_key_encoding={"name": "default", "separator": "."},
        config={"write_empty_chunks": True},
    )


def write_array(
    group: zarr.Group, name: str, dims: Sequence[str], values: Any, attributes: Mapping[str, Any] | None = None
) -> None:
    """Write a whole array, text included, in chunks of a few megabytes."""
    values = np.asarray(values)
    chunks = [max(1, size) for size in values.shape]
    while np.prod(chunks) * 8 > CHUNK_BYTES:
        chunks[int(np.argmax(chunks))] = (max(chunks) + 1) // 2
    is_text = values.dtype.kind in "UOT"
    array = create_array(group, name, dims, values.shape, str if is_text else values.dtype, tuple(chunks), attributes)
    array[...] = values.astype(object) if is_text else values


def read_array(array: Any, selection: Any = ...) -> np.ndarray:
    try:
        return np.asarray(array[selection])
    except (RuntimeError, ValueError) as error:
        raise DamagedStoreError(f"a chunk of {array.path} is damaged ({error})") from error
