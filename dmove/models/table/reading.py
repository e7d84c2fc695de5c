"""Reading a table of used and available rows, into the form of tracks that have no times and no places."""

import os
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from dmove.common.errors import InputError, as_argument, listing
from dmove.common.notices import collecting_warnings, note, warn
from dmove.tables.large import read_large_table
from dmove.tables.table import SourceTable, as_numbers, as_text, frame_table, is_missing
from dmove.tracks.columns import ANIMAL_IDS, OTHER_IDS, by_key, find_id, key, named, named_ids
from dmove.tracks.filters import without_animals
from dmove.tracks.reading import MAX_ANIMALS
from dmove.tracks.record import TrackFile, TrackOptions
from dmove.tracks.tracks import Tracks

from .reader import TableSettings

# The columns that the R package amt writes.
AMT_USED = "case_"
AMT_STRATUM = "step_id_"
LIKELY_STRATUM_NAME = re.compile(r"(step|strat(um|a)?|cluster|choice|set|pair|match)(id|no|nr)|strat(um|a)?")

# What texts mean, in lower case.
BOOLEAN_VALUES = {"true": 1.0, "t": 1.0, "false": 0.0, "f": 0.0}
USE_VALUES = {
    **BOOLEAN_VALUES,
    **dict.fromkeys(["1", "1.0", "yes", "used"], 1.0),
    **dict.fromkeys(["0", "0.0", "no", "available"], 0.0),
}
NO_STRATUM = 0  # The number of a row whose stratum is missing.


def read_rows(source: Any, settings: TableSettings, options: TrackOptions) -> Tracks:
    """Return the rows, sorted by animal. Their `fixes` have `used`, and with strata a number for each `stratum`."""
    with collecting_warnings() as warnings:
        table = _open_table(source, settings, options.id_col)
        used_col = _used_column(table, settings.used_col)
        id_col = options.id_col or find_id(table)
        fixes = pd.DataFrame({"animal": _animal_ids(table, id_col), "used": _uses(table, used_col)})
        stratum_col = _stratum_column(table, settings.stratum_col)
        if stratum_col:
            fixes["stratum"] = _stratum_numbers(table, stratum_col)
        strata = f"strata by {stratum_col}" if stratum_col else "no strata"
        note(
            f"{table.name}: {len(fixes):,} rows; use by {used_col}, animals by {id_col or 'nothing'}, and {strata}.",
            code="table-read",
        )

    animal_of_row, animals = fixes["animal"].factorize(sort=True)
    if len(animals) > MAX_ANIMALS:
        raise InputError(
            f"{table.name} has {len(animals):,} animals; the limit is {MAX_ANIMALS:,}. Check --id-col.",
            code="too-many-animals",
        )
    others = table.rows.drop(columns=used_col)
    if (np.diff(animal_of_row) < 0).any():  # A large table is copied only if it must be.
        order = np.argsort(animal_of_row, kind="stable")
        fixes = fixes.take(order)
        others = others.take(order)

    file = TrackFile(table.name, table.address, table.sha256, len(fixes), id_col, [], "", "", "")
    rows = Tracks(fixes, others, None, {}, (file,), options, "A table has none: make that a column.", tuple(warnings))
    rows = rows.without(fixes["animal"] == "", "no id")
    rows = without_animals(rows, options.exclude)
    rows = rows.without(rows.fixes["used"].isna(), f"no {used_col}")
    if stratum_col:
        rows = rows.without(rows.fixes["stratum"] == NO_STRATUM, f"no {stratum_col}")
    if rows.fixes["used"].nunique() < 2:
        raise InputError(
            f"{table.name} needs both used and available rows. Check {used_col}, or give --used-col.",
            code="used-or-available-missing",
        )
    return rows


def _open_table(source: Any, settings: TableSettings, id_col: str | None) -> SourceTable:
    """Return the table. Columns that may name animals or strata stay text, however much they look like numbers."""
    if isinstance(source, pd.DataFrame):
        return frame_table(source, "the table")
    if not isinstance(source, str | os.PathLike):
        raise InputError(
            f"The table is a {type(source).__name__}. Give one file or one DataFrame.",
            code="not-a-table",
        )
    stratum_names = (settings.stratum_col or AMT_STRATUM).split("+")
    id_names = (id_col or "").split("+")
    text_keys = {*map(key, stratum_names), *map(key, id_names), *ANIMAL_IDS, *OTHER_IDS}

    def is_header(fields: Sequence[str]) -> bool:
        return key(settings.used_col or AMT_USED) in by_key(fields)

    def stays_text(name: str) -> bool:
        return key(name) in text_keys

    return read_large_table(source, is_header, stays_text)


