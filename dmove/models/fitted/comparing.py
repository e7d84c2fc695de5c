"""What must be the same in two runs for their predictions to be compared."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from dmove.geography.geometry import Geometry
from dmove.store import storage


class Aspect(NamedTuple):
    """Of what a run predicts. Both texts go into the refusal, if two runs differ in it."""

    name: str
    remedy: str


NO_DATA = "If only one formula names a layer with no-data, name it in the other too, as in I(elev + 0 * ndvi)."
ONE_GRID = "Put all layers on one grid with `dmove ingest`, and fit both with --grid."
CELLS = Aspect("their cells", ONE_GRID)
FIXES = Aspect("their fixes", f"Give both the same tracks, and the same options for reading them. {NO_DATA}")


def place_of_fixes(arrays: Mapping[str, np.ndarray], cells: Geometry | None) -> dict[Aspect, object]:
    assert cells is not None
    return {Aspect("their CRS", ONE_GRID): cells.crs, FIXES: storage.digest(arrays["fixes"])}


def lattice(cells: Geometry | None) -> dict[Aspect, object]:
    """The cells' size and alignment. How far the grid reaches does not matter."""
    assert cells is not None
    offsets = [round(edge / side, 4) % 1 for edge, side in [(cells.left, cells.width), (cells.top, cells.height)]]
    return {CELLS: [f"{each:.9g}" for each in (cells.width, cells.height)] + [f"{each:.4f}" for each in offsets]}
