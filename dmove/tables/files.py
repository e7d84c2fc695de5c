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
from dmove.geography.vectors import VECTOR_SUFFIXES, read_vectors
from dmove.store import inputs, storage
from dmove.store.addresses import is_web
from dmove.store.faults import explaining_read_errors, web_page_error

from .delimited import parse_text
from .gps_exchange import is_gps_exchange, parse_gps_exchange
from .table import (
    MAX_LINES_BEFORE_HEADER,
    IsHeader,
    SourceTable,
    as_text,
    frame_table,
    unique_names,
    with_point_columns,
    without_filler,
)

MAX_TABLE_BYTES = 8 << 30  # For one file, once expanded. Ten million fixes take under one gigabyte.
MAX_UNMEASURED_BYTES = 1 << 28  # A table that expands to more is measured before it is held in memory.
BLOCK_BYTES = 1 << 22

# The first bytes of each kind of file.
ZIP_SIGNATURE = b"PK\x03\x04"
XLS_SIGNATURE = b"\xd0\xcf\x11\xe0"
PARQUET_SIGNATURE = b"PAR1"
DECOMPRESSORS: dict[re.Pattern[bytes], Any] = {
    re.compile(b"\x1f\x8b"): gzip.open,
    re.compile(b"BZh[1-9]1AY"): bz2.open,
    re.compile(b"\xfd7zXZ"): lzma.open,
}
# The members of an archive that are read.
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
# What the libraries raise for a damaged file.
DAMAGE_ERRORS = (EOFError, OSError, ValueError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, RuntimeError)


def read_tables(address: storage.Address, is_header: IsHeader) -> list[SourceTable]:
    """Return a file's table, or those of an archive or workbook. `is_header` recognises the row of column names."""
    name = storage.redacted(address)
    with within_memory(name):
        content = read_bytes(address)
        tables = list(_parse_any(decompress(content, name), name, is_header, address))

    full_address = storage.redacted(storage.absolute(address))
    identified = []
    for table in tables:
        checksum = table.sha256 or hashlib.sha256(content).hexdigest()
        identified.append(replace(table, sha256=checksum, address=full_address))
    return identified


def read_table(address: storage.Address, is_header: IsHeader) -> SourceTable:
    """Return the table of a file that must hold only one."""
    tables = read_tables(address, is_header)
    if len(tables) > 1:
        raise InputError(
            f"{storage.redacted(address)} holds {len(tables)} tables. Save the one wanted on its own.",
            code="several-tables",
        )
    return tables[0]


@contextmanager
def within_memory(name: str) -> Iterator[None]:
    """Turn a lack of memory while `name` is read into an error with a remedy."""
    try:
        yield
    except MemoryError as error:
        raise InputError(
            f"There is not enough memory to read {name}. Split it, drop columns, or allow dmove more memory.",
            code="table-exceeds-memory",
        ) from error


def read_bytes(address: storage.Address) -> bytes:
    """Return the content of a local or remote file, unless it is too large for a table."""
    full_address = storage.absolute(address)
    filesystem, path = storage.filesystem(full_address)
    with explaining_read_errors(address):
        details = inputs.file_info(full_address)
        if details["type"] == "directory" and is_web(full_address):
            raise web_page_error(address)
        _check_size(details["size"] or 0, storage.redacted(address))
        read = filesystem.cat_file
        if storage.is_remote(full_address):
            read = storage.retry(read)
        return bytes(read(path))


def _check_size(size: int, name: str) -> None:
    if size > MAX_TABLE_BYTES:
        raise InputError(
            f"{name} holds over {MAX_TABLE_BYTES / 2**30:.3g} GiB, the limit for one table. Split it, or drop columns.",
            code="table-too-large",
        )


def decompress(content: bytes, name: str) -> bytes:
    """Return the content expanded, if it is compressed by gzip, bzip2 or xz, and otherwise as it is."""
    openers = [opener for signature, opener in DECOMPRESSORS.items() if signature.match(content)]
    if not openers:
        return content
    try:
        with within_memory(name):
            return _expand(content, openers[0], name)
    except InputError:
        raise  # It is a ValueError too, but no sign of damage.
    except DAMAGE_ERRORS as error:
        raise InputError(
            f"{name} is damaged or cut short ({error}). Copy or export it again.", code="damaged-file"
        ) from error


