"""The continuous-time discrete-space movement model of Hanks et al. (2015).

From a cell, an animal moves to each of its four neighbours at the rate exp(x'b) per hour.
"""

from collections.abc import Collection
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from dmove.common import units
from dmove.common.errors import InputError, listing
from dmove.common.notices import note
from dmove.formulas.columns import Choices, Column, require_finite
from dmove.formulas.formula import Formula
from dmove.geography.geometry import Geometry
from dmove.inference.likelihood import Rows
from dmove.inference.paths.errors import Fixes
from dmove.landscape.building.needs import Needs
from dmove.landscape.reading.grid import Grid
from dmove.models.fitted.reader import Reader
from dmove.models.job import Job
from dmove.models.model import Model, Preparation
from dmove.models.preparing import checks
from dmove.models.preparing.layer_use import check_layers
from dmove.models.preparing.occasions import Occasions, layers_of
from dmove.tracks import imputing
from dmove.tracks.clock import Clock
from dmove.tracks.tracks import Tracks, seconds_of
from dmove.tracks.variables import from_clock, with_values

from . import advice
from .hidden_job import HiddenJob
from .imputed_job import ImputedJob
from .move_rows import Surroundings, Visits
from .reader import CtdsReader
from .record import HIDDEN, LINEAR, SPLINE, CtdsChoices, CtdsSettings
from .schedule import Changes
from .terms import PERSISTENCE, move_formula

MOST_PATHS = 1000


