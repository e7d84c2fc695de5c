"""The job that fits one animal in any model of selection, given its choice sets."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from dmove.formulas.columns import INTERCEPT, DesignInfo, Level, term_factors
from dmove.formulas.formula import Formula
from dmove.inference.dependence.clustering import measure_clustering
from dmove.inference.stage_one.animal import fit_animal
from dmove.inference.stage_one.compact import Design, take_pilot
from dmove.landscape.reading.grid import Grid
from dmove.models.fitted.availability import validation_arrays
from dmove.models.job import AnimalFit

from .choice_sets import (
    AnimalChoiceSets,
    AnimalDesign,
    ChoiceData,
    FittedChoiceSets,
    MakeDesign,
    SharedStratum,
    TimeStrata,
)

# Takes choice sets of its own form, the means to make their design, the number of draws, and a generator.
FitStageOne = Callable[[Any, MakeDesign, int, np.random.Generator], FittedChoiceSets]


@dataclass
class SelectionJob:
    """One animal's stage one in a model of selection.

    Attributes:
        formula: The model's formula.
        design_info: What was decided of it for the whole study, such as base classes and knots.
        data: What the animal's choice sets are made from.
        measures_clustering: Whether to measure how the uses cluster in space, by which intervals are widened.
    """

    formula: Formula
    design_info: DesignInfo
    data: ChoiceData
    measures_clustering: bool = False
    _fit_stage_one: FitStageOne = field(init=False, repr=False)

    def __post_init__(self) -> None:
        # Kept in the job, so that a worker imports it with the job. SciPy's BLAS is held to one thread only if it
        # was loaded before the fit began.
        self._fit_stage_one = _stage_one_of(self.data.form)

    def fingerprint(self) -> str:
        """Return a hash of the animal's data."""
        return self.data.fingerprint()

    def classes_met(self, choice_sets: AnimalChoiceSets) -> dict[str, list[Level]]:
        """Return the classes that occur in the choice sets, for each factor of classes."""
        return self.formula.levels(choice_sets.variables_met(), self.design_info)

    def design(self, choice_sets: AnimalChoiceSets) -> AnimalDesign:
        """Return the animal's columns: the formula's, for the classes that it met, after any intercept."""
        columns = self.formula.columns(self.classes_met(choice_sets), self.design_info)
        if choice_sets.has_intercept:
            columns = [INTERCEPT, *columns]
        return AnimalDesign(self.formula, self.design_info, columns, choice_sets.rows_text)

    def fit(self, grid: Grid, size: int, rng: np.random.Generator) -> AnimalFit:
        """Return the animal's fit, with `size` draws of its coefficients."""
        choice_sets = self.data.choice_sets(grid)
        fitted = self._fit_stage_one(choice_sets, self.design, size, rng)
        stage_one = choice_sets.reviewed(fitted.design, fitted.stage_one)
        order = [column.order for column in fitted.design.columns]
        if self.measures_clustering:
            stage_one = replace(stage_one, factors=term_factors(fitted.design.columns))
            clustering = measure_clustering(stage_one, fitted.clustering_points, order, rng)
            stage_one = replace(stage_one, clustering=clustering)
        extras = fitted.extras
        arrays = {**extras.arrays, **fitted.validation_sample()}
        return AnimalFit(stage_one, order, extras.facts, arrays, extras.details)


def _stage_one_of(form: type[AnimalChoiceSets]) -> FitStageOne:
    """Return the function that fits choice sets of this form."""
    if issubclass(form, SharedStratum):
        return fit_shared_stratum

    from . import many_strata  # It loads SciPy, which would take a tenth of a small fit's time.

    if issubclass(form, TimeStrata):
        return many_strata.fit_time_strata
    return many_strata.fit_small_strata


def fit_shared_stratum(
    choice_set: SharedStratum,
    make_design: MakeDesign,
    size: int,
    rng: np.random.Generator,
) -> FittedChoiceSets:
    """Return the stage one of uses that were all chosen from one set."""
    design = make_design(choice_set)
    choice_set = choice_set.completed(design)
    rows = Design(
        terms=design.terms,
        indicator=design.is_indicator,
        used=lambda: design.rows(choice_set.used()),
        available=lambda: map(design.rows, choice_set.available()),
        poisson=choice_set.has_intercept,
    )
    pilot = take_pilot(rows, rng, choice_set.expected_rows)
    stage_one = fit_animal(rows, size, rng, pilot)
    # Drawn at once: a seed's results depend on its coming before the measure of clustering.
    validation_sample = validation_arrays(rows.used_rows.values, pilot.rows, rng)
    return FittedChoiceSets(
        design=design,
        stage_one=stage_one,
        clustering_points=partial(choice_set.clustering_points, design, stage_one),
        validation_sample=lambda: validation_sample,
        extras=choice_set.extras(),
    )
