"""Coordinate reference systems (CRSs): reading them, naming them, and converting points between them."""

import functools
from typing import Any

import numpy as np
import pyproj

from dmove.common.errors import InputError

LON_LAT = pyproj.CRS.from_epsg(4326)
EARTH = pyproj.Geod(ellps="WGS84")
EARTH_RADIUS = 6_371_009.0  # The mean radius, in metres.


def parse_crs(value: Any, origin: str) -> pyproj.CRS:
    """Return the CRS that a user or a file gives. `origin` names the option or file, for the error."""
    try:
        return pyproj.CRS.from_user_input(value)
    except pyproj.exceptions.CRSError as error:
        raise InputError(
            f"{origin}: {str(value)[:80]!r} is not a known CRS. Give one like EPSG:32633.",
            code="unknown-crs",
        ) from error


@functools.lru_cache(maxsize=32)
def from_wkt(wkt: str | None) -> pyproj.CRS | None:
    """Return the CRS that is stored as well-known text, or None if there is none."""
    return None if wkt is None else pyproj.CRS.from_wkt(wkt)


def wkt_of(crs: pyproj.CRS | None) -> str | None:
    """Return a CRS as well-known text, or None if there is none."""
    return None if crs is None else crs.to_wkt()


def crs_name(crs: pyproj.CRS | None) -> str:
    """Return a CRS's name for a message, such as "WGS 84 (EPSG:4326)"."""
    if crs is None:
        return "no CRS"
    authority = crs.to_authority(min_confidence=100)
    if not authority:
        return crs.name
    return f"{crs.name} ({':'.join(authority)})"


def looks_like_degrees(x: Any, y: Any) -> bool:
    """Return whether all the points could be longitudes and latitudes."""
    could_be_lon = np.abs(x) <= 360.5
    could_be_lat = np.abs(y) <= 90.5
    return bool(np.all(could_be_lon) and np.all(could_be_lat))


@functools.lru_cache(maxsize=32)
def _transformer(source: str, target: str) -> pyproj.Transformer:
    return pyproj.Transformer.from_crs(source, target, always_xy=True)


def transform(x: Any, y: Any, source: pyproj.CRS | None, target: pyproj.CRS | None) -> tuple[np.ndarray, np.ndarray]:
    """Return x and y in the CRS `target`, in their own shape, and infinite where it has no such point.

    A CRS that is None is taken to be the other one.
    """
    x = np.asarray(x, dtype=float)
    y = np.asarray(y, dtype=float)
    if source is None or target is None or source == target:
        return x, y
    try:
        transformer = _transformer(source.srs, target.srs)
    except pyproj.exceptions.ProjError as error:
        raise InputError(
            f"There is no way to convert {source.name} to {target.name}. Check both CRSs.",
            code="inconvertible-crs",
        ) from error
    # Two points are added, since pyproj takes an array of one for a scalar, which NumPy deprecates.
    new_x, new_y = transformer.transform(np.append(x, [0, 0]), np.append(y, [0, 0]))
    return new_x[:-2].reshape(x.shape), new_y[:-2].reshape(y.shape)


def transform_points(points: np.ndarray, source: pyproj.CRS | None, target: pyproj.CRS | None) -> np.ndarray:
    """Return points of shape (n, 2) in the CRS `target`, as `transform` does."""
    x, y = transform(points[:, 0], points[:, 1], source, target)
    return np.column_stack([x, y])


def centred_on(lon: Any, lat: Any, projection: str) -> pyproj.CRS:
    """Return a PROJ projection in metres, such as "laea", that is centred on points given in degrees.

    The centre is the direction of the mean of the unit vectors (cos lat cos lon, cos lat sin lon, sin lat). Unlike the
    mean longitude, that is right across the antimeridian too.
    """
    lon = np.radians(lon)
    lat = np.radians(lat)
    x = np.mean(np.cos(lat) * np.cos(lon))
    y = np.mean(np.cos(lat) * np.sin(lon))
    z = np.mean(np.sin(lat))
    lon_0 = np.degrees(np.arctan2(y, x))
    lat_0 = np.degrees(np.arctan2(z, np.hypot(x, y)))
    return pyproj.CRS.from_proj4(f"+proj={projection} +lat_0={lat_0:.2f} +lon_0={lon_0:.2f} +datum=WGS84 +units=m")


def earth_centred(x: Any, y: Any, crs: pyproj.CRS | None) -> np.ndarray:
    """Return points of the ellipsoid in three dimensions, of shape (n, 3) and in metres, or NaN if they are off it.

    There, near points are their true distance apart. With the ellipsoid's semi-major axis a and eccentricity e,

        N = a / sqrt(1 - e^2 sin^2 lat)
        (X, Y, Z) = N (cos lat cos lon, cos lat sin lon, (1 - e^2) sin lat).
    """
    degrees = transform(x, y, crs, LON_LAT)
    lon, lat = np.radians(np.nan_to_num(degrees, nan=np.nan, posinf=np.nan, neginf=np.nan))
    normal_radius = EARTH.a / np.sqrt(1 - EARTH.es * np.sin(lat) ** 2)
    direction = [
        np.cos(lat) * np.cos(lon),
        np.cos(lat) * np.sin(lon),
        (1 - EARTH.es) * np.sin(lat),
    ]
    return (normal_radius * np.array(direction)).T
