"""Delimited text as people and programs save it, read into a table of text."""

import bz2
import codecs
import csv
import gzip
import hashlib
import io
import lzma
import re
import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import PurePosixPath

import numpy as np
import pandas as pd

from .. import storage
from ..errors import InputError
from ..notices import warn

SEPARATORS = (",", ";", "\t", "|", " ")
HEADER_SEARCH_LINES = 300
MISSING = frozenset({"", "na", "n/a", "nan", "null", "none", "nat", "#n/a", "-", "--", ".", "?", "\\n"})
COMPRESSIONS = {b"\x1f\x8b": gzip.decompress, b"BZh91AY": bz2.decompress, b"\xfd7zXZ": lzma.decompress}

IsHeader = Callable[[Sequence[str]], bool]


@dataclass(frozen=True)
class Table:
    """`rows` is indexed by the row numbers that the user sees."""

    name: str
    rows: pd.DataFrame
    sha256: str
    crs: str | None = None
    address: str | None = None
    notes: dict[str, str] = field(default_factory=dict)  # Settings that the file states beside its rows.

    @property
    def stem(self) -> str:
        name = PurePosixPath(self.name.replace("\\", "/")).name
        return PurePosixPath(re.sub(r"\.(gz|bz2|xz)$", "", name, flags=re.IGNORECASE)).stem

    def where(self, bad: pd.Series) -> str:
        """Name the first row of a column, and its value."""
        more = f" (and {len(bad) - 1:,} more)" if len(bad) > 1 else ""
        return f"{self.name}, row {bad.index[0]}{more}: {bad.name} is {str(bad.iloc[0])!r}"


def read_bytes(address: storage.Address) -> bytes:
    files, path = storage.filesystem(storage.absolute(address))
    try:
        content: bytes = files.cat_file(path)
    except IsADirectoryError as error:
        raise InputError(f"{storage.shown(address)} is a folder. Name the files in it, as in FOLDER/*.csv.") from error
    except (FileNotFoundError, NotADirectoryError) as error:
        raise InputError(f"There is no file {storage.shown(address)}. Check the path.") from error
    except PermissionError as error:
        raise InputError(f"{storage.shown(address)} may not be read. Check its permissions.") from error
    return content


def read_table(address: storage.Address, is_header: IsHeader) -> Table:
    """`is_header` recognises the row of column names, which title rows may precede."""
    name, content = storage.shown(address), read_bytes(address)
    sha256 = hashlib.sha256(content).hexdigest()
    rows = parse_text(decompress(content, name), name, is_header)
    return Table(name, rows, sha256, address=storage.shown(storage.absolute(address)))


def frame_table(frame: pd.DataFrame, name: str) -> Table:
    """A DataFrame or GeoDataFrame as a table. Its rows are numbered by position, from 0."""
    crs = None
    geometry = getattr(frame, "active_geometry_name", None)
    rows = pd.DataFrame(frame)
    if any(level is not None and level not in rows.columns for level in rows.index.names):
        rows = rows.reset_index()
    rows = rows.reset_index(drop=True).rename(columns=str)
    if geometry is not None:
        crs = frame.crs.to_wkt() if frame.crs is not None else None
        rows = with_point_columns(rows.drop(columns=geometry), frame.geometry.to_numpy(), name)
    rows.columns = _unique_names(list(rows.columns))
    sha256 = storage.digest(list(rows.columns), pd.util.hash_pandas_object(rows.astype(str), index=False).to_numpy())
    return Table(name, rows, sha256, crs)


def with_point_columns(rows: pd.DataFrame, points: np.ndarray, name: str) -> pd.DataFrame:
    import shapely

    points = np.where(shapely.is_empty(points), np.array(None), points)
    if (shapely.get_type_id(points) > 0).any():
        raise InputError(f"{name} holds lines or polygons. Tracks must be points, one for each fix.")
    return rows.assign(**{"geometry.x": shapely.get_x(points), "geometry.y": shapely.get_y(points)})


def decompress(content: bytes, name: str) -> bytes:
    for magic, expand in COMPRESSIONS.items():
        if content.startswith(magic):
            try:
                return expand(content)
            except (EOFError, OSError, ValueError, zlib.error, lzma.LZMAError) as error:
                raise InputError(f"{name} is damaged or cut short ({error}). Copy or export it again.") from error
    return content


def _as_utf8(content: bytes, name: str) -> bytes:
    marks = [(codecs.BOM_UTF32_LE, "utf-32"), (codecs.BOM_UTF32_BE, "utf-32"), (codecs.BOM_UTF8, "utf-8-sig")]
    marks += [(codecs.BOM_UTF16_LE, "utf-16"), (codecs.BOM_UTF16_BE, "utf-16")]
    encoding = next((encoding for mark, encoding in marks if content.startswith(mark)), "utf-8")
    head = content[:2000]
    if encoding == "utf-8" and head.count(0) > len(head) / 3:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    elif encoding == "utf-8" and 0 in head:
        raise InputError(f"{name} is not a table of text. Export the data as CSV.")
    try:
        return content if content.isascii() and encoding == "utf-8" else content.decode(encoding).encode()
    except UnicodeDecodeError:
        warn(f"{name} is not UTF-8, and was read as Western European. If names look wrong, save it as UTF-8.")
        return codecs.charmap_decode(content, "strict", _WESTERN)[0].encode()


