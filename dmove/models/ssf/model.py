"""Integrated step selection (Avgar et al. 2016).

A step of length l (km) and turn t has a density proportional to exp(x'b), where x holds l, log l and cos t beside
the habitat. Without habitat that is a gamma times a von Mises.
"""

from collections.abc import Collection
from dataclasses import KW_ONLY, dataclass
from typing import ClassVar

import numpy as np
import shapely

from dmove.common import units
from dmove.common.errors import InputError, listing
from dmove.common.notices import note, warn
from dmove.formulas.columns import Coding, Column, require_finite
from dmove.formulas.expressions import Scope
from dmove.formulas.formula import Formula
from dmove.inference.likelihood import Rows
from dmove.landscape.grid import Grid
from dmove.landscape.needs import Needs
from dmove.models import checks
from dmove.models.dependence import SPATIAL, AllowsForDependence
from dmove.models.layer_use import check_layers, codings
from dmove.models.model import Preparation
from dmove.models.reader import Reader
from dmove.tables.table import as_numbers, as_text, is_missing
from dmove.tracks.plausibility.motion import warn_of_jitter
from dmove.tracks.tracks import Tracks, seconds_of

from .job import FIRST_ROWS, StepJob, Steps
from .on_the_way import on_the_way
from .reader import SsfReader
from .record import SsfChoices, SsfSettings
from .steps import LONGEST_CONTROL, default_interval, regular_triples, usual_interval
from .terms import MOVEMENT, check_terms_vary, full_formula, step_scope

FEWEST_STEPS = 3


@dataclass(frozen=True)
class SSF(AllowsForDependence[SsfChoices]):
    """An integrated step-selection function. `step`, `log_step` and `cos_turn` are always in the model.

    Attributes:
        formula: habitat at the step's end, such as "elev + C(cover)", and interactions such as "log_step:start(elev)"
            or "elev:night" with a column of the tracks. "along(elev)" is the mean along the step, and
            "crosses(fences)" says whether it meets a feature of a `Distance` layer.
        interval: the time that a step takes; by default the one that serves the most animals and time.
        tolerance: how far a step's time may be from that; by default a tenth of it.
        controls: control steps for each step; by default enough to keep their noise under 0.15 posterior SDs.
        dependence: "spatial", the default, widens intervals as far as the steps cluster in space, within and between
            animals; "none" takes the steps as independent.
    """

    reader: ClassVar[type[Reader]] = SsfReader
    formula: str
    _: KW_ONLY
    interval: units.Duration | None = None
    tolerance: units.Duration | None = None
    controls: int | None = None
    dependence: str | None = None

    def __post_init__(self) -> None:
        full_formula(self.formula)
        if self.settings().interval == 0:
            raise InputError("--interval must be above zero.")
        if self.controls is not None and self.controls not in range(3, 10_001):
            raise InputError(f"--controls is {self.controls!r}. Give a whole number from 3 to 10000.")

    def settings(self) -> SsfSettings:
        interval = None if self.interval is None else units.seconds(self.interval, "--interval")
        tolerance = None if self.tolerance is None else units.seconds(self.tolerance, "--tolerance")
        return SsfSettings(
            self.formula, interval, tolerance, self.controls and int(self.controls), dependence=self.stated_dependence
        )

    def needs(self, layers: Collection[str], tracks: Tracks) -> Needs:
        formula = full_formula(self.formula)
        formula.require([*layers, *MOVEMENT, *tracks.others.columns], "layer or track column")
        tracks.with_clock_times("Step selection")
        names = [name for name in formula.variables if name in (*layers, *formula.derived) and name not in MOVEMENT]
        check_terms_vary(formula, names)
        return Needs(names, [name for name in formula.class_layers if name in names], metric=True)

    def prepare(self, tracks: Tracks, grid: Grid, earlier: SsfChoices | None) -> Preparation:
        layers = self.needs(grid.layers, tracks).layers
        names = [name for name in full_formula(self.formula).variables if name not in (*layers, *MOVEMENT)]
        tracks = tracks.with_clock_times("Step selection").one_per_time()
        for name in names:
            tracks = tracks.without(is_missing(as_text(tracks.others[name])), f"no {name}")
        tracks, at_fixes = checks.on_usable_cells(tracks, grid, layers)
        own_columns = {name: _track_column(tracks, name) for name in names}
        texts = [name for name, values in own_columns.items() if values.dtype.kind == "U"]
        formula = full_formula(self.formula, texts)
        check_layers(formula, grid)
        checks.warn_of_ignored_errors(tracks, "Step selection")
        warn_of_jitter(tracks, longest_step=4 * 3600)
        interval, tolerance = self._timing(tracks, earlier)

        steps, refused = _steps_by_animal(tracks, own_columns, interval, tolerance, grid.geometry.unit_metres)
        refused |= checks.emptied_animals(tracks)
        if not steps:
            return Preparation(tracks, {}, refused)
        features = _features(formula, grid)
        near = {animal: _within_reach(features, own, grid.geometry.unit_metres) for animal, (own, _) in steps.items()}
        on_ways = [on_the_way(formula, near[animal], grid, own.start, own.end) for animal, (own, _) in steps.items()]
        taken, animal_of_step = _taken(steps, at_fixes | own_columns, on_ways)
        known = {name: each for name, each in codings(grid).items() if name in layers}
        known |= {
            name: Coding(set(np.unique(each)) == {0, 1}) for name, each in own_columns.items() if name not in texts
        }
        choices = formula.learn(taken, animal_of_step, earlier.formula if earlier else None, known)
        levels = formula.levels([taken], choices)
        columns = formula.columns(levels, choices)
        require_finite(formula.matrix(taken, columns, choices, animal_of_step.shape), columns, "at some fixes")
        dependent = self.stated_dependence == SPATIAL
        jobs = {
            animal: StepJob(formula, choices, layers, own, self.controls, dependent, near[animal])
            for animal, (own, _) in steps.items()
        }
        checks.check_bases(formula, choices, levels, (job.levels(grid, FIRST_ROWS) for job in jobs.values()))
        _check_estimable(jobs, grid, columns)
        checks.warn_of_sparse_animals({animal: len(job.steps.length) for animal, job in jobs.items()}, "steps")
        _warn_of_long_steps(tracks, steps)
        in_steps = np.concatenate([triples.ravel() for _, triples in steps.values()])
        unused = ~np.isin(np.arange(len(tracks.fixes)), in_steps) & tracks.fixes["animal"].isin(list(steps))
        tracks = tracks.without(unused, "in no regular step")
        return Preparation(tracks, jobs, refused, SsfChoices(choices, interval, tolerance, texts))

    def _timing(self, tracks: Tracks, earlier: SsfChoices | None) -> tuple[float, float]:
        settings, gaps = self.settings(), tracks.intervals()
        if len(gaps) == 0:
            raise InputError("No animal has fixes at two different times, so there are no steps. Check --time-col.")
        interval = settings.interval or (earlier.interval if earlier else _default_interval(tracks, settings.tolerance))
        tolerance = interval / 10 if settings.tolerance is None else settings.tolerance
        if tolerance >= interval:
            raise InputError(f"--tolerance must be less than the interval, {units.duration_text(interval)}.")
        note(f"Steps take {units.duration_text(interval)}, give or take {units.duration_text(tolerance)}.")
        return interval, tolerance


