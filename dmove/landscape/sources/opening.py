"""From what the user gives as rasters, polygons and distances to named layers."""

import os
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, nullcontext
from dataclasses import replace
from functools import partial
from pathlib import PurePosixPath
from typing import Any

import numpy as np
import shapely
from affine import Affine

from dmove.common.errors import InputError, listing
from dmove.common.notices import note, silenced, warn
from dmove.formulas.columns import Coding
from dmove.geography.crs import crs_name
from dmove.geography.geometry import Window
from dmove.geography.vectors import Vectors, is_vector, read_vectors
from dmove.store import storage

from .date_names import dates_in_names
from .dated import join_files, open_while_used, series_of_bands, time_varying_layer
from .declared import Declarations
from .distances import distance_to_classes, distance_to_features
from .features import features_where, polygon_map, polygons_of_classes, rasterize_polygons
from .given import Classes, Distance, NamedSource, named_sources, to_stored_form
from .layers import IN_MEMORY, GivenSource, Layer
from .raster_files import raster_layers
from .tiles import show_same_place

LayerNames = Sequence[str] | None  # What the user called the layers of a source, if anything.


def open_layers(rasters: Any, declared: Declarations, files: ExitStack) -> list[Layer]:
    """Return the layers of a path, an xarray object, a mapping from names to those, or a list of any of them.

    Rasters come first, then maps of polygons, then distances. They can be read until `files` is closed.
    """
    sources = list(named_sources(rasters))
    raster_sources = [item for item in sources if not isinstance(item.source, Distance | Classes)]
    polygon_sources = [item for item in sources if isinstance(item.source, Classes)]
    distance_sources = [item for item in sources if isinstance(item.source, Distance)]

    layers = _open_rasters(raster_sources, declared, files)
    for names, source in polygon_sources + distance_sources:
        layer = _open_computed(names, source, layers, declared, files)
        layer = declared.with_legend(layer)
        if layer.name in layers:
            raise _same_name_error(layers[layer.name], layer)
        layers[layer.name] = layer
    if not layers:
        raise InputError(
            "No layer was given. Give at least one, as in `--raster NAME=FILE` or `--distance NAME=FILE`.",
            code="no-layer",
        )
    return list(layers.values())


def _same_name_error(first: Layer, second: Layer) -> InputError:
    return InputError(
        f"Two layers are named {first.name!r}: from {first.origin} and {second.origin}. Name them, as in "
        "`--raster NAME=PATH`. Tiles of one layer get the same name.",
        code="repeated-layer-name",
    )


def _with_assumed_crs(layer: Layer, like: Layer | None) -> Layer:
    """Return the layer, which takes the CRS of `like` with a warning if it has none."""
    if layer.crs is not None or like is None or like.crs is None:
        return layer
    warn(
        f"{layer.no_crs_message}. It is taken to be that of {like.origin}, {crs_name(like.crs)}. If it has another, "
        f"give `--raster-crs {layer.name}=EPSG:CODE`.",
        code="layer-crs-assumed",
    )
    return replace(layer, crs=like.crs)


# Rasters


def _open_rasters(sources: Sequence[NamedSource], declared: Declarations, files: ExitStack) -> dict[str, Layer]:
    """Return the rasters' layers by name. Files that the user gave the same name are joined into one layer."""
    layers: list[Layer] = []
    names_from_files = []
    for names, group in _group_by_names(sources):
        opened = _open_series(names, group, declared, files) or _open_files(names, group, declared, files)
        layers += opened
        if names is None:
            names_from_files += [layer.name for layer in opened]

    first_with_crs = next((layer for layer in layers if layer.crs is not None), None)
    by_name: dict[str, list[Layer]] = {}
    for layer in layers:
        by_name.setdefault(layer.name, []).append(_with_assumed_crs(layer, first_with_crs))
    for name in names_from_files:
        if len(by_name[name]) > 1:
            raise _same_name_error(by_name[name][0], by_name[name][1])

    joined = {}
    for name, parts in by_name.items():
        layer = declared.with_legend(join_files(parts))
        joined[name] = declared.with_match(layer)
    return joined


def _group_by_names(sources: Sequence[NamedSource]) -> list[tuple[LayerNames, list[Any]]]:
    """Return the sources that were given the same names together, and each that was given none on its own."""
    groups: dict[Any, tuple[LayerNames, list[Any]]] = {}
    for index, (names, source) in enumerate(sources):
        key = index if names is None else tuple(names)
        _, group = groups.setdefault(key, (names, []))
        group.append(source)
    return list(groups.values())


