"""The labelled groups of our stores, on any file system that fsspec knows."""

import contextlib
import hashlib
import json
import shutil
import uuid
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from dmove.common.errors import InputError

from .addresses import Address, absolute, filesystem, is_remote, shown
from .faults import DamagedStoreError, is_passing, patient, unreadable

__all__ = ["Address", "DamagedStoreError", "absolute", "patient"]  # Whoever uses a store needs these too.

PARTIAL = ".partial"


def digest(*parts: Any) -> str:
    """A fingerprint of arrays, bytes and JSON values."""
    state = hashlib.sha256()
    for part in parts:
        if isinstance(part, np.ndarray):
            part = np.ascontiguousarray(part).reshape(-1).view(np.uint8).data
        elif not isinstance(part, bytes):
            part = json.dumps(part, sort_keys=True).encode()
        state.update(len(part).to_bytes(8))
        state.update(part)
    return state.hexdigest()


def read_label(address: str) -> dict[str, Any] | None:
    """The `dmove` attribute of the group at `address`, if there is one."""
    try:
        (content,) = get(address, ["zarr.json"])
    except (NotADirectoryError, IsADirectoryError):
        return None
    except Exception as error:
        if is_passing(error) or isinstance(error, InputError):
            raise
        raise unreadable(address, error) from None
    return label_in(content)


def label_in(content: bytes | None) -> dict[str, Any] | None:
    """From the content of a group's zarr.json."""
    try:
        label = json.loads(content or "")["attributes"]["dmove"]
    except (KeyError, TypeError, ValueError):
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
    try:
        # A process that was killed during its very first write leaves only a partial label, which counts as nothing.
        return all(name.endswith(PARTIAL) and "/zarr.json." in name for name in files.ls(path, detail=False))
    except (FileNotFoundError, NotADirectoryError):
        return True


def children(address: str) -> list[str]:
    """The names of the groups and arrays in a group."""
    files, path = filesystem(address)
    try:
        names = (each.rstrip("/").rsplit("/", 1)[-1] for each in files.ls(path, detail=False))
    except FileNotFoundError:
        return []
    return sorted(name for name in names if name != "zarr.json")


def claim(address: str, kind: str, newest_format: int) -> dict[str, Any] | None:
    """Check that `address` is free or holds our own `kind` of store, and return that store's label."""
    label = read_label(address)
    if label is None and is_vacant(address):
        return None
    if (label or {}).get("kind") != kind:
        raise InputError(
            f"{shown(address)} exists and is not a dmove {kind}, so it was left alone. Choose another --out."
        )
    return require_label(address, kind, newest_format)


def get(address: str, keys: Sequence[str]) -> list[bytes | None]:
    """Objects under an address; None for a missing one."""
    files, path = filesystem(address)
    paths = [f"{path}/{key}" for key in keys]
    if is_remote(address):
        found = files.cat_ranges(paths, [None] * len(paths), [None] * len(paths), on_error="return")
    else:
        found = [_local_content(each) for each in paths]
    for content in found:
        if isinstance(content, BaseException) and not isinstance(content, FileNotFoundError):
            raise content
    return [None if isinstance(content, FileNotFoundError) else content for content in found]


def _local_content(path: str) -> bytes | None:
    try:
        with open(path, "rb", buffering=0) as file:  # noqa: PTH123  (Making a Path takes as long as this read.)
            return file.readall()
    except FileNotFoundError:
        return None


def put(address: str, objects: Mapping[str, bytes]) -> None:
    """Write objects under an address. A crash may leave a part of one, so a label must follow to mark them whole."""
    files, path = filesystem(address)
    if is_remote(address):
        files.pipe({f"{path}/{key}": content for key, content in objects.items()})
        return
    for folder in {key.rpartition("/")[0] for key in objects}:
        Path(path, folder).mkdir(parents=True, exist_ok=True)
    for key, content in objects.items():
        with open(f"{path}/{key}", "wb") as file:  # noqa: PTH123
            file.write(content)


def write_label(address: str, label: Mapping[str, Any]) -> None:
    """Make the group at `address`, or replace its attributes, whole or not at all. What it holds stays."""
    content = json.dumps({"zarr_format": 3, "node_type": "group", "attributes": {"dmove": label}}).encode()
    if is_remote(address):
        put(address, {"zarr.json": content})
        return
    partial = Path(filesystem(address)[1], f"zarr.json.{uuid.uuid4().hex}{PARTIAL}")
    put(address, {partial.name: content})
    partial.replace(partial.with_name("zarr.json"))


def start_store(address: str, label: Mapping[str, Any]) -> None:
    try:
        write_label(address, label)
    except (PermissionError, NotADirectoryError, FileNotFoundError, FileExistsError) as error:
        raise InputError(f"Cannot write to {shown(address)}: {error}. Choose another --out.") from error


def remove(address: str) -> None:
    files, path = filesystem(address)
    if not is_remote(address):
        # fsspec's rm would take brackets and stars in the path for a pattern.
        with contextlib.suppress(FileNotFoundError):
            shutil.rmtree(path)
    else:
        for key in files.find(path):
            files.rm_file(key)
