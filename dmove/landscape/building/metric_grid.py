"""Square cells of true size, which movement models need."""

import numpy as np

from dmove.common import units
from dmove.common.errors import InputError
from dmove.common.notices import note, warn
from dmove.geography.crs import LON_LAT, centred_on, transform, wkt_of
from dmove.geography.geometry import Geometry, spanning
from dmove.tracks.tracks import Tracks

from .placing import fixes_on

MOST_STRETCH = 0.05
MARGIN_CELLS, MARGIN_SHARE = 20, 0.25


def stretch(geometry: Geometry, tracks: Tracks) -> float:
    """How far, as a share, the cells under the fixes are from squares of their stated size."""
    along_x, along_y, _ = geometry.ground_steps(*fixes_on(geometry, tracks, most=500))
    sides = np.array([along_x * geometry.width, along_y * geometry.height])
    return float(np.nanquantile(np.abs(sides / (geometry.width * geometry.unit_metres) - 1), 0.9))


def is_metric(geometry: Geometry, tracks: Tracks) -> bool:
    return not geometry.is_geographic and stretch(geometry, tracks) <= MOST_STRETCH


def check_chosen(geometry: Geometry, tracks: Tracks) -> None:
    if geometry.is_geographic:
        raise InputError("Movement models need a projected --grid-crs. Leave it out, and one is chosen for the tracks.")
    if (share := stretch(geometry, tracks)) > 2 * MOST_STRETCH:
        warn(
            f"Under these tracks the grid's distances are up to {share:.0%} off, and so are speeds. Fit distant "
            "regions apart."
        )


def metric_geometry(
    native: Geometry, tracks: Tracks, cell_size: units.Distance | None, earlier: Geometry | None
) -> Geometry:
    """An equal-area grid around the fixes. That of an `earlier` run is kept for as long as it holds them."""
    x, y = fixes_on(native, tracks)
    if cell_size is None:
        along_x, along_y, _ = native.ground_steps(x[:: 1 + len(x) // 500], y[:: 1 + len(x) // 500])
        side = float(f"{np.sqrt(np.median(along_x * along_y) * native.width * native.height):.2g}")
    elif (side := units.metres(cell_size, "--cell-size")) == 0:
        raise InputError("--cell-size must be above zero.")
    if (
        earlier
        and earlier.width == side
        and earlier.window.holds(*earlier.cell_of(*transform(x, y, native.crs, earlier.crs))).all()
    ):
        return earlier
    crs = centred_on(*transform(x, y, native.crs, LON_LAT), "laea") if native.is_on_earth else native.crs
    x, y = transform(x, y, native.crs, crs)
    margin = MARGIN_CELLS * side + MARGIN_SHARE * max(np.ptp(x), np.ptp(y))
    note(f"The rasters are resampled to square cells of {side:,.0f} m, on an equal-area grid around the tracks.")
    return spanning(wkt_of(crs), side, (x.min() - margin, y.min() - margin, x.max() + margin, y.max() + margin))
