"""The CTDS likelihood of the fixes themselves, summed over all paths (Hewitt et al. 2023).

**The chain.** The hidden state is the animal's cell, with the direction in which it entered if the formula has
`persistence`. Through each open exit d it moves at the rate exp(x_d'b) per hour, where b is its coefficients and x_d is
the exit's terms (`terms.py`). Those rates make the generator Q(b), whose diagonal is minus each state's total rate R.

**The fixes.** Let e_i be the vector of the densities of fix i for an animal in each state. It comes from a t error
about a uniform point in the cell, or about its centre if the fixes clearly say so. Leg i is the t_i hours from fix
i - 1 to fix i. The forward algorithm gives

    u_i = (phi_(i-1) exp(Q t_i)) * e_i,        phi_i = u_i / sum(u_i),        log L(b) = sum over i of log sum(u_i)

where phi_i is the row of the states' probabilities given the fixes so far, and * multiplies elementwise. If the time
bin changes within a leg (`schedule.py`), exp(Q t_i) is the product of such factors over the leg's parts.

**Pieces.** A piece of track begins at the first fix, after a gap, and after a fix that is left out. There
phi_(i-1) exp(Q t_i) is replaced by a 1 for each state, so all states are equally likely, though not normalised. Within
a piece, 1e-60 is added to it for each state. That counts only where barriers block every route, and starts a piece too.

**Approximations.** Only a corridor of cells near the track takes part, and what leaves it is lost. R is held under a
top rate, as R (1 + (R / top)^4)^(-1/4). The errors' scales and tails are estimated, and then held fixed. Draws of b
come from a surrogate likelihood, whose error is measured and stored.

This module builds the terms, the legs and the first corridors. The rest is in `inference/hidden/`: `chain.py` evaluates
log L, with the recursion compiled in `kernel.py`; `density.py` gives e_i; `settling.py` refines the corridors and the
errors; and `draws.py` fits the surrogate.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from dmove.common.errors import InputError
from dmove.common.notices import Notice, Severity
from dmove.formulas.columns import Column, DesignInfo, indicators, require_finite
from dmove.formulas.formula import Formula
from dmove.geography.geometry import Geometry
from dmove.inference.arrays import Bools, Floats, Ints
from dmove.inference.hidden.chain import CellChain, Path, Ways
from dmove.inference.hidden.corridors import Corridors, capsules
from dmove.inference.hidden.density import Observations
from dmove.inference.hidden.draws import fit_hidden
from dmove.inference.hidden.settling import Settled, Walk, settle
from dmove.inference.hidden.sketch import Sketch
from dmove.inference.hidden.stretches import Stretches
from dmove.inference.likelihood import Rows
from dmove.inference.paths.errors import Fixes
from dmove.inference.paths.source import SplinePaths
from dmove.landscape.reading.grid import Grid
from dmove.models.fitted.availability import MAX_VALIDATION_ROWS, validation_arrays
from dmove.models.job import AnimalFit
from dmove.store.zarr_arrays import Arrays

from . import cost
from .job import MAX_PLOTTED_PATHS, MovementJob, PathSummary, line_for_plots, no_usable_time
from .record import CtdsDetails
from .schedule import Schedule
from .terms import (
    DIRECTIONS,
    Neighbourhoods,
    design_columns,
    entry_directions,
    rows_and_columns,
    to_cell_units,
    to_map_units,
)

MAX_COLUMNS = 50  # Of the design matrix.
MAX_SDS_FROM_USABLE_CELL = 5  # A fix that is farther from every usable cell is left out, unless it is from Argos.
MAX_OUTLIER_SHARE = 0.15  # Of the fixes, without a warning.
MAX_CAPPED_SHARE = 0.1  # Of the moves that are made near the top rate, without a warning.
MIN_VISITED_SHARE = 1e-4  # A cell counts as visited if it has this share of the time of the most visited one.

# The stored arrays from which an animal's paths can be drawn again.
TRACK_ARRAYS = ("fixes", "fix_errors", "error_kinds", "cuts", "schedule")

UNSETTLED = Notice(
    "hidden-path-unsettled",
    Severity.SERIOUS,
    "In the fit of {}, the search for the path and the size of the location errors did not converge, so the estimates "
    "may be off. Try larger cells or fewer terms.",
)
RATES_CAPPED = Notice(
    "rates-capped",
    Severity.SERIOUS,
    "In the fit of {}, many cells are crossed faster than the fixes can time, and their rate had to be limited. The "
    "terms that cause this are known only to be large. Transform a layer with extreme values, as with log(), or merge "
    "rare classes.",
)
CUT_AT_BARRIER = Notice(
    "track-cut-at-barrier",
    Severity.SERIOUS,
    "Barriers block every route between some successive fixes of {}, so the track is cut there. Check that no-data "
    "marks only what cannot be crossed. Cells that meet at a corner are not neighbours.",
)
MANY_OUTLIERS = Notice(
    "many-outliers",
    Severity.SERIOUS,
    f"Over {MAX_OUTLIER_SHARE:.0%} of the fixes of {{}} were taken for outliers. Check their stated errors, and that "
    "the rasters cover them.",
)


@dataclass(frozen=True)
class ExitDesign(Ways):
    """The terms x of every exit of some cells, with the formula's columns that they stand for."""

    columns: list[Column]