def _used_column(table: SourceTable, given: str | None) -> str:
    """Return the name of the column that says which rows were used."""
    if given is None and AMT_USED not in table.rows:
        raise InputError(
            f"Name the column of {table.name} that says which rows were used with --used-col. It has: "
            f"{listing(table.rows, 30)}.",
            code="no-used-column",
        )
    return named(table, given or AMT_USED, "--used-col")


def _stratum_column(table: SourceTable, given: str | None) -> str | None:
    """Return the user's column of strata, or else amt's. With neither, warn of a column that looks like one."""
    if given is not None:
        return given
    if AMT_STRATUM in table.rows:
        return AMT_STRATUM
    likely = [name for name in table.rows if LIKELY_STRATUM_NAME.fullmatch(key(name))]
    if likely:
        warn(
            f"The column {likely[0]!r} may hold strata, but the rows are fitted without. Give `--stratum-col "
            f"{as_argument(likely[0])}` to use them, or an empty --stratum-col to do without.",
            code="strata-not-used",
        )
    return None


def _distinct_texts(column: pd.Series) -> tuple[np.ndarray, pd.Series]:
    """Return which of a column's different texts each row has, and those texts. They are far fewer than the rows."""
    codes, values = pd.factorize(column, use_na_sentinel=False)
    return codes, as_text(pd.Series(np.asarray(values), name=column.name))


def _animal_ids(table: SourceTable, id_col: str | None) -> pd.Series:
    if id_col is None:
        warn(
            f"No column of {table.name} was recognised as the animal, so it is all one animal. Name one with --id-col.",
            code="no-animal-column",
        )
        return pd.Series(table.stem, table.rows.index, object)
    return named_ids(table, id_col)[0]


def _uses(table: SourceTable, used_col: str) -> pd.Series:
    """Return 1 for each used row, 0 for an available one, and NaN where that is missing."""
    codes, texts = _distinct_texts(table.rows[used_col])
    uses = texts.str.lower().map(USE_VALUES)
    is_unreadable = uses.isna() & ~is_missing(texts)
    if is_unreadable.any():
        unreadable = table.rows[used_col][is_unreadable.to_numpy()[codes]]
        raise InputError(
            f"{table.where(unreadable)}. Write 1 or TRUE for a used row, and 0 or FALSE for an available one.",
            code="unreadable-use",
        )
    return pd.Series(uses.to_numpy(np.float32)[codes], table.rows.index)


def _stratum_numbers(table: SourceTable, stratum_col: str) -> np.ndarray:
    """Return a hash of each row's stratum, which does not depend on the order of the rows, or `NO_STRATUM`."""
    names = [stratum_col]
    if stratum_col not in table.rows:
        names = [name.strip() for name in stratum_col.split("+")]
    numbers = np.zeros(len(table.rows), np.uint64)
    lacks_stratum = np.zeros(len(table.rows), bool)
    for name in names:
        codes, texts = _distinct_texts(table.rows[named(table, name, "--stratum-col")])
        hashes = pd.util.hash_array(texts.to_numpy(), categorize=False)
        numbers = 31 * numbers + hashes[codes]
        lacks_stratum |= is_missing(texts).to_numpy()[codes]
    return np.where(lacks_stratum, NO_STRATUM, numbers)


def column_as_numbers(
    rows: Tracks,
    name: str,
    is_class: bool,
    earlier_classes: Sequence[str],
) -> tuple[np.ndarray, list[str]]:
    """Return a column as numbers, with NaN for what is missing, and its classes if it holds text.

    The numbers of a text are indices into its classes, which begin with the `earlier_classes`.
    """
    column = rows.others[name]
    if pd.api.types.is_numeric_dtype(column):
        return column.to_numpy(float, na_value=np.nan), []
    codes, texts = _distinct_texts(column)
    numbers, unreadable = as_numbers(texts)
    if len(unreadable) == 0:
        return numbers.to_numpy()[codes], []
    present = texts[~is_missing(texts)]
    if present.isin(["TRUE", "FALSE", "True", "False", "true", "false"]).all():
        return texts.str.lower().map(BOOLEAN_VALUES).to_numpy(float)[codes], []
    if len(unreadable) < len(present) / 2 and not is_class:
        not_numbers = column[np.isin(codes, unreadable.index)]
        raise InputError(
            f"{rows.sources[0].file}, row {not_numbers.index[0]}: {name} is {not_numbers.iloc[0]!r}, and a number in "
            f"most rows. Correct that, or write C({name}).",
            code="text-among-numbers",
        )
    classes = [*earlier_classes, *sorted(set(present) - set(earlier_classes))]
    index_of_class = {text: float(index) for index, text in enumerate(classes)}
    return texts.map(index_of_class).to_numpy(float)[codes], classes
