"""One animal's step-selection fit: its steps and their controls, as strata of a conditional logit."""

import itertools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import shapely

from dmove.common.notices import Notice, Severity
from dmove.formulas.columns import Choices, Column, indicators, require_finite
from dmove.formulas.expressions import Scope
from dmove.formulas.formula import Formula
from dmove.inference.dependence.clustering import Points, measure_clustering
from dmove.inference.stage_one.few_strata import fit_strata
from dmove.inference.stage_one.strata import Strata, control_noise, find_peak, lost_constant
from dmove.landscape.reading.grid import Grid
from dmove.models.job import AnimalFit
from dmove.models.preparing.occasions import Occasions
from dmove.models.record import Facts, LayerRange, layer_ranges
from dmove.models.selection.dependence import Choice, points_of
from dmove.store import storage

from .controls import Controls
from .on_the_way import on_the_way
from .record import SsfDetails
from .terms import INTERVAL, MOVEMENT, step_scope
from .timing import ENOUGH_STEPS, of_kind

FIRST_ROWS, MOST_ROWS = 64, 1024  # For each step, with the step taken.
AIMED_NOISE = 0.15  # In posterior SDs; it adds 1% to an interval's true width.
BLOCK_ROWS = 1 << 15
CACHE_BYTES = 1 << 28
VALIDATION_STEPS, VALIDATION_ROWS = 1500, 16
# Clustering is measured with this many rows for each step: as many as keep the terms' values within the limit.
CLUSTERING_ROWS, CLUSTERING_VALUES = (8, 24), 1 << 23


@dataclass(frozen=True)
class Steps:
    time: np.ndarray  # Of the start.
    start: np.ndarray  # x and y
    end: np.ndarray
    heading: np.ndarray  # Of the step before.
    length: np.ndarray  # km
    turn: np.ndarray
    kind: np.ndarray  # The label of its duration, or "" if the study has one.
    occasions: Occasions  # Steps by their start and end.
    fixes: int
    bursts: int

    @cached_property
    def controls(self) -> dict[str, Controls]:
        """For each kind. One with few steps takes after all."""
        found = {}
        for label in np.unique(self.kind).tolist():
            own = self.kind == label
            own |= own.sum() < ENOUGH_STEPS
            found[label] = Controls.suited_to(self.length[own], self.turn[own])
        return found

    def with_controls(self, part: np.ndarray, rows: int) -> np.ndarray:
        """For some steps, what `Controls.around` gives."""
        found = np.empty((3, len(part), rows))
        for label, controls in self.controls.items():
            own = self.kind[part] == label
            found[:, own] = controls.around(self.length[part[own]], self.turn[part[own]], rows)
        return found


