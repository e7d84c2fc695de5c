"""What all models that can simulate paths share. Many paths advance together, as the rows of arrays."""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple

import numpy as np

from dmove.geography.crs import LON_LAT, transform
from dmove.geography.geometry import Geometry
from dmove.landscape.reading.ground import Ground
from dmove.tracks.clock import Clock

from .terms import Conditions, Terms

# What is counted. Each is a sentence that follows a count, such as "12 of 1,000 paths".
STEPS, PATHS = "steps", "paths"


class Event(NamedTuple):
    of: str  # STEPS or PATHS
    text: str
    tolerated: float  # A larger share is a warning, and not a note.


NO_DATE = Event(
    PATHS, "ended early, at a time for which a layer has no date. Give an earlier --date, or fewer --steps.", 0
)
NO_SUCH_TIME = Event(
    PATHS,
    "ended early, in a season or other class of time that the study never met. Give another --date, fewer --steps, or "
    "--hold it.",
    0,
)
OPEN, EDGE, NO_DATA, UNKNOWN, NEVER_USED = range(5)  # Why a place cannot be gone to.
TURNED_BACK = {
    EDGE: Event(STEPS, "were turned back by the landscape's edge, so use near it is distorted.", 0.05),
    NO_DATA: Event(STEPS, "were turned back by cells without data.", 1),
    UNKNOWN: Event(STEPS, "were turned back by a class that no animal met, or by an undefined term.", 0.05),
    NEVER_USED: Event(STEPS, "were turned back by a class that no animal used.", 1),
}

Tally = Counter[Any]


@dataclass(frozen=True)
class Study:
    """What a walker is made from, beside its model."""

    fixes: Sequence[np.ndarray]  # Of each unit, as rows of time, x and y.
    unit_metres: float
    never_used: Sequence[str]  # The terms that are flagged so.
    interval: float | None = None  # The user's choice of a step's duration.
    candidates: int | None = None


def regular_pairs(time: np.ndarray, lag: float, tolerance: float) -> tuple[np.ndarray, np.ndarray]:
    """The places of the fixes that have another about `lag` later, and those of the others."""
    after = np.searchsorted(time, time + lag).clip(0, len(time) - 1)
    before = (after - 1).clip(0)
    nearest = np.where(np.abs(time[before] - time - lag) <= np.abs(time[after] - time - lag), before, after)
    first = np.flatnonzero((np.abs(time[nearest] - time - lag) <= tolerance) & (time[nearest] > time))
    return first, nearest[first]


def uniforms(keys: np.ndarray, counters: Any) -> np.ndarray:
    """Two numbers in (0, 1), along a last axis, that depend only on a path's key and a counter (SplitMix64).

    So a path is the same in whatever company it is simulated, and meets the same chances in two landscapes.
    """
    z = keys + np.atleast_1d(counters).astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in [(30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)]:
        z ^= z >> np.uint64(shift)
        z *= np.uint64(factor)
    z ^= z >> np.uint64(31)
    return (np.ascontiguousarray(z).view(np.uint32).reshape(*z.shape, 2) + 0.5) * 2.0**-32


def lon_lat(place: np.ndarray, cells: Geometry) -> tuple[np.ndarray, np.ndarray]:
    """Of rows of x and y. Without a CRS they count as being at Greenwich, as fixes do."""
    x, y = place.T
    return transform(x, y, cells.crs, LON_LAT) if cells.is_on_earth else (0 * x, 0 * y)


