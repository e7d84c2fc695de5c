"""Layers that are computed from others: terrain, means over a circle, and what steps read."""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from dmove.common.errors import InputError
from dmove.formulas import expressions
from dmove.formulas.columns import Coding
from dmove.formulas.derivations import Derivation
from dmove.formulas.expressions import ALONG, FOCAL, Scope
from dmove.geography.geometry import DISTORTION, Geometry, Window
from dmove.landscape.layout import CHUNK

from .layers import Layer, Read, by_tiles, on_cells
from .warp import Aligner, Methods, own_geometry

KEPT_TILES = 64
MOST_RADIUS_CELLS = 2000


def derive(
    name: str, made: Derivation, inputs: Sequence[Layer], methods: Mapping[str, Methods], grid: Geometry
) -> Layer:
    """Neighbourhoods are taken on the cells of the finest input, and tile by tile, so no window changes a value."""
    cells = grid if made.function == ALONG else min(map(own_geometry, inputs), key=lambda each: each.cell_metres)
    values = _expression(name, made, [Aligner.choose(each, cells, methods[each.name]) for each in inputs])
    like = replace(inputs[0], name=name)
    if made.function == ALONG:
        return on_cells(like, cells, values)

    def padded(tile: Window, rows: int, columns: int) -> np.ndarray:
        outer = Window(tile.top - rows, tile.bottom + rows, tile.left - columns, tile.right + columns)
        found = np.full(outer.shape, np.nan)
        for place, part in _inside(outer, cells):
            found[place.within(outer)] = values(part)
        return found

    def compute(tile: Window) -> np.ndarray:
        sides = _cell_sides(cells, tile)
        if made.function == FOCAL:
            return _focal_mean(name, lambda *margin: padded(tile, *margin), made.radius, *sides).astype(np.float32)
        return _terrain(made.function, padded(tile, 1, 1), *sides).astype(np.float32)

    return on_cells(like, cells, by_tiles(compute, cells.window, (CHUNK, CHUNK), KEPT_TILES))


def _inside(outer: Window, cells: Geometry) -> list[tuple[Window, Window]]:
    """The parts of a window that have cells, and those cells. A map of the whole globe joins up at its sides."""
    is_globe = cells.is_geographic and abs(cells.columns * cells.width - 360) < cells.width / 2
    found = []
    for shift in (0, -cells.columns, cells.columns) if is_globe else (0,):
        if (part := outer.shifted(0, shift) & cells.window).size:
            found.append((part.shifted(0, -shift), part))
    return found


def _expression(name: str, made: Derivation, inputs: Sequence[Aligner]) -> Read:
    """The argument's values, with NaN wherever one of its layers has no data."""
    layers = {each.layer.name: each.layer for each in inputs}
    states = {
        key: {"values": Coding(names=layers[variable].class_names()).values_named(value, variable)}
        for key, variable, value in expressions.equalities(made.argument, ())
        if isinstance(value, str)
    }

    def read(window: Window) -> np.ndarray:
        given = {each.layer.name: each.read(window) for each in inputs}
        usable = ~np.any([np.isnan(each) for each in given.values()], axis=0)
        try:
            values = np.asarray(expressions.evaluate(made.argument, Scope(given), states), dtype=float)
        except (TypeError, ValueError) as error:
            raise InputError(f"The term {name} mixes text and numbers. Check its arithmetic.") from error
        if not np.isfinite(values[usable]).all():
            raise InputError(
                f"The argument of {name} is infinite or undefined in some cells. Keep it in range, as in log(road + 1) "
                "for a layer with zeros."
            )
        return np.where(usable, values, np.nan)

    return read