@dataclass(frozen=True)
class StateSpace:
    """The grid and the formula, as the chain in `inference/hidden/` asks for them."""

    grid: Grid
    layers: list[str]
    formula: Formula
    design_info: DesignInfo
    schedule: Schedule = field(default_factory=Schedule)

    @property
    def size(self) -> int:
        """The number of the grid's cells."""
        return self.grid.geometry.window.size

    @property
    def columns(self) -> int:
        """The number of the grid's columns."""
        return self.grid.geometry.columns

    def are_usable(self, cells: Ints, time: Floats | None = None) -> Bools:
        """Return whether each cell is on the grid and has data. Without a time for each, dated layers do not count.

        `cells` has rows and columns, shaped (n, 2).
        """
        dates_by_bin = self.schedule.covariates.dates
        if time is None:
            layers = [name for name in self.layers if name not in dates_by_bin]
            dates = {}
        else:
            layers = self.layers
            dates = {name: by_bin[self.schedule.bin_at(time)] for name, by_bin in dates_by_bin.items()}

        row, column = cells.T
        is_usable = self.grid.geometry.window.holds(row, column)
        for values in self.grid.sample(layers, row, column, dates).values():
            is_usable &= ~np.isnan(values)
        return is_usable

    def neighbours(self, cells: Ints) -> Ints:
        """Return the numbers of the numbered cells' neighbours, shaped (cells, 4), with -1 for a barrier."""
        centre = rows_and_columns(cells, self.grid.geometry)
        beside = (centre[:, None] + DIRECTIONS).reshape(-1, 2)
        number = beside @ [self.columns, 1]
        return np.where(self.are_usable(beside), number, -1).reshape(-1, 4)

    def neighbourhoods(self, cells: Ints) -> Neighbourhoods:
        """Return the layers at and beside these cells."""
        return Neighbourhoods(self.grid, self.layers, self.schedule.covariates, cells)

    def ways(self, cells: Ints) -> ExitDesign:
        """Return the terms x of each exit of these cells, which are numbered as in `Neighbourhoods`."""
        entries = entry_directions(self.formula)
        cost.check_exit_memory(4 * len(cells) * len(entries), len(self.formula.terms))
        neighbourhoods = self.neighbourhoods(cells)

        cell_of_state = np.repeat(cells, len(entries))
        entry_of_state = np.tile(entries, len(cells))
        is_open = neighbourhoods.open_exits(cell_of_state)
        state, direction = np.nonzero(is_open)
        if len(state) == 0:
            raise InputError(
                "No usable cell near its fixes has a usable neighbour. Check that the rasters cover it.",
                code="no-usable-neighbour",
            )

        scope = neighbourhoods.scope(cell_of_state[state], entry_of_state[state], direction)
        columns = design_columns(self.formula, self.design_info, [scope])
        if len(columns) > MAX_COLUMNS:
            raise InputError(
                f"The formula makes {len(columns)} columns, and `--path hidden` takes {MAX_COLUMNS}. Merge classes.",
                code="too-many-columns",
            )
        design = np.zeros((len(columns), len(cell_of_state), 4))
        design[:, state, direction] = self.formula.matrix(scope, columns, self.design_info, state.shape)
        require_finite(design, columns, "in some cells that the animal may have visited")

        neighbours = cells[:, None] + DIRECTIONS @ [self.columns, 1]
        return ExitDesign(
            terms=tuple(column.name for column in columns),
            indicator=indicators(columns),
            neighbours=np.where(is_open[:: len(entries)], neighbours, -1),
            values=design.reshape(len(columns), len(cells), -1, 4),
            usable=neighbourhoods.are_usable(cells),
            columns=columns,
        )

    def check_size(self, corridors: Corridors, moves: Floats) -> None:
        """Refuse corridors that would cost too much, with this many moves in each leg."""
        cells_per_leg = np.diff(corridors.sets.indptr)[::2]
        cost.check_while_fitting(cost.cost_of_corridors(cells_per_leg, moves, self.formula))


