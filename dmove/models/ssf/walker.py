"""Paths from a step-selection function. The next step has a density proportional to exp(x'b), in length and turn.

Each step is drawn by Gumbel-max sampling, in the Poisson-process form that A* sampling uses. Candidate steps
i = 1, 2, ... come from a density g (`proposal.py`), at the arrival times T_i of a Poisson process of rate one. With the
weights w_i = exp(x_i'b) / g_i, the candidate with the least

    score_i = log T_i - log w_i

is an exact draw. No bound on w is known, so candidates are added only until a later winner is unlikely. For some steps
many more are added, and the share of those whose winner changes measures how often a step is not the exact one.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, NamedTuple, Self

import numpy as np

from dmove.common import units
from dmove.common.errors import InputError, listing
from dmove.common.notices import note, warn
from dmove.formulas.expressions import Scope
from dmove.landscape.reading.raster_cache import RasterCache
from dmove.models.fitted.terms import Terms
from dmove.models.fitted.walking import (
    NEVER_USED,
    OPEN,
    PATHS,
    STEPS,
    TURNED_BACK,
    UNKNOWN,
    Event,
    PathBatch,
    PathConditions,
    SimulatedPaths,
    Tally,
    Walker,
    WalkerInputs,
    as_columns,
    regular_pairs,
    uniforms,
)

from .kernel import has_gamma_kernel, movement_slopes
from .likelihood import MAX_LENGTH_FACTOR
from .proposal import StepProposal
from .record import SsfDetails
from .timing import Timing
from .variables import (
    INTERVAL,
    MOVEMENT,
    CrossingTest,
    StepLines,
    length_km,
    on_the_way,
    step_scope,
    typical_movement,
)

# The candidates in a step's first round. Each later round brings their number to four times as many.
MIN_CANDIDATES = 16
MAX_CANDIDATES = 1024
MAX_TOTAL_CANDIDATES = 1 << 14  # No round is begun once a step has had this many.
MAX_CANDIDATES_AT_ONCE = 1 << 14  # Of all paths together, so that their arrays stay in the processor's cache.
HEADROOM = 3.0  # Rounds go on while a candidate with this many times the greatest weight so far could still win.

CHECKED_EVERY = 61  # In steps. It is a prime, so that checks fall at all times of the day.
CHECK_FACTOR = 16  # A checked step has at least this many times the first round's candidates.
TRIAL_STEPS = 12
# The share of checked steps whose winner changes: the aim of the trial, and the most that passes without a warning.
AIMED_MISS_RATE = 0.004
MAX_MISS_RATE = 0.01

# What is counted in the tally.
CHECKED = "checked"
MISSED = "missed"
STRANDED = Event(PATHS, "ended early, with no usable cell within reach.", 0, code="paths-stranded")
NO_GAMMA = Event(
    STEPS,
    "began where the animal's coefficients give no gamma distribution of step lengths, so only the limits on length "
    "bounded them. Fewer interactions with step and log_step would mend it.",
    0.01,
    code="improper-step-lengths",
)
TOO_LONG = Event(
    STEPS,
    "were longer than any real step. If the animals are too few to say how pace varies, give its terms to --fixed.",
    0.02,
    code="steps-too-long",
)


class _PathStates(NamedTuple):
    """All that the next step of some paths depends on. Arrays are (paths, 1) unless said otherwise.

    Attributes:
        keys: The keys of the paths' random numbers.
        position: As x + iy.
        heading: The direction of the last step, as a complex number of length one.
        coefficients: (paths, 1, terms).
        at_start: The variables at the position.
        at_end: Those of the step's end that are the same for all candidates, such as the clock.
        dates: The date of each dated layer at the step's end.
        in_feature: For each crosses(), whether the position is in one of its polygons.
    """

    keys: np.ndarray
    position: np.ndarray
    heading: np.ndarray
    coefficients: np.ndarray
    at_start: dict[str, np.ndarray]
    at_end: dict[str, np.ndarray]
    dates: dict[str, np.ndarray]
    in_feature: dict[str, np.ndarray]

    def take(self, paths: np.ndarray) -> "_PathStates":
        """Return the states of some of the paths."""
        return _PathStates(
            self.keys[paths],
            self.position[paths],
            self.heading[paths],
            self.coefficients[paths],
            _indexed(self.at_start, paths),
            _indexed(self.at_end, paths),
            _indexed(self.dates, paths),
            _indexed(self.in_feature, paths),
        )


class _WeightedCandidates(NamedTuple):
    """One round's candidates. Arrays are (paths, candidates).

    Attributes:
        displacement: As x + iy.
        log_weight: log w. One that is closed has the weight that it would have with the habitat of the start.
        why_closed: Why it cannot be taken, or `OPEN`.
        wait: T_i less the arrival time of the candidate before.
    """

    displacement: np.ndarray
    log_weight: np.ndarray
    why_closed: np.ndarray
    wait: np.ndarray


class _GumbelMaxSampler:
    """The best candidate so far for the next step of each of some paths. Arrays are (paths,)."""

    def __init__(self, path_count: int) -> None:
        self.displacement = np.full(path_count, np.nan, complex)
        self.best_score = np.full(path_count, np.inf)
        self.last_arrival = np.zeros(path_count)
        self.max_log_weight = np.full(path_count, -np.inf)

    def add(self, paths: np.ndarray, candidates: _WeightedCandidates, tally: Tally | None) -> None:
        """Take in more candidates for some paths. Given a `tally`, count those that would have won but are closed."""
        arrival = self.last_arrival[paths, None] + candidates.wait.cumsum(axis=1)
        log_weight = candidates.log_weight
        score = np.log(arrival) - log_weight
        rows = np.arange(len(paths))
        if tally is not None:
            why_closed = candidates.why_closed[rows, score.argmin(axis=1)]
            counts = np.bincount(why_closed, minlength=1 + len(TURNED_BACK))
            tally.update({event: int(counts[reason]) for reason, event in TURNED_BACK.items()})
        is_closed = candidates.why_closed != OPEN
        score[is_closed] = np.inf
        log_weight[is_closed] = -np.inf

        winner = score.argmin(axis=1)
        winning_score = score[rows, winner]
        is_better = winning_score < self.best_score[paths]
        self.best_score[paths[is_better]] = winning_score[is_better]
        self.displacement[paths[is_better]] = candidates.displacement[rows, winner][is_better]
        self.last_arrival[paths] = arrival[:, -1]
        self.max_log_weight[paths] = np.maximum(self.max_log_weight[paths], log_weight.max(axis=1))

    def is_decided(self) -> np.ndarray:
        """Return for which paths no later candidate could win, even with `HEADROOM` times the greatest weight."""
        with np.errstate(invalid="ignore"):
            return self.best_score + self.max_log_weight < np.log(self.last_arrival / HEADROOM)


@dataclass(frozen=True)
class StepWalker(Walker):
    """Simulates paths by steps of one duration.

    Attributes:
        duration_class: The label of that duration if the study has several, and else "".
        slopes: Turns coefficients into those of the movement variables in the study's mean conditions, (3, terms).
        mean_length: That of the real steps, in km.
        max_length: The longest candidate, in km.
        never_used: Which terms are of a class that no animal used. Paths do not enter those.
        candidates: The number in a step's first round, or None until a trial has set it.
        checked_every: The number of steps from one check to the next.
    """

    own_variables: ClassVar[tuple[str, ...]] = (*MOVEMENT, INTERVAL)

    duration_class: str
    slopes: np.ndarray
    mean_length: float
    max_length: float
    never_used: np.ndarray
    candidates: int | None
    checked_every: int = CHECKED_EVERY

    @classmethod
    def of(cls, terms: Terms, timing: Timing, details: Mapping[str, SsfDetails], inputs: WalkerInputs) -> Self:
        """Return the walker for the duration that the user asked for, or else for the shortest."""
        duration = _fitted_duration(timing, inputs.interval)
        interval = timing.intervals[duration]
        tolerance = timing.tolerances[duration]
        label = timing.duration_classes[duration]
        if inputs.candidates is not None and inputs.candidates not in range(2, MAX_CANDIDATES + 1):
            raise InputError(
                f"--candidates is {inputs.candidates!r}. Give a whole number from 2 to {MAX_CANDIDATES}.",
                code="number-out-of-range",
            )
        slopes = movement_slopes(details, label, [column.name for column in terms.columns])

        # Only the steps' starts are stored, so the last step of each burst is not among these.
        real_lengths = []
        for fixes in inputs.fixes:
            first, last = regular_pairs(fixes[:, 0], interval, tolerance)
            east, north = (fixes[last, 1:] - fixes[first, 1:]).T
            real_lengths.append(length_km(east, north, inputs.unit_metres))
        median_lengths = [stored.held["step"] for stored in details.values()]
        lengths = np.concatenate([*real_lengths, median_lengths]).astype(float)

        never_used = [
            column.name in inputs.never_used and column.is_indicator and terms.involves_habitat(column)
            for column in terms.columns
        ]
        return cls(
            terms=terms,
            interval=interval,
            tolerance=tolerance,
            duration_class=label,
            slopes=np.mean(list(slopes.values()), axis=0),
            mean_length=float(lengths.mean()),
            max_length=MAX_LENGTH_FACTOR * float(lengths.max()),
            never_used=np.array(never_used),
            candidates=inputs.candidates,
        )

    @cached_property
    def _has_gamma_kernel(self) -> bool:
        return has_gamma_kernel(self.terms.formula.text)

    def can_move(self, coefficients: np.ndarray) -> np.ndarray:
        """Return which rows of coefficients make a proper gamma. All pass if the formula's kernel is no gamma."""
        b_step, b_log_step, _ = np.moveaxis(coefficients @ self.slopes.T, -1, 0)
        is_proper = (b_step < 0) & (b_log_step > -1)
        return is_proper | (not self._has_gamma_kernel)

    def can_start(self, landscape: RasterCache, conditions: PathConditions, points: np.ndarray) -> np.ndarray:
        """Return whether paths may be at these points, which are x and y, (paths, 2)."""
        row, column = landscape.geometry.cell_of(*points.T)
        layers = landscape.sample(landscape.layers, row, column, conditions.dates)
        here = layers | self._with_typical_step(conditions.values)
        variables = step_scope(here, here)
        matrix = self.terms.matrix(variables, points.shape[:1])
        is_undefined = self.terms.unknown_classes(variables) | ~np.isfinite(matrix).all(axis=0)
        is_never_used = matrix[self.never_used].any(axis=0)
        is_open = self.closure_reasons(landscape, row, column, layers) == OPEN
        return is_open & ~is_undefined & ~is_never_used

    def _with_typical_step(self, variables: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Return the variables, with those of a step of the mean length that crosses nothing."""
        typical: dict[str, float | str] = {**typical_movement(self.mean_length)}
        for name in self.terms.formula.crossings:
            typical[name] = 0.0
        if self.duration_class:
            typical[INTERVAL] = self.duration_class
        return variables | {name: np.array(value) for name, value in typical.items()}

    def tuned(self, landscapes: Sequence[RasterCache], batch: PathBatch) -> "StepWalker":
        """Return the walker with its candidates doubled until a short trial seldom misses, unless the user set them."""
        if self.candidates is not None:
            return self
        count = MIN_CANDIDATES
        while count < MAX_CANDIDATES:
            trial = replace(self, candidates=count, checked_every=1)
            tallies = [trial.walk(landscape, batch, TRIAL_STEPS).tally for landscape in landscapes]
            if all(tally[MISSED] <= AIMED_MISS_RATE * tally[CHECKED] for tally in tallies):
                break
            count *= 2
        return replace(self, candidates=count)

    def report(self, tally: Tally) -> None:
        """Tell the user how often a checked step missed the exact draw, and warn if that was clearly too often."""
        missed = tally[MISSED]
        checked = tally[CHECKED]
        text = (
            f"Each step was chosen from {self.candidates} candidates or more. Of {checked:,} steps that were checked, "
            f"{missed / max(checked, 1):.1%} would have gone elsewhere with {CHECK_FACTOR} times as many."
        )
        tolerated = MAX_MISS_RATE * checked
        if missed > tolerated + 2 * np.sqrt(tolerated):
            warn(f"{text} That weakens selection, so give more --candidates.", code="too-few-candidates")
        else:
            note(text, code="candidates-checked")

    def walk(self, landscape: RasterCache, batch: PathBatch, steps: int) -> SimulatedPaths:
        """Return the paths of a batch of animals, each of so many `steps` unless it ends early."""
        simulated = SimulatedPaths.at_starts(batch, steps)
        paths = np.arange(len(batch.keys))  # Those that have not ended.
        start_time = batch.start[:, 0]
        start_points = batch.start[:, 1:]
        heading = np.exp(2j * np.pi * uniforms(batch.keys, 0)[:, 0])
        conditions = batch.conditions_at(self.terms, landscape, paths, start_time, start_points)
        start_x, start_y = start_points.T
        at_start = _layers_at(landscape, start_x, start_y, conditions.dates) | conditions.values

        for step in range(1, steps + 1):
            # As in the fit, all candidates share the clock of the step's end, and a step belongs to the period there.
            points = simulated.points[paths, step - 1]
            end_time = start_time[paths] + step * self.interval
            conditions = batch.conditions_at(self.terms, landscape, paths, end_time, points)
            states = self._states(landscape, batch.keys[paths], points, heading, at_start, conditions)
            goes_on = simulated.count_endings(conditions)
            if not goes_on.all():
                paths = paths[goes_on]
                states = states.take(goes_on)
            if len(paths) == 0:
                break

            displacement = self._draw_steps(landscape, states, step, simulated.tally)
            goes_on = ~np.isnan(displacement)
            if not goes_on.all():
                simulated.tally[STRANDED] += int((~goes_on).sum())
                paths = paths[goes_on]
                states = states.take(goes_on)
                displacement = displacement[goes_on]
            if len(paths) == 0:
                break

            end = states.position[:, 0] + displacement
            simulated.points[paths, step] = _as_xy(end)
            distance = np.abs(displacement)
            heading = displacement / distance
            km = distance * landscape.geometry.unit_metres / 1000
            simulated.tally[TOO_LONG] += int((km > self.max_length / MAX_LENGTH_FACTOR).sum())
            dates = _indexed(states.dates, np.s_[:, 0])
            at_start = _indexed(states.at_end, np.s_[:, 0]) | _layers_at(landscape, end.real, end.imag, dates)
        return simulated

    def _states(
        self,
        landscape: RasterCache,
        keys: np.ndarray,
        points: np.ndarray,
        heading: np.ndarray,
        at_start: dict[str, np.ndarray],
        conditions: PathConditions,
    ) -> _PathStates:
        """Return the states of paths that are at `points`, (paths, 2), and whose next step ends in `conditions`."""
        features = landscape.features(self.mean_length)
        return _PathStates(
            keys=keys[:, None],
            position=points.view(complex),
            heading=heading[:, None],
            coefficients=np.where(self.never_used, 0, conditions.coefficients)[:, None],
            at_start=as_columns(at_start),
            at_end=as_columns(conditions.values),
            dates=as_columns(conditions.dates),
            in_feature={name: segments.in_polygons(points)[:, None] for name, segments in features.items()},
        )

    def _proposal(self, states: _PathStates) -> StepProposal:
        """Return the density g that envelopes each path's movement kernel, in the habitat where it is."""
        # Four trial steps: a typical one, and the same with each movement variable raised by one. The changes in x'b
        # are the variables' coefficients here, with all their interactions.
        trial = self._with_typical_step(states.at_start | states.at_end)
        for name, increase in zip(MOVEMENT, np.eye(4)[1:], strict=True):
            trial[name] = trial[name] + increase
        predictor, _ = self._linear_predictor(step_scope(states.at_start, trial), states, 4)
        changes = np.nan_to_num(predictor[:, 1:] - predictor[:, :1], posinf=0, neginf=0)
        coefficients = changes.T[..., None]
        return StepProposal.envelope(
            coefficients, states.heading, self._has_gamma_kernel, self.mean_length, self.max_length
        )

    def _draw_steps(self, landscape: RasterCache, states: _PathStates, step: int, tally: Tally) -> np.ndarray:
        """Return each path's next displacement as x + iy, by Gumbel-max sampling, or NaN if it has nowhere to go."""
        proposal = self._proposal(states)
        tally[NO_GAMMA] += int((~proposal.is_proper).sum())
        path_count = len(states.keys)
        first_round = self.candidates or MIN_CANDIDATES
        is_checked = (step - 1) % self.checked_every == 0

        sampler = _GumbelMaxSampler(path_count)
        is_decided = np.zeros(path_count, dtype=bool)
        score_when_decided = np.full(path_count, np.inf)
        active = np.arange(path_count)
        drawn = 0
        while len(active) and drawn < MAX_TOTAL_CANDIDATES:
            is_first_round = drawn == 0
            numbers = np.arange(drawn, first_round if is_first_round else 4 * drawn)
            part_count = min(len(active), 1 + len(active) * len(numbers) // MAX_CANDIDATES_AT_ONCE)
            for paths in np.array_split(active, part_count):
                if len(paths) == path_count:  # This saves copying the states.
                    candidates = self._candidates(landscape, states, proposal, step, numbers)
                else:
                    candidates = self._candidates(landscape, states.take(paths), proposal.take(paths), step, numbers)
                sampler.add(paths, candidates, tally if is_first_round else None)
            drawn += len(numbers)

            is_newly_decided = ~is_decided & sampler.is_decided()
            score_when_decided[is_newly_decided] = sampler.best_score[is_newly_decided]
            is_decided |= is_newly_decided
            is_still_checking = is_checked and drawn < CHECK_FACTOR * first_round
            active = np.flatnonzero(~is_decided | is_still_checking)

        if is_checked:
            # A step with no gamma has a warning of its own, and more candidates would not mend it.
            is_counted = np.isfinite(sampler.best_score) & proposal.is_proper[:, 0]
            is_missed = sampler.best_score != score_when_decided
            tally.update({CHECKED: int(is_counted.sum()), MISSED: int(is_missed[is_counted].sum())})
        return sampler.displacement

    def _candidates(
        self,
        landscape: RasterCache,
        states: _PathStates,
        proposal: StepProposal,
        step: int,
        numbers: np.ndarray,
    ) -> _WeightedCandidates:
        """Return the candidates with these `numbers` for one step of each path."""
        # Each candidate of each step has two counters of its own, so a path's random numbers never depend on others.
        counter = (step << 20) + 2 * numbers
        drawn = proposal.draw(uniforms(states.keys, counter), states.heading, landscape.geometry.unit_metres)
        wait = -np.log(uniforms(states.keys, counter + 1)[..., 0])
        ends = states.position + drawn.displacement

        row, column = landscape.geometry.cell_of(ends.real, ends.imag)
        layers = landscape.sample(landscape.layers, row, column, states.dates)
        why_closed = self.closure_reasons(landscape, row, column, layers)
        lines = StepLines(_as_xy(states.position[:, 0]), _as_xy(ends), why_closed == OPEN, states.dates)
        crossing_tests = {
            name: CrossingTest(segments.are_crossed, states.in_feature[name])
            for name, segments in landscape.features(self.mean_length).items()
        }
        layers |= on_the_way(self.terms.formula, landscape, lines, layers, crossing_tests)
        if why_closed.any():  # Given the habitat of the start, these show how often a step is turned back.
            for name in landscape.layers:
                layers[name] = np.where(why_closed, states.at_start[name], layers[name])

        variables = step_scope(states.at_start, self._with_typical_step(states.at_end) | layers, drawn.movement)
        predictor, is_never_used = self._linear_predictor(variables, states, len(numbers))
        is_undefined = ~np.isfinite(predictor)
        is_unknown = is_undefined | self.terms.unknown_classes(variables)
        why_closed[(why_closed == OPEN) & is_unknown] = UNKNOWN
        why_closed[(why_closed == OPEN) & is_never_used] = NEVER_USED
        log_weight = np.where(is_undefined, -np.inf, predictor + drawn.log_inverse_density)
        return _WeightedCandidates(drawn.displacement, log_weight, why_closed, wait)

    def _linear_predictor(self, variables: Scope, states: _PathStates, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Return x'b for `count` steps of each path, and which of them meet a class that no animal used."""
        matrix = self.terms.matrix(variables, (len(states.keys), count))
        with np.errstate(invalid="ignore"):
            predictor = (states.coefficients @ matrix.transpose(1, 0, 2))[:, 0]
            return predictor, matrix[self.never_used].any(axis=0)


def _fitted_duration(timing: Timing, wanted: float | None) -> int:
    """Return the index of the fitted interval that the user asked for, and refuse one that was not fitted."""
    if wanted is None:
        return 0
    nearest = int(np.abs(np.subtract(timing.intervals, wanted)).argmin())
    interval = timing.intervals[nearest]
    if abs(wanted - interval) > 0.005 * interval:
        raise InputError(
            f"Selection and movement were fitted for steps of {listing(timing.labels)}, and hold for no others. "
            f"Leave out `--interval {units.duration_text(wanted)}`, or fit the model with it.",
            code="interval-not-fitted",
        )
    return nearest


def _layers_at(
    landscape: RasterCache, x: np.ndarray, y: np.ndarray, dates: dict[str, np.ndarray]
) -> dict[str, np.ndarray]:
    row, column = landscape.geometry.cell_of(x, y)
    return landscape.sample(landscape.layers, row, column, dates)


def _indexed(arrays: dict[str, np.ndarray], index: np.ndarray | tuple[slice, int]) -> dict[str, np.ndarray]:
    return {name: values[index] for name, values in arrays.items()}


def _as_xy(points: np.ndarray) -> np.ndarray:
    """Return contiguous complex points as x and y along a last axis, without a copy."""
    return points.view(float).reshape(*points.shape, 2)
