"""Layers that are computed from others: measures of terrain, means over a circle, and what steps read on their way."""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dmove.common.errors import InputError
from dmove.formulas import expressions
from dmove.formulas.columns import Coding
from dmove.formulas.derivations import Derivation
from dmove.formulas.expressions import ALONG, FOCAL, Scope
from dmove.geography.geometry import MAX_DISTORTION, Geometry, Window
from dmove.landscape.layout import CHUNK

from .layers import Layer, ReadWindow, cached_by_tile, computed_layer
from .native_cells import native_geometry
from .resampling import ResampledLayer, ResamplingMethods

MAX_CACHED_TILES = 64
MAX_RADIUS_CELLS = 2000


class CellShape(NamedTuple):
    """The shape on the ground of the cells in each row of a tile. Each array has shape (rows, 1)."""

    width: np.ndarray  # In metres.
    height: np.ndarray  # In metres.
    cosine: np.ndarray  # Of the angle between the map's x and y, which is 0 unless the projection shears the cells.

    @property
    def sine(self) -> np.ndarray:
        """The sine of the angle between the map's x and y."""
        return np.sqrt(1 - self.cosine**2)


def derived_layer(
    name: str, derivation: Derivation, inputs: Sequence[Layer], methods: Mapping[str, ResamplingMethods], grid: Geometry
) -> Layer:
    """Return the layer for a call in a formula, such as slope(elev), from the layers that its argument reads.

    Neighbourhoods are taken on the cells of the finest input. They are computed by tiles at fixed places, so that a
    value does not depend on the window in which it is read. `methods` says how to resample each input.
    """
    if derivation.function == ALONG:
        cells = grid
    else:
        cells = min(map(native_geometry, inputs), key=lambda geometry: geometry.cell_metres)
    resampled = [ResampledLayer.choose(layer, cells, methods[layer.name]) for layer in inputs]
    read_argument = _argument_reader(name, derivation, resampled)
    like = replace(inputs[0], name=name)
    if derivation.function == ALONG:
        return computed_layer(like, cells, read_argument)

    def compute_tile(tile: Window) -> np.ndarray:
        shape = _cell_shape(cells, tile)
        if derivation.function == FOCAL:
            circle = _circle(name, derivation.radius, shape)
            padded = _read_padded(read_argument, cells, tile.widened(circle.rows, circle.columns))
            values = _focal_mean(padded, circle)
        else:
            padded = _read_padded(read_argument, cells, tile.widened(1, 1))
            values = _terrain(derivation.function, padded, shape)
        return values.astype(np.float32)

    read = cached_by_tile(compute_tile, cells.window, (CHUNK, CHUNK), MAX_CACHED_TILES)
    return computed_layer(like, cells, read)


def _argument_reader(name: str, derivation: Derivation, inputs: Sequence[ResampledLayer]) -> ReadWindow:
    """Return the function that evaluates the call's argument in a window, with NaN wherever an input has no data."""
    layers = {resampled.layer.name: resampled.layer for resampled in inputs}
    # A comparison with a name, as in cover == 'Forest', needs the values that have that name.
    states = {}
    for key, variable, value in expressions.equalities(derivation.argument, ()):
        if isinstance(value, str):
            coding = Coding(names=layers[variable].class_names())
            states[key] = {"values": coding.values_named(value, variable)}

    def read(window: Window) -> np.ndarray:
        variables = {resampled.layer.name: resampled.read(window) for resampled in inputs}
        is_missing = [np.isnan(values) for values in variables.values()]
        has_data = ~np.any(is_missing, axis=0)
        try:
            result = expressions.evaluate(derivation.argument, Scope(variables), states)
            values = np.asarray(result, dtype=float)
        except (TypeError, ValueError) as error:
            raise InputError(
                f"The term {name} mixes text and numbers. Check its arithmetic.",
                code="text-in-arithmetic",
            ) from error
        if not np.isfinite(values[has_data]).all():
            raise InputError(
                f"The argument of {name} is infinite or undefined in some cells. Keep it in range, as in log(road + 1) "
                "for a layer with zeros.",
                code="term-not-finite",
            )
        return np.where(has_data, values, np.nan)

    return read


