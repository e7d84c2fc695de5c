"""Vector layers: GeoPackage, shapefile, GeoJSON and whatever else GDAL reads."""

import io
import os
import re
import warnings
import zipfile
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyproj
import shapely

from dmove.common.errors import InputError, listing
from dmove.store import inputs, storage
from dmove.store.addresses import is_web
from dmove.store.faults import explained, web_page

from .crs import parse_crs, transform

SUFFIXES = (".gpkg", ".shp", ".geojson", ".json", ".fgb", ".kml", ".gml", ".gpx")
SHAPEFILE_PARTS = (".shp", ".shx", ".dbf", ".prj", ".cpg")


@dataclass(frozen=True)
class Vectors:
    name: str
    shapes: np.ndarray
    attributes: pd.DataFrame
    crs: pyproj.CRS | None

    def shapes_in(self, crs: pyproj.CRS | None) -> np.ndarray:
        if self.crs is None or crs is None or self.crs == crs:
            return self.shapes
        # A long straight edge is a curve in another projection.
        west, south, east, north = shapely.total_bounds(self.shapes)
        dense = shapely.segmentize(self.shapes, max(east - west, north - south, 1e-9) / 200)
        return shapely.transform(dense, lambda xy: np.column_stack(transform(xy[:, 0], xy[:, 1], self.crs, crs)))


def is_vector(source: Any) -> bool:
    is_file = isinstance(source, str | os.PathLike) and storage.shown(source).lower().endswith(SUFFIXES)
    return is_file or hasattr(type(source), "geom_type")  # As shapely's and GeoPandas's classes have.


def _fetched(address: str) -> bytes:
    """A remote file's content. A shapefile's parts are zipped, which is how GDAL takes them from memory."""

    def content(address: str) -> bytes:
        files, path = storage.filesystem(address)
        return bytes(storage.patient(files.cat_file)(path))

    with explained(address):
        if inputs.details(address)["type"] == "directory" and is_web(address):
            raise web_page(address)
        if not (parts := re.fullmatch(r"(?i)([^?]*)\.shp(\?.*|)", address)):
            return content(address)
        packed = io.BytesIO()
        with zipfile.ZipFile(packed, "w") as archive:
            for suffix in SHAPEFILE_PARTS:
                if inputs.details_if_file(part := parts[1] + suffix + parts[2]):
                    archive.writestr(f"layer{suffix}", content(part))
        return packed.getvalue()


def read_vectors(source: Any, name: str = "", points: bool = False) -> Vectors:
    """From a path, URL or file's content, a GeoPandas object, or a shapely geometry. `points` picks a file's layer."""
    if isinstance(source, shapely.Geometry):
        return Vectors("the geometry", np.array([source]), pd.DataFrame(index=[0]), None)
    if hasattr(type(source), "geom_type"):
        source = source if source.ndim == 2 else source.to_frame("geometry")
        attributes = pd.DataFrame(source.drop(columns=source.active_geometry_name))
        attributes = attributes.reset_index(drop=attributes.index.name is None)
        return Vectors("the GeoDataFrame", source.geometry.to_numpy(), attributes, source.crs)
    if not isinstance(source, str | os.PathLike | bytes):
        raise InputError(f"A {type(source).__name__} is no vector layer. Give a file, or a GeoDataFrame.")
    import pyogrio

    try:
        content: Any = source
        if not isinstance(source, bytes):
            address, name = storage.absolute(source), storage.shown(source)
            content = _fetched(address) if storage.is_remote(address) else address
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*non conformant file extension")
            return _read_layer(content, name, points)
    except (pyogrio.errors.DataSourceError, pyogrio.errors.DataLayerError, FileNotFoundError) as error:
        raise InputError(
            f"{name} cannot be read as a vector layer ({error}). Check the path, or save it as GeoPackage."
        ) from error


def _read_layer(content: str | bytes, name: str, points: bool) -> Vectors:
    import pyogrio

    kinds = {layer: kind for layer, kind in pyogrio.list_layers(content) if kind is not None}
    layers = [layer for layer, kind in kinds.items() if points and kind.startswith("Point")] or list(kinds)
    if len(layers) != 1:
        raise InputError(f"{name} has {len(layers)} layers ({listing(layers)}). Save the one wanted on its own.")
    meta, _, shapes, fields = pyogrio.raw.read(content, layer=layers[0], force_2d=True, datetime_as_string=True)
    attributes = pd.DataFrame(dict(zip(meta["fields"], fields, strict=True)), index=range(len(shapes)))
    return Vectors(name, shapely.from_wkb(shapes), attributes, parse_crs(meta["crs"], name) if meta["crs"] else None)
