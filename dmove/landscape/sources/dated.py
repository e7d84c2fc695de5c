"""Layers that change: dates in the names of files and bands, and one layer from the parts that each date has."""

import contextvars
import functools
import re
import weakref
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, suppress
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from functools import partial
from pathlib import PurePosixPath
from typing import NamedTuple

import numpy as np

from dmove.common.errors import InputError
from dmove.common.notices import silenced
from dmove.geography.geometry import Window
from dmove.landscape.timeline import Timeline

from .layers import ClassNames, Layer, Read
from .legends import by_name
from .tiles import MOST_OVERLAP, mosaic
from .warp import cells_under, own_geometry

_YEAR, _MONTH, _DAY = r"(?<!\d)(?P<year>(?:19|20|21)\d\d)", r"(?P<month>\d\d)", r"(?P<day>\d\d)"
_END = r"(?!\d|(?i:k?m|s|sec|min|arcs\w*|d|days?)(?![A-Za-z]))"  # The 10 of ndvi_2019_10m is no month.
# An hour alone needs its T, and a second date is no time.
_TIME = (
    r"(?:(?![_ -]?\d{4}[-_.]\d\d[-_.]\d\d)"
    r"(?:T|[_ -]?(?=\d\d[:._-]?\d\d))(?P<hour>[01]\d|2[0-3])"
    r"(?:[:._-]?(?P<minute>[0-5]\d)(?:[:._-]?(?P<second>[0-5]\d))?)?(?![\da-z]))?"
)
# From the finest to the coarsest.
FORMS = {
    "a year and its day, after A": rf"(?:(?<![A-Za-z])A|doy){_YEAR}(?P<doy>\d{{3}}){_END}",
    "year-month-day": rf"{_YEAR}[-_./]{_MONTH}[-_./]{_DAY}{_TIME}{_END}",
    "YYYYMMDD": rf"{_YEAR}{_MONTH}{_DAY}{_TIME}{_END}",
    "a year and its day": rf"{_YEAR}[-_./]?(?P<doy>\d{{3}}){_END}",
    "a year and month": rf"{_YEAR}[-_./]?{_MONTH}{_END}",
    "a year": rf"{_YEAR}{_END}",
}


class Named(NamedTuple):
    dates: list[float]  # Of each name.
    form: str
    pattern: str  # What the names have in common.
    are_starts: bool = False  # Each name also says when its period ends.


def dates_in(names: Sequence[str]) -> Named | None:
    """None unless each name has a date, and some differ. The last part of a path is tried first.

    Of several dates the first is taken, since later ones mostly say when the file was made.
    """
    for in_last_part in (True, False):
        starts = [max(name.rfind("/"), name.rfind("\\")) + 1 if in_last_part else 0 for name in names]
        found = []
        for form, pattern in FORMS.items():
            for own in zip(*map(partial(_dates, pattern), names, starts), strict=False):
                if len(set(dates := [date for date, _ in own])) > 1:
                    found.append(Named(dates, form, f"{names[0][: own[0][1]]}*{PurePosixPath(names[0]).suffix}"))
        if found:
            first, *later = sorted(found, key=lambda each: len(each.pattern))
            first = next((each for each in later if _refines(each, first)), first)
            return first._replace(are_starts=any(_ends(each, first) for each in later))
    return None


def _refines(named: Named, other: Named) -> bool:
    """As the second date does in 2019_ndvi_20190103."""
    ours, theirs = (np.array(each.dates).astype("datetime64[s]").astype("datetime64[Y]") for each in (named, other))
    return other.form == "a year" and len(set(named.dates)) > len(set(other.dates)) and np.array_equal(ours, theirs)


def _ends(named: Named, other: Named) -> bool:
    lengths, apart = np.subtract(named.dates, other.dates), np.diff(np.unique(other.dates))
    return named.form == other.form and bool(((lengths > 0) & (lengths < 1.2 * np.median(apart))).all())


def _dates(pattern: str, name: str, start: int) -> Iterator[tuple[float, int]]:
    """Each date in a name, and where it begins."""
    for match in re.compile(pattern).finditer(name, start):
        parts = {part: int(text) for part, text in match.groupdict().items() if text}
        days = parts.pop("doy", 1) - 1
        with suppress(ValueError):
            first = datetime(**{"month": 1, "day": 1} | parts, tzinfo=UTC)
            if (date := first + timedelta(days)).year == first.year:
                yield date.timestamp(), match.start()


