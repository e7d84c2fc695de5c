"""Where a grid's cells lie, and how large they are on the ground."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pyproj
from affine import Affine

from .crs import EARTH, LON_LAT, from_wkt, transform

# A projection that stretches distances or areas by less than this counts as true, as users of UTM take it to be.
DISTORTION = 0.01


@dataclass(frozen=True)
class Window:
    """A rectangle of cells; the last row and column are left out, as in a slice."""

    top: int
    bottom: int
    left: int
    right: int

    @property
    def shape(self) -> tuple[int, int]:
        return max(0, self.bottom - self.top), max(0, self.right - self.left)

    @property
    def size(self) -> int:
        return self.shape[0] * self.shape[1]

    @property
    def slices(self) -> tuple[slice, slice]:
        return slice(self.top, self.bottom), slice(self.left, self.right)

    def __and__(self, other: "Window") -> "Window":
        return Window(
            max(self.top, other.top),
            min(self.bottom, other.bottom),
            max(self.left, other.left),
            min(self.right, other.right),
        )

    def __or__(self, other: "Window") -> "Window":
        """The smallest that holds both."""
        return Window(
            min(self.top, other.top),
            max(self.bottom, other.bottom),
            min(self.left, other.left),
            max(self.right, other.right),
        )

    def shifted(self, down: int, across: int) -> "Window":
        return Window(self.top + down, self.bottom + down, self.left + across, self.right + across)

    def within(self, outer: "Window") -> tuple[slice, slice]:
        return self.shifted(-outer.top, -outer.left).slices

    def holds(self, row: np.ndarray, column: np.ndarray) -> np.ndarray:
        return (row >= self.top) & (row < self.bottom) & (column >= self.left) & (column < self.right)

    def blocks(self, height: int, width: int) -> Iterator["Window"]:
        """Cut at multiples of the block's size, so that no chunk is read twice."""
        for top in range(self.top - self.top % height, self.bottom, height):
            for left in range(self.left - self.left % width, self.right, width):
                yield Window(top, top + height, left, left + width) & self


