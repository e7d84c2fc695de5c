"""A layer's values on the cells of another grid, one block at a time."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pyproj
from affine import Affine
from rasterio.enums import Resampling
from rasterio.io import MemoryFile
from rasterio.vrt import WarpedVRT

from dmove.geography.geometry import Geometry, Window

from .layers import Layer
from .native_cells import apply_affine, native_position, window_around

MAX_SOURCE_CELLS = 1 << 23  # Native cells that are read at once. A block that needs more is halved.
MAX_FEW_CELLS = 2.25  # A cell of the grid that covers more native cells than this covers many.
MAX_MISALIGNMENT = 1e-3  # In cells.
PLACEHOLDER_WKT = pyproj.CRS.from_epsg(3857).to_wkt()  # For when a CRS is unknown, since GDAL wants one.


class ResamplingMethods(NamedTuple):
    """GDAL's methods to fill a cell of the grid that covers few of a layer's cells, and one that covers many."""

    of_few: str
    of_many: str


AS_NUMBERS = ResamplingMethods("bilinear", "average")
AS_CLASSES = ResamplingMethods("nearest", "mode")
UNMIXED = ResamplingMethods("nearest", "nearest")


@dataclass(frozen=True)
class ResampledLayer:
    """A layer that is read by windows of a grid.

    Attributes:
        layer: The layer on its native cells.
        grid: The cells on which it is read.
        method: "copy" if the layer's cells are the grid's, and otherwise one of GDAL's methods of resampling.
        covered: How many of the layer's cells one of the grid's covers.
    """

    layer: Layer
    grid: Geometry
    method: str
    covered: float = 1.0

    @classmethod
    def choose(cls, layer: Layer, grid: Geometry, methods: ResamplingMethods) -> "ResampledLayer":
        """Return the layer on the grid: copied if their cells coincide, and otherwise by one of `methods`.

        At 5 by 5 cells spread over the grid, finite differences give the Jacobian J of the map from the grid's rows and
        columns to the layer's. The cells coincide if centres fall on centres and |J| is the identity. A cell of the
        grid covers |det J| of the layer's, and the median of that chooses the method.
        """
        row, column = np.meshgrid(
            np.linspace(0, grid.rows - 1, 5).round(),
            np.linspace(0, grid.columns - 1, 5).round(),
        )

        def position_at(down: float, across: float) -> np.ndarray:
            position = native_position(layer, grid, row + down, column + across)
            return np.array([position.row, position.column])

        centre = position_at(0.5, 0.5)
        per_row = position_at(1.5, 0.5) - centre
        per_column = position_at(0.5, 1.5) - centre

        identity = np.eye(2)[..., None, None]
        is_one_to_one = np.abs(np.abs([per_row, per_column]) - identity) < MAX_MISALIGNMENT
        is_on_centre = np.abs(centre % 1 - 0.5) < MAX_MISALIGNMENT
        if is_on_centre.all() and is_one_to_one.all():
            return cls(layer, grid, "copy")

        determinant = np.abs(per_row[0] * per_column[1] - per_row[1] * per_column[0])
        covered = float(np.nanmedian(determinant)) if np.isfinite(determinant).any() else 1.0
        method = methods.of_many if covered > MAX_FEW_CELLS else methods.of_few
        return cls(layer, grid, method, covered)

    def read(self, window: Window) -> np.ndarray:
        """Return the layer's values in a window of the grid, with NaN where they are missing or infinite."""
        values = self._copy(window) if self.method == "copy" else self._warp(window)
        values = np.where(np.isfinite(values), values, np.nan)
        return values.astype(self.layer.dtype, copy=False)

    def _no_data(self, window: Window) -> np.ndarray:
        return np.full(window.shape, np.nan, self.layer.dtype)

    def _copy(self, window: Window) -> np.ndarray:
        """Return the values of cells that coincide with the layer's, whose rows or columns may run the other way."""
        rows = np.arange(window.top, window.bottom) + 0.5
        columns = np.arange(window.left, window.right) + 0.5
        first_column = native_position(self.layer, self.grid, rows, np.full_like(rows, columns[0]))
        first_row = native_position(self.layer, self.grid, np.full_like(columns, rows[0]), columns)
        native_rows = np.floor(first_column.row)
        native_columns = np.floor(first_row.column)
        has_row = (native_rows >= 0) & (native_rows < self.layer.window.bottom)
        has_column = (native_columns >= 0) & (native_columns < self.layer.window.right)
        if not (has_row.any() and has_column.any()):
            return self._no_data(window)

        native_rows = native_rows[has_row].astype(int)
        native_columns = native_columns[has_column].astype(int)
        native_window = Window.enclosing(native_rows, native_columns)
        native_values = self.layer.read(native_window)
        native_rows -= native_window.top
        native_columns -= native_window.left
        is_in_order = native_rows[0] == 0 and native_columns[0] == 0
        if is_in_order and native_window.shape == window.shape:
            return native_values  # The usual case needs no indexing.
        values = self._no_data(window)
        values[np.ix_(has_row, has_column)] = native_values[np.ix_(native_rows, native_columns)]
        return values

    def _warp(self, window: Window) -> np.ndarray:
        """Return resampled values, from the native cells that lie under a lattice of points over the window."""
        lattice = np.meshgrid(
            np.linspace(window.top, window.bottom, 33),
            np.linspace(window.left, window.right, 65),
        )
        row, column, turns = native_position(self.layer, self.grid, *lattice)
        if not np.isfinite(row).any():
            return self._no_data(window)
        row_span = np.nanmax(row) - np.nanmin(row)
        column_span = np.nanmax(column) - np.nanmin(column)
        margin = 3 + 0.01 * min(row_span, column_span)
        native_window = window_around(row, column, margin) & self.layer.window
        if native_window.size == 0:
            return self._no_data(window)
        if native_window.size > MAX_SOURCE_CELLS and window.size > 1:
            return self._warp_in_halves(window)

        native_values = self.layer.read(native_window)
        values = self._no_data(window)
        # A window across the seam of a map of the globe takes values from both of its sides.
        for turn in np.unique(turns[np.isfinite(turns)]):
            warped = self._warp_with_gdal(native_values, native_window, 360 * turn, window)
            values = np.where(np.isnan(values), warped, values)
        return values

    def _warp_in_halves(self, window: Window) -> np.ndarray:
        rows, columns = window.shape
        if rows > columns:
            middle = (window.top + window.bottom) // 2
            upper = self._warp(replace(window, bottom=middle))
            lower = self._warp(replace(window, top=middle))
            return np.vstack([upper, lower])
        middle = (window.left + window.right) // 2
        left = self._warp(replace(window, right=middle))
        right = self._warp(replace(window, left=middle))
        return np.hstack([left, right])

    def _warp_with_gdal(self, values: np.ndarray, native_window: Window, shift: float, window: Window) -> np.ndarray:
        """Return the `values` of `native_window` resampled to `window`, after `shift` is added to their longitudes."""
        source_wkt = target_wkt = PLACEHOLDER_WKT
        if self.layer.crs and self.grid.wkt:
            source_wkt = self.layer.crs.to_wkt()
            target_wkt = self.grid.wkt
        affine = self.layer.transform
        left, top = apply_affine(affine, np.float64(native_window.left), np.float64(native_window.top))
        profile = {
            "driver": "GTiff",
            "count": 1,
            "dtype": self.layer.dtype,
            "nodata": np.nan,
            "crs": source_wkt,
            "transform": Affine(affine.a, affine.b, left + shift, affine.d, affine.e, top),
            "height": native_window.shape[0],
            "width": native_window.shape[1],
        }
        warp_options = {
            "crs": target_wkt,
            "transform": self.grid.affine(window),
            "height": window.shape[0],
            "width": window.shape[1],
            "resampling": Resampling[self.method],
            # By default GDAL lets positions be off by an eighth of a cell, and sizes its kernel by the block.
            "tolerance": MAX_MISALIGNMENT,
            "XSCALE": 1,
            "YSCALE": 1,
        }
        with MemoryFile() as memory:
            with memory.open(**profile) as source:
                source.write(values, 1)
            with memory.open() as source, WarpedVRT(source, **warp_options) as warped:
                return warped.read(1)
