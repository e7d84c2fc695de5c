"""What a finished run says beside its draws. It is stored as the attributes of the `summary` group."""

from dataclasses import asdict, dataclass, field
from typing import Any

from dmove.common.notices import Notice
from dmove.common.term_records import TermRecord
from dmove.models.record import Details, Facts, Order
from dmove.models.selection.functional_response import HabitatMeans
from dmove.store.records import record_from_json

from .plan import Plan


@dataclass(frozen=True)
class TermWidening:
    """The sandwich adjustment of one term, as factors on the width of intervals against those for independent fixes."""

    animals: dict[str, float]  # For each unit's own interval, before pooling, because its fixes cluster.
    shared: float  # For mu's, after that, because the animals share one landscape.


@dataclass(frozen=True)
class Verdict:
    """What stage two found.

    Attributes:
        route: "resample" or "joint".
        route_reason: Why it took that route.
        sweeps: How many it made.
        thinning: The sweeps for each draw that was kept.
        standardized: Whether the prior applied to standardised terms.
        used_sd: Each term's SD over the used rows.
        order: The terms in order, each with the key that sorts it.
        animals: The facts of each unit.
        problems: The checks of the computation that failed.
        warnings: Those that came from fitting.
        widening: By term. It is None unless the run allowed for dependence, and empty if the run saw none.
        fixed: The terms that have one coefficient for all.
        availability: The units' means for each available() in `--by`.
        term_records: By term. Formats 1 and 4 have none, so read them from `FinishedRun.term_records`.
    """

    route: str
    route_reason: str
    sweeps: int
    thinning: int
    standardized: bool
    used_sd: dict[str, float]
    order: dict[str, Order]
    animals: dict[str, Facts]
    problems: list[Notice]
    warnings: list[Notice]
    widening: dict[str, TermWidening] | None = None
    fixed: list[str] = field(default_factory=list)
    availability: dict[str, HabitatMeans] = field(default_factory=dict)
    term_records: dict[str, TermRecord] = field(default_factory=dict)


@dataclass(frozen=True)
class Result:
    """All attributes of the `summary` group."""

    plan: Plan
    basis: str  # A fingerprint of all that the draws depend on.
    left_out: dict[str, str]  # The animals that could not be fitted, and why.
    verdict: Verdict
    details: dict[str, Details]  # By unit.

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "Result":
        """Return the result that `to_json` stored, in any format."""
        plan = Plan.from_json(stored["plan"])
        details_type = plan.reader.record_types().details
        details = {unit: record_from_json(fields, details_type) for unit, fields in stored["details"].items()}
        return cls(plan, stored["basis"], stored["left_out"], record_from_json(stored, Verdict), details)

    def to_json(self) -> dict[str, Any]:
        """Return the stored form, in which the verdict's fields stand beside the others."""
        return {
            "plan": self.plan.to_json(),
            "basis": self.basis,
            "left_out": self.left_out,
            **asdict(self.verdict),
            "details": {unit: asdict(details) for unit, details in self.details.items()},
        }
