"""Cells for a study that has vector layers and no raster."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pyproj
import shapely

from dmove.common import units
from dmove.common.errors import InputError
from dmove.common.notices import note, warn
from dmove.geography.crs import (
    LON_LAT,
    centred_on,
    crs_name,
    looks_like_degrees,
    parse_crs,
    transform,
    transform_points,
)
from dmove.geography.geometry import Geometry
from dmove.geography.vectors import Vectors
from dmove.landscape.sources.layers import Layer
from dmove.landscape.sources.native_cells import native_geometry
from dmove.tracks.tracks import Tracks

from .cell_choice import MARGIN_CELLS, parse_cell_size
from .needs import Needs
from .placing import fix_coordinates, note_degrees_assumed

MIN_CELLS_ACROSS = 500  # Over a typical animal's fixes. Without tracks, the features get twice as many.
MARGIN_SHARE = 0.5  # The margin around the fixes is at least this share of the widest animal's span.
MARGIN_MOVES = 3  # For a movement model, it is also at least so many long moves.
MAX_MAP_CELLS = 10**10  # A map of polygons that would need more is not covered whole.


def cells_over_features(layers: Sequence[Layer]) -> Geometry:
    """Return square cells over the features and a margin, or over the maps of polygons if there are any.

    If a layer is the distance to a raster's classes, the cells are that raster's.
    """
    for layer in layers:
        if layer.measured_on:
            return native_geometry(layer.measured_on)
    maps = [layer for layer in layers if layer.polygons]
    candidates = [layer.vectors for layer in maps or layers]
    features = [vectors for vectors in candidates if vectors is not None]
    crs = features[0].crs
    points = _vertices(features, crs)
    if len(points) == 0:
        raise InputError(f"{features[0].name} has no feature. Check the file.", code="no-usable-feature")
    if crs is None and looks_like_degrees(*points.T):
        raise _no_crs_error(layers[0])
    if crs is not None and crs.is_geographic:
        crs = centred_on(points[:, 0], points[:, 1], "laea")
        points = _vertices(features, crs)
    span = max(np.ptp(points, axis=0).max(), 1.0)
    side = _round_down(span / (2 * MIN_CELLS_ACROSS))
    margin = 0 if maps else span / 10
    return _cells_around(points, margin, side, crs)


def _no_crs_error(layer: Layer) -> InputError:
    return InputError(f"{layer.no_crs_message}. Give it with `--raster-crs EPSG:CODE`.", code="layer-without-crs")


def with_settled_crs(tracks: Tracks, layers: Sequence[Layer]) -> Tracks:
    """Return the tracks with their CRS settled. If they name none, it is the first layer's, or else degrees."""
    first = layers[0]
    if tracks.crs is not None:
        if first.crs is None and tracks.crs.is_geographic:
            raise _no_crs_error(first)
        if first.crs is None:
            warn(
                f"{first.no_crs_message}. It is taken to be that of the tracks. If not, give `--raster-crs EPSG:CODE`.",
                code="layer-crs-assumed",
            )
        return tracks
    if first.crs is None:
        return tracks
    are_degrees = looks_like_degrees(*fix_coordinates(tracks))
    if first.crs.is_geographic and not are_degrees:
        raise InputError(
            f"The fixes are not in degrees, as {first.origin} is. Give their CRS with --crs.",
            code="crs-needed",
        )
    if are_degrees and not first.crs.is_geographic:
        note_degrees_assumed()
        return replace(tracks, crs=LON_LAT)
    return replace(tracks, crs=first.crs)


def around_tracks(
    layers: Sequence[Layer],
    tracks: Tracks,
    needs: Needs,
    cell_size: units.Distance | None,
    asked_crs: Any,
    earlier: Geometry | None,
) -> Geometry:
    """Return cells over a map of polygons, or else around the fixes.

    Those of an `earlier` run are kept if they agree with the user's options, and still cover the map, or the fixes and
    half their margin.
    """
    crs = _metric_crs(layers[0].crs or tracks.crs, tracks, asked_crs)
    unit = Geometry.unit_cell(crs).unit_metres
    fixes = _fixes_in_crs(tracks, crs)
    spans = _spans_by_animal(fixes)
    if cell_size is None:
        metres = _round_down(max(unit * spans.median() / MIN_CELLS_ACROSS, 1.0))
    else:
        metres = parse_cell_size(cell_size)

    # From here on, lengths are in the unit of the CRS.
    side = metres / unit
    reach = needs.reach / unit
    long_move = _long_move(fixes) if needs.metric else 0
    margin = max(MARGIN_SHARE * spans.max(), MARGIN_MOVES * long_move) + MARGIN_CELLS * metres / unit
    points = fixes[["x", "y"]].to_numpy()
    if needs.area:
        area = replace(needs.area, crs=needs.area.crs or layers[0].crs)
        points = np.vstack([points, _vertices([area], crs)])
    cells = _cells_around(points, margin + reach, side, crs)

    map_vertices = _map_vertices(layers, needs, crs)
    if len(map_vertices):
        over_map = _cells_around(map_vertices, 0, side, crs)
        if over_map.window.size <= MAX_MAP_CELLS:
            cells = over_map

    if earlier is not None:
        has_size = cell_size is None or earlier.width == cells.width
        has_crs = asked_crs is None or earlier.crs == crs
        if has_size and has_crs:
            earlier_points = _finite(transform_points(points, crs, earlier.crs))
            if _holds_points(earlier, earlier_points, margin / 2 + reach) or holds_map(layers, needs, earlier):
                cells = earlier
    if cell_size is None:
        note(
            f"There is no raster, so the cells are of {cells.width * cells.unit_metres:,.0f} m, in "
            f"{crs_name(cells.crs)}. Set others with --cell-size.",
            code="cell-size-chosen",
        )
    return cells


