"""What a run keeps of a CTDS model. Times are in seconds."""

from dataclasses import dataclass, field

from dmove.models.record import FormulaChoices, FormulaSettings, HabitatDetails

# The values of --path.
HIDDEN = "hidden"
SPLINE = "spline"
LINEAR = "linear"

# An animal has the fact path_share[TERM] for each term: the share of its variance that lies between imputed paths.
PATH_SHARE_PREFIX = "path_share["


@dataclass(frozen=True)
class CtdsSettings(FormulaSettings):
    """The user's settings, with None for what was left to dmove."""

    path: str
    imputations: int | None
    max_gap: float | None


@dataclass(frozen=True)
class CtdsChoices(FormulaChoices):
    """What was chosen for the whole study. Tracks were cut at gaps longer than `max_gap`."""

    max_gap: float


@dataclass(frozen=True)
class CtdsDetails(HabitatDetails):
    """What results need to know of one animal. `pieces` counts the pieces of a hidden path; format 4 lacks it."""

    pieces: int | None = field(default=None, kw_only=True)
