"""Regular steps from irregular fixes, and control steps beside them."""

import functools
import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

TABLE_NODES = 512
LONGEST_CONTROL = 3  # As a multiple of the animal's longest step.
# The share of controls that is spread widely, whatever the animal's usual steps.
DEFENSIVE = 0.1
MOST_SCHEDULES, MOST_ANIMALS_TRIED = 6, 200
ENOUGH_STEPS = 10  # For an animal to count as served by an interval.


def usual_interval(gaps: np.ndarray) -> float:
    """The commonest of the intervals between fixes, to a round number of seconds, minutes or hours."""
    logs = np.sort(np.log(gaps))
    near = np.searchsorted(logs, logs + 0.1) - np.arange(len(logs))
    first = int(near.argmax())
    interval = math.exp(np.median(logs[first : first + near[first]]))
    rounded = (round(interval / unit) * unit for unit in (3600, 300, 60, 1))
    return float(next((each for each in rounded if abs(each - interval) <= 0.02 * interval), interval))


def default_interval(times: Sequence[np.ndarray], tolerance: float | None = None) -> float:
    """The shortest interval whose steps serve about the most animals, and cover about the most of their time.

    The commonest interval will not do: bursts, and animals on a fast schedule, have most fixes but little of the time.
    """
    times = [each for each in times if len(each) > 1]
    times = times[:: 1 + len(times) // MOST_ANIMALS_TRIED]
    commonest = usual_interval(np.concatenate([np.diff(each) for each in times]))
    candidates = np.array([each for each in _candidates(times, commonest) if each > (tolerance or 0)])
    if len(candidates) < 2:
        return float(candidates[0]) if len(candidates) else commonest
    steps = np.array(
        [
            [len(regular_triples(own, each, each / 10 if tolerance is None else tolerance)[0]) for own in times]
            for each in candidates
        ]
    )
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


def regular_triples(time: np.ndarray, interval: float, tolerance: float) -> tuple[np.ndarray, int]:
    """Rows of three fixes (before, start, end) that make two regular steps in a row; and the number of bursts.

    From each fix, the next is the one nearest to an interval later. If that is not within the tolerance, a new burst
    starts at the first fix that is too late, so that steps never overlap.
    """
    after = np.searchsorted(time, time + interval).clip(1, len(time) - 1) if len(time) > 1 else np.zeros(len(time), int)
    nearest = after - (np.abs(time[after - 1] - time - interval) <= np.abs(time[after] - time - interval))
    regular = (np.abs(time[nearest] - time - interval) <= tolerance + 1e-6) & (nearest > np.arange(len(time)))
    # After an irregular step, go on from the very next fix, so that an extra fix cannot hide a scheduled one just after
    # it.
    following = np.where(regular, nearest, np.arange(1, len(time) + 1)).tolist()
    chain, place = [], 0
    while place < len(time):
        chain.append(place)
        place = following[place]
    kept = np.array(chain, dtype=int)
    steps = regular[kept[:-1]]
    both = np.flatnonzero(steps[:-1] & steps[1:])
    return np.column_stack([kept[both], kept[both + 1], kept[both + 2]]), int(
        (steps & ~np.append(False, steps[:-1])).sum()
    )


@dataclass(frozen=True)
class Table:
    """A density that is flat between nodes, so that it is known exactly, as are its quantiles."""

    nodes: np.ndarray
    cumulative: np.ndarray

    @classmethod
    def defended(cls, nodes: np.ndarray, cumulative: np.ndarray) -> "Table":
        fitted = (cumulative - cumulative[0]) / (cumulative[-1] - cumulative[0])
        return cls(nodes, (1 - DEFENSIVE) * fitted + DEFENSIVE * np.linspace(0, 1, len(nodes)))

    def around(self, observed: np.ndarray, shifts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The values whose quantiles are the observed ones shifted round the unit interval, and their log density."""
        quantile = np.interp(observed, self.nodes, self.cumulative)[:, None] + shifts
        quantile -= quantile >= 1
        piece = np.minimum(np.searchsorted(self.cumulative, quantile, "right") - 1, len(self.nodes) - 2)
        slope = np.diff(self.nodes) / np.diff(self.cumulative)
        values = self.nodes[piece] + (quantile - self.cumulative[piece]) * slope[piece]
        values[:, 0] = observed
        return values, -np.log(slope)[piece]


@dataclass(frozen=True)
class Controls:
    """Control steps on a lattice that passes through the step taken.

    In the quantiles of a density g of length and turn, the points are the step taken plus k (1, a) / K, modulo 1.
    Each point of such a set gives the same set. So, given the set, the chance that point c is the one taken is
    exactly proportional to f(c) / g(c): few controls cost precision, and never bring bias.
    """

    log_length: Table
    turn: Table
    shape: float
    scale: float
    concentration: float

    @classmethod
    def suited_to(cls, length: np.ndarray, turn: np.ndarray) -> "Controls":
        # A close form of the gamma's maximum likelihood shape (Minka 2002).
        gap = max(math.log(length.mean()) - np.log(length).mean(), 1e-3)
        shape = (3 - gap + math.sqrt((gap - 3) ** 2 + 24 * gap)) / (12 * gap)
        scale, resultant = length.mean() / shape, float(np.clip(np.cos(turn).mean(), -0.95, 0.95))
        logs = np.linspace(math.log(length.min() / 100), math.log(LONGEST_CONTROL * length.max()), TABLE_NODES)
        angles = np.linspace(-np.pi, np.pi, TABLE_NODES)
        concentration = resultant * (2 - resultant**2) / (1 - resultant**2)
        # Controls are spread a little wider than the fitted kernel, which estimates the variances of length and turn
        # better.
        lengths = special.gammainc(0.8 * shape, np.exp(logs) / (1.5 * scale))
        turns = np.cumsum(np.exp(0.7 * concentration * np.cos(angles)))
        return cls(Table.defended(logs, lengths), Table.defended(angles, turns), shape, scale, concentration)

    def around(self, length: np.ndarray, turn: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """log length, turn and log (1 / g), each as steps by rows. The first row is the step taken."""
        place = np.arange(count)
        log_length, log_density = self.log_length.around(np.log(length), place / count)
        turns, log_turn_density = self.turn.around(turn, place * _generator(count) % count / count)
        return (
            log_length,
            turns,
            log_length - log_density - log_turn_density,
        )  # The density of l is that of log l, over l.


@functools.cache
def _generator(count: int) -> int:
    """The a whose lattice is the most even, by the mean of prod (1 + 2 pi^2 B_2(u)) over its points."""
    place = np.arange(count)
    bump = 1 + 2 * np.pi**2 * ((place / count) ** 2 - place / count + 1 / 6)
    return min(
        (a for a in range(1, count) if math.gcd(a, count) == 1),
        key=lambda a: round(float(bump @ bump[place * a % count]), 9),
    )
