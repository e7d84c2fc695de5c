"""From files and frames to tracks: read each table, join them, and drop what is not wanted."""

import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeAlias

import pandas as pd
import pyproj

from dmove.common import units
from dmove.common.errors import InputError, listing
from dmove.common.notices import collecting_warnings, note
from dmove.common.text import as_names
from dmove.geography.crs import parse_crs
from dmove.store import storage
from dmove.store.inputs import expand_pattern
from dmove.tables.files import read_tables, within_memory
from dmove.tables.table import SourceTable, frame_table

from . import filters
from .animal_table import AnimalSource, within_deployments
from .clock import seasons_as_text
from .columns import ColumnOverrides
from .location_errors import ERROR_COLUMNS
from .parsing.error_columns import METRES_PER_UNIT
from .parsing.track_table import TrackTable, parse_track_table
from .plausibility.identity import warn_of_shared_ids
from .plausibility.stillness import warn_of_still_ends
from .record import TrackFile, TrackOptions
from .subsets import apply_where
from .tracks import Tracks, dropped_text

TrackSource: TypeAlias = storage.Address | pd.DataFrame
MAX_ROWS = 100_000_000
MAX_ANIMALS = 100_000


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
    from_: filters.TimeLimits = None,
    until: filters.TimeLimits = None,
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
    if error_unit not in (None, *METRES_PER_UNIT):
        raise InputError(
            f"--error-unit is {error_unit!r}. Choose from: {listing(METRES_PER_UNIT)}.", code="unknown-error-unit"
        )
    options = TrackOptions(
        id_col=id_col,
        time_col=time_col,
        x_col=x_col,
        y_col=y_col,
        crs=stated_crs.to_string() if stated_crs else None,
        time_format=time_format,
        timezone=timezone,
        max_speed=None if max_speed is None else units.metres_per_second(max_speed, "--max-speed"),
        thin=None if thin is None else units.seconds(thin, "--thin"),
        exclude=sorted(as_names(exclude)),
        from_=filters.limits_as_text(from_),
        until=filters.limits_as_text(until),
        class_col=class_col,
        error_col=error_col,
        error_unit=error_unit,
        where=[] if where is None else as_names(where),
        seasons=seasons_as_text(seasons),
    )
    with collecting_warnings() as warnings, within_memory("the tracks"):
        # The name is reused at each step, so that earlier copies of the fixes are freed.
        tracks = _read_all(sources, options, stated_crs)
        tracks = within_deployments(tracks, animals)
        tracks = filters.without_animals(tracks, options.exclude)
        tracks = filters.within_times(tracks)
        _check_animal_count(tracks)
        tracks = _without_repeats(tracks)
        _require_fixes(tracks)

        tracks = replace(tracks, shared_ids=frozenset(warn_of_shared_ids(tracks)))
        if options.max_speed is not None:
            tracks = filters.within_speed(tracks.with_clock_times("--max-speed"), options.max_speed)
        warn_of_still_ends(tracks)
        if options.thin is not None:
            tracks = filters.thinned(tracks.with_times("--thin"), options.thin)
        _require_fixes(tracks)
        tracks = apply_where(replace(tracks, waiting=tuple(options.where)), may_wait=True)
    if tracks.waiting:
        note(
            "--where needs the tracks' CRS, so it is applied once that is known. To apply it at once, give --crs.",
            code="condition-awaits-crs",
        )
    return replace(tracks, warnings=tuple(warnings))


def as_tracks(source: Any, animals: AnimalSource | None = None) -> Tracks:
    """Return tracks from whatever the public functions take for them, within the deployments in `animals`."""
    if not isinstance(source, Tracks):
        return read_tracks(source, animals=animals)
    with collecting_warnings() as warnings:
        tracks = within_deployments(source, animals)
    _require_fixes(tracks)
    return replace(tracks, warnings=(*tracks.warnings, *warnings))


def _read_all(sources: TrackSource | Sequence[TrackSource], options: TrackOptions, crs: pyproj.CRS | None) -> Tracks:
    """Return the fixes of all sources, before any of the user's filters."""
    overrides = ColumnOverrides(options.time_col, options.x_col, options.y_col)
    tables = [parse_track_table(table, options, overrides, crs) for table in _source_tables(sources, overrides)]
    tracks = _join_tables(tables, options)
    without_ids = [source.file for source in tracks.sources if source.id is None]
    if without_ids:
        note(f"No id column in {listing(without_ids)}: each file is one animal.", code="animals-from-file-names")
    return tracks


