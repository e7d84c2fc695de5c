"""A raster layer of any origin, behind one way of reading a window; and those of GDAL's files."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyproj
import rasterio
from affine import Affine

from dmove.common.errors import InputError
from dmove.geography.crs import parse_crs
from dmove.geography.geometry import Geometry, Window

IN_MEMORY = "an xarray object"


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


def float_type(stored: Any, scaled: bool = False) -> np.dtype:
    """The smallest float that holds every stored value exactly."""
    return np.dtype("float64") if scaled else np.result_type(stored, "float32")


def gdal_layers(dataset: Any, origin: str, stem: str) -> list[Layer]:
    if dataset.count == 0 or dataset.transform.is_identity:
        raise InputError(f"{origin} has no georeferenced bands. Export it from a GIS as GeoTIFF, with its extent.")
    crs = parse_crs(dataset.crs.to_wkt(), origin) if dataset.crs else None
    bands = [band for band in dataset.indexes if dataset.colorinterp[band - 1].name != "alpha" or dataset.count == 1]
    descriptions = [(dataset.descriptions[band - 1] or "").strip() for band in bands]
    if not all(descriptions) or len(set(descriptions)) < len(bands):
        stem = re.sub(r"\W+", "_", stem)
        descriptions = [stem if len(bands) == 1 else f"{stem}_{band}" for band in bands]

    def layer(band: int, name: str) -> Layer:
        scale, offset = dataset.scales[band - 1], dataset.offsets[band - 1]
        dtype = float_type(dataset.dtypes[band - 1], (scale, offset) != (1, 0))

        def read(window: Window) -> np.ndarray:
            try:
                stored = dataset.read(band, window=rasterio.windows.Window.from_slices(*window.slices), masked=True)
            except rasterio.errors.RasterioIOError as error:
                raise InputError(f"{origin} is damaged or cut short ({error.__cause__}). Copy it again.") from error
            values = stored.astype(dtype).filled(np.nan)
            return values if (scale, offset) == (1, 0) else values * scale + offset

        return Layer(name, origin, crs, dataset.transform, Window(0, dataset.height, 0, dataset.width), dtype, read)

    return [layer(band, name) for band, name in zip(bands, descriptions, strict=True)]
