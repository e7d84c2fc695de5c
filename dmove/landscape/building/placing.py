"""Find which CRS the tracks are in, and put them on a grid."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pyproj

from dmove.common.errors import InputError
from dmove.common.notices import note, warn
from dmove.geography.crs import LON_LAT, crs_name, looks_like_degrees, transform
from dmove.geography.geometry import Geometry
from dmove.tracks.tracks import Tracks

MAX_SAMPLED_FIXES = 2000  # So many are enough to judge where the tracks lie.
MIN_FITTING_SHARE = 0.5  # Another reading of the coordinates is suggested if it puts more of the fixes on the grid.


def thinned(values: np.ndarray, max_count: int = MAX_SAMPLED_FIXES) -> np.ndarray:
    """Return evenly spaced elements along the first axis, at most `max_count` of them."""
    step = 1 + len(values) // max_count
    return values[::step]


def fix_coordinates(tracks: Tracks) -> tuple[np.ndarray, np.ndarray]:
    """Return the x and y of all fixes, in the tracks' CRS."""
    return tracks.fixes["x"].to_numpy(), tracks.fixes["y"].to_numpy()


def place_tracks(tracks: Tracks, geometry: Geometry) -> Tracks:
    """Return tracks, which have been through `with_settled_crs`, with x and y in the grid's CRS."""
    x, y = transform(*fix_coordinates(tracks), tracks.crs, geometry.crs)
    fixes = tracks.fixes.assign(x=geometry.wrapped(x), y=y)
    return replace(tracks, fixes=fixes, crs=geometry.crs)


def fixes_on_grid(geometry: Geometry, tracks: Tracks, max_count: int | None = None) -> tuple[np.ndarray, np.ndarray]:
    """Return the x and y, in the grid's CRS, of the fixes that lie on it. `max_count` is as in `_points_on_grid`."""
    on_grid = _points_on_grid(*fix_coordinates(tracks), tracks.crs, geometry, max_count)
    return on_grid.x, on_grid.y


def with_settled_crs(
    tracks: Tracks, geometry: Geometry, source_crs: pyproj.CRS | None, no_crs_message: str = "The grid has no CRS"
) -> Tracks:
    """Return the tracks with their CRS settled, and refuse tracks that miss the raster.

    Tracks that name no CRS get `source_crs`, or longitude and latitude if only those fit. `no_crs_message` begins the
    message about a grid that has none.
    """
    x, y = fix_coordinates(tracks)
    crs = tracks.crs or source_crs
    if geometry.crs is None and tracks.crs is not None:
        _assume_crs_of_tracks(tracks.crs, geometry, no_crs_message)
    elif tracks.crs is None and _fit_only_as_degrees(x, y, crs, geometry):
        crs = LON_LAT
        note_degrees_assumed()
    if _share_on_grid(x, y, crs, geometry) == 0:
        fix_bounds = (x.min(), y.min(), x.max(), y.max())
        raise InputError(
            f"No fix lies on the raster. The fixes span {_extent_text(fix_bounds)} in {crs_name(crs)}; the raster "
            f"spans {_extent_text(geometry.bounds)} in {crs_name(geometry.crs)}. {_remedy(tracks, crs, geometry)}",
            code="no-fix-on-raster",
        )
    return replace(tracks, crs=crs)


def note_degrees_assumed() -> None:
    """Tell the user that tracks without a CRS are read as degrees."""
    note("The coordinates are taken to be longitude and latitude.", code="degrees-assumed")


def _assume_crs_of_tracks(crs: pyproj.CRS, geometry: Geometry, no_crs_message: str) -> None:
    """Warn that a grid without a CRS takes that of the tracks, or refuse it if only one of the two is in degrees."""
    west, south, east, north = geometry.bounds
    if crs.is_geographic != looks_like_degrees([west, east], [south, north]):
        raise InputError(
            f"{no_crs_message}, so fixes in {crs_name(crs)} cannot be placed on it. Give its CRS with "
            "`--raster-crs EPSG:CODE`.",
            code="layer-without-crs",
        )
    warn(
        f"{no_crs_message}. It is taken to be that of the tracks, {crs_name(crs)}. If it has another, give "
        "`--raster-crs EPSG:CODE`.",
        code="layer-crs-assumed",
    )


