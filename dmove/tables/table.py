"""A table as the user has it, and its cells as text or numbers."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import PurePosixPath

import numpy as np
import pandas as pd

from dmove.common.errors import InputError
from dmove.store import storage

HEADER_SEARCH_LINES = 300
MISSING = frozenset({"", "na", "n/a", "nan", "null", "none", "nat", "#n/a", "-", "--", ".", "?", "\\n"})
MISSING_SPELLINGS = {case(word) for word in MISSING for case in (str.lower, str.upper, str.title)} | {"NaN", "NaT"}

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
    units: dict[str, str] = field(default_factory=dict)  # By column, from a row under the header.

    def heading(self, name: str) -> str:
        """A column's name with its unit, wherever the file states that."""
        return f"{name} ({self.units[name]})" if name in self.units else name

    @property
    def stem(self) -> str:
        name = PurePosixPath(self.name.replace("\\", "/")).name
        return PurePosixPath(re.sub(r"\.(gz|bz2|xz)$", "", name, flags=re.IGNORECASE)).stem

    def where(self, bad: pd.Series) -> str:
        """Name the first row of a column, and its value."""
        more = f" (and {len(bad) - 1:,} more)" if len(bad) > 1 else ""
        return f"{self.name}, row {bad.index[0]}{more}: {bad.name} is {str(bad.iloc[0])!r}"


def frame_table(frame: pd.DataFrame, name: str, sha256: str | None = None) -> Table:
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
    rows.columns = unique_names(list(rows.columns))
    if sha256 is None:
        plain = rows.astype({name: str for name in rows if rows[name].dtype == object})
        sha256 = storage.digest(list(rows.columns), pd.util.hash_pandas_object(plain, index=False).to_numpy())
    return Table(name, rows, sha256, crs)


def with_point_columns(rows: pd.DataFrame, points: np.ndarray, name: str) -> pd.DataFrame:
    import shapely

    points = np.where(shapely.is_empty(points), np.array(None), points)
    if (shapely.get_type_id(points) > 0).any():
        raise InputError(f"{name} holds lines or polygons. Tracks must be points, one for each fix.")
    return rows.assign(**{"geometry.x": shapely.get_x(points), "geometry.y": shapely.get_y(points)})


def without_filler(rows: pd.DataFrame, header: Sequence[str]) -> pd.DataFrame:
    """Leave out blank rows, comments, and the header again where files were joined."""
    first = as_text(rows.iloc[:, 0])
    doubtful = np.array([cell in ("", header[0]) or cell[0] == "#" for cell in first.to_numpy()], dtype=bool)
    if not doubtful.any():
        return rows
    suspects = rows[doubtful].map(lambda cell: str(cell).strip())
    comment = suspects.iloc[:, 0].astype(str).str.startswith("#") & (suspects.iloc[:, -2:] == "").all(axis=1)
    filler = (suspects == "").all(axis=1) | (suspects == list(header)).all(axis=1) | comment
    return rows.drop(index=suspects.index[filler]) if filler.any() else rows


def unique_names(names: Sequence[str]) -> list[str]:
    first: dict[str, int] = {}
    return [name if first.setdefault(name, at) == at else f"{name} ({at + 1})" for at, name in enumerate(names)]


def as_text(column: pd.Series) -> pd.Series:
    """Trimmed text, empty where a value is missing. Whole numbers carry no decimal point."""
    if column.dtype == object and pd.api.types.infer_dtype(column, skipna=False) == "string":
        return pd.Series(list(map(str.strip, column.to_numpy())), index=column.index, name=column.name, dtype=object)
    codes, values = pd.factorize(column)
    texts = [str(int(v)) if isinstance(v, float | np.floating) and v.is_integer() else str(v).strip() for v in values]
    return pd.Series(np.array([*texts, ""], dtype=object)[codes], index=column.index, name=column.name, dtype=object)


def sample(column: pd.Series, size: int = 2000) -> pd.Series:
    """The text of cells from all over a column, in their order, less the missing ones."""
    # Random places, since a stride could fall in step with animals that take turns.
    places = np.random.default_rng(0).choice(len(column), min(size, len(column)), replace=False)
    text = as_text(column.iloc[np.sort(places)])
    return text[~is_missing(text)]


def as_labels(column: pd.Series, most: int = 30) -> pd.Series | None:
    """A column of a few different values as categories in lower case, with "" where missing; any other gives None."""
    if sample(column).nunique() > most:
        return None
    codes, values = pd.factorize(column, use_na_sentinel=False)
    text = as_text(pd.Series(values, dtype=column.dtype))
    merged, labels = pd.factorize(text.mask(is_missing(text), "").str.lower())
    return pd.Series(pd.Categorical.from_codes(merged[codes], labels), column.index, name=column.name)


def as_numbers(column: pd.Series) -> tuple[pd.Series, pd.Series]:
    """A column as floats, with NaN for missing values, and the cells that are neither."""
    try:
        return column.mask(column == "").astype(float), column.iloc[:0]
    except (TypeError, ValueError):
        text = as_text(column)
    missing = is_missing(text)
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


def is_missing(text: pd.Series) -> pd.Series:
    """Which cells of `as_text` say that there is no value."""
    return text.isin(MISSING_SPELLINGS)
