"""From what the user gives as rasters to named layers."""

import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, nullcontext
from dataclasses import replace
from functools import partial
from pathlib import PurePosixPath
from typing import Any

import numpy as np
import pandas as pd
import pyproj
import shapely
from affine import Affine

from dmove.common.errors import InputError, listing
from dmove.common.notices import note, silenced, warn
from dmove.formulas.columns import Coding
from dmove.geography.crs import crs_name
from dmove.geography.geometry import Window
from dmove.geography.vectors import Vectors, is_vector, read_vectors
from dmove.store import storage
from dmove.store.addresses import recorded
from dmove.store.inputs import expand, split_suffix
from dmove.tables.table import as_text

from . import distances, xarray_layers
from .dated import are_of_one_place, dated, dates_in, joined_in_time, of_bands, while_used
from .declared import EVERY_LAYER, Declared
from .distances import Distance
from .features import Classes, burnt_polygons, chosen, features_named, polygon_values
from .layers import IN_MEMORY, Given, Layer
from .raster_files import layers_in_file
from .tiles import mosaic


def open_layers(rasters: Any, declared: Declared, files: ExitStack) -> list[Layer]:
    """Layers from a path, an xarray object, a mapping from names to those, or a list of any of them.

    Rasters come first, then maps of polygons, then distances.
    """
    sources = list(_sources(rasters))
    opened = [
        (names is not None, layer)
        for names, own in _by_names([each for each in sources if not isinstance(each[1], Distance | Classes)])
        for layer in _series(names, own, declared, files) or _opened(names, own, declared, files)
    ]
    assumed = next((layer for _, layer in opened if layer.crs is not None), None)
    by_name: dict[str, list[Layer]] = {}
    for _, layer in opened:
        by_name.setdefault(layer.name, []).append(_with_crs(layer, assumed))
    for is_named, layer in opened:
        if not is_named and len(by_name[layer.name]) > 1:
            raise _same_name(*by_name[layer.name][:2])
    layers = {name: declared.with_legend(joined_in_time(own)) for name, own in by_name.items()}
    layers = {name: replace(each, timeline=declared.matched([name], each.timeline)) for name, each in layers.items()}
    for names, source in sorted(sources, key=lambda each: isinstance(each[1], Distance)):
        if isinstance(source, Distance | Classes):
            layer = declared.with_legend(_layer_without_cells(names, source, layers, declared, files))
            if layers.setdefault(layer.name, layer) is not layer:
                raise _same_name(layers[layer.name], layer)
    if not layers:
        raise InputError("No layer was given. Give at least one, with --raster or --distance.")
    return list(layers.values())


def _by_names(sources: Sequence[tuple[Sequence[str] | None, Any]]) -> list[tuple[Sequence[str] | None, list[Any]]]:
    """Sources that were given the same names, together."""
    groups: dict[Any, tuple[Sequence[str] | None, list[Any]]] = {}
    for place, (names, source) in enumerate(sources):
        groups.setdefault(place if names is None else tuple(names), (names, []))[1].append(source)
    return list(groups.values())


def _opened(names: Sequence[str] | None, sources: Sequence[Any], declared: Declared, files: ExitStack) -> list[Layer]:
    return [
        declared.applied_to(replace(layer, given=(_given(names, source),)))
        for source in sources
        for layer in _named(names, source, files)
    ]


def _series(names: Sequence[str] | None, sources: Sequence[Any], declared: Declared, files: ExitStack) -> list[Layer]:
    """The layers of files that have dates in their names and show one place; or else nothing."""
    if not all(isinstance(each, str | os.PathLike) for each in sources):
        return []
    if (named := dates_in([storage.shown(storage.absolute(each)) for each in sources])) is None:
        return []

    def opener(source: Any, place: int) -> Callable[[], Layer]:
        return partial(while_used, lambda own: _opened(names, [source], declared, own)[place])

    parts = sorted(zip(named.dates, sources, strict=True), key=lambda each: each[0])
    first = _opened(names, [parts[0][1]], declared, files)
    later = (opener(source, 0)() for date, source in parts if date != parts[0][0])
    second = next((each for each in later if are_of_one_place(first[0], each)), None)
    if second is None or any(each.timeline and len(each.timeline.dates) > 1 for each in (first[0], second)):
        return []
    read_as, given = f"the names of its files, as {named.form}", tuple(_given(names, each) for each in sources)
    layers = (
        dated([(date, opener(each, place)) for date, each in parts], read_as, named.are_starts)
        for place in range(len(first))
    )
    return [replace(each, origin=named.pattern, given=given) for each in layers]


