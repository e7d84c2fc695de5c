"""Which fixes make steps: the intervals that a step may take, and those that would suit a study.

Times are in seconds.
"""

import itertools
import math
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dmove.common import units
from dmove.common.errors import InputError

MAX_INTERVALS = 12  # In one study.
MAX_SCHEDULES = 6  # The commonest ones are tried as intervals.
MAX_ANIMALS_TRIED = 200  # Intervals are tried on an even sample of the animals.
MIN_STEPS_SERVED = 10  # With this many steps, an animal counts as served by an interval.
MIN_GAIN_PER_INTERVAL = 0.08  # Another interval is added to a proposal if it adds this share of steps.
MIN_GAIN_TO_PROPOSE = 0.3  # The proposal is made if it adds this share in all.


class Times(NamedTuple):
    """The times of one animal's fixes.

    Attributes:
        seconds: In rising order, (fixes,).
        piece: The number of the unbroken piece of track that each fix is in. No step joins two pieces.
    """

    seconds: np.ndarray
    piece: np.ndarray


def with_duration(name: str, label: str) -> str:
    """Return the name of a quantity for the steps of one duration, such as "steps [4h]"."""
    return f"{name} [{label}]" if label else name


def intervals_in_seconds(given: units.Duration | Iterable[units.Duration]) -> list[float]:
    """Return the intervals that the user gave, in rising order."""
    durations: Iterable[units.Duration]
    if isinstance(given, str):
        durations = given.split(",")
    elif isinstance(given, Iterable):
        durations = given
    else:
        durations = [given]
    intervals = sorted(units.seconds(duration, "--interval") for duration in durations)
    if not intervals or intervals[0] == 0:
        raise InputError("--interval must be above zero.", code="bad-interval")
    labels = set(map(units.duration_text, intervals))
    if len(labels) < len(intervals) or len(intervals) > MAX_INTERVALS:
        raise InputError(f"--interval takes up to {MAX_INTERVALS} different times, as in 4h,8h.", code="bad-interval")
    return intervals


@dataclass(frozen=True)
class Timing:
    """The durations that a step may have: some intervals, in rising order, each give or take its tolerance."""

    intervals: tuple[float, ...]
    tolerances: tuple[float, ...]

    @classmethod
    def of(cls, intervals: Sequence[float], tolerance: float | None) -> "Timing":
        """Return a timing whose tolerance is by default a tenth of each interval, and at most half way to another."""
        gaps = np.diff(intervals, prepend=-np.inf, append=np.inf)
        half_way = np.minimum(gaps[:-1], gaps[1:]) / 2
        wanted = np.divide(intervals, 10) if tolerance is None else np.full(len(intervals), tolerance)
        return cls(tuple(intervals), tuple(np.minimum(wanted, half_way).tolist()))

    @property
    def is_uneven(self) -> bool:
        """Whether there are several intervals."""
        return len(self.intervals) > 1

    @property
    def labels(self) -> list[str]:
        """The intervals as text, such as "4h"."""
        return [units.duration_text(interval) for interval in self.intervals]

    @property
    def duration_classes(self) -> list[str]:
        """The labels by which steps are told apart, or one empty label if there is one interval."""
        return self.labels if self.is_uneven else [""]

    def text(self, give_or_take: str) -> str:
        """Return the intervals and their distinct tolerances, joined by the given words."""
        tolerances = dict.fromkeys(map(units.duration_text, self.tolerances))
        return " or ".join(self.labels) + give_or_take + " or ".join(tolerances)

    def label_of(self, durations: np.ndarray) -> np.ndarray:
        """Return the label of the interval that is nearest to each duration."""
        nearest = np.abs(durations[:, None] - self.intervals).argmin(axis=1)
        return np.array(self.labels)[nearest]

    def triples(self, times: Times) -> tuple[np.ndarray, int]:
        """Return the fixes (before, start, end) that make two regular steps in a row, and the number of bursts.

        The fixes are indices, (steps, 3). A burst is an unbroken run of regular steps. Steps never overlap.
        """
        next_fix, is_regular = self._next_fixes(times)
        successors = next_fix.tolist()
        visited = []
        fix = 0
        while fix < len(successors):
            visited.append(fix)
            fix = successors[fix]
        chain = np.array(visited, dtype=int)

        is_step = is_regular[chain[:-1]]
        follows_step = np.append(False, is_step[:-1])
        burst_count = int((is_step & ~follows_step).sum())
        first = np.flatnonzero(is_step[:-1] & is_step[1:])
        return np.column_stack([chain[first], chain[first + 1], chain[first + 2]]), burst_count

    def _next_fixes(self, times: Times) -> tuple[np.ndarray, np.ndarray]:
        """Return the fix to go on to from each fix, and whether that makes a regular step.

        It is the one nearest to an interval later, for the shortest interval that has one within its tolerance. If
        none has, it is the very next fix, so that an extra fix cannot hide a scheduled one just after it.
        """
        time = times.seconds
        fix = np.arange(len(time))
        next_fix = fix + 1
        is_regular = np.zeros(len(time), dtype=bool)
        if len(time) < 2:
            return next_fix, is_regular
        for interval, tolerance in zip(self.intervals, self.tolerances, strict=True):
            after = np.searchsorted(time, time + interval).clip(1, len(time) - 1)
            early_by = np.abs(time[after - 1] - time - interval)
            late_by = np.abs(time[after] - time - interval)
            nearest = np.where(early_by <= late_by, after - 1, after)
            is_on_time = np.minimum(early_by, late_by) <= tolerance + 1e-6
            is_step = is_on_time & (nearest > fix) & (times.piece[nearest] == times.piece)
            next_fix = np.where(is_step & ~is_regular, nearest, next_fix)
            is_regular |= is_step
        return next_fix, is_regular

    def step_counts(self, animals: Sequence[Times]) -> np.ndarray:
        """Return the number of steps with a turn that each animal has."""
        return np.array([len(self.triples(times)[0]) for times in animals])


