"""Tracks as text, to show what was understood."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from dmove.common import units
from dmove.common.errors import printable
from dmove.common.text import aligned, counted, to_csv
from dmove.geography.crs import crs_name

from .location_errors import error_counts_text
from .tracks import Tracks, dropped_text, seconds_of

MAX_ROWS_PER_PART = 100_000


def iso_times(times: np.ndarray) -> np.ndarray:
    """Return times as ISO 8601 text in UTC, with fractions of a second only where there are some, and "" for NaT."""
    text = np.datetime_as_string(times, unit="s", timezone="UTC").astype(object)
    has_fraction = times != times.astype("datetime64[s]")
    to_microseconds = np.datetime_as_string(times[has_fraction], unit="us")
    text[has_fraction] = [f"{time.rstrip('0')}Z" for time in to_microseconds]
    text[np.isnat(times)] = ""
    return text


def csv_parts(tracks: Tracks) -> Iterator[str]:
    """Yield the fixes as CSV, in parts, so that the whole text is never in memory."""
    for start in range(0, len(tracks.fixes), MAX_ROWS_PER_PART):
        part = tracks.fixes.iloc[start : start + MAX_ROWS_PER_PART]
        part = part.drop(columns=["has_clock", "source", "row"])
        part = part.assign(time=iso_times(part["time"].to_numpy()))
        yield to_csv(part, header=start == 0)


def overview(tracks: Tracks) -> str:
    """Return what `dmove tracks` prints: each file's columns, how they were read, and each animal's fixes."""
    fixes_of_animal = dict(tracks.by_animal())
    sections = [
        _file_table(tracks),
        printable(_interpretation(tracks)),
        _animal_table(tracks, fixes_of_animal),
        f"{len(tracks.fixes):,} fixes of {counted(len(fixes_of_animal), 'animal')}.",
    ]
    return "\n\n".join(sections)


def _file_table(tracks: Tracks) -> str:
    rows = []
    for source in tracks.sources:
        id_col = source.id or "(file name)"
        time_cols = " + ".join(source.time) or "(none)"
        rows.append((source.file, f"{source.rows:,}", id_col, time_cols, source.x, source.y))
    header = ("file", "rows", "animal", "time", "x", "y")
    return aligned(header, rows, left=(0, 2, 3, 4, 5))


def _interpretation(tracks: Tracks) -> str:
    crs = crs_name(tracks.crs) if tracks.crs else "not stated; taken to be the first raster's, unless you give --crs"
    ranges = []
    for axis in ("x", "y"):
        coordinates = tracks.fixes[axis]
        ranges.append(f"{axis} {coordinates.min():.8g} to {coordinates.max():.8g}")
    zones = dict.fromkeys(source.timezone for source in tracks.sources)

    error_cols: dict[str, None] = {}
    for source in tracks.sources:
        error_cols |= dict.fromkeys(source.error_columns)
    error_names = ", ".join(error_cols)
    errors = error_counts_text(tracks.fixes)
    if error_names:
        errors += f" (from {error_names})"

    lines = [
        f"CRS: {crs}",
        f"Extent: {', '.join(ranges)}",
        f"Time zone: {', '.join(zones)}, for times that name none. Times below are UTC.",
        f"Location errors: {errors}",
    ]
    return "\n".join(lines)


def _animal_table(tracks: Tracks, fixes_of_animal: dict[str, pd.DataFrame]) -> str:
    no_fixes = tracks.fixes.iloc[:0]
    rows = []
    for animal in sorted(fixes_of_animal.keys() | tracks.dropped.keys()):
        fixes = fixes_of_animal.get(animal, no_fixes)
        dropped = dropped_text([tracks.dropped.get(animal, {})])
        rows.append((animal or "(blank)", f"{len(fixes):,}", *_schedule(fixes), dropped))
    header = ("animal", "fixes", "first", "last", "usual interval", "dropped")
    return aligned(header, rows, left=(0, 2, 3, 5))


def _schedule(fixes: pd.DataFrame) -> tuple[str, str, str]:
    """Return an animal's first time, last time and median interval, each as text that is empty if there is none."""
    times = fixes["time"].dropna()
    if times.empty:
        return "", "", ""
    intervals = np.diff(seconds_of(fixes))
    intervals = intervals[intervals > 0]
    usual = units.duration_text(np.median(intervals)) if len(intervals) else ""
    return f"{times.iloc[0]:%Y-%m-%d %H:%M}", f"{times.iloc[-1]:%Y-%m-%d %H:%M}", usual
