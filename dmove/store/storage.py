"""The labelled groups of our stores, on any file system that fsspec knows."""

import contextlib
import hashlib
import json
import re
import shutil
import uuid
from collections.abc import Callable, Collection, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from dmove.common.errors import InputError

from .addresses import CONNECTIONS, Address, absolute, filesystem, is_remote, is_web, shown
from .faults import (
    FIRST_CONTACT_SECONDS,
    DamagedStoreError,
    explained,
    explained_write,
    insisting,
    is_passing,
    is_refusal,
    patient,
    unreadable,
)

__all__ = ["Address", "DamagedStoreError", "absolute", "patient"]  # Whoever uses a store needs these too.

Item = TypeVar("Item")
Result = TypeVar("Result")
# What macOS and Windows leave in folders, and the partial label of a process that was killed while it wrote one.
CLUTTER = re.compile(r"(?i)\.DS_Store|\._.*|Thumbs\.db|desktop\.ini|zarr\.json\.\w+\.partial")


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
    try:
        label = json.loads(content or "")["attributes"]["dmove"]
    except (KeyError, TypeError, ValueError):
        return None
    return label if isinstance(label, dict) else None


def require_label(address: str, kind: str, newest_format: int) -> dict[str, Any]:
    with explained(address):
        return _checked(patient(read_label)(address), address, kind, newest_format)


def _checked(label: dict[str, Any] | None, address: str, kind: str, newest_format: int) -> dict[str, Any]:
    if label is None or label.get("kind") != kind:
        maker = "dmove ingest" if kind == "grid" else "dmove fit"
        raise InputError(f"There is no dmove {kind} at {shown(address)}. Give the --out of `{maker}`.")
    if label["format"] > newest_format:
        raise InputError(f"{shown(address)} has format {label['format']}, from a newer dmove. Upgrade dmove to use it.")
    return label


def _listed(address: str) -> list[tuple[str, dict[str, Any]]]:
    """The names and details of what a folder holds, less what file browsers and stores' consoles leave there."""
    files, path = filesystem(address)
    try:
        found = files.ls(path, detail=True)
    except (FileNotFoundError, NotADirectoryError):
        return []
    # On an object store, a folder may be marked by an empty object of its own name.
    own = path.strip("/") if is_remote(address) else None
    found = [each for each in found if each["name"].strip("/") != own or each.get("size")]
    named = ((each["name"].rstrip("/").rsplit("/", 1)[-1], each) for each in found)
    return [(name, each) for name, each in named if not CLUTTER.fullmatch(name)]


def is_vacant(address: str) -> bool:
    """Some object stores keep the folders of deleted objects, and those count as nothing."""
    return all(
        is_remote(address) and each["type"] == "directory" and is_vacant(f"{address}/{name}")
        for name, each in _listed(address)
    )


def children(address: str) -> list[str]:
    """The names of the groups and arrays in a group."""
    return sorted(name for name, _ in _listed(address) if name != "zarr.json")


def claim(address: str, kind: str, newest_format: int) -> dict[str, Any] | None:
    """Check that `address` is free or holds our own `kind` of store, and return that store's label."""
    if is_web(address):
        raise InputError(f"{shown(address)} is a web address, which can only be read. Choose another --out.")
    with explained(address):
        label = patient(read_label, FIRST_CONTACT_SECONDS)(address)
        if label is None and patient(is_vacant)(address):
            return None
    if (label or {}).get("kind") != kind:
        raise InputError(
            f"{shown(address)} exists and is not a dmove {kind}, so it was left alone. Choose another --out."
        )
    return _checked(label, address, kind, newest_format)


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


@insisting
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


def write_label(address: str, label: Mapping[str, Any] | None) -> None:
    """Make the group at `address`, or replace its attributes, whole or not at all. What it holds stays."""
    content = json.dumps({"zarr_format": 3, "node_type": "group", "attributes": {"dmove": label}}).encode()
    if is_remote(address):
        put(address, {"zarr.json": content})
        return
    partial = Path(filesystem(address)[1], f"zarr.json.{uuid.uuid4().hex}.partial")
    put(address, {partial.name: content})
    insisting(partial.replace)(partial.with_name("zarr.json"))


def start_store(address: str, label: Mapping[str, Any]) -> None:
    with explained_write(address):
        patient(write_label)(address, label)


def remove_parts(address: str, names: Collection[str]) -> None:
    concurrently(address, lambda name: remove(f"{address}/{name}"), names)


def remove(address: str) -> None:
    """Where an object store forbids deleting, what is there stays. A part of a store then loses its label."""
    if is_remote(address):
        _remove_objects(address)
        return
    # fsspec's rm would take brackets and stars in the path for a pattern.
    with contextlib.suppress(FileNotFoundError):
        insisting(shutil.rmtree)(filesystem(address)[1])


@patient
def _remove_objects(address: str) -> None:
    files, path = filesystem(address)
    folder, _, name = path.rpartition("/")
    # Finding nothing costs s3fs three requests in a row, unless it is given a prefix.
    keys = files.find(folder, prefix=f"{name}/") if folder and "s3" in files.protocol else files.find(path)
    try:
        concurrently(address, files.rm_file, keys)
    except Exception as error:
        if not is_refusal(error):
            raise
        if "kind" not in (read_label(address) or {}):
            write_label(address, None)


def concurrently(address: str, function: Callable[[Item], Result], items: Collection[Item]) -> list[Result]:
    """Map a function that mostly waits for the store at `address`."""
    if not is_remote(address) or len(items) < 2:
        return list(map(function, items))
    with ThreadPoolExecutor(CONNECTIONS // 2, "dmove store") as threads:
        return list(threads.map(function, items))
