"""One animal's steps as the selection job takes them: how many controls they get, and what is stored of them.

The choice sets themselves are made in `likelihood.py`.
"""

import itertools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, Self

import numpy as np
import shapely

from dmove.common.notices import Notice, Severity
from dmove.formulas.expressions import Scope
from dmove.inference.dependence.clustering import Points
from dmove.inference.stage_one.animal import StageOne
from dmove.inference.stage_one.strata import lost_constant
from dmove.landscape.reading.grid import Grid
from dmove.models.fitted.availability import sample_arrays
from dmove.models.record import Facts, LayerRange, layer_ranges
from dmove.models.selection.choice_sets import (
    AnimalChoiceSets,
    AnimalDesign,
    ChoiceSets,
    ConditionalLogit,
    ModelExtras,
    SmallStrata,
)
from dmove.models.selection.many_strata import clustering_points, column_reads
from dmove.store import storage
from dmove.store.zarr_arrays import Arrays

from .likelihood import StepsWithControls
from .record import SsfDetails
from .timing import with_duration
from .variables import INTERVAL, MOVEMENT, movement_variables, typical_movement

# Numbers of rows are for each step, and include the step taken.
INITIAL_ROWS = 64
MAX_ROWS = 1024
MAX_CONTROL_NOISE = 0.15  # In posterior SDs; it adds 1% to an interval's true width.
MAX_CACHE_BYTES = 1 << 28

MAX_SAMPLED_STEPS = 1500  # For validation, and for the summaries of what was available.
VALIDATION_ROWS = 16
SUMMARY_ROWS = 8

# Clustering is measured with as many rows as keep the design matrix within the limit.
MIN_CLUSTERING_ROWS = 8
MAX_CLUSTERING_ROWS = 24
MAX_CLUSTERING_VALUES = 1 << 23

NOISY_CONTROLS = Notice(
    "noisy-controls",
    Severity.MINOR,
    "The controls add noise of over 0.3 posterior SDs for {}, which the intervals include. More --controls "
    "would narrow them.",
)


@dataclass(frozen=True)
class StepData:
    """What one animal's job carries.

    Attributes:
        animal: Its steps.
        controls: The user's number of controls for each step, or None for as many as make their noise small.
        duration_classes: Those of the whole study.
    """

    animal: StepsWithControls
    controls: int | None
    duration_classes: list[str]

    @property
    def form(self) -> type[AnimalChoiceSets]:
        """The class of the choice sets."""
        return StepStrata

    @property
    def initial_rows(self) -> int:
        """The number of rows that each step has at first."""
        return INITIAL_ROWS if self.controls is None else self.controls + 1

    def fingerprint(self) -> str:
        """Return a hash of the steps, their covariates, and the features near them."""
        steps = self.animal.steps
        features = [shapely.to_wkb(shapely.geometrycollections(shapes)) for shapes in self.animal.features.values()]
        covariates = steps.covariates.fingerprint()
        return storage.digest(
            steps.time, steps.start, steps.end, steps.previous_bearing, steps.fix_count, covariates, *features
        )

    def choice_sets(self, grid: Grid) -> "StepStrata":
        """Return the steps with their first controls."""
        return StepStrata(self, grid, self.initial_rows)


