"""The steps that the animals took, from their fixes."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from dmove.common import units
from dmove.formulas.expressions import Scope
from dmove.formulas.formula import Formula
from dmove.landscape.reading.grid import Grid
from dmove.models.preparing.time_varying import TimeVaryingCovariates
from dmove.tracks.tracks import Tracks, seconds_of

from .timing import Times, Timing, usual_interval
from .variables import (
    INTERVAL,
    CrossingTest,
    StepLines,
    StepMovement,
    bearing_of,
    crosses,
    length_km,
    on_the_way,
    step_scope,
    turn_between,
)

MIN_STEPS = 3  # For an animal to be fitted.


@dataclass(frozen=True)
class StepsTaken:
    """One animal's regular steps that have a turn. Arrays are (steps,) unless said otherwise.

    Attributes:
        fix_indices: Where in the study's fixes the fix before each step, its start and its end are, (steps, 3).
        time: The time of its start, in seconds.
        start: x and y, (steps, 2).
        end: x and y, (steps, 2).
        previous_bearing: That of the step before, in radians.
        length: In km.
        turn: In radians.
        duration_class: The label of its duration, or "" if the study has one interval.
        covariates: What varies with time, at its start and at its end, (steps, 2).
        burst_count: The number of unbroken runs of regular steps.
    """

    fix_indices: np.ndarray
    time: np.ndarray
    start: np.ndarray
    end: np.ndarray
    previous_bearing: np.ndarray
    length: np.ndarray
    turn: np.ndarray
    duration_class: np.ndarray
    covariates: TimeVaryingCovariates
    burst_count: int

    def __len__(self) -> int:
        return len(self.length)

    @property
    def fix_count(self) -> int:
        """The number of fixes that the steps and their turns use."""
        return len(np.unique(self.fix_indices))


def times_by_animal(tracks: Tracks) -> dict[str, Times]:
    """Return the times of each animal's fixes, in pieces that break wherever fixes were cut out."""
    seconds = seconds_of(tracks.fixes)
    times = {}
    for animal, span in tracks.spans().items():
        piece = np.cumsum(tracks.is_cut(animal, seconds[span]))
        times[animal] = Times(seconds[span], piece)
    return times


def steps_by_animal(
    tracks: Tracks,
    times: Mapping[str, Times],
    covariates: TimeVaryingCovariates,
    timing: Timing,
    unit_metres: float,
) -> tuple[dict[str, StepsTaken], dict[str, str]]:
    """Return the steps of each animal that has enough, and for each of the others why it has not."""
    steps = {}
    refused = {}
    all_points = tracks.fixes[["x", "y"]].to_numpy()
    for animal, span in tracks.spans().items():
        time = times[animal].seconds
        points = all_points[span]
        triples, burst_count = timing.triples(times[animal])
        displacement = np.diff(points[triples], axis=1)  # (steps, the step before and this one, x and y)
        has_turn = displacement.any(axis=2).all(axis=1)  # A step of no length has no bearing.
        triples = triples[has_turn]
        if len(triples) < MIN_STEPS:
            refused[animal] = _too_few_steps(len(triples), time)
            continue

        displacement = displacement[has_turn]
        east = displacement[..., 0]
        north = displacement[..., 1]
        previous_bearing, bearing = bearing_of(east, north).T
        _, start, end = triples.T
        fix_indices = span.start + triples
        step_covariates = covariates[fix_indices[:, 1:]]
        duration_class = np.full(len(triples), "")
        if timing.is_uneven:
            duration_class = timing.label_of(time[end] - time[start])
            step_covariates.values[INTERVAL] = np.column_stack([duration_class, duration_class])
        steps[animal] = StepsTaken(
            fix_indices=fix_indices,
            time=time[start],
            start=points[start],
            end=points[end],
            previous_bearing=previous_bearing,
            length=length_km(east[:, 1], north[:, 1], unit_metres),
            turn=turn_between(previous_bearing, bearing),
            duration_class=duration_class,
            covariates=step_covariates,
            burst_count=burst_count,
        )
    return steps, refused


def _too_few_steps(count: int, time: np.ndarray) -> str:
    gaps = np.diff(time)
    usual = f"; its usual interval is {units.duration_text(usual_interval(gaps))}" if len(gaps) else ""
    return f"it has {count} regular steps with a turn{usual}. Add to --interval, or widen --tolerance"


def crossing_tests(features: Mapping[str, np.ndarray]) -> dict[str, CrossingTest]:
    """Return a test for each crosses() of the formula, from its features."""
    return {name: CrossingTest(partial(crosses, shapes)) for name, shapes in features.items()}


def variables_of_steps_taken(
    formula: Formula,
    grid: Grid,
    animals: Sequence[StepsTaken],
    features: Sequence[Mapping[str, np.ndarray]],
    layers_at_fixes: Mapping[str, np.ndarray],
) -> Scope:
    """Return the variables of all steps, one animal after another. `features` has those near each animal."""
    _, first, last = np.vstack([steps.fix_indices for steps in animals]).T
    start = {name: values[first] for name, values in layers_at_fixes.items()}
    end = {name: values[last] for name, values in layers_at_fixes.items()}
    for name in animals[0].covariates.values:
        start[name], end[name] = np.concatenate([steps.covariates.values[name] for steps in animals]).T

    along_steps = []
    for steps, nearby in zip(animals, features, strict=True):
        is_usable = np.ones((len(steps), 1), dtype=bool)
        lines = StepLines(steps.start, steps.end[:, None], is_usable, steps.covariates[:, 1:].dates)
        at_ends = {name: values[steps.fix_indices[:, 2:]] for name, values in layers_at_fixes.items()}
        along_steps.append(on_the_way(formula, grid, lines, at_ends, crossing_tests(nearby)))
    for name in along_steps[0]:
        end[name] = np.concatenate([variables[name][:, 0] for variables in along_steps])

    movement = StepMovement.of(
        log_length=np.log(np.concatenate([steps.length for steps in animals])),
        turn=np.concatenate([steps.turn for steps in animals]),
        previous_bearing=np.concatenate([steps.previous_bearing for steps in animals]),
        unit_metres=grid.geometry.unit_metres,
    )
    return step_scope(start, end, movement)
