"""The public class of integrated step selection (Avgar et al. 2016), which checks a study and finds its steps.

The likelihood is in `likelihood.py`.
"""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import ClassVar

import numpy as np
import shapely

from dmove.common import units
from dmove.common.errors import InputError, listing
from dmove.common.notices import Severity, note, warn
from dmove.formulas.columns import Levels, require_finite
from dmove.formulas.formula import Formula
from dmove.landscape.building.needs import Needs
from dmove.landscape.reading.grid import Grid
from dmove.models.fitted.reader import Reader
from dmove.models.model import Preparation
from dmove.models.preparing.checks import (
    WithinAnimalScatter,
    check_bases,
    emptied_animals,
    on_usable_cells,
    warn_of_ignored_errors,
    warn_of_sparse_animals,
)
from dmove.models.preparing.layer_use import check_layers, split_variables
from dmove.models.preparing.time_varying import TimeVaryingCovariates
from dmove.models.selection.choice_sets import AnimalDesign
from dmove.models.selection.dependence import AllowsForDependence
from dmove.models.selection.job import SelectionJob
from dmove.tracks.plausibility.motion import warn_of_jitter
from dmove.tracks.tracks import Tracks
from dmove.tracks.variables import from_clock, with_values

from .choice_sets import INITIAL_ROWS, StepData, StepStrata
from .likelihood import MAX_LENGTH_FACTOR, StepsWithControls
from .reader import SsfReader
from .record import SsfChoices, SsfSettings
from .steps import StepsTaken, steps_by_animal, times_by_animal, variables_of_steps_taken
from .terms import check_terms_vary, full_formula
from .timing import Times, Timing, better_intervals, default_interval, intervals_in_seconds, usual_interval
from .variables import INTERVAL, MOVEMENT

MIN_CONTROLS = 3
MAX_CONTROLS = 10_000
# Whether terms can be estimated is judged on so many of an animal's steps, with so many rows each.
MAX_CHECKED_STEPS = 2000
CHECKED_ROWS = 16
LONG_STEP_FACTOR = 20  # A step is suspect if it is this many times as long as the animal's 95th percentile.