def _fit_only_as_degrees(x: np.ndarray, y: np.ndarray, crs: pyproj.CRS | None, geometry: Geometry) -> bool:
    if geometry.crs is None or not looks_like_degrees(x, y):
        return False
    if _share_on_grid(x, y, crs, geometry) > 0:
        return False
    return _share_on_grid(x, y, LON_LAT, geometry) > 0


def _share_on_grid(x: np.ndarray, y: np.ndarray, crs: pyproj.CRS | None, geometry: Geometry) -> float:
    """Return the share of the points that would lie on the grid if they were in `crs`."""
    is_geographic = crs is not None and crs.is_geographic
    if is_geographic and not looks_like_degrees(np.median(x), np.median(y)):
        return 0.0
    return _points_on_grid(x, y, crs, geometry, MAX_SAMPLED_FIXES).share


class _PointsOnGrid(NamedTuple):
    x: np.ndarray
    y: np.ndarray
    share: float  # Of the points that were tried.


def _points_on_grid(
    x: np.ndarray, y: np.ndarray, crs: pyproj.CRS | None, geometry: Geometry, max_count: int | None
) -> _PointsOnGrid:
    """Return the points that lie on the grid, in its CRS. At most `max_count` are tried, unless none of those does."""
    if max_count and len(x) >= max_count:
        sample = _points_on_grid(thinned(x, max_count), thinned(y, max_count), crs, geometry, None)
        if sample.share > 0:
            return sample
    x, y = transform(x, y, crs, geometry.crs)
    x = geometry.wrapped(x)
    is_inside = geometry.holds(x, y)
    return _PointsOnGrid(x[is_inside], y[is_inside], float(is_inside.mean()))


def _remedy(tracks: Tracks, crs: pyproj.CRS | None, geometry: Geometry) -> str:
    """Return advice for tracks that miss the raster in `crs`, from other ways to read their coordinates."""
    x, y = fix_coordinates(tracks)
    candidates = [crs, LON_LAT] if tracks.crs is None else [crs]
    for candidate in candidates:
        if _share_on_grid(y, x, candidate, geometry) > MIN_FITTING_SHARE:
            source = tracks.sources[0]
            return f"They would fit with x and y swapped: give `--x-col {source.y!r}` `--y-col {source.x!r}`."
    if crs is not None and _share_on_grid(x, y, None, geometry) > MIN_FITTING_SHARE:
        return f"They would fit in the raster's own CRS, {crs_name(geometry.crs)}; if that is right, leave out --crs."
    zone = _fitting_utm_zone(x, y, geometry)
    if zone is not None:
        return f"They would fit as {crs_name(zone)}; if that is right, give `--crs {zone.to_string()}`."
    return "Check that the raster covers the study, and give the tracks' CRS with --crs."


def _extent_text(bounds: tuple[float, ...]) -> str:
    west, south, east, north = bounds
    return f"x {west:.8g} to {east:.8g}, y {south:.8g} to {north:.8g}"


def _fitting_utm_zone(x: np.ndarray, y: np.ndarray, geometry: Geometry) -> pyproj.CRS | None:
    """Return the UTM zone, within two of the grid's, in which most of the points lie on the grid; or None."""
    if not geometry.is_on_earth:
        return None
    lon, lat = transform(*geometry.middle, geometry.crs, LON_LAT)
    if not np.isfinite(lon):
        return None
    # The 60 zones are 6 degrees wide, and each hemisphere has consecutive EPSG codes for them.
    first_code = 32601 if lat >= 0 else 32701
    grid_zone = int((lon + 180) // 6)
    for shift in (0, -1, 1, -2, 2):
        zone = pyproj.CRS.from_epsg(first_code + (grid_zone + shift) % 60)
        if _share_on_grid(x, y, zone, geometry) > MIN_FITTING_SHARE:
            return zone
    return None
