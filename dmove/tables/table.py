"""A table as the user has it, and its cells as text or numbers."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import PurePosixPath

import numpy as np
import pandas as pd

from dmove.common.errors import InputError
from dmove.store import storage

MAX_LINES_BEFORE_HEADER = 300
MISSING_WORDS = frozenset({"", "na", "n/a", "nan", "null", "none", "nat", "#n/a", "-", "--", ".", "?", "\\n"})
# With every usual spelling listed, a long column can be tested without changing its case.
MISSING_SPELLINGS = {
    *MISSING_WORDS,
    *map(str.upper, MISSING_WORDS),
    *map(str.title, MISSING_WORDS),
    "NaN",
    "NaT",
}
MAX_LABELS = 30  # A column with more different values than this is not one of labels.

# A test of whether a row's fields are the names of the columns.
IsHeader = Callable[[Sequence[str]], bool]


@dataclass(frozen=True)
class SourceTable:
    """One table from a file or a DataFrame, before its columns have a meaning.

    Attributes:
        name: What messages call the table.
        rows: The cells, indexed by the row numbers that the user sees.
        sha256: The checksum of the file or of the cells.
        crs: The CRS of the points, if the table has a geometry that states one.
        address: Where the file is.
        notes: Settings that the file states beside its rows.
        units: The unit of each column, from a row under the header.
    """

    name: str
    rows: pd.DataFrame
    sha256: str
    crs: str | None = None
    address: str | None = None
    notes: dict[str, str] = field(default_factory=dict)
    units: dict[str, str] = field(default_factory=dict)

    def heading(self, name: str) -> str:
        """Return a column's name with its unit, wherever the file states that."""
        if name in self.units:
            return f"{name} ({self.units[name]})"
        return name

    @property
    def stem(self) -> str:
        """The file's name without its folder and suffix, such as "ada" for "collars/ada.csv.gz"."""
        file_name = PurePosixPath(self.name.replace("\\", "/")).name
        uncompressed = re.sub(r"\.(gz|bz2|xz)$", "", file_name, flags=re.IGNORECASE)
        return PurePosixPath(uncompressed).stem

    def where(self, bad: pd.Series) -> str:
        """Return the start of a message about some cells of a column: the first one's row and value."""
        more = f" (and {len(bad) - 1:,} more)" if len(bad) > 1 else ""
        return f"{self.name}, row {bad.index[0]}{more}: {bad.name} is {str(bad.iloc[0])!r}"


def frame_table(frame: pd.DataFrame, name: str, sha256: str | None = None) -> SourceTable:
    """Return a DataFrame or GeoDataFrame as a table, with its rows numbered by position from 0.

    A named index becomes a column. Unless `sha256` is given, the checksum is that of the cells.
    """
    rows = pd.DataFrame(frame)
    index_names = [level for level in rows.index.names if level is not None]
    if any(level not in rows.columns for level in index_names):
        rows = rows.reset_index()
    rows = rows.reset_index(drop=True).rename(columns=str)

    crs = None
    geometry_col = getattr(frame, "active_geometry_name", None)
    if geometry_col is not None:
        if frame.crs is not None:
            crs = frame.crs.to_wkt()
        attributes = rows.drop(columns=geometry_col)
        rows = with_point_columns(attributes, frame.geometry.to_numpy(), name)

    rows.columns = unique_names(list(rows.columns))
    if sha256 is None:
        sha256 = _checksum(rows)
    return SourceTable(name, rows, sha256, crs)


def _checksum(rows: pd.DataFrame) -> str:
    object_cols = [name for name in rows if rows[name].dtype == object]
    hashable = rows.astype(dict.fromkeys(object_cols, str))
    row_hashes = pd.util.hash_pandas_object(hashable, index=False)
    return storage.digest(list(rows.columns), row_hashes.to_numpy())


def with_point_columns(rows: pd.DataFrame, points: np.ndarray, name: str) -> pd.DataFrame:
    """Return the rows with the coordinates of Shapely points as the columns "geometry.x" and "geometry.y"."""
    import shapely  # Most tables have no geometry, and need not wait for this import.

    points = np.where(shapely.is_empty(points), np.array(None), points)
    if (shapely.get_type_id(points) > 0).any():
        raise InputError(f"{name} holds lines or polygons. Tracks must be points, one for each fix.", code="not-points")
    coordinates = {
        "geometry.x": shapely.get_x(points),
        "geometry.y": shapely.get_y(points),
    }
    return rows.assign(**coordinates)


