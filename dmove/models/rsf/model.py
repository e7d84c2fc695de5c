"""Resource selection: each fix falls in a cell of the animal's domain with probability proportional to exp(x'b)."""

import os
from collections.abc import Collection
from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd
import shapely

from dmove.common import units
from dmove.common.errors import InputError, listing
from dmove.common.notices import warn
from dmove.formulas.columns import Choices, Column, require_finite
from dmove.formulas.expressions import Scope
from dmove.formulas.formula import Formula
from dmove.geography.geometry import Geometry
from dmove.geography.vectors import read_vectors
from dmove.inference.likelihood import Rows
from dmove.landscape.building.needs import Needs
from dmove.landscape.outlines import BuiltIn, outline, polygons_by_animal
from dmove.landscape.reading.grid import Grid
from dmove.models.fitted.reader import Reader
from dmove.models.model import Preparation
from dmove.models.preparing import checks
from dmove.models.preparing.layer_use import check_layers
from dmove.models.preparing.occasions import Occasions, layers_of
from dmove.models.record import FormulaChoices
from dmove.models.selection.dependence import SPATIAL, AllowsForDependence
from dmove.store import inputs, storage
from dmove.tracks.tracks import Tracks, seconds_of
from dmove.tracks.variables import from_clock, with_values

from . import independence
from .job import SelectionJob
from .reader import RsfReader
from .record import RsfSettings

MOST_CELLS = 10**10


