"""Integrated step selection (Avgar et al. 2016).

A step of length l (km) and turn t has a density proportional to exp(x'b), where x holds l, log l and cos t beside
the habitat. Without habitat that is a gamma times a von Mises.
"""

from collections.abc import Collection, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import ClassVar

import numpy as np
import shapely

from dmove.common import units
from dmove.common.errors import InputError, listing
from dmove.common.notices import Severity, note, warn
from dmove.formulas.columns import Column, Levels, require_finite
from dmove.formulas.expressions import Scope
from dmove.formulas.formula import Formula
from dmove.inference.likelihood import Rows
from dmove.landscape.building.needs import Needs
from dmove.landscape.reading.grid import Grid
from dmove.models.fitted.reader import Reader
from dmove.models.model import Preparation
from dmove.models.preparing import checks
from dmove.models.preparing.layer_use import check_layers
from dmove.models.preparing.occasions import Occasions, layers_of
from dmove.models.selection.dependence import SPATIAL, AllowsForDependence
from dmove.tracks.plausibility.motion import warn_of_jitter
from dmove.tracks.tracks import Tracks, seconds_of
from dmove.tracks.variables import from_clock, with_values

from .controls import LONGEST_CONTROL
from .job import FIRST_ROWS, StepJob, Steps
from .on_the_way import on_the_way
from .reader import SsfReader
from .record import SsfChoices, SsfSettings
from .terms import INTERVAL, MOVEMENT, check_terms_vary, full_formula, step_scope
from .timing import Times, Timing, better_intervals, default_interval, intervals_in_seconds, usual_interval

