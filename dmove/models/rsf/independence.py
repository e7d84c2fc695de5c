"""Signs that fixes are not the independent draws from one range that a resource selection function assumes."""

import numpy as np

from dmove.common.errors import listing
from dmove.common.notices import warn
from dmove.geography.geometry import Geometry
from dmove.tracks.tracks import Tracks

MIN_FIXES_FOR_AUTOCORRELATION = 15
# In fixes per independent one. From this many, intervals are too narrow by a factor of 1.4 or more.
STRONG_AUTOCORRELATION = 2.0
MIN_FIXES_FOR_STRAYS = 20
STRAY_FACTOR = 10  # A stray is this many times as far from the median fix as the 95th percentile is.


def autocorrelation_time(series: np.ndarray) -> float:
    """Return the largest integrated autocorrelation time among the rows of `series`, which is (variables, fixes).

    It is 1 + 2 sum_k rho_k, with rho_k the autocorrelation at lag k, summed while rho_k exceeds its standard error
    under independence, 1 / sqrt(n). It is 1 unless rho_1 exceeds 3.2 such errors.
    """
    length = series.shape[1]
    centred = series - series.mean(axis=1, keepdims=True)
    centred = centred[np.ptp(series, axis=1) > 0]
    power = np.abs(np.fft.rfft(centred, 2 * length)) ** 2
    autocovariance = np.fft.irfft(power)[:, :length]
    rho = autocovariance[:, 1:] / autocovariance[:, :1]
    is_summed = np.logical_and.accumulate(rho > 1 / np.sqrt(length), axis=1)
    is_summed &= rho[:, :1] > 3.2 / np.sqrt(length)
    times = 1 + 2 * (rho * is_summed).sum(axis=1)
    return float(times.max(initial=1.0))


def warn_of_autocorrelation(tracks: Tracks, used_matrix: np.ndarray) -> None:
    """Warn of animals whose design matrix, (terms, fixes), is strongly autocorrelated.

    It is the terms' autocorrelation that narrows the intervals. Fixes without times are taken in their order.
    """
    times = {}
    spans = tracks.spans()
    for animal, fixes in tracks.by_animal():
        if len(fixes) < MIN_FIXES_FOR_AUTOCORRELATION:
            continue
        terms = used_matrix[:, spans[animal]]
        # Leave out terms that seldom change, since two successive fixes in a rare class would pass for autocorrelation.
        departures = (terms != np.median(terms, axis=1, keepdims=True)).sum(axis=1)
        time = autocorrelation_time(terms[departures >= MIN_FIXES_FOR_AUTOCORRELATION / 2])
        if time < STRONG_AUTOCORRELATION:
            continue
        coordinates = fixes[["x", "y"]].to_numpy().T
        if autocorrelation_time(coordinates) > 1:
            times[animal] = time
    if times:
        typical = float(np.median(list(times.values())))
        warn(
            f"Successive fixes are strongly autocorrelated for {listing(times)}: about {typical:.0f} fixes carry the "
            f"information of one. `--dependence none` takes them as independent, so these animals' intervals are at "
            f"least {np.sqrt(typical):.1f} times too narrow, sigma is too large, and mu may be too sure. "
            "Give `--dependence spatial`.",
            code="autocorrelated-fixes",
        )


def warn_of_strays(tracks: Tracks, geometry: Geometry) -> None:
    """Warn of a fix far from all the others, since it stretches a domain that is drawn around the fixes."""
    strays = []
    for animal, fixes in tracks.by_animal():
        if len(fixes) < MIN_FIXES_FOR_STRAYS:
            continue
        points = fixes[["x", "y"]].to_numpy()
        centre = np.median(points, axis=0)
        offsets = points - centre
        distances = np.hypot(*offsets.T)
        usual_distance = max(np.quantile(distances, 0.95, method="lower"), geometry.width)
        if distances.max() > STRAY_FACTOR * usual_distance:
            farthest = distances.argmax()
            metres = np.hypot(*(offsets[farthest] * geometry.metres_per_unit(*centre)))
            window = geometry.covering([*points.min(axis=0), *points.max(axis=0)])
            where = tracks.where(fixes.index[farthest])
            strays.append(f"{animal} ({metres / 1000:,.1f} km away, making a window of {window.size:,} cells; {where})")
    if strays:
        warn(
            f"A fix lies far from all the others of {listing(strays, 4)}. It widens the domain, which changes every "
            "estimate. If it is a test fix or an error, remove it, or give --max-speed.",
            code="stray-fix",
        )
