"""Several files that cover different places, as one layer."""

import functools
import itertools
import operator
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dmove.common.errors import InputError
from dmove.geography.geometry import Geometry, Window

from .layers import ClassNames, Layer, merge_legends
from .native_cells import native_geometry, window_under
from .resampling import UNMIXED, ResampledLayer
from .survey import sample_patches

MAX_TILE_OVERLAP = 0.5  # Files that share more of their area are versions of one place, unless they agree there.


class _PlacedTile(NamedTuple):
    """A tile on the cells of a mosaic, and the window of them that it covers."""

    window: Window
    resampled: ResampledLayer


def mosaic(tiles: Sequence[Layer]) -> Layer:
    """Return one layer on the cells of the finest tile, or the only tile as it is.

    Where tiles overlap, the first by address that has data there is taken.
    """
    if len(tiles) == 1:
        return tiles[0]
    tiles = sorted(tiles, key=lambda tile: tile.origin)
    finest = min(tiles, key=_rounded_cell_metres)
    cells, placed_tiles = _place_tiles(tiles, finest)
    _refuse_versions(placed_tiles)
    dtype = np.result_type(*(tile.dtype for tile in tiles))

    def read(window: Window) -> np.ndarray:
        values = np.full(window.shape, np.nan, dtype)
        for tile in placed_tiles:
            part = tile.window & window
            if part.size:
                target = values[part.within(window)]
                np.copyto(target, tile.resampled.read(part), where=np.isnan(target))
        return values

    return replace(
        finest,
        origin=" + ".join(tile.origin for tile in tiles),
        transform=cells.affine(cells.window),
        window=cells.window,
        dtype=dtype,
        read=read,
        legends=functools.partial(_merged_legends, tiles),
        files=tuple(file for tile in tiles for file in tile.files),
        given=tuple(source for tile in tiles for source in tile.given),
        is_zarr=all(tile.is_zarr for tile in tiles),
        ingested=None,
    )


def _rounded_cell_metres(tile: Layer) -> float:
    return float(f"{native_geometry(tile).cell_metres:.2g}")


def _place_tiles(tiles: Sequence[Layer], finest: Layer) -> tuple[Geometry, list[_PlacedTile]]:
    """Return the cells of the finest tile, extended to cover all tiles, and each tile on those cells."""
    lattice = native_geometry(finest)
    windows = []
    for tile in tiles:
        window = window_under(tile, lattice)
        if window is None:
            raise InputError(
                f"{tile.origin} and {finest.origin} are tiles of {tile.name!r}, but too far apart for one CRS. "
                "Give only the tiles that the study needs.",
                code="tiles-too-far-apart",
            )
        windows.append(window)
    whole = functools.reduce(operator.or_, windows)
    cells = lattice.part(whole)
    placed_tiles = []
    for tile, window in zip(tiles, windows, strict=True):
        resampled = ResampledLayer.choose(tile, cells, UNMIXED)
        placed_tiles.append(_PlacedTile(window.shifted(-whole.top, -whole.left), resampled))
    return cells, placed_tiles


def _merged_legends(tiles: Sequence[Layer]) -> dict[str, ClassNames]:
    """Return the legends of all tiles together, since a tile's table may list only the values that it holds."""
    by_column: dict[str, list[ClassNames]] = {}
    for tile in tiles:
        for column, legend in tile.legends().items():
            by_column.setdefault(column, []).append(legend)
    return {column: merge_legends(legends) for column, legends in by_column.items()}


def _overlap_mostly(first: Window, second: Window) -> bool:
    return (first & second).size > MAX_TILE_OVERLAP * min(first.size, second.size)


def show_same_place(first: Layer, second: Layer) -> bool:
    """Return whether two layers overlap too much to be tiles, which can have dates too: when each was surveyed."""
    cells = native_geometry(first)
    window = window_under(second, cells)
    return window is None or _overlap_mostly(window, cells.window)


def _refuse_versions(tiles: Sequence[_PlacedTile]) -> None:
    """Refuse two files that cover the same place and have different values there."""
    for first, second in itertools.combinations(tiles, 2):
        if not _overlap_mostly(first.window, second.window):
            continue
        shared = first.window & second.window
        first_values = sample_patches(first.resampled.read, shared)
        second_values = sample_patches(second.resampled.read, shared)
        both_have_data = np.isfinite(first_values + second_values)
        if (both_have_data & ~np.isclose(first_values, second_values)).any():
            layer = first.resampled.layer
            raise InputError(
                f"{layer.origin} and {second.resampled.layer.origin} are both named {layer.name!r}, and have "
                "different values for the same place, so they are not tiles of one layer. Give each its own name, "
                "or for a layer that changes, put its date in each file's name, as in ndvi_2005-01-31.tif.",
                code="conflicting-tiles",
            )
