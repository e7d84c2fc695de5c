"""How far each fix may be from the truth: its Argos class, error ellipse or stated SD."""

import numpy as np
import pandas as pd

from dmove.geography.crs import EARTH, LON_LAT, transform
from dmove.geography.geometry import Geometry

# The classes of fix beside Argos's 3, 2, 1, 0, A and B.
GPS = "G"
UNKNOWN_CLASS = "?"
INVALID_CLASS = "Z"
# Metres east and north: Vincent et al. (2002) for Argos. They only centre a prior.
NOMINAL_SD = {
    "3": (295, 157),
    "2": (485, 259),
    "1": (1021, 494),
    "0": (3308, 2271),
    "A": (1244, 762),
    "B": (7214, 4596),
    UNKNOWN_CLASS: (7214, 4596),
    INVALID_CLASS: (7214, 4596),
    GPS: (25, 25),
}
GPS_SD = NOMINAL_SD[GPS][0]
ASSUMED_GPS = f"GPS ({GPS_SD} m assumed)"
# The kinds of error in order of precedence, as runs store them, and as a methods paragraph words them.
ERROR_SOURCES = {
    "stated SD": "its stated SD",
    "error ellipse": "its error ellipse",
    "Argos class": "that of its Argos class",
    ASSUMED_GPS: f"an assumed SD of {GPS_SD} m, as for GPS",
}
MAX_IGNORABLE_SD = 250.0  # Metres. The best Argos class has about this SD.

# The columns of `Tracks.fixes` that describe errors. Lengths are in metres, and the orientation in degrees.
ELLIPSE_COLUMNS = ("semi_major", "semi_minor", "orientation")
SD_COLUMNS = ("sd_x", "sd_y")
ERROR_COLUMNS = ("class", *ELLIPSE_COLUMNS, *SD_COLUMNS)


def error_classes(fixes: pd.DataFrame) -> pd.Series:
    """Return each fix's class. A fix that has none is a GPS fix."""
    if "class" not in fixes:
        return pd.Series(GPS, fixes.index, dtype=object)
    return fixes["class"].astype(object).fillna(GPS)


def nominal_errors(fixes: pd.DataFrame) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each fix's class, the origin of its error ("sd", "ellipse" or "class"), and the error's covariance.

    The covariances have shape (fixes, 2, 2), and are in square metres east and north. Stated SDs come first, and
    give diag(sd_x^2, sd_y^2). Then comes an ellipse, and last the `NOMINAL_SD` of the class.
    """
    classes = error_classes(fixes)
    numbers = fixes.reindex(columns=[*ELLIPSE_COLUMNS, *SD_COLUMNS]).to_numpy(dtype=float)
    major, minor, orientation, sd_x, sd_y = numbers.T
    has_sd = (sd_x > 0) & (sd_y > 0)
    has_ellipse = ~has_sd & (major > 0) & (minor > 0) & np.isfinite(orientation)
    origin = np.select([has_sd, has_ellipse], ["sd", "ellipse"], "class")

    codes, distinct_classes = classes.factorize()
    sd_of_class = np.array([NOMINAL_SD[name] for name in distinct_classes]).reshape(-1, 2)
    sd = np.where(has_sd[:, None], np.column_stack([sd_x, sd_y]), sd_of_class[codes])
    covariance = np.square(sd)[:, :, None] * np.eye(2)
    covariance[has_ellipse] = _ellipse_covariance(major[has_ellipse], minor[has_ellipse], orientation[has_ellipse])
    return classes.to_numpy().astype(str), origin, covariance


def _ellipse_covariance(major: np.ndarray, minor: np.ndarray, orientation: np.ndarray) -> np.ndarray:
    """Return the covariances of Argos error ellipses, with shape (n, 2, 2).

    Let M and m be the semi-axes, and c the major axis's angle clockwise from north. As vectors east and north, the
    semi-axes are the columns of

        A = [ M sin c    m cos c ]
            [ M cos c   -m sin c ].

    A semi-axis is sqrt(2) SDs long, so the covariance is A A' / 2, with eigenvalues M^2 / 2 and m^2 / 2:

        var(east)        = (M^2 sin^2 c + m^2 cos^2 c) / 2
        var(north)       = (M^2 cos^2 c + m^2 sin^2 c) / 2
        cov(east, north) = (M^2 - m^2) sin c cos c / 2.
    """
    sin = np.sin(np.radians(orientation))
    cos = np.cos(np.radians(orientation))
    directions = np.array([[sin, cos], [cos, -sin]]).transpose(2, 0, 1)
    axes = directions * np.column_stack([major, minor])[:, None]
    return axes @ axes.mT / 2


def _states_errors(fixes: pd.DataFrame) -> bool:
    """Return whether any column describes errors. Most tracks have none, and then need no matrix for each fix."""
    return any(name in fixes for name in ERROR_COLUMNS)


def error_sizes(fixes: pd.DataFrame) -> np.ndarray:
    """Return each fix's nominal SD per axis, sqrt((var(east) + var(north)) / 2), in metres."""
    if not _states_errors(fixes):
        return np.full(len(fixes), float(GPS_SD))
    _, _, covariance = nominal_errors(fixes)
    return np.sqrt(np.trace(covariance, axis1=1, axis2=2) / 2)


