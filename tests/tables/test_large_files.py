"""The ways of reading that only large files take give the same values as the ordinary ones."""

import bz2
import gzip
import lzma

import numpy as np
import pandas as pd
import pytest
from helpers import refused

from dmove.tables import delimited, files, large
from dmove.tables.table import as_numbers, as_text

ROW_COUNT = 400
FRAME = pd.DataFrame(
    {
        "id": np.repeat(["007", "7", "1e5", "Åse"], ROW_COUNT // 4),
        "x": np.random.default_rng(0).normal(size=ROW_COUNT).round(6),
        "code": np.linspace(1, 2, ROW_COUNT).round(4),
        "count": np.arange(ROW_COUNT) % 5,
    }
)
FRAME.loc[[3, 300], "x"] = np.nan
TEXT = FRAME.to_csv(index=False, na_rep="NA", lineterminator="\n")


def is_header(fields):
    """Return whether a row is the test table's header."""
    return "x" in fields


def read_as_large(path, monkeypatch):
    """Return a small file's table, read as if it were large."""
    monkeypatch.setattr(large, "LARGE_BYTES", 2048)
    monkeypatch.setattr(large, "HEAD_BYTES", 2048)
    return large.read_large_table(path, is_header, is_label=lambda name: name == "code")


@pytest.mark.parametrize(
    "content",
    [TEXT.encode(), TEXT.encode("utf-8-sig"), TEXT.replace(",", "\t").encode(), gzip.compress(TEXT.encode(), mtime=0)],
    ids=["plain", "byte order mark", "tabs", "gzip"],
)
def test_arrow_reads_a_large_table_as_pandas_reads_a_small_one(tmp_path, monkeypatch, content):
    path = tmp_path / "t.csv"
    path.write_bytes(content)
    expected = files.read_table(path, is_header)
    table = read_as_large(path, monkeypatch)

    assert table.rows.dtypes.astype(str).tolist() == ["category", "float64", "category", "category"]
    assert (table.name, table.sha256, table.address) == (expected.name, expected.sha256, expected.address)
    assert as_numbers(table.rows["x"])[0].equals(as_numbers(expected.rows["x"])[0])
    for name in ("id", "code", "count"):
        assert as_text(table.rows[name]).equals(as_text(expected.rows[name]))


@pytest.mark.parametrize(
    "text",
    ["A title\n" + TEXT, TEXT + "7,unknown,1.5,2\n", TEXT + "7,0.5\n", TEXT.rstrip()],
    ids=["title", "late word among numbers", "late short row", "no last newline"],
)
def test_an_irregular_large_table_is_read_in_the_ordinary_way(tmp_path, monkeypatch, text):
    path = tmp_path / "t.csv"
    path.write_bytes(text.encode())
    assert read_as_large(path, monkeypatch).rows.equals(files.read_table(path, is_header).rows)


@pytest.mark.parametrize("module", [gzip, bz2, lzma])
def test_a_table_that_is_measured_first_comes_back_whole(monkeypatch, module):
    content = TEXT.encode()
    compressed = module.compress(content)
    assert files.decompress(compressed, "t") == content
    monkeypatch.setattr(files, "BLOCK_BYTES", 500)
    assert files.decompress(compressed, "t") == content
    monkeypatch.setattr(files, "MAX_UNMEASURED_BYTES", 1200)
    assert files.decompress(compressed, "t") == content


def test_long_lines_shorten_the_search_for_the_header_until_they_are_refused(monkeypatch):
    content = TEXT.encode()
    expected = delimited.parse_text(content, "t", is_header)
    monkeypatch.setattr(delimited, "MAX_BYTES_BEFORE_HEADER", 4)
    assert delimited._first_lines(content, "t") == TEXT.splitlines()[:2]
    assert delimited.parse_text(content, "t", is_header).equals(expected)

    monkeypatch.setattr(delimited, "MAX_LINE_BYTES", 8)
    with refused("line-too-long"):
        delimited.parse_text(content, "t", is_header)