@dataclass(frozen=True)
class HiddenTrack:
    """One animal's hidden chain, with its corridors and location errors settled.

    Attributes:
        spline: The spline paths that gave the first idea of where the animal was.
        kept: The indices of the fixes that have a usable cell within reach. Only these take part.
        walk: Those fixes, and the legs that end at them.
        settled: The chain, with its mode and what it implies of the path.
    """

    spline: SplinePaths
    kept: Ints
    walk: Walk
    settled: Settled

    @property
    def is_outlier(self) -> Bools:
        """Which of all the fixes are outliers. One that is far from every usable cell is not, but is left out."""
        settled = self.settled
        is_outlier = np.zeros(len(self.spline.fixes.time), dtype=bool)
        is_outlier[self.kept] = settled.densities.outlying(settled.errors, settled.smoothed.occupancy[:, 0])
        return is_outlier

    @property
    def is_blocked(self) -> Bools:
        """For which legs the barriers block every route."""
        return self.settled.smoothed.restarted[:, 0] > 0.5

    @property
    def is_followed(self) -> Bools:
        """Which legs count in the likelihood."""
        return (self.walk.hours >= 0) & ~self.is_blocked


def settle_track(fixes: Fixes, max_gap: float, space: StateSpace, rng: np.random.Generator) -> HiddenTrack:
    """Return an animal's hidden chain. Its first corridors are laid along the mean of some spline paths."""
    geometry = space.grid.geometry
    spline = SplinePaths(fixes, rng)
    sketch = Sketch.of(spline)
    observations = _observations(fixes, sketch, space)

    centre = to_cell_units(sketch.mean, geometry)
    radius = cost.fix_radius(sketch.sd / geometry.width)
    hours = cost.leg_hours(fixes, max_gap)
    rate = cost.rough_rate(centre, hours)
    cost.check_while_fitting(cost.cost_along_track(centre, radius, hours, rate, space.formula))

    fix, fix_cells = _cells_near_fixes(fixes, sketch, centre, radius, space)
    kept, fix = np.unique(fix, return_inverse=True)
    follows_kept_fix = np.diff(kept, prepend=-2) == 1
    hours = np.where(follows_kept_fix, hours[kept], -1)
    if not (hours > 0).any():
        raise no_usable_time()

    time = fixes.time[kept]
    leg_radius = cost.leg_radius(radius[kept], hours, rate)
    leg, leg_cells = _cells_near_legs(time, hours, centre[kept], leg_radius, space)
    # Set 2i of the corridors holds the cells of leg i, and set 2i + 1 those of fix i.
    sets = np.concatenate([2 * fix + 1, 2 * leg])
    row, column = np.vstack([fix_cells, leg_cells]).T
    corridors = Corridors.of(len(kept), sets, row * space.columns + column)

    observations = replace(
        observations,
        points=observations.points[kept],
        covariance=observations.covariance[kept],
        kind=observations.kind[kept],
        trusted=observations.trusted[kept],
    )
    walk = Walk(observations, hours, _split_legs(time, hours, space.schedule), space)
    return HiddenTrack(spline, kept, walk, settle(walk, corridors, rate, rng))


