"""Animal-level traits, such as sex and age, from a table of animals or from the tracks' own columns."""

from collections.abc import Collection, Sequence

import pandas as pd

from dmove.common.errors import InputError, listing
from dmove.store import storage
from dmove.tables.files import read_table
from dmove.tables.table import MISSING, as_text, frame_table, is_missing

from . import columns
from .tracks import Tracks

MOST_TEXT = 200


def constant_columns(tracks: Tracks) -> tuple[pd.DataFrame, dict[str, str]]:
    """The columns with one value for each animal, as text; and for each other column, an animal in which it varies."""
    constant, varying = {}, {}
    for name in tracks.others:
        text = as_text(tracks.others[name])
        values = text[~is_missing(text)].groupby(tracks.fixes["animal"])
        counts = values.nunique()
        if (counts > 1).any():
            varying[name] = str(counts.idxmax())
        elif len(counts):
            constant[name] = values.first().str[:MOST_TEXT]
    animals = tracks.fixes["animal"].unique()
    return pd.DataFrame(constant, index=animals, dtype=object).fillna(""), varying


def read_animal_table(source: storage.Address | pd.DataFrame, animals: Collection[str]) -> pd.DataFrame:
    """The table as text, indexed by animal. Its id column is the one that names the most animals."""

    def is_header(fields: Sequence[str]) -> bool:
        return sum(map(bool, fields)) > 1 and bool(
            {*columns.ANIMAL_IDS, *columns.OTHER_IDS} & set(columns.by_key(fields))
        )

    if isinstance(source, pd.DataFrame):
        unnamed_ids = source.index.name is None and not isinstance(source.index, pd.RangeIndex)
        table = frame_table(source.rename_axis("index") if unnamed_ids else source, "the table of animals")
    else:
        table = read_table(source, is_header)
    rows = pd.DataFrame({name: as_text(table.rows[name]) for name in table.rows})
    known = [*columns.ANIMAL_IDS, *columns.OTHER_IDS]
    id_col = max(rows, key=lambda name: (len(set(rows[name]) & set(animals)), columns.key(name) in known))
    if missing := sorted(set(animals) - set(rows[id_col])):
        raise InputError(f"{table.name} has no row for {listing(missing)}. Add each, with its id as in the tracks.")
    rows = rows[rows[id_col].isin(animals)].drop_duplicates()
    if len(repeated := rows[id_col][rows[id_col].duplicated()]):
        raise InputError(f"{table.where(repeated)}, which an earlier, different row has too. Keep one row per animal.")
    rows = rows.set_index(id_col)
    return rows.mask(rows.map(lambda text: text.lower() in MISSING), "")
