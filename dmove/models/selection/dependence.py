"""The option `dependence`, which the models of selection on a grid share."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Self

from dmove.common.errors import InputError
from dmove.common.notices import note
from dmove.models.model import Model, StudyChoicesT
from dmove.models.record import FormulaSettings
from dmove.store.records import ADDED

from .reader import SelectionReader

SPATIAL = "spatial"
NONE = "none"


@dataclass(frozen=True)
class DependenceSettings(FormulaSettings):
    """The stored options of a model that can allow for clustered fixes. Runs of format 1 did not allow for them."""

    dependence: str = field(default=NONE, metadata=ADDED, kw_only=True)


class AllowsForDependence(Model[StudyChoicesT]):
    """A model that has the option `dependence`."""

    dependence: str | None

    def checked_dependence(self) -> str:
        """Return "spatial" or "none", and refuse any other value of the option."""
        if self.dependence not in (None, SPATIAL, NONE):
            raise InputError(
                f"--dependence is {self.dependence!r}. Choose 'spatial' or 'none'.",
                code="bad-option-value",
            )
        return self.dependence or SPATIAL

    @property
    def measures_clustering(self) -> bool:
        """Whether intervals are to be widened as far as the fixes cluster."""
        return self.checked_dependence() == SPATIAL

    def with_defaults_of(self, run_format: int) -> Self:
        """Return the model with which to update a run. One of format 1 goes on taking its fixes as independent."""
        if self.dependence is not None or run_format > 1:
            return self
        note(
            "This run was begun by an earlier dmove, so it goes on with `--dependence none`. To allow for clustered "
            "fixes, give `--dependence spatial` and another --out.",
            code="earlier-default-kept",
        )
        return replace(self, dependence=NONE)  # type: ignore[type-var]


class DependenceReader(SelectionReader):
    """The reader of such a model, which says so if the fixes were taken as independent."""

    settings: DependenceSettings

    def limits(self) -> list[str]:
        """Return the caution that the fixes were taken as independent, if they were."""
        if self.settings.dependence != NONE:
            return []
        return [
            "The fixes were taken as independent, so intervals are too narrow if they cluster. "
            "The default dependence, 'spatial', allows for that."
        ]

    def independence_methods(self) -> Iterator[str]:
        """Yield the sentence of the methods paragraph that says the same."""
        if self.settings.dependence == NONE:
            yield "We treated the fixes as independent."
