"""Tables from files of any kind: text, compressed or zipped, Excel, Parquet and point layers."""

import bz2
import gzip
import hashlib
import io
import json
import lzma
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import PurePosixPath
from typing import Any

import pandas as pd

from dmove.common.errors import InputError, listing
from dmove.common.notices import note
from dmove.geography.vectors import SUFFIXES as VECTOR_SUFFIXES
from dmove.geography.vectors import read_vectors
from dmove.store import inputs, storage
from dmove.store.addresses import is_web
from dmove.store.faults import explained, web_page

from .delimited import parse_text
from .gps_exchange import is_gps_exchange, parse_gps_exchange
from .table import (
    HEADER_SEARCH_LINES,
    IsHeader,
    Table,
    as_text,
    frame_table,
    unique_names,
    with_point_columns,
    without_filler,
)

MOST_BYTES = 8 << 30  # Of one file, once expanded. Ten million fixes take under one gigabyte.
HELD_AT_ONCE = 1 << 28
OPENERS: dict[re.Pattern[bytes], Any] = {
    re.compile(b"\x1f\x8b"): gzip.open,
    re.compile(b"BZh[1-9]1AY"): bz2.open,
    re.compile(b"\xfd7zXZ"): lzma.open,
}
TABLE_SUFFIXES = (
    ".csv",
    ".tsv",
    ".txt",
    ".tab",
    ".gz",
    ".xlsx",
    ".xls",
    ".ods",
    ".parquet",
    ".gpkg",
    ".geojson",
    ".gpx",
    ".kml",
    ".bz2",
    ".xz",
)
DAMAGE = (EOFError, OSError, ValueError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, RuntimeError)


def read_bytes(address: storage.Address) -> bytes:
    whole = storage.absolute(address)
    files, path = storage.filesystem(whole)
    with explained(address):
        found = inputs.details(whole)
        if found["type"] == "directory" and is_web(whole):
            raise web_page(address)
        _check_size(found["size"] or 0, storage.shown(address))
        return bytes(storage.patient(files.cat_file)(path) if storage.is_remote(whole) else files.cat_file(path))


def _check_size(size: int, name: str) -> None:
    if size > MOST_BYTES:
        raise InputError(
            f"{name} holds over {MOST_BYTES / 2**30:.3g} GiB, the limit for one table. Split it, or drop columns."
        )