def _cell_sides(cells: Geometry, tile: Window) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each row of a tile, as columns: a cell's width and height in metres, and the cosine of their angle."""
    x, y = cells.centres(tile)
    along_x, along_y, angle = cells.ground_steps(np.full_like(y, x[len(x) // 2]), y)
    unit, cosine = cells.unit_metres, np.cos(angle)
    errors = np.abs([along_x / unit - 1, along_y / unit - 1, cosine / 2])
    is_true = ~(errors > DISTORTION).any(axis=0) & (not cells.is_geographic)
    sides = np.where(is_true, unit, along_x) * cells.width, np.where(is_true, unit, along_y) * cells.height
    return sides[0][:, None], sides[1][:, None], np.where(is_true | cells.is_geographic, 0, cosine)[:, None]


def _terrain(function: str, z: np.ndarray, width: np.ndarray, height: np.ndarray, cosine: np.ndarray) -> np.ndarray:
    """Horn (1981). `z` has a margin of one cell; where any of the nine is missing, so is the result."""
    rows, columns = z.shape[0] - 2, z.shape[1] - 2
    around = np.array([[z[i : i + rows, j : j + columns] for j in range(3)] for i in range(3)]) - z[1:-1, 1:-1]
    if function == "tri":
        return np.abs(around).sum(axis=(0, 1)) / 8
    right, up = around[:, 2] - around[:, 0], around[0] - around[2]
    north = (up[0] + 2 * up[1] + up[2]) / (8 * height)
    east = ((right[0] + 2 * right[1] + right[2]) / (8 * width) - cosine * north) / np.sqrt(1 - cosine**2)
    rise = np.hypot(east, north)
    if function == "slope":
        return np.degrees(np.arctan(rise))
    return -(north if function == "northness" else east) / np.where(rise == 0, 1, rise) + 0.0


def _focal_mean(
    name: str,
    padded: Callable[[int, int], np.ndarray],
    radius: float,
    width: np.ndarray,
    height: np.ndarray,
    cosine: np.ndarray,
) -> np.ndarray:
    """A circle is one run of cells in each row, and a run's sum is a difference of two running sums.

    That takes time in proportion to the radius, not to the area, and unlike a Fourier transform it keeps zero exact.
    """
    reach = radius * (1 + 1e-9)  # A centre at exactly the radius is within it.
    if not reach / height.min() <= MOST_RADIUS_CELLS:
        raise InputError(
            f"The radius of {name} is over {MOST_RADIUS_CELLS:,} cells. Give a smaller one, or a coarser raster."
        )
    if reach < min(width.min(), height.min()):
        raise InputError(
            f"The radius of {name} reaches no other cell: they are of {height.min():,.0f} m. Give a larger one, in "
            "metres."
        )
    sine = np.sqrt(1 - cosine**2)
    rows = math.floor(reach / (height * sine).min())
    columns = min(math.floor(reach / (width * sine).min()), 4 * MOST_RADIUS_CELLS)  # Cells vanish at a pole.
    values = padded(rows, columns)
    running = np.zeros((2, values.shape[0], values.shape[1] + 1))
    np.cumsum([np.nan_to_num(values), ~np.isnan(values)], axis=2, out=running[:, :, 1:])
    own = values[rows : len(values) - rows, columns : values.shape[1] - columns]
    sums, down = np.zeros((2, *own.shape)), np.arange(-rows, rows + 1)
    squared = reach**2 - (down * height * sine) ** 2
    middle, half = down * height * cosine / width, np.sqrt(np.maximum(squared, 0)) / width
    first = columns + np.ceil(middle - half).clip(-columns, columns + 1).astype(int)
    after = np.where(squared < 0, first, columns + 1 + np.floor(middle + half).clip(-columns - 1, columns).astype(int))
    for offset in range(len(down)):
        runs = np.column_stack([first[:, offset], after[:, offset]])
        cuts = [0, *(1 + np.flatnonzero(np.diff(runs, axis=0).any(axis=1))), len(own)]
        for top, bottom in itertools.pairwise(cuts):  # Rows whose circles are alike are done together.
            (start, stop), lines = runs[top], running[:, offset + top : offset + bottom]
            sums[:, top:bottom] += lines[..., stop : stop + own.shape[1]] - lines[..., start : start + own.shape[1]]
    return np.where(np.isnan(own), np.nan, sums[0] / np.maximum(sums[1], 1))
