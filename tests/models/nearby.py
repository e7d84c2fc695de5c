"""A toy model: each animal selects among the cells within a radius of its median fix."""

from dataclasses import dataclass

import numpy as np
import shapely

from dmove.formulas.columns import indicators
from dmove.formulas.expressions import Scope
from dmove.formulas.formula import Formula
from dmove.inference.likelihood import Rows
from dmove.inference.stage_one.animal import fit_animal
from dmove.inference.stage_one.compact import Design, take_pilot
from dmove.landscape.building.needs import Needs
from dmove.landscape.domain import Cells
from dmove.models.fitted.availability import validation_arrays
from dmove.models.job import AnimalFit
from dmove.models.model import Model, Preparation
from dmove.models.preparing.checks import emptied_animals, on_usable_cells
from dmove.models.record import FormulaChoices, FormulaSettings, HabitatDetails, layer_ranges
from dmove.models.selection.reader import SelectionReader
from dmove.store.storage import digest


@dataclass(frozen=True)
class NearbySettings(FormulaSettings):
    radius: float


class NearbyReader(SelectionReader):
    kind = "nearby"
    title = "Selection near home"
    settings: NearbySettings

    def methods(self):
        yield f"Each selected among the cells within {self.settings.radius:g} m of its median fix."


@dataclass(frozen=True)
class Nearby(Model):
    reader = NearbyReader
    formula: str
    radius: float

    def settings(self):
        return NearbySettings(self.formula, self.radius)

    def needs(self, layers, tracks):
        formula = Formula(self.formula)
        formula.require(layers)
        return Needs(formula.variables, formula.class_variables, metric=True)

    def prepare(self, tracks, grid, earlier):
        formula = Formula(self.formula)
        tracks, at_fixes = on_usable_cells(tracks, grid, formula.variables)
        animal_of_fix = tracks.fixes["animal"].factorize()[0]
        choices = FormulaChoices(formula.learn(Scope(at_fixes), animal_of_fix, earlier and earlier.formula))
        jobs = {animal: NearbyJob(self, choices, own[["x", "y"]].to_numpy()) for animal, own in tracks.by_animal()}
        return Preparation(tracks, jobs, emptied_animals(tracks), choices)


@dataclass(frozen=True)
class NearbyJob:
    model: Nearby
    choices: FormulaChoices
    points: np.ndarray

    def fingerprint(self):
        return digest(self.points)

    def fit(self, grid, size, rng):
        formula, choices = Formula(self.model.formula), self.choices.formula
        disc = shapely.Point(np.median(self.points, axis=0)).buffer(self.model.radius)
        cells = Cells(grid, formula.variables, disc, *grid.geometry.cell_of(*self.points.T))

        def scope(layers):
            return Scope(dict(zip(formula.variables, layers.values, strict=True)))

        def rows(layers):
            return Rows(formula.matrix(scope(layers), columns, choices, layers.weight.shape), layers.weight)

        columns = formula.columns(formula.levels(map(scope, cells), choices), choices)
        terms = tuple(column.name for column in columns)
        design = Design(terms, indicators(columns), lambda: rows(cells.used), lambda: map(rows, cells))
        pilot = take_pilot(design, rng)
        return AnimalFit(
            fit_animal(design, size, rng, pilot),
            [column.order for column in columns],
            {"fixes": len(self.points)},
            validation_arrays(design.used_rows.values, pilot.rows, rng),
            HabitatDetails(layer_ranges(each for block in cells for each in scope(block).values.items())),
        )
