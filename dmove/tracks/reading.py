"""From files and frames to tracks: read each table, join them, and drop what is not wanted."""

import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeAlias

import pandas as pd
import pyproj

from dmove.common import units
from dmove.common.errors import InputError, listing, require_known
from dmove.common.notices import collecting_warnings, note
from dmove.geography.crs import parse_crs
from dmove.store import storage
from dmove.store.inputs import expand
from dmove.tables.files import read_tables, within_memory
from dmove.tables.table import Table, frame_table

from . import filters
from .clock import seasons_as_text
from .columns import Overrides
from .deployments import deployed
from .error_columns import METRES
from .location_errors import COLUMNS as ERROR_COLUMNS
from .plausibility.identity import warn_of_shared_ids
from .plausibility.stillness import warn_of_dead_ends
from .record import TrackFile, TrackOptions
from .subsets import apply_where
from .track_table import Reading, TrackTable, understand
from .tracks import Tracks, dropped_text
from .traits import AnimalSource

TrackSource: TypeAlias = storage.Address | pd.DataFrame
MOST_ROWS, MOST_ANIMALS = 100_000_000, 100_000


def read_tracks(
    sources: TrackSource | Sequence[TrackSource],
    *,
    id_col: str | None = None,
    time_col: str | None = None,
    x_col: str | None = None,
    y_col: str | None = None,
    class_col: str | None = None,
    error_col: str | None = None,
    error_unit: str | None = None,
    crs: Any = None,
    time_format: str | None = None,
    timezone: str | None = None,
    max_speed: str | None = None,
    thin: units.Duration | None = None,
    exclude: str | Iterable[str] = (),
    from_: filters.Limits = None,
    until: filters.Limits = None,
    where: str | Iterable[str] | None = None,
    seasons: str | Mapping[str, str] | None = None,
    animals: AnimalSource | None = None,
) -> Tracks:
    """Read telemetry from files, URLs, DataFrames or GeoDataFrames.

    `fit` does this itself. Call it to override what is detected, to drop fixes beyond `max_speed` (such as "10km/h"),
    to keep one fix every `thin` (such as "12h"), or to `exclude` animals. `from_` and `until` keep the fixes within
    times, given for all animals ("2021-05-01") or for some ({"A": "2021-05-01"}). `where` keeps those for which
    a condition is true, such as "season == 'winter'", and `seasons` gives each season's first day, as in
    {"winter": "12-01", "summer": "05-15"}. `animals` is a table with the dates of deployments. The arguments are those
    of the command's options of the same names.
    """
    stated_crs = None if crs is None else parse_crs(crs, "--crs")
    if error_unit not in (None, *METRES):
        raise InputError(f"--error-unit is {error_unit!r}. Choose from: {listing(METRES)}.")
    speed = None if max_speed is None else units.metres_per_second(max_speed, "--max-speed")
    spacing = None if thin is None else units.seconds(thin, "--thin")
    excluded = sorted(map(str, [exclude] if isinstance(exclude, str | int) else exclude))
    options = TrackOptions(
        id_col=id_col,
        time_col=time_col,
        x_col=x_col,
        y_col=y_col,
        crs=stated_crs.to_string() if stated_crs else None,
        time_format=time_format,
        timezone=timezone,
        max_speed=speed,
        thin=spacing,
        exclude=excluded,
        from_=filters.limits_as_text(from_),
        until=filters.limits_as_text(until),
        class_col=class_col,
        error_col=error_col,
        error_unit=error_unit,
        where=[where] if isinstance(where, str) else list(map(str, where or ())),
        seasons=seasons_as_text(seasons),
    )
    reading = Reading(options, stated_crs)
    with collecting_warnings() as warned, within_memory("the tracks"):
        tracks = _combine([understand(table, reading) for table in _tables(sources, reading.overrides)], options)
        if unnamed := [each.file for each in tracks.sources if each.id is None]:
            note(f"No id column in {listing(unnamed)}: each file is one animal.")
        tracks = filters.within_times(without_animals(deployed(tracks, animals), excluded))
        _check_limit(
            tracks.fixes["animal"].nunique(), MOST_ANIMALS, "animals", "Check that --id-col names the animals."
        )
        fixes = tracks.fixes
        tracks = tracks.without(fixes["has_clock"] & fixes.duplicated(["animal", "time", "x", "y"]), "exact repeat")
        _require_fixes(tracks)
        tracks = replace(tracks, shared_ids=frozenset(warn_of_shared_ids(tracks)))
        if speed is not None:
            tracks = filters.within_speed(tracks.with_clock_times("--max-speed"), speed)
        warn_of_dead_ends(tracks)
        if spacing is not None:
            tracks = filters.thinned(tracks.with_times("--thin"), spacing)
        _require_fixes(tracks)
        tracks = apply_where(replace(tracks, waiting=tuple(options.where)), may_wait=True)
    if tracks.waiting:
        note("--where needs the tracks' CRS, so it is applied once that is known. To apply it at once, give --crs.")
    return replace(tracks, warnings=tuple(warned))


