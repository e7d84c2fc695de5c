"""The continuous-time discrete-space movement model of Hanks et al. (2015), and its checks on a study.

From a cell, an animal moves to each of its four neighbours at the rate exp(x'b) per hour. The likelihood is stated in
`hidden_path.py` for the default, `--path hidden`, and in `known_path.py` for linear and imputed paths.
"""

from collections.abc import Collection, Mapping
from dataclasses import KW_ONLY, dataclass, replace
from typing import ClassVar, NamedTuple, Self

import numpy as np
import pandas as pd

from dmove.common import units
from dmove.common.errors import InputError
from dmove.common.notices import note
from dmove.formulas.columns import DesignInfo, require_finite
from dmove.formulas.expressions import Scope
from dmove.formulas.formula import Formula
from dmove.inference.likelihood import Rows
from dmove.inference.paths.errors import Fixes
from dmove.landscape.building.needs import Needs
from dmove.landscape.reading.grid import Grid
from dmove.models.fitted.reader import Reader
from dmove.models.job import Job
from dmove.models.model import Model, Preparation
from dmove.models.preparing import checks
from dmove.models.preparing.layer_use import check_layers, split_variables
from dmove.models.preparing.time_varying import TimeVaryingCovariates
from dmove.tracks import imputing
from dmove.tracks.clock import Clock
from dmove.tracks.tracks import Tracks
from dmove.tracks.variables import from_clock, with_values

from . import advice
from .hidden_path import HiddenPathJob
from .known_path import KnownPathJob
from .reader import CtdsReader
from .record import HIDDEN, LINEAR, SPLINE, CtdsChoices, CtdsSettings
from .schedule import ScheduleSources
from .terms import NORTH, PERSISTENCE, Neighbourhoods, move_formula

