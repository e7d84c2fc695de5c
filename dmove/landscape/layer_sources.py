"""From what the user gives as rasters to named layers."""

import os
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import PurePosixPath
from typing import Any

import numpy as np
import rasterio
from affine import Affine

from dmove.common.errors import InputError, listing
from dmove.common.notices import note
from dmove.geography.geometry import Window
from dmove.geography.vectors import is_vector, read_vectors
from dmove.store import storage

from . import distances, xarray_layers
from .distances import Distance
from .layers import IN_MEMORY, Layer, gdal_layers


def open_layers(rasters: Any, files: ExitStack) -> list[Layer]:
    """Layers from a path, an xarray object, a mapping from names to those, or a list of any of them."""
    sources = list(_sources(rasters))
    measured = [(names, source) for names, source in sources if isinstance(source, Distance)]
    layers = [
        layer for names, source in sources if not isinstance(source, Distance) for layer in _named(names, source, files)
    ]
    layers += [_distance_layer(names, source, layers, files) for names, source in measured]
    if all(layer.on_grid for layer in layers):
        raise InputError("No raster was given, and one must set the grid. Give at least one, with --raster.")
    seen: dict[str, Layer] = {}
    for layer in layers:
        if seen.setdefault(layer.name, layer) is not layer:
            raise InputError(
                f"Two layers are named {layer.name!r}: from {seen[layer.name].origin} and {layer.origin}. "
                "Name them, as in --raster NAME=PATH."
            )
    return layers


def _sources(rasters: Any) -> Iterator[tuple[Sequence[str] | None, Any]]:
    """Each source, with the names given to it. A vector layer stands for the distance to it."""
    if isinstance(rasters, list | tuple):
        for each in rasters:
            yield from _sources(each)
    elif isinstance(rasters, Mapping) and not hasattr(rasters, "data_vars"):
        for names, source in rasters.items():
            yield from ((names.split(",") if isinstance(names, str) else names, each) for _, each in _sources(source))
    elif is_vector(rasters) and not _is_raster_package(rasters):
        yield None, Distance(rasters)
    elif rasters is not None:
        yield None, rasters


def _is_raster_package(source: Any) -> bool:
    """A GeoPackage may hold tiles in place of features."""
    if not isinstance(source, str | os.PathLike) or not os.fspath(source).lower().endswith(".gpkg"):
        return False
    try:
        with ExitStack() as files:
            return bool(_layers_of(source, files))
    except InputError:
        return False


def _named(names: Sequence[str] | None, source: Any, files: ExitStack) -> list[Layer]:
    layers = _layers_of(source, files)
    if names is None and not all(layer.name for layer in layers):
        raise InputError("A DataArray has no name. Give it as {'name': array}.")
    return layers if names is None else _renamed(layers, names)


def _distance_layer(names: Sequence[str] | None, distance: Distance, others: list[Layer], files: ExitStack) -> Layer:
    source, classes = distance.source, np.atleast_1d(distance.classes).astype(float).tolist()
    is_file = isinstance(source, str | os.PathLike)
    origin = storage.shown(storage.absolute(source)) if is_file else IN_MEMORY
    if len(names or [""]) != 1 or not (names or (is_file and not classes)):
        raise InputError("A distance needs one name, as in --distance NAME=SOURCE.")
    name = names[0] if names else PurePosixPath(origin.replace("\\", "/")).stem
    if classes:
        found = [layer for layer in others if is_file and layer.name == source] or _layers_of(source, files)
        if len(found) > 1:
            raise InputError(f"{origin} has several layers. Give it as a raster, and name the layer to measure to.")
        origin, make = found[0].origin, partial(distances.to_classes, found[0], classes)
    elif is_vector(source) or origin.lower().endswith(".zip"):
        make = partial(distances.to_features, read_vectors(source))
        note(f"{name} is the distance in metres to the nearest feature of {origin if is_file else 'its layer'}.")
    else:
        raise InputError(
            f"To measure the distance within a raster, name its classes, as in --distance {name}=RASTER:41,42."
        )
    nothing = Window(0, 0, 0, 0)
    return Layer(name, origin, None, Affine.identity(), nothing, np.dtype("float32"), lambda _: np.empty((0, 0)), make)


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
    return gdal_layers(opened, storage.shown(address), stem)
