"""The public class of resource selection, which checks a study and draws each animal's domain.

The likelihood is in `likelihood.py`.
"""

import os
from collections.abc import Collection, Iterable
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd
import shapely

from dmove.common import units
from dmove.common.errors import InputError, listing
from dmove.common.notices import warn
from dmove.formulas.columns import INTERCEPT, DesignInfo, require_finite
from dmove.formulas.expressions import Scope
from dmove.formulas.formula import Formula
from dmove.geography.geometry import Geometry
from dmove.geography.vectors import read_vectors
from dmove.inference.likelihood import Rows
from dmove.landscape.building.needs import Needs
from dmove.landscape.outlines import BuiltInDomain, domain_outline, polygons_by_animal
from dmove.landscape.reading.grid import Grid
from dmove.models.fitted.reader import Reader
from dmove.models.model import Preparation
from dmove.models.preparing.checks import (
    WithinAnimalScatter,
    check_bases,
    emptied_animals,
    on_usable_cells,
    warn_of_ignored_errors,
    warn_of_sparse_animals,
)
from dmove.models.preparing.layer_use import check_layers, split_variables
from dmove.models.preparing.time_varying import TimeVaryingCovariates
from dmove.models.record import FormulaChoices
from dmove.models.selection.choice_sets import SharedStratum, TimeStrata
from dmove.models.selection.dependence import AllowsForDependence
from dmove.models.selection.job import SelectionJob
from dmove.store import inputs, storage
from dmove.tracks.tracks import Tracks, seconds_of
from dmove.tracks.variables import from_clock, with_values

from .independence import warn_of_autocorrelation, warn_of_strays
from .likelihood import FixesInDomain
from .reader import RsfReader, RsfSettings

