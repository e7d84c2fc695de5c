"""Time-varying layers: one layer from the files or bands that each of its dates has."""

import contextvars
import functools
import weakref
from collections.abc import Callable, Iterable, Sequence
from contextlib import ExitStack
from dataclasses import replace

import numpy as np

from dmove.common.errors import InputError
from dmove.common.notices import silenced
from dmove.geography.geometry import Window
from dmove.landscape.timeline import Timeline

from .date_names import dates_in_names
from .layers import ClassNames, Layer, ReadWindow
from .legends import group_by_name
from .tiles import mosaic, show_same_place

DatedPart = tuple[float, Callable[[], Layer]]  # A date in seconds, and the function that opens a layer of that date.


def time_varying_layer(parts: Sequence[DatedPart], read_as: str, are_starts: bool = False) -> Layer:
    """Return one layer from parts that are each opened when their date is wanted. Those of one date are its tiles.

    `read_as` says for the user where the dates were found, and `are_starts` whether each begins a period.
    """
    openers: dict[float, list[Callable[[], Layer]]] = {}
    for date, open_part in parts:
        openers.setdefault(date, []).append(open_part)

    def on_date(date: float) -> Layer:
        return mosaic([_without_dates(open_part()) for open_part in openers[date]])

    first = on_date(min(openers))
    timeline = Timeline(tuple(sorted(openers)), read_as, are_starts=are_starts)

    @functools.cache
    def legends() -> dict[str, ClassNames]:
        if not any(first.legends().values()):
            return {}  # Then the other dates need not be opened.
        return _consistent_legends(map(on_date, timeline.dates))

    return replace(first, timeline=timeline, on_date=on_date, legends=legends)


def _without_dates(layer: Layer) -> Layer:
    if layer.has_several_dates:
        raise InputError(
            f"{layer.origin} has several dates, and the files before it have one. Join them into one file.",
            code="inconsistent-raster-dates",
        )
    return replace(layer, timeline=None, on_date=None)


def _consistent_legends(layers: Iterable[Layer]) -> dict[str, ClassNames]:
    """Return the legends of all dates together.

    A date's table may list only the classes that it has, but a value must mean the same on all dates.
    """
    names_by_column: dict[str, dict[float, str]] = {}
    for layer in layers:
        for column, legend in layer.legends().items():
            if any(legend.values()):
                _add_names(names_by_column.setdefault(column, {}), legend, layer.origin)
    return {column: group_by_name(names.keys(), names.values()) for column, names in names_by_column.items()}


def _add_names(name_of_value: dict[float, str], legend: ClassNames, origin: str) -> None:
    for name, values in legend.items():
        for value in values:
            earlier = name_of_value.setdefault(value, name)
            if earlier.lower() != name.lower():
                raise InputError(
                    f"The value {value:g} is {name!r} in {origin}, and {earlier!r} on an earlier date. Give the "
                    "classes the same values on all dates; or if only the names differ, give --legend.",
                    code="classes-differ-by-date",
                )


def series_of_bands(bands: Sequence[Layer], name: str) -> Layer | None:
    """Return the bands of a file as one time-varying layer, or None unless each has its own date in its name."""
    if any(band.timeline for band in bands):
        return None
    parsed = dates_in_names([band.name for band in bands])
    if parsed is None or len(set(parsed.dates)) < len(bands):
        return None
    openers = [functools.partial(replace, band, name=name) for band in bands]
    parts = list(zip(parsed.dates, openers, strict=True))
    return time_varying_layer(parts, f"the names of its bands, as {parsed.form}", parsed.are_starts)


def join_files(layers: Sequence[Layer]) -> Layer:
    """Return one layer from files that have the same name: tiles, or stretches of a series, or both."""
    if not _vary_with_time(layers):
        return replace(mosaic(layers), timeline=None, on_date=None)
    timelines = []
    for layer in layers:
        if layer.timeline is None:
            raise InputError(
                f"{layer.origin} has no dates, though other files of {layer.name!r} have. Leave it out.",
                code="inconsistent-raster-dates",
            )
        timelines.append(layer.timeline)
    if len(layers) == 1:
        return layers[0]
    parts: list[DatedPart] = []
    for layer, timeline in zip(layers, timelines, strict=True):
        parts += [(date, functools.partial(layer.at, date)) for date in timeline.dates]
    given = tuple(source for layer in layers for source in layer.given)
    return replace(time_varying_layer(parts, timelines[0].read_as), given=given)


def _vary_with_time(layers: Sequence[Layer]) -> bool:
    """Return whether files form a series. With one date each, they do only if two dates show the same place."""
    if any(layer.has_several_dates for layer in layers):
        return True
    if not all(layer.timeline for layer in layers):
        return False
    first, *others = layers
    of_other_dates = [layer for layer in others if layer.timeline != first.timeline]
    return any(show_same_place(first, layer) for layer in of_other_dates)


def open_while_used(open_layer: Callable[[ExitStack], Layer]) -> Layer:
    """Return a layer whose files are closed once nothing can read it. A series has more than may be open at once."""
    files = ExitStack()
    # rasterio finds a remote file through the context in which it was opened.
    context = contextvars.copy_context()
    with ExitStack() as on_failure:
        on_failure.callback(context.run, files.close)
        layer = context.run(_open_quietly, open_layer, files)
        on_failure.pop_all()

    def read(window: Window) -> np.ndarray:
        return context.run(layer.read, window)

    # The files stay open as long as `read` lives, so this function holds on to it.
    def legends(_keeps_open: ReadWindow = read) -> dict[str, ClassNames]:
        return context.run(layer.legends)

    weakref.finalize(read, context.run, files.close)
    return replace(layer, read=read, legends=legends)


def _open_quietly(open_layer: Callable[[ExitStack], Layer], files: ExitStack) -> Layer:
    with silenced():
        return open_layer(files)
