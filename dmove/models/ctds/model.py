"""The continuous-time discrete-space movement model of Hanks et al. (2015).

From a cell, an animal moves to each of its four neighbours at the rate exp(x'b) per hour.
"""

from collections.abc import Collection
from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from dmove.common import units
from dmove.common.errors import InputError, listing
from dmove.common.notices import note, warn
from dmove.formulas.columns import Choices, Column, require_finite
from dmove.formulas.formula import Formula
from dmove.geography.geometry import Geometry
from dmove.inference.likelihood import Rows
from dmove.landscape.grid import Grid
from dmove.landscape.habitat import Needs
from dmove.models import checks
from dmove.models.layer_use import check_layers, codings
from dmove.models.model import Model, Preparation
from dmove.models.reader import Reader
from dmove.tracks import imputing
from dmove.tracks.tracks import Tracks, seconds_of

from .job import MovementJob
from .move_rows import Surroundings, Visits
from .reader import CtdsReader
from .record import CtdsChoices, CtdsSettings
from .terms import PERSISTENCE, move_formula

MOST_PATHS = 1000
# Beyond these sizes in cells, benchmarks/ctds_bias.py finds habitat terms a third too small.
CELLS_PER_STEP, CELLS_PER_ERROR = 1.5, 0.25


@dataclass(frozen=True)
class CTDS(Model[CtdsChoices]):
    """A continuous-time discrete-space movement model, fitted to imputed paths.

    Attributes:
        formula: static terms such as "elev", which raise the rate of leaving a cell; "grad(elev)", which is positive
            for movement towards higher values; and "persistence", for going on in the same direction.
        path: "spline" imputes paths under location error; "linear" joins the fixes exactly.
        imputations: the number of paths; by default enough to leave an error of 0.1 posterior SDs.
        max_gap: tracks are cut at longer gaps; by default chosen from the study's intervals, and stated.
    """

    reader: ClassVar[type[Reader]] = CtdsReader
    formula: str
    _: KW_ONLY
    path: str = "spline"
    imputations: int | None = None
    max_gap: units.Duration | None = None

    def __post_init__(self) -> None:
        self.settings()
        if any(factor.is_class and self._formula.calls("grad", factor) for factor in self._formula.factors):
            raise InputError("grad() gives a number, not classes. For movement into a class, write grad(cover == 41).")
        if self.path not in ("spline", "linear"):
            raise InputError(f"--path is {self.path!r}. Choose 'spline' or 'linear'.")
        if self.imputations is not None and self.imputations not in range(1, MOST_PATHS + 1):
            raise InputError(f"--imputations is {self.imputations!r}. Give a whole number from 1 to {MOST_PATHS}.")
        if self.path == "linear" and self.imputations not in (None, 1):
            raise InputError("--path linear has one path only. Leave out --imputations, or use --path spline.")

    @property
    def _formula(self) -> Formula:
        return move_formula(self.formula)

    def settings(self) -> CtdsSettings:
        gap = None if self.max_gap is None else units.seconds(self.max_gap, "--max-gap")
        return CtdsSettings(self.formula, self.path, self.imputations and int(self.imputations), gap)

    def needs(self, layers: Collection[str], tracks: Tracks) -> Needs:
        formula = self._formula
        formula.require([*layers, PERSISTENCE])
        tracks.with_clock_times("A CTDS model")
        return Needs(
            [name for name in formula.variables if name != PERSISTENCE], formula.class_layers, metric=True, finest=False
        )

    def prepare(self, tracks: Tracks, grid: Grid, earlier: CtdsChoices | None) -> Preparation:
        formula, layers = self._formula, self.needs(grid.layers, tracks).layers
        check_layers(formula, grid)
        tracks = tracks.without(~np.isfinite(tracks.fixes[["x", "y"]]).all(axis=1), "off the raster")
        if self.path == "spline":
            tracks = imputing.for_paths(tracks, "A CTDS model")
        else:
            tracks = tracks.with_clock_times("A CTDS model").one_per_time()
            checks.warn_of_ignored_errors(tracks, "--path linear")
        max_gap = self._max_gap(tracks, earlier)
        visits, animal_of_visit = _visits_at_fixes(tracks, grid.geometry)
        around = Surroundings(grid, layers, [visits.cell])
        visit, direction = np.nonzero(around.open_ways(visits))
        if len(visit) == 0:
            raise InputError(f"Every fix is on no-data in {listing(layers)}. Check that the rasters cover the study.")
        scope = around.scope(visits, visit, direction)
        choices = formula.learn(scope, animal_of_visit[visit], earlier.formula if earlier else None, codings(grid))
        levels = formula.levels([scope], choices)
        checks.check_bases(formula, choices, levels, [levels])
        _check_estimable(formula.columns(levels, choices), formula, scope, choices, len(visit))

        jobs: dict[str, MovementJob] = {}
        refused, on_usable = checks.emptied_animals(tracks), set(animal_of_visit[visit])
        for number, (animal, fixes) in enumerate(tracks.by_animal()):
            gaps = np.diff(seconds_of(fixes))
            if number not in on_usable:
                refused[animal] = "none of its fixes is on a usable cell"
            elif self.path == "spline" and (cause := imputing.too_short(fixes)):
                refused[animal] = cause
            elif not ((gaps > 0) & (gaps <= max_gap)).any():
                refused[animal] = f"no two of its fixes are within --max-gap ({units.duration_text(max_gap)})"
            else:
                own = imputing.as_fixes(fixes, grid.geometry)
                jobs[animal] = MovementJob(
                    formula, choices, layers, own, self.path == "spline", self.imputations, max_gap
                )
        _warn_of_small_cells(jobs, grid.geometry)
        return Preparation(tracks, jobs, refused, CtdsChoices(choices, max_gap))

    def _max_gap(self, tracks: Tracks, earlier: CtdsChoices | None) -> float:
        if self.max_gap is not None:
            return units.seconds(self.max_gap, "--max-gap")
        gaps = tracks.intervals()
        if len(gaps) == 0:
            raise InputError("No animal has fixes at two different times, so there is no movement. Check --time-col.")
        # Long enough for a missed fix and for a tag's regular hours off, but not for a lost week.
        usual, longish, rare = np.quantile(gaps, [0.5, 0.9, 0.99])
        rounded = units.seconds(units.duration_text(max(3.5 * usual, min(10 * longish, 2 * rare))), "")
        gap = earlier.max_gap if earlier else rounded
        note(f"Tracks are cut at gaps of over {units.duration_text(gap)}. Set another with --max-gap.")
        return float(gap)


