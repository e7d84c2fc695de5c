"""Choice sets: the data of any model of selection, in the form that `SelectionJob` fits.

A *use* (a fix, a step, a used row of a table) is one choice from a *choice set*, or stratum. Each alternative in the
set is a *row*, which has a weight w and a row x of the design matrix, and is chosen with probability

    w exp(x'b) / (the sum of w exp(x'b) over the set).

A model streams its rows in blocks, with their raw variables, weights and coordinates. `AnimalDesign` makes a block's
design matrix from its variables. An animal's choice sets have one of three forms, each with its own stage one:

    form            strata                              block           example
    SharedStratum   one, large, for all uses            ChoiceSetPart   the cells of a domain
    TimeStrata      some, large, each for many uses     ChoiceSetPart   those cells at each time of day
    SmallStrata     many, small, each for its own use   ChoiceSets      a step with its controls

A model subclasses one of the forms, and gives the job a `ChoiceData` from which a worker makes it.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import ClassVar, NamedTuple, Protocol, Self

import numpy as np

from dmove.formulas.columns import Column, DesignInfo, indicators, require_finite
from dmove.formulas.expressions import Scope
from dmove.formulas.formula import Formula
from dmove.geography.geometry import Geometry
from dmove.inference.dependence.clustering import Points
from dmove.inference.likelihood import Rows
from dmove.inference.stage_one.animal import StageOne
from dmove.inference.stage_one.strata import Blocks, Peak, Strata, control_noise, find_peak
from dmove.landscape.reading.grid import Grid
from dmove.landscape.timeline import Dates
from dmove.models.record import Details, Facts
from dmove.store.zarr_arrays import Arrays


@dataclass(frozen=True)
class ChoiceSetPart:
    """Some rows of one large choice set, or the rows that were used.

    Attributes:
        variables: The formula's variables. Each is (rows,), or one value for all rows.
        weight: Each row's weight w, such as a cell's area, (rows,).
        stratum: The number of the set that the rows belong to.
        located_layers: Each cell's row and column on the grid, and then its raw layers, (2 + layers, rows). It is
            None for rows that have no one place: those of a table, and cells that were merged for being equal.
    """

    variables: Scope
    weight: np.ndarray
    stratum: int = 0
    located_layers: np.ndarray | None = None

    @classmethod
    def of_cells(cls, names: Sequence[str], cells: Rows) -> Self:
        """Return the part for some cells, whose `values` are the named layers and whose weights are their areas."""
        layers = dict(zip(names, cells.values, strict=True))
        return cls(Scope(layers), cells.weight)


@dataclass(frozen=True)
class ChoiceSets:
    """A block of small choice sets. Arrays are (strata, rows), and the first row of each stratum was used.

    Attributes:
        variables: The formula's variables, raw layers among them. Each can be broadcast to (strata, rows).
        log_weight: Each row's log w. It is -inf for a row that could not be chosen, or that only fills up the block.
        x: Each row's coordinate in the grid's CRS, or None for a table.
        y: Its other coordinate.
        start: If the rows are steps, the x and y from which those of each stratum set out, (strata, 2).
    """

    variables: Scope
    log_weight: np.ndarray
    x: np.ndarray | None = None
    y: np.ndarray | None = None
    start: np.ndarray | None = None

    @property
    def bearing(self) -> np.ndarray | None:
        """Each step's direction, in radians anticlockwise from the grid's east, or None if the rows are no steps."""
        if self.start is None or self.x is None or self.y is None:
            return None
        return np.arctan2(self.y - self.start[:, 1:], self.x - self.start[:, :1])


@dataclass(frozen=True)
class AnimalDesign:
    """The columns of one animal's design matrix, and the means to compute them for any rows.

    Attributes:
        formula: The model's formula.
        design_info: What was decided of it for the whole study, such as base classes and knots.
        columns: A class that the animal never met has none.
        rows_text: How a message names the rows, such as "in some cells of the domain".
    """

    formula: Formula
    design_info: DesignInfo
    columns: list[Column]
    rows_text: str

    @property
    def terms(self) -> tuple[str, ...]:
        """The columns' names."""
        return tuple(column.name for column in self.columns)

    @property
    def is_indicator(self) -> np.ndarray:
        """Which columns are only ever 0 or 1."""
        return indicators(self.columns)

    @property
    def class_interactions(self) -> set[str]:
        """The names of the interactions that have a class in them.

        One of classes that never occur together is constant, but that is no fault of the formula.
        """
        return {column.name for column in self.columns if len(column.factors) > 1 and column.has_classes}

    def matrix(self, variables: Scope, shape: tuple[int, ...]) -> np.ndarray:
        """Return the design matrix, (terms, *shape)."""
        return self.formula.matrix(variables, self.columns, self.design_info, shape)

    def finite_matrix(self, variables: Scope, shape: tuple[int, ...]) -> np.ndarray:
        """Return the design matrix, and refuse a term that is infinite or undefined in it."""
        matrix = self.matrix(variables, shape)
        require_finite(matrix, self.columns, self.rows_text)
        return matrix

    def rows(self, part: ChoiceSetPart) -> Rows:
        """Return a part's design matrix, (terms, rows), with its weights."""
        matrix = self.finite_matrix(part.variables, part.weight.shape)
        return Rows(matrix, np.ascontiguousarray(part.weight))

    def strata(self, block: ChoiceSets) -> Strata:
        """Return a block's design matrix, (strata, terms, rows), with its log weights."""
        matrix = self.finite_matrix(block.variables, block.log_weight.shape)
        return Strata(np.ascontiguousarray(matrix.transpose(1, 0, 2)), block.log_weight)

    def contrasts(self, block: ChoiceSets) -> Rows:
        """Return each row's terms less those of its stratum's used row. Only these differences inform a fit."""
        matrix = self.finite_matrix(block.variables, block.log_weight.shape)
        differences = matrix - matrix[:, :, :1]
        row_count = block.log_weight.size
        return Rows(differences.reshape(len(matrix), row_count), np.ones(row_count))


