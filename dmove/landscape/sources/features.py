"""Vector features: choosing them by an attribute, and marking the cells that they cover."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import rasterio.features
import shapely

from dmove.common.errors import InputError, choices_hint, listing
from dmove.geography.geometry import Geometry, Window
from dmove.geography.vectors import Vectors
from dmove.tables.table import as_numbers, as_text

from .layers import ClassNames, Layer, PolygonMap, computed_layer


def _attribute_text(vectors: Vectors, column: str) -> pd.Series:
    if column not in vectors.attributes:
        columns = [str(name) for name in vectors.attributes]
        hint = choices_hint(column, columns) if columns else "It has no attributes."
        raise InputError(f"{vectors.name} has no column {column!r}. {hint}", code="unknown-column")
    return as_text(vectors.attributes[column])


def features_where(vectors: Vectors, where: Mapping[str, Sequence[str]]) -> Vectors:
    """Return the features that have one of the given values in each given column. Letter case does not count."""
    kept = np.ones(len(vectors.shapes), bool)
    for column, values in where.items():
        text = _attribute_text(vectors, column)
        lower_case = text.str.lower()
        for value in values:
            if not (lower_case == value.lower()).any():
                hint = choices_hint(value, sorted(set(text) - {""}))
                raise InputError(
                    f"No feature of {vectors.name} has {column} = {value!r}. {hint}",
                    code="no-matching-feature",
                )
        wanted = [value.lower() for value in values]
        kept &= lower_case.isin(wanted).to_numpy()
    return vectors.subset(kept)


def polygon_map(vectors: Vectors, column: str) -> tuple[PolygonMap, ClassNames]:
    """Return the polygons that have a value in a column, and a legend that is empty if the values are numbers.

    Names are numbered from 1, in alphabetical order.
    """
    text = _attribute_text(vectors, column)
    kept = (text != "").to_numpy() & vectors.has_shape
    vectors = vectors.subset(kept)
    text = text[kept]
    if not kept.any() or (shapely.get_dimensions(vectors.shapes) < 2).any():
        raise InputError(
            f"To give classes, {vectors.name} must hold polygons only, with values of {column}. For points and lines, "
            "measure the distance to them, as in `--distance NAME=FILE`.",
            code="not-polygons",
        )
    numbers, unreadable = as_numbers(text)
    # Codes such as 1.1 and 1.10, which are equal only as numbers, are names.
    if len(unreadable) == 0 and numbers.nunique() == text.nunique():
        return PolygonMap(vectors, numbers.to_numpy()), {}
    codes, _ = text.str.lower().factorize(sort=True)
    first_spellings = text.groupby(codes).first()
    legend = {name: [code + 1.0] for code, name in first_spellings.items()}
    return PolygonMap(vectors, codes + 1.0), legend


def polygons_of_classes(layer: Layer, classes: Sequence[float]) -> Vectors:
    """Return those polygons of a layer that have one of these values."""
    assert layer.polygons is not None
    vectors, values = layer.polygons
    missing = [f"{value:g}" for value in classes if value not in values]
    if missing:
        raise InputError(
            f"{layer.origin} has no polygon of class {listing(missing)}. Check the codes.",
            code="unknown-class",
        )
    return vectors.subset(np.isin(values, classes))


class FeatureParts(NamedTuple):
    """Single points, lines and polygons, and the number of the feature to which each belongs."""

    shapes: np.ndarray
    feature: np.ndarray


def feature_parts(vectors: Vectors, grid: Geometry) -> FeatureParts:
    """Return the parts of the features that can be converted to the grid's CRS, in that CRS."""
    # The members of a collection may themselves have several parts.
    members, feature = shapely.get_parts(vectors.shapes_in(grid.crs), return_index=True)
    parts, member = shapely.get_parts(members, return_index=True)
    is_finite = np.isfinite(shapely.bounds(parts)).all(axis=1)
    kept = is_finite & ~shapely.is_empty(parts)
    if not kept.any():
        raise InputError(
            f"{vectors.name} has no feature that can be placed on the grid. Check the file and its CRS.",
            code="no-usable-feature",
        )
    return FeatureParts(parts[kept], feature[member[kept]])


class Rasterizer:
    """Gives cells the values of the shapes over their centres. Where shapes overlap, the last one counts."""

    def __init__(self, shapes: np.ndarray, values: Any, grid: Geometry, all_touched: bool = False) -> None:
        """Take one value for all shapes, or one for each. With `all_touched`, a shape marks every cell it touches."""
        self._tree = shapely.STRtree(shapes)
        self._values = np.broadcast_to(values, shapes.shape)
        self._grid = grid
        self._all_touched = all_touched

    def __call__(self, window: Window, elsewhere: float = np.nan) -> np.ndarray:
        """Return the values in a window of the grid, with `elsewhere` in the cells that no shape marks."""
        values = np.full(window.shape, elsewhere)
        # The shapes' longitudes may be a whole turn from the grid's.
        shifts = (0, -360, 360) if self._grid.is_geographic else (0,)
        for shift in shifts:
            cells = replace(self._grid, left=self._grid.left + shift).part(window)
            near = np.sort(self._tree.query(shapely.box(*cells.bounds)))
            if len(near):
                rasterio.features.rasterize(
                    zip(self._tree.geometries[near], self._values[near].tolist(), strict=True),
                    out=values,
                    transform=cells.affine(cells.window),
                    all_touched=self._all_touched,
                )
        return values


def rasterize_polygons(layer: Layer, grid: Geometry) -> Layer:
    """Return a layer of polygons on the cells of a grid."""
    assert layer.polygons is not None
    parts = feature_parts(layer.polygons.vectors, grid)
    rasterizer = Rasterizer(parts.shapes, layer.polygons.values[parts.feature], grid)
    return computed_layer(layer, grid, rasterizer, layer.dtype)


class PolygonLookup:
    """Gives points the values of the polygons that hold them. Where polygons overlap, the last one counts."""

    def __init__(self, polygons: PolygonMap, grid: Geometry) -> None:
        parts = feature_parts(polygons.vectors, grid)
        self._shapes = shapely.transform(parts.shapes, grid.wrapped_points)
        self._values = polygons.values[parts.feature]

    def __call__(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Return the value at each point in the grid's CRS, or NaN outside all polygons."""
        points = shapely.STRtree(shapely.points(x, y))
        shape, point = points.query(self._shapes, "intersects")
        last_shape = np.full(len(x), -1)
        np.maximum.at(last_shape, point, shape)
        return np.where(last_shape >= 0, self._values[last_shape], np.nan)
