"""One animal's fit to imputed paths: draw them, turn each into moves, and mix the fits."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from dmove.common.errors import InputError
from dmove.common.notices import Notice, Severity
from dmove.formulas.columns import INTERCEPT, Column, indicators
from dmove.geography.geometry import Geometry
from dmove.inference.paths.sampler import PathSampler
from dmove.inference.stage_one.imputation import PathRows, fit_paths, rough_path_share
from dmove.landscape.reading.grid import Grid
from dmove.models.fitted.availability import validation_arrays
from dmove.models.job import AnimalFit
from dmove.models.record import Facts

from .crossings import Stays, stays_of
from .job import NO_USABLE_TIME, PATHS_KEPT, MovementJob, Outcome, for_plots
from .move_rows import Surroundings, Visits, path_rows
from .record import PATH_SHARE
from .schedule import Schedule
from .terms import PERSISTENCE

# With a share f of a term's variance between paths, M paths leave an error of sqrt(f / M) posterior SDs.
AIMED_PATH_ERROR = 0.1
FEWEST_PATHS = 20
TOO_FEW_PATHS = Notice(
    "few-imputations",
    Severity.SERIOUS,
    "Too few paths were imputed for {}: other paths would give other estimates, and the intervals may be too narrow. "
    "Leave out --imputations, and give --path spline.",
)


@dataclass(frozen=True)
class ImputedJob(MovementJob):
    impute: bool  # If not, the one path joins the fixes.
    imputations: int | None

    def fit(self, grid: Grid, size: int, rng: np.random.Generator) -> AnimalFit:
        sampler = PathSampler(self.fixes, rng) if self.impute else None
        shown: list[np.ndarray] = []
        schedule = self.schedule(grid.geometry)
        drawn = self._visits(sampler, schedule, grid.geometry, shown)
        count = (self.imputations or FEWEST_PATHS) if self.impute else 1
        visits = [next(drawn) for _ in range(count)]
        around, columns, paths = self._rows(visits, schedule, grid)
        if self.impute and self.imputations is None:
            needed = math.ceil(rough_path_share(paths, indicators(columns)).max() / AIMED_PATH_ERROR**2)
            if needed > count:
                visits += [next(drawn) for _ in range(needed - count)]
                around, columns, paths = self._rows(visits, schedule, grid)

        terms = tuple(column.name for column in columns)
        stage_one, share = fit_paths(terms, indicators(columns), paths, size, rng)
        facts: Facts = {}
        error = math.sqrt(share.max() / len(paths))
        if sampler is not None:
            facts |= {"paths": len(paths), "outliers": sampler.outliers, "correlated_errors": sampler.correlated_errors}
            facts |= {"path_error": error}
            facts |= {f"{PATH_SHARE}{term}]": float(each) for term, each in zip(terms, share, strict=True)}
        moves = float(np.mean([len(path.moves.weight) for path in paths]))
        hours = float(np.mean([around.usable_hours(each) for each in visits]))
        arrays = validation_arrays(paths[0].moves.values, paths[0].exposed, rng)
        warnings = {TOO_FEW_PATHS: self.impute and (error > 2 * AIMED_PATH_ERROR or len(paths) < 5)}
        return self.finished(
            Outcome(stage_one, columns, schedule, around, moves, hours, shown, facts, arrays, warnings)
        )

    def _visits(
        self, sampler: PathSampler | None, schedule: Schedule, geometry: Geometry, shown: list[np.ndarray]
    ) -> Iterator[Visits]:
        """One path after another, each summed by cell at once, so that memory does not grow with their number."""
        knots = self.fixes.time if sampler is None else sampler.knots
        within = (np.diff(knots) <= self.max_gap) & ~self.fixes.are_cut((knots[:-1] + knots[1:]) / 2)
        while True:
            time, points = knots, self.fixes.points
            if sampler is not None:
                sampler.advance()
                time = np.unique(sampler.times_for_cells(geometry.width, within))
                points = sampler.draw(time)
            followed = within[np.searchsorted(knots, time[:-1], "right") - 1]
            if len(shown) < PATHS_KEPT:
                shown.append(for_plots(len(shown), points, followed))
            stays: Stays = stays_of(time, points, followed, geometry)
            yield Visits.of(stays, schedule, geometry, PERSISTENCE in self.formula.variables)

    def _rows(
        self, visits: list[Visits], schedule: Schedule, grid: Grid
    ) -> tuple[Surroundings, list[Column], list[PathRows]]:
        around = Surroundings(grid, self.layers, schedule.occasions, (each.cell for each in visits))
        scopes = (around.scope(each, *np.nonzero(around.open_ways(each))) for each in visits)
        columns = [INTERCEPT, *self.formula.columns(self.formula.levels(scopes, self.choices), self.choices)]
        paths = [path_rows(each, around, self.formula, columns, self.choices) for each in visits]
        if any(len(path.exposed.weight) == 0 for path in paths):
            raise InputError(NO_USABLE_TIME)
        return around, columns, paths
