"""The variables of each fix: the tracks' own columns, and those from the clock."""

from collections.abc import Collection

import numpy as np

from dmove.common.errors import InputError, listing
from dmove.common.notices import note, warn
from dmove.geography.crs import LON_LAT, transform
from dmove.tables.table import as_numbers, as_text, is_missing

from .clock import CLOCK, OF_THE_DAY, Clock
from .filters import moment
from .tracks import Tracks, seconds_of

FEW_UNREADABLE = 0.05


def variable_names(tracks: Tracks) -> list[str]:
    return list(dict.fromkeys([*tracks.others.columns, *CLOCK]))


def from_clock(tracks: Tracks, names: Collection[str]) -> list[str]:
    """A column of the same name wins."""
    return [name for name in names if name in CLOCK and name not in tracks.others]


def with_values(tracks: Tracks, names: Collection[str], cuts: bool = False) -> Tracks:
    """Only the fixes that have a value of each variable."""
    clock = from_clock(tracks, names)
    for name in (each for each in names if each not in clock):
        tracks = tracks.without(is_missing(as_text(tracks.others[name])), f"no {name}", cuts)
    if not clock:
        return tracks
    tracks = tracks.with_times(f"The variable {clock[0]}")
    if daily := [name for name in clock if name in OF_THE_DAY]:
        if tracks.crs is None:
            raise InputError(f"The variable {daily[0]} needs to know where on Earth the fixes are. Give --crs.")
        tracks = tracks.without(_are_dates_alone(tracks), "no time of day", cuts)
        if tracks.fixes.empty:
            raise InputError(f"The variable {daily[0]} needs the time of day. Give --time-col DATE+TIME.")
    return tracks.without(~np.isfinite(lon_lat(tracks)).all(axis=0), "off the Earth")


def lon_lat(tracks: Tracks) -> np.ndarray:
    """Without a CRS the fixes count as being at Greenwich, so that their dates are those of UTC."""
    x, y = tracks.fixes[["x", "y"]].to_numpy().T
    return np.array(transform(x, y, tracks.crs, LON_LAT)) if tracks.crs else np.zeros((2, len(x)))


def _are_dates_alone(tracks: Tracks) -> np.ndarray:
    """Some exports write midnight as a date alone, so that holds only if an animal has no times of day in its file."""
    fixes = tracks.fixes
    if fixes["has_clock"].all() or fixes["time"].isna().all():
        return np.zeros(len(fixes), dtype=bool)
    return ~fixes.groupby(["source", "animal"], sort=False)["has_clock"].transform("any").to_numpy(bool)


def moments(tracks: Tracks) -> np.ndarray:
    """Each fix's time in seconds. A date alone gets its noon in UTC, which has that date all over the Earth."""
    seconds, alone = seconds_of(tracks.fixes), _are_dates_alone(tracks)
    for source in np.unique(tracks.fixes["source"].to_numpy()[alone]):
        # It was read as midnight in its file's zone. Summer time and old rules move that by far less than half a day.
        midnight = moment("2020-01-01", "--from", tracks.sources[source].timezone)
        behind, own = (
            (midnight - np.datetime64("2020-01-01")) / np.timedelta64(1, "s"),
            tracks.fixes["source"] == source,
        )
        seconds = np.where(alone & own, np.round((seconds - behind) / 86400) * 86400 + 43200, seconds)
    return seconds


def fix_values(tracks: Tracks, names: Collection[str]) -> tuple[Tracks, dict[str, np.ndarray]]:
    """The fixes that have a value of each variable, and those values, as numbers or as text."""
    tracks, clock = with_values(tracks, names), from_clock(tracks, names)
    found = Clock(tracks.options.seasons).read(clock, moments(tracks), *lon_lat(tracks)) if clock else {}
    if own := [name for name in names if name in CLOCK and name not in clock]:
        note(f"{listing(own)}: the tracks' own column is used, and not the clock.")
    for name in (each for each in names if each not in clock):
        numbers, unreadable = as_numbers(text := as_text(tracks.others[name]))
        if 0 < len(unreadable) < FEW_UNREADABLE * len(text):
            warn(
                f"The column {name!r} holds numbers, but also {unreadable.iloc[0]!r} "
                f"({tracks.where(unreadable.index[0])}), so each value is a class. Mend such rows, or drop them "
                "with --where."
            )
        found[name] = text.to_numpy().astype(str) if len(unreadable) else numbers.to_numpy()
    return tracks, {name: found[name] for name in names}
