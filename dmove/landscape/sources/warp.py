"""A layer's values on the cells of another grid, one block at a time."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyproj
from affine import Affine
from rasterio.enums import Resampling
from rasterio.io import MemoryFile
from rasterio.vrt import WarpedVRT

from dmove.geography.crs import transform, wkt_of
from dmove.geography.geometry import Geometry, Window, spanning

from .layers import Layer

MOST_SOURCE_CELLS = 1 << 23
SAMPLED_BLOCK = 512
# Stands in where neither grid has a CRS, since GDAL wants one.
PLANE = pyproj.CRS.from_epsg(3857).to_wkt()


class Methods(NamedTuple):
    """GDAL's ways to fill a cell of the grid that covers few of a layer's cells, and one that covers many."""

    of_few: str
    of_many: str


MANY_CELLS = 2.25
AS_NUMBERS, AS_CLASSES, UNMIXED = (
    Methods("bilinear", "average"),
    Methods("nearest", "mode"),
    Methods("nearest", "nearest"),
)


def _apply(affine: Affine, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return affine.a * x + affine.b * y + affine.c, affine.d * x + affine.e * y + affine.f


def layer_outline(layer: Layer) -> tuple[np.ndarray, np.ndarray]:
    """A lattice of points over the layer, edges included."""
    rows, columns = layer.window.shape
    return _apply(layer.transform, *np.meshgrid(np.linspace(0, columns, 41), np.linspace(0, rows, 41)))


def cell_centres(layer: Layer, row: np.ndarray, column: np.ndarray, grid: Geometry) -> tuple[np.ndarray, np.ndarray]:
    """In the grid's CRS."""
    return transform(*_apply(layer.transform, column + 0.5, row + 0.5), layer.crs, grid.crs)


def cells_at(layer: Layer, x: np.ndarray, y: np.ndarray, crs: pyproj.CRS | None) -> tuple[np.ndarray, np.ndarray]:
    """The layer's own row and column at points in `crs`. They may be off it."""
    row, column, _ = _source_cells(layer, Geometry(wkt_of(crs), 0, 0, 1, 1, 1, 1), -y, x)
    row, column = (np.floor(np.nan_to_num(each, nan=-1).clip(-1, 2**62)).astype(np.int64) for each in (row, column))
    return row, column


