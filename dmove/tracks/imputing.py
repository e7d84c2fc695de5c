"""From an animal's table of fixes to the input of the path sampler."""

from dataclasses import replace

import numpy as np
import pandas as pd

from dmove.common.notices import note
from dmove.geography.geometry import Geometry
from dmove.inference.paths.errors import Fixes

from . import location_errors
from .location_errors import GPS, INVALID
from .plausibility.motion import warn_of_jitter, warn_of_speeds
from .tracks import Tracks, seconds_of

FEWEST_TIMES = 5
OUTLIERS_IGNORED = 0.05  # A path passes by a few gross errors, so this share of impossible steps does no harm.
# The prior SD of the log of an error's scale: the user's own SDs are believed, and the rest only guide.
SCALE_DOUBT = {"sd": 0.05, "ellipse": 0.7, "class": 0.7}


def for_paths(tracks: Tracks, purpose: str) -> Tracks:
    """The fixes that a path model can use. Their errors are stated, checked, and recorded with their files."""
    tracks = tracks.with_clock_times(purpose)
    tracks = tracks.without(location_errors.error_columns(tracks.fixes)["class"] == INVALID, "Argos class Z")
    if tracks.fixes.empty:
        return tracks
    note(f"Location errors: {location_errors.error_shares(tracks.fixes)}.")
    warn_of_speeds(tracks, OUTLIERS_IGNORED)
    warn_of_jitter(tracks)
    kinds = location_errors.error_kinds(tracks.fixes).groupby(tracks.fixes["source"]).unique()
    sources = (replace(each, error_model=sorted(kinds.get(n, []))) for n, each in enumerate(tracks.sources))
    return replace(tracks, sources=tuple(sources))


def too_short(fixes: pd.DataFrame) -> str | None:
    times = len(np.unique(np.round(seconds_of(fixes))))
    return f"it has fixes at only {times} times, and a path needs {FEWEST_TIMES}" if times < FEWEST_TIMES else None


def as_fixes(fixes: pd.DataFrame, geometry: Geometry, tracks: Tracks) -> Fixes:
    """`fixes` are one animal's of the `tracks`, in the projection of `geometry`."""
    fixes = fixes.sort_values(["time", "x", "y"])
    classes, origin, covariance = location_errors.nominal_errors(fixes)
    # Argos ellipses are far too sure across their minor axis, so the circle of the same area is added.
    rounded = (origin == "ellipse") & (classes != GPS)
    covariance[rounded] += np.sqrt(np.linalg.det(covariance[rounded]))[:, None, None] * np.eye(2)
    kinds, kind = np.unique(
        np.column_stack([np.where(origin == "sd", GPS, classes), origin]), axis=0, return_inverse=True
    )
    x, y = fixes["x"].to_numpy(), fixes["y"].to_numpy()
    is_argos = kinds[:, 0] != GPS
    return Fixes(
        time=seconds_of(fixes),
        points=np.column_stack([x, y]),
        error_root=location_errors.ground_to_map(x, y, geometry) @ np.linalg.cholesky(covariance),
        kind=kind.ravel(),
        is_argos=is_argos,
        is_x_shaped=is_argos & (kinds[:, 1] == "class"),
        scale_doubt=np.array([SCALE_DOUBT[each] for each in kinds[:, 1]]),
        cuts=np.flatnonzero(tracks.is_cut(fixes["animal"].iloc[0], seconds_of(fixes))),
    )
