"""Vector features: choosing them by an attribute, and marking the cells that they cover."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import rasterio.features
import shapely

from dmove.common.errors import InputError, choices_hint, listing
from dmove.geography.geometry import Geometry, Window
from dmove.geography.vectors import Vectors
from dmove.tables.table import as_numbers, as_text

from .layers import ClassNames, Layer, on_cells


@dataclass(frozen=True, eq=False)
class Classes:
    """A covariate from a map of polygons: each cell takes the value of the polygon that holds its centre.

    Attributes:
        source: a vector file or GeoDataFrame.
        column: the attribute with each polygon's class, as text or as a number.
    """

    source: Any
    column: str


def _attribute(vectors: Vectors, column: str) -> Any:
    if column not in vectors.attributes:
        known = list(map(str, vectors.attributes))
        hint = choices_hint(column, known) if known else "It has no attributes."
        raise InputError(f"{vectors.name} has no column {column!r}. {hint}")
    return as_text(vectors.attributes[column])


def subset(vectors: Vectors, kept: np.ndarray) -> Vectors:
    return replace(vectors, shapes=vectors.shapes[kept], attributes=vectors.attributes[kept])


def chosen(vectors: Vectors, where: Mapping[str, Sequence[str]]) -> Vectors:
    """The features that have one of the values in each column. Letter case does not count."""
    kept = np.ones(len(vectors.shapes), bool)
    for column, values in where.items():
        text = _attribute(vectors, column)
        lower = text.str.lower()
        for value in values:
            if not (lower == value.lower()).any():
                hint = choices_hint(value, sorted(set(text) - {""}))
                raise InputError(f"No feature of {vectors.name} has {column} = {value!r}. {hint}")
        kept &= lower.isin([value.lower() for value in values]).to_numpy()
    return subset(vectors, kept)


def polygon_values(vectors: Vectors, column: str) -> tuple[tuple[Vectors, np.ndarray], ClassNames]:
    """The polygons that have a value, with those; and if the column holds text, the value given to each name."""
    text = _attribute(vectors, column)
    kept = (text != "").to_numpy() & ~shapely.is_missing(vectors.shapes) & ~shapely.is_empty(vectors.shapes)
    vectors, text = subset(vectors, kept), text[kept]
    if not kept.any() or (shapely.get_dimensions(vectors.shapes) < 2).any():
        raise InputError(
            f"To give classes, {vectors.name} must hold polygons only, with values of {column}. For points and lines, "
            "use --distance."
        )
    numbers, unreadable = as_numbers(text)
    if not len(unreadable) and numbers.nunique() == text.nunique():  # Codes such as 1.1 and 1.10 are names.
        return (vectors, numbers.to_numpy()), {}
    codes, _ = text.str.lower().factorize(sort=True)
    return (vectors, codes + 1.0), {name: [code + 1.0] for code, name in text.groupby(codes).first().items()}


def parts_on(vectors: Vectors, grid: Geometry) -> tuple[np.ndarray, np.ndarray]:
    """The single points, lines and polygons in the grid's CRS, and the feature to which each belongs."""
    members, feature = shapely.get_parts(vectors.shapes_in(grid.crs), return_index=True)
    parts, member = shapely.get_parts(members, return_index=True)
    kept = ~shapely.is_empty(parts) & np.isfinite(shapely.bounds(parts)).all(axis=1)
    if not kept.any():
        raise InputError(f"{vectors.name} has no feature that can be placed on the grid. Check the file and its CRS.")
    return parts[kept], feature[member[kept]]


class Burner:
    """Gives cells the values of the shapes over their centres. Where shapes overlap, the last one counts."""

    def __init__(self, shapes: np.ndarray, values: Any, grid: Geometry, all_touched: bool = False) -> None:
        self._tree, self._values = shapely.STRtree(shapes), np.broadcast_to(values, shapes.shape)
        self._grid, self._all_touched = grid, all_touched

    def __call__(self, window: Window, elsewhere: float = np.nan) -> np.ndarray:
        values = np.full(window.shape, elsewhere)
        for turn in (0, -360, 360) if self._grid.is_geographic else (0,):
            cells = replace(self._grid, left=self._grid.left + turn).part(window)
            if len(near := np.sort(self._tree.query(shapely.box(*cells.bounds)))):
                shapes = zip(self._tree.geometries[near], self._values[near].tolist(), strict=True)
                place = cells.affine(cells.window)
                rasterio.features.rasterize(shapes, out=values, transform=place, all_touched=self._all_touched)
        return values


def burnt_polygons(like: Layer, grid: Geometry) -> Layer:
    assert like.polygons is not None
    vectors, values = like.polygons
    parts, feature = parts_on(vectors, grid)
    return on_cells(like, grid, Burner(parts, values[feature], grid), like.dtype)


def polygons_at(layer: Layer, x: np.ndarray, y: np.ndarray, grid: Geometry) -> np.ndarray:
    """The value of the last polygon that holds each point, or NaN. The points are in the grid's CRS."""
    assert layer.polygons is not None
    vectors, values = layer.polygons
    parts, feature = parts_on(vectors, grid)
    parts = shapely.transform(parts, lambda p: np.column_stack([grid.wrapped(p[:, 0]), p[:, 1]]))
    part, point = shapely.STRtree(shapely.points(x, y)).query(parts, "intersects")
    last = np.full(len(x), -1)
    np.maximum.at(last, point, part)
    return np.where(last >= 0, values[feature[last]], np.nan)


def features_named(layer: Layer, values: Sequence[float]) -> Vectors:
    """The polygons of a layer that have these values."""
    assert layer.polygons is not None
    vectors, own = layer.polygons
    if missing := [f"{each:g}" for each in values if each not in own]:
        raise InputError(f"{layer.origin} has no polygon of class {listing(missing)}. Check the codes.")
    return subset(vectors, np.isin(own, values))