def _source_tables(sources: TrackSource | Sequence[TrackSource], overrides: ColumnOverrides) -> Iterator[SourceTable]:
    """Yield the tables one by one, so that the text of only one file is in memory at a time."""
    listed = list(sources) if isinstance(sources, list | tuple) else [sources]
    if not listed:
        raise InputError("No tracks were given. Give a file, a DataFrame, or a list of them.", code="no-tracks-given")
    for number, source in enumerate(listed, 1):
        if isinstance(source, pd.DataFrame):
            yield frame_table(source, "table" if len(listed) == 1 else f"table {number}")
        elif isinstance(source, str | os.PathLike):
            for address in expand_pattern(source):
                yield from read_tables(address, overrides.is_header)
        else:
            raise InputError(
                f"Tracks cannot be a {type(source).__name__}. Give a file, a DataFrame, or a list of them.",
                code="wrong-tracks-type",
            )


def _join_tables(tables: list[TrackTable], options: TrackOptions) -> Tracks:
    """Return the tables' fixes in order of animal and time, with the rows that are no fixes dropped and counted."""
    with_fixes = [table for table in tables if (table.fixes["reason"] == "").any()]
    _require_one_crs(with_fixes)
    _require_distinct_file_names(with_fixes)
    row_count = sum(len(table.fixes) for table in tables)
    if row_count > MAX_ROWS:
        raise InputError(
            f"The tracks have {row_count:,} rows; the limit is {MAX_ROWS:,}. Fit parts of the study separately.",
            code="tracks-too-large",
        )

    fixes = pd.concat([table.fixes.assign(source=number) for number, table in enumerate(tables)], ignore_index=True)
    others = pd.concat([table.others for table in tables], ignore_index=True)
    order = fixes.sort_values(["animal", "time"], kind="stable").index
    reason_of_row = fixes["reason"][order]
    error_cols = [name for name in ERROR_COLUMNS if name in fixes]
    fixes = fixes.loc[order, ["animal", "time", "x", "y", *error_cols, "has_clock", "source", "row"]]
    time_problems = [table.time_problem for table in tables if table.time_problem]
    tracks = Tracks(
        fixes=fixes,
        others=others.loc[order],
        crs=with_fixes[0].crs if with_fixes else None,
        dropped={},
        sources=tuple(table.source for table in tables),
        options=options,
        time_problem=time_problems[0] if time_problems else None,
    )
    for reason in sorted(set(reason_of_row.unique()) - {""}):
        tracks = tracks.without(reason_of_row[tracks.fixes.index] == reason, reason)
    return tracks


def _require_one_crs(tables: list[TrackTable]) -> None:
    for table in tables[1:]:
        if not _is_same_crs(table.crs, tables[0].crs):
            raise InputError(
                f"{tables[0].source.file} and {table.source.file} have different kinds of coordinates. "
                "Export all tracks in one CRS.",
                code="tracks-differ-in-crs",
            )


def _is_same_crs(first: pyproj.CRS | None, second: pyproj.CRS | None) -> bool:
    if first is second:
        return True
    if first is None or second is None:
        return False
    return first.equals(second, ignore_axis_order=True)


def _require_distinct_file_names(tables: list[TrackTable]) -> None:
    """Raise an error if two different files would give their animals the same name."""
    source_of_animal: dict[str, TrackFile] = {}
    for table in tables:
        if table.source.id is not None:
            continue
        animal = table.fixes["animal"].iloc[0]
        first = source_of_animal.setdefault(animal, table.source)
        if first.sha256 != table.source.sha256:
            raise InputError(
                f"{first.file} and {table.source.file} have no id column and the same name, so they "
                "would count as one animal. Rename one, or give `--id-col FILE` if they are one.",
                code="files-share-name",
            )


def _without_repeats(tracks: Tracks) -> Tracks:
    # With dates alone, two equal rows may be two visits to one place.
    is_repeat = tracks.fixes["has_clock"] & tracks.fixes.duplicated(["animal", "time", "x", "y"])
    return tracks.without(is_repeat, "exact repeat")


def _check_animal_count(tracks: Tracks) -> None:
    count = tracks.fixes["animal"].nunique()
    if count > MAX_ANIMALS:
        raise InputError(
            f"The tracks have {count:,} animals; the limit is {MAX_ANIMALS:,}. Check that --id-col names the animals.",
            code="too-many-animals",
        )


def _require_fixes(tracks: Tracks) -> None:
    if tracks.fixes.empty:
        files = listing(source.file for source in tracks.sources)
        cause = dropped_text(tracks.dropped.values()) or "there are no rows"
        raise InputError(
            f"No fixes are left in {files} ({cause}). Check the file and its columns.", code="no-fixes-left"
        )