def without_filler(rows: pd.DataFrame, header: Sequence[str]) -> pd.DataFrame:
    """Return the rows without blank ones, comments, and repeats of the header where files were joined."""
    # The first cell rules out nearly every row, which spares a look at all the others.
    first_cells = as_text(rows.iloc[:, 0]).to_numpy()
    may_be_filler = np.array([cell in ("", header[0]) or cell[0] == "#" for cell in first_cells], dtype=bool)
    if not may_be_filler.any():
        return rows

    suspects = rows[may_be_filler].map(lambda cell: str(cell).strip())
    is_blank = (suspects == "").all(axis=1)
    is_header = (suspects == list(header)).all(axis=1)
    starts_with_hash = suspects.iloc[:, 0].astype(str).str.startswith("#")
    ends_blank = (suspects.iloc[:, -2:] == "").all(axis=1)
    is_filler = is_blank | is_header | (starts_with_hash & ends_blank)
    if not is_filler.any():
        return rows
    return rows.drop(index=suspects.index[is_filler])


def unique_names(names: Sequence[str]) -> list[str]:
    """Return the names, with the column's number added to each repeat, as in "x (4)"."""
    seen = set()
    unique = []
    for number, name in enumerate(names, 1):
        unique.append(f"{name} ({number})" if name in seen else name)
        seen.add(name)
    return unique


def as_text(column: pd.Series) -> pd.Series:
    """Return a column as trimmed text, which is empty where there is no value. Whole numbers get no decimal point."""
    cells: list[str] | np.ndarray
    if column.dtype == object and pd.api.types.infer_dtype(column, skipna=False) == "string":
        # Columns from files of text take this way, which is several times faster.
        cells = list(map(str.strip, column.to_numpy()))
    else:
        codes, values = pd.factorize(column)
        texts = list(map(_cell_text, values))
        # A missing value has the code -1, and so takes the last entry.
        cells = np.array([*texts, ""], dtype=object)[codes]
    return pd.Series(cells, index=column.index, name=column.name, dtype=object)


def _cell_text(value: object) -> str:
    if isinstance(value, float | np.floating) and value.is_integer():
        return str(int(value))
    return str(value).strip()


def is_missing(text: pd.Series) -> pd.Series:
    """Return which cells of a column from `as_text` say that there is no value."""
    return text.isin(MISSING_SPELLINGS)


def sample_text(column: pd.Series, size: int = 2000) -> pd.Series:
    """Return the text of up to `size` cells from all over a column, in their order, without the missing ones."""
    # The rows are random, since a stride could fall in step with animals that take turns.
    rng = np.random.default_rng(0)
    positions = rng.choice(len(column), min(size, len(column)), replace=False)
    text = as_text(column.iloc[np.sort(positions)])
    return text[~is_missing(text)]


def as_labels(column: pd.Series) -> pd.Series | None:
    """Return a column as categories in lower case, with "" where missing, or None if it has many different values."""
    if sample_text(column).nunique() > MAX_LABELS:
        return None
    value_of_row, values = pd.factorize(column, use_na_sentinel=False)
    text = as_text(pd.Series(values, dtype=column.dtype))
    lower_case = text.mask(is_missing(text), "").str.lower()
    label_of_value, labels = pd.factorize(lower_case)
    categories = pd.Categorical.from_codes(label_of_value[value_of_row], labels)
    return pd.Series(categories, column.index, name=column.name)


def as_numbers(column: pd.Series) -> tuple[pd.Series, pd.Series]:
    """Return a column as floats, and the text of the cells that are neither numbers nor missing.

    The floats are NaN wherever there is no number. Decimal commas and marks between thousands are understood.
    """
    try:
        return column.mask(column == "").astype(float), column.iloc[:0]
    except (TypeError, ValueError):
        text = as_text(column)
    missing = is_missing(text)
    plain = _with_plain_marks(text.mask(missing, ""))
    unreadable = pd.to_numeric(plain, errors="coerce").isna() & ~missing
    numbers = plain.mask(missing | unreadable).astype(float)
    return numbers, text[unreadable]


def _with_plain_marks(text: pd.Series) -> pd.Series:
    """Return numbers spelt with an ASCII minus, a decimal point and nothing between the thousands."""
    text = text.str.replace("\u2212", "-")
    text = text.str.replace("[\\s'\u2019\u202f]", "", regex=True)
    # The mark that comes last in a value is the decimal one, unless it repeats.
    commas_mark_thousands = text.str.contains(r",.*,|,\d{3}\.").any()
    if commas_mark_thousands:
        return text.str.replace(",", "")
    points_mark_thousands = text.str.contains(r"\..*\.|\.\d{3},").any()
    if points_mark_thousands:
        text = text.str.replace(r"\.(?=\d{3}(?:\D|$))", "", regex=True)
    return text.str.replace(",", ".")