# Windows-1252 with its five gaps filled, so that different bytes always stay different.
_WESTERN = {byte: ord(bytes([byte]).decode("cp1252", "ignore") or chr(byte)) for byte in range(256)}


def parse_text(content: bytes, name: str, is_header: IsHeader) -> pd.DataFrame:
    content = re.sub(rb"\r+\n?", b"\n", _as_utf8(content, name)).rstrip(b"\x1a")
    lines = content[: 1 << 20].decode(errors="ignore").split("\n")[:HEADER_SEARCH_LINES]
    if not content.strip():
        raise InputError(f"{name} is empty. Export it again.")
    start, separator = _find_header(lines, is_header)
    names = _fields(lines[start], separator)
    width = max(len(_fields(line, separator)) for line in lines[start:])
    body = io.BytesIO(content)
    for _ in range(start):
        body.readline()
    try:
        rows = pd.read_csv(
            body,
            sep=r"\s+" if separator == " " else separator,
            names=range(width),
            dtype=object,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
        ).iloc[1:]
    except pd.errors.ParserError as error:
        cause = re.sub(
            r"(?<=line )\d+", lambda line: str(int(line[0]) + start), str(error).split("error: ")[-1].strip()
        )
        raise InputError(f"{name} has a broken row ({cause}). Check its quotes and separators.") from error
    rows.index += start + 1
    if (
        len(rows)
        and width == len(names) + 1
        and (rows[0].head(5).str.isdigit() & (rows[width - 1].head(5) != "")).all()
    ):
        names = ["", *names] if lines[start + 1].startswith('"') else names  # R's row names have no heading.
    for surplus in range(len(names), width):
        if len(filled := rows.index[rows[surplus].str.strip() != ""]):
            raise InputError(
                f"{name}, row {filled[0]} has more fields than the {len(names)} of the header. "
                f"Put quotes around any value that contains {separator!r}."
            )
    rows = rows.iloc[:, : len(names)].set_axis(_unique_names(names), axis=1)
    return without_filler(rows, names)


def without_filler(rows: pd.DataFrame, header: Sequence[str]) -> pd.DataFrame:
    """Leave out blank rows, comments, and the header again where files were joined."""
    first = rows.iloc[:, 0].astype(str).str.strip()
    suspects = rows[first.isin(["", header[0]]) | first.str.startswith("#")].map(lambda cell: str(cell).strip())
    comment = suspects.iloc[:, 0].astype(str).str.startswith("#") & (suspects.iloc[:, -2:] == "").all(axis=1)
    filler = (suspects == "").all(axis=1) | (suspects == list(header)).all(axis=1) | comment
    return rows.drop(index=suspects.index[filler]) if filler.any() else rows


def _fields(line: str, separator: str) -> list[str]:
    line = line.strip() if separator == " " else line
    return [each.strip() for each in next(csv.reader([line[:100_000]], delimiter=separator, skipinitialspace=True))]


def _find_header(lines: Sequence[str], is_header: IsHeader) -> tuple[int, str]:
    """The header's line and the separator. Failing recognition, the first of the widest lines."""
    split = {separator: [_fields(line, separator) for line in lines] for separator in SEPARATORS}
    for separators in (SEPARATORS[:-1], SEPARATORS[-1:]):
        for number in range(len(lines)):
            fitting = [each for each in separators if is_header(split[each][number])]
            if fitting:
                return number, max(fitting, key=lambda each: len(split[each][number]))
    widths = {separator: [sum(map(bool, fields)) for fields in split[separator]] for separator in SEPARATORS[:-1]}
    separator = max(widths, key=lambda each: np.median(widths[each]))
    return next(
        n for n, width in enumerate(widths[separator]) if width >= max(1, np.median(widths[separator]))
    ), separator


def _unique_names(names: Sequence[str]) -> list[str]:
    return [name if name not in names[:place] else f"{name} ({place + 1})" for place, name in enumerate(names)]


def as_text(column: pd.Series) -> pd.Series:
    """Trimmed text, empty where a value is missing. Whole numbers carry no decimal point."""
    codes, values = pd.factorize(column)
    texts = [str(int(v)) if isinstance(v, float | np.floating) and v.is_integer() else str(v).strip() for v in values]
    return pd.Series(np.array([*texts, ""], dtype=object)[codes], index=column.index, name=column.name, dtype=object)


def as_numbers(column: pd.Series) -> tuple[pd.Series, pd.Series]:
    """A column as floats, with NaN for missing values, and the cells that are neither."""
    try:
        return column.mask(column == "").astype(float), column.iloc[:0]
    except (TypeError, ValueError):
        text = as_text(column)
    missing = text.str.lower().isin(MISSING)
    cleaned = text.mask(missing, "").str.replace("\u2212", "-").str.replace("[\\s'\u2019\u202f]", "", regex=True)
    # The mark that comes last in a value is the decimal one, unless it repeats.
    if cleaned.str.contains(r",.*,|,\d{3}\.").any():
        cleaned = cleaned.str.replace(",", "")
    elif cleaned.str.contains(r"\..*\.|\.\d{3},").any():
        cleaned = cleaned.str.replace(r"\.(?=\d{3}(?:\D|$))", "", regex=True).str.replace(",", ".")
    else:
        cleaned = cleaned.str.replace(",", ".")
    unreadable = pd.to_numeric(cleaned, errors="coerce").isna() & ~missing
    return cleaned.mask(missing | unreadable).astype(float), text[unreadable]
