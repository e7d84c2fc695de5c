"""How a fitted CTDS model is read, mapped, validated and described."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack
from functools import cached_property, partial
from typing import ClassVar

import numpy as np

from dmove.common import units
from dmove.common.errors import InputError
from dmove.formulas.columns import INTERCEPT
from dmove.geography.geometry import Geometry
from dmove.landscape.reading.grid import Grid
from dmove.models.fitted.availability import Availability
from dmove.models.fitted.comparing import NO_DATA, Aspect, lattice, place_of_fixes
from dmove.models.fitted.effects import Effect, Words
from dmove.models.fitted.estimates import Estimate, span_text
from dmove.models.fitted.habitat_reader import CalibrationAxes, HabitatReader, Stay, Surface
from dmove.models.fitted.reader import MakePaths, ReadDraws, Unused
from dmove.models.fitted.scores import Prediction, Scores
from dmove.models.fitted.terms import Conditions
from dmove.models.fitted.walking import Study, Walker
from dmove.models.preparing.occasions import binning_notes

from .crossings import DIRECTIONS
from .record import HIDDEN, LINEAR, PATH_SHARE, CtdsChoices, CtdsSettings
from .residence import ResidenceTime, score_stays
from .terms import PERSISTENCE, MoveTerms, move_formula

STAY_THERE = Words(
    ("{who} stay{s} longer in {what}.", "{who} move{s} on sooner from {what}.", "No clear effect on stays."),
    ("longer stays", "shorter stays", "not clear"),
    "Against {other}, a stay in {one} lasts {ratio} as long.",
)
STAY_THEN = Words(
    ("{who} move{s} more slowly {what}.", "{who} move{s} faster {what}.", "No clear effect on stays."),
    STAY_THERE.verdicts,
    "A stay in a cell {one} lasts {ratio} as long as one {other}.",
    "time",
)
GRADIENT = Words(
    ("{who} move{s} towards {what}.", "{who} move{s} away from {what}.", "No clear effect on direction."),
    ("towards", "away", "not clear"),
    "From {other}, a move to {one} is made {ratio} as often as a move to a cell like the one being left.",
)
GOING_ON = Words(
    ("{who} tend{s} to keep going the same way.", "{who} tend{s} to turn back.", "No clear persistence."),
    ("keep on", "turn back", "not clear"),
    "Going straight on is {ratio} as likely as turning left.",
)


def _never_left(estimate: Estimate) -> str:
    return "No move out of it was seen, so stays have only a lower bound. Do not quote the estimate."


class CtdsReader(HabitatReader):
    kind = "ctds"
    title = "Movement from cell to cell"
    simulates = True
    ratio_name = "Relative residence time"
    unused = Unused(
        "never left",
        "No move was seen out of {}. Stays there have only a lower bound, and the prior sets their size.",
        _never_left,
    )
    score_meanings: ClassVar[Mapping[str, str]] = {
        "rank_correlation": "1 if the other animals tell perfectly where this one moves fastest, about 0 if not at all."
    }
    calibration_axes = CalibrationAxes("Hours per stay", "predicted", "equal", by_term=False, logarithmic=True)
    references: ClassVar[Mapping[str, str]] = {
        "Buderman et al. 2016": "Buderman FE, Hooten MB, Ivan JS, Shenk TM (2016). A functional model for "
        "characterizing long-distance movement behaviour. Methods in Ecology and Evolution 7: 264-273.",
        "Hanks et al. 2015": "Hanks EM, Hooten MB, Alldredge MW (2015). Continuous-time discrete-space models for "
        "animal movement. Annals of Applied Statistics 9: 145-165.",
        "Hewitt et al. 2023": "Hewitt J, Gelfand AE, Schick RS (2023). Time-discretization approximation enriches "
        "continuous-time discrete-space models for animal movement. Annals of Applied Statistics 17: 740-760.",
    }

    settings: CtdsSettings
    choices: CtdsChoices

    @cached_property
    def terms(self) -> MoveTerms:
        formula = move_formula(self.formula, self.choices.text_columns)
        return MoveTerms.of(formula, self.choices.formula, self.order, self.details.values())

    def plots(self) -> set[str]:
        return super().plots() | {"fixes", "paths", "map"}

    def path_sources(self, grid: Callable[[], Grid], files: ExitStack) -> MakePaths:
        from .hidden_paths import path_sources
        from .hidden_walk import GridLandscape

        if self.settings.path != HIDDEN:
            raise InputError(
                f"This run was fitted with --path {self.settings.path}, whose paths know nothing of habitat or "
                "barriers. Fit it with --path hidden, or give `dmove paths` the tracks themselves."
            )
        landscape = GridLandscape(grid(), list(self.terms.ranges), self.terms.formula, self.choices.formula)
        return path_sources(landscape, self.choices.max_gap, files)

    def log_ratio(self, conditions: Conditions, reference: Conditions, shape: tuple[int, ...] = ()) -> np.ndarray:
        """exp(x'b) is a rate of leaving, and a stay lasts its inverse."""
        return -super().log_ratio(conditions, reference, shape)

    def has_finding(self, term: str) -> bool:
        return term != INTERCEPT.name

    def effects(self) -> Iterator[Effect]:
        terms = self.terms
        for name in terms.settable:
            yield Effect(name, STAY_THERE if name in terms.ranges else STAY_THEN, self.log_ratio)
            if name in terms.ranges:
                yield Effect(name, GRADIENT, partial(terms.gain, name), is_of_a_move=True)
        if PERSISTENCE in terms.formula.variables:
            yield Effect(PERSISTENCE, GOING_ON, terms.change, is_of_a_move=True, values=(0, 1))

    def typical_stay(self) -> Stay:
        return Stay(1 / len(DIRECTIONS), -self.terms.matrix(self.terms.scope({})))

    def surface(
        self, coefficients: np.ndarray, held: Conditions, available: Iterable[Availability], unsettled: np.ndarray
    ) -> Surface:
        return ResidenceTime(self.terms, held, coefficients)

    def walker(self, study: Study) -> Walker:
        from .walker import CellWalker  # Every command loads the readers, and only this needs SciPy.

        return CellWalker.of(self.terms, self.choices.max_gap, self.animals["moves"].tolist(), study)

    def map_cell_metres(self, fitted: Geometry) -> float:
        return fitted.width * fitted.unit_metres

    def check_map_cells(self, fitted: Geometry, mapped: Geometry) -> None:
        size, sides = self.map_cell_metres(fitted), np.array([mapped.width, mapped.height]) * mapped.unit_metres
        if mapped.is_geographic or not np.allclose(sides, size, rtol=0.05):
            raise InputError(f"Stays depend on the cells' size. Ingest the grid with --cell-size {size:g}.")

    def score(self, animal: str, own: Availability, predicted: Prediction, rng: np.random.Generator) -> Scores:
        return score_stays(own, self.animals.at[animal, "moves"], predicted, rng)

    def predicted(self, unit: str, arrays: ReadDraws, cells: Geometry | None) -> dict[Aspect, object]:
        if self.settings.path not in (HIDDEN, LINEAR):
            raise InputError("Its paths were imputed, and are no data to be predicted. Fit it with --path hidden.")
        found = {
            Aspect("--path", "Fit both with the same."): self.settings.path,
            Aspect("where tracks were cut", "Fit both with the same --max-gap."): self.choices.max_gap,
            **lattice(cells),
            **place_of_fixes(arrays("fixes"), cells),
        }
        if self.settings.path == LINEAR:
            found[Aspect("their moves", NO_DATA)] = self.animals.loc[unit, ["moves", "time_left_out"]].tolist()
        return found

    def log_constant(self, unit: str) -> float:
        return 0.0 if self.settings.path == LINEAR else super().log_constant(unit)

    def notes(self) -> list[str]:
        animals, left_out = self.animals, self.animals["time_left_out"]
        notes = [
            f"{animals['moves'].mean():,.0f} moves per {'period' if 'period' in animals else 'animal'}; rates are per "
            "hour and direction. Time left out, in "
            f"gaps over {units.duration_text(self.choices.max_gap)} or on unusable cells: "
            f"{left_out.mean():.1%} on average, and at most {left_out.max():.1%}."
        ]
        names = [name for name in animals if name.startswith(PATH_SHARE)]
        if shares := ", ".join(f"{name[len(PATH_SHARE) : -1]} {animals[name].mean():.0%}" for name in names):
            notes.append(f"Share of an animal's variance that is due to its path, on average: {shares}.")
        return notes + binning_notes(animals)

    def methods(self) -> Iterator[str]:
        gap = units.duration_text(self.choices.max_gap)
        yield (
            f"For each animal we fitted a continuous-time discrete-space model (Hanks et al. 2015) of {self.formula}, "
            f"with four neighbours to a cell, cutting tracks at gaps of over {gap}."
        )
        if self.settings.path == HIDDEN:
            yield (
                "The animal's cell was a hidden state, and the likelihood of the fixes themselves was computed by the "
                "forward algorithm (Hewitt et al. 2023), with heavy-tailed location errors whose size was estimated, "
                "and with no-data cells as barriers."
            )
        elif self.settings.path == LINEAR:
            yield "Fixes were joined by straight lines, with no allowance for location error."
        else:
            yield (
                f"We imputed {span_text(self.animals['paths'])} paths per animal from a functional movement model "
                "(Buderman et al. 2016) with linear B-splines and heavy-tailed location errors, and mixed their "
                "posteriors equally."
            )
