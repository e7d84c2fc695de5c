"""What holds at each moment of an animal's track, since a rate of moving can change between two fixes."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dmove.formulas.columns import Choices
from dmove.formulas.formula import Formula
from dmove.geography.crs import LON_LAT, transform
from dmove.geography.geometry import Geometry
from dmove.inference.arrays import Floats, Ints
from dmove.inference.paths.errors import Fixes
from dmove.landscape.timeline import Timeline
from dmove.models.preparing.occasions import Occasions
from dmove.tracks.clock import Clock

SMOOTH = ("sun", "hour")  # The clock's other variables jump.
TICK_SECONDS, HALVINGS = 300, 9  # The clock is read this often, and a jump is then timed to under a second.


@dataclass(frozen=True)
class Schedule:
    """Stretches of time, each on one of the occasions."""

    begins: Floats = field(default_factory=lambda: np.zeros(1))
    occasion: Ints = field(default_factory=lambda: np.zeros(1, np.int64))
    occasions: Occasions = field(default_factory=Occasions)
    binning_error: float = 0.0

    def at(self, time: Floats) -> Ints:
        return self.occasion[np.searchsorted(self.begins[1:], time, "right")]

    def split(self, begin: Floats, end: Floats) -> tuple[Ints, Floats, Ints]:
        """Cut spans of time where the occasion changes: each part's span, length and occasion."""
        first = np.searchsorted(self.begins[1:], begin, "right")
        counts = np.maximum(np.searchsorted(self.begins[1:], end) - first, 0) + 1
        span = np.repeat(np.arange(len(begin)), counts)
        stretch = first[span] + np.arange(len(span)) - (np.cumsum(counts) - counts)[span]
        edges = np.concatenate([[-np.inf], self.begins[1:], [np.inf]])
        length = np.minimum(edges[stretch + 1], end[span]) - np.maximum(edges[stretch], begin[span])
        return span, length, self.occasion[stretch]

    def as_bytes(self) -> np.ndarray:
        parts = [self.begins, self.occasion, self.occasions.values, self.occasions.dates]
        return np.frombuffer(json.dumps(parts, default=np.ndarray.tolist).encode(), np.uint8)

    @classmethod
    def from_bytes(cls, stored: np.ndarray) -> "Schedule":
        begins, occasion, *parts = json.loads(stored.tobytes())
        occasions = Occasions(*({name: np.array(each) for name, each in own.items()} for own in parts))
        return cls(np.array(begins), np.array(occasion), occasions)


@dataclass(frozen=True)
class Changes:
    """What one animal's schedule is made from."""

    columns: Mapping[str, np.ndarray]  # At each fix. A value holds until the next fix.
    from_clock: Sequence[str]
    clock: Clock
    timelines: Mapping[str, Timeline]

    def fingerprint(self, fixes: Fixes) -> list[Any]:
        """Empty if nothing changes. Dates beyond the track do not count."""
        knots = self._knots(fixes)
        dated = [knots.tolist(), *(each.at(knots).tolist() for each in self.timelines.values())]
        seasons = [self.clock.seasons] if {"season", "year"} & set(self.from_clock) else []
        return [*(each.tolist() for each in self.columns.values()), *seasons, *(dated if self.timelines else [])]

    def _knots(self, fixes: Fixes) -> Floats:
        edges = np.concatenate([fixes.time, *(np.concatenate(each.spans) for each in self.timelines.values())])
        return np.unique(edges.clip(fixes.time[0], fixes.time[-1]))

    def schedule(self, fixes: Fixes, max_gap: float, cells: Geometry, formula: Formula, choices: Choices) -> Schedule:
        if not (self.columns or self.from_clock or self.timelines):
            return Schedule()
        knots = self._knots(fixes)
        if self.from_clock:
            knots = np.union1d(knots, self._ticks(fixes, cells))
        middles = (knots[:-1] + knots[1:]) / 2
        fix = np.searchsorted(fixes.time, middles).clip(1) - 1
        followed = fixes.gaps[fix] <= max_gap
        middles, fix = middles[followed], fix[followed]
        values = {name: each[fix] for name, each in self.columns.items()} | self._read(
            self.from_clock, middles, fixes, cells
        )
        every = Occasions(values, {name: each.at(middles) for name, each in self.timelines.items()})
        bins = every.binned(formula, choices, np.diff(knots)[followed], len(fixes.time))
        changes = np.flatnonzero(np.diff(bins.number, prepend=-1))
        return Schedule(knots[:-1][followed][changes], bins.number[changes], bins.occasions, bins.error)

    def _read(self, names: Sequence[str], time: Floats, fixes: Fixes, cells: Geometry) -> dict[str, np.ndarray]:
        """The clock, on the straight line between the fixes."""
        x, y = (np.interp(time, fixes.time, each) for each in fixes.points.T)
        return self.clock.read(names, time, *(transform(x, y, cells.crs, LON_LAT) if cells.crs else (0 * x, 0 * y)))

    def _ticks(self, fixes: Fixes, cells: Geometry) -> Floats:
        """The times at which a variable jumps; and regular ones, if one changes smoothly."""
        ticks = np.append(np.arange(fixes.time[0], fixes.time[-1], TICK_SECONDS), fixes.time[-1])
        jumping = [name for name in self.from_clock if name not in SMOOTH]
        found = [ticks] if len(jumping) < len(self.from_clock) else []
        for name, values in self._read(jumping, ticks, fixes, cells).items():
            before = np.flatnonzero(values[1:] != values[:-1])
            low, high = ticks[before], ticks[before + 1]
            for _ in range(HALVINGS):
                middle = (low + high) / 2
                is_early = self._read([name], middle, fixes, cells)[name] == values[before]
                low, high = np.where(is_early, middle, low), np.where(is_early, high, middle)
            found.append(high)
        return np.concatenate(found)
