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

NUMBER_PATTERN = r"\s*[-+]?[\d.]+(?:e[-+]?\d+)?\s*"


def is_number_list(given: object) -> bool:
    """Return whether something is text that holds numbers between commas, and so is no file's name."""
    return isinstance(given, str) and bool(re.fullmatch(f"{NUMBER_PATTERN}(,{NUMBER_PATTERN})*", given))


def locate_area(area: Any, cells: Geometry, option: str = "--area") -> tuple[Window, Any]:
    """Return the window of the cells whose centres may lie in an area, and the area's shape in their CRS.

    The area is polygons, or a box given as west, south, east and north in the cells' CRS or in degrees. Errors name
    the `option` by which it was given.
    """
    if is_number_list(area):
        area = area.split(",")
    is_box = isinstance(area, list | tuple | np.ndarray)
    readings = _readings_of_box(area, cells, option) if is_box else [read_vectors(area)]
    for vectors in readings:
        shape = _shape_on_cells(vectors, cells, option)
        if shape.area > 0:
            window = window_of_centres(shape.bounds, cells)
            if window.size:
                return window, shape

    west, south, east, north = cells.bounds
    raise InputError(
        f"{option} holds no cell of the landscape, which spans x {west:.8g} to {east:.8g} and y {south:.8g} to "
        f"{north:.8g} in {crs_name(cells.crs)}. Give west,south,east,north, or polygons, within that.",
        code="area-off-landscape",
    )


def _readings_of_box(bounds: Sequence[Any] | np.ndarray, cells: Geometry, option: str) -> list[Vectors]:
    """Return a box as it would be in the cells' own CRS, and then in degrees if its numbers could be degrees."""
    try:
        west, south, east, north = map(float, bounds)
    except (TypeError, ValueError):
        west = south = east = north = np.nan
    crosses_antimeridian = -180 <= east < 0 < west <= 180
    if crosses_antimeridian:
        east += 360
    if not (west < east and south < north):
        raise InputError(f"{option} takes four numbers, west,south,east,north, or a file of polygons.", code="bad-area")

    shapes = np.array([shapely.box(west, south, east, north)])
    box = Vectors("the box", shapes, pd.DataFrame(), None)
    if cells.is_on_earth and looks_like_degrees([west, east], [south, north]):
        return [box, replace(box, crs=LON_LAT)]
    return [box]


def _shape_on_cells(vectors: Vectors, cells: Geometry, option: str) -> Any:
    """Return the union of some polygons in the cells' CRS, cut to the cells' bounds."""
    shapes = vectors.shapes_in(cells.crs)
    has_coordinates = np.isfinite(shapely.bounds(shapes)).all(axis=1)
    shapes = shapes[has_coordinates]
    if (shapely.get_dimensions(shapes) < 2).any():
        raise InputError(
            f"{option}: {vectors.name} must hold polygons only. Buffer points and lines in a GIS first.",
            code="area-not-polygons",
        )

    shapes = shapely.transform(shapes, cells.wrapped_points)
    union = shapely.union_all(shapely.make_valid(shapes))
    return union & shapely.box(*cells.bounds)


def window_of_centres(bounds: Sequence[float], cells: Geometry) -> Window:
    """Return the window of the cells whose centres lie within some bounds."""
    west, south, east, north = bounds
    half_width = cells.width / 2
    half_height = cells.height / 2
    return cells.covering((west + half_width, south + half_height, east - half_width, north - half_height))
