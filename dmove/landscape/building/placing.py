"""Find which CRS the tracks are in, and put them on a grid."""

from dataclasses import replace

import numpy as np
import pyproj

from dmove.common.errors import InputError
from dmove.common.notices import note, warn
from dmove.geography.crs import LON_LAT, crs_name, looks_like_degrees, transform
from dmove.geography.geometry import Geometry
from dmove.tracks.tracks import Tracks

SAMPLE = 2000  # Fixes that are enough to judge where the tracks lie.


def place(tracks: Tracks, geometry: Geometry) -> Tracks:
    """The tracks, which have been through `with_settled_crs`, with x and y in the grid's CRS."""
    x, y = transform(tracks.fixes["x"].to_numpy(), tracks.fixes["y"].to_numpy(), tracks.crs, geometry.crs)
    return replace(tracks, fixes=tracks.fixes.assign(x=geometry.wrapped(x), y=y), crs=geometry.crs)


def fixes_on(geometry: Geometry, tracks: Tracks, most: int | None = None) -> tuple[np.ndarray, np.ndarray]:
    """x and y in the grid's CRS of the fixes that lie on it. `most` limits how many are tried, unless none is found."""
    return _on_grid(tracks.fixes["x"].to_numpy(), tracks.fixes["y"].to_numpy(), tracks.crs, geometry, most)[:2]


def with_settled_crs(
    tracks: Tracks, geometry: Geometry, source_crs: pyproj.CRS | None, lacks_crs: str = "The grid has no CRS"
) -> Tracks:
    """Tracks that name no CRS get `source_crs`, or longitude and latitude. Tracks that miss the raster are refused."""
    x, y = tracks.fixes["x"].to_numpy(), tracks.fixes["y"].to_numpy()
    crs = tracks.crs or source_crs
    if geometry.crs is None and tracks.crs is not None:
        if tracks.crs.is_geographic != looks_like_degrees(geometry.bounds[::2], geometry.bounds[1::2]):
            raise InputError(
                f"{lacks_crs}, so fixes in {crs_name(tracks.crs)} cannot be placed on it. Give its CRS with "
                "--raster-crs EPSG:CODE."
            )
        warn(
            f"{lacks_crs}. It is taken to be that of the tracks, {crs_name(tracks.crs)}. If it has another, give "
            "--raster-crs EPSG:CODE."
        )
    elif tracks.crs is None and _fit_only_as_degrees(x, y, crs, geometry):
        crs = LON_LAT
        note("The coordinates are taken to be longitude and latitude.")
    if _share_on_grid(x, y, crs, geometry) == 0:
        raise InputError(_why_missed(tracks, crs, geometry))
    return replace(tracks, crs=crs)


def _fit_only_as_degrees(x: np.ndarray, y: np.ndarray, crs: pyproj.CRS | None, geometry: Geometry) -> bool:
    possible = geometry.crs is not None and looks_like_degrees(x, y)
    return possible and _share_on_grid(x, y, crs, geometry) == 0 and _share_on_grid(x, y, LON_LAT, geometry) > 0


def _share_on_grid(x: np.ndarray, y: np.ndarray, crs: pyproj.CRS | None, geometry: Geometry) -> float:
    if crs is not None and crs.is_geographic and not looks_like_degrees(np.median(x), np.median(y)):
        return 0.0
    return _on_grid(x, y, crs, geometry, SAMPLE)[2]


def _on_grid(
    x: np.ndarray, y: np.ndarray, crs: pyproj.CRS | None, geometry: Geometry, most: int | None
) -> tuple[np.ndarray, np.ndarray, float]:
    """Those of the points tried that lie on the grid, and their share."""
    for step in dict.fromkeys([1 + len(x) // most if most else 1, 1]):
        on_x, on_y = transform(x[::step], y[::step], crs, geometry.crs)
        on_x = geometry.wrapped(on_x)
        if (inside := geometry.window.holds(*geometry.cell_of(on_x, on_y))).any():
            break
    return on_x[inside], on_y[inside], float(inside.mean())


def _why_missed(tracks: Tracks, crs: pyproj.CRS | None, geometry: Geometry) -> str:
    x, y = tracks.fixes["x"].to_numpy(), tracks.fixes["y"].to_numpy()
    source = tracks.sources[0]
    remedy = "Check that the raster covers the study, and give the tracks' CRS with --crs."
    candidates = [crs, LON_LAT] if tracks.crs is None else [crs]
    if any(_share_on_grid(y, x, each, geometry) > 0.5 for each in candidates):
        remedy = f"They would fit with x and y swapped: give --x-col {source.y!r} --y-col {source.x!r}."
    elif crs is not None and _share_on_grid(x, y, None, geometry) > 0.5:
        remedy = f"They would fit in the raster's own CRS, {crs_name(geometry.crs)}; if that is right, leave out --crs."
    elif zone := _fitting_utm_zone(x, y, geometry):
        remedy = f"They would fit as {crs_name(zone)}; if that is right, give --crs {zone.to_string()}."
    return (
        f"No fix lies on the raster. The fixes span {_extent((x.min(), y.min(), x.max(), y.max()))} in "
        f"{crs_name(crs)}; the raster spans {_extent(geometry.bounds)} in {crs_name(geometry.crs)}. {remedy}"
    )


def _extent(bounds: tuple[float, ...]) -> str:
    return "x {0:.8g} to {2:.8g}, y {1:.8g} to {3:.8g}".format(*bounds)


def _fitting_utm_zone(x: np.ndarray, y: np.ndarray, geometry: Geometry) -> pyproj.CRS | None:
    if not geometry.is_on_earth:
        return None
    west, south, east, north = geometry.bounds
    lon, lat = transform((west + east) / 2, (south + north) / 2, geometry.crs, LON_LAT)
    if not np.isfinite(lon):
        return None
    for shift in (0, -1, 1, -2, 2):
        zone = pyproj.CRS.from_epsg((32601 if lat >= 0 else 32701) + (int((lon + 180) // 6) + shift) % 60)
        if _share_on_grid(x, y, zone, geometry) > 0.5:
            return zone
    return None
