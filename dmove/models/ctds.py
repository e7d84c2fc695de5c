"""The continuous-time discrete-space movement model of Hanks et al. (2015).

From a cell, an animal moves to each of its four neighbours at the rate exp(x'b) per hour.
"""

import math
from collections.abc import Collection, Iterator
from dataclasses import KW_ONLY, asdict, dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from .. import storage, units
from ..errors import InputError, listing
from ..inference.imputation import PathRows, fit_paths, rough_path_share
from ..inference.likelihood import Rows
from ..inference.path_errors import Fixes
from ..inference.path_sampler import PathSampler
from ..inputs.geometry import Geometry
from ..inputs.grid import Grid
from ..inputs.tracks import Tracks, seconds_of
from ..notices import note, warn
from . import checks, imputing
from .crossings import Stays, stays_of
from .formula import INTERCEPT, Choices, Column, Formula, require_finite
from .model import AnimalFit, Job, Model, Preparation, layer_ranges, validation_arrays
from .move_rows import PERSISTENCE, Surroundings, Visits, path_rows

# With a share f of a term's variance between paths, M paths leave an error of sqrt(f / M) posterior SDs.
AIMED_PATH_ERROR = 0.1
FEWEST_PATHS, MOST_PATHS = 20, 1000
PATHS_KEPT, POINTS_KEPT = 5, 4000  # For plots.
CELLS_PER_STEP = 2.0  # Beyond this, the cells are "much smaller" than the distance between fixes.


@dataclass(frozen=True)
class CTDS(Model):
    """A continuous-time discrete-space movement model, fitted to imputed paths.

    Attributes:
        formula: static terms such as "elev", which raise the rate of leaving a cell; "grad(elev)", which is positive
            for movement towards higher values; and "persistence", for going on in the same direction.
        path: "spline" imputes paths under location error; "linear" joins the fixes exactly.
        imputations: the number of paths; by default enough to leave an error of 0.1 posterior SDs.
        max_gap: tracks are cut at longer gaps; by default chosen from the study's intervals, and stated.
    """

    kind: ClassVar[str] = "ctds"
    needs_metric_grid: ClassVar[bool] = True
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
        return Formula(self.formula, ("grad",))

    def settings(self) -> dict[str, Any]:
        gap = None if self.max_gap is None else units.seconds(self.max_gap, "--max-gap")
        return {
            "formula": self.formula,
            "path": self.path,
            "imputations": self.imputations and int(self.imputations),
            "max_gap": gap,
        }

    def layers(self, available: Collection[str], tracks: Tracks) -> tuple[list[str], list[str]]:
        formula = self._formula
        formula.require([*available, PERSISTENCE])
        tracks.with_clock_times("A CTDS model")
        return [name for name in formula.variables if name != PERSISTENCE], formula.class_variables

    def prepare(self, tracks: Tracks, grid: Grid, earlier: dict[str, Any]) -> Preparation:
        formula, layers = self._formula, self.layers(grid.layers, tracks)[0]
        checks.check_layers(formula, grid)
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
        choices = formula.learn(scope, animal_of_visit[visit], Choices(**earlier.get("formula", {})))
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
        return Preparation(tracks, dict[str, Job](jobs), refused, {"formula": asdict(choices), "max_gap": max_gap})

    def _max_gap(self, tracks: Tracks, earlier: dict[str, Any]) -> float:
        if self.max_gap is not None:
            return units.seconds(self.max_gap, "--max-gap")
        gaps = tracks.intervals()
        if len(gaps) == 0:
            raise InputError("No animal has fixes at two different times, so there is no movement. Check --time-col.")
        # Long enough for a missed fix and for a tag's regular hours off, but not for a lost week.
        usual, longish, rare = np.quantile(gaps, [0.5, 0.9, 0.99])
        gap = earlier.get("max_gap") or units.seconds(
            units.duration_text(max(3.5 * usual, min(10 * longish, 2 * rare))), ""
        )
        note(f"Tracks are cut at gaps of over {units.duration_text(gap)}. Set another with --max-gap.")
        return float(gap)


def _visits_at_fixes(tracks: Tracks, geometry: Geometry) -> tuple[Visits, np.ndarray]:
    """Stand-ins for the stays, from which the study's choices are made before any path exists."""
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


def _warn_of_small_cells(jobs: dict[str, "MovementJob"], geometry: Geometry) -> None:
    steps, errors = {}, {}
    for animal, job in jobs.items():
        followed = np.diff(job.fixes.time) <= job.max_gap
        steps[animal] = np.median(np.hypot(*np.diff(job.fixes.points, axis=0)[followed].T)) / CELLS_PER_STEP
        errors[animal] = np.median(np.sqrt(np.square(job.fixes.error_root).sum(axis=(1, 2)) / 2))
    for sizes, what in [(errors, "the location error"), (steps, "the distance between fixes")]:
        if small := [animal for animal, size in sizes.items() if size > geometry.width]:
            enough = float(f"{1.1 * max(sizes.values()) * geometry.unit_metres:.2g}")
            warn(
                f"The cells ({geometry.width * geometry.unit_metres:,.0f} m) are much smaller than {what} for "
                f"{listing(small)}. Most moves are then imputed, not seen: habitat terms are biased towards zero, and "
                f"persistence and the intercept reflect the path model. --cell-size {enough:.0f} would avoid that."
            )