def _open_files(names: LayerNames, sources: Sequence[Any], declared: Declarations, files: ExitStack) -> list[Layer]:
    """Return every layer of every source, under the user's names and with the user's declarations."""
    layers = []
    for source in sources:
        for layer in _with_names(raster_layers(source, files), names):
            layer = replace(layer, given=(to_stored_form(names, source),))
            layers.append(declared.applied_to(layer))
    return layers


def _with_names(layers: list[Layer], names: LayerNames) -> list[Layer]:
    """Return the layers of one file under the user's names.

    There may be one name for each layer, or the names of some of them, or one name for a series of bands.
    """
    if names is None:
        if not all(layer.name for layer in layers):
            raise InputError("A DataArray has no name. Give it as {'name': array}.", code="unnamed-layer")
        if len(layers) > 2 and series_of_bands(layers, ""):
            note(
                f"The bands of {layers[0].origin} have dates. For one layer that changes, name it: "
                "`--raster NAME=FILE`.",
                code="bands-have-dates",
            )
        return layers

    names = [name.strip() for name in names]
    by_name = {layer.name: layer for layer in layers}
    if len(names) == len(layers) and all(names):
        # A Zarr's variables have no order of their own, so names that it has mean those.
        names_zarr_variables = layers[0].is_zarr and by_name.keys() == set(names)
        if not names_zarr_variables:
            return [replace(layer, name=name) for layer, name in zip(layers, names, strict=True)]
    if all(name in by_name for name in names):
        return [by_name[name] for name in names]
    if len(names) == 1 and names[0]:
        series = series_of_bands(layers, names[0])
        if series is not None:
            return [series]
    raise InputError(
        f"{layers[0].origin} has {len(layers)} layers ({listing(by_name)}), but the names given are {listing(names)}. "
        "Give one name for each layer, as in `--raster A,B,C=PATH`, or none. For one layer that changes, "
        "each band's name must hold its own date.",
        code="wrong-layer-names",
    )


def _open_series(names: LayerNames, sources: Sequence[Any], declared: Declarations, files: ExitStack) -> list[Layer]:
    """Return time-varying layers if the files have dates in their names and show one place, and otherwise none."""
    if not all(isinstance(source, str | os.PathLike) for source in sources):
        return []
    parsed = dates_in_names([storage.redacted(storage.absolute(source)) for source in sources])
    if parsed is None:
        return []

    def open_band(source: Any, band: int) -> Layer:
        return open_while_used(lambda stack: _open_files(names, [source], declared, stack)[band])

    by_date = sorted(zip(parsed.dates, sources, strict=True), key=lambda pair: pair[0])
    first_date, first_source = by_date[0]
    first_bands = _open_files(names, [first_source], declared, files)
    first = first_bands[0]
    # Later files are opened only until one shows the same place.
    later = (open_band(source, 0) for date, source in by_date if date != first_date)
    second = next((layer for layer in later if show_same_place(first, layer)), None)
    if second is None or first.has_several_dates or second.has_several_dates:
        return []

    given = tuple(to_stored_form(names, source) for source in sources)
    layers = []
    for band in range(len(first_bands)):
        parts = [(date, partial(open_band, source, band)) for date, source in by_date]
        layer = time_varying_layer(parts, f"the names of its files, as {parsed.form}", parsed.are_starts)
        layers.append(replace(layer, origin=parsed.pattern, given=given))
    return layers


# Maps of polygons and distances, which have no cells until the grid is known


def _open_computed(
    names: LayerNames, source: Distance | Classes, others: Mapping[str, Layer], declared: Declarations, files: ExitStack
) -> Layer:
    """Return a layer of polygons or of distances. `others` are the layers that have been opened before it."""
    given = to_stored_form(names, source)
    layer = _layer_without_cells(given)
    if given.classes:
        return _open_distance_to_classes(layer, source.source, others, declared, files)

    is_zipped = layer.origin.lower().endswith(".zip")
    if not (is_vector(source.source) or is_zipped or given.column):
        raise InputError(
            f"To measure the distance within a raster, name its classes, as in {layer.name}=RASTER:41,42, or in Python "
            "dmove.Distance(RASTER, classes=[41, 42]).",
            code="distance-without-classes",
        )
    vectors = features_where(read_vectors(source.source), given.where)
    layer = replace(layer, crs=declared.crs_of(layer.name, vectors.crs))
    # A bare shape has no way to state a CRS, so its user expects the raster's.
    is_bare_shape = isinstance(source.source, shapely.Geometry)
    with silenced() if is_bare_shape else nullcontext():
        crs = _with_assumed_crs(layer, _first_layer(others)).crs
    vectors = replace(vectors, crs=crs)
    if given.column is not None:
        return _with_polygons(layer, vectors, given.column, declared)

    conditions = [f", of those with {column} = {listing(values)}" for column, values in given.where.items()]
    origin = layer.origin if given.address else "its layer"
    note(
        f"{layer.name} is the distance in metres to the nearest feature of {origin}{''.join(conditions)}.",
        code="distance-layer",
    )
    return _with_distance_to_features(layer, vectors)