def _animals_to_try(animals: Sequence[Times]) -> list[Times]:
    with_gaps = [times for times in animals if len(times.seconds) > 1]
    return with_gaps[:: 1 + len(with_gaps) // MAX_ANIMALS_TRIED]


def _rescues_an_animal(before: np.ndarray, after: np.ndarray) -> bool:
    """Return whether any animal goes from far too few steps to enough."""
    return bool(((before < MIN_STEPS_SERVED / 2) & (after >= MIN_STEPS_SERVED)).any())


def _is_new_interval(interval: float, intervals: Iterable[float]) -> bool:
    return all(abs(interval - other) > other / 10 for other in intervals)


def better_intervals(animals: Sequence[Times], timing: Timing, tolerance: float | None) -> tuple[Timing, float] | None:
    """Return a timing that keeps many more steps or animals, and how many times as many steps; or None."""
    animals = _animals_to_try(animals)
    schedules = Counter(usual_interval(np.diff(times.seconds)) for times in animals)
    shortest = timing.intervals[0]
    candidates = {2 * shortest, 3 * shortest}
    candidates.update(schedule for schedule, _ in schedules.most_common(MAX_SCHEDULES))

    present_counts = timing.step_counts(animals)
    best = timing
    best_counts = present_counts
    for interval in sorted(candidates):
        # A shorter interval would take the place of the chosen one wherever it can.
        if interval <= shortest or not _is_new_interval(interval, best.intervals):
            continue
        tried = Timing.of(sorted([*best.intervals, interval]), tolerance)
        counts = tried.step_counts(animals)
        adds_steps = counts.sum() > (1 + MIN_GAIN_PER_INTERVAL) * best_counts.sum()
        if adds_steps or _rescues_an_animal(best_counts, counts):
            best = tried
            best_counts = counts

    if not present_counts.any():
        return None
    gain = float(best_counts.sum() / present_counts.sum())
    if gain > 1 + MIN_GAIN_TO_PROPOSE or _rescues_an_animal(present_counts, best_counts):
        return best, gain
    return None


def usual_interval(gaps: np.ndarray) -> float:
    """Return the commonest of the gaps between fixes, to a round number of hours, minutes or seconds.

    It is the median of the fullest window of width 0.1 in the log of the gaps.
    """
    log_gaps = np.sort(np.log(gaps))
    window_sizes = np.searchsorted(log_gaps, log_gaps + 0.1) - np.arange(len(log_gaps))
    first = int(window_sizes.argmax())
    interval = math.exp(np.median(log_gaps[first : first + window_sizes[first]]))
    for unit in (3600, 300, 60, 1):
        rounded = round(interval / unit) * unit
        if abs(rounded - interval) <= 0.02 * interval:
            return float(rounded)
    return interval


def default_interval(animals: Sequence[Times], commonest: float, tolerance: float | None = None) -> float:
    """Return the shortest interval whose steps serve about the most animals, and cover about the most of their time.

    The commonest interval will not do: bursts, and animals on a fast schedule, have most fixes but little of the time.
    """
    animals = _animals_to_try(animals)
    candidates = np.array(_candidate_intervals(animals, commonest))
    candidates = candidates[candidates > (tolerance or 0)]
    if len(candidates) == 0:
        return commonest
    if len(candidates) == 1:
        return float(candidates[0])

    step_counts = np.array([Timing.of([interval], tolerance).step_counts(animals) for interval in candidates])
    tracked_time = [np.ptp(times.seconds) for times in animals]
    share_covered = (step_counts * candidates[:, None] / tracked_time).mean(axis=1)
    if not share_covered.any():
        return commonest
    animals_served = (step_counts >= MIN_STEPS_SERVED).sum(axis=1)
    is_good = share_covered >= share_covered.max() / 2
    is_good &= animals_served >= 0.95 * animals_served[is_good].max()
    is_good &= share_covered >= 0.75 * share_covered[is_good].max()
    return float(candidates[is_good][0])


def _candidate_intervals(animals: Sequence[Times], commonest: float) -> list[float]:
    """Return in rising order the animals' schedules, and small common multiples of them, as 6 h is of 2 h and 3 h."""
    counts: Counter[float] = Counter()
    for times in animals:
        counts.update(_schedules(times.seconds))
    schedules = [commonest]
    for schedule, _ in counts.most_common():
        if len(schedules) < MAX_SCHEDULES and _is_new_interval(schedule, schedules):
            schedules.append(schedule)

    candidates = set(schedules)
    in_whole_minutes = [int(schedule) for schedule in schedules if schedule % 60 == 0]
    for first, second in itertools.combinations(in_whole_minutes, 2):
        multiple = math.lcm(first, second)
        if multiple <= 4 * max(first, second):
            candidates.add(float(multiple))
    return sorted(candidates)


def _schedules(time: np.ndarray) -> list[float]:
    """Return an animal's commonest interval, and that in which it spends most time: from burst to burst, if any."""
    gaps = np.diff(time)
    # A few long outages can hold most of the time, and are no schedule.
    ranked = np.sort(gaps)[: max(1, len(gaps) - MIN_STEPS_SERVED // 2)]
    pause = ranked[np.searchsorted(np.cumsum(ranked), ranked.sum() / 2)]  # The median gap, weighted by time.
    burst_starts = time[np.append(True, gaps >= pause / 2)]
    period = usual_interval(np.diff(burst_starts))
    schedules = [usual_interval(gaps)]
    if pause >= 0.75 * period:
        schedules.append(period)
    return schedules
