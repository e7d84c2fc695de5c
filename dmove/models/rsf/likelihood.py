"""The likelihood of a resource selection function for one animal, and the choice sets that make it.

    i = 1, ..., n   the animal's fixes, and c(i) the cell that holds fix i
    D               its domain: the cells whose centres lie in its outline, with those that hold a fix, less any in
                    which a layer has no data
    a_c             the area of cell c, over that of the median cell in D's bounding box; it is 1 if all are alike
    x_c             the formula's terms in cell c: one row of the design matrix
    b               the coefficients

**Static** (`StaticDomain`). Each fix falls in cell c of D with probability a_c exp(x_c'b) / M(b), independently:

    log L(b) = sum_i x_c(i)'b - n log M(b),        M(b) = sum over c in D of a_c exp(x_c'b)                      (1)

**Pooled intercept** (`StaticDomain`, with `has_intercept`), as in Hooten et al. (2016). The number of fixes in cell c
is Poisson with mean a_c exp(b_0 + x_c'b), independently:

    log L(b_0, b) = sum_i (b_0 + x_c(i)'b) - exp(b_0) M(b)                                                       (2)

Conditioning (2) on n gives (1). In the code, b_0 is the coefficient of a first column of ones.

**Time-varying** (`TimeVaryingDomain`). The terms may read dated layers, the clock, and columns of the tracks. Fixes
that share the layers' dates and all those other values form a stratum g. For that, a continuous value of the clock or
of a column is replaced by the mean of its bin, and bins are fine enough to move an estimate by about 0.05 posterior SDs
at most (`TimeVaryingCovariates.binned`). Layers are never binned. With g(i) the stratum of fix i, n_g the number of
fixes in stratum g, and x_gc and D_g the terms and the domain under its conditions:

    log L(b) = sum_i x_g(i)c(i)'b - sum_g n_g log M_g(b),    M_g(b) = sum over c in D_g of a_c exp(x_gc'b)       (3)

All three leave out what does not depend on b, such as sum_i log a_c(i). The sums M run over every cell: no available
points are sampled. If the outline holds only a share of the fixes, as that of mcp:95 does, those outside are not among
the n. The allowance for fixes that are not independent is made afterwards, and is no part of these equations.

Below, `used` gives the rows of the first sum, and `available` the rows of M with a_c as their weights. The class
`Likelihood` in dmove/inference/likelihood.py evaluates all three forms. So that it is quick, stage one first replaces
the rows of M by a coreset, whose error it measures against the sum over all cells, and reports.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import shapely

from dmove.formulas import expressions
from dmove.formulas.columns import DesignInfo
from dmove.formulas.expressions import Scope
from dmove.formulas.formula import Formula
from dmove.inference.dependence.clustering import Points
from dmove.inference.likelihood import Rows
from dmove.inference.stage_one.animal import StageOne
from dmove.inference.stage_one.reservoir import SLICE_ROWS
from dmove.landscape.domain import AvailableCells
from dmove.landscape.reading.grid import Grid
from dmove.models.preparing.time_varying import TimeBins, TimeVaryingCovariates
from dmove.models.record import Facts, HabitatDetails, LayerRange, layer_ranges
from dmove.models.selection.choice_sets import (
    AnimalChoiceSets,
    AnimalDesign,
    ChoiceSetPart,
    LayersAtUses,
    ModelExtras,
    SharedStratum,
    TimeStrata,
)
from dmove.store import storage
from dmove.store.zarr_arrays import Arrays

from .clustering import domain_points, sampling_stride

# Its multiples, modulo 1, spread the strata's samples evenly between each other.
INVERSE_GOLDEN_RATIO = 0.618034


@dataclass(frozen=True)
class FixesInDomain:
    """One animal's fixes and the outline of its domain, in the grid's CRS.

    Attributes:
        layers: The names of the formula's layers.
        outline: A shapely geometry.
        time: The fixes' times in seconds, (n,).
        x: Their eastings, (n,).
        y: Their northings, (n,).
        covariates: What varies with time, at each fix. It is empty for a static model.
        formula: The formula, by which those covariates are binned.
        design_info: What was decided of the formula for the whole study.
        has_intercept: Whether the likelihood is (2).
        keeps_sample: Whether to keep a sample of the cells, on which clustering can be measured.
    """

    layers: list[str]
    outline: Any
    time: np.ndarray
    x: np.ndarray
    y: np.ndarray
    covariates: TimeVaryingCovariates
    formula: Formula
    design_info: DesignInfo
    has_intercept: bool
    keeps_sample: bool

    @property
    def form(self) -> type[AnimalChoiceSets]:
        """The class of the choice sets."""
        return TimeVaryingDomain if self.covariates else StaticDomain

    def fingerprint(self) -> str:
        """Return a hash of the outline, the fixes and their covariates."""
        static = storage.digest(shapely.to_wkb(self.outline), self.time, self.x, self.y)
        if not self.covariates:
            return static
        return storage.digest(static, self.covariates.fingerprint())

    def choice_sets(self, grid: Grid) -> "StaticDomain | TimeVaryingDomain":
        """Return the domain D, whose cells are read as they are streamed."""
        row, column = grid.geometry.cell_of(self.x, self.y)  # c(i)
        if self.covariates:
            return TimeVaryingDomain(self, AvailableCells(grid, self.layers, self.outline, row, column))
        stride = sampling_stride(self.outline, grid.geometry, len(self.x)) if self.keeps_sample else 0
        return StaticDomain(self, AvailableCells(grid, self.layers, self.outline, row, column, stride))


@dataclass(frozen=True)
class StaticDomain(SharedStratum):
    """The choice set of (1) and (2): all fixes against the same cells."""

    fixes: FixesInDomain
    cells: AvailableCells

    def used(self) -> ChoiceSetPart:
        """Return the cells c(i) of the fixes."""
        return ChoiceSetPart.of_cells(self.fixes.layers, self.cells.used)

    def available(self) -> Iterator[ChoiceSetPart]:
        """Yield the cells of D, weighted by a_c. Those with equal layers may come as one, with their areas summed."""
        for block in self.cells:
            for cells in block.slices(SLICE_ROWS):
                yield ChoiceSetPart.of_cells(self.fixes.layers, cells)

    @property
    def has_intercept(self) -> bool:
        """Whether the likelihood is (2)."""
        return self.fixes.has_intercept

    @property
    def expected_rows(self) -> int:
        """The number of cells in the domain's bounding window."""
        return self.cells.window.size

    def clustering_points(self, design: AnimalDesign, stage_one: StageOne, b: np.ndarray) -> Points:
        """Return the fixes and a sample of the cells, for measuring clustering."""
        return domain_points(self.cells, design, stage_one, b)

    def extras(self) -> ModelExtras:
        """Return what is stored of the animal beside its draws."""
        return _extras(self.fixes, self.cells, self.cells.used.values, {})