def _observations(fixes: Fixes, sketch: Sketch, space: StateSpace) -> Observations:
    """Return the fixes and their errors in units of cells."""
    geometry = space.grid.geometry
    position = to_cell_units(fixes.points, geometry)
    cells = np.floor(position.clip(-1, 2**40)).astype(np.int64)  # The clip keeps wild fixes within the integers.
    is_on_barrier = ~space.are_usable(cells, fixes.time)
    error_to_cells = np.array([[0, -1], [1, 0]]) / geometry.width
    return sketch.observations(fixes, error_to_cells, position, is_on_barrier)


def _cells_near_fixes(
    fixes: Fixes,
    sketch: Sketch,
    centre: Floats,
    radius: Floats,
    space: StateSpace,
) -> tuple[Ints, Ints]:
    """Return pairs of a fix's index and the row and column of a usable cell within `radius` of its `centre`."""
    fix, cells = capsules(centre, centre, radius)
    is_usable = space.are_usable(cells, fixes.time[fix])

    # Where the errors are known to be small, an animal that is ashore is not taken to be in the nearest water.
    to_cell_edge = (np.abs(cells + 0.5 - centre[fix]) - 0.5).clip(0)
    distance = np.hypot(*to_cell_edge.T) * space.grid.geometry.width
    max_distance = MAX_SDS_FROM_USABLE_CELL * np.maximum(sketch.sd, fixes.error_sd)
    max_distance = np.where(fixes.is_argos[fixes.kind], np.inf, max_distance)
    plausible_fixes = fix[is_usable & (distance <= max_distance[fix])]

    is_kept = is_usable & np.isin(fix, plausible_fixes)
    return fix[is_kept], cells[is_kept]


def _cells_near_legs(
    time: Floats,
    hours: Floats,
    centre: Floats,
    radius: Floats,
    space: StateSpace,
) -> tuple[Ints, Ints]:
    """Return pairs of a leg's index and the row and column of a cell near it that is usable at either of its ends."""
    followed = np.flatnonzero(hours >= 0)
    index, cells = capsules(centre[followed - 1], centre[followed], radius[followed])
    leg = followed[index]
    is_usable = space.are_usable(cells, time[leg]) | space.are_usable(cells, time[leg - 1])
    return leg[is_usable], cells[is_usable]


def _split_legs(time: Floats, hours: Floats, schedule: Schedule) -> Stretches:
    """Return the parts of the legs within which the rates are constant."""
    begin = np.where(hours > 0, np.roll(time, 1), time)
    leg, seconds, time_bin = schedule.split(begin, time)
    part_hours = np.where(hours[leg] < 0, -1, seconds / 3600)
    return Stretches(leg, part_hours, time_bin)


@dataclass(frozen=True)
class HiddenPathJob(MovementJob):
    """One animal's fit to the likelihood of its fixes."""

    def fit(self, grid: Grid, size: int, rng: np.random.Generator) -> AnimalFit:
        """Return `size` draws of the animal's coefficients, with all that is stored beside them."""
        schedule = self.schedule(grid.geometry)
        space = StateSpace(grid, self.layers, self.formula, self.design_info, schedule)
        track = settle_track(self.fixes, self.max_gap, space, rng)
        settled = track.settled
        stage_one = fit_hidden(track.walk, settled, size, rng)

        design = settled.chain.ways
        assert isinstance(design, ExitDesign)
        fit = self.animal_fit(stage_one, design.columns, schedule, self._summary(track, space, rng))

        # The surrogate gives log L only up to a constant, which a comparison of models needs.
        exact = settled.smoothed.log_likelihood[0]
        surrogate = stage_one.components[0].likelihood(settled.mode.point[None])[0]
        assert isinstance(fit.details, CtdsDetails)
        pieces = int((~track.is_followed).sum())
        details = replace(fit.details, log_constant=float(exact - surrogate), pieces=pieces)
        return replace(fit, details=details)

    def _summary(self, track: HiddenTrack, space: StateSpace, rng: np.random.Generator) -> PathSummary:
        """Return what the fixes imply of the path, with the coefficients at their mode."""
        settled = track.settled
        chain = settled.chain
        # These are expectations, by exit.
        moves = settled.smoothed.moves[:, 0]
        hours = settled.smoothed.hours[:, 0] * chain.is_open
        validation = _validation_sample(chain, moves, hours, settled.moments.informed(True), rng)

        paths = chain.paths(np.tile(settled.mode.point, (MAX_PLOTTED_PATHS, 1)), rng)
        lines = [_line(number, path, space.grid.geometry, rng) for number, path in enumerate(paths)]

        outliers = int(track.is_outlier.sum())
        cuts = int(track.is_blocked.sum())
        warnings = []
        if not settled.is_steady:
            warnings.append(UNSETTLED)
        if settled.held_share > MAX_CAPPED_SHARE:
            warnings.append(RATES_CAPPED)
        if cuts > 0:
            warnings.append(CUT_AT_BARRIER)
        if outliers > MAX_OUTLIER_SHARE * len(self.fixes.time):
            warnings.append(MANY_OUTLIERS)

        hours_by_cell = hours.reshape(len(chain.cells), -1).sum(axis=1)
        is_visited = hours_by_cell >= MIN_VISITED_SHARE * hours_by_cell.max()
        return PathSummary(
            moves=float(moves.sum()),
            usable_hours=float(track.walk.hours[track.is_followed].sum()),
            visited=space.neighbourhoods(chain.cells[is_visited]),
            lines=lines,
            facts={
                "outliers": outliers,
                "correlated_errors": track.spline.is_widened,
                "cuts_at_barriers": cuts,
            },
            arrays={**validation, **_track_arrays(self.fixes, space.schedule)},
            warnings=warnings,
        )