@dataclass(frozen=True)
class StepJob:
    formula: Formula
    choices: Choices
    layers: list[str]
    steps: Steps
    controls: int | None
    dependent: bool  # Whether to measure how the steps cluster.
    features: Mapping[str, np.ndarray]  # For each crosses() of the formula, those within the controls' reach.
    kinds: list[str]  # Of steps, in the whole study.

    def fingerprint(self) -> str:
        steps = self.steps
        own = steps.occasions.fingerprint()
        features = (shapely.to_wkb(shapely.geometrycollections(each)) for each in self.features.values())
        return storage.digest(steps.time, steps.start, steps.end, steps.heading, steps.fixes, own, *features)

    def _blocks(self, grid: Grid, rows: int, most_steps: int | None = None) -> Iterator[Choice]:
        steps, geometry = self.steps, grid.geometry
        chosen = np.arange(0, len(steps.length), 1 if most_steps is None else -(-len(steps.length) // most_steps))
        for part in np.array_split(chosen, min(len(chosen), 1 + len(chosen) * rows // BLOCK_ROWS)):
            log_length, turn, log_weight = steps.with_controls(part, rows)
            first, last = steps.occasions[part, :1], steps.occasions[part, 1:]
            reach, bearing = np.exp(log_length) * 1000 / geometry.unit_metres, steps.heading[part, None] + turn
            x, y = steps.start[part, :1] + reach * np.cos(bearing), steps.start[part, 1:] + reach * np.sin(bearing)
            x[:, 0], y[:, 0] = steps.end[part].T
            row, column = geometry.cell_of(x, y)
            dates = {name: np.repeat(each, rows) for name, each in last.dates.items()}
            names = [name for name in self.layers if name not in self.features]
            at_ends = grid.sample(names, row.ravel(), column.ravel(), dates)
            end = {name: each.reshape(x.shape) for name, each in at_ends.items()}
            usable = geometry.window.holds(row, column) & ~np.any([np.isnan(each) for each in end.values()], axis=0)
            if any(made.is_of_a_step for made in self.formula.derived.values()):
                legs = steps.start[part][np.nonzero(usable)[0]], np.column_stack([x[usable], y[usable]])
                dates = {name: each[usable.ravel()] for name, each in dates.items()}
                for name, values in on_the_way(self.formula, self.features, grid, *legs, dates).items():
                    whole = end.setdefault(name, np.zeros(x.shape))
                    whole[usable] = np.where(np.isnan(values), whole[usable], values)
            # A control on an unusable cell gets no weight. It takes the habitat of the step taken, so that its terms
            # stay finite.
            end = {name: np.where(usable, each, each[:, :1]) for name, each in end.items()}
            names = self.layers if self.formula.calls("start") else []
            start = grid.sample(names, *geometry.cell_of(*steps.start[part].T), first[:, 0].dates)
            start, end = {name: each[:, None] for name, each in start.items()} | first.values, end | last.values
            yield Choice(step_scope(end, start, log_length, turn), np.where(usable, log_weight, -np.inf), x, y)

    def levels(self, grid: Grid, rows: int) -> dict[str, list[Any]]:
        return self.formula.levels((block.scope for block in self._blocks(grid, rows)), self.choices)

    def strata(self, grid: Grid, columns: list[Column], rows: int, most_steps: int | None = None) -> Iterator[Strata]:
        for scope, log_weight, *_ in self._blocks(grid, rows, most_steps):
            matrix = self.formula.matrix(scope, columns, self.choices, log_weight.shape)
            require_finite(matrix, columns, "at the ends of some control steps")
            yield Strata(np.ascontiguousarray(matrix.transpose(1, 0, 2)), log_weight)

    def fit(self, grid: Grid, size: int, rng: np.random.Generator) -> AnimalFit:
        steps, start = self.steps, dict[str, float]()
        for label, guess in steps.controls.items():
            names = (f"{name}:{INTERVAL}[{label}]" if label else name for name in MOVEMENT)
            start |= dict(zip(names, (-1 / guess.scale, guess.shape - 1, guess.concentration), strict=True))
        rows = first_rows = FIRST_ROWS if self.controls is None else self.controls + 1
        while True:
            columns = self.formula.columns(self.levels(grid, rows), self.choices)
            fits_in_memory = 8 * len(steps.length) * rows * (len(columns) + 1) <= CACHE_BYTES
            cached = list(self.strata(grid, columns, rows)) if fits_in_memory else None

            def blocks(cached: Any = cached, columns: list[Column] = columns, rows: int = rows) -> Iterator[Strata]:
                return iter(cached or self.strata(grid, columns, rows))

            indicator = indicators(columns)
            peak = find_peak(blocks, indicator, np.array([start.get(column.name, 0.0) for column in columns]))
            noise = control_noise(blocks, peak)
            if self.controls is not None or noise <= AIMED_NOISE or rows >= MOST_ROWS:
                break
            rows = min(MOST_ROWS, rows * (2 if noise < 1.5 * AIMED_NOISE else 4))

        stage_one = fit_strata(tuple(column.name for column in columns), blocks, peak, size, rng)
        order = [column.order for column in columns]
        if self.dependent:
            clustering = measure_clustering(stage_one, lambda _: self._points(grid, columns), order, rng)
            stage_one = replace(stage_one, clustering=clustering)
        facts: Facts = {"fixes": steps.fixes, "steps": len(steps.length), "bursts": steps.bursts}
        facts |= {of_kind("steps", label): int((steps.kind == label).sum()) for label in self.kinds}
        facts |= {"controls": rows - 1, "control_noise": noise}
        # How many controls were added depends on the formula. So that runs can be compared, the likelihood's height is
        # measured on the first ones.
        first = blocks if rows == first_rows else lambda: self.strata(grid, columns, first_rows)
        constant, usable = lost_constant(stage_one, first(), peak)
        details = replace(self._details(grid, columns), log_constant=constant, usable_controls=usable)
        arrays: dict[str, Any] = {"fixes": (("fix", "time_x_y"), np.column_stack([steps.time, steps.start]))}
        arrays |= self._validation_arrays(grid, columns, details.layers, peak.mode)
        noisy = Notice(
            "noisy-controls",
            Severity.MINOR,
            "The controls add noise of over 0.3 posterior SDs for {}, which the intervals include. More --controls "
            "would narrow them.",
        )
        details = replace(details, warnings=[noisy] if noise > 2 * AIMED_NOISE else [])
        return AnimalFit(stage_one, order, facts, arrays, details)

    def _points(self, grid: Grid, columns: list[Column]) -> Points:
        rows = int(np.clip(CLUSTERING_VALUES // (len(self.steps.length) * len(columns)), *CLUSTERING_ROWS))
        blocks, dates = list(self._blocks(grid, rows)), self.steps.occasions[:, 1].dates
        return points_of(blocks, self.formula, self.choices, columns, self.layers, grid.geometry, dates)

    def _validation_arrays(
        self, grid: Grid, columns: list[Column], ranges: dict[str, LayerRange], b: np.ndarray
    ) -> dict[str, Any]:
        """Some steps with their controls, weighted by how the animal would move if all habitat were typical.

        What that movement accounts for is taken out of the terms, so that only selection is left in them.
        """
        moving = np.array([any(set(MOVEMENT) & set(f.variables) for f in column.factors) for column in columns])
        terms, layers = [], []
        for scope, log_weight, *_ in self._blocks(grid, VALIDATION_ROWS, VALIDATION_STEPS):
            uniform = Scope({**scope.values, **{name: ranges[name].typical for name in self.layers}}, scope.functions)
            rows, movement = (
                self.formula.matrix(each, columns, self.choices, log_weight.shape) for each in (scope, uniform)
            )
            movement[~moving] = 0
            terms.append(np.concatenate([rows - movement, [log_weight + np.tensordot(b, movement, 1)]]))
            layers.append(
                np.reshape([scope.values[name] for name in self.layers], (len(self.layers), *log_weight.shape))
            )
        available = np.concatenate(terms, axis=1)
        return {
            "available": (("stratum", "term_then_log_weight", "row"), available.transpose(1, 0, 2)),
            "available_layers": (("layer", "stratum", "row"), np.concatenate(layers, axis=1)),
            "used": (("term", "use"), available[:-1, :, 0]),
        }

    def _details(self, grid: Grid, columns: list[Column]) -> SsfDetails:
        kinds = list(itertools.product(self.steps.controls, MOVEMENT))
        slopes, seen, count = np.zeros((len(kinds), len(columns))), [], 0
        for scope, log_weight, *_ in self._blocks(grid, 8, VALIDATION_STEPS):
            seen += [(name, scope.values[name]) for name in self.layers]
            count += len(log_weight)
            for slope, (label, name) in zip(slopes, kinds, strict=True):
                values = {**scope.values, INTERVAL: label} if label else scope.values
                one, zero = (Scope({**values, name: value}, scope.functions) for value in (1.0, 0.0))
                with np.errstate(invalid="ignore"):
                    change = np.subtract(
                        *(self.formula.matrix(each, columns, self.choices, log_weight.shape) for each in (one, zero))
                    )
                slope += np.nan_to_num(change[:, :, 0], posinf=0, neginf=0).sum(axis=1)
        kernel = {
            of_kind(name, label): dict(zip((each.name for each in columns), (slope / count).tolist(), strict=True))
            for (label, name), slope in zip(kinds, slopes, strict=True)
        }
        step = float(np.median(self.steps.length))
        held = self.steps.occasions[:, 1].typical
        held |= dict(zip(MOVEMENT, (step, float(np.log(step)), 0.0), strict=True))
        crossings = {name: LayerRange(0.0, 0.0, 1.0) for name in self.features}
        return SsfDetails(layer_ranges(seen) | crossings, kernel, held=held, held_ranges=self.steps.occasions.ranges)
