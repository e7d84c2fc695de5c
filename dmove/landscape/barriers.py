"""Barriers as the layers' own files have them. A cell of another size or CRS can be usable and yet hold some."""

from collections.abc import Sequence
from contextlib import ExitStack

import numpy as np

from dmove.inference.arrays import Bools, Floats

from .building.fix_checks import polygon_sources, source_of
from .reading.grid import Grid
from .sources.features import polygons_at
from .sources.warp import values_at


class FineBarriers:
    def __init__(self, grid: Grid, layers: Sequence[str], files: ExitStack) -> None:
        resampled = (
            name for name in layers if grid.layers[name].resampling != "copy" and not grid.layers[name].timeline
        )
        sources = {name: source_of(grid, name, files) for name in resampled}
        self._cells, self._sources = grid.geometry, [each for each in sources.values() if each is not None]
        self._polygons = polygon_sources(grid, layers, files)
        self.not_at_hand = [name for name, each in sources.items() if each is None]

    def hold(self, points: Floats) -> Bools:
        """Whether each x and y is on no-data in a layer that the grid resampled, or outside a map of polygons."""
        x, y = points.reshape(-1, 2).T
        blocked = np.zeros(len(x), dtype=bool)
        for source in self._sources:
            blocked |= np.isnan(values_at(source, x, y, self._cells.crs))
        for source in self._polygons:
            blocked |= np.isnan(polygons_at(source, x, y, self._cells))
        return blocked.reshape(points.shape[:-1])
