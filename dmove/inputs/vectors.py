"""Vector layers: GeoPackage, shapefile, GeoJSON and whatever else GDAL reads."""

import os
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyproj
import shapely

from .. import storage
from ..errors import InputError, listing
from .crs import parse_crs, transform
from .tables import read_bytes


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


def read_vectors(source: Any) -> Vectors:
    """From a path or URL, a GeoDataFrame, or a shapely geometry."""
    if isinstance(source, shapely.Geometry):
        return Vectors("the geometry", np.array([source]), pd.DataFrame(index=[0]), None)
    if hasattr(source, "active_geometry_name"):
        attributes = pd.DataFrame(source.drop(columns=source.active_geometry_name))
        attributes = attributes.reset_index(drop=attributes.index.name is None)
        return Vectors("the GeoDataFrame", source.geometry.to_numpy(), attributes, source.crs)
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"A {type(source).__name__} is no vector layer. Give a file, or a GeoDataFrame.")
    import pyogrio

    address, name = storage.absolute(source), storage.shown(source)
    content = read_bytes(address) if storage.is_remote(address) else address
    try:
        layers = [layer for layer, kind in pyogrio.list_layers(content) if kind is not None]
        if len(layers) != 1:
            raise InputError(f"{name} has {len(layers)} layers ({listing(layers)}). Save the one wanted on its own.")
        meta, _, shapes, fields = pyogrio.raw.read(content, layer=layers[0], force_2d=True, datetime_as_string=True)
    except (pyogrio.errors.DataSourceError, pyogrio.errors.DataLayerError) as error:
        raise InputError(f"{name} cannot be read as a vector layer ({error}). Save it as GeoPackage.") from error
    attributes = pd.DataFrame(dict(zip(meta["fields"], fields, strict=True)), index=range(len(shapes)))
    return Vectors(name, shapely.from_wkb(shapes), attributes, parse_crs(meta["crs"], name) if meta["crs"] else None)