@dataclass(frozen=True)
class SSF(AllowsForDependence[SsfChoices]):
    """An integrated step-selection function. `step`, `log_step` and `cos_turn` are always in the model.

    Attributes:
        formula: habitat at the step's end, such as "elev + C(cover)", and interactions such as "log_step:start(elev)"
            or "elev:tod" with the clock or a column of the tracks. "along(elev)" is the mean along the step, and
            "crosses(fences)" says whether it meets a feature of a `Distance` layer.
        interval: the time that a step takes; by default the one that serves the most animals and time. With several,
            such as "4h,8h", each has its own movement terms.
        tolerance: how far a step's time may be from that; by default a tenth of it.
        controls: control steps for each step; by default enough to keep their noise under 0.15 posterior SDs.
        dependence: "spatial", the default, widens intervals as far as the steps cluster in space, within and between
            animals; "none" takes the steps as independent.
    """

    reader: ClassVar[type[Reader]] = SsfReader
    formula: str
    _: KW_ONLY
    interval: units.Duration | Sequence[units.Duration] | None = None
    tolerance: units.Duration | None = None
    controls: int | None = None
    dependence: str | None = None

    def __post_init__(self) -> None:
        full_formula(self.formula)  # It refuses a bad formula.
        if self.controls is not None and self.controls not in range(MIN_CONTROLS, MAX_CONTROLS + 1):
            raise InputError(
                f"--controls is {self.controls!r}. Give a whole number from {MIN_CONTROLS} to {MAX_CONTROLS}.",
                code="number-out-of-range",
            )
        self.settings()  # It refuses any other bad option.

    def settings(self) -> SsfSettings:
        """Return the options, in the form that the run stores."""
        intervals = [] if self.interval is None else intervals_in_seconds(self.interval)
        return SsfSettings(
            formula=self.formula,
            interval=intervals[0] if intervals else None,
            tolerance=None if self.tolerance is None else units.seconds(self.tolerance, "--tolerance"),
            controls=None if self.controls is None else int(self.controls),
            longer_intervals=intervals[1:],
            dependence=self.checked_dependence(),
        )

    @property
    def _is_uneven(self) -> bool:
        return bool(self.settings().longer_intervals)

    @property
    def _step_variables(self) -> tuple[str, ...]:
        """The variables that the model supplies itself."""
        return (*MOVEMENT, INTERVAL) if self._is_uneven else MOVEMENT

    def needs(self, layers: Collection[str], tracks: Tracks) -> Needs:
        """Return the layers that the formula reads. Steps need a grid whose unit is a length."""
        layer_names, fix_variables = split_variables(full_formula(self.formula), layers, tracks, self._step_variables)
        tracks.with_clock_times("Step selection")  # It refuses tracks that have none.
        formula = full_formula(self.formula, (), fix_variables, self._is_uneven)
        check_terms_vary(formula)
        class_layers = [name for name in formula.class_layers if name in layer_names]
        return Needs(layer_names, class_layers, metric=True)

    def prepare(self, tracks: Tracks, grid: Grid, earlier: SsfChoices | None) -> Preparation:
        """Check the study, and return a job for each animal that has enough regular steps."""
        # Keep the fixes that can be used.
        layers, fix_variables = split_variables(full_formula(self.formula), grid.layers, tracks, self._step_variables)
        tracks = tracks.with_clock_times("Step selection").one_per_time()
        tracks, layers_at_fixes = on_usable_cells(with_values(tracks, fix_variables), grid, layers)
        covariates = TimeVaryingCovariates.of_fixes(tracks, fix_variables, grid, layers)
        formula = full_formula(self.formula, covariates.text_variables, fix_variables, self._is_uneven)
        check_layers(formula, grid)
        warn_of_ignored_errors(tracks, "Step selection")
        warn_of_jitter(tracks, longest_step=4 * 3600)

        # Join them into steps.
        times = times_by_animal(tracks)
        timing = self._timing(tracks, list(times.values()), earlier)
        steps, refused = steps_by_animal(tracks, times, covariates, timing, grid.geometry.unit_metres)
        refused |= emptied_animals(tracks)
        if not steps:
            return Preparation(tracks, {}, refused)
        features = _features_within_reach(formula, grid, steps.values())

        # Settle the formula's base classes and knots from the steps of all animals.
        taken = variables_of_steps_taken(formula, grid, list(steps.values()), features, layers_at_fixes)
        step_counts = {animal: len(steps[animal]) for animal in steps}
        animal_of_step = np.repeat(np.arange(len(steps)), list(step_counts.values()))
        codings = covariates.codings(grid, layers)
        design_info = formula.learn_design_info(taken, animal_of_step, earlier.formula if earlier else None, codings)
        used_classes = formula.levels([taken], design_info)
        design = AnimalDesign(formula, design_info, formula.columns(used_classes, design_info), StepStrata.rows_text)
        require_finite(design.matrix(taken, animal_of_step.shape), design.columns, "at some fixes")

        controls = self.settings().controls
        data = {}
        for animal, nearby in zip(steps, features, strict=True):
            with_controls = StepsWithControls(steps[animal], formula, layers, nearby)
            data[animal] = StepData(with_controls, controls, timing.duration_classes)
        jobs = {animal: SelectionJob(formula, design_info, data[animal], self.measures_clustering) for animal in data}

        _require_steps_of_each_duration(timing, used_classes)
        available_classes = (jobs[animal].classes_met(StepStrata(data[animal], grid, INITIAL_ROWS)) for animal in jobs)
        check_bases(formula, design_info, used_classes, available_classes)
        _check_estimable(design, data.values(), grid)
        warn_of_sparse_animals(step_counts, "steps")
        _warn_of_long_steps(tracks, steps)

        tracks = tracks.without(_is_in_no_step(tracks, steps), "in no regular step")
        shortest, *longer = zip(timing.intervals, timing.tolerances, strict=True)
        clock_variables = from_clock(tracks, fix_variables)
        choices = SsfChoices(
            design_info, *shortest, longer, text_columns=covariates.text_variables, from_clock=clock_variables
        )
        return Preparation(tracks, jobs, refused, choices)

    def _timing(self, tracks: Tracks, times: list[Times], earlier: SsfChoices | None) -> Timing:
        """Return the steps' durations: the user's, or else those of the run that is updated, or else the default."""
        settings = self.settings()
        tolerance = settings.tolerance
        gaps = tracks.intervals()
        if len(gaps) == 0:
            remedy = "Widen --where." if tracks.cuts else "Check --time-col."
            raise InputError(
                f"No animal has successive fixes at different times, so there are no steps. {remedy}",
                code="no-successive-fixes",
            )
        if settings.interval:
            interval = settings.interval
        elif earlier:
            interval = earlier.interval
        else:
            interval = _default_interval(times, gaps, tolerance)
        if tolerance is not None and tolerance >= interval:
            raise InputError(
                f"--tolerance must be less than the interval, {units.duration_text(interval)}.",
                code="tolerance-too-wide",
            )
        timing = Timing.of([interval, *settings.longer_intervals], tolerance)
        note(f"Steps take {timing.text(', give or take ')}.", code="step-duration")
        if not timing.is_uneven:
            _warn_of_lost_steps(times, timing, tolerance)
        return timing


