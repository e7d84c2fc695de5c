"""From stays to the rows of the CTDS likelihood: y ~ Poisson(hours exp(x'b)), with one row for each neighbour."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from dmove.formulas.columns import Choices, Column, require_finite
from dmove.formulas.expressions import Scope
from dmove.formulas.formula import Formula
from dmove.geography.geometry import Geometry
from dmove.inference.likelihood import Rows
from dmove.inference.stage_one.imputation import PathRows
from dmove.landscape.reading.grid import Grid
from dmove.models.preparing.occasions import Occasions

from .crossings import DIRECTIONS, NO_MOVE, Stays
from .schedule import Schedule
from .terms import PERSISTENCE, move_scope

# The cosine between the move that began a stay (by row) and each way out.
COSINES = np.vstack([DIRECTIONS @ DIRECTIONS.T, np.zeros(4)])
SHORTEST_HOURS = 1e-9  # A path through a corner stays in one cell for no time, and a stay's log must be finite.


@dataclass(frozen=True)
class Visits:
    """A path's stays on the grid, summed by cell, by occasion, and by the direction of entry."""

    cell: np.ndarray  # Row-major, in a stack of grids that has one for each occasion.
    entered: np.ndarray
    hours: np.ndarray
    exits: np.ndarray  # visits by directions: the number of moves

    @classmethod
    def unmoving(cls, cell: np.ndarray, entered: np.ndarray) -> "Visits":
        """One hour in each cell, for when only the terms' values are wanted."""
        return cls(cell, entered, np.ones(len(cell)), np.zeros((len(cell), 4), dtype=np.int32))

    @classmethod
    def of(cls, stays: Stays, schedule: Schedule, geometry: Geometry, by_entry: bool) -> "Visits":
        on_grid = np.flatnonzero(geometry.window.holds(stays.row, stays.column))
        part_of, seconds, occasion = schedule.split(stays.began[on_grid], stays.ended[on_grid])
        stay = on_grid[part_of]
        cell = occasion * geometry.window.size + (stays.row * geometry.columns + stays.column)[stay]
        keys, visit = np.unique(5 * cell + (stays.entered[stay] if by_entry else NO_MOVE), return_inverse=True)
        left = np.where(np.diff(stay, append=-1) == 0, NO_MOVE, stays.left[stay])
        exits = np.bincount(5 * visit + left, minlength=5 * len(keys)).reshape(-1, 5)[:, :4]
        hours = np.bincount(visit, seconds / 3600, len(keys))
        return cls(keys // 5, keys % 5, np.maximum(hours, SHORTEST_HOURS), exits.astype(np.int32))


class Surroundings:
    """The layers at the visited cells and at their four neighbours. Nothing else of the grid is read."""

    def __init__(self, grid: Grid, layers: Sequence[str], occasions: Occasions, cells: Iterable[np.ndarray]) -> None:
        self._cells = np.unique(np.concatenate(list(cells)))
        occasion, cell = np.divmod(self._cells, grid.geometry.window.size)
        centre, self._occasions = np.column_stack(np.divmod(cell, grid.geometry.columns)), occasions[occasion]
        row, column = (centre[:, None] + np.vstack([DIRECTIONS, (0, 0)])).reshape(-1, 2).T
        dates = {name: np.repeat(each, 5) for name, each in self._occasions.dates.items()}
        self._values = {name: each.reshape(-1, 5) for name, each in grid.sample(layers, row, column, dates).items()}
        self._usable = grid.geometry.window.holds(row, column).reshape(-1, 5)
        for values in self._values.values():
            self._usable &= ~np.isnan(values)

    def open_ways(self, visits: Visits) -> np.ndarray:
        """Visits by directions: both cells are usable. Unusable ones are barriers."""
        usable = self._usable[np.searchsorted(self._cells, visits.cell)]
        return usable[:, :4] & usable[:, 4:]

    def are_usable(self, cells: np.ndarray) -> np.ndarray:
        return self._usable[np.searchsorted(self._cells, cells), 4]

    def usable_hours(self, visits: Visits) -> float:
        return float(visits.hours[self.are_usable(visits.cell)].sum())

    def scope(self, visits: Visits, visit: np.ndarray, direction: np.ndarray) -> Scope:
        """For the ways out that are given by `visit` and `direction`."""
        place = np.searchsorted(self._cells, visits.cell[visit])
        shared = self._occasions[place].values | {PERSISTENCE: COSINES[visits.entered[visit], direction]}
        here = {name: values[place, 4] for name, values in self._values.items()}
        there = {name: values[place, direction] for name, values in self._values.items()}
        return move_scope(here | shared, there | shared)

    def ranges(self) -> dict[str, np.ndarray]:
        return {name: values[self._usable[:, 4], 4] for name, values in self._values.items()}


def path_rows(
    visits: Visits, surroundings: Surroundings, formula: Formula, columns: list[Column], choices: Choices
) -> PathRows:
    ways = surroundings.open_ways(visits)
    visit, direction = np.nonzero(ways)
    hours, moves = visits.hours[visit], visits.exits[visit, direction]
    # Then a cell's four ways out have the same terms, and are merged into one row.
    if not formula.calls("grad") and PERSISTENCE not in formula.variables:
        first = np.flatnonzero(np.diff(visit, prepend=-1))
        hours, moves = (np.add.reduceat(each, first) if len(first) else each for each in (hours, moves))
        visit, direction = visit[first], direction[first]
    matrix = formula.matrix(surroundings.scope(visits, visit, direction), columns, choices, visit.shape)
    require_finite(matrix, columns, "in some cells that the path visits")
    made = np.repeat(np.arange(len(visit)), moves)
    return PathRows(Rows(matrix[:, made], hours[made]), Rows(matrix, hours).merged())
