"""Coordinate reference systems."""

import functools
from typing import Any

import numpy as np
import pyproj

from dmove.common.errors import InputError

LON_LAT = pyproj.CRS.from_epsg(4326)
EARTH = pyproj.Geod(ellps="WGS84")
EARTH_RADIUS = 6_371_009.0


def parse_crs(value: Any, origin: str) -> pyproj.CRS:
    try:
        crs = pyproj.CRS.from_user_input(value)
    except pyproj.exceptions.CRSError as error:
        raise InputError(f"{origin}: {str(value)[:80]!r} is not a known CRS. Give one like EPSG:32633.") from error
    return crs


@functools.lru_cache(maxsize=32)
def from_wkt(wkt: str | None) -> pyproj.CRS | None:
    return None if wkt is None else pyproj.CRS.from_wkt(wkt)


def wkt_of(crs: pyproj.CRS | None) -> str | None:
    return None if crs is None else crs.to_wkt()


def crs_name(crs: pyproj.CRS | None) -> str:
    if crs is None:
        return "no CRS"
    code = crs.to_authority(min_confidence=100)
    return f"{crs.name} ({':'.join(code)})" if code else crs.name


def looks_like_degrees(x: Any, y: Any) -> bool:
    return bool(np.all(np.abs(x) <= 360.5) and np.all(np.abs(y) <= 90.5))


@functools.lru_cache(maxsize=32)
def _transformer(source: str, target: str) -> pyproj.Transformer:
    return pyproj.Transformer.from_crs(source, target, always_xy=True)


def transform(x: Any, y: Any, source: pyproj.CRS | None, target: pyproj.CRS | None) -> tuple[np.ndarray, np.ndarray]:
    """Coordinates in `target`; infinite where it has none. An unknown CRS is taken to be the other one."""
    x, y = np.asarray(x, dtype=float), np.asarray(y, dtype=float)
    if source is None or target is None or source == target:
        return x, y
    try:
        transformer = _transformer(source.srs, target.srs)
    except pyproj.exceptions.ProjError as error:
        raise InputError(f"There is no way to convert {source.name} to {target.name}. Check both CRSs.") from error
    # pyproj takes an array of one for a scalar, which NumPy deprecates.
    moved = transformer.transform(np.append(x, [0, 0]), np.append(y, [0, 0]))
    return moved[0][:-2].reshape(x.shape), moved[1][:-2].reshape(y.shape)


def centred_on(lon: Any, lat: Any, projection: str) -> pyproj.CRS:
    """A metric projection about the points' mean direction, which is right across the antimeridian too."""
    lon, lat = np.radians(lon), np.radians(lat)
    x, y, z = (np.mean(axis) for axis in (np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)))
    lon_0, lat_0 = np.degrees([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))])
    return pyproj.CRS.from_proj4(f"+proj={projection} +lat_0={lat_0:.2f} +lon_0={lon_0:.2f} +datum=WGS84 +units=m")


def earth_centred(x: Any, y: Any, crs: pyproj.CRS | None) -> np.ndarray:
    """Points on the ellipsoid as rows of x, y and z in metres, where near ones are their true distance apart."""
    lon, lat = np.radians(np.nan_to_num(transform(x, y, crs, LON_LAT), nan=np.nan, posinf=np.nan, neginf=np.nan))
    radius = EARTH.a / np.sqrt(1 - EARTH.es * np.sin(lat) ** 2)
    return (radius * np.array([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), (1 - EARTH.es) * np.sin(lat)])).T
