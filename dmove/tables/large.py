"""Tables of many millions of rows, which would not fit in memory with every cell as a text of its own."""

import codecs
import csv
import hashlib
import re
from collections.abc import Callable

import pandas as pd

from dmove.store import storage

from .files import decompress, read_bytes, read_table, within_memory
from .table import MISSING_SPELLINGS, IsHeader, Table, unique_names

LARGE_BYTES = 1 << 24
HEAD_BYTES = 1 << 18
NUMBER, FRACTION = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?"), re.compile(r"\.\d{3}")


def read_large_table(address: storage.Address, is_header: IsHeader, is_label: Callable[[str], bool]) -> Table:
    """As `read_table`, which it leaves to deal with whatever is not large, plain and regular."""
    with within_memory(name := storage.shown(address)):
        content = read_bytes(address)
        rows = _regular(decompress(content, name).removeprefix(codecs.BOM_UTF8), is_header, is_label)
    if rows is None:
        return read_table(address, is_header)
    return Table(name, rows, hashlib.sha256(content).hexdigest(), address=storage.shown(storage.absolute(address)))


def _regular(content: bytes, is_header: IsHeader, is_label: Callable[[str], bool]) -> pd.DataFrame | None:
    """Columns of long fractions become numbers. All others become categories, so that an id such as 007 stays text."""
    if len(content) < LARGE_BYTES or b"\0" in content[:HEAD_BYTES] or not content.endswith(b"\n"):
        return None
    import pyarrow
    import pyarrow.csv

    lines = content[:HEAD_BYTES].decode(errors="ignore").splitlines()[:-1]
    separator = max(",;\t", key="".join(lines[:1]).count)
    header, *first = list(csv.reader(lines, delimiter=separator)) or [[]]
    if not first or not is_header(header) or any(len(row) != len(header) for row in first):
        return None
    names, text = unique_names([each.strip() for each in header]), pyarrow.dictionary(pyarrow.int32(), pyarrow.string())
    cells = ([each for each in column if each not in MISSING_SPELLINGS] for column in zip(*first, strict=True))
    are_fractions = (all(map(NUMBER.fullmatch, own)) and len(set(filter(FRACTION.search, own))) > 30 for own in cells)
    types = {
        name: pyarrow.float64() if each and not is_label(name) else text
        for name, each in zip(names, are_fractions, strict=True)
    }
    try:
        table = pyarrow.csv.read_csv(
            pyarrow.BufferReader(content),
            pyarrow.csv.ReadOptions(column_names=names, skip_rows=1, block_size=LARGE_BYTES),
            pyarrow.csv.ParseOptions(delimiter=separator),
            pyarrow.csv.ConvertOptions(column_types=types, null_values=sorted(MISSING_SPELLINGS)),
        )
    except pyarrow.ArrowInvalid:
        return None
    rows = table.to_pandas(split_blocks=True, self_destruct=True)
    rows.index += 2
    return rows
