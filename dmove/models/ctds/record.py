"""What a run keeps of a CTDS model. Times are in seconds."""

from dataclasses import dataclass

from dmove.models.record import FormulaChoices, FormulaSettings

HIDDEN, SPLINE, LINEAR = "hidden", "spline", "linear"
PATH_SHARE = "path_share["  # Begins the name of one of the animals' facts for each term.


@dataclass(frozen=True)
class CtdsSettings(FormulaSettings):
    path: str
    imputations: int | None
    max_gap: float | None


@dataclass(frozen=True)
class CtdsChoices(FormulaChoices):
    max_gap: float
