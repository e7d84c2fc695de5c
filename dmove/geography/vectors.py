"""Vector layers: GeoPackage, shapefile, GeoJSON and whatever else GDAL reads."""

import io
import os
import re
import warnings
import zipfile
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import pyproj
import shapely

from dmove.common.errors import InputError, listing, template_of
from dmove.store import inputs, storage
from dmove.store.addresses import is_web
from dmove.store.faults import explaining_read_errors, web_page_error

from .crs import parse_crs, transform_points

VECTOR_SUFFIXES = (".gpkg", ".shp", ".geojson", ".json", ".fgb", ".kml", ".gml", ".gpx")
SHAPEFILE_SUFFIXES = (".shp", ".shx", ".dbf", ".prj", ".cpg")
MIN_SEGMENTS_ACROSS = 200  # An edge as long as the whole layer is cut into so many before it is reprojected.


@dataclass(frozen=True)
class Vectors:
    """The features of one vector layer.

    Attributes:
        name: What messages call the layer.
        shapes: A shapely geometry, or None, for each feature.
        attributes: A row for each feature.
        crs: The CRS of the shapes, or None if it is unknown.
    """

    name: str
    shapes: np.ndarray
    attributes: pd.DataFrame
    crs: pyproj.CRS | None

    @property
    def has_shape(self) -> np.ndarray:
        """Whether each feature has a shape that is not empty."""
        return ~shapely.is_missing(self.shapes) & ~shapely.is_empty(self.shapes)

    def subset(self, kept: np.ndarray) -> "Vectors":
        """Return the features for which `kept` is true."""
        return replace(self, shapes=self.shapes[kept], attributes=self.attributes[kept])

    def shapes_in(self, crs: pyproj.CRS | None) -> np.ndarray:
        """Return the shapes in another CRS. If either CRS is unknown, it is taken to be the other."""
        if self.crs is None or crs is None or self.crs == crs:
            return self.shapes
        # A long straight edge is a curve in another projection.
        west, south, east, north = shapely.total_bounds(self.shapes)
        span = max(east - west, north - south, 1e-9)
        dense = shapely.segmentize(self.shapes, span / MIN_SEGMENTS_ACROSS)
        return shapely.transform(dense, lambda points: transform_points(points, self.crs, crs))


def is_vector(source: Any) -> bool:
    """Return whether a source is a vector file by its suffix, or an object of shapely or GeoPandas."""
    if isinstance(source, str | os.PathLike):
        return storage.redacted(source).lower().endswith(VECTOR_SUFFIXES)
    return _is_vector_object(source)


def _is_vector_object(source: Any) -> bool:
    # The classes of shapely and GeoPandas have this attribute, and GeoPandas may not be installed.
    return hasattr(type(source), "geom_type")


def read_vectors(source: Any, name: str = "", points: bool = False) -> Vectors:
    """Return the features of a path, a URL, a file's content, a GeoPandas object or a shapely geometry.

    Args:
        source: Where the features are.
        name: What messages call a file that is given by its content.
        points: Whether to take the layer of points from a file that has several layers.
    """
    if isinstance(source, shapely.Geometry):
        return Vectors("the geometry", np.array([source]), pd.DataFrame(index=[0]), None)
    if _is_vector_object(source):
        return _from_geopandas(source)
    if isinstance(source, str | os.PathLike | bytes):
        return _read_file(source, name, points)
    raise InputError(
        f"A {type(source).__name__} is not a vector layer. Give a file, or a GeoDataFrame.",
        code="not-a-vector-layer",
    )


def _from_geopandas(source: Any) -> Vectors:
    frame = source if source.ndim == 2 else source.to_frame("geometry")
    attributes = pd.DataFrame(frame.drop(columns=frame.active_geometry_name))
    # An index that has a name becomes an attribute.
    attributes = attributes.reset_index(drop=attributes.index.name is None)
    return Vectors("the GeoDataFrame", frame.geometry.to_numpy(), attributes, frame.crs)


def _read_file(source: str | os.PathLike | bytes, name: str, points: bool) -> Vectors:
    import pyogrio  # It is slow to import, and most studies have no vector file.

    content: str | bytes
    try:
        if isinstance(source, bytes):
            content = source
        else:
            address = storage.absolute(source)
            name = storage.redacted(source)
            content = _download(address) if storage.is_remote(address) else address
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*non conformant file extension")
            return _read_only_layer(content, name, points)
    except (pyogrio.errors.DataSourceError, pyogrio.errors.DataLayerError, FileNotFoundError) as error:
        raise InputError(
            f"{name} cannot be read as a vector layer ({template_of(error)}). Check the path, or save it as "
            "GeoPackage.",
            code="unreadable-vector-file",
        ) from error


def _read_only_layer(content: str | bytes, name: str, points: bool) -> Vectors:
    """Return a file's only layer that has shapes, or with `points` its only layer of points."""
    import pyogrio

    shape_types = {layer: kind for layer, kind in pyogrio.list_layers(content) if kind is not None}
    point_layers = [layer for layer, kind in shape_types.items() if kind.startswith("Point")]
    layers = point_layers if points and point_layers else list(shape_types)
    if len(layers) != 1:
        raise InputError(
            f"{name} has {len(layers)} layers ({listing(layers)}). Save the one wanted on its own.",
            code="several-vector-layers",
        )
    meta, _, shapes, fields = pyogrio.raw.read(content, layer=layers[0], force_2d=True, datetime_as_string=True)
    columns = dict(zip(meta["fields"], fields, strict=True))
    attributes = pd.DataFrame(columns, index=range(len(shapes)))
    crs = parse_crs(meta["crs"], name) if meta["crs"] else None
    return Vectors(name, shapely.from_wkb(shapes), attributes, crs)


def _download(address: str) -> bytes:
    """Return a remote file's content. A shapefile's parts are zipped, which is how GDAL takes them from memory."""
    with explaining_read_errors(address):
        if inputs.file_info(address)["type"] == "directory" and is_web(address):
            raise web_page_error(address)
        shapefile = re.fullmatch(r"(?i)([^?]*)\.shp(\?.*|)", address)
        if shapefile is None:
            return _content_of(address)
        stem, query = shapefile.groups()
        zipped = io.BytesIO()
        with zipfile.ZipFile(zipped, "w") as archive:
            for suffix in SHAPEFILE_SUFFIXES:
                part = stem + suffix + query
                if inputs.info_if_file(part):
                    archive.writestr(f"layer{suffix}", _content_of(part))
        return zipped.getvalue()


def _content_of(address: str) -> bytes:
    filesystem, path = storage.filesystem(address)
    return bytes(storage.retry(filesystem.cat_file)(path))
