"""Leave out fixes at the user's wish: those outside given times, too fast, or too close in time."""

import math
import re
from collections.abc import Iterable, Mapping
from datetime import date
from typing import TypeAlias

import numpy as np
import pandas as pd

from dmove.common.errors import InputError, choices_hint
from dmove.geography.crs import looks_like_degrees
from dmove.tables.table import Table

from .times.parsed import STAMP
from .times.reading import read_times
from .tracks import AFTER, BEFORE, Tracks, seconds_of

Limits: TypeAlias = str | date | Iterable[str] | Mapping[str, str | date] | None

# Metres that any two fixes may differ by, so that ordinary error at short intervals is no offence.
ALLOWANCE = 100.0
LONGEST_RUN = 2000  # Of fixes that can be dropped in a row.


def limits_as_text(limits: Limits) -> list[str]:
    if isinstance(limits, Mapping):
        return sorted(f"{animal}={time}" for animal, time in limits.items())
    if isinstance(limits, str) or not isinstance(limits, Iterable):
        return [] if limits is None else [str(limits)]
    return sorted(map(str, limits))


def within_times(tracks: Tracks) -> Tracks:
    """Apply --from and --until. An animal's own limit takes the place of the one for all."""
    for option, limits, reason in [("--from", tracks.options.from_, BEFORE), ("--until", tracks.options.until, AFTER)]:
        if not limits:
            continue
        known, moments = {*tracks.fixes["animal"].unique(), *tracks.dropped}, {}
        for animal, _, text in (each.rpartition("=") for each in limits):
            if animal and animal not in known:
                raise InputError(f"{option} names the unknown animal {animal!r}. {choices_hint(animal, sorted(known))}")
            if animal in moments:
                raise InputError(f"{option} is given twice for {animal or 'all animals'}. Give it once.")
            moments[animal] = moment(text, option, tracks.options.timezone)
        if tracks.time_problem is not None:
            raise InputError(f"{option} needs times. {tracks.time_problem}")
        codes, animals = tracks.fixes["animal"].factorize()
        limit = np.array([moments.get(animal, moments.get("")) for animal in animals], STAMP)[codes]
        time = tracks.fixes["time"].to_numpy()
        untimed, outside = np.isnat(time) & ~np.isnat(limit), time < limit if reason == BEFORE else time > limit
        tracks = tracks.without(untimed, "no time").without(outside[~untimed], reason)
    return tracks


def moment(text: str, option: str, zone: str | None) -> np.datetime64:
    """A date alone stands for the whole of that day."""
    remedy = "Give a time such as 2021-05-01 or '2021-05-01 14:30'" + (
        ", or ID=TIME for one animal." if option != "--date" else "."
    )
    if not re.match(r"\s*\d{4}-\d", text):
        raise InputError(f"{option} is {text!r}. {remedy}")
    whole = f"{text} 23:59:59.999999" if option == "--until" and ":" not in text else text
    try:
        return read_times(Table(option, pd.DataFrame({"time": [whole]}), ""), ["time"], None, zone)["time"].to_numpy()[
            0
        ]
    except InputError as error:
        raise InputError(f"{option} is {text!r}, which is no single moment. {remedy}") from error


def thinned(tracks: Tracks, spacing: float) -> Tracks:
    """Keep each animal's first fix, then each next one that is `spacing` seconds later or more.

    Collars take their fixes a little late, by amounts that vary. So a fix that is slightly early counts as on time,
    if the one after it is much further off.
    """
    seconds, keep = seconds_of(tracks.fixes), np.zeros(len(tracks.fixes), dtype=bool)
    for own in tracks.spans().values():
        times = np.append(seconds[own], np.inf)
        due = times[:-1] + spacing
        after = np.searchsorted(times, due - 1e-6)
        early, late = due - times[after - 1], times[after] - due
        on_time = (early <= spacing / 10) & (early < late / 3)
        following, place = np.maximum(after - on_time, np.arange(len(due)) + 1).tolist(), 0
        while place < len(due):
            keep[own.start + place], place = True, following[place]
    return tracks.without(~keep, "thinned")


def within_speed(tracks: Tracks, speed: float) -> Tracks:
    if tracks.fixes.empty:
        return tracks
    if tracks.crs is None and looks_like_degrees(tracks.fixes["x"], tracks.fixes["y"]):
        raise InputError("--max-speed must know whether the coordinates are degrees or metres. Give --crs.")
    time, points = seconds_of(tracks.fixes), tracks.points
    found = [_too_fast(time[own], points[own], speed) for own in tracks.spans().values()]
    return tracks.without(np.concatenate(found), "too fast")


def _too_fast(time: np.ndarray, points: np.ndarray, speed: float) -> np.ndarray:
    """The fewest fixes without which no step is faster than `speed`. `points` are in metres, in any dimension.

    Testing each fix against the last one kept would lose a whole track to a bad first fix. So this finds the longest
    chain of fixes that agree.
    """
    if not (np.linalg.norm(np.diff(points, axis=0), axis=1) > speed * np.diff(time) + ALLOWANCE).any():
        return np.zeros(len(time), dtype=bool)
    times, places = time.tolist(), points.tolist()
    length, previous, longest_so_far = [1] * len(times), [-1] * len(times), [1] * len(times)
    for fix in range(1, len(times)):
        for earlier in range(fix - 1, max(-1, fix - LONGEST_RUN), -1):
            if longest_so_far[earlier] < length[fix]:
                break
            reach = speed * (times[fix] - times[earlier]) + ALLOWANCE
            if length[earlier] >= length[fix] and math.dist(places[fix], places[earlier]) <= reach:
                length[fix], previous[fix] = length[earlier] + 1, earlier
        longest_so_far[fix] = max(longest_so_far[fix - 1], length[fix])
    dropped, fix = np.ones(len(times), dtype=bool), int(np.argmax(length))
    while fix >= 0:
        dropped[fix], fix = False, previous[fix]
    return dropped
