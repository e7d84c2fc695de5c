"""The time-varying covariates at each moment of an animal's track, since a rate can change between two fixes.

Time is cut into intervals, and the intervals that are nearly alike share a time bin. Rates are constant within a bin.
"""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dmove.formulas.columns import DesignInfo
from dmove.formulas.formula import Formula
from dmove.geography.crs import LON_LAT, transform
from dmove.geography.geometry import Geometry
from dmove.inference.arrays import Floats, Ints, expand_counts
from dmove.inference.paths.errors import Fixes
from dmove.landscape.timeline import Timeline
from dmove.models.preparing.time_varying import TimeVaryingCovariates
from dmove.tracks.clock import Clock

SMOOTH_VARIABLES = ("sun", "hour")  # The clock's other variables jump.
TICK_SECONDS = 300  # The clock is read this often.
BISECTIONS = 9  # These time a jump between two ticks to under a second.


@dataclass(frozen=True)
class Schedule:
    """Successive intervals of time, each in one time bin. The default has one interval, in which nothing changes.

    Attributes:
        begins: When each interval begins, in seconds. The first and the last interval reach on without end.
        time_bin: The bin of each interval.
        covariates: The covariates in each bin.
        binning_error: How far binning is expected to move an estimate, in posterior SDs.
    """

    begins: Floats = field(default_factory=lambda: np.zeros(1))
    time_bin: Ints = field(default_factory=lambda: np.zeros(1, np.int64))
    covariates: TimeVaryingCovariates = field(default_factory=TimeVaryingCovariates)
    binning_error: float = 0.0

    def bin_at(self, time: Floats) -> Ints:
        """Return the bin of each time."""
        interval = np.searchsorted(self.begins[1:], time, "right")
        return self.time_bin[interval]

    def split(self, begin: Floats, end: Floats) -> tuple[Ints, Floats, Ints]:
        """Cut spans of time where the bin changes, and return each part's span, length in seconds, and bin."""
        changes = self.begins[1:]
        first_interval = np.searchsorted(changes, begin, "right")
        last_interval = np.searchsorted(changes, end)
        span, rank = expand_counts(np.maximum(last_interval - first_interval, 0) + 1)
        interval = first_interval[span] + rank

        edges = np.concatenate([[-np.inf], changes, [np.inf]])
        part_begins = np.maximum(edges[interval], begin[span])
        part_ends = np.minimum(edges[interval + 1], end[span])
        return span, part_ends - part_begins, self.time_bin[interval]

    def as_bytes(self) -> np.ndarray:
        """Return the stored form, which is JSON in an array of bytes."""
        parts = [self.begins, self.time_bin, self.covariates.values, self.covariates.dates]
        text = json.dumps(parts, default=np.ndarray.tolist)
        return np.frombuffer(text.encode(), np.uint8)

    @classmethod
    def from_bytes(cls, stored: np.ndarray) -> "Schedule":
        """Return the schedule that `as_bytes` stored."""
        begins, time_bin, values, dates = json.loads(stored.tobytes())
        covariates = TimeVaryingCovariates(
            {name: np.array(items) for name, items in values.items()},
            {name: np.array(items) for name, items in dates.items()},
        )
        return cls(np.array(begins), np.array(time_bin), covariates)


