"""One animal's fixes and the grid, as the likelihood with a hidden path needs them."""

from dataclasses import dataclass, field, replace

import numpy as np

from dmove.common.errors import InputError
from dmove.formulas.columns import INTERCEPT, Choices, Column, indicators, require_finite
from dmove.formulas.formula import Formula
from dmove.inference.arrays import Bools, Floats, Ints
from dmove.inference.hidden.chain import Ways
from dmove.inference.hidden.corridors import Corridors, capsules
from dmove.inference.hidden.settling import Settled, Walk, settle
from dmove.inference.hidden.sketch import Sketch
from dmove.inference.hidden.stretches import Stretches
from dmove.inference.paths.errors import Fixes
from dmove.inference.paths.source import SplinePaths
from dmove.landscape.reading.grid import Grid

from . import cost
from .crossings import DIRECTIONS, place_in_cells
from .job import NO_USABLE_TIME
from .move_rows import Surroundings, Visits
from .schedule import Schedule
from .terms import headings_of

MOST_COLUMNS = 50
ERRORS_ASHORE = 5


@dataclass(frozen=True)
class GridLandscape:
    grid: Grid
    layers: list[str]
    formula: Formula
    choices: Choices
    schedule: Schedule = field(default_factory=Schedule)

    @property
    def size(self) -> int:
        return self.grid.geometry.window.size

    @property
    def columns(self) -> int:
        return self.grid.geometry.columns

    def usable(self, place: Ints, time: Floats | None = None) -> Bools:
        """For rows and columns, which may be off the grid. Without a time for each, dated layers do not count."""
        dated = self.schedule.occasions.dates
        names = [name for name in self.layers if time is not None or name not in dated]
        dates = {} if time is None else {name: each[self.schedule.at(time)] for name, each in dated.items()}
        missing = map(np.isnan, self.grid.sample(names, place[:, 0], place[:, 1], dates).values())
        return self.grid.geometry.window.holds(*place.T) & ~np.any(list(missing), axis=0)

    def neighbours(self, cells: Ints) -> Ints:
        place = (np.column_stack(np.divmod(cells, self.columns))[:, None] + DIRECTIONS).reshape(-1, 2)
        return np.where(self.usable(place), place @ [self.columns, 1], -1).reshape(-1, 4)

    def ways(self, cells: Ints) -> Ways:
        return self.described(cells)[0]

    def surroundings(self, cells: Ints) -> Surroundings:
        return Surroundings(self.grid, self.layers, self.schedule.occasions, [cells])

    def described(self, cells: Ints) -> tuple[Ways, list[Column]]:
        headings = headings_of(self.formula)
        cost.check_ways(4 * len(cells) * len(headings), len(self.formula.terms))
        around = self.surroundings(cells)
        visits = Visits.unmoving(np.repeat(cells, len(headings)), np.tile(headings, len(cells)))
        visit, direction = np.nonzero(is_open := around.open_ways(visits))
        if len(visit) == 0:
            raise InputError("No usable cell near its fixes has a usable neighbour. Check that the rasters cover it.")
        scope = around.scope(visits, visit, direction)
        columns = [INTERCEPT, *self.formula.columns(self.formula.levels([scope], self.choices), self.choices)]
        if len(columns) > MOST_COLUMNS:
            raise InputError(
                f"The formula makes {len(columns)} columns, and --path hidden takes {MOST_COLUMNS}. Merge classes."
            )
        values = np.zeros((len(columns), len(visits.cell), 4))
        values[:, visit, direction] = self.formula.matrix(scope, columns, self.choices, visit.shape)
        require_finite(values, columns, "in some cells that the animal may have visited")
        names, shape = tuple(column.name for column in columns), (len(columns), len(cells), -1, 4)
        neighbours = np.where(is_open[:: len(headings)], cells[:, None] + DIRECTIONS @ [self.columns, 1], -1)
        return Ways(names, indicators(columns), neighbours, values.reshape(shape), around.are_usable(cells)), columns

    def check_size(self, corridors: Corridors, moves: Floats) -> None:
        cells = np.diff(corridors.sets.indptr)[::2]
        cost.check_while_fitting(cost.Cost.of(cells, moves, self.formula))


