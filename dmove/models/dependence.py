"""The option `dependence`, which the models of selection share."""

from dataclasses import dataclass, field, replace
from typing import Self

from dmove.common.errors import InputError
from dmove.common.notices import note
from dmove.store.records import ADDED

from .model import Chosen, Model
from .record import FormulaSettings

SPATIAL, NONE = "spatial", "none"
TAKEN_AS_INDEPENDENT = "The fixes were taken as independent, so intervals are too narrow if they cluster."


@dataclass(frozen=True)
class DependenceSettings(FormulaSettings):
    dependence: str = field(default=NONE, metadata=ADDED, kw_only=True)

    def independence_notes(self) -> list[str]:
        return [f"{TAKEN_AS_INDEPENDENT} --dependence spatial allows for that."] if self.dependence == NONE else []

    def independence_methods(self) -> list[str]:
        return ["We treated the fixes as independent."] if self.dependence == NONE else []


class AllowsForDependence(Model[Chosen]):
    dependence: str | None

    @property
    def stated_dependence(self) -> str:
        if self.dependence not in (None, SPATIAL, NONE):
            raise InputError(f"--dependence is {self.dependence!r}. Choose 'spatial' or 'none'.")
        return self.dependence or SPATIAL

    def with_defaults_of(self, run_format: int) -> Self:
        if self.dependence is not None or run_format > 1:
            return self
        note(
            "This run was begun by an earlier dmove, so it goes on with --dependence none. To allow for clustered "
            "fixes, give --dependence spatial and another --out."
        )
        return replace(self, dependence=NONE)  # type: ignore[type-var]
