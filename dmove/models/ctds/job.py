"""One animal's CTDS fit: impute its paths, turn each into moves, and mix the fits."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from dmove.common.errors import InputError
from dmove.formulas.columns import INTERCEPT, Choices, Column, indicators
from dmove.formulas.formula import Formula
from dmove.geography.geometry import Geometry
from dmove.inference.paths.errors import Fixes
from dmove.inference.paths.sampler import PathSampler
from dmove.inference.stage_one.imputation import PathRows, fit_paths, rough_path_share
from dmove.landscape.grid import Grid
from dmove.models.availability import validation_arrays
from dmove.models.job import AnimalFit
from dmove.models.record import HabitatDetails, layer_ranges
from dmove.store import storage

from .crossings import Stays, stays_of
from .move_rows import Surroundings, Visits, path_rows
from .record import PATH_SHARE
from .terms import PERSISTENCE

# With a share f of a term's variance between paths, M paths leave an error of sqrt(f / M) posterior SDs.
AIMED_PATH_ERROR = 0.1
FEWEST_PATHS = 20
PATHS_KEPT, POINTS_KEPT = 5, 4000  # For plots.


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
            needed = math.ceil(rough_path_share(paths, indicators(columns)).max() / AIMED_PATH_ERROR**2)
            if needed > count:
                visits += [next(drawn) for _ in range(needed - count)]
                around, columns, paths = self._rows(visits, grid)

        terms = tuple(column.name for column in columns)
        stage_one, share = fit_paths(terms, indicators(columns), paths, size, rng)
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
            facts |= {f"{PATH_SHARE}{term}]": float(each) for term, each in zip(terms, share, strict=True)}
        arrays = {
            "fixes": (("fix", "time_x_y"), np.column_stack([self.fixes.time, self.fixes.points])),
            "paths": (("path_point", "path_x_y"), np.vstack(shown)),
            **validation_arrays(paths[0].moves.values, paths[0].exposed, rng),
        }
        details = HabitatDetails(layer_ranges(around.ranges().items()), warnings=self._warnings(facts))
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
            "--max-gap, or rasters that cover more.": facts["time_left_out"] > 0.5,
            "Fewer than 5 moves were seen for {}, so their estimates come mostly from the others. Consider a smaller "
            "--cell-size.": facts["moves"] < 5,
            "Too few paths were imputed for {}: other paths would give other estimates, and the intervals may be too "
            "narrow. Leave out --imputations.": facts.get("path_error", 0) > 2 * AIMED_PATH_ERROR
            or facts.get("paths", 5) < 5,
        }
        return [text for text, applies in checked.items() if applies]


def _for_plots(number: int, points: np.ndarray, followed: np.ndarray) -> np.ndarray:
    """A path's number, x and y, thinned, with a row of NaN at each cut."""
    kept = np.flatnonzero(
        ~np.append(followed, False)
        | ~np.append(False, followed)
        | (np.arange(len(points)) % (1 + len(points) // POINTS_KEPT) == 0)
    )
    line = np.insert(points[kept], np.flatnonzero(~np.append(followed, True)[kept]) + 1, np.nan, axis=0)
    return np.column_stack([np.full(len(line), number), line])