@dataclass(frozen=True)
class HiddenWalk:
    spline: SplinePaths
    kept: Ints  # The numbers of the fixes that have a usable cell within reach.
    walk: Walk
    settled: Settled

    @classmethod
    def of(cls, fixes: Fixes, max_gap: float, landscape: GridLandscape, rng: np.random.Generator) -> "HiddenWalk":
        geometry, spline = landscape.grid.geometry, SplinePaths(fixes, rng)
        sketch, points = Sketch.of(spline), place_in_cells(fixes.points, geometry)
        centre, reach = place_in_cells(sketch.mean, geometry), cost.fix_reach(sketch.sd / geometry.width)
        on_barrier = ~landscape.usable(np.floor(points.clip(-1, 2**40)).astype(np.int64), fixes.time)
        seen = sketch.observations(fixes, np.array([[0, -1], [1, 0]]) / geometry.width, points, on_barrier)

        hours = cost.leg_hours(fixes, max_gap)
        rate = cost.rough_rate(centre, hours)
        cost.check_while_fitting(cost.Cost.around(centre, reach, hours, rate, landscape.formula))
        fix, place = capsules(centre, centre, reach)
        usable = landscape.usable(place, fixes.time[fix])
        # Where the errors are known to be small, an animal that is ashore is not taken to be in the nearest water.
        apart = np.hypot(*(np.abs(place + 0.5 - centre[fix]) - 0.5).clip(0).T) * geometry.width
        slack = np.where(fixes.is_argos[fixes.kind], np.inf, ERRORS_ASHORE * np.maximum(sketch.sd, fixes.error_sd))
        usable &= np.isin(fix, fix[usable & (apart <= slack[fix])])
        kept, fix = np.unique(fix[usable], return_inverse=True)
        hours = np.where(np.diff(kept, prepend=-2) == 1, hours[kept], -1)
        if not (hours > 0).any():
            raise InputError(NO_USABLE_TIME)
        legs, centre = np.flatnonzero(hours >= 0), centre[kept]
        leg, passed = capsules(centre[legs - 1], centre[legs], cost.leg_reach(reach[kept], hours, rate)[legs])
        time = fixes.time[kept]
        is_open = landscape.usable(passed, time[legs[leg]]) | landscape.usable(passed, time[legs[leg] - 1])
        rows = np.concatenate([2 * fix + 1, 2 * legs[leg[is_open]]])
        row, column = np.vstack([place[usable], passed[is_open]]).T
        corridors = Corridors.of(len(kept), rows, row * landscape.columns + column)

        by_fix = {name: getattr(seen, name)[kept] for name in ("points", "covariance", "kind", "trusted")}
        leg, seconds, occasion = landscape.schedule.split(np.where(hours > 0, np.roll(time, 1), time), time)
        stretches = Stretches(leg, np.where(hours[leg] < 0, -1, seconds / 3600), occasion)
        walk = Walk(replace(seen, **by_fix), hours, stretches, landscape)
        return cls(spline, kept, walk, settle(walk, corridors, rate, rng))

    @property
    def outlying(self) -> Bools:
        """By fix. Those that are far from every usable cell are not outliers, but left out."""
        settled, found = self.settled, np.zeros(len(self.spline.fixes.time), dtype=bool)
        found[self.kept] = settled.densities.outlying(settled.errors, settled.smoothed.occupancy[:, 0])
        return found

    @property
    def is_widened(self) -> bool:
        return self.spline.is_widened

    @property
    def blocked(self) -> Bools:
        """The legs for which the barriers leave no way."""
        return self.settled.smoothed.restarted[:, 0] > 0.5

    @property
    def followed(self) -> Bools:
        return (self.walk.hours >= 0) & ~self.blocked
