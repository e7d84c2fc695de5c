"""Animal-level traits, such as sex and age, from a table of animals or from the tracks' own columns."""

from collections.abc import Collection, Sequence
from typing import TypeAlias

import pandas as pd

from dmove.common.errors import InputError, listing
from dmove.store import storage
from dmove.tables.files import read_table
from dmove.tables.table import MISSING, Table, as_text, frame_table, is_missing

from . import columns
from .tracks import Tracks

AnimalSource: TypeAlias = storage.Address | pd.DataFrame
KNOWN_IDS = {*columns.ANIMAL_IDS, *columns.OTHER_IDS}
MOST_TEXT = 200
FIRST_ROWS = 10_000


def constant_columns(tracks: Tracks) -> tuple[pd.DataFrame, dict[str, str]]:
    """The columns with one value for each animal, as text; and for each other column, an animal in which it varies."""
    constant, varying = {}, {}
    for name in tracks.others:
        # Most columns change within the first rows, and to turn millions of numbers into text takes long.
        first = as_text(tracks.others[name].head(FIRST_ROWS))
        if (counts := first[~is_missing(first)].groupby(tracks.fixes["animal"].head(FIRST_ROWS)).nunique()).max() > 1:
            varying[name] = str(counts.idxmax())
            continue
        text = as_text(tracks.others[name])
        values = text[~is_missing(text)].groupby(tracks.fixes["animal"])
        counts = values.nunique()
        if (counts > 1).any():
            varying[name] = str(counts.idxmax())
        elif len(counts):
            constant[name] = values.first().str[:MOST_TEXT]
    animals = tracks.fixes["animal"].unique()
    return pd.DataFrame(constant, index=animals, dtype=object).fillna(""), varying


def open_animal_table(source: AnimalSource) -> Table:
    def is_header(fields: Sequence[str]) -> bool:
        return sum(map(bool, fields)) > 1 and bool(KNOWN_IDS & set(columns.by_key(fields)))

    if not isinstance(source, pd.DataFrame):
        return read_table(source, is_header)
    unnamed_ids = source.index.name is None and not isinstance(source.index, pd.RangeIndex)
    return frame_table(source.rename_axis("index") if unnamed_ids else source, "the table of animals")


def id_column(table: Table, animals: Collection[str]) -> str:
    """The column that names the most animals."""

    def merit(name: str) -> tuple[int, bool, bool]:
        named = len(set(as_text(table.rows[name])) & set(animals))
        return named, columns.names_animals(name), columns.key(name) in KNOWN_IDS

    return str(max(table.rows, key=merit))


def read_animal_table(source: AnimalSource, animals: Collection[str]) -> pd.DataFrame:
    """The table as text, indexed by animal."""
    table = open_animal_table(source)
    rows, id_col = pd.DataFrame({name: as_text(table.rows[name]) for name in table.rows}), id_column(table, animals)
    if missing := sorted(set(animals) - set(rows[id_col])):
        raise InputError(f"{table.name} has no row for {listing(missing)}. Add each, with its id as in the tracks.")
    rows = rows[rows[id_col].isin(animals)].drop_duplicates()
    repeated = rows[id_col][rows[id_col].duplicated()]
    if len(repeated) and not columns.deployment_columns(table):
        raise InputError(f"{table.where(repeated)}, which an earlier, different row has too. Keep one row per animal.")
    rows = rows.set_index(id_col)
    rows = rows.mask(rows.map(lambda text: text.lower() in MISSING))
    # What differs between an animal's deployments, such as its tag, is no trait of the animal.
    by_animal = rows.groupby(level=0, sort=False)
    return by_animal.first().where(by_animal.nunique() == 1, "")
