"""Paths simulated from a CTDS model, move by move.

In a cell whose open exits d have the rates r_d = exp(x_d'b), and for two uniform numbers u and v,

    the stay lasts -log(u) / R hours, with R the sum of r_d
    the exit is the first d for which r_1 + ... + r_d > v R

The time between a path's fixes is cut into ticks, and the clock is read in the middle of each. A stay has no memory, so
it can be begun afresh at each tick. A fix is a uniform point in the animal's cell.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from dmove.common import units
from dmove.common.errors import InputError
from dmove.geography.geometry import Geometry
from dmove.landscape.reading.raster_cache import RasterCache
from dmove.models.fitted import walking
from dmove.models.fitted.terms import Terms
from dmove.models.fitted.walking import (
    Event,
    PathBatch,
    PathConditions,
    SimulatedPaths,
    Tally,
    Walker,
    WalkerInputs,
    as_columns,
    uniforms,
)
from dmove.tracks.clock import TIME_OF_DAY_VARIABLES

from .terms import COSINES, DIRECTIONS, NO_MOVE, PERSISTENCE, STEPS, move_scope, to_map_units

MAX_TICK_SECONDS_BY_DAYTIME = 900  # If the rates depend on the time of day.
MAX_TICK_SECONDS_BY_DATE = 6 * 3600  # If they depend only on the date.
MIN_TICKS_PER_LAYER_DATE = 4
MAX_RATE_RATIO = 30  # The highest rate, as a multiple of the mean rate of the study's fastest animal.
MIN_COMPARED_MOVES = 4  # In a step that is compared with real ones. A shorter step would show only the cells' size.

TOO_FAST = Event(
    walking.STEPS,
    f"ended where the rate of moving had to be limited, to {MAX_RATE_RATIO} times that of the study's fastest animal.",
    0.01,
    code="simulated-rate-capped",
)
STUCK = Event(
    walking.STEPS, "ended in a cell that had no usable neighbour at that time.", 0.01, code="steps-without-exit"
)
ENDED_BESIDE = {
    reason: event._replace(text=event.text.replace("were turned back by", "ended beside"))
    for reason, event in walking.TURNED_BACK.items()
}


@dataclass
class _ActivePaths:
    """The state of the paths that have not ended. Each array has a row for each of them.

    Attributes:
        number: The path's index in its batch.
        cell: Its row and column.
        entered: The direction of its last move.
        tick: The number of ticks that it has finished.
        hours_left: The time to the end of its present tick.
    """

    number: np.ndarray
    cell: np.ndarray
    entered: np.ndarray
    tick: np.ndarray
    hours_left: np.ndarray

    def __getitem__(self, index: np.ndarray) -> "_ActivePaths":
        return _ActivePaths(
            self.number[index],
            self.cell[index],
            self.entered[index],
            self.tick[index],
            self.hours_left[index],
        )


@dataclass(frozen=True)
class CellWalker(Walker):
    """The simulator of a CTDS model.

    Attributes:
        median_rate: The moves per hour of the study's median animal.
        max_rate: The limit on R, which keeps an extreme cell or draw from taking endless moves.
    """

    median_rate: float
    max_rate: float

    @classmethod
    def of(cls, terms: Terms, max_gap: float, moves: Sequence[float], study: WalkerInputs) -> Self:
        """Return the walker of a run whose units made these numbers of moves, outside gaps of over `max_gap`."""
        if study.candidates is not None:
            raise InputError(
                "A CTDS path has no candidate steps. Leave out --candidates.",
                code="candidates-need-ssf",
            )
        if study.interval is not None and study.interval < 1:
            raise InputError("--interval must be a second or more.", code="bad-interval")

        followed_gaps = []
        rates = []
        for fixes, count in zip(study.fixes, moves, strict=True):
            gaps = np.diff(fixes[:, 0])
            gaps = gaps[(gaps > 0) & (gaps <= max_gap)]
            followed_gaps.append(gaps)
            if len(gaps):
                rates.append(max(count, 1) / (gaps.sum() / 3600))

        median_gap = float(np.median(np.concatenate(followed_gaps)))
        rounded_gap = units.seconds(units.duration_text(median_gap), "")
        interval = study.interval or max(1.0, rounded_gap)
        return cls(
            terms=terms,
            interval=interval,
            tolerance=interval / 4,
            median_rate=float(np.median(rates)),
            max_rate=MAX_RATE_RATIO * max(rates),
        )

    def for_comparison(
        self,
        fixes: Sequence[np.ndarray],
        cells: Geometry,
        rng: np.random.Generator,
    ) -> tuple[Walker, Sequence[np.ndarray]]:
        """Return a walker whose steps span several moves, and the real fixes moved to random points in their cells.

        The model knows only an animal's cell, so real fixes must be made as coarse as simulated ones.
        """
        steps = math.ceil(MIN_COMPARED_MOVES * 3600 / self.median_rate / self.interval)
        interval = self.interval * steps
        coarsened = [track.copy() for track in fixes]
        for track in coarsened:
            position = _cells_of(track[:, 1:], cells) + rng.random((len(track), 2))
            track[:, 1:] = to_map_units(position, cells)
        return replace(self, interval=interval, tolerance=interval / 8), coarsened

    def can_start(self, landscape: RasterCache, conditions: PathConditions, points: np.ndarray) -> np.ndarray:
        """Return whether each point is in a cell that has an open exit."""
        cell = _cells_of(points, landscape.geometry)
        is_inside = landscape.holds(*cell.T)
        cell = np.where(is_inside[:, None], cell, 0)
        rates, _ = self._exit_rates(landscape, conditions, cell, np.full(len(cell), NO_MOVE))
        return is_inside & rates.any(axis=1)

    def walk(self, landscape: RasterCache, batch: PathBatch, steps: int) -> SimulatedPaths:
        """Return the batch's paths. Each round takes every path to its own next event: a move, or the end of a tick."""
        simulated = SimulatedPaths.at_starts(batch, steps)
        changes_with_time = bool(batch.running or landscape.timelines)
        ticks_per_step = math.ceil(self.interval / self._longest_tick(landscape, batch))
        tick_hours = self.interval / ticks_per_step / 3600

        def conditions_of(some: _ActivePaths) -> PathConditions:
            time = batch.start[some.number, 0] + (some.tick + 0.5) * tick_hours * 3600
            centres = to_map_units(some.cell + 0.5, landscape.geometry)
            return batch.conditions_at(self.terms, landscape, some.number, time, centres)

        count = len(batch.keys)
        paths = _ActivePaths(
            number=np.arange(count),
            cell=_cells_of(batch.start[:, 1:], landscape.geometry),
            entered=np.full(count, NO_MOVE),
            tick=np.zeros(count, np.int64),
            hours_left=np.full(count, tick_hours),
        )
        conditions = conditions_of(paths)
        goes_on = simulated.count_endings(conditions)
        counter = 0  # Events take the even counters of the random numbers, and fixes the odd ones.
        while goes_on.any():
            if not goes_on.all():
                paths = paths[goes_on]
                conditions = conditions.subset(goes_on)
            counter += 2
            rates, closed = self._exit_rates(landscape, conditions, paths.cell, paths.entered)
            cumulative_rates = rates.cumsum(axis=1)
            chances = uniforms(batch.keys[paths.number], counter)
            ends_tick = self._take_next_event(paths, cumulative_rates, chances, tick_hours)

            at_fix = np.flatnonzero(ends_tick & (paths.tick % ticks_per_step == 0))
            if len(at_fix):
                number = paths.number[at_fix]
                tick = paths.tick[at_fix]
                position = paths.cell[at_fix] + uniforms(batch.keys[number], 2 * tick + 1)
                simulated.points[number, tick // ticks_per_step] = to_map_units(position, landscape.geometry)
                self._count_events(simulated.tally, cumulative_rates[at_fix, -1], closed[at_fix])

            goes_on = paths.tick < steps * ticks_per_step
            if changes_with_time:
                due = np.flatnonzero(ends_tick & goes_on)
                if len(due):
                    later = conditions_of(paths[due])
                    goes_on[due] = simulated.count_endings(later)
                    conditions.overwrite(due, later)
        return simulated

    def _longest_tick(self, landscape: RasterCache, batch: PathBatch) -> float:
        """Return the longest time, in seconds, for which one reading of the clock may hold."""
        longest: float
        if set(batch.running) & set(TIME_OF_DAY_VARIABLES):
            longest = MAX_TICK_SECONDS_BY_DAYTIME
        elif batch.running or landscape.timelines:
            longest = MAX_TICK_SECONDS_BY_DATE
        else:
            longest = self.interval
        for timeline in landscape.timelines.values():
            longest = min(longest, np.median(np.diff(timeline.dates)) / MIN_TICKS_PER_LAYER_DATE)
        return longest

    def _exit_rates(
        self,
        landscape: RasterCache,
        conditions: PathConditions,
        cell: np.ndarray,
        entered: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return each exit's rate per hour, and the reason why it is closed or else OPEN. Both are (paths, 4)."""
        # The last axis has the four neighbours, and then the cell itself.
        row, column = np.moveaxis(cell[:, None] + STEPS, -1, 0)
        layers = landscape.sample(landscape.layers, row, column, as_columns(conditions.dates))
        shared = as_columns(conditions.values)
        shared[PERSISTENCE] = COSINES[entered]

        closed = self.closure_reasons(landscape, row, column, layers)
        if self.terms.formula.classes:
            variables = layers | shared | {PERSISTENCE: 0.0}
            is_unknown = self.terms.unknown_classes(move_scope(variables, variables))
            closed[(closed == walking.OPEN) & is_unknown] = walking.UNKNOWN

        here = {name: values[:, NO_MOVE:] for name, values in layers.items()}
        there = {name: values[:, :NO_MOVE] for name, values in layers.items()}
        design = self.terms.matrix(move_scope(here | shared, there | shared), (len(cell), 4))
        with np.errstate(invalid="ignore"):
            log_rates = (conditions.coefficients[:, None] @ design.transpose(1, 0, 2))[:, 0]

        # If the cell itself is closed, all its exits are closed for the same reason.
        closed_here = closed[:, NO_MOVE:]
        closed = np.where(closed_here, closed_here, closed[:, :NO_MOVE])
        closed[(closed == walking.OPEN) & ~np.isfinite(log_rates)] = walking.UNKNOWN
        rates = np.where(closed, 0, np.exp(log_rates.clip(-200, 200)))
        return rates, closed

    def _take_next_event(
        self,
        paths: _ActivePaths,
        cumulative_rates: np.ndarray,
        chances: np.ndarray,
        tick_hours: float,
    ) -> np.ndarray:
        """Move each path unless its tick ends first, and return whose tick ended. `chances` has the columns u and v."""
        with np.errstate(divide="ignore"):
            stay = -np.log(chances[:, 0]) / np.minimum(cumulative_rates[:, -1], self.max_rate)
        moves = stay < paths.hours_left
        ends_tick = stay >= paths.hours_left
        threshold = chances[:, 1:] * cumulative_rates[:, -1:]
        direction = (cumulative_rates[:, :3] <= threshold).sum(axis=1)

        # Arithmetic on whole arrays is quicker than picking out the paths that move.
        paths.cell += DIRECTIONS[direction] * moves[:, None]
        paths.entered = np.where(moves, direction, paths.entered)
        paths.hours_left = np.where(moves, paths.hours_left - stay, tick_hours)
        paths.tick += ends_tick
        return ends_tick

    def _count_events(self, tally: Tally, total_rate: np.ndarray, closed: np.ndarray) -> None:
        """Count the fixes that are in a cell with a limited rate, with no exit, or with a closed one."""
        tally[TOO_FAST] += int((total_rate > self.max_rate).sum())
        tally[STUCK] += int((total_rate == 0).sum())
        if closed.any():
            for reason, event in ENDED_BESIDE.items():
                tally[event] += int((closed == reason).any(axis=1).sum())


def _cells_of(points: np.ndarray, geometry: Geometry) -> np.ndarray:
    """Return the row and column of each of the points. Both arrays are shaped (n, 2)."""
    return np.column_stack(geometry.cell_of(*points.T))