@dataclass(frozen=True)
class MovementJob:
    formula: Formula
    choices: Choices
    layers: list[str]
    fixes: Fixes
    impute: bool
    imputations: int | None
    max_gap: float

    def fingerprint(self) -> str:
        return storage.digest(*vars(self.fixes).values())

    def fit(self, grid: Grid, size: int, rng: np.random.Generator) -> AnimalFit:
        sampler = PathSampler(self.fixes, rng) if self.impute else None
        shown: list[np.ndarray] = []
        drawn = self._visits(sampler, grid.geometry, shown)
        count = (self.imputations or FEWEST_PATHS) if self.impute else 1
        visits = [next(drawn) for _ in range(count)]
        around, columns, paths = self._rows(visits, grid)
        if self.impute and self.imputations is None:
            needed = math.ceil(rough_path_share(paths, _indicator(columns)).max() / AIMED_PATH_ERROR**2)
            if needed > count:
                visits += [next(drawn) for _ in range(needed - count)]
                around, columns, paths = self._rows(visits, grid)

        terms = tuple(column.name for column in columns)
        stage_one, share = fit_paths(terms, _indicator(columns), paths, size, rng)
        gaps = np.diff(self.fixes.time)
        hours, in_gaps = gaps.sum() / 3600, gaps[gaps > self.max_gap].sum() / gaps.sum()
        left_out = max(0.0, 1 - np.mean([around.usable_hours(each) for each in visits]) / hours)
        facts: dict[str, Any] = {
            "fixes": len(self.fixes.time),
            "moves": np.mean([len(path.moves.weight) for path in paths]),
        }
        facts |= {"time_left_out": round(left_out, 6), "time_in_gaps": round(in_gaps, 6)}
        if sampler is not None:
            facts |= {"paths": len(paths), "outliers": sampler.outliers, "correlated_errors": sampler.correlated_errors}
            facts |= {"path_error": math.sqrt(share.max() / len(paths))}
            facts |= {f"path_share[{term}]": float(each) for term, each in zip(terms, share, strict=True)}
        arrays = {
            "fixes": (("fix", "time_x_y"), np.column_stack([self.fixes.time, self.fixes.points])),
            "paths": (("path_point", "path_x_y"), np.vstack(shown)),
            **validation_arrays(paths[0].moves.values, paths[0].exposed, rng),
        }
        details = {
            "layers": layer_ranges(around.ranges().items()),
            "warnings": self._warnings(facts),
            "uses_are_moves": True,
        }
        return AnimalFit(stage_one, [column.order for column in columns], facts, arrays, details)

    def _visits(self, sampler: PathSampler | None, geometry: Geometry, shown: list[np.ndarray]) -> Iterator[Visits]:
        """One path after another, each summed by cell at once, so that memory does not grow with their number."""
        knots = self.fixes.time if sampler is None else sampler.knots
        within = np.diff(knots) <= self.max_gap
        while True:
            time, points = knots, self.fixes.points
            if sampler is not None:
                sampler.advance()
                time = np.unique(sampler.times_for_cells(geometry.width, within))
                points = sampler.draw(time)
            followed = within[np.searchsorted(knots, time[:-1], "right") - 1]
            if len(shown) < PATHS_KEPT:
                shown.append(_for_plots(len(shown), points, followed))
            stays: Stays = stays_of(time, points, followed, geometry)
            yield Visits.of(stays, geometry, PERSISTENCE in self.formula.variables)

    def _rows(self, visits: list[Visits], grid: Grid) -> tuple[Surroundings, list[Column], list[PathRows]]:
        around = Surroundings(grid, self.layers, (each.cell for each in visits))
        scopes = (around.scope(each, *np.nonzero(around.open_ways(each))) for each in visits)
        columns = [INTERCEPT, *self.formula.columns(self.formula.levels(scopes, self.choices), self.choices)]
        paths = [path_rows(each, around, self.formula, columns, self.choices) for each in visits]
        if any(len(path.exposed.weight) == 0 for path in paths):
            raise InputError(
                "Its path spends no time on usable cells. Check that the rasters cover it, or raise --max-gap."
            )
        return around, columns, paths

    def _warnings(self, facts: dict[str, Any]) -> list[str]:
        checked = {
            "Over half of the track's time is left out, in gaps or on unusable cells, for {}. Consider a longer "
            "--max-gap, "
            "or rasters that cover more.": facts["time_left_out"] > 0.5,
            "Fewer than 5 moves were seen for {}, so their estimates come mostly from the others. Consider a smaller "
            "--cell-size.": facts["moves"] < 5,
            "Too few paths were imputed for {}: other paths would give other estimates, and the intervals may be too "
            "narrow. Leave out --imputations.": facts.get("path_error", 0) > 2 * AIMED_PATH_ERROR
            or facts.get("paths", 5) < 5,
        }
        return [text for text, applies in checked.items() if applies]


def _indicator(columns: list[Column]) -> np.ndarray:
    return np.array([column.is_indicator for column in columns])


def _for_plots(number: int, points: np.ndarray, followed: np.ndarray) -> np.ndarray:
    """A path's number, x and y, thinned, with a row of NaN at each cut."""
    kept = np.flatnonzero(
        ~np.append(followed, False)
        | ~np.append(False, followed)
        | (np.arange(len(points)) % (1 + len(points) // POINTS_KEPT) == 0)
    )
    line = np.insert(points[kept], np.flatnonzero(~np.append(followed, True)[kept]) + 1, np.nan, axis=0)
    return np.column_stack([np.full(len(line), number), line])
