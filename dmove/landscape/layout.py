"""The stored form of a grid. docs/stores.md has the format."""

from dataclasses import dataclass, field

import numpy as np

from dmove.geography.geometry import Geometry, Window
from dmove.store import storage, zarr_arrays

FORMAT = 3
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
    warnings: list[str]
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

    def __init__(self, address: str, key: str, geometry: Geometry, dtype: str, whole_numbers: bool = False) -> None:
        level = zarr_arrays.COMPACT if whole_numbers else zarr_arrays.QUICK
        self._address, self._key = address, key
        self._layout = zarr_arrays.Layout("yx", geometry.window.shape, dtype, chunk_shape(geometry), level)

    def start(self, attributes: dict[str, str]) -> None:
        # Other software reads a chunk that is not there as the fill value, which must not pass for data.
        header = self._layout.header(self._key, attributes | {"grid_mapping": "spatial_ref"}, fill_value="NaN")
        storage.patient(storage.put)(self._address, header)

    def encoded(self, window: Window, values: np.ndarray) -> dict[str, bytes]:
        return self._layout.encoded(self._key, values, (window.top, window.left))

    def write(self, window: Window, values: np.ndarray) -> None:
        storage.patient(storage.put)(self._address, self.encoded(window, values))


def chunk_shape(geometry: Geometry) -> tuple[int, int]:
    return min(CHUNK, geometry.rows), min(CHUNK, geometry.columns)
