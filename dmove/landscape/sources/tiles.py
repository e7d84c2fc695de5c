"""Several files as one layer."""

import itertools
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from dmove.common.errors import InputError
from dmove.geography.geometry import Window

from .layers import ClassNames, Layer, joined
from .survey import glimpse
from .warp import UNMIXED, Aligner, cells_under, own_geometry

MOST_OVERLAP = 0.5  # Files that share more of their area are versions of one place, unless they agree there.


def mosaic(tiles: Sequence[Layer]) -> Layer:
    """On the cells of the finest tile. Where tiles overlap, the first by address with data there is taken."""
    tiles = sorted(tiles, key=lambda tile: tile.origin)
    finest = min(tiles, key=lambda tile: float(f"{own_geometry(tile).cell_metres:.2g}"))
    lattice, windows = own_geometry(finest), []
    for tile in tiles:
        if (window := cells_under(tile, lattice)) is None:
            raise InputError(
                f"{tile.origin} and {finest.origin} are tiles of {tile.name!r}, but too far apart for one CRS. "
                "Give only the tiles that the study needs."
            )
        windows.append(window)
    top, left = min(each.top for each in windows), min(each.left for each in windows)
    whole = lattice.part(Window(top, max(each.bottom for each in windows), left, max(each.right for each in windows)))
    placed = [
        (
            Window(own.top - top, own.bottom - top, own.left - left, own.right - left),
            Aligner.choose(tile, whole, UNMIXED),
        )
        for own, tile in zip(windows, tiles, strict=True)
    ]
    _refuse_versions(placed)
    dtype = np.result_type(*(tile.dtype for tile in tiles))

    def read(window: Window) -> np.ndarray:
        values = np.full(window.shape, np.nan, dtype)
        for own, aligner in placed:
            if (part := own & window).size:
                so_far = values[part.within(window)]
                np.copyto(so_far, aligner.read(part), where=np.isnan(so_far))
        return values

    return replace(
        finest,
        origin=" + ".join(tile.origin for tile in tiles),
        transform=whole.affine(whole.window),
        window=whole.window,
        dtype=dtype,
        read=read,
        legends=partial(_legends, tiles),
        files=tuple(each for tile in tiles for each in tile.files),
        given=tuple(each for tile in tiles for each in tile.given),
        is_zarr=all(tile.is_zarr for tile in tiles),
        ingested=None,
    )


def _legends(tiles: Sequence[Layer]) -> dict[str, ClassNames]:
    """A tile's table may list only the values that it holds."""
    tables = [tile.legends() for tile in tiles]
    return {column: joined(each.get(column, {}) for each in tables) for own in tables for column in own}


def _refuse_versions(placed: Sequence[tuple[Window, Aligner]]) -> None:
    for (one, first), (other, second) in itertools.combinations(placed, 2):
        if (shared := one & other).size > MOST_OVERLAP * min(one.size, other.size):
            ours, theirs = (np.concatenate(list(glimpse(each.read, shared))) for each in (first, second))
            if (np.isfinite(ours + theirs) & ~np.isclose(ours, theirs)).any():
                raise InputError(
                    f"{first.layer.origin} and {second.layer.origin} are both named {first.layer.name!r}, and have "
                    "different values for the same place, so they are no tiles of one layer. Give each its own name, "
                    "or for a layer that changes, put its date in each file's name, as in ndvi_2005-01-31.tif."
                )
