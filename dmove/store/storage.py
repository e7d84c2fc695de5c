"""The groups of dmove's stores, on any file system that fsspec knows.

A group's *label* is its Zarr attribute `dmove`. That of a store's root gives its "kind" and its "format".
"""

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

from .addresses import MAX_CONNECTIONS, Address, absolute, filesystem, is_remote, is_web, redacted
from .faults import (
    DamagedStoreError,
    explaining_read_errors,
    explaining_write_errors,
    is_refusal,
    is_transient,
    read_error,
)
from .retries import MAX_FIRST_CONTACT_SECONDS, retry, retry_while_in_use

# Whoever uses a store needs these too.
__all__ = ["Address", "DamagedStoreError", "absolute", "filesystem", "is_remote", "redacted", "retry"]

Item = TypeVar("Item")
Result = TypeVar("Result")

# What macOS and Windows leave in folders, and the partial label of a process that was killed while it wrote one.
CLUTTER = re.compile(r"(?i)\.DS_Store|\._.*|Thumbs\.db|desktop\.ini|zarr\.json\.\w+\.partial")


def digest(*parts: Any) -> str:
    """Return a fingerprint of arrays, bytes and JSON values, as the 64 hexadecimal digits of their SHA-256."""
    sha256 = hashlib.sha256()
    for part in parts:
        content: bytes | memoryview
        if isinstance(part, np.ndarray):
            content = np.ascontiguousarray(part).reshape(-1).view(np.uint8).data
        elif isinstance(part, bytes):
            content = part
        else:
            content = json.dumps(part, sort_keys=True).encode()
        sha256.update(len(content).to_bytes(8))  # So that it matters where one part ends and the next begins.
        sha256.update(content)
    return sha256.hexdigest()


