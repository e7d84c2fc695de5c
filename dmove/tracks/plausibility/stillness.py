"""Tracks that end with a dead animal or a dropped collar, or begin with a collar that is not yet on."""

import numpy as np

from dmove.common import units
from dmove.common.errors import as_argument, listing
from dmove.common.notices import warn
from dmove.tracks import flags
from dmove.tracks.location_errors import error_sizes
from dmove.tracks.overview import iso_times
from dmove.tracks.tracks import Tracks, seconds_of

SPOT = 2.0  # The radius of "one spot", in nominal errors.
FEWEST_FIXES = 6
SHORTEST_STAY = 86400.0  # Seconds. Living animals rest, or feed on a kill, for many hours.
MOST_STRAYS = 0.15  # The share of a still collar's fixes that may fall outside the spot.
CARRIED = 0.2  # A collar that is fetched may go on recording: for up to this share of the stay's fixes.


def warn_of_dead_ends(tracks: Tracks) -> None:
    time, points, error = seconds_of(tracks.fixes), tracks.points, error_sizes(tracks.fixes)
    marks = [(str(each.name), each.to_numpy()) for each in flags.mortality(tracks.others)]
    ends, starts = {}, {}
    for animal, span in tracks.spans().items():
        own = span.start + np.flatnonzero(np.isfinite(time[span]))
        if len(own) < 2:
            continue
        signs = [(_marked_dead(time[own], dead[own]), f"called dead in {name!r}") for name, dead in marks]
        still = _last_stay(time[own], points[own], error[own])
        if found := [each for each in [(still, "on one spot"), *signs] if each[0]]:
            count, sign = max(found, key=lambda each: each[0])
            ends[animal] = (own[-count - 1], f"{count:,} fixes {sign}, {_lasting(time[own[-count:]])}")
        back = own[::-1]
        if count := _last_stay(-time[back], points[back], error[back]):
            starts[animal] = (own[count], f"{count:,} fixes on one spot, {_lasting(time[own[:count]])}")
    for found_at, verb, cause, option in [
        (ends, "end", "died or lost its collar", "--until"),
        (starts, "begin", "did not wear its collar yet", "--from"),
    ]:
        if found_at:
            limits = iso_times(tracks.fixes["time"].to_numpy()[[place for place, _ in found_at.values()]])
            trims = " ".join(f"{option} {as_argument(f'{a}={t}')}" for a, t in zip(found_at, limits, strict=True))
            warn(
                f"These tracks {verb} as if the animal {cause}: "
                f"{listing((f'{animal} ({sign})' for animal, (_, sign) in found_at.items()), 20)}. Such fixes count as "
                f"strong selection of that spot. To leave them out, give {trims}"
            )


def _lasting(time: np.ndarray) -> str:
    return f"over {units.duration_text(np.ptp(time))}"


def _marked_dead(time: np.ndarray, dead: np.ndarray) -> int:
    """The number of fixes from a lasting mortality signal on. A resting animal sets off brief ones."""
    edges = np.flatnonzero(np.diff(dead, prepend=False, append=False)).reshape(-1, 2)
    for first, stop in edges[edges[:, 0] > 0]:
        is_long = stop - first >= FEWEST_FIXES and time[stop - 1] - time[first] >= SHORTEST_STAY
        if stop == len(dead) or (is_long and len(dead) - stop < stop - first):
            return int(len(dead) - first)
    return 0


def _last_stay(time: np.ndarray, points: np.ndarray, error: np.ndarray) -> int:
    """The number of fixes from the start of a last stay on one spot, if the animal made no other like it."""
    if len(time) < 2 * FEWEST_FIXES:
        return 0
    for skipped in (0, FEWEST_FIXES, 4 * FEWEST_FIXES):
        last = len(time) - skipped
        if last < 2 * FEWEST_FIXES:
            break
        centre = np.median(points[last - FEWEST_FIXES : last], axis=0)
        near = (np.linalg.norm(points[:last] - centre, axis=1) <= SPOT * np.maximum(error[:last], 25))[::-1]
        count = int(np.argmax(np.cumsum(np.where(near, MOST_STRAYS, MOST_STRAYS - 1)))) + 1
        first = last - count
        if count < max(FEWEST_FIXES, skipped / CARRIED) or first < FEWEST_FIXES:
            continue
        if time[last - 1] - time[first] >= SHORTEST_STAY and _is_unlike_the_rest(
            time[:first], points[:first], error[:first], time[last - 1] - time[first]
        ):
            return count + skipped
    return 0


def _is_unlike_the_rest(time: np.ndarray, points: np.ndarray, error: np.ndarray, stay: float) -> bool:
    """Whether the animal otherwise leaves any spot within half of that time, nearly always, and mostly by far."""
    lag = min(stay, np.ptp(time)) / 2
    moved = np.zeros(len(time))
    for share in (1 / 3, 2 / 3, 1):
        later = np.maximum(np.searchsorted(time, time + share * lag), np.arange(len(time)) + 1)
        moved = np.maximum(moved, np.linalg.norm(points[later.clip(max=len(time) - 1)] - points, axis=1))
    radii = (moved / (SPOT * np.maximum(error, 25)))[later < len(time)]
    return bool(len(radii) and np.mean(radii > 1) > 0.9 and np.median(radii) > 4)