def _visits_at_fixes(tracks: Tracks, geometry: Geometry) -> tuple[Visits, np.ndarray]:
    """One visit for each fix, with its animal.

    The study's choices are made from these, since no path has been imputed yet.
    """
    fixes: pd.DataFrame = tracks.fixes
    row, column = geometry.cell_of(fixes["x"].to_numpy(), fixes["y"].to_numpy())
    on_grid = np.flatnonzero(geometry.window.holds(row, column))
    cell = (row * geometry.columns + column)[on_grid]
    visits = Visits(cell, np.zeros(len(cell), dtype=int), np.ones(len(cell)), np.zeros((len(cell), 4), dtype=np.int32))
    return visits, fixes["animal"].factorize()[0][on_grid]


def _check_estimable(columns: list[Column], formula: Formula, scope: Any, choices: Choices, count: int) -> None:
    matrix = formula.matrix(scope, columns, choices, (count,))
    require_finite(matrix, columns, "at some fixes")
    spread = checks.Spread()
    spread.add([column.name for column in columns], [Rows(matrix, np.ones(count))])
    if fault := spread.fault([column.name for column in columns if column.has_classes]):
        raise InputError(fault)


def _warn_of_small_cells(jobs: dict[str, MovementJob], geometry: Geometry) -> None:
    steps, errors = {}, {}
    for animal, job in jobs.items():
        followed = np.diff(job.fixes.time) <= job.max_gap
        steps[animal] = np.median(np.hypot(*np.diff(job.fixes.points, axis=0)[followed].T)) / CELLS_PER_STEP
        errors[animal] = np.median(job.fixes.error_sd) / CELLS_PER_ERROR
    for sizes, what in [(errors, "the location error"), (steps, "the distance between fixes")]:
        if small := [animal for animal, size in sizes.items() if size > geometry.width]:
            enough = float(f"{1.1 * max(sizes.values()) * geometry.unit_metres:.2g}")
            warn(
                f"The cells ({geometry.width * geometry.unit_metres:,.0f} m) are too small beside {what} for "
                f"{listing(small)}. Many moves are then imputed, not seen: habitat terms are biased towards zero, and "
                f"persistence and the intercept reflect the path model. --cell-size {enough:.0f} would avoid that."
            )
