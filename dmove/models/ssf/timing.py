"""Which fixes make steps: the intervals that a step may take, and those that would suit a study."""

import math
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dmove.common import units
from dmove.common.errors import InputError

MOST_SCHEDULES, MOST_ANIMALS_TRIED = 6, 200
ENOUGH_STEPS = 10  # For an animal to count as served by an interval.
MOST_INTERVALS = 12
# Another interval is proposed if it adds this share of steps, and a list if it adds this share in all.
WORTH_AN_INTERVAL, WORTH_PROPOSING = 0.08, 0.3


class Times(NamedTuple):
    """Of one animal's fixes."""

    seconds: np.ndarray
    piece: np.ndarray  # No step joins two pieces.


def of_kind(name: str, label: str) -> str:
    """The name of a quantity for the steps of one duration."""
    return f"{name} [{label}]" if label else name


def intervals_in_seconds(given: units.Duration | Iterable[units.Duration]) -> list[float]:
    listed = given.split(",") if isinstance(given, str) else given if isinstance(given, Iterable) else [given]
    found = sorted(units.seconds(each, "--interval") for each in listed)
    if not found or found[0] == 0:
        raise InputError("--interval must be above zero.")
    if len(set(map(units.duration_text, found))) < len(found) or len(found) > MOST_INTERVALS:
        raise InputError(f"--interval takes up to {MOST_INTERVALS} different times, as in 4h,8h.")
    return found


@dataclass(frozen=True)
class Timing:
    intervals: tuple[float, ...]  # In rising order.
    tolerances: tuple[float, ...]

    @classmethod
    def of(cls, intervals: Sequence[float], tolerance: float | None) -> "Timing":
        """By default a step may be off by a tenth of its interval, but never half the way to another."""
        apart = np.diff(intervals, prepend=-np.inf, append=np.inf)
        most = np.minimum(apart[:-1], apart[1:]) / 2
        own = np.divide(intervals, 10) if tolerance is None else np.full(len(intervals), tolerance)
        return cls(tuple(intervals), tuple(np.minimum(own, most).tolist()))

    @property
    def is_uneven(self) -> bool:
        return len(self.intervals) > 1

    @property
    def labels(self) -> list[str]:
        return list(map(units.duration_text, self.intervals))

    @property
    def kinds(self) -> list[str]:
        """The labels, if they tell steps apart."""
        return self.labels if self.is_uneven else [""]

    def text(self, give_or_take: str) -> str:
        tolerances = dict.fromkeys(map(units.duration_text, self.tolerances))
        return f"{' or '.join(self.labels)}{give_or_take}{' or '.join(tolerances)}"

    def label_of(self, durations: np.ndarray) -> np.ndarray:
        return np.array(self.labels)[np.abs(durations[:, None] - self.intervals).argmin(axis=1)]

    def triples(self, times: Times) -> tuple[np.ndarray, int]:
        """Rows of three fixes (before, start, end) that make two regular steps in a row; and the number of bursts.

        From each fix, the next is the one nearest to an interval later, for the shortest interval that has one within
        its tolerance. If none has, a new burst starts, so that steps never overlap.
        """
        time, place = times.seconds, np.arange(len(times.seconds))
        # After an irregular step, go on from the very next fix, so that an extra fix cannot hide a scheduled one just
        # after it.
        following, regular = place + 1, np.zeros(len(time), dtype=bool)
        for interval, tolerance in zip(self.intervals, self.tolerances, strict=True) if len(time) > 1 else ():
            after = np.searchsorted(time, time + interval).clip(1, len(time) - 1)
            nearest = after - (np.abs(time[after - 1] - time - interval) <= np.abs(time[after] - time - interval))
            fits = (np.abs(time[nearest] - time - interval) <= tolerance + 1e-6) & (nearest > place)
            fits &= ~regular & (times.piece[nearest] == times.piece)
            following, regular = np.where(fits, nearest, following), regular | fits
        chain, fix, onward = [], 0, following.tolist()
        while fix < len(time):
            chain.append(fix)
            fix = onward[fix]
        kept = np.array(chain, dtype=int)
        steps = regular[kept[:-1]]
        both, bursts = np.flatnonzero(steps[:-1] & steps[1:]), int((steps & ~np.append(False, steps[:-1])).sum())
        return np.column_stack([kept[both], kept[both + 1], kept[both + 2]]), bursts

    def count(self, animals: Sequence[Times]) -> np.ndarray:
        return np.array([len(self.triples(own)[0]) for own in animals])


