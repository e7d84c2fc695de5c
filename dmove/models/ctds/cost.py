"""How wide the corridors of a hidden path are, and what time and memory the likelihood will take over them.

A leg's work is its corridor's states times its ticks, which are the terms of the series for exp(Qt). The number of
ticks goes with the moves that the corridor's fastest cell allows. Distances are in cells unless it is said otherwise.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.ndimage import median_filter

from dmove.common.errors import InputError
from dmove.formulas.formula import Formula
from dmove.inference.arrays import Floats
from dmove.inference.paths.errors import Fixes

from .terms import entry_directions

MAX_SECONDS = 600  # For one animal.
MAX_BYTES = 1 << 30  # For one animal.
# The estimate before fitting is rough, so an animal is stopped only when it turns out to be this far over the limits.
MAX_LOAD_WHILE_FITTING = 3

SECONDS_PER_UPDATE = 2e-7  # Of one state at one tick, summed over all passes of a fit with a few terms.
BYTES_PER_EXIT = 400  # Apart from its terms.
USUAL_CLASS_COUNT = 6  # Of a layer of classes.
# The rate in a corridor's fastest cell over the mean rate. Some class is usually crossed in a hurry.
PEAK_RATE_RATIO = 4
PEAK_RATE_RATIO_WITH_CLASSES = 12


def leg_hours(fixes: Fixes, max_gap: float) -> Floats:
    """Return the hours to each fix from the one before, or -1 where the track begins or is cut."""
    gaps = np.append(np.inf, fixes.gaps)
    return np.where(gaps <= max_gap, gaps / 3600, -1)


def rough_rate(centre: Floats, hours: Floats) -> float:
    """Return the moves per hour along a path through the positions `centre`, shaped (fixes, 2).

    A random walk's mean square displacement is its number of moves, and no walk takes fewer than the direct route.
    """
    steps = np.diff(centre, axis=0)[hours[1:] > 0]
    direct_moves = np.abs(steps).sum(axis=1)
    random_moves = np.square(steps).sum(axis=1)
    moves = np.maximum(direct_moves, random_moves).sum()
    return float((moves + 1) / max(hours.clip(0).sum(), 1e-9))


def fix_radius(sd: Floats) -> Floats:
    """Return the radius within which an animal is first looked for at each fix, from the SD of its position."""
    return 1.5 + 3.5 * sd


def leg_radius(radius_at_fixes: Floats, hours: Floats, rate: float) -> Floats:
    """Return the half width of each leg's first corridor.

    Midway, a walk of n moves strays from the straight line with an SD of sqrt(n / 8) cells.
    """
    at_ends = np.maximum(radius_at_fixes, np.roll(radius_at_fixes, 1))
    straying = 1.5 * np.sqrt(rate * hours.clip(0))
    return np.hypot(at_ends, straying)


@dataclass(frozen=True)
class Cost:
    """The expected time and peak memory of one animal's fit."""

    seconds: float
    bytes: float

    @property
    def load(self) -> float:
        """The cost as a share of whichever limit it comes nearer to."""
        return max(self.seconds / MAX_SECONDS, self.bytes / MAX_BYTES)


def cost_of_corridors(cells: Floats, moves: Floats, formula: Formula) -> Cost:
    """Return the cost of legs with these numbers of cells in their corridors, and of moves."""
    states = cells * len(entry_directions(formula))
    peak_ratio = PEAK_RATE_RATIO_WITH_CLASSES if formula.classes else PEAK_RATE_RATIO
    mean_ticks = moves * peak_ratio
    ticks = mean_ticks + 6 * np.sqrt(mean_ticks) + 6  # The series runs far into the tail of its Poisson weights.

    columns = 0
    for term in formula.terms:
        has_classes = any(factor.is_class for factor in term)
        columns += USUAL_CLASS_COUNT if has_classes else 1

    seconds = states @ ticks * SECONDS_PER_UPDATE * max(1, columns / 4)
    bytes_of_leg = states * (1500 + 128 * np.sqrt(ticks))
    return Cost(float(seconds), float(bytes_of_leg.max() + 150 * cells.sum()))