MAX_IMPUTATIONS = 1000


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
        self._given_max_gap()  # This refuses a bad duration.
        formula = self._formula
        if any(factor.is_class and formula.calls("grad", factor) for factor in formula.factors):
            raise InputError(
                "grad() gives a number, not classes. For movement into a class, write grad(cover == 41).",
                code="gradient-as-classes",
            )
        if self.path not in (None, HIDDEN, SPLINE, LINEAR):
            raise InputError(
                f"--path is {self.path!r}. Choose 'hidden', 'spline' or 'linear'.",
                code="bad-option-value",
            )
        if self.imputations is not None:
            self._check_imputations()

    def _check_imputations(self) -> None:
        if self.path == HIDDEN:
            raise InputError(
                "`--path hidden` imputes no paths. Leave out --imputations, or use `--path spline`.",
                code="imputations-need-spline",
            )
        if self.imputations not in range(1, MAX_IMPUTATIONS + 1):
            raise InputError(
                f"--imputations is {self.imputations!r}. Give a whole number from 1 to {MAX_IMPUTATIONS}.",
                code="number-out-of-range",
            )
        if self.path == LINEAR and self.imputations != 1:
            raise InputError(
                "`--path linear` has one path only. Leave out --imputations, or use `--path spline`.",
                code="imputations-need-spline",
            )

    @property
    def _formula(self) -> Formula:
        return move_formula(self.formula)

    @property
    def _path(self) -> str:
        if self.path:
            return self.path
        return HIDDEN if self.imputations is None else SPLINE

    def _given_max_gap(self) -> float | None:
        """Return the user's longest gap in seconds, or None if it is left to dmove."""
        if self.max_gap is None:
            return None
        return units.seconds(self.max_gap, "--max-gap")

    def with_defaults_of(self, run_format: int) -> Self:
        """Return the model with the defaults under which a run was begun. Format 1 had no hidden paths."""
        if self.path is not None or self.imputations is not None or run_format > 1:
            return self
        note(
            "This run was begun by an earlier dmove, so it goes on with `--path spline`. To allow fully for location "
            "error, give `--path hidden` and another --out.",
            code="earlier-default-kept",
        )
        return replace(self, path=SPLINE)

    def settings(self) -> CtdsSettings:
        """Return the user's settings, as a run stores them."""
        imputations = None if self.imputations is None else int(self.imputations)
        return CtdsSettings(self.formula, self._path, imputations, self._given_max_gap())

    def needs(self, layers: Collection[str], tracks: Tracks) -> Needs:
        """Return what the model asks of the grid, after checking that the formula and the tracks can serve."""
        formula = self._formula
        names, _ = split_variables(formula, layers, tracks, [PERSISTENCE])
        tracks.with_clock_times("A CTDS model")
        classes = [name for name in formula.class_layers if name in names]
        return Needs(names, classes, metric=True, finest=False)

    def prepare(self, tracks: Tracks, grid: Grid, earlier: CtdsChoices | None) -> Preparation:
        """Check the study, make the choices that all animals share, and return one job for each animal."""
        layers, fix_variables = split_variables(self._formula, grid.layers, tracks, [PERSISTENCE])
        check_layers(self._formula, grid)
        tracks = self._usable_tracks(tracks, grid, layers, fix_variables)
        covariates = TimeVaryingCovariates.of_fixes(tracks, fix_variables, grid, layers)
        max_gap = self._choose_max_gap(tracks, earlier)

        # No path has been imputed yet, so the formula learns its scales and classes at the fixes.
        formula = move_formula(self.formula, covariates.text_variables)
        exits = _exits_at_fixes(tracks, grid, layers, covariates)
        earlier_info = earlier.formula if earlier else None
        codings = covariates.codings(grid, layers)
        design_info = formula.learn_design_info(exits.scope, exits.animal, earlier_info, codings)
        _check_estimable(formula, design_info, exits)

        animals, refused = self._fixes_by_animal(tracks, grid, max_gap, set(exits.animal))
        if animals:
            self._advise(animals, max_gap, grid, layers)

        clock_variables = from_clock(tracks, fix_variables)
        clock = Clock(tracks.options.seasons)
        timelines = grid.timelines_of(layers)
        columns = _columns_by_animal(tracks, covariates, clock_variables)
        jobs: dict[str, Job] = {}
        for animal, fixes in animals.items():
            sources = ScheduleSources(columns[animal], clock_variables, clock, timelines)
            shared = (formula, design_info, layers, fixes, max_gap, sources)
            if self._path == HIDDEN:
                jobs[animal] = HiddenPathJob(*shared)
            else:
                jobs[animal] = KnownPathJob(*shared, impute=self._path == SPLINE, imputations=self.imputations)

        choices = CtdsChoices(design_info, max_gap, text_columns=covariates.text_variables, from_clock=clock_variables)
        return Preparation(tracks, jobs, refused, choices)

    def _usable_tracks(self, tracks: Tracks, grid: Grid, layers: list[str], fix_variables: list[str]) -> Tracks:
        """Return the fixes that have all that the model needs, with the tracks cut wherever a layer has no date."""
        is_finite = np.isfinite(tracks.fixes[["x", "y"]]).all(axis=1)
        tracks = tracks.without(~is_finite, "off the raster")
        if self._path == LINEAR:
            tracks = tracks.with_clock_times("A CTDS model").one_per_time()
            checks.warn_of_ignored_errors(tracks, "`--path linear`")
        else:
            tracks = imputing.for_paths(tracks, "A CTDS model")
        tracks = with_values(tracks, fix_variables)
        tracks = checks.drop_undated_fixes(tracks, grid, layers)
        holes = [timeline.holes for timeline in grid.timelines_of(layers).values()]
        return tracks.cut_at(np.concatenate([[], *holes]))

    def _choose_max_gap(self, tracks: Tracks, earlier: CtdsChoices | None) -> float:
        """Return the longest gap, in seconds, across which a path is followed."""
        given = self._given_max_gap()
        if given is not None:
            return given
        gaps = tracks.intervals()
        if len(gaps) == 0:
            remedy = "Widen --where." if tracks.cuts else "Check --time-col."
            raise InputError(
                f"No animal has successive fixes at different times, so there is no movement. {remedy}",
                code="no-successive-fixes",
            )

        if earlier:
            max_gap = earlier.max_gap
        else:
            # It is long enough for a missed fix and for a tag's regular hours off, but not for a lost week.
            median, q90, q99 = np.quantile(gaps, [0.5, 0.9, 0.99])
            unrounded = max(3.5 * median, min(10 * q90, 2 * q99))
            max_gap = units.seconds(units.duration_text(unrounded), "")
        note(
            f"Tracks are cut at gaps of over {units.duration_text(max_gap)}. Set another with --max-gap.",
            code="max-gap-chosen",
        )
        return float(max_gap)

    def _fixes_by_animal(
        self,
        tracks: Tracks,
        grid: Grid,
        max_gap: float,
        on_usable_cells: Collection[int],
    ) -> tuple[dict[str, Fixes], dict[str, str]]:
        """Return the fixes of the animals that can be fitted, and the reason why each of the others cannot.

        `on_usable_cells` has the numbers of the animals with a fix in a cell that has an open exit.
        """
        animals = {}
        refused = checks.emptied_animals(tracks)
        for number, (animal, table) in enumerate(tracks.by_animal()):
            if number not in on_usable_cells:
                refused[animal] = "none of its fixes is on a usable cell"
                continue
            too_short = None if self._path == LINEAR else imputing.too_short(table)
            if too_short:
                refused[animal] = too_short
                continue
            fixes = imputing.as_fixes(table, grid.geometry, tracks)
            gaps = fixes.gaps
            if ((gaps > 0) & (gaps <= max_gap)).any():
                animals[animal] = fixes
            else:
                limit = units.duration_text(max_gap)
                refused[animal] = f"no two of its fixes are within {limit}, and tracks are cut at longer gaps"
        return animals, refused

    def _advise(self, animals: Mapping[str, Fixes], max_gap: float, grid: Grid, layers: list[str]) -> None:
        if self._path == HIDDEN:
            advice.check_cost(animals, max_gap, grid.geometry, self._formula)
        else:
            advice.warn_of_small_cells(animals, max_gap, grid.geometry)
        advice.warn_of_gaps(animals, max_gap)
        advice.warn_of_partial_cells(animals, grid, layers)


