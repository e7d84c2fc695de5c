"""Layers of distance in metres: to the features of a vector layer, or to classes of a raster."""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
import shapely

from dmove.common.errors import InputError, listing
from dmove.geography.crs import EARTH_RADIUS, earth_centred
from dmove.geography.geometry import Geometry, Window
from dmove.geography.vectors import Vectors
from dmove.landscape.layout import CHUNK

from .features import Burner, parts_on
from .layers import Layer, on_cells
from .warp import AS_CLASSES, Aligner, cell_centres, cells_at

MOST_SEGMENTS = 5_000_000
NEAREST_SEGMENTS = 3
REGION = 8 * CHUNK  # The side of a square of cells for which the nearby features are indexed together.
# Points that lie along lines are searched twice as fast in such a tree as in SciPy's default one.
TREE = {"leafsize": 48, "balanced_tree": False, "compact_nodes": False}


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


class _Space:
    """Where distances are measured: on the map if that is true enough, else through the Earth."""

    def __init__(self, grid: Geometry) -> None:
        west, south, east, north = grid.bounds
        self.grid = grid
        # A continental map can be true at its centre, and far from it where the animals are.
        places = ((x, y) for x in np.linspace(west, east, 3) for y in np.linspace(south, north, 3))
        self.flat = not grid.is_geographic and all(
            grid.metres_per_unit(*at) == (grid.unit_metres,) * 2 for at in places
        )

    def points(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        return np.column_stack([x, y]) * self.grid.unit_metres if self.flat else earth_centred(x, y, self.grid.crs)

    def metres(self, chord: np.ndarray) -> np.ndarray:
        return chord if self.flat else 2 * EARTH_RADIUS * np.arcsin(np.minimum(chord / (2 * EARTH_RADIUS), 1))

    def centres(self, window: Window) -> tuple[np.ndarray, np.ndarray]:
        x, y = np.meshgrid(*self.grid.centres(window))
        return x.ravel(), y.ravel()


def _nearest(tree: Any, points: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Which points are on the Earth, and for those the distances and places of the nearest."""
    known = np.isfinite(points).all(axis=1)
    return known, *tree.query(points[known], k=list(range(1, min(count, tree.n) + 1)), workers=-1)


def _to_lines(lines: np.ndarray, space: _Space) -> Callable[[Window], np.ndarray]:
    """Lines are cut into short segments, so that the nearest segment is among the few whose middles are nearest."""
    from scipy.spatial import KDTree

    length = max(min(space.grid.width, space.grid.height) / 2, shapely.length(lines).sum() / MOST_SEGMENTS)
    corners, line = shapely.get_coordinates(shapely.segmentize(lines, length), return_index=True)
    starts = space.points(*corners.T)
    spans = np.where((line == np.append(line[1:], -1))[:, None], np.roll(starts, -1, axis=0) - starts, 0)
    tree, squares = KDTree(starts + spans / 2, **TREE), np.maximum(np.square(spans).sum(axis=1), 1e-300)

    def measure(window: Window) -> np.ndarray:
        points, found = space.points(*space.centres(window)), np.full(window.size, np.nan)
        known, _, near = _nearest(tree, points, NEAREST_SEGMENTS)
        offset, span = points[known, None] - starts.take(near, axis=0), spans.take(near, axis=0)
        offset -= np.clip(np.einsum("ijk,ijk->ij", offset, span) / squares[near], 0, 1)[..., None] * span
        found[known] = space.metres(np.sqrt(functools.reduce(np.minimum, np.einsum("ijk,ijk->ji", offset, offset))))
        return found.reshape(window.shape)

    return measure


def to_features(vectors: Vectors, like: Layer, grid: Geometry) -> Layer:
    space, parts = _Space(grid), parts_on(vectors, grid)[0]
    is_area = shapely.get_dimensions(parts) == 2
    lines = np.concatenate([parts[~is_area], shapely.get_rings(parts[is_area])])
    index, areas = shapely.STRtree(lines), Burner(parts[is_area], 1, grid)

    @functools.lru_cache(maxsize=4)
    def measure_in(region: Window) -> Callable[[Window], np.ndarray]:
        if not space.flat:
            return _to_lines(lines, space)
        # No cell is farther from its nearest line than the middle is, plus the way to the middle.
        west, south, east, north = grid.part(region).bounds
        nearest = index.query_nearest(shapely.Point((west + east) / 2, (south + north) / 2), return_distance=True)[1]
        reach = nearest[0] + np.hypot(east - west, north - south) / 2
        near = index.query(shapely.box(west - reach, south - reach, east + reach, north + reach))
        return _to_lines(lines[np.sort(near)], space)

    def read(window: Window) -> np.ndarray:
        found = np.empty(window.shape, np.float32)
        for part in window.blocks(CHUNK, CHUNK):
            top, left = part.top - part.top % REGION, part.left - part.left % REGION
            region = Window(top, top + REGION, left, left + REGION) & grid.window if space.flat else grid.window
            found[part.within(window)] = measure_in(region)(part)
        return np.where(areas(window) == 1, 0, found)

    return on_cells(like, grid, read)


def to_classes(source: Layer, classes: Sequence[float], like: Layer, grid: Geometry, may_lack: bool = False) -> Layer:
    """The search widens over the raster until no cell beyond it could be nearer, so patches beyond the grid count.

    One date of a series `may_lack` the classes, and then has no distances.
    """
    from scipy.ndimage import binary_erosion
    from scipy.spatial import KDTree

    space, beneath = _Space(grid), Aligner.choose(source, grid, AS_CLASSES)

    def places(row: np.ndarray, column: np.ndarray) -> np.ndarray:
        points = space.points(*cell_centres(source, row, column, grid))
        return points[np.isfinite(points).all(axis=1)]

    @functools.cache
    def edges(block: Window) -> np.ndarray:
        inside = np.isin(source.read(block), classes)
        row, column = np.nonzero(inside & ~binary_erosion(inside))
        return places(row + block.top, column + block.left)

    def search(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        points, found, margin = space.points(x, y), np.full(len(x), np.nan), CHUNK // 8
        (row, column), open_ = cells_at(source, x, y, grid.crs), np.flatnonzero(np.isfinite(points).all(axis=1))
        while len(open_):
            searched = _around(row[open_], column[open_], margin) & source.window
            known = np.vstack([edges(block) for block in searched.blocks(CHUNK, CHUNK)])
            beyond = places(*_rim(searched, source.window))
            if len(known) + len(beyond) == 0:
                if may_lack:
                    break
                codes = listing(f"{each:g}" for each in classes)
                raise InputError(f"{source.origin} has no cell of class {codes}. Check the codes.")
            if len(known):
                chord, nearest = KDTree(np.vstack([known, beyond]), **TREE).query(points[open_], workers=-1)
                found[open_], open_ = space.metres(chord), open_[nearest >= len(known)]
            margin *= 4
        return found

    def read(window: Window) -> np.ndarray:
        here, (x, y) = beneath.read(window).ravel(), space.centres(window)
        found = np.where(np.isin(here, classes), 0.0, np.nan)
        outside = ~np.isnan(here) & np.isnan(found)
        found[outside] = search(x[outside], y[outside])
        return found.reshape(window.shape).astype(np.float32)

    return on_cells(like, grid, read)


def _around(row: np.ndarray, column: np.ndarray, margin: int) -> Window:
    """Whole chunks that hold the cells, and a margin around them."""
    top, left = ((int(each.min()) - margin) // CHUNK * CHUNK for each in (row, column))
    bottom, right = (((int(each.max()) + margin) // CHUNK + 1) * CHUNK for each in (row, column))
    return Window(top, bottom, left, right)


def _rim(searched: Window, whole: Window) -> tuple[np.ndarray, np.ndarray]:
    """The nearest cells that were not searched: those around the window, and where a map of the globe joins up."""
    rows, columns = np.arange(searched.top - 1, searched.bottom + 1), np.arange(searched.left - 1, searched.right + 1)
    sides = [np.meshgrid(rows, [columns[0], columns[-1], 0, whole.right - 1]), np.meshgrid(rows[[0, -1]], columns)]
    row, column = np.hstack([np.reshape(each, (2, -1)) for each in sides])
    kept = whole.holds(row, column) & ~searched.holds(row, column)
    return row[kept], column[kept]
