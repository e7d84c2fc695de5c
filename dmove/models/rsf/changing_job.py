"""One animal's resource selection when the terms change with time: each fix against the domain as it then was."""

import itertools
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import pandas as pd

from dmove.formulas import expressions
from dmove.formulas.columns import Column, Level, indicators, require_finite
from dmove.formulas.expressions import Scope
from dmove.inference.arrays import softmax
from dmove.inference.dependence.clustering import Points, measure_clustering
from dmove.inference.likelihood import Rows
from dmove.inference.stage_one.changing import ChangingDesign, Part, fit_changing
from dmove.inference.stage_one.reservoir import SLICE_ROWS
from dmove.landscape.domain import Cells
from dmove.landscape.reading.grid import Grid
from dmove.models.job import AnimalFit
from dmove.models.preparing.occasions import Bins, Occasions
from dmove.models.selection.dependence import Choice, points_of
from dmove.store import storage
from dmove.store.zarr_arrays import Arrays

from .job import SelectionJob

GOLDEN = 0.618034  # Its multiples spread the strata's samples evenly between each other.
VALIDATION_FIXES, VALIDATION_ROWS = 1000, 40
# Clustering is measured with this many cells for each fix: as many as keep the terms' values within the limit.
CLUSTERING_ROWS, CLUSTERING_VALUES = (8, 48), 1 << 22