@dataclass(frozen=True)
class ScheduleSources:
    """What one animal's schedule is made from.

    Attributes:
        columns: The tracks' own columns, at each fix. A value holds until the next fix.
        clock_variables: The formula's variables that are read from the clock.
        clock: The study's clock.
        timelines: The dates of each dated layer.
    """

    columns: Mapping[str, np.ndarray]
    clock_variables: Sequence[str]
    clock: Clock
    timelines: Mapping[str, Timeline]

    def fingerprint(self, fixes: Fixes) -> list[Any]:
        """Return the values on which the schedule depends, if any. Dates beyond the track do not count."""
        parts: list[Any] = [values.tolist() for values in self.columns.values()]
        if {"season", "year"} & set(self.clock_variables):
            parts.append(self.clock.seasons)
        if self.timelines:
            knots = self._fixes_and_date_changes(fixes)
            parts.append(knots.tolist())
            parts += [timeline.at(knots).tolist() for timeline in self.timelines.values()]
        return parts

    def schedule(
        self,
        fixes: Fixes,
        max_gap: float,
        geometry: Geometry,
        formula: Formula,
        design_info: DesignInfo,
    ) -> Schedule:
        """Return the animal's schedule. Gaps of over `max_gap` seconds get no intervals of their own."""
        if not (self.columns or self.clock_variables or self.timelines):
            return Schedule()

        knots = self._fixes_and_date_changes(fixes)
        if self.clock_variables:
            knots = np.union1d(knots, self._clock_changes(fixes, geometry))
        middles = (knots[:-1] + knots[1:]) / 2
        fix_before = np.searchsorted(fixes.time, middles).clip(1) - 1

        is_followed = fixes.gaps[fix_before] <= max_gap
        begins = knots[:-1][is_followed]
        durations = np.diff(knots)[is_followed]
        middles = middles[is_followed]
        fix_before = fix_before[is_followed]

        values = {name: column[fix_before] for name, column in self.columns.items()}
        values |= self._read_clock(self.clock_variables, middles, fixes, geometry)
        dates = {name: timeline.at(middles) for name, timeline in self.timelines.items()}
        bins = TimeVaryingCovariates(values, dates).binned(formula, design_info, durations, len(fixes.time))

        changes = np.flatnonzero(np.diff(bins.number, prepend=-1))
        return Schedule(begins[changes], bins.number[changes], bins.covariates, bins.error)

    def _fixes_and_date_changes(self, fixes: Fixes) -> Floats:
        """Return, in order, the times of the fixes and those between them at which a layer's date begins or ends."""
        date_changes = [np.concatenate(timeline.spans) for timeline in self.timelines.values()]
        times = np.concatenate([fixes.time, *date_changes])
        return np.unique(times.clip(fixes.time[0], fixes.time[-1]))

    def _read_clock(
        self,
        names: Sequence[str],
        time: Floats,
        fixes: Fixes,
        geometry: Geometry,
    ) -> dict[str, np.ndarray]:
        """Return the clock's variables for an animal on the straight line between its fixes."""
        x = np.interp(time, fixes.time, fixes.points[:, 0])
        y = np.interp(time, fixes.time, fixes.points[:, 1])
        if not geometry.crs:  # The animal then counts as being at Greenwich.
            return self.clock.read(names, time, 0 * x, 0 * y)
        lon, lat = transform(x, y, geometry.crs, LON_LAT)
        return self.clock.read(names, time, lon, lat)

    def _clock_changes(self, fixes: Fixes, geometry: Geometry) -> Floats:
        """Return the times at which a variable of the clock jumps; and regular times too, if one changes smoothly."""
        ticks = np.arange(fixes.time[0], fixes.time[-1], TICK_SECONDS)
        ticks = np.append(ticks, fixes.time[-1])
        jumping = [name for name in self.clock_variables if name not in SMOOTH_VARIABLES]
        changes = []
        if len(jumping) < len(self.clock_variables):
            changes.append(ticks)

        # All jumps of a variable are bisected at once, and its values may be text, so SciPy's solvers do not serve.
        for name, values in self._read_clock(jumping, ticks, fixes, geometry).items():
            before_jump = np.flatnonzero(values[1:] != values[:-1])
            low = ticks[before_jump]
            high = ticks[before_jump + 1]
            for _ in range(BISECTIONS):
                middle = (low + high) / 2
                at_middle = self._read_clock([name], middle, fixes, geometry)[name]
                is_early = at_middle == values[before_jump]
                low = np.where(is_early, middle, low)
                high = np.where(is_early, high, middle)
            changes.append(high)
        return np.concatenate(changes)