def _validation_sample(
    chain: CellChain,
    moves: Floats,
    hours: Floats,
    is_informed: Bools,
    rng: np.random.Generator,
) -> Arrays:
    """Return rows like a known path's: a sample of the expected moves, and the exits weighted by the expected hours.

    The terms of which the animal's data say nothing are set to zero.
    """
    count = min(round(moves.sum()), MAX_VALIDATION_ROWS)
    weight = moves + 1e-99  # It must not sum to zero.
    sampled = rng.choice(len(moves), count, p=weight / weight.sum())
    used = chain.values[:, sampled] * is_informed[:, None]
    exposed = Rows(chain.values[:, hours > 0] * is_informed[:, None], hours[hours > 0])
    return validation_arrays(used, exposed, rng)


def _line(number: int, path: Path, geometry: Geometry, rng: np.random.Generator) -> np.ndarray:
    """Return a line through a random point of each cell, so that paths and repeated visits do not hide each other."""
    within_cell = rng.uniform(0.2, 0.8, (len(path.cell), 2))
    position = rows_and_columns(path.cell, geometry) + within_cell
    is_followed = path.share[1:] < 1
    return line_for_plots(number, to_map_units(position, geometry), is_followed)


def _track_arrays(fixes: Fixes, schedule: Schedule) -> Arrays:
    """Return the TRACK_ARRAYS other than `fixes`, which every CTDS fit stores."""
    by_fix = np.column_stack([fixes.kind, fixes.error_root.reshape(-1, 4)])
    by_kind = np.column_stack([fixes.is_argos, fixes.is_x_shaped, fixes.scale_doubt])
    arrays: dict[str, tuple[tuple[str, ...], np.ndarray]] = {
        "fix_errors": (("fix", "kind_then_root"), by_fix),
        "error_kinds": (("kind", "argos_x_shaped_doubt"), by_kind),
    }
    if len(fixes.cuts):
        arrays["cuts"] = (("cut",), fixes.cuts)
    if schedule.covariates:
        arrays["schedule"] = (("json",), schedule.as_bytes())
    return arrays


def stored_track(arrays: Mapping[str, np.ndarray]) -> tuple[Fixes, Schedule]:
    """Return an animal's fixes and schedule from its TRACK_ARRAYS."""
    by_fix = arrays["fix_errors"]
    by_kind = arrays["error_kinds"]
    fixes = Fixes(
        time=arrays["fixes"][:, 0],
        points=arrays["fixes"][:, 1:],
        error_root=by_fix[:, 1:].reshape(-1, 2, 2),
        kind=by_fix[:, 0].astype(np.int64),
        is_argos=by_kind[:, 0] > 0,
        is_x_shaped=by_kind[:, 1] > 0,
        scale_doubt=by_kind[:, 2],
        cuts=arrays.get("cuts", np.empty(0)).astype(np.int64),
    )
    if "schedule" not in arrays:
        return fixes, Schedule()
    return fixes, Schedule.from_bytes(arrays["schedule"])
