"""Find the files that users give, and tell what they are, with no more than permission to read them."""

import glob
import os
import re
from typing import Any

from . import storage
from .addresses import Address, GdalName, absolute, filesystem, has_query, is_remote
from .faults import explaining_read_errors, ignoring_absence
from .retries import MAX_FIRST_CONTACT_SECONDS, retry

# What the various file systems report that changes when a file is written.
STAMP_FIELDS = ("size", "ETag", "etag", "mtime", "updated", "last_modified", "Last-Modified")


def file_info(address: str) -> dict[str, Any]:
    """Return what fsspec knows of a file or folder."""
    files, path = filesystem(address)
    if is_remote(address):
        return dict(retry(files.info, MAX_FIRST_CONTACT_SECONDS)(path))
    return dict(files.info(path))


def info_if_file(address: str) -> dict[str, Any] | None:
    """Return what fsspec knows of a file, or None if it is missing, refused or a folder."""
    with ignoring_absence():
        info = file_info(address)
        if info["type"] != "directory":
            return info
    return None


def exists(address: Address) -> bool:
    """Return whether a file or folder exists. Raise, with the remedy, if the server will not say."""
    with explaining_read_errors(address):
        try:
            file = GdalName.of(absolute(address)).file
            return bool(file_info(file))
        except (FileNotFoundError, NotADirectoryError):
            return False


def zarr_format(address: str) -> int | None:
    """Return the version of the Zarr store at an address, which is 2 or 3, or None if it holds none."""
    with explaining_read_errors(address):
        # A link with a query leads to one file, whatever is appended to it.
        if has_query(address) or GdalName.of(address).before or info_if_file(address):
            return None
        if info_if_file(f"{address}/zarr.json"):
            return 3
        if info_if_file(f"{address}/.zgroup"):
            return 2
        return None


def kind_of_store(address: Address) -> str | None:
    """Return "grid" or "run" if an input is one of dmove's stores, and None if it is not."""
    full_address = absolute(address)
    if zarr_format(full_address) != 3:
        return None
    label = retry(storage.read_label)(full_address)
    return label.get("kind") if label else None


def modification_stamp(address: str) -> str | None:
    """Return text that changes whenever a file is written, or None if there is no such file.

    For a Zarr group or an ESRI grid, which are folders, it changes only when their metadata is written.
    """
    file = GdalName.of(address).file
    for candidate in (file, f"{file}/zarr.json", f"{file}/.zgroup", f"{file}/hdr.adf"):
        info = info_if_file(candidate)
        if info:
            return " ".join(str(info[name]) for name in STAMP_FIELDS if name in info)
    return None


def split_suffix(address: Address) -> tuple[str, str | None]:
    """Return the two parts of FILE:SUFFIX, or FILE and None.

    A colon may also be part of a URL, a drive, GDAL's name for a part of a file, or a file's own name.
    """
    text = os.fspath(address)
    name = GdalName.of(address)
    start = _earliest_suffix_start(text, name)
    colons = [index for index in range(start, len(text)) if text[index] == ":"]
    if not colons:
        return text, None
    # The longest beginning that exists is the file. A server ignores what is appended to a query, so it is not asked.
    if not name.before and not has_query(text):
        for end in [len(text), *reversed(colons)]:
            file = text[:end]
            with explaining_read_errors(file):
                full_address = absolute(file)
                if info_if_file(full_address) or os.path.lexists(full_address):
                    return file, text[end + 1 :] or None
    first_colon = colons[0]
    return text[:first_colon], text[first_colon + 1 :] or None


def _earliest_suffix_start(text: str, name: GdalName) -> int:
    """Return the index before which every colon belongs to the address itself."""
    if name.before.endswith((":", '"')):
        part = re.match(r'"?(:(://)?[^:]*)?', name.after)  # As in NETCDF:FILE:PART.
        assert part is not None  # It matches empty text too.
        return len(text) - len(name.after) + part.end()
    if has_query(text):
        # Only the last parameter can be followed by a suffix, and signatures hold times of day.
        return max(match.end() for match in re.finditer(r"[?&]|T\d\d(:\d\d)+", text))
    host_or_drive = re.match(r"(/vsi\w+/)*\{?(\w+://[^/]*|[A-Za-z]:[\\/]|)", text)
    assert host_or_drive is not None
    return host_or_drive.end()


def expand_pattern(address: Address) -> list[Address]:
    """Return the files that a pattern with * matches, or the address itself if it is no pattern or matches none.

    Not every shell or object store does this itself. Hidden files and Office's locks match only a pattern that begins
    as they do.
    """
    full_address = absolute(address)
    if "*" not in full_address or has_query(full_address) or GdalName.of(full_address).before:
        return [address]
    files, path = filesystem(full_address)
    with explaining_read_errors(address):
        if info_if_file(full_address):
            return [address]
        for pattern in _readings_of_brackets(path):
            if is_remote(full_address):
                matches = [files.unstrip_protocol(match) for match in retry(files.glob)(pattern)]
            else:
                matches = glob.glob(pattern, recursive=True)  # noqa: PTH207  (Path.glob needs the folder apart.)
            if not _is_hidden(path):
                matches = [match for match in matches if not _is_hidden(match)]
            if matches:
                return sorted(matches)
    return [address]


def _readings_of_brackets(path: str) -> list[str]:
    """Return the glob patterns to try in turn. Brackets are plain characters everywhere, in the folder, or nowhere."""
    all_plain = "*".join(glob.escape(piece) for piece in path.split("*"))
    folder = re.sub(r"[^\\/]*\*.*", "", path, flags=re.DOTALL)
    folder_plain = glob.escape(folder) + path[len(folder) :]
    return list(dict.fromkeys([all_plain, folder_plain, path]))


def _is_hidden(path: str) -> bool:
    file_name = re.split(r"[\\/]", path)[-1]
    return file_name.startswith((".", "~$"))
