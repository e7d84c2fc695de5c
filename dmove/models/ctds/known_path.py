"""The CTDS likelihood of a known path, and the mixture over imputed paths (Hanks et al. 2015).

**The model.** An animal in a cell takes the exit d to one of its four neighbours at the rate exp(x_d'b) per hour. Here
b is the animal's coefficients, and x_d is the exit's terms (`terms.py`), the first of which is 1. An exit is open only
if the cell and the neighbour are both usable. So a stay is exponential, with the sum of the open exits' rates.

**A known path.** Cut the path into stays s, each in one cell and one time bin (`schedule.py`). Let t_s be a stay's
length in hours, and y_sd be 1 if it ended with a move through the exit d, and 0 otherwise. Then

    log L(b) = sum over stays s, and their open exits d, of [ y_sd x_sd'b - t_s exp(x_sd'b) ]

Up to a constant, that is the log-likelihood of y_sd ~ Poisson(t_s exp(x_sd'b)). A stay that ends at a gap, at the end
of the track or at a change of time bin is censored, and has y_sd = 0 for every d. Time in gaps and on unusable cells
adds nothing, and nor does a move into or out of such a cell. Rows with the same x are merged by summing their t and y.

`find_stays` finds the stays, `sum_stays` merges them, and `poisson_rows` builds the rows. They are evaluated by
`inference/likelihood.py`. With `--path linear`, the path is the straight line from each fix to the next.

**Imputed paths.** With `--path spline`, M paths are drawn from a model of the fixes that knows nothing of habitat
(`inference/paths/`). Let L_m be the likelihood above for the path m, and q the working prior of stage one. The paths'
posteriors are mixed equally, by `inference/stage_one/imputation.py`:

    p(b | fixes) = (1 / M) sum over m of L_m(b) q(b) / Z_m,        Z_m = integral of L_m(b) q(b) db

So, in stage two, the animal's likelihood is (1 / M) sum over m of L_m(b) / Z_m.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple

import numpy as np

from dmove.common.errors import InputError
from dmove.common.notices import Notice, Severity
from dmove.formulas.columns import Column, DesignInfo, indicators, require_finite
from dmove.formulas.expressions import Scope
from dmove.formulas.formula import Formula
from dmove.geography.geometry import Geometry
from dmove.inference.arrays import expand_counts
from dmove.inference.likelihood import Rows
from dmove.inference.paths.sampler import PathSampler
from dmove.inference.stage_one.imputation import PathRows, fit_paths, rough_path_share
from dmove.landscape.reading.grid import Grid
from dmove.models.fitted.availability import validation_arrays
from dmove.models.job import AnimalFit
from dmove.models.record import Facts

from .job import MAX_PLOTTED_PATHS, MovementJob, PathSummary, line_for_plots, no_usable_time
from .record import PATH_SHARE_PREFIX
from .schedule import Schedule
from .terms import (
    EAST,
    NO_MOVE,
    NORTH,
    PERSISTENCE,
    SOUTH,
    STEPS,
    WEST,
    Neighbourhoods,
    design_columns,
    to_cell_units,
)

MAX_CROSSINGS = 5_000_000  # Of one path.
MIN_STAY_HOURS = 1e-9  # A path through a corner stays in one cell for no time, and a stay's log must be finite.
# With a share f of a term's variance between paths, M paths leave an error of sqrt(f / M) posterior SDs.
TARGET_PATH_ERROR = 0.1
MIN_DEFAULT_PATHS = 20
MIN_PATHS_WITHOUT_WARNING = 5

TOO_FEW_PATHS = Notice(
    "few-imputations",
    Severity.SERIOUS,
    "Too few paths were imputed for {}: other paths would give other estimates, and the intervals may be too narrow. "
    "Leave out --imputations, and give `--path spline`.",
)


@dataclass(frozen=True)
class Stays:
    """A path's stays in cells, in order. Each unbroken part of the path is a piece.

    Attributes:
        row, column: The cell, which may be off the grid.
        began, ended: The times, in seconds.
        entered: The direction of the move that began the stay, or NO_MOVE at the start of a piece.
        left: The direction of the move that ended it, or NO_MOVE at the end of a piece.
    """

    row: np.ndarray
    column: np.ndarray
    began: np.ndarray
    ended: np.ndarray
    entered: np.ndarray
    left: np.ndarray


@dataclass(frozen=True)
class Visits:
    """A path's stays on the grid, summed by cell, by time bin and by the direction of entry.

    Attributes:
        cell: The cell and the time bin, numbered as in `Neighbourhoods`.
        entered: The direction of entry, or NO_MOVE if there was none or the formula ignores it.
        hours: The sum of t.
        moves: The sums of y, shaped (visits, 4).
    """

    cell: np.ndarray
    entered: np.ndarray
    hours: np.ndarray
    moves: np.ndarray

    def scope(self, neighbourhoods: Neighbourhoods, visit: np.ndarray, direction: np.ndarray) -> Scope:
        """Return the variables of some exits, each given by its visit's index and its direction."""
        return neighbourhoods.scope(self.cell[visit], self.entered[visit], direction)

    def open_exits(self, neighbourhoods: Neighbourhoods) -> tuple[np.ndarray, ...]:
        """Return the visit's index and the direction of each open exit, in order."""
        return np.nonzero(neighbourhoods.open_exits(self.cell))

    def usable_hours(self, neighbourhoods: Neighbourhoods) -> float:
        """Return the time spent on usable cells."""
        return float(self.hours[neighbourhoods.are_usable(self.cell)].sum())


