"""The table of animals, such as Movebank's reference data: each one's traits, and when it wore its tag.

Without such a table, traits such as sex and age come from those of the tracks' own columns that never change.
"""

from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import TypeAlias

import pandas as pd

from dmove.common.errors import InputError, listing
from dmove.common.notices import note, warn
from dmove.store import storage
from dmove.tables.files import read_table
from dmove.tables.table import MISSING_WORDS, SourceTable, as_text, frame_table, is_missing

from . import columns
from .times.dates import TIME_DTYPE
from .times.reading import read_times
from .tracks import NOT_DEPLOYED, Tracks, merge_dropped

AnimalSource: TypeAlias = storage.Address | pd.DataFrame
ID_KEYS = {*columns.ANIMAL_IDS, *columns.OTHER_IDS}
MAX_TRAIT_CHARACTERS = 200
SCREENING_ROWS = 10_000


def _open_table(source: AnimalSource) -> SourceTable:
    if not isinstance(source, pd.DataFrame):
        return read_table(source, _is_header)
    ids_may_be_in_index = source.index.name is None and not isinstance(source.index, pd.RangeIndex)
    if ids_may_be_in_index:
        source = source.rename_axis("index")
    return frame_table(source, "the table of animals")


def _is_header(fields: Sequence[str]) -> bool:
    filled = [field for field in fields if field]
    return len(filled) > 1 and not ID_KEYS.isdisjoint(columns.by_key(fields))


def _id_column(table: SourceTable, animals: Collection[str]) -> str:
    """Return the column that names the most animals. Among equals, the column's own name decides."""

    def merit(name: str) -> tuple[int, bool, bool]:
        matches = set(as_text(table.rows[name])) & set(animals)
        return len(matches), columns.names_animals(name), columns.key(name) in ID_KEYS

    return str(max(table.rows, key=merit))


def read_animal_table(source: AnimalSource, animals: Collection[str]) -> pd.DataFrame:
    """Return the traits of `animals` as text, indexed by animal, with "" where there is no value."""
    table = _open_table(source)
    rows = pd.DataFrame({name: as_text(table.rows[name]) for name in table.rows})
    id_col = _id_column(table, animals)
    absent = sorted(set(animals) - set(rows[id_col]))
    if absent:
        raise InputError(
            f"{table.name} has no row for {listing(absent)}. Add each, with its id as in the tracks.",
            code="animal-not-in-table",
        )
    rows = rows[rows[id_col].isin(animals)].drop_duplicates()
    repeated = rows[id_col][rows[id_col].duplicated()]
    if len(repeated) and not columns.deployment_columns(table):
        raise InputError(
            f"{table.where(repeated)}, which an earlier, different row has too. Keep one row per animal.",
            code="animal-repeated-in-table",
        )
    rows = rows.set_index(id_col)
    rows = rows.mask(rows.map(lambda text: text.lower() in MISSING_WORDS))
    # What differs between an animal's deployments, such as its tag, is no trait of the animal.
    deployments = rows.groupby(level=0, sort=False)
    return deployments.first().where(deployments.nunique() == 1, "")


def constant_columns(tracks: Tracks) -> tuple[pd.DataFrame, dict[str, str]]:
    """Return the tracks' columns that have one value for each animal, and those that vary.

    The first are text, indexed by animal. Each of the others comes with an animal in which it varies.
    """
    animal = tracks.fixes["animal"]
    constant = {}
    varying = {}
    for name in tracks.others:
        column = tracks.others[name]
        # Most columns change within the first rows, and to turn millions of numbers into text takes long.
        for row_count in (SCREENING_ROWS, len(column)):
            text = as_text(column.head(row_count))
            values = text[~is_missing(text)].groupby(animal.head(row_count))
            value_counts = values.nunique()
            if (value_counts > 1).any():
                varying[name] = str(value_counts.idxmax())
                break
        if name not in varying and len(value_counts):
            constant[name] = values.first().str[:MAX_TRAIT_CHARACTERS]
    traits = pd.DataFrame(constant, index=animal.unique(), dtype=object)
    return traits.fillna(""), varying


def deployment_times(table: SourceTable, time_format: str | None, zone: str | None) -> pd.DataFrame:
    """Return the `start` and `end` of each row's deployment in UTC, with NaT for a side that is open.

    The latest start and the earliest end count. An end without a time of day includes that day.
    """
    no_times = pd.Series(pd.NaT, table.rows.index, dtype=TIME_DTYPE)
    starts = [no_times]
    ends = [no_times]
    for name, side in columns.deployment_columns(table).items():
        times = _read_deployment_column(table, name, time_format, zone)
        if side == "start":
            starts.append(times["time"])
        else:
            end_of_day = times["time"] + pd.Timedelta(days=1, seconds=-1)
            ends.append(times["time"].where(times["has_clock"], end_of_day))
    start = pd.concat(starts, axis=1).max(axis=1)
    end = pd.concat(ends, axis=1).min(axis=1)
    return pd.DataFrame({"start": start, "end": end})