@dataclass(frozen=True)
class ModelExtras:
    """What a model stores of an animal beside its draws and its validation sample. See `AnimalFit`."""

    facts: Facts
    details: Details
    arrays: Arrays = field(default_factory=dict)


class AnimalChoiceSets(ABC):
    """All choice sets of one animal. A model subclasses one of the three forms below."""

    rows_text: ClassVar[str] = "in some cells of the domain"  # As in `AnimalDesign`.

    @property
    def has_intercept(self) -> bool:
        """Whether an intercept is fitted. It cancels from a choice, so only a Poisson likelihood has one."""
        return False

    @abstractmethod
    def variables_met(self) -> Iterator[Scope]:
        """Yield variables among which every class that the animal met occurs."""

    def reviewed(self, design: AnimalDesign, stage_one: StageOne) -> StageOne:
        """Return the stage one to keep. A model may amend it here, or refuse it."""
        return stage_one


class SharedStratum(AnimalChoiceSets):
    """One choice set from which all uses were chosen. With an intercept, the uses are Poisson counts in its rows."""

    @abstractmethod
    def available(self) -> Iterator[ChoiceSetPart]:
        """Yield all rows of the set, in the same parts on every call."""

    @abstractmethod
    def used(self) -> ChoiceSetPart:
        """Return one row for each use, with the weight that it has in the set. A pass over the set comes first."""

    @abstractmethod
    def extras(self) -> ModelExtras:
        """Return what the model stores of the animal."""

    @property
    def expected_rows(self) -> int:
        """About how many rows the set has, or 0 if that is not known. It sets the size of the pilot sample."""
        return 0

    def variables_met(self) -> Iterator[Scope]:
        """Yield the variables of all rows."""
        for part in self.available():
            yield part.variables

    def completed(self, design: AnimalDesign) -> Self:
        """Return the set to fit. A model may add rows here, without which the likelihood would have no maximum."""
        return self

    def clustering_points(self, design: AnimalDesign, stage_one: StageOne, b: np.ndarray) -> Points:
        """Return the uses and a sample of the set, with their places, for measuring clustering at coefficients b."""
        raise NotImplementedError


