"""What a hidden path will cost: the cells of each corridor, times the moves that the fastest of them allows."""

from dataclasses import dataclass

import numpy as np

from dmove.common.errors import InputError
from dmove.formulas.formula import Formula
from dmove.inference.arrays import Floats
from dmove.inference.paths.errors import Fixes

from .terms import headings_of

SECONDS_PER_UPDATE = 2e-7  # Of one state at one tick, summed over all passes of a fit with a few terms.
MOST_SECONDS, MOST_BYTES = 600, 1 << 30  # For one animal.
# The rate in a corridor's fastest cell over the mean rate. Some class is usually crossed in a hurry.
FASTEST, FASTEST_WITH_CLASSES = 4, 12
BYTES_PER_WAY = 400
CLASSES = 6  # Of a usual layer.
# The estimate before fitting is rough, so an animal is stopped only when it turns out to be this far over the limits.
LEEWAY = 3


def leg_hours(fixes: Fixes, max_gap: float) -> Floats:
    """From the fix before to each fix; negative where the track is cut."""
    gaps = np.append(np.inf, fixes.gaps)
    return np.where(gaps <= max_gap, gaps / 3600, -1)


def rough_rate(centre: Floats, hours: Floats) -> float:
    """Moves per hour along a path through these rows and columns. A leg's mean square length is its number of moves."""
    steps = np.diff(centre, axis=0)[hours[1:] > 0]
    moves = np.maximum(np.abs(steps).sum(axis=1), np.square(steps).sum(axis=1))
    return float((moves.sum() + 1) / max(hours.clip(0).sum(), 1e-9))


def fix_reach(sd: Floats) -> Floats:
    """The radius in which an animal is first looked for, from the SD of its place. Both are in cells."""
    return 1.5 + 3.5 * sd


def leg_reach(reach: Floats, hours: Floats, rate: float) -> Floats:
    """Midway, a walk of n moves strays from the straight line with an SD of sqrt(n / 8) cells."""
    return np.hypot(np.maximum(reach, np.roll(reach, 1)), 1.5 * np.sqrt(rate * hours.clip(0)))


@dataclass(frozen=True)
class Cost:
    seconds: float
    bytes: float

    @classmethod
    def of(cls, cells: Floats, moves: Floats, formula: Formula) -> "Cost":
        """`cells` and `moves` are by leg."""
        ticks = moves * (FASTEST_WITH_CLASSES if formula.classes else FASTEST)
        states, ticks = cells * len(headings_of(formula)), ticks + 6 * np.sqrt(ticks) + 6
        columns = sum(CLASSES if any(factor.is_class for factor in term) else 1 for term in formula.terms)
        seconds = states @ ticks * SECONDS_PER_UPDATE * max(1, columns / 4)
        return cls(float(seconds), float((states * (1500 + 128 * np.sqrt(ticks))).max() + 150 * cells.sum()))

    @classmethod
    def around(cls, centre: Floats, reach: Floats, hours: Floats, rate: float, formula: Formula) -> "Cost":
        radius, length = leg_reach(reach, hours, rate), np.hypot(*np.diff(centre, axis=0, prepend=centre[:1]).T)
        cells = (np.pi * radius**2 + 2 * radius * length) * (hours >= 0)
        return cls.of(cells, np.maximum(rate * hours.clip(0), length / FASTEST), formula)

    @property
    def load(self) -> float:
        """As a share of the limits."""
        return max(self.seconds / MOST_SECONDS, self.bytes / MOST_BYTES)


def check_while_fitting(cost: Cost) -> None:
    if cost.load > LEEWAY:
        raise InputError(
            "Its hidden path turned out to cost too much, since it moves through many cells between fixes. Give a "
            f"--cell-size about {cost.load**0.25 * 1.2:.1f} times as large, a shorter --max-gap, or --path spline."
        )


def check_ways(ways: int, columns: int) -> None:
    """Each way out of a cell has its terms and rates once for each occasion on which the animal may be there."""
    if (size := ways * (16 * columns + BYTES_PER_WAY)) > LEEWAY * MOST_BYTES:
        raise InputError(
            f"Its hidden path would need {size / 2**30:.1f} GiB, since its rates change so often. Use fewer variables "
            "of time (tod in place of hour), a larger --cell-size, or a shorter stretch of the tracks."
        )
