"""Where a layer's native cells lie: on the map, under some points, and against the cells of a grid."""

import math
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyproj
from affine import Affine

from dmove.geography.crs import transform, wkt_of
from dmove.geography.geometry import Geometry, Window

from .layers import Layer

LATTICE_POINTS = 41  # Along each side of a layer, to find its extent in another CRS.
MAX_SAMPLED_SIDE = 512  # Cells along each side of a window that is read for the points in it.


class NativePosition(NamedTuple):
    """Where some points lie among a layer's native cells. All are NaN for a point that its CRS does not have."""

    row: np.ndarray  # With its fraction.
    column: np.ndarray
    turns: np.ndarray  # The multiple of 360 degrees that was taken from the longitude to reach the layer.


def apply_affine(affine: Affine, x: Any, y: Any) -> tuple[np.ndarray, np.ndarray]:
    """Return (a x + b y + c, d x + e y + f) for arrays x and y."""
    new_x = affine.a * x + affine.b * y + affine.c
    new_y = affine.d * x + affine.e * y + affine.f
    return new_x, new_y


def _lattice_over(layer: Layer) -> tuple[np.ndarray, np.ndarray]:
    """Return the x and y of a lattice of points over the layer, edges included."""
    rows, columns = layer.window.shape
    column, row = np.meshgrid(
        np.linspace(0, columns, LATTICE_POINTS),
        np.linspace(0, rows, LATTICE_POINTS),
    )
    return apply_affine(layer.transform, column, row)


def native_geometry(layer: Layer) -> Geometry:
    """Return the layer's cells, north up. Those of a rotated layer are replaced by squares of the same area."""
    affine = layer.transform
    is_rotated = affine.b or affine.d
    if is_rotated:
        x, y = _lattice_over(layer)
        side = float(f"{math.sqrt(abs(affine.determinant)):.3g}")
        return Geometry.spanning(layer.crs, side, (x.min(), y.min(), x.max(), y.max()))
    rows, columns = layer.window.shape
    return Geometry(
        wkt=wkt_of(layer.crs),
        left=min(affine.c, affine.c + affine.a * columns),
        top=max(affine.f, affine.f + affine.e * rows),
        width=abs(affine.a),
        height=abs(affine.e),
        rows=rows,
        columns=columns,
    )


def native_centres(layer: Layer, row: np.ndarray, column: np.ndarray, grid: Geometry) -> tuple[np.ndarray, np.ndarray]:
    """Return the x and y, in the grid's CRS, of the centres of some of the layer's cells."""
    x, y = apply_affine(layer.transform, column + 0.5, row + 0.5)
    return transform(x, y, layer.crs, grid.crs)


def native_position(layer: Layer, grid: Geometry, row: np.ndarray, column: np.ndarray) -> NativePosition:
    """Return where rows and columns of the grid, with their fractions, lie among the layer's cells."""
    x, y = apply_affine(grid.affine(grid.window), column, row)
    x, y = transform(x, y, grid.crs, layer.crs)
    is_finite = np.isfinite(x) & np.isfinite(y)
    x = np.where(is_finite, x, np.nan)
    y = np.where(is_finite, y, np.nan)
    turns = np.zeros_like(x)
    if layer.crs is not None and layer.crs.is_geographic:
        middle = layer.transform.c + layer.transform.a * layer.window.right / 2
        turns = np.round((x - middle) / 360)
    native_column, native_row = apply_affine(~layer.transform, x - 360 * turns, y)
    return NativePosition(native_row, native_column, turns)


def native_cells_at(
    layer: Layer, x: np.ndarray, y: np.ndarray, crs: pyproj.CRS | None
) -> tuple[np.ndarray, np.ndarray]:
    """Return the layer's whole row and column at points in `crs`. They may be off the layer."""
    # On a grid of unit cells from the origin, a point's row is -y and its column is x.
    position = native_position(layer, Geometry.unit_cell(crs), -y, x)
    return _whole_index(position.row), _whole_index(position.column)


def _whole_index(fractional: np.ndarray) -> np.ndarray:
    bounded = np.nan_to_num(fractional, nan=-1).clip(-1, 2**62)
    return np.floor(bounded).astype(np.int64)


def native_values_at(layer: Layer, x: np.ndarray, y: np.ndarray, crs: pyproj.CRS | None) -> np.ndarray:
    """Return the layer's values at points in `crs`, or NaN. Only blocks that hold a point are read."""
    row, column = native_cells_at(layer, x, y, crs)
    values = np.full(len(x), np.nan)
    inside = np.flatnonzero(layer.window.holds(row, column))
    block_of_point = [row[inside] // MAX_SAMPLED_SIDE, column[inside] // MAX_SAMPLED_SIDE]
    for _, group in pd.Series(inside).groupby(block_of_point):
        points = group.to_numpy()
        window = Window.enclosing(row[points], column[points])
        block_values = layer.read(window)
        values[points] = block_values[row[points] - window.top, column[points] - window.left]
    return values


def window_under(layer: Layer, grid: Geometry) -> Window | None:
    """Return the cells of the grid's lattice that the layer's extent touches, on the grid or beyond it.

    It is None if that cannot be told, as for a map of the world and a grid in one UTM zone.
    """
    native_x, native_y = _lattice_over(layer)
    x, y = transform(native_x, native_y, layer.crs, grid.crs)

    # Points that do not convert back to where they were lie beyond the area of the grid's CRS.
    back_x, back_y = transform(x, y, grid.crs, layer.crs)
    if layer.crs is not None and layer.crs.is_geographic:
        shift = np.nan_to_num(back_x - native_x, posinf=180)
        back_x = native_x + (shift + 180) % 360 - 180
    tolerance = 1e-3 * np.ptp(native_y)
    if not np.allclose([back_x, back_y], [native_x, native_y], rtol=0, atol=tolerance):
        return None

    row, column = grid.position_in_cells(grid.wrapped(x), y)
    if layer.crs == grid.crs:
        # An edge that lies on one of the grid's lines must not add a cell.
        return window_around(row, column, margin=-1e-3)
    # In another CRS, an edge can bulge between the points of the lattice.
    return window_around(row, column, margin=1 + 0.01 * max(np.ptp(row), np.ptp(column)))


def window_around(row: np.ndarray, column: np.ndarray, margin: float) -> Window:
    """Return the whole cells that cover fractional rows and columns, apart from NaN, and a margin in cells."""
    return Window(
        top=math.floor(np.nanmin(row) - margin),
        bottom=math.ceil(np.nanmax(row) + margin),
        left=math.floor(np.nanmin(column) - margin),
        right=math.ceil(np.nanmax(column) + margin),
    )
