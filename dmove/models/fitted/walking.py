"""What all models that can simulate paths share. A batch of paths advances together, as the rows of arrays."""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple

import numpy as np

from dmove.geography.crs import LON_LAT, transform
from dmove.geography.geometry import Geometry
from dmove.landscape.reading.raster_cache import RasterCache
from dmove.tracks.clock import Clock

from .terms import Conditions, Terms

# What an event is counted among.
STEPS = "steps"
PATHS = "paths"


class Event(NamedTuple):
    """Something that may befall simulated steps or paths, and of which the user is told.

    Attributes:
        of: STEPS or PATHS.
        text: The end of a sentence that begins with a count, such as "12 of 1,000 paths".
        max_share_without_warning: The largest share that gets a note. A larger share gets a warning.
        code: The code of that note or warning.
    """

    of: str
    text: str
    max_share_without_warning: float
    code: str


NO_DATE = Event(
    PATHS,
    "ended early, at a time for which a layer has no date. Give an earlier --date, or fewer --steps.",
    0,
    code="paths-without-layer-date",
)
NO_SUCH_TIME = Event(
    PATHS,
    "ended early, in a season or other class of time that the study never met. Give another --date or fewer --steps, "
    "or keep that class constant with --hold.",
    0,
    code="paths-in-unknown-time",
)

# Whether a place is open to a path, and if not, why. OPEN is zero, so an array of these is true where it is closed.
OPEN, EDGE, NO_DATA, UNKNOWN, NEVER_USED = range(5)
TURNED_BACK = {
    EDGE: Event(
        STEPS, "were turned back by the landscape's edge, so use near it is distorted.", 0.05, code="steps-at-edge"
    ),
    NO_DATA: Event(STEPS, "were turned back by cells without data.", 1, code="steps-at-no-data"),
    UNKNOWN: Event(
        STEPS,
        "were turned back by a class that no animal met, or by an undefined term.",
        0.05,
        code="steps-at-unknown-class",
    ),
    NEVER_USED: Event(STEPS, "were turned back by a class that no animal used.", 1, code="steps-at-unused-class"),
}

# How often each event happened, with any other counts that a walker keeps.
Tally = Counter[Any]

# Given some paths' indices and the clock's variables for each, such a function returns their coefficients, shaped
# (paths, terms), and whether the study met such a time.
CoefficientSource = Callable[[np.ndarray, Mapping[str, np.ndarray]], tuple[np.ndarray, np.ndarray]]

# The constants of the generator SplitMix64.
_INCREMENT = np.uint64(0x9E3779B97F4A7C15)
_FIRST_MULTIPLIER = np.uint64(0xBF58476D1CE4E5B9)
_SECOND_MULTIPLIER = np.uint64(0x94D049BB133111EB)


def uniforms(keys: np.ndarray, counters: Any) -> np.ndarray:
    """Return two uniform numbers in (0, 1), along a last axis, that depend only on a path's key and a counter.

    So a path is the same in whatever batch it is simulated, and meets the same chances in two landscapes. NumPy's
    generators cannot give that for many paths in one call, so this is SplitMix64, computed in place for speed.
    """
    bits = keys + np.atleast_1d(counters).astype(np.uint64) * _INCREMENT
    bits ^= bits >> np.uint64(30)
    bits *= _FIRST_MULTIPLIER
    bits ^= bits >> np.uint64(27)
    bits *= _SECOND_MULTIPLIER
    bits ^= bits >> np.uint64(31)
    halves = np.ascontiguousarray(bits).view(np.uint32).reshape(*bits.shape, 2)
    return (halves + 0.5) * 2.0**-32