class TimeStrata(AnimalChoiceSets):
    """The same cells under the conditions of several times. Each use was chosen from the set of its own time."""

    @property
    @abstractmethod
    def stratum_of_use(self) -> np.ndarray:
        """The stratum of each use, numbered from zero without gaps, (uses,)."""

    @property
    @abstractmethod
    def layers_at_uses(self) -> "LayersAtUses":
        """Where the uses were, and the raw layers there."""

    @abstractmethod
    def variables(self, layers: np.ndarray, strata: int | np.ndarray) -> Scope:
        """Return the variables of cells that have these raw layers, (layers, ...), at the times of these strata."""

    @abstractmethod
    def available(self, max_rows: int | None = None) -> Iterator[ChoiceSetPart]:
        """Yield all rows of all sets, or an even sample of about `max_rows` of each, with their `located_layers`."""

    @abstractmethod
    def used(self) -> ChoiceSetPart:
        """Return one row for each use, with the weight that it has in its set."""

    @abstractmethod
    def extras(self) -> ModelExtras:
        """Return what the model stores of the animal."""


class LayersAtUses(NamedTuple):
    """The cells of an animal's uses.

    Attributes:
        geometry: The grid's.
        names: The layers' names.
        located_layers: As in `ChoiceSetPart`, (2 + layers, uses).
        dates: For each layer that has dates, the date that holds at each use.
    """

    geometry: Geometry
    names: Sequence[str]
    located_layers: np.ndarray
    dates: Dates


@dataclass(frozen=True)
class ConditionalLogit:
    """The likelihood of some small strata, as blocks of their design matrix, with the posterior's mode."""

    design: AnimalDesign
    blocks: Blocks
    peak: Peak

    @cached_property
    def control_noise(self) -> float:
        """The largest shift of an estimate that is due to the choice of rows, in posterior SDs."""
        return control_noise(self.blocks, self.peak)


class SmallStrata(AnimalChoiceSets):
    """Many small choice sets, each with a use of its own."""

    @abstractmethod
    def blocks(self) -> Iterator[ChoiceSets]:
        """Yield all the sets, in the same blocks on every call."""

    @abstractmethod
    def validation_sample(self, logit: ConditionalLogit) -> Arrays:
        """Return some of the sets, as `sample_arrays` stores them."""

    @abstractmethod
    def extras(self, logit: ConditionalLogit, stage_one: StageOne) -> ModelExtras:
        """Return what the model stores of the animal."""

    def variables_met(self) -> Iterator[Scope]:
        """Yield the variables of all rows."""
        for block in self.blocks():
            yield block.variables

    def starting_values(self, design: AnimalDesign) -> np.ndarray:
        """Return a rough guess at the coefficients, under which what is available is judged."""
        return np.zeros(len(design.columns))

    def fits_in_memory(self, design: AnimalDesign) -> bool:
        """Return whether to keep the whole design matrix, and not to make it anew for each pass."""
        return True

    def conditional_logit(self, design: AnimalDesign) -> ConditionalLogit:
        """Return the likelihood in which the first row of each set was chosen."""

        def streamed() -> Iterator[Strata]:
            return map(design.strata, self.blocks())

        blocks: Blocks = streamed
        if self.fits_in_memory(design):
            blocks = list(streamed()).__iter__
        peak = find_peak(blocks, design.is_indicator, self.starting_values(design))
        return ConditionalLogit(design, blocks, peak)

    def enlarged(self, logit: ConditionalLogit) -> Self | None:
        """Return the same sets with more rows, if these are too few and the model can make more."""
        return None

    def clustering_points(self, design: AnimalDesign) -> Points:
        """Return each use with some other rows of its set, and their places, for measuring clustering."""
        raise NotImplementedError


class ChoiceData(Protocol):
    """What one animal's choice sets are made from. It is sent to a worker, so it holds no raster values."""

    @property
    def form(self) -> type[AnimalChoiceSets]:
        """The class of the choice sets, or the form that it derives from."""

    def fingerprint(self) -> str:
        """Return a hash of the data. A stored fit is reused while it stays the same."""

    def choice_sets(self, grid: Grid) -> AnimalChoiceSets:
        """Return the choice sets, which read the grid as they are streamed."""


@dataclass(frozen=True)
class FittedChoiceSets:
    """What the stage one of any form gives back to the job.

    Attributes:
        design: The columns that were fitted.
        stage_one: The draws.
        clustering_points: Returns the points on which clustering is measured, given coefficients.
        validation_sample: Returns the arrays of the validation sample.
        extras: What the model stores of the animal.
    """

    design: AnimalDesign
    stage_one: StageOne
    clustering_points: Callable[[np.ndarray], Points]
    validation_sample: Callable[[], Arrays]
    extras: ModelExtras


MakeDesign = Callable[[AnimalChoiceSets], AnimalDesign]