def poisson_rows(
    visits: Visits,
    neighbourhoods: Neighbourhoods,
    formula: Formula,
    columns: list[Column],
    design_info: DesignInfo,
) -> PathRows:
    """Return the rows of one path's likelihood.

    Its `moves` have x once for each move, and give the sum of y x'b. Its `exposed` rows have x with the weight t, and
    give the sum of t exp(x'b).
    """
    visit, direction = visits.open_exits(neighbourhoods)
    hours = visits.hours[visit]
    moves = visits.moves[visit, direction]

    depends_on_direction = formula.calls("grad") or PERSISTENCE in formula.variables
    if not depends_on_direction and len(visit):
        # A cell's exits then have the same terms, so they are merged before the terms are computed.
        first_exit = np.flatnonzero(np.diff(visit, prepend=-1))
        hours = np.add.reduceat(hours, first_exit)
        moves = np.add.reduceat(moves, first_exit)
        visit = visit[first_exit]
        direction = direction[first_exit]

    scope = visits.scope(neighbourhoods, visit, direction)
    design = formula.matrix(scope, columns, design_info, visit.shape)  # Terms by exits.
    require_finite(design, columns, "in some cells that the path visits")

    exit_of_move = np.repeat(np.arange(len(visit)), moves)
    move_rows = Rows(design[:, exit_of_move], hours[exit_of_move])
    exposed_rows = Rows(design, hours).merged()
    return PathRows(move_rows, exposed_rows)


def sum_stays(stays: Stays, schedule: Schedule, geometry: Geometry, by_entry: bool) -> Visits:
    """Return the sums of the stays that are on the grid. Unless `by_entry`, the direction of entry is ignored."""
    on_grid = np.flatnonzero(geometry.window.holds(stays.row, stays.column))
    span, seconds, time_bin = schedule.split(stays.began[on_grid], stays.ended[on_grid])
    stay = on_grid[span]

    cell_in_grid = stays.row * geometry.columns + stays.column
    cell = time_bin * geometry.window.size + cell_in_grid[stay]
    entered = stays.entered[stay] if by_entry else NO_MOVE
    # Where a change of time bin cuts a stay, only its last part ends with the move.
    goes_on = np.diff(stay, append=-1) == 0
    left = np.where(goes_on, NO_MOVE, stays.left[stay])

    kinds = len(STEPS)  # The four directions, and NO_MOVE.
    keys, visit = np.unique(kinds * cell + entered, return_inverse=True)
    hours = np.bincount(visit, seconds / 3600, len(keys))
    endings = np.bincount(kinds * visit + left, minlength=kinds * len(keys))
    moves = endings.reshape(-1, kinds)[:, :NO_MOVE]
    return Visits(
        cell=keys // kinds,
        entered=keys % kinds,
        hours=np.maximum(hours, MIN_STAY_HOURS),
        moves=moves.astype(np.int32),
    )


