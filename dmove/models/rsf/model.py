"""Resource selection: each fix falls in a cell of the animal's domain with probability proportional to exp(x'b)."""

import os
from collections.abc import Collection, Iterator
from dataclasses import KW_ONLY, asdict, dataclass
from typing import Any, ClassVar

import numpy as np
import shapely

from dmove.common import units
from dmove.common.errors import InputError, listing
from dmove.common.notices import note, warn
from dmove.formulas.expressions import Scope
from dmove.formulas.formula import INTERCEPT, Choices, Column, Formula, Level, indicators, require_finite
from dmove.geography.vectors import read_vectors
from dmove.inference.likelihood import Rows
from dmove.inference.stage_one.animal import fit_animal
from dmove.inference.stage_one.compact import Design, take_pilot
from dmove.inference.stage_one.reservoir import SLICE_ROWS
from dmove.landscape import domain
from dmove.landscape.grid import Grid
from dmove.models import checks
from dmove.models.model import AnimalFit, Job, Model, Preparation, layer_ranges, validation_arrays
from dmove.store import storage
from dmove.tracks.tracks import Tracks, seconds_of

from . import independence

MOST_CELLS = 10**10


@dataclass(frozen=True)
class RSF(Model):
    """A resource selection function.

    Attributes:
        formula: terms of the layers, such as "elev + I(elev**2) + C(cover, base=41)".
        domain: what is available to each animal: "mcp" (the convex hull of its fixes), "bbox", "raster", or polygons
            as a file or GeoDataFrame, with an optional column of animal ids.
        buffer: widens the domain; metres, or text such as "2km".
        intercept: "conditioned" leaves it out exactly; "pooled" fits and pools it, as Hooten et al. (2016) do.
    """

    kind: ClassVar[str] = "rsf"
    formula: str
    _: KW_ONLY
    domain: Any = "mcp"
    buffer: units.Distance = 0
    intercept: str = "conditioned"

    def __post_init__(self) -> None:
        if not Formula(self.formula).terms:
            raise InputError(f"The formula {self.formula!r} has no terms. Name at least one layer.")
        object.__setattr__(self, "buffer", units.metres(self.buffer, "--buffer"))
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

    def settings(self) -> dict[str, Any]:
        kind = self._built_in
        if self._is_file:
            kind = storage.shown(storage.absolute(self.domain))
        elif kind is None:
            kind = f"polygons {storage.digest(*shapely.to_wkb(read_vectors(self.domain).shapes))[:16]}"
        return {"formula": self.formula, "domain": kind, "buffer": self.buffer, "intercept": self.intercept}

    def layers(self, available: Collection[str], tracks: Tracks) -> tuple[list[str], list[str]]:
        formula = Formula(self.formula)
        formula.require(available)
        return formula.variables, formula.class_variables

    def prepare(self, tracks: Tracks, grid: Grid, earlier: dict[str, Any]) -> Preparation:
        formula = Formula(self.formula)
        checks.check_layers(formula, grid)
        tracks, values = checks.on_usable_cells(tracks, grid, formula.variables)
        at_fixes, animal_of_fix = Scope(values), tracks.fixes["animal"].factorize()[0]
        choices = formula.learn(at_fixes, animal_of_fix, Choices(**earlier.get("formula", {})))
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
        independence.warn_of_autocorrelation(tracks, used)
        if self._built_in in ("mcp", "bbox"):
            independence.warn_of_strays(tracks, grid.geometry)
        return Preparation(tracks, dict[str, Job](jobs), refused, {"formula": asdict(choices)})

    def _jobs(
        self, tracks: Tracks, grid: Grid, formula: Formula, choices: Choices
    ) -> tuple[dict[str, "SelectionJob"], dict[str, str]]:
        animals = list(tracks.fixes["animal"].unique())
        kinds: dict[str, Any] = dict.fromkeys(animals, self._built_in)
        if self._built_in is None:
            kinds, column = domain.polygons_by_animal(read_vectors(self.domain), animals, grid.geometry)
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
                jobs[animal] = SelectionJob(formula, choices, self.intercept == "pooled", shape, time, x, y)
                outside += [f"{animal} ({strays} of {len(x)})"] if strays else []
        if outside:
            warn(
                f"Some fixes are outside the --domain polygons: {listing(outside)}. Their cells were added to the "
                "domain, which overstates selection for them. Remove those fixes, or widen the domain with --buffer."
            )
        return jobs, refused


@dataclass(frozen=True)
class SelectionJob:
    formula: Formula
    choices: Choices
    pooled_intercept: bool
    shape: Any
    time: np.ndarray
    x: np.ndarray
    y: np.ndarray

    def fingerprint(self) -> str:
        return storage.digest(shapely.to_wkb(self.shape), self.time, self.x, self.y)

    def cells(self, grid: Grid) -> domain.Cells:
        return domain.Cells(grid, self.formula.variables, self.shape, *grid.geometry.cell_of(self.x, self.y))

    def levels(self, cells: domain.Cells) -> dict[str, list[Level]]:
        return self.formula.levels(map(self._scope, cells), self.choices)

    def _scope(self, layers: Rows) -> Scope:
        return Scope(dict(zip(self.formula.variables, layers.values, strict=True)))

    def _rows(self, layers: Rows, columns: list[Column]) -> Rows:
        matrix = self.formula.matrix(self._scope(layers), columns, self.choices, layers.weight.shape)
        require_finite(matrix, columns, "in some cells of the domain")
        return Rows(matrix, np.ascontiguousarray(layers.weight))

    def available(self, cells: domain.Cells, columns: list[Column]) -> Iterator[Rows]:
        return (self._rows(part, columns) for block in cells for part in block.slices(SLICE_ROWS))

    def fit(self, grid: Grid, size: int, rng: np.random.Generator) -> AnimalFit:
        cells = self.cells(grid)
        columns = [INTERCEPT] * self.pooled_intercept + self.formula.columns(self.levels(cells), self.choices)
        design = Design(
            tuple(column.name for column in columns),
            indicators(columns),
            lambda: self._rows(cells.used, columns),
            lambda: self.available(cells, columns),
            self.pooled_intercept,
        )
        pilot = take_pilot(design, rng, cells.window.size)
        stage_one = fit_animal(design, size, rng, pilot)
        arrays = {
            "fixes": (("fix", "time_x_y"), np.column_stack([self.time, self.x, self.y])),
            "outline": (("wkb",), np.frombuffer(shapely.to_wkb(self.shape), np.uint8)),
            **validation_arrays(design.used_rows.values, pilot.rows, rng),
        }
        ranges = layer_ranges(zip(self.formula.variables, cells.used.values, strict=True))
        for own, low, high in zip(ranges.values(), cells.low, cells.high, strict=True):
            own.update(min=float(low), max=float(high))
        facts = {"fixes": len(self.x), "cells": cells.count}
        return AnimalFit(stage_one, [each.order for each in columns], facts, arrays, {"layers": ranges})


def _check_estimable(columns: list[Column], used: list[np.ndarray], jobs: dict[str, SelectionJob], grid: Grid) -> None:
    """What varies freely among the fixes does so in the domains. Only otherwise must these be read."""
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
        # A pair of classes that never meet is no fault of the formula.
        by_class |= {column.name for column in own if len(column.factors) > 1 and column.has_classes}
        in_domains.add([column.name for column in own], job.available(cells, own))
        if in_domains.names and set(names) <= set(in_domains.names) and in_domains.fault(by_class) is None:
            return
    raise InputError(
        in_domains.fault(by_class) or "The domains hold one class only, so there is nothing to select. Widen them."
    )
