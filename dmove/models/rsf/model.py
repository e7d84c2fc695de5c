"""Resource selection: each fix falls in a cell of the animal's domain with probability proportional to exp(x'b)."""

import os
from collections.abc import Collection
from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar

import numpy as np
import shapely

from dmove.common import units
from dmove.common.errors import InputError, listing
from dmove.common.notices import note, warn
from dmove.formulas.columns import Choices, Column, require_finite
from dmove.formulas.expressions import Scope
from dmove.formulas.formula import Formula
from dmove.geography.vectors import read_vectors
from dmove.inference.likelihood import Rows
from dmove.landscape import domain
from dmove.landscape.grid import Grid
from dmove.landscape.habitat import Needs
from dmove.models import checks
from dmove.models.dependence import SPATIAL, AllowsForDependence
from dmove.models.layer_use import check_layers, codings
from dmove.models.model import Preparation
from dmove.models.reader import Reader
from dmove.models.record import FormulaChoices
from dmove.store import storage
from dmove.tracks.tracks import Tracks, seconds_of

from . import independence
from .job import SelectionJob
from .reader import RsfReader
from .record import RsfSettings

MOST_CELLS = 10**10


@dataclass(frozen=True)
class RSF(AllowsForDependence[FormulaChoices]):
    """A resource selection function.

    Attributes:
        formula: terms of the layers, such as "elev + I(elev**2) + C(cover, base=41)".
        domain: what is available to each animal: "mcp" (the convex hull of its fixes), "bbox", "raster", or polygons
            as a file or GeoDataFrame, with an optional column of animal ids.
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
        if self._is_file:
            files, path = storage.filesystem(storage.absolute(self.domain))
            if not files.exists(path):
                raise InputError(
                    f"--domain {storage.shown(self.domain)!r} is no file. Give mcp, bbox, raster or a file of polygons."
                )

    @property
    def _built_in(self) -> str | None:
        return self.domain if isinstance(self.domain, str) and self.domain in domain.BUILT_IN else None

    @property
    def _is_file(self) -> bool:
        return self._built_in is None and isinstance(self.domain, str | os.PathLike)

    def settings(self) -> RsfSettings:
        if self._built_in:
            named = self._built_in
        elif self._is_file:
            named = storage.shown(storage.absolute(self.domain))
        else:
            named = f"polygons {storage.digest(*shapely.to_wkb(read_vectors(self.domain).shapes))[:16]}"
        return RsfSettings(self.formula, named, float(self.buffer), self.intercept, dependence=self.stated_dependence)

    def needs(self, layers: Collection[str], tracks: Tracks) -> Needs:
        formula = Formula(self.formula)
        formula.require(layers)
        return Needs(formula.variables, formula.class_layers)

    def prepare(self, tracks: Tracks, grid: Grid, earlier: FormulaChoices | None) -> Preparation:
        formula = Formula(self.formula)
        check_layers(formula, grid)
        tracks, values = checks.on_usable_cells(tracks, grid, formula.variables)
        at_fixes, animal_of_fix = Scope(values), tracks.fixes["animal"].factorize()[0]
        choices = formula.learn(at_fixes, animal_of_fix, earlier.formula if earlier else None, codings(grid))
        levels = formula.levels([at_fixes], choices)
        columns = formula.columns(levels, choices)
        used = formula.matrix(at_fixes, columns, choices, animal_of_fix.shape)
        require_finite(used, columns, "at some fixes")

        jobs, refused = self._jobs(tracks, grid, formula, choices)
        refused |= checks.emptied_animals(tracks)
        checks.warn_of_sparse_animals({animal: len(job.x) for animal, job in jobs.items()}, "fixes")
        checks.check_bases(formula, choices, levels, (job.levels(job.cells(grid)) for job in jobs.values()))
        if jobs:
            _check_estimable(columns, np.split(used, np.flatnonzero(np.diff(animal_of_fix)) + 1, axis=1), jobs, grid)
        checks.warn_of_ignored_errors(tracks, "Resource selection")
        if self.stated_dependence != SPATIAL:
            independence.warn_of_autocorrelation(tracks, used)
        if self._built_in in ("mcp", "bbox"):
            independence.warn_of_strays(tracks, grid.geometry)
        return Preparation(tracks, jobs, refused, FormulaChoices(choices))

    def _jobs(
        self, tracks: Tracks, grid: Grid, formula: Formula, choices: Choices
    ) -> tuple[dict[str, SelectionJob], dict[str, str]]:
        animals = list(tracks.fixes["animal"].unique())
        kinds: dict[str, Any] = dict.fromkeys(animals, self._built_in)
        if self._built_in is None:
            kinds, column = domain.polygons_by_animal(read_vectors(self.domain), animals, grid)
            note(f"Polygons are matched to animals by {column!r}." if column else "All animals share the polygons.")
        jobs, refused, outside = {}, {}, []
        for animal, fixes in tracks.by_animal():
            time, x, y = seconds_of(fixes), fixes["x"].to_numpy(), fixes["y"].to_numpy()
            order = np.lexsort([y, x, time])  # The order of rows in a file must not change the draws.
            time, x, y = time[order], x[order], y[order]
            shape = domain.outline(kinds[animal], x, y, float(self.buffer), grid.geometry)
            strays = 0 if self._built_in else int((~shapely.intersects_xy(shape, x, y)).sum())
            if self._built_in in ("mcp", "bbox") and not self.buffer and (len(x) < 3 or shape.area == 0):
                refused[animal] = f"its {len(x)} fixes enclose no area; give --buffer or another --domain"
            elif (size := grid.geometry.covering(shape.bounds).size) > MOST_CELLS:
                refused[animal] = (
                    f"its domain spans {size:.1e} cells, and the limit is {MOST_CELLS:.0e}; look for stray fixes, or "
                    "give --cell-size"
                )
            elif strays == len(x):
                refused[animal] = "none of its fixes is inside the --domain polygons; check their CRS"
            else:
                pooled, dependent = self.intercept == "pooled", self.stated_dependence == SPATIAL
                jobs[animal] = SelectionJob(formula, choices, pooled, dependent, shape, time, x, y)
                outside += [f"{animal} ({strays} of {len(x)})"] if strays else []
        if outside:
            warn(
                f"Some fixes are outside the --domain polygons: {listing(outside)}. Their cells were added to the "
                "domain, which overstates selection for them. Remove those fixes, or widen the domain with --buffer."
            )
        return jobs, refused


def _check_estimable(columns: list[Column], used: list[np.ndarray], jobs: dict[str, SelectionJob], grid: Grid) -> None:
    """Terms that can be told apart at the fixes can be in the domains too, so those are read only if that fails."""
    names = [column.name for column in columns]
    at_fixes = checks.Spread()
    for values in used:
        at_fixes.add(names, [Rows(values, np.ones(values.shape[1]))])
    if names and at_fixes.fault() is None:
        return
    in_domains, by_class = checks.Spread(), set()
    for job in jobs.values():
        cells = job.cells(grid)
        own = job.formula.columns(job.levels(cells), job.choices)
        # An interaction of classes that never occur together is constant, but that is no fault of the formula.
        by_class |= {column.name for column in own if len(column.factors) > 1 and column.has_classes}
        in_domains.add([column.name for column in own], job.available(cells, own))
        if in_domains.names and set(names) <= set(in_domains.names) and in_domains.fault(by_class) is None:
            return
    raise InputError(
        in_domains.fault(by_class) or "The domains hold one class only, so there is nothing to select. Widen them."
    )
