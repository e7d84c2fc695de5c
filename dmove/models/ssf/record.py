"""What a run keeps of a step-selection function. Times are in seconds."""

from dataclasses import dataclass, field

from dmove.models.record import FormulaChoices, HabitatDetails
from dmove.models.selection.dependence import DependenceSettings
from dmove.store.records import ADDED

from .terms import INTERVAL, MOVEMENT
from .timing import Timing


@dataclass(frozen=True)
class SsfSettings(DependenceSettings):
    interval: float | None  # The shortest.
    tolerance: float | None
    controls: int | None
    longer_intervals: list[float] = field(default_factory=list, metadata=ADDED)

    @property
    def added_terms(self) -> list[str]:
        return [f"{name}:{INTERVAL}" for name in MOVEMENT if self.longer_intervals]


@dataclass(frozen=True)
class SsfChoices(FormulaChoices):
    interval: float
    tolerance: float
    longer: list[tuple[float, float]] = field(default_factory=list, metadata=ADDED)  # Intervals, with their tolerances.
    text_columns: list[str] = field(kw_only=True)  # Step selection has always stored it, so it is not `ADDED` here.

    @property
    def timing(self) -> Timing:
        return Timing(*zip((self.interval, self.tolerance), *self.longer, strict=True))


@dataclass(frozen=True)
class SsfDetails(HabitatDetails):
    kernel: dict[str, dict[str, float]]  # For each movement term of each kind of step, each column's mean slope in it.
    usable_controls: int | None = None  # Among those for which `log_constant` holds.
