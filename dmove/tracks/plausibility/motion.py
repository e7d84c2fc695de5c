"""Movement that no animal makes: impossible speeds, and zigzags far beyond the fixes' errors."""

import numpy as np

from dmove.common import units
from dmove.common.errors import listing
from dmove.common.notices import warn
from dmove.tracks.location_errors import GPS, error_classes, error_sizes
from dmove.tracks.tracks import Tracks, seconds_of, step_lengths

MAX_SPEED = 200 / 3.6  # Metres per second. Not even a migrating bird keeps this up.
TIME_ROUNDING = 60  # Seconds. Times are often rounded to the minute.

MIN_TURNS = 15
# Errors alone make the mean cosine of turns -0.41. Movement makes it about zero or more.
MAX_ZIGZAG_COSINE = -0.25
# How many times the nominal error a zigzag must be. A deer's forays from its bed make spikes of 20 times GPS error.
MIN_JITTER_OVER_ERROR = 10
MIN_SPIKE_OVER_ERROR = 80
# How many standard errors below zero the mean cosine must be.
MIN_JITTER_Z = 3.5
MIN_SPIKE_Z = 2.5
MAX_SPIKE_SECONDS = 3 * 3600  # For each leg. In more time, an animal can go far out and come back.


def warn_of_speeds(tracks: Tracks, tolerated: float = 0.0) -> None:
    """Warn of the animals for which more than the share `tolerated` of steps are impossible.

    A step of length d and duration dt, between fixes with nominal SDs s1 and s2, is impossible if

        d > MAX_SPEED (dt + TIME_ROUNDING) + 10 (s1 + s2).

    Argos fixes are not judged: gross errors are usual among them, and every model allows for that or warns.
    """
    time = seconds_of(tracks.fixes)
    error = error_sizes(tracks.fixes)
    is_gps = (error_classes(tracks.fixes) == GPS).to_numpy()
    is_judged = tracks.fixes["has_clock"].to_numpy() & is_gps
    cases = []
    for animal, span in tracks.spans().items():
        judged = span.start + np.flatnonzero(is_judged[span])
        if animal in tracks.shared_ids or len(judged) < 2:
            continue
        distance = step_lengths(tracks.points[judged])
        duration = np.diff(time[judged])
        error_allowance = 10 * (error[judged[:-1]] + error[judged[1:]])
        excess = distance - MAX_SPEED * (duration + TIME_ROUNDING) - error_allowance
        if (excess > 0).mean() > tolerated:
            worst = int(np.nanargmax(excess))
            where = tracks.where(tracks.fixes.index[judged[worst + 1]])
            km = distance[worst] / 1000
            cases.append(f"{animal} ({km:,.0f} km in {units.duration_text(duration[worst])}; {where})")
    if cases:
        warn(
            f"No animal moves as fast as {listing(cases, 4)}. Such fixes, or their times, are wrong. Drop them with "
            "--max-speed.",
            code="impossible-speed",
        )


def warn_of_jitter(tracks: Tracks, longest_step: float = np.inf) -> None:
    """Warn of the animals whose fixes zigzag far more than their errors explain.

    Steps of over `longest_step` seconds are not judged. Over those, an animal that keeps to a range zigzags too.
    """
    time = seconds_of(tracks.fixes)
    error = error_sizes(tracks.fixes)
    animals = []
    jitters = []
    nominal_errors = []
    for animal, span in tracks.spans().items():
        jitter = _excess_jitter(time[span], tracks.points[span], error[span], longest_step)
        if jitter:
            animals.append(animal)
            jitters.append(jitter)
            nominal_errors.append(np.median(error[span]))
    if animals:
        rounded_jitter = float(f"{np.median(jitters):.2g}")
        warn(
            f"The fixes of {listing(animals)} zigzag by about {rounded_jitter:,.0f} m, but their error is taken "
            f"to be {np.median(nominal_errors):,.3g} m. Either the errors are far larger, or the fixes are too far "
            "apart in time to show a path. Name the errors with --class-col or --error-col, and their unit with "
            "--error-unit.",
            code="fixes-zigzag",
        )


def _excess_jitter(time: np.ndarray, points: np.ndarray, error: np.ndarray, longest_step: float) -> float | None:
    """Return the scatter of the fixes about the path in metres, if it is plainly far beyond their errors.

    A fix's error is in the step u to it and, reversed, in the step v from it. So with independent errors of SD s on
    each axis, and no movement, E(u . v) = -2 s^2. Over a set of n turns,

        scatter = sqrt(max(0, -median(u . v)))
        c = mean(u . v / (|u| |v|)), the mean cosine of the turning angle.

    If the angles are uniform, c has mean 0 and SD sqrt(1 / 2n). The fixes zigzag if c is below both MAX_ZIGZAG_COSINE
    and -z sqrt(1 / 2n), and the scatter is over a multiple of the median nominal SD. The first such set counts.
    """
    steps = np.diff(points, axis=0)
    lengths = np.linalg.norm(steps, axis=1)
    for turns, min_z, min_over_error in _sets_of_turns(lengths, np.diff(time), longest_step):
        if len(turns) < MIN_TURNS:
            continue
        dot_products = (steps[turns] * steps[turns + 1]).sum(axis=1)
        mean_cosine = np.mean(dot_products / (lengths[turns] * lengths[turns + 1]))
        standard_error = np.sqrt(0.5 / len(turns))
        scatter = float(np.sqrt(max(0, -np.median(dot_products))))
        is_zigzag = mean_cosine < min(MAX_ZIGZAG_COSINE, -min_z * standard_error)
        if is_zigzag and scatter > min_over_error * np.median(error[turns + 1]):
            return scatter
    return None


def _sets_of_turns(
    lengths: np.ndarray, durations: np.ndarray, longest_step: float
) -> list[tuple[np.ndarray, float, float]]:
    """Return the sets of turns to judge, each with its z and its multiple of the error. Turn i follows step i.

    Movement hides the errors least where the fixes are closest in time, so all turns are judged, and then the quickest
    quarter and sixteenth. Where only some fixes are bad, they show as spikes: long steps out and straight back. So the
    last set is the tenth of the quick turns whose legs are longest.
    """
    shorter_leg = np.minimum(lengths[:-1], lengths[1:])
    longer_duration = np.maximum(durations[:-1], durations[1:])
    turns = np.flatnonzero((shorter_leg > 0) & (longer_duration <= 1.1 * longest_step))

    quickest_first = turns[np.argsort(longer_duration[turns], kind="stable")]
    sets: list[tuple[np.ndarray, float, float]] = []
    for divisor in (1, 4, 16):
        sets.append((quickest_first[: len(turns) // divisor], MIN_JITTER_Z, MIN_JITTER_OVER_ERROR))

    quick = turns[longer_duration[turns] <= MAX_SPIKE_SECONDS]
    longest_first = quick[np.argsort(-shorter_leg[quick], kind="stable")]
    spike_count = max(MIN_TURNS, len(quick) // 10)
    sets.append((longest_first[:spike_count], MIN_SPIKE_Z, MIN_SPIKE_OVER_ERROR))
    return sets
