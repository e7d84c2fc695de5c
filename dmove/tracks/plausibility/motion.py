"""Movement that no animal makes: impossible speeds, and zigzags far beyond the fixes' errors."""

import numpy as np

from dmove.common import units
from dmove.common.errors import listing
from dmove.common.notices import warn
from dmove.tracks.location_errors import GPS, error_columns, error_sizes
from dmove.tracks.tracks import Tracks, seconds_of

FASTEST = 200 / 3.6  # Metres per second. Not even a migrating bird keeps this up.
FEWEST_TURNS = 15
# Errors alone make the mean cosine of turns -0.41. Movement makes it about zero or more.
ZIGZAG = -0.25
# How many times the nominal error a zigzag must be. A deer's forays from its bed make spikes of 20 times GPS error.
JITTER_OVER_ERROR, SPIKES_OVER_ERROR = 10, 80
LONGEST_SPIKE = 3 * 3600  # Seconds for each leg. In more time, an animal can go far out and come back.


def warn_of_speeds(tracks: Tracks, tolerated: float = 0.0) -> None:
    """`tolerated` is the share of an animal's steps that may be impossible.

    Argos fixes are not judged: gross errors are usual among them, and every model allows for that or warns.
    """
    time, error = seconds_of(tracks.fixes), error_sizes(tracks.fixes)
    judged = tracks.fixes["has_clock"].to_numpy() & (error_columns(tracks.fixes)["class"] == GPS).to_numpy()
    found = []
    for animal, span in tracks.spans().items():
        own = span.start + np.flatnonzero(judged[span])
        distance = np.linalg.norm(np.diff(tracks.points[own], axis=0), axis=1)
        # Times are often rounded to the minute.
        beyond = distance - FASTEST * (np.diff(time[own]) + 60) - 10 * (error[own][:-1] + error[own][1:])
        if animal not in tracks.shared_ids and len(own) > 1 and (beyond > 0).mean() > tolerated:
            worst = int(np.nanargmax(beyond))
            gap = units.duration_text(time[own[worst + 1]] - time[own[worst]])
            where = tracks.where(tracks.fixes.index[own[worst + 1]])
            found.append(f"{animal} ({distance[worst] / 1000:,.0f} km in {gap}; {where})")
    if found:
        warn(
            f"No animal moves as fast as {listing(found, 4)}. Such fixes, or their times, are wrong. Drop them with "
            "--max-speed."
        )


def warn_of_jitter(tracks: Tracks, longest_step: float = np.inf) -> None:
    """Steps of over `longest_step` seconds are not judged. Over those, an animal that keeps to a range zigzags too."""
    time, points, error = seconds_of(tracks.fixes), tracks.points, error_sizes(tracks.fixes)
    found = {
        animal: (jitter, np.median(error[own]))
        for animal, own in tracks.spans().items()
        if (jitter := _jitter(time[own], points[own], error[own], longest_step))
    }
    if found:
        jitter, assumed = np.median(list(found.values()), axis=0)
        warn(
            f"The fixes of {listing(found)} zigzag by about {float(f'{jitter:.2g}'):,.0f} m, but their error is taken "
            f"to be {assumed:,.3g} m. Either the errors are far larger, or the fixes are too far apart in time to "
            "show a path. Name the errors with --class-col or --error-col, and their unit with --error-unit."
        )


def _jitter(time: np.ndarray, points: np.ndarray, error: np.ndarray, longest_step: float) -> float | None:
    """The SD of the fixes about the path, if it is plainly far beyond their errors.

    A fix's error is in the step to it and, reversed, in the step from it. So the product of successive steps has the
    mean -2 SD^2. Movement hides that least where the fixes are closest in time. Where only some fixes are bad, they
    show as long steps out and straight back.
    """
    steps, gaps = np.diff(points, axis=0), np.diff(time)
    lengths = np.linalg.norm(steps, axis=1)
    shorter, longer = np.minimum(lengths[:-1], lengths[1:]), np.maximum(gaps[:-1], gaps[1:])
    turns = np.flatnonzero((shorter > 0) & (longer <= 1.1 * longest_step))
    by_time = turns[np.argsort(longer[turns], kind="stable")]
    quick = turns[longer[turns] <= LONGEST_SPIKE]
    spikes = quick[np.argsort(-shorter[quick], kind="stable")][: max(FEWEST_TURNS, len(quick) // 10)]
    trials = [(by_time[: len(turns) // part], JITTER_OVER_ERROR) for part in (1, 4, 16)]
    for judged, factor in [*trials, (spikes, SPIKES_OVER_ERROR)]:
        if len(judged) < FEWEST_TURNS:
            continue
        products = (steps[judged] * steps[judged + 1]).sum(axis=1)
        cosine = np.mean(products / (lengths[judged] * lengths[judged + 1]))
        jitter = float(np.sqrt(max(0, -np.median(products))))
        # By chance alone, the mean cosine has an SD of sqrt(1 / 2n).
        chance = (2.5 if judged is spikes else 3.5) * np.sqrt(0.5 / len(judged))
        if cosine < min(ZIGZAG, -chance) and jitter > factor * np.median(error[judged + 1]):
            return jitter
    return None