def error_kinds(fixes: pd.DataFrame) -> pd.Series:
    """Return where each fix's error comes from, as a key of `ERROR_SOURCES`."""
    if not _states_errors(fixes):
        return pd.Series(ASSUMED_GPS, fixes.index, dtype=object)
    classes, origin, _ = nominal_errors(fixes)
    kinds = np.array(list(ERROR_SOURCES), dtype=object)
    kind_applies = [origin == "sd", origin == "ellipse", classes != GPS, classes == GPS]
    first_that_applies = np.argmax(kind_applies, axis=0)
    return pd.Series(kinds[first_that_applies], fixes.index)


def error_counts_text(fixes: pd.DataFrame) -> str:
    """Return in words how many fixes have each kind of error, such as "Argos class for 60 fixes"."""
    parts = []
    for kind, count in error_kinds(fixes).value_counts().items():
        noun = "fixes" if count > 1 else "fix"
        parts.append(f"{kind} for {count:,} {noun}")
    return ", ".join(parts)


def inexact_fixes(fixes: pd.DataFrame) -> str | None:
    """Return in words the fixes whose errors are too large to ignore, or None.

    Those are any Argos fixes, or else the fixes with large stated errors, if they are over a tenth of all.
    """
    argos_count = int((error_classes(fixes) != GPS).sum())
    if argos_count:
        return f"{argos_count:,} are Argos fixes, with errors of up to kilometres"
    sizes = error_sizes(fixes)
    large = sizes[sizes > MAX_IGNORABLE_SD]
    if len(large) > len(sizes) / 10:
        return f"{len(large):,} have stated errors of about {np.median(large):,.0f} m"
    return None


def ground_to_map(x: np.ndarray, y: np.ndarray, geometry: Geometry) -> np.ndarray:
    """Return at each point the matrix J that turns metres east and north into the projection's x and y.

    The result has shape (points, 2, 2), and a covariance S on the ground is J S J' on the map. J is the Jacobian of
    the projection. Its columns are forward differences over 10 m along the geodesics to the east and to the north.
    """
    count = len(x)
    if not geometry.is_on_earth:
        return np.tile(np.eye(2) / geometry.unit_metres, (count, 1, 1))
    step_metres = 10.0
    lon, lat = transform(x, y, geometry.crs, LON_LAT)
    azimuths = np.repeat([90.0, 0.0], count)
    end_lon, end_lat, _ = EARTH.fwd(np.tile(lon, 2), np.tile(lat, 2), azimuths, np.full(2 * count, step_metres))
    # The axes are the map's coordinate, the direction on the ground, and the point.
    ends = np.reshape(transform(end_lon, end_lat, LON_LAT, geometry.crs), (2, 2, -1))
    starts = np.array(transform(lon, lat, LON_LAT, geometry.crs))
    jacobian = (ends - starts[:, None]) / step_metres
    return jacobian.transpose(2, 0, 1)
