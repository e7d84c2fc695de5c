"""Tables of many millions of rows, which would not fit in memory with every cell as a text of its own.

Arrow reads them as numbers and categories.
"""

import codecs
import csv
import hashlib
import re
from collections.abc import Callable, Sequence

import pandas as pd

from dmove.store import storage

from .files import decompress, read_bytes, read_table, within_memory
from .table import MISSING_SPELLINGS, IsHeader, SourceTable, unique_names

LARGE_BYTES = 1 << 24  # A table is large from this size on.
HEAD_BYTES = 1 << 18  # The types of the columns are judged on this much.
NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
LONG_FRACTION = re.compile(r"\.\d{3}")
MAX_FRACTIONAL_LABELS = 30  # A column with more different long fractions holds measurements.


def read_large_table(address: storage.Address, is_header: IsHeader, is_label: Callable[[str], bool]) -> SourceTable:
    """Return a file's one table. Whatever is not large, plain and regular is left to `read_table`.

    `is_label` says of a column's name that its cells must stay text, whatever they look like.
    """
    name = storage.redacted(address)
    with within_memory(name):
        content = read_bytes(address)
        # The expanded text gets no name here, so that it is freed before any second reading.
        rows = _parse_regular(decompress(content, name).removeprefix(codecs.BOM_UTF8), is_header, is_label)
    if rows is None:
        return read_table(address, is_header)
    checksum = hashlib.sha256(content).hexdigest()
    full_address = storage.redacted(storage.absolute(address))
    return SourceTable(name, rows, checksum, address=full_address)


def _parse_regular(content: bytes, is_header: IsHeader, is_label: Callable[[str], bool]) -> pd.DataFrame | None:
    """Return the rows of a large table with its header first and no ragged row, or None for any other content.

    Columns of long fractions become numbers. All others become categories, so that an id such as 007 stays text.
    """
    head = content[:HEAD_BYTES]
    if len(content) < LARGE_BYTES or b"\0" in head or not content.endswith(b"\n"):
        return None
    # Arrow is imported here so that small tables need not wait for it.
    import pyarrow
    import pyarrow.csv

    lines = head.decode(errors="ignore").splitlines()[:-1]  # The last line may be cut.
    if not lines:
        return None
    separator = max(",;\t", key=lines[0].count)
    header, *first_rows = csv.reader(lines, delimiter=separator)
    is_ragged = any(len(row) != len(header) for row in first_rows)
    if not first_rows or not is_header(header) or is_ragged:
        return None

    names = unique_names([name.strip() for name in header])
    first_columns = zip(*first_rows, strict=True)
    types = {}
    for name, cells in zip(names, first_columns, strict=True):
        if _are_measurements(cells) and not is_label(name):
            types[name] = pyarrow.float64()
        else:
            types[name] = pyarrow.dictionary(pyarrow.int32(), pyarrow.string())
    try:
        table = pyarrow.csv.read_csv(
            pyarrow.BufferReader(content),
            pyarrow.csv.ReadOptions(column_names=names, skip_rows=1, block_size=LARGE_BYTES),
            pyarrow.csv.ParseOptions(delimiter=separator),
            pyarrow.csv.ConvertOptions(column_types=types, null_values=sorted(MISSING_SPELLINGS)),
        )
    except pyarrow.ArrowInvalid:
        return None
    # Each of Arrow's columns is freed as soon as it has been converted.
    rows = table.to_pandas(split_blocks=True, self_destruct=True)
    rows.index += 2  # Rows are numbered by line, and the header is line 1.
    return rows


def _are_measurements(cells: Sequence[str]) -> bool:
    filled = [cell for cell in cells if cell not in MISSING_SPELLINGS]
    if not all(map(NUMBER.fullmatch, filled)):
        return False
    long_fractions = set(filter(LONG_FRACTION.search, filled))
    return len(long_fractions) > MAX_FRACTIONAL_LABELS