def as_tracks(source: Any, animals: AnimalSource | None = None) -> Tracks:
    """Tracks from whatever the public functions take for them."""
    if not isinstance(source, Tracks):
        return read_tracks(source, animals=animals)
    with collecting_warnings() as warned:
        tracks = deployed(source, animals)
    _require_fixes(tracks)
    return replace(tracks, warnings=(*tracks.warnings, *warned))


def _require_fixes(tracks: Tracks) -> None:
    if tracks.fixes.empty:
        raise InputError(
            f"No fixes are left in {listing(each.file for each in tracks.sources)} "
            f"({dropped_text(tracks.dropped.values()) or 'there are no rows'}). Check the file and its columns."
        )


def _tables(sources: TrackSource | Sequence[TrackSource], overrides: Overrides) -> Iterator[Table]:
    listed = list(sources) if isinstance(sources, list | tuple) else [sources]
    if not listed:
        raise InputError("No tracks were given. Give a file, a DataFrame, or a list of them.")
    for number, source in enumerate(listed, 1):
        if isinstance(source, pd.DataFrame):
            yield frame_table(source, "table" if len(listed) == 1 else f"table {number}")
        elif isinstance(source, str | os.PathLike):
            yield from (table for each in expand(source) for table in read_tables(each, overrides.is_header))
        else:
            raise InputError(
                f"Tracks cannot be a {type(source).__name__}. Give a file, a DataFrame, or a list of them."
            )


def _combine(tables: list[TrackTable], options: TrackOptions) -> Tracks:
    _check_compatible(tables)
    _check_limit(sum(len(each.fixes) for each in tables), MOST_ROWS, "rows", "Fit parts of the study apart.")
    fixes = pd.concat([each.fixes.assign(source=n) for n, each in enumerate(tables)], ignore_index=True)
    others = pd.concat([each.others for each in tables], ignore_index=True)
    order = fixes.sort_values(["animal", "time"], kind="stable").index
    reason, errors = fixes["reason"][order], [name for name in ERROR_COLUMNS if name in fixes]
    fixes = fixes.loc[order, ["animal", "time", "x", "y", *errors, "has_clock", "source", "row"]]
    problem = next((each.time_problem for each in tables if each.time_problem), None)
    crs = next((each.crs for each in tables if (each.fixes["reason"] == "").any()), None)
    tracks = Tracks(fixes, others.loc[order], crs, {}, tuple(each.understood for each in tables), options, problem)
    for text in sorted(set(reason.unique()) - {""}):
        tracks = tracks.without(reason[tracks.fixes.index] == text, text)
    return tracks


def _check_limit(count: int, limit: int, what: str, remedy: str) -> None:
    if count > limit:
        raise InputError(f"The tracks have {count:,} {what}; the limit is {limit:,}. {remedy}")


def _check_compatible(tables: list[TrackTable]) -> None:
    filled = [each for each in tables if (each.fixes["reason"] == "").any()]
    for each in filled[1:]:
        if not _same(each.crs, filled[0].crs):
            raise InputError(
                f"{filled[0].understood.file} and {each.understood.file} have different kinds of coordinates. "
                "Export all tracks in one CRS."
            )
    named_by_file: dict[str, TrackFile] = {}
    for each in filled:
        if each.understood.id is None:
            first = named_by_file.setdefault(each.fixes["animal"].iloc[0], each.understood)
            if first.sha256 != each.understood.sha256:
                raise InputError(
                    f"{first.file} and {each.understood.file} have no id column and the same name, so they "
                    "would count as one animal. Rename one, or give --id-col FILE if they are one."
                )


def _same(one: pyproj.CRS | None, other: pyproj.CRS | None) -> bool:
    return one is other or (one is not None and other is not None and one.equals(other, ignore_axis_order=True))


def without_animals(tracks: Tracks, excluded: list[str]) -> Tracks:
    require_known(excluded, {*tracks.fixes["animal"].unique(), *tracks.dropped} - {""})
    marked = {animal: {**tracks.dropped.get(animal, {}), "excluded": 0} for animal in excluded}
    return replace(tracks, dropped=tracks.dropped | marked).without(tracks.fixes["animal"].isin(excluded), "excluded")