def _default_interval(times: list[Times], gaps: np.ndarray, tolerance: float | None) -> float:
    """Return the default interval, with a note if it is not the commonest."""
    commonest = usual_interval(gaps)
    interval = default_interval(times, commonest, tolerance)
    if abs(commonest - interval) > interval / 10:
        note(
            f"The commonest interval is {units.duration_text(commonest)}, but {units.duration_text(interval)} serves "
            "more animals or more of their time. Set another with --interval.",
            code="interval-not-commonest",
        )
    return interval


def _warn_of_lost_steps(times: list[Times], timing: Timing, tolerance: float | None) -> None:
    proposal = better_intervals(times, timing, tolerance)
    if proposal is None:
        return
    better, gain = proposal
    warn(
        f"Many steps are lost to missed fixes or to other schedules. `--interval {','.join(better.labels)}` "
        f"would keep {gain - 1:.0%} more, and give each duration its own movement terms.",
        code="steps-lost",
        severity=Severity.MINOR,
    )


def _require_steps_of_each_duration(timing: Timing, used_classes: Levels) -> None:
    if not timing.is_uneven:
        return
    missing = [label for label in timing.labels if label not in used_classes[INTERVAL]]
    if missing:
        raise InputError(
            f"No step takes {listing(missing)}: fixes are never that far apart, or shorter steps already join them. "
            "Leave it out of --interval.",
            code="interval-without-steps",
        )


def _features_within_reach(formula: Formula, grid: Grid, animals: Iterable[StepsTaken]) -> list[dict[str, np.ndarray]]:
    """Return for each animal, and each crosses() of the formula, the features that its controls could meet.

    Any crosses() makes the run a grid of its own, so the client has the sources open.
    """
    trees = {}
    for name in formula.crossings:
        layer = formula.derived[name].inputs[0]
        trees[name] = shapely.STRtree(grid.features(layer))
    features = []
    for steps in animals:
        reach = 1.01 * MAX_LENGTH_FACTOR * steps.length.max() * 1000 / grid.geometry.unit_metres
        south_west = steps.start.min(axis=0) - reach
        north_east = steps.start.max(axis=0) + reach
        box = shapely.box(*south_west, *north_east)
        features.append({name: tree.geometries[np.sort(tree.query(box))] for name, tree in trees.items()})
    return features


def _check_estimable(design: AnimalDesign, animals: Iterable[StepData], grid: Grid) -> None:
    """Refuse terms that are constant or collinear within the choice sets. Animals are read until none is."""
    may_be_constant = [column.name for column in design.columns if column.has_classes]
    scatter = WithinAnimalScatter()
    for data in animals:
        for block in data.animal.blocks(grid, CHECKED_ROWS, MAX_CHECKED_STEPS):
            scatter.add(design.terms, [design.contrasts(block)])
        if scatter.fault(may_be_constant) is None:
            return
    raise InputError(scatter.fault(may_be_constant), code="term-not-estimable")


def _warn_of_long_steps(tracks: Tracks, animals: Mapping[str, StepsTaken]) -> None:
    suspects = []
    for animal, steps in animals.items():
        longest = steps.length.argmax()
        if steps.length[longest] > LONG_STEP_FACTOR * np.quantile(steps.length, 0.95, method="lower"):
            end_fix = tracks.fixes.index[steps.fix_indices[longest, 2]]
            suspects.append(f"{animal} ({steps.length[longest]:,.1f} km; {tracks.where(end_fix)})")
    if suspects:
        warn(
            f"A step is far longer than the others of {listing(suspects, 4)}. If its fix is an error, give "
            "--max-speed.",
            code="very-long-step",
        )


def _is_in_no_step(tracks: Tracks, animals: Mapping[str, StepsTaken]) -> np.ndarray:
    """Return which fixes of the animals that are fitted belong to no step or turn."""
    is_unused = tracks.fixes["animal"].isin(list(animals)).to_numpy(copy=True)
    for steps in animals.values():
        is_unused[steps.fix_indices] = False
    return is_unused
