"""A toy model: each animal selects among the cells within a radius of its median fix."""

from dataclasses import dataclass

import numpy as np
import shapely

from dmove.formulas.expressions import Scope
from dmove.formulas.formula import Formula
from dmove.landscape.building.needs import Needs
from dmove.landscape.domain import AvailableCells
from dmove.models.model import Model, Preparation
from dmove.models.preparing.checks import emptied_animals, on_usable_cells
from dmove.models.record import FormulaChoices, FormulaSettings, HabitatDetails, layer_ranges
from dmove.models.selection.choice_sets import ChoiceSetPart, ModelExtras, SharedStratum
from dmove.models.selection.job import SelectionJob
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
        formula.require_variables(layers)
        return Needs(formula.variables, formula.class_variables, metric=True)

    def prepare(self, tracks, grid, earlier):
        formula = Formula(self.formula)
        tracks, at_fixes = on_usable_cells(tracks, grid, formula.variables)
        animal_of_fix, _ = tracks.fixes["animal"].factorize()
        design_info = formula.learn_design_info(Scope(at_fixes), animal_of_fix, earlier and earlier.formula)
        jobs = {}
        for animal, fixes in tracks.by_animal():
            disc = Disc(formula.variables, fixes[["x", "y"]].to_numpy(), self.radius)
            jobs[animal] = SelectionJob(formula, design_info, disc)
        return Preparation(tracks, jobs, emptied_animals(tracks), FormulaChoices(design_info))


@dataclass(frozen=True)
class Disc:
    form = SharedStratum
    layers: list[str]
    points: np.ndarray
    radius: float

    def fingerprint(self):
        return digest(self.points)

    def choice_sets(self, grid):
        outline = shapely.Point(np.median(self.points, axis=0)).buffer(self.radius)
        return DiscCells(AvailableCells(grid, self.layers, outline, *grid.geometry.cell_of(*self.points.T)))


@dataclass(frozen=True)
class DiscCells(SharedStratum):
    cells: AvailableCells

    def used(self):
        return ChoiceSetPart.of_cells(self.cells.layers, self.cells.used)

    def available(self):
        return (ChoiceSetPart.of_cells(self.cells.layers, block) for block in self.cells)

    def extras(self):
        samples = (layer for part in self.available() for layer in part.variables.values.items())
        return ModelExtras({"fixes": len(self.cells.fix_row)}, HabitatDetails(layer_ranges(samples)))