def _some(animals: Sequence[Times]) -> list[Times]:
    animals = [each for each in animals if len(each.seconds) > 1]
    return animals[:: 1 + len(animals) // MOST_ANIMALS_TRIED]


def better_intervals(animals: Sequence[Times], timing: Timing, tolerance: float | None) -> tuple[Timing, float] | None:
    """A list that keeps many more steps or animals, if there is one; and how many times as many steps."""
    animals = _some(animals)
    schedules = Counter(usual_interval(np.diff(own.seconds)) for own in animals)
    first = timing.intervals[0]
    candidates = {2 * first, 3 * first, *(each for each, _ in schedules.most_common(MOST_SCHEDULES))}
    now = counts = (best := timing).count(animals)
    # A shorter interval would take the place of the chosen one wherever it can.
    for interval in sorted(each for each in candidates if each > first):
        if all(abs(interval - each) > each / 10 for each in best.intervals):
            more = (tried := Timing.of(sorted([*best.intervals, interval]), tolerance)).count(animals)
            is_served = (more >= ENOUGH_STEPS) & (counts < ENOUGH_STEPS / 2)
            if more.sum() > (1 + WORTH_AN_INTERVAL) * counts.sum() or is_served.any():
                best, counts = tried, more
    is_rescued = (counts >= ENOUGH_STEPS) & (now < ENOUGH_STEPS / 2)
    gain = counts.sum() / max(now.sum(), 1)
    return (best, float(gain)) if now.any() and (gain > 1 + WORTH_PROPOSING or is_rescued.any()) else None


def usual_interval(gaps: np.ndarray) -> float:
    """The commonest of the intervals between fixes, to a round number of seconds, minutes or hours."""
    logs = np.sort(np.log(gaps))
    near = np.searchsorted(logs, logs + 0.1) - np.arange(len(logs))
    first = int(near.argmax())
    interval = math.exp(np.median(logs[first : first + near[first]]))
    rounded = (round(interval / unit) * unit for unit in (3600, 300, 60, 1))
    return float(next((each for each in rounded if abs(each - interval) <= 0.02 * interval), interval))


def default_interval(animals: Sequence[Times], commonest: float, tolerance: float | None = None) -> float:
    """The shortest interval whose steps serve about the most animals, and cover about the most of their time.

    The commonest interval will not do: bursts, and animals on a fast schedule, have most fixes but little of the time.
    """
    animals = _some(animals)
    times = [each.seconds for each in animals]
    candidates = np.array([each for each in _candidates(times, commonest) if each > (tolerance or 0)])
    if len(candidates) < 2:
        return float(candidates[0]) if len(candidates) else commonest
    steps = np.array([Timing.of([each], tolerance).count(animals) for each in candidates])
    covered = (steps * candidates[:, None] / [np.ptp(own) for own in times]).mean(axis=1)
    served = (steps >= ENOUGH_STEPS).sum(axis=1)
    good = covered >= covered.max() / 2
    good &= served >= 0.95 * served[good].max()
    good &= covered >= 0.75 * covered[good].max()
    return float(candidates[good][0]) if covered.any() else commonest


def _candidates(times: Sequence[np.ndarray], commonest: float) -> list[float]:
    """In rising order: the animals' schedules, and small common multiples of them, as 6 h is of 2 h and 3 h."""
    counts = Counter(each for own in times for each in _schedules(own))
    found = [commonest]
    for schedule, _ in counts.most_common():
        if len(found) < MOST_SCHEDULES and all(abs(schedule - each) > each / 10 for each in found):
            found.append(schedule)
    whole = [int(each) for each in found if each % 60 == 0]
    multiples = {float(math.lcm(a, b)) for a in whole for b in whole if math.lcm(a, b) <= 4 * max(a, b)}
    return sorted({*found, *multiples})


def _schedules(time: np.ndarray) -> list[float]:
    """An animal's commonest interval, and the one in which it spends most time: from burst to burst, if it has any."""
    gaps = np.diff(time)
    # A few long outages can hold most of the time, and are no schedule.
    ranked = np.sort(gaps)[: max(1, len(gaps) - ENOUGH_STEPS // 2)]
    pause = ranked[np.searchsorted(np.cumsum(ranked), ranked.sum() / 2)]
    period = usual_interval(np.diff(time[np.append(True, gaps >= pause / 2)]))
    return [usual_interval(gaps), *([period] if pause >= 0.75 * period else [])]