class _Entries(NamedTuple):
    """Entries into cells: on which segment of a path, after what fraction of it, and in which direction."""

    segment: np.ndarray
    fraction: np.ndarray
    direction: np.ndarray


def find_stays(time: np.ndarray, points: np.ndarray, is_followed: np.ndarray, geometry: Geometry) -> Stays:
    """Return the stays of a path of straight segments, from the exact times at which it crosses the grid's lines.

    Args:
        time: The times of the n points, in seconds.
        points: Their x and y, shaped (n, 2).
        is_followed: Which of the n - 1 segments count. Each unbroken run of them is a piece.
        geometry: The grid's cells.
    """
    position = to_cell_units(points, geometry)
    cell = np.floor(position).astype(np.int64)
    crossings = np.abs(np.diff(cell, axis=0)) * is_followed[:, None]
    if crossings.sum() > MAX_CROSSINGS:
        raise InputError(
            f"The path crosses {crossings.sum():,} cells; the limit is {MAX_CROSSINGS:,}. Give a larger --cell-size.",
            code="too-many-crossings",
        )
    first_points = np.flatnonzero(is_followed & ~np.append(False, is_followed[:-1]))
    last_points = np.flatnonzero(is_followed & ~np.append(is_followed[1:], False)) + 1
    pieces = len(first_points)

    # The fraction -1 sorts the start of a piece before all its crossings.
    starts = _Entries(first_points, np.full(pieces, -1.0), np.full(pieces, NO_MOVE))
    of_rows = _line_crossings(position[:, 0], cell[:, 0], crossings[:, 0], SOUTH, NORTH)
    of_columns = _line_crossings(position[:, 1], cell[:, 1], crossings[:, 1], EAST, WEST)
    segment, fraction, entered = _in_order(starts, of_rows, of_columns)

    began = time[segment] + np.maximum(fraction, 0) * (time[segment + 1] - time[segment])
    left = np.append(entered[1:], NO_MOVE)[: len(entered)]
    ended = np.roll(began, -1)
    ended[left == NO_MOVE] = time[last_points]

    # A cell is the sum of all steps so far, in which a piece begins with a jump from where the last one ended.
    steps = STEPS[entered]
    cell_before_piece = np.vstack([(0, 0), cell[last_points[:-1]]])[:pieces]
    steps[entered == NO_MOVE] = cell[first_points] - cell_before_piece
    row, column = np.cumsum(steps, axis=0).T
    return Stays(row, column, began, np.maximum(ended, began), entered, left)


def _line_crossings(
    position: np.ndarray,
    cell: np.ndarray,
    counts: np.ndarray,
    forward: int,
    backward: int,
) -> _Entries:
    """Return the crossings along one axis, given the points' positions and cells on it and each segment's count."""
    segment, rank = expand_counts(counts)
    start = position[segment]
    travel = position[segment + 1] - start
    line = cell[segment] + np.where(travel > 0, rank + 1, -rank)
    direction = np.where(travel > 0, forward, backward)
    return _Entries(segment, (line - start) / travel, direction)


def _in_order(*parts: _Entries) -> _Entries:
    """Return all entries in order of time. Ties keep their order, so a corner is crossed in two moves."""
    segment = np.concatenate([part.segment for part in parts])
    fraction = np.concatenate([part.fraction for part in parts])
    direction = np.concatenate([part.direction for part in parts])
    order = np.lexsort([fraction, segment])
    return _Entries(segment[order], fraction[order], direction[order])