def cost_along_track(centre: Floats, radius_at_fixes: Floats, hours: Floats, rate: float, formula: Formula) -> Cost:
    """Return the cost of the corridors that would be laid along the positions `centre`, without laying them."""
    radius = leg_radius(radius_at_fixes, hours, rate)
    length = np.hypot(*np.diff(centre, axis=0, prepend=centre[:1]).T)
    area = np.pi * radius**2 + 2 * radius * length
    cells = area * (hours >= 0)
    moves = np.maximum(rate * hours.clip(0), length / PEAK_RATE_RATIO)
    return cost_of_corridors(cells, moves, formula)


class RoughTrack(NamedTuple):
    """Where an animal was at each fix, shaped (fixes, 2), and the SD of that. Both are in the map's units."""

    centre: Floats
    sd: Floats


def rough_track(fixes: Fixes) -> RoughTrack:
    """Return a running median of the fixes, which is good enough for costs and much quicker than a spline."""
    error = fixes.error_sd
    median = median_filter(fixes.points, (5, 1), mode="mirror")
    long_step = np.quantile(np.hypot(*np.diff(median, axis=0).T), 0.95)
    distance = np.hypot(*(fixes.points - median).T)
    is_excursion = (distance > 10 * error) & (distance < 5 * long_step)  # It is neither noise nor a gross outlier.
    centre = np.where(is_excursion[:, None], fixes.points, median)
    return RoughTrack(centre, np.minimum(error, np.median(error)))


class CostEstimator:
    """Estimates before fitting what a study would cost, with any size of cells and any longest gap."""

    def __init__(self, animals: Mapping[str, Fixes], formula: Formula) -> None:
        self.tracks = {animal: rough_track(fixes) for animal, fixes in animals.items()}
        self._animals = animals
        self._formula = formula

    def costs(self, cell_side: float, max_gap: float) -> dict[str, Cost]:
        """Return each animal's cost. `cell_side` is in the map's units, and `max_gap` in seconds."""
        costs = {}
        for animal, track in self.tracks.items():
            centre = track.centre / cell_side
            radius = fix_radius(track.sd / cell_side)
            hours = leg_hours(self._animals[animal], max_gap)
            rate = rough_rate(centre, hours)
            costs[animal] = cost_along_track(centre, radius, hours, rate, self._formula)
        return costs

    def highest_load(self, cell_side: float, max_gap: float) -> float:
        """Return the cost of the costliest animal, as a share of the limits."""
        return max(cost.load for cost in self.costs(cell_side, max_gap).values())


def check_while_fitting(cost: Cost) -> None:
    """Stop an animal whose cost has turned out to be far over the limits."""
    if cost.load > MAX_LOAD_WHILE_FITTING:
        factor = cost.load**0.25 * 1.2  # Both the states and the ticks go with the inverse square of a cell's side.
        raise InputError(
            "Its hidden path turned out to cost too much, since it moves through many cells between fixes. Give a "
            f"--cell-size about {factor:.1f} times as large, a shorter --max-gap, or `--path spline`.",
            code="hidden-path-too-costly",
        )


def check_exit_memory(exits: int, columns: int) -> None:
    """Stop an animal whose exits would fill the memory. Each is stored once for each time bin in which it is needed."""
    size = exits * (16 * columns + BYTES_PER_EXIT)
    if size > MAX_LOAD_WHILE_FITTING * MAX_BYTES:
        raise InputError(
            f"Its hidden path would need {size / 2**30:.1f} GiB, since its rates change so often. Use fewer variables "
            "of time (tod in place of hour), a larger --cell-size, or a shorter stretch of the tracks.",
            code="hidden-path-too-costly",
        )