@dataclass(frozen=True)
class Geometry:
    """A north-up grid. `width` and `height` are a cell's, in the units of the CRS."""

    wkt: str | None
    left: float
    top: float
    width: float
    height: float
    rows: int
    columns: int

    @property
    def crs(self) -> pyproj.CRS | None:
        return from_wkt(self.wkt)

    @cached_property
    def is_geographic(self) -> bool:
        return self.crs is not None and self.crs.is_geographic

    @cached_property
    def is_on_earth(self) -> bool:
        return self.crs is not None and self.crs.geodetic_crs is not None

    @cached_property
    def has_even_cells(self) -> bool:
        """Whether all cells count as equally large. It is kept, since a projection is slow to set up in each thread."""
        return CellAreas(self, self.window).even

    @property
    def window(self) -> Window:
        return Window(0, self.rows, 0, self.columns)

    @property
    def bounds(self) -> tuple[float, float, float, float]:
        return self.left, self.top - self.rows * self.height, self.left + self.columns * self.width, self.top

    def affine(self, window: Window) -> Affine:
        return Affine(
            self.width, 0, self.left + window.left * self.width, 0, -self.height, self.top - window.top * self.height
        )

    def part(self, window: Window, split: int = 1) -> "Geometry":
        """A window of the lattice, with each cell cut into `split` by `split`."""
        corner, (rows, columns) = self.affine(window), window.shape
        return Geometry(
            self.wkt, corner.c, corner.f, self.width / split, self.height / split, rows * split, columns * split
        )

    @property
    def cell_metres(self) -> float:
        """The side of a square with the area on the ground of the middle cell."""
        west, south, east, north = self.bounds
        along_x, along_y = self.metres_per_unit((west + east) / 2, (south + north) / 2)
        return math.sqrt(along_x * self.width * along_y * self.height)

    def wrapped(self, x: np.ndarray) -> np.ndarray:
        """Longitudes on the grid's own turn of the globe."""
        if not self.is_geographic:
            return x
        start = (self.bounds[0] + self.bounds[2]) / 2 - 180
        return x - 360 * np.floor((np.where(np.isfinite(x), x, 0) - start) / 360)

    def place_of(self, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Rows and columns, with their fractions."""
        return (self.top - y) / self.height, (x - self.left) / self.width

    def points_at(self, row: np.ndarray, column: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The inverse of `place_of`. A cell's centre is at a half."""
        return self.left + column * self.width, self.top - row * self.height

    def cell_of(self, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Row and column. Far off the grid they only say which side."""
        row, column = np.floor((self.top - y) / self.height), np.floor((x - self.left) / self.width)
        row, column = np.minimum(np.fmax(row, -1), self.rows), np.minimum(np.fmax(column, -1), self.columns)
        return row.astype(np.int64), column.astype(np.int64)

    def centres(self, window: Window) -> tuple[np.ndarray, np.ndarray]:
        """x of each column and y of each row."""
        return (
            self.left + (np.arange(window.left, window.right) + 0.5) * self.width,
            self.top - (np.arange(window.top, window.bottom) + 0.5) * self.height,
        )

    def covering(self, bounds: Any) -> Window:
        """The cells that touch (west, south, east, north)."""
        row, column = self.cell_of(np.array([bounds[0], bounds[2]]), np.array([bounds[3], bounds[1]]))
        return Window(int(row[0]), int(row[1]) + 1, int(column[0]), int(column[1]) + 1) & self.window

    @property
    def unit_metres(self) -> float:
        """The length of a projected CRS's unit."""
        return 1.0 if self.crs is None or not self.crs.axis_info else self.crs.axis_info[0].unit_conversion_factor

    def ground_steps(self, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Metres on the ground per unit of x and of y at these points, and the angle between the two directions."""
        x, y = np.atleast_1d(x), np.atleast_1d(y)
        if not self.is_on_earth:
            return np.full(x.shape, self.unit_metres), np.full(x.shape, self.unit_metres), np.full(x.shape, np.pi / 2)
        dx, dy = self.width / 100, self.height / 100
        lon, lat = transform(np.stack([x, x + dx, x]), np.stack([y, y, y + dy]), self.crs, LON_LAT)
        bearing, _, length = EARTH.inv(lon[[0, 0]], lat[[0, 0]], lon[1:], lat[1:])
        return length[0] / dx, length[1] / dy, np.radians(bearing[0] - bearing[1])

    def metres_per_unit(self, x: float, y: float) -> tuple[float, float]:
        """Along x and y near a point: the CRS's own unit, unless that is far from true there."""
        along_x, along_y, _ = self.ground_steps(np.array([x]), np.array([y]))
        steps = float(along_x[0]), float(along_y[0])
        if self.is_geographic or max(abs(step / self.unit_metres - 1) for step in steps) > DISTORTION:
            return steps
        return self.unit_metres, self.unit_metres


def cell_areas(geometry: Geometry, window: Window) -> "CellAreas | None":
    """None where the window's cells count as equally large."""
    areas = None if geometry.has_even_cells else CellAreas(geometry, window)
    return None if areas is None or areas.even else areas


class CellAreas:
    """The areas of cells, as multiples of a typical cell of one window. Interpolated from a coarse lattice."""

    def __init__(self, geometry: Geometry, whole: Window) -> None:
        for rows, columns in [(3, 3), (65, 9)]:  # The finer lattice is needed only if the coarse one is uneven.
            self._rows = np.linspace(whole.top, whole.bottom - 1, rows)
            self._columns = np.linspace(whole.left, whole.right - 1, columns)
            x, y = (
                geometry.left + (self._columns + 0.5) * geometry.width,
                geometry.top - (self._rows + 0.5) * geometry.height,
            )
            along_x, along_y, angle = geometry.ground_steps(*np.meshgrid(x, y))
            area = np.abs(along_x * along_y * np.sin(angle))
            typical = np.median(area[np.isfinite(area)]) if np.isfinite(area).any() else 1.0
            self._lattice = np.maximum(np.nan_to_num(area / typical, nan=1.0, posinf=1.0), 1e-9)
            self.even = not geometry.is_geographic and np.isfinite(area).all() and np.ptp(self._lattice) <= DISTORTION
            if self.even:
                break

    def __call__(self, window: Window) -> np.ndarray:
        rows, columns = np.arange(window.top, window.bottom), np.arange(window.left, window.right)
        along_x = np.array([np.interp(columns, self._columns, line) for line in self._lattice])
        return np.array([np.interp(rows, self._rows, unit) for unit in np.eye(len(self._rows))]).T @ along_x


def spanning(wkt: str | None, side: float, bounds: Sequence[float]) -> Geometry:
    """Square cells from the top left corner of `bounds`."""
    west, south, east, north = map(float, bounds)
    rows, columns = (max(1, math.ceil(length / side - 1e-6)) for length in (north - south, east - west))
    return Geometry(wkt, west, north, side, side, rows, columns)
