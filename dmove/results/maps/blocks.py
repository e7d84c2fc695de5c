"""One block of a map: the layers under its cells, and the posterior's summaries of what the model predicts there."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import shapely

from dmove.geography.crs import transform
from dmove.geography.geometry import Geometry, Window
from dmove.landscape.reading.grid import BLOCK
from dmove.landscape.reading.layer_reader import ExtremeCounts
from dmove.landscape.reading.source import RasterSource
from dmove.landscape.timeline import Dates
from dmove.models.fitted.habitat_reader import Surface
from dmove.runs.numerics import computing

from .files import BANDS

MAX_CELLS_AT_ONCE = 512  # Each has a value for every posterior draw.
QUANTILE_LEVELS = np.array([0.025, 0.5, 0.975])

# The values of the last band, outside_fitted_range, beside 0 for a cell that is neither.
OUTSIDE_RANGE = 1
FLAGGED_CLASS = 2


class BlockLayers(NamedTuple):
    """The layers under one block of a map.

    Attributes:
        window: The block, in the map's cells.
        values: Offsets by layers by cells. The first offset is the cell itself, and the others are its neighbours. One
            more layer is zero on the grid and NaN off it, so that the edge shows even if the formula has no layer.
        extremes: Those of the sources that were read.
    """

    window: Window
    values: np.ndarray
    extremes: list[ExtremeCounts]


class BlockBands(NamedTuple):
    """One finished block of a map. `bands` is `BANDS` by rows by columns."""

    window: Window
    bands: np.ndarray
    extremes: list[ExtremeCounts]


@dataclass(frozen=True)
class BlockPredictor:
    """Computes blocks of a map. It can be sent to a worker.

    Attributes:
        source: The layers of the formula.
        map_cells: Each shows the source's cell under its centre.
        dates: The date of each layer that changes.
        surface: What is mapped, with the draws of its coefficients.
        is_flagged: For each term, whether it is of a class whose coefficient is no finding.
        area: A shape as WKB, outside which the map is empty.
    """

    source: RasterSource
    map_cells: Geometry
    dates: Dates
    surface: Surface
    is_flagged: np.ndarray
    area: bytes | None = None

    def read_and_predict(self, window: Window) -> BlockBands:
        """Return a block's bands, on a machine that can read the layers."""
        return self.predict(self.read(window))

    def read(self, window: Window) -> BlockLayers:
        """Return the layers under a block of the map, which are NaN off the grid and outside the area."""
        cells = self.source.geometry
        x, y = map(np.ravel, np.meshgrid(*self.map_cells.centres(window)))
        row, column = cells.cell_of(*transform(x, y, self.map_cells.crs, cells.crs))
        is_wanted = cells.window.holds(row, column)
        if self.area is not None:
            is_wanted &= shapely.intersects_xy(shapely.from_wkb(self.area), x, y)
        wanted = np.flatnonzero(is_wanted)

        offsets: list[Sequence[int]] = [(0, 0), *self.surface.neighbours]
        margin = int(np.abs(offsets).max())
        values = np.full((len(offsets), len(self.source.layers) + 1, len(x)), np.nan)
        extremes: list[ExtremeCounts] = []
        # A coarse map's block covers many of the source's cells, so they are read in squares of bounded size.
        squares = [row[wanted] // BLOCK, column[wanted] // BLOCK]
        for _, group in pd.Series(wanted).groupby(squares):
            points = group.to_numpy()
            rows = row[points]
            columns = column[points]
            around = Window.enclosing(rows, columns).widened(margin, margin)
            layers = self._read_padded(around, extremes)
            for at_offset, (down, across) in zip(values, offsets, strict=True):
                at_offset[:, points] = layers[:, rows + down - around.top, columns + across - around.left]
        return BlockLayers(window, values, extremes)

    def _read_padded(self, window: Window, extremes: list[ExtremeCounts]) -> np.ndarray:
        """Return layers by rows by columns for a window that may reach off the grid, and add to `extremes`."""
        on_grid = window & self.source.geometry.window
        rows, columns = on_grid.within(window)
        layers = np.full((len(self.source.layers) + 1, *window.shape), np.nan)
        layers[-1, rows, columns] = 0
        for index, name in enumerate(self.source.layers):
            reading = self.source.read(name, on_grid, self.dates.get(name))
            layers[index, rows, columns] = reading.values
            extremes.append(reading.extremes)
        return layers

    def predict(self, block: BlockLayers) -> BlockBands:
        """Return the bands of a block whose layers have been read."""
        surface = self.surface
        terms = surface.terms
        has_data, *neighbour_has_data = np.isfinite(block.values).all(axis=1)
        here, *neighbours = [dict(zip(self.source.layers, values, strict=False)) for values in block.values]

        # There is one design matrix for each neighbour, or else one for the cell itself: scopes by terms by cells.
        scopes = surface.scopes(here, neighbours)
        design = np.array([terms.matrix(scope, has_data.shape) for scope in scopes])
        is_open = np.array(neighbour_has_data or [has_data])
        design = np.where(is_open[:, None], design, 0)
        is_defined = ~terms.unknown_classes(scopes[0]) & np.isfinite(design).all(axis=(0, 1)) & is_open.any(axis=0)

        bands = np.full((len(BANDS), len(has_data)), np.nan, np.float32)
        marks = bands[-1]
        outside_by_variable = terms.out_of_range({**surface.held, **here}).values()
        is_outside = functools.reduce(np.logical_or, outside_by_variable, ~is_defined)
        marks[has_data] = np.where(is_outside[has_data], OUTSIDE_RANGE, 0)
        has_flagged_class = design[0][self.is_flagged].any(axis=0)
        marks[(marks == 0) & has_flagged_class] = FLAGGED_CLASS

        predicted = np.flatnonzero(has_data & is_defined)
        with computing():
            for start in range(0, len(predicted), MAX_CELLS_AT_ONCE):
                cells = predicted[start : start + MAX_CELLS_AT_ONCE]
                bands[:-1, cells] = self._summaries(design[:, :, cells], is_open[:, cells])
        return BlockBands(block.window, bands.reshape(-1, *block.window.shape), block.extremes)

    def _summaries(self, design: np.ndarray, is_open: np.ndarray) -> np.ndarray:
        """Return the posterior mean, SD and three quantiles, by cells, of the mean over the surface's animals."""
        animal_count = len(self.surface.coefficients)
        total: Any = sum(self.surface.values(animal, design, is_open) for animal in range(animal_count))
        draws = np.sort(total / animal_count, axis=1)  # Cells by draws.
        # A quantile is the nearest draw, without interpolation.
        ranks = np.round(QUANTILE_LEVELS * (draws.shape[1] - 1)).astype(int)
        return np.vstack([draws.mean(axis=1), draws.std(axis=1), draws[:, ranks].T])
