"""Raster layers from GDAL files, Zarr, NetCDF and xarray, behind one way of reading a window."""

import os
import re
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import PurePosixPath
from typing import Any

import numpy as np
import pyproj
import rasterio
from affine import Affine

from .. import storage
from ..errors import InputError, listing
from .crs import parse_crs
from .geometry import Window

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


def float_type(stored: Any, scaled: bool = False) -> np.dtype:
    """The smallest float that holds every stored value exactly."""
    return np.dtype("float64") if scaled else np.result_type(stored, "float32")


def open_layers(rasters: Any, files: ExitStack) -> list[Layer]:
    """Layers from a path, an xarray object, a mapping from names to those, or a list of any of them."""
    layers = list(_named_layers(rasters, files))
    if not layers:
        raise InputError("No rasters were given. Give at least one, with --raster.")
    seen: dict[str, Layer] = {}
    for layer in layers:
        if seen.setdefault(layer.name, layer) is not layer:
            raise InputError(
                f"Two layers are named {layer.name!r}: from {seen[layer.name].origin} and {layer.origin}. "
                "Name them, as in --raster NAME=PATH."
            )
    return layers


def _named_layers(rasters: Any, files: ExitStack) -> Iterator[Layer]:
    if isinstance(rasters, list | tuple):
        for each in rasters:
            yield from _named_layers(each, files)
    elif isinstance(rasters, Mapping) and not hasattr(rasters, "data_vars"):
        for names, source in rasters.items():
            yield from _renamed(_layers_of(source, files), names.split(",") if isinstance(names, str) else names)
    else:
        for layer in _layers_of(rasters, files):
            if not layer.name:
                raise InputError("A DataArray has no name. Give it as {'name': array}.")
            yield layer


def _renamed(layers: list[Layer], names: Sequence[str]) -> list[Layer]:
    names = [name.strip() for name in names]
    if len(names) == len(layers) and all(names):
        return [replace(layer, name=name) for layer, name in zip(layers, names, strict=True)]
    by_name = {layer.name: layer for layer in layers}
    if all(name in by_name for name in names):
        return [by_name[name] for name in names]
    raise InputError(
        f"{layers[0].origin} has {len(layers)} layers ({listing(by_name)}), but the names given are {listing(names)}. "
        "Give one name for each layer, as in A,B,C=PATH, or none."
    )


def _layers_of(source: Any, files: ExitStack) -> list[Layer]:
    from . import xarray_layers

    if not isinstance(source, str | os.PathLike):
        return xarray_layers.from_object(source, IN_MEMORY, "")
    address = storage.absolute(source)
    stem = PurePosixPath(storage.shown(address).replace("\\", "/")).stem
    filesystem, path = storage.filesystem(address)
    if not filesystem.exists(path):
        raise InputError(f"There is no raster {storage.shown(source)}. Check the path.")
    if (dataset := xarray_layers.open_if_suited(address)) is not None:
        return xarray_layers.from_object(files.enter_context(dataset), storage.shown(address), stem)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
            opener = {"opener": filesystem} if storage.is_remote(address) else {}
            opened = files.enter_context(rasterio.open(path, **opener))
    except rasterio.errors.RasterioIOError as error:
        raise InputError(
            f"{storage.shown(source)} cannot be read as a raster ({error}). Export it as GeoTIFF."
        ) from error
    return _gdal_layers(opened, storage.shown(address), stem)


def _gdal_layers(dataset: Any, origin: str, stem: str) -> list[Layer]:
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