FEWEST_STEPS = 3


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
        full_formula(self.formula)
        self.settings()
        if self.controls is not None and self.controls not in range(3, 10_001):
            raise InputError(f"--controls is {self.controls!r}. Give a whole number from 3 to 10000.")

    def settings(self) -> SsfSettings:
        first, *longer = [None] if self.interval is None else intervals_in_seconds(self.interval)
        tolerance = None if self.tolerance is None else units.seconds(self.tolerance, "--tolerance")
        controls, longer = self.controls and int(self.controls), list(filter(None, longer))
        return SsfSettings(self.formula, first, tolerance, controls, longer, dependence=self.stated_dependence)

    def _variables(self, layers: Collection[str], tracks: Tracks) -> tuple[list[str], list[str]]:
        """The formula's layers, and the variables of the fixes."""
        formula, own = full_formula(self.formula), [*MOVEMENT, *[INTERVAL] * bool(self.settings().longer_intervals)]
        names = layers_of(formula, layers, tracks, own)
        return names, [name for name in formula.variables if name not in (*names, *own)]

    def needs(self, layers: Collection[str], tracks: Tracks) -> Needs:
        names, shared = self._variables(layers, tracks)
        tracks.with_clock_times("Step selection")
        formula = full_formula(self.formula, (), shared, bool(self.settings().longer_intervals))
        check_terms_vary(formula)
        return Needs(names, [name for name in formula.class_layers if name in names], metric=True)

    def prepare(self, tracks: Tracks, grid: Grid, earlier: SsfChoices | None) -> Preparation:
        layers, names = self._variables(grid.layers, tracks)
        tracks = with_values(tracks.with_clock_times("Step selection").one_per_time(), names)
        tracks, at_fixes = checks.on_usable_cells(tracks, grid, layers)
        occasions = Occasions.of_fixes(tracks, names, grid, layers)
        formula = full_formula(self.formula, occasions.texts, names, bool(self.settings().longer_intervals))
        check_layers(formula, grid)
        checks.warn_of_ignored_errors(tracks, "Step selection")
        warn_of_jitter(tracks, longest_step=4 * 3600)
        times = _times_by_animal(tracks)
        timing = self._timing(tracks, list(times.values()), earlier)

        steps, refused = _steps_by_animal(tracks, times, occasions, timing, grid.geometry.unit_metres)
        refused |= checks.emptied_animals(tracks)
        if not steps:
            return Preparation(tracks, {}, refused)
        features = _features(formula, grid)
        near = {animal: _within_reach(features, own, grid.geometry.unit_metres) for animal, (own, _) in steps.items()}
        on_ways = [
            on_the_way(formula, near[animal], grid, own.start, own.end, own.occasions[:, 1].dates)
            for animal, (own, _) in steps.items()
        ]
        taken, animal_of_step = _taken(steps, at_fixes, on_ways)
        known = occasions.codings(grid, layers)
        choices = formula.learn(taken, animal_of_step, earlier.formula if earlier else None, known)
        levels = formula.levels([taken], choices)
        columns = formula.columns(levels, choices)
        require_finite(formula.matrix(taken, columns, choices, animal_of_step.shape), columns, "at some fixes")
        dependent = self.stated_dependence == SPATIAL
        jobs = {
            animal: StepJob(formula, choices, layers, own, self.controls, dependent, near[animal], timing.kinds)
            for animal, (own, _) in steps.items()
        }
        _require_steps_of_each(timing, levels)
        checks.check_bases(formula, choices, levels, (job.levels(grid, FIRST_ROWS) for job in jobs.values()))
        _check_estimable(jobs, grid, columns)
        checks.warn_of_sparse_animals({animal: len(job.steps.length) for animal, job in jobs.items()}, "steps")
        _warn_of_long_steps(tracks, steps)
        in_steps = np.concatenate([triples.ravel() for _, triples in steps.values()])
        unused = ~np.isin(np.arange(len(tracks.fixes)), in_steps) & tracks.fixes["animal"].isin(list(steps))
        tracks = tracks.without(unused, "in no regular step")
        first, *longer = zip(timing.intervals, timing.tolerances, strict=True)
        chosen = SsfChoices(choices, *first, longer, text_columns=occasions.texts, from_clock=from_clock(tracks, names))
        return Preparation(tracks, jobs, refused, chosen)

    def _timing(self, tracks: Tracks, times: list[Times], earlier: SsfChoices | None) -> Timing:
        settings, gaps = self.settings(), tracks.intervals()
        if len(gaps) == 0:
            remedy = "Widen --where." if tracks.cuts else "Check --time-col."
            raise InputError(f"No animal has successive fixes at different times, so there are no steps. {remedy}")
        tolerance = settings.tolerance
        interval = settings.interval or (earlier.interval if earlier else _default_interval(times, gaps, tolerance))
        if (tolerance or 0) >= interval:
            raise InputError(f"--tolerance must be less than the interval, {units.duration_text(interval)}.")
        timing = Timing.of([interval, *settings.longer_intervals], tolerance)
        note(f"Steps take {timing.text(', give or take ')}.")
        if not timing.is_uneven and (better := better_intervals(times, timing, tolerance)):
            warn(
                f"Many steps are lost to missed fixes or to other schedules. --interval {','.join(better[0].labels)} "
                f"would keep {better[1] - 1:.0%} more, and give each duration its own movement terms.",
                code="steps-lost",
                severity=Severity.MINOR,
            )
        return timing


def _times_by_animal(tracks: Tracks) -> dict[str, Times]:
    seconds = seconds_of(tracks.fixes)
    return {a: Times(seconds[own], np.cumsum(tracks.is_cut(a, seconds[own]))) for a, own in tracks.spans().items()}


def _default_interval(times: list[Times], gaps: np.ndarray, tolerance: float | None) -> float:
    interval = default_interval(times, commonest := usual_interval(gaps), tolerance)
    if abs(commonest - interval) > interval / 10:
        note(
            f"The commonest interval is {units.duration_text(commonest)}, but {units.duration_text(interval)} serves "
            "more animals or more of their time. Set another with --interval."
        )
    return interval


def _require_steps_of_each(timing: Timing, levels: Levels) -> None:
    if timing.is_uneven and (missing := [each for each in timing.labels if each not in levels[INTERVAL]]):
        raise InputError(
            f"No step takes {listing(missing)}, where a shorter one would not do. Leave it out of --interval."
        )


