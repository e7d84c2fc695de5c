"""One animal's resource selection: its fixes, against the cells of its domain."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import shapely

from dmove.formulas.columns import INTERCEPT, Choices, Column, Level, indicators, require_finite
from dmove.formulas.expressions import Scope
from dmove.formulas.formula import Formula
from dmove.inference.dependence.clustering import Points, measure_clustering
from dmove.inference.likelihood import Rows
from dmove.inference.stage_one.animal import StageOne, fit_animal
from dmove.inference.stage_one.compact import Design, take_pilot
from dmove.inference.stage_one.reservoir import SLICE_ROWS
from dmove.landscape import domain
from dmove.landscape.reading.grid import Grid
from dmove.models.fitted.availability import validation_arrays
from dmove.models.job import AnimalFit
from dmove.models.preparing.occasions import Occasions
from dmove.models.record import Facts, HabitatDetails, LayerRange, Order, layer_ranges
from dmove.store import storage
from dmove.store.zarr_arrays import Arrays

# The cells on which clustering is measured. Noise from sampling them must be small beside that of the fixes.
FEWEST_SAMPLED, SAMPLED_PER_FIX, MOST_SAMPLED = 1 << 15, 64, 1 << 20
# These are for cells that are picked at random. An even sample does far better on a smooth layer, but not on a class.
MOST_NOISE, MOST_CLASS_NOISE = 0.5, 0.1


@dataclass(frozen=True)
class SelectionJob:
    formula: Formula
    choices: Choices
    layers: list[str]
    pooled_intercept: bool
    dependent: bool  # Whether to measure how the fixes cluster.
    shape: Any
    time: np.ndarray
    x: np.ndarray
    y: np.ndarray

    def fingerprint(self) -> str:
        return storage.digest(shapely.to_wkb(self.shape), self.time, self.x, self.y)

    def cells(self, grid: Grid, sample_every: int = 0) -> domain.Cells:
        at_fixes = grid.geometry.cell_of(self.x, self.y)
        return domain.Cells(grid, self.layers, self.shape, *at_fixes, sample_every)

    def levels(self, cells: domain.Cells) -> dict[str, list[Level]]:
        return self.formula.levels(map(self._scope, cells), self.choices)

    def _scope(self, layers: Rows) -> Scope:
        return Scope(dict(zip(self.layers, layers.values, strict=True)))

    def _rows(self, layers: Rows, columns: list[Column]) -> Rows:
        matrix = self.formula.matrix(self._scope(layers), columns, self.choices, layers.weight.shape)
        require_finite(matrix, columns, "in some cells of the domain")
        return Rows(matrix, np.ascontiguousarray(layers.weight))

    def available(self, cells: domain.Cells, columns: list[Column]) -> Iterator[Rows]:
        return (self._rows(part, columns) for block in cells for part in block.slices(SLICE_ROWS))

    def compared(self, cells: domain.Cells, columns: list[Column]) -> Iterator[Iterable[Rows]]:
        """Sets of rows among which a fix is a choice."""
        yield self.available(cells, columns)

    def _sample_every(self, grid: Grid) -> int:
        cells = (self.shape & shapely.box(*grid.geometry.bounds)).area / (grid.geometry.width * grid.geometry.height)
        return max(1, round(cells / np.clip(SAMPLED_PER_FIX * len(self.x), FEWEST_SAMPLED, MOST_SAMPLED)))

    def _sample(
        self, cells: domain.Cells, columns: list[Column], one: StageOne, b: np.ndarray
    ) -> tuple[np.ndarray, Rows]:
        """The even sample, unless the animal favours a few cells so strongly that it would pass for clustering."""
        likelihood, used = one.components[0].likelihood, self._rows(cells.used, columns)
        # With one stratum, log L = s'b - n log M gives the mass M over the domain.
        log_mass = (b @ likelihood.used_sum - replace(likelihood, poisson=False)(b[None])[0]) / len(self.x)

        def expected_fixes(rows: Rows) -> np.ndarray:
            return len(self.x) * rows.weight * np.exp(np.minimum(b @ rows.values - log_mass, 50))

        # The variance that sampling adds to each term's score, as a share of that from the fixes.
        squares = np.square(used.values - used.values.mean(axis=1, keepdims=True))
        noise = squares @ expected_fixes(used) * (cells.sample_every - 1)
        limit = np.where(indicators(columns), MOST_CLASS_NOISE, MOST_NOISE)
        if (noise <= limit * squares.sum(axis=1)).all():
            return cells.sample()
        return cells.sample(
            lambda layers: np.maximum(
                1 / cells.sample_every, SAMPLED_PER_FIX * expected_fixes(self._rows(layers, columns))
            )
        )

    def _points(self, cells: domain.Cells, columns: list[Column], one: StageOne, b: np.ndarray) -> Points:
        places, sample = self._sample(cells, columns, one, b)
        layers = Rows(np.hstack([sample.values, cells.used.values]), np.append(sample.weight, 0 * cells.used.weight))
        log_weight = np.append(np.log(sample.weight), np.full(len(self.x), -np.inf))
        values = self._rows(layers, columns).values
        return Points(
            places=np.hstack([places, [cells.fix_row, cells.fix_column]]) + 0.5,
            values=values,
            habitat=values,
            modifiers=np.ones((1, len(log_weight))),
            modifier_of=np.zeros(len(columns), dtype=int),
            log_weight=log_weight[None],
            used=len(sample.weight) + np.arange(len(self.x)),
        )

    def fit(self, grid: Grid, size: int, rng: np.random.Generator) -> AnimalFit:
        cells = self.cells(grid, self._sample_every(grid) if self.dependent else 0)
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
        arrays = validation_arrays(design.used_rows.values, pilot.rows, rng)
        order = [column.order for column in columns]
        if self.dependent:
            clustering = measure_clustering(stage_one, partial(self._points, cells, columns, stage_one), order, rng)
            stage_one = replace(stage_one, clustering=clustering)
        return self._finished(stage_one, order, cells, cells.used.values, arrays, Occasions())

    def _finished(
        self, one: StageOne, order: list[Order], cells: domain.Cells, used: np.ndarray, arrays: Arrays, when: Occasions
    ) -> AnimalFit:
        """`used` is the layers at the fixes."""
        own: Arrays = {
            "fixes": (("fix", "time_x_y"), np.column_stack([self.time, self.x, self.y])),
            "outline": (("wkb",), np.frombuffer(shapely.to_wkb(self.shape), np.uint8)),
        }
        at_fixes = layer_ranges(zip(self.layers, used, strict=True))
        ranges = {
            name: LayerRange(float(low), each.typical, float(high))
            for (name, each), low, high in zip(at_fixes.items(), cells.low, cells.high, strict=True)
        }
        facts: Facts = {"fixes": len(self.x), "cells": cells.count}
        return AnimalFit(
            one, order, facts, {**own, **arrays}, HabitatDetails(ranges, held=when.typical, held_ranges=when.ranges)
        )
