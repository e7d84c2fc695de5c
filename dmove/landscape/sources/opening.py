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
import pyproj
import rasterio
import shapely
from affine import Affine

from dmove.common.errors import InputError, listing
from dmove.common.notices import note, warn
from dmove.geography.crs import crs_name
from dmove.geography.geometry import Window
from dmove.geography.vectors import is_vector, read_vectors
from dmove.store import storage
from dmove.tables.files import expand

from . import distances, xarray_layers
from .declared import Declared
from .distances import Distance
from .gdal_layers import gdal_layers
from .layers import IN_MEMORY, Layer
from .tiles import mosaic


def open_layers(rasters: Any, declared: Declared, files: ExitStack) -> list[Layer]:
    """Layers from a path, an xarray object, a mapping from names to those, or a list of any of them."""
    sources = list(_sources(rasters))
    opened = [
        (names is not None, declared.applied_to(layer))
        for names, source in sources
        if not isinstance(source, Distance)
        for layer in _named(names, source, files)
    ]
    assumed = next((layer for _, layer in opened if layer.crs is not None), None)
    by_name: dict[str, list[Layer]] = {}
    for _, layer in opened:
        by_name.setdefault(layer.name, []).append(_with_crs(layer, assumed))
    for is_named, layer in opened:
        if not is_named and len(by_name[layer.name]) > 1:
            raise _same_name(*by_name[layer.name][:2])
    layers = {name: mosaic(tiles) if len(tiles) > 1 else tiles[0] for name, tiles in by_name.items()}
    if not layers:
        raise InputError("No raster was given, and one must set the grid. Give at least one, with --raster.")
    for names, source in sources:
        if isinstance(source, Distance):
            layer = _distance_layer(names, source, layers, declared, files)
            if layers.setdefault(layer.name, layer) is not layer:
                raise _same_name(layers[layer.name], layer)
    declared.require_known(layers)
    return list(layers.values())


def reopened(places: Sequence[tuple[str, int]], crs: pyproj.CRS | None, files: ExitStack) -> Layer:
    """The layer that had these `Layer.files`. `crs` is for those that state none."""
    tiles = [_layers_of(address, files)[place] for address, place in places]
    tiles = [replace(tile, crs=tile.crs or crs) for tile in tiles]
    return mosaic(tiles) if len(tiles) > 1 else tiles[0]


def _same_name(one: Layer, other: Layer) -> InputError:
    return InputError(
        f"Two layers are named {one.name!r}: from {one.origin} and {other.origin}. Name them, as in --raster "
        "NAME=PATH. Tiles of one layer get the same name."
    )


def _with_crs(layer: Layer, like: Layer | None) -> Layer:
    if layer.crs is not None or like is None or like.crs is None:
        return layer
    warn(
        f"{layer.lacks_crs}. It is taken to be that of {like.origin}, {crs_name(like.crs)}. If it has another, give "
        f"--raster-crs {layer.name}=EPSG:CODE."
    )
    return replace(layer, crs=like.crs)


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
    elif isinstance(rasters, str | os.PathLike):
        yield from ((None, each) for each in expand(rasters))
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


def _distance_layer(
    names: Sequence[str] | None, distance: Distance, others: Mapping[str, Layer], declared: Declared, files: ExitStack
) -> Layer:
    source, classes = distance.source, np.atleast_1d(distance.classes).astype(float).tolist()
    is_file = isinstance(source, str | os.PathLike)
    origin = storage.shown(storage.absolute(source)) if is_file else IN_MEMORY
    if len(names or [""]) != 1 or not (names or (is_file and not classes)):
        raise InputError("A distance needs one name, as in --distance NAME=SOURCE.")
    name = names[0] if names else PurePosixPath(origin.replace("\\", "/")).stem
    nothing, first = Window(0, 0, 0, 0), next(iter(others.values()))
    layer = Layer(name, origin, None, Affine.identity(), nothing, np.dtype("float32"), lambda _: np.empty((0, 0)))
    if classes:
        if is_file and source in others:
            raster = others[os.fspath(source)]
        elif len(found := _layers_of(source, files)) > 1:
            raise InputError(f"{origin} has several layers. Give it as a raster, and name the layer to measure to.")
        else:
            raster = _with_crs(declared.applied_to(replace(found[0], name=name)), first)
        make = partial(distances.to_classes, raster, classes)
        return replace(layer, origin=raster.origin, crs=raster.crs, on_grid=make, measured_on=raster)
    if is_vector(source) or origin.lower().endswith(".zip"):
        vectors = read_vectors(source)
        note(f"{name} is the distance in metres to the nearest feature of {origin if is_file else 'its layer'}.")
        layer = replace(layer, crs=declared.crs_of(name, vectors.crs))
        # A bare shape has no way to state a CRS, so its user expects the raster's.
        crs = (layer.crs or first.crs) if isinstance(source, shapely.Geometry) else _with_crs(layer, first).crs
        return replace(layer, on_grid=partial(distances.to_features, replace(vectors, crs=crs)))
    raise InputError(
        f"To measure the distance within a raster, name its classes, as in --distance {name}=RASTER:41,42."
    )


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
    address = storage.shown(storage.absolute(source))
    return [replace(layer, files=((address, place),)) for place, layer in enumerate(_layers_in_file(source, files))]


def _layers_in_file(source: storage.Address, files: ExitStack) -> list[Layer]:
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
