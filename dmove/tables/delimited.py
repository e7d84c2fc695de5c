"""Delimited text as people and programs save it: in any encoding, with any separator, and under any title."""

import codecs
import csv
import io
import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from dmove.common.errors import InputError
from dmove.common.notices import Severity, warn

from .table import MAX_LINES_BEFORE_HEADER, IsHeader, unique_names, without_filler

MAX_LINE_BYTES = 1 << 24
MAX_BYTES_BEFORE_HEADER = 1 << 20
SEPARATORS = (",", ";", "\t", "|")
SPACE = " "  # It separates fields only if no other separator gives a header.

# The mark of UTF-32 begins with that of UTF-16, so it is tried first.
BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# Windows-1252 with its five gaps filled, so that different bytes always stay different.
WESTERN_EUROPEAN = {byte: ord(bytes([byte]).decode("cp1252", "ignore") or chr(byte)) for byte in range(256)}


def parse_text(content: bytes, name: str, is_header: IsHeader) -> pd.DataFrame:
    """Return the cells under the header as text, indexed by their line in the file, from 1."""
    content = _as_utf8(content, name)
    content = content.rstrip(b"\x1a")  # DOS ends a file with this byte.
    if b"\r" in content:
        content = re.sub(rb"\r+\n?", b"\n", content)
    lines = _first_lines(content, name)
    if not content or content.isspace():
        raise InputError(f"{name} is empty. Export it again.", code="empty-file")

    header_line, separator = _find_header(lines, name, is_header)
    lines = lines[header_line:]
    header = _fields(lines[0], separator)
    width = max(len(_fields(line, separator)) for line in lines)
    rows = _read_cells(content, name, header_line, separator, width)

    if width == len(header) + 1 and _has_row_names_from_r(rows, lines):
        header = ["", *header]
    _require_no_surplus_fields(rows, name, len(header), separator)
    if len(rows) > 1 and _is_cut_short(content, lines, separator):
        warn(
            f"{name} ends in the middle of row {rows.index[-1]}, which is left out. If it was cut short, copy it "
            "again.",
            code="last-row-incomplete",
        )
        rows = rows.iloc[:-1]

    rows = rows.iloc[:, : len(header)]
    rows = rows.set_axis(unique_names(header), axis=1)
    return without_filler(rows, header)


def _as_utf8(content: bytes, name: str) -> bytes:
    encoding = _encoding(content, name)
    if encoding == "utf-8" and content.isascii():
        return content  # This spares a large file two copies.
    try:
        return content.decode(encoding).encode()
    except UnicodeDecodeError:
        warn(
            f"{name} is not UTF-8, and was read as Western European. If names look wrong, save it as UTF-8.",
            code="guessed-encoding",
            severity=Severity.MINOR,
        )
        text, _ = codecs.charmap_decode(content, "strict", WESTERN_EUROPEAN)
        return text.encode()


def _encoding(content: bytes, name: str) -> str:
    """Return the encoding that the first bytes show. In UTF-16, every other byte of Latin text is zero."""
    for mark, encoding in BYTE_ORDER_MARKS.items():
        if content.startswith(mark):
            return encoding
    head = content[:2000]
    if head.count(0) > len(head) / 3:
        zeros_come_second = head[1::2].count(0) > head[::2].count(0)
        return "utf-16-le" if zeros_come_second else "utf-16-be"
    if 0 in head:
        raise InputError(f"{name} is not a table of text. Export the data as CSV.", code="not-a-table")
    return "utf-8"


def _first_lines(content: bytes, name: str) -> list[str]:
    """Return the whole lines among which the header is sought.

    At least two have text, if there are so many, however long they are: Stan's have a field for each observation.
    """
    lines: list[bytes] = []
    lines_with_text = 0
    stream = io.BytesIO(content)
    while len(lines) < MAX_LINES_BEFORE_HEADER:
        line = stream.readline(MAX_LINE_BYTES).removesuffix(b"\n")
        if len(line) == MAX_LINE_BYTES:
            raise InputError(
                f"{name} has a line of over {MAX_LINE_BYTES >> 20} MB. Save only the columns needed.",
                code="line-too-long",
            )
        lines.append(line)
        if line:
            lines_with_text += 1
        has_enough = stream.tell() >= MAX_BYTES_BEFORE_HEADER and lines_with_text >= 2
        if has_enough or stream.tell() == len(content):
            break
    return [line.decode(errors="ignore") for line in lines]


