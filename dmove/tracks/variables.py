"""The variables of each fix: the tracks' own columns, and those from the clock."""

from collections.abc import Collection

import numpy as np

from dmove.common.errors import InputError, listing
from dmove.common.notices import note
from dmove.geography.crs import LON_LAT, transform
from dmove.tables.table import as_numbers, as_text, is_missing

from .clock import CLOCK, OF_THE_DAY, Clock
from .tracks import Tracks, seconds_of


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
        # Some exports write midnight as a date alone.
        if not tracks.fixes["has_clock"].any():
            raise InputError(f"The variable {daily[0]} needs the time of day. Give --time-col DATE+TIME.")
    return tracks.without(~np.isfinite(lon_lat(tracks)).all(axis=0), "off the Earth")


def lon_lat(tracks: Tracks) -> np.ndarray:
    """Without a CRS the fixes count as being at Greenwich, so that their dates are those of UTC."""
    x, y = tracks.fixes[["x", "y"]].to_numpy().T
    return np.array(transform(x, y, tracks.crs, LON_LAT)) if tracks.crs else np.zeros((2, len(x)))


def moments(tracks: Tracks) -> np.ndarray:
    """Each fix's time in seconds. In a file with dates alone it is noon, which has that date all over the Earth."""
    source = tracks.fixes["source"].to_numpy()
    has_clock = np.bincount(source, tracks.fixes["has_clock"].to_numpy()) > 0
    return seconds_of(tracks.fixes) + 43200 * ~has_clock[source]


def fix_values(tracks: Tracks, names: Collection[str]) -> tuple[Tracks, dict[str, np.ndarray]]:
    """The fixes that have a value of each variable, and those values, as numbers or as text."""
    tracks, clock = with_values(tracks, names), from_clock(tracks, names)
    found = Clock(tracks.options.seasons).read(clock, moments(tracks), *lon_lat(tracks)) if clock else {}
    if own := [name for name in names if name in CLOCK and name not in clock]:
        note(f"{listing(own)}: the tracks' own column is used, and not the clock.")
    for name in (each for each in names if each not in clock):
        numbers, unreadable = as_numbers(text := as_text(tracks.others[name]))
        found[name] = text.to_numpy().astype(str) if len(unreadable) else numbers.to_numpy()
    return tracks, {name: found[name] for name in names}