MAX_DOMAIN_CELLS = 10**10  # In the window that bounds one animal's domain.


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
            raise InputError(
                f"The formula {self.formula!r} has no terms. Name at least one layer.",
                code="empty-formula",
            )
        object.__setattr__(self, "buffer", units.metres(self.buffer, "--buffer"))
        self.checked_dependence()
        if self.intercept not in ("conditioned", "pooled"):
            raise InputError(
                f"--intercept is {self.intercept!r}. Choose 'conditioned' or 'pooled'.",
                code="bad-option-value",
            )
        if self._domain_is_file and not inputs.exists(self._polygons.source):
            raise InputError(
                f"`--domain {storage.redacted(self.domain)!r}` is no file. Give mcp, bbox, raster, kde, a share "
                "such as mcp:95, or a file of polygons.",
                code="unknown-domain",
            )

    @property
    def _built_in(self) -> BuiltInDomain | None:
        """The kind of domain, unless it is given as polygons."""
        return BuiltInDomain.named(self.domain)

    @property
    def _domain_is_file(self) -> bool:
        return self._built_in is None and isinstance(self.domain, str | os.PathLike)

    @property
    def _domain_follows_fixes(self) -> bool:
        return self._built_in is not None and self._built_in.kind != "raster"

    @property
    def _polygons(self) -> "_DomainPolygons":
        if self._domain_is_file:
            return _DomainPolygons(*inputs.split_suffix(self.domain))
        return _DomainPolygons(self.domain, None)

    def settings(self) -> RsfSettings:
        """Return the options, in the form that the run stores."""
        if self._built_in:
            domain = str(self._built_in)
        elif self._domain_is_file:
            domain = storage.redacted(storage.absolute(self.domain))
        else:
            polygons = shapely.to_wkb(read_vectors(self.domain).shapes)
            domain = f"polygons {storage.digest(*polygons)[:16]}"
        dependence = self.checked_dependence()
        return RsfSettings(self.formula, domain, float(self.buffer), self.intercept, dependence=dependence)

    def needs(self, layers: Collection[str], tracks: Tracks) -> Needs:
        """Return the layers that the formula reads, and the area over which they are needed."""
        layer_names, fix_variables = split_variables(Formula(self.formula), layers, tracks)
        formula = Formula(self.formula, shared=fix_variables)
        formula.require_effects(layer_names[0] if layer_names else "elev")
        area = None if self._built_in else read_vectors(self._polygons.source)
        class_layers = [name for name in formula.class_layers if name in layer_names]
        return Needs(layer_names, class_layers, area=area, reach=float(self.buffer))

    def prepare(self, tracks: Tracks, grid: Grid, earlier: FormulaChoices | None) -> Preparation:
        """Check the study, and return a job for each animal that has a usable domain."""
        layers, fix_variables = split_variables(Formula(self.formula), grid.layers, tracks)
        if self.intercept == "pooled":
            _require_static([*fix_variables, *grid.timelines_of(layers)])
        check_layers(Formula(self.formula), grid)

        # Keep the fixes that can be used, and draw the domains.
        tracks, layers_at_fixes = on_usable_cells(with_values(tracks, fix_variables), grid, layers)
        outlines = self._outlines(tracks, grid)
        if self._built_in and self._built_in.percent < 100:
            # Were their cells added to the domain, they would be habitat that is always used.
            is_outside = _is_outside_domain(tracks, outlines, grid.geometry)
            tracks = tracks.without(is_outside, "outside the domain")
            layers_at_fixes = {name: values[~is_outside] for name, values in layers_at_fixes.items()}

        # Settle the formula's base classes and knots from the fixes of all animals.
        covariates = TimeVaryingCovariates.of_fixes(tracks, fix_variables, grid, layers)
        formula = Formula(self.formula, text_variables=covariates.text_variables, shared=fix_variables)
        codings = covariates.codings(grid, layers)
        at_fixes = Scope(layers_at_fixes | covariates.values)
        animal_of_fix, _ = tracks.fixes["animal"].factorize()
        design_info = formula.learn_design_info(at_fixes, animal_of_fix, earlier.formula if earlier else None, codings)
        used_classes = formula.levels([at_fixes], design_info)
        columns = formula.columns(used_classes, design_info)
        used_matrix = formula.matrix(at_fixes, columns, design_info, animal_of_fix.shape)
        require_finite(used_matrix, columns, "at some fixes")

        animals, refused = self._animals(tracks, outlines, grid, formula, design_info, layers, covariates)
        refused |= emptied_animals(tracks)
        jobs = {
            animal: SelectionJob(formula, design_info, fixes, self.measures_clustering)
            for animal, fixes in animals.items()
        }

        warn_of_sparse_animals({animal: len(fixes.x) for animal, fixes in animals.items()}, "fixes")
        available_classes = (job.classes_met(job.data.choice_sets(grid)) for job in jobs.values())
        check_bases(formula, design_info, used_classes, available_classes)
        if jobs:
            other_fix = _previous_fixes(tracks)
            layers_elsewhere = {name: values[other_fix] for name, values in layers_at_fixes.items()}
            elsewhere = Scope(layers_elsewhere | covariates.values)
            contrasts = used_matrix - formula.matrix(elsewhere, columns, design_info, other_fix.shape)
            _check_estimable([column.name for column in columns], contrasts, jobs.values(), grid)
        warn_of_ignored_errors(tracks, "Resource selection")
        if not self.measures_clustering:
            warn_of_autocorrelation(tracks, used_matrix)
        if self._built_in in (BuiltInDomain("mcp"), BuiltInDomain("bbox")):
            warn_of_strays(tracks, grid.geometry)

        clock_variables = from_clock(tracks, fix_variables)
        choices = FormulaChoices(design_info, text_columns=covariates.text_variables, from_clock=clock_variables)
        return Preparation(tracks, jobs, refused, choices)

    def _outlines(self, tracks: Tracks, grid: Grid) -> dict[str, Any]:
        """Return the outline of each animal's domain, with its buffer, in the grid's CRS."""
        animals = list(tracks.fixes["animal"].unique())
        domains: dict[str, Any] = dict.fromkeys(animals, self._built_in)
        if self._built_in is None:
            source, trait = self._polygons
            vectors = read_vectors(source)
            ids = {unit: tracks.animal_of.get(unit, unit) for unit in animals}
            domains = polygons_by_animal(vectors, ids, tracks.traits, trait, grid.geometry, grid.source_crs)
        elif self._built_in.kind == "raster" and not grid.has_raster:
            raise InputError(
                "`--domain raster` needs a raster. For a study area, give its polygons as `--domain FILE`.",
                code="domain-needs-raster",
            )
        outlines = {}
        for animal, fixes in tracks.by_animal():
            _, x, y, _ = _sorted_fixes(fixes)
            outlines[animal] = domain_outline(domains[animal], x, y, float(self.buffer), grid.geometry)
        return outlines

    def _animals(
        self,
        tracks: Tracks,
        outlines: dict[str, Any],
        grid: Grid,
        formula: Formula,
        design_info: DesignInfo,
        layers: list[str],
        covariates: TimeVaryingCovariates,
    ) -> tuple[dict[str, FixesInDomain], dict[str, str]]:
        """Return the data of each animal that can be fitted, and for each of the others why it cannot be."""
        animals = {}
        refused = {}
        partly_outside = []
        spans = tracks.spans()
        for animal, fixes in tracks.by_animal():
            time, x, y, order = _sorted_fixes(fixes)
            shape = outlines[animal]
            outside_count = 0
            if not self._built_in:
                outside_count = int((~shapely.intersects_xy(shape, x, y)).sum())
            reason = self._why_refused(shape, len(x), outside_count, grid)
            if reason is not None:
                refused[animal] = reason
                continue
            if outside_count:
                partly_outside.append(f"{animal} ({outside_count} of {len(x)})")
            animals[animal] = FixesInDomain(
                layers=layers,
                outline=shape,
                time=time,
                x=x,
                y=y,
                covariates=covariates[spans[animal]][order],
                formula=formula,
                design_info=design_info,
                has_intercept=self.intercept == "pooled",
                keeps_sample=self.measures_clustering,
            )
        if partly_outside:
            warn(
                f"Some fixes are outside the --domain polygons: {listing(partly_outside)}. Their cells were added to "
                "the domain, which overstates selection for them. Remove those fixes, or widen the domain with "
                "--buffer.",
                code="fixes-outside-domain",
            )
        return animals, refused

    def _why_refused(self, shape: Any, fix_count: int, outside_count: int, grid: Grid) -> str | None:
        """Return why an animal with a domain of this shape cannot be fitted, or None if it can."""
        if self._domain_follows_fixes and not self.buffer and (fix_count < 3 or shape.area == 0):
            return f"its {fix_count} fixes enclose no area; give --buffer or another --domain"
        cell_count = grid.geometry.covering(shape.bounds).size
        if cell_count > MAX_DOMAIN_CELLS:
            return (
                f"its domain spans {cell_count:.1e} cells, and the limit is {MAX_DOMAIN_CELLS:.0e}; look for stray "
                "fixes, or give --cell-size"
            )
        if not grid.has_raster and not shapely.box(*grid.geometry.bounds).covers(shape):
            return "its domain reaches beyond the ingested grid; give the layers' own files in place of that grid"
        if outside_count == fix_count:
            return "none of its fixes is inside the --domain polygons; check their CRS"
        return None