def concurrently(address: str, function: Callable[[Item], Result], items: Collection[Item]) -> list[Result]:
    """Return `function` of each item, where it mostly waits for the store at `address`. A remote one gets threads."""
    if not is_remote(address) or len(items) < 2:
        return [function(item) for item in items]
    with ThreadPoolExecutor(MAX_CONNECTIONS // 2, "dmove store") as threads:
        return list(threads.map(function, items))


# Objects


def get(address: str, keys: Sequence[str]) -> list[bytes | None]:
    """Return the contents of objects under an address, with None for each that is missing."""
    files, root = filesystem(address)
    paths = [f"{root}/{key}" for key in keys]
    if not is_remote(address):
        return [_read_local_file(path) for path in paths]
    no_limits = [None] * len(paths)
    contents: list[bytes | None] = []
    for answer in files.cat_ranges(paths, no_limits, no_limits, on_error="return"):
        if isinstance(answer, FileNotFoundError):
            contents.append(None)
        elif isinstance(answer, BaseException):
            raise answer
        else:
            contents.append(answer)
    return contents


@retry_while_in_use
def _read_local_file(path: str) -> bytes | None:
    try:
        with open(path, "rb", buffering=0) as file:  # noqa: PTH123  (Making a Path takes as long as this read.)
            return file.readall()
    except FileNotFoundError:
        return None


def put(address: str, objects: Mapping[str, bytes]) -> None:
    """Write objects under an address. A crash may leave a part of one, so a label must follow to mark them whole."""
    files, root = filesystem(address)
    if is_remote(address):
        files.pipe({f"{root}/{key}": content for key, content in objects.items()})
        return
    folders = {key.rpartition("/")[0] for key in objects}
    for folder in folders:
        Path(root, folder).mkdir(parents=True, exist_ok=True)
    for key, content in objects.items():
        with open(f"{root}/{key}", "wb") as file:  # noqa: PTH123
            file.write(content)


# Labels


def read_label(address: str) -> dict[str, Any] | None:
    """Return the label of the group at `address`, or None if there is no such group or it has none."""
    try:
        (content,) = get(address, ["zarr.json"])
    except (NotADirectoryError, IsADirectoryError):
        return None
    except Exception as error:
        if is_transient(error) or isinstance(error, InputError):
            raise
        raise read_error(address, error) from None
    try:
        label = json.loads(content or "")["attributes"]["dmove"]
    except (KeyError, TypeError, ValueError):
        return None
    return label if isinstance(label, dict) else None


def write_label(address: str, label: Mapping[str, Any] | None) -> None:
    """Make the group at `address`, or replace its attributes, whole or not at all. What it holds stays."""
    metadata = {"zarr_format": 3, "node_type": "group", "attributes": {"dmove": label}}
    content = json.dumps(metadata).encode()
    if is_remote(address):
        put(address, {"zarr.json": content})
        return
    _, root = filesystem(address)
    partial = Path(root, f"zarr.json.{uuid.uuid4().hex}.partial")
    put(address, {partial.name: content})
    retry_while_in_use(partial.replace)(partial.with_name("zarr.json"))


def require_label(address: str, kind: str, newest_format: int) -> dict[str, Any]:
    """Return the label of a store that must be of this kind, "grid" or "run", in a format that we can read."""
    with explaining_read_errors(address):
        label = retry(read_label)(address)
        if label is None or label.get("kind") != kind:
            command = "dmove ingest" if kind == "grid" else "dmove fit"
            raise InputError(
                f"There is no dmove {kind} at {redacted(address)}. Give the --out of `{command}`.",
                code="store-not-found",
            )
        _check_format(label, address, newest_format)
        return label


def claim(address: str, kind: str, newest_format: int) -> dict[str, Any] | None:
    """Check that `address` is free or holds our own `kind` of store. Return that store's label, or None if free."""
    if is_web(address):
        raise InputError(
            f"{redacted(address)} is a web address, which can only be read. Choose another --out.",
            code="output-is-web-address",
        )
    with explaining_read_errors(address):
        label = retry(read_label, MAX_FIRST_CONTACT_SECONDS)(address)
        if label is None and retry(is_vacant)(address):
            return None
    if label is None or label.get("kind") != kind:
        raise InputError(
            f"{redacted(address)} exists and is not a dmove {kind}, so it was left alone. Choose another --out.",
            code="output-not-ours",
        )
    _check_format(label, address, newest_format)
    return label


def _check_format(label: Mapping[str, Any], address: str, newest_format: int) -> None:
    if label["format"] > newest_format:
        raise InputError(
            f"{redacted(address)} has format {label['format']}, from a newer dmove. Upgrade dmove to use it.",
            code="newer-format",
        )


def start_store(address: str, label: Mapping[str, Any]) -> None:
    """Write the label of a new store. This first write is where a bad address or a lack of permission shows."""
    with explaining_write_errors(address):
        retry(write_label)(address, label)


# Listing and removing


def children(address: str) -> list[str]:
    """Return the sorted names of the groups and arrays in a group."""
    return sorted(name for name, _ in _list_folder(address) if name != "zarr.json")


def is_vacant(address: str) -> bool:
    """Return whether nothing is at `address`. The empty folders that some object stores keep count as nothing."""
    for name, info in _list_folder(address):
        is_remote_folder = is_remote(address) and info["type"] == "directory"
        if not is_remote_folder or not is_vacant(f"{address}/{name}"):
            return False
    return True


def _list_folder(address: str) -> list[tuple[str, dict[str, Any]]]:
    """Return the name and details of all that a folder holds, less what file browsers and consoles leave there."""
    files, path = filesystem(address)
    try:
        infos = files.ls(path, detail=True)
    except (FileNotFoundError, NotADirectoryError):
        return []
    # On an object store, a folder may be marked by an empty object of its own name.
    marker = path.strip("/") if is_remote(address) else None
    entries = []
    for info in infos:
        is_marker = info["name"].strip("/") == marker and not info.get("size")
        name = info["name"].rstrip("/").rsplit("/", 1)[-1]
        if not is_marker and not CLUTTER.fullmatch(name):
            entries.append((name, info))
    return entries


def remove(address: str) -> None:
    """Remove a group and all that it holds.

    Where an object store forbids deleting, what is there stays. A part of a store then loses its label.
    """
    if is_remote(address):
        _remove_objects(address)
        return
    _, path = filesystem(address)
    # fsspec's rm would take brackets and stars in the path for a pattern.
    with contextlib.suppress(FileNotFoundError):
        retry_while_in_use(shutil.rmtree)(path)


def remove_parts(address: str, names: Collection[str]) -> None:
    """Remove the named groups or arrays from the store at `address`."""
    concurrently(address, lambda name: remove(f"{address}/{name}"), names)


@retry
def _remove_objects(address: str) -> None:
    files, path = filesystem(address)
    folder, _, name = path.rpartition("/")
    # Finding nothing costs s3fs three requests in a row, unless it is given a prefix.
    takes_prefix = folder and "s3" in files.protocol
    keys = files.find(folder, prefix=f"{name}/") if takes_prefix else files.find(path)
    try:
        concurrently(address, files.rm_file, keys)
    except Exception as error:
        if not is_refusal(error):
            raise
        label = read_label(address) or {}
        is_root_of_store = "kind" in label
        if not is_root_of_store:
            write_label(address, None)
