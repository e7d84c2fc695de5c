"""A grid's layers as their own files have them, before resampling, and the barriers that only those show."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial

import numpy as np

from dmove.common.errors import InputError
from dmove.formulas.derivations import roots
from dmove.geography.geometry import Geometry
from dmove.inference.arrays import Bools, Floats

from .reading.grid import Grid
from .sources.declared import EVERY_LAYER, Declarations
from .sources.features import PolygonLookup
from .sources.layers import Layer
from .sources.native_cells import native_values_at
from .sources.raster_files import raster_layers
from .sources.tiles import mosaic

ValuesAt = Callable[[np.ndarray, np.ndarray], np.ndarray]  # From x and y to a layer's values there, or NaN.


def point_reader(original: Layer, cells: Geometry) -> ValuesAt:
    """Return the function that reads a raster's native cells, or a map's polygons, at points in the CRS of `cells`."""
    if original.polygons:
        return PolygonLookup(original.polygons, cells)
    return partial(native_values_at, original, crs=cells.crs)


def original_raster(grid: Grid, name: str, files: ExitStack) -> Layer | None:
    """Return a layer from its raster files, or for a derived layer the first from which it comes.

    It is None if the layer has no such files, varies with time, or cannot be opened here. The files are those that the
    layer records, which for a grid that was made from another grid are still the first ones.
    """
    info = grid.layers[name]
    if not info.files or info.timeline:
        return None
    try:
        tiles = [raster_layers(address, files)[index] for address, index in info.files]
        layer = mosaic([replace(tile, crs=tile.crs or grid.source_crs) for tile in tiles])
    except (InputError, OSError, IndexError):
        return None
    if grid.recipe is None:
        return layer
    declared = Declarations.of(grid.recipe.nodata, grid.recipe.crs)
    given_name = roots(name, grid.recipe.methods)[0]
    return declared.applied_to(replace(layer, name=given_name))


def original_polygons(grid: Grid, names: Sequence[str], files: ExitStack) -> list[Layer]:
    """Return the maps of polygons from which some layers come, as far as they can be opened here."""
    if grid.recipe is None:
        return []
    wanted = set()
    for name in names:
        wanted.update(roots(name, grid.recipe.methods))
    sources = grid.reader.sources.values() if grid.reader is not None else _reopen_polygons(grid, files)
    return [layer for layer in sources if layer.polygons and layer.name in wanted]


def _reopen_polygons(grid: Grid, files: ExitStack) -> list[Layer]:
    """Return the maps of polygons in a grid's recipe, without opening its rasters."""
    assert grid.recipe is not None
    given = [source for source in grid.recipe.given if source.column and source.address]
    if not given:
        return []
    names = {EVERY_LAYER}
    for source in given:
        names.update(source.names or [str(source.column)])
    crs = {name: wkt for name, wkt in grid.recipe.crs.items() if name in names}
    recipe = replace(grid.recipe, given=given, nodata={}, crs=crs, legends={})
    try:
        return recipe.opened(files)
    except InputError:
        return []


class FineBarriers:
    """Barriers as the layers' own files have them. A cell of another size or CRS can be usable and yet hold some.

    Attributes:
        unavailable_layers: The resampled layers whose files cannot be opened here.
    """

    def __init__(self, grid: Grid, layers: Sequence[str], files: ExitStack) -> None:
        self.unavailable_layers: list[str] = []
        originals = []
        for name in dict.fromkeys(layers):
            info = grid.layers[name]
            if info.resampling == "copy" or info.timeline:
                continue
            raster = original_raster(grid, name, files)
            if raster is None:
                self.unavailable_layers.append(name)
            else:
                originals.append(raster)
        originals += original_polygons(grid, layers, files)
        self._readers = [point_reader(layer, grid.geometry) for layer in originals]

    def are_blocked(self, points: Floats) -> Bools:
        """Return whether each point is on no-data in a layer that the grid resampled, or outside a map of polygons.

        The last axis of `points` holds x and y, and the result has the shape of the others.
        """
        x, y = points.reshape(-1, 2).T
        is_blocked = np.zeros(len(x), dtype=bool)
        for values_at in self._readers:
            is_blocked |= np.isnan(values_at(x, y))
        return is_blocked.reshape(points.shape[:-1])
