"""Which cells a grid of rasters gets: the finest layer's, those that the user asks for, or squares of true size."""

import math
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import pyproj

from dmove.common import units
from dmove.common.errors import InputError
from dmove.common.notices import note, warn
from dmove.geography.crs import LON_LAT, centred_on, crs_name, parse_crs, transform
from dmove.geography.geometry import MAX_SAME_SIZE_RATIO, Geometry, Window
from dmove.landscape.sources.layers import Layer
from dmove.landscape.sources.native_cells import native_geometry, window_under
from dmove.landscape.sources.survey import ValueSurvey
from dmove.tracks.tracks import Tracks

from .placing import fixes_on_grid, thinned

MAX_CROPPED_SHARE = 0.5  # A raster is cropped to the others' extent if that leaves less than this share of it.
LATTICE_STEPS = 40  # Along each side of the rasters, to find their extent in another CRS. It must be even.
MAX_STRETCH = 0.05  # The share by which a movement model's cells may differ from squares of their stated size.
MAX_MEASURED_FIXES = 500  # At which the size of the cells is measured.
MARGIN_CELLS = 20  # Around the fixes, on a grid that is made for a movement model.
MARGIN_SHARE = 0.25  # Of the span of the fixes. It is added to that margin.


def rasters_behind(layers: Sequence[Layer]) -> list[Layer]:
    """Return the layers that have native cells, with each distance to classes replaced by the raster that has them."""
    rasters = [layer.measured_on if layer.on_grid else layer for layer in layers]
    return [raster for raster in rasters if raster is not None]


def finest_cells(layers: Sequence[Layer], needed: Collection[str], classes: Collection[str]) -> Geometry:
    """Return cells on which none of the `needed` layers is coarsened, whatever the order of the layers.

    Resampling moves the edges of classes, while numbers can be interpolated. So if there are classes, the grid keeps
    the lattice of the finest of them, with each cell split until it is as fine as every other layer's.
    """
    rasters = (
        rasters_behind([layer for layer in layers if layer.name in needed])
        or [layer for layer in layers if not layer.on_grid]
        or rasters_behind(layers)
    )
    geometries = [native_geometry(raster) for raster in rasters]
    if len(set(geometries)) == 1:
        return geometries[0]

    shared = [_shared_window(geometry, rasters) for geometry in geometries]
    sizes = [geometry.part(window).cell_metres for geometry, window in zip(geometries, shared, strict=True)]

    def size_then_name(index: int) -> tuple[float, str]:
        return float(f"{sizes[index]:.3g}"), rasters[index].name

    chosen = min(_preferred_lattices(rasters, classes), key=size_then_name)
    geometry = geometries[chosen]
    split = math.ceil(sizes[chosen] / min(sizes) / MAX_SAME_SIZE_RATIO)
    # No cell is usable beyond any one layer, and a fine national raster would be slow to copy whole.
    if shared[chosen].size < MAX_CROPPED_SHARE * geometry.window.size:
        return geometry.part(shared[chosen], split)
    return geometry.part(geometry.window, split)


def _preferred_lattices(rasters: Sequence[Layer], classes: Collection[str]) -> list[int]:
    """Return the indexes of the rasters that are used as classes, or else that look like classes, or else of all."""
    indexes = list(range(len(rasters)))
    return (
        [index for index in indexes if rasters[index].name in classes]
        or [index for index in indexes if ValueSurvey.of(rasters[index]).has_few_values]
        or indexes
    )


def _shared_window(geometry: Geometry, layers: Sequence[Layer]) -> Window:
    """Return the cells within the extents of all layers; or all cells if there are none, which is reported later."""
    shared = geometry.window
    for layer in layers:
        window = window_under(layer, geometry)
        if window is not None:
            shared &= window
    return shared if shared.size else geometry.window


def requested_cells(native: Geometry, cell_size: units.Distance | None, crs: Any) -> Geometry:
    """Return the area of the `native` cells, in cells of another size or CRS if the user gave either."""
    if cell_size is None and crs is None:
        return native
    metres = None if cell_size is None else units.metres(cell_size, "--cell-size")
    west, south, east, north = native.bounds
    lattice_x, lattice_y = np.meshgrid(
        np.linspace(west, east, LATTICE_STEPS + 1),
        np.linspace(north, south, LATTICE_STEPS + 1),
    )
    crs = _requested_crs(native, crs, lattice_x, lattice_y)
    is_geographic = crs is not None and crs.is_geographic
    if metres is not None and (metres == 0 or is_geographic):
        raise InputError("--cell-size must be above zero, and needs a projected --grid-crs.", code="bad-cell-size")

    x, y = transform(lattice_x, lattice_y, native.crs, crs)
    is_finite = np.isfinite(x) & np.isfinite(y)
    middle = LATTICE_STEPS // 2
    around_middle = slice(middle - 1, middle + 2)
    if not is_finite[around_middle, around_middle].all():
        raise InputError(
            f"The rasters lie outside the area of {crs_name(crs)}. Choose another --grid-crs.",
            code="rasters-outside-crs",
        )
    if metres is None:
        side = _side_of_equal_area(x, y, native.window.size)
    else:
        side = metres / Geometry.unit_cell(crs).unit_metres
    x = x[is_finite]
    y = y[is_finite]
    return Geometry.spanning(crs, side, (x.min(), y.min(), x.max(), y.max()))