def _read_deployment_column(table: SourceTable, name: str, time_format: str | None, zone: str | None) -> pd.DataFrame:
    """Return a column's times. The tracks' format and zone apply only where the column does not show its own."""
    # Movebank's own columns are in UTC, whatever the tracks are in.
    if columns.key(name).startswith(("deployon", "deployoff")):
        zone = None
    text = as_text(table.rows[name])
    is_iso = text.str.match(r"\d{4}-") | is_missing(text)
    if is_iso.all():
        time_format = None
    return read_times(table, [name], time_format, columns.stated_zone(name) or zone)


def within_deployments(tracks: Tracks, source: AnimalSource | None) -> Tracks:
    """Return only the fixes within one of their animal's deployments, if the table of animals states any.

    If the tracks' ids are those of tags, and a tag was on several animals, the fixes take the animals' ids.
    """
    if source is None or tracks.are_deployed:
        return tracks
    table = _open_table(source)
    deployment_cols = list(columns.deployment_columns(table))
    if not deployment_cols:
        return tracks
    if tracks.fixes["time"].isna().all():
        warn(
            f"{table.name} has {deployment_cols[0]!r}, but the fixes have no times, so all are used. Give --time-col.",
            code="deployments-not-applied",
        )
        return replace(tracks, are_deployed=True)

    deployments, wearer_col = _read_deployments(table, tracks)
    wearer = _wearer_of_each_fix(tracks, deployments)
    tracks = tracks.without(wearer.isna(), NOT_DEPLOYED)
    tracks = replace(tracks, are_deployed=True)
    wearers_per_tag = deployments.groupby("id")["wearer"].nunique()
    if not columns.names_animals(wearer_col) or wearers_per_tag.max() == 1:
        return tracks
    note(
        f"A tag was on several animals, so the fixes take their ids from {wearer_col!r} in {table.name}.",
        code="tag-on-several-animals",
    )
    return _with_ids_of_wearers(tracks, wearer, deployments)


def _read_deployments(table: SourceTable, tracks: Tracks) -> tuple[pd.DataFrame, str]:
    """Return the deployments of the tracks' ids, and the column that names the animal that wore the tag.

    Each deployment has a `start`, an `end`, its `id` in the tracks, and its `wearer`.
    """
    ids = tracks.fixes["animal"].unique()
    id_col = _id_column(table, list(ids))
    is_tracked = as_text(table.rows[id_col]).isin(ids)
    table = replace(table, rows=table.rows[is_tracked])
    if table.rows.empty:
        raise InputError(
            f"{table.name} has no row for any animal. Give their ids as in the tracks.", code="animal-not-in-table"
        )
    deployments = deployment_times(table, tracks.options.time_format, tracks.options.timezone)
    deployments["id"] = as_text(table.rows[id_col])
    backwards = deployments["id"][deployments["end"] < deployments["start"]]
    if len(backwards):
        raise InputError(
            f"{table.where(backwards)}, whose deployment ends before it starts. Check its dates.",
            code="deployment-runs-backwards",
        )
    wearer_col = columns.find_id(table) or id_col
    wearer = as_text(table.rows[wearer_col])
    deployments["wearer"] = wearer.mask(wearer == "", deployments["id"])
    return deployments, wearer_col


def _wearer_of_each_fix(tracks: Tracks, deployments: pd.DataFrame) -> pd.Series:
    """Return for each fix the animal that wore the tag then, or NaN. Animals that the table lacks keep their fixes."""
    ids = tracks.fixes["animal"]
    time = tracks.fixes["time"].to_numpy()
    wearer = ids.mask(ids.isin(deployments["id"])).to_numpy(object, copy=True)
    positions_of_id = ids.groupby(ids).indices
    starts = deployments["start"].to_numpy(TIME_DTYPE)
    ends = deployments["end"].to_numpy(TIME_DTYPE)
    for tag, animal, start, end in zip(deployments["id"], deployments["wearer"], starts, ends, strict=True):
        positions = positions_of_id[tag]
        # Any comparison with NaT is false, so an open side excludes nothing.
        is_outside = (time[positions] < start) | (time[positions] > end)
        wearer[positions[~is_outside]] = animal
    return pd.Series(wearer, ids.index, dtype=object)


def _with_ids_of_wearers(tracks: Tracks, wearer: pd.Series, deployments: pd.DataFrame) -> Tracks:
    # A tag's dropped rows are counted for the first animal that wore it.
    first_deployments = deployments.drop_duplicates("id")
    first_wearer = dict(zip(first_deployments["id"], first_deployments["wearer"], strict=True))
    fixes = tracks.fixes.assign(animal=wearer)
    fixes = fixes.sort_values(["animal", "time"], kind="stable")
    return replace(
        tracks,
        fixes=fixes,
        others=tracks.others.loc[fixes.index],
        dropped=merge_dropped(tracks.dropped, first_wearer),
    )