@dataclass(frozen=True)
class StepStrata(SmallStrata):
    """Each step of one animal with `row_count` - 1 controls."""

    rows_text: ClassVar[str] = "at the ends of some control steps"

    data: StepData
    grid: Grid
    row_count: int

    def blocks(self) -> Iterator[ChoiceSets]:
        """Yield the choice sets of all steps."""
        return self.data.animal.blocks(self.grid, self.row_count)

    def starting_values(self, design: AnimalDesign) -> np.ndarray:
        """Return no selection, with the gamma and von Mises distributions that were fitted for the controls."""
        guesses = {}
        for label, density in self.data.animal.densities.items():
            coefficients = movement_variables(-1 / density.scale, density.shape - 1, density.concentration)
            for name, coefficient in coefficients.items():
                term = f"{name}:{INTERVAL}[{label}]" if label else name
                guesses[term] = coefficient
        return np.array([guesses.get(term, 0.0) for term in design.terms])

    def fits_in_memory(self, design: AnimalDesign) -> bool:
        """Return whether the design matrix and the weights, at eight bytes a value, are small enough to keep."""
        values = len(self.data.animal.steps) * self.row_count * (len(design.columns) + 1)
        return 8 * values <= MAX_CACHE_BYTES

    def enlarged(self, logit: ConditionalLogit) -> Self | None:
        """Return the steps with more controls if their noise is too large, unless the user set their number."""
        if self.data.controls is not None or self.row_count >= MAX_ROWS:
            return None
        if logit.control_noise <= MAX_CONTROL_NOISE:
            return None
        factor = 2 if logit.control_noise < 1.5 * MAX_CONTROL_NOISE else 4
        return replace(self, row_count=min(MAX_ROWS, factor * self.row_count))

    def clustering_points(self, design: AnimalDesign) -> Points:
        """Return each step with a few controls, for measuring clustering."""
        animal = self.data.animal
        affordable = MAX_CLUSTERING_VALUES // (len(animal.steps) * len(design.columns))
        row_count = int(np.clip(affordable, MIN_CLUSTERING_ROWS, MAX_CLUSTERING_ROWS))
        blocks = list(animal.blocks(self.grid, row_count))
        dates = animal.steps.covariates[:, 1].dates
        return clustering_points(blocks, design, animal.layers, self.grid.geometry, dates)

    def validation_sample(self, logit: ConditionalLogit) -> Arrays:
        """Return some steps with their controls, weighted by how the animal would move if all habitat were typical.

        What that movement accounts for is taken out of the terms, so that only selection is left in them.
        """
        animal = self.data.animal
        design = logit.design
        is_movement = np.array([column_reads(column, MOVEMENT) for column in design.columns])
        typical_habitat = {name: self._layer_ranges[name].typical for name in animal.layers}
        matrices = []
        log_weights = []
        layers = []
        for block in animal.blocks(self.grid, VALIDATION_ROWS, MAX_SAMPLED_STEPS):
            shape = block.log_weight.shape
            movement = design.matrix(_with_values(block.variables, typical_habitat), shape)
            movement[~is_movement] = 0
            matrices.append(design.matrix(block.variables, shape) - movement)
            log_weights.append(block.log_weight + np.tensordot(logit.peak.mode, movement, 1))
            raw_layers = [block.variables.values[name] for name in animal.layers]
            layers.append(np.reshape(raw_layers, (len(raw_layers), *shape)))
        available = np.concatenate(matrices, axis=1)
        return sample_arrays(available[:, :, 0], available, np.vstack(log_weights), np.concatenate(layers, axis=1))

    def extras(self, logit: ConditionalLogit, stage_one: StageOne) -> ModelExtras:
        """Return the animal's counts, the starts of its steps, and what results need to describe its movement."""
        steps = self.data.animal.steps
        facts: Facts = {"fixes": steps.fix_count, "steps": len(steps), "bursts": steps.burst_count}
        for label in self.data.duration_classes:
            facts[with_duration("steps", label)] = int((steps.duration_class == label).sum())
        facts["controls"] = self.row_count - 1
        facts["control_noise"] = logit.control_noise

        # How many controls were added depends on the formula. So that runs can be compared, the likelihood's
        # constant is measured on the first ones.
        if self.row_count == self.data.initial_rows:
            first_strata = logit.blocks()
        else:
            first_strata = map(logit.design.strata, self.data.choice_sets(self.grid).blocks())
        log_constant, usable_rows = lost_constant(stage_one, first_strata, logit.peak)

        median_step = typical_movement(float(np.median(steps.length)))
        details = SsfDetails(
            layers=self._layer_ranges,
            kernel=self._kernel_slopes(logit.design),
            held=steps.covariates[:, 1].typical | median_step,
            held_ranges=steps.covariates.ranges,
            log_constant=log_constant,
            usable_controls=usable_rows,
            warnings=[NOISY_CONTROLS] if logit.control_noise > 2 * MAX_CONTROL_NOISE else [],
        )
        arrays: Arrays = {"fixes": (("fix", "time_x_y"), np.column_stack([steps.time, steps.start]))}
        return ModelExtras(facts, details, arrays)

    @cached_property
    def _summary_sample(self) -> list[ChoiceSets]:
        return list(self.data.animal.blocks(self.grid, SUMMARY_ROWS, MAX_SAMPLED_STEPS))

    @cached_property
    def _layer_ranges(self) -> dict[str, LayerRange]:
        """The range of each layer over some steps and controls. A crossing is typically 0, and can always be 1."""
        animal = self.data.animal
        samples = []
        for block in self._summary_sample:
            samples += [(name, block.variables.values[name]) for name in animal.layers]
        crossings = {name: LayerRange(0.0, 0.0, 1.0) for name in animal.features}
        return layer_ranges(samples) | crossings

    def _kernel_slopes(self, design: AnimalDesign) -> dict[str, dict[str, float]]:
        """Return each column's slope in each movement variable, as a mean over the steps taken, for each duration.

        The sum of these slopes times the coefficients is the variable's coefficient in mean conditions.
        """
        step_count = sum(len(block.log_weight) for block in self._summary_sample)
        slopes = {}
        for label, name in itertools.product(self.data.animal.densities, MOVEMENT):
            duration = {INTERVAL: label} if label else {}
            total = np.zeros(len(design.columns))
            for block in self._summary_sample:
                shape = block.log_weight.shape
                with np.errstate(invalid="ignore"):
                    at_one = design.matrix(_with_values(block.variables, {**duration, name: 1.0}), shape)
                    at_zero = design.matrix(_with_values(block.variables, {**duration, name: 0.0}), shape)
                    change = at_one - at_zero
                total += np.nan_to_num(change[:, :, 0], posinf=0, neginf=0).sum(axis=1)
            slopes[with_duration(name, label)] = dict(zip(design.terms, (total / step_count).tolist(), strict=True))
        return slopes


def _with_values(variables: Scope, changed: Mapping[str, object]) -> Scope:
    """Return the variables with some of those at the steps' ends changed."""
    return Scope({**variables.values, **changed}, variables.functions)
