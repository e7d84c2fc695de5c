"""Delimited text as people and programs save it."""

import codecs
import csv
import io
import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from dmove.common.errors import InputError
from dmove.common.notices import Severity, warn

from .table import HEADER_SEARCH_LINES, IsHeader, unique_names, without_filler

MOST_LINE_BYTES = 1 << 24
SEPARATORS = (",", ";", "\t", "|", " ")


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
        warn(
            f"{name} is not UTF-8, and was read as Western European. If names look wrong, save it as UTF-8.",
            code="guessed-encoding",
            severity=Severity.MINOR,
        )
        return codecs.charmap_decode(content, "strict", _WESTERN)[0].encode()


# Windows-1252 with its five gaps filled, so that different bytes always stay different.
_WESTERN = {byte: ord(bytes([byte]).decode("cp1252", "ignore") or chr(byte)) for byte in range(256)}


def parse_text(content: bytes, name: str, is_header: IsHeader) -> pd.DataFrame:
    content = _as_utf8(content, name).rstrip(b"\x1a")
    content = re.sub(rb"\r+\n?", b"\n", content) if b"\r" in content else content
    lines = _first_lines(content, name)
    if not content or content.isspace():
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
        if "out of memory" in str(error):
            raise MemoryError from error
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
    last = content[content.rfind(b"\n") + 1 :].decode()
    if (
        len(rows) > 1
        and last.strip()
        and not last.startswith("#")
        and len(_fields(last, separator)) < len(_fields(lines[start + 1], separator))
    ):
        warn(
            f"{name} ends in the middle of row {rows.index[-1]}, which is left out. If it was cut short, copy it again."
        )
        rows = rows.iloc[:-1]
    rows = rows.iloc[:, : len(names)].set_axis(unique_names(names), axis=1)
    return without_filler(rows, names)


def _first_lines(content: bytes, name: str) -> list[str]:
    """Whole lines, and at least two with text if there are so many: Stan's have a field for each observation."""
    lines: list[bytes] = []
    stream = io.BytesIO(content)
    while len(lines) < HEADER_SEARCH_LINES and (stream.tell() < 1 << 20 or sum(map(bool, lines)) < 2):
        lines.append(stream.readline(MOST_LINE_BYTES).removesuffix(b"\n"))
        if len(lines[-1]) == MOST_LINE_BYTES:
            raise InputError(f"{name} has a line of over {MOST_LINE_BYTES >> 20} MB. Save only the columns needed.")
        if stream.tell() == len(content):
            break
    return [each.decode(errors="ignore") for each in lines]


def _fields(line: str, separator: str) -> list[str]:
    line = line.strip() if separator == " " else line
    try:
        return [each.strip() for each in next(csv.reader([line], delimiter=separator, skipinitialspace=True))]
    except csv.Error:  # A field is beyond its limit, as when a long line is tried with the wrong separator.
        return [each.strip() for each in re.sub(r'"[^"]*"', "quoted", line).split(separator)]


def _find_header(lines: Sequence[str], is_header: IsHeader) -> tuple[int, str]:
    """The header's line and the separator. Failing recognition, the first of the widest lines."""
    for separators in (SEPARATORS[:-1], SEPARATORS[-1:]):
        for number, line in enumerate(lines):
            fitting = {each: len(fields) for each in separators if is_header(fields := _fields(line, each))}
            if fitting:
                return number, max(fitting, key=fitting.__getitem__)
    widths = {each: [sum(map(bool, _fields(line, each))) for line in lines] for each in SEPARATORS[:-1]}
    separator = max(widths, key=lambda each: np.median(widths[each]))
    return next(
        n for n, width in enumerate(widths[separator]) if width >= max(1, np.median(widths[separator]))
    ), separator
