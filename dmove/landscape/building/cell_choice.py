"""Which cells a grid gets."""

import math
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from dmove.common import units
from dmove.common.errors import InputError
from dmove.geography.crs import LON_LAT, centred_on, crs_name, parse_crs, transform, wkt_of
from dmove.geography.geometry import Geometry, Window, spanning
from dmove.landscape.sources.layers import Layer
from dmove.landscape.sources.survey import Survey
from dmove.landscape.sources.warp import cells_under, own_geometry

SAME_SIZE = 1.05  # Cells whose sides differ by less than this factor count as equally fine.
WORTH_CROPPING = 0.5


def finest_cells(layers: Sequence[Layer], needed: Collection[str], classes: Collection[str]) -> Geometry:
    """Cells on which none of the `needed` layers is coarsened, whatever the order of the layers.

    Resampling moves the edges of classes, while numbers can be interpolated. So if there are classes, the grid keeps
    the lattice of the finest of them, with each cell split until it is as fine as every other layer's.
    """
    sources = [layer.measured_on if layer.on_grid else layer for layer in layers if layer.name in needed]
    rasters = [each for each in sources if each is not None] or [layer for layer in layers if not layer.on_grid]
    rasters = rasters or [layer.measured_on for layer in layers if layer.measured_on]
    if len({own_geometry(layer) for layer in rasters}) == 1:
        return own_geometry(rasters[0])
    shared = [_under_all(own_geometry(layer), rasters) for layer in rasters]
    sizes = [own_geometry(layer).part(window).cell_metres for layer, window in zip(rasters, shared, strict=True)]
    candidates = [n for n, layer in enumerate(rasters) if layer.name in classes] or [
        n for n, layer in enumerate(rasters) if Survey.of(layer).has_few_values
    ]
    chosen = min(candidates or range(len(rasters)), key=lambda n: (float(f"{sizes[n]:.3g}"), rasters[n].name))
    geometry, split = own_geometry(rasters[chosen]), math.ceil(sizes[chosen] / min(sizes) / SAME_SIZE)
    # No cell is usable beyond any one layer, and a fine national raster would be slow to copy whole.
    is_small = shared[chosen].size < WORTH_CROPPING * geometry.window.size
    return geometry.part(shared[chosen] if is_small else geometry.window, split)


def _under_all(geometry: Geometry, layers: Sequence[Layer]) -> Window:
    """The cells within the extents of all layers; or all cells if there are none, which is reported later."""
    window = geometry.window
    for layer in layers:
        window &= cells_under(layer, geometry) or window
    return window if window.size else geometry.window


def as_asked(own: Geometry, cell_size: units.Distance | None, crs: Any) -> Geometry:
    """The area of `own`, in cells of another size or CRS if the user gave either."""
    if cell_size is None and crs is None:
        return own
    size = None if cell_size is None else units.metres(cell_size, "--cell-size")
    west, south, east, north = own.bounds
    outline = np.meshgrid(np.linspace(west, east, 41), np.linspace(north, south, 41))
    if crs is not None:
        crs = parse_crs(crs, "--grid-crs")
        if own.crs is None:
            raise InputError("The rasters have no CRS, so they cannot be moved to --grid-crs. Give --raster-crs.")
    else:
        crs = centred_on(*transform(*outline, own.crs, LON_LAT), "laea") if own.is_geographic else own.crs
    if size == 0 or (size is not None and crs is not None and crs.is_geographic):
        raise InputError("--cell-size must be above zero, and needs a projected --grid-crs.")
    x, y = transform(*outline, own.crs, crs)
    known = np.isfinite(x) & np.isfinite(y)
    if not known[19:22, 19:22].all():
        raise InputError(f"The rasters lie outside the area of {crs_name(crs)}. Choose another --grid-crs.")
    unit = Geometry(wkt_of(crs), 0, 0, 1, 1, 1, 1)
    if size is None:  # Keep the area of a cell at the raster's middle.
        across, down = np.array(
            [[x[20, 21] - x[20, 20], y[20, 21] - y[20, 20]], [x[21, 20] - x[20, 20], y[21, 20] - y[20, 20]]]
        )
        side = float(f"{math.sqrt(abs(np.linalg.det([across, down])) * 40**2 / own.window.size):.3g}")
    else:
        side = size / unit.unit_metres
    return spanning(unit.wkt, side, (x[known].min(), y[known].min(), x[known].max(), y[known].max()))
