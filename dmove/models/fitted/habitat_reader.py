"""What results may ask of a model that has a formula of layers: responses, maps and validation."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, Literal, NamedTuple

import numpy as np

from dmove.common.term_records import TermRecord
from dmove.formulas.expressions import Scope
from dmove.formulas.formula import Formula
from dmove.geography.geometry import Geometry
from dmove.models.record import FormulaChoices, FormulaSettings, HabitatDetails

from .availability import Availability
from .effects import Effect
from .reader import Reader
from .scores import Prediction, Scores
from .term_records import describe_terms
from .terms import Conditions, Terms
from .walking import Walker, WalkerInputs


@dataclass(frozen=True)
class Surface(ABC):
    """What a map shows in a cell. It travels to a worker with each block of the map.

    Attributes:
        terms: The run's terms.
        held: The values of the variables that are the same in all cells.
        coefficients: Shaped (animal, draw, term). The population's mean counts as one animal.
    """

    meaning: ClassVar[str]
    scale: ClassVar[Literal["ratio", "positive"]] = "ratio"  # A ratio's colours part at 1.
    neighbours: ClassVar[Sequence[Sequence[int]]] = ()  # The other cells that it reads, as steps of row and column.

    terms: Terms
    held: Conditions
    coefficients: np.ndarray

    def scopes(self, here: Conditions, neighbours: Sequence[Conditions]) -> list[Scope]:
        """Return a scope for each neighbour, or else one for the cell itself."""
        return [self.terms.scope({**self.held, **here})]

    @abstractmethod
    def values(self, animal: int, rows: np.ndarray, usable: np.ndarray) -> np.ndarray:
        """Return the values as cells by draws. `rows` is scopes by terms by cells, and `usable` is scopes by cells."""


class CalibrationAxes(NamedTuple):
    """How the plot of `Scores.curves` is labelled."""

    y: str
    x: str = ""
    baseline: str = "available"  # The name of the curves' column `baseline`.
    by_term: bool = True  # Whether an animal has a curve for each term, or just one.
    logarithmic: bool = False


class Stay(NamedTuple):
    """A stay in a cell, which lasts `hours` * exp(`terms`'b) for the coefficients b."""

    hours: float
    terms: np.ndarray


class HabitatReader(Reader):
    """The reader of a model that has a formula of layers."""

    ratio_name: ClassVar[str]  # What exp(`log_ratio`'b) is called.
    score_meanings: ClassVar[Mapping[str, str]]
    calibration_axes: ClassVar[CalibrationAxes]
    simulates: ClassVar[bool] = False  # Whether it says how animals move. Its units then store their `fixes`.

    settings: FormulaSettings
    choices: FormulaChoices
    details: Mapping[str, HabitatDetails]

    @property
    def formula(self) -> str:
        """The formula as the user typed it."""
        return self.settings.formula

    @cached_property
    def terms(self) -> Terms:
        """The formula, ready to be evaluated."""
        formula = Formula(self.formula, text_variables=self.choices.text_columns)
        return Terms.of(formula, self.choices.formula, self.order, self.details.values())

    @cached_property
    def term_records(self) -> dict[str, TermRecord]:
        """The record of each term, by its name, as the formula gives it."""
        terms = self.terms
        # The variables of movement are those that the model adds as terms, and those that no condition can set.
        unsettable = set(terms.formula.variables) - set(terms.settable)
        records = describe_terms(terms, unsettable.union(self.given_terms))
        return dict(zip(self.order, records, strict=True))

    def plots(self) -> set[str]:
        """Return the kinds of plot that can be drawn."""
        return {"response"}

    @abstractmethod
    def effects(self) -> Iterator[Effect]:
        """Yield what each variable may do. An effect that turns out to change no term is passed over."""

    def typical_stay(self) -> Stay | None:
        """Return the stay in a typical cell at a typical time, if the model has stays."""
        return None

    @property
    def typical_step(self) -> float | None:
        """The length of a typical step in km, if the model has a movement kernel."""
        return None

    def step_terms(self, held: Conditions, length: np.ndarray, turn: np.ndarray) -> np.ndarray:
        """Return the terms x for which exp(x'b) is in proportion to a step's density, where all habitat is alike."""
        raise NotImplementedError

    def log_ratio(self, conditions: Conditions, reference: Conditions, shape: tuple[int, ...] = ()) -> np.ndarray:
        """Return the change d in the terms for which exp(d'b) is the preference for `conditions` over `reference`."""
        return self.terms.change(conditions, reference, shape)

    @abstractmethod
    def surface(
        self, coefficients: np.ndarray, held: Conditions, available: Iterable[Availability], unsettled: np.ndarray
    ) -> Surface:
        """Return what a map shows.

        Args:
            coefficients: Shaped (animal, draw, term).
            held: The values of the variables that are the same in all cells.
            available: The samples of some animals. They are read only if it is iterated.
            unsettled: Marks the terms of classes whose size the prior sets.
        """

    def map_cell_metres(self, fitted: Geometry) -> float | None:
        """Return the size to which another landscape's cells are resampled, if the model depends on it."""
        return None

    def check_map(self) -> None:
        """Refuse if there is nothing to map."""

    def check_map_cells(self, fitted: Geometry, mapped: Geometry) -> None:
        """Refuse another landscape's cells if the estimates do not hold for them."""

    def walker(self, study: WalkerInputs) -> Walker:
        """Return what simulates paths, for a model that `simulates`."""
        raise NotImplementedError

    def check_validation(self) -> None:
        """Refuse if there is nothing to validate."""

    @abstractmethod
    def score(self, animal: str, sample: Availability, predicted: Prediction, rng: np.random.Generator, /) -> Scores:
        """Return how well the other animals predict this one's sample of used and available rows."""