@dataclass(frozen=True)
class KnownPathJob(MovementJob):
    """One animal's fit to paths that are each taken as known.

    Attributes:
        impute: Whether paths are drawn from the spline. If not, the one path joins the fixes.
        imputations: The number of paths, or None for as many as TARGET_PATH_ERROR needs.
    """

    impute: bool
    imputations: int | None

    def fit(self, grid: Grid, size: int, rng: np.random.Generator) -> AnimalFit:
        """Return `size` draws from the mixture of the paths' posteriors, with all that is stored beside them."""
        sampler = PathSampler(self.fixes, rng) if self.impute else None
        schedule = self.schedule(grid.geometry)
        lines: list[np.ndarray] = []
        paths = self._summed_paths(sampler, schedule, grid.geometry, lines)

        count = 1
        if self.impute:
            count = self.imputations or MIN_DEFAULT_PATHS
        visits = [next(paths) for _ in range(count)]
        visited, columns, rows = self._rows(visits, schedule, grid)
        if self.impute and self.imputations is None:
            rough_share = rough_path_share(rows, indicators(columns)).max()
            needed = math.ceil(rough_share / TARGET_PATH_ERROR**2)
            if needed > count:
                visits += islice(paths, needed - count)
                visited, columns, rows = self._rows(visits, schedule, grid)

        terms = tuple(column.name for column in columns)
        stage_one, path_shares = fit_paths(terms, indicators(columns), rows, size, rng)

        facts: Facts = {}
        warnings = []
        if sampler is not None:
            path_error = math.sqrt(path_shares.max() / len(rows))
            facts = {
                "paths": len(rows),
                "outliers": sampler.outliers,
                "correlated_errors": sampler.correlated_errors,
                "path_error": path_error,
            }
            for term, share in zip(terms, path_shares, strict=True):
                facts[f"{PATH_SHARE_PREFIX}{term}]"] = float(share)
            if path_error > 2 * TARGET_PATH_ERROR or len(rows) < MIN_PATHS_WITHOUT_WARNING:
                warnings.append(TOO_FEW_PATHS)

        summary = PathSummary(
            moves=float(np.mean([len(path.moves.weight) for path in rows])),
            usable_hours=float(np.mean([path.usable_hours(visited) for path in visits])),
            visited=visited,
            lines=lines,
            facts=facts,
            arrays=validation_arrays(rows[0].moves.values, rows[0].exposed, rng),
            warnings=warnings,
        )
        return self.animal_fit(stage_one, columns, schedule, summary)

    def _summed_paths(
        self,
        sampler: PathSampler | None,
        schedule: Schedule,
        geometry: Geometry,
        lines: list[np.ndarray],
    ) -> Iterator[Visits]:
        """Yield one path after another, without end, and add the first few to `lines` for plots.

        Each is summed by cell as soon as it is drawn, so that the points of many paths are never in memory together.
        """
        knots = self.fixes.time if sampler is None else sampler.knots
        middles = (knots[:-1] + knots[1:]) / 2
        follows_knot = (np.diff(knots) <= self.max_gap) & ~self.fixes.are_cut(middles)
        by_entry = PERSISTENCE in self.formula.variables
        while True:
            if sampler is None:
                time = knots
                points = self.fixes.points
            else:
                sampler.advance()
                time = np.unique(sampler.times_for_cells(geometry.width, follows_knot))
                points = sampler.draw(time)
            knot_before = np.searchsorted(knots, time[:-1], "right") - 1
            is_followed = follows_knot[knot_before]
            if len(lines) < MAX_PLOTTED_PATHS:
                lines.append(line_for_plots(len(lines), points, is_followed))
            stays = find_stays(time, points, is_followed, geometry)
            yield sum_stays(stays, schedule, geometry, by_entry)

    def _rows(
        self,
        paths: list[Visits],
        schedule: Schedule,
        grid: Grid,
    ) -> tuple[Neighbourhoods, list[Column], list[PathRows]]:
        """Return the cells that any path visits, the columns that all paths share, and each path's rows."""
        cells = np.concatenate([path.cell for path in paths])
        visited = Neighbourhoods(grid, self.layers, schedule.covariates, cells)
        scopes = (path.scope(visited, *path.open_exits(visited)) for path in paths)
        columns = design_columns(self.formula, self.design_info, scopes)
        rows = [poisson_rows(path, visited, self.formula, columns, self.design_info) for path in paths]
        if any(len(path.exposed.weight) == 0 for path in rows):
            raise no_usable_time()
        return visited, columns, rows
