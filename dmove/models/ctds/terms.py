"""The four exits of a cell, and the terms x that give each its rate exp(x'b).

A layer, such as `elev`, is read in the cell that is being left. `grad(elev)` is its value in the neighbour less that in
the cell. `persistence` is the cosine between the move that entered the cell and the move that leaves it.
"""

from collections.abc import Collection, Iterable, Sequence

import numpy as np

from dmove.formulas.columns import INTERCEPT, Column, DesignInfo
from dmove.formulas.expressions import Scope
from dmove.formulas.formula import Formula, ModelFunction
from dmove.geography.geometry import Geometry
from dmove.landscape.reading.grid import Grid
from dmove.models.fitted.terms import Conditions, Terms, typed_conditions
from dmove.models.preparing.time_varying import TimeVaryingCovariates

NORTH, EAST, SOUTH, WEST, NO_MOVE = range(5)
# The change of row and column in each direction. STEPS also has that of NO_MOVE, which leads to the cell itself.
DIRECTIONS = np.array([(-1, 0), (0, 1), (1, 0), (0, -1)])
STEPS = np.vstack([DIRECTIONS, (0, 0)])
# The value of persistence, by the direction of entry (5) and of exit (4). It is zero where a path begins.
COSINES = np.vstack([DIRECTIONS @ DIRECTIONS.T, np.zeros(4)])

PERSISTENCE = "persistence"
GRAD = ModelFunction("grad", keeps_values=False)


def to_cell_units(points: np.ndarray, geometry: Geometry) -> np.ndarray:
    """Return points (n, 2) of x and y as rows and columns with fractions, in one array."""
    return np.column_stack(geometry.position_in_cells(*points.T))


def to_map_units(position: np.ndarray, geometry: Geometry) -> np.ndarray:
    """Return positions (..., 2) of row and column as x and y, in one array."""
    x, y = geometry.points_at(position[..., 0], position[..., 1])
    return np.stack((x, y), axis=-1)


def rows_and_columns(cell: np.ndarray, geometry: Geometry) -> np.ndarray:
    """Return the row and column, shaped (n, 2), of cells that are numbered row by row."""
    return np.column_stack(np.divmod(cell, geometry.columns))


def move_formula(text: str, text_columns: Collection[str] = ()) -> Formula:
    """Return the parsed formula, in which grad() may be used."""
    return Formula(text, [GRAD], text_columns)


def entry_directions(formula: Formula) -> np.ndarray:
    """Return the ways of entering a cell that the formula tells apart: all four with persistence, and else one."""
    if PERSISTENCE in formula.variables:
        return np.arange(len(DIRECTIONS))
    return np.array([NO_MOVE])


def move_scope(here: Conditions, there: Conditions) -> Scope:
    """Return the variables of moves from cells with the values `here` to neighbours with the values `there`."""
    return Scope(here, {GRAD.name: lambda inner: inner(Scope(there)) - inner(Scope(here))})


def design_columns(formula: Formula, design_info: DesignInfo, scopes: Iterable[Scope]) -> list[Column]:
    """Return the columns of an animal's design matrix: the intercept, and the terms with the classes that it met."""
    levels = formula.levels(scopes, design_info)
    return [INTERCEPT, *formula.columns(levels, design_info)]


class Neighbourhoods:
    """The layers at some cells and at their four neighbours. Nothing else of the grid is read.

    Cells are numbered row by row in a stack of grids, which has one grid for each entry of the time-varying covariates:

        cell = time bin * (rows * columns) + row * columns + column

    A cell is usable if it is on the grid and every layer has data there. Others are barriers.
    """

    def __init__(self, grid: Grid, layers: Sequence[str], covariates: TimeVaryingCovariates, cells: np.ndarray) -> None:
        geometry = grid.geometry
        self._cells = np.unique(cells)
        time_bin, cell_in_grid = np.divmod(self._cells, geometry.window.size)
        self._covariates = covariates[time_bin]

        centre = rows_and_columns(cell_in_grid, geometry)
        row, column = (centre[:, None] + STEPS).reshape(-1, 2).T
        dates = {name: np.repeat(date, len(STEPS)) for name, date in self._covariates.dates.items()}
        sampled = grid.sample(layers, row, column, dates)

        # These have a row for each cell, and a column for each of the STEPS.
        self._layers = {name: values.reshape(-1, len(STEPS)) for name, values in sampled.items()}
        self._is_usable = geometry.window.holds(row, column).reshape(-1, len(STEPS))
        for values in self._layers.values():
            self._is_usable &= ~np.isnan(values)

    def open_exits(self, cells: np.ndarray) -> np.ndarray:
        """Return whether both ends of each exit are usable, shaped (cells, 4)."""
        is_usable = self._is_usable[np.searchsorted(self._cells, cells)]
        return is_usable[:, :NO_MOVE] & is_usable[:, NO_MOVE:]

    def are_usable(self, cells: np.ndarray) -> np.ndarray:
        """Return whether each of the cells is usable."""
        return self._is_usable[np.searchsorted(self._cells, cells), NO_MOVE]

    def scope(self, cells: np.ndarray, entered: np.ndarray, direction: np.ndarray) -> Scope:
        """Return the variables of some exits, each given by its cell and its directions of entry and of exit."""
        index = np.searchsorted(self._cells, cells)
        shared = self._covariates[index].values | {PERSISTENCE: COSINES[entered, direction]}
        here = {name: values[index, NO_MOVE] for name, values in self._layers.items()}
        there = {name: values[index, direction] for name, values in self._layers.items()}
        return move_scope(here | shared, there | shared)

    def usable_values(self) -> dict[str, np.ndarray]:
        """Return each layer's values in the usable cells, without their neighbours."""
        is_usable = self._is_usable[:, NO_MOVE]
        return {name: values[is_usable, NO_MOVE] for name, values in self._layers.items()}


class MoveTerms(Terms):
    """The terms of a fitted CTDS model, under conditions that the user chooses."""

    def scope(self, conditions: Conditions, neighbour: Conditions | None = None) -> Scope:
        """Return the variables of a move. Unless they are given, the neighbour is like the cell, and persistence 0."""
        typical = self.typical | {PERSISTENCE: 0.0}
        here = typical | typed_conditions(conditions, typical)
        there = {**here, **(neighbour or {})}
        return move_scope(here, there)

    @property
    def settable(self) -> dict[str, str]:
        """The variables that describe a cell or a time, each under its own name."""
        return {name: name for name in self.typical if name != PERSISTENCE}

    def gain(self, name: str, there: Conditions, here: Conditions, shape: tuple[int, ...]) -> np.ndarray:
        """Return the terms of a move to a neighbour that has the layer `name` as in `there`, less a level move's.

        A level move is one to a neighbour that is like the cell being left.
        """
        neighbour = typed_conditions({name: there[name]}, self.typical)
        to_neighbour = self.matrix(self.scope(here, neighbour), shape)
        to_like_cell = self.matrix(self.scope(here), shape)
        return to_neighbour - to_like_cell
