"""Where a grid's cells lie, and how large they are on the ground."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pyproj
from affine import Affine

from .crs import EARTH, LON_LAT, from_wkt, transform, wkt_of

# A projection that stretches distances or areas by a smaller share counts as true, as users of UTM take it to be.
MAX_DISTORTION = 0.01
# Cells whose sides differ by a smaller factor count as equally fine.
MAX_SAME_SIZE_RATIO = 1.05


@dataclass(frozen=True)
class Window:
    """A rectangle of cells. The row `bottom` and the column `right` are left out, as in a slice."""

    top: int
    bottom: int
    left: int
    right: int

    @classmethod
    def enclosing(cls, row: np.ndarray, column: np.ndarray) -> "Window":
        """Return the smallest window that holds these rows and columns."""
        return cls(
            top=int(row.min()),
            bottom=int(row.max()) + 1,
            left=int(column.min()),
            right=int(column.max()) + 1,
        )

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and of columns."""
        rows = max(0, self.bottom - self.top)
        columns = max(0, self.right - self.left)
        return rows, columns

    @property
    def size(self) -> int:
        """The number of cells."""
        rows, columns = self.shape
        return rows * columns

    @property
    def slices(self) -> tuple[slice, slice]:
        """The index that picks the window from an array of the whole grid."""
        return slice(self.top, self.bottom), slice(self.left, self.right)

    def __and__(self, other: "Window") -> "Window":
        """Return the cells that both windows hold."""
        return Window(
            max(self.top, other.top),
            min(self.bottom, other.bottom),
            max(self.left, other.left),
            min(self.right, other.right),
        )

    def __or__(self, other: "Window") -> "Window":
        """Return the smallest window that holds both."""
        return Window(
            min(self.top, other.top),
            max(self.bottom, other.bottom),
            min(self.left, other.left),
            max(self.right, other.right),
        )

    def shifted(self, down: int, across: int) -> "Window":
        """Return the window moved by some rows and columns."""
        return Window(self.top + down, self.bottom + down, self.left + across, self.right + across)

    def widened(self, rows: int, columns: int) -> "Window":
        """Return the window with some more rows and columns on either side."""
        return Window(self.top - rows, self.bottom + rows, self.left - columns, self.right + columns)

    def within(self, outer: "Window") -> tuple[slice, slice]:
        """Return the index that picks this window from an array of the window `outer`."""
        return self.shifted(-outer.top, -outer.left).slices

    def holds(self, row: np.ndarray, column: np.ndarray) -> np.ndarray:
        """Return whether each cell is in the window."""
        in_rows = (row >= self.top) & (row < self.bottom)
        return in_rows & (column >= self.left) & (column < self.right)

    def blocks(self, height: int, width: int) -> Iterator["Window"]:
        """Yield the window's parts, cut at multiples of `height` and `width` so that no chunk is read twice."""
        first_top = self.top - self.top % height
        first_left = self.left - self.left % width
        for top in range(first_top, self.bottom, height):
            for left in range(first_left, self.right, width):
                yield Window(top, top + height, left, left + width) & self

    def enclosing_block(self, height: int, width: int) -> "Window":
        """Return the whole block, with edges at multiples of `height` and `width`, that holds the first cell."""
        top = self.top - self.top % height
        left = self.left - self.left % width
        return Window(top, top + height, left, left + width)