def are_of_one_place(one: Layer, other: Layer) -> bool:
    """Tiles can have dates in their names too, of when each was surveyed."""
    cells = own_geometry(one)
    under = cells_under(other, cells)
    return under is None or (under & cells.window).size > MOST_OVERLAP * min(under.size, cells.window.size)


def dated(parts: Sequence[tuple[float, Callable[[], Layer]]], read_as: str, are_starts: bool = False) -> Layer:
    """Each part has a date, and is opened when that is wanted. Those of one date are its tiles."""
    by_date: dict[float, list[Callable[[], Layer]]] = {}
    for date, opener in parts:
        by_date.setdefault(date, []).append(opener)

    def on_date(date: float) -> Layer:
        tiles = [_of_one_date(opener()) for opener in by_date[date]]
        return mosaic(tiles) if len(tiles) > 1 else tiles[0]

    first, timeline = on_date(min(by_date)), Timeline(tuple(sorted(by_date)), read_as, are_starts=are_starts)

    @functools.cache
    def legends() -> dict[str, ClassNames]:
        return _same_legends(map(on_date, timeline.dates)) if any(first.legends().values()) else {}

    return replace(first, timeline=timeline, on_date=on_date, legends=legends)


def _of_one_date(layer: Layer) -> Layer:
    if layer.timeline and len(layer.timeline.dates) > 1:
        raise InputError(
            f"{layer.origin} has several dates, and the files before it have one. Join them into one file."
        )
    return replace(layer, timeline=None, on_date=None)


def _same_legends(layers: Iterable[Layer]) -> dict[str, ClassNames]:
    """A date's table may list only the classes that it has, but a value must mean the same on all dates."""
    names: dict[str, dict[float, str]] = {}
    for layer in layers:
        for column, legend in layer.legends().items():
            for value, name in ((value, name) for name, values in legend.items() for value in values):
                if (earlier := names.setdefault(column, {}).setdefault(value, name)).lower() != name.lower():
                    raise InputError(
                        f"The value {value:g} is {name!r} in {layer.origin}, and {earlier!r} on an earlier date. Give "
                        "the classes the same values on all dates; or if only the names differ, give --legend."
                    )
    return {column: by_name(own, own.values()) for column, own in names.items()}


def of_bands(bands: Sequence[Layer], name: str) -> Layer | None:
    named = None if any(each.timeline for each in bands) else dates_in([each.name for each in bands])
    if named is None or len(set(named.dates)) < len(bands):
        return None
    parts = [(date, partial(replace, band, name=name)) for date, band in zip(named.dates, bands, strict=True)]
    return dated(parts, f"the names of its bands, as {named.form}", named.are_starts)


def joined_in_time(layers: Sequence[Layer]) -> Layer:
    """Several files with one name: tiles, or stretches of a series, or both."""
    timelines = [each.timeline for each in layers if each.timeline]
    if all(len(each.dates) == 1 for each in timelines):  # As a file with one time has.
        first, *others = layers
        later = (each for each in others if each.timeline != first.timeline)
        if len(timelines) < len(layers) or not any(are_of_one_place(first, each) for each in later):
            return replace(mosaic(layers) if others else first, timeline=None, on_date=None)
    if len(timelines) < len(layers):
        without = next(each for each in layers if not each.timeline)
        raise InputError(f"{without.origin} has no dates, though other files of {without.name!r} have. Leave it out.")
    if len(layers) == 1:
        return layers[0]
    parts = [(date, partial(each.at, date)) for each, own in zip(layers, timelines, strict=True) for date in own.dates]
    return replace(dated(parts, timelines[0].read_as), given=tuple(given for each in layers for given in each.given))


def while_used(opener: Callable[[ExitStack], Layer]) -> Layer:
    """A layer whose files are closed once nothing can read it, since a series has more than may be open at once."""
    # rasterio finds a remote file through the context in which it was opened.
    files, context = ExitStack(), contextvars.copy_context()
    with ExitStack() as unless_opened:
        unless_opened.callback(context.run, files.close)
        layer = context.run(_quietly, opener, files)
        unless_opened.pop_all()

    def read(window: Window) -> np.ndarray:
        return context.run(layer.read, window)

    def legends(_keeps_open: Read = read) -> dict[str, ClassNames]:
        return context.run(layer.legends)

    weakref.finalize(read, context.run, files.close)
    return replace(layer, read=read, legends=legends)


def _quietly(opener: Callable[[ExitStack], Layer], files: ExitStack) -> Layer:
    with silenced():
        return opener(files)