def as_columns(values: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """So that each path's value is broadcast over its choices."""
    return {name: each[:, None] for name, each in values.items()}


class Moment(NamedTuple):
    """What holds for some paths at one time each."""

    values: dict[str, np.ndarray]  # Of the formula's variables that are no layers.
    dates: dict[str, np.ndarray]
    coefficients: np.ndarray  # paths by terms
    ended: dict[Event, np.ndarray]  # The paths that cannot go on, by their reason.


# From some paths' numbers and their clock: their coefficients, and whether the run knows that time.
Coefficients = Callable[[np.ndarray, Mapping[str, np.ndarray]], tuple[np.ndarray, np.ndarray]]


@dataclass(frozen=True)
class Party:
    """Animals that set out together."""

    keys: np.ndarray
    start: np.ndarray  # Rows of time, x and y.
    coefficients: Coefficients
    clock: Clock
    running: Sequence[str]  # The clock's variables on which the formula or the coefficients depend.
    held: Conditions  # The formula's other variables: one value, or one for each path.

    def moment(self, terms: Terms, ground: Ground, who: np.ndarray, time: np.ndarray, place: np.ndarray) -> Moment:
        read = {}
        if self.running:
            read = self.clock.read(self.running, time, *lon_lat(place, ground.geometry))
        b, is_known = self.coefficients(who, read)
        values = {name: np.broadcast_to(each, len(self.keys))[who] for name, each in self.held.items()}
        values |= {name: each for name, each in read.items() if name in terms.typical and name not in ground.layers}
        for label, factor in terms.formula.classes.items():
            if factor.layer in values:
                is_known = is_known & np.isin(values[factor.layer], terms.levels(label))
        dates = ground.dates_at(time)
        undated: Any = np.isnan(np.reshape(list(dates.values()), (-1, len(who)))).any(axis=0)
        return Moment(values, dates, b, {NO_DATE: undated, NO_SUCH_TIME: ~is_known & ~undated})


@dataclass(frozen=True)
class Walked:
    points: np.ndarray  # Paths by fixes by x and y. They are NaN after a path has ended.
    tally: Tally = field(default_factory=Counter)

    @classmethod
    def begun(cls, party: Party, steps: int) -> "Walked":
        points = np.full((len(party.keys), steps + 1, 2), np.nan)
        points[:, 0] = party.start[:, 1:]
        return cls(points)

    def going_on(self, moment: Moment) -> np.ndarray:
        """Count the paths that end, and mark the others."""
        self.tally.update({reason: int(each.sum()) for reason, each in moment.ended.items()})
        return ~np.any(list(moment.ended.values()), axis=0)


@dataclass(frozen=True)
class Walker(ABC):
    """It travels to a worker with each party."""

    own_variables: ClassVar[tuple[str, ...]] = ()  # Those that it sets itself.

    terms: Terms
    interval: float  # Between a path's fixes.
    tolerance: float  # Real fixes that are this near to an interval apart make a step.

    @abstractmethod
    def walk(self, ground: Ground, party: Party, steps: int) -> Walked: ...

    def can_move(self, coefficients: np.ndarray) -> np.ndarray:
        """Which rows are those of an animal whose movement is a distribution."""
        return np.ones(coefficients.shape[:-1], dtype=bool)

    def tuned(self, grounds: Sequence[Ground], party: Party) -> "Walker":
        """With its accuracy set by a short trial."""
        return self

    def beside(
        self, fixes: Sequence[np.ndarray], cells: Geometry, rng: np.random.Generator
    ) -> tuple["Walker", Sequence[np.ndarray]]:
        """The walker and the real fixes, both made fit for a comparison of their steps."""
        return self, fixes

    def report(self, tally: Tally) -> None:
        """Tell the user how accurate it was."""
        return

    def closed(self, ground: Ground, row: np.ndarray, column: np.ndarray, layers: Conditions) -> np.ndarray:
        """For each cell, EDGE, NO_DATA or OPEN."""
        why = np.zeros(row.shape, np.int8)
        for each in layers.values():
            why[np.isnan(each)] = NO_DATA
        why[~ground.holds(row, column)] = EDGE
        return why

    @abstractmethod
    def can_start(self, ground: Ground, moment: Moment, place: np.ndarray) -> np.ndarray:
        """Whether paths may be at these places."""