def _given(names: Sequence[str] | None, source: Any) -> Given:
    inner = source.source if isinstance(source, Distance | Classes) else source
    address = recorded(inner) if isinstance(inner, str | os.PathLike) else None
    given = Given(None if names is None else list(names), address)
    if isinstance(source, Distance):
        classes = [each if isinstance(each, str) else float(each) for each in _several(source.classes)]
        where = {
            key: list(as_text(pd.Series(_several(each), dtype=object))) for key, each in (source.where or {}).items()
        }
        return replace(given, is_distance=True, classes=classes, where=where)
    return replace(given, column=source.column) if isinstance(source, Classes) else given


def _several(values: Any) -> list[Any]:
    return list(values) if isinstance(values, Iterable) and not isinstance(values, str) else [values]


def as_given(given: Given) -> Any:
    """The source in the form that `open_layers` takes."""
    source: Any = given.address
    if given.is_distance:
        source = Distance(source, classes=given.classes, where=given.where)
    elif given.column is not None:
        source = Classes(source, given.column)
    return source if given.names is None else {tuple(given.names): source}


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
    elif (polygons := _polygons_and_column(rasters)) is not None:
        yield None, polygons
    elif is_vector(rasters) and not _is_raster_package(rasters):
        yield None, Distance(rasters)
    elif isinstance(rasters, str | os.PathLike):
        yield from ((None, each) for each in expand(rasters))
    elif rasters is not None:
        yield None, rasters


def _polygons_and_column(source: Any) -> Classes | None:
    address, column = split_suffix(source) if isinstance(source, str | os.PathLike) else ("", None)
    is_zipped = storage.shown(address).lower().endswith(".zip")
    return Classes(address, column) if column and (is_vector(address) or is_zipped) else None


def _is_raster_package(source: Any) -> bool:
    """A GeoPackage may hold tiles in place of features."""
    if not isinstance(source, str | os.PathLike) or not storage.shown(source).lower().endswith(".gpkg"):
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
    if names is None and len(layers) > 2 and of_bands(layers, ""):
        note(f"The bands of {layers[0].origin} have dates. For one layer that changes, name it: --raster NAME=FILE.")
    return layers if names is None else _renamed(layers, names)


