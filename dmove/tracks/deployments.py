"""When each animal wore its tag, from a table of animals such as Movebank's reference data."""

from dataclasses import replace

import numpy as np
import pandas as pd

from dmove.common.errors import InputError
from dmove.common.notices import note, warn
from dmove.tables.table import Table, as_text, is_missing

from . import columns
from .times.parsed import STAMP
from .times.reading import read_times
from .tracks import NOT_DEPLOYED, Tracks
from .traits import AnimalSource, id_column, open_animal_table


def periods(table: Table, time_format: str | None, zone: str | None) -> pd.DataFrame:
    """Each row's `start` and `end`, which are NaT if open. An end without a time of day includes that day."""
    found: dict[str, list[pd.Series]] = {"start": [], "end": []}
    for name, side in columns.deployment_columns(table).items():
        # Movebank's own columns are in UTC, whatever the tracks are in.
        is_movebanks = columns.key(name).startswith(("deployon", "deployoff"))
        own_zone = columns.stated_zone(name) or (None if is_movebanks else zone)
        is_iso = as_text(table.rows[name]).pipe(lambda text: text.str.match(r"\d{4}-") | is_missing(text)).all()
        read = read_times(table, [name], None if is_iso else time_format, own_zone)
        if side == "start":
            found["start"].append(read["time"])
        else:
            found["end"].append(read["time"].where(read["has_clock"], read["time"] + pd.Timedelta(days=1, seconds=-1)))
    never = pd.Series(pd.NaT, table.rows.index, dtype=STAMP)
    start, end = (pd.concat([never, *found[side]], axis=1) for side in ("start", "end"))
    return pd.DataFrame({"start": start.max(axis=1), "end": end.min(axis=1)})


def deployed(tracks: Tracks, source: AnimalSource | None) -> Tracks:
    """Only the fixes within one of their animal's deployments, if the table of animals states any."""
    if source is None or tracks.are_deployed:
        return tracks
    table = open_animal_table(source)
    if not (names := list(columns.deployment_columns(table))):
        return tracks
    if tracks.fixes["time"].isna().all():
        warn(f"{table.name} has {names[0]!r}, but the fixes have no times, so all are used. Give --time-col.")
        return replace(tracks, are_deployed=True)
    id_col = id_column(table, list(tracks.fixes["animal"].unique()))
    table = replace(table, rows=table.rows[as_text(table.rows[id_col]).isin(tracks.fixes["animal"].unique())])
    if table.rows.empty:
        raise InputError(f"{table.name} has no row for any animal. Give their ids as in the tracks.")
    spans = periods(table, tracks.options.time_format, tracks.options.timezone).assign(id=as_text(table.rows[id_col]))
    if len(backwards := spans["id"][spans["end"] < spans["start"]]):
        raise InputError(f"{table.where(backwards)}, whose deployment ends before it starts. Check its dates.")
    wearer_col = columns.find_id(table) or id_col
    spans["wearer"] = as_text(table.rows[wearer_col]).pipe(lambda text: text.mask(text == "", spans["id"]))
    wearer = _wearers(tracks, spans)
    tracks = replace(tracks.without(wearer.isna(), NOT_DEPLOYED), are_deployed=True)
    if not columns.names_animals(wearer_col) or spans.groupby("id")["wearer"].nunique().max() == 1:
        return tracks
    note(f"A tag was on several animals, so the fixes take their ids from {wearer_col!r} in {table.name}.")
    return _renamed(tracks, wearer, dict(zip(spans["id"][::-1], spans["wearer"][::-1], strict=True)))


def _wearers(tracks: Tracks, spans: pd.DataFrame) -> pd.Series:
    """For each fix the animal that wore the tag then, or NaN. Animals that the table lacks keep their fixes."""
    animal, time = tracks.fixes["animal"], tracks.fixes["time"].to_numpy()
    wearer, places = animal.mask(animal.isin(spans["id"])).to_numpy(object, copy=True), animal.groupby(animal).indices
    starts, ends = (spans[side].to_numpy(STAMP) for side in ("start", "end"))
    for tag, name, start, end in zip(spans["id"], spans["wearer"], starts, ends, strict=True):
        own = places[tag]
        wearer[own[~np.logical_or(time[own] < start, time[own] > end)]] = name
    return pd.Series(wearer, animal.index, dtype=object)


def _renamed(tracks: Tracks, wearer: pd.Series, first_wearer: dict[str, str]) -> Tracks:
    """A tag's dropped rows are counted for the first animal that wore it."""
    dropped: dict[str, dict[str, int]] = {}
    for tag, reasons in tracks.dropped.items():
        own = dropped.setdefault(first_wearer.get(tag, tag), {})
        own.update({reason: own.get(reason, 0) + count for reason, count in reasons.items()})
    fixes = tracks.fixes.assign(animal=wearer).sort_values(["animal", "time"], kind="stable")
    return replace(tracks, fixes=fixes, others=tracks.others.loc[fixes.index], dropped=dropped)