def _fixes_in_crs(tracks: Tracks, crs: pyproj.CRS | None) -> pd.DataFrame:
    """Return the animal, x and y of the fixes that can be converted to a CRS."""
    x, y = transform(*fix_coordinates(tracks), tracks.crs, crs)
    fixes = tracks.fixes[["animal"]].assign(x=x, y=y)
    fixes = fixes[np.isfinite(x) & np.isfinite(y)]
    if fixes.empty:
        raise InputError(
            f"No fix can be placed in {crs_name(crs)}. Give the tracks' CRS with --crs.",
            code="fixes-outside-crs",
        )
    return fixes


def _spans_by_animal(fixes: pd.DataFrame) -> pd.Series:
    """Return the longer side of each animal's range. A few stray fixes are left out, or the cells would be coarse."""
    by_animal = fixes.groupby("animal")
    sides = by_animal.quantile(0.99) - by_animal.quantile(0.01)
    return sides.max(axis=1)


def _long_move(fixes: pd.DataFrame) -> float:
    """Return the 99th percentile of the distances between an animal's consecutive fixes, or 0 if there are none."""
    displacements = fixes.groupby("animal").diff().dropna().to_numpy()
    if len(displacements) == 0:
        return 0.0
    return float(np.quantile(np.hypot(*displacements.T), 0.99))


def _holds_points(cells: Geometry, points: np.ndarray, margin: float) -> bool:
    needed = _cells_around(points, margin, cells.width, None)
    return shapely.box(*cells.bounds).covers(shapely.box(*needed.bounds))


def holds_map(layers: Sequence[Layer], needs: Needs, cells: Geometry) -> bool:
    """Return whether the cells cover all of a map of polygons, beyond which there are no data."""
    x, y = _map_vertices(layers, needs, cells.crs).T
    is_covered = shapely.intersects_xy(shapely.box(*cells.bounds), x, y)
    return len(x) > 0 and bool(is_covered.all())


def _map_vertices(layers: Sequence[Layer], needs: Needs, crs: pyproj.CRS | None) -> np.ndarray:
    """Return the vertices of the first map of polygons that the model reads, or none."""
    needed, _ = needs.given(layers)
    for layer in layers:
        if layer.polygons and layer.name in needed:
            return _vertices([layer.polygons.vectors], crs)
    return np.empty((0, 2))


def _metric_crs(layer_crs: pyproj.CRS | None, tracks: Tracks, asked: Any) -> pyproj.CRS | None:
    """Return the user's CRS, or else the layers' if its distances are true at the fixes, or else an equal-area one."""
    if asked is not None:
        crs = None if layer_crs is None else parse_crs(asked, "--grid-crs")
        if crs is None or crs.is_geographic:
            raise InputError(
                "Without a raster, --grid-crs must be projected, and the layers must have a CRS.",
                code="grid-crs-not-projected",
            )
        return crs
    unit_cell = Geometry.unit_cell(layer_crs)
    if not unit_cell.is_on_earth:
        return layer_crs
    points = tracks.fixes[["x", "y"]].to_numpy()
    lon_lat = _finite(transform_points(points, tracks.crs, LON_LAT))
    if len(lon_lat) == 0:
        return layer_crs
    median = np.median(_finite(transform_points(points, tracks.crs, layer_crs)), axis=0)
    if unit_cell.is_true_at(*median):
        return layer_crs
    return centred_on(lon_lat[:, 0], lon_lat[:, 1], "laea")


def _finite(points: np.ndarray) -> np.ndarray:
    return points[np.isfinite(points).all(axis=1)]


def _vertices(layers: Sequence[Vectors], crs: pyproj.CRS | None) -> np.ndarray:
    """Return those vertices of some vector layers that can be converted to a CRS, of shape (n, 2)."""
    vertices = [shapely.get_coordinates(vectors.shapes_in(crs)) for vectors in layers]
    return _finite(np.vstack(vertices))


def _round_down(length: float) -> float:
    """Return a length rounded down to 1, 2 or 5 times a power of ten."""
    power = 10.0 ** math.floor(math.log10(length))
    candidates = [power, 2 * power, 5 * power]
    return max(candidate for candidate in candidates if candidate <= length * (1 + 1e-9))


def _cells_around(points: np.ndarray, margin: float, side: float, crs: pyproj.CRS | None) -> Geometry:
    """Return cells over some points and a margin. Their edges are multiples of `side`, so more fixes move none."""
    west, south = np.floor((points.min(axis=0) - margin) / side) * side
    east, north = np.ceil((points.max(axis=0) + margin) / side) * side
    return Geometry.spanning(crs, side, (west, south, east, north))