def _steps_by_animal(
    tracks: Tracks, times: dict[str, Times], occasions: Occasions, timing: Timing, unit_metres: float
) -> tuple[dict[str, tuple[Steps, np.ndarray]], dict[str, str]]:
    """Each animal's steps, with the places in the tracks of the three fixes of each."""
    found, refused, offset = {}, {}, 0
    for animal, fixes in tracks.by_animal():
        time, points = times[animal].seconds, fixes[["x", "y"]].to_numpy()
        triples, bursts = timing.triples(times[animal])
        legs = np.diff(points[triples], axis=1)
        moved = legs.any(axis=2).all(axis=1)
        triples, legs = triples[moved], legs[moved]
        heading = np.arctan2(legs[..., 1], legs[..., 0])
        places = offset + triples
        offset += len(fixes)
        if len(triples) < FEWEST_STEPS:
            gaps = np.diff(time)
            usual = f"; its usual interval is {units.duration_text(usual_interval(gaps))}" if len(gaps) else ""
            refused[animal] = (
                f"it has {len(triples)} regular steps with a turn{usual}. Add to --interval, or widen --tolerance"
            )
            continue
        length, turn = (
            np.hypot(*legs[:, 1].T) * unit_metres / 1000,
            (np.diff(heading)[:, 0] + np.pi) % (2 * np.pi) - np.pi,
        )
        own, kind = occasions[places[:, 1:]], np.full(len(triples), "")
        if timing.is_uneven:
            kind = timing.label_of(np.diff(time[triples[:, 1:]])[:, 0])
            own.values[INTERVAL] = np.column_stack([kind, kind])
        start, end, fixes_used = points[triples[:, 1]], points[triples[:, 2]], len(np.unique(triples))
        found[animal] = (
            Steps(time[triples[:, 1]], start, end, heading[:, 0], length, turn, kind, own, fixes_used, bursts),
            places,
        )
    return found, refused


def _features(formula: Formula, grid: Grid) -> dict[str, shapely.STRtree]:
    """Any crosses() makes the run a grid of its own, so the client has the sources open."""
    if not (names := formula.crossings):
        return {}
    assert grid.maker is not None
    return {name: shapely.STRtree(grid.maker.features(formula.derived[name].inputs[0])) for name in names}


def _within_reach(features: dict[str, shapely.STRtree], steps: Steps, unit_metres: float) -> dict[str, np.ndarray]:
    reach = 1.01 * LONGEST_CONTROL * steps.length.max() * 1000 / unit_metres
    box = shapely.box(*(steps.start.min(axis=0) - reach), *(steps.start.max(axis=0) + reach))
    return {name: tree.geometries[np.sort(tree.query(box))] for name, tree in features.items()}


def _taken(
    steps: dict[str, tuple[Steps, np.ndarray]], at_fixes: dict[str, np.ndarray], on_ways: list[dict[str, np.ndarray]]
) -> tuple[Scope, np.ndarray]:
    own = [each for each, _ in steps.values()]
    _, first, last = np.vstack([triples for _, triples in steps.values()]).T
    end, start = ({name: values[place] for name, values in at_fixes.items()} for place in (last, first))
    for name in own[0].occasions.values:
        start[name], end[name] = np.concatenate([each.occasions.values[name] for each in own]).T
    end |= {name: np.concatenate([each[name] for each in on_ways]) for name in on_ways[0]}
    length, turn = np.concatenate([each.length for each in own]), np.concatenate([each.turn for each in own])
    return step_scope(end, start, np.log(length), turn), np.repeat(
        np.arange(len(own)), [len(each.turn) for each in own]
    )


def _check_estimable(jobs: dict[str, StepJob], grid: Grid, columns: list[Column]) -> None:
    spread, excused = checks.Spread(), [column.name for column in columns if column.has_classes]
    for job in jobs.values():
        for block in job.strata(grid, columns, 16, most_steps=2000):
            # Only differences within a step inform the fit, so each row is taken relative to the step taken.
            rows = (block.values - block.values[:, :, :1]).transpose(1, 0, 2).reshape(len(columns), -1)
            spread.add([column.name for column in columns], [Rows(rows, np.ones(rows.shape[1]))])
        if spread.fault(excused) is None:
            return
    raise InputError(spread.fault(excused))


def _warn_of_long_steps(tracks: Tracks, steps: dict[str, tuple[Steps, np.ndarray]]) -> None:
    odd = [
        f"{animal} ({own.length.max():,.1f} km; {tracks.where(tracks.fixes.index[triples[own.length.argmax(), 2]])})"
        for animal, (own, triples) in steps.items()
        if own.length.max() > 20 * np.quantile(own.length, 0.95, method="lower")
    ]
    if odd:
        warn(f"A step is far longer than the others of {listing(odd, 4)}. If its fix is an error, give --max-speed.")
