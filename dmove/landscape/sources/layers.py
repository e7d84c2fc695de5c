"""A raster layer of any origin, behind one way of reading a window."""

import functools
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pyproj
from affine import Affine

from dmove.geography.geometry import Geometry, Window
from dmove.geography.vectors import Vectors
from dmove.landscape.layout import LayerInfo
from dmove.landscape.timeline import Timeline

IN_MEMORY = "an xarray object"  # The origin of a layer that has no file.
MAX_OPEN_DATES = 8  # Dates of time-varying layers that are kept open between reads.

ClassNames = dict[str, list[float]]  # The values that have each name.
ReadWindow = Callable[[Window], np.ndarray]  # Returns floats in the shape of the window.


@dataclass(frozen=True)
class GivenSource:
    """One source as the user gave it, in a form that can be stored and opened again elsewhere.

    Attributes:
        names: The names that the user gave to its layers, if any.
        address: Its path or URL, or None for an object in memory. For a distance, it may be another layer's name.
        is_distance: Whether the layer is the distance to it.
        classes: The classes to which a distance is measured.
        where: The attributes of the features to which a distance is measured.
        column: The attribute that gives each polygon its value.
    """

    names: list[str] | None
    address: str | None
    is_distance: bool = False
    classes: list[float | str] = field(default_factory=list)
    where: dict[str, list[str]] = field(default_factory=dict)
    column: str | None = None


class PolygonMap(NamedTuple):
    """Polygons, and the value that each gives to a layer."""

    vectors: Vectors
    values: np.ndarray


@dataclass(frozen=True)
class Layer:
    """One covariate on its native cells, before it is resampled to a grid.

    A layer of distances or of polygons has no native cells: its window is empty, and `on_grid` computes it once the
    grid is known. A time-varying layer has a `timeline`, and its other fields are those of its first date.

    Attributes:
        name: What a formula calls it.
        origin: Where it comes from, for messages and for the record of a run.
        crs: Its CRS, or None if that is unknown.
        transform: The map from its (column, row) to (x, y).
        window: All its cells.
        dtype: The type of the floats that `read` returns.
        read: Returns a window's values after scale and offset, with NaN for no data.
        on_grid: Takes this layer and a grid, and returns the layer computed on that grid's cells.
        measured_on: The raster to whose classes it is the distance.
        features: Returns the features to which it is the distance.
        polygons: The polygons whose values it holds.
        legends: Reads each column of class names that its file gives.
        files: The address of each file that it comes from, and its index among that file's layers.
        given: The user's sources that it comes from.
        unreadable_crs: What its file says in place of a CRS that GDAL knows.
        is_zarr: Whether it is read from a Zarr store.
        is_loaded: Whether its values are all in memory.
        ingested: What is stored about it, if it comes from one of dmove's grids.
        near_fixes: If any are given, what kind of layer it is gets judged from these windows alone.
        timeline: Its dates, if it varies with time.
        on_date: Opens the layer of one of those dates.
        dates_of_fixes: If any are given, what kind of layer it is gets judged from these dates alone.
    """

    name: str
    origin: str
    crs: pyproj.CRS | None
    transform: Affine
    window: Window
    dtype: np.dtype
    read: ReadWindow
    on_grid: Callable[["Layer", Geometry], "Layer"] | None = None
    measured_on: "Layer | None" = None
    features: Callable[[], Vectors] | None = None
    polygons: PolygonMap | None = None
    legends: Callable[[], dict[str, ClassNames]] = dict
    files: tuple[tuple[str, int], ...] = ()
    given: tuple[GivenSource, ...] = ()
    unreadable_crs: str | None = None
    is_zarr: bool = False
    is_loaded: bool = False
    ingested: LayerInfo | None = None
    near_fixes: tuple[Window, ...] = ()
    timeline: Timeline | None = None
    on_date: Callable[[float], "Layer"] | None = None
    dates_of_fixes: tuple[float, ...] = ()

    def at(self, date: float | None) -> "Layer":
        """Return the layer on one of its dates, in seconds; or itself, if it has no dates or `date` is None."""
        if self.on_date is None or date is None:
            return self
        layer = self.on_date(date)
        return replace(
            layer,
            name=self.name,
            crs=layer.crs or self.crs,
            legends=self.legends,
            near_fixes=self.near_fixes,
        )

    def changed(self, change: Callable[["Layer"], "Layer"]) -> "Layer":
        """Return the layer with the same change made on every date."""

        def changed_on_date(date: float) -> Layer:
            return change(self.at(date))

        return replace(
            change(self),
            timeline=self.timeline,
            on_date=changed_on_date if self.on_date else None,
            dates_of_fixes=self.dates_of_fixes,
        )

    @property
    def has_several_dates(self) -> bool:
        """Whether it has more than one date. A file may have an axis of time with only one."""
        return self.timeline is not None and len(self.timeline.dates) > 1

    @property
    def no_crs_message(self) -> str:
        """The start of a message that says that it has no CRS."""
        if self.unreadable_crs is None:
            return f"{self.origin} has no CRS"
        return f"{self.origin} has no CRS that can be read (its header says {self.unreadable_crs[:80]!r})"

    @property
    def vectors(self) -> Vectors | None:
        """Its polygons, or the features to which it is the distance, or None for a raster."""
        if self.polygons:
            return self.polygons.vectors
        if self.features:
            return self.features()
        return None

    def class_names(self) -> ClassNames:
        """Return the names of its classes, from all of its legends."""
        return merge_legends(self.legends().values())


def merge_legends(legends: Iterable[Mapping[str, list[float]]]) -> ClassNames:
    """Return every name in some legends, with all the values that any of them gives it."""
    merged: ClassNames = {}
    for legend in legends:
        for name, values in legend.items():
            earlier_values = merged.get(name, ())
            merged[name] = sorted({*earlier_values, *values})
    return merged


def computed_layer(like: Layer, cells: Geometry, read: ReadWindow, dtype: Any = "float32") -> Layer:
    """Return a layer whose values `read` computes on `cells`, with the name and origin of `like`."""
    return Layer(
        name=like.name,
        origin=like.origin,
        crs=cells.crs,
        transform=cells.affine(cells.window),
        window=cells.window,
        dtype=np.dtype(dtype),
        read=read,
    )


def cached_by_tile(read: ReadWindow, whole: Window, tile_shape: tuple[int, int], max_tiles: int) -> ReadWindow:
    """Return a reader that asks `read` only for whole tiles at fixed places, and keeps the most recent."""
    read_tile = functools.lru_cache(max_tiles)(read)

    def read_from_tiles(window: Window) -> np.ndarray:
        values = None
        for part in window.blocks(*tile_shape):
            tile = part.enclosing_block(*tile_shape) & whole
            tile_values = read_tile(tile)
            if values is None:
                values = np.empty(window.shape, tile_values.dtype)
            values[part.within(window)] = tile_values[part.within(tile)]
        # An empty window has no tiles.
        return read(window) if values is None else values

    return read_from_tiles


def float_type(stored: Any, is_scaled: bool = False) -> np.dtype:
    """Return the smallest type of float that holds every value of the `stored` type exactly."""
    if is_scaled:
        return np.dtype("float64")
    return np.result_type(stored, "float32")
