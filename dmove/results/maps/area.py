"""The part of a landscape that is to be mapped."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import shapely

from dmove.common.errors import InputError
from dmove.geography.crs import LON_LAT, crs_name, looks_like_degrees
from dmove.geography.geometry import Geometry, Window
from dmove.geography.vectors import Vectors, read_vectors

NUMBER = r"\s*[-+]?[\d.]+(?:e[-+]?\d+)?\s*"


def area_on(area: Any, cells: Geometry) -> tuple[Window, Any]:
    """The window of cells whose centres may lie in the area, and its shape in their CRS.

    The area is polygons, or west, south, east and north in the cells' CRS or in degrees.
    """
    if isinstance(area, str) and re.fullmatch(f"{NUMBER}(,{NUMBER})*", area):
        area = area.split(",")
    candidates = _boxes(area, cells) if isinstance(area, list | tuple | np.ndarray) else [read_vectors(area)]
    for vectors in candidates:
        shapes = vectors.shapes_in(cells.crs)
        shapes = shapes[np.isfinite(shapely.bounds(shapes)).all(axis=1)]
        if (shapely.get_dimensions(shapes) < 2).any():
            raise InputError(f"--area: {vectors.name} must hold polygons only. Buffer points and lines in a GIS first.")
        shapes = shapely.transform(shapes, lambda p: np.column_stack([cells.wrapped(p[:, 0]), p[:, 1]]))
        shape = shapely.union_all(shapely.make_valid(shapes)) & shapely.box(*cells.bounds)
        if shape.area > 0:
            west, south, east, north = shape.bounds
            x, y = cells.width / 2, cells.height / 2
            if (window := cells.covering((west + x, south + y, east - x, north - y))).size:
                return window, shape
    raise InputError(
        "--area holds no cell of the landscape, which spans x {0:.8g} to {2:.8g} and y {1:.8g} to {3:.8g}".format(
            *cells.bounds
        )
        + f" in {crs_name(cells.crs)}. Give west,south,east,north, or polygons, within that."
    )


def _boxes(bounds: Sequence[Any] | np.ndarray, cells: Geometry) -> list[Vectors]:
    try:
        west, south, east, north = map(float, bounds)
    except (TypeError, ValueError):
        west = south = east = north = np.nan
    if -180 <= east < 0 < west <= 180:  # Across the antimeridian.
        east += 360
    if not (west < east and south < north):
        raise InputError("--area takes four numbers, west,south,east,north, or a file of polygons.")
    own = Vectors("the box", np.array([shapely.box(west, south, east, north)]), pd.DataFrame(), None)
    may_be_degrees = cells.is_on_earth and looks_like_degrees([west, east], [south, north])
    return [own, replace(own, crs=LON_LAT)] if may_be_degrees else [own]
