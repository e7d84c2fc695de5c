"""What must be the same in two runs for their predictions to be compared."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from dmove.geography.geometry import Geometry
from dmove.store import storage


class Aspect(NamedTuple):
    """One aspect of the data that a run predicts. Both texts go into the refusal, if two runs differ in it."""

    name: str
    remedy: str


NO_DATA = "If only one formula names a layer with no-data, name it in the other too, as in I(elev + 0 * ndvi)."
ONE_GRID = "Put all layers on one grid with `dmove ingest`, and give it to both fits as --grid."
CELLS = Aspect("their cells", ONE_GRID)
CRS = Aspect("their CRS", ONE_GRID)
FIXES = Aspect("their fixes", f"Give both the same tracks, and the same options for reading them. {NO_DATA}")


def aspects_of_fixes(arrays: Mapping[str, np.ndarray], cells: Geometry | None) -> dict[Aspect, object]:
    """Return the CRS of a unit's stored fixes, and their checksum."""
    assert cells is not None
    return {CRS: cells.crs, FIXES: storage.digest(arrays["fixes"])}


def aspects_of_cells(cells: Geometry | None) -> dict[Aspect, object]:
    """Return the cells' size and alignment. How far the grid reaches does not matter."""
    assert cells is not None
    x_offset = round(cells.left / cells.width, 4) % 1
    y_offset = round(cells.top / cells.height, 4) % 1
    return {CELLS: [f"{cells.width:.9g}", f"{cells.height:.9g}", f"{x_offset:.4f}", f"{y_offset:.4f}"]}
