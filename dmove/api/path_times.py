"""The times at which each animal's path is drawn."""

import os
import re
from datetime import timedelta
from typing import TypeAlias

import numpy as np
import pandas as pd

from dmove.common import units
from dmove.common.errors import InputError, listing
from dmove.common.notices import warn
from dmove.store import storage
from dmove.tables.files import read_table
from dmove.tables.table import SourceTable, as_text, frame_table
from dmove.tracks import columns
from dmove.tracks.times.reading import read_times
from dmove.tracks.tracks import seconds_of

from .path_sources import PathStudy

At: TypeAlias = storage.Address | pd.DataFrame | timedelta | None
MAX_TIMES = 2_000_000  # For one animal.


def wanted_times(at: At, study: PathStudy, skip_failed: bool) -> dict[str, np.ndarray]:
    """Return the times for each animal that can have a path, in seconds since 1970.

    `at` is a regular step, or a table of times, or None for the times of the fixes.
    """
    refused = study.refused
    if at is None:
        times = {animal: np.unique(fix_times) for animal, fix_times in study.fix_times.items()}
    elif isinstance(at, timedelta) or (isinstance(at, str) and _is_step(at)):
        times = _regular_times(units.seconds(at, "--at"), study)
    else:
        times = _times_from_table(at, study)
        refused = {animal: cause for animal, cause in refused.items() if animal in times}
    if refused:
        times = _without_refused(times, refused, skip_failed)
    if not times:
        raise InputError(
            "No animal is left to draw a path for. Give a shorter --at, or --exclude fewer.", code="no-animal-left"
        )
    if study.reaches_beyond_fixes:
        _warn_of_times_beyond_fixes(times, study)
    return times


def _without_refused(times: dict[str, np.ndarray], refused: dict[str, str], skip_failed: bool) -> dict[str, np.ndarray]:
    """Return the times of the animals that can have a path. Raise unless the others may be left out."""
    causes = [f"{animal} ({cause})" for animal, cause in refused.items()]
    message = f"No path for {listing(causes)}."
    remaining = {animal: seconds for animal, seconds in times.items() if animal not in refused}
    if not remaining:
        raise InputError(message, code="animals-without-path")
    if not skip_failed:
        raise InputError(
            f"{message} Leave them out with `--exclude ID`, or with --skip-failed.", code="animals-without-path"
        )
    warn(f"{message} They are left out.", code="animals-without-path")
    return remaining


def _warn_of_times_beyond_fixes(times: dict[str, np.ndarray], study: PathStudy) -> None:
    animals = []
    for animal, seconds in times.items():
        fix_times = study.fix_times[animal]
        if seconds.min() < fix_times[0] or seconds.max() > fix_times[-1]:
            animals.append(animal)
    if animals:
        warn(
            f"Some times are before the first fix or after the last of {listing(animals)}. There the path is "
            "extrapolated, and soon becomes very uncertain.",
            code="times-beyond-track",
        )


def _is_step(text: str) -> bool:
    """Return whether text is a step such as "6h". A file of that name wins."""
    looks_like_step = re.fullmatch(r"\s*-?[\d.]+\s*[a-zA-Z]*\s*", text) is not None
    return looks_like_step and not os.path.exists(text)  # noqa: PTH110


def _regular_times(step: float, study: PathStudy) -> dict[str, np.ndarray]:
    """Return the whole multiples of `step` seconds since 1970 within each track, so that all animals share times."""
    durations = (np.ptp(fix_times) for fix_times in study.fix_times.values())
    if step < 1 or max(durations) > step * MAX_TIMES:
        raise InputError(
            f"--at is {units.duration_text(step)}, which gives too many times. Give a longer step.",
            code="too-many-times",
        )
    times = {}
    too_short = []
    for animal, fix_times in study.fix_times.items():
        first_multiple = np.ceil(fix_times[0] / step)
        last_multiple = fix_times[-1] // step
        if first_multiple <= last_multiple:
            times[animal] = step * np.arange(first_multiple, last_multiple + 1)
        else:
            too_short.append(animal)
    if too_short:
        warn(
            f"No multiple of --at lies within the track of {listing(too_short)}, which is left out.",
            code="track-shorter-than-step",
        )
    return times


def _times_from_table(at: storage.Address | pd.DataFrame, study: PathStudy) -> dict[str, np.ndarray]:
    """Return the times that a table lists for each animal, or for each of its periods."""
    if isinstance(at, pd.DataFrame):
        table = frame_table(at, "at")
    else:
        table = read_table(at, lambda fields: "time" in columns.by_key(fields))
    units_of_animal: dict[str, list[str]] = {}
    for unit in study.fix_times:
        animal = study.labels(unit)["animal"]
        units_of_animal.setdefault(animal, []).append(unit)
    animals = list(units_of_animal)

    id_column = columns.find_id(table)
    time_columns = columns.find_time(table, columns.ColumnOverrides())
    lacks_ids = id_column is None and len(animals) > 1
    if not time_columns or table.rows.empty or lacks_ids:
        raise InputError(
            f"{table.name} needs the columns animal and time, and at least one row.", code="bad-time-table"
        )
    animal_of_row = _read_animals(table, id_column, animals)
    row_times = _read_row_times(table, time_columns, study)

    times: dict[str, np.ndarray] = {}
    for row_animal, rows in row_times.groupby(animal_of_row, sort=False):
        times |= _times_by_unit(seconds_of(rows), units_of_animal[str(row_animal)], study)
    return times


def _read_animals(table: SourceTable, id_column: str | None, animals: list[str]) -> pd.Series:
    """Return the animal of each row. Without a column of ids there must be only one animal."""
    if not id_column:
        return pd.Series(animals[0], table.rows.index)
    animal_of_row = as_text(table.rows[id_column])
    is_known = animal_of_row.isin(animals)
    if not is_known.all():
        raise InputError(
            f"{table.where(animal_of_row[~is_known])}, which has no fixes. The animals are: {listing(animals)}.",
            code="unknown-animal",
        )
    return animal_of_row


def _read_row_times(table: SourceTable, time_columns: tuple[str, ...], study: PathStudy) -> pd.DataFrame:
    """Return a frame with each row's `time`. Unless they are ISO times, they have the format of the tracks' times."""
    first_column = table.rows[time_columns[0]]
    is_iso = as_text(first_column).str.match(r"\d{4}-").all()
    time_format = None if is_iso else study.options.time_format
    zone = columns.zone_of(table, time_columns, study.options.timezone)
    times = read_times(table, time_columns, time_format, zone)[["time"]]
    is_missing = times["time"].isna()
    if is_missing.any():
        raise InputError(f"{table.where(first_column[is_missing])}. Give every row a time.", code="missing-time")
    return times


def _times_by_unit(seconds: np.ndarray, animal_units: list[str], study: PathStudy) -> dict[str, np.ndarray]:
    """Share one animal's times among its periods. Each goes to that of the last fix not after it, or else the first."""
    fix_counts = [len(study.fix_times[unit]) for unit in animal_units]
    fix_times = np.concatenate([study.fix_times[unit] for unit in animal_units])
    order = np.argsort(fix_times)
    unit_of_sorted_fix = np.repeat(animal_units, fix_counts)[order]
    last_fix = np.searchsorted(fix_times[order], seconds, "right") - 1
    unit_of_time = unit_of_sorted_fix[last_fix.clip(0)]
    return {str(unit): seconds[unit_of_time == unit] for unit in np.unique(unit_of_time)}
