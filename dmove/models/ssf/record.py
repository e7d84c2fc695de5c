"""What a run keeps of a step-selection function. Times are in seconds."""

from dataclasses import dataclass

from dmove.models.dependence import DependenceSettings
from dmove.models.record import FormulaChoices, HabitatDetails


@dataclass(frozen=True)
class SsfSettings(DependenceSettings):
    interval: float | None
    tolerance: float | None
    controls: int | None


@dataclass(frozen=True)
class SsfChoices(FormulaChoices):
    interval: float
    tolerance: float
    text_columns: list[str]  # Those of the tracks' own columns in the formula that hold classes as text.


@dataclass(frozen=True)
class SsfDetails(HabitatDetails):
    held: dict[str, float | str]  # Typical values of the movement terms and of the tracks' own columns.
    kernel: dict[str, dict[str, float]]  # For each movement term, each column's mean slope in it.

    @property
    def typical(self) -> dict[str, float | str]:
        return super().typical | self.held
