"""What a run keeps of a step-selection function. Times are in seconds."""

from dataclasses import dataclass, field

from dmove.models.record import FormulaChoices, HabitatDetails
from dmove.models.selection.dependence import DependenceSettings
from dmove.store.records import ADDED

from .timing import Timing
from .variables import INTERVAL, MOVEMENT


@dataclass(frozen=True)
class SsfSettings(DependenceSettings):
    """The user's options. None stands for one that was not given.

    Attributes:
        interval: The shortest duration of a step.
        tolerance: How far a step's duration may be from an interval.
        controls: The number of control steps for each step.
        longer_intervals: The other durations, in rising order.
    """

    interval: float | None
    tolerance: float | None
    controls: int | None
    longer_intervals: list[float] = field(default_factory=list, metadata=ADDED)

    @property
    def added_terms(self) -> list[str]:
        """The movement terms of each duration, if there are several."""
        if not self.longer_intervals:
            return []
        return [f"{name}:{INTERVAL}" for name in MOVEMENT]


@dataclass(frozen=True)
class SsfChoices(FormulaChoices):
    """What was decided for the whole study.

    Attributes:
        interval: The shortest duration of a step.
        tolerance: Its tolerance.
        longer: The other intervals, each with its tolerance.
    """

    interval: float
    tolerance: float
    longer: list[tuple[float, float]] = field(default_factory=list, metadata=ADDED)
    text_columns: list[str] = field(kw_only=True)  # Format 1 stored it for step selection, so it is not `ADDED` here.

    @property
    def timing(self) -> Timing:
        """All intervals, with their tolerances."""
        intervals, tolerances = zip((self.interval, self.tolerance), *self.longer, strict=True)
        return Timing(intervals, tolerances)


@dataclass(frozen=True)
class SsfDetails(HabitatDetails):
    """What results need to know of one animal's movement.

    Attributes:
        kernel: For each movement variable of each duration, each column's mean slope in that variable.
        usable_controls: The number of rows that had a weight, among those for which `log_constant` holds.
    """

    kernel: dict[str, dict[str, float]]
    usable_controls: int | None = None
