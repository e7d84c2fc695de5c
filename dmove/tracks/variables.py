"""The variables of each fix: the tracks' own columns, and those from the clock.

First `with_values` drops the fixes that lack a variable, and then `values_at_fixes` reads it at the rest.
"""

from collections.abc import Collection

import numpy as np

from dmove.common.errors import InputError, listing
from dmove.common.notices import note, warn
from dmove.tables.table import as_numbers, as_text, is_missing

from .clock import CLOCK_VARIABLES, TIME_OF_DAY_VARIABLES, Clock
from .filters import parse_time
from .times.clocks import SECONDS_PER_DAY
from .tracks import Tracks, seconds_of

MAX_STRAY_WORD_SHARE = 0.05  # A column with fewer words than this among its numbers was meant to be of numbers.


def variable_names(tracks: Tracks) -> list[str]:
    """Return the names of all variables that the fixes have."""
    return list(dict.fromkeys([*tracks.others.columns, *CLOCK_VARIABLES]))


def from_clock(tracks: Tracks, names: Collection[str]) -> list[str]:
    """Return those of `names` that are read from the clock. A column of the same name wins over the clock."""
    return [name for name in names if name in CLOCK_VARIABLES and name not in tracks.others]


def option_with_variables(flag: str, text: str) -> str:
    """Return an option and its value, marked for a message, where the value may hold a name in backticks."""
    option = f"{flag} {text!r}"
    # The value's own backticks would be taken for the end of the mark.
    return option if "`" in text else f"`{option}`"


def with_values(tracks: Tracks, names: Collection[str], cuts: bool = False) -> Tracks:
    """Return only the fixes that have a value of each variable. With `cuts`, the tracks are cut at the others."""
    clock_names = from_clock(tracks, names)
    for name in names:
        if name not in clock_names:
            missing = is_missing(as_text(tracks.others[name]))
            tracks = tracks.without(missing, f"no {name}", cuts)
    if not clock_names:
        return tracks

    tracks = tracks.with_times(f"The variable {clock_names[0]}")
    daily_names = [name for name in clock_names if name in TIME_OF_DAY_VARIABLES]
    if daily_names:
        tracks = _with_times_of_day(tracks, daily_names[0], cuts)
    is_on_earth = np.isfinite(tracks.lon_lat).all(axis=0)
    return tracks.without(~is_on_earth, "off the Earth")


def _with_times_of_day(tracks: Tracks, variable: str, cuts: bool) -> Tracks:
    if tracks.crs is None:
        raise InputError(
            f"The variable {variable} needs to know where on Earth the fixes are. Give --crs.", code="crs-needed"
        )
    tracks = tracks.without(_is_date_alone(tracks), "no time of day", cuts)
    if tracks.fixes.empty:
        raise InputError(
            f"The variable {variable} needs the time of day. Give `--time-col DATE+TIME`.", code="time-of-day-needed"
        )
    return tracks


def _is_date_alone(tracks: Tracks) -> np.ndarray:
    """Return which fixes have a date but no time of day.

    Some exports write midnight as a date alone, so that holds only if the animal has no time of day in its file.
    """
    fixes = tracks.fixes
    if fixes["has_clock"].all() or fixes["time"].isna().all():
        return np.zeros(len(fixes), dtype=bool)
    groups = fixes.groupby(["source", "animal"], sort=False)
    return ~groups["has_clock"].transform("any").to_numpy(bool)


def covariate_times(tracks: Tracks) -> np.ndarray:
    """Return the time at which each fix's time-varying covariates are read, in seconds since 1970.

    That is the fix's own time. A date alone gets its noon in UTC, which has that date all over the Earth.
    """
    seconds = seconds_of(tracks.fixes)
    is_date_alone = _is_date_alone(tracks)
    source_of_fix = tracks.fixes["source"].to_numpy()
    for source in np.unique(source_of_fix[is_date_alone]):
        # It was read as midnight in its file's zone. Summer time and old rules move that by far less than half a day.
        midnight = parse_time("2020-01-01", "--from", tracks.sources[source].timezone)
        seconds_behind_utc = (midnight - np.datetime64("2020-01-01")) / np.timedelta64(1, "s")
        day = np.round((seconds - seconds_behind_utc) / SECONDS_PER_DAY)
        noon = day * SECONDS_PER_DAY + SECONDS_PER_DAY // 2
        seconds = np.where(is_date_alone & (source_of_fix == source), noon, seconds)
    return seconds


def values_at_fixes(tracks: Tracks, names: Collection[str]) -> dict[str, np.ndarray]:
    """Return each variable's value at every fix, as numbers or as text. The tracks must have passed `with_values`."""
    clock_names = from_clock(tracks, names)
    column_names = [name for name in names if name not in clock_names]
    values = {}
    if clock_names:
        lon, lat = tracks.lon_lat
        values = Clock(tracks.options.seasons).read(clock_names, covariate_times(tracks), lon, lat)

    shadowing = [name for name in column_names if name in CLOCK_VARIABLES]
    if shadowing:
        note(
            f"{listing(shadowing)}: the tracks' own column is used, and not the value computed from each fix's time.",
            code="column-replaces-clock",
        )
    for name in column_names:
        values[name] = _column_values(tracks, name)
    return {name: values[name] for name in names}


def _column_values(tracks: Tracks, name: str) -> np.ndarray:
    """Return a column as numbers if every cell is one, and otherwise as text."""
    text = as_text(tracks.others[name])
    numbers, words = as_numbers(text)
    if len(words) == 0:
        return numbers.to_numpy()
    if len(words) < MAX_STRAY_WORD_SHARE * len(text):
        warn(
            f"The column {name!r} holds numbers, but also {words.iloc[0]!r} ({tracks.where(words.index[0])}), so each "
            "value is a class. Correct such rows, or drop them with --where.",
            code="text-among-numbers",
        )
    return text.to_numpy().astype(str)