@dataclass(frozen=True)
class CTDS(Model[CtdsChoices]):
    """A continuous-time discrete-space movement model.

    Attributes:
        formula: static terms such as "elev", which raise the rate of leaving a cell; "grad(elev)", which is positive
            for movement towards higher values; and "persistence", for going on in the same direction. The clock and the
            tracks' columns may be used too, as in "tod + elev:tod".
        path: "hidden", the default, fits the likelihood of the fixes themselves, summed over all paths. "spline" is
            the paper's method, which imputes paths that know nothing of habitat. "linear" joins the fixes exactly.
        imputations: the number of spline paths, which implies path="spline"; by default enough to leave an error of
            0.1 posterior SDs.
        max_gap: tracks are cut at longer gaps; by default chosen from the study's intervals, and stated.
    """

    reader: ClassVar[type[Reader]] = CtdsReader
    formula: str
    _: KW_ONLY
    path: str | None = None
    imputations: int | None = None
    max_gap: units.Duration | None = None

    def __post_init__(self) -> None:
        self.settings()
        if any(factor.is_class and self._formula.calls("grad", factor) for factor in self._formula.factors):
            raise InputError("grad() gives a number, not classes. For movement into a class, write grad(cover == 41).")
        if self.path not in (None, HIDDEN, SPLINE, LINEAR):
            raise InputError(f"--path is {self.path!r}. Choose 'hidden', 'spline' or 'linear'.")
        if self.path == HIDDEN and self.imputations is not None:
            raise InputError("--path hidden imputes no paths. Leave out --imputations, or use --path spline.")
        if self.imputations is not None and self.imputations not in range(1, MOST_PATHS + 1):
            raise InputError(f"--imputations is {self.imputations!r}. Give a whole number from 1 to {MOST_PATHS}.")
        if self.path == LINEAR and self.imputations not in (None, 1):
            raise InputError("--path linear has one path only. Leave out --imputations, or use --path spline.")

    @property
    def _formula(self) -> Formula:
        return move_formula(self.formula)

    @property
    def _path(self) -> str:
        return self.path or (HIDDEN if self.imputations is None else SPLINE)

    def with_defaults_of(self, run_format: int) -> Self:
        if self.path is not None or self.imputations is not None or run_format > 2:
            return self
        note(
            "This run was begun by an earlier dmove, so it goes on with --path spline. To allow fully for location "
            "error, give --path hidden and another --out."
        )
        return replace(self, path=SPLINE)

    def settings(self) -> CtdsSettings:
        gap = None if self.max_gap is None else units.seconds(self.max_gap, "--max-gap")
        return CtdsSettings(self.formula, self._path, self.imputations and int(self.imputations), gap)

    def needs(self, layers: Collection[str], tracks: Tracks) -> Needs:
        formula = self._formula
        names = layers_of(formula, layers, tracks, [PERSISTENCE])
        tracks.with_clock_times("A CTDS model")
        return Needs(names, [name for name in formula.class_layers if name in names], metric=True, finest=False)

    def prepare(self, tracks: Tracks, grid: Grid, earlier: CtdsChoices | None) -> Preparation:
        layers = self.needs(grid.layers, tracks).layers
        names = [name for name in self._formula.variables if name not in (*layers, PERSISTENCE)]
        check_layers(self._formula, grid)
        tracks = tracks.without(~np.isfinite(tracks.fixes[["x", "y"]]).all(axis=1), "off the raster")
        if self._path != LINEAR:
            tracks = imputing.for_paths(tracks, "A CTDS model")
        else:
            tracks = tracks.with_clock_times("A CTDS model").one_per_time()
            checks.warn_of_ignored_errors(tracks, "--path linear")
        tracks, timelines = checks.with_dates(with_values(tracks, names), grid, layers), grid.timelines_of(layers)
        tracks = tracks.cut_at(np.concatenate([[], *(each.holes for each in timelines.values())]))
        occasions, max_gap = Occasions.of_fixes(tracks, names, grid, layers), self._max_gap(tracks, earlier)
        formula, clock_names = move_formula(self.formula, occasions.texts), from_clock(tracks, names)
        visits, animal_of_visit = _visits_at_fixes(tracks, grid.geometry)
        around = Surroundings(grid, layers, occasions, [visits.cell])
        visit, direction = np.nonzero(around.open_ways(visits))
        if len(visit) == 0:
            raise InputError(f"Every fix is on no-data in {listing(layers)}. Check that the rasters cover the study.")
        scope = around.scope(visits, visit, direction)
        known = occasions.codings(grid, layers)
        choices = formula.learn(scope, animal_of_visit[visit], earlier.formula if earlier else None, known)
        levels = formula.levels([scope], choices)
        checks.check_bases(formula, choices, levels, [levels])
        _check_estimable(formula.columns(levels, choices), formula, scope, choices, len(visit))

        animals: dict[str, Fixes] = {}
        changes, spans, clock = {}, tracks.spans(), Clock(tracks.options.seasons)
        refused, on_usable = checks.emptied_animals(tracks), set(animal_of_visit[visit])
        for number, (animal, fixes) in enumerate(tracks.by_animal()):
            time = seconds_of(fixes)
            gaps = np.diff(time)[~tracks.is_cut(animal, time)[1:]]
            if number not in on_usable:
                refused[animal] = "none of its fixes is on a usable cell"
            elif self._path != LINEAR and (cause := imputing.too_short(fixes)):
                refused[animal] = cause
            elif not ((gaps > 0) & (gaps <= max_gap)).any():
                refused[animal] = f"no two of its fixes are within --max-gap ({units.duration_text(max_gap)})"
            else:
                animals[animal] = imputing.as_fixes(fixes, grid.geometry, tracks)
                own = occasions[spans[animal]][np.lexsort([fixes["y"], fixes["x"], time])].values
                columns = {name: each for name, each in own.items() if name not in clock_names}
                changes[animal] = Changes(columns, clock_names, clock, timelines)
        if animals:
            self._advise(animals, max_gap, grid, layers)
        jobs: dict[str, Job] = {
            animal: HiddenJob(formula, choices, layers, own, max_gap, changes[animal])
            if self._path == HIDDEN
            else ImputedJob(
                formula, choices, layers, own, max_gap, changes[animal], self._path == SPLINE, self.imputations
            )
            for animal, own in animals.items()
        }
        chosen = CtdsChoices(choices, max_gap, text_columns=occasions.texts, from_clock=clock_names)
        return Preparation(tracks, jobs, refused, chosen)

    def _advise(self, animals: advice.Animals, max_gap: float, grid: Grid, layers: list[str]) -> None:
        if self._path == HIDDEN:
            advice.check_cost(animals, max_gap, grid.geometry, self._formula)
        else:
            advice.warn_of_small_cells(animals, max_gap, grid.geometry)
        advice.warn_of_gaps(animals, max_gap)
        advice.warn_of_partial_cells(animals, grid, layers)

    def _max_gap(self, tracks: Tracks, earlier: CtdsChoices | None) -> float:
        if self.max_gap is not None:
            return units.seconds(self.max_gap, "--max-gap")
        gaps = tracks.intervals()
        if len(gaps) == 0:
            remedy = "Widen --where." if tracks.cuts else "Check --time-col."
            raise InputError(f"No animal has successive fixes at different times, so there is no movement. {remedy}")
        # Long enough for a missed fix and for a tag's regular hours off, but not for a lost week.
        usual, longish, rare = np.quantile(gaps, [0.5, 0.9, 0.99])
        rounded = units.seconds(units.duration_text(max(3.5 * usual, min(10 * longish, 2 * rare))), "")
        gap = earlier.max_gap if earlier else rounded
        note(f"Tracks are cut at gaps of over {units.duration_text(gap)}. Set another with --max-gap.")
        return float(gap)


def _visits_at_fixes(tracks: Tracks, geometry: Geometry) -> tuple[Visits, np.ndarray]:
    """One visit for each fix, on an occasion of its own, with its animal.

    The study's choices are made from these, since no path has been imputed yet.
    """
    fixes: pd.DataFrame = tracks.fixes
    row, column = geometry.cell_of(fixes["x"].to_numpy(), fixes["y"].to_numpy())
    on_grid = np.flatnonzero(geometry.window.holds(row, column))
    cell = on_grid * geometry.window.size + (row * geometry.columns + column)[on_grid]
    visits = Visits.unmoving(cell, np.zeros(len(cell), dtype=int))
    return visits, fixes["animal"].factorize()[0][on_grid]


def _check_estimable(columns: list[Column], formula: Formula, scope: Any, choices: Choices, count: int) -> None:
    matrix = formula.matrix(scope, columns, choices, (count,))
    require_finite(matrix, columns, "at some fixes")
    spread = checks.Spread()
    spread.add([column.name for column in columns], [Rows(matrix, np.ones(count))])
    if fault := spread.fault([column.name for column in columns if column.has_classes]):
        raise InputError(fault)