class _MeteredBytes(io.BytesIO):
    """A stream that gives out small parts, so that its position says how much of the content has been expanded."""

    def __init__(self, content: bytes) -> None:
        super().__init__(content)
        self._max_read = max(64, len(content) // 1000)

    def read(self, size: int | None = -1) -> bytes:
        """Return up to `size` bytes, or all that are left if no size is given."""
        if size is not None and size >= 0:
            size = min(size, self._max_read)
        return super().read(size)


def _expand(content: bytes, opener: Any, name: str) -> bytes:
    """Return the expanded content.

    A large table is first measured without being held, and is refused as soon as it is on course for the limit.
    """
    compressed = _MeteredBytes(content)
    size = 0
    blocks: list[bytes] = []
    with opener(compressed) as stream:
        while block := stream.read(BLOCK_BYTES):
            size += len(block)
            if size <= MAX_UNMEASURED_BYTES:
                blocks.append(block)
                expected_size = size
            else:
                blocks.clear()
                expected_size = size * len(content) // compressed.tell()
            _check_size(expected_size, name)
    if size <= MAX_UNMEASURED_BYTES:
        return b"".join(blocks)
    with opener(io.BytesIO(content)) as stream:
        return bytes(stream.read(size))


def _parse_any(
    content: bytes, name: str, is_header: IsHeader, address: storage.Address | None = None
) -> Iterator[SourceTable]:
    """Yield a file's tables. Its kind is told by its content where possible, since exports are often misnamed."""
    suffix = PurePosixPath(name.lower().removesuffix(".gz")).suffix
    if content.startswith(ZIP_SIGNATURE):
        yield from _parse_zip(content, name, is_header)
    elif content.startswith(XLS_SIGNATURE):
        yield from _parse_workbook(content, name, is_header)
    elif content.startswith(PARQUET_SIGNATURE):
        yield _parse_parquet(content, name)
    elif is_gps_exchange(content):
        yield SourceTable(name, parse_gps_exchange(content, name), "")
    elif suffix in VECTOR_SUFFIXES:
        # A shapefile needs the files beside it.
        yield _read_point_layer(address if suffix == ".shp" else content, name)
    else:
        yield SourceTable(name, parse_text(content, name, is_header), "")


def _parse_zip(content: bytes, name: str, is_header: IsHeader) -> list[SourceTable]:
    """Return the tables of a zip file, which may be a workbook, a shapefile or an archive of tables."""
    member_names, table_members = _unzip(content, name)
    if any(member.startswith("xl/") or member == "content.xml" for member in member_names):
        return _parse_workbook(content, name, is_header)
    if any(member.lower().endswith(".shp") for member in member_names):
        return [_read_point_layer(content, name)]
    tables = list(_parse_members(table_members, name, is_header))
    return _wanted_tables(tables, name, is_header)


def _unzip(content: bytes, name: str) -> tuple[list[str], dict[str, bytes]]:
    """Return the names of an archive's members that are not hidden, and the content of those that may be tables."""
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            members = [member for member in archive.infolist() if not _base_name(member.filename).startswith(".")]
            _check_size(sum(member.file_size for member in members), name)
            member_names = sorted(member.filename for member in members)
            table_names = [member for member in member_names if member.lower().endswith(TABLE_SUFFIXES)]
            return member_names, {member: archive.read(member) for member in table_names}
    except InputError:
        raise
    except DAMAGE_ERRORS as error:
        raise InputError(
            f"{name} cannot be unzipped ({error}). Copy or export it again, without a password.", code="damaged-file"
        ) from error


def _base_name(member: str) -> str:
    return PurePosixPath(member.lower()).name


def _parse_members(members: dict[str, bytes], name: str, is_header: IsHeader) -> Iterator[SourceTable]:
    for member, content in members.items():
        is_documentation = _base_name(member).startswith(("readme", "licen", "citation"))
        if is_documentation or not content.strip():
            continue
        full_name = f"{name}/{member}"
        for table in _parse_any(decompress(content, full_name), full_name, is_header):
            yield replace(table, sha256=hashlib.sha256(content).hexdigest())


def _wanted_tables(tables: list[SourceTable], name: str, is_header: IsHeader) -> list[SourceTable]:
    """Return the tables that have the columns needed, or else the first.

    Archives and workbooks also hold notes and tables of animals.
    """
    if not tables:
        raise InputError(f"{name} holds no table. Export the data as CSV.", code="not-a-table")
    is_wanted = [is_header(list(table.rows.columns)) for table in tables]
    if not any(is_wanted):
        is_wanted[0] = True
    skipped = [table.name for table, wanted in zip(tables, is_wanted, strict=True) if not wanted]
    if skipped:
        note(f"Not read, since they lack the columns needed: {listing(skipped)}.", code="tables-skipped")
    return [table for table, wanted in zip(tables, is_wanted, strict=True) if wanted]


def _parse_workbook(content: bytes, name: str, is_header: IsHeader) -> list[SourceTable]:
    try:
        sheets = pd.read_excel(
            io.BytesIO(content),
            sheet_name=None,
            header=None,
            dtype=object,
            na_filter=False,
            engine="calamine",
        )
    except MemoryError:
        raise
    except Exception as error:
        raise InputError(
            f"{name} cannot be read as a workbook ({error}). Save it again, or as CSV.", code="damaged-file"
        ) from error

    tables = []
    for sheet, cells in sheets.items():
        if not cells.empty:
            tables.append(SourceTable(f"{name}/{sheet}", _sheet_rows(cells, is_header), ""))
    tables = _wanted_tables(tables, name, is_header)
    if len(tables) == 1:
        return [replace(tables[0], name=name)]
    return tables


def _sheet_rows(cells: pd.DataFrame, is_header: IsHeader) -> pd.DataFrame:
    """Return the rows under a sheet's header, numbered as the spreadsheet numbers them."""
    first_rows = [list(as_text(row)) for _, row in cells.head(MAX_LINES_BEFORE_HEADER).iterrows()]
    header_rows = (index for index, fields in enumerate(first_rows) if is_header(fields))
    header_row = next(header_rows, 0)
    header = first_rows[header_row]
    rows = cells.iloc[header_row + 1 :]
    rows = rows.set_axis(unique_names(header), axis=1)
    rows = rows.set_axis(rows.index + 1)
    return without_filler(rows, header)


def _parse_parquet(content: bytes, name: str) -> SourceTable:
    """Return the table of a Parquet or GeoParquet file."""
    # These are imported here so that other tables need not wait for them.
    import pyarrow.parquet
    import pyproj
    import shapely

    try:
        stored = pyarrow.parquet.read_table(io.BytesIO(content))
    except (OSError, ValueError) as error:
        raise InputError(
            f"{name} cannot be read as Parquet ({error}). Copy or export it again.", code="damaged-file"
        ) from error
    frame = stored.to_pandas()
    crs = None
    metadata = stored.schema.metadata or {}
    geo = json.loads(metadata.get(b"geo", "{}"))
    if geo:
        geometry_col = geo["primary_column"]
        stated_crs = geo["columns"][geometry_col].get("crs", "OGC:CRS84")
        crs = stated_crs and pyproj.CRS.from_user_input(stated_crs).to_wkt()
        points = shapely.from_wkb(frame[geometry_col].to_numpy())
        frame = with_point_columns(frame.drop(columns=geometry_col), points, name)
    return replace(frame_table(frame, name, ""), crs=crs)


def _read_point_layer(source: Any, name: str) -> SourceTable:
    """Return the table of a vector file, given by its content or its address. Rows are numbered from 1."""
    vectors = read_vectors(source, name, points=True)
    rows = with_point_columns(vectors.attributes, vectors.shapes, name)
    # A shapefile's attributes are in another file, so the checksum is of what was read.
    table = frame_table(rows, name)
    crs = vectors.crs.to_wkt() if vectors.crs else None
    return replace(table, rows=table.rows.set_axis(table.rows.index + 1), crs=crs)