class _Exits(NamedTuple):
    """Some exits from cells: the formula's variables for each, and the number of its animal."""

    scope: Scope
    animal: np.ndarray


def _exits_at_fixes(tracks: Tracks, grid: Grid, layers: list[str], covariates: TimeVaryingCovariates) -> _Exits:
    """Return the open exits of the cell of each fix, at the time of that fix."""
    geometry = grid.geometry
    fixes: pd.DataFrame = tracks.fixes
    row, column = geometry.cell_of(fixes["x"].to_numpy(), fixes["y"].to_numpy())
    on_grid = np.flatnonzero(geometry.window.holds(row, column))
    # Each fix is a time bin of its own.
    cells = on_grid * geometry.window.size + (row * geometry.columns + column)[on_grid]

    neighbourhoods = Neighbourhoods(grid, layers, covariates, cells)
    index, direction = np.nonzero(neighbourhoods.open_exits(cells))
    if len(index) == 0:
        raise checks.no_usable_fix(layers)

    entered = np.full(len(index), NORTH)  # Any direction will do, since it gives persistence all its values.
    animal_of_fix = fixes["animal"].factorize()[0]
    scope = neighbourhoods.scope(cells[index], entered, direction)
    return _Exits(scope, animal_of_fix[on_grid[index]])


def _check_estimable(formula: Formula, design_info: DesignInfo, exits: _Exits) -> None:
    """Refuse a formula whose base classes are missing, or whose terms are infinite, constant or collinear."""
    levels = formula.levels([exits.scope], design_info)
    checks.check_bases(formula, design_info, levels, [levels])

    columns = formula.columns(levels, design_info)
    design = formula.matrix(exits.scope, columns, design_info, exits.animal.shape)
    require_finite(design, columns, "at some fixes")

    scatter = checks.WithinAnimalScatter()
    scatter.add([column.name for column in columns], [Rows(design, np.ones(len(exits.animal)))])
    may_be_constant = [column.name for column in columns if column.has_classes]
    if fault := scatter.fault(may_be_constant):
        raise InputError(fault, code="term-not-estimable")


def _columns_by_animal(
    tracks: Tracks,
    covariates: TimeVaryingCovariates,
    clock_variables: Collection[str],
) -> dict[str, dict[str, np.ndarray]]:
    """Return each animal's values of the tracks' own columns, in the order in which `as_fixes` puts its fixes."""
    names = [name for name in covariates.values if name not in clock_variables]
    spans = tracks.spans()
    columns = {}
    for animal, table in tracks.by_animal():
        order = imputing.time_order(table)
        columns[animal] = {name: covariates.values[name][spans[animal]][order] for name in names}
    return columns
