"""A raster layer of any origin, behind one way of reading a window."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyproj
from affine import Affine

from dmove.geography.geometry import Geometry, Window

IN_MEMORY = "an xarray object"
ClassNames = dict[str, list[float]]  # The values that have each name.


@dataclass(frozen=True)
class Layer:
    """`read` gives floats, with NaN for no data, after scale and offset."""

    name: str
    origin: str  # For messages, and for the record of a run.
    crs: pyproj.CRS | None
    transform: Affine
    window: Window
    dtype: np.dtype
    read: Callable[[Window], np.ndarray]
    # A layer of distances has no cells of its own. This makes it, once the grid is known.
    on_grid: Callable[["Layer", Geometry], "Layer"] | None = None
    measured_on: "Layer | None" = None  # The raster whose classes such a layer is the distance to.
    class_names: Callable[[], ClassNames] = dict  # Reads those that the file gives.
    files: tuple[
        tuple[str, int], ...
    ] = ()  # The address of each file that it comes from, and its place among its layers.
    unreadable_crs: str | None = None  # What the file says in place of a CRS that GDAL knows.

    @property
    def lacks_crs(self) -> str:
        """The start of a message."""
        if self.unreadable_crs is None:
            return f"{self.origin} has no CRS"
        return f"{self.origin} has no CRS that can be read (its header says {self.unreadable_crs[:80]!r})"


def float_type(stored: Any, scaled: bool = False) -> np.dtype:
    """The smallest float that holds every stored value exactly."""
    return np.dtype("float64") if scaled else np.result_type(stored, "float32")
