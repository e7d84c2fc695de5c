"""Layers that change: dates in the names of files and bands, and one layer from the parts that each date has."""

import contextvars
import re
import weakref
from collections.abc import Callable, Iterator, Sequence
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
from .tiles import MOST_OVERLAP, mosaic
from .warp import cells_under, own_geometry

_YEAR, _MONTH, _DAY, _END = r"(?<!\d)(?P<year>(?:19|20|21)\d\d)", r"(?P<month>\d\d)", r"(?P<day>\d\d)", r"(?!\d)"
# An hour alone needs its T, and no unit may follow, or the 10 of 2005-01-03_10m would pass for one.
_TIME = (
    r"(?:(?:T|[_ -]?(?=\d\d[:._-]?\d\d))(?P<hour>[01]\d|2[0-3])"
    r"(?:[:._-]?(?P<minute>[0-5]\d)(?:[:._-]?(?P<second>[0-5]\d))?)?(?![\da-z]))?"
)
# The first that gives every name a date is taken. MODIS names end in the time of processing, so theirs comes first.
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


def dates_in(names: Sequence[str]) -> Named | None:
    """None unless each name has a date, and some differ. The last part of a path is tried first."""
    for in_last_part in (True, False):
        starts = [max(name.rfind("/"), name.rfind("\\")) + 1 if in_last_part else 0 for name in names]
        for form, pattern in FORMS.items():
            found = [list(_dates(pattern, name, start)) for name, start in zip(names, starts, strict=True)]
            for own in zip(*found, strict=False):  # A name may hold several.
                dates = [date for date, _ in own]
                if len(set(dates)) > 1:
                    return Named(dates, form, f"{names[0][: own[0][1]]}*{PurePosixPath(names[0]).suffix}")
    return None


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


def dated(parts: Sequence[tuple[float, Callable[[], Layer]]], read_as: str) -> Layer:
    """Each part has a date, and is opened when that is wanted. Those of one date are its tiles."""
    by_date: dict[float, list[Callable[[], Layer]]] = {}
    for date, opener in parts:
        by_date.setdefault(date, []).append(opener)

    def on_date(date: float) -> Layer:
        tiles = [replace(opener(), timeline=None, on_date=None) for opener in by_date[date]]
        return mosaic(tiles) if len(tiles) > 1 else tiles[0]

    return replace(on_date(min(by_date)), timeline=Timeline(tuple(sorted(by_date)), read_as), on_date=on_date)


def of_bands(bands: Sequence[Layer], name: str) -> Layer | None:
    named = None if any(each.timeline for each in bands) else dates_in([each.name for each in bands])
    if named is None or len(set(named.dates)) < len(bands):
        return None
    parts = [(date, partial(replace, band, name=name)) for date, band in zip(named.dates, bands, strict=True)]
    return dated(parts, f"the names of its bands, as {named.form}")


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
