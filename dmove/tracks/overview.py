"""Tracks as text, to show what was understood."""

from collections.abc import Iterator

import numpy as np

from dmove.common import units
from dmove.common.errors import printable
from dmove.common.text import aligned, to_csv
from dmove.geography.crs import crs_name

from .location_errors import error_shares
from .tracks import Tracks, dropped_text, seconds_of

ROWS_AT_ONCE = 100_000


def iso_times(times: np.ndarray) -> np.ndarray:
    """With fractions of a second only where there are some; empty where there is no time."""
    text = np.datetime_as_string(times, unit="s", timezone="UTC").astype(object)
    fractional = times != times.astype("datetime64[s]")
    text[fractional] = [f"{each.rstrip('0')}Z" for each in np.datetime_as_string(times[fractional], unit="us")]
    text[np.isnat(times)] = ""
    return text


def csv_parts(tracks: Tracks) -> Iterator[str]:
    for start in range(0, len(tracks.fixes), ROWS_AT_ONCE):
        part = tracks.fixes.iloc[start : start + ROWS_AT_ONCE].drop(columns=["has_clock", "source", "row"])
        yield to_csv(part.assign(time=iso_times(part["time"].to_numpy())), header=start == 0)


def overview(tracks: Tracks) -> str:
    files = [
        (
            each.file,
            f"{each.rows:,}",
            each.id or "(file name)",
            " + ".join(each.time) or "(none)",
            each.x,
            each.y,
        )
        for each in tracks.sources
    ]
    crs = crs_name(tracks.crs) if tracks.crs else "not stated; taken to be the first raster's, unless you give --crs"
    zone = ", ".join(dict.fromkeys(each.timezone for each in tracks.sources))
    named = ", ".join(dict.fromkeys(name for each in tracks.sources for name in each.error_columns))
    errors = error_shares(tracks.fixes) + (f" (from {named})" if named else "")
    extent = ", ".join(f"{axis} {tracks.fixes[axis].min():.8g} to {tracks.fixes[axis].max():.8g}" for axis in "xy")
    kept = dict(tracks.by_animal())
    animals = []
    for animal in sorted(kept.keys() | tracks.dropped.keys()):
        span = ["", "", ""]
        if animal in kept and kept[animal]["time"].notna().any():
            times, gaps = kept[animal]["time"].dropna(), np.diff(seconds_of(kept[animal]))
            usual = units.duration_text(np.median(gaps[gaps > 0])) if (gaps > 0).any() else ""
            span = [f"{times.iloc[0]:%Y-%m-%d %H:%M}", f"{times.iloc[-1]:%Y-%m-%d %H:%M}", usual]
        count = len(kept.get(animal, ()))
        animals.append((animal or "(blank)", f"{count:,}", *span, dropped_text([tracks.dropped.get(animal, {})])))
    return "\n".join(
        [
            aligned(("file", "rows", "animal", "time", "x", "y"), files, left=(0, 2, 3, 4, 5)),
            printable(
                f"\nCRS: {crs}\nExtent: {extent}\nTime zone: {zone}, for times that name none. Times below are "
                "UTC.\nLocation errors: "
                f"{errors}\n"
            ),
            aligned(("animal", "fixes", "first", "last", "usual interval", "dropped"), animals, left=(0, 2, 3, 5)),
            f"\n{len(tracks.fixes):,} fixes of {len(kept):,} animal{'s' * (len(kept) != 1)}.",
        ]
    )
