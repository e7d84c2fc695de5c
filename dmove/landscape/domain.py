"""The cells available to an animal, streamed in blocks from its own window of the grid."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import shapely

from dmove.geography.geometry import Window, cell_areas
from dmove.inference.likelihood import Rows

from .reading.grid import BLOCK, Grid

CACHE_BYTES = 1 << 28  # A domain whose layers take more is read again on each pass.
MAX_TESTED_SIDE = 32  # Near the outline, the cells of squares of this side are tested one by one.


class PlacedCells(NamedTuple):
    """Some cells, with where they are."""

    positions: np.ndarray  # Their rows and columns in the grid, of shape (2, cells).
    layers: Rows  # Their layers, of shape (layers, cells), and their weights.


@dataclass(frozen=True)
class _DomainBlock:
    """The available cells of one block."""

    window: Window
    is_available: np.ndarray  # For each of the window's cells, row by row.
    layers: Rows  # Of the available cells, weighted by their relative areas.

    def all_cells(self) -> PlacedCells:
        """Return all available cells."""
        return PlacedCells(self._positions(np.flatnonzero(self.is_available)), self.layers)

    def even_sample(self, step: int) -> PlacedCells:
        """Return about every `step`th cell."""
        # With a step that shares a factor with the width, the sample would keep to a few columns.
        while math.gcd(step, self.window.shape[1]) > 1:
            step += 1
        count = len(self.layers.weight)
        picked = np.arange(0, count, step)
        return self._weighted(picked, len(picked) / count)

    def systematic_sample(self, probability: np.ndarray) -> PlacedCells:
        """Return the cells at which the cumulative inclusion probability, plus a half, passes a whole number."""
        expected_so_far = np.floor(np.cumsum(probability) + 0.5)
        picked = np.flatnonzero(np.diff(expected_so_far, prepend=0))
        return self._weighted(picked, probability[picked])

    def _weighted(self, picked: np.ndarray, probability: np.ndarray | float) -> PlacedCells:
        """Return some of the available cells, each with the weight area / inclusion probability."""
        positions = self._positions(np.flatnonzero(self.is_available)[picked])
        values = self.layers.values.take(picked, axis=1)
        weight = self.layers.weight[picked] / probability
        return PlacedCells(positions, Rows(values, weight))

    def _positions(self, flat_index: np.ndarray) -> np.ndarray:
        corner = np.array([[self.window.top], [self.window.left]])
        return np.divmod(flat_index, self.window.shape[1]) + corner


class _Mask(NamedTuple):
    """The part of a block that has cells of the domain, and which those are."""

    window: Window
    is_inside: np.ndarray


@dataclass
class AvailableCells:
    """The cells with data whose centres lie in an outline, and those that hold a fix.

    Iterating yields their layers in blocks. A cell's weight is its relative area, and cells of a block that have the
    same layers may be merged into one row. The attributes from `used` on are filled by the first pass.

    Attributes:
        grid: The grid that holds the layers.
        layers: The names of the layers to read.
        shape: The outline, as a shapely geometry in the grid's CRS.
        fix_row: The row of each fix.
        fix_column: The column of each fix.
        sample_every: Unless it is 0, every so many cells are kept with their positions, for `sample`.
        window: The smallest window that holds the outline's cells and the fixes.
        used: The layers at the fixes, of shape (layers, fixes), and the relative areas of their cells.
        count: The number of available cells.
        low: The least value of each layer.
        high: The greatest value of each layer.
    """

    grid: Grid
    layers: Sequence[str]
    shape: Any
    fix_row: np.ndarray
    fix_column: np.ndarray
    sample_every: int = 0

    def __post_init__(self) -> None:
        # This is a copy, since threads must not share a prepared shape.
        self._outline = shapely.from_wkb(shapely.to_wkb(self.shape))
        shapely.prepare(self._outline)
        self._is_box = self._outline.equals(self._outline.envelope)
        self.window = self._enclosing_window()
        self._areas = cell_areas(self.grid.geometry, self.window)

        self._cached: list[Rows] | None = None
        self._cached_by_date: list[tuple[int, _DomainBlock]] | None = None
        self._even_samples: dict[Window, PlacedCells] = {}

        layer_count = len(self.layers)
        fix_count = len(self.fix_row)
        self.used = Rows(np.full((layer_count, fix_count), np.nan), np.ones(fix_count))
        self.count = 0
        self.low = np.full(layer_count, np.inf)
        self.high = np.full(layer_count, -np.inf)

    def _enclosing_window(self) -> Window:
        of_outline = self.grid.geometry.covering(self.shape.bounds)
        if len(self.fix_row) == 0:
            return of_outline
        of_fixes = Window.enclosing(self.fix_row, self.fix_column)
        return of_fixes | of_outline if of_outline.size else of_fixes

    def __iter__(self) -> Iterator[Rows]:
        """Yield the layers of each block. Passes after the first come from memory, if the domain fits there."""
        if self._cached is not None:
            yield from self._cached
            return
        cache: list[Rows] = []
        size = 0
        self.count = 0
        for block in self._blocks():
            if self.sample_every and block.window not in self._even_samples:
                self._even_samples[block.window] = block.even_sample(self.sample_every)
            self.count += len(block.layers.weight)
            rows = block.layers.merged()
            self._extend_range(rows)
            size += rows.values.nbytes + rows.weight.nbytes
            if size <= CACHE_BYTES:
                cache.append(rows)
            else:
                cache.clear()
            yield rows
        if size <= CACHE_BYTES:
            self._cached = cache

    def by_date(self, dates: Sequence[Mapping[str, float]]) -> Iterator[tuple[int, np.ndarray, Rows]]:
        """Yield blocks of time-varying layers: an index into `dates`, and the two fields of `PlacedCells`.

        Each of `dates` gives the date of every time-varying layer. `count` is then the mean over them.
        """
        blocks = self._cached_by_date or self._blocks_by_date(dates)
        for index, block in blocks:
            positions, layers = block.all_cells()
            yield index, positions, layers

    def ensure_first_pass(self, dates: Sequence[Mapping[str, float]]) -> None:
        """Fill the attributes of a domain of time-varying layers, unless a pass of `by_date` has done so."""
        if self.count == 0:
            for _ in self._blocks_by_date(dates):
                pass

    def _blocks_by_date(self, dates: Sequence[Mapping[str, float]]) -> Iterator[tuple[int, _DomainBlock]]:
        cache: list[tuple[int, _DomainBlock]] = []
        max_size = CACHE_BYTES // 2
        size = 0
        count = 0
        for mask in self._masks():
            for index, layer_dates in enumerate(dates):
                block = self._read(mask, layer_dates)
                if block is None:
                    continue
                self._extend_range(block.layers)
                count += len(block.layers.weight)
                size += block.layers.values.nbytes + block.is_available.nbytes
                if size <= max_size:
                    cache.append((index, block))
                else:
                    cache.clear()
                yield index, block
        self.count = round(count / len(dates))
        self._cached_by_date = cache if size <= max_size else None

    def sample(self, chance: Callable[[Rows], np.ndarray] | None = None) -> PlacedCells:
        """Return some cells, weighted to stand for all. It needs a first pass.

        They are spread evenly, unless `chance` gives each cell's inclusion probability from its layers. That takes
        another pass.
        """
        if chance is None:
            parts = list(self._even_samples.values())
        else:
            parts = []
            for block in self._blocks():
                probability = np.minimum(chance(block.layers), 1)
                parts.append(block.systematic_sample(probability))
        positions = np.hstack([part.positions for part in parts])
        values = np.hstack([part.layers.values for part in parts])
        weight = np.hstack([part.layers.weight for part in parts])
        return PlacedCells(positions, Rows(values, weight))

    def _extend_range(self, rows: Rows) -> None:
        self.low = np.minimum(self.low, rows.values.min(axis=1, initial=np.inf))
        self.high = np.maximum(self.high, rows.values.max(axis=1, initial=-np.inf))

    def _blocks(self) -> Iterator[_DomainBlock]:
        """Yield each block that has an available cell, for layers that do not vary with time."""
        for mask in self._masks():
            block = self._read(mask, {})
            if block is not None:
                yield block

    def _masks(self) -> Iterator[_Mask]:
        """Yield the cells of the domain in each block that has any."""
        for block in self.window.blocks(BLOCK, BLOCK):
            is_inside = self._centres_inside(block)
            _, cells_of_fixes = self._fixes_in(block)
            is_inside[cells_of_fixes] = True
            if not is_inside.any():
                continue
            # Shrunk to the cells that are inside, the block may need fewer chunks, and a box leaves none out.
            rows = block.top + np.flatnonzero(is_inside.any(axis=1))
            columns = block.left + np.flatnonzero(is_inside.any(axis=0))
            window = Window.enclosing(rows, columns)
            yield _Mask(window, is_inside[window.within(block)])

    def _fixes_in(self, window: Window) -> tuple[np.ndarray, tuple[np.ndarray, np.ndarray]]:
        """Return which fixes lie in a window, and the index of their cells in an array of that window."""
        is_here = window.holds(self.fix_row, self.fix_column)
        row = self.fix_row[is_here] - window.top
        column = self.fix_column[is_here] - window.left
        return is_here, (row, column)

    def _read(self, mask: _Mask, dates: Mapping[str, float]) -> _DomainBlock | None:
        """Return the cells of a mask that have data in all layers, or None, and fill in `used` for its fixes."""
        values = self.grid.stack(self.layers, mask.window, dates)
        is_here, (row, column) = self._fixes_in(mask.window)
        self.used.values[:, is_here] = values[:, row, column]

        has_data = ~np.isnan(values).any(axis=0)
        is_available = (mask.is_inside & has_data).ravel()
        count = int(np.count_nonzero(is_available))
        values = values.reshape(len(values), -1)
        if count < len(is_available):
            values = values.compress(is_available, axis=1)

        if self._areas is None:
            weight = np.broadcast_to(1.0, count)  # This takes no memory.
        else:
            areas = self._areas(mask.window)
            self.used.weight[is_here] = areas[row, column]
            weight = areas.ravel()[is_available]
        if count == 0:
            return None
        return _DomainBlock(mask.window, is_available, Rows(values, weight))

    def _centres_inside(self, window: Window, side: int = BLOCK) -> np.ndarray:
        """Return whether each cell's centre is in the outline, for a window that lies within a square of `side`.

        A window that the outline crosses is cut into smaller squares, so cells are tested one by one only near it.
        """
        x, y = self.grid.geometry.centres(window)
        if self._is_box:
            west, south, east, north = self.shape.bounds
            row_is_inside = (y >= south) & (y <= north)
            column_is_inside = (x >= west) & (x <= east)
            return row_is_inside[:, None] & column_is_inside
        if min(window.shape) > 1:
            box = shapely.box(x[0], y[-1], x[-1], y[0])
            if self._outline.covers(box):
                return np.full(window.shape, True)
            if self._outline.disjoint(box):
                return np.full(window.shape, False)
        if side <= MAX_TESTED_SIDE:
            return shapely.intersects_xy(self._outline, x[None, :], y[:, None])
        is_inside = np.empty(window.shape, dtype=bool)
        part_side = side // 4
        for part in window.blocks(part_side, part_side):
            is_inside[part.within(window)] = self._centres_inside(part, part_side)
        return is_inside