def _read_padded(read: ReadWindow, cells: Geometry, window: Window) -> np.ndarray:
    """Return a window that may reach beyond the cells, with NaN there. A map of the globe joins up at its sides."""
    is_globe = cells.is_geographic and abs(cells.columns * cells.width - 360) < cells.width / 2
    shifts = (0, -cells.columns, cells.columns) if is_globe else (0,)
    values = np.full(window.shape, np.nan)
    for shift in shifts:
        shifted = window.shifted(0, shift)
        part = shifted & cells.window
        if part.size:
            values[part.within(shifted)] = read(part)
    return values


def _cell_shape(cells: Geometry, tile: Window) -> CellShape:
    """Return the shape of the cells in a tile's middle column. Where the map is nearly true, it is taken as it is."""
    x, y = cells.centres(tile)
    middle_x = np.full_like(y, x[len(x) // 2])
    scale_x, scale_y, angle = cells.ground_steps(middle_x, y)
    if cells.is_geographic:
        cosine = np.zeros_like(angle)
    else:
        unit = cells.unit_metres
        cosine = np.cos(angle)
        distortions = np.abs([scale_x / unit - 1, scale_y / unit - 1, cosine / 2])
        is_distorted = (distortions > MAX_DISTORTION).any(axis=0)
        scale_x = np.where(is_distorted, scale_x, unit)
        scale_y = np.where(is_distorted, scale_y, unit)
        cosine = np.where(is_distorted, cosine, 0)
    width = scale_x * cells.width
    height = scale_y * cells.height
    return CellShape(width[:, None], height[:, None], cosine[:, None])


def _terrain(function: str, z: np.ndarray, shape: CellShape) -> np.ndarray:
    """Return a measure of terrain from elevations `z` in metres, which have a margin of one cell on each side.

    Let a to i be the elevations around a cell e, whose width is W and whose height is H:

        a b c
        d e f
        g h i

    The gradient is that of Horn (1981), corrected for a map whose x and y meet at an angle other than 90 degrees:

        north = ((a - g) + 2 (b - h) + (c - i)) / 8H
        along_x = ((c - a) + 2 (f - d) + (i - g)) / 8W
        east = (along_x - north cos(angle)) / sin(angle)
        rise = sqrt(east^2 + north^2).

    The measures are

        slope = arctan(rise), in degrees
        northness = -north / rise, the cosine of the direction in which the slope faces, or 0 on flat ground
        eastness = -east / rise, its sine
        tri = the mean of |z - e| over the eight neighbours, the terrain ruggedness index.

    Where any of the nine elevations is missing, so is the result.
    """
    rows = z.shape[0] - 2
    columns = z.shape[1] - 2
    # The axes are (row of the neighbour, its column, row of the cell, its column).
    neighbours = np.empty((3, 3, rows, columns))
    for i, j in itertools.product(range(3), repeat=2):
        neighbours[i, j] = z[i : i + rows, j : j + columns] - z[1:-1, 1:-1]
    if function == "tri":
        return np.abs(neighbours).sum(axis=(0, 1)) / 8

    upwards = neighbours[0] - neighbours[2]
    rightwards = neighbours[:, 2] - neighbours[:, 0]
    north = (upwards[0] + 2 * upwards[1] + upwards[2]) / (8 * shape.height)
    along_x = (rightwards[0] + 2 * rightwards[1] + rightwards[2]) / (8 * shape.width)
    east = (along_x - shape.cosine * north) / shape.sine
    rise = np.hypot(east, north)
    if function == "slope":
        return np.degrees(np.arctan(rise))
    component = north if function == "northness" else east
    # Adding zero turns -0.0 into 0.0.
    return -component / np.where(rise == 0, 1, rise) + 0.0


class _Circle(NamedTuple):
    """The cells whose centres lie within a radius of a cell's centre: one run of cells in each row.

    `start` and `stop` have shape (rows of the tile, 2 rows + 1), since cells may differ from row to row of a tile. They
    delimit each run as in a slice, and count from `columns` cells to the left of the middle one.
    """

    rows: int  # How many rows it reaches above and below the cell.
    columns: int  # How many columns it reaches to either side.
    start: np.ndarray
    stop: np.ndarray


def _circle(name: str, radius: float, shape: CellShape) -> _Circle:
    """Return the circle of a radius r in metres.

    For cells of width W and height H, the cell that is k rows down and j columns across lies within it if

        (j W - k H cos(angle))^2 + (k H sin(angle))^2 <= r^2,

    that is, if j is within sqrt(r^2 - (k H sin(angle))^2) / W of k H cos(angle) / W.
    """
    width, height, cosine = shape
    sine = shape.sine
    reach = radius * (1 + 1e-9)  # A centre at exactly the radius is within it.
    if not reach / height.min() <= MAX_RADIUS_CELLS:
        raise InputError(
            f"The radius of {name} is over {MAX_RADIUS_CELLS:,} cells. Give a smaller one, or a coarser raster.",
            code="radius-too-large",
        )
    if reach < min(width.min(), height.min()):
        raise InputError(
            f"The radius of {name} reaches no other cell, since cells are {height.min():,.0f} m across. Give a larger "
            "one, in metres.",
            code="radius-too-small",
        )
    rows = math.floor(reach / (height * sine).min())
    columns = math.floor(reach / (width * sine).min())
    columns = min(columns, 4 * MAX_RADIUS_CELLS)  # Cells vanish at a pole.

    k = np.arange(-rows, rows + 1)
    squared_half_chord = reach**2 - (k * height * sine) ** 2
    half_run = np.sqrt(np.maximum(squared_half_chord, 0)) / width
    middle = k * height * cosine / width
    first = np.ceil(middle - half_run).clip(-columns, columns + 1).astype(int)
    last = np.floor(middle + half_run).clip(-columns - 1, columns).astype(int)
    start = columns + first
    stop = np.where(squared_half_chord < 0, start, columns + last + 1)
    return _Circle(rows, columns, start, stop)


def _focal_mean(padded: np.ndarray, circle: _Circle) -> np.ndarray:
    """Return the mean of the cells with data in the circle around each cell of a tile, or NaN if it has none itself.

    `padded` holds the tile, and a margin as wide as the circle reaches. With C the cumulative sums along each row,

        sum over the circle = sum over its rows of (C[stop] - C[start]),

    and likewise for the count of cells with data. That takes time in proportion to the radius, not to the area, and
    unlike a Fourier transform it keeps zero exact.
    """
    padded_rows, padded_columns = padded.shape
    tile = padded[circle.rows : padded_rows - circle.rows, circle.columns : padded_columns - circle.columns]
    rows, columns = tile.shape
    # Along the first axis of these two arrays are the sum and the count.
    cumulative = np.zeros((2, padded_rows, padded_columns + 1))
    np.cumsum([np.nan_to_num(padded), ~np.isnan(padded)], axis=2, out=cumulative[:, :, 1:])
    totals = np.zeros((2, rows, columns))

    for offset in range(2 * circle.rows + 1):
        runs = np.column_stack([circle.start[:, offset], circle.stop[:, offset]])
        # Rows of the tile whose runs are alike are done together.
        changes = 1 + np.flatnonzero(np.diff(runs, axis=0).any(axis=1))
        for top, bottom in itertools.pairwise([0, *changes, rows]):
            start, stop = runs[top]
            lines = cumulative[:, offset + top : offset + bottom]
            totals[:, top:bottom] += lines[..., stop : stop + columns] - lines[..., start : start + columns]

    total, count = totals
    return np.where(np.isnan(tile), np.nan, total / np.maximum(count, 1))
