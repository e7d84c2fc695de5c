"""Cells for a study that has vector layers and no raster."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pyproj
import shapely

from dmove.common import units
from dmove.common.errors import InputError
from dmove.common.notices import note, warn
from dmove.geography.crs import LON_LAT, centred_on, crs_name, looks_like_degrees, parse_crs, transform, wkt_of
from dmove.geography.geometry import Geometry, spanning
from dmove.geography.vectors import Vectors
from dmove.landscape.sources.layers import Layer
from dmove.landscape.sources.warp import own_geometry
from dmove.tracks.tracks import Tracks

from .needs import Needs

CELLS_ACROSS = 500  # At least, over a typical animal's fixes, or over the features.
MARGIN_SHARE = 0.5  # Of the span of the widest animal's fixes.
MARGIN_MOVES, MARGIN_CELLS = 3, 20
MOST_MAP_CELLS = 10**10


def extent_of(layers: Sequence[Layer]) -> Geometry:
    """Square cells over the features and a margin, or over the maps of polygons if there are any."""
    if measured := next((layer.measured_on for layer in layers if layer.measured_on), None):
        return own_geometry(measured)
    maps = [layer for layer in layers if layer.polygons]
    vectors = [each for layer in maps or layers if (each := layer.vectors) is not None]
    crs = vectors[0].crs
    if len(points := _corners(vectors, crs)) == 0:
        raise InputError(f"{vectors[0].name} has no feature. Check the file.")
    if crs is None and looks_like_degrees(*points.T):
        raise InputError(f"{layers[0].lacks_crs}. Give it with --raster-crs EPSG:CODE.")
    if crs is not None and crs.is_geographic:
        crs = centred_on(points[:, 0], points[:, 1], "laea")
        points = _corners(vectors, crs)
    span = max(np.ptp(points, axis=0).max(), 1.0)
    return _around(crs, _rounded(span / (2 * CELLS_ACROSS)), points, 0 if maps else span / 10)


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
    needs: Needs,
    cell_size: units.Distance | None,
    asked_crs: Any,
    earlier: Geometry | None,
) -> Geometry:
    """Cells over a map of polygons, or else around the fixes. An `earlier` run's are kept for as long as they do."""
    crs = _true_crs(layers[0].crs or tracks.crs, tracks, asked_crs)
    x, y = transform(tracks.fixes["x"], tracks.fixes["y"], tracks.crs, crs)
    placed = tracks.fixes[["animal"]].assign(x=x, y=y)[np.isfinite(x) & np.isfinite(y)]
    if placed.empty:
        raise InputError(f"No fix can be placed in {crs_name(crs)}. Give the tracks' CRS with --crs.")
    by_animal, unit = placed.groupby("animal"), _unit_cell(crs).unit_metres
    # A few stray fixes must not make the cells coarse.
    spans = (by_animal.quantile(0.99) - by_animal.quantile(0.01)).max(axis=1)
    metres = _rounded(max(unit * spans.median() / CELLS_ACROSS, 1.0))
    if cell_size is not None and (metres := units.metres(cell_size, "--cell-size")) == 0:
        raise InputError("--cell-size must be above zero.")
    moves = np.hypot(*by_animal.diff().dropna().to_numpy().T)
    long_move = np.quantile(moves, 0.99) if needs.metric and len(moves) else 0
    spare = max(MARGIN_SHARE * spans.max(), MARGIN_MOVES * long_move) + MARGIN_CELLS * metres / unit
    areas = [replace(needs.area, crs=needs.area.crs or layers[0].crs)] if needs.area else []
    points = np.vstack([placed[["x", "y"]].to_numpy(), _corners(areas, crs)])

    wanted = _around(crs, metres / unit, points, spare + needs.reach / unit)
    if len(of_map := _corners(_maps(layers, needs), crs)):
        whole_map = _around(crs, metres / unit, of_map, 0)
        wanted = whole_map if whole_map.window.size <= MOST_MAP_CELLS else wanted
    if earlier and (cell_size is None or earlier.width == wanted.width) and (asked_crs is None or earlier.crs == crs):
        needed = _around(None, earlier.width, _moved(points, crs, earlier.crs), spare / 2 + needs.reach / unit)
        is_enough = holds_map(layers, needs, earlier) or shapely.box(*earlier.bounds).covers(
            shapely.box(*needed.bounds)
        )
        wanted = earlier if is_enough else wanted
    if cell_size is None:
        size = f"{wanted.width * wanted.unit_metres:,.0f} m"
        note(f"There is no raster, so the cells are of {size}, in {crs_name(wanted.crs)}. Set others with --cell-size.")
    return wanted


def holds_map(layers: Sequence[Layer], needs: Needs, cells: Geometry) -> bool:
    """Whether the cells cover all of a map of polygons, beyond which there are no data."""
    corners = _corners(_maps(layers, needs), cells.crs)
    return len(corners) > 0 and bool(shapely.intersects_xy(shapely.box(*cells.bounds), *corners.T).all())


def _maps(layers: Sequence[Layer], needs: Needs) -> list[Vectors]:
    return [layer.polygons[0] for layer in layers if layer.polygons and layer.name in needs.given(layers)[0]][:1]


def _true_crs(crs: pyproj.CRS | None, tracks: Tracks, asked: Any) -> pyproj.CRS | None:
    """The layers' own, if its distances are true at the fixes."""
    if asked is not None:
        if crs is None or (crs := parse_crs(asked, "--grid-crs")).is_geographic:
            raise InputError("Without a raster, --grid-crs must be projected, and the layers must have a CRS.")
        return crs
    if not (cell := _unit_cell(crs)).is_on_earth:
        return crs
    points = tracks.fixes[["x", "y"]].to_numpy()
    if not len(lon_lat := _moved(points, tracks.crs, LON_LAT)):
        return crs
    middle = np.median(_moved(points, tracks.crs, crs), axis=0)
    is_true = not cell.is_geographic and cell.metres_per_unit(*middle) == (cell.unit_metres, cell.unit_metres)
    return crs if is_true else centred_on(lon_lat[:, 0], lon_lat[:, 1], "laea")


def _unit_cell(crs: pyproj.CRS | None) -> Geometry:
    return Geometry(wkt_of(crs), 0, 0, 1, 1, 1, 1)


def _moved(points: np.ndarray, source: pyproj.CRS | None, target: pyproj.CRS | None) -> np.ndarray:
    """Those that have a place in the target."""
    moved = np.column_stack(transform(points[:, 0], points[:, 1], source, target))
    return moved[np.isfinite(moved).all(axis=1)]


def _corners(vectors: Sequence[Vectors], crs: pyproj.CRS | None) -> np.ndarray:
    points = np.vstack([np.empty((0, 2)), *(shapely.get_coordinates(each.shapes_in(crs)) for each in vectors)])
    return points[np.isfinite(points).all(axis=1)]


def _rounded(length: float) -> float:
    """Down to 1, 2 or 5 times a power of ten."""
    power = 10.0 ** math.floor(math.log10(length))
    return max(each * power for each in (1, 2, 5) if each * power <= length * (1 + 1e-9))


def _around(crs: pyproj.CRS | None, side: float, points: np.ndarray, margin: float) -> Geometry:
    """The cells' edges are multiples of their side, so that more fixes move none."""
    low, high = np.floor((points.min(axis=0) - margin) / side), np.ceil((points.max(axis=0) + margin) / side)
    return spanning(wkt_of(crs), side, [*(low * side), *(high * side)])