def _fields(line: str, separator: str) -> list[str]:
    if separator == SPACE:
        line = line.strip()
    try:
        fields = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    except csv.Error:
        # A field is beyond its limit, as when a long line is tried with the wrong separator.
        fields = re.sub(r'"[^"]*"', "quoted", line).split(separator)
    return [field.strip() for field in fields]


def _find_header(lines: Sequence[str], name: str, is_header: IsHeader) -> tuple[int, str]:
    """Return the index of the header's line, and the separator that splits it into the most fields."""
    for separators in (SEPARATORS, (SPACE,)):
        for index, line in enumerate(lines):
            widths = {}
            for separator in separators:
                fields = _fields(line, separator)
                if is_header(fields):
                    widths[separator] = len(fields)
            if widths:
                return index, max(widths, key=widths.__getitem__)
    return _first_wide_line(lines, name)


def _first_wide_line(lines: Sequence[str], name: str) -> tuple[int, str]:
    """Return the index of the first line with the usual number of filled fields, and the separator that gives most."""
    widths = {}
    for separator in SEPARATORS:
        widths[separator] = [sum(map(bool, _fields(line, separator))) for line in lines]
    best = max(widths, key=lambda separator: np.median(widths[separator]))
    usual_width = max(1, np.median(widths[best]))
    for index, width in enumerate(widths[best]):
        if width >= usual_width:
            return index, best
    raise InputError(
        f"{name} has no column names in its first {MAX_LINES_BEFORE_HEADER} lines. Put them in the first line.",
        code="not-a-table",
    )


def _read_cells(content: bytes, name: str, header_line: int, separator: str, width: int) -> pd.DataFrame:
    """Return the rows under the header, in columns numbered from 0. Blank lines stay, so that rows match lines."""
    body = io.BytesIO(content)
    for _ in range(header_line):
        body.readline()
    try:
        rows = pd.read_csv(
            body,
            sep=r"\s+" if separator == SPACE else separator,
            names=range(width),
            dtype=object,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
        )
    except pd.errors.ParserError as error:
        if "out of memory" in str(error):
            raise MemoryError from error
        cause = str(error).split("error: ")[-1].strip()
        # pandas counts lines from the header.
        cause = re.sub(r"(?<=line )\d+", lambda line: str(int(line[0]) + header_line), cause)
        raise InputError(
            f"{name} has a broken row ({cause}). Check its quotes and separators.", code="broken-row"
        ) from error
    rows = rows.iloc[1:]
    rows.index += header_line + 1
    return rows


def _has_row_names_from_r(rows: pd.DataFrame, lines: Sequence[str]) -> bool:
    """Return whether the rows begin with quoted numbers, as R writes its row names, which have no heading."""
    if len(rows) == 0:
        return False
    head = rows.head(5)
    is_numbered = head.iloc[:, 0].str.isdigit()
    is_full = head.iloc[:, -1] != ""
    return bool((is_numbered & is_full).all()) and lines[1].startswith('"')


def _require_no_surplus_fields(rows: pd.DataFrame, name: str, header_width: int, separator: str) -> None:
    for surplus in rows.columns[header_width:]:
        filled = rows.index[rows[surplus].str.strip() != ""]
        if len(filled):
            raise InputError(
                f"{name}, row {filled[0]} has more fields than the {header_width} of the header. "
                f"Put quotes around any value that contains {separator!r}.",
                code="too-many-fields",
            )


def _is_cut_short(content: bytes, lines: Sequence[str], separator: str) -> bool:
    """Return whether the content stops within a row that has fewer fields than the one under the header."""
    last_row = content[content.rfind(b"\n") + 1 :].decode()
    if not last_row.strip() or last_row.startswith("#"):
        return False
    if len(lines) < 2:
        return False  # The header was the last line searched, so there is no row to compare with.
    return len(_fields(last_row, separator)) < len(_fields(lines[1], separator))