@dataclass(frozen=True)
class RSF(AllowsForDependence[FormulaChoices]):
    """A resource selection function.

    Attributes:
        formula: terms of the layers, such as "elev + I(elev**2) + C(cover, base=41)", and their interactions with the
            clock or a column of the tracks, such as "elev:tod".
        domain: what is available to each animal: "mcp" (the convex hull of its fixes), "mcp:95" (of the most central
            95%), "kde" or "kde:99" (the area with 95% or 99% of their kernel density), "bbox" or "raster". Or polygons,
            as a file or GeoDataFrame, with an optional column of animal ids or of a trait such as the pack;
            "FILE:TRAIT" says which trait.
        buffer: widens the domain; metres, or text such as "2km".
        intercept: "conditioned" leaves it out exactly; "pooled" fits and pools it, as Hooten et al. (2016) do.
        dependence: "spatial", the default, widens intervals as far as the fixes cluster in space, within and between
            animals; "none" takes the fixes as independent.
    """

    reader: ClassVar[type[Reader]] = RsfReader
    formula: str
    _: KW_ONLY
    domain: Any = "mcp"
    buffer: units.Distance = 0
    intercept: str = "conditioned"
    dependence: str | None = None

    def __post_init__(self) -> None:
        if not Formula(self.formula).terms:
            raise InputError(f"The formula {self.formula!r} has no terms. Name at least one layer.")
        object.__setattr__(self, "buffer", units.metres(self.buffer, "--buffer"))
        _ = self.stated_dependence
        if self.intercept not in ("conditioned", "pooled"):
            raise InputError(f"--intercept is {self.intercept!r}. Choose 'conditioned' or 'pooled'.")
        if self._is_file and not inputs.exists(self._polygons[0]):
            raise InputError(
                f"--domain {storage.shown(self.domain)!r} is no file. Give mcp, bbox, raster, kde, a share "
                "such as mcp:95, or a file of polygons."
            )

    @property
    def _built_in(self) -> BuiltIn | None:
        return BuiltIn.named(self.domain)

    @property
    def _polygons(self) -> tuple[Any, str | None]:
        """Their source, and the trait by which they are to be matched."""
        return inputs.split_suffix(self.domain) if self._is_file else (self.domain, None)

    @property
    def _hugs_the_fixes(self) -> bool:
        return self._built_in is not None and self._built_in.kind != "raster"

    @property
    def _is_file(self) -> bool:
        return self._built_in is None and isinstance(self.domain, str | os.PathLike)

    def settings(self) -> RsfSettings:
        if self._built_in:
            named = str(self._built_in)
        elif self._is_file:
            named = storage.shown(storage.absolute(self.domain))
        else:
            named = f"polygons {storage.digest(*shapely.to_wkb(read_vectors(self.domain).shapes))[:16]}"
        return RsfSettings(self.formula, named, float(self.buffer), self.intercept, dependence=self.stated_dependence)

    def _variables(self, layers: Collection[str], tracks: Tracks) -> tuple[list[str], list[str]]:
        """The formula's layers, and the variables of the fixes."""
        formula = Formula(self.formula)
        names = layers_of(formula, layers, tracks)
        return names, [name for name in formula.variables if name not in names]

    def needs(self, layers: Collection[str], tracks: Tracks) -> Needs:
        names, shared = self._variables(layers, tracks)
        formula = Formula(self.formula, shared=shared)
        formula.require_effects(names[0] if names else "elev")
        area = None if self._built_in else read_vectors(self._polygons[0])
        return Needs(
            names, [each for each in formula.class_layers if each in names], area=area, reach=float(self.buffer)
        )

    def prepare(self, tracks: Tracks, grid: Grid, earlier: FormulaChoices | None) -> Preparation:
        layers, names = self._variables(grid.layers, tracks)
        if self.intercept == "pooled" and (changing := [*names, *grid.timelines_of(layers)]):
            raise InputError(
                f"--intercept pooled has one rate of fixes for all times, so it cannot go with {changing[0]}, which "
                "changes. Leave it out."
            )
        check_layers(Formula(self.formula), grid)
        tracks, values = checks.on_usable_cells(with_values(tracks, names), grid, layers)
        shapes = self._outlines(tracks, grid)
        if self._built_in and self._built_in.percent < 100:
            # Were their cells added to the domain, they would be habitat that is always used.
            outside = _outside(tracks, shapes, grid.geometry)
            tracks = tracks.without(outside, "outside the domain")
            values = {name: each[~outside] for name, each in values.items()}
        occasions = Occasions.of_fixes(tracks, names, grid, layers)
        formula, known = Formula(self.formula, (), occasions.texts, names), occasions.codings(grid, layers)
        at_fixes, animal_of_fix = Scope(values | occasions.values), tracks.fixes["animal"].factorize()[0]
        choices = formula.learn(at_fixes, animal_of_fix, earlier.formula if earlier else None, known)
        levels = formula.levels([at_fixes], choices)
        columns = formula.columns(levels, choices)
        used = formula.matrix(at_fixes, columns, choices, animal_of_fix.shape)
        require_finite(used, columns, "at some fixes")

        jobs, refused = self._jobs(tracks, shapes, grid, formula, choices, layers, occasions)
        refused |= checks.emptied_animals(tracks)
        checks.warn_of_sparse_animals({animal: len(job.x) for animal, job in jobs.items()}, "fixes")
        checks.check_bases(formula, choices, levels, (job.levels(job.cells(grid)) for job in jobs.values()))
        if jobs:
            other = np.concatenate([np.roll(np.arange(own.start, own.stop), 1) for own in tracks.spans().values()])
            elsewhere = Scope({name: each[other] for name, each in values.items()} | occasions.values)
            _check_estimable(columns, used - formula.matrix(elsewhere, columns, choices, other.shape), jobs, grid)
        checks.warn_of_ignored_errors(tracks, "Resource selection")
        if self.stated_dependence != SPATIAL:
            independence.warn_of_autocorrelation(tracks, used)
        if self._built_in in (BuiltIn("mcp"), BuiltIn("bbox")):
            independence.warn_of_strays(tracks, grid.geometry)
        chosen = FormulaChoices(choices, text_columns=occasions.texts, from_clock=from_clock(tracks, names))
        return Preparation(tracks, jobs, refused, chosen)

    def _outlines(self, tracks: Tracks, grid: Grid) -> dict[str, Any]:
        animals = list(tracks.fixes["animal"].unique())
        kinds: dict[str, Any] = dict.fromkeys(animals, self._built_in)
        if self._built_in is None:
            source, trait = self._polygons
            vectors = read_vectors(source)
            ids = {each: tracks.animal_of.get(each, each) for each in animals}
            kinds = polygons_by_animal(vectors, ids, tracks.traits, trait, grid.geometry, grid.source_crs)
        elif self._built_in.kind == "raster" and not grid.has_raster:
            raise InputError("--domain raster needs a raster. For a study area, give its polygons as --domain FILE.")
        return {
            animal: outline(kinds[animal], *_in_order(fixes)[1:3], float(self.buffer), grid.geometry)
            for animal, fixes in tracks.by_animal()
        }

    def _jobs(
        self,
        tracks: Tracks,
        shapes: dict[str, Any],
        grid: Grid,
        formula: Formula,
        choices: Choices,
        layers: list[str],
        occasions: Occasions,
    ) -> tuple[dict[str, SelectionJob], dict[str, str]]:
        jobs: dict[str, SelectionJob] = {}
        refused, outside, spans = {}, [], tracks.spans()
        for animal, fixes in tracks.by_animal():
            (time, x, y, order), shape = _in_order(fixes), shapes[animal]
            strays = 0 if self._built_in else int((~shapely.intersects_xy(shape, x, y)).sum())
            if self._hugs_the_fixes and not self.buffer and (len(x) < 3 or shape.area == 0):
                refused[animal] = f"its {len(x)} fixes enclose no area; give --buffer or another --domain"
            elif (size := grid.geometry.covering(shape.bounds).size) > MOST_CELLS:
                refused[animal] = (
                    f"its domain spans {size:.1e} cells, and the limit is {MOST_CELLS:.0e}; look for stray fixes, or "
                    "give --cell-size"
                )
            elif not (grid.has_raster or shapely.box(*grid.geometry.bounds).covers(shape)):
                refused[animal] = (
                    "its domain reaches beyond the grid, which no raster bounds; give its files in place of --grid"
                )
            elif strays == len(x):
                refused[animal] = "none of its fixes is inside the --domain polygons; check their CRS"
            else:
                pooled, dependent = self.intercept == "pooled", self.stated_dependence == SPATIAL
                own = formula, choices, layers, pooled, dependent, shape, time, x, y
                if occasions:
                    from .changing_job import ChangingJob  # It loads SciPy, which takes a tenth of a small fit's time.

                    jobs[animal] = ChangingJob(*own, occasions[spans[animal]][order])
                else:
                    jobs[animal] = SelectionJob(*own)
                outside += [f"{animal} ({strays} of {len(x)})"] if strays else []
        if outside:
            warn(
                f"Some fixes are outside the --domain polygons: {listing(outside)}. Their cells were added to the "
                "domain, which overstates selection for them. Remove those fixes, or widen the domain with --buffer."
            )
        return jobs, refused