@dataclass(frozen=True)
class ChangingJob(SelectionJob):
    occasions: Occasions  # Of each fix.

    def fingerprint(self) -> str:
        return storage.digest(super().fingerprint(), self.occasions.fingerprint())

    @cached_property
    def _bins(self) -> Bins:
        """Each is a stratum."""
        return self.occasions.binned(self.formula, self.choices, np.ones(len(self.x)), len(self.x))

    def _cells_by_date(self, cells: Cells) -> Iterator[tuple[list[int], np.ndarray, Rows]]:
        """Some cells' rows and columns, and their layers; with the strata that have the layers so."""
        dates = self._bins.occasions.dates
        strata = range(self._bins.number.max() + 1)
        runs = [list(own) for _, own in itertools.groupby(strata, lambda n: [each[n] for each in dates.values()])]
        for number, places, rows in cells.by_date([self._bins.occasions[own[0]].dates for own in runs]):
            yield runs[number], places, rows

    def _scope_of(self, layers: np.ndarray, strata: int | np.ndarray) -> Scope:
        return Scope(dict(zip(self.layers, layers, strict=True)) | self._bins.occasions[strata].values)

    def levels(self, cells: Cells) -> dict[str, list[Level]]:
        own = self.occasions.values
        classes = (each.node for each in self.formula.classes.values())
        are_mixed = any(expressions.reads(node, own) and expressions.reads(node, self.layers) for node in classes)
        scopes = (
            self._scope_of(rows.values, stratum)
            for strata, _, rows in self._cells_by_date(cells)
            for stratum in strata[: None if are_mixed else 1]
        )
        at_fixes = self._scope_of(self._at_fixes(cells), self._bins.number)
        return self.formula.levels(itertools.chain([at_fixes], scopes), self.choices)

    def _at_fixes(self, cells: Cells) -> np.ndarray:
        return np.array(
            [*cells.grid.sample(self.layers, cells.fix_row, cells.fix_column, self.occasions.dates).values()]
        )

    def _parts(self, cells: Cells, columns: list[Column], most: int | None) -> Iterator[Part]:
        step = max(1, cells.count // most) if most else 1
        for strata, places, layers in self._cells_by_date(cells):
            whole, size = np.vstack([places, layers.values]), SLICE_ROWS * step
            for stratum, start in itertools.product(strata, range(0, len(layers.weight), size)):
                own = slice(start + int(stratum * GOLDEN % 1 * step), start + size, step)
                carried, weight = whole[:, own], step * layers.weight[own]
                matrix = self.formula.matrix(self._scope_of(carried[2:], stratum), columns, self.choices, weight.shape)
                require_finite(matrix, columns, "in some cells of the domain")
                yield Part(stratum, Rows(matrix, weight), carried)

    def compared(self, cells: Cells, columns: list[Column]) -> Iterator[Iterable[Rows]]:
        return ([part.rows] for part in self._parts(cells, columns, None))

    def fit(self, grid: Grid, size: int, rng: np.random.Generator) -> AnimalFit:
        cells, bins = self.cells(grid), self._bins
        columns = self.formula.columns(self.levels(cells), self.choices)
        for _ in () if cells.count else self._cells_by_date(cells):  # Without classes there has been no pass yet.
            pass
        layers, order = self._at_fixes(cells), [column.order for column in columns]
        used = self.formula.matrix(self._scope_of(layers, bins.number), columns, self.choices, self.x.shape)
        terms, available = tuple(column.name for column in columns), partial(self._parts, cells, columns)
        design = ChangingDesign(terms, indicators(columns), Rows(used, cells.used.weight), bins.number, available)
        one, sample = fit_changing(design, size, rng)
        if self.dependent:
            points = partial(
                self._points_at, cells, columns, np.vstack([cells.fix_row, cells.fix_column, layers]), sample, rng
            )
            one = replace(one, clustering=measure_clustering(one, points, order, rng))
        arrays = self._validation_arrays(columns, used, sample, one.components[0].centre, rng)
        fit = self._finished(one, order, cells, layers, arrays, self.occasions)
        return replace(fit, facts=fit.facts | {"normalisers": len(sample), "binning_error": bins.error})

    def _points_at(
        self,
        cells: Cells,
        columns: list[Column],
        at_fixes: np.ndarray,
        sample: list[Part],
        rng: np.random.Generator,
        b: np.ndarray,
    ) -> Points:
        """Each fix with cells that are drawn as the fitted model would draw it, so that all are equally likely."""
        rows, strata = (
            int(np.clip(CLUSTERING_VALUES // (len(self.x) * len(columns)), *CLUSTERING_ROWS)),
            self._bins.number,
        )
        drawn = _drawn(sample, strata, rows - 1, lambda part: softmax(b @ part.values + np.log(part.weight)), rng)[0]
        row, column, *layers = np.concatenate([at_fixes[..., None], drawn], axis=2)
        scope, geometry = self._scope_of(np.array(layers), strata[:, None]), cells.grid.geometry
        log_weight = -np.tensordot(b, self.formula.matrix(scope, columns, self.choices, row.shape), 1)
        choice = Choice(scope, log_weight, *geometry.points_at(row + 0.5, column + 0.5))
        return points_of([choice], self.formula, self.choices, columns, self.layers, geometry, self.occasions.dates)

    def _validation_arrays(
        self, columns: list[Column], used: np.ndarray, sample: list[Part], b: np.ndarray, rng: np.random.Generator
    ) -> Arrays:
        """Some fixes, each with cells that are drawn half evenly and half as the animal would choose."""

        def chance(rows: Rows) -> np.ndarray:
            return (rows.weight / rows.weight.sum() + softmax(b @ rows.values + np.log(rows.weight))) / 2

        some = slice(None, None, 1 + (len(self.x) - 1) // VALIDATION_FIXES)
        strata = self._bins.number[some]
        drawn, log_weight = _drawn(sample, strata, VALIDATION_ROWS, chance, rng)
        values = self.formula.matrix(
            self._scope_of(drawn[2:], strata[:, None]), columns, self.choices, log_weight.shape
        )
        return {
            "available": (("stratum", "term_then_log_weight", "row"), np.vstack([values, [log_weight]]).swapaxes(0, 1)),
            "available_layers": (("layer", "stratum", "row"), drawn[2:]),
            "used": (("term", "use"), used[:, some]),
        }


def _drawn(
    sample: list[Part], strata: np.ndarray, rows: int, chance_of: Callable[[Rows], np.ndarray], rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """For each of some uses, rows from its stratum's sample: what they carry, and their log weights."""
    carried, log_weight = np.empty((len(sample[0].carried), len(strata), rows)), np.empty((len(strata), rows))
    for stratum, uses in pd.Series(strata).groupby(strata).indices.items():
        part = sample[stratum]
        chance, count = chance_of(part.rows), len(uses) * rows
        picked = np.searchsorted(np.cumsum(chance), (np.arange(count) + rng.random()) / count).clip(max=len(chance) - 1)
        picked = rng.permutation(picked).reshape(-1, rows)
        carried[:, uses], log_weight[uses] = part.carried[:, picked], np.log(part.rows.weight[picked] / chance[picked])
    return carried, log_weight
