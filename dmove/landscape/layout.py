"""The stored form of a grid. docs/stores.md has the format."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from dmove.common.notices import Notice
from dmove.geography.geometry import Geometry, Window
from dmove.store import storage, zarr_arrays

from .timeline import Timeline

FORMAT = 5
CHUNK = 256
WRITE_BLOCK = (CHUNK, 16 * CHUNK)
FEATURES = "features.wkb"


@dataclass(frozen=True)
class LayerInfo:
    key: str
    dtype: str
    origin: str
    resampling: str
    sha256: str
    looks_like_classes: bool
    warnings: list[Notice]
    # A grid of format 1 has none of the rest.
    is_indicator: bool = False  # Its values are 0 and 1.
    class_names: dict[str, list[float]] = field(default_factory=dict)
    is_coarsened: bool = False
    files: list[tuple[str, int]] = field(default_factory=list)
    is_distance: bool = False
    has_own_crs: bool = True
    # Nor has one of format 2 these.
    legend: dict[str, list[float]] = field(default_factory=dict)
    # Those from --legend, by the name of the given layer: this one, or those from which it is derived.
    declared_legends: dict[str, dict[str, list[float]]] = field(default_factory=dict)
    # Of a derived layer: the class names of each given layer that it compares with a number, as in cover == 42.
    coded_inputs: dict[str, dict[str, list[float]]] = field(default_factory=dict)
    is_whole_numbers: bool = False
    is_in_place: bool = False  # It is read from the user's own Zarr.
    has_features: bool = False  # Those that it is the distance to are stored beside its chunks.
    timeline: Timeline | None = None  # Since format 4, if it changes.

    @property
    def dates(self) -> Sequence[float | None]:
        return self.timeline.dates if self.timeline else [None]

    def chunk_key(self, date: float | None, row: int, column: int, kind: str = "c") -> str:
        place = f"{self.timeline.place(date)}." if self.timeline and date is not None else ""
        return f"{self.key}/{kind}.{place}{row}.{column}"

    @property
    def has_classes(self) -> bool:
        return self.looks_like_classes or self.is_indicator


@storage.patient
def write_coordinates(address: str, geometry: Geometry) -> None:
    """What xarray and GDAL need to place a group's arrays."""
    x, y = geometry.centres(geometry.window)
    coordinates = {"x": (("x",), x), "y": (("y",), y), "spatial_ref": ((), np.zeros((), "int32"))}
    storage.remove_parts(address, coordinates)
    zarr_arrays.write_arrays(address, coordinates, {"spatial_ref": {"crs_wkt": geometry.wkt} if geometry.wkt else {}})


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
        level = zarr_arrays.COMPACT if whole_numbers else zarr_arrays.QUICK
        self._address, self._key, self._timeline = address, key, timeline
        axes = [(time_key(key), len(timeline.dates), 1)] if timeline else []
        dims, shape, chunks = zip(
            *axes, *zip("yx", geometry.window.shape, chunk_shape(geometry), strict=True), strict=True
        )
        self._layout = zarr_arrays.Layout(dims, shape, dtype, chunks, level)

    @classmethod
    def of(cls, address: str, geometry: Geometry, info: LayerInfo) -> "ArrayWriter":
        return cls(address, info.key, geometry, info.dtype, info.is_whole_numbers, info.timeline)

    def start(self, attributes: dict[str, str]) -> None:
        # Other software reads a chunk that is not there as the fill value, which must not pass for data.
        header = self._layout.header(self._key, attributes | {"grid_mapping": "spatial_ref"}, fill_value="NaN")
        if self._timeline:
            name, dates = time_key(self._key), np.array(self._timeline.dates, dtype=np.int64)
            axis = zarr_arrays.Layout.of([name], dates)
            header |= axis.header(name, {"units": "seconds since 1970-01-01"}) | axis.encoded(name, dates)
        storage.patient(storage.put)(self._address, header)

    def encoded(self, window: Window, values: np.ndarray, date: float | None = None) -> dict[str, bytes]:
        if self._timeline and date is not None:
            return self._layout.encoded(
                self._key, values[None], (int(self._timeline.place(date)), window.top, window.left)
            )
        return self._layout.encoded(self._key, values, (window.top, window.left))

    def write(self, window: Window, values: np.ndarray, date: float | None = None) -> None:
        storage.patient(storage.put)(self._address, self.encoded(window, values, date))


def time_key(key: str) -> str:
    """Of a layer's dates. No layer's own key has a hyphen."""
    return f"time-{key}"


def chunk_shape(geometry: Geometry) -> tuple[int, int]:
    return min(CHUNK, geometry.rows), min(CHUNK, geometry.columns)