def _layer_without_cells(
    names: Sequence[str] | None,
    source: Distance | Classes,
    others: Mapping[str, Layer],
    declared: Declared,
    files: ExitStack,
) -> Layer:
    given = _given(names, source)
    if len(names or [""]) != 1 or not (names or given.column or (given.address and not given.classes)):
        raise InputError("A distance needs one name, as in --distance NAME=SOURCE.")
    origin = storage.shown(given.address or IN_MEMORY)
    name = names[0] if names else given.column or PurePosixPath(origin.replace("\\", "/")).stem
    nothing, first = Window(0, 0, 0, 0), next(iter(others.values()), None)
    layer = Layer(name, origin, None, Affine.identity(), nothing, np.dtype("float32"), lambda _: np.empty((0, 0)))
    layer = replace(layer, given=(given,), is_loaded=given.address is None and not given.classes)
    if given.classes:
        if isinstance(source.source, str) and (other := others.get(source.source)):
            return _distance_to_classes(replace(layer, given=(*other.given, replace(given, address=other.name))), other)
        if is_vector(source.source):
            raise InputError(f"To choose features, name their column too, as in --distance {name}=FILE:COLUMN=A,B.")
        if len(found := _layers_of(source.source, files)) > 1:
            raise InputError(f"{origin} has several layers. Give it as a raster, and name the layer to measure to.")
        own = declared.applied_to(replace(joined_in_time(found), name=name))
        return _distance_to_classes(
            layer, _with_crs(replace(own, timeline=declared.matched([name], own.timeline)), first)
        )
    if not (is_vector(source.source) or origin.lower().endswith(".zip") or given.column):
        raise InputError(
            f"To measure the distance within a raster, name its classes, as in --distance {name}=RASTER:41,42."
        )
    vectors = chosen(read_vectors(source.source), given.where)
    layer = replace(layer, crs=declared.crs_of(name, vectors.crs))
    # A bare shape has no way to state a CRS, so its user expects the raster's.
    is_bare = isinstance(source.source, shapely.Geometry)
    with silenced() if is_bare else nullcontext():
        vectors = replace(vectors, crs=_with_crs(layer, first).crs)
    if given.column is None:
        which = "".join(f", of those with {key} = {listing(each)}" for key, each in given.where.items())
        place = origin if given.address else "its layer"
        note(f"{name} is the distance in metres to the nearest feature of {place}{which}.")
        return _distance_to_features(layer, vectors)
    polygons, legend = polygon_values(vectors, given.column)
    codes = [*declared.nodata.get(name, ()), *declared.nodata.get(EVERY_LAYER, ())]
    polygons = polygons[0], polygons[1] if legend else np.where(np.isin(polygons[1], codes), np.nan, polygons[1])
    is_exact = np.array_equal(polygons[1].astype(np.float32), polygons[1], equal_nan=True)
    layer = replace(layer, dtype=np.dtype("float32" if is_exact else "float64"))
    return replace(layer, on_grid=burnt_polygons, polygons=polygons, legends=lambda: {name: legend} if legend else {})


def _distance_to_features(layer: Layer, vectors: Vectors) -> Layer:
    return replace(layer, on_grid=partial(distances.to_features, vectors), features=lambda: vectors)


def _distance_to_classes(layer: Layer, other: Layer) -> Layer:
    values: list[float] = []
    for each in layer.given[-1].classes:
        values += Coding(names=other.class_names()).values_named(each, other.name) if isinstance(each, str) else [each]
    layer = replace(layer, origin=other.origin, crs=other.crs, is_loaded=other.is_loaded)
    if other.polygons:
        return _distance_to_features(layer, features_named(other, values))
    if other.on_grid:
        raise InputError(f"{other.name} is a distance, and has no classes to measure {layer.name} to.")
    return other.changed(
        lambda own: replace(
            layer, on_grid=partial(distances.to_classes, own, values, may_lack=bool(other.timeline)), measured_on=own
        )
    )


def _renamed(layers: list[Layer], names: Sequence[str]) -> list[Layer]:
    names = [name.strip() for name in names]
    by_name = {layer.name: layer for layer in layers}
    # A Zarr's variables have no order of their own, so names that it has mean those.
    if len(names) == len(layers) and all(names) and not (layers[0].is_zarr and by_name.keys() == set(names)):
        return [replace(layer, name=name) for layer, name in zip(layers, names, strict=True)]
    if all(name in by_name for name in names):
        return [by_name[name] for name in names]
    if len(names) == 1 and names[0] and (series := of_bands(layers, names[0])):
        return [series]
    raise InputError(
        f"{layers[0].origin} has {len(layers)} layers ({listing(by_name)}), but the names given are {listing(names)}. "
        "Give one name for each layer, as in A,B,C=PATH, or none. For one layer that changes, "
        "each band's name must hold its own date."
    )


def _layers_of(source: Any, files: ExitStack) -> list[Layer]:
    if not isinstance(source, str | os.PathLike):
        return xarray_layers.from_object(source, IN_MEMORY, "")
    address = recorded(source)
    return [replace(layer, files=((address, place),)) for place, layer in enumerate(layers_in_file(source, files))]
