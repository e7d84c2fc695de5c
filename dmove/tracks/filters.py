"""Leave out fixes at the user's wish: those of given animals, outside given times, too close in time, or too fast."""

import math
import re
from collections.abc import Iterable, Mapping
from dataclasses import replace
from datetime import date
from typing import TypeAlias

import numpy as np
import pandas as pd

from dmove.common.errors import InputError, choices_hint, require_known
from dmove.geography.crs import looks_like_degrees
from dmove.tables.table import SourceTable

from .times.dates import TIME_DTYPE
from .times.reading import read_times
from .tracks import AFTER_UNTIL, BEFORE_FROM, EXCLUDED, Tracks, seconds_of, step_lengths

# What the user may give as `from_` or `until`.
TimeLimits: TypeAlias = str | date | Iterable[str] | Mapping[str, str | date] | None

# Metres that any two fixes may differ by, so that ordinary error at short intervals is not taken for speed.
ERROR_ALLOWANCE = 100.0
MAX_LOOK_BACK = 2000  # The speed filter joins only fixes that are fewer than this many apart.


def without_animals(tracks: Tracks, excluded: list[str]) -> Tracks:
    """Return the tracks without the animals of --exclude."""
    animals = {*tracks.fixes["animal"].unique(), *tracks.dropped} - {""}
    require_known(excluded, animals)
    # An animal that has no fixes left is marked too, so that it does not count as having lost them.
    dropped = dict(tracks.dropped)
    for animal in excluded:
        dropped[animal] = dropped.get(animal, {}) | {EXCLUDED: 0}
    is_excluded = tracks.fixes["animal"].isin(excluded)
    return replace(tracks, dropped=dropped).without(is_excluded, EXCLUDED)


def limits_as_text(limits: TimeLimits) -> list[str]:
    """Return limits as the command takes them, each TIME or ID=TIME, in order."""
    if limits is None:
        return []
    if isinstance(limits, Mapping):
        return sorted(f"{animal}={time}" for animal, time in limits.items())
    if isinstance(limits, str) or not isinstance(limits, Iterable):
        return [str(limits)]
    return sorted(map(str, limits))


def within_times(tracks: Tracks) -> Tracks:
    """Return the fixes within --from and --until. A fix that has a limit but no time is dropped too."""
    sides = [
        ("--from", tracks.options.from_, np.less, BEFORE_FROM),
        ("--until", tracks.options.until, np.greater, AFTER_UNTIL),
    ]
    for option, limits, is_beyond, reason in sides:
        if not limits:
            continue
        limit = _limit_of_each_fix(tracks, option, limits)
        time = tracks.fixes["time"].to_numpy()
        is_untimed = np.isnat(time) & ~np.isnat(limit)
        is_outside = is_beyond(time, limit)
        tracks = tracks.without(is_untimed, "no time")
        tracks = tracks.without(is_outside[~is_untimed], reason)
    return tracks


def _limit_of_each_fix(tracks: Tracks, option: str, limits: list[str]) -> np.ndarray:
    """Return the limit for each fix, or NaT. An animal's own limit takes the place of the one for all."""
    known_animals = {*tracks.fixes["animal"].unique(), *tracks.dropped}
    limit_of_animal = {}
    for limit in limits:
        animal, _, text = limit.rpartition("=")
        if animal and animal not in known_animals:
            raise InputError(
                f"{option} names the unknown animal {animal!r}. {choices_hint(animal, sorted(known_animals))}",
                code="unknown-animal",
            )
        if animal in limit_of_animal:
            raise InputError(
                f"{option} is given twice for {animal or 'all animals'}. Give it once.", code="time-limit-repeated"
            )
        limit_of_animal[animal] = parse_time(text, option, tracks.options.timezone)
    tracks.require_times(option)

    codes, animals = tracks.fixes["animal"].factorize()
    limit_for_all = limit_of_animal.get("")
    per_animal = [limit_of_animal.get(animal, limit_for_all) for animal in animals]
    return np.array(per_animal, TIME_DTYPE)[codes]