@dataclass(frozen=True)
class TimeVaryingDomain(TimeStrata):
    """The choice sets of (3): each fix against the cells as they were at its time."""

    fixes: FixesInDomain
    cells: AvailableCells

    @cached_property
    def _bins(self) -> TimeBins:
        """The strata: the covariates of each, and the stratum of each fix."""
        fixes = self.fixes
        count = len(fixes.x)
        return fixes.covariates.binned(fixes.formula, fixes.design_info, np.ones(count), count)

    @property
    def stratum_of_use(self) -> np.ndarray:
        """The strata g(i)."""
        return self._bins.number

    @property
    def _stratum_count(self) -> int:
        return int(self.stratum_of_use.max()) + 1

    def variables(self, layers: np.ndarray, strata: int | np.ndarray) -> Scope:
        """Return the variables from which x_gc is made: the layers of cell c, and the covariates of stratum g."""
        of_cells = dict(zip(self.fixes.layers, layers, strict=True))
        of_strata = self._bins.covariates[strata].values
        return Scope(of_cells | of_strata)

    @cached_property
    def layers_at_uses(self) -> LayersAtUses:
        """The cells c(i), with their layers at the dates of the fixes."""
        cells = self.cells
        dates = self.fixes.covariates.dates
        layers = cells.grid.sample(self.fixes.layers, cells.fix_row, cells.fix_column, dates)
        located_layers = np.vstack([cells.fix_row, cells.fix_column, *layers.values()])
        return LayersAtUses(cells.grid.geometry, self.fixes.layers, located_layers, dates)

    def used(self) -> ChoiceSetPart:
        """Return the cell c(i) of each fix, under the conditions of its stratum g(i)."""
        return ChoiceSetPart(self._variables_at_fixes(), self._surveyed_cells().used.weight)

    def available(self, max_rows: int | None = None) -> Iterator[ChoiceSetPart]:
        """Yield the cells of each D_g, weighted by a_c; or every so many of them, weighted to stand for all."""
        stride = max(1, self._surveyed_cells().count // max_rows) if max_rows else 1
        part_size = SLICE_ROWS * stride
        for strata, positions, cells in self._cells_by_date():
            located_layers = np.vstack([positions, cells.values])
            for stratum in strata:
                offset = int(stratum * INVERSE_GOLDEN_RATIO % 1 * stride)
                for start in range(0, len(cells.weight), part_size):
                    taken = slice(start + offset, start + part_size, stride)
                    yield ChoiceSetPart(
                        variables=self.variables(located_layers[2:, taken], stratum),
                        weight=stride * cells.weight[taken],
                        stratum=stratum,
                        located_layers=located_layers[:, taken],
                    )

    def variables_met(self) -> Iterator[Scope]:
        """Yield the variables at the fixes, and those of the cells at each date.

        One stratum of each date will do, unless a factor of classes reads both a layer and a covariate.
        """
        covariates = self.fixes.covariates.values
        has_mixed_classes = any(
            expressions.reads(factor.node, covariates) and expressions.reads(factor.node, self.fixes.layers)
            for factor in self.fixes.formula.classes.values()
        )
        yield self._variables_at_fixes()
        for strata, _, cells in self._cells_by_date():
            needed = strata if has_mixed_classes else strata[:1]
            for stratum in needed:
                yield self.variables(cells.values, stratum)

    def extras(self) -> ModelExtras:
        """Return what is stored of the animal beside its draws."""
        facts: Facts = {"normalisers": self._stratum_count, "binning_error": self._bins.error}
        return _extras(self.fixes, self.cells, self.layers_at_uses.located_layers[2:], facts)

    def _variables_at_fixes(self) -> Scope:
        return self.variables(self.layers_at_uses.located_layers[2:], self.stratum_of_use)

    @cached_property
    def _strata_by_date(self) -> list[list[int]]:
        """The strata, in runs that share the dates of all layers."""
        covariates = self._bins.covariates

        def dates_of(stratum: int) -> list[float]:
            return [dates[stratum] for dates in covariates.dates.values()]

        return [list(strata) for _, strata in itertools.groupby(range(self._stratum_count), dates_of)]

    @cached_property
    def _dates(self) -> list[dict[str, Any]]:
        """The layers' dates in each of those runs."""
        return [self._bins.covariates[strata[0]].dates for strata in self._strata_by_date]

    def _cells_by_date(self) -> Iterator[tuple[list[int], np.ndarray, Rows]]:
        """Yield strata that share the layers' dates, some cells' rows and columns, and their layers at those dates."""
        for run, positions, cells in self.cells.by_date(self._dates):
            yield self._strata_by_date[run], positions, cells

    def _surveyed_cells(self) -> AvailableCells:
        """Return the cells after one whole pass, which is what counts them and finds the areas at the fixes."""
        self.cells.ensure_first_pass(self._dates)
        return self.cells


def _extras(fixes: FixesInDomain, cells: AvailableCells, layers_at_fixes: np.ndarray, more_facts: Facts) -> ModelExtras:
    """Return an animal's counts, fixes and outline, and each layer's range in the domain and typical used value."""
    used_ranges = layer_ranges(zip(fixes.layers, layers_at_fixes, strict=True))
    ranges = {}
    for name, low, high in zip(fixes.layers, cells.low, cells.high, strict=True):
        ranges[name] = LayerRange(float(low), used_ranges[name].typical, float(high))
    details = HabitatDetails(ranges, held=fixes.covariates.typical, held_ranges=fixes.covariates.ranges)
    facts: Facts = {"fixes": len(fixes.x), "cells": cells.count, **more_facts}
    arrays: Arrays = {
        "fixes": (("fix", "time_x_y"), np.column_stack([fixes.time, fixes.x, fixes.y])),
        "outline": (("wkb",), np.frombuffer(shapely.to_wkb(fixes.outline), np.uint8)),
    }
    return ModelExtras(facts, details, arrays)
