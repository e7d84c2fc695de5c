"""A table of used and available rows, in the form of tracks that have no times and no places."""

import os
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from dmove.common.errors import InputError, as_argument, listing
from dmove.common.notices import collecting_warnings, note, warn
from dmove.tables.large import read_large_table
from dmove.tables.table import Table, as_numbers, as_text, frame_table, is_missing
from dmove.tracks import columns
from dmove.tracks.reading import MOST_ANIMALS, without_animals
from dmove.tracks.record import TrackFile, TrackOptions
from dmove.tracks.tracks import Tracks

from .record import TableSettings

AMT_USED, AMT_STRATUM = "case_", "step_id_"
STRATUM_NAME = re.compile(r"(step|strat(um|a)?|cluster|choice|set|pair|match)(id|no|nr)|strat(um|a)?")
TRUTHS = {"true": 1.0, "t": 1.0, "false": 0.0, "f": 0.0}
USES = TRUTHS | {"1": 1.0, "1.0": 1.0, "yes": 1.0, "used": 1.0, "0": 0.0, "0.0": 0.0, "no": 0.0, "available": 0.0}


def read_rows(source: Any, settings: TableSettings, options: TrackOptions) -> Tracks:
    """The `fixes` have the column `used`, and with strata a number for each `stratum`."""
    with collecting_warnings() as warned:
        labels = [*(settings.stratum_col or AMT_STRATUM).split("+"), *(options.id_col or "").split("+")]
        table = _opened(source, settings.used_col or AMT_USED, labels)
        if settings.used_col is None and AMT_USED not in table.rows:
            raise InputError(
                f"Name the column of {table.name} that says which rows were used with --used-col. It has: "
                f"{listing(table.rows, 30)}."
            )
        used_col = columns.named(table, settings.used_col or AMT_USED, "--used-col")
        id_col = options.id_col or columns.find_id(table)
        fixes = pd.DataFrame({"animal": _ids(table, id_col), "used": _uses(table, used_col)})
        stratum_col = (
            AMT_STRATUM if settings.stratum_col is None and AMT_STRATUM in table.rows else settings.stratum_col
        )
        if stratum_col:
            fixes["stratum"] = _strata(table, stratum_col)
        elif settings.stratum_col is None and (
            alike := [n for n in table.rows if STRATUM_NAME.fullmatch(columns.key(n))]
        ):
            warn(
                f"The column {alike[0]!r} may hold strata, but the rows are fitted without. Give --stratum-col "
                f"{as_argument(alike[0])} to use them, or an empty --stratum-col to do without."
            )
        strata = f"strata by {stratum_col}" if stratum_col else "no strata"
        note(f"{table.name}: {len(fixes):,} rows; use by {used_col}, animals by {id_col or 'nothing'}, and {strata}.")
    code, animals = fixes["animal"].factorize(sort=True)
    if len(animals) > MOST_ANIMALS:
        raise InputError(f"{table.name} has {len(animals):,} animals; the limit is {MOST_ANIMALS:,}. Check --id-col.")
    others = table.rows.drop(columns=used_col)
    if (np.diff(code) < 0).any():
        fixes, others = (each.take(np.argsort(code, kind="stable")) for each in (fixes, others))
    file = TrackFile(table.name, table.address, table.sha256, len(fixes), id_col, [], "", "", "")
    rows = Tracks(fixes, others, None, {}, (file,), options, "A table has none: make that a column.", tuple(warned))
    rows = without_animals(rows.without(fixes["animal"] == "", "no id"), options.exclude)
    rows = rows.without(rows.fixes["used"].isna(), f"no {used_col}")
    if stratum_col:
        rows = rows.without(rows.fixes["stratum"] == 0, f"no {stratum_col}")
    if rows.fixes["used"].nunique() < 2:
        raise InputError(f"{table.name} needs both used and available rows. Check {used_col}, or give --used-col.")
    return rows


def _opened(source: Any, used_col: str, labels: Sequence[str]) -> Table:
    """The columns `labels` stay text, however much they look like numbers."""

    def is_header(fields: Sequence[str]) -> bool:
        return columns.key(used_col) in columns.by_key(fields)

    if isinstance(source, pd.DataFrame):
        return frame_table(source, "the table")
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"The table is a {type(source).__name__}. Give one file or one DataFrame.")
    keys = {*map(columns.key, labels), *columns.ANIMAL_IDS, *columns.OTHER_IDS}
    return read_large_table(source, is_header, lambda name: columns.key(name) in keys)


def _distinct(column: pd.Series) -> tuple[np.ndarray, pd.Series]:
    """Which of a column's different texts each row has, and those texts. They are far fewer than the rows."""
    codes, values = pd.factorize(column, use_na_sentinel=False)
    return codes, as_text(pd.Series(np.asarray(values), name=column.name))


def _ids(table: Table, id_col: str | None) -> pd.Series:
    if id_col is None:
        warn(
            f"No column of {table.name} was recognised as the animal, so it is all one animal. Name one with --id-col."
        )
        return pd.Series(table.stem, table.rows.index, object)
    return columns.named_ids(table, id_col)[0]


def _uses(table: Table, name: str) -> pd.Series:
    codes, texts = _distinct(table.rows[name])
    uses = texts.str.lower().map(USES)
    if (unreadable := uses.isna() & ~is_missing(texts)).any():
        bad = table.rows[name][unreadable.to_numpy()[codes]]
        raise InputError(f"{table.where(bad)}. Write 1 or TRUE for a used row, and 0 or FALSE for an available one.")
    return pd.Series(uses.to_numpy(np.float32)[codes], table.rows.index)


def _strata(table: Table, stratum_col: str) -> np.ndarray:
    """A number that does not depend on the order of the rows, or zero where a value is missing."""
    parts = [stratum_col] if stratum_col in table.rows else [each.strip() for each in stratum_col.split("+")]
    numbers, missing = np.zeros(len(table.rows), np.uint64), np.zeros(len(table.rows), bool)
    for part in parts:
        codes, texts = _distinct(table.rows[columns.named(table, part, "--stratum-col")])
        numbers = 31 * numbers + pd.util.hash_array(texts.to_numpy(), categorize=False)[codes]
        missing |= is_missing(texts).to_numpy()[codes]
    return np.where(missing, 0, numbers)


def variable(rows: Tracks, name: str, is_class: bool, known: Sequence[str]) -> tuple[np.ndarray, list[str]]:
    """A column as numbers, with NaN for what is missing. For text these are places in the list of its classes, which
    begins with those `known`.
    """
    column = rows.others[name]
    if pd.api.types.is_numeric_dtype(column):
        return column.to_numpy(float, na_value=np.nan), []
    codes, texts = _distinct(column)
    (numbers, unreadable), present = as_numbers(texts), texts[~is_missing(texts)]
    if not len(unreadable):
        return numbers.to_numpy()[codes], []
    if present.isin(["TRUE", "FALSE", "True", "False", "true", "false"]).all():
        return texts.str.lower().map(TRUTHS).to_numpy(float)[codes], []
    if len(unreadable) < len(present) / 2 and not is_class:
        bad = column[np.isin(codes, unreadable.index)]
        raise InputError(
            f"{rows.sources[0].file}, row {bad.index[0]}: {name} is {bad.iloc[0]!r}, and a number in most rows. "
            f"Correct that, or write C({name})."
        )
    classes = [*known, *sorted(set(present) - set(known))]
    return texts.map({text: float(place) for place, text in enumerate(classes)}).to_numpy(float)[codes], classes
