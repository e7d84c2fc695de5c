"""A layer's values on the cells of another grid, one block at a time."""

import math
from dataclasses import dataclass

import numpy as np
import pyproj
from affine import Affine
from rasterio.enums import Resampling
from rasterio.io import MemoryFile
from rasterio.vrt import WarpedVRT

from dmove.geography.crs import transform
from dmove.geography.geometry import Geometry, Window

from .layers import Layer

MOST_SOURCE_CELLS = 1 << 23
# Stands in where neither grid has a CRS, since GDAL wants one.
PLANE = pyproj.CRS.from_epsg(3857).to_wkt()


def _apply(affine: Affine, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return affine.a * x + affine.b * y + affine.c, affine.d * x + affine.e * y + affine.f


def layer_outline(layer: Layer) -> tuple[np.ndarray, np.ndarray]:
    """A lattice of points over the layer, edges included."""
    rows, columns = layer.window.shape
    return _apply(layer.transform, *np.meshgrid(np.linspace(0, columns, 41), np.linspace(0, rows, 41)))


def cell_centres(layer: Layer, row: np.ndarray, column: np.ndarray, grid: Geometry) -> tuple[np.ndarray, np.ndarray]:
    """In the grid's CRS."""
    return transform(*_apply(layer.transform, column + 0.5, row + 0.5), layer.crs, grid.crs)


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


@dataclass(frozen=True)
class Aligner:
    """`method` is "copy" for a layer whose cells are the grid's own, else one of GDAL's."""

    layer: Layer
    grid: Geometry
    method: str

    @classmethod
    def choose(cls, layer: Layer, grid: Geometry, is_classes: bool) -> "Aligner":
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
        finer = np.isfinite(covered).any() and np.nanmedian(covered) > 2.25
        return cls(layer, grid, ("mode" if finer else "nearest") if is_classes else "average" if finer else "bilinear")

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
