"""The variables of a step, defined once for the steps taken, for their controls, and for simulated steps.

A step is a straight line from a start to an end. Angles are in radians, anticlockwise.

    step, log_step   its length l in km, and log l
    cos_turn         the cosine of its turn, which is its bearing less that of the step before
    elev             a layer in the cell at its end; likewise the clock, or a column of the tracks, at its end
    start(elev)      the same at its start
    along(elev)      the layer's mean along the line, with each cell weighted by the length of the line in it
    crosses(fences)  1 if the line meets a feature, and else 0
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
import shapely

from dmove.formulas.expressions import ALONG, Scope
from dmove.formulas.formula import Formula, ModelFunction
from dmove.geography.segments import cut_at_cell_edges, step_batches
from dmove.landscape.reading.grid import Grid
from dmove.landscape.reading.raster_cache import RasterCache
from dmove.landscape.timeline import NO_DATES, Dates

MOVEMENT = ("step", "log_step", "cos_turn")
INTERVAL = "interval"  # With several intervals, the class of a step's duration.
START = ModelFunction("start", keeps_values=True, is_for_steps=True)


def bearing_of(east: np.ndarray, north: np.ndarray) -> np.ndarray:
    """Return the direction of a displacement, counted from the grid's east."""
    return np.arctan2(north, east)


def turn_between(previous_bearing: np.ndarray, bearing: np.ndarray) -> np.ndarray:
    """Return the change of bearing, from -pi to pi."""
    return (bearing - previous_bearing + np.pi) % (2 * np.pi) - np.pi


def length_km(east: np.ndarray, north: np.ndarray, unit_metres: float) -> np.ndarray:
    """Return the length of a displacement that is in the grid's units."""
    return np.hypot(east, north) * unit_metres / 1000


class StepMovement(NamedTuple):
    """How some steps move. All arrays have one shape.

    Attributes:
        length: In km.
        log_length: Its log.
        cos_turn: The cosine of the turn.
        east: The displacement along x, in the grid's units.
        north: That along y.
    """

    length: np.ndarray
    log_length: np.ndarray
    cos_turn: np.ndarray
    east: np.ndarray
    north: np.ndarray

    @classmethod
    def of(cls, log_length: np.ndarray, turn: np.ndarray, previous_bearing: np.ndarray, unit_metres: float) -> Self:
        """Return the movement of steps with these log lengths and turns."""
        length = np.exp(log_length)
        distance = length * 1000 / unit_metres
        bearing = previous_bearing + turn
        return cls(length, log_length, np.cos(turn), distance * np.cos(bearing), distance * np.sin(bearing))


def movement_variables(length: Any, log_length: Any, cos_turn: Any) -> dict[str, Any]:
    """Return the three movement variables, or anything else that they have one each of, by their names."""
    return dict(zip(MOVEMENT, (length, log_length, cos_turn), strict=True))


def typical_movement(length: float) -> dict[str, float]:
    """Return the movement variables of a step of this length in km, at a right angle to the one before."""
    return movement_variables(length, float(np.log(length)), 0.0)


def step_scope(start: Mapping[str, Any], end: Mapping[str, Any], movement: StepMovement | None = None) -> Scope:
    """Return what a formula's names mean for some steps: a name is read at the end, or within start() at the start.

    Without `movement`, the movement variables must be among those of the `end`.
    """
    if movement is not None:
        end = {**end, **movement_variables(movement.length, movement.log_length, movement.cos_turn)}
    return Scope(end, {START.name: lambda evaluate: evaluate(Scope(start))})


class StepLines(NamedTuple):
    """Some starts, each with several ends.

    Attributes:
        start: x and y, (starts, 2).
        end: x and y, (starts, ends, 2).
        is_usable: Which ends could be stepped to, (starts, ends).
        dates: For each dated layer, the date that holds at the end of each start's steps, (starts, 1).
    """

    start: np.ndarray
    end: np.ndarray
    is_usable: np.ndarray
    dates: Mapping[str, np.ndarray]

    def segments(self, is_wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the starts and the ends of the wanted steps, each (steps, 2)."""
        start = np.repeat(self.start, is_wanted.sum(axis=1), axis=0)
        end = self.end.reshape(-1, 2).compress(is_wanted.ravel(), axis=0)
        return start, end


class CrossingTest(NamedTuple):
    """How to tell whether steps meet the features of one crosses().

    Attributes:
        are_crossed: Says so for steps with the given starts and ends.
        covers_start: Which starts are known to lie in a feature, (starts, 1). All steps from those meet it.
    """

    are_crossed: Callable[[np.ndarray, np.ndarray], np.ndarray]
    covers_start: np.ndarray | np.bool_ = np.False_


def on_the_way(
    formula: Formula,
    grid: Grid | RasterCache,
    lines: StepLines,
    at_ends: Mapping[str, np.ndarray],
    crossing_tests: Mapping[str, CrossingTest],
) -> dict[str, np.ndarray]:
    """Return the formula's along() and crosses(), each (starts, ends).

    `at_ends` has each along() as it is in the end's cell. That value stands for a step that is not usable, or that
    has no data along it.
    """
    variables = {}
    names = [name for name, derivation in formula.derived.items() if derivation.function == ALONG]
    if names:
        is_usable = lines.is_usable
        dates = {name: np.broadcast_to(date, is_usable.shape)[is_usable] for name, date in lines.dates.items()}
        start, end = lines.segments(is_usable)
        for name, means in mean_along(grid, names, start, end, dates).items():
            values = at_ends[name].copy()
            values[is_usable] = np.where(np.isnan(means), values[is_usable], means)
            variables[name] = values
    for name, test in crossing_tests.items():
        values = np.zeros(lines.is_usable.shape) + test.covers_start
        is_tested = lines.is_usable & ~test.covers_start
        values[is_tested] = test.are_crossed(*lines.segments(is_tested))
        variables[name] = values
    return variables


def mean_along(
    grid: Grid | RasterCache,
    names: Sequence[str],
    start: np.ndarray,
    end: np.ndarray,
    dates: Dates = NO_DATES,
) -> dict[str, np.ndarray]:
    """Return each layer's mean along each step. `start` and `end` are x and y, (steps, 2).

    Every cell is weighted by the length of the step in it, and stretches without data are left out.
    """
    geometry = grid.geometry
    corner = np.array([geometry.left, geometry.top])
    cell_size = np.array([geometry.width, -geometry.height])
    start = (start - corner) / cell_size
    end = (end - corner) / cell_size
    means = {name: np.full(len(start), np.nan) for name in names}
    for batch in step_batches(start, end):
        # A piece is the part of one step in one cell.
        step, share, column, row = cut_at_cell_edges(start[batch], end[batch])
        dates_of_pieces = {name: dates[name][batch][step] for name in names if name in dates}
        for name, values in grid.sample(names, row, column, dates_of_pieces).items():
            weight = np.where(np.isnan(values), 0, share)
            totals = np.bincount(step, weight * np.nan_to_num(values))
            with np.errstate(invalid="ignore"):
                means[name][batch] = totals / np.bincount(step, weight)
    return means


def crosses(features: np.ndarray, start: np.ndarray, end: np.ndarray) -> np.ndarray:
    """Return 1 for each step that meets a feature, and else 0. `start` and `end` are x and y, (steps, 2)."""
    lines = shapely.linestrings(np.stack([start, end], axis=1))
    # The features are the ones that get prepared, since each is tested against many steps.
    _, crossing_steps = shapely.STRtree(lines).query(features, "intersects")
    values = np.zeros(len(start))
    values[crossing_steps] = 1
    return values