def regular_pairs(time: np.ndarray, lag: float, tolerance: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the indices of the fixes that have another within `tolerance` of `lag` later, and those of the others."""
    after = np.searchsorted(time, time + lag).clip(0, len(time) - 1)
    before = (after - 1).clip(0)
    miss_before = np.abs(time[before] - time - lag)
    miss_after = np.abs(time[after] - time - lag)
    nearest = np.where(miss_before <= miss_after, before, after)

    is_close = np.minimum(miss_before, miss_after) <= tolerance
    first = np.flatnonzero(is_close & (time[nearest] > time))
    return first, nearest[first]


def lon_lat(points: np.ndarray, geometry: Geometry) -> tuple[np.ndarray, np.ndarray]:
    """Return the longitudes and latitudes of points (n, 2). Without a CRS they are at Greenwich, as fixes are."""
    x, y = points.T
    if not geometry.is_on_earth:
        return 0 * x, 0 * y
    return transform(x, y, geometry.crs, LON_LAT)


def as_columns(values: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Return each array as a column, so that a path's value is broadcast over the places among which it chooses."""
    return {name: array[:, None] for name, array in values.items()}


@dataclass(frozen=True)
class WalkerInputs:
    """What a walker is made from, beside its model.

    Attributes:
        fixes: Each unit's real fixes, as rows of time, x and y.
        unit_metres: The length of the unit of x and y.
        never_used: The terms that the summary flags as never used.
        interval: The user's choice of the seconds between simulated fixes.
        candidates: The user's choice of the number of candidates for each step.
    """

    fixes: Sequence[np.ndarray]
    unit_metres: float
    never_used: Sequence[str]
    interval: float | None = None
    candidates: int | None = None


class PathConditions(NamedTuple):
    """What holds for some paths, at one time each. Each array has a row for each path.

    Attributes:
        values: The formula's variables other than layers.
        dates: The date of each dated layer.
        coefficients: The animals' coefficients, shaped (paths, terms).
        ended: For each reason, which paths cannot go on.
    """

    values: dict[str, np.ndarray]
    dates: dict[str, np.ndarray]
    coefficients: np.ndarray
    ended: dict[Event, np.ndarray]

    def subset(self, going_on: np.ndarray) -> "PathConditions":
        """Return the conditions of some paths that have not ended."""
        values = {name: array[going_on] for name, array in self.values.items()}
        dates = {name: array[going_on] for name, array in self.dates.items()}
        return PathConditions(values, dates, self.coefficients[going_on], {})

    def overwrite(self, rows: np.ndarray, later: "PathConditions") -> None:
        """Give these rows, in place, the values, dates and coefficients of `later`."""
        self.coefficients[rows] = later.coefficients
        for name, array in self.values.items():
            array[rows] = later.values[name]
        for name, array in self.dates.items():
            array[rows] = later.dates[name]


@dataclass(frozen=True)
class PathBatch:
    """Paths that are simulated together.

    Attributes:
        keys: Each path's key to its random numbers, for `uniforms`.
        start: Where each begins, as rows of time, x and y.
        coefficients: The source of their animals' coefficients.
        clock: The study's clock.
        running: The clock's variables on which the formula or the coefficients depend.
        held: The formula's other variables, each with one value, or one for each path.
    """

    keys: np.ndarray
    start: np.ndarray
    coefficients: CoefficientSource
    clock: Clock
    running: Sequence[str]
    held: Conditions

    def conditions_at(
        self,
        terms: Terms,
        landscape: RasterCache,
        paths: np.ndarray,
        time: np.ndarray,
        points: np.ndarray,
    ) -> PathConditions:
        """Return the conditions of the paths with these indices, which are at these points at these times."""
        clock_values = {}
        if self.running:
            lon, lat = lon_lat(points, landscape.geometry)
            clock_values = self.clock.read(self.running, time, lon, lat)
        coefficients, is_known_time = self.coefficients(paths, clock_values)

        values = {name: np.broadcast_to(value, len(self.keys))[paths] for name, value in self.held.items()}
        for name, array in clock_values.items():
            if name in terms.typical and name not in landscape.layers:
                values[name] = array
        for label, factor in terms.formula.classes.items():
            if factor.layer in values:
                is_known_time = is_known_time & np.isin(values[factor.layer], terms.levels(label))

        dates = landscape.dates_at(time)
        is_undated = np.zeros(len(paths), dtype=bool)
        for date in dates.values():
            is_undated |= np.isnan(date)
        ended = {NO_DATE: is_undated, NO_SUCH_TIME: ~is_known_time & ~is_undated}
        return PathConditions(values, dates, coefficients, ended)


@dataclass(frozen=True)
class SimulatedPaths:
    """A batch's fixes, and what befell it.

    Attributes:
        points: x and y, shaped (paths, steps + 1, 2). They are NaN after a path has ended.
        tally: The counts of events.
    """

    points: np.ndarray
    tally: Tally = field(default_factory=Counter)

    @classmethod
    def at_starts(cls, batch: PathBatch, steps: int) -> "SimulatedPaths":
        """Return paths that have only their starts so far."""
        points = np.full((len(batch.keys), steps + 1, 2), np.nan)
        points[:, 0] = batch.start[:, 1:]
        return cls(points)

    def count_endings(self, conditions: PathConditions) -> np.ndarray:
        """Count the paths that end under these conditions, and return which go on."""
        for reason, has_ended in conditions.ended.items():
            self.tally[reason] += int(has_ended.sum())
        return ~np.any(list(conditions.ended.values()), axis=0)


@dataclass(frozen=True)
class Walker(ABC):
    """A model's simulator of paths. It travels to a worker with each batch.

    Attributes:
        own_variables: The formula's variables that the walker sets itself, such as a step's length.
        terms: The fitted terms.
        interval: The seconds between a path's fixes.
        tolerance: Two real fixes make a step if they are within this many seconds of being one interval apart.
    """

    own_variables: ClassVar[tuple[str, ...]] = ()

    terms: Terms
    interval: float
    tolerance: float

    @abstractmethod
    def walk(self, landscape: RasterCache, batch: PathBatch, steps: int) -> SimulatedPaths:
        """Return the batch's paths, each followed for this many intervals or until it ends."""

    @abstractmethod
    def can_start(self, landscape: RasterCache, conditions: PathConditions, points: np.ndarray) -> np.ndarray:
        """Return whether a path may begin at each of the points, shaped (paths, 2)."""

    def can_move(self, coefficients: np.ndarray) -> np.ndarray:
        """Return, for each row of coefficients, whether it gives a proper distribution of movement."""
        return np.ones(coefficients.shape[:-1], dtype=bool)

    def tuned(self, landscapes: Sequence[RasterCache], batch: PathBatch) -> "Walker":
        """Return the walker with its accuracy set by a short trial of this batch."""
        return self

    def for_comparison(
        self,
        fixes: Sequence[np.ndarray],
        cells: Geometry,
        rng: np.random.Generator,
    ) -> tuple["Walker", Sequence[np.ndarray]]:
        """Return the walker and the real fixes, both made fit for a comparison of their steps."""
        return self, fixes

    def report(self, tally: Tally) -> None:
        """Tell the user how accurate the simulation was."""
        return

    def closure_reasons(
        self, landscape: RasterCache, row: np.ndarray, column: np.ndarray, layers: Conditions
    ) -> np.ndarray:
        """Return EDGE, NO_DATA or OPEN for each cell, given the layers' values there."""
        reason = np.zeros(row.shape, np.int8)
        for values in layers.values():
            reason[np.isnan(values)] = NO_DATA
        reason[~landscape.holds(row, column)] = EDGE
        return reason
