"""The stored form of a grid. docs/stores.md has the format."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from dmove.common.notices import Notice
from dmove.geography.geometry import Geometry, Window
from dmove.store import storage, zarr_arrays

from .timeline import Timeline

FORMAT = 5
CHUNK = 256  # The side of a chunk, in cells.
WRITE_BLOCK = (CHUNK, 16 * CHUNK)  # The rows and columns that are written at once.
FEATURES = "features.wkb"


@dataclass(frozen=True)
class LayerInfo:
    """What a grid stores of a layer beside its values. A grid of format 1 has only the fields without a default.

    Attributes:
        key: The name of its array.
        dtype: The type of its values, float32 or float64.
        origin: Where it came from, for messages.
        resampling: How it was put on the grid's cells, which is "copy" if they were its own.
        sha256: The checksum of its values.
        looks_like_classes: Whether it has a few whole values.
        warnings: What its user was warned of, to be said again in each run.
        is_indicator: Whether its values are 0 and 1.
        class_names: The values of each named class.
        is_coarsened: Whether its own cells were finer than the grid's.
        files: Its files, each with its band.
        is_distance: Whether it is the distance to features or classes.
        has_own_crs: Whether its source had a CRS.
        legend: The values of each named class, if no value has two names. These then are the classes.
        declared_legends: The legends from --legend, by given layer: this one, or those from which it is derived.
        coded_inputs: For a derived layer, the class names of each given layer that it compares with a number, as in
            cover == 42.
        is_whole_numbers: Whether its source's values seemed all whole, and so compress well.
        is_in_place: Whether it is read from the user's own Zarr.
        has_features: Whether the features that it is the distance to are stored beside its chunks.
        timeline: Its dates, if it changes.
    """

    key: str
    dtype: str
    origin: str
    resampling: str
    sha256: str
    looks_like_classes: bool
    warnings: list[Notice]
    is_indicator: bool = False
    class_names: dict[str, list[float]] = field(default_factory=dict)
    is_coarsened: bool = False
    files: list[tuple[str, int]] = field(default_factory=list)
    is_distance: bool = False
    has_own_crs: bool = True
    legend: dict[str, list[float]] = field(default_factory=dict)
    declared_legends: dict[str, dict[str, list[float]]] = field(default_factory=dict)
    coded_inputs: dict[str, dict[str, list[float]]] = field(default_factory=dict)
    is_whole_numbers: bool = False
    is_in_place: bool = False
    has_features: bool = False
    timeline: Timeline | None = None

    @property
    def dates(self) -> Sequence[float | None]:
        """Its dates, or a single None if it does not change."""
        return self.timeline.dates if self.timeline else [None]

    @property
    def has_classes(self) -> bool:
        """Whether its values are classes, of which there may be just two."""
        return self.looks_like_classes or self.is_indicator

    def chunk_key(self, date: float | None, row: int, column: int, prefix: str = "c") -> str:
        """Return the name in the store of a chunk's values, or with another `prefix` of its checksum."""
        if self.timeline and date is not None:
            return f"{self.key}/{prefix}.{self.timeline.index_of(date)}.{row}.{column}"
        return f"{self.key}/{prefix}.{row}.{column}"


def time_key(key: str) -> str:
    """Return the name of the array of a layer's dates. It clashes with none, since no layer's key has a hyphen."""
    return f"time-{key}"


def chunk_shape(geometry: Geometry) -> tuple[int, int]:
    """Return the rows and columns of a stored chunk, which is no larger than the grid."""
    return min(CHUNK, geometry.rows), min(CHUNK, geometry.columns)


@storage.retry
def write_coordinates(address: str, geometry: Geometry) -> None:
    """Write what xarray and GDAL need to place a group's arrays."""
    x, y = geometry.centres(geometry.window)
    coordinates = {
        "x": (("x",), x),
        "y": (("y",), y),
        "spatial_ref": ((), np.zeros((), "int32")),
    }
    attributes = {"spatial_ref": {"crs_wkt": geometry.wkt}} if geometry.wkt else {}
    storage.remove_parts(address, coordinates)
    zarr_arrays.write_arrays(address, coordinates, attributes)


class ArrayWriter:
    """One array over a grid's cells, written in windows that begin at a chunk's corner."""

    def __init__(
        self,
        address: str,
        key: str,
        geometry: Geometry,
        dtype: str,
        whole_numbers: bool = False,
        timeline: Timeline | None = None,
    ) -> None:
        self._address = address
        self._key = key
        self._timeline = timeline

        dimensions: tuple[str, ...] = ("y", "x")
        shape: tuple[int, ...] = geometry.window.shape
        chunks: tuple[int, ...] = chunk_shape(geometry)
        if timeline:
            dimensions = (time_key(key), *dimensions)
            shape = (len(timeline.dates), *shape)
            chunks = (1, *chunks)
        compression = zarr_arrays.COMPACT_LEVEL if whole_numbers else zarr_arrays.QUICK_LEVEL
        self._layout = zarr_arrays.Layout(dimensions, shape, dtype, chunks, compression)

    @classmethod
    def of(cls, address: str, geometry: Geometry, info: LayerInfo) -> "ArrayWriter":
        """Return the writer of one layer of the grid at `address`."""
        return cls(address, info.key, geometry, info.dtype, info.is_whole_numbers, info.timeline)

    def start(self, attributes: dict[str, str]) -> None:
        """Write the array's metadata, and its dates if it has any."""
        attributes = attributes | {"grid_mapping": "spatial_ref"}
        # Other software reads a chunk that is not there as the fill value, which must not pass for data.
        objects = self._layout.header(self._key, attributes, fill_value="NaN")
        if self._timeline:
            name = time_key(self._key)
            dates = np.array(self._timeline.dates, dtype=np.int64)
            time_axis = zarr_arrays.Layout.of([name], dates)
            objects |= time_axis.header(name, {"units": "seconds since 1970-01-01"})
            objects |= time_axis.encoded(name, dates)
        storage.retry(storage.put)(self._address, objects)

    def encoded(self, window: Window, values: np.ndarray, date: float | None = None) -> dict[str, bytes]:
        """Return the compressed chunks of a window, by their names in the store."""
        if self._timeline and date is not None:
            date_index = int(self._timeline.index_of(date))
            return self._layout.encoded(self._key, values[None], (date_index, window.top, window.left))
        return self._layout.encoded(self._key, values, (window.top, window.left))

    def write(self, window: Window, values: np.ndarray, date: float | None = None) -> None:
        """Store the values of a window."""
        storage.retry(storage.put)(self._address, self.encoded(window, values, date))
