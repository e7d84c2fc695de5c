"""From an animal's table of fixes to the input of the path sampler, which imputes the path between them."""

from dataclasses import replace

import numpy as np
import pandas as pd

from dmove.common.notices import note
from dmove.geography.geometry import Geometry
from dmove.inference.paths.errors import Fixes

from .location_errors import (
    GPS,
    INVALID_CLASS,
    error_classes,
    error_counts_text,
    error_kinds,
    ground_to_map,
    nominal_errors,
)
from .plausibility.motion import warn_of_jitter, warn_of_speeds
from .tracks import Tracks, seconds_of

MIN_DISTINCT_TIMES = 5
MAX_IMPOSSIBLE_STEP_SHARE = 0.05  # A path passes by a few gross errors, so this share does no harm.
# The prior SD of the log of an error's scale: the user's own SDs are believed, and the rest only guide.
LOG_SCALE_PRIOR_SD = {"sd": 0.05, "ellipse": 0.7, "class": 0.7}


def for_paths(tracks: Tracks, purpose: str) -> Tracks:
    """Return the fixes that a path model can use. Their errors are stated, checked, and recorded with their files."""
    tracks = tracks.with_clock_times(purpose)
    tracks = tracks.without(error_classes(tracks.fixes) == INVALID_CLASS, "Argos class Z")
    if tracks.fixes.empty:
        return tracks
    note(f"Location errors: {error_counts_text(tracks.fixes)}.", code="location-errors-used")
    warn_of_speeds(tracks, MAX_IMPOSSIBLE_STEP_SHARE)
    warn_of_jitter(tracks)

    kinds_of_source = error_kinds(tracks.fixes).groupby(tracks.fixes["source"]).unique()
    sources = []
    for number, source in enumerate(tracks.sources):
        kinds = sorted(kinds_of_source.get(number, []))
        sources.append(replace(source, error_model=kinds))
    return replace(tracks, sources=tuple(sources))


def too_short(fixes: pd.DataFrame) -> str | None:
    """Return in words why an animal has too few fixes for a path, or None if it has enough."""
    time_count = len(np.unique(np.round(seconds_of(fixes))))
    if time_count < MIN_DISTINCT_TIMES:
        return f"it has fixes at only {time_count} times, and a path needs {MIN_DISTINCT_TIMES}"
    return None


def time_order(fixes: pd.DataFrame) -> np.ndarray:
    """Return the indices that sort an animal's fixes by time. Ties go by x and y, not by the file's order."""
    return np.lexsort([fixes["y"], fixes["x"], seconds_of(fixes)])


def as_fixes(fixes: pd.DataFrame, geometry: Geometry, tracks: Tracks) -> Fixes:
    """Return the path sampler's input for one animal of `tracks`, whose `fixes` are in the projection of `geometry`.

    Each fix gets a square root R = J L of its error's nominal covariance on the map, where L L' = S is the covariance
    on the ground and J the projection's Jacobian. Argos ellipses are far too sure across their minor axis, so for
    them the circle of the same area is added: S becomes S + sqrt(det S) I.

    The fixes with one class and one origin of their error are of one *kind*, for which the sampler learns a scale.
    """
    fixes = fixes.iloc[time_order(fixes)]
    time = seconds_of(fixes)
    x = fixes["x"].to_numpy()
    y = fixes["y"].to_numpy()

    classes, origin, covariance = nominal_errors(fixes)
    has_argos_ellipse = (origin == "ellipse") & (classes != GPS)
    circle_variance = np.sqrt(np.linalg.det(covariance[has_argos_ellipse]))
    covariance[has_argos_ellipse] += circle_variance[:, None, None] * np.eye(2)

    # Fixes with stated SDs are all treated as GPS fixes are, whatever their class.
    classes = np.where(origin == "sd", GPS, classes)
    kinds, kind_of_fix = np.unique(np.column_stack([classes, origin]), axis=0, return_inverse=True)
    class_of_kind, origin_of_kind = kinds.T
    is_argos = class_of_kind != GPS
    animal = fixes["animal"].iloc[0]
    return Fixes(
        time=time,
        points=np.column_stack([x, y]),
        error_root=ground_to_map(x, y, geometry) @ np.linalg.cholesky(covariance),
        kind=kind_of_fix.ravel(),
        is_argos=is_argos,
        is_x_shaped=is_argos & (origin_of_kind == "class"),
        scale_doubt=np.array([LOG_SCALE_PRIOR_SD[name] for name in origin_of_kind]),
        cuts=np.flatnonzero(tracks.is_cut(animal, time)),
    )