def _first_layer(layers: Mapping[str, Layer]) -> Layer | None:
    return next(iter(layers.values()), None)


def _layer_without_cells(given: GivenSource) -> Layer:
    """Return an empty layer that is named by the user, or else after its column, or else after its vector file."""
    origin = storage.redacted(given.address or IN_MEMORY)
    if given.names and len(given.names) == 1:
        name = given.names[0]
    elif not given.names and given.column:
        name = given.column
    elif not given.names and given.address and not given.classes:
        name = PurePosixPath(origin.replace("\\", "/")).stem
    else:
        raise InputError("A distance needs one name, as in `--distance NAME=SOURCE`.", code="unnamed-layer")
    return Layer(
        name=name,
        origin=origin,
        crs=None,
        transform=Affine.identity(),
        window=Window(0, 0, 0, 0),
        dtype=np.dtype("float32"),
        read=lambda _: np.empty((0, 0)),
        given=(given,),
        is_loaded=given.address is None and not given.classes,
    )


def _with_polygons(layer: Layer, vectors: Vectors, column: str, declared: Declarations) -> Layer:
    polygons, legend = polygon_map(vectors, column)
    values = polygons.values
    if not legend:
        is_no_data = np.isin(values, declared.nodata_codes(layer.name))
        values = np.where(is_no_data, np.nan, values)
    fits_float32 = np.array_equal(values.astype(np.float32), values, equal_nan=True)
    return replace(
        layer,
        dtype=np.dtype("float32" if fits_float32 else "float64"),
        on_grid=rasterize_polygons,
        polygons=polygons._replace(values=values),
        legends=lambda: {layer.name: legend} if legend else {},
    )


def _with_distance_to_features(layer: Layer, vectors: Vectors) -> Layer:
    return replace(layer, on_grid=partial(distance_to_features, vectors), features=lambda: vectors)


def _open_distance_to_classes(
    layer: Layer, source: Any, others: Mapping[str, Layer], declared: Declarations, files: ExitStack
) -> Layer:
    """Return the distance to classes of `source`, which is the name of another layer or a raster of one layer."""
    if isinstance(source, str) and source in others:
        target = others[source]
        given = replace(layer.given[0], address=target.name)
        return _with_distance_to_classes(replace(layer, given=(*target.given, given)), target)
    if is_vector(source):
        raise InputError(
            f"To choose features, name their column too, as in {layer.name}=FILE:COLUMN=A,B, or in Python "
            "dmove.Distance(FILE, where={'COLUMN': ['A', 'B']}).",
            code="distance-without-column",
        )
    bands = raster_layers(source, files)
    if len(bands) > 1:
        raise InputError(
            f"{layer.origin} has several layers. Give it as a raster, and name the layer to measure to.",
            code="distance-to-several-layers",
        )
    target = replace(join_files(bands), name=layer.name)
    target = declared.with_match(declared.applied_to(target))
    target = _with_assumed_crs(target, _first_layer(others))
    return _with_distance_to_classes(layer, target)


def _with_distance_to_classes(layer: Layer, target: Layer) -> Layer:
    """Return `layer` as the distance to those classes of `target` that the user named for it, on each date."""
    values: list[float] = []
    for chosen in layer.given[-1].classes:
        if isinstance(chosen, str):
            values += Coding(names=target.class_names()).values_named(chosen, target.name)
        else:
            values.append(chosen)
    layer = replace(layer, origin=target.origin, crs=target.crs, is_loaded=target.is_loaded)
    if target.polygons:
        return _with_distance_to_features(layer, polygons_of_classes(target, values))
    if target.on_grid:
        raise InputError(
            f"{target.name} is a distance, and has no classes to measure {layer.name} to.",
            code="distance-without-classes",
        )

    def distance_on(raster: Layer) -> Layer:
        on_grid = partial(distance_to_classes, raster, values, may_lack=bool(target.timeline))
        return replace(layer, on_grid=on_grid, measured_on=raster)

    return target.changed(distance_on)
