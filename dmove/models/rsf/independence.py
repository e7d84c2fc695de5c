"""Signs that fixes are not the independent draws from one range that a resource selection function assumes."""

import numpy as np

from dmove.common.errors import listing
from dmove.common.notices import warn
from dmove.geography.geometry import Geometry
from dmove.tracks.tracks import Tracks

FEWEST_FIXES = 15
# From this many fixes per independent one, intervals are too narrow by a factor of 1.4 or more.
STRONG = 2.0


def autocorrelation_time(series: np.ndarray) -> float:
    """The largest 1 + 2 sum rho_k among the rows, summed while rho_k stands clear of its noise."""
    length = series.shape[1]
    centred = series - series.mean(axis=1, keepdims=True)
    centred = centred[np.ptp(series, axis=1) > 0]
    covariance = np.fft.irfft(np.abs(np.fft.rfft(centred, 2 * length)) ** 2)[:, :length]
    rho = covariance[:, 1:] / covariance[:, :1]
    clear = np.logical_and.accumulate(rho > 1 / np.sqrt(length), axis=1) & (rho[:, :1] > 3.2 / np.sqrt(length))
    return float((1 + 2 * (rho * clear).sum(axis=1)).max(initial=1.0))


def warn_of_autocorrelation(tracks: Tracks, terms: np.ndarray) -> None:
    """It is the terms' autocorrelation that narrows the intervals. Fixes without times are taken in their order."""
    times, start = {}, 0
    for animal, fixes in tracks.by_animal():
        own = terms[:, start : start + len(fixes)]
        start += len(fixes)
        if len(fixes) < FEWEST_FIXES:
            continue
        # Leave out terms that seldom change, since two successive fixes in a rare class would pass for autocorrelation.
        own = own[(own != np.median(own, axis=1, keepdims=True)).sum(axis=1) >= FEWEST_FIXES / 2]
        time = autocorrelation_time(own)
        if time >= STRONG and autocorrelation_time(fixes[["x", "y"]].to_numpy().T) > 1:
            times[animal] = time
    if times:
        typical = float(np.median(list(times.values())))
        warn(
            f"Successive fixes are strongly autocorrelated for {listing(times)}: about {typical:.0f} fixes carry the "
            f"information of one. --dependence none takes them as independent, so these animals' intervals are at "
            f"least {np.sqrt(typical):.1f} times too narrow, sigma is too large, and mu may be too sure. "
            "Give --dependence spatial."
        )


def warn_of_strays(tracks: Tracks, geometry: Geometry) -> None:
    """One fix far from the rest stretches a domain that is drawn around the fixes."""
    strays = []
    for animal, fixes in tracks.by_animal():
        points = fixes[["x", "y"]].to_numpy()
        centre = np.median(points, axis=0)
        offsets = points - centre
        reach = np.hypot(*offsets.T)
        if len(fixes) >= 20 and reach.max() > 10 * max(np.quantile(reach, 0.95, method="lower"), geometry.width):
            distance = np.hypot(*(offsets[reach.argmax()] * geometry.metres_per_unit(*centre)))
            cells = geometry.covering([*points.min(axis=0), *points.max(axis=0)]).size
            place = tracks.where(fixes.index[reach.argmax()])
            strays.append(f"{animal} ({distance / 1000:,.1f} km away, making a window of {cells:,} cells; {place})")
    if strays:
        warn(
            f"A fix lies far from all the others of {listing(strays, 4)}. It widens the domain, which changes every "
            "estimate. If it is a test fix or an error, remove it, or give --max-speed."
        )
