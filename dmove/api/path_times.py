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
from dmove.tables.table import as_text, frame_table
from dmove.tracks import columns
from dmove.tracks.times.reading import read_times
from dmove.tracks.tracks import seconds_of

from .path_sources import Animals

At: TypeAlias = storage.Address | pd.DataFrame | timedelta | None
MOST_TIMES = 2_000_000  # For one animal.


def wanted_times(at: At, animals: Animals, skip_failed: bool) -> dict[str, np.ndarray]:
    """In seconds, for each animal that can have a path."""
    refused = animals.refused
    if at is None:
        times = {animal: np.unique(own) for animal, own in animals.times.items()}
    elif isinstance(at, timedelta) or (isinstance(at, str) and _is_step(at)):
        times = _regular(units.seconds(at, "--at"), animals)
    else:
        times = _listed(at, animals)
        refused = {animal: cause for animal, cause in refused.items() if animal in times}
    if refused:
        problem = f"No path for {listing(f'{animal} ({cause})' for animal, cause in refused.items())}."
        times = {animal: own for animal, own in times.items() if animal not in refused}
        if not (skip_failed and times):
            raise InputError(problem + " Leave them out with --exclude ID, or with --skip-failed." * bool(times))
        warn(f"{problem} They are left out.")
    if not times:
        raise InputError("No animal is left to draw a path for. Give a shorter --at, or --exclude fewer.")
    outside = [a for a, own in times.items() if own.min() < animals.times[a][0] or own.max() > animals.times[a][-1]]
    if outside and animals.reaches_beyond_fixes:
        warn(
            f"Some times are before the first fix or after the last of {listing(outside)}. There the path is a free "
            "walk."
        )
    return times


def _is_step(text: str) -> bool:
    """A file of that name wins."""
    return bool(re.fullmatch(r"\s*-?[\d.]+\s*[a-zA-Z]*\s*", text)) and not os.path.exists(text)  # noqa: PTH110


def _regular(step: float, animals: Animals) -> dict[str, np.ndarray]:
    """Whole multiples of the step since midnight UTC in 1970, so that all animals have the same times."""
    if step < 1 or max(np.ptp(own) for own in animals.times.values()) > step * MOST_TIMES:
        raise InputError(f"--at is {units.duration_text(step)}, which gives too many times. Give a longer step.")
    times = {a: step * np.arange(np.ceil(own[0] / step), own[-1] // step + 1) for a, own in animals.times.items()}
    if short := [animal for animal, own in times.items() if len(own) == 0]:
        warn(f"No multiple of --at lies within the track of {listing(short)}, which is left out.")
    return {animal: own for animal, own in times.items() if len(own)}


def _listed(at: storage.Address | pd.DataFrame, animals: Animals) -> dict[str, np.ndarray]:
    table = (
        frame_table(at, "at")
        if isinstance(at, pd.DataFrame)
        else read_table(at, lambda fields: "time" in columns.by_key(fields))
    )
    units: dict[str, list[str]] = {}
    for unit in animals.times:
        units.setdefault(animals.labels(unit)["animal"], []).append(unit)
    known = list(units)
    id_col, time_cols = columns.find_id(table), columns.find_time(table, columns.Overrides())
    if not time_cols or table.rows.empty or (id_col is None and len(known) > 1):
        raise InputError(f"{table.name} needs the columns animal and time, and at least one row.")
    animal = as_text(table.rows[id_col]) if id_col else pd.Series(known[0], table.rows.index)
    if not animal.isin(known).all():
        raise InputError(
            f"{table.where(animal[~animal.isin(known)])}, which has no fixes. The animals are: {listing(known)}."
        )
    is_iso = as_text(table.rows[time_cols[0]]).str.match(r"\d{4}-").all()
    zone = columns.zone_of(table, time_cols, animals.options.timezone)
    times = read_times(table, time_cols, None if is_iso else animals.options.time_format, zone)[["time"]]
    if times["time"].isna().any():
        raise InputError(f"{table.where(table.rows[time_cols[0]][times['time'].isna()])}. Give every row a time.")
    found: dict[str, np.ndarray] = {}
    for each, own in times.groupby(animal, sort=False):
        # A time belongs to the period of the last fix that is not after it.
        fixes = [animals.times[unit] for unit in units[str(each)]]
        order, owner = np.argsort(np.concatenate(fixes)), np.repeat(units[str(each)], list(map(len, fixes)))
        last = np.searchsorted(np.concatenate(fixes)[order], seconds := seconds_of(own), "right") - 1
        found |= {str(unit): part.to_numpy() for unit, part in pd.Series(seconds).groupby(owner[order[last.clip(0)]])}
    return found