class _DomainPolygons(NamedTuple):
    """Polygons that are given as the domain, and the trait by which they are matched to animals, if one is named."""

    source: Any
    trait: str | None


def _require_static(time_varying: list[str]) -> None:
    """Refuse a pooled intercept if the formula has any variables that change with time."""
    if time_varying:
        raise InputError(
            f"`--intercept pooled` has one rate of fixes for all times, so it cannot go with {time_varying[0]}, which "
            "changes. Leave it out.",
            code="pooled-intercept-with-time",
        )


def _sorted_fixes(fixes: pd.DataFrame) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Return time, x and y in sorted order, and that order. The order of rows in a file must not change the draws."""
    time = seconds_of(fixes)
    x = fixes["x"].to_numpy()
    y = fixes["y"].to_numpy()
    order = np.lexsort([y, x, time])
    return time[order], x[order], y[order], order


def _previous_fixes(tracks: Tracks) -> np.ndarray:
    """Return for each fix the index of the same animal's fix before it, or for its first fix that of its last."""
    by_animal = [np.arange(span.start, span.stop) for span in tracks.spans().values()]
    return np.concatenate([np.roll(indices, 1) for indices in by_animal])


def _is_outside_domain(tracks: Tracks, outlines: dict[str, Any], geometry: Geometry) -> np.ndarray:
    """Return which fixes are neither within their animal's outline nor in one of its domain's cells."""
    x, y = tracks.fixes[["x", "y"]].to_numpy().T
    row, column = geometry.cell_of(x, y)
    centre_x, centre_y = geometry.cell_centres(row, column)
    is_outside = np.zeros(len(x), bool)
    for animal, span in tracks.spans().items():
        shape = outlines[animal]
        if shape.area > 0:  # An animal whose domain has no area is refused later.
            fix_is_inside = shapely.intersects_xy(shape, x[span], y[span])
            cell_is_inside = shapely.intersects_xy(shape, centre_x[span], centre_y[span])
            is_outside[span] = ~(fix_is_inside | cell_is_inside)
    return is_outside


def _check_estimable(terms: list[str], contrasts: np.ndarray, jobs: Iterable[SelectionJob], grid: Grid) -> None:
    """Refuse terms that are constant or collinear within the choice sets.

    `contrasts` has the terms at each fix, less what they would then have been at another of the animal's fixes. Terms
    that can be told apart there can be in the domains too, so the domains are read only if that fails.
    """
    at_fixes = WithinAnimalScatter()
    at_fixes.add(terms, [Rows(contrasts, np.ones(contrasts.shape[1]))])
    if terms and at_fixes.fault() is None:
        return

    in_domains = WithinAnimalScatter()
    may_be_constant: set[str] = set()
    for job in jobs:
        domain = job.data.choice_sets(grid)
        design = job.design(domain)
        design = replace(design, columns=[column for column in design.columns if column is not INTERCEPT])
        may_be_constant |= design.class_interactions
        if isinstance(domain, TimeStrata):  # Rows of different strata are never compared.
            for part in domain.available():
                in_domains.add(design.terms, [design.rows(part)])
        else:
            assert isinstance(domain, SharedStratum)
            in_domains.add(design.terms, map(design.rows, domain.available()))
        has_all_terms = in_domains.names and set(terms) <= set(in_domains.names)
        if has_all_terms and in_domains.fault(may_be_constant) is None:
            return
    fault = in_domains.fault(may_be_constant)
    raise InputError(
        fault or "The domains hold one class only, so there is nothing to select. Widen them.",
        code="term-not-estimable",
    )
