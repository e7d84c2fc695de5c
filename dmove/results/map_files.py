"""A predicted map, as GeoTIFF or Zarr."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager

import numpy as np
import rasterio

from dmove.common.errors import InputError
from dmove.geography.geometry import Geometry, Window
from dmove.landscape.layout import CHUNK, ArrayWriter, write_coordinates
from dmove.landscape.maker import GDAL_CACHE_BYTES
from dmove.store import outputs, storage

BANDS = ("mean", "sd", "q2.5", "q50", "q97.5", "outside_fitted_range")
FORMAT = 1

Write = Callable[[Window, np.ndarray], None]


def open_map(out: storage.Address, geometry: Geometry, meaning: str, overwrite: bool) -> AbstractContextManager[Write]:
    name = storage.shown(out).lower().rstrip("/")
    if not name.endswith((".tif", ".tiff", ".zarr")):
        raise InputError(f"--out is {storage.shown(out)!r}. Give a name that ends in .tif or .zarr.")
    return (_zarr if name.endswith(".zarr") else _geotiff)(out, geometry, meaning, overwrite)


@contextmanager
def _geotiff(out: storage.Address, geometry: Geometry, meaning: str, overwrite: bool) -> Iterator[Write]:
    profile = {"driver": "GTiff", "dtype": "float32", "count": len(BANDS), "nodata": np.nan, "crs": geometry.wkt}
    profile |= {"height": geometry.rows, "width": geometry.columns, "transform": geometry.affine(geometry.window)}
    layout = {"tiled": True, "blockxsize": CHUNK, "blockysize": CHUNK, "compress": "deflate", "BIGTIFF": "IF_SAFER"}
    with (
        outputs.writing(out, overwrite) as path,
        rasterio.Env(GDAL_CACHEMAX=GDAL_CACHE_BYTES),
        rasterio.open(path, "w", interleave="band", **profile, **layout) as raster,
    ):
        raster.descriptions = BANDS
        raster.update_tags(TIFFTAG_IMAGEDESCRIPTION=meaning, TIFFTAG_SOFTWARE="dmove")
        yield lambda window, bands: raster.write(bands, window=rasterio.windows.Window.from_slices(*window.slices))


@contextmanager
def _zarr(out: storage.Address, geometry: Geometry, meaning: str, overwrite: bool) -> Iterator[Write]:
    address = storage.absolute(out)
    if (storage.claim(address, "map", FORMAT) or {}).get("complete") and not overwrite:
        raise InputError(f"{storage.shown(out)} already holds a map. Choose another --out, or give --overwrite.")
    label = {"kind": "map", "format": FORMAT, "meaning": meaning}
    storage.start_store(address, label | {"complete": False})
    for name in BANDS:
        storage.remove(f"{address}/{name}")
    arrays = [ArrayWriter(address, name, geometry, "float32") for name in BANDS]
    for array in arrays:
        array.start({"description": meaning})

    def write(window: Window, bands: np.ndarray) -> None:
        for array, band in zip(arrays, bands, strict=True):
            array.write(window, band)

    yield write
    write_coordinates(address, geometry)
    storage.patient(storage.write_label)(address, label | {"complete": True})