@dataclass(frozen=True)
class Geometry:
    """The cells of a north-up grid. Rows count down from the top, and columns from the left.

    Attributes:
        wkt: The CRS as well-known text, or None if it is unknown.
        left: The x of the grid's left edge. This and the next three are in the units of the CRS.
        top: The y of the grid's top edge.
        width: The width of one cell.
        height: The height of one cell.
        rows: The number of rows.
        columns: The number of columns.
    """

    wkt: str | None
    left: float
    top: float
    width: float
    height: float
    rows: int
    columns: int

    @classmethod
    def unit_cell(cls, crs: pyproj.CRS | None) -> "Geometry":
        """Return a grid of one cell of side 1 at the origin, which serves to measure lengths in a CRS."""
        return cls(wkt_of(crs), 0, 0, 1, 1, 1, 1)

    @classmethod
    def spanning(cls, crs: pyproj.CRS | None, side: float, bounds: Sequence[float]) -> "Geometry":
        """Return square cells that cover (west, south, east, north), from its top left corner."""
        west, south, east, north = map(float, bounds)
        # Rounding error must not add a row or a column.
        rows = max(1, math.ceil((north - south) / side - 1e-6))
        columns = max(1, math.ceil((east - west) / side - 1e-6))
        return cls(wkt_of(crs), west, north, side, side, rows, columns)

    @property
    def crs(self) -> pyproj.CRS | None:
        """The CRS, or None if it is unknown."""
        return from_wkt(self.wkt)

    @cached_property
    def is_geographic(self) -> bool:
        """Whether x and y are longitude and latitude."""
        return self.crs is not None and self.crs.is_geographic

    @cached_property
    def is_on_earth(self) -> bool:
        """Whether x and y can be converted to longitude and latitude."""
        return self.crs is not None and self.crs.geodetic_crs is not None

    @cached_property
    def has_even_cells(self) -> bool:
        """Whether all cells count as equally large. It is kept, since a projection is slow to set up in each thread."""
        return CellAreas(self, self.window).is_even

    @property
    def window(self) -> Window:
        """The window of all cells."""
        return Window(0, self.rows, 0, self.columns)

    @property
    def bounds(self) -> tuple[float, float, float, float]:
        """The grid's edges: west, south, east and north."""
        south = self.top - self.rows * self.height
        east = self.left + self.columns * self.width
        return self.left, south, east, self.top

    @property
    def middle(self) -> tuple[float, float]:
        """The x and y of the grid's middle."""
        west, south, east, north = self.bounds
        return (west + east) / 2, (south + north) / 2

    def affine(self, window: Window) -> Affine:
        """Return the map from a window's (column, row) to (x, y), as GDAL takes it."""
        left = self.left + window.left * self.width
        top = self.top - window.top * self.height
        return Affine(self.width, 0, left, 0, -self.height, top)

    def part(self, window: Window, split: int = 1) -> "Geometry":
        """Return a window, which may reach beyond the grid, as a grid. Each cell is cut into `split` by `split`."""
        corner = self.affine(window)
        rows, columns = window.shape
        return Geometry(
            wkt=self.wkt,
            left=corner.c,
            top=corner.f,
            width=self.width / split,
            height=self.height / split,
            rows=rows * split,
            columns=columns * split,
        )

    def coarsened(self, factor: int) -> "Geometry":
        """Return the grid with each `factor` by `factor` cells joined. The last row and column may reach beyond it."""
        return replace(
            self,
            width=self.width * factor,
            height=self.height * factor,
            rows=math.ceil(self.rows / factor),
            columns=math.ceil(self.columns / factor),
        )

    def wrapped(self, x: np.ndarray) -> np.ndarray:
        """Return longitudes shifted by whole turns to within 180 degrees of the grid's middle, and other x as it is."""
        if not self.is_geographic:
            return x
        start = self.middle[0] - 180
        finite_x = np.where(np.isfinite(x), x, 0)
        turns = np.floor((finite_x - start) / 360)
        return x - 360 * turns

    def wrapped_points(self, points: np.ndarray) -> np.ndarray:
        """Return points of shape (n, 2) with their x `wrapped`."""
        return np.column_stack([self.wrapped(points[:, 0]), points[:, 1]])

    def position_in_cells(self, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the row and column of each point, with their fractions. A cell's centre is at a half."""
        row = (self.top - y) / self.height
        column = (x - self.left) / self.width
        return row, column

    def points_at(self, row: np.ndarray, column: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the x and y at rows and columns with fractions. This is the inverse of `position_in_cells`."""
        x = self.left + column * self.width
        y = self.top - row * self.height
        return x, y

    def cell_of(self, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the whole row and column of each point.

        Off the grid they only say on which side the point is: -1, or the number of rows or columns. NaN gives -1.
        """
        row, column = self.position_in_cells(x, y)
        row = np.minimum(np.fmax(np.floor(row), -1), self.rows)
        column = np.minimum(np.fmax(np.floor(column), -1), self.columns)
        return row.astype(np.int64), column.astype(np.int64)

    def holds(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Return whether each point is on the grid."""
        row, column = self.cell_of(x, y)
        return self.window.holds(row, column)

    def cell_centres(self, row: np.ndarray, column: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the x and y of the centres of cells."""
        return self.points_at(row + 0.5, column + 0.5)

    def nearest_centres(self, x: np.ndarray, y: np.ndarray, split: int = 1) -> tuple[np.ndarray, np.ndarray]:
        """Return the x and y of the centre of each point's cell, if each cell were cut into `split` by `split`."""
        row, column = self.position_in_cells(x, y)
        row = (np.floor(row * split) + 0.5) / split
        column = (np.floor(column * split) + 0.5) / split
        return self.points_at(row, column)

    def centres(self, window: Window) -> tuple[np.ndarray, np.ndarray]:
        """Return the x of the middle of each of a window's columns, and the y of each of its rows."""
        rows = np.arange(window.top, window.bottom)
        columns = np.arange(window.left, window.right)
        return self.cell_centres(rows, columns)

    def covering(self, bounds: Any) -> Window:
        """Return the window of the grid's cells that touch (west, south, east, north)."""
        west, south, east, north = bounds
        row, column = self.cell_of(np.array([west, east]), np.array([north, south]))
        top, last_row = row.tolist()
        left, last_column = column.tolist()
        return Window(top, last_row + 1, left, last_column + 1) & self.window

    @property
    def unit_metres(self) -> float:
        """The length in metres of a projected CRS's unit."""
        if self.crs is None or not self.crs.axis_info:
            return 1.0
        return self.crs.axis_info[0].unit_conversion_factor

    @property
    def cell_metres(self) -> float:
        """The side in metres of a square with the area on the ground of the middle cell."""
        scale_x, scale_y = self.metres_per_unit(*self.middle)
        return math.sqrt(scale_x * self.width * scale_y * self.height)

    def ground_steps(self, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the projection's scale along x, its scale along y, and the angle between the two, at some points.

        The scales are metres on the ground per unit of the CRS, and the angle is in radians. They are finite
        differences over a hundredth of a cell, with lengths and bearings of geodesics on the ellipsoid:

            scale_x = length((x, y) to (x + dx, y)) / dx
            scale_y = length((x, y) to (x, y + dy)) / dy
            angle = bearing of the first - bearing of the second.
        """
        x = np.atleast_1d(x)
        y = np.atleast_1d(y)
        if not self.is_on_earth:
            scale = np.full(x.shape, self.unit_metres)
            return scale, scale.copy(), np.full(x.shape, np.pi / 2)
        dx = self.width / 100
        dy = self.height / 100
        corners_x = np.stack([x, x + dx, x])
        corners_y = np.stack([y, y, y + dy])
        lon, lat = transform(corners_x, corners_y, self.crs, LON_LAT)
        bearing, _, length = EARTH.inv(lon[[0, 0]], lat[[0, 0]], lon[1:], lat[1:])
        angle = np.radians(bearing[0] - bearing[1])
        return length[0] / dx, length[1] / dy, angle

    def metres_per_unit(self, x: float, y: float) -> tuple[float, float]:
        """Return the scales along x and y near a point. They are the CRS's own unit, unless that is far from true."""
        scale_x, scale_y, _ = self.ground_steps(np.array([x]), np.array([y]))
        scales = float(scale_x[0]), float(scale_y[0])
        if self.is_geographic:
            return scales
        unit = self.unit_metres
        distortion = max(abs(scale / unit - 1) for scale in scales)
        if distortion > MAX_DISTORTION:
            return scales
        return unit, unit

    def is_true_at(self, x: float, y: float) -> bool:
        """Return whether lengths on the map count as lengths on the ground near a point."""
        if self.is_geographic:
            return False
        unit = self.unit_metres
        return self.metres_per_unit(x, y) == (unit, unit)


def cell_areas(geometry: Geometry, window: Window) -> "CellAreas | None":
    """Return the relative areas of a window's cells, or None if they count as equally large."""
    if geometry.has_even_cells:
        return None
    areas = CellAreas(geometry, window)
    return None if areas.is_even else areas


class CellAreas:
    """The areas on the ground of the cells of a window, as multiples of their median.

    A cell's area is proportional to |scale_x scale_y sin(angle)|, with the terms of `Geometry.ground_steps`. That is
    computed on a coarse lattice of cells, and interpolated bilinearly.

    Attributes:
        is_even: Whether the cells count as equally large.
    """

    def __init__(self, geometry: Geometry, whole: Window) -> None:
        self._measure(geometry, whole, rows=3, columns=3)
        if not self.is_even:
            self._measure(geometry, whole, rows=65, columns=9)

    def _measure(self, geometry: Geometry, whole: Window, rows: int, columns: int) -> None:
        """Compute the areas on a lattice with so many rows and columns."""
        self._rows = np.linspace(whole.top, whole.bottom - 1, rows)
        self._columns = np.linspace(whole.left, whole.right - 1, columns)
        x, y = geometry.cell_centres(self._rows, self._columns)
        scale_x, scale_y, angle = geometry.ground_steps(*np.meshgrid(x, y))
        area = np.abs(scale_x * scale_y * np.sin(angle))

        is_finite = np.isfinite(area)
        median = np.median(area[is_finite]) if is_finite.any() else 1.0
        relative_area = np.nan_to_num(area / median, nan=1.0, posinf=1.0)
        self._lattice = np.maximum(relative_area, 1e-9)
        varies_little = is_finite.all() and np.ptp(self._lattice) <= MAX_DISTORTION
        self.is_even = bool(varies_little and not geometry.is_geographic)

    def __call__(self, window: Window) -> np.ndarray:
        """Return the relative area of each cell, in the shape of `window`."""
        rows = np.arange(window.top, window.bottom)
        columns = np.arange(window.left, window.right)
        lattice_rows = np.array([np.interp(columns, self._columns, line) for line in self._lattice])
        # Interpolating unit vectors gives the weight of each row of the lattice in each row of the window.
        unit_vectors = np.eye(len(self._rows))
        weights = np.array([np.interp(rows, self._rows, unit) for unit in unit_vectors])
        return weights.T @ lattice_rows