def _in_order(fixes: pd.DataFrame) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Time, x, y, and the places that they had. The order of rows in a file must not change the draws."""
    time, x, y = seconds_of(fixes), fixes["x"].to_numpy(), fixes["y"].to_numpy()
    order = np.lexsort([y, x, time])
    return time[order], x[order], y[order], order


def _outside(tracks: Tracks, shapes: dict[str, Any], geometry: Geometry) -> np.ndarray:
    """Which fixes are neither in their animal's domain nor in one of its cells. One without area is refused later."""
    x, y = tracks.fixes[["x", "y"]].to_numpy().T
    row, column = geometry.cell_of(x, y)
    middle_x, middle_y = geometry.points_at(row + 0.5, column + 0.5)
    outside = np.zeros(len(x), bool)
    for animal, own in tracks.spans().items():
        if (shape := shapes[animal]).area > 0:
            inside = shapely.intersects_xy(shape, x[own], y[own])
            outside[own] = ~(inside | shapely.intersects_xy(shape, middle_x[own], middle_y[own]))
    return outside


def _check_estimable(columns: list[Column], changes: np.ndarray, jobs: dict[str, SelectionJob], grid: Grid) -> None:
    """Terms that can be told apart at the fixes can be in the domains too, so those are read only if that fails.

    `changes` has the terms at each fix, less what they would then have been at another of the animal's fixes.
    """
    names = [column.name for column in columns]
    at_fixes = checks.Spread()
    at_fixes.add(names, [Rows(changes, np.ones(changes.shape[1]))])
    if names and at_fixes.fault() is None:
        return
    in_domains, by_class = checks.Spread(), set()
    for job in jobs.values():
        cells = job.cells(grid)
        own = job.formula.columns(job.levels(cells), job.choices)
        # An interaction of classes that never occur together is constant, but that is no fault of the formula.
        by_class |= {column.name for column in own if len(column.factors) > 1 and column.has_classes}
        for blocks in job.compared(cells, own):
            in_domains.add([column.name for column in own], blocks)
        if in_domains.names and set(names) <= set(in_domains.names) and in_domains.fault(by_class) is None:
            return
    raise InputError(
        in_domains.fault(by_class) or "The domains hold one class only, so there is nothing to select. Widen them."
    )
