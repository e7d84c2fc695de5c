"""A predicted map, as GeoTIFF or Zarr."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager

import numpy as np
import rasterio

from dmove.common.errors import InputError
from dmove.geography.geometry import Geometry, Window
from dmove.landscape.layout import CHUNK, ArrayWriter, write_coordinates
from dmove.landscape.reading.maker import GDAL_CACHE_BYTES
from dmove.store import outputs, storage

BANDS = ("mean", "sd", "q2.5", "q50", "q97.5", "outside_fitted_range")
CLASS = "class"  # One more band, if equal-area classes are asked for.
FORMAT = 1

Write = Callable[[Window, Mapping[str, np.ndarray]], None]  # Takes some bands, by their names.


def open_map(
    out: storage.Address, geometry: Geometry, meaning: str, overwrite: bool, names: Sequence[str] = BANDS
) -> AbstractContextManager[Write]:
    name = storage.shown(out).lower().rstrip("/")
    if not name.endswith((".tif", ".tiff", ".zarr")):
        raise InputError(f"--out is {storage.shown(out)!r}. Give a name that ends in .tif, .zarr or .png.")
    return (_zarr if name.endswith(".zarr") else _geotiff)(out, geometry, meaning, overwrite, names)


@contextmanager
def _geotiff(
    out: storage.Address, geometry: Geometry, meaning: str, overwrite: bool, names: Sequence[str]
) -> Iterator[Write]:
    profile = {"driver": "GTiff", "dtype": "float32", "count": len(names), "nodata": np.nan, "crs": geometry.wkt}
    profile |= {"height": geometry.rows, "width": geometry.columns, "transform": geometry.affine(geometry.window)}
    layout = {"tiled": True, "blockxsize": CHUNK, "blockysize": CHUNK, "compress": "deflate", "BIGTIFF": "IF_SAFER"}
    with (
        outputs.writing(out, overwrite) as path,
        rasterio.Env(GDAL_CACHEMAX=GDAL_CACHE_BYTES),
        rasterio.open(path, "w", interleave="band", **profile, **layout) as raster,
    ):
        raster.descriptions = tuple(names)
        raster.update_tags(TIFFTAG_IMAGEDESCRIPTION=meaning, TIFFTAG_SOFTWARE="dmove")

        def write(window: Window, bands: Mapping[str, np.ndarray]) -> None:
            for name, band in bands.items():
                raster.write(
                    band.astype("float32"), 1 + names.index(name), rasterio.windows.Window.from_slices(*window.slices)
                )

        yield write


@contextmanager
def _zarr(
    out: storage.Address, geometry: Geometry, meaning: str, overwrite: bool, names: Sequence[str]
) -> Iterator[Write]:
    address = storage.absolute(out)
    if (storage.claim(address, "map", FORMAT) or {}).get("complete") and not overwrite:
        raise InputError(f"{storage.shown(out)} already holds a map. Choose another --out, or give --overwrite.")
    label = {"kind": "map", "format": FORMAT, "meaning": meaning}
    storage.start_store(address, label | {"complete": False})
    for name in {*names, CLASS}:
        storage.remove(f"{address}/{name}")
    arrays = {name: ArrayWriter(address, name, geometry, "float32") for name in names}
    for array in arrays.values():
        array.start({"description": meaning})

    def write(window: Window, bands: Mapping[str, np.ndarray]) -> None:
        for name, band in bands.items():
            arrays[name].write(window, band.astype("float32"))

    yield write
    write_coordinates(address, geometry)
    storage.patient(storage.write_label)(address, label | {"complete": True})
