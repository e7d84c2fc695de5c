"""A raster layer of any origin, behind one way of reading a window."""

import functools
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pyproj
from affine import Affine

from dmove.geography.geometry import Geometry, Window
from dmove.geography.vectors import Vectors
from dmove.landscape.layout import LayerInfo
from dmove.landscape.timeline import Timeline

IN_MEMORY = "an xarray object"
DATES_OPEN = 8  # Of layers that change, this many are kept open between reads.
ClassNames = dict[str, list[float]]  # The values that have each name.
Read = Callable[[Window], np.ndarray]


@dataclass(frozen=True)
class Given:
    """One source as the user gave it, in a form that can be stored and opened again elsewhere."""

    names: list[str] | None
    address: str | None  # None for an object in memory. For a distance, it may be another layer's name.
    is_distance: bool = False
    classes: list[float | str] = field(default_factory=list)
    where: dict[str, list[str]] = field(default_factory=dict)
    column: str | None = None  # Of polygons.


@dataclass(frozen=True)
class Layer:
    """`read` gives floats, with NaN for no data, after scale and offset."""

    name: str
    origin: str  # For messages, and for the record of a run.
    crs: pyproj.CRS | None
    transform: Affine
    window: Window
    dtype: np.dtype
    read: Read
    # A layer of distances or polygons has no cells of its own. This makes it, once the grid is known.
    on_grid: Callable[["Layer", Geometry], "Layer"] | None = None
    measured_on: "Layer | None" = None  # The raster whose classes such a layer is the distance to.
    features: Callable[[], Vectors] | None = None  # What such a layer is the distance to.
    polygons: tuple[Vectors, np.ndarray] | None = None  # Those whose values such a layer holds, and the values.
    legends: Callable[[], dict[str, ClassNames]] = dict  # Reads each column of names that the file gives.
    # The address of each file that it comes from, and its place among the file's layers.
    files: tuple[tuple[str, int], ...] = ()
    given: tuple[Given, ...] = ()
    unreadable_crs: str | None = None  # What the file says in place of a CRS that GDAL knows.
    is_zarr: bool = False
    is_loaded: bool = False  # Its values are all in memory.
    ingested: LayerInfo | None = None  # If it comes from one of our grids.
    near_fixes: tuple[Window, ...] = ()  # If given, what kind of layer it is gets judged from these alone.
    # A layer that changes has these. Its other fields are those of its first date.
    timeline: Timeline | None = None
    on_date: Callable[[float], "Layer"] | None = None
    dates_of_fixes: tuple[float, ...] = ()  # If given, it is judged on these dates.

    def at(self, date: float | None) -> "Layer":
        if self.on_date is None or date is None:
            return self
        own = self.on_date(date)
        return replace(own, name=self.name, crs=own.crs or self.crs, legends=self.legends, near_fixes=self.near_fixes)

    def changed(self, change: Callable[["Layer"], "Layer"]) -> "Layer":
        """The same change on every date."""
        on_date = (lambda date: change(self.at(date))) if self.on_date else None
        return replace(change(self), timeline=self.timeline, on_date=on_date, dates_of_fixes=self.dates_of_fixes)

    @property
    def lacks_crs(self) -> str:
        """The start of a message."""
        if self.unreadable_crs is None:
            return f"{self.origin} has no CRS"
        return f"{self.origin} has no CRS that can be read (its header says {self.unreadable_crs[:80]!r})"

    @property
    def vectors(self) -> Vectors | None:
        return self.polygons[0] if self.polygons else self.features() if self.features else None

    def class_names(self) -> ClassNames:
        return joined(self.legends().values())


def joined(tables: Iterable[Mapping[str, list[float]]]) -> ClassNames:
    names: ClassNames = {}
    for table in tables:
        for name, values in table.items():
            names[name] = sorted({*names.get(name, ()), *values})
    return names


def on_cells(like: Layer, cells: Geometry, read: Read, dtype: Any = "float32") -> Layer:
    """A computed layer, with the name and origin of `like`."""
    return Layer(like.name, like.origin, cells.crs, cells.affine(cells.window), cells.window, np.dtype(dtype), read)


def by_tiles(read: Read, whole: Window, tile: tuple[int, int], kept: int) -> Read:
    """Reads only whole tiles at fixed places, and keeps the most recent."""
    cached = functools.lru_cache(kept)(read)

    def tiled(window: Window) -> np.ndarray:
        values = None
        for part in window.blocks(*tile):
            top, left = part.top - part.top % tile[0], part.left - part.left % tile[1]
            own = Window(top, top + tile[0], left, left + tile[1]) & whole
            found = cached(own)[part.within(own)]
            values = np.empty(window.shape, found.dtype) if values is None else values
            values[part.within(window)] = found
        return read(window) if values is None else values

    return tiled


def float_type(stored: Any, scaled: bool = False) -> np.dtype:
    """The smallest float that holds every stored value exactly."""
    return np.dtype("float64") if scaled else np.result_type(stored, "float32")
