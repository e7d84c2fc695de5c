"""Layers of distance in metres: to the features of a vector layer, or to classes of a raster.

SciPy is slow to import, so each function that needs it imports it.
"""

import functools
import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
import shapely

from dmove.common.errors import InputError, listing
from dmove.geography.crs import EARTH_RADIUS, earth_centred
from dmove.geography.geometry import Geometry, Window
from dmove.geography.vectors import Vectors
from dmove.landscape.layout import CHUNK

from .features import Rasterizer, feature_parts
from .layers import Layer, computed_layer
from .native_cells import native_cells_at, native_centres
from .resampling import AS_CLASSES, ResampledLayer

MAX_SEGMENTS = 5_000_000  # Into which lines are cut.
CANDIDATE_SEGMENTS = 3  # A point's distance is measured to so many segments, whose midpoints are nearest.
REGION_SIDE = 8 * CHUNK  # The nearby features are indexed together for a square of so many cells a side.
MAX_CACHED_REGIONS = 4


def _kd_tree(points: np.ndarray) -> Any:
    """Return a tree in which points that lie along lines are searched twice as fast as in SciPy's default one."""
    from scipy.spatial import KDTree

    return KDTree(points, leafsize=48, balanced_tree=False, compact_nodes=False)


class _EuclideanSpace:
    """Coordinates in metres, in which the nearest point on the ground is the nearest in a straight line.

    They are the map's own if that is true enough, and otherwise three-dimensional, from the centre of the Earth.
    """

    def __init__(self, grid: Geometry) -> None:
        self.grid = grid
        # A continental map can be true at its centre, and far from true where the animals are.
        west, south, east, north = grid.bounds
        lattice = itertools.product(np.linspace(west, east, 3), np.linspace(south, north, 3))
        self.is_flat = all(grid.is_true_at(x, y) for x, y in lattice)

    def points(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Return points in the grid's CRS as an array of shape (n, 2) or (n, 3), with NaN for those off the Earth."""
        if self.is_flat:
            return np.column_stack([x, y]) * self.grid.unit_metres
        return earth_centred(x, y, self.grid.crs)

    def ground_distance(self, chord: np.ndarray) -> np.ndarray:
        """Return metres on the ground. A chord c through the Earth, of radius R, spans the arc 2 R arcsin(c / 2R)."""
        if self.is_flat:
            return chord
        diameter = 2 * EARTH_RADIUS
        return diameter * np.arcsin(np.minimum(chord / diameter, 1))


def _flat_centres(grid: Geometry, window: Window) -> tuple[np.ndarray, np.ndarray]:
    """Return the x and y of the centres of a window's cells, row by row."""
    x, y = np.meshgrid(*grid.centres(window))
    return x.ravel(), y.ravel()


def _is_on_earth(points: np.ndarray) -> np.ndarray:
    return np.isfinite(points).all(axis=1)


class _NearestSegment:
    """Measures the distance to some lines and points.

    Lines are cut into short segments, so that the nearest segment is among the few whose midpoints are nearest. The
    distance from a point p to a segment from a to a + s is

        |p - a - t s|,   where t = (p - a) . s / (s . s), limited to [0, 1].
    """

    def __init__(self, lines: np.ndarray, space: _EuclideanSpace) -> None:
        half_cell = min(space.grid.width, space.grid.height) / 2
        max_length = max(half_cell, shapely.length(lines).sum() / MAX_SEGMENTS)
        vertices, line = shapely.get_coordinates(shapely.segmentize(lines, max_length), return_index=True)
        self._space = space
        self._starts = space.points(*vertices.T)
        # A single point, and the last vertex of a line, are segments without length.
        has_next = line == np.append(line[1:], -1)
        to_next = np.roll(self._starts, -1, axis=0) - self._starts
        self._displacements = np.where(has_next[:, None], to_next, 0)
        self._squared_lengths = np.maximum(np.square(self._displacements).sum(axis=1), 1e-300)
        self._midpoints = _kd_tree(self._starts + self._displacements / 2)

    def distances(self, window: Window) -> np.ndarray:
        """Return the distance in metres from the centre of each of a window's cells, in the window's shape."""
        points = self._space.points(*_flat_centres(self._space.grid, window))
        is_on_earth = _is_on_earth(points)
        points = points[is_on_earth]
        candidate_count = min(CANDIDATE_SEGMENTS, self._midpoints.n)
        ranks = list(range(1, candidate_count + 1))
        _, candidates = self._midpoints.query(points, k=ranks, workers=-1)

        # The axes are (point, candidate, coordinate).
        offset = points[:, None] - self._starts.take(candidates, axis=0)
        s = self._displacements.take(candidates, axis=0)
        t = np.einsum("ijk,ijk->ij", offset, s) / self._squared_lengths[candidates]
        offset -= np.clip(t, 0, 1)[..., None] * s
        squared_by_candidate = np.einsum("ijk,ijk->ji", offset, offset)
        # This is faster than a minimum along so short an axis.
        least_squared = functools.reduce(np.minimum, squared_by_candidate)

        distances = np.full(window.size, np.nan)
        distances[is_on_earth] = self._space.ground_distance(np.sqrt(least_squared))
        return distances.reshape(window.shape)


def distance_to_features(vectors: Vectors, like: Layer, grid: Geometry) -> Layer:
    """Return the layer of distances from the grid's cells to the nearest feature, with zero inside a polygon."""
    space = _EuclideanSpace(grid)
    shapes = feature_parts(vectors, grid).shapes
    is_polygon = shapely.get_dimensions(shapes) == 2
    lines = np.concatenate([shapes[~is_polygon], shapely.get_rings(shapes[is_polygon])])
    line_index = shapely.STRtree(lines)
    mark_polygons = Rasterizer(shapes[is_polygon], 1, grid)

    @functools.lru_cache(maxsize=MAX_CACHED_REGIONS)
    def segments_for(region: Window) -> _NearestSegment:
        if not space.is_flat:
            return _NearestSegment(lines, space)
        near = _lines_near(line_index, grid.part(region))
        return _NearestSegment(lines[near], space)

    def read(window: Window) -> np.ndarray:
        distances = np.empty(window.shape, np.float32)
        for block in window.blocks(CHUNK, CHUNK):
            region = grid.window
            if space.is_flat:
                region = block.enclosing_block(REGION_SIDE, REGION_SIDE) & grid.window
            distances[block.within(window)] = segments_for(region).distances(block)
        return np.where(mark_polygons(window) == 1, 0, distances)

    return computed_layer(like, grid, read)


def _lines_near(line_index: shapely.STRtree, region: Geometry) -> np.ndarray:
    """Return the numbers, in order, of the lines that could be the nearest to some cell of a region.

    No cell is farther from its nearest line than the middle of the region is, plus half the region's diagonal.
    """
    west, south, east, north = region.bounds
    _, from_middle = line_index.query_nearest(shapely.Point(*region.middle), return_distance=True)
    reach = from_middle[0] + np.hypot(east - west, north - south) / 2
    within_reach = shapely.box(west - reach, south - reach, east + reach, north + reach)
    return np.sort(line_index.query(within_reach))


def distance_to_classes(
    raster: Layer, classes: Sequence[float], like: Layer, grid: Geometry, may_lack: bool = False
) -> Layer:
    """Return the layer of distances from the grid's cells to the centre of the nearest raster cell of some classes.

    It is zero in those classes, and NaN where the raster has no data. One date of a series `may_lack` the classes, and
    then has no distances.
    """
    search = _NearestClassCell(raster, classes, grid, may_lack)
    resampled = ResampledLayer.choose(raster, grid, AS_CLASSES)

    def read(window: Window) -> np.ndarray:
        values = resampled.read(window).ravel()
        x, y = _flat_centres(grid, window)
        is_in_class = np.isin(values, classes)
        is_outside = ~is_in_class & ~np.isnan(values)
        distances = np.where(is_in_class, 0.0, np.nan)
        distances[is_outside] = search.distances(x[is_outside], y[is_outside])
        return distances.reshape(window.shape).astype(np.float32)

    return computed_layer(like, grid, read)


class _NearestClassCell:
    """Measures the distance to the cells of a raster that have one of some classes, without reading all of it.

    A window around the points is searched first. A point is settled once a cell of the classes is nearer than every
    cell just beyond the window. For the others the window widens, so patches beyond the grid count too.
    """

    def __init__(self, raster: Layer, classes: Sequence[float], grid: Geometry, may_lack: bool) -> None:
        self._raster = raster
        self._classes = classes
        self._grid = grid
        self._may_lack = may_lack
        self._space = _EuclideanSpace(grid)
        self._edges: dict[Window, np.ndarray] = {}

    def distances(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Return the distance in metres from each point in the grid's CRS."""
        points = self._space.points(x, y)
        row, column = native_cells_at(self._raster, x, y, self._grid.crs)
        distances = np.full(len(x), np.nan)
        unsettled = np.flatnonzero(_is_on_earth(points))
        margin = CHUNK // 8
        while len(unsettled):
            searched = _chunks_around(row[unsettled], column[unsettled], margin) & self._raster.window
            targets = np.vstack([self._patch_edges(block) for block in searched.blocks(CHUNK, CHUNK)])
            beyond = self._centres(*_cells_beyond(searched, self._raster.window))
            if len(targets):
                tree = _kd_tree(np.vstack([targets, beyond]))
                chord, nearest = tree.query(points[unsettled], workers=-1)
                distances[unsettled] = self._space.ground_distance(chord)
                unsettled = unsettled[nearest >= len(targets)]
            elif len(beyond) == 0:
                self._require_classes()
                break
            margin *= 4
        return distances

    def _require_classes(self) -> None:
        """Refuse a raster in all of which the classes were not found, unless it may lack them."""
        if not self._may_lack:
            codes = listing(f"{value:g}" for value in self._classes)
            raise InputError(
                f"{self._raster.origin} has no cell of class {codes}. Check the codes.",
                code="unknown-class",
            )

    def _centres(self, row: np.ndarray, column: np.ndarray) -> np.ndarray:
        x, y = native_centres(self._raster, row, column, self._grid)
        points = self._space.points(x, y)
        return points[_is_on_earth(points)]

    def _patch_edges(self, block: Window) -> np.ndarray:
        """Return the centres of a block's cells on the edges of the classes' patches. No other can be the nearest."""
        from scipy.ndimage import binary_erosion

        if block not in self._edges:
            is_in_class = np.isin(self._raster.read(block), self._classes)
            row, column = np.nonzero(is_in_class & ~binary_erosion(is_in_class))
            self._edges[block] = self._centres(row + block.top, column + block.left)
        return self._edges[block]


def _chunks_around(row: np.ndarray, column: np.ndarray, margin: int) -> Window:
    """Return the whole chunks that hold some cells and a margin around them."""
    cells = Window.enclosing(row, column).widened(margin, margin)
    last_cell = Window(cells.bottom - 1, cells.bottom, cells.right - 1, cells.right)
    return cells.enclosing_block(CHUNK, CHUNK) | last_cell.enclosing_block(CHUNK, CHUNK)


def _cells_beyond(searched: Window, whole: Window) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows and columns of the nearest cells that were not searched.

    They are those around the window, and those in the first and last columns, where a map of the globe joins up.
    """
    around = searched.widened(1, 1)
    rows = np.arange(around.top, around.bottom)
    columns = np.arange(around.left, around.right)
    sides = np.meshgrid(rows, [columns[0], columns[-1], 0, whole.right - 1])
    top_and_bottom = np.meshgrid(rows[[0, -1]], columns)
    row, column = np.hstack([np.reshape(sides, (2, -1)), np.reshape(top_and_bottom, (2, -1))])
    kept = whole.holds(row, column) & ~searched.holds(row, column)
    return row[kept], column[kept]
