"""Addresses, and the labelled groups of our stores, on any file system that fsspec knows."""

import contextlib
import errno
import functools
import hashlib
import json
import os
import re
import shutil
import time
import uuid
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, ParamSpec, TypeVar

import fsspec
import numpy as np

from dmove.common.errors import InputError

Address = str | os.PathLike[str]
Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
LOCAL_FILES = fsspec.filesystem("file")
PARTIAL = ".partial"
LASTING_ERRNOS = {errno.ENOSPC, errno.EDQUOT, errno.EROFS, errno.EINVAL, errno.ENAMETOOLONG}
# Classes of botocore, aiohttp and gcsfs, by name, since those packages are optional.
PASSING_ERRORS = {
    "ConnectionError",
    "HTTPClientError",
    "IncompleteReadError",
    "ClientConnectionError",
    "ClientPayloadError",
    "HttpError",
}


class DamagedStoreError(OSError):
    """A chunk is missing or fails its checksum."""


def is_remote(address: str) -> bool:
    return "://" in address


def absolute(address: Address) -> str:
    """A form that means the same to a worker in another directory."""
    text = os.fspath(address).removeprefix("file://")
    return text.rstrip("/") if is_remote(text) else str(Path(text).expanduser().resolve())


def shown(address: Address) -> str:
    """An address, or text with addresses in it, without any password or signed query."""
    return re.sub(r"(://)(?:[^/\s]*@)?([^?\s]*)(?:\?\S*)?", r"\1\2", os.fspath(address))


def filesystem(address: str) -> tuple[Any, str]:
    if not is_remote(address):
        return LOCAL_FILES, address if Path(address).is_absolute() else absolute(address)
    try:
        # A cached listing would hide what other workers wrote.
        return fsspec.url_to_fs(address, use_listings_cache=False)
    except (ImportError, ValueError) as error:
        raise InputError(f"Cannot open {shown(address)}: {error}. For s3:// install s3fs; for gs://, gcsfs.") from error


def split_suffix(address: Address) -> tuple[str, str | None]:
    """FILE:SUFFIX, or FILE. A colon may also be part of a URL, a drive, or a file's own name."""
    text = os.fspath(address)
    start = re.match(r"\w+://[^/]*|[A-Za-z]:[\\/]|", text)
    colons = [place for place, letter in enumerate(text) if letter == ":" and start and place >= start.end()]
    for end in [len(text), *reversed(colons)] if colons else ():
        files, path = filesystem(absolute(text[:end]))
        if files.exists(path):
            return text[:end], text[end + 1 :] or None
    return (text[: colons[0]], text[colons[0] + 1 :] or None) if colons else (text, None)


def stamp(address: str) -> str | None:
    """Changes whenever a file is written. For a Zarr group, only when its metadata is. None if there is none."""
    files, path = filesystem(address)
    for each in (path, f"{path}/zarr.json", f"{path}/.zgroup", f"{path}/hdr.adf"):
        with contextlib.suppress(FileNotFoundError, NotADirectoryError, PermissionError):
            if (info := files.info(each))["type"] != "directory":
                marks = ("size", "ETag", "etag", "mtime", "updated", "last_modified")
                return " ".join(str(info[name]) for name in marks if name in info)
    return None


def is_passing(error: BaseException) -> bool:
    """Whether the same request may succeed later, as after a dropped connection or a busy server."""
    if isinstance(error, OSError):
        lasting = FileNotFoundError, FileExistsError, PermissionError, IsADirectoryError, NotADirectoryError
        return not isinstance(error, (*lasting, DamagedStoreError)) and error.errno not in LASTING_ERRNOS
    kinds = {kind.__name__ for kind in type(error).__mro__}
    return bool(kinds & PASSING_ERRORS) and not kinds & {"SSLError", "ClientSSLError"}


def patient(operation: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Repeat an operation on a store through passing errors, for as long as Dask's `dmove.store-patience` says."""

    @functools.wraps(operation)
    def repeated(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        start, pause = time.monotonic(), 0.1
        while True:
            try:
                return operation(*args, **kwargs)
            except Exception as error:
                import dask

                patience = dask.utils.parse_timedelta(dask.config.get("dmove.store-patience", "5m"))
                if not is_passing(error) or time.monotonic() - start + pause > patience:
                    raise
            time.sleep(pause)
            pause = min(2 * pause, 5.0)

    return repeated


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
        label = json.loads(get(address, ["zarr.json"])[0] or "")["attributes"]["dmove"]
    except InputError:
        raise
    except (NotADirectoryError, IsADirectoryError, KeyError, TypeError, ValueError):
        return None
    except Exception as error:
        if is_passing(error):
            raise
        raise InputError(
            f"Cannot read {shown(address)} ({shown(str(error))}). Check the address and your credentials."
        ) from error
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
