"""A model after it is fitted: all that results may ask of it. Each model has one subclass of `Reader`."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, ClassVar, NamedTuple, get_args, get_type_hints

import numpy as np
import pandas as pd

from dmove.common.errors import InputError
from dmove.common.term_records import TermRecord
from dmove.formulas.columns import INTERCEPT
from dmove.geography.geometry import Geometry
from dmove.landscape.reading.grid import Grid
from dmove.models.record import Details, Order, Settings, StudyChoices

from .comparing import Aspect
from .estimates import Estimate

if TYPE_CHECKING:  # It would load SciPy, which the quickest fits do without.
    from dmove.inference.paths.source import PathSource

ReadDraws = Callable[..., dict[str, np.ndarray]]  # It reads those of the named arrays that the run has.
# It makes an animal's paths from a reader of its stored arrays, and from its posterior draws by term.
MakePaths = Callable[[ReadDraws, Mapping[str, np.ndarray], np.random.Generator], "PathSource"]
READERS: dict[str, type["Reader"]] = {}  # By kind.


class Heading(NamedTuple):
    """The heading of one parameter's table."""

    in_summary: str
    in_report: str


class UnusedClassWording(NamedTuple):
    """How to speak of a class that was available and never used."""

    flag: str
    warning: str  # With {} for the terms.
    finding: Callable[[Estimate], str]


class RecordTypes(NamedTuple):
    """The types in which a model keeps its part of a run."""

    settings: type[Settings]
    choices: type[StudyChoices]
    details: type[Details]


def _never_used_finding(estimate: Estimate) -> str:
    avoided = "it is avoided" if estimate.sign < 0 else "it was too scarce to tell whether it is avoided"
    return f"No animal used it: {avoided}. The size of the estimate comes from the prior, so do not quote it."


@dataclass(frozen=True, eq=False)
class Reader(ABC):
    """What a finished run's model knows of it.

    A subclass names its `kind`, and narrows the annotations of `settings`, `choices` and `details` to its own types.
    A stored run of that kind is then read into those types. A unit is an animal, or one period of an animal.

    Attributes:
        settings: The user's options.
        choices: What was decided once for the whole study.
        details: Those of each unit.
        animals: The units' facts, indexed by their ids, with their animals in the column `animal`.
        order: The study's terms, each with the key that sorts it.
        used_sd: Each term's SD over the used rows.
    """

    kind: ClassVar[str]  # It is stored with the run.
    title: ClassVar[str] = "Population estimates"
    has_likelihoods: ClassVar[bool] = True  # The joint route needs them.
    given_terms: ClassVar[tuple[str, ...]] = (INTERCEPT.name,)  # Those that it may have without the formula's asking.
    headings: ClassVar[Mapping[str, Heading]] = {}  # By the parameters in `derived_rows`.
    references: ClassVar[Mapping[str, str]] = {}  # By their citations in `methods`.
    unused: ClassVar[UnusedClassWording] = UnusedClassWording(
        "never used",
        "No animal used {}. The data give only an upper bound, so the estimate's size is the prior's.",
        _never_used_finding,
    )

    settings: Settings
    choices: StudyChoices
    details: Mapping[str, Details]
    animals: pd.DataFrame
    order: Mapping[str, Order]
    used_sd: Mapping[str, float]

    def __init_subclass__(cls) -> None:
        if "kind" in vars(cls):
            READERS[cls.kind] = cls

    @classmethod
    def record_types(cls) -> RecordTypes:
        """Return the types with which the subclass annotates its settings, choices and details."""
        hints = get_type_hints(cls)
        _, details_type = get_args(hints["details"])
        return RecordTypes(hints["settings"], hints["choices"], details_type)

    @abstractmethod
    def methods(self) -> Iterator[str]:
        """Yield the sentences of the report's methods paragraph that say how each animal was fitted."""

    @property
    def formula(self) -> str | None:
        """The formula as the user typed it, if the model has one."""
        return None

    @cached_property
    def term_records(self) -> dict[str, TermRecord]:
        """The record of each term, by its name. Without a formula, only the name is known."""
        return {name: TermRecord(name) for name in self.order}

    def derived_rows(self, summary: pd.DataFrame, posterior: ReadDraws) -> pd.DataFrame | None:
        """Return more rows for the summary, computed from the draws, if the model has any."""
        return None

    def notes(self) -> list[str]:
        """Return what the model made of the tracks. These notes follow the summary and the report's findings."""
        return []

    def limits(self) -> list[str]:
        """Return the model's assumptions that the report's verdict must name, though they are no warnings."""
        return []

    def has_finding(self, term: str) -> bool:
        """Return whether the report must speak of a term, by its coefficient if in no other way."""
        return True

    def path_sources(self, grid: Callable[[], Grid], files: ExitStack) -> MakePaths:
        """Return a function that draws an animal's paths as the fitted model sees them."""
        raise InputError(
            "This run's model has no paths. Give `dmove paths` a CTDS run, or the tracks themselves.",
            code="model-has-no-paths",
        )

    def predicted(self, unit: str, arrays: ReadDraws, cells: Geometry | None) -> dict[Aspect, object]:
        """Return what identifies the data of a unit's likelihood. Runs can be compared only if all of it agrees."""
        raise InputError("Its model keeps no likelihood of the data.", code="run-has-no-likelihood")

    def log_constant(self, unit: str) -> float:
        """Return what must be added to a unit's stored log-likelihood to give that of its data."""
        constant = self.details[unit].log_constant
        if constant is None:
            raise InputError(
                "It was fitted by an earlier dmove, which did not store the constant of each log-likelihood. Fit it "
                "again, with another --out.",
                code="run-too-old",
            )
        return constant

    def plots(self) -> set[str]:
        """Return which of "response", "kernel", "map", "fixes" and "paths" can be drawn.

        The last two show the animals' arrays of that name.
        """
        return set()
