"""Write a predicted map block by block, as GeoTIFF or Zarr."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager

import numpy as np
import rasterio

from dmove.common.errors import InputError
from dmove.geography.geometry import Geometry, Window
from dmove.landscape.layout import CHUNK, ArrayWriter, write_coordinates
from dmove.landscape.reading.layer_reader import GDAL_CACHE_BYTES
from dmove.store import outputs, storage

BANDS = ("mean", "sd", "q2.5", "q50", "q97.5", "outside_fitted_range")
CLASS_BAND = "class"  # One more band, if equal-area classes are asked for.
FORMAT = 1

# It writes a window of some of the bands, which are given by their names.
WriteBands = Callable[[Window, Mapping[str, np.ndarray]], None]


def open_map(
    out: storage.Address, geometry: Geometry, meaning: str, overwrite: bool, names: Sequence[str] = BANDS
) -> AbstractContextManager[WriteBands]:
    """Return a context that gives the function for writing a map's bands, in the format that `out` ends with.

    `meaning` is the sentence that is stored as the map's description, and `names` are those of its bands.
    """
    file_name = storage.redacted(out).lower().rstrip("/")
    if file_name.endswith(".zarr"):
        return _open_zarr(out, geometry, meaning, overwrite, names)
    if file_name.endswith((".tif", ".tiff")):
        return _open_geotiff(out, geometry, meaning, overwrite, names)
    raise InputError(
        f"--out is {storage.redacted(out)!r}. Give a name that ends in .tif, .zarr or .png.", code="bad-output-suffix"
    )


@contextmanager
def _open_geotiff(
    out: storage.Address, geometry: Geometry, meaning: str, overwrite: bool, names: Sequence[str]
) -> Iterator[WriteBands]:
    profile = {
        "driver": "GTiff",
        "dtype": "float32",
        "count": len(names),
        "nodata": np.nan,
        "crs": geometry.wkt,
        "height": geometry.rows,
        "width": geometry.columns,
        "transform": geometry.affine(geometry.window),
        "interleave": "band",
        "tiled": True,
        "blockxsize": CHUNK,
        "blockysize": CHUNK,
        "compress": "deflate",
        "BIGTIFF": "IF_SAFER",
    }
    with (
        outputs.writing(out, overwrite) as path,
        rasterio.Env(GDAL_CACHEMAX=GDAL_CACHE_BYTES),
        rasterio.open(path, "w", **profile) as raster,
    ):
        raster.descriptions = tuple(names)
        raster.update_tags(TIFFTAG_IMAGEDESCRIPTION=meaning, TIFFTAG_SOFTWARE="dmove")

        def write(window: Window, bands: Mapping[str, np.ndarray]) -> None:
            raster_window = rasterio.windows.Window.from_slices(*window.slices)
            for name, values in bands.items():
                band_number = 1 + names.index(name)
                raster.write(values.astype("float32"), band_number, raster_window)

        yield write


@contextmanager
def _open_zarr(
    out: storage.Address, geometry: Geometry, meaning: str, overwrite: bool, names: Sequence[str]
) -> Iterator[WriteBands]:
    """Yield the writer. The store is labelled complete last, so an interrupted map is replaced without --overwrite."""
    address = storage.absolute(out)
    earlier_label = storage.claim(address, "map", FORMAT) or {}
    if earlier_label.get("complete") and not overwrite:
        raise InputError(
            f"{storage.redacted(out)} already holds a map. Choose another --out, or give --overwrite.",
            code="output-exists",
        )
    label = {"kind": "map", "format": FORMAT, "meaning": meaning}
    storage.start_store(address, label | {"complete": False})
    # An earlier map may have had classes, though this one has none.
    for name in {*names, CLASS_BAND}:
        storage.remove(f"{address}/{name}")
    arrays = {name: ArrayWriter(address, name, geometry, "float32") for name in names}
    for array in arrays.values():
        array.start({"description": meaning})

    def write(window: Window, bands: Mapping[str, np.ndarray]) -> None:
        for name, values in bands.items():
            arrays[name].write(window, values.astype("float32"))

    yield write
    write_coordinates(address, geometry)
    storage.retry(storage.write_label)(address, label | {"complete": True})
