"""Cells for a study that has vector layers and no raster."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import shapely

from dmove.common import units
from dmove.common.errors import InputError
from dmove.common.notices import note, warn
from dmove.geography.crs import LON_LAT, centred_on, crs_name, looks_like_degrees, parse_crs, transform, wkt_of
from dmove.geography.geometry import Geometry, spanning
from dmove.tracks.tracks import Tracks

from .sources.layers import Layer
from .sources.warp import own_geometry

CELLS_ACROSS = 500  # At least, over a typical animal's fixes, or over the features.
MARGIN_SHARE, MARGIN_MOVES = 0.5, 3  # Of the widest animal's fixes, and long moves.


def extent_of(layers: Sequence[Layer]) -> Geometry:
    """Square cells over the features and a margin, or over the maps of polygons if there are any."""
    if measured := next((layer.measured_on for layer in layers if layer.measured_on), None):
        return own_geometry(measured)
    maps = [layer for layer in layers if layer.polygons]
    vectors = [each for layer in maps or layers if (each := layer.vectors) is not None]
    crs = vectors[0].crs
    points = np.vstack([shapely.get_coordinates(each.shapes_in(crs)) for each in vectors])
    if len(points := points[np.isfinite(points).all(axis=1)]) == 0:
        raise InputError(f"{vectors[0].name} has no feature. Check the file.")
    x, y = points.T
    if crs is None and looks_like_degrees(x, y):
        raise InputError(f"{layers[0].lacks_crs}. Give it with --raster-crs EPSG:CODE.")
    if crs is not None and crs.is_geographic:
        crs, given = centred_on(*transform(x, y, crs, LON_LAT), "laea"), crs
        x, y = transform(x, y, given, crs)
    span = max(np.ptp(x), np.ptp(y), 1.0)
    return _around(wkt_of(crs), _rounded(span / (2 * CELLS_ACROSS)), x, y, 0 if maps else span / 10)


def with_settled_crs(tracks: Tracks, layers: Sequence[Layer]) -> Tracks:
    """Tracks that name no CRS get the first layer's, or longitude and latitude."""
    crs, (x, y) = layers[0].crs, tracks.fixes[["x", "y"]].to_numpy().T
    is_degrees = tracks.crs.is_geographic if tracks.crs else looks_like_degrees(x, y)
    if crs is None and tracks.crs is not None:
        if is_degrees:
            raise InputError(f"{layers[0].lacks_crs}. Give it with --raster-crs EPSG:CODE.")
        warn(f"{layers[0].lacks_crs}. It is taken to be that of the tracks. If not, give --raster-crs EPSG:CODE.")
    if tracks.crs is not None or crs is None:
        return tracks
    if crs.is_geographic and not is_degrees:
        raise InputError(f"The fixes are not in degrees, as {layers[0].origin} is. Give their CRS with --crs.")
    if is_degrees and not crs.is_geographic:
        note("The coordinates are taken to be longitude and latitude.")
    return replace(tracks, crs=LON_LAT if is_degrees and not crs.is_geographic else crs)


def around_tracks(
    layers: Sequence[Layer],
    tracks: Tracks,
    cell_size: units.Distance | None,
    asked_crs: Any,
    reach: float,
    is_for_moves: bool,
    earlier: Geometry | None,
) -> Geometry:
    """`reach` is how far beyond its fixes an animal needs cells, in metres. An `earlier` run's are kept if they do."""
    crs = layers[0].crs or tracks.crs
    x, y = tracks.fixes["x"].to_numpy(), tracks.fixes["y"].to_numpy()
    if asked_crs is not None:
        if crs is None or (crs := parse_crs(asked_crs, "--grid-crs")).is_geographic:
            raise InputError("Without a raster, --grid-crs must be projected, and the layers must have a CRS.")
    elif crs is not None and crs.geodetic_crs is not None:
        lon, lat = transform(x, y, tracks.crs, LON_LAT)
        known = np.isfinite(lon) & np.isfinite(lat)
        probe = Geometry(wkt_of(crs), 0, 0, 1, 1, 1, 1)
        steps = probe.metres_per_unit(*(float(np.median(each)) for each in transform(x, y, tracks.crs, crs)))
        if crs.is_geographic or steps != (probe.unit_metres, probe.unit_metres):
            crs = centred_on(lon[known], lat[known], "laea")
    placed = tracks.fixes[["animal"]].assign(**dict(zip("xy", transform(x, y, tracks.crs, crs), strict=True)))
    placed = placed[np.isfinite(placed[["x", "y"]]).all(axis=1)]
    by_animal, unit = placed.groupby("animal"), Geometry(wkt_of(crs), 0, 0, 1, 1, 1, 1).unit_metres
    # A few stray fixes must not make the cells coarse.
    spans = (by_animal.quantile(0.99) - by_animal.quantile(0.01)).max(axis=1)
    side = _rounded(max(unit * spans.median() / CELLS_ACROSS, 1.0))
    if cell_size is not None and (side := units.metres(cell_size, "--cell-size")) == 0:
        raise InputError("--cell-size must be above zero.")
    moves = np.hypot(*by_animal.diff().dropna().to_numpy().T)
    long_move = np.quantile(moves, 0.99) if is_for_moves and len(moves) else 0
    margin = max(MARGIN_SHARE * spans.max(), MARGIN_MOVES * long_move) + (reach + 20 * side) / unit
    wanted = _around(wkt_of(crs), side / unit, placed["x"].to_numpy(), placed["y"].to_numpy(), margin)
    if earlier and (cell_size is None or earlier.width == wanted.width) and (asked_crs is None or earlier.crs == crs):
        x, y = transform(placed["x"], placed["y"], crs, earlier.crs)
        needed = _around(None, earlier.width, x, y, (margin + reach / unit) / 2)
        wanted = earlier if shapely.box(*earlier.bounds).covers(shapely.box(*needed.bounds)) else wanted
    if cell_size is None:
        size = f"{wanted.width * unit:,.0f} m"
        note(f"There is no raster, so the cells are of {size}, in {crs_name(wanted.crs)}. Set others with --cell-size.")
    return wanted


def _rounded(length: float) -> float:
    """Down to 1, 2 or 5 times a power of ten."""
    power = 10.0 ** math.floor(math.log10(length))
    return max(each * power for each in (1, 2, 5) if each * power <= length * (1 + 1e-9))


def _around(wkt: str | None, side: float, x: np.ndarray, y: np.ndarray, margin: float) -> Geometry:
    """The cells' edges are multiples of their side, so that more fixes move none."""
    west, south = (math.floor((each.min() - margin) / side) * side for each in (x, y))
    east, north = (math.ceil((each.max() + margin) / side) * side for each in (x, y))
    return spanning(wkt, side, (west, south, east, north))