class _Metered(io.BytesIO):
    """Gives out small parts, so that its position says how much of the content has been expanded."""

    def __init__(self, content: bytes) -> None:
        super().__init__(content)
        self.size = len(content)

    def read(self, size: int | None = -1) -> bytes:
        return super().read(size if size is None or size < 0 else min(size, max(64, self.size // 1000)))


def _expanded(content: bytes, opener: Any, name: str) -> bytes:
    """A large table is first measured without being held, and is refused as soon as it is on course for the limit."""
    packed, size = _Metered(content), 0
    parts: list[bytes] = []
    with opener(packed) as stream:
        while part := stream.read(1 << 22):
            size += len(part)
            parts = [*parts, part] if size <= HELD_AT_ONCE else []
            _check_size(size if parts else size * packed.size // packed.tell(), name)
    if size <= HELD_AT_ONCE:
        return b"".join(parts)
    with opener(io.BytesIO(content)) as stream:
        return bytes(stream.read(size))


def decompress(content: bytes, name: str) -> bytes:
    opener = next((opener for magic, opener in OPENERS.items() if magic.match(content)), None)
    try:
        with within_memory(name):
            return content if opener is None else _expanded(content, opener, name)
    except InputError:
        raise
    except DAMAGE as error:
        raise InputError(f"{name} is damaged or cut short ({error}). Copy or export it again.") from error


@contextmanager
def within_memory(name: str) -> Iterator[None]:
    try:
        yield
    except MemoryError as error:
        raise InputError(
            f"There is not enough memory to read {name}. Split it, drop columns, or allow dmove more memory."
        ) from error


def read_tables(address: storage.Address, is_header: IsHeader) -> list[Table]:
    """One table, or those of an archive or workbook. `is_header` recognises the row of column names."""
    with within_memory(name := storage.shown(address)):
        content = read_bytes(address)
        found = list(_tables(decompress(content, name), name, is_header, address))
    place = storage.shown(storage.absolute(address))
    return [
        replace(table, sha256=table.sha256 or hashlib.sha256(content).hexdigest(), address=place) for table in found
    ]


def read_table(address: storage.Address, is_header: IsHeader) -> Table:
    first, *others = read_tables(address, is_header)
    if others:
        raise InputError(f"{storage.shown(address)} holds {1 + len(others)} tables. Save the one wanted on its own.")
    return first


def _tables(content: bytes, name: str, is_header: IsHeader, address: storage.Address | None = None) -> Iterator[Table]:
    """Told apart by content where that is possible, since exports are often misnamed."""
    suffix = PurePosixPath(name.lower().removesuffix(".gz")).suffix
    if content.startswith(b"PK\x03\x04"):
        yield from _zipped(content, name, is_header)
    elif content.startswith(b"\xd0\xcf\x11\xe0"):
        yield from _workbook(content, name, is_header)
    elif content.startswith(b"PAR1"):
        yield _parquet(content, name)
    elif is_gps_exchange(content):
        yield Table(name, parse_gps_exchange(content, name), "")
    elif suffix in VECTOR_SUFFIXES:
        yield _points(address if suffix == ".shp" else content, name)
    else:
        yield Table(name, parse_text(content, name, is_header), "")


def _zipped(content: bytes, name: str, is_header: IsHeader) -> Iterator[Table]:
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            members = [each for each in archive.infolist() if not PurePosixPath(each.filename).name.startswith(".")]
            _check_size(sum(each.file_size for each in members), name)
            names = [each.filename for each in members]
            wanted = {each: archive.read(each) for each in sorted(names) if each.lower().endswith(TABLE_SUFFIXES)}
    except InputError:
        raise
    except DAMAGE as error:
        raise InputError(
            f"{name} cannot be unzipped ({error}). Copy or export it again, without a password."
        ) from error
    if any(each.startswith("xl/") or each == "content.xml" for each in names):
        yield from _workbook(content, name, is_header)
    elif any(each.lower().endswith(".shp") for each in names):
        yield _points(content, name)
    else:
        yield from _recognised(_members(wanted, name, is_header), name, is_header)


def _members(members: dict[str, bytes], name: str, is_header: IsHeader) -> Iterator[Table]:
    for member, content in members.items():
        inner = f"{name}/{member}"
        if not PurePosixPath(member.lower()).name.startswith(("readme", "licen", "citation")) and content.strip():
            for table in _tables(decompress(content, inner), inner, is_header):
                yield replace(table, sha256=hashlib.sha256(content).hexdigest())


def _recognised(tables: Iterator[Table], name: str, is_header: IsHeader) -> list[Table]:
    """Archives and workbooks also hold notes and tables of animals."""
    everything = list(tables)
    if not everything:
        raise InputError(f"{name} holds no table. Export the data as CSV.")
    wanted = [table for table in everything if is_header(list(table.rows.columns))] or everything[:1]
    if skipped := [table.name for table in everything if not any(table is each for each in wanted)]:
        note(f"Not read, since they lack the columns needed: {listing(skipped)}.")
    return wanted


def _workbook(content: bytes, name: str, is_header: IsHeader) -> list[Table]:
    try:
        sheets = pd.read_excel(io.BytesIO(content), None, header=None, dtype=object, na_filter=False, engine="calamine")
    except MemoryError:
        raise
    except Exception as error:
        raise InputError(f"{name} cannot be read as a workbook ({error}). Save it again, or as CSV.") from error

    def table(sheet: str, cells: pd.DataFrame) -> Table:
        head = [list(as_text(row)) for _, row in cells.head(HEADER_SEARCH_LINES).iterrows()]
        start = next((number for number, fields in enumerate(head) if is_header(fields)), 0)
        rows = cells.iloc[start + 1 :].set_axis(unique_names(head[start]), axis=1)
        return Table(f"{name}/{sheet}", without_filler(rows.set_axis(rows.index + 1), head[start]), "")

    found = _recognised((table(sheet, cells) for sheet, cells in sheets.items() if not cells.empty), name, is_header)
    return found if len(found) > 1 else [replace(found[0], name=name)]


def _parquet(content: bytes, name: str) -> Table:
    import pyarrow.parquet
    import pyproj
    import shapely

    try:
        stored = pyarrow.parquet.read_table(io.BytesIO(content))
    except (OSError, ValueError) as error:
        raise InputError(f"{name} cannot be read as Parquet ({error}). Copy or export it again.") from error
    frame, crs = stored.to_pandas(), None
    if geo := json.loads((stored.schema.metadata or {}).get(b"geo", "{}")):
        column = geo["primary_column"]
        stated = geo["columns"][column].get("crs", "OGC:CRS84")
        crs = stated and pyproj.CRS.from_user_input(stated).to_wkt()
        frame = with_point_columns(frame.drop(columns=column), shapely.from_wkb(frame[column].to_numpy()), name)
    return replace(frame_table(frame, name, ""), crs=crs)


def _points(source: Any, name: str) -> Table:
    vectors = read_vectors(source, name, points=True)
    rows = with_point_columns(vectors.attributes, vectors.shapes, name)
    # A shapefile's attributes are in another file, so the fingerprint is of what was read.
    table = frame_table(rows, name)
    return replace(table, rows=table.rows.set_axis(table.rows.index + 1), crs=vectors.crs and vectors.crs.to_wkt())  # type: ignore[arg-type]
