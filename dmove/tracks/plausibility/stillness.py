"""Tracks that end with a dead animal or a dropped collar, or begin with a collar that is not yet on.

A fix is on a *spot* if it is within 2 max(s, 25 m) of its centre, where s is the fix's nominal SD.
"""

import numpy as np

from dmove.common import units
from dmove.common.errors import as_argument, listing
from dmove.common.notices import warn
from dmove.tracks.location_errors import GPS_SD, error_sizes
from dmove.tracks.overview import iso_times
from dmove.tracks.parsing.flags import mortality_signals
from dmove.tracks.tracks import Tracks, seconds_of

SPOT_RADIUS_IN_SDS = 2.0
MIN_STAY_FIXES = 6
MIN_STAY_SECONDS = 86400.0  # Living animals rest, or feed on a kill, for many hours.
MAX_STRAY_SHARE = 0.15  # This share of a still collar's fixes may fall outside the spot.
MAX_CARRIED_SHARE = 0.2  # A collar that is fetched may go on recording, for up to this share of the stay's fixes.

# By animal, the position of the outermost fix to keep, and in words what lies beyond it.
Trims = dict[str, tuple[int, str]]


def warn_of_still_ends(tracks: Tracks) -> None:
    """Warn of tracks that end or begin on one spot, or end with a mortality signal, and say how to trim them."""
    time = seconds_of(tracks.fixes)
    points = tracks.points
    radius = SPOT_RADIUS_IN_SDS * np.maximum(error_sizes(tracks.fixes), GPS_SD)
    signals = {str(is_dead.name): is_dead.to_numpy() for is_dead in mortality_signals(tracks.others)}
    ends: Trims = {}
    starts: Trims = {}
    for animal, span in tracks.spans().items():
        timed = span.start + np.flatnonzero(np.isfinite(time[span]))
        if len(timed) < 2:
            continue
        # Of the signs of death, the one that covers the most fixes is reported.
        counts = {"on one spot": _final_stay_length(time[timed], points[timed], radius[timed])}
        for name, is_dead in signals.items():
            counts[f"marked as dead in {name!r}"] = _final_signal_length(time[timed], is_dead[timed])
        sign, count = max(counts.items(), key=lambda item: item[1])
        if count:
            ends[animal] = (timed[-count - 1], _describe(time[timed[-count:]], sign))

        # The start of a track is the end of the same track run backwards.
        backwards = timed[::-1]
        count = _final_stay_length(-time[backwards], points[backwards], radius[backwards])
        if count:
            starts[animal] = (timed[count], _describe(time[timed[:count]], "on one spot"))

    if ends:
        advice = _trimming_advice(tracks, ends, "--until")
        warn(f"These tracks end as if the animal died or lost its collar: {advice}", code="track-ends-still")
    if starts:
        advice = _trimming_advice(tracks, starts, "--from")
        warn(f"These tracks begin as if the animal did not wear its collar yet: {advice}", code="track-begins-still")


def _describe(time: np.ndarray, sign: str) -> str:
    return f"{len(time):,} fixes {sign}, over {units.duration_text(np.ptp(time))}"


def _trimming_advice(tracks: Tracks, trims: Trims, option: str) -> str:
    positions = [position for position, _ in trims.values()]
    limits = iso_times(tracks.fixes["time"].to_numpy()[positions])
    cases = []
    arguments = []
    for (animal, (_, description)), limit in zip(trims.items(), limits, strict=True):
        cases.append(f"{animal} ({description})")
        value = as_argument(f"{animal}={limit}")
        arguments.append(f"{option} {value}")
    return (
        f"{listing(cases, 20)}. Such fixes count as strong selection of that spot. "
        f"To leave them out, give `{' '.join(arguments)}`"
    )


def _final_signal_length(time: np.ndarray, is_dead: np.ndarray) -> int:
    """Return the number of fixes from a lasting mortality signal on, or 0. A resting animal sets off brief ones.

    A signal lasts if it runs to the track's end, or is as long as a stay and has more fixes than come after it. One
    that is on from the first fix does not count.
    """
    fix_count = len(is_dead)
    runs = np.flatnonzero(np.diff(is_dead, prepend=False, append=False)).reshape(-1, 2)
    for start, stop in runs:
        if start == 0:
            continue
        run_length = stop - start
        is_long = run_length >= MIN_STAY_FIXES and time[stop - 1] - time[start] >= MIN_STAY_SECONDS
        if stop == fix_count or (is_long and fix_count - stop < run_length):
            return int(fix_count - start)
    return 0


def _final_stay_length(time: np.ndarray, points: np.ndarray, radius: np.ndarray) -> int:
    """Return the number of fixes from the start of a last stay on one spot, or 0 if it is none or like the others.

    The stay may end a few fixes before the track does, if the collar was carried off while it recorded.
    """
    for carried_count in (0, MIN_STAY_FIXES, 4 * MIN_STAY_FIXES):
        stop = len(time) - carried_count
        if stop < 2 * MIN_STAY_FIXES:
            break
        stay_count = _fixes_on_last_spot(points[:stop], radius[:stop])
        start = stop - stay_count
        if stay_count < max(MIN_STAY_FIXES, carried_count / MAX_CARRIED_SHARE) or start < MIN_STAY_FIXES:
            continue
        duration = time[stop - 1] - time[start]
        if duration >= MIN_STAY_SECONDS and _otherwise_moves_on(time[:start], points[:start], radius[:start], duration):
            return stay_count + carried_count
    return 0


def _fixes_on_last_spot(points: np.ndarray, radius: np.ndarray) -> int:
    """Return how many of the last fixes make up a stay on the spot around the median of the very last few.

    That is the k which maximises

        q (fixes on the spot among the last k) - (1 - q) (fixes off it),    with q = MAX_STRAY_SHARE,

    so a stretch of earlier fixes joins the stay only if less than the share q of it strays.
    """
    centre = np.median(points[-MIN_STAY_FIXES:], axis=0)
    is_on_spot = np.linalg.norm(points - centre, axis=1) <= radius
    scores = np.where(is_on_spot[::-1], MAX_STRAY_SHARE, MAX_STRAY_SHARE - 1)
    return int(np.argmax(np.cumsum(scores))) + 1


def _otherwise_moves_on(time: np.ndarray, points: np.ndarray, radius: np.ndarray, stay_seconds: float) -> bool:
    """Return whether, in these fixes before a stay, the animal leaves any spot within half of the stay's time.

    Let T be half of the stay's or these fixes' duration, whichever is shorter. For each fix, r is the largest of its
    distances to the first fixes at least T/3, 2T/3 and T later, in radii of a spot. The animal moves on if r > 1 for
    over 90% of the fixes that have such a last one, and the median r is over 4.
    """
    fix_count = len(time)
    lag = min(stay_seconds, np.ptp(time)) / 2
    next_fix = np.arange(fix_count) + 1
    furthest = np.zeros(fix_count)
    for share in (1 / 3, 2 / 3, 1):
        later = np.maximum(np.searchsorted(time, time + share * lag), next_fix)
        distance = np.linalg.norm(points[later.clip(max=fix_count - 1)] - points, axis=1)
        furthest = np.maximum(furthest, distance)
    has_full_lag = later < fix_count
    radii_moved = (furthest / radius)[has_full_lag]
    if len(radii_moved) == 0:
        return False
    return bool(np.mean(radii_moved > 1) > 0.9 and np.median(radii_moved) > 4)