def values_at(layer: Layer, x: np.ndarray, y: np.ndarray, crs: pyproj.CRS | None) -> np.ndarray:
    """The layer's own values at points in `crs`, or NaN. Only blocks that hold a point are read."""
    row, column = cells_at(layer, x, y, crs)
    values, inside = np.full(len(x), np.nan), np.flatnonzero(layer.window.holds(row, column))
    blocks = pd.Series(inside).groupby([row[inside] // SAMPLED_BLOCK, column[inside] // SAMPLED_BLOCK])
    for own in (each.to_numpy() for _, each in blocks):
        part = Window(row[own].min(), row[own].max() + 1, column[own].min(), column[own].max() + 1)
        values[own] = layer.read(part)[row[own] - part.top, column[own] - part.left]
    return values


def _source_cells(layer: Layer, grid: Geometry, row: np.ndarray, column: np.ndarray) -> tuple[np.ndarray, ...]:
    """Convert rows and columns of the grid to those of the layer, or to NaN. The third array is the multiple of 360
    degrees by which each longitude was shifted to reach the layer.
    """
    x, y = transform(*_apply(grid.affine(grid.window), column, row), grid.crs, layer.crs)
    known = np.isfinite(x) & np.isfinite(y)
    x, y = np.where(known, x, np.nan), np.where(known, y, np.nan)
    turns = np.zeros_like(x)
    if layer.crs is not None and layer.crs.is_geographic:
        middle = layer.transform.c + layer.transform.a * layer.window.right / 2
        turns = np.round((x - middle) / 360)
    source_column, source_row = _apply(~layer.transform, x - 360 * turns, y)
    return source_row, source_column, turns


def own_geometry(layer: Layer) -> Geometry:
    """The layer's own cells, north up. Those of a rotated layer are replaced by squares of the same area."""
    affine, (rows, columns) = layer.transform, layer.window.shape
    if affine.b or affine.d:
        x, y = layer_outline(layer)
        side = float(f"{math.sqrt(abs(affine.determinant)):.3g}")
        return spanning(wkt_of(layer.crs), side, (x.min(), y.min(), x.max(), y.max()))
    left, top = min(affine.c, affine.c + affine.a * columns), max(affine.f, affine.f + affine.e * rows)
    return Geometry(wkt_of(layer.crs), left, top, abs(affine.a), abs(affine.e), rows, columns)


def cells_under(layer: Layer, grid: Geometry) -> Window | None:
    """The cells of the grid's lattice that the layer's extent touches, on the grid or beyond it.

    None if that cannot be told, as for a map of the world and a grid in one UTM zone.
    """
    outline = layer_outline(layer)
    x, y = transform(*outline, layer.crs, grid.crs)
    back = np.array(transform(x, y, grid.crs, layer.crs))
    if layer.crs is not None and layer.crs.is_geographic:
        back[0] = outline[0] + (np.nan_to_num(back[0] - outline[0], posinf=180) + 180) % 360 - 180
    if not np.allclose(back, outline, rtol=0, atol=1e-3 * np.ptp(outline[1])):
        return None
    row, column = (grid.top - y) / grid.height, (grid.wrapped(x) - grid.left) / grid.width
    # In another CRS, an edge can bulge between the points of the outline.
    margin = -1e-3 if layer.crs == grid.crs else 1 + 0.01 * max(np.ptp(row), np.ptp(column))
    return Window(
        math.floor(row.min() - margin),
        math.ceil(row.max() + margin),
        math.floor(column.min() - margin),
        math.ceil(column.max() + margin),
    )


@dataclass(frozen=True)
class Aligner:
    """`method` is "copy" for a layer whose cells are the grid's own, else one of GDAL's."""

    layer: Layer
    grid: Geometry
    method: str
    covered: float = 1.0  # How many of the layer's cells one of the grid's covers.

    @classmethod
    def choose(cls, layer: Layer, grid: Geometry, methods: Methods) -> "Aligner":
        row, column = np.meshgrid(np.linspace(0, grid.rows - 1, 5).round(), np.linspace(0, grid.columns - 1, 5).round())
        corner, below, beside = (
            np.array(_source_cells(layer, grid, row + down, column + across)[:2])
            for down, across in [(0.5, 0.5), (1.5, 0.5), (0.5, 1.5)]
        )
        down, across = below - corner, beside - corner
        one_to_one = np.abs(np.abs([down, across]) - np.eye(2)[..., None, None]) < 1e-3
        on_centres = np.abs(corner % 1 - 0.5) < 1e-3
        if on_centres.all() and one_to_one.all():
            return cls(layer, grid, "copy")
        covered = np.abs(down[0] * across[1] - down[1] * across[0])
        usual = float(np.nanmedian(covered)) if np.isfinite(covered).any() else 1.0
        return cls(layer, grid, methods.of_many if usual > MANY_CELLS else methods.of_few, usual)

    def read(self, window: Window) -> np.ndarray:
        values = self._copied(window) if self.method == "copy" else self._warped(window)
        return np.where(np.isfinite(values), values, np.nan).astype(self.layer.dtype, copy=False)

    def _copied(self, window: Window) -> np.ndarray:
        rows, columns = np.arange(window.top, window.bottom) + 0.5, np.arange(window.left, window.right) + 0.5
        source_rows = np.floor(_source_cells(self.layer, self.grid, rows, np.full_like(rows, columns[0]))[0])
        source_columns = np.floor(_source_cells(self.layer, self.grid, np.full_like(columns, rows[0]), columns)[1])
        has_row = (source_rows >= 0) & (source_rows < self.layer.window.bottom)
        has_column = (source_columns >= 0) & (source_columns < self.layer.window.right)
        values = np.full(window.shape, np.nan, self.layer.dtype)
        if has_row.any() and has_column.any():
            source_rows, source_columns = source_rows[has_row].astype(int), source_columns[has_column].astype(int)
            part = Window(source_rows.min(), source_rows.max() + 1, source_columns.min(), source_columns.max() + 1)
            source = self.layer.read(part)
            if part.shape == window.shape and source_rows[0] == part.top and source_columns[0] == part.left:
                return source
            values[np.ix_(has_row, has_column)] = source[np.ix_(source_rows - part.top, source_columns - part.left)]
        return values

    def _warped(self, window: Window) -> np.ndarray:
        lattice = np.meshgrid(np.linspace(window.top, window.bottom, 33), np.linspace(window.left, window.right, 65))
        row, column, turns = _source_cells(self.layer, self.grid, *lattice)
        part = Window(0, 0, 0, 0)
        if np.isfinite(row).any():
            margin = 3 + 0.01 * min(np.nanmax(row) - np.nanmin(row), np.nanmax(column) - np.nanmin(column))
            low, high = (lambda v: math.floor(np.nanmin(v) - margin)), (lambda v: math.ceil(np.nanmax(v) + margin))
            part = Window(low(row), high(row), low(column), high(column)) & self.layer.window
        if part.size == 0:
            return np.full(window.shape, np.nan, self.layer.dtype)
        if part.size > MOST_SOURCE_CELLS and window.size > 1:
            return self._warped_in_halves(window)
        source, values = self.layer.read(part), np.full(window.shape, np.nan, self.layer.dtype)
        for turn in np.unique(turns[np.isfinite(turns)]):
            values = np.where(np.isnan(values), self._by_gdal(source, part, 360 * turn, window), values)
        return values

    def _by_gdal(self, values: np.ndarray, part: Window, shift: float, window: Window) -> np.ndarray:
        """`shift` moves the source's longitudes to where the grid's points land."""
        source_wkt = self.layer.crs.to_wkt() if self.layer.crs and self.grid.wkt else PLANE
        whole = self.layer.transform
        left, top = _apply(whole, np.float64(part.left), np.float64(part.top))  # type: ignore[arg-type]
        profile = {"driver": "GTiff", "count": 1, "dtype": self.layer.dtype, "nodata": np.nan, "crs": source_wkt}
        profile |= {"transform": Affine(whole.a, whole.b, left + shift, whole.d, whole.e, top)}
        with MemoryFile() as memory:
            with memory.open(height=part.shape[0], width=part.shape[1], **profile) as source:
                source.write(values, 1)
            with (
                memory.open() as source,
                WarpedVRT(
                    source,
                    crs=PLANE if source_wkt is PLANE else self.grid.wkt,
                    transform=self.grid.affine(window),
                    height=window.shape[0],
                    width=window.shape[1],
                    resampling=Resampling[self.method],
                    # By default GDAL lets positions be off by an eighth of a cell, and sizes its kernel by the block.
                    tolerance=0.001,
                    XSCALE=1,
                    YSCALE=1,
                ) as warped,
            ):
                return warped.read(1)

    def _warped_in_halves(self, window: Window) -> np.ndarray:
        top, bottom, left, right = window.top, window.bottom, window.left, window.right
        if bottom - top > right - left:
            middle = (top + bottom) // 2
            return np.vstack([self._warped(Window(*rows, left, right)) for rows in [(top, middle), (middle, bottom)]])
        middle = (left + right) // 2
        return np.hstack([self._warped(Window(top, bottom, *columns)) for columns in [(left, middle), (middle, right)]])