def parse_time(text: str, option: str, zone: str | None) -> np.datetime64:
    """Return in UTC the time that was given for `option`, which must have its year first.

    A date alone stands for the whole of that day: for its end in --until, and otherwise for its start.
    """
    examples = "Give a time such as 2021-05-01 or '2021-05-01 14:30'"
    remedy = f"{examples}." if option == "--date" else f"{examples}, or ID=TIME for one animal."
    if not re.match(r"\s*\d{4}-\d", text):
        raise InputError(f"{option} is {text!r}. {remedy}", code="unreadable-time-option")
    is_end_of_day = option == "--until" and ":" not in text
    cell = f"{text} 23:59:59.999999" if is_end_of_day else text
    table = SourceTable(option, pd.DataFrame({"time": [cell]}), "")
    try:
        times = read_times(table, ["time"], None, zone)
    except InputError as error:
        raise InputError(
            f"{option} is {text!r}, which is not a valid time, or is one that daylight saving skips or repeats. "
            f"{remedy}",
            code="unreadable-time-option",
        ) from error
    return times["time"].to_numpy()[0]


def thinned(tracks: Tracks, spacing: float) -> Tracks:
    """Return each animal's first fix, and then each next one that is `spacing` seconds later or more."""
    seconds = seconds_of(tracks.fixes)
    keep = np.zeros(len(seconds), dtype=bool)
    for span in tracks.spans().values():
        successor = _next_due_fix(seconds[span], spacing).tolist()
        fix = 0
        while fix < len(successor):
            keep[span.start + fix] = True
            fix = successor[fix]
    return tracks.without(~keep, "thinned")


def _next_due_fix(time: np.ndarray, spacing: float) -> np.ndarray:
    """Return for each fix the index of the one to keep after it, or the number of fixes if there is none.

    That is the first fix at or after the due time t + spacing. But collars take their fixes a little late, by amounts
    that vary. So the fix before it counts as on time if it is early by at most a tenth of the spacing, and by under
    a third of what the other is late.
    """
    due = time + spacing
    padded = np.append(time, np.inf)
    first_after = np.searchsorted(padded, due - 1e-6)
    earliness = due - padded[first_after - 1]
    lateness = padded[first_after] - due
    earlier_is_on_time = (earliness <= spacing / 10) & (earliness < lateness / 3)
    successor = np.where(earlier_is_on_time, first_after - 1, first_after)
    return np.maximum(successor, np.arange(len(time)) + 1)


def within_speed(tracks: Tracks, speed: float) -> Tracks:
    """Return the tracks without the fewest fixes that leave no step faster than `speed`, in metres per second."""
    if tracks.fixes.empty:
        return tracks
    if tracks.crs is None and looks_like_degrees(tracks.fixes["x"], tracks.fixes["y"]):
        raise InputError(
            "--max-speed must know whether the coordinates are degrees or metres. Give --crs.", code="crs-needed"
        )
    time = seconds_of(tracks.fixes)
    keep = np.zeros(len(time), dtype=bool)
    for span in tracks.spans().values():
        keep[span] = _longest_possible_chain(time[span], tracks.points[span], speed)
    return tracks.without(~keep, "too fast")


def _longest_possible_chain(time: np.ndarray, points: np.ndarray, speed: float) -> np.ndarray:
    """Return which fixes are in the longest chain that has no step faster than `speed`.

    With times t in seconds and points p in metres, in any dimension, fix j can follow an earlier fix i if

        |p_j - p_i| <= speed (t_j - t_i) + ERROR_ALLOWANCE.

    Testing each fix against the last one kept would lose a whole track to a bad first fix. So the length of the
    longest chain that ends at j is found by dynamic programming,

        L_j = 1 + max(L_i over the fixes i that j can follow), or 1 if there are none,

    and the chain is traced back from the first j with the largest L_j. Of equal predecessors, the latest is taken.
    """
    is_too_fast = step_lengths(points) > speed * np.diff(time) + ERROR_ALLOWANCE
    if not is_too_fast.any():
        return np.ones(len(time), dtype=bool)

    # A loop reads single items of lists far faster than those of arrays.
    times = time.tolist()
    positions = points.tolist()
    length = [1] * len(times)
    predecessor = [-1] * len(times)
    longest_up_to = [1] * len(times)
    for fix in range(1, len(times)):
        for earlier in range(fix - 1, max(-1, fix - MAX_LOOK_BACK), -1):
            if longest_up_to[earlier] < length[fix]:
                break  # Nothing further back can give a longer chain.
            reach = speed * (times[fix] - times[earlier]) + ERROR_ALLOWANCE
            if length[earlier] >= length[fix] and math.dist(positions[fix], positions[earlier]) <= reach:
                length[fix] = length[earlier] + 1
                predecessor[fix] = earlier
        longest_up_to[fix] = max(longest_up_to[fix - 1], length[fix])

    in_chain = np.zeros(len(times), dtype=bool)
    fix = int(np.argmax(length))
    while fix >= 0:
        in_chain[fix] = True
        fix = predecessor[fix]
    return in_chain
