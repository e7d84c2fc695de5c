"""Files that users give: finding them, and telling what they are with no more than permission to read them."""

import glob
import os
import re
from typing import Any

from . import storage
from .addresses import Address, GdalName, absolute, filesystem, has_query, is_remote
from .faults import FIRST_CONTACT_SECONDS, explained, patient, unless_absent

MARKS = ("size", "ETag", "etag", "mtime", "updated", "last_modified", "Last-Modified")


def details(address: str) -> dict[str, Any]:
    """What fsspec knows of a file or folder."""
    files, path = filesystem(address)
    return dict(patient(files.info, FIRST_CONTACT_SECONDS)(path) if is_remote(address) else files.info(path))


def details_if_file(address: str) -> dict[str, Any] | None:
    with unless_absent():
        if (found := details(address))["type"] != "directory":
            return found
    return None


def exists(address: Address) -> bool:
    """Raises, with the remedy, if the server will not say."""
    with explained(address):
        try:
            return bool(details(GdalName.of(absolute(address)).file))
        except (FileNotFoundError, NotADirectoryError):
            return False


def zarr_format(address: str) -> int | None:
    """None unless the address holds Zarr. A link with a query leads to one file, whatever is appended to it."""
    with explained(address):
        if has_query(address) or GdalName.of(address).before or details_if_file(address):
            return None
        return 3 if details_if_file(f"{address}/zarr.json") else 2 if details_if_file(f"{address}/.zgroup") else None


def kind_of_store(address: Address) -> str | None:
    """Whether an input is one of our grids or runs."""
    whole = absolute(address)
    label = patient(storage.read_label)(whole) if zarr_format(whole) == 3 else None
    return label and label.get("kind")  # type: ignore[return-value]


def stamp(address: str) -> str | None:
    """Changes whenever a file is written. For a Zarr group, only when its metadata is. None if there is none."""
    file = GdalName.of(address).file
    for each in (file, f"{file}/zarr.json", f"{file}/.zgroup", f"{file}/hdr.adf"):
        if found := details_if_file(each):
            return " ".join(str(found[name]) for name in MARKS if name in found)
    return None


def split_suffix(address: Address) -> tuple[str, str | None]:
    """FILE:SUFFIX, or FILE. A colon may also be part of a URL, a drive, GDAL's name for a part, or a file's name."""
    text, name = os.fspath(address), GdalName.of(address)
    if name.before.endswith((":", '"')):
        own = re.match(r'"?(:(://)?[^:]*)?', name.after)
        start = len(text) - len(name.after) + (own.end() if own else 0)
    elif has_query(text):
        # A server ignores what is appended to a query, so asking it would not tell. Signatures hold times of day.
        start = max(each.end() for each in re.finditer(r"[?&]|T\d\d(:\d\d)+", text))
    else:
        own = re.match(r"(/vsi\w+/)*\{?(\w+://[^/]*|[A-Za-z]:[\\/]|)", text)
        start = own.end() if own else 0
    colons = [place for place, letter in enumerate(text) if letter == ":" and place >= start]
    for end in [len(text), *reversed(colons)] if colons and not (name.before or has_query(text)) else ():
        with explained(text[:end]):
            if details_if_file(whole := absolute(text[:end])) or os.path.lexists(whole):
                return text[:end], text[end + 1 :] or None
    return (text[: colons[0]], text[colons[0] + 1 :] or None) if colons else (text, None)


def expand(address: Address) -> list[Address]:
    """The files that a pattern with * matches, since not every shell or object store does this itself.

    Brackets are first taken as part of a name. Hidden files and Office's locks match only a pattern that begins so.
    """
    whole = absolute(address)
    if "*" not in whole or has_query(whole) or GdalName.of(whole).before:
        return [address]
    files, path = filesystem(whole)
    folder = re.sub(r"[^\\/]*\*.*", "", path, flags=re.DOTALL)
    literal = "*".join(map(glob.escape, path.split("*")))
    with explained(address):
        if details_if_file(whole):
            return [address]
        for pattern in dict.fromkeys([literal, glob.escape(folder) + path[len(folder) :], path]):
            if is_remote(whole):
                found = [files.unstrip_protocol(each) for each in patient(files.glob)(pattern)]
            else:
                found = glob.glob(pattern, recursive=True)  # noqa: PTH207  (Path.glob needs the folder apart.)
            if found := [each for each in found if _is_hidden(path) or not _is_hidden(each)]:
                return list(sorted(found))  # noqa: C413  (A list of str is no list of Address.)
    return [address]


def _is_hidden(path: str) -> bool:
    return re.split(r"[\\/]", path)[-1].startswith((".", "~$"))
