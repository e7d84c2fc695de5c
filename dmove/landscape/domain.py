"""The cells available to an animal, streamed from its own window of the grid."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import shapely

from dmove.geography.geometry import Window, cell_areas
from dmove.inference.likelihood import Rows

from .reading.grid import BLOCK, Grid

CACHE_BYTES = 1 << 28


@dataclass(frozen=True)
class _Block:
    window: Window
    usable: np.ndarray  # For each of its cells, row by row.
    rows: Rows  # Those that are usable.

    def every(self, step: int) -> tuple[np.ndarray, Rows]:
        while math.gcd(step, self.window.shape[1]) > 1:  # Or else the sample would keep to a few columns.
            step += 1
        picked = np.arange(0, len(self.rows.weight), step)
        return self._at(picked, len(picked) / len(self.rows.weight))

    def picked(self, chance: np.ndarray) -> tuple[np.ndarray, Rows]:
        """A systematic sample: a cell is picked where the running sum of the chances passes a whole number."""
        picked = np.flatnonzero(np.diff(np.floor(np.cumsum(chance) + 0.5), prepend=0))
        return self._at(picked, chance[picked])

    def whole(self) -> tuple[np.ndarray, Rows]:
        return self._places(np.flatnonzero(self.usable)), self.rows

    def _places(self, cells: np.ndarray) -> np.ndarray:
        return np.divmod(cells, self.window.shape[1]) + np.array([[self.window.top], [self.window.left]])

    def _at(self, picked: np.ndarray, chance: Any) -> tuple[np.ndarray, Rows]:
        places = self._places(np.flatnonzero(self.usable)[picked])
        return places, Rows(self.rows.values.take(picked, axis=1), self.rows.weight[picked] / chance)


@dataclass
class Cells:
    """The usable cells whose centres lie in `shape`, and those that hold a fix. Iterating yields their layers."""

    grid: Grid
    layers: Sequence[str]
    shape: Any
    fix_row: np.ndarray
    fix_column: np.ndarray
    sample_every: int = 0  # If given, every so many cells are kept with their places, for `sample`.

    def __post_init__(self) -> None:
        geometry = self.grid.geometry
        self._shape = shapely.from_wkb(shapely.to_wkb(self.shape))  # Prepared shapes must not be shared by threads.
        shapely.prepare(self._shape)
        self._is_box = self._shape.equals(self._shape.envelope)
        inner = geometry.covering(self.shape.bounds)
        rows = [*self.fix_row, *([inner.top, inner.bottom - 1] if inner.size else [])]
        columns = [*self.fix_column, *([inner.left, inner.right - 1] if inner.size else [])]
        self.window = Window(int(min(rows)), int(max(rows)) + 1, int(min(columns)), int(max(columns)) + 1)
        self._areas = cell_areas(geometry, self.window)
        self._cached: list[Rows] | None = None
        self._by_date: list[tuple[int, _Block]] | None = None
        self._sampled: dict[Window, tuple[np.ndarray, Rows]] = {}
        self.count = 0
        self.low, self.high = np.full(len(self.layers), np.inf), np.full(len(self.layers), -np.inf)
        self.used = Rows(np.full((len(self.layers), len(self.fix_row)), np.nan), np.ones(len(self.fix_row)))

    def __iter__(self) -> Iterator[Rows]:
        """A first pass also fills `used`, `count`, `low` and `high`. Later ones come from memory if they fit."""
        if self._cached is not None:
            yield from self._cached
            return
        kept: list[Rows] | None = []
        size = self.count = 0
        for block in self.window.blocks(BLOCK, BLOCK):
            if (read := self._read(block)) is not None:
                if self.sample_every and block not in self._sampled:
                    self._sampled[block] = read.every(self.sample_every)
                self.count += len(read.rows.weight)
                rows = read.rows.merged()
                self._note_range(rows)
                size += rows.values.nbytes + rows.weight.nbytes
                kept = [*kept, rows] if kept is not None and size <= CACHE_BYTES else None
                yield rows
        self._cached = kept

    def _note_range(self, rows: Rows) -> None:
        self.low = np.minimum(self.low, rows.values.min(axis=1, initial=np.inf))
        self.high = np.maximum(self.high, rows.values.max(axis=1, initial=-np.inf))

    def by_date(self, dates: Sequence[Mapping[str, float]]) -> Iterator[tuple[int, np.ndarray, Rows]]:
        """The same for layers that change: for each of the `dates`, its number, and cells with their rows and columns.

        `count` is then the mean over the dates.
        """
        for number, block in self._by_date or self._read_by_date(dates):
            yield number, *block.whole()

    def _read_by_date(self, dates: Sequence[Mapping[str, float]]) -> Iterator[tuple[int, _Block]]:
        kept: list[tuple[int, _Block]] | None = []
        size = count = 0
        for block in self.window.blocks(BLOCK, BLOCK):
            needed = self._needed(block)
            for number, own in enumerate(dates if needed else ()):
                if needed and (read := self._usable(*needed, own)) is not None:
                    self._note_range(read.rows)
                    count, size = count + len(read.rows.weight), size + read.rows.values.nbytes + read.usable.nbytes
                    kept = [*kept, (number, read)] if kept is not None and size <= CACHE_BYTES // 2 else None
                    yield number, read
        self.count, self._by_date = round(count / len(dates)), kept

    def sample(self, chance: Callable[[Rows], np.ndarray] | None = None) -> tuple[np.ndarray, Rows]:
        """After a first pass: the rows and columns of some cells, and their layers, weighted to stand for all.

        They are spread evenly, unless `chance` gives each cell its own of being picked. That takes another pass.
        """
        parts = list(self._sampled.values())
        if chance is not None:
            read = (self._read(block) for block in self.window.blocks(BLOCK, BLOCK))
            parts = [each.picked(np.minimum(chance(each.rows), 1)) for each in read if each is not None]
        places, rows = zip(*parts, strict=True)
        values, weight = np.hstack([each.values for each in rows]), np.hstack([each.weight for each in rows])
        return np.hstack(places), Rows(values, weight)

    def _read(self, block: Window) -> _Block | None:
        needed = self._needed(block)
        return needed and self._usable(*needed, {})

    def _needed(self, block: Window) -> tuple[Window, np.ndarray] | None:
        """The part of a block that has cells of the domain, and which those are."""
        inside = self._inside(block)
        here = block.holds(self.fix_row, self.fix_column)
        inside[self.fix_row[here] - block.top, self.fix_column[here] - block.left] = True
        if not inside.any():
            return None
        # Shrink the block to the cells that are inside. It may then need fewer chunks, and for a box it has no cells to
        # leave out.
        rows, columns = block.top + np.flatnonzero(inside.any(axis=1)), block.left + np.flatnonzero(inside.any(axis=0))
        needed = Window(int(rows[0]), int(rows[-1]) + 1, int(columns[0]), int(columns[-1]) + 1)
        return needed, inside[needed.within(block)]

    def _usable(self, block: Window, inside: np.ndarray, dates: Mapping[str, float]) -> _Block | None:
        here = block.holds(self.fix_row, self.fix_column)
        at_fixes = self.fix_row[here] - block.top, self.fix_column[here] - block.left
        values = self.grid.stack(self.layers, block, dates)
        areas = np.broadcast_to(1.0, block.shape) if self._areas is None else self._areas(block)
        self.used.values[:, here], self.used.weight[here] = values[:, *at_fixes], areas[at_fixes]
        usable = (inside & ~np.isnan(values).any(axis=0)).ravel()
        count = int(np.count_nonzero(usable))
        values = values.reshape(len(values), -1)
        values = values if count == len(usable) else values.compress(usable, axis=1)
        weight = np.broadcast_to(1.0, count) if self._areas is None else areas.ravel()[usable]
        return _Block(block, usable, Rows(values, weight)) if count else None

    def _inside(self, block: Window, side: int = BLOCK) -> np.ndarray:
        """Cells are tested one by one only near the shape's edge."""
        x, y = self.grid.geometry.centres(block)
        if self._is_box:
            west, south, east, north = self.shape.bounds
            return ((y >= south) & (y <= north))[:, None] & (x >= west) & (x <= east)
        if min(block.shape) > 1:
            box = shapely.box(x[0], y[-1], x[-1], y[0])
            if (covered := self._shape.covers(box)) or self._shape.disjoint(box):
                return np.full(block.shape, covered)
        if side <= 32:
            return shapely.intersects_xy(self._shape, x[None, :], y[:, None])
        inside = np.empty(block.shape, dtype=bool)
        for part in block.blocks(side // 4, side // 4):
            inside[part.within(block)] = self._inside(part, side // 4)
        return inside
