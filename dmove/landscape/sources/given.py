"""The forms in which a user gives layers, and the form in which they are stored so that they can be opened again."""

import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import KW_ONLY, dataclass
from typing import Any, NamedTuple

import pandas as pd

from dmove.common.errors import InputError
from dmove.geography.vectors import is_vector
from dmove.store import storage
from dmove.store.addresses import address_to_record
from dmove.store.inputs import expand_pattern, split_suffix
from dmove.tables.table import as_text

from .layers import GivenSource
from .raster_files import raster_layers


@dataclass(frozen=True, eq=False)
class Distance:
    """A covariate: the distance in metres to the nearest feature, and zero inside one.

    Attributes:
        source: a vector file or GeoDataFrame; or, with `classes`, a raster or the name of another layer.
        classes: the raster's values, or their names, to measure to, from centre to centre of cells.
        where: chooses features by their attributes, as in {"type": ["primary", "secondary"]}.
    """

    source: Any
    _: KW_ONLY
    classes: float | str | Sequence[float | str] = ()
    where: Mapping[str, Any] | None = None


@dataclass(frozen=True, eq=False)
class Classes:
    """A covariate from a map of polygons: each cell takes the value of the polygon that holds its centre.

    Attributes:
        source: a vector file or GeoDataFrame.
        column: the attribute with each polygon's class, as text or as a number.
    """

    source: Any
    column: str


class NamedSource(NamedTuple):
    """One file or object, or a `Distance` or `Classes`, with the names that the user gave to its layers."""

    names: Sequence[str] | None
    source: Any


def named_sources(rasters: Any) -> Iterator[NamedSource]:
    """Yield each source in a path, an object, a mapping from names to those, or a list of any of them.

    A vector layer stands for the distance to it, and a pattern for all the files that it matches.
    """
    if isinstance(rasters, list | tuple):
        for item in rasters:
            yield from named_sources(item)
        return
    # An xarray Dataset is a mapping too.
    if isinstance(rasters, Mapping) and not hasattr(rasters, "data_vars"):
        for key, item in rasters.items():
            for _, source in named_sources(item):
                names = key.split(",") if isinstance(key, str) else key
                yield NamedSource(names, source)
        return
    polygons = _as_polygon_map(rasters)
    if polygons is not None:
        yield NamedSource(None, polygons)
    elif is_vector(rasters) and not _is_raster_geopackage(rasters):
        yield NamedSource(None, Distance(rasters))
    elif isinstance(rasters, str | os.PathLike):
        for address in expand_pattern(rasters):
            yield NamedSource(None, address)
    elif rasters is not None:
        yield NamedSource(None, rasters)


def _as_polygon_map(source: Any) -> Classes | None:
    """Return the map of polygons that is given as FILE:COLUMN, or None for anything else."""
    if not isinstance(source, str | os.PathLike):
        return None
    address, column = split_suffix(source)
    is_zipped = storage.redacted(address).lower().endswith(".zip")
    if column and (is_vector(address) or is_zipped):
        return Classes(address, column)
    return None


def _is_raster_geopackage(source: Any) -> bool:
    """Return whether a source is a GeoPackage that holds tiles in place of features."""
    if not isinstance(source, str | os.PathLike) or not storage.redacted(source).lower().endswith(".gpkg"):
        return False
    try:
        with ExitStack() as files:
            return bool(raster_layers(source, files))
    except InputError:
        return False


def to_stored_form(names: Sequence[str] | None, source: Any) -> GivenSource:
    """Return a source and its names as they are stored with a grid."""
    stored_names = None if names is None else list(names)
    file = source.source if isinstance(source, Distance | Classes) else source
    address = address_to_record(file) if isinstance(file, str | os.PathLike) else None
    if isinstance(source, Classes):
        return GivenSource(stored_names, address, column=source.column)
    if not isinstance(source, Distance):
        return GivenSource(stored_names, address)
    classes = [value if isinstance(value, str) else float(value) for value in _as_list(source.classes)]
    where = {}
    for column, values in (source.where or {}).items():
        texts = as_text(pd.Series(_as_list(values), dtype=object))
        where[column] = list(texts)
    return GivenSource(stored_names, address, is_distance=True, classes=classes, where=where)


def from_stored_form(given: GivenSource) -> Any:
    """Return a stored source in the form that `open_layers` takes."""
    source: Any = given.address
    if given.is_distance:
        source = Distance(source, classes=given.classes, where=given.where)
    elif given.column is not None:
        source = Classes(source, given.column)
    if given.names is None:
        return source
    return {tuple(given.names): source}


def _as_list(values: Any) -> list[Any]:
    if isinstance(values, Iterable) and not isinstance(values, str):
        return list(values)
    return [values]
