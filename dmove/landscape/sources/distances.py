"""Layers of distance in metres: to the features of a vector layer, or to classes of a raster."""

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import numpy as np
import shapely

from dmove.common.errors import InputError, listing
from dmove.geography.crs import EARTH_RADIUS, earth_centred
from dmove.geography.geometry import Geometry, Window
from dmove.geography.vectors import Vectors
from dmove.landscape.grid import BLOCK

from .layers import Layer
from .warp import AS_CLASSES, Aligner, cell_centres

MOST_SEGMENTS = 5_000_000
NEAREST_SEGMENTS = 3


@dataclass(frozen=True, eq=False)
class Distance:
    """A covariate: the distance in metres to the nearest feature, and zero inside one.

    Attributes:
        source: a vector file or GeoDataFrame; or, with `classes`, a raster or the name of another layer.
        classes: the raster's values to measure to, from centre to centre of cells.
    """

    source: Any
    _: KW_ONLY
    classes: float | Sequence[float] = ()


class _Space:
    """Where distances are measured: on the map if that is true enough, else through the Earth."""

    def __init__(self, grid: Geometry) -> None:
        west, south, east, north = grid.bounds
        self.grid = grid
        steps = grid.metres_per_unit((west + east) / 2, (south + north) / 2)
        self.flat = not grid.is_geographic and steps == (grid.unit_metres, grid.unit_metres)

    def points(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        return np.column_stack([x, y]) * self.grid.unit_metres if self.flat else earth_centred(x, y, self.grid.crs)

    def metres(self, chord: np.ndarray) -> np.ndarray:
        return chord if self.flat else 2 * EARTH_RADIUS * np.arcsin(np.minimum(chord / (2 * EARTH_RADIUS), 1))

    def layer(self, like: Layer, measure: Callable[[Window, np.ndarray, np.ndarray], np.ndarray]) -> Layer:
        grid = self.grid

        def read(window: Window) -> np.ndarray:
            x, y = np.meshgrid(*grid.centres(window))
            return measure(window, x.ravel(), y.ravel()).reshape(window.shape).astype(np.float32)

        return replace(like, crs=grid.crs, transform=grid.affine(grid.window), window=grid.window, read=read)


def _nearest(tree: Any, points: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Which points are on the Earth, and for those the distances and places of the nearest."""
    known = np.isfinite(points).all(axis=1)
    return known, *tree.query(points[known], k=list(range(1, min(count, tree.n) + 1)), workers=-1)


def to_features(vectors: Vectors, like: Layer, grid: Geometry) -> Layer:
    from scipy.spatial import KDTree

    space = _Space(grid)
    parts = shapely.get_parts(shapely.get_parts(vectors.shapes_in(grid.crs)))
    parts = parts[~shapely.is_empty(parts) & np.isfinite(shapely.bounds(parts)).all(axis=1)]
    if len(parts) == 0:
        raise InputError(f"{vectors.name} has no feature to measure the distance to. Check the file and its CRS.")
    is_area = shapely.get_dimensions(parts) == 2
    lines = np.concatenate([parts[~is_area], shapely.get_rings(parts[is_area])])
    # Lines are cut into short segments, so that the nearest segment is among the few whose middles are nearest.
    length = max(min(grid.width, grid.height) / 2, shapely.length(lines).sum() / MOST_SEGMENTS)
    corners, line = shapely.get_coordinates(shapely.segmentize(lines, length), return_index=True)
    starts = space.points(*corners.T)
    spans = np.where((line == np.append(line[1:], -1))[:, None], np.roll(starts, -1, axis=0) - starts, 0)
    tree, areas = KDTree(starts + spans / 2), shapely.union_all(shapely.make_valid(parts[is_area]))
    shapely.prepare(areas)

    def measure(window: Window, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        points, found = space.points(x, y), np.full(len(x), np.nan)
        known, _, near = _nearest(tree, points, NEAREST_SEGMENTS)
        offset, span = points[known, None] - starts[near], spans[near]
        along = np.clip((offset * span).sum(axis=2) / np.maximum(np.square(span).sum(axis=2), 1e-300), 0, 1)
        found[known] = space.metres(np.linalg.norm(offset - along[..., None] * span, axis=2).min(axis=1))
        for turn in (0, -360, 360) if grid.is_geographic else (0,):
            found[shapely.contains_xy(areas, x + turn, y)] = 0
        return found

    return space.layer(like, measure)


def to_classes(source: Layer, classes: Sequence[float], like: Layer, grid: Geometry) -> Layer:
    """Only the classes' edge cells are kept, from the whole raster, so that patches beyond the grid count."""
    from scipy.ndimage import binary_erosion
    from scipy.spatial import KDTree

    space, edges = _Space(grid), []
    for block in source.window.blocks(BLOCK, 4 * BLOCK):
        inside = np.isin(source.read(block), classes)
        row, column = np.nonzero(inside & ~binary_erosion(inside))
        edges.append(space.points(*cell_centres(source, row + block.top, column + block.left, grid)))
    points = np.vstack(edges)
    if len(points := points[np.isfinite(points).all(axis=1)]) == 0:
        raise InputError(
            f"{source.origin} has no cell of class {listing(f'{each:g}' for each in classes)}. Check the codes."
        )
    tree, beneath = KDTree(points), Aligner.choose(source, grid, AS_CLASSES)

    def measure(window: Window, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        here = beneath.read(window).ravel()
        found = np.where(np.isin(here, classes), 0.0, np.nan)
        outside = np.flatnonzero(~np.isnan(here) & np.isnan(found))
        known, distance, _ = _nearest(tree, space.points(x[outside], y[outside]), 1)
        found[outside[known]] = space.metres(distance[:, 0])
        return found

    return space.layer(like, measure)
