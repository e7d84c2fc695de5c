"""A model after it is fitted: all that results may ask of it. Each model has one subclass of `Reader`."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar, NamedTuple, get_args, get_type_hints

import numpy as np
import pandas as pd

from dmove.common.errors import InputError
from dmove.formulas.columns import INTERCEPT
from dmove.geography.geometry import Geometry
from dmove.landscape.reading.grid import Grid
from dmove.models.record import Details, Order, Settings, StudyChoices

from .comparing import Aspect
from .estimates import Estimate

if TYPE_CHECKING:  # It would load SciPy, which the quickest fits do without.
    from dmove.inference.paths.source import PathSource

ReadDraws = Callable[..., dict[str, np.ndarray]]  # Reads the named arrays of draws, those that the run has.
# From a reader of an animal's stored arrays, and its posterior draws by term.
MakePaths = Callable[[ReadDraws, Mapping[str, np.ndarray], np.random.Generator], "PathSource"]
READERS: dict[str, type["Reader"]] = {}  # By kind.


class Heading(NamedTuple):
    """Of one parameter's table."""

    in_summary: str
    in_report: str


class Unused(NamedTuple):
    """How to speak of a class that was available and never used."""

    flag: str
    warning: str  # With {} for the terms.
    finding: Callable[[Estimate], str]


class RecordTypes(NamedTuple):
    settings: type[Settings]
    choices: type[StudyChoices]
    details: type[Details]


def _never_used(estimate: Estimate) -> str:
    avoided = "it is avoided" if estimate.sign < 0 else "it was too scarce to tell whether it is avoided"
    return f"No animal used it: {avoided}. The size of the estimate comes from the prior, so do not quote it."


@dataclass(frozen=True, eq=False)
class Reader(ABC):
    """A subclass names its `kind`, and narrows the annotations of `settings`, `choices` and `details` to its own types.

    A stored run of that kind is then read into those types.
    """

    kind: ClassVar[str]  # Stored with the run.
    title: ClassVar[str] = "Population estimates"
    has_likelihoods: ClassVar[bool] = True  # The joint route needs them.
    given_terms: ClassVar[tuple[str, ...]] = (INTERCEPT.name,)  # Those that it may have without the formula's asking.
    headings: ClassVar[Mapping[str, Heading]] = {}  # Of the parameters in `derived_rows`.
    references: ClassVar[Mapping[str, str]] = {}  # By their citations in `methods`.
    unused: ClassVar[Unused] = Unused(
        "never used",
        "No animal used {}. The data give only an upper bound, so the estimate's size is the prior's.",
        _never_used,
    )

    settings: Settings
    choices: StudyChoices
    details: Mapping[str, Details]  # By unit: an animal, or one period of an animal.
    animals: pd.DataFrame  # The units' facts, indexed by their ids, with their animals in the column `animal`.
    order: Mapping[str, Order]  # The study's terms.
    used_sd: Mapping[str, float]  # Each term's SD over the used rows.

    def __init_subclass__(cls) -> None:
        if "kind" in vars(cls):
            READERS[cls.kind] = cls

    @classmethod
    def record_types(cls) -> RecordTypes:
        hints = get_type_hints(cls)
        return RecordTypes(hints["settings"], hints["choices"], get_args(hints["details"])[1])

    @abstractmethod
    def methods(self) -> Iterator[str]:
        """The sentences of the report's methods paragraph that say how each animal was fitted."""

    @property
    def formula(self) -> str | None:
        return None

    def derived_rows(self, summary: pd.DataFrame, posterior: ReadDraws) -> pd.DataFrame | None:
        """More rows for the summary, computed from the draws."""
        return None

    def notes(self) -> list[str]:
        """What the model made of the tracks. These follow the summary and the report's findings."""
        return []

    def limits(self) -> list[str]:
        """What the model assumes that the report's verdict must name, though it is no warning."""
        return []

    def has_finding(self, term: str) -> bool:
        """Whether the report must speak of it, by its coefficient if in no other way."""
        return True

    def path_sources(self, grid: Callable[[], Grid], files: ExitStack) -> MakePaths:
        """For drawing the animals' paths as the fitted model sees them."""
        raise InputError("This run's model has no paths. Give `dmove paths` a CTDS run, or the tracks themselves.")

    def predicted(self, unit: str, arrays: ReadDraws, cells: Geometry | None) -> dict[Aspect, object]:
        """Of what data the unit's likelihood is the density. Runs can be compared only if they agree in all of this."""
        raise InputError("Its model keeps no likelihood of the data.")

    def log_constant(self, unit: str) -> float:
        if (constant := self.details[unit].log_constant) is None:
            raise InputError(
                "It was fitted by an earlier dmove, which did not keep the height of each likelihood. Fit it again, "
                "with another --out."
            )
        return constant

    def plots(self) -> set[str]:
        """Which of "response", "kernel", "map", "fixes" and "paths" can be drawn.

        The last two show the animals' arrays of that name.
        """
        return set()