def _requested_crs(native: Geometry, requested: Any, x: np.ndarray, y: np.ndarray) -> pyproj.CRS | None:
    """Return the user's CRS, or else the native one if it is projected, or else an equal-area one about x and y."""
    if requested is None:
        return _equal_area_crs(x, y, native.crs) if native.is_geographic else native.crs
    crs = parse_crs(requested, "--grid-crs")
    if native.crs is None:
        raise InputError(
            "The rasters have no CRS, so they cannot be moved to --grid-crs. Give --raster-crs.",
            code="layer-without-crs",
        )
    return crs


def _equal_area_crs(x: np.ndarray, y: np.ndarray, crs: pyproj.CRS | None) -> pyproj.CRS:
    """Return Lambert's azimuthal equal-area projection about points that are in `crs`."""
    lon, lat = transform(x, y, crs, LON_LAT)
    return centred_on(lon, lat, "laea")


def _side_of_equal_area(x: np.ndarray, y: np.ndarray, cell_count: int) -> float:
    """Return the side, to three digits, of a square with the area of a cell at the raster's middle.

    x and y are a lattice over the raster, in the new CRS. The area of one of its meshes is |det(across, down)|, and a
    mesh holds cell_count / LATTICE_STEPS^2 cells.
    """
    points = np.stack([x, y], axis=-1)
    middle = LATTICE_STEPS // 2
    across = points[middle, middle + 1] - points[middle, middle]
    down = points[middle + 1, middle] - points[middle, middle]
    mesh_area = abs(np.linalg.det([across, down]))
    side = math.sqrt(mesh_area * LATTICE_STEPS**2 / cell_count)
    return float(f"{side:.3g}")


def parse_cell_size(cell_size: units.Distance) -> float:
    """Return the user's --cell-size in metres."""
    metres = units.metres(cell_size, "--cell-size")
    if metres == 0:
        raise InputError("--cell-size must be above zero.", code="bad-cell-size")
    return metres


def _stretch(geometry: Geometry, tracks: Tracks) -> float:
    """Return how far, as a share, the cells under the fixes are from squares of their stated size.

    It is the 90th percentile of |side on the ground / stated width - 1|, over both sides of those cells.
    """
    x, y = fixes_on_grid(geometry, tracks, MAX_MEASURED_FIXES)
    scale_x, scale_y, _ = geometry.ground_steps(x, y)
    sides = np.array([scale_x * geometry.width, scale_y * geometry.height])
    stated = geometry.width * geometry.unit_metres
    return float(np.nanquantile(np.abs(sides / stated - 1), 0.9))


def is_metric(geometry: Geometry, tracks: Tracks) -> bool:
    """Return whether the cells under the fixes are squares of true size, as movement models need."""
    return not geometry.is_geographic and _stretch(geometry, tracks) <= MAX_STRETCH


def check_metric(geometry: Geometry, tracks: Tracks) -> None:
    """Refuse a grid in degrees for a movement model, and warn of one whose distances are far from true."""
    if geometry.is_geographic:
        raise InputError(
            "Movement models need a projected --grid-crs. Leave it out, and one is chosen for the tracks.",
            code="grid-crs-not-projected",
        )
    stretch = _stretch(geometry, tracks)
    if stretch > 2 * MAX_STRETCH:
        warn(
            f"Under these tracks the grid's distances are up to {stretch:.0%} off, and so are speeds. Fit distant "
            "regions apart.",
            code="distorted-distances",
        )


def metric_cells(
    native: Geometry, tracks: Tracks, cell_size: units.Distance | None, earlier: Geometry | None
) -> Geometry:
    """Return an equal-area grid around the fixes. That of an `earlier` run is kept for as long as it holds them."""
    x, y = fixes_on_grid(native, tracks)
    side = _median_side(native, x, y) if cell_size is None else parse_cell_size(cell_size)
    if earlier and earlier.width == side:
        earlier_x, earlier_y = transform(x, y, native.crs, earlier.crs)
        if earlier.holds(earlier_x, earlier_y).all():
            return earlier
    crs = _equal_area_crs(x, y, native.crs) if native.is_on_earth else native.crs
    x, y = transform(x, y, native.crs, crs)
    margin = MARGIN_CELLS * side + MARGIN_SHARE * max(np.ptp(x), np.ptp(y))
    note(
        f"The rasters are resampled to square cells of {side:,.0f} m, on an equal-area grid around the tracks.",
        code="equal-area-grid",
    )
    bounds = (x.min() - margin, y.min() - margin, x.max() + margin, y.max() + margin)
    return Geometry.spanning(crs, side, bounds)


def _median_side(native: Geometry, x: np.ndarray, y: np.ndarray) -> float:
    """Return the side in metres, to two digits, of a square with the median area of the cells at some points."""
    scale_x, scale_y, _ = native.ground_steps(thinned(x, MAX_MEASURED_FIXES), thinned(y, MAX_MEASURED_FIXES))
    area = np.median(scale_x * scale_y) * native.width * native.height
    return float(f"{np.sqrt(area):.2g}")
