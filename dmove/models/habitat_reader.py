"""What results may ask of a model that has a formula of layers: responses, maps and validation."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, Literal, NamedTuple

import numpy as np

from dmove.formulas.columns import Column
from dmove.formulas.expressions import Scope
from dmove.formulas.formula import Formula
from dmove.geography.geometry import Geometry

from .availability import Availability
from .estimates import Estimate
from .reader import Reader
from .record import FormulaChoices, FormulaSettings, HabitatDetails
from .scores import Prediction, Scores
from .terms import Conditions, Terms
from .walking import Study, Walker


@dataclass(frozen=True)
class Surface(ABC):
    """What a map shows in a cell. It travels to a worker with each block of the map."""

    meaning: ClassVar[str]
    scale: ClassVar[Literal["ratio", "positive"]] = "ratio"  # A ratio's colours part at 1.
    neighbours: ClassVar[Sequence[Sequence[int]]] = ()  # The other cells that it reads, as steps of row and column.

    terms: Terms
    held: Conditions
    coefficients: np.ndarray  # animals by draws by terms; the population's mean counts as one animal

    def scopes(self, here: Conditions, neighbours: Sequence[Conditions]) -> list[Scope]:
        """One for each neighbour, or else one for the cell itself."""
        return [self.terms.scope({**self.held, **here})]

    @abstractmethod
    def values(self, animal: int, rows: np.ndarray, usable: np.ndarray) -> np.ndarray:
        """Cells by draws. `rows` is scopes by terms by cells, and `usable` is scopes by cells."""


class CalibrationAxes(NamedTuple):
    """How the plot of `Scores.curves` is labelled."""

    y: str
    x: str = ""
    baseline: str = "available"  # The name of the curves' column `baseline`.
    by_term: bool = True  # Whether an animal has a curve for each term, or just one.
    logarithmic: bool = False


class Response(NamedTuple):
    values: np.ndarray  # Of one layer.
    labels: list[str] | None  # If they are classes.
    change: np.ndarray  # terms by values: `log_ratio` against the layer's typical value
    context: str  # The other variable that is not typical, if any, as in "tod = night".


class HabitatReader(Reader):
    ratio_name: ClassVar[str]  # What exp(`log_ratio`) is.
    score_meanings: ClassVar[Mapping[str, str]]
    calibration_axes: ClassVar[CalibrationAxes]
    simulates: ClassVar[bool] = False  # Whether it says how animals move. Its units then store their `fixes`.

    settings: FormulaSettings
    choices: FormulaChoices
    details: Mapping[str, HabitatDetails]

    @property
    def formula(self) -> str:
        return self.settings.formula

    @cached_property
    def terms(self) -> Terms:
        formula = Formula(self.formula, text_variables=self.choices.text_columns)
        return Terms.of(formula, self.choices.formula, self.order, self.details.values())

    def plots(self) -> set[str]:
        return {"response"} if self.responses else set()

    @cached_property
    def responses(self) -> dict[str, list[Response]]:
        """By layer. One that acts only inside the model's own functions, or in an interaction at zero, has none."""
        found = {}
        for name in self.terms.ranges:
            values, labels = self.terms.response_values(name)
            own = [
                Response(values, labels, self.log_ratio({**held, name: values}, held, values.shape), context)
                for context, held in (self.terms.contexts(name) or {"": {}}).items()
            ]
            if any(each.change.any() for each in own):
                found[name] = own
        return found

    def log_ratio(self, conditions: Conditions, reference: Conditions, shape: tuple[int, ...] = ()) -> np.ndarray:
        """The change d in the terms for which exp(d'b) says how much animals prefer `conditions` to `reference`."""
        return self.terms.change(conditions, reference, shape)

    def finding(self, estimate: Estimate) -> str:
        column = self.terms.column(estimate.term)
        if self.terms.acts_alone(column):
            change = 1.0 if column.is_indicator else float(f"{self.used_sd[column.name]:.1g}") or 1.0
            return self.lone_finding(estimate, column, change)
        how = estimate.by_sign("clearly positive", "clearly negative", "not clearly different from zero")
        return (
            f"Its coefficient is {how}: {estimate.interval()}. It acts together with other terms, so read it from the "
            "response curves."
        )

    @abstractmethod
    def lone_finding(self, estimate: Estimate, column: Column, change: float) -> str:
        """For a term that acts alone. `change` is a round amount near its SD, or 1 for a class."""

    def contrast(self, column: Column, change: float) -> tuple[str, str]:
        """Words for the cells that have more of a term: in general, and as the subject of a comparison."""
        if column.is_indicator and not column.factors[0].is_class:
            return "this class", "Against the cells that no indicator marks, such a cell"
        if column.is_indicator:
            factor, choices = column.factors[0], self.terms.choices
            base = choices.level_name(factor.layer, choices.bases[factor.label])
            return "this class", f"Against class {base}, such a cell"
        return "higher values", f"A cell where {column.name} is higher by {change:g} (about one SD)"

    @abstractmethod
    def surface(self, coefficients: np.ndarray, held: Conditions, available: Iterable[Availability]) -> Surface:
        """`available` has the samples of some animals. They are read only if it is iterated."""

    def map_cell_metres(self, fitted: Geometry) -> float | None:
        """The size to which another landscape's cells are resampled, if the model depends on it."""
        return None

    def check_map(self) -> None:
        """Refuse if there is nothing to map."""

    def check_map_cells(self, fitted: Geometry, mapped: Geometry) -> None:
        """Refuse another landscape's cells if the estimates do not hold for them."""

    def walker(self, study: Study) -> Walker:
        """Of a model that `simulates`."""
        raise NotImplementedError

    def check_validation(self) -> None:
        """Refuse if there is nothing to validate."""

    @abstractmethod
    def score(self, animal: str, own: Availability, predicted: Prediction, rng: np.random.Generator) -> Scores:
        """How well the other animals predict this one."""