def _default_interval(tracks: Tracks, tolerance: float | None) -> float:
    seconds = seconds_of(tracks.fixes)
    interval = default_interval([seconds[own] for own in tracks.spans().values()], tolerance)
    if abs((commonest := usual_interval(tracks.intervals())) - interval) > interval / 10:
        note(
            f"The commonest interval is {units.duration_text(commonest)}, but {units.duration_text(interval)} serves "
            "more animals or more of their time. Set another with --interval."
        )
    return interval


def _track_column(tracks: Tracks, name: str) -> np.ndarray:
    text = as_text(tracks.others[name])
    if text.groupby(tracks.fixes["animal"]).nunique().max() == 1:
        raise InputError(
            f"The column {name!r} never changes within an animal. To compare animals by it, give --by {name}."
        )
    numbers, unreadable = as_numbers(text)
    return text.to_numpy().astype(str) if len(unreadable) else numbers.to_numpy()


def _steps_by_animal(
    tracks: Tracks, columns: dict[str, np.ndarray], interval: float, tolerance: float, unit_metres: float
) -> tuple[dict[str, tuple[Steps, np.ndarray]], dict[str, str]]:
    """Each animal's steps, with the places in the tracks of the three fixes of each."""
    found, refused, offset = {}, {}, 0
    for animal, fixes in tracks.by_animal():
        time, points = seconds_of(fixes), fixes[["x", "y"]].to_numpy()
        triples, bursts = regular_triples(time, interval, tolerance)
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
                f"it has {len(triples)} regular steps with a turn{usual}. Change --interval or --tolerance"
            )
            continue
        length, turn = (
            np.hypot(*legs[:, 1].T) * unit_metres / 1000,
            (np.diff(heading)[:, 0] + np.pi) % (2 * np.pi) - np.pi,
        )
        own = {name: values[places[:, 1:]] for name, values in columns.items()}
        start, end = points[triples[:, 1]], points[triples[:, 2]]
        found[animal] = (
            Steps(time[triples[:, 1]], start, end, heading[:, 0], length, turn, own, len(np.unique(triples)), bursts),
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
