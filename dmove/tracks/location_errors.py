"""How far each fix may be from the truth: its Argos class, error ellipse or stated SD."""

import numpy as np
import pandas as pd

from dmove.geography.crs import EARTH, LON_LAT, transform
from dmove.geography.geometry import Geometry

GPS, UNKNOWN, INVALID = "G", "?", "Z"
# Metres east and north: Vincent et al. (2002) for Argos. They only centre a prior.
NOMINAL_SD = {
    "3": (295, 157),
    "2": (485, 259),
    "1": (1021, 494),
    "0": (3308, 2271),
    "A": (1244, 762),
    "B": (7214, 4596),
    UNKNOWN: (7214, 4596),
    INVALID: (7214, 4596),
    GPS: (25, 25),
}
ASSUMED = f"GPS ({NOMINAL_SD[GPS][0]} m assumed)"
# The kinds of error in order of precedence, as runs store them, and as a methods paragraph words them.
ERROR_SOURCES = {
    "stated SD": "its stated SD",
    "error ellipse": "its error ellipse",
    "Argos class": "that of its Argos class",
    ASSUMED: f"an assumed SD of {NOMINAL_SD[GPS][0]} m, as for GPS",
}
LARGE_ERROR = 250.0  # Metres. The best Argos class has about this SD.
ELLIPSE, SD = ("semi_major", "semi_minor", "orientation"), ("sd_x", "sd_y")
COLUMNS = ("class", *ELLIPSE, *SD)


def error_columns(fixes: pd.DataFrame) -> pd.DataFrame:
    """All of `COLUMNS`. A fix with no word of its error is a GPS fix."""
    errors = fixes.reindex(columns=list(COLUMNS))
    return errors.assign(**{"class": errors["class"].astype(object).fillna(GPS)})


def nominal_errors(fixes: pd.DataFrame) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each fix its class, where its error comes from ("sd", "ellipse" or "class"), and a covariance in m^2.

    For semi-axes M and m at the angle c from north, the covariance has eigenvalues M^2 / 2 and m^2 / 2, and its
    major axis points along (sin c, cos c).
    """
    errors = error_columns(fixes)
    classes = errors["class"].to_numpy().astype(str)
    major, minor, angle, sd_x, sd_y = errors[[*ELLIPSE, *SD]].to_numpy(dtype=float).T
    has_sd = (sd_x > 0) & (sd_y > 0)
    has_ellipse = ~has_sd & (major > 0) & (minor > 0) & np.isfinite(angle)
    codes, present = errors["class"].factorize()
    by_class = np.array([NOMINAL_SD[each] for each in present]).reshape(-1, 2)[codes]
    sd = np.where(has_sd[:, None], np.column_stack([sd_x, sd_y]), by_class)
    covariance = np.square(sd)[:, :, None] * np.eye(2)
    sin, cos = np.sin(np.radians(angle[has_ellipse])), np.cos(np.radians(angle[has_ellipse]))
    axes = (
        np.array([[sin, cos], [cos, -sin]]).transpose(2, 0, 1) * np.column_stack([major, minor])[has_ellipse][:, None]
    )
    covariance[has_ellipse] = axes @ axes.mT / 2
    return classes, np.select([has_sd, has_ellipse], ["sd", "ellipse"], "class"), covariance


def error_sizes(fixes: pd.DataFrame) -> np.ndarray:
    """Each fix's nominal SD per axis, in metres."""
    if not any(name in fixes for name in COLUMNS):
        return np.full(len(fixes), float(NOMINAL_SD[GPS][0]))
    return np.sqrt(np.trace(nominal_errors(fixes)[2], axis1=1, axis2=2) / 2)


def error_kinds(fixes: pd.DataFrame) -> pd.Series:
    """For each fix, in words, where its error comes from."""
    if not any(name in fixes for name in COLUMNS):
        return pd.Series(ASSUMED, fixes.index, dtype=object)
    classes, origin, _ = nominal_errors(fixes)
    kinds = np.array(list(ERROR_SOURCES), dtype=object)
    return pd.Series(
        kinds[np.argmax([origin == "sd", origin == "ellipse", classes != GPS, classes == GPS], 0)], fixes.index
    )


def error_shares(fixes: pd.DataFrame) -> str:
    counts = error_kinds(fixes).value_counts()
    return ", ".join(f"{kind} for {count:,} fix{'es' * (count > 1)}" for kind, count in counts.items())


def inexact_fixes(fixes: pd.DataFrame) -> str | None:
    """In words, the fixes whose errors are too large to ignore."""
    if argos := int((error_columns(fixes)["class"] != GPS).sum()):
        return f"{argos:,} are Argos fixes, with errors of up to kilometres"
    sizes = error_sizes(fixes)
    if len(large := sizes[sizes > LARGE_ERROR]) > len(sizes) / 10:
        return f"{len(large):,} have stated errors of about {np.median(large):,.0f} m"
    return None


def ground_to_map(x: np.ndarray, y: np.ndarray, geometry: Geometry) -> np.ndarray:
    """At each point, the matrix that turns metres east and north into the projection's x and y."""
    if not geometry.is_on_earth:
        return np.tile(np.eye(2) / geometry.unit_metres, (len(x), 1, 1))
    lon, lat = transform(x, y, geometry.crs, LON_LAT)
    ends = EARTH.fwd(np.tile(lon, 2), np.tile(lat, 2), np.repeat([90.0, 0.0], len(x)), np.full(2 * len(x), 10.0))
    moved = np.reshape(transform(ends[0], ends[1], LON_LAT, geometry.crs), (2, 2, -1))
    here = np.array(transform(lon, lat, LON_LAT, geometry.crs))
    return ((moved - here[:, None]) / 10).transpose(2, 0, 1)
